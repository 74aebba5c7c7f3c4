"""
The paper's ME-TV prior, by hand
================================

The paper's deblurring experiment under its blur H1, on a part of its image. ME-TV is not convex, so
it is split in two: a concave part joins the potential, and the convex rest is taken by its prox.
MYULA takes that as total variation. ULPDA takes it as a norm of the gradient, and has a prox for
the data too.
"""

from matplotlib import pyplot

import torchlmc
from torchlmc import imaging, linops, prox

y, truth = imaging.paper_observation(imaging.paper_observation()[1][80:208, 180:308])
blur, sigma, prior = linops.paper_blur(1), 0.75, prox.METV(0.3, gamma=15.0)
data = prox.GaussianData(y, sigma, blur)

x = y.clone().requires_grad_()
sampler = torchlmc.MYULA([x], 0.2 * sigma**2, prox=prior.convex, smoothing=sigma**2, seed=0)
myula = torchlmc.sample(
    sampler, lambda x: data.value(x) + prior.concave(x), 200, warmup=400, thin=4, progress=False
)

x = y.clone().requires_grad_()
terms = {"data_prox": data, "prox": prox.L21(0.3), "operator": linops.Gradient()}
sampler = torchlmc.ULPDA([x], 0.95 * sigma**2, seed=0, **terms)
ulpda = torchlmc.sample(sampler, prior.concave, 500, warmup=300, progress=False)

# %%
# Runs this short settle the mean, but not each pixel's error bar, and their warnings say so.

figure, axes = pyplot.subplots(1, 4, figsize=(11, 3.2), layout="constrained")
images = {"Truth": truth, "Observation": y, "MYULA": myula[0].mean, "ULPDA": ulpda[0].mean}
for axis, (title, image) in zip(axes, images.items(), strict=True):
    axis.imshow(image, "gray", vmin=0, vmax=255)
    score = "" if image is truth else f", {imaging.psnr(image, truth):.1f} dB"
    axis.set(title=title + score, xticks=[], yticks=[])
pyplot.show()
