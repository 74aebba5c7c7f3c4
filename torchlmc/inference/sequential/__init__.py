"""Tempering: SMC's particles and moves, replica exchange, and jumps between modes."""

from ._particles import Particles, systematic
from ._tempering import Replicas
