"""`restore`: a measurement goes in, as the instrument saved it, and its posterior comes out."""

import contextlib
import dataclasses
import functools
import os
import statistics
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch

from .. import _checks, _precision
from .._errors import ConvergenceWarning
from ..linops import BOUNDARIES
from ._compat import preparation_for
from ._inputs import Inputs, Measurement, ScannedInputs, inputs_of, joint_inputs
from ._microscope import stated_psf
from ._posterior import Posterior
from ._world import following, world_columns
from .checks import verdict
from .io import Image, as_image
from .model import Prior
from .model.noise import Noise
from .planning import (
    CHANNELS,
    FINDINGS,
    Options,
    band_count,
    given_for,
    named_prior,
    psf_on_grid,
    psf_records,
    psfs_from,
)
from .problem import Aligned, Fitted, Layout, Notes, Problem, scene_layout
from .run import DEFAULT_PRECISION, Jobs, Labels, Policy, Progress, require_memory_to_keep

TRANSFERS = ("linear", "srgb")


@_precision.no_grad_or_autocast()
def restore(
    image: Any,
    psf: Any = None,
    *,
    psf_error: float | None = None,
    noise: Noise | None = None,
    prior: str | Prior = "learned",
    regions: Any = None,
    mask: Any = None,
    transfer: str | None = None,
    prepare_psf: bool = True,
    boundary: str = "valid",
    draws: int | None = None,
    chains: int = 1,
    seed: int = 0,
    device: torch.device | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    axes: str | None = None,
    memory: float = 1.0,
    precision: float = DEFAULT_PRECISION,
    ignore: str | Sequence[str] = (),
    keep: int = 0,
    channels: str | None = None,
    psf_grid: Sequence[int] | None = None,
) -> Posterior:
    """Sample the scenes that explain a measurement, and return their statistics with a verdict.

    Results have the image's shape and units. Each channel, time point or other image in it has its
    own noise level and prior scale. What was chosen for you is in the result's `notes`. Under a
    process group the ranks share out the images and their tiles, and each gets the whole result.

    Args:
        image: A path, an `Image`, an array or a tensor. NaN pixels are missing. Under an operator
            it is data of any shape, real or complex. A list of `Measurement` gives one scene.
        psf: A kernel in any form that `image` takes, a name such as `"gaussian:1.5"`, or a
            `linops.LinearOperator`; or a list of these,
            with one for each channel. With three axes it restores stacks. `None` takes it
            from the file's optics, else from its stars or beads, else from the image itself. A
            family alone, such as `"moffat"`, is fitted, `"shake"` fits a free-form kernel, and
            `"none"` only removes noise. A
            `linops.Matrix` or `Function`, or one of deepinv's linear physics, takes all the data.
            An operator's `Parameter`s and a `Radon`'s axis are fitted in a copy; see `fitted`.
        psf_error: The PSF's relative error, which the likelihood and the error bars allow for.
            `None` chooses it, and 0 takes the PSF as exact.
        noise: `Gaussian`, `Camera`, `Transmission` or your own `Noise`. `None` measures it.
        prior: `"learned"`, `"tv"`, `"points"`, a `Prior` or the file of one, whose scale is
            found; or a `Denoiser`.
        regions: A label image, for the fluxes in the result's `regions`.
        mask: An image that is nonzero on the pixels to ignore.
        transfer: `"linear"`, or `"srgb"` for gamma-encoded values. `None` infers it from the file.
        prepare_psf: Subtract a measured PSF's background, denoise and centre it, resample it to
            the image's pixel size, and trim it.
        boundary: As for `linops.Blur`. `"valid"` lets the scene extend beyond the image.
        draws: The number of draws per chain. `None` runs until `precision` is reached, or to a cap
            of 20,000 draws, which falls to 3,000 for 512 by 512 pixels or more.
        chains, seed: Independent chains, and the seed of their noise.
        device: The device to compute on; the image's device if `None`. The results stay on it if
            they fit in `memory`.
        checkpoint: A folder to save in as the run goes, and to continue from.
        progress: Show a progress bar.
        axes: A letter for each axis, such as `"ZCYX"`, if the image's own are missing or wrong.
        memory: The gigabytes that sampling may take. A larger image is cut into tiles.
        precision: The run ends when the mean's Monte Carlo error is this share of a posterior
            standard deviation. At 0.15 that adds 1% to the rms error; 0.05 takes 9 times as long.
        ignore: Detections to skip: `"defects"` (bad pixels, long tails and blank borders),
            `"correlation"` of the noise, the `"header"` and extensions of a FITS file, a Bayer
            `"mosaic"`, a `"sky"` under bright stars, or `"few-photons"`.
        keep: How many draws of the scene, spread over the run, to store in the result's `draws`.
        channels: `"together"` gives three channels one prior, and one PSF unless they contradict
            it; `"apart"` restores each by itself. `None` is together for the colours of a
            photograph, and apart for stains.
        psf_grid: The (rows, columns) of a grid of points, from corner to corner, between which a
            spatially varying PSF is interpolated. `psf` may then hold a kernel for each point, row
            by row. With `None`, an estimated PSF uses a grid only if it varies across the image.
            `(1, 1)` always uses a single PSF.

    Returns:
        A `Posterior`. Read its `verdict` before its numbers.

    Raises:
        ValueError: An input cannot be read, or does not fit the image. The error names the remedy.
        CheckpointError: The folder is damaged, or belongs to another run.

    Example:
        >>> from torchlmc import imaging
        >>> y, truth = (image[100:148, 200:248] for image in imaging.paper_observation())
        >>> post = imaging.restore(y, "box:5", progress=False)
        >>> post.trusted, imaging.psnr(post.mean, truth) > imaging.psnr(y, truth) + 3
        (True, True)
    """
    settings: dict[str, Any] = {
        "draws": None if draws is None else _checks.count("draws", draws, minimum=2),
        "chains": _checks.count("chains", chains),
        "seed": _checks.count("seed", seed, minimum=0),
        "boundary": _checks.choice("boundary", boundary, BOUNDARIES),
        "memory": _checks.positive("memory", memory),
        "prepare_psf": bool(prepare_psf),
    }
    precision = _checked_precision(precision, draws)
    ignored = sorted(
        {
            _checks.choice("ignore", name, FINDINGS)
            for name in ([ignore] if isinstance(ignore, str) else ignore)
        }
    )
    settings |= {"ignore": ignored} if ignored else {}
    if channels is not None:
        settings["channels"] = _checks.choice("channels", channels, CHANNELS)
    if psf_grid is not None:
        settings["psf_grid"] = list(psf_grid := _checked_grid(psf_grid, boundary))
    if psf_error is not None:
        settings["psf_error"] = psf_error = _checked_psf_error(psf_error)
    if not (noise is None or isinstance(noise, Noise)):
        raise TypeError(f"noise must be Gaussian(...), Camera(...), a Noise or None, not {noise!r}")
    settings |= {"keep": keep} if _checks.count("keep", keep, minimum=0) else {}
    if draws is not None and keep > draws * chains:
        raise ValueError(
            f"keep={keep} is more than the run's draws={draws}; raise draws, or leave it unset"
        )
    prior, policy = named_prior(prior), Policy(draws, precision, chains, seed, memory * 1e9, keep)
    reading = functools.partial(
        _options,
        axes=axes,
        prior=prior,
        prepare_psf=prepare_psf,
        boundary=boundary,
        ignored=ignored,
        psf_error=psf_error,
        channels=channels,
        psf_grid=psf_grid,
    )
    if isinstance(image, list | tuple) and image and isinstance(image[0], Measurement):
        if any(value is not None for value in (psf, noise, mask)) or transfer == "srgb":
            raise ValueError("give psf, noise and mask to each Measurement, in linear units")
        if psf_grid not in (None, (1, 1)):
            raise ValueError(f"psf_grid={psf_grid} is for one measurement, not a list; drop it")
        frames = functools.partial(_planned_frame, reading, device, policy, checkpoint, settings)
        inputs: Inputs = joint_inputs(image, frames)
        reading = functools.partial(reading, axes=None, psf_error=None)
    else:
        inputs = inputs_of(image, psf, noise, mask, device)
    options, notes = reading(inputs, transfer)
    image, layout, white, device = inputs.image, options.layout, options.white, inputs.device
    preparation = preparation_for(checkpoint)
    options, policy, amendments = preparation.amended(options, policy)
    given = given_for(image, options)
    notes += amendments + given.notes
    require_memory_to_keep(given.problems[0], keep, policy.memory)
    scenes = scene_layout(given.problems[0])
    labels = None if regions is None else _labels(regions, scenes)
    settings |= {"prior": prior.name, "transfer": TRANSFERS[white is not None], "axes": layout.axes}
    settings |= ({} if white is None else {"white": white}) | preparation.stopping(policy)
    folder = preparation.folder(given, options, labels, settings)
    with contextlib.closing(Progress(progress)) as bar:
        prepared = preparation.prepared(given, options, policy, folder, bar)
        found = Jobs(prepared.problems, prepared.tiles, labels, policy, folder).run(bar)
    fitted: dict[str, Fitted] = {}
    for problem, own in zip(prepared.problems, prepared.notes, strict=True):
        name = problem.term.read.name
        fitted |= {f"{name}: {k}" if name else k: v for k, v in problem.term.fitted().items()}
        notes += [f"In {name}: {note}" if name else note for note in own]
    parts = inputs.parts(found.parts)
    if (is_together := any("is_together" in part for part in parts)) or channels:
        settings["channels"] = "together" if is_together else "apart"
    notes += _notes_on(parts)
    if _precision.widest(device) == torch.float32 and found.arrays["mean"].dtype == torch.float64:
        notes.append("The device has no float64, so the values were rounded to float32.")
    tiles, size = max(map(len, prepared.tiles)), sum(a.nbytes for a in found.arrays.values())
    if device.type != "cpu" and tiles > 1 and size > memory * 1e9 / 2:
        notes.append("The results would fill the memory that was allowed, so they are on the CPU.")
        device = torch.device("cpu")
    metadata, on_world = following(inputs.metadata(), [one.shift for one in given.optics])
    if found.regions and (scenes.shape == layout.shape or isinstance(inputs, ScannedInputs)):
        found.regions |= world_columns(found.regions, metadata, scenes.dims)
    posterior = Posterior(
        **{
            name: _precision.moved(array, device)
            for name, array in inputs.shaped(found.arrays).items()
        },
        sigma=statistics.median(part["sigma"] for part in parts),
        tau=statistics.median(part["tau"] for part in parts),
        block_std={
            side: _precision.moved(std, device)
            for side, std in inputs.blocks(found.block_std).items()
        },
        diagnostics={k: v for k, v in parts[0].items() if type(v) in (int, float)},
        settings=settings | _summed_up(parts, tiles) | {"axes": inputs.axes(layout.axes)},
        regions=found.regions,
        parts=parts,
        notes=notes + on_world,
        psfs=inputs.psfs or psf_records(given, options, prepared.problems),
        metadata=dataclasses.asdict(metadata),
        mask=None if (bad := inputs.bad_pixels(found.defects)) is None else bad.to(device),
        judgements=verdict(found.checks),
        labels=None if labels is None else labels.whole(folder.path).to(device),
        fitted=fitted,
    )
    if not posterior.trusted:
        faults = (check.text for check in posterior.checks if not check.passed)
        warnings.warn(" ".join(faults), ConvergenceWarning, stacklevel=3)
    return posterior


