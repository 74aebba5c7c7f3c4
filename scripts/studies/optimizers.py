"""`AdamSGHMC` in place of AdamW, beside temperature scaling and IVON, on tasks that chose nothing.

All run at AdamW's learning rate and epochs, but for IVON, whose rate is chosen on held-out data.
Temperature scaling uses that same held-out part, on which no method trains. For regression it is
the fitting of the noise's variance. The data are the UCI sets that scikit-learn ships, the faces of
Labeled Faces in the Wild that scikit-image ships, and its textures. It needs the `bench` extra.
"""

import contextlib
import copy
import importlib.util
import math
import os
from unittest import mock

import numpy as np
import torch
from skimage import data
from sklearn import datasets
from torch import nn
from torch.nn import functional

import torchlmc
from scripts import common
from torchlmc.noise import NoiseStream

BATCH, SAMPLES = 32, 20
IVON_RATES = (0.03, 0.3)


def perceptron(inputs, outputs):
    return nn.Sequential(
        nn.Linear(inputs, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, outputs)
    )


def table(load, outputs):
    x, y = load(return_X_y=True)
    y = (y - y.mean()) / y.std() if outputs == 1 else y
    return (x - x.mean(0)) / x.std(0), y, lambda: perceptron(x.shape[1], outputs), 1e-3, 100


def faces():
    x = data.lfw_subset().reshape(200, -1)
    return (x - x.mean()) / x.std(), np.arange(200) // 100, lambda: perceptron(625, 2), 1e-3, 100


def textures():
    """Patches of 8 by 8 pixels, each standardised, that do not overlap."""
    pictures = data.brick(), data.grass(), data.gravel()
    x = np.stack([p[:128, :128].reshape(16, 8, 16, 8).swapaxes(1, 2) for p in pictures]).reshape(
        -1, 1, 8, 8
    )
    x = (x - x.mean((2, 3), keepdims=True)) / x.std((2, 3), keepdims=True)

    def network():
        return nn.Sequential(nn.Conv2d(1, 16, 3), nn.ReLU(), nn.Flatten(), nn.Linear(576, 3))

    return x, np.arange(768) // 256, network, 3e-3, 60


def adapters():
    """LoRA in the last layer of DINOv2 (Apache-2.0). What the frozen layers give is kept."""
    import peft
    import transformers

    from scripts.examples.fine_tuning import digits

    images, labels = (part[:700] for part in digits(28))
    backbone = (
        transformers.AutoModel.from_pretrained("facebook/dinov2-small").eval().requires_grad_(False)
    )
    states = backbone(images, output_hidden_states=True).hidden_states[-2]
    endings = ("query", "value", "q_proj", "v_proj")

    class Top(nn.Module):
        def __init__(self):
            super().__init__()
            layer = copy.deepcopy(backbone.encoder.layer[-1])
            names = [name for name, _ in layer.named_modules() if name.endswith(endings)]
            self.layer = peft.inject_adapter_in_model(
                peft.LoraConfig(r=4, target_modules=names), layer
            )
            self.head = nn.Linear(states.shape[2], 10)

        def forward(self, x):
            out = self.layer(x)
            return self.head(backbone.layernorm(out[0] if isinstance(out, tuple) else out).mean(1))

    return states.numpy(), labels.numpy(), Top, 2e-3, 25


TASKS = {
    "Breast cancer": lambda: table(datasets.load_breast_cancer, 2),
    "Wine": lambda: table(datasets.load_wine, 3),
    "Faces": faces,
    "Textures": textures,
    "Diabetes, a regression": lambda: table(datasets.load_diabetes, 1),
    "Digits, by LoRA": adapters,
}


def loss(outputs, targets):
    if targets.is_floating_point():
        return functional.mse_loss(outputs[:, 0], targets) / 2
    return functional.cross_entropy(outputs, targets)


