"""The parts of a problem that only a chain can estimate."""

from ._blur import Settled, found_blur, is_as_blurred
from ._comparison import compared_blur
from ._lens import refined_lens
from ._prior import OnSteps, with_form, with_scale
from ._scale import default_warmup, tune_scale, warmup_tuners
from ._selection import TRIAL_STEPS
from ._surroundings import with_surroundings
from ._unknowns import with_unknowns