def _options(
    inputs: Inputs, transfer: str | None, axes: str | None, **options: Any
) -> tuple[Options, Notes]:
    """Build the options, with a note for each assumption made about the image."""
    image, psf = inputs.image, inputs.psf
    is_gridded, bands = options["psf_grid"] not in (None, (1, 1)), band_count(image, axes)
    stated, on_optics = stated_psf(image) if psf is None and not is_gridded else (None, [])
    if is_gridded:
        psfs = [psf_on_grid(psf, options["psf_grid"])]
    else:
        psfs = psfs_from(psf, bands=bands) if stated is None else psfs_from(stated, "optics")
    layout, notes = Layout.of(image, psfs[0].dims, axes)
    if len(psfs) == bands and layout.axes == "QYX":
        notes = ["Each plane was taken for a band with its own PSF; for a stack, set --axes ZYX."]
    notes += image.metadata.notes + inputs.notes + on_optics
    options["white"] = _white(image, transfer, inputs.noise, notes)
    options["mask"] = None if inputs.mask is None else as_image(inputs.mask)
    return Options(layout, psfs, inputs.noise, device=inputs.device, **options), notes


def _planned_frame(
    reading: Callable[..., tuple[Options, Notes]],
    device: Any,
    policy: Policy,
    checkpoint: Any,
    settings: dict[str, Any],
    number: int,
    frame: Measurement,
) -> tuple[list[Problem], Notes, list[dict[str, Any]]]:
    """A frame's problems, notes and PSFs. It has a checkpoint of its own, inside the run's."""
    inputs = inputs_of(frame.image, frame.psf, frame.noise, frame.mask, device)
    options, notes = reading(inputs, "linear", prior=named_prior("learned"), psf_grid=(1, 1))
    given = given_for(inputs.image, options)
    preparation = preparation_for(checkpoint and Path(checkpoint, f"frame-{number}"))
    folder = preparation.folder(given, options, None, settings)
    problems, _, found = preparation.prepared(given, options, policy, folder, Progress(False))
    return problems, notes + given.notes + found[0], psf_records(given, options, problems)


