"""Forward models, one in each file: how a scene becomes the expected data."""

from ._base import Forward, Window, whole_window
from ._blind import SHAKE, SURE_PHASE_GAIN, UnknownBlur
from ._convolution import Convolution
from ._fourier import FourierBlur
from ._frames import Frames, frames_scanner, measured_shift
from ._gridded import GriddedBlur
from ._operator import Operator, is_plain_blur, observation_through
from ._probing import makes_pictures, makes_views, measured_data, probe
from ._scanner import Scanner, is_scanner, scanner_for
from ._widefield import Widefield
