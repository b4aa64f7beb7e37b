"""The last step: compares what a model removed with the noise that was measured.

A model that works as meant removes no more than the noise, nothing on average, and nothing coarser than the noise
is. On data unlike any that it was made for, it breaks one of these, whatever the data is.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils.tensors import squared
from ..operators.padding import mirrored, trimmed
from ..operators.sampling import block_mean, box_mean
from .prepare.neighbours import mean_over, side_of

# The pixels in a region, in a window and in a grain.
_REGION = 256
_WINDOW = 49
_GRAIN = 25
# In deviations of the noise: the most that may be removed from the whole, from a region, from a window and from a
# pixel. Chance does not take white noise beyond them.
_MOST_IN_ALL = 1.25
_MOST_IN_REGION = 1.4
_MOST_IN_WINDOW = 1.55
_MOST_IN_PIXEL = 5.0
# A model has failed if it took too much from this share of the regions.
_MOST_SUSPECT = 0.1
_MOST_BIAS = 0.15
_MOST_STRUCTURE = 1.3
# In variances of the noise. A peak has this many times the power of the region around it in the spectrum.
_MOST_PERIODIC = 0.1
_PEAK = 10.0
# An inverse problem's noise is known roughly, and may grow with brightness.
_MOST_MISFIT = 3.0
# Light is kept within boxes of this many pixels, which hold enough photons to be steady.
_LIGHT = 1089
# Standard errors that chance may add in a small picture.
_CHANCE = 4.0


class Expectation(NamedTuple):
    """The noise that a picture is thought to hold."""

    # At each pixel, or in any shape that broadcasts.
    variance: Tensor
    # How fast it grows with brightness. One photon on a dark ground is many deviations, yet it is noise.
    gain: Tensor | float = 0.0
    # The power at low frequencies over the mean power: 1 for white noise.
    coarseness: float = 1.0
    # A factor on the deviation, for noise that is only roughly known.
    slack: float = 1.0

    def excess(self, removed: Tensor) -> Tensor:
        """The square of what was removed, over that of the most noise that can be expected."""
        size = removed.abs()
        variance = (self.variance + self.gain / 2 * size).mul_(self.slack**2)
        return size.square_().div_(variance.clamp_(min=torch.finfo(size.dtype).tiny)).clamp_(max=1e12)


class Verdict(NamedTuple):
    """What was removed, in deviations of the measured noise."""

    level: float
    bias: float
    structure: float
    suspect_share: float
    # How it disagrees with the noise, or None if it does not.
    fault: str | None


def _periodic_power(x: Tensor) -> float:
    """The mean power that pieces `(P, C, ...)` have in sharp peaks of their spectrum, of which noise has none."""
    power = squared(torch.fft.fftn(x, dim=tuple(range(2, x.ndim)), norm="ortho"))
    # The mean of an exponential variable from its geometric mean, which a peak hardly moves.
    floor = mean_over(power.clamp(min=1e-3).log(), _REGION).add_(np.euler_gamma).exp_()
    return float((power * (power > _PEAK * floor)).mean())


@torch.no_grad()
def examine(removed: Tensor, known: Tensor, expected: Expectation) -> Verdict:
    """For what was removed from pieces `(P, C, ...)` of one picture. Only the pixels that are `known` count."""
    dims = removed.ndim - 2
    counts = (known & (expected.variance > 0)).to(removed.real.dtype)
    number = float(counts.sum())
    if number == 0:
        return Verdict(0.0, 0.0, 0.0, 0.0, None)
    excess = expected.excess(removed) * counts
    level = (float(excess.sum()) / number) ** 0.5
    regions, filled = (block_mean(x, round(_REGION ** (1 / dims)), dims) for x in (excess, counts))
    suspect_share = float((filled * (regions > _MOST_IN_REGION**2 * filled)).sum() / filled.sum())
    signed = removed.sgn() * excess.sqrt()
    typical = float((expected.variance * counts).sum() / number) ** 0.5
    bias = float((removed * counts).sum().real) / number / typical
    grains, weights = (block_mean(x, side_of(_GRAIN, dims), dims) for x in (signed, counts))
    grain = side_of(_GRAIN, dims) ** dims
    structure = (grain * float(squared(grains).sum() / weights.sum()) / expected.coarseness) ** 0.5

    chance = _CHANCE * (expected.coarseness / number) ** 0.5
    fault = None
    if level > _MOST_IN_ALL + chance:
        fault = f"removed {level * expected.slack:.2g} times the noise that was measured"
    elif suspect_share > _MOST_SUSPECT + chance:
        fault = f"removed more than the noise from {suspect_share:.0%} of the picture"
    elif abs(bias) > _MOST_BIAS + chance:
        fault = f"moved the mean by {-bias:.2g} times the noise"
    elif structure > _MOST_STRUCTURE + chance * grain**0.5:
        fault = "removed structure that is coarser than the noise"
    elif (periodic := _periodic_power(signed)) > _MOST_PERIODIC:
        fault = f"removed a regular pattern that is {periodic**0.5:.2g} times as strong as the noise"
    return Verdict(level * expected.slack, bias, structure * expected.slack, suspect_share, fault)


@torch.no_grad()
def returned_share(removed: Tensor, expected: Expectation) -> Tensor | None:
    """How much of what was removed from each pixel cannot be noise, and so goes back. `None` if that is nothing.

    It depends on nearby pixels alone, so it guards every tile of a picture, and all alike.
    """
    excess = expected.excess(removed)
    # Capped, so that one outlier does not bring back the noise around it.
    window = mean_over(excess.clamp(max=_MOST_IN_PIXEL**2 / 2), _WINDOW)
    ratio = torch.maximum(window.div_(_MOST_IN_WINDOW**2), excess.div_(_MOST_IN_PIXEL**2))
    if ratio.max() <= 1:
        return None
    return 1 - ratio.clamp_(min=1).pow_(-2)


def misfits(residual: Tensor, sigma: float) -> Tensor:
    """Where a restored image, measured again, misses the data by far more than the noise. The mask has one channel."""
    power = squared(residual).mean(1, keepdim=True)
    return mean_over(power, _WINDOW) > (_MOST_MISFIT * sigma) ** 2


def with_light_kept(image: Tensor, counts: Tensor, predicted: Tensor) -> Tensor:
    """`image`, scaled so that what it `predicted` has the light of the `counts`, region by region.

    Under a Poisson data term, smoothing darkens. This is one step of Richardson and Lucy under a wide box.
    """
    side = side_of(_LIGHT, image.ndim - 2)
    margins = ((side // 2, side // 2),) * (image.ndim - 2)

    def mean(x: Tensor) -> Tensor:
        # With a mirror at the border the box is symmetric, and then the total is kept exactly.
        return trimmed(box_mean(mirrored(x, margins), side), margins)

    expected = mean(predicted)
    return image * (1 + mean(torch.where(expected > 0, (counts - predicted) / expected, 0))).clamp(min=0)
