"""Choosing an image's noise model, and estimating its unset parameters."""

import functools

import numpy as np
import torch

from ..io import Metadata
from ..model import rounded
from ..model.noise import Camera, Gaussian, Noise, Sensor, Srgb, sensor_terms
from ._camera import fitted_camera
from ._compression import Compressed
from ._patches import Patches


def chosen_noise(
    given: Noise | None, patches: Patches, metadata: Metadata, colour: int, white: float | None
) -> Noise:
    """The given model with its unset parameters estimated, or else a model chosen from the image.

    Args:
        colour: The image's place among its pixels' colours.
        white: The pixel value of white if the values are sRGB, and otherwise None.
    """
    if metadata.quantisation and (given is None or given.has_unknown_parameters):
        noise: Noise = Compressed(patches, metadata.quantisation, colour)
    elif given is not None:
        noise = fitted(given, patches)
    elif white is not None:
        noise = _sensor(patches, white)
    else:
        noise = fitted(Camera(None, None, None) if patches.line()[2] else Gaussian(), patches)
    return noise if white is None else Srgb(noise, white)


@functools.singledispatch
def fitted(noise: Noise, patches: Patches) -> Noise:
    """Estimate a model's unset parameters, with the estimator that is registered for its type."""
    return noise


fitted.register(Camera, fitted_camera)


@fitted.register
def _gaussian(noise: Gaussian, patches: Patches) -> Noise:
    return (
        noise.replaced(sigma=rounded(patches.constant() ** 0.5))
        if noise.has_unknown_parameters
        else noise
    )


def _sensor(patches: Patches, white: float) -> Sensor:
    def design(codes: np.ndarray) -> np.ndarray:
        return torch.stack(sensor_terms(torch.from_numpy(codes / white)), 1).numpy()

    many = len(patches.groups()[0]) >= 4
    found = patches.regress(design, positive=True)[0] if many else (patches.constant(), 0, 0)
    return Sensor([rounded(w) for w in np.maximum(found, (patches.rounding, 0, 0))], white)


@functools.singledispatch
def scaled(noise: Noise, factor: float) -> Noise | None:
    """A model with so many times the variance; None if it is of a kind that cannot be scaled."""
    return None


@scaled.register
def _scaled_gaussian(noise: Gaussian, factor: float) -> Noise | None:
    return Gaussian(rounded(noise.sigma * factor**0.5)) if type(noise) is Gaussian else None


@scaled.register
def _scaled_camera(noise: Camera, factor: float) -> Noise | None:
    gain, read = rounded(noise.gain * factor), rounded(noise.read_noise / factor**0.5)
    return Camera(gain, noise.offset, read, noise.saturation) if type(noise) is Camera else None


@scaled.register
def _scaled_sensor(noise: Sensor, factor: float) -> Noise | None:
    return Sensor([rounded(weight * factor) for weight in noise.weights], noise.white)


@scaled.register
def _scaled_srgb(noise: Srgb, factor: float) -> Noise | None:
    inner = scaled(noise.noise, factor)
    return inner and Srgb(inner, noise.white)
