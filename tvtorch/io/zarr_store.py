"""Zarr arrays and OME-Zarr images, of either Zarr format."""

import base64
import itertools
import json
import os
import re
import shutil
import struct
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from .._utils.extras import require
from . import axes as layout
from .features import AXES, NODATA, VOXEL_SIZE
from .npy import check_bare_size
from .picture import Picture
from .samples import BIT_DEPTH, to_array
from .stored import Stored
from .units import Metadata, factor, long_name, unit_named, voxel_size

METADATA = "Zarr attributes and labels"
# The hint in `Picture.native` that holds a `Placement`.
PLACEMENT = ".ome-zarr"
_MARKERS = (".zarray", ".zgroup", "zarr.json")
_LETTERS = {"t": "T", "time": "T", "c": "C", "channel": "C", "band": "C", "z": "Z", "depth": "Z", "s": "S"}
_LETTERS |= {"y": "Y", "lat": "Y", "latitude": "Y", "x": "X", "lon": "X", "longitude": "X"}
_NUMBER = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?|nan", re.IGNORECASE)
_TYPES = {"T": "time", "C": "channel"}
_OME_AXES = "TCZYX"
# New stores have chunks of about a million voxels.
_CHUNK = {"Z": 16, "Y": 256, "X": 256, "S": 4}


class SourceStore(NamedTuple):
    """A store to copy everything but the pixels from."""

    path: Path
    shape: tuple[int, ...]
    # The paths of its resolutions, finest first. A bare array has only the empty path.
    levels: tuple[str, ...]


class Placement(NamedTuple):
    """What a new OME-Zarr image takes over from an old one besides the voxel size."""

    # By the letter of an axis, the coordinate of the first pixel's centre.
    offsets: dict[str, float]
    # The channels' names and colours.
    rendering: Metadata | None
    # From frame to frame, and its unit.
    time_step: tuple[float, str | None] = (1.0, None)


def is_store(path: Path) -> bool:
    return any((path / marker).is_file() for marker in _MARKERS)


def _letters(names: Sequence[str | None] | None) -> str | None:
    axes = "".join(_LETTERS.get(str(name).lower(), layout.UNNAMED) for name in names or ())
    named = axes.replace(layout.UNNAMED, "")
    return axes if "X" in axes and len(set(named)) == len(named) else None


def _geometry(image: Metadata, axes: str, rendering: Metadata | None) -> tuple[Metadata, Placement]:
    """The voxel size as fields of a `Picture`, and the place of the finest level in that size's unit."""
    scales, offsets = np.ones(len(axes)), np.zeros(len(axes))
    transforms = [
        each for holder in (image["datasets"][0], image) for each in holder.get("coordinateTransformations", [])
    ]
    for transform in transforms:
        scales = scales * transform.get("scale", 1)
        offsets = offsets * transform.get("scale", 1) + transform.get("translation", 0)
    if not transforms:
        return {}, Placement({}, rendering)
    steps = dict(zip(axes, scales.tolist(), strict=True))
    units = {axis: entry.get("unit") for axis, entry in zip(axes, image["axes"], strict=True)}
    fields = voxel_size([steps.get(axis) for axis in "ZYX"], [units.get(axis) for axis in "ZYX"])
    places = {
        axis: offset * factor(unit_named(units[axis]), fields.get("unit"))
        for axis, offset in zip(axes, offsets.tolist(), strict=True)
    }
    return fields, Placement(places, rendering, (steps.get("T", 1.0), units.get("T")))


def _only_image(group: Any, path: Path) -> str:
    """The name of a group's one array with several axes. The others are coordinates, as xarray stores them."""
    names = sorted(name for name, array in group.arrays() if array.ndim > 1)
    if len(names) != 1:
        inner = next(iter(names or sorted(group.keys())), "NAME")
        raise ValueError(f"it is a Zarr group and no image; name one inside it, such as {path / inner}")
    return str(names[0])


def _nodata(array: Any) -> float | None:
    """The no-data value by the CF conventions, or else that of unwritten chunks, unless it is zero."""
    for name in ("_FillValue", "missing_value", "nodata"):
        value = array.attrs.get(name)
        if isinstance(value, str):
            # xarray writes a float as the bytes of a double.
            with suppress(ValueError, struct.error):
                return float(value) if _NUMBER.fullmatch(value) else struct.unpack("<d", base64.b64decode(value))[0]
        elif isinstance(value, int | float):
            return value
    return np.asarray(array.fill_value).item() if array.fill_value and np.dtype(array.dtype).kind in "iuf" else None


