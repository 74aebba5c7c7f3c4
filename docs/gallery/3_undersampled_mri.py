"""
MRI from a third of the rows
============================

Any linear function of torch is an operator. Here the data and the scene are both complex. The
noise is told: with one coil and so few rows, a scene can fit the data exactly, and they hide it.
"""

import torch
from matplotlib import pyplot
from skimage import data, transform

from torchlmc import imaging, linops

torch.manual_seed(0)
size = torch.tensor(transform.resize(data.shepp_logan_phantom(), (96, 96))).float()
scene = torch.polar(size, torch.linspace(0, 2, 96).expand(96, 96))
rows = (torch.rand(96) < 0.25) | (torch.fft.fftfreq(96).abs() < 0.06)
scanner = linops.Function(lambda x: torch.fft.fft2(x, norm="ortho")[rows], (96, 96), scene.dtype)
y = scanner(scene) + 0.02 * torch.randn_like(scanner(scene))

post = imaging.restore(y, scanner, noise=imaging.Gaussian(0.02), progress=False)
print(post.verdict)

figure, axes = pyplot.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
images = {"Zero filling": scanner.adjoint(y), "Mean": post.mean, "5 error bars": 5 * post.std}
for axis, (title, image) in zip(axes, images.items(), strict=True):
    axis.imshow(image.abs(), "gray", vmin=0, vmax=0.6)
    axis.set(title=title, xticks=[], yticks=[])
pyplot.show()
