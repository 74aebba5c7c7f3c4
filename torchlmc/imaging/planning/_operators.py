"""A user's operator as the `psf` argument of `restore`."""

from dataclasses import replace

import torch
from torch import Tensor

from ..forward import (
    Convolution,
    Forward,
    Frames,
    Operator,
    Scanner,
    makes_pictures,
    makes_views,
    measured_data,
    probe,
)
from ..io import Image
from ..model import Trait, unit_impulse
from ..problem import Layout
from ._optics import Handling, Optics, Psf

_WRONG_ADJOINT = 0.1  # a back-projection that is only interpolated otherwise errs by less
_ROUGH_ADJOINT = 0.01  # which is worth a note


class GivenOperator(Psf):
    """A `LinearOperator` on each plane, or a `Scanner`. It is tried before the run."""

    def optics(self, image: Image, layout: Layout, handling: Handling, like: Tensor) -> Optics:
        forward, operator = super().optics(image, layout, handling, like).forward, self.value
        assert isinstance(forward, Operator)
        data = like.new_zeros(layout.size)
        if (error := probe(operator, data)) > _WRONG_ADJOINT:
            raise ValueError(
                "the operator's adjoint is wrong: <A x, y> and <x, adjoint(y)> differ by "
                f"{error:.0%}. It must be the transpose, and no inverse; linops.Function makes "
                "one from forward alone"
            )
        notes = [f"The operator's adjoint is {error:.0%} off, and the result may be too."]
        if isinstance(operator, Scanner):
            kind = Frames if operator.rim else Operator
            traits = Trait.FOURIER if operator.has_complex_data else Trait.NONE
            traits |= Trait.RAYS if makes_views(operator, data) else Trait.NONE
            forward = kind(operator, like, Trait.ENCODED | traits, operator.dims, operator.rim)
        elif not makes_pictures(operator, data):
            forward = replace(forward, traits=Trait.ENCODED)
        measured = measured_data(operator, data).cpu()
        return Optics(
            forward,
            (),
            notes if error > _ROUGH_ADJOINT else [],
            None if measured.all() else ~measured,
        )

    def _forward(self, layout: Layout, like: Tensor) -> Forward:
        return Operator(self.value, like)


class GivenMask(GivenOperator):
    """A `Mask` of zeros and ones, which is no blur with those pixels missing."""

    def optics(self, image: Image, layout: Layout, handling: Handling, like: Tensor) -> Optics:
        optics = super().optics(image, layout, handling, like)
        return optics._replace(forward=Convolution(unit_impulse(2), source="none"))


class GivenBlur(Psf):
    """A `Blur`, which is its kernel as it stands, under its own boundary."""

    def _forward(self, layout: Layout, like: Tensor) -> Forward:
        self.value.check_input(torch.empty(layout.size, device="meta"))
        return Convolution(self.value.kernel.detach().cpu().double(), self.value.boundary)
