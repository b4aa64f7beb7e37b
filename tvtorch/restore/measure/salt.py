"""Recognises salt and pepper: one value that replaces pixels by chance, whatever the scene shows there."""

import math

import torch
from torch import Tensor

from ...operators.sampling import block_mean
from .missing import filled
from .neighbours import local_median, neighbour_mean, neighbours

MOST_PIXELS = 100_000
# The mean absolute value of a Gaussian, over its deviation.
MEAN_ABSOLUTE = 0.8
# A halo is the rise of the nearest neighbours over those further out, as a share of the peak's height. A defect's is
# within this of zero, beyond what noise explains.
LARGEST_HALO = 0.02

# Salt and pepper is one value, far from the local median in at least this share of the pixels that have room for it.
FAR_DEVIATIONS = 6.0
LEAST_RATE = 5e-4
LEAST_COUNT = 5
# It lies beyond all but this share of the picture.
_TAIL = 0.1
# It makes up this share of the lone pixels that come at least so near to it. A clipped tail of noise does not.
# Strokes, and outliers that fall further short, are the picture's own detail.
_LEAST_PURITY = 0.8
_NEAR = 0.75
# Its rate explains this share of all that would be removed with it.
_LEAST_EXPLAINED = 0.3
# And it is scattered: it has at least this share of the lone pixels that chance would give. Drawn lines have none.
_LEAST_LONELINESS = 0.6
# Its counts in cells that expect this many vary as Poisson's, to within this factor. A halftone's follow the picture.
_PER_CELL = 8
_MOST_DISPERSION = 3.0
# A pixel with that value is true saturation if this share of its neighbours have it too.
_SATURATED = 0.6
# Beyond this share of each, a median of neighbours no longer shows the scene, so they are filled in first.
_DENSE = 0.05


def lone(marks: Tensor) -> Tensor:
    return marks & (neighbour_mean(marks.float()) == 0)


def _least_loneliness(rate: float, x: Tensor) -> float:
    """The share of the marks that must be lone, if they fall on `x` by chance at this rate."""
    return _LEAST_LONELINESS * (1 - rate) ** len(neighbours(x[:1].float()))


def scattered(x: Tensor, value: Tensor) -> Tensor:
    """Where `x` has this value, outside the regions that are saturated with it."""
    has_value = x == value
    return has_value & (neighbour_mean(has_value.to(x.dtype)) < _SATURATED)


def is_evenly_scattered(marks: Tensor, room: Tensor) -> bool:
    """Whether `marks` fall as chance would place them on the pixels that are `room`."""
    dims = marks.ndim - 2
    rate = marks.sum() / room.sum().clamp(min=1)
    side = max(round(float(_PER_CELL / rate) ** (1 / dims)), 2)
    found, expected = (block_mean(x.double(), side, dims) * side**dims for x in (marks, rate * room))
    counts = expected > _PER_CELL / 4
    return not counts.any() or bool(((found - expected)[counts].square() / expected[counts]).mean() < _MOST_DISPERSION)


def _repeated_outlier(x: Tensor, smooth: Tensor, far: Tensor, needs_proof: bool) -> float:
    """The one high value that is scattered over `x` as impulses are; NaN if there is none."""
    rise = x - smooth
    is_far = (rise > far) & (x >= smooth.flatten()[:: x.numel() // MOST_PIXELS | 1].quantile(1 - _TAIL))
    values, which, counts = x[is_far].unique(return_inverse=True, return_counts=True)
    if not (counts >= LEAST_COUNT).any():
        return math.nan
    # By their heights, since the faint details of a clean picture repeat their values too.
    value = values[(which.bincount(rise[is_far]) * (counts >= LEAST_COUNT)).argmax()]
    has_value, has_room = x == value, value - smooth > far
    is_candidate = has_value & is_far
    rate = is_candidate.sum() / has_room.sum()
    is_near = rise > _NEAR * (value - smooth)
    purity = has_value[has_room & lone(is_near)].double().mean().nan_to_num()
    loneliness = lone(has_value)[is_candidate].double().mean()
    if rate < LEAST_RATE or purity < _LEAST_PURITY or loneliness < _least_loneliness(float(rate), x):
        return math.nan
    if not needs_proof:
        return float(value)
    # A photon, or a dot of a dither, is one level above its ground. Salt is as frequent where it must skip levels.
    level_below = x[x < value].max()
    skips_levels = has_room & (smooth < level_below) & ~smooth.isclose(level_below)
    if not is_candidate[skips_levels].double().mean() > rate / 2:
        return math.nan
    # Clipped texture has that value often, but seldom far from its ground.
    if rate * (value - smooth).square().sum() < _LEAST_EXPLAINED * rise[scattered(x, value)].square().sum():
        return math.nan
    # Stars that saturate share one value too.
    halo = ((neighbour_mean(torch.where(has_value, smooth, x)) - smooth) / rise)[is_candidate].median()
    is_even = is_evenly_scattered(is_candidate, has_room)
    return float(value) if is_even and halo < LARGEST_HALO else math.nan


def salt_and_pepper(x: Tensor, smooth: Tensor, deviation: Tensor, needs_proof: bool) -> tuple[float, float]:
    """The values of each, or NaN."""

    def against(ground: Tensor, far: Tensor) -> tuple[float, float]:
        return _repeated_outlier(x, ground, far, needs_proof), -_repeated_outlier(-x, -ground, far, needs_proof)

    found = against(smooth, FAR_DEVIATIONS * deviation)
    if not math.isnan(sum(found)):
        return found
    # One end alone may be clipped noise, as on white paper, or the zeros among few photons.
    ends = [scattered(x, value) for value in (x.min(), x.max())]
    if min(float(end.float().mean()) for end in ends) < _DENSE:
        return found
    is_extreme = ends[0] | ends[1]
    ground = local_median(filled(x, is_extreme))
    dense = against(ground, FAR_DEVIATIONS * (x - ground)[~is_extreme].abs().mean() / MEAN_ABSOLUTE)
    return found if math.isnan(sum(dense)) else dense


def is_frequent_and_lone(marks: Tensor, room: Tensor) -> bool:
    """Whether there are many `marks` in the `room`, and they touch no more often than chance would have it."""
    count, places = int(marks.sum()), int(room.sum())
    least = max(LEAST_COUNT, LEAST_RATE * places, count * _least_loneliness(count / places, marks))
    return bool(lone(marks).sum() >= least)
