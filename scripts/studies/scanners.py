"""`restore` on a part of a real scan, told only the operator, against the image from all of it.

The folder has `tooth.npz`, a slice of TomoPy's tooth as `counts`, `flats`, `darks` and `degrees`,
and `head-kspace.npy`, the fully sampled coils of the ESPIRiT examples' head. Total variation gets
the weight that comes nearest the reference.
"""

import time
import warnings
from pathlib import Path

import numpy as np
import torch
from matplotlib import pyplot
from scipy import signal

from scripts import common, phantoms
from torchlmc import imaging, linops

BINNING, VIEWS = 4, 30  # of the tooth's detector; and of its 181


def filtered_back_projection(matrix, sinogram):
    lags = np.arange(-sinogram.shape[1], sinogram.shape[1] + 1)
    ramp = np.where(lags % 2, -1 / (np.pi * np.maximum(abs(lags), 1)) ** 2, 0.25 * (lags == 0))
    filtered = signal.fftconvolve(sinogram, ramp[None], "same")
    return matrix.T @ filtered.ravel() * np.pi / len(sinogram)


def tooth(folder):
    """(data, operator, the usual image, the reference)."""
    scan = np.load(folder / "tooth.npz")
    counts, flat, dark = (
        scan[name].reshape(len(scan[name]), -1, BINNING).mean(2)
        for name in ("counts", "flats", "darks")
    )
    depths = np.log((flat - dark.mean(0)).mean(0) / (counts - dark.mean(0)))
    side, some = depths.shape[1], np.arange(VIEWS) * len(depths) // VIEWS
    # Each view's centre of mass circles round the axis.
    angles, centres = np.deg2rad(scan["degrees"]), depths @ np.arange(side) / depths.sum(1)
    axis = np.linalg.lstsq(np.stack((angles**0, np.cos(angles), np.sin(angles)), 1), centres)[0][0]
    whole, part = (
        phantoms.parallel_beam(side, scan["degrees"][at], side, axis) for at in (..., some)
    )
    images = (
        filtered_back_projection(*pair).reshape(side, side)
        for pair in ((part, depths[some]), (whole, depths))
    )
    # Further out, some views miss the pixel.
    is_seen = np.hypot(*(np.indices((side, side)) - (side - 1) / 2)) < axis - 1
    radon = linops.Radon(angles[some], (side, side), axis=float(axis) - (side - 1) / 2)
    return torch.tensor(depths[some]), radon, *images, is_seen


def head(folder):
    """A quarter of the rows: the middle 20, which also give the coils' maps, and random others."""
    spectra = torch.fft.ifftshift(torch.from_numpy(np.load(folder / "head-kspace.npy")), (1, 2))
    rows, columns = (torch.fft.fftfreq(n, 1 / n) for n in spectra.shape[1:])
    spectra *= 1 - 2 * ((rows[:, None] + columns).round() % 2)  # which centres the head
    window = torch.outer(
        *((at * np.pi / 20).cos().square() * (at.abs() < 10) for at in (rows, columns))
    )
    coils = torch.fft.ifft2(spectra * window)
    coils /= coils.abs().square().sum(0).sqrt()
    chances = torch.rand(len(rows), generator=torch.Generator().manual_seed(0)) * (rows.abs() + 10)
    kept = (chances * (rows.abs() >= 10)).argsort()[: len(rows) // 4]
    operator = linops.Function(
        lambda x: torch.fft.fft2(x * coils, norm="ortho")[:, kept],
        spectra.shape[1:],
        torch.complex64,
    )
    whole = (torch.fft.ifft2(spectra, norm="ortho") * coils.conj()).sum(0)
    data = spectra[:, kept]
    return data, operator, operator.adjoint(data).abs().numpy(), whole.abs().numpy(), ...


def total_variation(data, operator, weight, steps):
    """By Condat and Vu's iteration. The weight is a share of the scene's size."""
    x = operator.adjoint(data)
    for _ in range(8):
        norm = float((x := operator.adjoint(operator(x / x.norm()))).norm())
    target, gradient = operator.adjoint(data) / norm, linops.Gradient(2)
    parts = (
        (lambda z: torch.view_as_real(z).movedim(-1, 0)) if x.is_complex() else (lambda z: z[None])
    )
    x, weight = target.clone(), weight * float(target.abs().max())
    dual = 0 * gradient(parts(x))
    for _ in range(steps):
        pull = gradient.adjoint(dual)
        pull = torch.complex(*pull) if x.is_complex() else pull[0]
        x, before = x - 1.7 * (operator.adjoint(operator(x)) / norm - target + pull), x
        dual += 0.01 * gradient(parts(2 * x - before))
        dual /= (dual.square().sum((0, 1), keepdim=True).sqrt() / weight).clamp_min(1)
    return (x.abs() if x.is_complex() else x).numpy()


def trial(job):
    name, folder = job
    data, operator, usual, reference, seen = SCANS[name](folder)

    def psnr(image):
        return 20 * np.log10(reference.max() / phantoms.rms((image - reference)[seen]))

    told = operator
    if isinstance(operator, linops.Radon):  # Only its peers are given the rotation axis.
        told = linops.Radon(operator.angles, operator.input_shape)
    start, post = time.perf_counter(), imaging.restore(data, told, progress=False)
    seconds, mean = (
        time.perf_counter() - start,
        (post.mean.abs() if data.is_complex() else post.mean).numpy(),
    )
    steps, weights = {
        "tooth": (1000, (3e-4, 1e-3, 3e-3, 1e-2)),
        "head": (200, (1e-3, 3e-3, 1e-2, 3e-2)),
    }[name]
    tries = {weight: total_variation(data, operator, weight, steps) for weight in weights}
    best = max(tries, key=lambda weight: psnr(tries[weight]))
    images = {"The usual image": usual, "Total variation": tries[best], "restore": mean}
    row = {"Scan": name} | {f"{key}, dB": psnr(image) for key, image in images.items()}
    row |= {"TV's weight": best, "Inside": f"{phantoms.inside(post, reference)[seen].mean():.0%}"}
    row |= {"Seconds": round(seconds), "Verdict": post.trusted or post.verdict}
    return row, images | {"From all the data": reference, "10 error bars": 10 * post.std.numpy()}


SCANS = {"tooth": tooth, "head": head}


def main():
    flags = common.parser(__doc__, "scanners")
    flags.add_argument("folder", type=Path)
    flags.add_argument("--jobs", type=int, default=1)
    options = flags.parse_args()
    warnings.simplefilter("ignore")
    jobs = [(name, options.folder) for name in SCANS][: 1 if options.quick else None]
    rows, pictures = zip(*common.shared_out(trial, jobs, options.jobs), strict=True)
    common.write_csv(options.out / "scanners.csv", rows)
    common.print_table(rows)
    figure, axes = pyplot.subplots(
        len(rows), 5, figsize=(15, 3.4 * len(rows)), squeeze=False, layout="tight"
    )
    for line, images in zip(axes, pictures, strict=True):
        for axis, (title, image) in zip(line, images.items(), strict=True):
            axis.imshow(image, "gray", vmin=0, vmax=0.8 * images["From all the data"].max())
            axis.set(title=title, xticks=[], yticks=[])
    figure.savefig(options.out / "scanners.png", dpi=100)


if __name__ == "__main__":
    main()
