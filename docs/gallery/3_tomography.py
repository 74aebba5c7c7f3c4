"""
A CT scan, and a test of a structure
====================================

Twelve views of the Shepp-Logan phantom, as counts of photons. The draws then answer a question
that no single pixel's error bar can: is the grey patch near the top denser than its surroundings?
"""

import torch
from matplotlib import pyplot
from skimage import data, transform

from torchlmc import imaging, linops

torch.manual_seed(0)
scene = torch.tensor(transform.resize(data.shepp_logan_phantom(), (48, 48))).float() / 8
scanner = linops.Radon(torch.arange(12) * torch.pi / 12, (48, 48), bins=69)
counts = torch.poisson(2e4 * (-scanner(scene)).exp())

post = imaging.restore(counts, scanner, noise=imaging.Transmission(2e4), keep=200, progress=False)
excess = post.draws[:, 13:18, 22:26].mean((1, 2)) - post.draws[:, 34:39, 28:33].mean((1, 2))
print(f"Denser in {(excess > 0).float().mean():.0%} of the draws.\n{post.verdict}")

figure, axes = pyplot.subplots(1, 4, figsize=(11, 3), layout="constrained")
images = {"Truth": scene, "Mean": post.mean, "A draw": post.draws[0], "5 error bars": 5 * post.std}
for axis, (title, image) in zip(axes, images.items(), strict=True):
    axis.imshow(image, "gray", vmin=0, vmax=0.07)
    axis.set(title=title, xticks=[], yticks=[])
pyplot.show()
