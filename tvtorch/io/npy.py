"""NumPy arrays. An axis of at most four entries, last or else before the rows, holds the channels."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from .picture import Picture, check_size, from_samples, to_samples

SIGNATURE = b"\x93NUMPY"


def read(path: Path, max_pixels: int) -> Picture:
    with path.open("rb") as file:
        version = np.lib.format.read_magic(file)
        shape = (np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0)(
            file
        )[0]
    if not 1 <= len(shape) <= 4:
        raise ValueError(f"an array of shape {shape} is no image; it needs one to four axes")
    channels_first = len(shape) > 2 and shape[-1] > 4 and (shape[-3] <= 4 or len(shape) == 4)
    axis = -3 if channels_first else -1 if len(shape) > 2 and shape[-1] <= 4 else None
    check_size(tuple(n for i, n in enumerate(shape) if i - len(shape) != axis or n > 4), max_pixels)
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    samples = array[..., None] if axis is None else np.moveaxis(array, axis, -1)
    return from_samples(samples[(None,) * (4 - samples.ndim)], _native={"npy": (shape, channels_first)})


def write(file: BinaryIO, picture: Picture) -> None:
    samples = to_samples(picture, picture.dtype, picture.bits)
    natural = tuple(n for axis, n in enumerate(samples.shape) if n > 1 or axis in (1, 2))
    shape, channels_first = picture.native.get("npy", (natural, False))
    np.save(file, (np.moveaxis(samples, 3, 1) if channels_first else samples).reshape(shape), allow_pickle=False)
