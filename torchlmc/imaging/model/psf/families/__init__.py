"""Families of PSFs whose parameters an image can settle, one in each file."""

from ._airy import AiryFamily
from ._base import Family
from ._box import BoxFamily
from ._disk import DiskFamily
from ._gaussian import GaussianFamily
from ._moffat import MoffatFamily
from ._motion import MotionFamily
from ._widened import WidenedFamily

_KINDS = GaussianFamily, MoffatFamily, AiryFamily, DiskFamily, MotionFamily, BoxFamily
FAMILIES: dict[str, Family] = {kind.name: kind() for kind in _KINDS}
# Those that are tried with no PSF given. A checkpoint knows that request by these names.
USUAL = "gaussian", "moffat", "disk", "motion", "box"