def trained(build, network, x, y, epochs, seed, inputs):
    """The outputs for some inputs, of each sample of the weights."""
    torch.manual_seed(seed)
    model, found = network(), []
    optimizer = build([p for p in model.parameters() if p.requires_grad])
    is_sampler, around = (
        isinstance(optimizer, torchlmc.Sampler),
        getattr(optimizer, "sampled_params", None),
    )
    steps = epochs * math.ceil(len(x) / BATCH)
    collector = torchlmc.WeightCollector(
        model, burn_in=steps // 2, thin=max(steps // 2 // SAMPLES, 1)
    )
    for _ in range(epochs):
        for batch in torch.randperm(len(x)).split(BATCH):
            with around(train=True) if around else contextlib.nullcontext():
                optimizer.zero_grad()
                loss(model(x[batch]), y[batch]).backward()
            optimizer.step()
            if is_sampler:
                collector.step()
    with torch.no_grad():
        if is_sampler:
            collector.predict(inputs, transform=lambda outputs: found.append(outputs) or outputs)
        for _ in range(0 if is_sampler else SAMPLES if around else 1):
            with around() if around else contextlib.nullcontext():
                found.append(model(inputs))
    return torch.stack(found)


def scores(outputs, targets, temperature=1.0):
    """The NLL of the samples' mixture, and the accuracy or the rms error."""
    if targets.is_floating_point():
        logs = torch.distributions.Normal(outputs[..., 0], temperature**0.5).log_prob(targets)
        other = (outputs.mean(0)[:, 0] - targets).square().mean().sqrt()
    else:
        every = (outputs / temperature).log_softmax(2)
        logs = every[:, range(len(targets)), targets]
        other = (every.logsumexp(0).argmax(1) == targets).float().mean()
    return float(math.log(len(logs)) - logs.logsumexp(0).mean()), float(other)


def compared(x, y, network, lr, epochs, seed):
    """Half of the examples train, a sixth are held out, and a third test."""
    x, y = (
        torch.tensor(x).float(),
        torch.tensor(y, dtype=torch.float32 if y.dtype.kind == "f" else None),
    )
    order = torch.tensor(np.random.default_rng(seed).permutation(len(x)))
    train, rest, held = order[: len(x) // 2], order[len(x) // 2 :], len(x) // 6

    def run(build):
        return trained(build, network, x[train], y[train], epochs, seed, x[rest])

    def on_held(outputs, temperature=1.0):
        return scores(outputs[:, :held], y[rest[:held]], temperature)[0]

    def sampler(params):
        return torchlmc.AdamSGHMC(params, lr, num_data=len(train))

    plain = run(lambda params: torch.optim.AdamW(params, lr))
    best = min(np.geomspace(0.2, 30, 60), key=lambda t: on_held(plain, t))
    found = {
        "AdamW": (plain, 1.0),
        "Temperature-scaled": (plain, best),
        "AdamSGHMC": (run(sampler), 1.0),
    }
    with (
        mock.patch.dict(os.environ, TORCHLMC_KERNELS="0"),
        mock.patch.object(NoiseStream, "normal", silence),
    ):
        found["Without noise"] = run(sampler), 1.0
    if importlib.util.find_spec("ivon"):
        ivon = importlib.import_module("ivon").IVON
        tries = [
            run(lambda params, rate=rate: ivon(params, rate, ess=100 * len(train)))
            for rate in IVON_RATES
        ]
        found["IVON"] = (
            min(tries, key=lambda outputs: np.nan_to_num(on_held(outputs), nan=np.inf)),
            1.0,
        )
    return {
        name: scores(outputs[:, held:], y[rest[held:]], t) for name, (outputs, t) in found.items()
    }


def silence(_stream, like, _shard=0):
    return torch.zeros_like(like)


def main():
    options, rows = common.parser(__doc__, "optimizers").parse_args(), []
    for name, task in list(TASKS.items())[: 2 if options.quick else None]:
        *problem, epochs = task()
        runs = [compared(*problem, 4 if options.quick else epochs, seed) for seed in range(3)]
        means = {method: np.mean([run[method] for run in runs], 0) for method in runs[0]}
        rows.append(
            {"Task": name} | {m: f"{nll:.3f} ({other:.3f})" for m, (nll, other) in means.items()}
        )
        print(rows[-1], flush=True)
    common.write_csv(options.out / "scores.csv", rows)
    common.print_table(rows)


if __name__ == "__main__":
    main()
