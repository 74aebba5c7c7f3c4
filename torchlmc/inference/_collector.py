"""Collecting a network's weights during a training loop, and predicting with all of them."""

import contextlib
import functools
import math
from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from .. import _checks, _deterministic

FORMAT_VERSION = 2  # which adds the importance weights

Weights = dict[str, Tensor]


class _Moments(NamedTuple):
    mean: Any
    std: Any


class Prediction(_Moments):
    """A prediction averaged over weight samples.

    Args:
        mean: The average output: a tensor, or a dict or tuple of them if the output is one.
        std: Its standard deviation over the samples: the model's uncertainty, not the data's noise.

    Example:
        >>> import torch, torchlmc
        >>> model = torch.nn.Linear(1, 1, bias=False)
        >>> collector = torchlmc.WeightCollector(model)
        >>> for weight in (1.0, 2.0, 3.0):  # in place of a sampler's steps
        ...     _ = model.weight.data.fill_(weight)
        ...     collector.step()
        >>> mean, std = collector.predict(torch.tensor([10.0]))
        >>> mean, bool(std > 0)
        (tensor([20.]), True)
    """

    _outputs: Callable[[], tuple[Any, list[float]]] | None = None

    def quantile(self, q: float) -> Any:
        """The output's quantile over the samples, at a level from 0 to 1.

        It evaluates the model again for each sample.
        """
        if self._outputs is None:
            raise RuntimeError(
                "only a prediction that predict() has just made has its samples, which a "
                "quantile needs"
            )
        level, (outputs, shares) = _checks.fraction("q", q, or_one=True), self._outputs()

        def of(values: Tensor) -> Tensor:
            ordered, order = values.sort(0)
            below = _deterministic.cumsum(values.new_tensor(shares)[order], 0)
            return ordered.gather(
                0, (below < level).sum(0, keepdim=True).clamp_max(len(values) - 1)
            )[0]

        return pytree.tree_map(of, outputs)

    def __getstate__(self) -> None:
        """A pickle has the two moments, and not the model."""


