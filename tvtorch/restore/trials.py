"""Judges plans by how well they predict pixels that are held out. Noise cannot be predicted, and texture can."""

import math

import torch
from torch import Tensor

from .measure.excerpts import busiest
from .measure.measurement import Measurement
from .plan import Plan

# By the number of dimensions, the side of a piece; and how many pieces there are.
_SIDES = {2: 96, 3: 24}
_PIECES = 2
# A small page is tried up to so many times, with other pixels held out, until there are this many in all.
_MOST_DRAWS = 12
_ENOUGH_PIXELS = 9000
# The share of the pixels that is held out at random. If holes are rarer than the second, so is a copy of their shapes.
_SCATTERED = 0.05
_RARE_HOLES = 0.25
_BORDER = 3
# With fewer values held out, chance would decide.
_LEAST_HELD_OUT = 40
# A later plan must lower the squared error by this factor, since the first is the best on most pictures.
_CLEARLY = 0.7


def chances_for(pieces: Tensor) -> Tensor:
    """A number in [0, 1) for each pixel, the same in all channels, on every device and at every call."""
    return torch.rand(pieces[:, :1].shape, generator=torch.Generator().manual_seed(0), device="cpu").to(pieces.device)


def _around_holes(page: Tensor) -> Tensor:
    sides = [min(_SIDES[page.ndim - 2], n) for n in page.shape[2:]]
    holes = (~page[0].isfinite()).any(0).nonzero()
    windows = []
    for index in range(_PIECES):
        centre = holes[(2 * index + 1) * len(holes) // (2 * _PIECES)].tolist()
        starts = [
            min(max(at - side // 2, 0), n - side) for at, side, n in zip(centre, sides, page.shape[2:], strict=True)
        ]
        windows.append(tuple((start, start + side) for start, side in zip(starts, sides, strict=True)))
    return torch.cat([page[:, :, *(slice(*span) for span in window)] for window in dict.fromkeys(windows)])


def most_predictive(plans: list[Plan], measured: Measurement) -> int:
    """The index of the best among plans that fill holes."""
    page = measured.page
    assert isinstance(page, Tensor)
    has_holes = measured.options.task == "inpaint" and not page.isfinite().all()
    if len(plans) == 1 or not (has_holes or page.ndim == 4):
        return 0
    pieces = measured.impulses.removed(_around_holes(page) if has_holes else busiest(page, _SIDES[2], _PIECES))
    pieces = torch.cat([pieces] * min(math.ceil(_ENOUGH_PIXELS / pieces[:, 0].numel()), _MOST_DRAWS))
    holes = ~pieces.isfinite()
    # At the border a pixel would be extrapolated, and its error would drown the others.
    inner = (..., *(slice(_BORDER, -_BORDER) if n > 4 * _BORDER else slice(None) for n in holes.shape[2:]))
    scattered = torch.zeros_like(holes)
    scattered[inner] = chances_for(pieces)[inner] < _SCATTERED
    groups = [scattered & ~holes]
    if has_holes and holes.float().mean() < _RARE_HOLES:
        shaped = holes.roll([n // 3 for n in holes.shape[2:]], tuple(range(2, holes.ndim))) & ~holes
        groups = [groups[0] & ~shaped, shaped]
    groups = [group for group in groups if group.sum() >= _LEAST_HELD_OUT]
    if not groups:
        return 0
    rest = pieces.masked_fill(torch.stack(groups).any(0), torch.nan)
    squares = [(plan.restore(rest).image - pieces).abs().square() for plan in plans]
    errors = torch.stack([torch.stack([square[group].mean() for group in groups]) for square in squares])
    # A few wide holes may favour a plan by luck, so it must win in each group.
    ratios = (errors / errors[0]).nan_to_num(1.0).amax(1)
    return int(ratios.argmin()) if ratios.min() < _CLEARLY else 0
