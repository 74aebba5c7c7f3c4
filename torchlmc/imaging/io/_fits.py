"""FITS files, through astropy."""

import bz2
import contextlib
import gzip
import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ._format import Format, Metadata, Stored, unlabelled_axes

_BLOCK = 2880
# Cards on how the input was stored, or what it held, which would be false of a result.
_STORAGE = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|NEXTEND|[PG]COUNT|BSCALE|BZERO|BLANK|INHERIT"
    r"|CHECKSUM|DATASUM|DATAMIN|DATAMAX"
)
_COMPANIONS = {name: name for name in ("ERR", "VAR", "WHT", "DQ", "MASK")}
_COMPANIONS |= {"VARIANCE": "VAR", "IVAR": "WHT", "WEIGHT": "WHT", "UNCERT": "ERR"}
_UNCERTAINTIES = {"VarianceUncertainty": "VAR", "InverseVariance": "WHT"}  # by astropy's UTYPE
_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZ": bz2}
_NOTES = ("COMMENT", "HISTORY", "")
_DISTORTION_TABLES = ("D2IMARR", "WCSDVARR")  # extensions that are part of the WCS


class Fits(Format):
    """Rows stay in the file's order, so the header's coordinates hold for the results."""

    magic = (b"SIMPLE  =",)
    family, suffix = "fits", ".fits"

    def recognises(self, path: Path, head: bytes) -> bool:
        if packer := _PACKERS.get(head[:2]):
            with contextlib.suppress(OSError, EOFError), packer.open(path) as packed:
                head = packed.read(16)
        return super().recognises(path, head)

    @contextlib.contextmanager
    def open(self, path: Path) -> Iterator[list[Stored]]:
        fits = _astropy(f"{path} is a FITS file")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fits.verify.VerifyWarning)  # about cards that go unread
            with fits.open(path) as units:
                images = [u for u in units if u.is_image and len(u.shape) > 1 and all(u.shape)]
                yield [self._stored(unit, units, images) for unit in images]

    def _stored(self, unit: Any, units: Any, images: list[Any]) -> Stored:
        header = unit.header.copy()
        if not units[0].shape:  # an empty first unit describes the observation for all
            header.extend(units[0].header, unique=True)
        for card in header.cards:
            card.verify("silentfix+ignore")
        metadata = Metadata(unlabelled_axes(unit.shape), family=self.family)
        metadata.header = {
            key: value
            for key, value in header.items()
            if key not in _NOTES and isinstance(value, str | int | float)
        }
        metadata.spacing, metadata.unit = _pixel_size(metadata.header)
        tables = [u for u in units if u.name in _DISTORTION_TABLES]
        metadata.native = {
            "cards": header.tostring(),
            "tables": [[u.header.tostring(), u.data.tolist()] for u in tables],
        }
        is_main = any(unit is own for own in _measurements(images, units[0]))
        for number, other in enumerate(images if is_main else ()):
            if other.name in _COMPANIONS and (other.shape, other.ver) == (unit.shape, unit.ver):
                kind = _UNCERTAINTIES.get(other.header.get("UTYPE"), _COMPANIONS[other.name])
                metadata.companions[kind] = number
        if "BAYERPAT" in header and header.get("ROWORDER") == "BOTTOM-UP":
            metadata.notes.append("BAYERPAT was read from the last row, as ROWORDER says.")
        return Stored(
            unit.shape, metadata, lambda key: unit.section[key], is_main=is_main, name=unit.name
        )

    def squareness(self, metadata: Metadata) -> float:
        if (steps := _pixel_steps(metadata.header)) is None:
            return 1.0
        return float(abs(np.linalg.det(steps)) / np.hypot(*steps).prod())

    def sky(self, metadata: Metadata, y: NDArray[Any], x: NDArray[Any]) -> NDArray[Any] | None:
        """In ICRS and degrees, through any distortion that the file states."""
        fits = _astropy("the input was a FITS file")
        from astropy import wcs

        tables = [
            fits.ImageHDU(np.array(table, np.float32), fits.Header.fromstring(text))
            for text, table in metadata.native["tables"]
        ]
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError, KeyError):
            units = fits.HDUList([fits.PrimaryHDU(), *tables])
            world = wcs.WCS(_header(metadata), units, naxis=2)
            if world.has_celestial:
                found = world.pixel_to_world(x, y).icrs
                return np.stack((found.ra.deg, found.dec.deg))
        return None

    def write(self, file: BinaryIO, values: NDArray[Any], metadata: Metadata) -> None:
        fits = _astropy("the input was a FITS file")
        cards = [card for card in _header(metadata).cards if not _STORAGE.fullmatch(card.keyword)]
        _write_unit(file, [("SIMPLE", True)], values, [("EXTEND", True), *cards])
        for text, table in metadata.native["tables"]:
            own = fits.Header.fromstring(text).cards
            cards = [card for card in own if not _STORAGE.fullmatch(card.keyword)]
            rest = [("PCOUNT", 0), ("GCOUNT", 1), *cards]
            _write_unit(file, [("XTENSION", "IMAGE")], np.array(table, np.float32), rest)


