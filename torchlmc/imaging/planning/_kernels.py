"""Kernels as the `psf` argument of `restore`: given, computed from optics, or to be estimated."""

import contextlib
import json
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ... import _checks
from ..estimation import prepared
from ..forward import (
    Convolution,
    GriddedBlur,
    UnknownBlur,
    Widefield,
)
from ..io import Image, converted, is_placeholder, pixel_size
from ..model.psf import (
    Microscope,
    Objective,
    continued,
    core_size,
    fwhm,
    is_widefield,
    named_kernel,
    whole_reach,
    widened,
)
from ..problem import Layout
from ._optics import Handling, Optics, Psf

_SAME_SIZE = 0.01  # Pixel sizes within this fraction are equal, since files round them.
_MOST_ZOOM = 12.0  # a larger ratio of pixel sizes is likelier a mistake of units
# The default relative errors of a PSF. The first is for a measured or computed PSF, and suits the
# real camera shakes in studies/pairs.py. The second is for one that was fitted to the image.
_USUAL_ERROR, _FOUND_ERROR = 0.05, 0.035
# This is used until the PSF is estimated. It is the narrowest PSF under which a hot pixel can be
# told from a star.
_STAND_IN = "gaussian:0.7"

_Blur = TypeVar("_Blur", bound=Convolution)


class GivenKernel(Psf):
    """A kernel, with the image that it was read from."""

    def __init__(self, kernel: Tensor, image: Image | None = None, source: str = "given") -> None:
        super().__init__(kernel.double(), kernel.ndim)
        self._image, self._source, self.is_given = image, source, source == "given"
        self.is_modelled = image is not None and "aperture" in image.header
        self.spacing = image and [image.spacing, image.unit, _oversampling(image)]

    def records(self, optics: Optics, forwards: Sequence[Any]) -> list[dict[str, Any]]:
        hazy = [*optics.changes, *optics.continuation]
        records = [
            _record(self.value, forward, hazy if isinstance(forward, Widefield) else optics.changes)
            for forward in forwards
        ]
        return [max(records, key=lambda record: record["fwhm_std"])]

    def optics(self, image: Image, layout: Layout, handling: Handling, like: Tensor) -> Optics:
        prepare, boundary, error, _ = handling
        changes: list[str] = []
        notes: list[str] = []
        kernel, zoom = _checks.finite("the PSF", self.value), self._zoom(image, notes)
        if not kernel.any():
            raise ValueError("the PSF is 0 everywhere; check its file, or the crop around the bead")
        if max(*zoom, *(1 / z for z in zoom)) > (_MOST_ZOOM if prepare else 1 + _SAME_SIZE):
            assert self._image is not None
            remedy = "check both files' units" if prepare else "let the PSF be prepared"
            raise ValueError(
                f"the PSF's pixel size is {self._image.spacing} {self._image.unit}, and the "
                f"image's {image.spacing} {image.unit}; {remedy}"
            )
        shift: Sequence[float] = (0.0, 0.0)
        if prepare:
            kernel, changes, shift = prepared(kernel, zoom)
        if not (total := float(kernel.sum())) > 1e-6 * kernel.abs().sum():
            raise ValueError(f"the PSF sums to {total:g}; a blur must have a positive sum")
        core = tuple(core_size(kernel))
        if any(wide > size for wide, size in zip(core[-2:], layout.size[-2:], strict=True)):
            raise ValueError(
                f"the PSF's bright part, of {core} pixels, is larger than the image, of "
                f"{layout.size}; check the order of the two, and the PSF's background"
            )
        blur, continuation = self._blur(kernel / total, boundary, error), []
        if isinstance(blur, Widefield) and error != 0:
            plain = self._convolution(Convolution, blur.kernel, boundary, error)
            if prepare:
                whole, added = continued(kernel.numpy(), whole_reach(layout.size))
                blur = self._convolution(Widefield, torch.from_numpy(whole), boundary, error)
                if added > _SAME_SIZE:
                    continuation = [
                        f"It was continued to {len(whole)} planes, which added {added:.0%} of it."
                    ]
            blur = replace(blur, plain=plain, is_fixed=not prepare)
        return Optics(blur, changes, notes, shift=shift[-2:], continuation=continuation)

    def _blur(self, kernel: Tensor, boundary: str, error: float | None) -> Convolution:
        if boundary == "valid" and is_widefield(kernel.numpy()):
            return self._convolution(Widefield, _with_odd_sides(kernel), boundary, error)
        return self._convolution(Convolution, kernel, boundary, error)

    def _convolution(
        self, kind: type[_Blur], kernel: Tensor, boundary: str, error: float | None
    ) -> _Blur:
        is_exact = error == 0 or kernel.numel() == 1
        if error is None:  # Only a simulation has another boundary or a perfectly symmetric PSF.
            is_measured = boundary == "valid" and not _is_symmetric(self.value)
            error = _USUAL_ERROR * (is_measured or kind is Widefield or self._source == "optics")
        blur = kind(kernel, boundary, error, self._source, (), not is_exact)
        return replace(blur, variants=(_wider(blur.point_response(), error),) if error else ())

    def _zoom(self, image: Image, notes: list[str]) -> list[float]:
        """The PSF's pixel size over the image's, or 1 where either is unknown."""
        own, zoom = self._image, []
        if own and (ratio := _stated_ratio(own, image, notes)):
            return [1.0, ratio, ratio][-self.dims :]
        if (
            own
            and own.spacing
            and own.spacing != image.spacing != {}
            and any(is_placeholder(one.spacing, one.unit) for one in (own, image))
        ):
            notes.append(
                "The PSF's or the image's pixel size looks like a placeholder, such as 1 unit or "
                "72 dpi, so both were assumed to have the same pixel size."
            )
            return [1.0] * self.dims
        for axis in "ZYX"[-self.dims :]:
            known = own is not None and axis in own.spacing and axis in image.spacing
            size = own and known and converted(own.spacing[axis], own.unit, image.unit)
            zoom.append(size / image.spacing[axis] if size else 1.0)
        return zoom


