"""A placeholder for a PSF that has yet to be estimated from the image."""

from dataclasses import dataclass
from typing import Any

from ..model import Trait
from ._convolution import Convolution
from ._gridded import GriddedBlur

SHAKE = "shake"  # An `UnknownBlur` of this one family is a free-form kernel.
# In `scripts/studies/shake.py --tuning`, nearly every camera-shake kernel that reaches this phase
# gain improves the PSNR by 2 dB.
SURE_PHASE_GAIN = 0.03


@dataclass(frozen=True, eq=False)
class UnknownBlur(Convolution):
    """An unknown PSF from one of the `families`. `kernel` serves only the first noise estimate.

    Attributes:
        is_error_stated: Whether the user's `error` replaces the error that the fit estimates.
        places: The numbers of rows and columns in the PSF grid; None chooses them from the image.
    """

    families: tuple[str, ...] = ()
    is_error_stated: bool = False
    places: tuple[int, int] | None = None

    @property
    def traits(self) -> Trait:  # type: ignore[override]
        return super().traits | Trait.BLIND

    def with_state(self, state: dict[str, Any]) -> Convolution:
        return (GriddedBlur if "grid" in state else Convolution)(boundary=self.boundary, **state)
