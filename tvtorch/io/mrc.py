"""The maps and image stacks of electron microscopy, through mrcfile."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .._utils.extras import require
from . import axes as layout
from . import in_place
from .features import VOXEL_SIZE
from .picture import Picture, check_size
from .samples import BIT_DEPTH
from .stored import Stored
from .units import factor, voxel_size

NAME = "MRC"
# RELION's particles and IMOD's tilt series are stacks of images, whatever their headers say.
STACKS = (".mrcs", ".st", ".ali", ".preali")
SUFFIXES = (".mrc", ".map", ".rec", *STACKS)
# The hint in `Picture.native` with the header, whose cell a new file of the same axes takes over.
HEADER = ".mrc"
_OF_CELL = ("nxstart", "nystart", "nzstart", "mx", "my", "mz", "cella", "cellb", "mapc", "mapr", "maps", "origin")
# CCP4's skew matrix and translation, where the first word of these says so.
_OF_SKEW = ("extra1", "exttyp", "nversion", "extra2")
# Where IMOD puts its stamp, and after it flags whose first says that bytes are signed.
_STAMP_AT, _IMOD_STAMP = 152, 1146047817
_MAGIC_AT = 208
_HEADER_BYTES = 1024
# The space group of a stack of images.
_IMAGES = 0


def is_mrc(path: Path) -> bool:
    """Older files lack the magic word, and go by their name."""
    with path.open("rb") as file:
        return file.read(_HEADER_BYTES)[_MAGIC_AT:].startswith(b"MAP") or path.suffix.lower() in SUFFIXES


class _Map(in_place.Mapped):
    def finish(self) -> None:
        if self.dtype.kind == "c":
            return
        # A plane at a time, since the map may not fit in memory.
        planes = (self[index].astype(np.float64) for index in np.ndindex(self.shape[:-2]))
        known = (plane[np.isfinite(plane)] for plane in planes)
        figures = [(x.size, x.min(), x.max(), x.mean(), x.var()) for x in known if x.size]
        # The format's way to say that they are unknown.
        count, low, high, mean, variance = np.array(figures or [(1, 0, -1, -2, 0)]).T
        centre = np.average(mean, weights=count)
        mrcfile = require("mrcfile", NAME)
        with warnings.catch_warnings(action="ignore"), mrcfile.mmap(self.path, "r+", permissive=True) as file:
            header = file.header
            header.dmin, header.dmax, header.dmean = low.min(), high.max(), centre
            header.rms = np.sqrt(np.average(variance + (mean - centre) ** 2, weights=count)) if figures else -1


def _stored_type(header: Any) -> np.dtype:
    """The standard has signed bytes. IMOD and others also write unsigned ones, which a stamp or the range shows."""
    dtype = require("mrcfile.utils", NAME).data_dtype_from_header(header)
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _STAMP_AT)
    is_unsigned = not flags & 1 if stamp == _IMOD_STAMP else header.dmin >= 0 and header.dmax > np.iinfo(np.int8).max
    return np.dtype(np.uint8) if dtype == np.int8 and is_unsigned else dtype


def read(path: Path, max_pixels: int) -> Stored:
    mrcfile, utils = require("mrcfile", NAME), require("mrcfile.utils", NAME)
    if path.stat().st_size < _HEADER_BYTES:
        raise ValueError("the file is truncated: it ends within its header; fetch or copy it again")
    with warnings.catch_warnings(action="ignore"), mrcfile.open(path, permissive=True, header_only=True) as file:
        header = file.header.copy()
    shape = tuple(map(int, utils.data_shape_from_header(header)))
    if min(shape) < 0 or header.nsymbt < 0:
        raise ValueError("its header is damaged, and gives a negative size; fetch or copy it again")
    check_size(shape, max_pixels)
    array = _Map(path, shape, _stored_type(header), _HEADER_BYTES + int(header.nsymbt))
    is_stack = len(shape) < 4 and (header.ispg == _IMAGES or path.suffix.lower() in STACKS)
    axes = ("QYX" if is_stack else "QZYX")[-len(shape) :]
    steps = {
        1 + at: length / (n or np.inf)
        for at, (length, n) in enumerate(zip(header.cella.item(), (header.mx, header.my, header.mz), strict=True))
    }
    # Sections, rows and columns may each run along any axis of the cell.
    spacing = [steps.get(int(axis)) for axis in (header.maps, header.mapr, header.mapc)]
    spacing[0] = spacing[0] if "Z" in axes else None
    return Stored(
        array, axes, native={**in_place.original(NAME, array), HEADER: header}, **voxel_size(spacing, ["Å"] * 3)
    )


def write_new(path: Path, values: np.ndarray, axes: str, picture: Picture, is_stack: bool = False) -> set[str]:
    if not 2 <= values.ndim <= 4:
        raise ValueError(f"MRC cannot hold the shape {values.shape}; write a .tif or .zarr")
    is_held = values.dtype.name in ("int8", "uint8", "int16", "uint16", "float16", "float32", "complex64")
    single = np.complex64 if values.dtype.kind == "c" else np.float32
    cell = picture.native.get(HEADER) if axes == picture.axes else None
    values = values if cell is not None else layout.colour_first(values, axes)
    is_stack = is_stack or "S" in axes or "T" in axes or (cell is not None and cell.ispg == _IMAGES)
    mrcfile = require("mrcfile", NAME)
    # It warns of NaN, and would put that into the statistics.
    with warnings.catch_warnings(action="ignore"), mrcfile.new(path, overwrite=True) as file:
        file.set_data(values if is_held else values.astype(single))
        if is_stack and values.ndim == 3:
            file.set_image_stack()
        if cell is not None:
            has_skew = np.frombuffer(cell.extra1.tobytes(), cell.mode.dtype)[0] == 1
            for name in (*_OF_CELL, "nlabl", "label", *_OF_SKEW * int(has_skew)):
                file.header[name] = cell[name]
            file.header.ispg = file.header.ispg if is_stack else cell.ispg
        elif picture.spacing is not None:
            file.voxel_size = tuple((step or 0) * factor(picture.unit, "Å") for step in picture.spacing[::-1])
        stored = file.data.dtype
    _Map(path, values.shape, stored, _HEADER_BYTES).finish()
    return {VOXEL_SIZE, BIT_DEPTH} if is_held else {VOXEL_SIZE}
