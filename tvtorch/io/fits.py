"""FITS, through astropy. Rows stay in their stored order, which viewers show from the bottom up."""

import warnings
from pathlib import Path

import numpy as np

from .._utils.extras import require
from . import axes as layout
from . import in_place
from .picture import Picture, check_size
from .samples import DEPTH
from .stored import Stored

NAME = "FITS"
SIGNATURE = b"SIMPLE  ="
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


class _Image(in_place.Mapped):
    """The physical values `BSCALE·stored + BZERO`. Stored integers that equal `BLANK` are missing."""

    def __init__(self, path: Path, index: int, header: dict, shape: tuple[int, ...], offset: int) -> None:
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

    def __setitem__(self, region: object, values: np.ndarray) -> None:
        if self.is_flipped:
            values = self._flipped(np.ascontiguousarray(values), self.stored.newbyteorder("="))
        elif self.is_scaled:
            values = (values - self.zero) / self.scale
        if self.is_scaled and self.stored.kind != "f":
            levels = np.rint(values).clip(np.iinfo(self.stored).min, np.iinfo(self.stored).max)
            values = np.where(np.isnan(levels), self.blank or 0, levels)
        super().__setitem__(region, values)

    def finish(self) -> None:
        if self.has_sums:
            with require("astropy.io.fits", NAME).open(self.path, "update", do_not_scale_image_data=True) as units:
                units[self.index].add_checksum()


def read(path: Path, max_pixels: int, dataset: str | None = None) -> Stored:
    fits = require("astropy.io.fits", NAME)
    # A short file is refused below, and other complaints are about cards that are copied as they are.
    with warnings.catch_warnings(action="ignore"), fits.open(path, do_not_scale_image_data=True) as units:
        images = {str(index): unit for index, unit in enumerate(units) if unit.is_image and unit.shape}
        labels = {index: f"{index} ({unit.name})" if unit.name else index for index, unit in images.items()}
        matches = [index for index, unit in images.items() if str(dataset).upper() in (index, unit.name.upper())]
        index = matches[0] if len(matches) == 1 else in_place.chosen(list(labels.values()), dataset).split()[0]
        unit = images[index]
        if isinstance(unit, fits.CompImageHDU):
            raise ValueError("its image is tile-compressed; unpack it with funpack first")
        check_size(unit.shape, max_pixels)
        array = _Image(path, int(index), dict(unit.header), unit.shape, units.fileinfo(int(index))["datLoc"])
    nodata = None if array.blank is None or array.is_scaled else array.blank + array.zero
    axes = (layout.UNNAMED * array.ndim + "YX")[-array.ndim :]
    return Stored(array, axes, native=in_place.original(NAME, array), lists_x_first=True, nodata=nodata)


def write_new(path: Path, values: np.ndarray, picture: Picture) -> set[str]:
    if values.dtype.kind == "c":
        raise ValueError("FITS cannot hold complex values; write a .npy or TIFF file")
    values = values.astype({"bool": np.uint8, "float16": np.float32}.get(values.dtype.name, values.dtype))
    with path.open("r+b") as file:
        require("astropy.io.fits", NAME).PrimaryHDU(values).writeto(file)
    return {DEPTH}
