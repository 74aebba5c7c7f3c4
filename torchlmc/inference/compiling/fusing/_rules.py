"""The elementwise operations that are fused, each in terms of `Number`."""

import math
from collections.abc import Callable
from typing import Any

from ._arranging import DEAR
from ._elementary import exp, log, log1p
from ._numbers import Number, where


def _pow(x: Number, exponent: float) -> Any:
    root = x.sqrt() if exponent % 1 else x.like(1)
    size = math.prod([x] * int(abs(exponent)), start=root)
    return size if exponent >= 0 else 1 / size


def _maximum(a: Number, b: Any) -> Number:
    return where((a > b) | a.ne(a), a, b)


def _minimum(a: Number, b: Any) -> Number:
    return where((a < b) | a.ne(a), a, b)


def _clamp(x: Number, min: Any = None, max: Any = None) -> Number:
    x = x if min is None else _maximum(x, min)
    return x if max is None else _minimum(x, max)


def _same(x: Number, *_: Any, **__: Any) -> Number:
    return x


def _sign(x: Number) -> Number:
    return (x > 0).cast(x.dtype) - (x < 0).cast(x.dtype)


# Each rule has the name and arguments of a torch operation. Operands are cast to the result's
# dtype.
ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "neg": lambda x: x * -1,
    "reciprocal": lambda x: 1 / x,
    "sqrt": Number.sqrt,
    "rsqrt": lambda x: 1 / x.sqrt(),
    "pow": _pow,
    "exp": exp,
    "log": log,
    "log1p": log1p,
    "sigmoid": lambda x: 1 / (1 + exp(x * -1)),
    "abs": lambda x: where(x < 0, x * -1, x),
    "sgn": _sign,
    "sign": _sign,
    "relu": lambda x: _maximum(x, 0),
    "maximum": _maximum,
    "minimum": _minimum,
    "clamp": _clamp,
    "clamp_min": _maximum,
    "clamp_max": _minimum,
    "addcmul": lambda a, b, c, value=1: a + b * c * value,
    "where": lambda test, a, b: where(test.ne(0), a, b),
    "masked_fill": lambda x, mask, value: where(mask.ne(0), value, x),
    "sigmoid_backward": lambda grad, y: grad * (1 - y) * y,
    "tanh_backward": lambda grad, y: grad * (1 - y * y),
    "threshold_backward": lambda grad, x, threshold: where(x <= threshold, 0, grad),
    "clone": _same,
    "_to_copy": _same,
    "copy": lambda _, source, *__: source,
}

COSTS = dict.fromkeys(("div", "reciprocal", "sqrt", "rsqrt"), DEAR)  # Other operations cost 1.
COSTS |= dict.fromkeys(("exp", "log", "log1p", "sigmoid"), 4 * DEAR)

# These give booleans, from operands that are cast to their common dtype.
TESTS: dict[str, Callable[..., Any]] = {
    "eq": Number.eq,
    "ne": Number.ne,
    "lt": lambda a, b: a < b,
    "le": lambda a, b: a <= b,
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "isnan": lambda x: x.ne(x),
    "logical_and": lambda a, b: a.ne(0) & b.ne(0),
    "logical_or": lambda a, b: a.ne(0) | b.ne(0),
    "logical_not": lambda x: x.eq(0),
    "bitwise_and": lambda a, b: a.ne(0) & b.ne(0),
    "bitwise_or": lambda a, b: a.ne(0) | b.ne(0),
    "bitwise_not": lambda x: x.eq(0),
}

# Each rule gives an operation's fill value from its arguments.
FILLS: dict[str, Callable[..., Any]] = {
    "ones_like": lambda *_: 1,
    "new_ones": lambda *_: 1,
    "zeros_like": lambda *_: 0,
    "new_zeros": lambda *_: 0,
    "zero": lambda *_: 0,
    "empty_like": lambda *_: 0,
    "full_like": lambda *args: args[1],
    "fill": lambda *args: args[1],
}


def is_plain_power(args: Any) -> bool:
    """Whether `pow`'s exponent can be computed by a few multiplications and a square root."""
    exponent = args[1]
    return isinstance(exponent, int | float) and abs(exponent) <= 4 and not 2 * exponent % 1
