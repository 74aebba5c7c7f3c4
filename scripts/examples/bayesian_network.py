"""A Bayesian image classifier beside the same network under optimizers. Needs the `vision` extra.

AdamSGHMC and AdamW share one step and keep their defaults. Each other method chooses its step and
its prior on a held-out part of the training set. All are then trained from several seeds.
"""

import itertools
import math
from functools import partial

import torch
import torchvision
from sklearn.datasets import load_digits
from torch import nn
from torch.nn import functional
from torchvision.transforms import v2

import torchlmc
from scripts import common

BATCH, CYCLES, TOGETHER = 64, 4, 3
GAINS = (2, 4, 8)
STEPS = {"AdamSGHMC": (3e-3,), "AdamW": (3e-3,)}
STEPS |= {"SGD": (0.02, 0.06), "SGLD": (0.03, 0.1), "cyclical SGHMC": (0.01, 0.03)}


def load(name, folder):
    """(images, labels) to train on and to test on, with three channels."""
    if name == "digits":  # the UCI optical digits of Alpaydin and Kaynak
        digits = load_digits()
        images, labels = torch.tensor(digits.images[:, None] / 16), torch.tensor(digits.target)
        parts = [(images[:1200], labels[:1200]), (images[1200:], labels[1200:])]
    else:
        kind = torchvision.datasets.MNIST if name == "mnist" else torchvision.datasets.CIFAR10
        sets = [kind(folder, train, download=True) for train in (True, False)]
        parts = [(_channels_first(s.data), torch.as_tensor(s.targets)) for s in sets]
    side = 16 if name == "digits" else 32
    steps = [v2.ToDtype(torch.float32, scale=True), v2.Resize(side), v2.RGB()]
    prepare = v2.Compose([*steps, v2.Normalize([0.5] * 3, [0.5] * 3)])
    return [(prepare(images), labels) for images, labels in parts]


def _channels_first(data):
    images = torch.as_tensor(data)
    return images[:, None] if images.ndim == 3 else images.permute(0, 3, 1, 2)


def network(side):
    """It has no BatchNorm, under which a weight's scale, and so its prior, would mean nothing."""
    features = nn.Conv2d(3, 16, 3, 2, 1), nn.GELU(), nn.Conv2d(16, 32, 3, 2, 1), nn.GELU()
    return nn.Sequential(*features, nn.Flatten(), nn.Linear(2 * side**2, 10))


def with_priors(model, size, gain):
    """A group for each tensor. A weight's prior narrows as the root of the inputs that it sums."""
    return [
        {"params": [p], "weight_decay": p[0].numel() / (size * gain**2)} for p in model.parameters()
    ]


def build(method, lr, groups, size, steps):
    """The optimizer or sampler, and its schedule."""
    if method.startswith("Adam"):
        params = [p for group in groups for p in group["params"]]
        kind = (
            torch.optim.AdamW if method == "AdamW" else partial(torchlmc.AdamSGHMC, num_data=size)
        )
        return (optimizer := kind(params, lr)), torch.optim.lr_scheduler.ConstantLR(optimizer, 1.0)
    if method == "SGD":
        optimizer = torch.optim.SGD(groups, lr, momentum=0.9)
        return optimizer, torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    if method == "SGLD":
        sampler = torchlmc.SGLD(groups, lr, num_data=size)
        return sampler, torchlmc.schedulers.PolynomialDecay(sampler, scale=steps / 4)
    sampler = torchlmc.SGHMC(groups, lr, num_data=size, momentum=0.9)
    return sampler, torchlmc.schedulers.Cyclical(sampler, steps // CYCLES, exploration=0.5)


def predict(method, lr, gain, seed, train, test_images, epochs):
    """Class probabilities of the test images."""
    torch.manual_seed(seed)
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    (images, labels), model = train, network(test_images.shape[-1]).to(device)
    steps = epochs * math.ceil(len(images) / BATCH)
    groups = with_priors(model, len(images), gain)
    optimizer, scheduler = build(method, lr, groups, len(images), steps)
    burn_in = steps // 2 if method in ("SGLD", "AdamSGHMC") else 0
    collector = torchlmc.WeightCollector(model, burn_in=burn_in, max_samples=40)
    for _ in range(epochs):
        for batch in torch.randperm(len(images)).split(BATCH):
            optimizer.zero_grad()
            scores = model(images[batch].to(device))
            functional.cross_entropy(scores, labels[batch].to(device)).backward()
            optimizer.step()
            if burn_in or getattr(scheduler, "sampling", False):
                collector.step()
            scheduler.step()

    def probabilities(batch):
        if method in ("SGD", "AdamW"):
            return model.eval()(batch).detach().softmax(1)
        return collector.predict(batch, transform=lambda scores: scores.softmax(1)).mean

    return torch.cat([probabilities(batch.to(device)).cpu() for batch in test_images.split(1000)])


def tuned(method, train, epochs, grid):
    """The step and the gain with the best log-likelihood on the last fifth of the training set."""
    cut = 4 * len(train[0]) // 5
    part, (images, labels) = [t[:cut] for t in train], (t[cut:] for t in train)

    def loss(choice):
        found = common.scores(predict(method, *choice, 0, part, images, epochs), labels)
        print(method, choice, found, flush=True)
        return found["negative log-likelihood"]

    return min(grid, key=loss)


def main():
    parser = common.parser(__doc__, "bayesian_network")
    parser.add_argument("--data", choices=("digits", "mnist", "cifar10"), default="digits")
    parser.add_argument("--data-folder", default="data", help="where downloads go")
    parser.add_argument("--epochs", type=int, default=60)
    parser.add_argument("--seeds", type=int, default=6)
    options = parser.parse_args()
    epochs, seeds = (1, TOGETHER) if options.quick else (options.epochs, options.seeds)
    train, (images, labels) = load(options.data, options.data_folder)
    rows, table = [], []
    for method, steps in STEPS.items():
        grid = list(itertools.product(steps, GAINS))[: 1 if options.quick else None]
        lr, gain = grid[0] if method.startswith("Adam") else tuned(method, train, epochs, grid)
        runs = [predict(method, lr, gain, seed, train, images, epochs) for seed in range(seeds)]
        for count in (1, TOGETHER):
            key = {
                "method": method,
                "runs averaged": count,
                "lr": lr,
                "gain": "" if "Adam" in method else gain,
            }
            sets = torch.stack(runs).split(count)[: seeds // count]
            results = [common.scores(together.mean(0), labels) for together in sets]
            rows += [key | result for result in results]
            table.append(key | common.spreads(results))
    common.write_csv(options.out / "scores.csv", rows)
    common.print_table(table)


if __name__ == "__main__":
    main()
