"""What one step costs on CUDA in launches and in memory traffic, counted without a card.

It runs on the stand-in for a GPU, with the kernels in Triton's interpreter. A torch operation is
one launch, and moves each argument and result once. A kernel's loads and stores are traced.
"""

import argparse
import contextlib
import os
import sys
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchlmc
from scripts import phantoms
from tests.accelerator import accelerator, tensors
from torchlmc import _fast, imaging, linops, prox
from torchlmc.imaging.run._running import ChainRun

SWITCH = "TORCHLMC_KERNELS"


class Cost(NamedTuple):
    launches: float
    images: float  # the bytes moved, over those of the image or of the parameters


class Operations(TorchDispatchMode):
    """`launches` has the name of each torch operation, and the bytes that it moved."""

    def __init__(self):
        super().__init__()
        self.launches = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result, name = function(*args, **(kwargs or {})), function.overloadpacket.__name__
        is_free = function.is_view or "empty" in name or name == "_unsafe_view"
        if function.namespace == "aten" and not is_free:
            # An operation in place on a list returns nothing, but writes its first list.
            written = args[0] if name.startswith("_foreach") and result is None else result
            with torch._C.DisableTorchFunction():
                sizes = (
                    min(t.nbytes, t.untyped_storage().nbytes()) for t in tensors((args, written))
                )
                self.launches.append((name, sum(sizes)))
        return result


@contextlib.contextmanager
def counting():
    """Yields a function that gives the launches and the bytes so far."""
    from scripts.interpreter import watching

    # The counter is no tracer, so the kernels may run under it.
    with watching() as kernels, mock.patch.object(_fast, "tracing", bool), Operations() as plain:

        def totals():
            launches = kernels.launches + plain.launches
            return np.array([len(launches), sum(size for _, size in launches)])

        yield totals


def of_a_step(step, size):
    step(), step()  # The first makes the state, and has each kernel tried.
    with counting() as totals:
        step()
    return Cost(*totals() / [1, size])


def myula(side=128):
    blur, y = linops.paper_blur(1).to("cuda"), torch.rand(side, side, device="cuda")
    x = y.clone().requires_grad_()
    sampler = torchlmc.MYULA([x], 0.1, prox=prox.TV(0.3, 10), smoothing=0.5, seed=0)

    def step():
        sampler.zero_grad()
        ((blur(x) - y).square().sum() / 2).backward()
        sampler.step()

    return of_a_step(step, x.nbytes)


def adam(count=60, dtype=torch.float32):
    params = [torch.randn(32, 32, device="cuda", dtype=dtype) for _ in range(count)]
    for p in params:
        p.grad = torch.randn_like(p)
    sampler = torchlmc.AdamSGHMC(params, num_data=1000, seed=0)
    return of_a_step(sampler.step, 4 * sum(p.numel() for p in params))


class Counted(Exception):
    """Ends a run whose steps have been counted."""


def restoration(shape, psf, noise):
    """The mean of four steps and one more whose draw is recorded, as in a default run."""
    image, switch = np.random.default_rng(0).poisson(50, shape).astype("f4"), os.environ[SWITCH]
    sample, before = ChainRun.sample, []

    def counted(run, *arguments, **options):
        step, run.warmup = run.chain.step, 4

        def counted_step():
            before.append(totals())
            if len(before) == 7:
                raise Counted
            step()

        run.chain.step, os.environ[SWITCH] = counted_step, switch
        with counting() as totals:
            sample(run, *arguments, **options)

    os.environ[SWITCH] = "0"  # Planning would be slow in the interpreter.
    with (
        mock.patch.object(ChainRun, "sample", counted),
        # Draws are then recorded one by one, as those of a large image are.
        mock.patch("torchlmc.inference.running._driver._BLOCK_VALUES", 1),
        contextlib.suppress(Counted),
    ):
        imaging.restore(image, psf, noise=noise, draws=8, device="cuda", progress=False)
    # Kernels are tried in the first step, and in the fifth, which is the first that is recorded.
    costs = np.diff(before, axis=0) / [1, image.nbytes]
    return Cost(*(4 * costs[1] + costs[5]) / 5)


def plane(side=128, noise=None):
    return restoration((side, side), "gaussian:1", noise or imaging.Gaussian(7.0))


def stack(shape=(24, 64, 64), psf="gaussian:0.5,1,1"):
    return restoration(shape, psf, imaging.Camera(1, 0, 0.5))


# Each work, with the most that it may cost.
BUDGETS = {
    "MYULA with 10 TV iterations and a blur, by `backward()`": (myula, Cost(30, 150)),
    "`AdamSGHMC`, on any number of tensors": (adam, Cost(8, 16)),
    "`restore` on a plane": (plane, Cost(10, 64)),
    "`restore` on a stack of counts": (stack, Cost(16, 100)),
}
OTHERS = {
    "`AdamSGHMC` in bfloat16, in float32's bytes": lambda: adam(dtype=torch.bfloat16),
    "`restore` on a plane of counts": lambda: plane(noise=imaging.Camera(1, 0, 0.5)),
    "`restore` on a stack under a widefield PSF": lambda: stack(psf=phantoms.cone(31, 41)),
}


def cost(work, switch):
    with mock.patch.dict(os.environ, {SWITCH: switch}), accelerator():
        return work()


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    os.environ["TRITON_INTERPRET"], missed = "1", []
    print("| One step of | Launches: plain | Kernels | Budget | Bytes: plain | Kernels | Budget |")
    print("| --- " * 7 + "|")
    for name, (work, most) in (BUDGETS | {n: (w, None) for n, w in OTHERS.items()}).items():
        costs = cost(work, "0"), cost(work, "triton"), most
        cells = [f"{round(one[n], 1):,g}" if one else "" for n in range(2) for one in costs]
        print("|", " | ".join([name, *cells]), "|", flush=True)
        if most and any(np.greater(costs[1], most)):
            missed.append(name)
    sys.exit(f"over budget: {'; '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()
