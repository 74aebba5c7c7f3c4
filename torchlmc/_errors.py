"""The exceptions and warnings that callers may want to catch."""

from typing import Any


class DivergenceError(RuntimeError):
    """A chain stopped being finite.

    Attributes:
        step: The first bad step, counted from 1 and including warm-up; 0 is the start.
        results: The `Run` or `Posterior` of the draws before it, or `None` if there were none.
    """

    def __init__(self, message: str, step: int = 0, results: Any = None) -> None:
        super().__init__(message)
        self.step, self.results = step, results


class CheckpointError(ValueError):
    """A checkpoint is damaged, or belongs to another run. The file is left as it is."""


class ConvergenceWarning(UserWarning):
    """The diagnostics of a run say that it cannot be trusted."""
