"""Runs a layer over an image too large for memory, a tile at a time."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._utils.arrays import Array
from ..._utils.checks import count
from ...layers.restorer.layer import OVERLAP, TILE, Restorer
from ...layers.restorer.levels import scale_of
from ...learned.prior import STRIDE
from ...operators.generic import OperatorLike, as_operator
from ..prepare.excerpts import FOR_TRIALS, excerpt_spans
from ..prepare.missing import has_gaps, masked_like, mirrored_into_gaps
from .lazy import is_lazy, tiled_lazily
from .tiles import Tiling, as_tensor, cut, dtype_of, run_on_tile, seams

_TILES = {1: 1 << 20, 2: 1024, 3: 128}
_OVERLAPS = {1: 1024, 2: 64, 3: 16}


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


def _check_local(layer: object) -> None:
    for part in layer.modules() if isinstance(layer, torch.nn.Module) else ():
        if getattr(part, "is_global", False) or getattr(part, "boundary", None) == "periodic":
            raise ValueError(
                f"{type(part).__name__} is global: as set up, each pixel depends on the whole image, "
                "so tiles would not match; run it on the whole image, or use a local layer "
                "such as TV with boundary='reflect'"
            )


def _for_restorer(layer: Restorer, f: Array, operator: OperatorLike, parameters: dict[str, object]) -> Tiling:
    """The layer with the noise level and the scale that excerpts of `f` show, so that all tiles share them."""
    dims = layer.spatial_dims
    levels = []
    for where in itertools.product(*excerpt_spans(tuple(f.shape[-dims:]), FOR_TRIALS)):
        piece_of = partial(cut, shape=f.shape, where=where)
        own = None if operator is None else as_operator(operator).on_tile(piece_of)
        call = layer.bind(as_tensor(f[(..., *where)]), own, {name: piece_of(x) for name, x in parameters.items()})
        levels.append((layer.levels(call)[0], call.start.flatten(1)))
    sigmas, starts = zip(*levels, strict=True)
    sigma = torch.stack(sigmas).nanmedian(0).values
    scale = scale_of(mirrored_into_gaps(torch.cat(starts, 1)[:, None]))
    is_stored = "sigma" in layer.parameter_slots()
    run = partial(layer, scale=torch.where(scale > 0, scale, 1), **{} if is_stored else {"sigma": sigma})
    tile, overlap = (TILE, 2 * OVERLAP) if dims == 2 else (_TILES[dims], _OVERLAPS[dims])
    return Tiling(run, dims, tile=tile, overlap=overlap, multiple=STRIDE)


def _tiling(
    layer: Any, f: Array, operator: OperatorLike, parameters: dict[str, object], device: torch.device | str | None
) -> Tiling:
    if isinstance(layer, Tiling):
        return layer
    if isinstance(layer, Restorer):
        return _for_restorer(layer, f, operator, parameters)
    if not hasattr(layer, "for_tiles"):
        return Tiling(layer, getattr(layer, "spatial_dims", 2))
    if operator is not None:
        raise ValueError(f"{type(layer).__name__} takes no operator; use a layer such as TV")
    return layer.for_tiles(f, parameters.get("sigma"), device)


@torch.no_grad()
def tiled(
    layer: Callable[..., Tensor] | Tiling,
    f: Any,
    operator: OperatorLike = None,
    *,
    tile: int | None = None,
    overlap: int | None = None,
    out: Any = None,
    device: torch.device | str | None = None,
    progress: bool = False,
    **parameters: object,
) -> Any:
    """`layer(f, operator, **parameters)` computed on overlapping tiles and blended, without gradients.

    Layers whose `is_global` is true are refused. A `Denoiser` or `Restorer` chooses its parameters
    once for all tiles.
    Without an operator, NaN and masked pixels affect nothing, and come back as they were.

    A Dask array gives a lazy Dask array with the same chunks, built with `map_overlap`. Its tiles are trimmed instead
    of blended, so the default margins are wider: 128, or 64 for volumes. Each task runs on one thread.

    Args:
        layer: a layer, a `Denoiser`, or any function that keeps the shape of 2-D images.
        f: a floating-point tensor, or a NumPy, Zarr or Dask array; only a tile is loaded at a time.
        operator: a `Mask`, a reflecting `Blur`, or a composition of these.
        tile: the side of a tile without its overlap; by default 1024, 128 for volumes, or 512 for the learned denoiser.
        overlap: the margin on each side; by default 64, 16 or 32. Heavy smoothing and wide blurs need more.
        out: a tensor or array, shaped like `f`, to write to. By default a new one of the kind of `f`.
        device: where to compute each tile.
        progress: whether to show a progress bar.
        **parameters: for the layer. Maps and guides are cut along with the image.

    Examples:
        >>> x, layer = torch.rand(100, 150), TV(0.1)
        >>> bool((tiled(layer, x, tile=64, overlap=16) - layer(x)).abs().max() < 1e-3)
        True
    """
    _check_local(layer)
    dims = getattr(layer, "spatial_dims", 2)
    if not dims <= f.ndim <= dims + 2:
        raise ValueError(
            f"the input has shape {tuple(f.shape)}, but needs {dims} spatial axes and at most two before them"
        )
    dtype_of(f)
    if is_lazy(f):
        if out is not None:
            raise ValueError("a Dask array gives a lazy result, so leave out out= and call .store(out) on that")
        if f.ndim == dims + 2 and len(f) > 1 and hasattr(layer, "for_tiles") and "sigma" not in parameters:
            samples = [tiled(layer, sample, operator, tile=tile, overlap=overlap, device=device) for sample in f]
            return np.stack(samples).rechunk(f.chunks)  # type: ignore[attr-defined]
        tiling = _tiling(layer, f, operator, parameters, device)
        return tiled_lazily(tiling, f, operator, tile, overlap, device, parameters)
    if out is not None:
        if tuple(out.shape) != tuple(f.shape) or _shares_memory(out, f):
            raise ValueError(f"out must be a separate array of shape {tuple(f.shape)}, got shape {tuple(out.shape)}")
        dtype_of(out)
    tiling = _tiling(layer, f, operator, parameters, device)
    tiling = tiling._replace(
        tile=tiling.tile if tile is None else count("tile", tile),
        overlap=tiling.overlap if overlap is None else count("overlap", overlap, 0),
    )
    result, _ = blended(tiling, f, operator, out, device, progress, parameters)
    return masked_like(f, result) if out is None else result


@torch.no_grad()
def blended(
    tiling: Tiling,
    f: Array,
    operator: OperatorLike = None,
    out: Any = None,
    device: torch.device | str | None = None,
    progress: bool = False,
    parameters: Mapping[str, object] = MappingProxyType({}),
) -> tuple[Any, dict[str, float]]:
    """The blend of all tiles of `f`, and how many pixels bear each mark."""
    from tqdm import tqdm

    dims = tiling.spatial_dims
    if out is None:
        out = torch.zeros_like(f) if isinstance(f, Tensor) else np.zeros(f.shape, f.dtype.newbyteorder("="))
    else:
        out[...] = 0
    tile = tiling.tile or _TILES[dims]
    overlap = _OVERLAPS[dims] if tiling.overlap is None else tiling.overlap
    tile += -tile % tiling.multiple
    overlap += -overlap % tiling.multiple
    tiles = list(itertools.product(*[_spans(size, tile, overlap) for size in f.shape[-dims:]]))
    counts: dict[str, float] = defaultdict(float)
    for spans in tqdm(tiles, disable=not progress, unit="tile", leave=False):
        where = tuple(extent for extent, _ in spans)
        piece = as_tensor(f[(..., *where)]).to(device)
        result, marks = run_on_tile(tiling, piece, operator, parameters, tuple(f.shape), where)
        share = math.prod(
            weights.to(result.real).reshape(-1, *[1] * (-axis - 1)) for axis, (_, weights) in enumerate(spans, -dims)
        )
        for name, mark in marks.items():
            counts[name] += float((mark * share).sum())
        # An infinity that marks a missing pixel would turn NaN at a share of zero.
        result = torch.where(result.isinf(), result, result * share) if has_gaps(result) else result * share
        out[(..., *where)] += result.to(out) if isinstance(out, Tensor) else result.to(dtype_of(f)).numpy(force=True)
    return out, dict(counts)


def _shares_memory(a: Any, b: Any) -> bool:
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        return a.untyped_storage().data_ptr() == b.untyped_storage().data_ptr()
    same_file = getattr(a, "filename", None) is not None and a.filename == getattr(b, "filename", None)
    return same_file or (isinstance(a, np.ndarray) and isinstance(b, np.ndarray) and np.may_share_memory(a, b))
