"""A microscope's PSF, from the objective's numbers or from a picture of beads."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from .. import _checks, _memory
from .estimation import averaged_beads, prepared
from .io import Image, as_image, converted
from .model.psf import KINDS, Microscope, Objective
from .problem import Layout

_NANOMETRES, _MICROMETRES, _INDICES = (150, 2000), (0.001, 100), (1, 2.5)
_STOKES_SHIFT = 1.06  # emission over excitation, for a usual dye


def microscope_psf(
    image: Any = None,
    *,
    aperture: float | None = None,
    wavelength: float | Sequence[float] | None = None,
    immersion_index: float | None = None,
    sample_index: float | None = None,
    depth: float = 0.0,
    voxel: Sequence[float] | None = None,
    kind: str | None = None,
    excitation: float | Sequence[float] | None = None,
    pinhole: float | None = None,
    shape: Sequence[int] | None = None,
) -> Image:
    """The PSF of a fluorescence microscope, by vectorial diffraction. Its `header` has the numbers.

    Args:
        image: A path or an `Image`, whose metadata gives whatever is left unset.
        aperture: The objective's numerical aperture.
        wavelength: The emission wavelength in nanometres, or one for each channel.
        immersion_index: The refractive index between lens and coverslip: 1.518 for oil.
        sample_index: The sample's refractive index; `immersion_index` if `None`.
        depth: The sample's depth below the coverslip, in micrometres. It causes spherical
            aberration if the two refractive indices differ.
        voxel: The voxel size in micrometres, as (Z, Y, X), or (Y, X) for the focal plane only.
        kind: `"widefield"`, the default, `"confocal"` or `"two-photon"`.
        excitation: The laser's wavelength, as `wavelength`. If `None`, a confocal one is 6%
            shorter than the emission wavelength.
        pinhole: A confocal pinhole's diameter in Airy units; 1 if `None`.
        shape: In pixels, with the axes of `voxel`. By default it follows from the PSF's widths.
            For any shape, `restore` extends a widefield PSF as far as its stack needs.

    Returns:
        An `Image`, for `restore`.

    Raises:
        ValueError: A number is neither given nor in the file, or is impossible.

    Example:
        >>> from torchlmc import imaging
        >>> lens = {"aperture": 1.4, "wavelength": 520, "immersion_index": 1.518}
        >>> imaging.microscope_psf(voxel=(0.2, 0.08, 0.08), shape=(9, 15, 15), **lens).axes
        'ZYX'
    """
    image = None if image is None else as_image(image)
    stated = {} if image is None else image.metadata.optics

    def known(name: str, value: Any, limits: tuple[float, float], unit: str = "") -> list[float]:
        if value is None and name in stated:
            value = np.multiply(stated[name], 1000 if limits == _NANOMETRES else 1).tolist()
        return _within(name, value, limits, unit)

    (outer,) = known("immersion_index", immersion_index, _INDICES)
    (inner,) = known("sample_index", outer if sample_index is None else sample_index, _INDICES)
    (aperture,) = known("aperture", aperture, (0.01, 2))
    if aperture >= outer:
        raise ValueError(
            f"aperture={aperture:g} must be below immersion_index={outer:g}; oil has 1.518"
        )
    if _checks.positive("depth", depth, or_zero=True) > 1000:
        raise ValueError(f"depth={depth:g} is over a millimetre; give it in micrometres")
    lens = Objective(aperture, outer, inner, depth)
    voxel = known(
        "voxel", _voxel_of(image) if voxel is None else voxel, _MICROMETRES, "micrometres"
    )
    if len(voxel) not in (2, 3):
        raise ValueError(f"voxel={voxel} must be two or three sizes, as Y,X or Z,Y,X")
    emitted = known("wavelength", wavelength, _NANOMETRES, "nanometres")
    kind = _checks.choice("kind", kind or stated.get("kind", "widefield"), tuple(KINDS))
    used: dict[str, Any] = {"kind": kind, **lens._asdict(), "wavelength": emitted}
    del used["aberration"]
    if depth and inner != outer and len(voxel) == 3:
        used["planes"] = "run towards the coverslip; if the stack's run away from it, reverse Z"
    scopes = [Microscope(kind, lens, length / 1000) for length in emitted]
    if kind == "widefield" and (excitation is not None or pinhole is not None):
        raise ValueError("excitation and pinhole are for kind='confocal'; set that, or drop them")
    if kind == "two-photon" and pinhole is not None:
        raise ValueError(f"pinhole={pinhole} is for kind='confocal', not two photons; drop it")
    if kind != "widefield":
        is_unknown = excitation is None and (wavelength is not None or "excitation" not in stated)
        if is_unknown and kind == "confocal":
            excitation = [round(length / _STOKES_SHIFT) for length in emitted]
        elif is_unknown:
            raise ValueError(
                "a two-photon PSF needs the laser's wavelength; give it (--excitation)"
            )
        used["excitation"] = lasers = known("excitation", excitation, _NANOMETRES, "nanometres")
        if len(lasers) != len(emitted):
            raise ValueError(f"excitation={lasers} must have a number for each of {emitted}")
        (size,) = _within("pinhole", 1 if pinhole is None else pinhole, (0.01, 20), "Airy units")
        used |= {"pinhole": size} if kind == "confocal" else {}
        pairs = zip(scopes, lasers, strict=True)
        scopes = [scope._replace(excitation=laser / 1000, pinhole=size) for scope, laser in pairs]
    if shape is None:
        shape = np.max([scope.usual_shape(voxel) for scope in scopes], 0).tolist()
    shape = _checked_shape(shape, len(voxel))
    _memory.require(32 * len(emitted) * math.prod(shape), f"a PSF of {shape}", "give its shape")
    kernels = [scope.kernel(voxel, shape) for scope in scopes]
    return stacked(kernels, dict(zip("ZYX"[-len(voxel) :], voxel, strict=True)), "um", used)


def stated_psf(image: Image) -> tuple[Image | None, list[str]]:
    """The PSF of the optics that a file states, if it states enough; and a note."""
    if not image.metadata.optics:
        return None, []
    try:
        psf = microscope_psf(image)
    except ValueError as error:
        return None, [f"The file's optics give no PSF, since {str(error).split(';')[0]}."]
    numbers = ", ".join(f"{name} {value}" for name, value in psf.header.items())
    return psf, [f"The PSF was computed from the file's optics: {numbers}."]


def bead_psf(image: Any, *, shape: Sequence[int] | None = None, axes: str | None = None) -> Image:
    """The average of the beads in an image or a stack, one for each channel, ready for `restore`.

    Beads that are near the edge or each other, saturated or clumped are left out, and the result's
    `header` says how many. Beads should be well under the resolution: their size is not removed.

    Args:
        image: A path, an `Image`, an array or a tensor.
        shape: In pixels, as (Z, Y, X) or (Y, X), each rounded up to an odd number. By default it
            reaches three times the beads' width to each side.
        axes: As for `restore`.

    Returns:
        An `Image`.

    Raises:
        ValueError: No usable bead was found.

    Example:
        >>> import torch
        >>> from torchlmc import imaging, linops
        >>> beads = torch.zeros(96, 96)
        >>> beads[24::48, 24::48] = 5000
        >>> seen = linops.Blur(linops.gaussian_kernel(1.5))(beads) + 100 + torch.randn(96, 96)
        >>> imaging.bead_psf(seen, shape=(11, 11)).shape
        (11, 11)
    """
    image = as_image(image)
    named = zip(image.axes if axes is None else image.checked_axes(axes), image.shape, strict=True)
    dims = 3 if any(axis in "ZQ" and size > 4 for axis, size in named) else 2
    layout = Layout.of(image, dims, axes)[0]
    if any(layout.axes[axis] not in "CSQ" and layout.shape[axis] > 1 for axis in layout.others):
        raise ValueError(f"the beads have the axes {layout.axes}; save one time point or position")
    _memory.require(40 * math.prod(layout.size), "finding the beads", "crop the image")
    shape, kernels, notes = shape and _checked_shape(shape, dims), [], []
    for index in layout.indices():
        values = _checks.finite("the beads", layout.read(image, index), "crop such values away")
        kernel, note = averaged_beads(values.double().numpy(), shape)
        kernel = prepared(torch.from_numpy(kernel), [1.0] * dims)[0].numpy()
        kernels.append(kernel / kernel.sum())
        notes.append(f"In {name}: {note}" if (name := layout.name(index)) else note)
    return stacked(kernels, image.spacing, image.unit, {"beads": " ".join(notes)})


def _within(name: str, value: Any, limits: tuple[float, float], unit: str) -> list[float]:
    if value is None:
        flag = name.replace("_", "-")
        raise ValueError(f"{name} is not known from the image; give it (--{flag})")
    values = np.atleast_1d(value).tolist()
    if not values or not all(
        isinstance(v, numbers.Real) and limits[0] <= float(v) <= limits[1] for v in values
    ):
        raise ValueError(f"{name}={value} must be from {limits[0]} to {limits[1]} {unit}".rstrip())
    return [float(v) for v in values]


def _voxel_of(image: Image | None) -> list[float | None] | None:
    if image is None:
        return None
    is_stack = any(axis in "ZQ" and n > 1 for axis, n in zip(image.axes, image.shape, strict=True))
    sizes = [
        converted(image.spacing.get(axis, 0), image.unit, "um") for axis in "ZYX"[1 - is_stack :]
    ]
    return sizes if all(sizes) else None


def _checked_shape(shape: Sequence[int], dims: int) -> tuple[int, ...]:
    if np.shape(shape) != (dims,):
        raise ValueError(f"shape={shape} must be {dims} numbers, as {','.join('ZYX'[-dims:])}")
    return tuple(_checks.count("shape", size) for size in shape)


def stacked(kernels: list[Any], spacing: dict[str, float], unit: str | None, header: Any) -> Image:
    """With channels after Z, as ImageJ has them. Smaller kernels are padded about their centres."""
    largest = np.max([kernel.shape for kernel in kernels], 0)
    rooms = [largest - kernel.shape for kernel in kernels]
    befores = [largest // 2 - np.array(kernel.shape) // 2 for kernel in kernels]
    padded = [
        np.pad(kernel, list(zip(before, room - before, strict=True)))
        for kernel, before, room in zip(kernels, befores, rooms, strict=True)
    ]
    axes = "Z" * (len(largest) - 2) + ("C" if len(kernels) > 1 else "") + "YX"
    values = np.stack(padded, -3) if len(kernels) > 1 else padded[0]
    return Image(values.astype(np.float32), axes, spacing, unit, header)
