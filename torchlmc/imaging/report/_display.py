"""Converts floating-point images to 8-bit pictures and figures."""

import base64
import functools
import io
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ._planes import fitted

SPREAD_COLOURS = "magma"
TITLES = "Observation", "Posterior mean", "Posterior standard deviation"
_LONGEST_SIDE = 1024
_WORTH_A_LOSS = 2**17  # bytes


def channels(image: Tensor) -> Tensor:
    """An image as (C, H, W) on the CPU."""
    image = torch.atleast_2d((image.abs() if image.is_complex() else image).detach().cpu())
    return image.reshape(-1, *image.shape[-2:])


def shrunk(image: Tensor) -> Tensor:
    """An image as (C, H, W), averaged down to a size that a page can hold."""
    return fitted(channels(image), _LONGEST_SIDE)


def value_range(image: Tensor) -> tuple[float, float]:
    """A range that holds all but the most extreme values."""
    values = (image.cpu() if image.ndim == 1 else shrunk(image)).numpy()
    values = values[np.isfinite(values)]
    low, high = np.percentile(values, (0.1, 99.9)).tolist() if values.size else (0.0, 0.0)
    return low, high if high > low else low + (abs(low) or 1.0)


def picture(image: Tensor, limits: tuple[float, float], colours: str | None = None) -> NDArray[Any]:
    """8-bit pixels. Three channels are RGB unless there is a colour map; others are averaged."""
    image, (low, high) = channels(image), limits
    image = image.permute(1, 2, 0) if len(image) == 3 and colours is None else image.mean(0)
    levels = (
        (image - low).mul_(255 / (high - low)).nan_to_num_().clamp_(0, 255).round_().byte().numpy()
    )
    if colours is None:
        return levels
    from matplotlib import colormaps

    return colormaps[colours](levels, bytes=True)[..., :3]


def _encoded(pixels: NDArray[Any], kind: str, **options: Any) -> bytes:
    from PIL import Image

    Image.fromarray(pixels).save(buffer := io.BytesIO(), kind, **options)
    return buffer.getvalue()


def png(pixels: NDArray[Any]) -> bytes:
    """8-bit pixels as a PNG file."""
    return _encoded(pixels, "png", compress_level=3)


def embedded(pixels: NDArray[Any], alt: str, is_lossy: bool = False, kind: str = "") -> str:
    """8-bit pixels as an HTML image. With `is_lossy`, a large one may be a JPEG file."""
    name, data = "png", png(pixels)
    if is_lossy and len(data) > _WORTH_A_LOSS:
        name, data = "jpeg", _encoded(pixels, "jpeg", quality=90)
    text = base64.b64encode(data).decode()
    return f'<img class="{kind}" alt="{alt}" src="data:image/{name};base64,{text}">'


def viewable(image: Tensor, limits: tuple[float, float] | None = None) -> bytes:
    """An image as a PNG file."""
    return png(picture(image, limits or value_range(image)))


@functools.cache
def _figure_class() -> type:
    from matplotlib.figure import Figure

    class SelfShowingFigure(Figure):
        def _repr_png_(self) -> bytes:
            """A notebook shows a plain figure only once pyplot has been used."""
            return rendered(self)

    return SelfShowingFigure


def new_figure(width: float, height: float, **margins: float) -> Any:
    """A figure that needs no display. Fixed margins spare it a layout pass."""
    figure = _figure_class()((width, height), dpi=100)
    figure.subplots_adjust(**margins)
    return figure


def pixels_of(figure: Any) -> NDArray[Any]:
    """A figure as 8-bit pixels."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]


def rendered(figure: Any) -> bytes:
    """A figure as a PNG file."""
    return png(pixels_of(figure))


def overview(observation: Tensor, mean: Tensor, std: Tensor) -> Any:
    """The observation, the mean and the uncertainty, side by side."""
    aspect = min(max(mean.shape[-2] / mean.shape[-1], 0.3), 1.5)
    height = 4 * aspect + 0.5
    margins = {"left": 0.005, "right": 0.91, "bottom": 0.1 / height, "top": 1 - 0.4 / height}
    figure = new_figure(13.5, height, wspace=0.02, **margins)
    axes, limits = figure.subplots(1, 3), value_range(mean)
    for axis, image in zip(axes, (observation, mean), strict=False):
        own = limits if image.shape == mean.shape else value_range(image)
        axis.imshow(picture(shrunk(image), own), cmap="gray", vmin=0, vmax=255)
    spread = shrunk(std).mean(0).nan_to_num()
    low, high = value_range(spread)
    shown = axes[2].imshow(spread.numpy(), cmap=SPREAD_COLOURS, vmin=low, vmax=high)
    figure.colorbar(shown, axes[2].inset_axes((1.03, 0, 0.04, 1)), label="in the image's units")
    for axis, title in zip(axes, TITLES, strict=True):
        axis.set_title(title)
        axis.set_axis_off()
    return figure
