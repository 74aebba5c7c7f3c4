"""Handing a chain of scenes to the driver."""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from ...inference import Driver, Recorder, Tuner
from ._chain import ImageChain

Callback = Callable[[int, Tensor], Any]
QUIET: dict[str, Any] = {  # the driver's options under `restore`, which has a bar of its own
    "progress": False,
    "advice": "check the PSF, and any noise model or prior of your own",
}


def job_seed(seed: int, job: int) -> int:
    """An independent seed for each tile, and at negative numbers for each image's calibration."""
    digest = hashlib.blake2b(f"{seed} {job}".encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little")


def image_driver(
    chain: ImageChain,
    recorders: Sequence[Recorder],
    draws: int,
    warmup: int,
    callback: Any,
    **options: Any,
) -> Driver:
    """A driver that calls a scene diverged once it is far larger than the data."""
    model, likelihood = chain.model, chain.model.likelihood
    ends = (end for t in (likelihood.data, *chain.states()) for end in t.aminmax())
    limit = 1e4 * (max(abs(float(end)) for end in ends) + 1 + 1 / model.prior.rate(model.scale))

    def show(step: int) -> None:
        callback(step, likelihood.to_frame(chain.states()[0][0]))

    options.setdefault(
        "advice", "lower lr or leave it unset, and check sigma, tau and any operator's adjoint"
    )
    params, named = {"x": chain.params[0]}, {str(n): one for n, one in enumerate(recorders)}
    return Driver(
        chain, params, named, draws, warmup, callback=callback and show, limit=limit, **options
    )


def last_scene(
    chain: ImageChain,
    steps: int,
    tuners: Sequence[Tuner],
    callback: Callback | None = None,
    **options: Any,
) -> Tensor:
    """The first chain's scene after so many steps, each but the last followed by the tuners."""
    recorder = Recorder(chain.states()[0], 1, keep=True)
    image_driver(chain, [recorder], 1, steps - 1, callback, tuners=tuners, **options).run()
    return chain.states()[0][0]
