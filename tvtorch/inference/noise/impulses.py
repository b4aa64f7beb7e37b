"""Finds hot pixels and salt-and-pepper noise, whose values say nothing about the scene."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..._utils.tensors import per_sample
from ...operators.sampling import fill_holes

# How far a pixel's neighbourhood reaches, by dimension.
_REACH = {1: 3, 2: 1, 3: 1}
_MOST_PIXELS = 100_000
# The picture's range leaves out this share of its median-filtered values at each end.
_TAIL = 0.002
# The mean absolute value of a Gaussian, over its deviation.
_MEAN_ABSOLUTE = 0.8

# A hot pixel stands out by this share of the picture's range, and by this many deviations of the noise.
_HOT_RANGE = 0.6
_HOT_DEVIATIONS = 10.0
# Optics spread a star or a bead over its neighbours. Around a hot pixel they differ by less than this share of its
# height, beyond what noise explains.
_HOT_HALO = 1 / 20
_HALO_DEVIATIONS = 3.0
# Where impulses of random value are known to be about, this much marks one.
_RANDOM_RANGE = 0.08
_RANDOM_DEVIATIONS = 4.0

# Salt and pepper is one value, far from the local median in at least this share of the pixels.
_FAR_DEVIATIONS = 6.0
_FAR_RANGE = 0.15
_LEAST_RATE = 5e-4
_LEAST_COUNT = 5
# It makes up this share of the outliers on its side. A clipped tail of ordinary noise or glints does not.
_LEAST_PURITY = 0.8
# And it is scattered: it has at least this share of the lone pixels that chance would give. Drawn lines have none.
_LEAST_LONELINESS = 0.6
# A pixel with that value is true saturation if this share of its neighbours have it too.
_SATURATED = 0.6
_SMOOTHING_STEPS = 8
_NO_IMPULSES = (math.nan, math.nan, math.inf, 0.0, 0.0)


def _neighbours(x: Tensor) -> list[Tensor]:
    """`x` (B, C, ...) moved to each neighbour in turn. The border is mirrored, so no pixel is its own neighbour."""
    shape = x.shape[2:]
    reaches = [min(_REACH[len(shape)], n - 1) for n in shape]
    padded = functional.pad(x, [reach for reach in reaches[::-1] for _ in range(2)], "reflect")
    moves = itertools.product(*[range(2 * reach + 1) for reach in reaches])

    def moved(starts: tuple[int, ...]) -> Tensor:
        view = padded
        for axis, start in enumerate(starts, 2):
            view = view.narrow(axis, start, x.shape[axis])
        return view

    return [moved(move) for move in moves if list(move) != reaches]


def _mean(parts: list[Tensor]) -> Tensor:
    total = parts[0].clone()
    for part in parts[1:]:
        total += part
    return total / len(parts)


def neighbour_mean(x: Tensor) -> Tensor:
    """The mean around each pixel of `x` (B, C, ...), without the pixel itself."""
    return _mean(_neighbours(x) or [x])


def _median(x: Tensor) -> Tensor:
    """Over each pixel and its neighbours. Dropping the largest by exchanges is ten times faster than sorting."""
    values = [x, *_neighbours(x)]
    for _ in range(len(values) // 2 + 1):
        largest = values.pop()
        for index, value in enumerate(values):
            values[index] = torch.minimum(value, largest)
            largest = torch.maximum(value, largest)
    return largest


def _patched(x: Tensor) -> Tensor:
    """`x` with each hole set to the median of its known neighbours. A mean would spread an impulse into it."""
    if x.sum().isfinite():
        return x
    x = torch.where(x.isfinite(), x, torch.nan)
    where = x.isnan().nonzero(as_tuple=True)
    around = torch.stack([neighbour[where] for neighbour in _neighbours(x)], 1)
    return x.index_put(where, around.nanmedian(1).values).nan_to_num(float(x.nanmedian().nan_to_num()))


class Impulses(NamedTuple):
    """How to recognise a picture's impulses. Fields are `(C,)`."""

    salt: Tensor  # the value of bright impulses, or NaN
    pepper: Tensor
    height: Tensor  # by how much a hot or dead pixel differs from its neighbours; infinite if that cannot be told
    halo: Tensor  # by what share of that its neighbours may differ among themselves
    deviation: Tensor  # a rough level of the ordinary noise

    def _scattered(self, x: Tensor, values: Tensor) -> Tensor:
        has_value = x == per_sample(values.to(x), x[0])
        return has_value & (neighbour_mean(has_value.to(x.dtype)) < _SATURATED)

    def _hot(self, x: Tensor) -> Tensor:
        neighbours = _neighbours(x)
        height = per_sample(self.height.to(x), x[0])
        # A cheap first look, so that only a few neighbourhoods need sorting.
        found = (x - _mean(neighbours)).abs() > height / 2
        where = found.nonzero(as_tuple=True)
        around = torch.stack([neighbour[where] for neighbour in neighbours], 1).sort(1).values
        # One neighbour may be an impulse too.
        lowest = around[:, 1]
        highest = around[:, -2]
        excess = torch.maximum(x[where] - highest, lowest - x[where])
        halo = highest - lowest - _HALO_DEVIATIONS * self.deviation.to(x)[where[1]]
        found[where] = (excess > self.height.to(x)[where[1]]) & (halo < self.halo.to(x)[where[1]] * excess)
        return found

    def find(self, x: Tensor) -> Tensor:
        """Where `x` (B, C, ...) has impulses."""
        x = x.detach()
        if self.height.isinf().all() or max(x.shape[2:]) < 3 or len(_neighbours(x[:1, :1])) < 4:
            return torch.zeros_like(x, dtype=torch.bool)
        found = self._hot(_patched(x)) & x.isfinite()
        for values in (self.salt, self.pepper):
            if not values.isnan().all():
                found |= self._scattered(x, values)
        return found

    def removed(self, x: Tensor) -> Tensor:
        """`x` with its impulses treated as missing."""
        return filled(x, self.find(x))