class WeightCollector:
    """Keeps copies of a model's parameters and buffers, such as BatchNorm's running statistics.

    Call `step()` after each step of the sampler. When the next copy would exceed `max_samples` or
    `max_bytes`, every other copy is dropped and `thin` doubles, so the copies always span the whole
    run evenly. A tensor that has not changed, such as a frozen one, is held once.

    Args:
        model: The model being sampled.
        burn_in: Calls of `step()` to skip first.
        thin: Calls from one copy to the next.
        max_samples: A cap on the number of copies.
        max_bytes: A cap on their memory, not counting the single copy of the frozen parameters.
        device: Where the copies live.

    Example:
        >>> import torch, torchlmc
        >>> model = torch.nn.Linear(1, 1, bias=False)
        >>> collector = torchlmc.WeightCollector(model)
        >>> for weight in (1.0, 2.0, 3.0):  # in place of a sampler's steps
        ...     _ = model.weight.data.fill_(weight)
        ...     collector.step()
        >>> collector.predict(torch.tensor([10.0])).mean
        tensor([20.])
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
        self._max_bytes = _checks.count("max_bytes", max_bytes)
        self._capacity = (
            math.inf if max_samples is None else _checks.count("max_samples", max_samples, 2)
        )
        self.samples: list[Weights] = []
        self.log_weights: list[float] = []
        self._calls = 0
        params = dict(model.named_parameters())
        frozen = {name for name, p in params.items() if not p.requires_grad}
        self._fit_cap(self._tensors().keys() - (frozen if len(frozen) < len(params) else ()))

    def __setstate__(self, state: dict[str, Any]) -> None:
        older = {"log_weights": [0.0] * len(state["samples"]), "_max_bytes": math.inf}
        vars(self).update(older | state)

    def _fit_cap(self, changing: Any) -> None:
        size = sum(t.nbytes for name, t in self._tensors().items() if name in changing)
        if 2 * size > self._max_bytes:
            raise ValueError(
                f"two copies of this model take {2 * size} bytes; raise max_bytes={self._max_bytes}"
            )
        if size * self._capacity > self._max_bytes:
            self._capacity = self._max_bytes // size

    def __len__(self) -> int:
        return len(self.samples)

    def _tensors(self) -> dict[str, Tensor]:
        return {**dict(self.model.named_parameters()), **dict(self.model.named_buffers())}

    def _copy(self) -> Weights:
        last, copies = self.samples[-1] if self.samples else {}, {}
        for name, tensor in self._tensors().items():
            now, before = tensor.detach().to(self.device), last.get(name)
            is_same = type(before) is Tensor and before.dtype == now.dtype and before.equal(now)
            copies[name] = last[name] if is_same else now.clone()
        return copies

    def step(self, log_weight: float | Tensor = 0.0) -> None:
        """Count a step, and copy the model if one is due.

        Args:
            log_weight: The log of the sample's importance weight, as `ContourSGLD` gives it.
        """
        self._calls += 1
        while self._calls - self.burn_in == (len(self) + 1) * self.thin:
            if len(self) < self._capacity:
                self._keep(float(log_weight))
            else:
                self.samples, self.log_weights = self.samples[1::2], self.log_weights[1::2]
                self.thin *= 2

    def _keep(self, log_weight: float) -> None:
        if not math.isfinite(log_weight):
            raise ValueError(f"log_weight is {log_weight}; the chain has diverged, so lower lr")
        sample, last = self._copy(), self.samples[-1] if self.samples else {}
        changed = {name for name in sample if sample[name] is not last.get(name)}
        for name, p in self.model.named_parameters():
            if name in changed:
                _checks.finite(name, p, "the chain has diverged, so lower lr")
        if last:
            self._fit_cap(changed)
        self.samples.append(sample)
        self.log_weights.append(log_weight)

    def predict(
        self, *inputs: Any, transform: Callable[[Any], Any] | None = None, **keywords: Any
    ) -> Prediction:
        """The mean and spread of `transform(model(*inputs, **keywords))`, in eval mode.

        A classifier should average probabilities: pass `transform=lambda z: z.softmax(-1)`.
        The model is left as it was.
        """
        if len(self) < 2:
            raise RuntimeError(
                f"a prediction needs 2 samples, and {self._calls} steps with burn_in="
                f"{self.burn_in} and thin={self.thin} gave {len(self)}; call step() more often"
            )
        # A user may have sliced `samples`, which is harmless where all weigh the same.
        logs = self.log_weights if any(self.log_weights) else [0.0] * len(self)
        shares = torch.tensor(logs, dtype=torch.float64).softmax(0).clamp_min(1e-300).tolist()
        total, each = (
            0.0,
            functools.partial(self._each, list(self.samples), inputs, transform, keywords),
        )
        with contextlib.closing(each()) as outputs:
            for (parts, layout), share in zip(outputs, shares, strict=True):  # noqa: B007
                if not total:
                    means, squares = ([torch.zeros_like(p) for p in parts] for _ in range(2))
                total += share
                for part, mean, square in zip(parts, means, squares, strict=True):
                    step = part - mean
                    mean += step * (share / total)
                    square += step.square() * (share * (1 - share / total))
        freedom = max(1 - sum(share**2 for share in shares), 1e-12)
        spreads = [(square / freedom).sqrt() for square in squares]
        found = Prediction(*(pytree.tree_unflatten(parts, layout) for parts in (means, spreads)))
        found._outputs = lambda: (_stacked(each()), shares)
        return found

    def outputs(
        self, *inputs: Any, transform: Callable[[Any], Any] | None = None, **keywords: Any
    ) -> Any:
        """Each sample's output as for `predict`, stacked on a first axis."""
        if not self.samples:
            raise RuntimeError("there is no sample yet; call step() more often")
        return _stacked(self._each(self.samples, inputs, transform, keywords))

    def _each(
        self, samples: list[Weights], inputs: Any, transform: Any, keywords: Any
    ) -> Generator[tuple[list[Tensor], Any], None, None]:
        with self._borrowed_model() as assign:
            for weights in samples:
                assign(weights)
                with torch.no_grad():
                    output = self.model(*inputs, **keywords)
                    parts, layout = _tensors_of(output if transform is None else transform(output))
                    parts = [part.detach().clone() for part in parts]  # it may be a weight itself
                yield parts, layout

    @contextlib.contextmanager
    def _borrowed_model(self) -> Iterator[Callable[[Weights], None]]:
        own, modes = self._copy(), [(m, m.training) for m in self.model.modules()]
        held, tensors = dict(own), self._tensors()

        @torch.no_grad()
        def assign(weights: Weights) -> None:
            for name, tensor in tensors.items():
                if weights[name] is not held[name]:
                    held[name] = weights[name]
                    tensor.copy_(weights[name])

        self.model.eval()
        try:
            yield assign
        finally:
            held.update(dict.fromkeys(name for name, _ in self.model.named_buffers()))  # type: ignore[arg-type]
            tensors = self._tensors()  # a forward pass may edit or replace a buffer
            assign(own)
            for module, training in modes:
                module.training = training

    def state_dict(self) -> dict[str, Any]:
        """The copies and counters, in types that `weights_only=True` loads."""
        counters = {"calls": self._calls, "burn_in": self.burn_in, "thin": self.thin}
        kept = {"samples": list(self.samples), "log_weights": list(self.log_weights)}
        return {"format_version": FORMAT_VERSION, **kept, **counters}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue collecting from a saved state."""
        if state.get("format_version") not in range(1, FORMAT_VERSION + 1):
            raise ValueError(
                f"this is not a WeightCollector's state of format version 1 to {FORMAT_VERSION} "
                f"(found {state.get('format_version')}); check the file, or upgrade torchlmc"
            )
        shapes = {name: t.shape for name, t in self._tensors().items()}
        if any({name: t.shape for name, t in s.items()} != shapes for s in state["samples"]):
            raise ValueError("the saved samples belong to a model with other names or shapes")
        if len(state["samples"]) > self._capacity:
            raise ValueError(
                f"{len(state['samples'])} samples are saved; raise the cap of {self._capacity}"
            )
        moved = {id(t): t for sample in state["samples"] for t in sample.values()}
        moved = {key: tensor.to(self.device) for key, tensor in moved.items()}
        self.samples = [{name: moved[id(t)] for name, t in s.items()} for s in state["samples"]]
        self.log_weights = list(state.get("log_weights", [0.0] * len(self)))
        self._calls, self.burn_in, self.thin = state["calls"], state["burn_in"], state["thin"]


def _stacked(outputs: Iterator[tuple[list[Tensor], Any]]) -> Any:
    parts, layouts = zip(*outputs, strict=True)
    return pytree.tree_unflatten([torch.stack(own) for own in zip(*parts, strict=True)], layouts[0])


def _tensors_of(output: Any) -> tuple[list[Tensor], Any]:
    parts, layout = pytree.tree_flatten(output)
    if others := [type(part).__name__ for part in parts if not isinstance(part, Tensor)]:
        raise TypeError(
            f"the output holds a {others[0]}, which cannot be averaged; pass a transform that "
            "picks a tensor, such as transform=lambda output: output.logits.softmax(-1)"
        )
    return [part.to(torch.promote_types(part.dtype, torch.float32)) for part in parts], layout
