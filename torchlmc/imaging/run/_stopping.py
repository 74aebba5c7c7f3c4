"""Running until the error bars are good enough."""

import math

from ._measures import measure_drift, measure_precision
from ._recording import ImageRecorder
from ._verdict import worst_part

FIRST_DRAWS = 1000
STRIDE = 5  # neighbouring draws are so alike that one in five tells as much as all
_ROUND = 20
_GOOD, _AIM = 0.05, 0.048
_MOST_DRAWS, _FEWEST_AT_THE_CAP = 20_000, 3000
_MOST_VALUES = {2: 8e8, 3: 2e9}  # of all draws, by the number of axes; stacks mix more slowly


def most_draws(values: int, dims: int) -> int:
    """The cap for a scene of this size."""
    return min(max(100 * int(_MOST_VALUES[dims] / values / 100), _FEWEST_AT_THE_CAP), _MOST_DRAWS)


def more_draws(recorder: ImageRecorder, room: int, by_ranks: bool) -> int:
    """How many more to record, of at most `room`."""
    count = recorder.count
    if room >= 2 * count and worst_part(measure_drift(recorder.drifting())):
        recorder.restart()  # what has been drawn so far was warm-up
        recorder.goal = 2 * count
        return recorder.goal
    error = measure_precision(recorder.marginal().stored, by_ranks)
    if not error > _GOOD:
        return 0
    more = min(_ROUND * math.ceil(count * ((error / _AIM) ** 2 - 1) / _ROUND), 4 * count, room)
    recorder.goal = count + more
    return more
