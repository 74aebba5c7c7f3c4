"""From `restore`'s options to calibrated problems, and the digests by which they are known."""

from ._identity import digest, responds_alike, response
from ._preparation import PROBLEMS, Preparation, Prepared, reporting
