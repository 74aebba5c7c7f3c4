"""Sampling calibrated problems: stopping, streamed statistics, tiles, ranks and checkpoints."""

from ._folder import Folder
from ._jobs import Jobs, Restored, shared_out
from ._memory import notes_on_memory, require_memory, require_memory_to_keep, tiles_within
from ._progress import Progress
from ._regions import Labels
from ._running import ChainRun, Sampled
from ._stopping import DEFAULT_PRECISION, FINE_PRECISION, STRIDE, StoppingRule
from ._tile import DATA_ARRAYS, Policy
