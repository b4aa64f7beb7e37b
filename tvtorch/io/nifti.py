"""NIfTI, through nibabel. Its arrays run X, Y, Z, T with X fastest, so here they are TZYX."""

import gzip
from pathlib import Path
from types import ModuleType
from typing import Any, BinaryIO

import numpy as np

from .._utils.extras import require
from . import axes as layout
from .features import AXES, VOXEL_SIZE
from .picture import Picture, check_size
from .samples import BIT_DEPTH, to_array
from .stored import Stored, rescaled
from .units import factor, voxel_size

HEADER = "NIfTI header"
# From indices (x, y, z) to millimetres to the right, front and top.
AFFINE = "affine"
_AXES = "QQCTZYX"
# Of the header's code for units. The other bits are for time, and some programs leave garbage there.
_SPACE_BITS = 0b111
_GZIP = b"\x1f\x8b"
# Where each version of the format has its magic string.
_MAGIC = {1: (344, b"n+1\0"), 2: (4, b"n+2\0")}
_RGB = np.dtype([("R", "u1"), ("G", "u1"), ("B", "u1")])
# Higher levels take several times as long on noisy data, and save a few percent.
_COMPRESSION = 1
# Restoring may leave the stored type by this share of the range, which is clipped.
_CLIPPED_OVERSHOOT = 0.1


def _opened(path: Path) -> Any:
    with path.open("rb") as file:
        return gzip.open(path) if file.read(2) == _GZIP else path.open("rb")


def version(path: Path) -> int | None:
    with _opened(path) as file:
        head = file.read(352)
    return next((number for number, (at, magic) in _MAGIC.items() if head[at:].startswith(magic)), None)


def read(path: Path, max_pixels: int) -> Stored:
    nibabel = require("nibabel", "NIfTI")
    kind = nibabel.Nifti1Image if version(path) == 1 else nibabel.Nifti2Image
    with _opened(path) as file:
        image = kind.from_file_map({"image": nibabel.FileHolder(fileobj=file)}, mmap=False)
        check_size(image.shape, max_pixels)
        raw = image.dataobj.get_unscaled().T
    scaling = (float(image.dataobj.slope), float(image.dataobj.inter))
    axes = _AXES[-raw.ndim :]
    if raw.dtype.names:
        array = np.stack([raw[name] for name in raw.dtype.names], -1)
        axes += "S"
    else:
        array = rescaled(raw, *scaling)
    zooms = [*image.header.get_zooms(), None, None]
    unit = nibabel.nifti1.unit_codes.label.get(int(image.header["xyzt_units"]) & _SPACE_BITS, "unknown")
    return Stored(
        array,
        axes,
        has_alpha=len(raw.dtype) == 4,
        native={HEADER: (kind.__name__, image.header, scaling), AFFINE: image.affine},
        lists_x_first=True,
        **voxel_size(zooms[2::-1], [unit] * 3),
    )


def _in_nifti_order(picture: Picture) -> np.ndarray:
    array, axes = to_array(picture)
    if HEADER in picture.native and "S" not in axes:
        return array.T
    for free in "ZTC":
        axes = axes if free in axes else axes.replace(layout.UNNAMED, free, 1)
    colours = layout.size_of("S", axes, array.shape)
    is_rgb = colours == 3 and array.dtype == np.uint8
    ordered = layout.in_order(array, axes if is_rgb else axes.replace("S", "C"), "XYZTCS")
    if ordered is None:
        raise ValueError(f"NIfTI cannot hold the axes {axes}; write a .tif or .zarr")
    ordered = np.ascontiguousarray(ordered).view(_RGB)[..., 0] if is_rgb else ordered[..., 0]
    while ordered.ndim > 2 and ordered.shape[-1] == 1:
        ordered = ordered[..., 0]
    return ordered


def _unscaled(values: np.ndarray, dtype: np.dtype, slope: float, intercept: float) -> np.ndarray:
    raw = (values - np.float64(intercept)) / slope
    if dtype.kind not in "iu":
        return raw.astype(dtype)
    levels = np.rint(raw)
    # Values that the stored type cannot hold, such as a texture's negative half, are kept as floats.
    stored = levels.clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    fits = np.abs(stored - levels).max() <= _CLIPPED_OVERSHOOT * np.ptp(levels)
    return stored.astype(dtype) if fits else raw.astype(np.float32)


def _new_image(nibabel: ModuleType, array: np.ndarray, picture: Picture) -> Any:
    if array.dtype in (bool, np.float16):
        array = array.astype(np.uint8 if array.dtype == bool else np.float32)
    affine = picture.native.get(AFFINE)
    if affine is None:
        steps = [(step or 1.0) * factor(picture.unit, "mm") for step in (picture.spacing or (1, 1, 1))[::-1]]
        affine = np.diag([*steps, 1.0])
    image = nibabel.Nifti1Image(array, affine, dtype=array.dtype)
    if picture.unit is not None:
        own_unit = {"µm": "micron", "m": "meter"}.get(picture.unit) if AFFINE in picture.native else None
        image.header.set_xyzt_units(own_unit or "mm")
    return image


def write(file: BinaryIO, picture: Picture, compress: bool = False) -> set[str]:
    nibabel = require("nibabel", "NIfTI")
    array = _in_nifti_order(picture)
    if HEADER in picture.native:
        kind, header, scaling = picture.native[HEADER]
        if scaling != (1, 0):
            array = _unscaled(array, header.get_data_dtype(), *scaling)
        header = header.copy()
        header.set_data_dtype(array.dtype)
        # Without an affine, both of the header's own stay as they are.
        image = getattr(nibabel, kind)(array, None, header)
        image.header.set_slope_inter(*scaling)
    else:
        image = _new_image(nibabel, array, picture)
    if compress:
        with gzip.GzipFile("", "wb", _COMPRESSION, file, mtime=0) as packed:
            image.to_stream(packed)
    else:
        image.to_stream(file)
    return {BIT_DEPTH, AXES, VOXEL_SIZE, HEADER, AFFINE}
