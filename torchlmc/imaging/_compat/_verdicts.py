"""The limits and the words of the checks of results of formats 1 and 2, which hold only numbers."""

import math
from typing import Any

from ..checks import Judgement

_GIVE_NOISE = "Give the camera's gain, or sigma if the noise is the same everywhere."


def judged_as_released(numbers: dict[str, Any]) -> list[Judgement]:
    """The judgements of a part that was stored without any."""
    part = _Part(numbers)
    checks = {"mixing": "rhat", "residual": "residual_rms"}
    checks |= {"PSF": "psf_width", "noise model": "noise_ratio"}
    return [Judgement(name, *part.judge(name)) for name, key in checks.items() if key in numbers]


class _Part:
    """The numbers are its attributes, and one that a release did not store is None."""

    def __init__(self, numbers: dict[str, Any]) -> None:
        vars(self).update(numbers)

    def __getattr__(self, name: str) -> Any:
        return None

    def judge(self, name: str) -> tuple[bool, str]:
        return getattr(self, f"_{name.split()[0].lower()}")()

    def _place(self, index: list[int]) -> str:
        names = ("plane" if self.dims == 3 else "channel", "row", "column")[-len(index) :]
        return ", ".join(f"{name} {at}" for name, at in zip(names, index, strict=True))

    def _correlation_over_limit(self) -> float:
        by_chance = 0.05 + 3 / math.sqrt(self.observed_values)
        limit = max(by_chance, {2: 0.08, 3: 0.15}.get(self.dims, 0))
        return self.residual_correlation / limit * (self.is_white is not False)

    def _advice(self) -> str:
        if not self.noise_may_be_photons:
            return ""
        return (
            " If these are a camera's counts, give its gain: the bright parts are too few to "
            "show how their noise grows."
        )

    def _mixing(self) -> tuple[bool, str]:
        ess, remedy = self.ess, self.mixing_remedy or "Take more draws and a longer warm-up."
        figures = f"a typical pixel has {ess:.0f} effective draws and an R-hat of {self.rhat:.2f}"
        moving = [
            (kind, place, rhat)
            for kind, place, rhat, most in (
                ("pixel", self.worst_pixel, self.worst_pixel_rhat, 2.6),
                ("patch", self.worst_patch, self.worst_patch_rhat, 1.4),
            )
            if place and rhat > most
        ]
        is_gross = (self.misfit_score or 0) > 9 and self.misfit_size > 1.8 * max(
            self.residual_rms, 1
        )
        if math.isnan(ess):
            fault = "there are too few draws to check. Take more draws."
        elif ess < 20 or self.rhat > 1.1:
            fault = (
                f"{figures}, where at least 20 and at most 1.1 are needed. The error bars are "
                f"probably too small. {remedy}"
            )
        elif moving:
            kind, place, rhat = moving[0]
            fault = (
                f"the {kind} at {self._place(place)} has an R-hat of {rhat:.1f}, so it was still "
                f"moving, and its value and error bar may both be wrong. {remedy} A bright point "
                "needs prior='points', if that is not the prior."
            )
        elif is_gross and not self.dims:
            fault = (
                f"around {self._place(self.misfit_place)} the draws stay {self.misfit_size:.0f} "
                "times the noise away from the data, so the values and error bars there are wrong. "
                "Mask it if it is a bad pixel; if it is a bright point, restore it with "
                "prior='points'."
            )
        else:
            error = f"Its mean is off by about {ess**-0.5:.0%} of its error bar"
            if self.precision is not None:
                error += f", and the error bars are good to about {self.precision:.0%}"
            return True, f"Converged: {figures}. {error}."
        return False, f"Not converged: {fault}"

    def _residual(self) -> tuple[bool, str]:
        rms, correlation, count = self.residual_rms, self.residual_correlation, self.observed_values
        has_noise, faults = self.noise_ratio is not None, []
        if not (rms - 1 if has_noise else abs(rms - 1)) < 0.1 + 3 / math.sqrt(count):
            faults.append(f"it is {rms:.2f} times the size of the noise")
        if not abs(self._correlation_over_limit()) < 1:
            faults.append(f"neighbouring pixels have a correlation of {correlation:.2f}")
        if self.residual_outliers > 0.002 + 3 / count:
            faults.append(f"{self.residual_outliers:.1%} of it lies beyond 4 standard deviations")
        if has_noise and self.misfit_score > 6:
            place = self._place(self.misfit_place)
            faults.append(f"around {place} it is {self.misfit_size:.1f} times the noise")
        if not faults:
            return True, (
                f"The residual looks like noise: it is {rms:.2f} times the expected size, and "
                f"neighbouring pixels have a correlation of {correlation:.2f}."
            )
        remedy = (
            "Check the PSF, the boundary, the noise model and any sigma or tau that you gave, and "
            "mask bad pixels."
        )
        if has_noise:
            made = ["noise model", *(["PSF"] if self.psf_width is not None else [])]
            causes = [name for name in made if not self.judge(name)[0]]
            remedy = f"Mend the {' and the '.join(causes)} first."
            if not causes:
                remedy = (
                    "No scene explains the image there. Mask any hot pixels or cosmic rays; "
                    "otherwise the PSF is too wide or of the wrong shape, or the scene is bright "
                    "points, which need prior='points'."
                )
            remedy += "" if "noise model" in causes else self._advice()
        return False, f"The residual does not look like noise: {', and '.join(faults)}. {remedy}"

    def _psf(self) -> tuple[bool, str]:
        is_lost = self.is_white and (self.lost_detail or 0) > 1.15
        if self.psf_width <= 0.9 and self.psf_gain >= 0.15:
            sign = f"detail that only one at most {self.psf_width:g} times as wide lets through"
        elif (is_lost or self._correlation_over_limit() > 1) and self._noise()[0]:
            sign = "detail that no blurred scene matched, as a wide or misshapen PSF leaves"
        else:
            return (
                True,
                "The blur fits: the image has no detail that it could not have let through.",
            )
        return False, (
            f"The PSF seems too wide: the image has {sign}, so the result rings. Check the PSF and "
            "its pixel size. Noise that was smoothed, as by denoising or demosaicing, looks the "
            "same: use the raw data."
        )

    def _noise(self) -> tuple[bool, str]:
        ratio, model = self.noise_ratio, self.noise
        if (level := self.noise_is_unknown_above) is not None:
            return False, (
                f"The noise could not be measured above values of {level:.4g}, where the PSF is "
                f"too sharp to tell it from detail, so {model} may be far too small there. "
                f"{_GIVE_NOISE} If those values are hot pixels or cosmic rays, mask them."
            )
        is_small = self.lost_detail is not None and self.lost_detail < 0.7
        if self.noise_was_measured and is_small and self._correlation_over_limit() > 1:
            return False, (
                f"The noise is smaller than {model}: the PSF is so sharp that fine detail passed "
                f"for noise, and is smoothed away. {_GIVE_NOISE}"
            )
        if max(ratio, 1 / ratio) <= 1.5 * math.exp(3 * self.noise_ratio_error):
            return True, f"The model of the image's scatter is {model}.{self._advice()}"
        remedy = "Correct it, or leave the noise unset to have it measured."
        if self.noise_was_measured:
            remedy = self._advice().strip() or (
                "The image may have been processed; use the raw data, or give a Noise of your own."
            )
        return False, (
            f"The noise level is wrong: at values near {self.noise_level:.4g} the image has "
            f"{ratio:.2g} times the noise of {model}, so the error bars are wrong. {remedy}"
        )
