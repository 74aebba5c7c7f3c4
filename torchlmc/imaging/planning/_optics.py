"""An entry of `restore`'s `psf` argument, and the forward model that it gives an image."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ..forward import (
    Forward,
)
from ..io import Image
from ..problem import Layout


class Optics(NamedTuple):
    """A forward model, with a sentence for each change to its PSF and for each assumption."""

    forward: Forward
    changes: Sequence[str] = ()
    notes: Sequence[str] = ()
    unmeasured: Tensor | None = None  # True at the data that carry no information about the scene.
    shift: Sequence[float] = (0.0, 0.0)  # of the scene in its plane, by the centring of its PSF
    continuation: Sequence[str] = ()  # These changes are undone if the stack shows no haze.


class Handling(NamedTuple):
    """`restore`'s arguments `prepare_psf`, `boundary`, `psf_error` and `psf_grid`."""

    prepare: bool
    boundary: str
    error: float | None
    places: tuple[int, int] | None = None


class Psf:
    """One entry of `restore`'s `psf` argument.

    Attributes:
        value: The entry as it was given. In this base class it is a `Forward`.
        spacing: What its file says of its pixel size.
    """

    spacing: Any = None
    is_given = True  # by the user

    def __init__(self, value: Any, dims: int) -> None:
        self.value, self.dims = value, dims

    def optics(self, image: Image, layout: Layout, handling: Handling, like: Tensor) -> Optics:
        """The forward model for this image, whose values will be `like` this tensor."""
        boundary = handling.boundary
        if handling.error:
            raise ValueError(
                f"psf_error={handling.error} is for a kernel, not an operator; drop it"
            )
        if boundary not in ("valid", getattr(self.value, "boundary", None)):
            raise ValueError(f"boundary={boundary!r} is for a kernel; build it into the operator")
        return Optics(self._forward(layout, like))

    def _forward(self, layout: Layout, like: Tensor) -> Forward:
        return self.value

    def records(self, optics: Optics, forwards: Sequence[Any]) -> list[dict[str, Any]]:
        """Its entries in `Posterior.psfs`, from the forward models of its channels."""
        return []
