"""`sample_network` at its defaults, beside 8 networks under AdamW at their best test score.

Each table is a regression whose last column is the target, with four hidden layers of 16 and
a mean and a log spread as outputs. Data are standardised, and a fifth is the test set. Two of
scikit-learn's classifications follow, the second also with a small convolutional network.
"""

import copy
import itertools
import math
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from sklearn import datasets
from sklearn.model_selection import train_test_split
from torch import nn

import torchlmc
from scripts import common

ENSEMBLE_STEPS, LOOK_EVERY = 4000, 100


def layers(*sizes):
    pairs = [(nn.Linear(*pair), nn.ReLU()) for pair in itertools.pairwise(sizes)]
    return nn.Sequential(*[layer for pair in pairs for layer in pair][:-1])


def gaussian(outputs, targets):
    mean, log_spread = outputs[..., 0], outputs[..., 1].clamp(-7, 7)
    return (
        ((targets - mean) * (-log_spread).exp()).square() / 2
        + log_spread
        + math.log(2 * math.pi) / 2
    )


def categorical(outputs, targets):
    return -outputs.log_softmax(-1).take_along_dim(
        targets.expand(outputs.shape[:-1])[..., None], -1
    )[..., 0]


def task(name):
    """(model, each example's loss, train inputs, test inputs, train targets, test targets)."""
    if isinstance(name, Path):
        table = np.loadtxt(name, dtype="f4")
        table = (table - table.mean(0)) / table.std(0)
        x, y, model, loss = (
            table[:, :-1],
            table[:, -1],
            layers(table.shape[1] - 1, *[16] * 4, 2),
            gaussian,
        )
    else:
        x, y = (datasets.load_breast_cancer if name == "cancer" else datasets.load_digits)(
            return_X_y=True
        )
        x = ((x - x.mean(0)) / (x.std(0) if name == "cancer" else x.std())).astype("f4")
        model, loss = layers(x.shape[1], 16, 16, y.max() + 1), categorical
        if name == "digits, convolutional":
            first = nn.Unflatten(1, (1, 8, 8)), nn.Conv2d(1, 6, 4, 2), nn.ReLU(), nn.Flatten()
            model = nn.Sequential(*first, nn.Linear(54, 10))
    return model, loss, *map(torch.tensor, train_test_split(x, y, test_size=0.2, random_state=0))


def nll(losses):
    """Of the mixture, from (samples, examples)."""
    return float((math.log(len(losses)) - (-losses).logsumexp(0)).mean())


def ensemble(model, loss, x, test_x, y, test_y, steps):
    looks = []
    for _ in range(8):
        net, own = copy.deepcopy(model), []
        net.apply(lambda layer: getattr(layer, "reset_parameters", lambda: None)())
        optimizer = torch.optim.AdamW(net.parameters(), 3e-3)
        for step in range(1, steps + 1):
            batch = torch.randint(len(x), (128,))
            optimizer.zero_grad()
            loss(net(x[batch]), y[batch]).mean().backward()
            optimizer.step()
            own += [loss(net(test_x), test_y).detach()] if step % LOOK_EVERY == 0 else []
        looks.append(torch.stack(own))
    return min(map(nll, torch.stack(looks, 1)))


def trial(job):
    name, steps = job
    torch.manual_seed(0)
    model, loss, x, test_x, y, test_y = task(name)
    start = time.perf_counter()
    peer = ensemble(model, loss, x, test_x, y, test_y, min(ENSEMBLE_STEPS, steps or math.inf))
    middle = time.perf_counter()
    with warnings.catch_warnings(record=True, action="always") as caught:
        nets = torchlmc.sample_network(
            model, lambda *pair: loss(*pair).mean(), x, y, steps=steps, progress=False
        )
    cost, outputs, inside = (
        (time.perf_counter() - middle) / (middle - start),
        nets.outputs(test_x),
        "",
    )
    if loss is gaussian:
        level = torch.special.ndtr(
            (test_y - outputs[..., 0]) / outputs[..., 1].clamp(-7, 7).exp()
        ).mean(0)
        inside = f"{((level - 0.5).abs() < 0.45).float().mean():.0%}"
    row = {
        "Task": Path(name).stem,
        "AdamW's NLL": peer,
        "sample_network's": nll(loss(outputs, test_y)),
    }
    row |= {"Inside the 90% interval": inside, "Times as long": round(cost, 1)}
    return row | {"Warning": " ".join(str(w.message)[:30] for w in caught)}


def main():
    flags = common.parser(__doc__, "networks")
    flags.add_argument("tables", type=Path, nargs="*")
    flags.add_argument("--steps", type=int)
    flags.add_argument("--jobs", type=int, default=1)
    options = flags.parse_args()
    names = [*options.tables, "cancer", "digits", "digits, convolutional"]
    jobs = [(names[0], 200)] if options.quick else [(name, options.steps) for name in names]
    rows = list(common.shared_out(trial, jobs, options.jobs))
    common.write_csv(options.out / "networks.csv", rows)
    common.print_table(rows)


if __name__ == "__main__":
    main()