def _labels(regions: Any, scenes: Layout) -> Labels:
    if len(scenes.size) > scenes.dims:
        raise ValueError("regions need a real scene of one channel; keep some draws, and sum those")
    return Labels(Aligned("regions", as_image(regions), scenes), scenes)


def _checked_precision(precision: float, draws: int | None) -> float:
    if not _checks.positive("precision", precision) < 1:
        raise ValueError(
            f"precision={precision} is a share of an error bar, and must be below 1; try 0.15"
        )
    if draws is not None and precision != DEFAULT_PRECISION:
        raise ValueError(f"draws={draws} and precision={precision} both say when to stop; give one")
    return float(precision)


def _checked_grid(places: Any, boundary: str) -> tuple[int, int]:
    if not (isinstance(places, Sequence) and len(places) == 2):
        raise ValueError(f"psf_grid={places!r} must be (rows, columns), such as (3, 3)")
    rows, columns = (_checks.count("psf_grid", count) for count in places)
    if rows * columns > 1 and boundary != "valid":
        raise ValueError(f"psf_grid={places} needs boundary='valid', not {boundary!r}; drop one")
    return rows, columns


def _checked_psf_error(error: float) -> float:
    if not _checks.positive("psf_error", error, or_zero=True) < 1:
        raise ValueError(f"psf_error={error} is a share of the PSF, and must be below 1; try 0.1")
    return float(error)


