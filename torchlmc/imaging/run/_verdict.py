"""Whether a restoration can be trusted. Each check names what it found, where, and the remedy.

A check reads the numbers of one part: an image, or a tile of one. It returns None if they are not
there, as in what `deconvolve` returns.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from ._measures import OUTLIER

MAX_RHAT = 1.1
MIN_ESS = 20
MAX_PIXEL_RHAT, MAX_PATCH_RHAT = 2.6, 1.4
_MAX_MISFIT = 6.0
_MAX_NOISE_RATIO = 1.5
_LEAST_LOST_DETAIL, _MOST_LOST_DETAIL = 0.7, 1.15
_MAX_WIDTH, _MIN_WIDTH_GAIN = 0.9, 0.15
# A prior that is not quite the scene's leaves this much in the residual, by the number of axes.
_MAX_CORRELATION = {2: 0.08, 3: 0.15}

Numbers = dict[str, Any]


class Judgement(NamedTuple):
    """The outcome of one check."""

    check: str
    passed: bool
    text: str


def _place(numbers: Numbers, key: str) -> str:
    place = numbers[key]
    names = ("plane" if numbers.get("dims") == 3 else "channel", "row", "column")[-len(place) :]
    return ", ".join(f"{name} {at}" for name, at in zip(names, place, strict=True))


def worst_part(numbers: Numbers) -> str | None:
    """Where the chains were still moving, if anywhere."""
    for part, limit in (("pixel", MAX_PIXEL_RHAT), ("patch", MAX_PATCH_RHAT)):
        if (value := numbers.get(f"worst_{part}_rhat", 0)) > limit:
            return f"the {part} at {_place(numbers, f'worst_{part}')} has an R-hat of {value:.1f}"
    return None


def _misses_one_place(numbers: Numbers) -> bool:
    """Whether the chains came near the data but for one place, which they miss grossly."""
    is_gross = numbers.get("misfit_score", 0) > 1.5 * _MAX_MISFIT
    return is_gross and numbers["misfit_size"] > 1.8 * max(numbers["residual_rms"], 1)


def judge_mixing(numbers: Numbers) -> Judgement:
    """Whether the chains have converged, in the worst part of the image as in a typical one."""
    ess, split_rhat = numbers["ess"], numbers["rhat"]
    figures = f"a typical pixel has {ess:.0f} effective draws and an R-hat of {split_rhat:.2f}"
    remedy = numbers.get("mixing_remedy", "Take more draws and a longer warm-up.")
    if math.isnan(ess):
        fault = "there are too few draws to check. Take more draws."
    elif ess < MIN_ESS or split_rhat > MAX_RHAT:
        fault = (
            f"{figures}, where at least {MIN_ESS} and at most {MAX_RHAT} are needed. The error "
            f"bars are probably too small. {remedy}"
        )
    elif worst := worst_part(numbers):
        fault = (
            f"{worst}, so it was still moving, and its value and error bar may both be wrong. "
            f"{remedy} A bright point needs prior='points', if that is not the prior."
        )
    elif "noise_ratio" not in numbers and _misses_one_place(numbers):  # else the residual says so
        fault = (
            f"around {_place(numbers, 'misfit_place')} the draws stay {numbers['misfit_size']:.0f} "
            "times the noise away from the data, so the values and error bars there are wrong. "
            "Mask it if it is a bad pixel; if it is a bright point, restore it with prior='points'."
        )
    else:
        precision = f"Its mean is off by about {ess**-0.5:.0%} of its error bar"
        if "error_of_mean" in numbers:
            precision = f"The mean is off by about {numbers['error_of_mean']:.0%} of its error bars"
        if "precision" in numbers:
            precision += f", and the error bars are good to about {numbers['precision']:.0%}"
        return Judgement("mixing", True, f"Converged: {figures}. {precision}.")
    return Judgement("mixing", False, f"Not converged: {fault}")


def _most_correlation(numbers: Numbers) -> float:
    by_chance = 0.05 + 3 / math.sqrt(numbers["observed_values"])
    return max(by_chance, _MAX_CORRELATION.get(numbers.get("dims", 0), 0))


def judge_fit(numbers: Numbers) -> Judgement:
    """Whether the residual looks like the model's noise."""
    rms, correlation = numbers["residual_rms"], numbers["residual_correlation"]
    outliers, count = numbers["residual_outliers"], numbers["observed_values"]
    chance, faults = 3 / math.sqrt(count), []
    # Where the noise was held against the image itself, only too large a residual is news.
    is_measured = "noise_ratio" in numbers
    if not (rms - 1 if is_measured else abs(rms - 1)) < 0.1 + chance:
        faults.append(f"it is {rms:.2f} times the size of the noise")
    if numbers.get("is_white", True) and not abs(correlation) < _most_correlation(numbers):
        faults.append(f"neighbouring pixels have a correlation of {correlation:.2f}")
    if outliers > 0.002 + 3 / count:
        faults.append(f"{outliers:.1%} of it lies beyond {OUTLIER:g} standard deviations")
    if is_measured and numbers["misfit_score"] > _MAX_MISFIT:
        size, place = numbers["misfit_size"], _place(numbers, "misfit_place")
        faults.append(f"around {place} it is {size:.1f} times the noise")
    if not faults:
        text = (
            f"The residual looks like noise: it is {rms:.2f} times the expected size, and "
            f"neighbouring pixels have a correlation of {correlation:.2f}."
        )
        return Judgement("residual", True, text)
    remedy = "Check the PSF, the boundary, the noise model and any sigma or tau that you gave, and "
    remedy += "mask bad pixels."
    if is_measured:
        causes = [c.check for c in (judge_noise(numbers), judge_psf(numbers)) if c and not c.passed]
        remedy = f"Mend the {' and the '.join(causes)} first." if causes else _UNEXPLAINED
        remedy += "" if "noise model" in causes else _photon_doubt(numbers)
    text = f"The residual does not look like noise: {', and '.join(faults)}. {remedy}"
    return Judgement("residual", False, text)