def opened(path: Path) -> Stored:
    """The store's finest array, not yet read."""
    zarr = require("zarr", "Zarr")
    node = zarr.open(path, mode="r")
    attributes = dict(node.attrs)
    fields: Metadata = {}
    placement = None
    images = None if isinstance(node, zarr.Array) else attributes.get("ome", attributes).get("multiscales")
    if images:
        levels = tuple(dataset["path"] for dataset in images[0]["datasets"])
        array = node[levels[0]]
        # Early versions of OME-Zarr have five fixed axes, or only names.
        names = [axis["name"] if isinstance(axis, dict) else axis for axis in images[0].get("axes", _OME_AXES)]
        axes = _letters(names)
        if axes:
            fields, placement = _geometry(images[0], axes, attributes.get("ome", attributes).get("omero"))
    else:
        levels = ("",) if isinstance(node, zarr.Array) else (_only_image(node, path),)
        array = node[levels[0]] if levels[0] else node
        axes = _letters(getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS"))
    fields["nodata"] = _nodata(array)
    native = {METADATA: SourceStore(path.resolve(), array.shape, levels), ".bare": None if axes else True}
    return Stored(array, axes, native=native | {PLACEMENT: placement}, **fields)


def read(path: Path, max_pixels: int) -> Stored:
    stored = opened(path)
    check_bare_size(stored.array.shape, max_pixels)
    stored.array = stored.array[...]
    return stored


def _array_like(zarr: ModuleType, source: Any, path: Path, chunks: tuple[int, ...]) -> None:
    """An empty array with the source's description. It is not sharded, so that chunks can be written apart."""
    options: Metadata = {
        "chunk_key_encoding": {"name": "v2", "separator": getattr(source.metadata, "dimension_separator", ".")}
    }
    if source.metadata.zarr_format == 3:
        options = {"dimension_names": source.metadata.dimension_names}
    zarr.create_array(
        path,
        shape=source.shape,
        dtype=source.dtype,
        chunks=chunks,
        compressors=source.compressors or None,
        fill_value=source.fill_value,
        attributes=dict(source.attrs),
        zarr_format=source.metadata.zarr_format,
        **options,
    )


def _copy_all_but(source: Path, target: Path, left_out: set[Path]) -> list[Path]:
    """Copies contents, not permissions. Returns the groups whose consolidated metadata was dropped as stale."""
    consolidated = []
    for parent, folders, files in os.walk(source, followlinks=True):
        folders[:] = [name for name in folders if Path(parent, name) not in left_out]
        folder = target / Path(parent).relative_to(source)
        folder.mkdir(exist_ok=True)
        for name in files:
            metadata = json.loads(Path(parent, name).read_bytes()) if name == "zarr.json" else {}
            if metadata.pop("consolidated_metadata", None):
                (folder / name).write_text(json.dumps(metadata))
                consolidated.append(folder)
            elif name == ".zmetadata":
                consolidated.append(folder)
            else:
                shutil.copyfile(Path(parent, name), folder / name)
    return consolidated


def create_like(original: SourceStore, path: Path, chunks: tuple[int, ...] | None = None) -> None:
    """Make a store at `path` with everything of the original but its pixels. `chunks` are the finest level's."""
    zarr = require("zarr", "Zarr")
    consolidated = []
    if original.levels != ("",):
        # The new store may lie inside the original.
        left_out = {path.resolve(), *(original.path / level for level in original.levels)}
        consolidated = _copy_all_but(original.path, path, left_out)
    for level in original.levels:
        source = zarr.open_array(original.path / level, mode="r")
        _array_like(zarr, source, path / level, chunks if chunks and level == original.levels[0] else source.chunks)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        for group in reversed(consolidated):
            zarr.consolidate_metadata(group)


def regions(shape: Sequence[int], sides: Sequence[int]) -> Iterator[tuple[slice, ...]]:
    """The blocks of these sides that cover an array."""
    spans = [[slice(at, min(at + side, n)) for at in range(0, n, side)] for n, side in zip(shape, sides, strict=True)]
    return itertools.product(*spans)


def _overlaps(span: slice, fine: int, coarse: int) -> tuple[slice, np.ndarray]:
    """The fine pixels that a span of coarse ones covers, and by how much each covers each."""
    whole = max(round(fine / coarse), 1)
    # Halving an odd size rounds it, and still means a factor of two.
    ratio = whole if abs(fine / whole - coarse) < 1 else fine / coarse
    edges = np.arange(span.start, span.stop + 1) * ratio
    pixels = np.arange(int(edges[0]), min(int(np.ceil(edges[-1])), fine))
    shares = np.minimum(edges[1:, None], pixels + 1) - np.maximum(edges[:-1, None], pixels)
    return slice(int(pixels[0]), int(pixels[-1]) + 1), shares.clip(min=0)


def fill_coarser_levels(original: SourceStore, path: Path, nodata: float | None = None) -> None:
    """Make each lower resolution from the one before, a chunk at a time, by averaging the pixels that are known."""
    zarr = require("zarr", "Zarr")
    for finer, coarser in itertools.pairwise(original.levels):
        source = zarr.open_array(path / finer, mode="r")
        target = zarr.open_array(path / coarser, mode="r+")
        for region in regions(target.shape, target.chunks):
            spans, matrices = zip(*map(_overlaps, region, source.shape, target.shape), strict=True)
            values = source[spans]
            known = np.isfinite(values) & (values != nodata)
            sums = np.stack([np.where(known, values, 0), known]).astype(np.promote_types(values.dtype, np.float64))
            for axis, matrix in enumerate(matrices, 1):
                sums = np.moveaxis(np.tensordot(matrix, sums, (1, axis)), 0, axis)
            means = np.divide(
                sums[0], sums[1], out=np.full_like(sums[0], np.nan if nodata is None else nodata), where=sums[1] != 0
            )
            target[region] = (np.rint(means) if target.dtype.kind in "iub" else means).astype(target.dtype)


def _multiscales(picture: Picture, axes: str) -> Metadata:
    steps = dict(zip("ZYX", picture.spacing or (), strict=False))
    units = {axis: long_name(picture.unit) for axis, step in steps.items() if step and picture.unit}
    placement = picture.native.get(PLACEMENT, Placement({}, None))
    steps["T"], units["T"] = placement.time_step
    entries = [{"name": axis.lower(), "type": _TYPES.get(axis, "space")} for axis in axes]
    entries = [
        entry | ({"unit": units[axis]} if units.get(axis) else {}) for axis, entry in zip(axes, entries, strict=True)
    ]
    scale = {"type": "scale", "scale": [steps.get(axis) or 1.0 for axis in axes]}
    offsets = [placement.offsets.get(axis, 0.0) for axis in axes]
    transforms = [scale] + [{"type": "translation", "translation": offsets}] * any(offsets)
    return {"version": "0.4", "axes": entries, "datasets": [{"path": "0", "coordinateTransformations": transforms}]}


def write(path: Path, picture: Picture, as_ome: bool = False) -> set[str]:
    zarr = require("zarr", "Zarr")
    array, axes = to_array(picture)
    original = picture.native.get(METADATA)
    if original and original.shape == array.shape and is_store(original.path):
        create_like(original, path)
        zarr.open_array(path / original.levels[0], mode="r+")[...] = array
        fill_coarser_levels(original, path, picture.nodata)
        return {BIT_DEPTH, AXES, VOXEL_SIZE, NODATA, METADATA}
    named = axes.replace("S", "C")
    wanted = "".join(axis for axis in _OME_AXES if axis in named + "YX")
    ordered = layout.in_order(array, named, wanted)
    if ordered is not None and (as_ome or picture.spacing is not None or PLACEMENT in picture.native):
        group = zarr.open_group(path, mode="w", zarr_format=2)
        group.attrs["multiscales"] = [_multiscales(picture, wanted)]
        if PLACEMENT in picture.native and (rendering := picture.native[PLACEMENT].rendering):
            group.attrs["omero"] = rendering
        chunks = tuple(min(_CHUNK.get(axis, 1), n) for axis, n in zip(wanted, ordered.shape, strict=True))
        group.create_array("0", data=ordered, chunks=chunks, chunk_key_encoding={"name": "v2", "separator": "/"})
        return {BIT_DEPTH, AXES, VOXEL_SIZE}
    if as_ome:
        raise ValueError(f"OME-Zarr cannot hold the axes {axes}; name them from T, C and Z with axes= (--axes)")
    chunks = tuple(min(_CHUNK.get(axis, 1), n) for axis, n in zip(axes, array.shape, strict=True))
    names = [f"axis_{at}" if axis == layout.UNNAMED else axis.lower() for at, axis in enumerate(axes)]
    zarr.create_array(path, data=array, chunks=chunks, dimension_names=names)
    return {BIT_DEPTH, AXES}
