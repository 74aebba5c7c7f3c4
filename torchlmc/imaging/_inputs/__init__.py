"""One measurement or several as one image, and the results back in the user's shapes."""

from ._joint import Measurement, joint_inputs
from ._single import Inputs, ScannedInputs, inputs_of
