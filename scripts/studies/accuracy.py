"""Two measurements for the docs: the error of W2, and PSGLD's bias."""

import warnings

import torch

import torchlmc
from scripts import common
from torchlmc.inference import wasserstein2


def distances(quick):
    """geomloss against the exact solver, between samples of the paper's Gaussian mixtures."""
    count, mixture = 100 if quick else 2000, torchlmc.targets.paper_gaussian_mixture
    for first, second in ((1, 1), (5, 5), (4, 5), (1, 5)):
        x, y = mixture(first).sample(count), mixture(second).sample(count)
        exact, estimate = (wasserstein2(x, y, exact=choice) for choice in (True, False))
        yield {"K": f"{first} and {second}", "exact": exact, "geomloss": estimate}


def psgld_bias(quick):
    """The variance of PSGLD on a standard Gaussian, with exact gradients. It should be 1."""
    for alpha in (0.9, 0.99, 0.999):
        x, steps = torch.randn(4096, 1, requires_grad=True), 100 if quick else 5000
        sampler = torchlmc.PSGLD([x], lr=0.02, num_data=1, alpha=alpha)
        plan = {"warmup": steps, "keep_draws": False, "progress": False}
        run = torchlmc.sample(sampler, lambda x: x.square().sum(1) / 2, steps, **plan)
        yield {"alpha": alpha, "variance": float(run[x].std ** 2)}


def main():
    options = common.parser(__doc__, "accuracy").parse_args()
    warnings.simplefilter("ignore", torchlmc.ConvergenceWarning)
    for measurement in (distances, psgld_bias):
        torch.manual_seed(0)
        rows = list(measurement(options.quick))
        common.write_csv(options.out / f"{measurement.__name__}.csv", rows)
        common.print_table(rows)
        print()


if __name__ == "__main__":
    main()
