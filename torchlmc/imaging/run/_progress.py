"""One progress bar for all the chains of a run, with the time left."""

import math
from collections.abc import Sequence

from ... import _distributed
from ...inference import progress_bar
from ..forward import Window

_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} gone, about {remaining} left"


class Progress:
    """Counts work as steps times pixels, and predicts the remaining jobs from those so far."""

    def __init__(self, is_shown: bool) -> None:
        self._sizes, self._job = [1], 0
        self._stage = ""
        self._steps = 0  # of the present job
        self._finished_work = self._finished_size = 0
        self._bar = progress_bar(
            desc="planning", total=1, bar_format=_FORMAT, smoothing=0, miniters=1,
            disable=not is_shown or _distributed.rank() > 0,
        )  # fmt: skip

    def expect(self, windows: Sequence[Window]) -> None:
        """Take the windows of all ranks' jobs."""
        own = windows[_distributed.rank() :: _distributed.world_size()]
        self._sizes = [math.prod(part.stop - part.start for part in window) for window in own]

    def advance(self, stage: str, steps: int, left: int, size: int | None = None) -> None:
        """Count steps of the present job, which expects `left` more, or of a trial of this size."""
        if not self._sizes:  # A rank with no job of its own still calibrates, and shows no bar.
            return
        own = self._sizes[self._job]
        self._steps += steps * (size is None)
        typical = (self._finished_work + (self._steps + left) * own) / (self._finished_size + own)
        work = steps * (size or own)
        self._bar.total = (
            self._bar.n + work + left * own + typical * sum(self._sizes[self._job + 1 :])
        )
        part = f" {self._job + 1}/{len(self._sizes)}" if self._sizes[1:] else ""
        is_new, self._stage = stage != self._stage, stage
        self._bar.set_description_str(stage + part, refresh=is_new and self._job == 0)
        self._bar.update(work)

    def end_job(self) -> None:
        """Go on to the next job. A job that took no steps is left out of the time estimate."""
        self._finished_work += self._steps * self._sizes[self._job]
        self._finished_size += self._sizes[self._job] * bool(self._steps)
        self._job, self._steps = self._job + 1, 0

    def close(self) -> None:
        """Leave the bar full, if every job ended."""
        if self._job == len(self._sizes):
            self._bar.total = self._bar.n = max(self._bar.n, 1)
            self._bar.set_description_str("done", refresh=False)
        self._bar.close()
