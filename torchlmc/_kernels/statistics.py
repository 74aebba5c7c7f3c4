"""Running moments and quantiles of every entry of a stream of draws."""

import numpy as np

from ._jit import Array, Kernel, inline, share

_CHUNK = 512


@inline
def _moments(
    draw: Array, at: int, origin: Array, mean: Array, squares: Array, weight: float, work: Array
) -> None:
    """Welford's update with one value from each chain; `weight` is 1 over the new count."""
    if len(draw) == 1:  # the usual case for an image, in one pass
        x = draw[0, at:]
        for j in range(mean.size):
            step = x[j] - origin[j] - mean[j]
            mean[j] += step * weight
            squares[j] += step * step - step * step * weight
        return
    first, second = work[0], work[1]
    for chain in range(len(draw)):
        x = draw[chain, at:]
        if chain == 0:
            for j in range(mean.size):
                step = x[j] - origin[j] - mean[j]
                first[j], second[j] = step, step * step
        else:
            for j in range(mean.size):
                step = x[j] - origin[j] - mean[j]
                first[j] += step
                second[j] += step * step
    for j in range(mean.size):
        mean[j] += first[j] * weight
        squares[j] += second[j] - first[j] * first[j] * weight


@inline
def _quantile(
    draw: Array, at: int, origin: Array, estimate: Array, spread: Array, moves: Array, net: Array
) -> None:
    """Move by `spread` times moves[0] for each chain above the estimate, moves[1] for the rest."""
    up, down = moves[0], moves[1]
    for chain in range(len(draw)):
        x = draw[chain, at:]
        if len(draw) == 1:
            for j in range(estimate.size):
                estimate[j] += spread[j] * (up if x[j] - origin[j] > estimate[j] else down)
            return
        if chain == 0:
            net[:] = 0
        for j in range(estimate.size):
            net[j] += up if x[j] - origin[j] > estimate[j] else down
    for j in range(estimate.size):
        estimate[j] += spread[j] * net[j]


@Kernel
def accumulate(
    part: int, parts: int, draws: Array, state: Array, weights: Array, moves: Array
) -> None:
    """Add (draws, chains, entries) to `state`, whose rows are origin, mean, squares, quantiles.

    `weights` has an entry per draw, and `moves` is (draws, quantiles being tracked, 2).
    """
    work = np.empty((2, _CHUNK), state.dtype)
    spread = work[0]
    first, last = share((state.shape[1] + _CHUNK - 1) // _CHUNK, part, parts)
    for chunk in range(first, last):
        at, end = chunk * _CHUNK, (chunk + 1) * _CHUNK
        origin, mean, squares = state[0, at:end], state[1, at:end], state[2, at:end]
        for t in range(len(draws)):
            weight = weights[t]
            _moments(draws[t], at, origin, mean, squares, weight, work)
            if moves.shape[1]:
                for j in range(squares.size):
                    spread[j] = np.sqrt(abs(squares[j]) * weight)
            for level in range(moves.shape[1]):
                estimate = state[3 + level, at:end]
                _quantile(draws[t], at, origin, estimate, spread, moves[t, level], work[1])


@Kernel
def products(part: int, parts: int, a: Array, b: Array, out: Array) -> None:
    """Row i of `out` gets partial sums of a * b over the i-th of so many equal stretches."""
    lanes = out.shape[1]
    for index in range(*share(len(out), part, parts)):
        first, last = share(a.size, index, len(out))
        totals = out[index]
        for at in range(first, last, lanes):
            p, q = a[at:last], b[at:last]
            for j in range(min(lanes, p.size)):
                totals[j] += p[j] * q[j]
