"""The paper's section 6.1: five samplers on mixtures of one to five Gaussians."""

from torchlmc import IHPULA, MALA, MLA, PULA, ULA, targets

from .mixture_grid import MIRROR, PRECONDITIONER, Experiment, log_shares, main

SAMPLERS = {
    "ULA": lambda x, lr, _, seed: ULA(x, lr, seed=seed),
    "MALA": lambda x, lr, _, seed: MALA(x, lr, seed=seed),
    "PULA": lambda x, lr, _, seed: PULA(x, lr, seed=seed, preconditioner=PRECONDITIONER),
    "IHPULA": lambda x, lr, _, seed: IHPULA(x, lr, seed=seed, eps=0.05),
    "MLA": lambda x, lr, _, seed: MLA(x, lr, seed=seed, mirror=MIRROR),
}


def potential(cells):
    mixture, shares = targets.paper_gaussian_mixture().float(), log_shares(cells)
    return lambda x: -(mixture.log_components(x) + shares).logsumexp(1)


EXPERIMENT = Experiment(
    name="gaussian_mixtures",
    steps=(0.01, 0.05, 0.1),
    smoothings=(None,),
    draws=10_000,
    limits=(-6, 6),
    target=targets.paper_gaussian_mixture,
    smoothed=None,
    potential=potential,
    samplers=SAMPLERS,
)

if __name__ == "__main__":
    main(EXPERIMENT, __doc__)
