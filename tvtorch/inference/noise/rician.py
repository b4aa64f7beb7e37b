"""The noise of MRI magnitudes: the modulus of a signal with Gaussian noise of level σ in both of its parts."""

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import i0e, i1e

from ...operators.sampling import box_mean
from ..prepare.missing import mirrored_into_gaps

# Beyond this signal, in units of σ, the mean is √(signal² + σ²) and the deviation σ to within 0.2%.
_TABLE_END = 12.0
_TABLE_SIZE = 1201
# The mean hardly moves while the signal is faint, so its inverse is steep there. This cap on the slope keeps what is
# left of the noise from lighting up the background.
_STEEPEST = 5.0
# It also fades what exceeds the background's mean by less than these multiples of σ, over an area and in one spot.
_FAINTEST_AREA = 0.12
_FAINTEST_SPOT = 0.25
_LOCAL_SIDE = {1: 31, 2: 7, 3: 5}
_ROUNDS = 8
_MEDIAN_OF_ABSOLUTE = 0.6745
_MOST_VALUES = 1 << 20


@cache
def _table() -> tuple[Tensor, Tensor, Tensor]:
    """The signal, and the mean and deviation of its magnitude, for σ = 1 (Koay and Basser, 2006)."""
    signal = torch.linspace(0, _TABLE_END, _TABLE_SIZE, dtype=torch.float64, device="cpu")
    quarter = signal**2 / 4
    mean = math.sqrt(math.pi / 2) * ((1 + 2 * quarter) * i0e(quarter) + 2 * quarter * i1e(quarter))
    return signal, mean, (2 + signal**2 - mean**2).sqrt()


def _at_mean(column: Tensor, mean: Tensor) -> Tensor:
    """A column of the table, interpolated. It is constant beyond the ends."""
    means, column = _table()[1].to(mean), column.to(mean)
    below = (torch.searchsorted(means, mean.detach().contiguous()) - 1).clamp(0, _TABLE_SIZE - 2)
    share = ((mean - means[below]) / (means[below + 1] - means[below])).clamp(0, 1)
    return torch.lerp(column[below], column[below + 1], share)


class Rician(NamedTuple):
    sigma: float
    kind: str = "rician"

    def deviation(self, x: Tensor) -> Tensor:
        """That of each pixel of the magnitudes `x`, from 0.66σ in the dark to σ."""
        local = box_mean(x.detach(), _LOCAL_SIDE[x.ndim - 2])
        return self.sigma * _at_mean(_table()[2], local / self.sigma)

    def unbiased(self, mean: Tensor) -> Tensor:
        """The signal whose magnitude has this mean, for a batch."""
        signals, means, _ = _table()
        ratio = mean / self.sigma
        far = (ratio.clamp(min=_TABLE_END) ** 2 - 1).sqrt()
        signal = torch.where(ratio > means[-1].item(), far, _at_mean(signals, ratio))
        excess = ratio - means[0].item()
        nearby = box_mean(excess, _LOCAL_SIDE[mean.ndim - 2])
        is_lit = torch.maximum(nearby / _FAINTEST_AREA, excess / _FAINTEST_SPOT - 1).clamp(0, 1)
        return self.sigma * is_lit * torch.minimum(signal, _STEEPEST * excess).relu()


def study_rician(pieces: Tensor) -> Rician:
    """From pieces `(P, C, ...)` of one picture. A background that was set to zero does not count."""
    if pieces.is_complex() or (pieces < 0).any():
        raise ValueError("Rician noise belongs to magnitudes, but this has negative or complex values; leave it out")
    is_lit = pieces > 0
    detail = mirrored_into_gaps(pieces)
    local = box_mean(detail, _LOCAL_SIDE[pieces.ndim - 2])
    # A second difference along every axis leaves little of the anatomy.
    for axis in (axis for axis in range(2, pieces.ndim) if pieces.shape[axis] > 2):
        detail = detail.diff(2, axis) / math.sqrt(6)
        local, is_lit = (x.narrow(axis, 1, detail.shape[axis]) for x in (local, is_lit))
    stride = int(is_lit.sum()) // _MOST_VALUES + 1
    sizes, local = detail[is_lit][::stride].abs() / _MEDIAN_OF_ABSOLUTE, local[is_lit][::stride]
    sigma = float(sizes.median()) if len(sizes) else 0.0
    for _ in range(_ROUNDS if sigma > 0 else 0):
        sigma = float((sizes / _at_mean(_table()[2], local / sigma)).median())
    return Rician(sigma)
