"""Collecting a network's weights during a training loop, and predicting with all of them."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import _checks

FORMAT_VERSION = 1


class Prediction(NamedTuple):
    """A prediction averaged over weight samples.

    Attributes:
        mean: The average output.
        std: Its standard deviation over the samples: the model's uncertainty, not the data's noise.
    """

    mean: Tensor
    std: Tensor


class WeightCollector:
    """Keeps copies of a model's parameters and buffers, such as BatchNorm's running statistics.

    Call `step()` after each step of the sampler. When the next copy would pass a cap, every other
    copy is dropped and `thin` doubles, so the copies always span the whole run evenly.

    Args:
        model: The model being sampled.
        burn_in: Calls of `step()` to skip first.
        thin: Calls from one copy to the next.
        max_samples: A cap on the number of copies.
        max_bytes: A cap on their memory.
        device: Where the copies live.
    """

    def __init__(
        self,
        model: nn.Module,
        *,
        burn_in: int = 0,
        thin: int = 1,
        max_samples: int | None = None,
        max_bytes: int = 2**30,
        device: torch.device | str = "cpu",
    ) -> None:
        self.model, self.device = model, torch.device(device)
        self.burn_in = _checks.count("burn_in", burn_in, minimum=0)
        self.thin = _checks.count("thin", thin)
        size = sum(t.numel() * t.element_size() for t in self._tensors().values())
        self._capacity = _checks.count("max_bytes", max_bytes) // max(size, 1)
        if self._capacity < 2:
            raise ValueError(
                f"two copies of this model take {2 * size} bytes; raise max_bytes={max_bytes}"
            )
        if max_samples is not None:
            self._capacity = min(self._capacity, _checks.count("max_samples", max_samples, 2))
        self.samples: list[dict[str, Tensor]] = []
        self._calls = 0

    def __len__(self) -> int:
        return len(self.samples)

    def _tensors(self) -> dict[str, Tensor]:
        return {**dict(self.model.named_parameters()), **dict(self.model.named_buffers())}

    def _copy(self) -> dict[str, Tensor]:
        return {name: t.detach().to(self.device, copy=True) for name, t in self._tensors().items()}

    def step(self) -> None:
        """Count a step, and copy the model if one is due."""
        self._calls += 1
        while self._calls - self.burn_in == (len(self) + 1) * self.thin:
            if len(self) < self._capacity:
                for name, p in self.model.named_parameters():
                    _checks.finite(name, p, "the chain has diverged, so lower lr")
                self.samples.append(self._copy())
            else:
                self.samples, self.thin = self.samples[1::2], 2 * self.thin

    def predict(self, *inputs: Any, transform: Callable[[Any], Tensor] | None = None) -> Prediction:
        """The mean and spread of `transform(model(*inputs))` over the samples, in eval mode.

        A classifier should average probabilities: pass `transform=lambda z: z.softmax(-1)`.
        The model is left as it was.
        """
        if len(self) < 2:
            raise RuntimeError(
                f"a prediction needs 2 samples, and {self._calls} steps with burn_in="
                f"{self.burn_in} and thin={self.thin} gave {len(self)}; call step() more often"
            )
        mean: Any = 0.0
        squares: Any = 0.0
        with self._borrowed_model(), torch.no_grad():
            for count, weights in enumerate(self.samples, 1):
                self._assign(weights)
                output = self.model(*inputs)
                output = output if transform is None else transform(output)
                step = output.to(torch.promote_types(output.dtype, torch.float32)) - mean
                mean, squares = mean + step / count, squares + step.square() * (1 - 1 / count)
        return Prediction(mean, (squares / (len(self) - 1)).sqrt())

    @torch.no_grad()
    def _assign(self, weights: dict[str, Tensor]) -> None:
        for name, tensor in self._tensors().items():
            tensor.copy_(weights[name])

    @contextlib.contextmanager
    def _borrowed_model(self) -> Iterator[None]:
        weights, modes = self._copy(), [(m, m.training) for m in self.model.modules()]
        self.model.eval()
        try:
            yield
        finally:
            self._assign(weights)
            for module, training in modes:
                module.training = training

    def state_dict(self) -> dict[str, Any]:
        """The copies and counters, in types that `weights_only=True` loads."""
        counters = {"calls": self._calls, "burn_in": self.burn_in, "thin": self.thin}
        return {"format_version": FORMAT_VERSION, "samples": list(self.samples), **counters}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue collecting from a saved state."""
        if state.get("format_version") != FORMAT_VERSION:
            raise ValueError(
                f"this is not a WeightCollector's state of format version {FORMAT_VERSION} "
                f"(found {state.get('format_version')}); check the file, or upgrade torchlmc"
            )
        shapes = {name: t.shape for name, t in self._tensors().items()}
        if any({name: t.shape for name, t in s.items()} != shapes for s in state["samples"]):
            raise ValueError("the saved samples belong to a model with other names or shapes")
        if len(state["samples"]) > self._capacity:
            raise ValueError(
                f"{len(state['samples'])} samples are saved; raise the cap of {self._capacity}"
            )
        self.samples = [{n: t.to(self.device) for n, t in s.items()} for s in state["samples"]]
        self._calls, self.burn_in, self.thin = state["calls"], state["burn_in"], state["thin"]
