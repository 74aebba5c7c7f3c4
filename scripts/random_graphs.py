"""Random potentials, made of the fuser's operations and of some that it leaves to torch.

`python -m scripts.random_graphs 1000` compares that many with autograd, and prints any that differ.
"""

import argparse
import math
import random
import sys

import numpy as np
import torch
from torch.nn import functional

from torchlmc.inference.compiling import Recording

# These lie on both sides of each size at which the fuser changes a layout or takes threads.
SHORT, MIDDLE, LONG = (1, 2, 3, 5, 8), (31, 32, 33), (127, 128, 129, 140, 520)
MOST_VALUES = 2**16


def positive(x):
    return x.square() + 0.5


def written_in_part(x, y):
    x = x.clone()
    x[..., :1] = y[..., :1] * 2
    return x.mul_(0.5)


def written_through_a_view(x, y):
    x = x + 0
    before = x * 3
    x.transpose(0, -1).add_(y.transpose(0, -1), alpha=0.5)
    return x + before


UNARY = [
    *(lambda x, n=n: x**n for n in (0, 1, 2, 3)),
    *(lambda x, n=n: positive(x) ** n for n in (-2, -1, -0.5, 0.5, 1.5, 2.7)),
    *(lambda x, f=f: f(positive(x)) for f in (torch.log, torch.log1p, torch.sqrt, torch.rsqrt)),
    *(lambda x, f=f: f(positive(x)) for f in (torch.reciprocal, torch.lgamma)),
    *(torch.neg, torch.abs, torch.relu, torch.sigmoid, torch.tanh, torch.clone, torch.sin),
    *(functional.softplus, functional.logsigmoid, torch.erf),
    lambda x: x.tanh().exp(),
    lambda x: 2 - x,
    lambda x: 3 / positive(x),
    lambda x: x.sign() * x.square(),
    lambda x: x.clamp(-0.731, 0.613),
    lambda x: x.clamp_min(0.107) + x.clamp_max(-0.213),
    lambda x: x.double().mul(1.5).to(x.dtype),
    lambda x: x + torch.ones_like(x) * torch.full_like(x, 0.3) + x.new_zeros(x.shape[-1:]),
    lambda x: (x + 1).sigmoid_(),
    lambda x: x.contiguous(),
    lambda x: x * (x > 0.317) + x * ((x < -0.413) == 0),
    lambda x: x * (x.abs() < 1e9).all(),
    lambda x: x.nan_to_num().masked_fill(x.isnan(), 0.0),
]
BINARY = [
    *(torch.add, torch.sub, torch.mul, torch.maximum, torch.minimum, torch.logaddexp),
    *(written_in_part, written_through_a_view),
    lambda x, y: x / positive(y),
    lambda x, y: torch.add(x, y, alpha=-0.7),
    lambda x, y: torch.rsub(x, y, alpha=2),
    lambda x, y: torch.addcmul(x, x, y, value=0.3),
    lambda x, y: torch.where(x > y + 0.123, x, 2 * y),
    lambda x, y: torch.where((x >= 0.219) & ~(y <= 0.113), x, 0.5),
    lambda x, y: x.masked_fill(torch.logical_or(y < -0.511, y != y), 1.5),
    lambda x, y: x.clamp(min=y + 0.171),
    lambda x, y: torch.empty_like(x).copy_(y) + x,
    lambda x, y: x.lerp(y, 0.3),
]
ALONG_AN_AXIS = [
    *(torch.softmax, torch.log_softmax, torch.cumsum, torch.logcumsumexp),
    lambda x, axis: x.sum(axis, keepdim=True) / x.shape[axis] ** 0.5,
    lambda x, axis: x.sum(axis) / x.shape[axis] ** 0.5,
    lambda x, axis: x.sum((0, axis) if axis % x.ndim else axis) / x.numel() ** 0.5 + x.mean(),
    lambda x, axis: x.logsumexp(axis),
    lambda x, axis: x.amax(axis, keepdim=True),
    lambda x, axis: x.flip(axis),
    lambda x, axis: x.transpose(axis, 0),
    lambda x, axis: x.movedim(axis, -1),
    lambda x, axis: x.select(axis, -1),
    lambda x, axis: x.movedim(axis, 0)[::2],
    lambda x, axis: x.movedim(axis, -1)[..., x.shape[axis] // 3 :: 3],
    lambda x, axis: x.unsqueeze(axis).expand(*x.unsqueeze(axis).shape),
    lambda x, axis: x.narrow(axis, 0, 1).expand_as(x),
    lambda x, axis: x.flatten(axis),
    lambda x, axis: x.transpose(axis, 0).reshape(x.shape),
    lambda x, axis: torch.cat((x, x.narrow(axis, 0, 1).sin(), x.narrow(axis, 0, 0)), axis),
    lambda x, axis: torch.stack((x, x.square()), axis),
    lambda x, axis: x.split(max(x.shape[axis] // 2, 1), axis)[-1],
    lambda x, axis: x.diagonal(0, axis, 0) if axis % x.ndim else x,
    lambda x, axis: functional.layer_norm(x, x.shape[-1:], eps=0.1),
    lambda x, axis: functional.pad(x, (1, 2)),
    lambda x, axis: x.sort(axis).values,
]


class Graph:
    """A potential of one chain. Each call makes the same choices, and reads the same data."""

    def __init__(self, seed):
        self._seed, self._data, choose = seed, {}, random.Random(f"shape {seed}")
        self.dtype = choose.choice((torch.float64, torch.float64, torch.float32))
        sizes = [
            choose.choice(SHORT + MIDDLE + LONG),
            *choose.choices(SHORT, k=choose.randrange(3)),
        ]
        self.shape, self.chains = choose.sample(sizes, len(sizes)), choose.choice((1, 3, 8, 33))
        self.is_batched = choose.random() < 0.3  # then the chains are one more axis to move about

    def _constant(self, *shape, high=None):
        """Data in a random layout, with gaps or an offset; or indices, where there is a `high`."""
        key, order = self._choose.random(), self._choose.sample(range(len(shape)), len(shape))
        step, skipped = self._choose.choice((1, 1, 2)), self._choose.choice((0, 0, 3))
        if key not in self._data:
            size, source = (
                step * math.prod(shape) + skipped,
                np.random.default_rng(int(key * 2**31)),
            )
            if high is None:
                values = torch.from_numpy(source.standard_normal(size)).to(self.dtype)
            else:
                values = torch.from_numpy(source.integers(-high, high, size))
            turned = values[skipped::step].view([shape[axis] for axis in order])
            self._data[key] = turned.permute(sorted(range(len(shape)), key=order.__getitem__))
        return self._data[key]

    def _partner(self, x, earlier):
        """Something that broadcasts to x: an earlier value, or data."""
        fitting = [
            y
            for y in earlier
            if y.ndim <= x.ndim
            and all(m in (1, n) for m, n in zip(y.shape[::-1], x.shape[::-1], strict=False))
        ]
        if self._choose.random() < 0.6:
            return self._choose.choice(fitting).expand_as(x)
        return self._constant(*(self._choose.choice((1, n, n)) for n in x.shape)).expand_as(x)

    def _with_data(self, x, axis):
        choose, size = self._choose, x.shape[axis]
        rows, last = choose.choice(SHORT + MIDDLE + LONG), x.movedim(axis, -1)
        if x.numel() // size * rows > MOST_VALUES:
            return x
        index, within = self._constant(rows, high=size), (slice(None),) * (axis % x.ndim)
        kinds = [
            lambda: last @ self._constant(size, rows) / size**0.5,
            lambda: self._constant(rows, size) @ last.reshape(-1, size).T / size**0.5,
            lambda: (
                functional.linear(last, self._constant(rows, size), self._constant(rows)) / size
            ),
            lambda: x[(*within, index)],
            lambda: x[(*within, self._constant(2, 3, high=size))],
            lambda: x.index_select(axis, index % size),
            lambda: x.movedim(axis, 0).index_put(
                (index,), x[(*within, index)].movedim(axis, 0), True
            ),
            lambda: functional.cross_entropy(
                rows_of := last.reshape(-1, size),
                self._constant(len(rows_of), high=size) % size,
                reduction="none",
            ),
        ]
        return choose.choice(kinds)()

    def __call__(self, x):
        choose = self._choose = random.Random(self._seed)
        values = [x]
        for _ in range(choose.randint(2, 14)):
            x, kind = choose.choice(values[-3:]), choose.random()
            axis = choose.randrange(-x.ndim, x.ndim)
            if kind < 0.25:
                y = choose.choice(UNARY)(x)
            elif kind < 0.5:
                y = choose.choice(BINARY)(x, self._partner(x, values))
            elif kind < 0.8:
                y = choose.choice(ALONG_AN_AXIS)(x, axis)
            else:
                y = self._with_data(x, axis)
            if y.numel() <= MOST_VALUES:
                values.append(y if y.ndim else y[None])
        # Weights keep an entry in the wrong place from giving the right sum.
        terms = [*choose.sample(values, 1), *values[-2:]]
        return sum((y.tanh() * self._constant(*y.shape)).sum() for y in terms)

    def value_and_gradient(self, x):
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            value = self(x)[None] if self.is_batched else torch.vmap(self)(x)
            return value.detach(), torch.autograd.grad(value.sum(), x)[0]


def error_of(seed):
    """By how many times the allowed rounding a graph's program is off. It never falls back."""
    graph, source = Graph(seed), torch.Generator().manual_seed(seed)
    here, *others = torch.randn(3, graph.chains, *graph.shape, generator=source).to(graph.dtype)
    calls = []

    def function(x):
        calls.append(x)
        return graph.value_and_gradient(x)

    graph.value_and_gradient(here)  # This makes the data.
    program, recorded = Recording(function, here, None).compiled(), len(calls)
    tolerance, worst = 1e-9 if graph.dtype == torch.float64 else 2e-3, 0.0
    for x in others:
        for found, expected in zip(program(x), graph.value_and_gradient(x), strict=True):
            error = (found - expected).norm() / (1 + expected.norm()) / tolerance
            worst = max(worst, float(error.nan_to_num(math.inf)))
    return worst if len(calls) == recorded else math.inf


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options, faults = parser.parse_args(), 0
    torch.set_num_threads(2)
    for seed in range(options.first, options.first + options.count):
        try:
            outcome = error_of(seed)
        except Exception as error:
            outcome = f"{error!r:.200}"
        if isinstance(outcome, str) or outcome > 1:
            faults += 1
            print(f"seed {seed}: {outcome}", flush=True)
    print(f"{faults} of {options.count} graphs differ or fail")
    sys.exit(faults > 0)


if __name__ == "__main__":
    main()
