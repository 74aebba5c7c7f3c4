"""The modules by which released pickles know some classes and functions."""

import sys

from .. import checks, estimation, io

_MOVED = {"_read": io, "_psf": io, "run._verdict": checks}
_MOVED |= dict.fromkeys(("_noise_level", "model.noise._level", "model.priors._learned"), estimation)


def register_moved_modules() -> None:
    """Let `pickle` import them."""
    sys.modules.update({f"torchlmc.imaging.{name}": module for name, module in _MOVED.items()})