class ModelledWidefield(GivenKernel):
    """A kernel from `microscope_psf`, which is recomputed at the size that the stack needs."""

    def __init__(self, kernel: Tensor, image: Image, source: str, microscope: Microscope) -> None:
        super().__init__(kernel, image, source)
        self._microscope, self._spacing = microscope, [image.spacing[axis] for axis in "ZYX"]

    def optics(self, image: Image, layout: Layout, handling: Handling, like: Tensor) -> Optics:
        notes: list[str] = []
        zoom = self._zoom(image, notes)
        if (
            not handling.prepare
            or handling.boundary != "valid"
            or not 1 / _MOST_ZOOM < min(zoom) <= max(zoom) < _MOST_ZOOM
        ):
            return super().optics(image, layout, handling, like)
        voxel, shape = tuple(np.divide(self._spacing, zoom).tolist()), whole_reach(layout.size)
        blur = self._blur(
            torch.from_numpy(self._microscope.kernel(voxel, shape)), "valid", handling.error
        )
        if isinstance(blur, Widefield):
            blur = replace(blur, microscope=self._microscope, voxel=voxel)
            if self.is_given and np.allclose(zoom, 1, atol=_SAME_SIZE):
                kernel = _with_odd_sides(self.value / self.value.sum())
                plain = self._convolution(Convolution, kernel, "valid", handling.error)
                blur = replace(blur, plain=plain)
        change = f"It was recomputed at {' by '.join(map(str, shape))} voxels, to span the stack."
        return Optics(blur, notes=notes, continuation=[change])


def _oversampling(psf: Image) -> Any:
    """In POPPY's files OVERSAMP pads the FFTs, and DET_SAMP divides the detector's pixels."""
    is_rebinned = psf.header.get("EXTNAME") in ("DET_SAMP", "DET_DIST")
    return psf.header.get(
        "DET_SAMP" if "DET_SAMP" in psf.header and not is_rebinned else "OVERSAMP"
    )


