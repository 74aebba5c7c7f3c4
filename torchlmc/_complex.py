"""Arithmetic that treats a complex value as a pair of real ones."""

import torch
from torch import Tensor


def squared_moduli(x: Tensor) -> Tensor:
    """|x|^2, which unlike `abs` is quick and has a second derivative at 0."""
    return torch.addcmul(x.real.square(), x.imag, x.imag) if x.is_complex() else x.square()


def restricted(result: Tensor, x: Tensor) -> Tensor:
    """An adjoint's result in the space of x. For a real x, that is its real part."""
    return result.real if result.is_complex() and not x.is_complex() else result


def inner(a: Tensor, b: Tensor) -> Tensor:
    """The real inner product."""
    return (a.conj() * b).sum().real
