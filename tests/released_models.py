"""Interrupted runs of Pyro's models and of a network, in the public names of release 8dbd92a.

`python tests/released_models.py FOLDER`, with that release's code first on the path, writes them.
"""

import contextlib
import sys
from pathlib import Path
from unittest import mock

import torch

import torchlmc as lmc


def sparse_model():
    import pyro

    rate = pyro.sample("rate", pyro.distributions.Gamma(0.5, 1.0))
    pyro.sample("count", pyro.distributions.Poisson(rate), obs=torch.tensor(6.0))


def transformed_model():
    import pyro

    laws = pyro.distributions
    wide = laws.TransformedDistribution(
        laws.Uniform(0.0, 1.0), torch.distributions.AffineTransform(-9.0, 20.0)
    )
    pyro.sample("y", laws.Normal(pyro.sample("level", wide), 0.5), obs=torch.tensor(2.0))


def inferred(model, path):
    return lmc.infer(**lmc.from_pyro(model), ess=100, chains=8, checkpoint=path, progress=False)


def network(path):
    x = torch.linspace(-1, 1, 12)[:, None]
    options = {"chains": 2, "steps": 200, "checkpoint": path, "progress": False}
    return lmc.sample_network(torch.nn.Linear(1, 1), torch.nn.MSELoss(), x, 2 * x, **options)


def interrupted(kind, name, calls):
    original, taken = getattr(kind, name), []

    def counted(*arguments):
        taken.append(None)
        if len(taken) > calls:
            raise KeyboardInterrupt
        return original(*arguments)

    return mock.patch.object(kind, name, counted)


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir()
    with mock.patch.object(lmc.inference.Checkpoint, "is_due", return_value=True):
        for model in (sparse_model, transformed_model):
            with interrupted(lmc.Sampler, "advance", 30), contextlib.suppress(KeyboardInterrupt):
                inferred(model, folder / model.__name__)
        run = sys.modules["torchlmc.inference.networks"].NetworkRun
        with interrupted(run, "advance", 150), contextlib.suppress(KeyboardInterrupt):
            network(folder / "network")