_UNEXPLAINED = (
    "No scene explains the image there. Mask any hot pixels or cosmic rays; otherwise the PSF is "
    "too wide or of the wrong shape, or the scene is bright points, which need prior='points'."
)


def _photon_doubt(numbers: Numbers) -> str:
    if not numbers.get("noise_may_be_photons"):
        return ""
    return (
        " If these are a camera's counts, give its gain: the bright parts are too few to show "
        "how their noise grows."
    )


def _leaves_detail(numbers: Numbers) -> bool:
    """Whether the residual holds detail, and not merely because the noise model is wrong."""
    if (noise := judge_noise(numbers)) and not noise.passed:
        return False
    is_lost = numbers["is_white"] and numbers.get("lost_detail", 0) > _MOST_LOST_DETAIL
    return is_lost or _is_correlated(numbers)


def judge_psf(numbers: Numbers) -> Judgement | None:
    """Whether the image is as soft as the PSF says."""
    if "psf_width" not in numbers:
        return None
    if numbers["psf_width"] <= _MAX_WIDTH and numbers["psf_gain"] >= _MIN_WIDTH_GAIN:
        sign = f"detail that only one at most {numbers['psf_width']:g} times as wide lets through"
    elif _leaves_detail(numbers):
        sign = "detail that no blurred scene matched, as a wide or misshapen PSF leaves"
    else:
        text = "The blur fits: the image has no detail that it could not have let through."
        return Judgement("PSF", True, text)
    text = (
        f"The PSF seems too wide: the image has {sign}, so the result rings. Check the PSF and its "
        "pixel size. Noise that was smoothed, as by denoising or demosaicing, looks the same: use "
        "the raw data."
    )
    return Judgement("PSF", False, text)


_GIVE_NOISE = "Give the camera's gain, or sigma if the noise is the same everywhere."


def _is_correlated(numbers: Numbers) -> bool:
    return numbers["is_white"] and numbers["residual_correlation"] > _most_correlation(numbers)


def _took_detail_for_noise(numbers: Numbers) -> bool:
    """A wide PSF leaves more than the noise in some band. This leaves far less in all."""
    is_small = numbers.get("lost_detail", 1) < _LEAST_LOST_DETAIL
    return numbers["noise_was_measured"] and is_small and _is_correlated(numbers)


def judge_noise(numbers: Numbers) -> Judgement | None:
    """Whether the noise model agrees with the noise that the image shows."""
    if "noise_ratio" not in numbers:
        return None
    ratio, model = numbers["noise_ratio"], numbers["noise"]
    if (level := numbers.get("noise_is_unknown_above")) is not None:
        text = (
            f"The noise could not be measured above values of {level:.4g}, where the PSF is too "
            f"sharp to tell it from detail, so {model} may be far too small there. {_GIVE_NOISE} "
            "If those values are hot pixels or cosmic rays, mask them."
        )
        return Judgement("noise model", False, text)
    if _took_detail_for_noise(numbers):
        text = (
            f"The noise is smaller than {model}: the PSF is so sharp that fine detail passed for "
            f"noise, and is smoothed away. {_GIVE_NOISE}"
        )
        return Judgement("noise model", False, text)
    if max(ratio, 1 / ratio) <= _MAX_NOISE_RATIO * math.exp(3 * numbers["noise_ratio_error"]):
        text = f"The model of the image's scatter is {model}.{_photon_doubt(numbers)}"
        return Judgement("noise model", True, text)
    remedy = "Correct it, or leave the noise unset to have it measured."
    if numbers["noise_was_measured"]:
        remedy = "The image may have been processed; use the raw data, or give a Noise of your own."
        remedy = _photon_doubt(numbers).strip() or remedy
    text = (
        f"The noise level is wrong: at values near {numbers['noise_level']:.4g} the image has "
        f"{ratio:.2g} times the noise of {model}, so the error bars are wrong. {remedy}"
    )
    return Judgement("noise model", False, text)


def misfits(numbers: Numbers) -> bool:
    """Whether the model fails all over the image, which no longer run can mend."""
    checks = judge_psf(numbers), judge_fit(numbers | {"misfit_score": 0.0})
    return any(check is not None and not check.passed for check in checks)


def judge(parts: Sequence[Numbers]) -> list[Judgement]:
    """Each check on the first part that fails it, or else on the first part."""
    found = []
    for check in (judge_mixing, judge_fit, judge_psf, judge_noise):
        outcomes = [(part.get("name"), outcome) for part in parts if (outcome := check(part))]
        failed = [(name, outcome) for name, outcome in outcomes if not outcome.passed]
        for name, outcome in (failed or outcomes)[:1]:
            text = outcome.text
            if name and len(outcomes) > 1:
                others = f"{len(failed)} of {len(outcomes)} parts fail" if failed else "all pass"
                text += f" (This is {name}; {others}.)"
            found.append(outcome._replace(text=text))
    return found
