"""Tiles of a Dask array, as a graph that any of Dask's schedulers can run."""

import copy
import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..._utils.arrays import as_tensor, masked_like
from ..._utils.checks import count
from ..._utils.machine import as_worker
from ...layers.tv import TV
from ...modeling.convex_layer import ConvexLayer
from ...modeling.layer import Layer
from ...operators.blur import Blur
from ...operators.generic import OperatorLike
from ..measure.excerpts import FOR_STATISTICS, excerpt_spans
from ..measure.missing import mirrored_into_gaps
from ..plan import Plan
from ..sizes import GRID, SAFE_MARGINS
from .tiles import LayerOnTiles, is_map, on_tile, seams

# Of many separate channels, this many stand for all when the depth is chosen.
_MOSAIC_CHANNELS = 8

if TYPE_CHECKING:
    import dask.array


def is_lazy(value: object) -> bool:
    return hasattr(value, "__dask_graph__") and hasattr(value, "map_overlap")


@dataclass
class _BlockTask:
    """What is done to each block, which comes with its margins."""

    plan: Plan
    # For each map that comes as a block too, its own number of axes.
    lazy_maps: dict[str, int]
    shape: tuple[int, ...]
    extents: list[list[slice]]
    device: torch.device | str | None

    def __call__(
        self, block: np.ndarray, steps: np.ndarray, *maps: np.ndarray, block_id: tuple[int, ...] = ()
    ) -> np.ndarray:
        places = block_id[-len(self.extents) :]
        where = tuple(extents[place] for extents, place in zip(self.extents, places, strict=True))
        named = zip(self.lazy_maps.items(), maps, strict=True)
        already_cut = {name: as_tensor(piece.reshape(piece.shape[-ndim:])) for (name, ndim), piece in named}
        restore: Any = self.plan.restore
        if steps.item():
            restore = replace(restore, layer=copy.copy(restore.layer))
            restore.layer.iterations = steps.item()
        plan = replace(self.plan, restore=partial(restore, **already_cut))
        with as_worker(), torch.no_grad():
            piece = as_tensor(block).to(self.device)
            result = on_tile(plan, piece, self.shape, where).image
        return masked_like(block, result.to(piece.dtype).numpy(force=True))


def _is_uniform(layer: Callable[..., Tensor], operator: OperatorLike, parameters: dict[str, object]) -> bool:
    """Whether this is a layer that treats all samples, channels and places alike."""
    if not isinstance(layer, Layer):
        return False
    values = [*parameters.values(), *layer.parameters(), *layer.buffers()]
    shares_kernel = operator is None or (isinstance(operator, Blur) and operator.kernel.ndim <= layer.spatial_dims)
    return shares_kernel and all(math.prod(getattr(value, "shape", ())) == 1 for value in values)


def _leading_chunks(layer: Layer, f: "dask.array.Array", dims: int, is_uniform: bool) -> list:
    """Samples come one at a time, and channels that are not coupled keep their chunks."""
    whole = [(n,) for n in f.shape[:-dims]]
    if not (is_uniform and whole):
        return whole
    # Without a guide, a nonlocal layer compares patches of all its channels.
    guides_itself = "guide" in layer.call_inputs and not isinstance(layer, TV)
    is_coupled = getattr(layer, "channels", None) != "independent" or guides_itself
    return [*[(1,) * n for n in f.shape[: -dims - 1]], whole[-1] if is_coupled else f.chunks[-dims - 1]]


def _side(chunks: tuple[int, ...], usual: int, overlap: int) -> int:
    """The array's own chunks, unless they would be mostly margin or too large."""
    side = max(chunks)
    side *= max(math.ceil(2 * overlap / side), 1)
    side = side if side <= 2 * usual else usual
    return side + -side % GRID


def _steps_taken(
    mosaic: np.ndarray,
    layer: Layer,
    operator: OperatorLike,
    parameters: dict[str, Any],
    device: torch.device | str | None,
) -> np.ndarray:
    with as_worker(), torch.no_grad():
        pieces = as_tensor(mosaic).to(device)
        if operator is None:
            pieces = mirrored_into_gaps(pieces[(None,) * (layer.spatial_dims + 2 - pieces.ndim)])
        steps = layer.solve(pieces, operator, **parameters).iterations
    return np.full((1,) * mosaic.ndim, int(steps.max()))


