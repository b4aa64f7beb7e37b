"""Reading TIFF."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .. import photo
from ..axes import UNNAMED
from ..picture import check_size, full_scale
from ..stored import Stored
from ..units import Metadata, voxel_size
from . import ome, tags

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage, TiffPageSeries


IMAGEJ = "ImageJ metadata"
DESCRIPTION = "TIFF description"
LOOKUP_TABLE = "lookup table"
STORAGE = ".tiff"
_JPEG_COMPRESSIONS = (6, 7)
_UNITS_PER_INCH = {2: 1.0, 3: 2.54}
PREMULTIPLIED = 1
STRAIGHT = 2


class Photometric(IntEnum):
    WHITE_IS_ZERO = 0
    GREY = 1
    RGB = 2
    PALETTE = 3
    INKS = 5
    YCBCR = 6


class Storage(NamedTuple):
    """How a TIFF stored its pixels, for writing them the same way."""

    orientation: int = 1
    resolution: tuple[float, float] | None = None
    resolution_unit: int | None = None
    is_inverted: bool = False


@contextmanager
def _strictly() -> Iterator[None]:
    """tifffile logs damage and reads on, which would silently drop the pages after it."""
    problems: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            problems.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if problems:
        raise ValueError(f"the file is truncated or damaged ({problems[0]})")


def _parts(tiff: "TiffFile", max_pixels: int) -> list[Any]:
    """The series that make up the image, if they can be read as one array."""
    parts = [series for series in tiff.series if not series.keyframe.is_reduced] or tiff.series
    if not parts:
        raise ValueError("the file is truncated or holds no image")
    colours = max(part.keyframe.samplesperpixel for part in parts)
    check_size((sum(part.size // part.keyframe.samplesperpixel for part in parts),), max_pixels, colours)
    if len({(part.keyframe.shaped, part.dtype, part.keyframe.photometric) for part in parts}) > 1:
        raise ValueError("its pages differ in size or type, so they form no stack; split the file")
    if parts[0].kind == "ome" and any(page is None for part in parts for page in part.pages):
        raise ValueError("its OME metadata lists planes that are missing; keep all files of the dataset together")
    return parts


def _decoded(parts: list["TiffPageSeries"]) -> tuple[np.ndarray, str]:
    first = parts[0]
    if len(parts) == 1:
        return first.asarray(), first.axes.replace("I", UNNAMED)
    if len({(part.axes, part.shape) for part in parts}) == 1:
        outer = "R" if first.kind == "ome" and "R" not in first.axes else UNNAMED
        return np.stack([part.asarray() for part in parts]), outer + first.axes.replace("I", UNNAMED)
    if first.kind == "ome":
        raise ValueError("its images differ in their axes, so they form no stack; split the file")
    page = first.keyframe
    return np.concatenate([part.asarray().reshape(-1, *page.shape) for part in parts]), UNNAMED + page.axes


def _checked_photometric(page: "TiffPage") -> Photometric:
    is_decoded_to_rgb = page.compression in _JPEG_COMPRESSIONS
    if page.photometric not in list(Photometric) or (page.photometric == Photometric.YCBCR and not is_decoded_to_rgb):
        name = getattr(page.photometric, "name", page.photometric)
        raise ValueError(f"its colour space {name} is not supported; convert it to RGB")
    return Photometric(page.photometric)


def _looked_up(indices: np.ndarray, palette: np.ndarray) -> np.ndarray:
    if palette.max() < 256:
        palette = palette.astype(np.uint8)
    elif (palette % 257 == 0).all() or (palette % 256 == 0).all():
        palette = (palette >> 8).astype(np.uint8)
    return palette.T[indices.astype(np.intp)]


def inverted(array: np.ndarray, axes: str, bits: int | None) -> np.ndarray:
    array = array.copy()
    grey = np.moveaxis(array, axes.index("S"), 0)[0] if "S" in axes else array
    grey[...] = ~grey if array.dtype.kind == "b" else full_scale(array.dtype, bits) - grey
    return array


def _imagej_voxel_size(metadata: Metadata, resolution: tuple[float, float] | None) -> Metadata:
    unit = metadata.get("unit")
    if resolution is None or (unit is None and "spacing" not in metadata):
        return {}
    # ImageJ leaves out a spacing of 1.
    steps = (abs(metadata.get("spacing", 1.0)), 1 / resolution[1], 1 / resolution[0])
    return voxel_size(steps, (metadata.get("zunit", unit), metadata.get("yunit", unit), unit))


def _dialect(
    tiff: "TiffFile", parts: list["TiffPageSeries"], stored: Stored, resolution: tuple[float, float] | None
) -> None:
    """Add to `stored` what OME, ImageJ or tifffile's own description says."""
    first = parts[0]
    assert stored.axes is not None
    if tiff.is_imagej:
        stored.native[IMAGEJ] = tiff.imagej_metadata
        stored.fields |= _imagej_voxel_size(tiff.imagej_metadata, resolution)
    if first.kind == "ome":
        stored.native[ome.METADATA], spacing = ome.read(tiff, parts, stored.axes, stored.array.shape)
        stored.fields |= spacing
    elif tiff.is_ome:
        stored.native["link to its OME dataset"] = True
    elif first.kind == "shaped":
        described = tiff.shaped_metadata[0]
        if own := {key: value for key, value in described.items() if key not in ("shape", "axes", "truncated")}:
            stored.native[DESCRIPTION] = own
        if "axes" not in described and stored.axes.endswith("SYX"):
            stored.notes += (f"its axes are {stored.axes}, where S is colour; if it is not, name them with --axes",)
    elif first.keyframe.description and not tiff.is_imagej:
        stored.native[DESCRIPTION] = first.keyframe.description
    if len(first.levels) > 1 or len(parts) < len(tiff.series):
        stored.native["reduced resolutions"] = True


