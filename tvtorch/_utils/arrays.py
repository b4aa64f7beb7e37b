"""Arrays that are no tensors: what is needed of them, and their conventions, which are those of scikit-image."""

from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from .checks import floating


class Array(Protocol):
    """A tensor, or an array of NumPy, Dask, Zarr or HDF5."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def ndim(self) -> int: ...

    @property
    def dtype(self) -> Any: ...

    def __getitem__(self, key: Any, /) -> Any: ...

    def __len__(self) -> int: ...


def as_float(image: object) -> np.ndarray:
    """As `skimage.util.img_as_float`, but half precision becomes single. A mask is dropped."""
    array = np.asarray(image)
    if array.dtype.kind in "ui":
        return np.maximum(array / np.iinfo(array.dtype).max, -1.0)
    if array.dtype.kind not in "bfc":
        raise TypeError(f"the image must hold numbers, got dtype {array.dtype}")
    is_single = array.dtype.kind != "b" and array.real.dtype.itemsize <= 4
    real, both = (np.float32, np.complex64) if is_single else (np.float64, np.complex128)
    return array.astype(both if array.dtype.kind == "c" else real)


def to_batch(image: Any, channel_axis: int | None) -> Tensor:
    """`(1, C, ...)`, where every axis but `channel_axis` is space. Masked values become NaN."""
    array = as_float(image)
    if np.ma.isMaskedArray(image):
        array = np.where(image.mask, np.nan, array).astype(array.dtype)
    batch = array[None, None] if channel_axis is None else np.moveaxis(array, channel_axis, 0)[None]
    if not 3 <= batch.ndim <= 5:
        raise ValueError(
            f"the image has {batch.ndim - 2} spatial axes in {array.shape}; name the colour axis with channel_axis="
        )
    return torch.from_numpy(np.ascontiguousarray(batch))


def from_batch(batch: Tensor, channel_axis: int | None) -> np.ndarray:
    array = batch[0].numpy(force=True)
    return array[0] if channel_axis is None else np.ascontiguousarray(np.moveaxis(array, 0, channel_axis))


def refuse_channel_axis(channel_axis: int | None) -> None:
    if channel_axis is not None:
        raise ValueError("a tensor is (B, C, ...), as for the layers; leave out channel_axis=, or pass a NumPy array")


def as_tensor(piece: Array) -> Tensor:
    """A tensor from any array of floats, which is read now if it is lazy. A mask becomes NaN."""
    if not isinstance(piece, Tensor) and hasattr(piece, "__array__"):
        array = np.asanyarray(piece)
        array = np.ma.filled(array, np.nan) if array.dtype.kind in "fc" else array
        piece = torch.from_numpy(np.array(array, array.dtype.newbyteorder("=")))
    return floating("the input", piece)


def dtype_of(f: Array) -> torch.dtype:
    return as_tensor(f if isinstance(f, Tensor) else np.empty(0, f.dtype)).dtype


def masked_like(original: object, result: np.ndarray) -> np.ndarray:
    """`result`, with the mask of `original` and its values under that, if it is a masked array."""
    if not np.ma.isMaskedArray(original):
        return result
    mask = np.ma.getmaskarray(original).copy()
    return np.ma.masked_array(
        np.where(mask, original.data, result).astype(result.dtype), mask, fill_value=original.fill_value
    )