def _notes_on(parts: list[dict[str, Any]]) -> list[str]:
    """Notes on the chosen prior and on shortened steps, once for each image."""
    notes = []
    for part in parts:
        where = f"In {part['image']}: " if part["image"] else ""
        if "prior" in part:
            notes.append(f"{where}Trial runs chose {part['prior']}, at tau={part['tau']:.3g}.")
        if "step_shortening" in part:
            notes.append(
                f"{where}The chain was unstable, and was run again with "
                f"{part['step_shortening']:.2g} times its step."
            )
    return list(dict.fromkeys(notes))


def _white(
    image: Image, transfer: str | None, noise: Noise | None, notes: list[str]
) -> float | None:
    """The white level of sRGB values, or None if linear. Any guess is added to the notes."""
    reason, is_linear = image.metadata.srgb, noise is not None and not noise.can_be_srgb
    if transfer is None:
        transfer = TRANSFERS[bool(reason) and not is_linear]
        if transfer == "srgb":
            notes.append(
                f"The values were taken as sRGB, since {reason}; if not, set --transfer linear."
            )
        elif image.path is not None:
            notes.append("The values were taken as linear in light; if not, set --transfer srgb.")
    if _checks.choice("transfer", transfer, TRANSFERS) == "linear":
        return None
    if is_linear:
        raise ValueError(f"{noise} is for raw counts, which are linear; drop it or transfer='srgb'")
    if image.stored_type.kind == "u" and image.stored_type.itemsize <= 2:
        return 256.0**image.stored_type.itemsize - 1
    peak = float(image.values.nan_to_num(0).max())
    white = 1.0 if peak < 2 else 255.0 if peak < 500 else 65535.0
    notes.append(f"White was taken to be {white:g}, from the largest value.")
    return white


def _summed_up(parts: list[dict[str, Any]], tiles: int) -> dict[str, Any]:
    """The choices that were left to the run."""
    noises = list(dict.fromkeys(part["noise"] for part in parts))
    return {
        "space_axes": parts[0]["dims"],
        "noise": noises[0] if len(noises) == 1 else noises,
        "draws": max(part["draws"] for part in parts),
        "warmup": max(part["warmup"] for part in parts),
        "tiles": tiles,
    }