def read(path: Path, max_pixels: int) -> Stored:
    import tifffile

    # Micro-Manager's files are read by their OME metadata, which can be written back.
    with _strictly(), tifffile.TiffFile(path, is_mmstack=False) as tiff:
        parts = _parts(tiff, max_pixels)
        page = parts[0].keyframe
        photometric = _checked_photometric(page)
        array, axes = _decoded(parts)
        is_packed = array.dtype.kind == "u" and page.bitspersample != 8 * array.itemsize
        bits = page.bitspersample if is_packed else None
        has_alpha = bool(page.extrasamples) and page.extrasamples[-1] in (PREMULTIPLIED, STRAIGHT)
        native, fields = tags.read(tiff, page)
        # In scientific files the values are data, and a palette only shows them.
        is_data = tiff.is_imagej or tiff.is_ome or tiff.is_geotiff
        if is_data:
            native[LOOKUP_TABLE] = page.colormap
        elif photometric == Photometric.PALETTE:
            if has_alpha:
                raise ValueError("a palette with an alpha channel is not supported; convert it to RGBA")
            colours = _looked_up(array, page.colormap)
            if "nodata" in fields:
                # The mark is an index, which no colour's value can stand for.
                alpha = np.where(array == fields.pop("nodata"), 0, full_scale(colours.dtype)).astype(colours.dtype)
                colours, has_alpha = np.concatenate([colours, alpha[..., None]], -1), True
                del native[".nodata"]
            array = colours
            axes += "S"
            bits = None
        resolution = page.resolution if "XResolution" in page.tags and min(page.resolution) > 0 else None
        storage = Storage(
            orientation=int(page.tags.valueof(photo.ORIENTATION, 1)),
            resolution=resolution,
            resolution_unit=int(page.resolutionunit) if resolution else None,
            is_inverted=photometric == Photometric.WHITE_IS_ZERO and array.dtype.kind in "ub",
        )
        per_inch = _UNITS_PER_INCH.get(int(page.resolutionunit))
        stored = Stored(
            inverted(array, axes, bits) if storage.is_inverted else array,
            axes,
            has_alpha,
            storage.orientation,
            native | {STORAGE: storage, ".premultiplied": has_alpha and PREMULTIPLIED in page.extrasamples[-1:]},
            bits=bits,
            cmyk=photometric == Photometric.INKS,
            icc_profile=page.iccprofile,
            dpi=tuple(n * per_inch for n in resolution) if resolution and per_inch else None,
            **fields,
        )
        _dialect(tiff, parts, stored, resolution)
    return stored
