"""Chains, stopping and streamed statistics; sharing out the tiles and joining their results."""

from ._chains import ImageChain
from ._folder import Folder, digest
from ._jobs import Jobs
from ._methods import METHODS
from ._regions import Labels
from ._running import Sampled, calibrate, last_scene, require_memory, run_chain
from ._scale import default_warmup
from ._stopping import DEFAULT_PRECISION, FINE_PRECISION
from ._tile import Effort
