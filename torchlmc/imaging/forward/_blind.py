"""The stand-in for a PSF that is yet to be found in the image."""

from dataclasses import dataclass
from typing import Any

from ..model import Trait
from ._convolution import Convolution
from ._gridded import GriddedBlur

SHAKE = "shake"  # An `UnknownBlur` of this one family is a free-form kernel.
SURE_PHASE_GAIN = 0.03  # Nearly all shakes of studies/shake.py --tuning that reach it gain 2 dB.


@dataclass(frozen=True, eq=False)
class UnknownBlur(Convolution):
    """A PSF of one of these families. Its kernel serves only a first look at the noise.

    Attributes:
        is_error_stated: Whether the user's `error` takes the place of the fit's own.
        places: The rows and the columns of its grid; None lets the image decide.
    """

    families: tuple[str, ...] = ()
    is_error_stated: bool = False
    places: tuple[int, int] | None = None

    @property
    def traits(self) -> Trait:  # type: ignore[override]
        return super().traits | Trait.BLIND

    def with_state(self, state: dict[str, Any]) -> Convolution:
        return (GriddedBlur if "grid" in state else Convolution)(boundary=self.boundary, **state)
