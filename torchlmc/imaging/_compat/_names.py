"""The modules by which released pickles know some classes and functions."""

import sys
from types import ModuleType

from .. import checks, estimation, io

_MOVED = {"_read": io, "_psf": io, "run._verdict": checks}
_MOVED |= dict.fromkeys(("_noise_level", "model.noise._level", "model.priors._learned"), estimation)


def register_moved_modules(**others: ModuleType) -> None:
    """Let `pickle` import them. `others` are those that this package may not import itself."""
    for name, module in (_MOVED | others).items():
        sys.modules[f"torchlmc.imaging.{name}"] = module
