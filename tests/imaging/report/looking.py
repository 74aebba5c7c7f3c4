"""What a person sees of a report in a browser."""

import io
import re

import numpy as np
from PIL import Image


def picture(page, name="#picture"):
    shot = page.locator(name).screenshot()
    return np.asarray(Image.open(io.BytesIO(shot)).convert("RGB"), float)


def sampled(page, shape=(32, 48)):
    """The screen's colour in the middle of each pixel."""
    shot = picture(page)
    rows, columns = (
        ((np.arange(n) + 0.5) * dots / n).astype(int)
        for n, dots in zip(shape, shot.shape, strict=False)
    )
    return shot[rows[:, None], columns]


def read(page, y, x, shape=(32, 48)):
    """The place under the pointer, and each channel's value and error bar."""
    (canvas := page.locator("#picture")).wait_for()
    box = canvas.bounding_box()
    across, down = (x + 0.5) / shape[1] * box["width"], (y + 0.5) / shape[0] * box["height"]
    page.mouse.move(box["x"] + across, box["y"] + down)
    text = page.inner_text("#readout")
    return text, np.array(re.findall(r"(\S+) ± (?:at most )?([^\s,]+)", text), float)
