"""Work that a release stores, in its public names alone.

`python tests/released.py FOLDER`, with that release's code first on the path, writes its fixtures.
The folder is named after the commit.
"""

import argparse
import contextlib
import inspect
import json
import math
import pickle
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from scipy import ndimage

import torchlmc as lmc
from torchlmc import imaging
from torchlmc.cli._arguments import build_parser


def counts(*shape):
    """Photons from a blurred block."""
    scene = np.full(shape, 20.0)
    scene[..., 4:10, 5:12] = 120
    return np.random.default_rng(0).poisson(ndimage.gaussian_filter(scene, 1)).astype("f4")


def skewed(x):
    return (x.exp() - 2 * x).sum(-1)


def restore(image, psf, **options):
    def work(path):
        post = imaging.restore(image, psf, checkpoint=path, progress=False, **options)
        return {"mean": post.mean, "std": post.std, "notes": post.notes, "sigma": post.sigma}

    return work


def infer(path):
    run = lmc.infer(skewed, {"x": torch.zeros(2).double()}, ess=200, chains=4, checkpoint=path)
    return {"mean": run["x"].mean, "std": run["x"].std}


def smc(path):
    x = torch.linspace(-2, 2, 128).double().view(64, 2).requires_grad_()
    run = lmc.smc(lmc.MALA([x], 0.1, seed=0), skewed, lambda x: x.square().sum(1), checkpoint=path)
    return {"mean": run[x].mean, "std": run[x].std}


def sample(path):
    x = torch.zeros(4, 2).double().requires_grad_()
    sampler = lmc.MALA([x], 0.1, seed=0)
    run = lmc.sample(sampler, skewed, 50, warmup=100, adapt=True, replicas=2, checkpoint=path)
    return {"mean": run[x].mean, "std": run[x].std}


def toolkit():
    """Modules that have been used, and so hold whatever they keep between calls."""
    linops, prox, y = lmc.linops, lmc.prox, torch.arange(6.0).view(2, 3)
    matrix = linops.Matrix(torch.arange(36.0).sin().view(6, 6).relu().to_sparse(), (2, 3))
    terms = [
        prox.GaussianData(y.flatten(), 0.5, matrix),
        prox.GaussianData(y, 0.5, linops.Function(torch.fliplr, (2, 3))),
        prox.GaussianData(y, 0.5, linops.Blur(torch.ones(2, 2))),
        prox.TV(torch.tensor(0.3)),
        prox.L21(0.3, -1),
        prox.Ball(2.0),
    ]
    return [(term, term(y, 0.7)) for term in terms]


def smoothed(path):
    x = torch.zeros(4, 2).double().requires_grad_()
    sampler = lmc.MYULA([x], 0.1, prox=lmc.prox.L1(0.5), smoothing=0.2, seed=0)
    run = lmc.sample(sampler, skewed, 60, checkpoint=path)
    return {"mean": run[x].mean, "std": run[x].std}


def primal_dual(path):
    """Eight chains, which had no potential to declare them."""
    x, prox = torch.zeros(8, 3).double().requires_grad_(), lmc.prox
    terms = {"data_prox": prox.GaussianData(torch.arange(3.0)), "prox": prox.L1()}
    sampler = lmc.ULPDA([x], 0.2, operator=lmc.linops.Gradient(1), seed=0, **terms)
    run = lmc.sample(sampler, None, 60, keep_draws=False, checkpoint=path)
    return {"mean": run[x].mean, "std": run[x].std}


def scan():
    """A checkpoint knows its data bit for bit, and libraries round a product differently.

    So the data are stored. They are the matrix times `counts(10, 12)`, with noise of 9.
    """
    matrix = np.random.default_rng(0).random((150, 120)).astype("f4") ** 8
    data = np.load(Path(__file__).parent / "fixtures/8dbd92a/scan-data.npy")
    return data, lmc.linops.Matrix(matrix, (10, 12))


CAMERA = {"noise": imaging.Camera()}
# Each with the step of its driver at which it is interrupted.
INTERRUPTED = {
    "plane": (restore(counts(16, 20), "gaussian:1", regions=counts(16, 20) > 60, **CAMERA), 230),
    "tv": (restore(counts(16, 20), "gaussian:1", prior="tv", draws=100, **CAMERA), 150),
    "srgb": (restore(counts(16, 20).astype("u1"), "gaussian:1", transfer="srgb", draws=60), 200),
    "stack": (restore(counts(4, 14, 16), "gaussian:0.5,1,1", draws=100, **CAMERA), 420),
    "tiles": (restore(counts(16, 96), "gaussian:1", draws=30, memory=4e-4, **CAMERA), 200),
    "infer": (infer, 30),
    "smc": (smc, 6),
    "sample": (sample, 60),
}


def blemished():
    """A hot pixel, in noise that resampling has correlated."""
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 8, (44, 44)), 0.6)
    image = ndimage.gaussian_filter(100.0 + 60 * (np.indices((44, 44))[1] > 30), 1.5) + noise
    image[20, 12] = 900
    return image.astype("f4")


def star():
    scene = np.full((24, 24), 200.0)
    scene[11, 13] = 2e5
    return np.random.default_rng(0).poisson(ndimage.gaussian_filter(scene, 1)).astype("f4")


class Cauchy(imaging.Noise):
    def __init__(self, scale):
        self.scale = scale

    def energy(self, observed, expected):
        return ((observed - expected) / self.scale).square().log1p()

    def variance(self, expected):
        return self.scale**2