def _stated_ratio(psf: Image, image: Image, notes: list[str]) -> float | None:
    """The PSF's pixel size over the image's, by the keys of a FITS header."""
    (sizes, unit), scale = pixel_size(image.spacing, image.unit), psf.header.get("PIXELSCL")
    is_angle = str(psf.header.get("PIXUNIT", "arcsec")).startswith("arcsec")
    if unit == "arcsec" and is_angle and isinstance(scale, int | float) and scale > 0:
        notes.append(f"The PSF's pixels were taken as {scale:g} arcsec, by its PIXELSCL.")
        return scale / math.sqrt(sizes["X"] * sizes["Y"])
    if (factor := _oversampling(psf)) != psf.header.get("OVERSAMP"):
        notes.append(f"The PSF was taken as oversampled {factor} times, by its DET_SAMP.")
    return 1 / factor if isinstance(factor, int | float) and factor > 1 else None


def kernel_of(kernel: Tensor, image: Image, source: str, channel: int) -> GivenKernel:
    """Wrap a kernel, as a `ModelledWidefield` if its header's optics still reproduce it."""
    header = image.header
    if header.get("kind") == "widefield" and kernel.ndim == 3 and image.unit == "um":
        with contextlib.suppress(KeyError, IndexError, ValueError, TypeError):
            lens = Objective(*(float(header[name]) for name in Objective._fields[:4]))
            microscope = Microscope(
                "widefield", lens, json.loads(str(header["wavelength"]))[channel] / 1000
            )
            again = microscope.kernel([image.spacing[axis] for axis in "ZYX"], kernel.shape)
            if np.abs(again - (kernel / kernel.sum()).numpy()).sum() < _SAME_SIZE:
                return ModelledWidefield(kernel, image, source, microscope)
    return GivenKernel(kernel, image, source)


class GivenGrid(Psf):
    """A kernel for each node of a grid, row by row. Each is prepared separately."""

    def __init__(self, kernels: Sequence[Psf]) -> None:
        super().__init__([kernel.value for kernel in kernels], 2)
        self._kernels, self.spacing = kernels, [kernel.spacing for kernel in kernels]

    def optics(self, image: Image, layout: Layout, handling: Handling, like: Tensor) -> Optics:
        each: list[Any] = [kernel.optics(image, layout, handling, like) for kernel in self._kernels]
        blur = GriddedBlur.of([one.forward for one in each], handling.places or (), layout.size)
        return each[len(each) // 2]._replace(forward=blur)

    def records(self, optics: Optics, forwards: Sequence[Any]) -> list[dict[str, Any]]:
        return [_record(forwards[0].kernel, forwards[0], optics.changes)]


class UnknownPsf(Psf):
    """A PSF that is to be estimated. Its value holds the names of the families to try."""

    is_given = False

    def optics(self, image: Image, layout: Layout, handling: Handling, like: Tensor) -> Optics:
        error = _FOUND_ERROR if handling.error is None else handling.error
        kernel = named_kernel(_STAND_IN)
        assert kernel is not None
        unknowns = {"families": self.value, "is_error_stated": handling.error is not None}
        unknowns["places"] = handling.places if handling.boundary == "valid" else (1, 1)
        return Optics(UnknownBlur(kernel, handling.boundary, error, "none", **unknowns))

    def records(self, optics: Optics, forwards: Sequence[Any]) -> list[dict[str, Any]]:
        return [_record(forward.kernel, forward, ()) for forward in forwards]


def _record(before: Tensor, blur: Convolution, changes: Sequence[str]) -> dict[str, Any]:
    width, *others = (fwhm(kernel.numpy()) for kernel in (blur.kernel, *blur.variants))
    found = {"before": before, "after": blur.kernel, "changes": list(changes)}
    found |= {"grid": blur.grid} if isinstance(blur, GriddedBlur) else {}
    error = math.hypot(*(other - width for other in others))
    return found | {"source": blur.source, "fwhm": width, "fwhm_std": error}


def _is_symmetric(kernel: Tensor) -> bool:
    """Whether the kernel is unchanged by a rotation of 180 degrees within each plane."""
    box = tuple(slice(at.min(), at.max() + 1) for at in kernel.nonzero(as_tuple=True))
    light = kernel[box]
    return bool((light - light.flip(-2, -1)).abs().sum() < _SAME_SIZE * light.abs().sum())


def _with_odd_sides(kernel: Tensor) -> Tensor:
    return functional.pad(kernel, [n for side in kernel.shape[::-1] for n in (0, 1 - side % 2)])


def _wider(kernel: Tensor, share: float) -> Tensor:
    return torch.from_numpy(widened(kernel.numpy(), 1 + share))
