"""The exceptions and warnings that callers may want to catch."""

from typing import Any


class DivergenceError(RuntimeError):
    """A chain stopped being finite.

    Args:
        message: The cause and the remedy.
        step: The first bad step, counted from 1 and including warm-up; 0 is the start.
        results: The `Run` or `Posterior` of the draws before it, or `None` if there were none. On a
            GPU it is `None` too if later draws have already entered the streamed statistics.

    Example:
        >>> import torch, torchlmc
        >>> sampler = torchlmc.ULA([torch.ones(4, requires_grad=True)], lr=2.0, seed=0)
        >>> try:
        ...     torchlmc.sample(sampler, lambda x: x**2, 1000, progress=False)
        ... except torchlmc.DivergenceError as error:
        ...     print(error.step < 100, list(error.results))
        True ['x']
    """

    def __init__(self, message: str, step: int = 0, results: Any = None) -> None:
        super().__init__(message)
        self.step, self.results = step, results


class CheckpointError(ValueError):
    """A checkpoint is damaged, or belongs to another run. The file is left as it is.

    Example:
        >>> import torchlmc
        >>> import pathlib
        >>> _ = pathlib.Path("run.pt").write_text("no checkpoint")
        >>> try:
        ...     torchlmc.infer(lambda x: x**2, {"x": 0.0}, checkpoint="run.pt")
        ... except torchlmc.CheckpointError as error:
        ...     print("damaged" in str(error))
        True
    """


class ConvergenceWarning(UserWarning):
    """The diagnostics of a run say that it cannot be trusted.

    Example:
        >>> import torch, torchlmc
        >>> import warnings
        >>> sampler = torchlmc.ULA([torch.zeros(4, requires_grad=True)], lr=1e-4, seed=0)
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     run = torchlmc.sample(sampler, lambda x: x**2, 100, progress=False)
        >>> caught[0].category.__name__, "mix slowly" in run.warnings[0]
        ('ConvergenceWarning', True)
    """
