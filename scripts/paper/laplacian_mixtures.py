"""The paper's section 6.2: four samplers on smoothed mixtures of one to five Laplacians."""

import torch

from torchlmc import targets

from .gaussian_mixtures import SAMPLERS
from .mixture_grid import Experiment, log_shares, main


def potential(cells):
    smoothings = sorted({cell.smoothing for cell in cells})
    mixtures = [targets.paper_laplacian_mixture().smoothed(value).float() for value in smoothings]
    own = torch.tensor([smoothings.index(cell.smoothing) for cell in cells])
    chain, shares = torch.arange(len(cells)), log_shares(cells)

    def energy(x):
        terms = torch.stack([mixture.log_components(x) for mixture in mixtures])
        return -(terms[own, chain] + shares).logsumexp(1)

    return energy


EXPERIMENT = Experiment(
    name="laplacian_mixtures",
    steps=(0.05, 0.1, 0.15),
    smoothings=(0.1, 0.5, 1.0),
    draws=50_000,
    limits=(-8, 8),
    target=targets.paper_laplacian_mixture,
    smoothed=lambda cell: targets.paper_laplacian_mixture(cell.components).smoothed(cell.smoothing),
    potential=potential,
    samplers={name: build for name, build in SAMPLERS.items() if name != "IHPULA"},
)

if __name__ == "__main__":
    main(EXPERIMENT, __doc__)
