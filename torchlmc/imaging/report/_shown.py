"""The attributes of a `Posterior` that a report reads."""

from typing import Any, Protocol

from torch import Tensor

from ..checks import Judgement


class Shown(Protocol):
    """Stands in for `Posterior`, which documents these attributes but is in a higher layer."""

    mean: Tensor
    std: Tensor
    lower: Tensor
    upper: Tensor
    observation: Tensor
    residual: Tensor
    traces: Tensor
    block_std: dict[int, Tensor]
    sigma: float
    tau: float
    settings: dict[str, Any]
    regions: dict[str, Tensor] | None
    parts: list[dict[str, Any]]
    notes: list[str]
    psfs: list[dict[str, Any]]
    metadata: dict[str, Any] | None
    doubts: Tensor | None
    draws: Tensor | None
    labels: Tensor | None

    @property
    def checks(self) -> list[Judgement]:
        """The outcome of each check."""


def is_bottom_up(post: Shown) -> bool:
    """Whether row 0 belongs at the bottom, as in a FITS image that does not say otherwise."""
    metadata = post.metadata or {}
    is_top_down = metadata.get("header", {}).get("ROWORDER") == "TOP-DOWN"
    return metadata.get("family") == "fits" and not is_top_down


def is_scanned(post: Shown) -> bool:
    """Whether the data are indirect measurements, such as a sinogram or k-space."""
    return bool(post.parts) and post.parts[0].get("is_encoded", False)