def _measurements(images: list[Any], first: Any) -> list[Any]:
    """The units that hold the data, and not their errors or their flags."""
    plain = [unit for unit in images if unit.name not in _COMPANIONS]
    return (
        [unit for unit in plain if unit.name in ("SCI", "PRIMARY")]
        or [unit for unit in plain if unit is first]
        or [unit for unit in plain if unit.name in ("IMAGE", "COMPRESSED_IMAGE")]
        or (plain if len(plain) == 1 else [])
    )


def _astropy(reason: str) -> Any:
    try:
        from astropy.io import fits
    except ImportError:
        raise ImportError(f"{reason}, which needs: pip install astropy") from None
    return fits


def _header(metadata: Metadata) -> Any:
    """The input's, with each of its coordinate systems moved as the results are."""
    header = _astropy("").Header.fromstring(metadata.native["cards"])
    systems = [key[6:] for key in header if re.fullmatch("CTYPE1[A-Z]?", key)]
    for axis, shift in zip("21", metadata.shift, strict=False):
        for key in (f"CRPIX{axis}{system}" for system in systems):
            header[key] = header.get(key, 0.0) + shift
    return header


def _write_unit(file: BinaryIO, first: list[Any], values: NDArray[Any], rest: list[Any]) -> None:
    """A plane at a time, since astropy would turn the bytes of the whole array in memory."""
    sizes = [(f"NAXIS{n}", size) for n, size in enumerate(reversed(values.shape), 1)]
    shape = [("BITPIX", -8 * values.itemsize), ("NAXIS", values.ndim), *sizes]
    file.write(_astropy("").Header([*first, *shape, *rest]).tostring().encode("ascii", "replace"))
    for index in np.ndindex(values.shape[:-2]):
        file.write(values[index].astype(values.dtype.newbyteorder(">")).tobytes())
    file.write(bytes(-values.nbytes % _BLOCK))


def _pixel_steps(header: dict[str, Any]) -> NDArray[Any] | None:
    """A column for a pixel's step along each axis, in the header's coordinates, if it has any."""
    numbers = {key: value for key, value in header.items() if not isinstance(value, str)}
    if "CTYPE1" not in header or not {"CD1_1", "CD1_2", "CDELT1", "PC1_1"} & numbers.keys():
        return None

    def entry(i: int, j: int) -> float:
        if "CD1_1" in numbers or "CD1_2" in numbers:
            return numbers.get(f"CD{i}_{j}", 0.0)
        return numbers.get(f"CDELT{i}", 1.0) * numbers.get(f"PC{i}_{j}", float(i == j))

    return np.array([[entry(i, j) for j in (1, 2)] for i in (1, 2)], float)


def _pixel_size(header: dict[str, Any]) -> tuple[dict[str, float], str | None]:
    """The length of a pixel's sides, with their unit."""
    if (steps := _pixel_steps(header)) is None:
        return {}, None
    sides = {axis: math.hypot(*step) for axis, step in zip("XY", steps.T, strict=True)}
    on_sky = re.match(r"RA--|DEC-|..?L[OA][NT]", str(header["CTYPE1"]))
    return sides, header.get("CUNIT1") or ("deg" if on_sky else None)
