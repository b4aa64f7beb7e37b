"""Noise whose variance grows with brightness: finding the line, and a transform that flattens it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import per_sample
from .blocks import frequency_radius, power

_CLASSES = 12
_LEAST_CLASSES = 4
_LEAST_BLOCKS_PER_CLASS = 16
# Noise is read above the second of these frequencies, and calm is judged below the first. Where 1 is the highest.
_MIDDLE = 0.32
_FINE = 0.6
# Between them, power beyond the noise is image. About this share of it reaches the fine band too.
_LEAK = 0.2
_CALM_SHARE = 0.4
# Candidates for the variance at the darkest class over its rise to the brightest.
_FLOORS = torch.logspace(-3, 0.5, 71, dtype=torch.float64)
# Texture only ever adds to a reading, so the line is fitted to this lower quantile of them.
_QUANTILE = 0.35
# In logarithmic units: readings this far above the line are plain texture, and those within this of it are noise.
_TEXTURED = 0.5
_NEAR = 0.25
# Growth is believed if it removes this share of a constant's misfit, and this much in logarithmic units.
_LEAST_EXPLAINED = 0.6
_LEAST_IMPROVEMENT = 0.035
# Channels share one line unless the variance of one is further from it than this factor.
_MOST_DISAGREEMENT = 1.8
# The closed form of the inverse holds from zero counts on, which the transform takes to this.
_ZERO_COUNTS = 2 * (3 / 8) ** 0.5


class Growth(NamedTuple):
    """In each channel, the variance at brightness x is `level + gain·(x − anchor)`. Fields are `(C,)`."""

    level: Tensor
    gain: Tensor
    anchor: Tensor

    def scaled(self, factor: Tensor | float) -> "Growth":
        return Growth(self.level * factor, self.gain * factor, self.anchor)

    def _like(self, x: Tensor) -> "Growth":
        return Growth(*(per_sample(field.to(x), x[0]) for field in self))

    def variance(self, x: Tensor) -> Tensor:
        level, gain, anchor = self._like(x)
        return (level + gain * (x - anchor)).clamp(min=0)

    def _in_counts(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The anchor; the deviation there, with Anscombe's 3/8 of a count; and the gain over that."""
        level, gain, anchor = self._like(x)
        deviation = torch.sqrt(level + 3 / 8 * gain**2)
        deviation = torch.where(deviation > 0, deviation, 1)
        return anchor, deviation, gain / deviation

    def stabilise(self, x: Tensor) -> Tensor:
        """The generalised Anscombe transform, after which the noise has unit variance.

        It is written to be zero at the anchor, and to turn into a plain scaling as the gain vanishes.
        """
        anchor, deviation, slope = self._in_counts(x)
        offset = (x - anchor) / deviation
        # Below zero counts the root goes on along its tangent, so that read noise there is not cut off.
        lowest = -(1 - 3 / 8 * slope**2) / slope.clamp(min=1e-20)
        above = torch.maximum(offset, lowest)
        root = torch.sqrt((1 + slope * above).clamp(min=1e-12))
        return 2 * above / (1 + root) + (offset - above) / root

    def restore(self, z: Tensor) -> Tensor:
        """The brightness whose stabilised noisy values have the mean `z` (Mäkitalo and Foi, 2013).

        The plain inverse of `stabilise` would be a quarter of a count too dark.
        """
        anchor, deviation, slope = self._in_counts(z)
        # The reciprocal of Anscombe's 2·√(counts + 3/8).
        above = torch.maximum(z, _ZERO_COUNTS - 2 / slope.clamp(min=1e-20))
        reciprocal = slope / (2 + slope * above).clamp(min=1e-12)
        series = 1 / 4 + reciprocal * (1.5**0.5 / 4 + reciprocal * (-11 / 8 + reciprocal * 5 / 8 * 1.5**0.5))
        below = (z - above) * slope * _ZERO_COUNTS / 2
        return anchor + deviation * (above + slope * (above * above / 4 + series) + below)


