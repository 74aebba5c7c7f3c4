"""Handing an image chain to the driver."""

import os
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from .. import _memory
from ..inference._chain import Tuner
from ..inference._driver import Driver
from ..inference._recorder import Recorder
from ._chains import ImageChain
from ._observation import Observation

# Arrays the size of the scene, at the peak: for the data and results, and for each chain.
_SHARED_ARRAYS = 16
_CHAIN_ARRAYS = {"klmc": 5, "ula": 4, "myula": 6, "skrock": 11, "ulpda": 22}
_TEMPORARY_ARRAYS = 12  # of the plain torch forms, the FFT and the costlier models


def require_memory(seen: Observation, chains: int, sampler: str, noise: str, prior: Any) -> None:
    """Refuse a run that would not fit. What a user's own modules allocate is not known."""
    per_chain = _CHAIN_ARRAYS.get(sampler, 0)
    lean = seen.is_blur and seen.operator.get_buffer("kernel").numel() <= 400
    kernels = seen.y.is_cpu and os.environ.get("TORCHLMC_KERNELS") != "0"
    if not (lean and kernels and noise == "gaussian" and prior == "tv"):
        per_chain += _TEMPORARY_ARRAYS
    processes = int(os.environ.get("LOCAL_WORLD_SIZE", "1")) if seen.y.is_cpu else 1
    size = (_SHARED_ARRAYS + chains * per_chain) * seen.shape.numel() * seen.y.itemsize * processes
    remedy = "crop the image" + (", or run fewer chains" if chains > 1 else "")
    _memory.require(size, f"an image of shape {tuple(seen.y.shape)}", remedy, seen.y.device)


def driver(
    chain: ImageChain,
    recorder: Recorder,
    draws: int,
    warmup: int,
    tuners: Sequence[Tuner],
    progress: bool,
    callback: Callable[[int, Tensor], Any] | None,
) -> Driver:
    """A driver that calls a scene diverged once it is far larger than the data."""
    likelihood = chain.model.likelihood
    largest = max(
        abs(float(end)) for t in (likelihood.data, *chain.states()) for end in t.aminmax()
    )

    def show(step: int) -> None:
        assert callback is not None
        callback(step, likelihood.to_frame(chain.states()[0][0]))

    return Driver(
        chain,
        {"x": chain.x},
        {"x": recorder},
        draws,
        warmup,
        tuners=tuners,
        callback=None if callback is None else show,
        progress=progress,
        limit=1e4 * (largest + 1 + 1 / chain.prior.rate()),
        advice="lower lr or leave it unset, and check sigma, tau and any operator's adjoint",
    )
