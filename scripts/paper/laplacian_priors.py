"""The paper's section 6.3: six proximal samplers on Gaussian mixtures with a Laplacian prior."""

import torchlmc
from torchlmc import geometry, targets

from .gaussian_mixtures import potential
from .mixture_grid import MIRROR, PRECONDITIONER, Experiment, main


def target(components):
    return targets.GaussianMixtureWithLaplacePrior(targets.paper_gaussian_mixture(components), 0.15)


def smoothed(cell):
    parts = target(cell.components)
    return lambda x: parts.likelihood(x) + parts.prior.envelope(x, cell.smoothing, batch_dims=1)


def proximal(kind, **settings):
    def build(x, lr, smoothing, seed):
        return kind(x, lr, seed=seed, prox=target(1).prior, smoothing=smoothing, **settings)

    return build


EXPERIMENT = Experiment(
    name="laplacian_priors",
    steps=(0.05, 0.15, 0.25),
    smoothings=(0.25, 0.5, 1.0),
    draws=50_000,
    limits=(-6, 6),
    target=target,
    smoothed=smoothed,
    potential=potential,
    samplers={
        "PGLD": proximal(torchlmc.PGLD),
        "MYULA": proximal(torchlmc.MYULA),
        "MYMALA": proximal(torchlmc.MYMALA),
        "PPULA": proximal(
            torchlmc.PPULA, preconditioner=PRECONDITIONER, metric=[[1.0, 0.1], [0.1, 1.5]]
        ),
        "FBULA": proximal(torchlmc.FBULA),
        "BMUMLA": proximal(
            torchlmc.BMUMLA, mirror=MIRROR, envelope_mirror=geometry.HyperbolicEntropy([0.8, 0.2])
        ),
    },
)

if __name__ == "__main__":
    main(EXPERIMENT, __doc__)
