"""
One scene from several frames
=============================

Four exposures differ in their blur, their noise and their place. The shifts are measured.
"""

import numpy
from matplotlib import pyplot
from scipy import ndimage
from skimage import data

from torchlmc import imaging

scene, random, frames = data.camera()[100:196, 190:286] * 1.0, numpy.random.default_rng(0), []
for width, sigma, shift in ((1.5, 6, 0), (1, 12, (2, -1.5)), (2, 3, (-1, 0.7)), (1.5, 6, 2.4)):
    light = ndimage.gaussian_filter(ndimage.shift(scene, shift, mode="reflect"), width)
    frames.append(imaging.Measurement(random.normal(light, sigma), f"gaussian:{width}"))

alone = imaging.restore(frames[0].image, frames[0].psf, progress=False)
joint = imaging.restore(frames, progress=False)
print(*joint.notes, sep="\n")

figure, axes = pyplot.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
images = {"The first frame": alone.observation, "Restored alone": alone.mean, "Joint": joint.mean}
for axis, (title, image) in zip(axes, images.items(), strict=True):
    axis.imshow(image, "gray", vmin=0, vmax=255)
    axis.set(title=f"{title}, {imaging.psnr(image, scene):.1f} dB", xticks=[], yticks=[])
pyplot.show()
