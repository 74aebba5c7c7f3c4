"""A potential of named parameters, evaluated for many chains at once."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ... import _precision
from ...samplers import is_domain_error
from ._live_modules import refusing_live_modules
from ._space import Space

_LOOPED_CHAINS, _FEWEST_CHAINS, _MOST_CHAINS = 4, 8, 128
_VALUES_AN_OPERATION, _STEP_OPERATIONS = 12_000, 20  # what a call costs, in values computed
_WARMUP_STEPS, _LEAST_DRAWS, _MOST_VALUES = 100, 40, 2**16


class Density:
    """U and its gradient on the unconstrained space, Jacobians included, with a row for each chain.

    Attributes:
        is_wide: Whether the potential is given float64, whatever the dtypes of `init`.
        loop_reason: Why the potential is called for one chain at a time, if it is.
        eps: The relative precision of its value.
        parameter_eps: That of the coarsest in `init`. It stays when they are widened, since
            beside float32 data torch rounds a scalar again.
        calls: The gradients taken so far, but for those of `uncounted`.
    """

    def __init__(
        self,
        potential: Callable[..., Tensor],
        init: Any,
        constraints: Mapping[str, Any] | None,
        batched: bool,
    ) -> None:
        if not callable(potential):
            raise TypeError(f"potential must be a function that returns U, not {potential!r:.80}")
        self.potential, self.space = potential, Space(init, constraints)
        self._call = _precision.as_caller(potential)
        self.is_wide, self.loop_reason, self.calls = False, "", 1 + batched
        self._each: Callable[[dict[str, Tensor]], Tensor] = self._one if batched else self._looped
        self.first_value = self._look_at_start(batched)
        self.eps = torch.finfo(self.first_value.dtype).eps
        self.parameter_eps = max(torch.finfo(x.dtype).eps for x in self.space.init.values())
        if batched:
            self._check_batching()
        else:
            self._vectorise()

    def _one(self, values: dict[str, Tensor]) -> Tensor:
        return self._call(**values)

    def _looped(self, values: dict[str, Tensor]) -> Tensor:
        rows = zip(*(value.unbind() for value in values.values()), strict=True)
        return torch.stack([self._one(dict(zip(values, row, strict=True))) for row in rows])

    @torch.enable_grad()
    def _look_at_start(self, batched: bool) -> Tensor:
        """Call the potential once as it was written, so that its own errors come through."""
        start = {n: (x[None] if batched else x).clone() for n, x in self.space.init.items()}
        self._sizes: list[int] = []  # of what the backward pass needs: a measure of the work

        def note(tensor: Tensor) -> Tensor:
            self._sizes.append(tensor.numel())
            return tensor.detach()

        leaves = [x.requires_grad_() for x in start.values()]
        try:
            with (
                refusing_live_modules(self.space.init),
                torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor),
            ):
                value = self._one(start)
        except RuntimeError as error:
            if "saved tensor hooks" not in str(error):  # which `torch.func` does not take
                raise
            with refusing_live_modules(self.space.init):
                value = self._one(start)
        if not isinstance(value, Tensor) or value.numel() != 1:
            found = f"the shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
            raise ValueError(
                f"the potential must return U as one number for each chain, not {found:.80}; "
                "sum its terms"
            )
        grads: Any = [None] * len(leaves)
        if value.requires_grad:
            grads = torch.autograd.grad(value.sum(), leaves, allow_unused=True)
        pairs = ((n, grad) for n, grad in zip(start, grads, strict=True) if start[n].numel())
        if unused := [n for n, grad in pairs if grad is None and not self.space.is_bounded(n)]:
            raise ValueError(
                f"the potential has no gradient in {unused[0]}, so its distribution is undefined; "
                "compute U from it with torch operations, or leave it out of init"
            )
        return value.detach().reshape(())

    @torch.enable_grad()
    def _check_batching(self) -> None:
        start = self.space.start  # no axis of a parameter is likely to be 7 long
        x = (
            start + 1e-3 * torch.arange(1, 8).to(start)[:, None] * (1 + start.abs())
        ).requires_grad_()
        try:
            together = self._each(self.space.constrain(x)[0])
        except Exception as error:
            if is_domain_error(error):
                return
            raise
        if together.shape != (7,):
            raise ValueError(
                f"with batched=True, U needs one value for each chain, but 7 chains gave the "
                f"shape {tuple(together.shape)}; sum over all axes but the first"
            )
        grads = torch.autograd.grad(together[0], x)[0] if together.requires_grad else 0 * x
        if grads[1:].nan_to_num(0.0, 0.0, 0.0).norm() > 1e-4 * grads[0].norm():
            raise ValueError(
                "with batched=True, a chain's U must depend on that chain alone, and here it does "
                "not; look for a sum or a mean that runs over the first axis"
            )

    def _vectorise(self) -> None:
        self._each = torch.vmap(self._one)
        try:
            self(self.space.start.repeat(2, 1))
        except Exception as error:
            self._each, self.loop_reason = self._looped, " ".join(str(error).split())[:120]

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """U and its gradient at each row."""
        self.calls += 1
        return self.uncounted(x)

    def uncounted(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The same with no side effect, so that it can be compiled."""
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            values, log_jacobian = self.space.constrain(x, self.is_wide)
            value = self._each(values).reshape(-1).to(x.dtype) - log_jacobian
            (grad,) = torch.autograd.grad(value.sum(), x)
        return value.detach(), grad

    def stays_in_torch(self, x: Tensor) -> bool:
        """Whether no value at these rows is read by Python or NumPy, which `vmap` forbids."""
        if self.loop_reason or self._each != self._one:
            return not self.loop_reason
        self.calls += 1
        try:
            torch.vmap(self._one)({n: v[None] for n, v in self.space.constrain(x)[0].items()})
        except Exception:
            return False
        return True

    def widen(self, x: Tensor) -> bool:
        """Switch to float64, if the potential can be computed in it at these rows."""
        try:
            value = self._each(self.space.constrain(x, True)[0])
        except (RuntimeError, TypeError, ValueError):
            return False
        if value.dtype == torch.float64:
            self.is_wide, self.eps = True, torch.finfo(value.dtype).eps
        return self.is_wide

    def cancels(self, x: Tensor) -> bool:
        """Whether U at these rows is a small difference of large terms, which float32 rounds."""
        try:
            narrow, wide = (self._each(self.space.constrain(x, w)[0]) for w in (False, True))
        except (RuntimeError, TypeError, ValueError):
            return False
        errors = wide - narrow
        noise = (errors - errors.median()).abs().median()
        return bool(noise > 0.05 + 100 * self.eps * wide.abs().median())

    @property
    def work(self) -> int:
        """The values that one chain's backward pass reads, data included."""
        return sum(self._sizes)

    def usual_chains(self, ess: float) -> int:
        """More chains share the cost of each call, but each must be warmed up."""
        if self.loop_reason:
            return _LOOPED_CHAINS
        size = len(self.space.start)
        call = _VALUES_AN_OPERATION * (len(self._sizes) + _STEP_OPERATIONS)
        best = (call / (self.work + 20 * size) * 2 * ess / _WARMUP_STEPS) ** 0.5
        most = min(max(2 * ess / _LEAST_DRAWS, 32), _MOST_VALUES / size, _MOST_CHAINS)
        return max(8 * int(min(best, most) / 8), _FEWEST_CHAINS)
