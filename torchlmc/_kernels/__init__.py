"""Numba kernels on arrays. Each has a plain torch twin beside its one caller."""
