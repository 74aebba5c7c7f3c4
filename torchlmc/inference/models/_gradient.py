"""The quickest way to a density's gradient that gives the same answer: eager, replayed or fused."""

import contextlib
import math
import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...samplers import Evaluator
from ..compiling import Recording, explain, reason_of
from ._agreement import disagreement
from ._density import Density

COMPILED, REPLAYED, EAGER, LOOPED = "compiled", "replayed", "eager", "looped"
_MOST_RECORDED = 2**26  # values saved for the backward pass; recording holds several times as many
# The calls between audits. One eager call costs as much as 10 to 25 fused ones.
_AUDIT_EVERY = 1000


class Miscompiled(Exception):
    """The replayed or compiled potential differs from the original, so the draws are suspect."""


class Gradient:
    """U and its gradient for all chains. A replayed or compiled form is audited during the run.

    Args:
        compile: `False` calls the potential itself. `None` replays a recording of it, compiles that
            once it will pay off, and ignores a failure silently. `True` compiles or warns.
        fault: How an earlier attempt at this run was miscompiled, if it was. It then stays eager.

    Attributes:
        path: The form that is in use.
        reason: Why that is not `COMPILED`.
        is_due: Whether compiling has been called for, whatever came of it.
        audits_walls: Whether places at which U is not finite are audited too. No chain stays at
            such a place, so a boundary that exists only in the compiled form would otherwise go
            unnoticed.
    """

    def __init__(self, density: Density, compile: bool | None, fault: str = "") -> None:
        self._density, self._compile, self.fault = density, compile, fault
        self._function: Callable[[Tensor], Sequence[Tensor]] = density.uncounted
        self.is_due, self.audits_walls = bool(compile), False
        self.path, self.reason = EAGER, ""
        self._recording: Recording | None = None
        self._calls, self._walls, self._next_wall = 0, 0, 1

    def __call__(self, x: Tensor) -> Sequence[Tensor]:
        found, self._calls = self._function(x), self._calls + 1
        if self._recording and (
            self._calls % _AUDIT_EVERY == 0 or self._is_at_a_new_wall(found[0])
        ):
            self._audit(x, found)
        return found

    def _is_at_a_new_wall(self, values: Tensor) -> bool:
        """Whether this is the 1st, 4th, 16th, ... non-finite U. Auditing all would be slow."""
        self._walls += self.audits_walls and not math.isfinite(values.sum())
        if is_new := self._walls == self._next_wall:
            self._next_wall *= 4
        return is_new

    @torch.no_grad()
    def audit(self, x: Tensor) -> None:
        """Raise `Miscompiled` unless the form in use agrees with the potential at every row."""
        if self._recording:
            self._audit(x, self._function(x))

    def _audit(self, x: Tensor, found: Sequence[Tensor]) -> None:
        if difference := self._difference(x, found):
            raise Miscompiled(
                f"the {self.path} potential stopped agreeing with the eager one: {difference}"
            )

    def _difference(self, x: Tensor, found: Sequence[Tensor]) -> str:
        def eager(rows: Tensor) -> Sequence[Tensor]:
            """The eager potential, guarded because a perturbed point may be outside its domain."""
            return Evaluator(self._density.uncounted, x)(rows)[1:]

        try:
            return disagreement(self._density, x, found, eager)
        except Exception as error:
            return f"the eager one raises {error!r:.200}"

    @torch.no_grad()
    def prepare(self, x: Tensor) -> None:
        """Record at these rows. Call it again if the density changes its dtype."""
        density = self._density
        self._function, self._recording = density.uncounted, None
        self.path, self.reason = LOOPED if density.loop_reason else EAGER, self._obstacle(x)
        if self.reason:
            return
        try:
            density.calls += 2
            recording = Recording(density.uncounted, x, density.potential)
            self._function, self._recording = recording.replayed(), recording
        except Exception as error:
            self._report(error)
            return
        self.path = REPLAYED
        self.reason = (
            "compiling would not pay off in such a short run"
            if x.is_cpu
            else "on a GPU it is compiled only under compile=True"
        )
        if self.is_due:
            self._fuse(x)

    def _obstacle(self, x: Tensor) -> str:
        """What rules a recording out, if anything does."""
        density = self._density
        if density.loop_reason:
            return f"torch.vmap said: {density.loop_reason}"
        if self.fault:
            return self.fault
        if self._compile is not None:
            return "" if self._compile else "compile=False"
        if len(x) * density.work > _MOST_RECORDED:
            return "a recording would take much memory; compile=True makes one anyway"
        return "" if density.stays_in_torch(x) else "it reads values into Python or NumPy"

    @torch.no_grad()
    def expect(self, calls: float, x: Tensor) -> None:
        """Compile, if that many calls will pay for it. The costs are known only for a CPU."""
        if (
            not self.is_due
            and self._recording
            and x.is_cpu
            and self._recording.cost.pays_over(calls)
        ):
            self.is_due = True
            self._fuse(x)

    def _fuse(self, x: Tensor) -> None:
        assert self._recording is not None
        try:
            with (
                contextlib.nullcontext()
                if self._compile
                else warnings.catch_warnings(action="ignore")
            ):
                fused = self._recording.compiled()
            self._density.calls += 2
            if difference := self._difference(x, fused(x)):
                raise RuntimeError(f"its program does not agree with the eager one: {difference}")
            self._function, self.path, self.reason = fused, COMPILED, ""
        except Exception as error:
            self._report(error)

    def _report(self, error: Exception) -> None:
        self.reason = reason_of(error)
        if self._compile:
            explain(error)
