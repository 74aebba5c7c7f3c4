"""A progress bar for a person who is watching, and a line for each stage for a log."""

import sys
import time
import warnings
from typing import Any, Self


def progress_bar(*, desc: str, **options: Any) -> Any:
    """tqdm's, with its options. A notebook without widgets gets the text bar."""
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (is_watched or options.get("disable")):
        return _StageLines(desc)
    with warnings.catch_warnings(action="ignore"):
        from tqdm.auto import tqdm
    return tqdm(desc=desc, mininterval=0.5, **options)


class _StageLines:
    """Stands in for tqdm's bar where that would fill a file with its redrawn lines."""

    n = total = 0

    def __init__(self, stage: str) -> None:
        self._began, self._stage = time.perf_counter(), ""
        self.set_description(stage)

    def set_description(self, stage: str, refresh: bool = True) -> None:
        if stage != self._stage and sys.stderr is not None:
            print(
                f"[{time.perf_counter() - self._began:5.0f} s] {stage}", file=sys.stderr, flush=True
            )
        self._stage = stage

    set_description_str = set_description

    def update(self, steps: int = 1) -> None:
        self.n += steps

    def close(self) -> None:
        """There is no bar to leave behind."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
