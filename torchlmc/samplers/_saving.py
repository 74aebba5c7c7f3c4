"""What a sampler adds to torch's state dict, in types that `weights_only=True` loads.

The additions are one entry of the first parameter group, because tools such as
`torch.distributed.checkpoint` keep only `state` and `param_groups`. That tool loads only what a
fresh sampler's state dict has a place for, so whatever may be absent is held in a tuple, which
it takes whole.
"""

from typing import Any

from torch import Tensor, nn

from ..geometry import Dense, Diagonal, as_preconditioner

FORMAT_VERSION = 2
KEY = "torchlmc"


def pack(sampler: Any, saved: dict[str, Any]) -> None:
    """Add the sampler's own state, and only name the modules, which its constructor supplies."""
    saved["param_groups"] = [
        {k: type(v).__name__ if isinstance(v, nn.Module) else v for k, v in group.items()}
        for group in saved["param_groups"]
    ]
    matrix = sampler.preconditioner
    saved["param_groups"][0][KEY] = {
        "format_version": FORMAT_VERSION,
        "sampler": sampler.algorithm_name(),
        "seed": sampler.noise.seed,
        "position": sampler.noise.position,
        "carry": tuple(sampler.chain_state.items()),
        "preconditioner": (next(matrix.buffers()),) if type(matrix) in (Dense, Diagonal) else (),
    }


def check(sampler: Any, saved: dict[str, Any]) -> None:
    """Refuse a state that is not this sampler's, before anything is changed."""
    own = (saved.get("param_groups") or [{}])[0].get(KEY)
    if not isinstance(own, dict):
        raise ValueError(
            "this state dict was not saved by a torchlmc sampler; "
            "to start from an optimizer's run, load the model's weights only"
        )
    if own["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"this state dict has format version {own['format_version']}, and this torchlmc "
            f"reads up to {FORMAT_VERSION}; upgrade torchlmc"
        )
    if own["sampler"] != sampler.algorithm_name():
        raise ValueError(
            f"this state dict belongs to {own['sampler']}, not {sampler.algorithm_name()}; "
            "build the same sampler to continue its chain"
        )


def unpack(sampler: Any, saved: dict[str, Any], old_groups: list[dict[str, Any]]) -> None:
    """Finish torch's loading, which drops the modules, casts state and shares its memory."""
    own = saved["param_groups"][0][KEY]
    groups = zip(sampler.param_groups, old_groups, saved["param_groups"], strict=True)
    for group, old, packed in groups:
        for key, value in old.items():
            if isinstance(value, nn.Module) or (value is None and isinstance(group.get(key), str)):
                group[key] = value
        for p, index in zip(group["params"], packed["params"], strict=True):
            for key, value in saved["state"].get(index, {}).items():
                if isinstance(value, Tensor):
                    sampler.state[p][key] = value.to(p.device, copy=True)
    device, matrices = sampler.all_params()[0].device, own["preconditioner"]
    if own["format_version"] == 1:
        matrices = () if matrices is None else (matrices,)
    sampler.noise.seed, sampler.noise.position = own["seed"], own["position"]
    sampler.chain_state = {key: value.to(device) for key, value in dict(own["carry"]).items()}
    if matrices:
        sampler.preconditioner = as_preconditioner("preconditioner", matrices[0])
    elif type(sampler.preconditioner) in (Dense, Diagonal):
        sampler.preconditioner = None
