"""Pieces that stand for a picture too large to study whole."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.arrays import Array, as_tensor


class Sampling(NamedTuple):
    side: int
    per_axis: int
    # Pieces start at multiples of this.
    alignment: int = 1


# By the number of dimensions.
Samplings = dict[int, Sampling]
# Few enough to run a layer on a dozen times. They all meet a colour mosaic at the same place.
FOR_TRIALS: Samplings = {1: Sampling(16384, 4), 2: Sampling(128, 3, alignment=4), 3: Sampling(32, 2)}
# Statistics are cheap, and need to meet every brightness and some calm areas. In 2-D they also look for JPEG's grid.
FOR_STATISTICS: Samplings = {1: Sampling(16384, 16), 2: Sampling(128, 6, alignment=8), 3: Sampling(32, 3)}
_MOST_ACROSS = 6


def excerpt_spans(shape: tuple[int, ...], samplings: Samplings) -> list[list[slice]]:
    """Where the pieces lie along each axis."""
    side, number, alignment = samplings[len(shape)]
    is_small = math.prod(shape) <= (side * number) ** len(shape)

    def spans(length: int) -> list[slice]:
        if is_small or length <= side * number:
            return [slice(None)]
        starts = [(2 * index + 1) * length // (2 * number) - side // 2 for index in range(number)]
        return [slice(at := start - start % alignment, at + side) for start in starts]

    return [spans(length) for length in shape]


def excerpts(x: Array, dims: int, samplings: Samplings = FOR_TRIALS) -> Tensor:
    """`x` (B, C, ...) if small, else an even grid of pieces of it, as (pieces, B, C, ...)."""
    spans = excerpt_spans(tuple(x.shape[-dims:]), samplings)
    pieces = [as_tensor(x[(..., *where)]) for where in itertools.product(*spans)]
    return pieces[0][None] if len(pieces) == 1 else torch.stack(pieces)


def busiest(page: Tensor, side: int, number: int) -> Tensor:
    """So many squares `(P, C, side, side)` of a picture, in which its values vary most. A small one gives itself."""
    pieces = excerpts(page, 2, {2: Sampling(side, max(min(min(page.shape[2:]) // side - 1, _MOST_ACROSS), 1))})[:, 0]
    return pieces[pieces.nan_to_num().flatten(2).std(2).sum(1).argsort(descending=True)[:number]]


class Excerpts(NamedTuple):
    """Pieces `(P, C, ...)` of one page."""

    for_statistics: Tensor
    for_trials: Tensor
    # How many the whole page has.
    pixels: int

    @staticmethod
    def of(pages: Array, device: torch.device | str | None = None) -> "Excerpts":
        """The excerpts in at least single precision. Several pages are taken for parts of one."""
        found = [excerpts(pages, pages.ndim - 2, each).flatten(0, 1).detach() for each in (FOR_STATISTICS, FOR_TRIALS)]
        wide, few = (x.to(device, torch.promote_types(x.dtype, torch.float32)) for x in found)
        return Excerpts(wide, few, math.prod(pages.shape[2:]))

    @staticmethod
    def constant(level: Tensor) -> "Excerpts":
        return Excerpts(level, level, 1)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Excerpts":
        return Excerpts(function(self.for_statistics), function(self.for_trials), self.pixels)