def _readings(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """For blocks `(N, ...)`, the brightness and the fine variance of the calm ones in each class of brightness."""
    means = blocks.flatten(1).mean(1)
    radius = frequency_radius(blocks.shape[1:]).flatten()
    powers = power(blocks).flatten(1)
    is_fine = radius >= min(_FINE, float(radius.max()))
    fine = powers[:, is_fine].mean(1)
    is_middle = (radius >= _MIDDLE) & ~is_fine
    middle = powers[:, is_middle].mean(1) if is_middle.any() else fine
    coarse = powers[:, (radius > 0) & ~is_fine & ~is_middle].sum(1)
    classes = max(1, min(_CLASSES, len(blocks) // _LEAST_BLOCKS_PER_CLASS))
    brightness = []
    variance = []
    for members in means.argsort(stable=True).tensor_split(classes):
        calm = members[coarse[members].argsort(stable=True)[: max(1, round(_CALM_SHARE * len(members)))]]
        brightness.append(means[calm].mean())
        reading = fine[calm].mean()
        variance.append(torch.maximum(reading - _LEAK * (middle[calm].mean() - reading), reading / 2))
    return torch.stack(brightness), torch.stack(variance)


def _line(brightness: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The variance at brightness zero and its gain, which is zero unless the readings clearly rise along a line."""
    darkest = brightness.min()
    span = brightness.max() - brightness.min()
    rising = _FLOORS[:, None] + (brightness - darkest) / span.clamp(min=1e-300)
    shapes = torch.cat([torch.ones_like(rising[:1]), rising])
    logs = torch.log(variance.clamp(min=1e-12 * variance.max() + 1e-300) / shapes)
    scales = logs.quantile(_QUANTILE, dim=1, keepdim=True)
    excess = (logs - scales).clamp(max=_TEXTURED)
    misfits = torch.maximum(_QUANTILE * excess, (_QUANTILE - 1) * excess).mean(1)
    best = int(misfits.argmin())
    improvement = misfits[0] - misfits[best]
    if len(variance) < _LEAST_CLASSES or improvement <= max(_LEAST_IMPROVEMENT, _LEAST_EXPLAINED * float(misfits[0])):
        return scales[0, 0].exp(), torch.zeros_like(span)
    # The quantile is robust but wasteful, so the readings near its line get a least-squares fit.
    near = logs[1:, (logs[best] - scales[best]).abs() < _NEAR]
    floor = int(near.var(1).argmin()) if near.shape[1] >= _LEAST_CLASSES else best - 1
    gain = (near[floor].mean() if near.shape[1] else scales[best, 0]).exp() / span
    return gain * (_FLOORS[floor] * span - darkest), gain


def fit_growth(blocks: Tensor, is_usable: Tensor) -> Growth:
    """The growth of the fine noise in blocks `(N, C, ...)`. A channel with no usable block has none at all."""
    level, gain, anchor = blocks.new_zeros(3, blocks.shape[1])
    live = is_usable.any(0).nonzero().flatten().tolist()
    if not live:
        return Growth(level, gain, anchor)
    chosen = [blocks[is_usable[:, channel], channel] for channel in live]
    readings = [_readings(part) for part in chosen]
    lines = [_line(*reading) for reading in readings]
    anchor[live] = torch.stack([part.mean() for part in chosen])
    if len(live) > 1:
        # Shared estimates are steadier, and leave the hue of an edge as it is.
        shared = _line(*map(torch.cat, zip(*readings, strict=True)))
        ratios = [(a + b * x) / (shared[0] + shared[1] * x) for (a, b), x in zip(lines, anchor[live], strict=True)]
        if all(1 / _MOST_DISAGREEMENT < ratio < _MOST_DISAGREEMENT for ratio in ratios):
            lines = [shared] * len(live)
            anchor[live] = anchor[live].mean()
    for channel, (at_zero, slope) in zip(live, lines, strict=True):
        level[channel] = (at_zero + slope * anchor[channel]).clamp(min=0)
        gain[channel] = slope
    return Growth(level, gain, anchor)
