"""Warm-up, chains, tiles, statistics and the verdict, for any model."""

from ._chains import ImageChain
from ._jobs import Jobs, Restored
from ._layout import Aligned, Layout
from ._methods import METHODS
from ._plan import Choices, Optics, plan_images
from ._regions import Labels
from ._running import Sampled, calibrate, last_scene, require_memory, run_chain
from ._scale import default_warmup
from ._stopping import DEFAULT_PRECISION, FINE_PRECISION
from ._verdict import Judgement, judge, judge_fit, judge_mixing

__all__ = [
    "DEFAULT_PRECISION",
    "FINE_PRECISION",
    "METHODS",
    "Aligned",
    "Choices",
    "ImageChain",
    "Jobs",
    "Judgement",
    "Labels",
    "Layout",
    "Optics",
    "Restored",
    "Sampled",
    "calibrate",
    "default_warmup",
    "judge",
    "judge_fit",
    "judge_mixing",
    "last_scene",
    "plan_images",
    "require_memory",
    "run_chain",
]
