"""The table of regions as text, each number to as many digits as its error warrants."""

import math

from torch import Tensor

from ..io import pixel_size
from ._shown import Shown

_ERRORS = dict.fromkeys(("flux", "std", "lower", "upper"), "std")
_ERRORS |= dict.fromkeys(("net", "net_std"), "net_std")


def region_cells(post: Shown, digits: int) -> dict[str, list[str]]:
    """The table's text, by column. Each number is rounded to `digits` digits of its error."""
    columns, metadata = post.regions or {}, post.metadata or {}
    errors = {name: columns[error] for name, error in _ERRORS.items() if name in columns}
    if "x" in columns:
        # A centroid's error is about the flux's relative error times the region's rms width.
        width = columns["pixels"] ** (1 / post.settings["space_axes"]) / 12**0.5
        place = (width * columns["net_std"] / columns["net"].abs()).nan_to_num(1.0).clamp(0.01, 1)
        sizes, unit = pixel_size(metadata.get("spacing", {}), metadata.get("unit"))
        errors |= dict.fromkeys("zyx", place)
        errors |= {f"{axis.lower()}_{unit}": place * size for axis, size in sizes.items()}
        errors |= dict.fromkeys(("ra", "dec"), place * sizes.get("X", 1e-3) / 3600)
    return {name: _cells(column, errors.get(name), digits) for name, column in columns.items()}


def _cells(column: Tensor, errors: Tensor | None, digits: int) -> list[str]:
    each = [0.0] * len(column) if errors is None else errors.tolist()
    return [_rounded(*pair, digits) for pair in zip(column.tolist(), each, strict=True)]


def _rounded(value: float, error: float, digits: int) -> str:
    if not isinstance(value, float):
        return str(value)
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.7g}"
    decimals = digits - 1 - math.floor(math.log10(error))
    value = round(value, decimals) + 0.0
    if abs(decimals) < 10 or not value:
        return f"{value:.{max(decimals, 0) * (decimals < 10)}f}"
    return f"{value:.{decimals + math.floor(math.log10(abs(value)))}e}"
