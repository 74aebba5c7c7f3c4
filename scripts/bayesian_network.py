"""A Bayesian image classifier beside the same network trained by SGD. Needs the `vision` extra."""

import itertools
import math

import common
import torch
import torchvision
from sklearn.datasets import load_digits
from torch.nn import functional
from torchvision.models import regnet
from torchvision.transforms import v2

import torchlmc

BATCH, PRIOR_STD, CYCLES = 64, 0.5, 4
SAMPLERS, TEMPERATURES = ("SGLD", "cyclical SGHMC"), (1, 0.1)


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


def network():
    blocks = regnet.BlockParams([1, 1], [32, 64], [32, 64], [1.0, 1.0], [1, 2])
    return regnet.RegNet(blocks, num_classes=10, stem_width=16)


def build(method, temperature, model, size, steps):
    """The optimizer or sampler, and its schedule."""
    settings = {"lr": 0.02, "weight_decay": 1 / (size * PRIOR_STD**2)}
    if method == "SGD":
        optimizer = torch.optim.SGD(model.parameters(), momentum=0.9, **settings)
        return optimizer, torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    settings |= {"num_data": size, "temperature": temperature}
    if method == "SGLD":
        sampler = torchlmc.SGLD(model.parameters(), **settings | {"lr": 0.2})
        return sampler, torchlmc.schedulers.PolynomialDecay(sampler, scale=steps / 4)
    sampler = torchlmc.SGHMC(model.parameters(), momentum=0.9, **settings)
    return sampler, torchlmc.schedulers.Cyclical(sampler, steps // CYCLES, exploration=0.5)


def predict(method, temperature, train, test_images, epochs, device):
    """Class probabilities of the test images."""
    (images, labels), model = train, network().to(device)
    steps = epochs * math.ceil(len(images) / BATCH)
    optimizer, scheduler = build(method, temperature, model, len(images), steps)
    burn_in = steps // 2 if method == "SGLD" else 0
    collector = torchlmc.WeightCollector(model, burn_in=burn_in, max_samples=40)
    for _ in range(epochs):
        for batch in torch.randperm(len(images)).split(BATCH):
            optimizer.zero_grad()
            scores = model(images[batch].to(device))
            functional.cross_entropy(scores, labels[batch].to(device)).backward()
            optimizer.step()
            if method == "SGLD" or (method != "SGD" and scheduler.sampling):
                collector.step()
            scheduler.step()

    def probabilities(batch):
        if method == "SGD":
            return model.eval()(batch).detach().softmax(1)
        return collector.predict(batch, transform=lambda scores: scores.softmax(1)).mean

    return torch.cat([probabilities(batch.to(device)).cpu() for batch in test_images.split(1000)])


def scores(probabilities, labels):
    """The calibration error is the gap between confidence and accuracy, over 15 bins."""
    confidence, guess = probabilities.max(1)
    correct, bins = (guess == labels).float(), (15 * confidence).long().clamp_max(14)
    gaps = torch.zeros(15).index_add(0, bins, confidence - correct)
    return {
        "accuracy": float(correct.mean()),
        "negative log-likelihood": float(functional.nll_loss(probabilities.log(), labels)),
        "calibration error": float(gaps.abs().sum() / len(labels)),
    }


def main():
    parser = common.parser(__doc__, "bayesian_network")
    parser.add_argument("--data", choices=("digits", "mnist", "cifar10"), default="digits")
    parser.add_argument("--data-folder", default="data", help="where downloads go")
    parser.add_argument("--epochs", type=int, default=60)
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    epochs, seeds = (1, 2) if options.quick else (options.epochs, options.seeds)
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    train, (images, labels) = load(options.data, options.data_folder)
    rows, table = [], []
    for method, temperature in [("SGD", 0), *itertools.product(SAMPLERS, TEMPERATURES)]:
        results, key = [], {"method": method, "temperature": temperature}
        for seed in range(seeds):
            torch.manual_seed(seed)
            probabilities = predict(method, temperature, train, images, epochs, device)
            results.append(scores(probabilities, labels))
            rows.append(key | {"seed": seed} | results[-1])
        columns = {name: torch.tensor([result[name] for result in results]) for name in results[0]}
        cells = {name: f"{c.mean():.3f} ± {c.std():.3f}" for name, c in columns.items()}
        table.append(key | cells)
    common.write_csv(options.out / "scores.csv", rows)
    common.print_table(table)


if __name__ == "__main__":
    main()
