"""The paper's deconvolution experiment: its models, its samplers and its observation."""

from ._deconvolve import deconvolve
from ._map import MapEstimate, map_estimate
from ._observation import paper_observation
