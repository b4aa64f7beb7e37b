"""HDF5, through h5py."""

import importlib
import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._utils.extras import require
from . import in_place
from .features import AXES, VOXEL_SIZE
from .npy import check_bare_size
from .picture import Picture
from .samples import BIT_DEPTH
from .stored import Stored
from .units import factor, voxel_size

NAME = "HDF5"
SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs")
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# A user block, such as MATLAB writes, puts the signature here or at twice, four times, … this place.
_SMALLEST_USER_BLOCK = 512
# The attribute under which Fiji and ilastik keep the voxel size, along Z, Y and X.
_VOXEL_SIZE = "element_size_um"


def is_hdf5(path: Path) -> bool:
    size, place = path.stat().st_size, 0
    with path.open("rb") as file:
        while place < size:
            file.seek(place)
            if file.read(len(_SIGNATURE)) == _SIGNATURE:
                return True
            place = 2 * place or _SMALLEST_USER_BLOCK
    return False


class _Unfailing(io.FileIO):
    """Keeps the first error of writing to itself. The library cannot close a file after one, and crashes."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        length = len(rest)
        try:
            while rest and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return length

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


@contextmanager
def _for_writing(path: Path, mode: str) -> Iterator[Any]:
    with _Unfailing(path, "r+") as target:
        try:
            with require("h5py", NAME).File(target, mode) as file:
                yield file
        finally:
            if target.error is not None:
                raise target.error


class _Dataset(in_place.InFile):
    name: str

    def __getitem__(self, region: object) -> np.ndarray:
        with require("h5py", NAME).File(self.path, "r") as file:
            return np.asarray(file[self.name][region], self.dtype)

    def __setitem__(self, region: object, values: np.ndarray) -> None:
        with _for_writing(self.path, "r+") as file:
            file[self.name][region] = values


def _axes(labels: list[str]) -> str | None:
    axes = "".join(label.upper() if label.upper() in tuple("TCZYXS") else "Q" for label in labels)
    named = axes.replace("Q", "")
    return axes if "X" in axes and len(set(named)) == len(named) else None


def _ranks(group: Any, seen: set, prefix: str = "") -> dict[str, int]:
    """The ranks of a group's arrays of numbers, also through links. A broken link may be a picture."""
    h5py = require("h5py", NAME)
    ranks: dict[str, int] = {}
    # A link within the file gives way to the name that it leads to.
    for name in sorted(group, key=lambda name: isinstance(group.get(name, getlink=True), h5py.SoftLink)):
        item = group.get(name)
        if item is None and isinstance(group.get(name, getlink=True), h5py.ExternalLink):
            ranks[prefix + name] = 2
        if item is None or item.id in seen:
            continue
        seen.add(item.id)
        # MATLAB keeps the contents of its cells there.
        if isinstance(item, h5py.Group) and name != "#refs#":
            ranks |= _ranks(item, seen, f"{prefix}{name}/")
        elif isinstance(item, h5py.Dataset) and item.dtype.kind in "biufc" and (item.size or 0) > 1:
            ranks[prefix + name] = item.ndim
    return ranks


def _has_source(dataset: Any, source: Any) -> bool:
    """Whether a part of a virtual data set is where the library would look. Else it would read the fill value."""
    own = Path(dataset.file.filename)
    if source.file_name == ".":
        return source.dset_name in dataset.file
    name = Path(source.file_name)
    for path in (own.parent / name, name, own.parent / name.name):
        with suppress(OSError), require("h5py", NAME).File(path, "r") as file:
            return source.dset_name in file
    # A name with a number in it stands for as many files as there are.
    return "%b" in source.file_name


def _check_readable(file: Any, name: str) -> None:
    found = file.get(name)
    if found is None:
        missing = file.get(name, getlink=True).filename
        raise ValueError(f"its data set {name} is a link into {missing}, which is missing; keep the files together")
    for source in found.virtual_sources() if found.is_virtual else ():
        if not _has_source(found, source):
            raise ValueError(
                f"its virtual data set {name} needs {source.dset_name} in {source.file_name}, which is missing; "
                "keep the files together"
            )
    filters = found.id.get_create_plist()
    for code, _, _, label in map(filters.get_filter, range(filters.get_nfilters())):
        if not require("h5py", NAME).h5z.filter_avail(code):
            raise ValueError(
                f"its data set {name} is compressed by the filter {label.decode()[:40] or 'number'} {code}, which is "
                "not installed; pip install hdf5plugin"
            )


def _nodata(found: Any) -> float | None:
    """The no-data value by the CF conventions, or else that of what was never written, unless it is zero."""
    fill = np.ravel(found.attrs.get("_FillValue", [None]))[0]
    if fill is None and found.dtype.kind in "iuf" and found.fillvalue:
        fill = found.fillvalue
    return None if fill is None else float(fill)


def read(path: Path, max_pixels: int, dataset: str | None = None) -> Stored:
    h5py = require("h5py", NAME)
    # It adds the filters that detectors use.
    with suppress(ImportError):
        importlib.import_module("hdf5plugin")
    try:
        file = h5py.File(path, "r")
    except OSError as error:
        raise ValueError(f"the file is truncated, damaged or being written ({error}); copy it again") from error
    with file:
        ranks = _ranks(file, {file["/"].id})
        # Beside pictures, vectors are coordinates.
        pictures = [name for name, rank in ranks.items() if rank > 1] or list(ranks)
        is_named = dataset is not None and (dataset.strip("/") in ranks or isinstance(file.get(dataset), h5py.Dataset))
        name = str(dataset) if is_named else in_place.chosen(pictures, dataset)
        _check_readable(file, name)
        found = file[name]
        check_bare_size(found.shape, max_pixels)
        array = _Dataset(path, found.shape, found.dtype.newbyteorder("="))
        array.name = name
        array.chunks = found.chunks or array.chunks
        listed = found.attrs.get("axes", "")
        labels = (listed.decode() if isinstance(listed, bytes) else str(listed)).split(":")
        axes = _axes(labels if len(labels) == found.ndim > 1 else [axis.label for axis in found.dims])
        steps = [None, None, *np.ravel(found.attrs.get(_VOXEL_SIZE, [None])).tolist()][-3:]
        nodata = _nodata(found)
        # Writing to a copy of the file would reach into the other files that such an array lies in.
        is_elsewhere = found.is_virtual or found.external or found.file.filename != file.filename
    native: dict = (
        {in_place.ORIGINAL: in_place.Original("", array, (0, 0))} if is_elsewhere else in_place.original(NAME, array)
    )
    native |= {} if axes else {".bare": True}
    return Stored(array, axes, native=native, nodata=nodata, **voxel_size(steps, ["µm"] * 3))


def write_new(path: Path, values: np.ndarray, axes: str, picture: Picture) -> set[str]:
    with _for_writing(path, "w") as file:
        stored = file.create_dataset("data", data=values)
        for axis, label in zip(stored.dims, axes, strict=True):
            axis.label = label.lower()
        if picture.spacing is not None:
            stored.attrs[_VOXEL_SIZE] = [(step or 0) * factor(picture.unit, "µm") for step in picture.spacing]
    return {BIT_DEPTH, AXES, VOXEL_SIZE}
