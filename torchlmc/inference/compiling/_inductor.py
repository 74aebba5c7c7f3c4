"""Compiles a graph with Inductor, after rewriting operations that it runs slowly or inexactly."""

import contextlib
import logging
import math
import os
import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, fx

from ._recycling import recycled
from ._tracing import aten

_SMALL_PRODUCT = 2**12  # multiplications; below it a loop beats a call to BLAS
# From this many terms on, a running float32 total is less accurate than torch's own sum.
_LONG_SUM = 2**12


def _product(a: Tensor, b: Tensor) -> Any:
    """Write a small matrix product as a multiply and a sum, which fuse with their neighbours."""
    if a.shape[-1] > 4 and a.numel() * b.shape[-1] > _SMALL_PRODUCT:
        return NotImplemented
    return (a.unsqueeze(-1) * b.unsqueeze(-3)).sum(-2)


def _sum(x: Tensor, dims: list[int] | None, keepdim: bool = False, dtype: Any = None) -> Any:
    """Sum accurately, since the Metropolis test would mistake rounding for a change in U."""
    terms = math.prod(x.shape[dim] for dim in dims) if dims and x.ndim else x.numel()
    if dtype is not None or x.dtype != torch.float32 or not x.is_cpu or terms < _LONG_SUM:
        return NotImplemented
    return x.sum(dims, keepdim, dtype=torch.float64).float()


def _index_put(x: Tensor, indices: Sequence[Any], values: Tensor, accumulate: bool = False) -> Any:
    """The gradient of `effects[group]`, without atomic adds (slow and nondeterministic)."""
    given = [(dim, index) for dim, index in enumerate(indices) if index is not None]
    if not (accumulate and x.is_cpu and len(given) == 1):
        return NotImplemented
    ((dim, index),) = given
    if index.ndim != 1 or index.dtype != torch.long:
        return NotImplemented
    shape = [*x.shape[:dim], len(index), *x.shape[dim + 1 :]]
    places = (index % x.shape[dim]).view(-1, *[1] * (x.ndim - dim - 1))
    return x.scatter_add(dim, places.expand(shape), values.expand(shape))


_REWRITES: dict[Any, Callable[..., Any]] = {
    aten.mm.default: _product,
    aten.bmm.default: _product,
    aten.sum.dim_IntList: _sum,
    aten.index_put.default: _index_put,
}


@contextlib.contextmanager
def _without_word_of_cuda() -> Iterator[None]:
    """Silence torch's log message about a missing CUDA runtime, which CPU code does not need."""
    logger = logging.getLogger("torch.utils.cpp_extension")

    def is_news(record: logging.LogRecord) -> bool:
        return "No CUDA runtime" not in record.getMessage()

    logger.addFilter(is_news)
    try:
        yield
    finally:
        logger.removeFilter(is_news)


def build(module: fx.GraphModule, inputs: list[Any]) -> Callable[..., Any]:
    """Compile the graph for inputs with the same shapes, strides and dtypes as these."""
    # Check for a compiler first, since Inductor takes seconds to fail and logs its internals.
    usual = {"darwin": "clang++", "win32": "cl"}.get(sys.platform, "g++")
    if inputs[0].is_cpu and not shutil.which(compiler := os.environ.get("CXX", usual)):
        raise RuntimeError(f"there is no C++ compiler {compiler!r}; install one, or set CXX")
    from torch import _inductor
    from torch._inductor.codecache import PyCodeCache
    from torch.fx.experimental.proxy_tensor import make_fx

    # Inductor's pattern matching is meant for networks, and trying the compiler on each instruction
    # set takes seconds.
    options = {"size_asserts": False, "pattern_matcher": False, "cpp.vec_isa_ok": True}
    # Precompiling the headers takes longer than the few kernels that would share them.
    if hasattr(_inductor.config, "cpp_cache_precompile_headers"):
        options["cpp_cache_precompile_headers"] = False
    with torch.no_grad(), _without_word_of_cuda():
        module, known = make_fx(module, _REWRITES)(*inputs), len(PyCodeCache.modules)
        program = _inductor.compile(module, inputs, options)
    return recycled(program, PyCodeCache.modules[known:])
