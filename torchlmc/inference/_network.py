"""`sample_network`: the posterior of a small network's weights, with nothing to tune."""

import os
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks, _distributed, _memory, _precision
from .._errors import ConvergenceWarning, DivergenceError
from ._collector import WeightCollector
from .networks import Ensemble, NetworkRun, most_draws
from .running import Checkpoint, describe, progress_bar

_STEPS, _FEWEST_STEPS = 30_000, 100
_PROBES = 256  # examples on which the predictions are compared
# The largest change in the predictions between the two halves of the run, relative to their spread.
_MOST_DRIFT = 0.5
# The relative tolerance for a checkpoint's losses, which differ slightly between devices.
_SAME_LOSSES = 1e-4
# The copies of the weights in memory: the chains, the optimizer's and the sampler's state, and a
# step's temporaries.
_WORKING_COPIES = 16
_TENSOR_BYTES = 500  # The overhead of each tensor in a sample, in addition to its values.


def sample_network(
    model: nn.Module,
    loss: Callable[[Any, Tensor], Tensor],
    inputs: Tensor,
    targets: Tensor,
    *,
    chains: int = 8,
    prior: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> WeightCollector:
    """Train an ensemble from random starts, then sample from there with full-batch `MCLMC`.

    The step size is first chosen on held-out data: a tenth of the examples, and at most 2,000. It
    is often far larger than accurate sampling allows, so the samples are biased towards weights
    that predict well. A `ConvergenceWarning` says if sampling did not beat the ensemble on the
    held-out data, or if the predictions were still changing at the end.

    Args:
        model: It is left as it was, and sampled in eval mode, so dropout is off. Frozen parameters
            stay fixed. The work is done on its device.
        loss: `loss(outputs, targets)` is the negative log-likelihood, averaged over the examples.
        inputs, targets: An example in each row. Standardise them first.
        chains: The number of chains. Under a process group they are divided among the ranks, and
            each rank gets all the samples.
        prior: The standard deviation of every weight's Gaussian prior. `None` is 4 over the square
            root of the layer's fan-in, and at most 1.
        steps: The number of steps in the whole run; 30,000 if `None`. More steps give better
            predictions.
        seed: The seed for the initial weights and the noise.
        checkpoint: A file to save in as the run goes, and to continue from.
        progress: Show a progress bar.

    Returns:
        A `WeightCollector` with about 100 samples of each chain.

    Raises:
        ValueError: The model has a BatchNorm in training mode, or the data do not fit together.
        MemoryError: The draws would not fit. It is raised before the first step.
        CheckpointError: The file is damaged, or belongs to another network or run.
        DivergenceError: The loss stopped being finite.

    Example:
        >>> import torch, torchlmc
        >>> x = torch.linspace(-1, 1, 50)[:, None]
        >>> def loss(outputs, targets):
        ...     return ((outputs - targets) / 0.1).square().mean() / 2
        >>> options = {"chains": 2, "steps": 500, "progress": False}
        >>> nets = torchlmc.sample_network(torch.nn.Linear(1, 1), loss, x, 2 * x, **options)
        >>> print(f"{nets.predict(torch.ones(1)).mean.item():.0f}")
        2
    """
    steps = _checks.count("steps", _STEPS if steps is None else steps, minimum=_FEWEST_STEPS)
    ranks, seed = _distributed.world_size(), _checks.count("seed", seed, minimum=0)
    numbers = range(_checks.count("chains", chains, minimum=ranks))[_distributed.rank() :: ranks]
    prior = None if prior is None else _checks.positive("prior", prior)
    inputs, targets = _checked_data(model, inputs, targets)
    ensemble = Ensemble(model, loss, prior, inputs, targets)
    _require_memory(ensemble, chains, len(numbers), steps)
    run = NetworkRun(ensemble, inputs, targets, [seed * chains + n for n in numbers], steps, seed)
    file = None
    if checkpoint is not None:
        with torch.no_grad():
            first = float(ensemble.losses(run.x[:1], inputs[:_PROBES], targets[:_PROBES]))
        settings = {"chains": chains, "prior": prior, "steps": steps, "seed": seed}
        settings |= {"inputs": describe(inputs), "targets": describe(targets)}
        file = Checkpoint(
            checkpoint, settings | {"weights": run.x.shape[1], "first loss": f"{first:.3g}"}, 30.0
        )
        if (saved := file.load()) is not None:
            run.load_state_dict(saved)
            if not _is_the_same_network(run, file.extras):
                raise file.refusal("was made with a different network or a different loss")
    with progress_bar(
        desc="sampling",
        total=steps,
        initial=run.step,
        disable=not progress or _distributed.rank() > 0,
    ) as bar:
        while run.step < steps:
            run.advance()
            bar.update()
            if run.step % _FEWEST_STEPS == 0 or run.step == steps:
                _look_at(run, file, is_last=run.step == steps)
    draws = run.draws
    if ranks > 1:
        draws = [torch.cat(_distributed.from_all(rows)) for rows in draws]
    if complaints := _complaints(run, draws):
        warnings.warn(" ".join(complaints), ConvergenceWarning, stacklevel=2)
    return _collected(model, ensemble, draws)


def _require_memory(ensemble: Ensemble, chains: int, own_chains: int, steps: int) -> None:
    """Every rank ends with the draws of all the chains, on its CPU."""
    weights, what = ensemble.precisions, f"sampling {chains:,} chains of this network"
    tensors = len(ensemble.model.state_dict())
    kept = most_draws(steps) * (chains + own_chains * (own_chains < chains))
    draws = kept * (weights.nbytes + _TENSOR_BYTES * tensors)
    working = _WORKING_COPIES * own_chains * weights.nbytes
    remedy = "run fewer chains, freeze some layers, or use AdamSGHMC with a WeightCollector"
    _memory.require(draws + working if weights.is_cpu else draws, what, remedy)
    _memory.require(working, what, remedy, weights.device)


def _checked_data(model: nn.Module, inputs: Any, targets: Any) -> tuple[Tensor, Tensor]:
    like = next(model.parameters(), torch.empty(0))
    data = [torch.as_tensor(part).detach() for part in (inputs, targets)]
    if min(part.ndim for part in data) < 1 or len(data[0]) != len(data[1]) or len(data[0]) < 10:
        raise ValueError(
            f"inputs and targets have the shapes {tuple(data[0].shape)} and "
            f"{tuple(data[1].shape)}; give at least 10 examples, with one in each row of both"
        )
    for name, part in zip(("inputs", "targets"), data, strict=True):
        _checks.finite(name, part, "drop or fill those examples")
    first, second = (
        part.to(like.device, like.dtype if part.is_floating_point() else part.dtype)
        for part in data
    )
    return first, second


def _look_at(run: NetworkRun, file: Checkpoint | None, is_last: bool) -> None:
    """The ranks agree on each outcome, so that none is left waiting."""
    state = bool(run.x.isfinite().all()), file is not None and (is_last or file.is_due())
    is_finite, is_due = zip(*_distributed.from_all(state), strict=True)
    if not all(is_finite):
        raise DivergenceError(
            f"by step {run.step} the loss or its gradient was not finite; standardise the data, "
            "and keep any scale in the loss above 0, for example with softplus"
        )
    if file is not None and any(is_due):
        file.extras = {"losses": _fingerprint(run)}
        file.save(run.state_dict())


@_precision.full()
def _fingerprint(run: NetworkRun) -> Tensor:
    """Each chain's loss on some examples. A mean would not tell untrained classifiers apart."""
    return run.ensemble.pointwise(run.x, *_probes(*run.data)).cpu().nan_to_num(0.0, 0.0, 0.0)


def _is_the_same_network(run: NetworkRun, extras: dict[str, Any]) -> bool:
    """Whether the losses match the saved ones. An older checkpoint has none, and passes."""
    then = extras.get("losses")
    return then is None or bool((_fingerprint(run) - then).norm() <= _SAME_LOSSES * then.norm())


def _probes(inputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    stride = max(len(inputs) // _PROBES, 1)
    return inputs[::stride], targets[::stride]


def _complaints(run: NetworkRun, draws: list[Tensor]) -> list[str]:
    """The run's warnings, based on predictions, since weights never agree between chains."""
    trained, sampled, probes = run.scores[0], min(run.scores[1:]), _probes(*run.data)
    losses = torch.stack([run.ensemble.pointwise(rows.to(run.x), *probes) for rows in draws])
    early, late = (half.flatten(0, 1).mean(0) for half in losses.tensor_split(2))
    drift = float(
        ((late - early) / losses.flatten(0, 1).std(0).clamp_min(1e-12)).square().mean().sqrt()
    )
    found = []
    if sampled > trained:
        found.append(
            "Sampling did not beat the ensemble that it started from: on held-out examples its "
            f"loss was {sampled:.3g}, and the ensemble's {trained:.3g}. Try another prior, or use "
            "the ensemble alone."
        )
    if drift > _MOST_DRIFT:
        found.append(
            f"The predictions were still changing, by {drift:.1f} of their spread; take more steps."
        )
    return found


def _collected(model: nn.Module, ensemble: Ensemble, draws: list[Tensor]) -> WeightCollector:
    """The samples are views of the draws, which may fill most of the memory."""
    collector = WeightCollector(model, max_bytes=max(2**30, 2 * len(draws) * draws[0].nbytes))
    fixed = {**dict(model.named_parameters()), **dict(model.named_buffers())}
    fixed = {name: tensor.detach().to("cpu", copy=True) for name, tensor in fixed.items()}
    samples = [fixed | ensemble.named(row) for rows in draws for row in rows]
    collector.load_state_dict(
        collector.state_dict()
        | {"samples": samples, "log_weights": [0.0] * len(samples), "calls": len(samples)}
    )
    return collector
