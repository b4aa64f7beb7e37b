"""Runs a layer over an image too large for memory, a tile at a time."""

import itertools
from collections.abc import Callable, Mapping
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils.checks import count, floating
from ..operators.generic import as_operator

_TILES = {1: 1 << 20, 2: 1024, 3: 128}
_OVERLAPS = {1: 1024, 2: 64, 3: 16}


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
    if isinstance(piece, np.ndarray):
        piece = torch.from_numpy(np.array(piece, piece.dtype.newbyteorder("=")))
    return floating("the input", piece)


def _spans(size: int, tile: int, overlap: int) -> list[tuple[slice, Tensor]]:
    """Along one axis, each tile's extent and its blending weights, which sum to one over the tiles."""
    seams = [0, *range(tile, size - overlap, tile), size]
    spans = []
    for low, high in itertools.pairwise(seams):
        extent = slice(max(low - overlap, 0), min(high + overlap, size))
        position = torch.arange(extent.start, extent.stop, dtype=torch.float64) + 0.5
        # The outer part of the overlap, where the tile's own border shows, gets no weight.
        rise, fall = (((position - seam) / max(overlap / 2, 1) + 0.5).clamp(0, 1) for seam in (low, high))
        spans.append((extent, (rise if low else torch.ones_like(rise)) - (fall if high < size else 0)))
    return spans


def _check_local(layer: Any) -> None:
    for part in layer.modules() if isinstance(layer, torch.nn.Module) else ():
        if getattr(part, "is_global", False) or getattr(part, "boundary", None) == "periodic":
            raise ValueError(
                f"{type(part).__name__} is global: as set up, each pixel depends on the whole image, "
                "so tiles would not match; run it on the whole image, or use a local layer "
                "such as TV with boundary='reflect'"
            )


@torch.no_grad()
def tiled(
    layer: Callable[..., Tensor] | Tiling,
    f: Any,
    operator: Any = None,
    *,
    tile: int | None = None,
    overlap: int | None = None,
    out: Any = None,
    device: torch.device | str | None = None,
    progress: bool = False,
    **parameters: Any,
) -> Any:
    """`layer(f, operator, **parameters)` computed on overlapping tiles and blended, without gradients.

    Layers whose `is_global` is true are refused. A `Denoiser` chooses its parameters once for all tiles.

    Args:
        layer: a layer, a `Denoiser`, or any function that keeps the shape of 2-D images.
        f: a floating-point tensor or NumPy array, which may be memory-mapped; only a tile is loaded at a time.
        operator: a `Mask`, a reflecting `Blur`, or a composition of these.
        tile: the side of a tile without its overlap; by default 1024, 128 for volumes, or 512 for the learned model.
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
    from tqdm import tqdm

    _check_local(layer)
    dims = getattr(layer, "spatial_dims", 2)
    if not dims <= f.ndim <= dims + 2:
        raise ValueError(
            f"the input has shape {tuple(f.shape)}, but needs {dims} spatial axes and at most two before them"
        )
    shape = tuple(f.shape[-dims:])
    dtype = as_tensor(f[(slice(1),) * f.ndim]).dtype
    if out is None:
        out = np.zeros(f.shape, f.dtype.newbyteorder("=")) if isinstance(f, np.ndarray) else torch.zeros_like(f)
    elif tuple(out.shape) != tuple(f.shape) or _shares_memory(out, f):
        raise ValueError(f"out must be a separate array of shape {tuple(f.shape)}, got one of shape {tuple(out.shape)}")
    else:
        as_tensor(out[(slice(1),) * out.ndim])
        out[...] = 0
    if not isinstance(layer, Tiling) and hasattr(layer, "for_tiles"):
        if operator is not None:
            raise ValueError(f"{type(layer).__name__} takes no operator; use a layer such as TV")
        layer = layer.for_tiles(f, parameters.get("sigma"), device)
    tiling = layer if isinstance(layer, Tiling) else Tiling(layer, dims)
    tile = count("tile", (tiling.tile or _TILES[dims]) if tile is None else tile)
    overlap = count("overlap", (tiling.overlap or _OVERLAPS[dims]) if overlap is None else overlap, 0)
    tile += -tile % tiling.multiple
    overlap += -overlap % tiling.multiple

    def cut(value: Any, where: tuple[slice, ...]) -> Any:
        if getattr(value, "ndim", 0) < max(dims, min(f.ndim, 2)) or any(
            n not in (1, m) for n, m in zip(value.shape[-dims:], shape, strict=True)
        ):
            return value
        piece = value[
            (
                ...,
                *[slice(None) if n == 1 else span for n, span in zip(value.shape[-dims:], where, strict=True)],
            )
        ]
        return as_tensor(piece) if isinstance(piece, np.ndarray) else piece

    tiles = list(itertools.product(*[_spans(size, tile, overlap) for size in shape]))
    for spans in tqdm(tiles, disable=not progress, unit="tile", leave=False):
        where = tuple(extent for extent, _ in spans)
        arguments = [] if operator is None else [as_operator(operator).on_tile(partial(cut, where=where))]
        piece = as_tensor(f[(..., *where)]).to(device)
        result = tiling.run(piece, *arguments, **{name: cut(value, where) for name, value in parameters.items()})
        for axis, (_, weights) in zip(range(-dims, 0), spans, strict=True):
            result = result * weights.to(result.real).reshape(-1, *[1] * (-axis - 1))
        out[(..., *where)] += result.to(dtype).numpy(force=True) if isinstance(out, np.ndarray) else result.to(out)
    return out


def _shares_memory(a: Any, b: Any) -> bool:
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        return a.untyped_storage().data_ptr() == b.untyped_storage().data_ptr()
    same_file = getattr(a, "filename", None) is not None and a.filename == getattr(b, "filename", None)
    return same_file or (isinstance(a, np.ndarray) and isinstance(b, np.ndarray) and np.may_share_memory(a, b))
