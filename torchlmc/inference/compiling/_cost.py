"""Estimates whether compiling a recorded function will save time.

The cost is counted and not timed, so that a seed gives the same draws on a busy machine. The
constants are in seconds. They are rounded from timings of the models in `scripts/regressions.py`,
on two cores and with no cache.
"""

from typing import NamedTuple

from ._simplify import values_in
from ._tracing import Trace, aten

_SAVED_AN_OPERATION, _SAVED_A_VALUE = 1e-5, 4e-10
_TO_START, _TO_COMPILE_AN_OPERATION = 0.2, 0.006
_UNFUSED = {aten.mm, aten.bmm, aten.addmm, aten.mv, aten.convolution, aten.convolution_backward}


class Cost(NamedTuple):
    """The number of operations in a call, and the number of values that the fusible ones write."""

    operations: int
    values: int

    @classmethod
    def of(cls, trace: Trace) -> "Cost":
        fused = (op for op in trace.operations if op.function.overloadpacket not in _UNFUSED)
        results = [
            trace.layouts[value.index]
            for op in fused
            if not op.function.is_view
            for value in values_in(op.results)
        ]
        return cls(len(trace.operations), sum(r.shape.numel() for r in results))

    def pays_over(self, calls: float) -> bool:
        """Whether that many calls save more time than fusing takes."""
        saved = _SAVED_AN_OPERATION * self.operations + _SAVED_A_VALUE * self.values
        spent = _TO_START + _TO_COMPILE_AN_OPERATION * self.operations
        return calls * saved > spent
