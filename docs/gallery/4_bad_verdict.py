"""
Reading a bad verdict, and mending its cause
============================================

Here the PSF is first given too wide. The result rings, the residual is not noise, and the verdict
names the cause. With no PSF given, the width is found from the image, and every check passes.
"""

import warnings

import torch
from matplotlib import pyplot
from skimage import data

from torchlmc import ConvergenceWarning, imaging, linops

torch.manual_seed(0)
scene = torch.tensor(data.camera()[110:216, 190:296], dtype=torch.float32)
observed = linops.Blur(linops.gaussian_kernel(1.2), "valid")(scene) + torch.randn(96, 96)
warnings.simplefilter("ignore", ConvergenceWarning)  # the same words are printed below

figure, axes = pyplot.subplots(1, 4, figsize=(11, 3), layout="constrained")
for psf, (left, right) in zip(("gaussian:2", None), axes.reshape(2, 2), strict=True):
    post = imaging.restore(observed, psf, progress=False)
    name = psf or f"found, sigma {post.psfs[0]['fwhm'] / 2.355:.2f}"
    print(f"With the PSF {name}, trusted is {post.trusted}.")
    for check in post.checks:
        if not check.passed:
            print(f"  {check.check}: {check.text}")
    left.imshow(post.mean, "gray", vmin=0, vmax=255)
    left.set_title(f"{name}: {'trusted' if post.trusted else 'not trusted'}")
    right.imshow(post.residual, "RdBu_r", vmin=-3, vmax=3)
    right.set_title("Its residual")
pyplot.setp(axes, xticks=[], yticks=[])
pyplot.show()
