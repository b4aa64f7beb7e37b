"""Formats whose files hold more than one array. A result is a copy of its source with that array overwritten.

So headers, coordinates and all other parts come back as they were, and a large array can go block by block.
"""

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from .features import AXES, CLIPPED, NODATA, VOXEL_SIZE
from .picture import Picture
from .samples import BIT_DEPTH, to_array

# The entry of `Picture.native` that holds an `Original`.
ORIGINAL = "headers and other parts"
# Without chunks of its own, an array is cut into planes of at most this side, and slabs of this depth.
_PLANE, _SLAB = 512, 16


class InFile:
    """An array in a file, which is open only while it is read or written, so that workers can be sent this."""

    shards = None

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.path = path
        self.shape = shape
        self.ndim = len(shape)
        self.dtype = dtype
        limits = (*[1] * len(shape), _SLAB, _PLANE, _PLANE)[-len(shape) :]
        self.chunks = tuple(map(min, shape, limits))

    def __getitem__(self, region: object) -> np.ndarray:
        raise NotImplementedError

    def __setitem__(self, region: object, values: np.ndarray) -> None:
        raise NotImplementedError

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return self[...]

    def count_clipped(self, values: np.ndarray) -> int:
        """How many of these the file cannot hold, though `dtype` can."""
        return 0

    def finish(self) -> None:
        """Bring up to date what the file says about the array's values."""


class Mapped(InFile):
    """Stored as it is, from `offset` on."""

    def __init__(self, path: Path, shape: tuple[int, ...], stored: np.dtype, offset: int) -> None:
        super().__init__(path, shape, stored.newbyteorder("="))
        self.stored = stored
        self.offset = offset
        if path.stat().st_size < offset + np.prod(shape, dtype=np.int64) * stored.itemsize:
            raise ValueError("the file is truncated: it ends before its data does; fetch or copy it again")

    def __getitem__(self, region: object) -> np.ndarray:
        mapped = np.memmap(self.path, self.stored, "r", self.offset, self.shape)
        return np.array(mapped[region], self.stored.newbyteorder("="))  # type: ignore[call-overload]

    def __setitem__(self, region: object, values: np.ndarray) -> None:
        mapped = np.memmap(self.path, self.stored, "r+", self.offset, self.shape)
        mapped[region] = values  # type: ignore[call-overload]
        mapped.flush()


class Original(NamedTuple):
    format: str
    array: InFile
    # The file's size and date when it was read.
    stamp: tuple[int, int]


def _stamp(path: Path) -> tuple[int, int]:
    return (path.stat().st_size, path.stat().st_mtime_ns) if path.exists() else (0, 0)


def original(format: str, array: InFile) -> dict[str, Original]:
    array.path = array.path.resolve()
    return {ORIGINAL: Original(format, array, _stamp(array.path))}


def moved(array: InFile, path: Path) -> InFile:
    """The same array in a copy of its file."""
    other = object.__new__(type(array))
    vars(other).update(vars(array), path=path)
    return other


def write(
    format: str, new: Callable[[Path, np.ndarray, str, Picture], set[str]], file: BinaryIO, picture: Picture
) -> set[str]:
    """Into a copy of the picture's source if that has this format and still fits, and else by `new`."""
    values, axes = to_array(picture)
    path = Path(file.name)
    source = picture.native.get(ORIGINAL)
    fits = source is not None and source.format == format and source.stamp == _stamp(source.array.path)
    if source is None or not fits or (source.array.shape, source.array.dtype) != (values.shape, values.dtype):
        return new(path, values, axes, picture)
    with source.array.path.open("rb") as stored:
        shutil.copyfileobj(stored, file)
    file.flush()
    array = moved(source.array, path)
    if not np.array_equal(array[...], values, equal_nan=True):
        array[...] = values
        array.finish()
    return {BIT_DEPTH, AXES, VOXEL_SIZE, NODATA, ORIGINAL} | ({CLIPPED} if array.count_clipped(values) else set())


def chosen(names: list[str], wanted: str | None) -> str:
    """The one data set that is meant."""
    if not names:
        raise ValueError("it holds no array of numbers that could be a picture")
    if wanted is None and len(names) == 1:
        return names[0]
    problem = "it holds several data sets" if wanted is None else f"it holds no data set {wanted!r}"
    raise ValueError(f"{problem}; choose one of {', '.join(names)} with dataset= (--dataset)")
