"""Runs a plan on a page: whole, or on overlapping tiles that are blended."""

import itertools
import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._utils.arrays import Array, as_tensor, dtype_of
from ..._utils.progress import bar
from ..._utils.tensors import has_gaps
from ...operators.base import Operator
from ..measure.missing import mirrored_into_gaps
from ..options import TaskOptions
from ..plan import Plan, Result, as_marks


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


def _spans(size: int, tile: int, overlap: int) -> list[tuple[slice, Tensor]]:
    """Along one axis, each tile's extent and its blending weights, which sum to one over the tiles."""
    spans = []
    for low, high in itertools.pairwise(seams(size, tile, overlap)):
        extent = slice(max(low - overlap, 0), min(high + overlap, size))
        position = torch.arange(extent.start, extent.stop, dtype=torch.float64) + 0.5
        # The outer part of the overlap, where the tile's own border shows, gets no weight.
        rise, fall = (((position - seam) / max(overlap / 2, 1) + 0.5).clamp(0, 1) for seam in (low, high))
        spans.append((extent, (rise if low else torch.ones_like(rise)) - (fall if high < size else 0)))
    return spans


@dataclass(frozen=True)
class LayerOnTiles:
    """A caller's layer as the `restore` of a plan."""

    layer: Any
    dims: int

    def __call__(self, piece: Tensor, operator: Operator | None = None, **parameters: object) -> Result:
        if operator is not None:
            return Result(self.layer(piece, operator, **parameters))
        if "data_weight" in parameters or not has_gaps(piece):
            return Result(self.layer(piece, **parameters))
        # A layer would spread a missing pixel over the whole tile.
        whole = mirrored_into_gaps(piece[(None,) * (self.dims + 2 - piece.ndim)]).view(piece.shape)
        return Result(torch.where(piece.isfinite(), self.layer(whole, **parameters), piece))


def on_tile(plan: Plan, piece: Tensor, shape: tuple[int, ...], where: tuple[slice, ...]) -> Result:
    """The result on the piece at `where` in an image of this shape."""
    own = partial(cut, shape=shape, where=where)
    maps = {
        name: value.on_tile(own) if isinstance(value, Operator) else own(value) for name, value in plan.maps.items()
    }
    return plan.restore(piece, **maps)


@torch.no_grad()
def blended(plan: Plan, f: Array, device: torch.device | str | None, progress: bool, out: Any = None) -> Result:
    """The result's image is `out`, or else a new tensor or array like `f`."""
    assert plan.tiles is not None
    dims, side, overlap, multiple, *_ = plan.tiles
    side += -side % multiple
    overlap += -overlap % multiple
    if out is None:
        out = torch.zeros_like(f) if isinstance(f, Tensor) else np.zeros(f.shape, f.dtype.newbyteorder("="))
    else:
        out[...] = 0
    tiles = list(itertools.product(*[_spans(size, side, overlap) for size in f.shape[-dims:]]))
    counts: Any = Counter()
    for spans in bar(tiles, "tile", progress):
        where = tuple(extent for extent, _ in spans)
        result = on_tile(plan, as_tensor(f[(..., *where)]).to(device), tuple(f.shape), where)
        image = result.image
        share = math.prod(
            weights.to(image.real).reshape(-1, *[1] * (-axis - 1)) for axis, (_, weights) in enumerate(spans, -dims)
        )
        counts.update({name: float((mark * share).sum()) for name, mark in result.marks.items()})
        # An infinity that marks a missing pixel would turn NaN at a share of zero.
        image = torch.where(image.isinf(), image, image * share) if has_gaps(image) else image * share
        out[(..., *where)] += image.to(out) if isinstance(out, Tensor) else image.to(dtype_of(f)).numpy(force=True)
    return Result(out, as_marks(counts))


def over_page(plan: Plan, page: Tensor, options: TaskOptions) -> Result:
    """The result is on the page's device."""
    if plan.tiles is None:
        result = plan.restore(page)
    elif page.shape[2:].numel() <= plan.tiles.largest_whole:
        result = plan.restore(page.to(options.device), **plan.maps)
    else:
        result = blended(plan, page, options.device, options.progress)
    return replace(result, image=result.image.to(page.device), plans=result.plans or [plan])
