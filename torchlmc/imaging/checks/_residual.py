"""Whether a draw's residual is white noise of unit variance, overall and in each patch.

The posterior mean's residual is unsuitable: it is too small and anticorrelated even if the model
is right.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..model import Trait
from ._base import Check, CheckInputs, Findings, Judgement, pooled_in_planes

_OUTLIER = 4.0  # standard deviations
_WINDOWS = (1, 3, 7, 15)
_NEAR = _WINDOWS[-1] // 2
_TOLERATED_POWER = 1.3  # of a patch, as a prior that is not quite right makes it
_SLIGHT_ERROR = 0.1  # of a PSF; in studies/verdicts.py one so far off still restores
_OF_A_SCANNER = (
    "No scene explains the data through this operator. Check its geometry, and mask bad values. "
    "If you gave the noise, leave it out, so that the operator is allowed an error."
)
_OF_COILS = (
    "The misfit lies where the signal is strongest, in the middle of k-space, as errors in the "
    "coils' sensitivity maps leave it. Estimate the maps from more calibration lines. Slow "
    "changes of brightness may be off by more than the error bars say."
)
_OF_ONE_PLACE = (
    "The rest of the image fits. If that place is a blemish, such as a hot pixel, a scratch or a "
    "cosmic ray, cover it with --mask. If it is a bright point or a sharp edge, the PSF is too "
    "wide or has the wrong shape; correct it, or leave it out to have it found."
)
_UNEXPLAINED = (
    "No scene explains the image under this PSF. Check the PSF's width and shape, and cover any "
    "bad pixels with --mask. If the image holds only stars or other points, try --prior points."
)


@dataclass
class PaperResidualCheck(Check):
    """The misfit is the patch, of any of a few sizes, whose residual is least like noise."""

    residual_rms: float
    residual_correlation: float
    residual_outliers: float
    observed_values: int
    misfit_score: float = 0.0
    misfit_size: float = 0.0
    misfit_place: list[int] = field(default_factory=list)

    name = "residual"
    # All lie above what the right models of studies/verdicts.py leave, under an imperfect prior.
    max_misfit, max_excess = 6.0, 0.1

    @classmethod
    def measure(cls, inputs: CheckInputs) -> Self:
        residual, count = inputs.residual, inputs.observed_values
        size, correlation = _size_and_correlation(residual, count)
        residual = cls._forgiven(residual, inputs)
        outliers = int((residual.abs() > _OUTLIER).sum()) / count
        misfit = _misfit(torch.atleast_2d(residual).square(), inputs)
        return cls(size, correlation, outliers, count, *misfit)

    @staticmethod
    def _forgiven(residual: Tensor, inputs: CheckInputs) -> Tensor:
        """The residual for the local tests, scaled down where some misfit is expected."""
        return residual

    def correlation_over_limit(self, found: Findings) -> float:
        """The lag-1 autocorrelation over its limit, with its sign."""
        return self.residual_correlation / self._correlation_limit(found)

    def _correlation_limit(self, found: Findings) -> float:
        return 0.05 + 3 / math.sqrt(self.observed_values)

    def _excess(self) -> float:
        return abs(self.residual_rms - 1)

    def misses_one_place(self) -> bool:
        """Whether the chains came near the data but for one place, which they miss grossly."""
        is_gross = self.misfit_score > 1.5 * self.max_misfit
        return is_gross and self.misfit_size > 1.8 * max(self.residual_rms, 1)

    def _faults(self, found: Findings) -> list[str]:
        count, faults = self.observed_values, []
        if not self._excess() < self.max_excess + 3 / math.sqrt(count):
            faults.append(f"it is {self.residual_rms:.2f} times the size of the noise")
        if not abs(self.correlation_over_limit(found)) < 1:
            faults.append(
                f"neighbouring pixels have a correlation of {self.residual_correlation:.2f}"
            )
        if (outliers := self.residual_outliers) > 0.002 + 3 / count:
            faults.append(f"{outliers:.1%} of it lies beyond {_OUTLIER:g} standard deviations")
        return faults

    def _remedy(self, found: Findings) -> str:
        return (
            "Check the PSF, the boundary, the noise model and any sigma or tau that you gave, and "
            "mask bad pixels."
        )

    def judge(self, found: Findings) -> Judgement:
        if faults := self._faults(found):
            text = f"The residual does not look like noise: {', and '.join(faults)}."
            return Judgement(self.name, False, f"{text} {self._remedy(found)}")
        text = (
            f"The residual looks like noise: it is {self.residual_rms:.2f} times the expected "
            f"size, and neighbouring pixels have a correlation of {self.residual_correlation:.2f}."
        )
        return Judgement(self.name, True, text)


@dataclass
class ResidualCheck(PaperResidualCheck):
    """The residual check of `restore`. A small residual passes, as `NoiseCheck` covers that.

    `psf_share` is the mean share of the variance that is the PSF's error, and is not white.
    `blames_coil_maps` says whether the strongest 1% of several coils' data misfit the most.
    Where a place misfits, `misfit_peak` is the largest residual of the mean there, which is what
    the report shows, and `is_local` says whether the rest of the image fits.
    """

    is_white: bool = True
    psf_share: float = 0.0
    blames_coil_maps: bool | None = None
    misfit_peak: float | None = None
    is_local: bool | None = None

    max_correlations = {2: 0.08, 3: 0.15}  # noqa: RUF012  (by the number of axes)

    @classmethod
    def measure(cls, inputs: CheckInputs) -> Self:
        weights, is_white = inputs.model.likelihood.weights, not inputs.term.read.is_compressed
        share = 0.0 if weights is None else 1 - float(weights.mean())
        record = replace(super().measure(inputs), is_white=is_white, psf_share=share)
        if Trait.FOURIER in inputs.traits and inputs.term.forward.coils() is not None:
            # A coil map's error scales with the signal, so it shows in the strongest samples.
            signal, squares = inputs.model.observation.y.abs().flatten(), inputs.residual.square()
            strongest = squares.flatten()[signal.topk(len(signal) // 100 + 1).indices]
            record.blames_coil_maps = bool(strongest.mean() > 2 * squares.mean())
        if record.misfit_score > cls.max_misfit and inputs.mean_residual is not None:
            record._look_closer(inputs, inputs.mean_residual.abs())
        return record

    def _look_closer(self, inputs: CheckInputs, sizes: Tensor) -> None:
        """Move the place to the largest residual near it, and judge the rest of the image."""
        middle, near = np.subtract(self.misfit_place, inputs.origin or 0), torch.zeros_like(sizes)
        rows, columns = (slice(max(at - _NEAR, 0), at + _NEAR + 1) for at in middle[-2:])
        near[*middle[:-2], rows, columns] = 1
        self.misfit_peak, self.misfit_place = inputs.worst_patch(sizes * near, 1, 1)
        is_rest = ~self._misfitting(inputs)
        rest = inputs.residual * is_rest
        count = max(int(is_rest.sum()) - is_rest.numel() + self.observed_values, 1)
        size, correlation = _size_and_correlation(rest, count)
        self.is_local = (
            2 * count > self.observed_values
            and size < 1 + self.max_excess
            and correlation < max(self.max_correlations.values()) + self.psf_share
        )

    @staticmethod
    def _forgiven(residual: Tensor, inputs: CheckInputs) -> Tensor:
        """Bright edges show even a slight error of the PSF far above the noise."""
        if (share := inputs.term.noise_share(inputs.model.observation, _SLIGHT_ERROR)) is None:
            return residual
        weights = inputs.model.likelihood.weights
        return residual * (share if weights is None else share / weights).sqrt().to(residual)

    def _correlation_limit(self, found: Findings) -> float:
        # Unexplained detail is positively correlated, so that sign gets the stricter limit.
        most = self.max_correlations[found.dims if self.residual_correlation > 0 else 3]
        limit = max(super()._correlation_limit(found), most)
        return limit + self.psf_share if self.is_white else math.inf

    def _excess(self) -> float:
        return self.residual_rms - 1

    def is_fatal(self, found: Findings) -> bool:
        """In a stack, a gross local misfit spreads out-of-focus light over all the rest."""
        is_gross = found.dims == 3 and self.misfit_score > 2 * self.max_misfit
        return is_gross or bool(super()._faults(found))

    def where(self, inputs: CheckInputs, found: Findings) -> Tensor | None:
        """The patches that misfit, and the pixels beside them."""
        is_local = self.is_local or not super()._faults(found)
        return self._misfitting(inputs) if is_local and Trait.PICTURE in inputs.traits else None

    def place(self, found: Findings) -> list[int] | None:
        return self.misfit_place if self.misfit_score > self.max_misfit else None

    def _misfitting(self, inputs: CheckInputs) -> Tensor:
        squares = self._forgiven(inputs.residual, inputs).square()
        marked = torch.zeros_like(squares, dtype=torch.bool)
        for side in _WINDOWS:  # what a smaller patch explains does not mark a larger one
            power = pooled_in_planes(functional.avg_pool2d, squares.where(~marked, 1), side)
            is_poor = _score(power, side**2) > min(self.max_misfit, 0.9 * self.misfit_score)
            marked |= pooled_in_planes(functional.max_pool2d, is_poor.float(), side + 4) > 0
        return marked

    def _faults(self, found: Findings) -> list[str]:
        if self.misfit_score <= self.max_misfit:
            return super()._faults(found)
        size = self.misfit_peak or self.misfit_size
        local = f"at {found.place(self.misfit_place)} it reaches {size:.1f} times the noise"
        return [local] if self.is_local else [*super()._faults(found), local]

    def _remedy(self, found: Findings) -> str:
        if (noise := found.records.get("noise model")) is None:
            return _OF_COILS if self.blames_coil_maps else _OF_A_SCANNER
        causes = list(filter(found.fails, (noise.name, "PSF")))
        if self.is_local:
            return _OF_ONE_PLACE
        if causes:
            return f"Mend the {' and the '.join(causes)} first."
        return _UNEXPLAINED + noise.advice()


def _size_and_correlation(residual: Tensor, count: int) -> tuple[float, float]:
    """The rms of so many values, and the larger correlation between neighbours along an axis."""
    power = float(residual.square().sum())
    neighbours = [
        float((residual.narrow(axis, 1, size - 1) * residual.narrow(axis, 0, size - 1)).sum())
        for axis, size in zip((-1, -2), reversed(residual.shape), strict=False)
    ]
    return math.sqrt(power / count), max(neighbours, key=abs) / (power or 1.0)


def _score(power: Any, pixels: int) -> Any:
    """A patch's chi-square as a standard normal, by Wilson and Hilferty's root."""
    spread = 2 / (9 * pixels)
    return ((power / _TOLERATED_POWER) ** (1 / 3) - 1 + spread) / math.sqrt(spread)


def _misfit(squares: Tensor, inputs: CheckInputs) -> tuple[float, float, list[int]]:
    found = []
    for side in _WINDOWS:
        power, place = inputs.worst_patch(squares, side, (side + 2) // 3)
        pixels = math.prod(min(side, size) for size in squares.shape[-2:])
        found.append((_score(power, pixels), math.sqrt(power), place))
    return max(found)
