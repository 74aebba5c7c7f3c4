"""Forward models, one in each file: how a scene becomes the expected data."""

from ._base import Forward, Window, whole_window
from ._convolution import Convolution, UnknownBlur
from ._fourier import FourierBlur
from ._operator import Operator, is_plain_blur, observation_through
from ._widefield import Widefield
