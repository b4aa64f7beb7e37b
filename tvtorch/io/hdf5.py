"""HDF5, through h5py."""

from pathlib import Path

import numpy as np

from .._utils.extras import require
from . import in_place
from .features import AXES, VOXEL_SIZE
from .npy import check_bare_size
from .picture import Picture
from .samples import DEPTH, to_array
from .stored import Stored
from .units import factor, voxel_size

NAME = "HDF5"
SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs")
SIGNATURE = b"\x89HDF\r\n\x1a\n"
# The attribute under which Fiji and ilastik keep the voxel size, along Z, Y and X.
_VOXEL_SIZE = "element_size_um"


class _Dataset(in_place.InFile):
    name: str

    def __getitem__(self, region: object) -> np.ndarray:
        with require("h5py", NAME).File(self.path, "r") as file:
            return np.asarray(file[self.name][region], self.dtype)

    def __setitem__(self, region: object, values: np.ndarray) -> None:
        with require("h5py", NAME).File(self.path, "r+") as file:
            file[self.name][region] = values


def _axes(labels: list[str]) -> str | None:
    axes = "".join(label.upper() if label.upper() in tuple("TCZYXS") else "Q" for label in labels)
    named = axes.replace("Q", "")
    return axes if "X" in axes and len(set(named)) == len(named) else None


def read(path: Path, max_pixels: int, dataset: str | None = None) -> Stored:
    h5py = require("h5py", NAME)
    try:
        file = h5py.File(path, "r")
    except OSError as error:
        raise ValueError(f"the file is truncated, damaged or being written ({error}); copy it again") from error
    with file:
        ranks: dict[str, int] = {}

        def note(name: str, item: object) -> None:
            if isinstance(item, h5py.Dataset) and item.dtype.kind in "biufc" and (item.size or 0) > 1:
                ranks[name] = item.ndim

        file.visititems(note)
        # Beside pictures, vectors are coordinates.
        pictures = [name for name, rank in ranks.items() if rank > 1] or list(ranks)
        is_named = dataset is not None and isinstance(file.get(dataset), h5py.Dataset)
        name = str(dataset) if is_named else in_place.chosen(pictures, dataset)
        found = file[name]
        check_bare_size(found.shape, max_pixels)
        array = _Dataset(path, found.shape, found.dtype.newbyteorder("="))
        array.name = name
        array.chunks = found.chunks or array.chunks
        listed = found.attrs.get("axes", "")
        labels = (listed.decode() if isinstance(listed, bytes) else str(listed)).split(":")
        axes = _axes(labels if len(labels) == found.ndim > 1 else [axis.label for axis in found.dims])
        steps = [None, None, *np.ravel(found.attrs.get(_VOXEL_SIZE, [None])).tolist()][-3:]
        fill = np.ravel(found.attrs.get("_FillValue", [None]))[0]
        # Writing to a copy of the file would reach into the other files that such an array lies in.
        is_elsewhere = found.is_virtual or found.external or found.file.filename != file.filename
    native: dict = (
        {in_place.ORIGINAL: in_place.Original("", array, (0, 0))} if is_elsewhere else in_place.original(NAME, array)
    )
    native |= {} if axes else {".bare": True}
    return Stored(
        array, axes, native=native, nodata=None if fill is None else float(fill), **voxel_size(steps, ["µm"] * 3)
    )


def write_new(path: Path, values: np.ndarray, picture: Picture) -> set[str]:
    with require("h5py", NAME).File(path, "w") as file:
        stored = file.create_dataset("data", data=values)
        for axis, label in zip(stored.dims, to_array(picture)[1], strict=True):
            axis.label = label.lower()
        if picture.spacing is not None:
            stored.attrs[_VOXEL_SIZE] = [(step or 0) * factor(picture.unit, "µm") for step in picture.spacing]
    return {DEPTH, AXES, VOXEL_SIZE}
