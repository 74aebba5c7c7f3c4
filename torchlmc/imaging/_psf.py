"""Point-spread functions: reading one, and making it fit to use."""

import codecs
import csv
import os
import re
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from . import _formats
from ._read import read_image

_MAX_TABLE_BYTES = 2**26
# A spreadsheet's error, such as #DIV/0! or #N/A, is no comment: a row would go missing.
_COMMENT = re.compile(r"(?<!#)#(?![A-Z/0]+[!?]|N/?[AVD]\b|#*[,;])")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")


def read_psf(path: str | os.PathLike[str]) -> Tensor:
    """A point-spread function as a matrix, from an image, an NPY file or a text table.

    A table's numbers may be parted by spaces, tabs, commas or semicolons, and may have decimal
    commas. The values are the file's own; `deconvolve` scales them to sum to 1.
    """
    path = Path(path)
    if _formats.opener(path) is None:
        return _read_table(path)
    image = read_image(path)
    if not torch.equal(image, image[:1].expand_as(image)):
        _checks.finite(f"the PSF {path}", image)
        raise ValueError(f"the PSF {path} has {len(image)} channels that differ; save one of them")
    return image[0]


def _read_table(path: Path) -> Tensor:
    if path.stat().st_size > _MAX_TABLE_BYTES:
        raise ValueError(f"{path} is no image, and too large for a table; save the PSF as NPY")
    data = path.read_bytes()
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    stripped = (_COMMENT.split(line)[0].strip(" \x1a") for line in text.splitlines())
    lines = {
        number: line
        for number, line in enumerate(stripped, 1)
        if line.strip('\t,;" ') and not line.strip('"').startswith("sep=")
    }
    if not lines:
        raise ValueError(f"the PSF {path} holds no numbers")
    delimiter, rows = _delimiter(list(lines.values())), []
    for number, line in lines.items():
        try:
            reader = csv.reader([line.rstrip("\t,; ")], delimiter=delimiter, skipinitialspace=True)
            cells = line.replace('"', "").split() if delimiter == " " else next(reader)
            rows.append([float(cell.replace(",", ".").replace("\u2212", "-")) for cell in cells])
        except (ValueError, csv.Error):
            raise ValueError(
                f"line {number} of the PSF {path} is not a row of numbers: {line[:40]!r}; "
                "give an image, an NPY file or a table without headings"
            ) from None
        if len(rows[-1]) != len(rows[0]):
            raise ValueError(
                f"line {number} of the PSF {path} has {len(rows[-1])} numbers, "
                f"and the first row {len(rows[0])}; give every row as many"
            )
    return torch.tensor(rows, dtype=torch.float64, device="cpu")


def _delimiter(lines: list[str]) -> str:
    """Commas part the numbers, unless something else does and they can be decimal commas."""
    if any(";" in line for line in lines):
        return ";"
    rows = [line.replace('"', "").split() for line in lines]
    spaced = all(len(row) > 1 and all(map(_DECIMAL_COMMA.fullmatch, row)) for row in rows)
    return " " if spaced or not any("," in line for line in lines) else ","


def normalised(psf: Any) -> Tensor:
    """The PSF scaled to sum to 1, with a warning if it did not, or if it is far off centre."""
    kernel = _checks.finite("psf", _checks.real_tensor("psf", psf).detach()).cpu().double()
    if kernel.ndim < 2 or kernel.shape[:-2].numel() != 1 or kernel.numel() == 0:
        raise ValueError(f"psf must be one matrix, but has shape {tuple(kernel.shape)}")
    kernel, total = kernel.reshape(kernel.shape[-2:]), float(kernel.sum())
    if not total > 1e-6 * kernel.abs().sum():
        raise ValueError(f"the PSF sums to {total:g}; a blur must have a positive sum")
    if abs(total - 1) > 1e-4:
        warnings.warn(f"the PSF summed to {total:.6g}, and was normalised to 1", stacklevel=4)
    kernel = kernel / total
    offsets = [
        float(kernel.sum(1 - axis) @ torch.arange(size, device="cpu").double()) - size // 2
        for axis, size in enumerate(kernel.shape)
    ]
    if any(abs(off) > max(1, size / 8) for off, size in zip(offsets, kernel.shape, strict=True)):
        warnings.warn(
            f"the PSF is off centre by {offsets[0]:.1f} rows and {offsets[1]:.1f} columns, which "
            "shifts the result; crop it so that its centre is at index size // 2",
            stacklevel=4,
        )
    return kernel
