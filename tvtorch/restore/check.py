"""Compares a result with the data, and what a model removed with the noise that was measured.

A model that works as meant removes no more than the noise, nothing on average, and nothing coarser than the noise
is. On data unlike any that it was made for, it breaks one of these, whatever the data is.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils.tensors import squared
from ..operators.padding import mirrored, trimmed
from ..operators.sampling import block_mean, box_mean
from .measure.neighbours import mean_over, side_of
from .measure.noise import ExpectedNoise
from .notes import Note
from .options import TaskOptions

# The marks that restoring may leave on pixels, so that they can be counted over all tiles.
IMPULSES = "impulses"
RETURNED = "returned"
MISFIT = "misfit"
RINGING = "ringing"
NOT_FINITE = "the result is not finite, so it was not written; if a value means no data, mask it or give --nodata"
KNOWN_LEVEL = "if you know the noise level, give {sigma}"
# The user is told if more than this share of the pixels bears a mark.
_NOTABLE = {
    RETURNED: (
        0.02,
        "in {share:.0%} of the picture the model removed more than the noise, which was given back; " + KNOWN_LEVEL,
    ),
    MISFIT: (
        0.05,
        "in {share:.0%} of the picture the result does not explain the data to within the noise; "
        "check the kernel, or give a smaller {sigma} or {weight}",
    ),
    RINGING: (
        0.01,
        "{share:.0%} of the result is far below black, so it rings; "
        "try a narrower kernel, {estimate:True}, or a larger {sigma}",
    ),
}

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


class Residual(NamedTuple):
    """What was removed, in deviations of the measured noise."""

    level: float = 0.0
    bias: float = 0.0
    structure: float = 0.0
    # How it disagrees with the noise, or None if it does not.
    fault: str | None = None


def _periodic_power(x: Tensor) -> float:
    """The mean power that pieces `(P, C, ...)` have in sharp peaks of their spectrum, of which noise has none."""
    power = squared(torch.fft.fftn(x, dim=tuple(range(2, x.ndim)), norm="ortho"))
    # The mean of an exponential variable from its geometric mean, which a peak hardly moves.
    floor = mean_over(power.clamp(min=1e-3).log(), _REGION).add_(np.euler_gamma).exp_()
    return float((power * (power > _PEAK * floor)).mean())


@torch.no_grad()
def examine(removed: Tensor, known: Tensor, expected: ExpectedNoise) -> Residual:
    """The statistics of what was removed from pieces `(P, C, ...)`, over the pixels that are `known`."""
    dims = removed.ndim - 2
    counts = (known & (expected.variance > 0)).to(removed.real.dtype)
    number = float(counts.sum())
    if number == 0:
        return Residual()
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
    elif (periodic := _periodic_power(signed)) > _MOST_PERIODIC + chance:
        fault = f"removed a regular pattern that is {periodic**0.5:.2g} times as strong as the noise"
    return Residual(level * expected.slack, bias, structure * expected.slack, fault)


@torch.no_grad()
def returned_share(removed: Tensor, expected: ExpectedNoise) -> Tensor | None:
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


def notes_on_marks(counts: Mapping[str, float], pixels: int) -> list[str]:
    shares = {mark: counts.get(mark, 0) / max(pixels, 1) for mark in _NOTABLE}
    return [Note(text, share=shares[mark]) for mark, (least, text) in _NOTABLE.items() if shares[mark] > least]


def check_sign(options: TaskOptions, is_complex: bool, least: float, largest: float) -> None:
    """Refuses data that cannot be what the options say."""
    if is_complex and (options.has_counts or options.nonnegative):
        raise ValueError(Note("it is complex, and so has no sign; leave out {noise:poisson} and {nonnegative:True}"))
    # Once a camera's offset is taken off, its read noise reaches a little below zero.
    if options.has_counts and least < 0 and (-least > largest / 2 or not options.is_automatic):
        raise ValueError(
            Note("it has values down to {least:g}, which are no counts; leave out {noise:poisson}", least=least)
        )


def finished(options: TaskOptions, before: Tensor, after: Tensor, is_kept: Tensor) -> Tensor:
    """`after`, with the missing pixels that are kept put back. Anything else in it must be finite."""
    if options.has_counts or options.nonnegative:
        # The way back to the file's units rounds, and not every model has bounds.
        after = after.clamp(min=0)
    if not after.sum().isfinite() and not (after.isfinite() | is_kept).all():
        raise ValueError(NOT_FINITE)
    return torch.where(is_kept, before, after) if is_kept.any() else after
