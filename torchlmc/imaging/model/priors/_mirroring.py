"""Indices that continue a scene past its edges as its mirror image."""

import functools

import numpy as np
import torch
from torch import Tensor


@functools.lru_cache(maxsize=16)
def mirrored(size: int, reach: int) -> np.ndarray:
    """The source indices of one symmetrically padded axis."""
    return np.pad(np.arange(size), reach, "symmetric")


@functools.lru_cache(maxsize=3)  # a stack's planes have three orientations
def mirrored_on(shape: torch.Size, reach: int, device: torch.device) -> Tensor:
    """The flat ones behind a padded plane or stack."""
    indices = np.arange(shape.numel(), dtype=np.int32).reshape(shape)
    return torch.from_numpy(np.pad(indices, reach, "symmetric")).to(device)
