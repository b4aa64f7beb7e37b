"""Cuts a picture into blocks, and keeps those that can show its noise."""

import math

import torch
from torch import Tensor

from ...operators.spectral import dct

_GOLDEN_RATIO = (1 + 5**0.5) / 2
# Blocks in which more neighbours than this are equal are blank, saturated or drawn.
_MOST_TIES = 0.7
# Noise leaves many ties only if it is as small as the rounding. Ties beside steps this many times larger are drawn.
_FEW_TIES = 0.25
_ROUNDING_STEPS = 4.0
# Clipping this share of the pixels lowers the deviation by about 3%.
_MOST_CLIPPED = 0.04
# A block may have a few clipped pixels by chance, but more than this means that it borders a blank area.
_MOST_CLIPPED_IN_BLOCK = 0.15
_BRIGHTNESS_CLASSES = 24
# If clipping is everywhere, this share of the blocks is still read.
_LEAST_SHARE = 0.25
# If fewer than this share of the blocks that vary do so all over, they are dense print or other accidents of a drawing.
_ACCIDENTS = 0.25
# In a block of scattered single counts neighbours are unrelated. Along a drawn edge they correlate by far more.
_MOST_SCATTER_CORRELATION = 0.2


def block_axes(blocks: Tensor) -> tuple[int, ...]:
    return tuple(range(2, blocks.ndim))


def power(blocks: Tensor) -> Tensor:
    """The squared DCT coefficients of blocks `(N, ...)`, less their means."""
    axes = tuple(range(1, blocks.ndim))
    return dct(blocks - blocks.mean(axes, keepdim=True), axes).square()


def cut(pieces: Tensor, side: int, most: int) -> Tensor:
    """At most `most` overlapping blocks `(N, C, side, ...)` of pieces `(P, C, ...)`, in float64 on the CPU.

    Blocks with a NaN or an infinity are left out.
    """
    for axis, length in enumerate(pieces.shape[2:], 2):
        pieces = pieces.unfold(axis, min(side, length), 1)
    every = pieces.movedim(1, pieces.ndim // 2)
    grid = every.shape[: pieces.ndim // 2]
    total = math.prod(grid)
    index = torch.arange(min(most, total), dtype=torch.float64)
    if total > most:
        # One block from each of `most` equal runs. The jitter keeps them off any grid, such as that of compression.
        index = (index + torch.frac(index * _GOLDEN_RATIO)) * (total / most)
    blocks = every[torch.unravel_index(index.long().to(every.device), grid)].cpu().double()
    return blocks[blocks.flatten(1).isfinite().all(1)]


def _share(marks: Tensor) -> Tensor:
    return marks.count_nonzero(1) / marks.shape[1]


def _steps(blocks: Tensor) -> Tensor:
    """The absolute differences `(N, C, M)` between neighbours in each block."""
    return torch.cat([blocks.diff(dim=axis).flatten(2) for axis in block_axes(blocks)], 2).abs()


def _is_coarse(steps: Tensor) -> Tensor:
    """For steps `(N, M)` in one channel, the blocks whose variation is only a few units of the data's rounding."""
    rounding = torch.where(steps > 0, steps, math.inf).min()
    return steps.square().mean(1).sqrt() <= _ROUNDING_STEPS * rounding


def _is_noisy(steps: Tensor, is_coarse: Tensor) -> Tensor:
    """The blocks that vary all over."""
    ties = _share(steps == 0)
    return ties < torch.where(is_coarse, _MOST_TIES, _FEW_TIES)


def _is_sparse(values: Tensor, steps: Tensor, is_candidate: Tensor) -> Tensor:
    """The candidates, if they hold scattered single counts and not the edges of a drawing."""
    correlation = 1 - steps[is_candidate].square().mean(1) / (2 * values[is_candidate].var(1))
    return is_candidate & (correlation.median() < _MOST_SCATTER_CORRELATION)


def _clipped_share(values: Tensor, limit: Tensor) -> Tensor:
    at_limit = values == limit
    # Any picture has one extreme pixel, which shows once in each block that overlaps it.
    return _share(at_limit) * (at_limit.sum() > values.shape[1])


def _is_unclipped(values: Tensor, limits: Tensor, is_coarse: Tensor) -> Tensor:
    """Judged by brightness: picking blocks by their own pixels would pick the quiet ones."""
    # Counts reach zero by themselves, and lose nothing there.
    clipped = _clipped_share(values, limits[0]) * ~is_coarse + _clipped_share(values, limits[1])
    typical = torch.empty_like(clipped)
    for members in values.mean(1).argsort(stable=True).tensor_split(_BRIGHTNESS_CLASSES):
        typical[members] = clipped[members].mean()
    tolerated = typical.quantile(_LEAST_SHARE).clamp(min=_MOST_CLIPPED)
    return (typical <= tolerated) & (clipped <= tolerated + _MOST_CLIPPED_IN_BLOCK)


def usable(blocks: Tensor) -> Tensor:
    """Which blocks `(N, C)` of each channel show noise, undisturbed by blank areas and clipping."""
    found = torch.zeros(blocks.shape[:2], dtype=torch.bool)
    if len(blocks) == 0 or blocks[0, 0].numel() < 2:
        return found
    for channel, (values, steps) in enumerate(zip(blocks.flatten(2).unbind(1), _steps(blocks).unbind(1), strict=True)):
        varies = (steps > 0).any(1)
        is_coarse = _is_coarse(steps)
        is_noisy = _is_noisy(steps, is_coarse)
        if (is_quiet := varies & is_coarse & ~is_noisy).any():
            is_noisy |= _is_sparse(values, steps, is_quiet)
        if is_noisy.sum() > _ACCIDENTS * varies.sum():
            limits = torch.stack(values.aminmax())
            found[is_noisy, channel] = _is_unclipped(values[is_noisy], limits, is_coarse[is_noisy])
    return found
