"""`smc` on mixtures of distant, unequal Gaussians, whose evidence and weights are known."""

import warnings

import torch
from torch.distributions import Normal

import torchlmc
from scripts import common

PRIOR_STD = 5.0
MIXTURES = {  # dimensions, and the weight and the width of each mode
    "10-D, widths 0.8 and 1": (10, (0.25, 0.75), (0.8, 1.0)),
    "16-D, widths 0.9, 1 and 1": (16, (0.5, 0.2, 0.3), (0.9, 1.0, 1.0)),
    "10-D, widths 0.5 and 1": (10, (0.25, 0.75), (0.5, 1.0)),
    "10-D, widths 0.3 and 1": (10, (0.25, 0.75), (0.3, 1.0)),
}


def measure(name, seeds, particles):
    size, weights, widths = MIXTURES[name]
    weights, widths = torch.tensor(weights), torch.tensor(widths)
    means = torch.randn(len(weights), size, generator=torch.Generator().manual_seed(0))
    means *= 4 * size**0.5 / means.norm(dim=1, keepdim=True)
    constants = weights.log() - size * (widths * (2 * torch.pi) ** 0.5).log()

    def log_components(x):
        squares = x.square().sum(1, True) - 2 * x @ means.T + means.square().sum(1)
        return constants - squares / (2 * widths**2)

    def likelihood(x):
        return -log_components(x).logsumexp(1)

    def prior(x):
        return x.square().sum(1) / (2 * PRIOR_STD**2)

    exact = weights.log() + Normal(0, (widths[:, None] ** 2 + PRIOR_STD**2).sqrt()).log_prob(
        means
    ).sum(1)
    found = []
    for seed in range(seeds):
        torch.manual_seed(seed)
        x = (PRIOR_STD * torch.randn(particles, size)).requires_grad_()
        run = torchlmc.smc(torchlmc.MALA([x], 1.0), likelihood, prior, progress=False)
        miss = (log_components(x.detach()).softmax(1).mean(0) - exact.softmax(0)).abs().max()
        error = run.log_evidence - exact.logsumexp(0)
        found.append(
            (error, run.log_evidence_error, miss, len(run.warnings), run.gradient_evaluations)
        )
    errors, stated, misses, warned, costs = torch.tensor(found).T
    return {
        "Mixture": name,
        "Spread of the log evidence": float(errors.std()),
        "Stated error": float(stated.mean()),
        "Worst error": float(errors.abs().max()),
        "Worst error in a weight": float(misses.max()),
        "Runs that miss a mode": int((misses > 0.9 * exact.softmax(0).min()).sum()),
        "Warned": int(warned.count_nonzero()),
        "Gradients a particle": round(float(costs.mean()) / particles),
    }


def main():
    options = common.parser(__doc__, "evidence").parse_args()
    warnings.simplefilter("ignore", torchlmc.ConvergenceWarning)  # the table counts them
    rows = [measure(name, *((2, 300) if options.quick else (30, 4000))) for name in MIXTURES]
    common.write_csv(options.out / "evidence.csv", rows)
    common.print_table(rows)


if __name__ == "__main__":
    main()
