"""Text tables: point-spread functions in, and columns of results out."""

import codecs
import csv
import io
import itertools
import os
import re
import warnings
from collections.abc import Mapping
from pathlib import Path

import torch
from torch import Tensor

from ... import _checks, _files
from ._channels import read_image
from ._formats import is_image
from ._image import Image, open_image

_MAX_TABLE_BYTES = 2**26
# A spreadsheet's error, such as #DIV/0! or #N/A, is no comment: a row would go missing.
_COMMENT = re.compile(r"(?<!#)#(?![A-Z/0]+[!?]|N/?[AVD]\b|#*[,;])")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
# A cell whose first mark must be a thousands separator: it is a space, or another mark follows.
_GROUPED = re.compile(
    r"""(?<![^\t ;"])[1-9]\d{0,2}(?=(\D))"""
    r"""(([\xa0\u202f']\d{3})+([.,]\d+)?|(,\d{3})+\.\d+|(\.\d{3})+,\d+)(?![^\t ;"])"""
)


def read_psf(path: str | os.PathLike[str]) -> Tensor:
    """A point-spread function as a matrix, from an image, an NPY file or a text table.

    A table's numbers may be separated by spaces, tabs, commas or semicolons, and may have decimal
    commas. A mark that could also be a thousands separator, as in 1,200 beside 7, is read as a
    decimal point, with a warning. The values are the file's own; `deconvolve` scales them to sum to
    1.

    Args:
        path: The file.

    Returns:
        A tensor with two axes.

    Raises:
        ValueError: The file is damaged, or in no known format.

    Example:
        >>> from torchlmc import imaging
        >>> import pathlib
        >>> _ = pathlib.Path("psf.csv").write_text("1, 2, 1\\n2, 4, 2\\n1, 2, 1")
        >>> imaging.read_psf("psf.csv").tolist()
        [[1.0, 2.0, 1.0], [2.0, 4.0, 2.0], [1.0, 2.0, 1.0]]
    """
    path = Path(path)
    if not is_image(path):
        return _read_table(path)
    image = read_image(path)
    if not torch.equal(image, image[:1].expand_as(image)):
        _checks.finite(f"the PSF {path}", image)
        raise ValueError(f"the PSF {path} has {len(image)} channels that differ; save one of them")
    return image[0]


def open_psf(path: Path) -> Image:
    """An image file with its axes and spacing, or a text table."""
    return open_image(path) if is_image(path) else Image(_read_table(path))


def _read_table(path: Path) -> Tensor:
    if path.stat().st_size > _MAX_TABLE_BYTES:
        raise ValueError(f"{path} is not an image, and too large for a table; save the PSF as NPY")
    data = path.read_bytes()
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    stripped = (_COMMENT.split(line)[0].strip(" \x1a") for line in text.splitlines())
    lines = {
        number: _ungrouped(line)
        for number, line in enumerate(stripped, 1)
        if line.strip('\t,;" ') and not line.strip('"').startswith(("sep=", "```"))
    }
    lines = dict(itertools.dropwhile(lambda item: _is_heading(item[1]), lines.items())) or lines
    if not lines:
        raise ValueError(f"the PSF {path} holds no numbers")
    delimiter, rows, written = _delimiter(list(lines.values())), [], dict[str, int]()
    for number, line in lines.items():
        try:
            reader = csv.reader([line.rstrip("\t,; ")], delimiter=delimiter, skipinitialspace=True)
            cells = line.replace('"', "").split() if delimiter == " " else next(reader)
            rows.append([float(cell.replace(",", ".").replace("\u2212", "-")) for cell in cells])
            written |= {cell.strip(): number for cell in cells}
        except (ValueError, csv.Error):
            raise ValueError(
                f"line {number} of the PSF {path} is not a row of numbers: {line[:40]!r}; "
                "give an image, an NPY file or a table with headings only above it"
            ) from None
        if len(rows[-1]) != len(rows[0]):
            raise ValueError(
                f"line {number} of the PSF {path} has {len(rows[-1])} numbers, "
                f"and the first row {len(rows[0])}; give every row as many"
            )
    _warn_of_thousands(path, written)
    return torch.tensor(rows, dtype=torch.float64, device="cpu")


def _ungrouped(line: str) -> str:
    """Remove unambiguous thousands separators. A line with only commas between cells has none."""
    if not any(mark in line for mark in '\t ;"'):
        return line
    return _GROUPED.sub(lambda cell: cell[0].replace(cell[1], ""), line)


def _warn_of_thousands(path: Path, written: dict[str, int]) -> None:
    """Warn of a cell such as 1,200 beside 7 or 0.5, whose mark could be a thousands separator.

    `written` gives the line number of each cell.
    """
    has_counts = any(cell.isdecimal() and int(cell) > 1 for cell in written)
    points, commas = ([cell for cell in written if mark in cell] for mark in ".,")
    for marked, others in (points, commas), (commas, points):
        if marked and (has_counts or others) and all(map(_THOUSANDS.fullmatch, marked)):
            warnings.warn(
                f"line {written[marked[0]]} of the PSF {path} has {marked[0]}, which may be "
                "thousands, and was read as a decimal; if that is wrong, save the table with no "
                "mark between thousands",
                stacklevel=4,
            )


def _is_heading(line: str) -> bool:
    """Whether it is mostly words, or starts with two, as a damaged row of numbers does not."""
    cells = [cell for cell in re.split(r'[\s,;"]+', line) if cell]
    is_word = [cell[0].isalpha() and cell.lower() not in ("nan", "inf", "na") for cell in cells]
    return 2 * sum(is_word) >= len(cells) or all(is_word[:2])


def _delimiter(lines: list[str]) -> str:
    """The cell delimiter: a comma, unless there is another and the commas can be decimal ones."""
    if any(";" in line for line in lines):
        return ";"
    rows = [line.replace('"', "").split() for line in lines]
    spaced = all(len(row) > 1 and all(map(_DECIMAL_COMMA.fullmatch, row)) for row in rows)
    return " " if spaced or not any("," in line for line in lines) else ","


def write_table(path: Path, columns: Mapping[str, list[str]]) -> None:
    """Write columns as a CSV file, under their names."""
    text = io.StringIO()
    rows = zip(*columns.values(), strict=True)
    csv.writer(text).writerows([list(columns), *rows])
    with _files.replacing(path) as file:
        file.write(text.getvalue().encode())
