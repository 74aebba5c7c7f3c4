"""Whether a deconvolution can be trusted: have the chains mixed, and does the model fit?"""

import math

from torch import Tensor

from ..inference import ess_bulk, rhat

MAX_RHAT = 1.1
MIN_ESS = 20
_OUTLIER = 4.0  # standard deviations


def measure_mixing(traces: Tensor) -> dict[str, float]:
    """Medians over the probed pixels: among so many, the worst would always look bad."""
    return {"rhat": float(rhat(traces).median()), "ess": float(ess_bulk(traces).median())}


def measure_fit(residual: Tensor, count: int) -> dict[str, float]:
    """How a draw's residual, of `count` observed values, differs from white noise of size 1.

    That of the mean would not do: it is too small and anticorrelated even if the model is right.
    """
    power = float(residual.square().sum())
    neighbours = [
        float((residual.narrow(axis, 1, size - 1) * residual.narrow(axis, 0, size - 1)).sum())
        for axis, size in zip((-1, -2), reversed(residual.shape), strict=False)
    ]
    return {
        "residual_rms": math.sqrt(power / count),
        "residual_correlation": max(neighbours, key=abs) / (power or 1.0),
        "residual_outliers": int((residual.abs() > _OUTLIER).sum()) / count,
        "observed_values": count,
    }


def judge_mixing(numbers: dict[str, float]) -> tuple[bool, str]:
    """Whether the chains have converged, and a sentence that says so."""
    ess, split_rhat = numbers["ess"], numbers["rhat"]
    if math.isnan(ess):
        return False, "Not converged: there are too few draws to check. Take more draws."
    figures = f"a typical pixel has {ess:.0f} effective draws and an R-hat of {split_rhat:.2f}"
    if ess < MIN_ESS or split_rhat > MAX_RHAT:
        return False, (
            f"Not converged: {figures}, where at least {MIN_ESS} and at most {MAX_RHAT} are "
            "needed. The error bars are probably too small. Take more draws and a longer warm-up."
        )
    return True, (
        f"Converged: {figures}. Its mean is off by about {ess**-0.5:.0%} of its error bar."
    )


def judge_fit(numbers: dict[str, float]) -> tuple[bool, str]:
    """Whether the residual looks like the model's noise, and a sentence that says so."""
    rms, correlation = numbers["residual_rms"], numbers["residual_correlation"]
    outliers, count = numbers["residual_outliers"], numbers["observed_values"]
    chance = 3 / math.sqrt(count)
    faults = []
    if not abs(rms - 1) < 0.1 + chance:
        faults.append(f"it is {rms:.2f} times the size of the noise")
    if not abs(correlation) < 0.05 + chance:
        faults.append(f"neighbouring pixels have a correlation of {correlation:.2f}")
    if outliers > 0.002 + 3 / count:
        faults.append(f"{outliers:.1%} of it lies beyond {_OUTLIER:g} standard deviations")
    if faults:
        return False, (
            f"The residual does not look like noise: {', and '.join(faults)}. Check the PSF, the "
            "boundary, the noise model and any sigma or tau that you gave, and mask bad pixels."
        )
    return True, (
        f"The residual looks like noise: it is {rms:.2f} times the expected size, and "
        f"neighbouring pixels have a correlation of {correlation:.2f}."
    )
