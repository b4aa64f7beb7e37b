"""What a tile is, whether it is cut in a loop or by Dask."""

from collections.abc import Callable, Mapping
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._utils.arrays import Array
from ..._utils.checks import floating
from ...operators.generic import OperatorLike, as_operator
from ...solution import Findings
from ..prepare.missing import has_gaps, mirrored_into_gaps, unmasked

# The marks that restoring may leave on pixels, so that they can be counted over all tiles.
IMPULSES = "impulses"
RETURNED = "returned"
MISFIT = "misfit"
RINGING = "ringing"


class Marked(NamedTuple):
    image: Tensor
    # By name, masks with one channel.
    marks: Mapping[str, Tensor] = MappingProxyType({})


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
    # What the check found on excerpts of each sample, before any marks are counted.
    findings: tuple[Findings, ...] = ()
    # Like `run`, for a model that leaves marks.
    marking: Callable[..., Marked] | None = None

    @staticmethod
    def with_marks(marking: Callable[..., Marked], spatial_dims: int, **fields: Any) -> "Tiling":
        return Tiling(lambda *given, **named: marking(*given, **named).image, spatial_dims, marking=marking, **fields)

    def marked(self, *given: object, **named: object) -> Marked:
        return Marked(self.run(*given, **named)) if self.marking is None else self.marking(*given, **named)


def as_tensor(piece: Array) -> Tensor:
    """A tensor from any array, which is read now if it is lazy. A mask becomes NaN."""
    if not isinstance(piece, Tensor) and hasattr(piece, "__array__"):
        array = unmasked(piece)
        piece = torch.from_numpy(np.array(array, array.dtype.newbyteorder("=")))
    return floating("the input", piece)


def dtype_of(f: Array) -> torch.dtype:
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
    tiling: Tiling,
    piece: Tensor,
    operator: OperatorLike,
    parameters: Mapping[str, object],
    shape: tuple[int, ...],
    where: tuple[slice, ...],
) -> Marked:
    """The result on the piece at `where` in an image of this shape."""
    own = partial(cut, shape=shape, where=where)
    named = {name: own(value) for name, value in parameters.items()}
    if operator is not None:
        return tiling.marked(piece, as_operator(operator).on_tile(own), **named)
    if tiling.marking is not None or "data_weight" in named or not has_gaps(piece):
        return tiling.marked(piece, **named)
    # A layer would spread a missing pixel over the whole tile.
    whole = mirrored_into_gaps(piece[(None,) * (len(where) + 2 - piece.ndim)]).view(piece.shape)
    return Marked(torch.where(piece.isfinite(), tiling.run(whole, **named), piece))
