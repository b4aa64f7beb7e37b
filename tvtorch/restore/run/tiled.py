"""Runs a layer over an image too large for memory, a tile at a time."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._utils.arrays import Array, as_tensor, dtype_of, masked_like
from ..._utils.checks import count
from ...layers.restorer.layer import Restorer
from ...layers.restorer.levels import scale_of
from ...learned.prior import STRIDE
from ...operators.generic import OperatorLike, as_operator
from ..measure.excerpts import FOR_TRIALS, excerpt_spans
from ..measure.missing import mirrored_into_gaps
from ..plan import Plan
from ..plans.fixed import is_global
from ..sizes import CLASSICAL_TILES
from .lazy import is_lazy, tiled_lazily
from .tiles import LayerOnTiles, blended, cut


def _check_local(layer: object) -> None:
    for part in layer.modules() if isinstance(layer, torch.nn.Module) else ():
        if is_global(part):
            raise ValueError(
                f"{type(part).__name__} is global: as set up, each pixel depends on the whole image, "
                "so tiles would not match; run it on the whole image, or use a local layer "
                "such as TV with boundary='reflect'"
            )


def _for_restorer(layer: Restorer, f: Array, operator: OperatorLike, parameters: dict[str, object]) -> Callable:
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
    return partial(layer, scale=torch.where(scale > 0, scale, 1), **{} if is_stored else {"sigma": sigma})


def _plan(
    layer: Any, f: Array, operator: OperatorLike, parameters: dict[str, object], device: torch.device | str | None
) -> Plan:
    if hasattr(layer, "for_tiles"):
        if operator is not None:
            raise ValueError(f"{type(layer).__name__} takes no operator; use a layer such as TV")
        return replace(layer.for_tiles(f, parameters.get("sigma"), device), maps=parameters)
    tiles = CLASSICAL_TILES[getattr(layer, "spatial_dims", 2)]
    if isinstance(layer, Restorer):
        layer, tiles = _for_restorer(layer, f, operator, parameters), tiles._replace(multiple=STRIDE)
    maps = parameters if operator is None else {**parameters, "operator": as_operator(operator)}
    return Plan(LayerOnTiles(layer, tiles.dims), tiles, maps)


@torch.no_grad()
def tiled(
    layer: Callable[..., Tensor],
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
        return tiled_lazily(_plan(layer, f, operator, parameters, device), f, tile, overlap, device)
    if out is not None:
        if tuple(out.shape) != tuple(f.shape) or _shares_memory(out, f):
            raise ValueError(f"out must be a separate array of shape {tuple(f.shape)}, got shape {tuple(out.shape)}")
        dtype_of(out)
    plan = _plan(layer, f, operator, parameters, device)
    assert plan.tiles is not None
    tiles = plan.tiles._replace(
        side=plan.tiles.side if tile is None else count("tile", tile),
        overlap=plan.tiles.overlap if overlap is None else count("overlap", overlap, 0),
    )
    image: Any = blended(replace(plan, tiles=tiles), f, device, progress, out).image
    return masked_like(f, image) if out is None else image


def _shares_memory(a: Any, b: Any) -> bool:
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        return a.untyped_storage().data_ptr() == b.untyped_storage().data_ptr()
    same_file = getattr(a, "filename", None) is not None and a.filename == getattr(b, "filename", None)
    return same_file or (isinstance(a, np.ndarray) and isinstance(b, np.ndarray) and np.may_share_memory(a, b))
