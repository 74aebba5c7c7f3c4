"""exp and log as plain arithmetic, which LLVM can vectorise. They are accurate to 2 ulp."""

import math
from collections.abc import Sequence

import torch

from ._numbers import Number, where

# Each entry has the fraction's bits, the exponent's bias, and the lengths of the exp and log
# series.
_FORMATS = {torch.float32: (23, 127, 8, 5), torch.float64: (52, 1023, 14, 11)}
# log 2 in two parts. The first is short enough that its product with an exponent is exact.
_LOG_2 = (0.693359375, -2.1219444005469058e-4)


def _polynomial(x: Number, coefficients: Sequence[float]) -> Number:
    total = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total.times_plus(x, coefficient)
    return total


def exp(x: Number) -> Number:
    """As 2^n exp(r), with r within log(2) / 2 of 0."""
    fraction, bias, terms, _ = _FORMATS[x.dtype]
    reach, shift = (bias + fraction + 2) * math.log(2), 1.5 * 2.0**fraction
    x = where(x > reach, reach, where(x < -reach, -reach, x))
    # Adding the shift rounds to an integer, which then lies in the low bits.
    shifted = x.times_plus(1 / math.log(2), shift)
    n = shifted - shift
    rest = n.times_plus(-_LOG_2[1], n.times_plus(-_LOG_2[0], x))
    result = _polynomial(rest, [1 / math.factorial(k) for k in range(terms)])
    builder, bits = x.builder, shifted.bits()
    power = builder.sub(bits, x.like(shift).bits())
    half = builder.ashr(power, bits.type(1))
    for part in (half, builder.sub(power, half)):  # 2^n alone could overflow or underflow.
        result *= x.from_bits(builder.shl(builder.add(part, bits.type(bias)), bits.type(fraction)))
    return result


def log(x: Number) -> Number:
    """As n log(2) + 2 artanh((m - 1) / (m + 1)), with m within a factor of root 2 of 1."""
    fraction, _, _, terms = _FORMATS[x.dtype]
    builder, is_tiny = x.builder, x < torch.finfo(x.dtype).tiny
    bits = where(is_tiny, x * 2.0**fraction, x).bits()
    power = builder.ashr(builder.sub(bits, x.like(0.5**0.5).bits()), bits.type(fraction))
    m = x.from_bits(builder.sub(bits, builder.shl(power, bits.type(fraction))))
    n = Number(builder, builder.sitofp(power, x.code.type), x.dtype)
    n, s = where(is_tiny, n - fraction, n), (m - 1) / (m + 1)
    series = _polynomial(s * s, [2 / (2 * k + 1) for k in range(terms)])
    result = n.times_plus(_LOG_2[0], s.times_plus(series, n * _LOG_2[1]))
    outside = where(x.eq(0), -math.inf, where(x > 0, x, math.nan))
    return where((x > 0) & (x < math.inf), result, outside)


def log1p(x: Number) -> Number:
    """log(1 + x), corrected for the rounding of the sum."""
    u = 1 + x
    return where((u > 0) & (u < math.inf), (x - (u - 1)) / u, 0) + log(u)
