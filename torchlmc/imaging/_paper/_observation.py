"""The observation of the paper's deconvolution experiment."""

from typing import Any

import torch
from torch import Tensor

from ... import _checks
from ...linops import paper_blur
from ...noise import NoiseStream

SIGMA = 0.75  # the noise's standard deviation in the paper


def paper_observation(image: Any = None, seed: int = 0) -> tuple[Tensor, Tensor]:
    """An image in 0..255, blurred by the paper's H1, with noise of 0.75.

    Args:
        image: The truth. `None` is scikit-image's `camera`, a CC0 photograph by Lav Varshney.
        seed: The seed of the noise.

    Returns:
        The tensors y and truth.

    Example:
        >>> from torchlmc import imaging
        >>> y, truth = imaging.paper_observation()
        >>> print(f"{imaging.psnr(y, truth):.0f} dB")
        26 dB
    """
    if image is None:
        from skimage import data

        image = data.camera()
    truth = _checks.real_tensor("image", image).to(torch.float32)
    noise = NoiseStream(seed)
    # Start far along the stream, so that a sampler with the same seed draws different noise.
    noise.position = 2**62
    return paper_blur(1)(truth) + SIGMA * noise.normal(truth), truth
