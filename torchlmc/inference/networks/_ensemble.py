"""Many copies of a network, as the rows of one matrix of weights."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

_GAIN = 4.0  # a weight's prior standard deviation times the root of its fan-in, but at most 1
_MOST_ACTIVATIONS = 2**25  # values that are held at once for the backward pass


class Ensemble:
    """A private copy of the model, in eval mode, so that dropout is off.

    Attributes:
        precisions: Those of each weight's Gaussian prior.
    """

    def __init__(
        self,
        model: nn.Module,
        loss: Callable[..., Tensor],
        prior: float | None,
        inputs: Tensor,
        targets: Tensor,
    ) -> None:
        for name, module in model.named_modules():
            if isinstance(module, nn.modules.batchnorm._BatchNorm) and module.training:
                raise ValueError(
                    f"{name or 'the model'} is a {type(module).__name__}, which ties the examples "
                    "in a batch together; use LayerNorm, or call its eval() to freeze its "
                    "statistics"
                )
        self.model, self._loss = copy.deepcopy(model).eval(), loss
        live = {name: p for name, p in self.model.named_parameters() if p.requires_grad}
        if sum(p.numel() for p in live.values()) < 2:
            raise ValueError("the model needs at least two weights with requires_grad=True")
        self._shapes, self._like = (
            {name: p.shape for name, p in live.items()},
            next(iter(live.values())),
        )
        stds = [
            prior or (min(_GAIN / p[0].numel() ** 0.5, 1.0) if p.ndim > 1 else 1.0)
            for p in live.values()
        ]
        pairs = zip(live.values(), stds, strict=True)
        self.precisions = torch.cat(
            [p.new_full((p.numel(),), std**-2) for p, std in pairs]
        ).detach()
        self._can_vmap = True
        self._row_size = self._activations(inputs[:2], targets[:2])
        self._refuse_all_pairs(inputs[:2], targets)

    @torch.no_grad()
    def _refuse_all_pairs(self, inputs: Tensor, targets: Tensor) -> None:
        """Refuse a loss that broadcasts (n, 1) against (n,), and so ignores the targets' order."""
        outputs = self.model(inputs)
        if not isinstance(outputs, Tensor) or {outputs.shape[1:], targets.shape[1:]} != {(), (1,)}:
            return
        ends = targets[torch.stack((targets.argmin(), targets.argmax()))]
        probes = outputs.new_tensor([0.25, 0.75]).view_as(outputs)
        first, second = (self._loss(probes, own) for own in (ends, ends.flip(0)))
        if (
            ends[0] != ends[1]
            and (first - second).abs() <= 2 * torch.finfo(first.dtype).eps * first.abs()
        ):
            raise ValueError(
                f"the loss pairs each output with every target, since {len(targets)} targets have "
                f"the shape {tuple(targets.shape)} and their outputs "
                f"{(len(targets), *outputs.shape[1:])}; give them one shape, for example with "
                "squeeze"
            )

    def _activations(self, inputs: Tensor, targets: Tensor) -> int:
        """For one example. It also tries the loss, and whether the copies can run as one."""
        sizes: list[int] = []

        def count(saved: Tensor) -> Tensor:
            sizes.append(saved.numel())
            return saved

        with (
            torch.autograd.graph.saved_tensors_hooks(count, lambda saved: saved),
            torch.enable_grad(),
        ):
            value = self._loss(self.model(inputs), targets)
        if not (isinstance(value, Tensor) and value.ndim == 0 and value.requires_grad):
            raise TypeError(
                f"loss(outputs, targets) must give one mean, with a gradient, not {value!r:.80}"
            )
        try:
            with torch.enable_grad():
                self.losses(self.fresh(0)[None].requires_grad_(), inputs, targets).sum().backward()
        except RuntimeError:  # as for a recurrent layer
            self._can_vmap = False
        return max((sum(sizes) - len(self.precisions)) // len(inputs), 1)

    def fresh(self, seed: int) -> Tensor:
        """The weights of a new start. A module that cannot reset itself keeps its own."""
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(seed)
            other = copy.deepcopy(self.model).cpu()
            for module in other.modules():
                getattr(module, "reset_parameters", lambda: None)()
        named = dict(other.named_parameters())
        return torch.cat([named[name].detach().flatten() for name in self._shapes]).to(self._like)

    def named(self, row: Tensor) -> dict[str, Tensor]:
        """One copy's weights."""
        parts = row.split([shape.numel() for shape in self._shapes.values()])
        return {
            name: part.view(shape)
            for (name, shape), part in zip(self._shapes.items(), parts, strict=True)
        }

    def _of_each(self, function: Callable[[Any], Tensor], rows: Tensor, inputs: Tensor) -> Tensor:
        def one(row: Tensor) -> Tensor:
            return function(torch.func.functional_call(self.model, self.named(row), (inputs,)))

        return torch.vmap(one)(rows) if self._can_vmap else torch.stack([one(row) for row in rows])

    def losses(self, rows: Tensor, inputs: Tensor, targets: Tensor) -> Tensor:
        """Each copy's mean loss."""
        return self._of_each(lambda outputs: self._loss(outputs, targets), rows, inputs)

    def chunks(self, copies: int, *data: Tensor) -> list[tuple[Tensor, ...]]:
        """The data in pieces that so many copies can take at once."""
        size = max(_MOST_ACTIVATIONS // (copies * self._row_size), 1)
        return list(zip(*(part.split(size) for part in data), strict=True))

    @torch.no_grad()
    def pointwise(self, rows: Tensor, inputs: Tensor, targets: Tensor) -> Tensor:
        """The loss of each copy on each example."""

        def of_example(outputs: Any, target: Tensor) -> Tensor:
            return self._loss(pytree.tree_map(lambda part: part[None], outputs), target[None])

        def of_chunk(outputs: Any, targets: Tensor) -> Tensor:
            if self._can_vmap:
                return torch.vmap(of_example)(outputs, targets)
            return torch.stack(
                [
                    of_example(pytree.tree_map(lambda p, n=n: p[n], outputs), t)
                    for n, t in enumerate(targets)
                ]
            )

        chunks = self.chunks(len(rows), inputs, targets)
        return torch.cat(
            [self._of_each(functools.partial(of_chunk, targets=y), rows, x) for x, y in chunks], 1
        )

    def potential(self, rows: Tensor, inputs: Tensor, targets: Tensor) -> Tensor:
        """Each copy's U. Its gradient is left in `rows.grad`."""
        pull = rows.detach() * self.precisions
        total = (pull * rows.detach()).sum(1) / 2
        with torch.enable_grad():
            for x, y in self.chunks(len(rows), inputs, targets):
                part = len(x) * self.losses(rows, x, y)
                total, pull = total + part.detach(), pull + torch.autograd.grad(part.sum(), rows)[0]
        rows.grad = pull
        return total
