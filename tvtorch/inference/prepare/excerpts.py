"""Pieces that stand for a picture too large to study whole."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._utils.arrays import Array


class Layout(NamedTuple):
    side: int
    per_axis: int
    # Pieces start at multiples of this.
    alignment: int = 1


# By the number of dimensions.
Layouts = dict[int, Layout]
# Few enough to run a layer on a dozen times. They all meet a colour mosaic at the same place.
FOR_TRIALS: Layouts = {1: Layout(16384, 4), 2: Layout(128, 3, alignment=4), 3: Layout(32, 2)}
# Statistics are cheap, and need to meet every brightness and some calm areas. In 2-D they also look for JPEG's grid.
FOR_STATISTICS: Layouts = {1: Layout(16384, 16), 2: Layout(128, 6, alignment=8), 3: Layout(32, 3)}


def excerpt_spans(shape: tuple[int, ...], layouts: Layouts) -> list[list[slice]]:
    """Along each axis, where the pieces lie."""
    side, number, alignment = layouts[len(shape)]
    is_small = math.prod(shape) <= (side * number) ** len(shape)

    def spans(length: int) -> list[slice]:
        if is_small or length <= side * number:
            return [slice(None)]
        starts = [(2 * index + 1) * length // (2 * number) - side // 2 for index in range(number)]
        return [slice(at := start - start % alignment, at + side) for start in starts]

    return [spans(length) for length in shape]


def excerpts(
    x: Array, dims: int, to_tensor: Callable[[Any], Tensor] = torch.as_tensor, layouts: Layouts = FOR_TRIALS
) -> Tensor:
    """`x` (B, C, ...) if small, else an even grid of pieces of it, as (pieces, B, C, ...)."""
    spans = excerpt_spans(tuple(x.shape[-dims:]), layouts)
    pieces = [to_tensor(x[(..., *where)]) for where in itertools.product(*spans)]
    return pieces[0][None] if len(pieces) == 1 else torch.stack(pieces)
