"""FITS, through astropy. Rows stay in their stored order, which viewers show from the bottom up."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._utils.extras import require
from . import axes as layout
from . import in_place
from .features import NODATA
from .picture import Picture, check_size
from .samples import BIT_DEPTH
from .stored import Stored

NAME = "FITS"
SIGNATURE = b"SIMPLE  ="
# The hint in `Picture.native` with the cards that a new file of the same axes takes over.
HEADER = ".fits"
# Cards that describe how the values are stored, which a new file says for itself.
_OF_STORAGE = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX", "INHERIT")
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


class _Image(in_place.Mapped):
    """The physical values `BSCALE·stored + BZERO`. Stored integers that equal `BLANK` are missing."""

    def __init__(self, path: Path, index: int, header: Any, shape: tuple[int, ...], offset: int) -> None:
        super().__init__(path, shape, np.dtype(_TYPES[header["BITPIX"]]), offset)
        self.index = index
        self.has_sums = "CHECKSUM" in header or "DATASUM" in header
        self.scale, self.zero = header.get("BSCALE", 1), header.get("BZERO", 0)
        self.blank = header.get("BLANK") if self.dtype.kind != "f" else None
        half = 1 << (8 * self.stored.itemsize - 1)
        # The format's way to store the integers of the other signedness.
        self.is_flipped = self.dtype.kind != "f" and (self.scale, self.zero) == (1, half if half > 128 else -half)
        self.is_scaled = not self.is_flipped and (self.scale, self.zero) != (1, 0)
        if self.is_flipped:
            self.dtype = np.dtype(f"{'u' if half > 128 else 'i'}{self.stored.itemsize}")
        elif self.is_scaled:
            self.dtype = np.dtype(np.float64)

    def _flipped(self, values: np.ndarray, dtype: np.dtype) -> np.ndarray:
        unsigned = values.view(f"u{values.itemsize}")
        return (unsigned ^ unsigned.dtype.type(1 << (8 * values.itemsize - 1))).view(dtype)

    def __getitem__(self, region: object) -> np.ndarray:
        raw = super().__getitem__(region)
        if self.is_scaled:
            return np.where(raw == self.blank, np.nan, raw * np.float64(self.scale) + self.zero)
        return self._flipped(raw, self.dtype) if self.is_flipped else raw

    def _levels(self) -> tuple[int, int]:
        """The least and the largest integer that is a measurement."""
        ends = np.iinfo(self.stored)
        return ends.min + (self.blank == ends.min), ends.max - (self.blank == ends.max)

    def count_clipped(self, values: np.ndarray) -> int:
        if not self.is_scaled or self.stored.kind == "f":
            return 0
        levels, (least, largest) = np.rint((values - self.zero) / self.scale), self._levels()
        return int(((levels < least) | (levels > largest)).sum())

    def __setitem__(self, region: object, values: np.ndarray) -> None:
        if self.is_flipped:
            values = self._flipped(np.ascontiguousarray(values), self.stored.newbyteorder("="))
        elif self.is_scaled:
            values = (values - self.zero) / self.scale
        if self.is_scaled and self.stored.kind != "f":
            levels = np.rint(values).clip(*self._levels())
            # A measurement must not be rounded into the mark for none.
            levels = np.where(levels == self.blank, levels + np.where(values < levels, -1, 1), levels)
            values = np.where(np.isnan(levels), self.blank or 0, levels)
        super().__setitem__(region, values)

    def finish(self) -> None:
        if not self.has_sums:
            return
        fits = require("astropy.io.fits", NAME)
        with warnings.catch_warnings(action="ignore"):
            units = fits.open(self.path, "update", do_not_scale_image_data=True)
            units[self.index].add_checksum()
            units.close(output_verify="ignore")


def _check_sizes(units: Any) -> None:
    """Refuses a unit of negative size before the next is sought, which would lead back to it for ever."""
    for index, unit in enumerate(units):
        for key in [key for key in unit.header if key.startswith(("NAXIS", "PCOUNT", "GCOUNT"))]:
            if not isinstance(size := unit.header[key], int) or size < 0:
                raise ValueError(f"the header of its unit {index} is damaged: {key} = {size}; fetch or copy it again")


def _chosen(images: dict[str, Any], dataset: str | None) -> str:
    """The number of a unit that is named by that, by its name, or by its name and version as in "SCI,2"."""
    wanted = str(dataset).upper().replace(" ", "")
    matches = [i for i, unit in images.items() if wanted in (i, unit.name.upper(), f"{unit.name.upper()},{unit.ver}")]
    if len(matches) > 1:
        raise ValueError(
            f"several units are named {dataset!r}; choose {' or '.join(matches)} with dataset= (--dataset)"
        )
    labels = [f"{index} ({unit.name})" if unit.name else index for index, unit in images.items()]
    return matches[0] if matches else in_place.chosen(labels, dataset).split()[0]


def _cards(fits: Any, header: Any) -> Any:
    """The cards for a new file: what says where and when, as far as it can be parsed."""
    kept = fits.Header()
    for card in header.copy(strip=True).cards:
        with suppress(fits.VerifyError, ValueError):
            if card.keyword not in _OF_STORAGE:
                kept.append((card.keyword, card.value, card.comment), end=True)
    return kept


def read(path: Path, max_pixels: int, dataset: str | None = None) -> Stored:
    fits = require("astropy.io.fits", NAME)
    # A short file is refused below, and other complaints are about cards that are copied as they are.
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        units = fits.open(file, do_not_scale_image_data=True)
        _check_sizes(units)
        images = {str(index): unit for index, unit in enumerate(units) if unit.is_image and unit.shape}
        index = _chosen(images, dataset)
        unit = images[index]
        if isinstance(unit, fits.CompImageHDU):
            raise ValueError("its image is tile-compressed; unpack it with funpack first")
        check_size(unit.shape, max_pixels)
        array = _Image(path, int(index), unit.header, unit.shape, unit.fileinfo()["datLoc"])
        is_intact = unit.verify_datasum() != 0
        native: dict = in_place.original(NAME, array) | {HEADER: _cards(fits, unit.header)}
    notes = () if is_intact else ("its data does not match the checksum DATASUM, so it was changed or damaged later",)
    nodata = None if array.blank is None or array.is_scaled else array.blank + array.zero
    axes = (layout.UNNAMED * array.ndim + "YX")[-array.ndim :]
    return Stored(array, axes, native=native, notes=notes, lists_x_first=True, nodata=nodata)


def write_new(path: Path, values: np.ndarray, axes: str, picture: Picture) -> set[str]:
    if values.dtype.kind == "c":
        raise ValueError("FITS cannot hold complex values; write a .npy or TIFF file")
    header = picture.native.get(HEADER) if axes == picture.axes else None
    values = values if header is not None else layout.colour_first(values, axes)
    values = values.astype({"bool": np.uint8, "float16": np.float32}.get(values.dtype.name, values.dtype))
    unit = require("astropy.io.fits", NAME).PrimaryHDU(values, header)
    has_blank = picture.nodata is not None and values.dtype.kind in "iu"
    if has_blank:
        unit.header["BLANK"] = int(picture.nodata or 0) - int(unit.header.get("BZERO", 0))
    with path.open("r+b") as file:
        unit.writeto(file, output_verify="silentfix+ignore")
    return {BIT_DEPTH, NODATA} if has_blank else {BIT_DEPTH}
