"""The primal-dual iteration of total generalised variation, on (images, rows, columns) arrays.

Each plane of the state has a border of zeros, so that no row or column is special.
"""

import numpy as np

from ._jit import Array, Kernel, inline, inverse_length, share
from ._llvm import rsqrt

_Y, _FIRST, _SECOND, _FIELD, _AHEAD = 0, 1, 3, 6, 8  # where each variable's planes begin


@inline
def _first_order(state: Array, i: int, has_below: float, has_right: Array, rate: float) -> None:
    """One row of the dual variable of |Dy - v|."""
    y, right, below = state[_Y, i, 1:], state[_Y, i, 2:], state[_Y, i + 1, 1:]
    p, q = state[_FIRST, i, 1:], state[_FIRST + 1, i, 1:]
    u, v, one = state[_AHEAD, i, 1:], state[_AHEAD + 1, i, 1:], state.dtype.type(1)
    for j in range(y.size - 1):
        a = p[j] + rate * (has_below * (below[j] - y[j]) - u[j])
        b = q[j] + rate * (has_right[j] * (right[j] - y[j]) - v[j])
        shrink = inverse_length(a, b, one)
        p[j], q[j] = a * shrink, b * shrink


@inline
def _second_order(
    state: Array, i: int, has_below: Array, has_right: Array, rate: float, ratio: float
) -> None:
    """One row of the dual variable of |Ev|."""
    u, u_right, u_below = state[_AHEAD, i, 1:], state[_AHEAD, i, 2:], state[_AHEAD, i + 1, 1:]
    v, v_right = state[_AHEAD + 1, i, 1:], state[_AHEAD + 1, i, 2:]
    v_below, has_two_right = state[_AHEAD + 1, i + 1, 1:], has_right[1:]
    p, q, r = state[_SECOND, i, 1:], state[_SECOND + 1, i, 1:], state[_SECOND + 2, i, 1:]
    down, mixed = rate * has_below[i], rate * has_below[i - 1] * state.dtype.type(0.5**0.5)
    for j in range(u.size - 1):
        a = p[j] + down * (u_below[j] - u[j])
        b = q[j] + rate * has_two_right[j] * (v_right[j] - v[j])
        c = r[j] + mixed * has_right[j] * (u_right[j] - u[j] + v_below[j] - v[j])
        square, least = a * a + b * b + c * c, ratio * ratio
        shrink = ratio * rsqrt(least if square < least else square)
        p[j], q[j], r[j] = a * shrink, b * shrink, c * shrink


@inline
def _descend(state: Array, i: int, k: int, step: float) -> None:
    """One row of the field's component k, which is 0 for down and 1 for across."""
    field, ahead, first = (
        state[_FIELD + k, i, 1:],
        state[_AHEAD + k, i, 1:],
        state[_FIRST + k, i, 1:],
    )
    own, own_before = state[_SECOND + k, i, 1:], state[_SECOND + k, i - 1 + k, 1 - k :]
    mixed, mixed_before = state[_SECOND + 2, i, 1:], state[_SECOND + 2, i - k, k:]
    half = state.dtype.type(0.5**0.5)
    for j in range(field.size - 1):
        move = step * (first[j] + own[j] - own_before[j] + half * (mixed[j] - mixed_before[j]))
        field[j] += move
        ahead[j] = field[j] + move


@inline
def _primal(state: Array, i: int, x: Array, radius: float) -> None:
    """One row of y = x - radius D'p."""
    y, p, above = state[_Y, i, 1:], state[_FIRST, i, 1:], state[_FIRST, i - 1, 1:]
    q, left = state[_FIRST + 1, i, 1:], state[_FIRST + 1, i]
    for j in range(x.size):
        y[j] = x[j] + radius * (p[j] - above[j] + q[j] - left[j])


@Kernel
def solve(
    part: int, parts: int, x: Array, out: Array, fields: Array, settings: Array, iterations: int
) -> None:
    """Write the prox to `out`, and move `fields` on from where they start.

    Each image's settings are the radius, the field's step, the two dual steps and the ratio.
    """
    height, width = x.shape[1], x.shape[2]
    has_below = (np.arange(height + 1) < height - 1).astype(x.dtype)
    has_right = (np.arange(width + 1) < width - 1).astype(x.dtype)
    for n in range(*share(len(x), part, parts)):
        state, own = np.zeros((10, height + 2, width + 2), x.dtype), settings[n]
        for i in range(height):
            for j in range(width):
                state[_Y, i + 1, j + 1] = x[n, i, j]
                for k in range(2):
                    state[_FIELD + k, i + 1, j + 1] = fields[n, k, i, j]
                    state[_AHEAD + k, i + 1, j + 1] = fields[n, k, i, j]
        for _ in range(iterations):
            # A row's duals read the row below before it moves, so one sweep does all of a step.
            for i in range(1, height + 1):
                _first_order(state, i, has_below[i - 1], has_right, own[2])
                _second_order(state, i, has_below, has_right, own[3], own[4])
                for k in range(2):
                    _descend(state, i, k, own[1])
                _primal(state, i, x[n, i - 1], own[0])
        for i in range(height):
            for j in range(width):
                out[n, i, j] = state[_Y, i + 1, j + 1]
                for k in range(2):
                    fields[n, k, i, j] = state[_FIELD + k, i + 1, j + 1]
