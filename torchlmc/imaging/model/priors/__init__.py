"""Priors of scenes, one in each file."""

from ._base import Prior
from ._denoiser import Denoiser
from ._denoising import Denoising
from ._experts import SIDE, Experts
from ._field import FieldOfExperts
from ._points import Points
from ._structure import StructureTensorPrior
from ._variation import EnvelopeVariation, MinimaxConcaveVariation, Split, TotalVariation
