"""How a picture's pixels are laid out: as they seem, as grey stored in every channel, or as a colour mosaic."""

import torch
from torch import Tensor
from torch.nn import functional

from ..._utils.devices import wide
from ...operators.sampling import box_mean

# A mosaic is looked for in cells of this many filters a side, within which a scene's colour changes little.
_CELL = 16
_LEAST_CELLS = 4
# A cell shows a pattern if that is this many standard errors strong.
_SIGNIFICANT = 3.0
# A mosaic shows wherever the scene has colour, so at least in this share of the cells.
_LEAST_SHARE = 0.3


class Layout:
    """Takes a batch apart into the planes that are restored, and puts their results together."""

    # Tiles must start at multiples of this.
    period = 1

    def apart(self, x: Tensor) -> Tensor:
        return x

    def together(self, planes: Tensor, x: Tensor) -> Tensor:
        """Restored `planes` in the layout of `x`."""
        return planes

    def spread(self, marks: Tensor, x: Tensor) -> Tensor:
        """Marks on the planes, in the layout of `x`."""
        return self.together(marks, x)


class GreyAsColour(Layout):
    """Every channel has the same noise, so one of them stands for all."""

    def apart(self, x: Tensor) -> Tensor:
        return x[:, :1]

    def together(self, planes: Tensor, x: Tensor) -> Tensor:
        return planes + (x - x[:, :1])

    def spread(self, marks: Tensor, x: Tensor) -> Tensor:
        return marks


class Mosaic(Layout):
    """Neighbours were taken through different colour filters, so each place in the pattern is a plane of its own."""

    def __init__(self, period: int) -> None:
        self.period = period

    def apart(self, x: Tensor) -> Tensor:
        for axis in (2, 3):
            # A cut-off pattern is completed from the one before it.
            index = torch.arange(x.shape[axis] + -x.shape[axis] % self.period, device=x.device)
            x = x.index_select(axis, torch.where(index < x.shape[axis], index, (index - self.period).clamp(min=0)))
        return functional.pixel_unshuffle(x, self.period)

    def together(self, planes: Tensor, x: Tensor) -> Tensor:
        return functional.pixel_shuffle(planes, self.period)[:, :, : x.shape[2], : x.shape[3]]


def _has_bayer_pattern(pieces: Tensor) -> bool:
    """Green against the others makes a checkerboard, and red against blue makes stripes along both axes."""
    if min(pieces.shape[2:]) < _CELL:
        return False
    # Scattered holes count as no detail.
    detail = (pieces - box_mean(pieces, 3)).nan_to_num(0, 0, 0)
    cells = detail.unfold(2, _CELL, _CELL).unfold(3, _CELL, _CELL).reshape(-1, 1, _CELL, _CELL)
    cells = cells[cells.flatten(1).std(1) > 0]
    if len(cells) < _LEAST_CELLS:
        return False
    a, b, c, d = functional.pixel_unshuffle(cells, 2).flatten(2).unbind(1)
    rows, columns, checkerboard = (
        # By signs, so that a lattice of bright dots is no pattern.
        wave.sign().mean(1).abs() * wave.shape[1] ** 0.5 > _SIGNIFICANT
        for wave in (a + b - c - d, a - b + c - d, a - b - c + d)
    )
    return bool((checkerboard | (rows & columns)).float().mean() > _LEAST_SHARE)


def mosaic_period(pieces: Tensor) -> int | None:
    """The period of the colour mosaic that pieces `(P, C, ...)` of one picture show, if they show one."""
    if pieces.ndim != 4 or pieces.shape[1] != 1 or pieces.is_complex() or min(pieces.shape[2:]) < _CELL:
        return None
    if _has_bayer_pattern(wide(pieces)):
        return 2
    # Many phone sensors have four pixels under each filter.
    return 4 if _has_bayer_pattern(functional.avg_pool2d(wide(pieces), 2)) else None


def layout_of(pieces: Tensor) -> Layout:
    """The layout that pieces `(P, C, ...)` of one picture show."""
    first = pieces[:, :1]
    if pieces.shape[1] > 1 and ((pieces == first) | (pieces.isnan() & first.isnan())).all():
        return GreyAsColour()
    period = mosaic_period(pieces)
    return Layout() if period is None else Mosaic(period)