SMALL_STACK, MEASURED = counts(4, 14, 16), counts(2, 28, 30)
# The runs of each release. Those with no step are finished, and a negative one counts from the end.
RUNS = {
    "365f7f7": INTERRUPTED,
    "4fde1c4": {
        "plane": (restore(MEASURED[0], "gaussian:1", regions=MEASURED[0] > 60), 40),
        "finished-planes": (restore(MEASURED, ["gaussian:1", "box:3"], draws=4), None),
        "stack": (restore(SMALL_STACK, "gaussian:0.5,1,1", **CAMERA), 30),
        "finished-stack": (restore(SMALL_STACK, "gaussian:0.5,1,1", draws=100, **CAMERA), None),
        "blemished": (restore(blemished(), "gaussian:1.5", draws=100), 420),
        "star": (restore(star(), "gaussian:1", draws=100), 420),
        "operator": (restore(counts(8, 10), lmc.linops.Downsample(2), draws=100, **CAMERA), 420),
        "own-noise": (restore(counts(16, 20), "gaussian:1", noise=Cauchy(6.0), draws=60), 250),
        "tiles": (restore(counts(16, 96), "gaussian:1", prior="tv", draws=30, memory=4e-4), 340),
        **{name: INTERRUPTED[name] for name in ("tv", "srgb", "infer", "smc", "sample")},
    },
    "8dbd92a": {
        "smoothed": (smoothed, 30),
        "primal-dual": (primal_dual, 30),
        "blind": (restore(MEASURED[0], None, draws=100), -30),
        "stack": (restore(SMALL_STACK, "gaussian:0.5,1,1", draws=100, **CAMERA), -30),
        "scan": (restore(*scan(), draws=100), -30),
    },
}


@contextlib.contextmanager
def interrupted_after(steps):
    """Ctrl-C, after so many steps of all drivers together."""
    advance, taken = lmc.inference.Driver._advance, []

    def counted(driver, length, remaining):
        if sum(taken) >= steps:
            raise KeyboardInterrupt
        taken.append(len((block := advance(driver, length, remaining))[0]))
        return block

    patch = mock.patch.object(lmc.inference.Driver, "_advance", counted)
    with patch, contextlib.suppress(KeyboardInterrupt):
        yield taken
    assert sum(taken) >= steps or steps == math.inf


def public_values():
    parts = [getattr(lmc, name) for name in lmc.__all__]
    for part in (lmc, *filter(inspect.ismodule, parts)):
        for name in part.__all__:
            if not inspect.ismodule(value := getattr(part, name)):
                yield f"{part.__name__}.{name}", value


def surface():
    """Each public name, member and command, with its arguments and their defaults, or its flags."""

    def arguments(value):
        try:
            found = inspect.signature(value).parameters.values()
        except (TypeError, ValueError):
            return []
        plain = (bool, int, float, str, tuple, type(None))
        return [
            f"{p.name} {p.kind} {p.default if isinstance(p.default, plain) else ''}" for p in found
        ]

    found = {}
    for name, value in public_values():
        found[name] = arguments(value)
        for kind in value.__mro__ if inspect.isclass(value) else ():
            members = vars(kind) if kind.__module__.startswith("torchlmc") else {}
            found |= {f"{name}.{m}": arguments(getattr(value, m)) for m in members if m[0] != "_"}
    commands = next(a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, parser in commands.choices.items():
        found[name] = sorted(flag for action in parser._actions for flag in action.option_strings)
    return found


def results():
    """One with a good verdict, and others that each check refuses."""
    y, quick = counts(24, 24), {"progress": False, "draws": 400}
    return {
        "good": imaging.restore(y, "gaussian:1", regions=y > 60, progress=False, **CAMERA),
        "wide": imaging.restore(y, "gaussian:3", **CAMERA, **quick),
        "noise": imaging.restore(y, "gaussian:1", noise=imaging.Gaussian(30.0), **quick),
        "short": imaging.deconvolve(y, np.ones((3, 3)), draws=10, progress=False),
    }


def write(folder):
    folder.mkdir()
    expected = {}
    for name, (work, steps) in RUNS[folder.name].items():
        with interrupted_after(math.inf) as taken:
            expected[name] = work(None)
        with interrupted_after(steps % sum(taken)) if steps else contextlib.nullcontext():
            work(folder / name)
    torch.save(expected, folder / "expected.pt")
    posts = results()
    for name, post in posts.items():
        post.traces = post.traces[:, :20, :4].clone()
        post.save(folder / f"{name}.npz")
    verdicts = {name: [list(check) for check in post.checks] for name, post in posts.items()}
    (folder / "verdicts.json").write_text(json.dumps(verdicts, indent=1))
    (folder / "surface.json").write_text(json.dumps(surface(), separators=(",", ":")))
    objects = {
        "names": dict(public_values()),
        "posts": posts,
        "checks": posts["wide"].checks,
        "noises": [imaging.Camera(2.0, 100.0, 1.5, 4095), imaging.Gaussian(3.0)],
        "prior": imaging.LearnedPrior.load(),
        "map of noise": imaging.Gaussian(np.full((4, 4), 2.0)),
        "image": imaging.Image(counts(4, 14, 16), "ZYX", {"Z": 0.3, "Y": 0.1, "X": 0.1}),
        "map": imaging.map_estimate(counts(16, 20), np.ones((3, 3)), tau=0.1, iterations=5),
        "toolkit": toolkit(),
        "run": lmc.infer(skewed, {"x": torch.zeros(2)}, ess=50, chains=4),
    }
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects))


if __name__ == "__main__":
    write(Path(sys.argv[1]))
