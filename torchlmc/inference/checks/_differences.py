"""Detecting a gradient that disagrees with U, as when a term is detached from autograd."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ._probing import Probed, Slip

# Several finite-difference widths are tried, since no scale is known yet.
_WIDTHS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
_FIRST_WIDTH = (1e-3,)  # which clears most parameters
_TOLERANCE = 0.05  # A gradient this close to the finite differences hardly slows HMC.
# The parts into which suspect entries are split at each level, and the most parameters to search.
_PARTS, _MOST_SEARCHED = 8, 3


class Differences:
    """Compares the gradient at a point, along one direction, with differences of many widths.

    Args:
        scales: About how far each entry moves for a width of 1.
        chains: The rows that one call may take.
    """

    def __init__(self, density: Probed, x: Tensor, grad: Tensor, scales: Tensor, chains: int):
        self._density, self._x, self._at_once = density, x, max(chains, 5)
        # Signs that follow the gradient keep its terms from cancelling.
        self._direction = scales.copysign(grad)
        self._slopes = grad * self._direction
        self._grain = density.parameter_eps * (x * grad).abs()  # what U skips between two floats
        self._wholes = {n: at for n, at in density.space.slices().items() if at.stop > at.start}

    def check_parameters(self) -> None:
        """Raise for a parameter whose entries are off as a whole."""
        for name, (slope, secant) in self.faults(self._wholes).items():
            raise slip(name, slope, secant)

    def faults(self, places: dict[str, slice]) -> dict[str, tuple[float, float]]:
        """The slope and the secant of each place at which they surely differ."""
        suspects, found = dict(places), {}
        for widths in map(self._x.new_tensor, (_FIRST_WIDTH, _WIDTHS)):
            pairs = self._moved([*suspects.values()], widths)
            for name, pair in zip(list(suspects), pairs, strict=True):
                slope, secants = (
                    self._slopes[places[name]].sum(),
                    (pair[0] - pair[1]) / (2 * widths),
                )
                errors = (secants - slope).abs()
                if (errors <= _TOLERANCE * secants.abs()).any():
                    del suspects[name]
                    continue
                grain = self._grain[places[name]].sum()
                rounding = 100 * (self._density.eps * pair.abs().amax(0) + grain)
                is_resolved = 2 * widths * errors > rounding / 4
                # Curvature, a kink and rounding each give differences that change with the width.
                limits = _TOLERANCE * errors[1:].minimum(secants[1:].abs())
                is_sure = (secants.diff().abs() < limits) & is_resolved[1:] & is_resolved[:-1]
                if is_sure.any():
                    found[name] = float(slope), float(secants[1:][is_sure][-1])
        return found

    def worst_entries(self, width: float) -> dict[str, slice]:
        """Find faulty entries by repeated splitting, since a whole parameter can hide one."""
        vectors = {n: at for n, at in self._wholes.items() if at.stop - at.start > 1}
        gaps = self._gaps([*vectors.values()], width)
        usual = [self._slopes[at].mean() for at in vectors.values()]
        scores = {n: float(gap / mean) for n, gap, mean in zip(vectors, gaps, usual, strict=True)}
        suspects = sorted((n for n in scores if scores[n] > _TOLERANCE / 5), key=scores.__getitem__)
        found = {}
        for name in suspects[-_MOST_SEARCHED:]:
            at = vectors[name]
            while (size := at.stop - at.start) > 1:
                starts = range(at.start, at.stop, -(-size // _PARTS))
                parts = [slice(start, min(start + starts.step, at.stop)) for start in starts]
                at = parts[int(self._gaps(parts, width).argmax())]
            found[name] = at
        return found

    def _gaps(self, places: Sequence[slice], width: float) -> Tensor:
        pairs = self._moved(places, self._x.new_tensor([width]))[:, :, 0]
        slopes = self._x.new_tensor([float(self._slopes[at].sum()) for at in places])
        return ((pairs[:, 0] - pairs[:, 1]) / (2 * width) - slopes).abs().nan_to_num(0.0, 0.0)

    def _moved(self, places: Sequence[slice], widths: Tensor) -> Tensor:
        """U as each place alone moves by each width, as (place, forwards or backwards, width)."""
        moves = [(at, step) for at in places for step in (*widths, *-widths)]
        values = [self._x.new_zeros(0)]
        for first in range(0, len(moves), self._at_once):
            own = moves[first : first + self._at_once]
            rows = self._x.repeat(len(own), 1)
            for row, (at, step) in zip(rows, own, strict=True):
                row[at] += step * self._direction[at]
            values.append(self._density(rows)[0])
        return torch.cat(values).view(len(places), 2, len(widths))


def slip(name: str, slope: float, secant: float) -> Slip:
    """The error for a wrong gradient in a parameter, or in one of its entries."""
    return Slip(
        f"the gradient in {name} gives a slope of {slope:.3g}, where U changes at {secant:.3g}. "
        "Part of U is cut off from the autograd graph: look for detach, item, .data, "
        "torch.tensor, NumPy or load_state_dict, and put weights into a module with "
        "torch.func.functional_call"
    )