def filled(x: Tensor, missing: Tensor) -> Tensor:
    """`x` with the missing pixels interpolated, nearly harmonically, from the others alone."""
    if not missing.any():
        return x
    known = ~missing & x.isfinite()
    guess = fill_holes(torch.where(known, x, 0), known.to(x.dtype))
    for _ in range(_SMOOTHING_STEPS):
        guess = torch.where(known, x, neighbour_mean(guess))
    return torch.where(missing, guess, x)


def _repeated_outlier(x: Tensor, is_far: Tensor) -> float:
    """The value that most of these outliers share, if they are scattered as impulses are; else NaN."""
    outliers = x[is_far]
    if len(outliers) < max(_LEAST_COUNT, _LEAST_RATE * x.numel()):
        return math.nan
    value = outliers.mode().values
    has_value = x == value
    is_candidate = has_value & is_far
    neighbours = _neighbours(has_value.to(x.dtype))
    lone = (_mean(neighbours)[is_candidate] == 0).double().mean()
    by_chance = (1 - is_candidate.double().mean()) ** len(neighbours)
    is_pure = is_candidate.sum() >= _LEAST_PURITY * len(outliers)
    return float(value) if is_pure and lone >= _LEAST_LONELINESS * by_chance else math.nan


def _is_frequent_and_lone(is_far: Tensor) -> bool:
    lone = is_far & (neighbour_mean(is_far.float()) == 0)
    return bool(lone.sum() >= max(_LEAST_COUNT, _LEAST_RATE * is_far.numel(), _LEAST_LONELINESS * float(is_far.sum())))


def _study_channel(x: Tensor) -> tuple[float, ...]:
    """The fields of `Impulses`."""
    is_finite = x.isfinite()
    if not is_finite.any():
        return _NO_IMPULSES
    x = _patched(x)
    smooth = _median(x)
    residual = x - smooth
    darkest, brightest = smooth[is_finite].quantile(x.new_tensor([_TAIL, 1 - _TAIL])).tolist()
    span = brightest - darkest
    # Without a range there is nothing to measure an outlier by: it may be all that the picture shows.
    if span == 0:
        return _NO_IMPULSES
    local = neighbour_mean(neighbour_mean(_median(residual.abs()))) / _MEAN_ABSOLUTE
    deviation = float(local[is_finite].mean())
    far = (_FAR_DEVIATIONS * local).clamp(min=_FAR_RANGE * span)
    salt = _repeated_outlier(x, (residual > far) & (x >= brightest))
    pepper = _repeated_outlier(x, (residual < -far) & (x <= darkest))
    # Many lone outliers of any value, dark as well as bright, are neither stars nor photons. Then less proof will do.
    has_own_value = (x != salt) & (x != pepper)
    beyond_noise = (_HOT_DEVIATIONS * local.clamp(min=deviation)).clamp(min=_FAR_RANGE * span)
    # Patched holes are smooth, and would make ordinary noise stand out.
    if is_finite.all() and all(
        _is_frequent_and_lone((side > beyond_noise) & has_own_value) for side in (residual, -residual)
    ):
        return salt, pepper, max(_RANDOM_RANGE * span, _RANDOM_DEVIATIONS * deviation), 1.0, deviation
    return salt, pepper, max(_HOT_RANGE * span, _HOT_DEVIATIONS * deviation), _HOT_HALO, deviation


def study_impulses(pieces: Tensor) -> Impulses:
    """From pieces `(P, C, ...)` of one picture."""
    if pieces[0, 0].numel() < 3:
        return Impulses(*torch.tensor(_NO_IMPULSES)[:, None].expand(-1, pieces.shape[1]))
    # A stride that is coprime to the grid's side keeps pieces from all over the picture.
    stride = 5 if len(pieces) > 10 and pieces[:, 0].numel() > _MOST_PIXELS else 1
    channels = pieces[::stride].detach().cpu().split(1, 1)
    return Impulses(*torch.tensor([_study_channel(x) for x in channels], dtype=torch.float64).T)
