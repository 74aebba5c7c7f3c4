"""Replica exchange, `smc` and `infer` beside the paper's samplers, on its five Gaussians.

Each chain gets the same number of gradient evaluations, warm-up and hot replicas included. `smc`
and `infer` choose their own, so their rows count a whole run, whose draws are pooled.
"""

import statistics
import warnings

import torch

import torchlmc
from scripts import common
from torchlmc.inference import wasserstein2

from .gaussian_mixtures import EXPERIMENT, SAMPLERS

PRIOR_STD = 4.0


def main():
    options = common.parser(__doc__, "replica_exchange").parse_args()
    warnings.simplefilter("ignore", torchlmc.ConvergenceWarning)
    budget, chains, compared = (800, 3, 100) if options.quick else (10_000, 20, 1000)
    target = torchlmc.targets.paper_gaussian_mixture().float()
    truth, rows = target.sample(compared, seed=1), []

    def start():
        return torch.randn(chains, 2, generator=torch.Generator().manual_seed(0)).requires_grad_()

    def report(name, step, draws, cost=budget):
        thinned = (rows[torch.linspace(0, len(rows) - 1, compared).long()] for rows in draws)
        w2 = torch.tensor([wasserstein2(points, truth) for points in thinned])
        low, median, high = w2.quantile(torch.tensor([0.25, 0.5, 0.75])).tolist()
        rows.append(
            {
                "sampler": name,
                "step": step,
                "gradients": cost,
                "median W2": median,
                "25%": low,
                "75%": high,
            }
        )

    for name, build in SAMPLERS.items():
        lr = max(EXPERIMENT.steps)
        run = torchlmc.sample(build([start()], lr, None, seed=0), target, budget)
        report(name, lr, run[0].draws)
    for replicas in (1, 2, 4):
        steps, sampler = budget // replicas, torchlmc.MALA([start()], lr=0.1, seed=0)
        plan = {"warmup": steps // 10, "adapt": True, "replicas": replicas}
        run = torchlmc.sample(sampler, target, steps - steps // 10, **plan)
        report(f"MALA, replicas={replicas}", "adapted", run[0].draws)

    def prior(x):  # any density that covers the target will do, since the likelihood undoes it
        return (x.square().sum(1) / PRIOR_STD**2) / 2

    def tempered(seed):
        torch.manual_seed(seed)
        x = (PRIOR_STD * torch.randn(compared, 2)).requires_grad_()
        return torchlmc.smc(torchlmc.MALA([x], 0.1), lambda x: target(x) - prior(x), prior)

    def inferred(seed):
        return torchlmc.infer(
            lambda x: target(x), {"x": torch.zeros(2)}, batched=True, ess=compared, seed=seed
        )

    for name, method in (("smc", tempered), ("infer", inferred)):
        runs = [method(seed) for seed in range(1 if options.quick else chains)]
        cost = statistics.median_low(run.gradient_evaluations for run in runs)
        report(name, "adapted", [run["x"].draws.flatten(0, 1) for run in runs], cost)
    exact = target.sample(chains * compared, seed=2).view(chains, compared, 2)
    report("true samples", "", exact, 0)
    common.write_csv(options.out / "distances.csv", rows)
    common.print_table(rows)


if __name__ == "__main__":
    main()
