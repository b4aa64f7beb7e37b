"""Finds how a picture went through JPEG from its pixels alone, whatever file it is in now."""

import io
import itertools
import math
from functools import cache

import torch
from torch import Tensor
from torch.nn import functional

from ...layers.restorer.jpeg import (
    SIDE,
    Compression,
    block_transform,
    cosines_like,
    luminance_and_chroma,
    stored_chroma,
)

_LEVELS = 255
# Finer steps are lost in the rounding to 8 bits, and so is the damage that they do.
_QUALITIES = range(3, 90)
# The middle of a large picture has blocks enough.
_SEEN = 384
# On its lattice, the mean cosine of the coefficients' phase is near 1. By chance it is within about 0.7 / √n of 0.
_LEAST_AGREEMENT = 0.5
_LEAST_SIGNIFICANCE = 6.0
_AS_GOOD = 0.995
# The mean of the lowest steps at a quality of 90, from which nothing shows.
_INVISIBLE = 2.6 / _LEVELS
# Steps in the pixels that are this much coarser than the file's own are those of an earlier file.
_EARLIER = 1.5
_SUBSAMPLINGS = ((2, 2), (1, 2), (2, 1), (1, 1))


@cache
def _usual_tables() -> Tensor:
    """The Independent JPEG Group's tables, which most programs use, as `(quality, plane, 8, 8)`."""
    from PIL import Image, JpegImagePlugin

    tables = []
    for quality in _QUALITIES:
        Image.new("RGB", (1, 1)).save(file := io.BytesIO(), "JPEG", quality=quality)
        file.seek(0)
        tables.append(list(JpegImagePlugin.JpegImageFile(file).quantization.values()))
    return torch.tensor(tables, device="cpu").unflatten(2, (SIDE, SIDE)) / _LEVELS


def _whole_blocks(x: Tensor, origin: tuple[int, ...], period: tuple[int, ...] = (SIDE, SIDE)) -> Tensor:
    for axis, start, side in zip((2, 3), origin, period, strict=True):
        x = x.narrow(axis, start, (x.shape[axis] - start) // side * side)
    return x


def _coefficients(planes: Tensor) -> Tensor:
    """`(blocks, 64)`, each different block once: print repeats its letters, which would pass for evidence."""
    blocks = functional.pixel_unshuffle(
        block_transform(planes.contiguous(), cosines_like(planes)).transpose(0, 1), SIDE
    )
    return (blocks.movedim(1, -1).flatten(0, -2) * 4 * _LEVELS).round().unique(dim=0) / (4 * _LEVELS)


def _agreement(coefficients: Tensor, steps: Tensor) -> tuple[float, float]:
    """How near the coefficients lie to multiples of these steps, up to 1, and that in standard deviations of chance."""
    # Zero lies on every lattice, so it proves nothing.
    multiples = (coefficients / steps.flatten())[coefficients.abs() > steps.flatten() / 2]
    agreement = float(torch.cos(2 * math.pi * multiples).mean()) if len(multiples) else 0.0
    return (agreement, agreement * math.sqrt(2 * len(multiples))) if agreement > _LEAST_AGREEMENT else (0.0, 0.0)


def _origin(luminance: Tensor) -> tuple[int, int]:
    """Where blocks begin: there, the most coefficients are zero."""

    def sparsity(origin: tuple[int, int]) -> float:
        blocks = _whole_blocks(luminance, origin).contiguous()
        return float((block_transform(blocks, cosines_like(blocks)).abs() * _LEVELS + 0.5).log().mean())

    # Each axis shows its own seams, wherever the other is cut.
    row = min(range(SIDE), key=lambda row: sparsity((row, 0)))
    column = min(range(SIDE), key=lambda column: sparsity((row, column)))
    return min(range(SIDE), key=lambda row: sparsity((row, column))), column


def _chroma_grid(chroma: Tensor, origin: tuple[int, int], steps: Tensor) -> tuple[tuple[int, int], tuple[int, int]]:
    """The subsampling and the origin that fit best. Without a sign, the usual ones."""
    found = []
    for subsampling in _SUBSAMPLINGS:
        period = SIDE * subsampling[0], SIDE * subsampling[1]
        for row, column in itertools.product(*map(range, origin, period, (SIDE, SIDE))):
            stored = stored_chroma(_whole_blocks(chroma, (row, column), period), subsampling)
            found.append((_agreement(_coefficients(stored), steps)[0], subsampling, (row, column)))
    return max(found, key=lambda candidate: candidate[0])[1:]


@torch.no_grad()
def find_compression(x: Tensor) -> Compression | None:
    """The compression of a grey or RGB picture whose white is 1, if it shows the usual tables."""
    if x.ndim != 4 or x.shape[1] not in (1, 3) or min(x.shape[2:]) < 4 * SIDE or x.is_complex():
        return None
    top, left = (max(n - _SEEN, 0) // (4 * SIDE) * 2 * SIDE for n in x.shape[2:])
    seen = x[..., top : top + _SEEN, left : left + _SEEN].detach().float().cpu()
    if not (seen * _LEVELS - (seen * _LEVELS).round()).abs().max() < 0.01:
        return None
    luminance, *chroma = luminance_and_chroma(seen)
    origin = _origin(luminance)
    # A block's mean is on its lattice only if nothing has changed the brightness since.
    coefficients = _coefficients(_whole_blocks(luminance, origin))[:, 1:]
    evidence = [_agreement(coefficients, tables[0].flatten()[1:])[1] for tables in _usual_tables()]
    if max(evidence) < _LEAST_SIGNIFICANCE:
        return None
    # Half the true step fits as well, so the coarsest of the best is meant.
    tables = _usual_tables()[next(index for index, value in enumerate(evidence) if value > _AS_GOOD * max(evidence))]
    if not chroma:
        return Compression(tables[None, :1], (1, 1), origin)
    return Compression(tables[None, [0, 1, 1]], *_chroma_grid(chroma[0], origin, tables[1]))


def visible_compression(x: Tensor, stored: Compression | None) -> Compression | None:
    """The compression of a page that shows its traces. `stored` is what its file says."""
    found = find_compression(x)
    if found is not None and (stored is None or found.coarseness[0, 0] > _EARLIER * stored.coarseness[0, 0]):
        return found
    return stored if stored is not None and stored.coarseness[0, 0] > _INVISIBLE else None
