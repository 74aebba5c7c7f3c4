"""The learned prior: a whole default run, and its kernel against the processor's own rate."""

import warnings
from collections.abc import Iterator

import torch

from torchlmc import ConvergenceWarning, imaging

from .timing import Timing, race, row, seconds

SIDE = 512


def rows() -> Iterator[str]:
    y, truth = imaging.paper_observation()
    found = []
    warnings.simplefilter("ignore", ConvergenceWarning)

    def restore():
        found.append(imaging.restore(y, "box:5", boundary="zero", progress=False))

    def deconvolve():
        imaging.deconvolve(y, torch.ones(5, 5) / 25, boundary="zero", progress=False)

    for prior in ("learned", "tv"):  # load the kernels
        imaging.restore(y, "box:5", boundary="zero", prior=prior, draws=20, progress=False)
    times = [
        sorted(turns)[1]
        for turns in zip(*((seconds(restore), seconds(deconvolve)) for _ in range(3)), strict=True)
    ]
    ours, peer = (Timing(0, time) for time in times)
    note = (
        f"{ours.median / peer.median:.1f} of them; {found[0].settings['draws']} draws, "
        f"error bars good to {found[0].parts[0]['precision']:.1%}, "
        f"{imaging.psnr(found[0].mean, truth):.2f} dB"
    )
    yield row("Default `restore`, 512x512", "default `deconvolve`", peer, ours, note)

    prior, x, out = (
        imaging.LearnedPrior.load(),
        torch.randn(1, SIDE, SIDE),
        torch.zeros(1, SIDE, SIDE),
    )
    work = 2 * (prior.experts.filters.numel() + prior.experts.pooling.numel()) * x.numel()
    side = 1024
    matrix = torch.randn(side, side)
    ours, product = race(lambda: prior.add_gradient(out, x, 1.0), lambda: matrix @ matrix)
    floor = Timing(0, product.median * work / side**3)
    note = f"{work / ours.median / 1e9:.0f} billion multiply-adds a second"
    yield row(
        "The learned prior's gradient", "as many multiply-adds by `matmul`", floor, ours, note
    )
