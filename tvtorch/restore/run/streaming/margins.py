"""Measures how wide a margin tiles need, on bars cut from the image itself."""

from collections.abc import Callable

from torch import Tensor

from ...._utils.arrays import Array, as_tensor
from ...sizes import GRID, SAFE_MARGINS

# Only in a volume does a safe margin multiply the work, so only there are narrower ones tried.
_MARGINS = (8, 12, 16, 32, 48, SAFE_MARGINS[3])
_THICKNESS = 32
# Bars lie at these shares of the image's diagonal, one along each axis in turn.
_PLACES = (0.5, 0.2, 0.8, 0.35, 0.65, 0.05)
# A bar is cut into pieces of this length.
_PIECE = 2 * GRID


def _bar(x: Array, dims: int, along: int, place: float) -> Tensor:
    spans = []
    for axis, length in enumerate(x.shape[-dims:]):
        side = min(length, 2 * _MARGINS[-1] + _PIECE if axis == along else _THICKNESS)
        start = int(place * (length - side)) // GRID * GRID
        spans.append(slice(start, start + side))
    return as_tensor(x[(..., *spans)])


def _seam_error(run: Callable[[Tensor], Tensor], bar: Tensor, whole: Tensor, axis: int, margin: int) -> float:
    length = bar.shape[axis]
    worst = 0.0
    for start in range(0, length, _PIECE):
        low = max(start - margin, 0)
        size = min(_PIECE, length - start)
        piece = run(bar.narrow(axis, low, min(start + size + margin, length) - low).contiguous())
        change = piece.narrow(axis, start - low, size) - whole.narrow(axis, start, size)
        worst = max(worst, float(change.nan_to_num().abs().max()))
    return worst


def measured_margin(run: Callable[[Tensor], Tensor], x: Array, dims: int, tolerance: float) -> tuple[int, float]:
    """A margin for tiles, and the largest change that cutting a bar made to `run`.

    Bars sample few seams, and a border's influence ends abruptly, with the flat region that carries it. So the margin
    is the next wider one after the least that changes them by at most `tolerance`.
    """
    if dims < 3:
        return SAFE_MARGINS[dims], 0.0
    margins = list(_MARGINS)
    long_axes = [axis for axis, length in enumerate(x.shape[-dims:]) if length > _PIECE]
    worst = 0.0
    for index, place in enumerate(_PLACES if long_axes else ()):
        along = long_axes[index % len(long_axes)]
        bar = _bar(x, dims, along, place)
        whole = run(bar)
        while (change := _seam_error(run, bar, whole, along - dims, margins[0])) > tolerance and len(margins) > 1:
            margins.pop(0)
        worst = max(worst, change)
    return margins[:2][-1], worst
