"""A user's model, with named and constrained parameters, as a density on a matrix of chains."""

from ._bijections import Angle, Image, bijection_onto
from ._density import Density
from ._gradient import COMPILED, EAGER, LOOPED, REPLAYED, Gradient, Miscompiled
from ._holes import NAN_GRADIENT, Holes
from ._space import FREE, Space
