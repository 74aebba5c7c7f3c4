"""Maximising a marginal likelihood, whose gradient is an average over a chain."""

from ._ascent import Ascent
from ._joint import JointEnergy
