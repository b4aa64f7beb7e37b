"""Lights that are far brighter than the scene around them, and would sway every statistic of it."""

import torch
from torch import Tensor

from .neighbours import mean_over, neighbour_mean

_MOST_VALUES = 100_000
# The scene's spread leaves out this share of the pixels at each end, so highlights may cover as much.
_TAIL = 0.1
# In units of that spread: a highlight rises this far above the scene, and its glow ends at this height.
_HIGHLIGHT = 20.0
_GLOW = 3.0
_NEIGHBOURHOOD = 49
# Averaging so many pixels leaves a fifth of white noise's spread at most. A scene keeps more of its own.
_LEAST_SCENE = 0.3


def _ends(x: Tensor, tail: float) -> tuple[float, float]:
    values = x.flatten()[:: x.numel() // _MOST_VALUES | 1].cpu().double()
    low, high = values.nanquantile(values.new_tensor([tail, 1 - tail]))
    return float(low), float(high)


def without_highlights(pieces: Tensor) -> Tensor:
    """Real pieces `(P, C, ...)` of one picture, with NaN in place of its highlights.

    Bright spots on an empty ground are no highlights: they are all that the picture shows.
    """
    if not pieces.numel():
        return pieces
    low, high = _ends(pieces, _TAIL)
    if not (pieces > high + _HIGHLIGHT * (high - low)).any():
        return pieces
    (first, third), (dim, bright) = (
        _ends(x, 0.25) for x in (pieces, mean_over(pieces.nan_to_num(low), _NEIGHBOURHOOD))
    )
    if not bright - dim > _LEAST_SCENE * (third - first) > 0:
        return pieces
    is_lit = pieces > high + _GLOW * (high - low)
    return torch.where(is_lit | (neighbour_mean(is_lit.to(pieces.dtype)) > 0), torch.nan, pieces)
