"""Replica exchange beside the paper's five samplers, on its mixture of five Gaussians.

Each gets the same number of gradient evaluations for a chain, warm-up and hot replicas included.
"""

import warnings

import common
import torch
from gaussian_mixtures import EXPERIMENT, SAMPLERS

import torchlmc
from torchlmc.inference import wasserstein2


def main():
    options = common.parser(__doc__, "replica_exchange").parse_args()
    warnings.simplefilter("ignore", torchlmc.ConvergenceWarning)
    budget, chains, compared = (800, 3, 100) if options.quick else (10_000, 20, 1000)
    target = torchlmc.targets.paper_gaussian_mixture().float()
    truth, rows = target.sample(compared, seed=1), []

    def start():
        return torch.randn(chains, 2, generator=torch.Generator().manual_seed(0)).requires_grad_()

    def report(name, step, draws):
        chosen = torch.linspace(0, draws.shape[1] - 1, compared).long()
        w2 = torch.tensor([wasserstein2(chain[chosen], truth) for chain in draws])
        low, median, high = w2.quantile(torch.tensor([0.25, 0.5, 0.75])).tolist()
        rows.append({"sampler": name, "step": step, "median W2": median, "25%": low, "75%": high})

    for name, build in SAMPLERS.items():
        lr = max(EXPERIMENT.steps)
        run = torchlmc.sample(build([start()], lr, None, seed=0), target, budget)
        report(name, lr, run[0].draws)
    for replicas in (1, 2, 4):
        steps, sampler = budget // replicas, torchlmc.MALA([start()], lr=0.1, seed=0)
        plan = {"warmup": steps // 10, "adapt": True, "replicas": replicas}
        run = torchlmc.sample(sampler, target, steps - steps // 10, **plan)
        report(f"MALA, replicas={replicas}", "adapted", run[0].draws)
    report("true samples", "", target.sample(chains * compared, seed=2).view(chains, compared, 2))
    common.write_csv(options.out / "distances.csv", rows)
    common.print_table(rows)


if __name__ == "__main__":
    main()
