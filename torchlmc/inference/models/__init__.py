"""A user's model, with named and constrained parameters, as a density on a matrix of chains."""

from ._density import Density
