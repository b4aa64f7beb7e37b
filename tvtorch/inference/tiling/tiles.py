"""What a tile is, whether it is cut in a loop or by Dask."""

from collections.abc import Callable, Mapping
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._utils.checks import floating
from ...operators.generic import as_operator


class Tiling(NamedTuple):
    """What a module's `for_tiles` returns: a function to run on each tile, and how it should be cut."""

    run: Callable[..., Tensor]
    spatial_dims: int
    tile: int | None = None
    overlap: int | None = None
    # Tiles must start at multiples of this, to meet a network's grid as the whole image does.
    multiple: int = 1
    # The values that were chosen for the whole image, by name.
    chosen: Mapping[str, Tensor] = MappingProxyType({})


def as_tensor(piece: Any) -> Tensor:
    """A tensor from any array, which is read now if it is lazy."""
    if not isinstance(piece, Tensor) and hasattr(piece, "__array__"):
        array = np.asarray(piece)
        piece = torch.from_numpy(np.array(array, array.dtype.newbyteorder("=")))
    return floating("the input", piece)


def dtype_of(f: Any) -> torch.dtype:
    return as_tensor(f if isinstance(f, Tensor) else np.empty(0, f.dtype)).dtype


def seams(size: int, tile: int, overlap: int) -> list[int]:
    """Where tiles begin and end along an axis. The last one takes a rest that is no wider than the overlap."""
    return [0, *range(tile, size - overlap, tile), size]


def is_map(value: Any, shape: tuple[int, ...], dims: int) -> bool:
    """Whether a parameter lies over an image of this shape, and so is cut along with it."""
    if getattr(value, "ndim", 0) < max(dims, min(len(shape), 2)):
        return False
    return all(n in (1, m) for n, m in zip(value.shape[-dims:], shape[-dims:], strict=True))


def cut(value: Any, shape: tuple[int, ...], where: tuple[slice, ...]) -> Any:
    if not is_map(value, shape, len(where)):
        return value
    spans = [slice(None) if n == 1 else span for n, span in zip(value.shape[-len(where) :], where, strict=True)]
    piece = value[(..., *spans)]
    return piece if isinstance(piece, Tensor) else as_tensor(piece)


def run_on_tile(
    run: Callable[..., Tensor],
    piece: Tensor,
    operator: Any,
    parameters: Mapping[str, Any],
    shape: tuple[int, ...],
    where: tuple[slice, ...],
) -> Tensor:
    """`run` on the piece at `where` in an image of this shape."""
    own = partial(cut, shape=shape, where=where)
    arguments = [] if operator is None else [as_operator(operator).on_tile(own)]
    return run(piece, *arguments, **{name: own(value) for name, value in parameters.items()})
