"""Converts one or more measurements to a single image, and results back to the user's shapes."""

from ._joint import Measurement, joint_inputs
from ._single import Inputs, ScannedInputs, inputs_of
