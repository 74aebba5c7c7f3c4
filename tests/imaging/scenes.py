import torch
from skimage import data

from torchlmc import imaging, linops


def crop(name, top, left, side):
    return torch.tensor(getattr(data, name)()[top : top + side, left : left + side]).float()


def observed(side=40, sigma=2.0):
    """(y, psf, truth) of a part of `camera` that runs past the frame."""
    scene, psf = crop("camera", 100, 200, side + 2), linops.box_kernel(3)
    y = linops.Blur(psf, "valid")(scene)
    noise = torch.randn(y.shape, generator=torch.Generator().manual_seed(0))
    return y + sigma * noise, psf, scene[1:-1, 1:-1]


def deconvolve(*arguments, **options):
    return imaging.deconvolve(*arguments, progress=False, **options)
