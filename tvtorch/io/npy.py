"""NumPy arrays, which do not say what their axes mean."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from . import axes as layout
from .picture import Picture, check_size
from .samples import BIT_DEPTH, to_array
from .stored import Stored

SIGNATURE = b"\x93NUMPY"


def check_bare_size(shape: tuple[int, ...], max_pixels: int) -> None:
    axes = layout.usual(shape) or layout.UNNAMED * len(shape)
    sizes = tuple(n for axis, n in zip(axes, shape, strict=True) if axis != "S")
    check_size(sizes, max_pixels, layout.size_of("S", axes, shape))


def read(path: Path, max_pixels: int) -> Stored:
    with path.open("rb") as file:
        is_first_version = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
        check_bare_size(header(file)[0], max_pixels)
    return Stored(np.load(path, mmap_mode="r", allow_pickle=False), None, native={".bare": True})


def _readable_again(array: np.ndarray, axes: str) -> np.ndarray:
    """A tensor's array in a layout whose shape tells its axes, if there is one."""
    for wanted in (axes, "QSYX", "QYXS"):
        candidate = layout.in_order(array, axes, wanted)
        if candidate is not None and layout.usual(candidate.shape) == wanted:
            return candidate
    return array


def write(file: BinaryIO, picture: Picture) -> set[str]:
    array, axes = to_array(picture)
    np.save(file, _readable_again(array, axes) if picture.axes is None else array, allow_pickle=False)
    return {BIT_DEPTH}
