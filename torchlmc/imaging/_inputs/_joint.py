"""Several frames of one scene."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import _precision
from ..forward import Convolution, frames_scanner, measured_shift
from ..io import Image, Metadata
from ..model import local_mean, rounded
from ..model.noise import Gaussian, Noise
from ..problem import Notes, Problem
from ._single import ScannedInputs

# Light from outside a frame is uncertain by the scene's contrast, about ten times the noise.
_EDGE_DOUBT = 10.0


@dataclass(frozen=True, eq=False)
class Measurement:
    """One of several frames of a scene, which `restore` takes as a list.

    The frames are single planes of one size, in the same linear units. The scene is restored on the
    first frame's pixel grid.

    Args:
        image, psf, noise, mask: As for `restore`. Omitted values are estimated from this frame.
        shift: This frame's offset from the first frame, in pixels down and to the right. `None`
            estimates it.

    Example:
        >>> import torch
        >>> from torchlmc import imaging
        >>> y, truth = (image[100:148, 200:248] for image in imaging.paper_observation())
        >>> frames = [imaging.Measurement(y + 4 * torch.randn(48, 48), "box:5") for _ in range(3)]
        >>> imaging.restore(frames, draws=50, progress=False).mean.shape
        torch.Size([48, 48])
    """

    image: Any
    psf: Any = None
    _: KW_ONLY
    noise: Noise | None = None
    mask: Any = None
    shift: Sequence[float] | None = None


Planner = Callable[[int, Measurement], tuple[list[Problem], Notes, list[dict[str, Any]]]]


@dataclass
class JointInputs(ScannedInputs):
    """Frames divided by their per-pixel noise levels, `sigmas`, to give noise of variance 1."""

    sigmas: Tensor = None  # type: ignore[assignment]
    first: Metadata | None = None

    def metadata(self) -> Metadata:
        """Use the first frame's metadata, since the scene is on that frame's pixel grid."""
        return self.first if self.first and self.first.axes == "YX" else super().metadata()

    def parts(self, parts: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """Report the frames' median noise level, in their original units."""
        noise = Gaussian(rounded(np.nanmedian(self.sigmas.cpu().numpy())))
        return [part | {"sigma": noise.sigma, "noise": repr(noise)} for part in parts]

    def shaped(self, arrays: dict[str, Tensor]) -> dict[str, Tensor]:
        found = super().shaped(arrays)
        return found | {
            name: found[name] * self.sigmas.cpu() for name in ("observation", "blurred")
        }


def joint_inputs(frames: Sequence[Measurement], planned: Planner) -> JointInputs:
    """Plan each frame separately, then combine the frames as in weighted least squares."""
    problems: list[Problem] = []
    psfs: list[dict[str, Any]] = []
    notes = []
    for number, frame in enumerate(frames):
        if frame.shift is not None and (
            np.shape(frame.shift) != (2,) or not np.isfinite(frame.shift).all()
        ):
            raise ValueError(f"shift={frame.shift!r} must be two numbers of pixels, down and right")
        own, said, records = planned(number, frame)
        kernel = own[0].term.forward.psf()
        if len(own) > 1 or kernel is None or kernel.ndim > 2:
            raise ValueError(
                f"frame {number} is not one plane under a PSF; restore each channel's frames apart"
            )
        if type(own[0].term.forward).on is not Convolution.on:
            raise ValueError(
                f"frame {number} has an operator of its own, and a joint restore takes only each "
                "frame's kernel; give that kernel as its psf, or restore the frame by itself"
            )
        if problems and own[0].scene.shape != problems[0].scene.shape:
            raise ValueError(
                f"frame {number} has {own[0].scene.shape} pixels, and the first "
                f"{problems[0].scene.shape}; crop them alike"
            )
        problems, psfs = problems + own, psfs + records
        notes += [f"In frame {number}: {note}" for note in said]
    images, sigmas = (torch.stack(parts) for parts in zip(*map(_with_noise, problems), strict=True))
    shifts = np.array(
        [_shift(frame, images[0], image) for frame, image in zip(frames, images, strict=True)]
    )
    for number, shift in enumerate(shifts):
        if (np.abs(shift) >= images.shape[1:]).any():
            raise ValueError(
                f"frame {number} has a shift of {tuple(shift.tolist())}, and so shares none of the "
                f"first's {tuple(images.shape[1:])} pixels; give its shift in pixels, or drop it"
            )
    notes += [
        f"Frame {n} lies {down:g} pixels down and {right:g} to the right."
        for n, (down, right) in enumerate(shifts)
        if n
    ]
    device = problems[0].device
    kernels: Any = [problem.term.forward.psf() for problem in problems]
    sigmas = torch.stack([*map(_with_doubted_edges, sigmas, kernels, shifts)])
    sigmas = _precision.moved(sigmas, device)
    scanner = frames_scanner(kernels, shifts, sigmas)
    image = Image(scanner.plane((images / sigmas.cpu())[None])[0], "YX")
    return JointInputs(
        image,
        scanner,
        Gaussian(1.0),
        None,
        device,
        notes,
        psfs,
        sigmas,
        problems[0].term.read.source.image.metadata,
    )


def _with_noise(problem: Problem) -> tuple[Tensor, Tensor]:
    """Return a frame with its clipped pixels set to NaN, and each pixel's noise level."""
    term = problem.term
    assert term.noise is not None
    observation, y = problem.model(term.read.whole).observation, term.read(term.read.whole)
    sigmas = term.noise.spread(local_mean(observation.y, 2)).clamp_min(0.3 * term.sigma)
    sigmas = sigmas if observation.sigma_map is None else sigmas.maximum(observation.sigma_map)
    share = term.noise_share(observation)
    is_measured = (term.clipping.low < y) & (y < term.clipping.high)
    return y.where(is_measured, math.nan), (
        sigmas if share is None else sigmas / share.sqrt()
    ).cpu()


def _with_doubted_edges(sigmas: Tensor, kernel: Tensor, shift: Sequence[float]) -> Tensor:
    """Inflate the noise along the edges of a shifted frame, where light blurs in from outside.

    Software that filters a frame has to extrapolate that light, whereas the first frame records it.
    """
    for axis, moved in enumerate(shift):
        profile, size = kernel.sum(1 - axis).to(sigmas), sigmas.shape[axis]
        tail = (profile if moved > 0 else profile.flip(0)).cumsum(0)[: len(profile) // 2].flip(0)
        beyond = torch.cat((tail / profile.sum(), tail.new_zeros(size)))[:size]
        beyond = beyond.flip(0) if moved > 0 else beyond
        sigmas = sigmas * (1 + _EDGE_DOUBT * min(abs(moved), 1) * beyond.abs().unsqueeze(1 - axis))
    return sigmas


def _shift(frame: Measurement, first: Tensor, image: Tensor) -> Any:
    if frame.shift is not None:
        return frame.shift
    return measured_shift(first.double().numpy(), image.double().numpy())
