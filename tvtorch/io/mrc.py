"""The maps and image stacks of electron microscopy, through mrcfile."""

import warnings
from pathlib import Path

import numpy as np

from .._utils.extras import require
from . import in_place
from .features import VOXEL_SIZE
from .picture import Picture, check_size
from .samples import DEPTH
from .stored import Stored
from .units import factor, voxel_size

NAME = "MRC"
SUFFIXES = (".mrc", ".mrcs", ".map", ".rec")
_MAGIC_AT = 208
_HEADER_BYTES = 1024
# Space groups: a stack of images, and from the second on a stack of volumes.
_IMAGES, _VOLUMES = 0, 401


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
        low, high, mean, variance = np.array([(x.min(), x.max(), x.mean(), x.var()) for x in planes]).T
        mrcfile = require("mrcfile", NAME)
        with warnings.catch_warnings(action="ignore"), mrcfile.mmap(self.path, "r+", permissive=True) as file:
            header = file.header
            header.dmin, header.dmax, header.dmean = low.min(), high.max(), mean.mean()
            header.rms = np.sqrt(variance.mean() + mean.var())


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
    array = _Map(path, shape, utils.data_dtype_from_header(header), _HEADER_BYTES + int(header.nsymbt))
    axes = ("QYX" if header.ispg == _IMAGES else "QZYX")[-len(shape) :]
    steps = {
        1 + at: length / (n or np.inf)
        for at, (length, n) in enumerate(zip(header.cella.item(), (header.mx, header.my, header.mz), strict=True))
    }
    # Sections, rows and columns may each run along any axis of the cell.
    spacing = [steps.get(int(axis)) for axis in (header.maps, header.mapr, header.mapc)]
    spacing[0] = spacing[0] if "Z" in axes else None
    return Stored(array, axes, native=in_place.original(NAME, array), **voxel_size(spacing, ["Å"] * 3))


def write_new(path: Path, values: np.ndarray, picture: Picture) -> set[str]:
    if not 2 <= values.ndim <= 4:
        raise ValueError(f"MRC cannot hold the shape {values.shape}; write a .tif or .zarr")
    is_held = values.dtype.name in ("int8", "uint8", "int16", "uint16", "float16", "float32", "complex64")
    single = np.complex64 if values.dtype.kind == "c" else np.float32
    with require("mrcfile", NAME).new(path, values if is_held else values.astype(single), overwrite=True) as file:
        if picture.spacing is not None:
            file.voxel_size = tuple((step or 0) * factor(picture.unit, "Å") for step in picture.spacing[::-1])
    return {VOXEL_SIZE, DEPTH} if is_held else {VOXEL_SIZE}
