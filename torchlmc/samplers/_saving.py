"""What a sampler adds to torch's state dict, in types that `weights_only=True` loads.

The additions are one entry of the first parameter group, because tools such as
`torch.distributed.checkpoint` keep only `state` and `param_groups`.
"""

from typing import TYPE_CHECKING, Any

from torch import Tensor, nn

from ..geometry import Dense, Diagonal
from ..geometry._preconditioners import as_preconditioner

if TYPE_CHECKING:
    from ._base import Sampler

FORMAT_VERSION = 1
KEY = "torchlmc"


def pack(sampler: "Sampler", saved: dict[str, Any]) -> None:
    """Add the sampler's own state, and drop the modules, which its constructor supplies."""
    saved["param_groups"] = [
        {key: value for key, value in group.items() if not isinstance(value, nn.Module)}
        for group in saved["param_groups"]
    ]
    matrix = sampler.preconditioner
    saved["param_groups"][0][KEY] = {
        "format_version": FORMAT_VERSION,
        "sampler": sampler._algorithm(),
        "seed": sampler.noise.seed,
        "position": sampler.noise.position,
        "carry": dict(sampler._carry),
        "preconditioner": next(matrix.buffers()) if type(matrix) in (Dense, Diagonal) else None,  # type: ignore[union-attr]
    }


def check(sampler: "Sampler", saved: dict[str, Any]) -> None:
    """Refuse a state that is not this sampler's, before anything is changed."""
    own = (saved.get("param_groups") or [{}])[0].get(KEY)
    if own is None:
        raise ValueError(
            "this state dict was not saved by a torchlmc sampler; "
            "to start from an optimizer's run, load the model's weights only"
        )
    if own["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"this state dict has format version {own['format_version']}, and this torchlmc "
            f"reads up to {FORMAT_VERSION}; upgrade torchlmc"
        )
    if own["sampler"] != sampler._algorithm():
        raise ValueError(
            f"this state dict belongs to {own['sampler']}, not {sampler._algorithm()}; "
            "build the same sampler to continue its chain"
        )


def unpack(sampler: "Sampler", saved: dict[str, Any], old_groups: list[dict[str, Any]]) -> None:
    """Finish torch's loading, which drops the modules, casts state and shares its memory."""
    own = sampler.param_groups[0].pop(KEY)
    groups = zip(sampler.param_groups, old_groups, saved["param_groups"], strict=True)
    for group, old, packed in groups:
        group.update({key: value for key, value in old.items() if isinstance(value, nn.Module)})
        for p, index in zip(group["params"], packed["params"], strict=True):
            for key, value in saved["state"].get(index, {}).items():
                if isinstance(value, Tensor):
                    sampler.state[p][key] = value.to(p.device, copy=True)
    device = sampler._params()[0].device
    sampler.noise.seed, sampler.noise.position = own["seed"], own["position"]
    sampler._carry = {key: value.to(device) for key, value in own["carry"].items()}
    if own["preconditioner"] is not None:
        sampler.preconditioner = as_preconditioner("preconditioner", own["preconditioner"])
    elif type(sampler.preconditioner) in (Dense, Diagonal):
        sampler.preconditioner = None
