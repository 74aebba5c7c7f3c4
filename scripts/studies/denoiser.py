"""`restore` under a DnCNN beside deepinv's PnP-ULA on the same model, and beside the learned prior.

The file is an NPZ of Zhang et al.'s weights for noise of 25/255, numbered as in an `nn.Sequential`.
"""

import warnings
from pathlib import Path

import deepinv
import numpy as np
import torch
from torch import nn

from scripts import common, phantoms
from torchlmc import imaging, linops

LEVEL, SIGMA, SIDE = 25 / 255, 0.05, 32


class DnCNN(nn.Module):
    def __init__(self, path):
        super().__init__()
        weights = {name: torch.tensor(values) for name, values in np.load(path).items()}
        shapes = [weights[f"{n}.weight"].shape for n in range(0, len(weights), 2)]
        layers = [(nn.Conv2d(given, made, 3, padding=1), nn.ReLU()) for made, given, *_ in shapes]
        self.noise = nn.Sequential(*[layer for pair in layers for layer in pair][:-1])
        self.noise.load_state_dict(weights)

    def forward(self, x, sigma=None):
        return x - self.noise(x)


@torch.no_grad()
def pnp_ula(y, kernel, net, steps):
    physics = deepinv.physics.Blur(kernel[None, None], padding="circular")
    settings = {"step_size": 0.5 / (SIGMA**-2 + LEVEL**-2), "alpha": 1.0, "sigma": LEVEL}
    iterator, state, total = deepinv.sampling.ULAIterator(settings), {"x": y[None, None]}, 0
    terms = deepinv.optim.L2(sigma=SIGMA), deepinv.optim.ScorePrior(net)
    for step in range(steps):
        state = iterator(state, y[None, None], physics, *terms, step)
        total = total + state["x"][0, 0] * (step >= steps // 10)
    return total / (steps - steps // 10)


def main():
    flags = common.parser(__doc__, "denoiser")
    flags.add_argument("weights", type=Path)
    options = flags.parse_args()
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    net, kernel = DnCNN(options.weights), linops.gaussian_kernel(1.0).float()
    truth = torch.tensor(phantoms.photograph("camera")[110:, 220:][:SIDE, :SIDE] / 255).float()
    y = linops.Blur(kernel, "circular")(truth) + SIGMA * torch.randn(SIDE, SIDE)
    model = {
        "noise": imaging.Gaussian(SIGMA),
        "boundary": "circular",
        "psf_error": 0,
        "progress": False,
    }
    model |= {"draws": 20} if options.quick else {}
    post = imaging.restore(y, kernel, prior=imaging.Denoiser(net, LEVEL), **model)
    peer = pnp_ula(y, kernel, net, 20 if options.quick else 3000)
    means = {"The input": y, "PnP-ULA": peer, "restore, DnCNN": post.mean}
    means["restore, learned"] = imaging.restore(y, kernel, **model).mean
    rows = [
        {"Method": name, "dB": imaging.psnr(255 * mean, 255 * truth)}
        for name, mean in means.items()
    ]
    common.write_csv(options.out / "denoiser.csv", rows)
    common.print_table(rows)
    gap = phantoms.rms((post.mean - peer) / post.std)
    print(f"The two means differ by {gap:.2f} standard deviations (rms).\n{post.verdict}")


if __name__ == "__main__":
    main()