def _depths(
    layer: Layer,
    f: "dask.array.Array",
    operator: OperatorLike,
    parameters: dict[str, Any],
    device: torch.device | str | None,
) -> tuple:
    """For each sample, the steps that a default call takes on a mosaic of excerpts.

    Left to itself a flat tile would go deeper than the whole image, and so differ from it.
    """
    import dask.array as da

    dims = layer.spatial_dims
    mosaic = f
    for axis, spans in enumerate(excerpt_spans(f.shape[-dims:], FOR_STATISTICS), f.ndim - dims):
        mosaic = da.concatenate([mosaic[(*[slice(None)] * axis, span)] for span in spans], axis)
    if f.ndim > dims and getattr(layer, "channels", None) == "independent":
        stride = math.ceil(f.shape[-dims - 1] / _MOSAIC_CHANNELS)
        mosaic = mosaic[(..., slice(None, None, stride), *[slice(None)] * dims)]
    mosaic = mosaic.rechunk((1, *[-1] * (dims + 1))[-f.ndim :])
    task = partial(_steps_taken, layer=layer, operator=operator, parameters=parameters, device=device)
    return mosaic.map_blocks(task, chunks=(1,) * f.ndim, meta=np.empty((0,) * f.ndim, int), name=_unique_name())


def _unique_name() -> str:
    """A layer's parameters may change, so its results must not be taken for earlier ones."""
    return f"tvtorch-{uuid.uuid4().hex}"


def _spread(value: Any, f: "dask.array.Array", chunks: list, dims: int) -> Any:
    """A lazy map in the rank and the spatial chunks of the image."""
    leading = (*[1] * (f.ndim - value.ndim), *value.shape[:-dims])
    return np.broadcast_to(value, (*leading, *f.shape[-dims:])).rechunk((*leading, *chunks[-dims:]))  # type: ignore[attr-defined]


def tiled_lazily(
    plan: Plan, f: "dask.array.Array", tile: int | None, overlap: int | None, device: torch.device | str | None
) -> "dask.array.Array":
    import dask.array as da

    assert plan.tiles is not None
    dims, usual_side, _, multiple, *_ = plan.tiles
    layer: Any = plan.restore.layer if isinstance(plan.restore, LayerOnTiles) else None
    parameters: dict[str, Any] = dict(plan.maps)
    operator = parameters.pop("operator", None)
    overlap = count("overlap", SAFE_MARGINS[dims] if overlap is None else overlap, 0)
    overlap += -overlap % multiple
    # A narrower tile would be mostly margin.
    usual_side = max(usual_side, 3 * SAFE_MARGINS[dims])
    is_uniform = _is_uniform(layer, operator, parameters)
    chunks = _leading_chunks(layer, f, dims, is_uniform)
    margins = {}
    extents = []
    for axis in range(f.ndim - dims, f.ndim):
        side = _side(f.chunks[axis], usual_side, overlap) if tile is None else count("tile", tile)
        # Dask takes a margin from the next chunk alone.
        side = max(side + -side % multiple, overlap)
        ends = seams(f.shape[axis], side, overlap)
        chunks.append(tuple(high - low for low, high in pairwise(ends)))
        margins[axis] = overlap if len(ends) > 2 else 0
        extents.append([slice(max(low - overlap, 0), high + overlap) for low, high in pairwise(ends)])
    lazy = {name: value for name, value in parameters.items() if is_lazy(value)}
    maps = {name: value for name, value in lazy.items() if is_map(value, f.shape, dims) and value.ndim <= f.ndim}
    others = {
        name: as_tensor(value) if name in lazy else value for name, value in parameters.items() if name not in maps
    }
    steps = da.zeros((1,) * f.ndim, dtype=int)
    is_cut = any(len(spans) > 1 for spans in extents)
    if is_uniform and is_cut and isinstance(layer, ConvexLayer) and layer.iterations is None and layer.tol is None:
        steps = _depths(layer, f, operator, others, device)
    plan = replace(plan, maps=others if operator is None else {**others, "operator": operator})
    task = _BlockTask(plan, {name: value.ndim for name, value in maps.items()}, f.shape, extents, device)
    restored = da.map_overlap(
        task,
        f.rechunk(tuple(chunks)),
        steps,
        *[_spread(value, f, chunks, dims) for value in maps.values()],
        depth=[margins, 0, *[margins] * len(maps)],
        boundary="none",
        align_arrays=False,
        allow_rechunk=False,
        meta=np.empty((0,) * f.ndim, f.dtype.newbyteorder("=")),
        name=_unique_name(),
    )
    return restored.rechunk(f.chunks)
