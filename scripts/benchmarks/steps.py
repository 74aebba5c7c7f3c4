"""One step on the paper's 512x512 deconvolution problem."""

import math
from collections.abc import Iterator

import deepinv
import numpy as np
import pylops
import pyproximal
import torch

import torchlmc
from torchlmc import imaging, linops, prox

from .timing import check_same, per_step, race, row, streaming_note

SIGMA, TAU = 0.75, 0.3
KERNEL = linops.box_kernel(5).float()
MYULA_LR, SMOOTHING, ULPDA_LR = 0.2 * SIGMA**2, SIGMA**2, 0.95 * SIGMA**2
DECONVOLVE_STEPS = 3000  # those of a default run, set-up and summary included


class OurMyula:
    def __init__(self, y, boundary="circular", temperature=1.0, iterations=10):
        self.y, self.blur, self.x = y, linops.Blur(KERNEL, boundary), y.clone().requires_grad_()
        tv = prox.TV(TAU, iterations)
        self.sampler = torchlmc.MYULA(
            [self.x], MYULA_LR, prox=tv, smoothing=SMOOTHING, temperature=temperature, seed=0
        )

    def __call__(self):
        self.sampler.zero_grad()
        ((self.blur(self.x) - self.y).square().sum() / (2 * SIGMA**2)).backward()
        self.sampler.step()
        return self.x.detach()


class OurMyulaByAdjoint(OurMyula):
    """As both peers do it: the data term's gradient from the adjoint, with no autograd."""

    @torch.no_grad()
    def __call__(self):
        self.x.grad = self.blur.adjoint(self.blur(self.x).sub_(self.y)).div_(SIGMA**2)
        self.sampler.step()
        return self.x.detach()


class DeepinvMyula:
    def __init__(self, y, temperature=1.0, iterations=10):
        self.x = self.y = y[None, None]
        self.physics = deepinv.physics.BlurFFT((1, *y.shape), KERNEL[None, None])
        self.data = deepinv.optim.L2(sigma=SIGMA)
        self.prior = deepinv.optim.TVPrior(n_it_max=iterations)
        self.scale = math.sqrt(2 * MYULA_LR * temperature)

    @torch.no_grad()
    def __call__(self):
        x = self.x
        pull = (x - self.prior.prox(x, gamma=TAU * SMOOTHING)) / SMOOTHING
        slope = self.data.grad(x, self.y, self.physics) + pull
        self.x = x - MYULA_LR * slope + self.scale * torch.randn_like(x)
        return self.x[0, 0]


class Pyproximal:
    def __init__(self, y, temperature=1.0):
        self.shape, self.x = tuple(y.shape), y.numpy().ravel()
        blur = pylops.signalprocessing.Convolve2D(
            self.shape, KERNEL.numpy(), offset=(2, 2), dtype="float32"
        )
        self.data = pyproximal.L2(Op=blur, b=self.x, sigma=SIGMA**-2, niter=50, warm=True)
        self.random, self.temperature = np.random.default_rng(0), temperature

    def noise(self, lr):
        scale = math.sqrt(2 * lr * self.temperature)
        return scale * self.random.standard_normal(self.x.size, np.float32)


class PyproximalMyula(Pyproximal):
    def __init__(self, y, temperature=1.0, iterations=10):
        super().__init__(y, temperature)
        self.tv = pyproximal.TV(self.shape, TAU, niter=iterations, rtol=0)

    def __call__(self):
        slope = self.data.grad(self.x) + (self.x - self.tv.prox(self.x, SMOOTHING)) / SMOOTHING
        self.x = (self.x - MYULA_LR * slope + self.noise(MYULA_LR)).astype(np.float32, copy=False)
        return torch.from_numpy(self.x).view(self.shape)


class PyproximalUlpda(Pyproximal):
    def __init__(self, y, temperature=1.0):
        super().__init__(y, temperature)
        self.gradient = pylops.Gradient(self.shape, edge=False, kind="forward", dtype="float32")
        self.norm, self.u = pyproximal.L21(2, TAU), np.zeros(2 * self.x.size, np.float32)

    def __call__(self):
        old, forward = self.x, self.x - ULPDA_LR * self.gradient.rmatvec(self.u)
        self.x = self.data.prox(forward, ULPDA_LR).astype(np.float32) + self.noise(ULPDA_LR)
        self.u = self.norm.proxdual(self.u + self.gradient.matvec(2 * self.x - old), 1.0)
        return torch.from_numpy(self.x).view(self.shape)


class OurUlpda:
    def __init__(self, y, temperature=1.0):
        self.x = y.clone()
        self.sampler = torchlmc.ULPDA(
            [self.x],
            ULPDA_LR,
            data_prox=prox.GaussianData(y, SIGMA, linops.Blur(KERNEL, "zero")),
            prox=prox.L21(TAU),
            operator=linops.Gradient(),
            temperature=temperature,
            seed=0,
        )
        self.sampler.param_groups[0]["dual_lr"] = 1.0  # the paper's, beyond the bound

    def __call__(self):
        self.sampler.step()
        return self.x


def compare(what, y, peer, ours):
    """Two steps without noise, on a crop, with inner solvers run to convergence."""
    peer(), ours()
    theirs = peer()
    check_same(what, float((theirs - ours()).norm() / (theirs - y).norm()), 0.01)


def default_deconvolve(y):
    post = imaging.deconvolve(y, KERNEL, progress=False)
    check_same("steps", abs(post.settings["warmup"] + post.settings["draws"] - DECONVOLVE_STEPS), 0)


def rows() -> Iterator[str]:
    y = imaging.paper_observation()[0]
    inner = y[8:-8, 8:-8]  # free of the dark border, as the default boundary expects
    whole = torch.nn.functional.pad(inner[None], (8, 8, 8, 8), "reflect")[0]
    myula = race(OurMyula(y), DeepinvMyula(y), PyproximalMyula(y), OurMyulaByAdjoint(y))
    ulpda = race(OurUlpda(y), PyproximalUlpda(y), turns=7)
    default = race(lambda: default_deconvolve(whole), DeepinvMyula(y), turns=5, turn=1.0)

    crop = y[200:264, 200:264].contiguous()
    for kind in (OurMyula, OurMyulaByAdjoint):
        compare("deepinv", crop, DeepinvMyula(crop, 0, 3000), kind(crop, "circular", 0, 500))
    compare("PyProximal", crop, PyproximalMyula(crop, 0, 500), OurMyula(crop, "zero", 0, 500))
    compare("ULPDA", crop, PyproximalUlpda(crop, 0), OurUlpda(crop, 0))

    for way, ours in (("`backward()`", myula[0]), ("`adjoint`", myula[3])):
        yield row(f"MYULA step, by {way}", "deepinv", myula[1], ours, streaming_note(ours, 3))
    yield row("MYULA step, by `backward()`", "PyProximal", myula[2], myula[0])
    yield row("ULPDA step", "PyProximal", ulpda[1], ulpda[0], streaming_note(ulpda[0], 7))
    ours = per_step(default[0], DECONVOLVE_STEPS)
    note = streaming_note(ours, 14)
    yield row("Default `deconvolve` step", "deepinv's MYULA step", default[1], ours, note)
