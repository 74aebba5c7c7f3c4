"""Test every Triton kernel and the device tests on CUDA, time them, and print a table to paste."""

import argparse
import importlib
import os
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import skimage.data
import torch

import torchlmc
from torchlmc import imaging, linops, prox

from .timing import duration, race, seconds

# These import nothing beyond torch, Numba, scikit-image, pytest and Hypothesis.
KERNEL_TESTS = ["tests/triton_kernels/test_values.py", "tests/triton_kernels/test_choice.py"]
DEVICE_TESTS = [
    "tests/test_noise.py",
    "tests/geometry",
    "tests/linops",
    "tests/prox",
    *(f"tests/samplers/test_{name}.py" for name in ("adam", "equations", "mclmc", "saving")),
    *(f"tests/inference/test_{name}.py" for name in ("collector", "infer", "sample")),
    *(f"tests/imaging/test_{name}.py" for name in ("deconvolve", "restore")),
]
SIGMA, TAU = 0.75, 0.3  # the paper's


def plainly(work):
    def plain():
        with mock.patch.dict(os.environ, TORCHLMC_KERNELS="0"):
            return work()

    return plain


def in_bursts(step, device, steps):
    """The host runs ahead of a card, so a burst of steps ends by waiting for it."""

    def burst():
        for _ in range(steps):
            step()
        torch.zeros(1, device=device).cpu()

    return burst


def photograph(side, blur, device):
    """The paper's image, repeated or cropped to this side, and then blurred and made noisy."""
    scene = torch.from_numpy(skimage.data.camera()).float().repeat(*[-(-side // 512)] * 2)
    blurred = blur(scene[:side, :side].to(device))
    return blurred + SIGMA * torch.randn_like(blurred)


def ula(x, y, blur):
    sampler = torchlmc.ULA([x], 0.2 * SIGMA**2, seed=0)

    @torch.no_grad()
    def step():
        x.grad = prox.add_huber_gradient(blur.gram(x, SIGMA**-2, y), x, TAU, 0.5)
        sampler.step()

    return step


def myula(x, y, blur):
    sampler = torchlmc.MYULA([x], 0.2 * SIGMA**2, prox=prox.TV(TAU), smoothing=SIGMA**2, seed=0)
    return lambda: sampler.step(lambda: (blur(x) - y).square().sum() / (2 * SIGMA**2))


def ulpda(x, y, blur):
    terms = {"data_prox": prox.GaussianData(y, SIGMA, blur), "prox": prox.L21(TAU)}
    return torchlmc.ULPDA([x], 0.95 * SIGMA**2, operator=linops.Gradient(), seed=0, **terms).step


def steps_on_images(device, side, burst):
    for build in (ula, myula, ulpda):
        for number in (1, 2, 3):
            blur = linops.paper_blur(number).to(device)
            y = photograph(side, blur, device)
            ours, plain = (
                in_bursts(build(y.clone().requires_grad_(), y, blur), device, burst) for _ in "ab"
            )
            times = race(ours, plainly(plain), turns=3, turn=0.1)
            work = f"A step of {build.__name__.upper()} under H{number}, {side}x{side}"
            yield work, "The plain path", *(time.median / burst for time in times)


def steps_on_a_network(device, width, burst):
    for dtype in (torch.float32, torch.bfloat16):
        layers = [torch.nn.TransformerEncoderLayer(width, 4, 4 * width) for _ in range(12)]
        params = list(torch.nn.Sequential(*layers).to(device, dtype).parameters())
        for p in params:
            p.grad = torch.full_like(p, 1e-3)
        samplers = (torchlmc.AdamSGHMC(params, 1e-6, num_data=1e6, seed=0) for _ in "ab")
        ours, plain, adamw = (
            in_bursts(optimizer.step, device, burst)
            for optimizer in (*samplers, torch.optim.AdamW(params, 1e-6, fused=True))
        )
        own, *peers = race(ours, plainly(plain), adamw, turns=3, turn=0.1)
        work = f"A step of `AdamSGHMC`, {sum(p.numel() for p in params):,} weights in {dtype}"
        for name, peer in zip(("The plain path", "Fused AdamW"), peers, strict=True):
            yield work, name, own.median / burst, peer.median / burst


def restorations(device, side, stack, draws):
    image = photograph(side, linops.Blur(linops.box_kernel(5), "reflect"), device)
    counts = torch.poisson(photograph(stack[-1], abs, device).clamp_min(0).expand(stack))
    on_image = {"psf": "box:5", "noise": imaging.Gaussian(SIGMA), "draws": draws[0]}
    on_stack = {"psf": "gaussian:0.5,1,1", "noise": imaging.Camera(1, 0, 0.5), "draws": draws[1]}
    for data, options in ((image, on_image), (counts, on_stack)):

        def restore(data=data, options=options):
            with warnings.catch_warnings(action="ignore", category=torchlmc.ConvergenceWarning):
                return imaging.restore(data, memory=8, progress=False, **options).mean.cpu()

        # A small run first has every kernel built.
        restore(data[..., :32, :32], options | {"draws": 2})
        length = "a default run" if options["draws"] is None else f"{options['draws']} draws"
        work = f"`restore`, {'x'.join(map(str, data.shape))}, {length}"
        yield work, "The plain path", seconds(restore), seconds(plainly(restore))


def rows(device):
    """The work, its peer, our time and the peer's."""
    yield from steps_on_images(device, 512, burst=20)
    yield from steps_on_a_network(device, 512, burst=20)
    yield from restorations(device, 4096, (32, 256, 256), draws=(None, 40))


def table(found):
    print("| Work | Peer | Peer's time | torchlmc | Speed-up |\n| --- | --- | --- | --- | --- |")
    for work, name, ours, peer in found:
        cells = work, name, duration(peer), duration(ours)
        print("|", " | ".join(cells), f"| {peer / ours:.2f}x |", flush=True)


def passes(*arguments):
    command = [sys.executable, "-m", "pytest", "-q", "-k", "cuda", *arguments]
    return subprocess.run(command, cwd=Path(__file__).parents[2], check=False).returncode == 0


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    if not torch.cuda.is_available():
        sys.exit(f"torch {torch.__version__} sees no CUDA device, so nothing was tested")
    if not torchlmc._fast.on_triton(torch.empty(0, device="cuda")):
        sys.exit("Triton is missing, cannot start or is turned off, so no kernel can be tested")
    outcomes = passes(*KERNEL_TESTS), passes("-m", "not slow", *DEVICE_TESTS)
    kernels, others = ("passed" if outcome else "FAILED" for outcome in outcomes)
    versions = f"torch {torch.__version__}, Triton {importlib.import_module('triton').__version__}"
    print(f"\n{torch.cuda.get_device_name()}, {versions}")
    print(f"The kernels' tests {kernels}, and the device tests {others}.\n")
    warnings.filterwarnings("error", ".*Triton")  # The table must not time a fallback.
    table(rows(torch.device("cuda")))
    sys.exit(not all(outcomes))


if __name__ == "__main__":
    main()
