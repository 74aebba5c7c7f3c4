"""
Deblurring photon counts, with TV and positivity
================================================

The likelihood of the counts goes into the potential, and total variation is taken by its prox. The
chain is reflected at zero, so no expected count is ever negative.
"""

import torch
from matplotlib import pyplot
from skimage import data, transform

import torchlmc
from torchlmc import imaging, linops, prox

torch.manual_seed(0)
truth = 300 * torch.tensor(transform.resize(data.shepp_logan_phantom(), (96, 96))).float()
blur, background = linops.Blur(linops.gaussian_kernel(1.2), "reflect"), 2.0
counts = torch.poisson(blur(truth) + background)
likelihood = prox.PoissonData(counts, background)

x = counts.clone().requires_grad_()
settings = {"prox": prox.TV(0.05), "smoothing": 2.0, "reflect": prox.NonNegative()}
sampler = torchlmc.MYULA([x], lr=1.0, seed=0, **settings)
run = torchlmc.sample(
    sampler, lambda x: likelihood.value(blur(x)), 400, warmup=500, thin=8, progress=False
)

# %%
figure, axes = pyplot.subplots(1, 4, figsize=(11, 3.2), layout="constrained")
images = {"Counts": counts - background, "Mean": run[x].mean}
images = {
    f"{name}, {imaging.psnr(image, truth, 300):.1f} dB": image for name, image in images.items()
}
images = {"Truth": truth, **images, "5 error bars": 5 * run[x].std}
for axis, (title, image) in zip(axes, images.items(), strict=True):
    axis.imshow(image, "gray", vmin=0, vmax=300)
    axis.set(title=title, xticks=[], yticks=[])
pyplot.show()
