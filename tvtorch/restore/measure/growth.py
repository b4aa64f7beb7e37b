"""Noise whose variance grows with brightness: the line, and a transform that flattens it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import per_sample

# The closed form of the inverse holds from zero counts on, which the transform takes to this.
_ZERO_COUNTS = 2 * (3 / 8) ** 0.5


class Growth(NamedTuple):
    """The variance at brightness x, as the line `level + gain·(x − anchor)`. Fields are `(C,)`."""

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
