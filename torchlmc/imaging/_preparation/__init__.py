"""Turns `restore`'s options into calibrated problems, with digests that identify the inputs."""

from ._identity import digest, responds_alike, response
from ._preparation import PROBLEMS, Preparation, Prepared, reporting
