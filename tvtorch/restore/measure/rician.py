"""The noise of MRI magnitudes: the root of a sum of squares over coils, each with noise of level σ in both parts.

For one coil that is Rice's distribution, and for more the noncentral chi distribution.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from ..._utils.tensors import MEDIAN_ABSOLUTE
from ..notes import Note
from .missing import mirrored_into_gaps
from .neighbours import mean_over
from .reading import finest_level

# Beyond this signal for each coil, in units of σ, the mean is √(signal² + (2·coils − 1)·σ²) and the deviation σ.
_TABLE_END = 12.0
_TABLE_SIZE = 1201
# The mean hardly moves while the signal is faint, so its inverse is steep there. This cap on the slope keeps what is
# left of the noise from lighting up the background.
_STEEPEST = 5.0
# It also fades what exceeds the background's mean by less than these multiples of σ, over an area and in one spot.
_FAINTEST_AREA = 0.12
_FAINTEST_SPOT = 0.25
_LOCAL_PIXELS = 64
_ROUNDS = 8
# Air is the darkest part of a scan, if this share of it lies on one level, to within the noise of a local mean.
_LEAST_AIR = 0.15
# A level of more deviations than that of so many coils is no air, but a pedestal.
_MOST_COILS = 64
# Without a hint, air must have this many pixels, whose local means lie within this factor of the darkest.
_LEAST_AIR_PIXELS = 400
_AIR_SPREAD = 1.3
# Its distribution is this near to Rayleigh's, and pixels this far apart correlate by at most this much, beyond what
# chance explains. A dark part of a scene has some structure.
_RAYLEIGH_DISTANCE = 0.008
_LAG = 3
_MOST_CORRELATION = 0.01
# Its values are at most this share of σ apart. A few photons would fit too, but their steps are a third of σ.
_COARSEST_STEP = 0.2
# A background that was set to zero has more than this share of zeros.
_MOST_ZEROS = 0.15
# Tissue is this many times σ, and its noise is σ within these factors. That of speckle or of photons grows with it.
_TISSUE = 2.1
_TISSUE_LEVELS = (0.8, 1.4)
# Speckle of Rayleigh's distribution has a deviation of 0.52 times its mean.
_UNDER_SPECKLE = 0.47


@cache
def _table(coils: int) -> tuple[Tensor, Tensor, Tensor]:
    """The signal, and the mean and deviation of its magnitude, for σ = 1 (Koay and Basser, 2006)."""
    signal = np.linspace(0, _TABLE_END * coils**0.5, _TABLE_SIZE)
    mean = 2**0.5 * scipy.special.poch(coils, 0.5) * scipy.special.hyp1f1(-0.5, coils, -(signal**2) / 2)
    return torch.from_numpy(signal), torch.from_numpy(mean), torch.from_numpy(np.sqrt(2 * coils + signal**2 - mean**2))


def _at_mean(column: int, mean: Tensor, coils: int) -> Tensor:
    """A column of the table, interpolated. It is constant beyond the ends."""
    means, values = (_table(coils)[index].to(mean) for index in (1, column))
    below = (torch.searchsorted(means, mean.detach().contiguous()) - 1).clamp(0, _TABLE_SIZE - 2)
    share = ((mean - means[below]) / (means[below + 1] - means[below])).clamp(0, 1)
    return torch.lerp(values[below], values[below + 1], share)


class Rician(NamedTuple):
    sigma: float
    coils: int = 1
    notes: tuple[str, ...] = ()
    kind: str = "rician"

    def deviation(self, x: Tensor) -> Tensor:
        """The deviation of each pixel of the magnitudes `x`, from about 0.7σ in the dark to σ."""
        return self.sigma * _at_mean(2, mean_over(x.detach(), _LOCAL_PIXELS) / self.sigma, self.coils)

    def unbiased(self, mean: Tensor) -> Tensor:
        """The signal whose magnitude has this mean, for a batch."""
        darkest, end = _table(self.coils)[1][[0, -1]].tolist()
        ratio = mean / self.sigma
        far = (ratio.clamp(min=end) ** 2 - (2 * self.coils - 1)).sqrt()
        signal = torch.where(ratio > end, far, _at_mean(0, ratio, self.coils))
        excess = ratio - darkest
        nearby = mean_over(excess, _LOCAL_PIXELS)
        is_lit = torch.maximum(nearby / _FAINTEST_AREA, excess / _FAINTEST_SPOT - 1).clamp(0, 1)
        return self.sigma * is_lit * torch.minimum(signal, _STEEPEST * excess).relu()


def _air(local: Tensor, values: Tensor) -> tuple[float, float] | None:
    """The mean of the air, and the number of coils that would give it its deviation, if any air shows."""
    level = local.kthvalue(math.ceil(_LEAST_AIR * len(local))).values
    spread = values[local <= level].std()
    is_air = local < level + spread / 2
    coils = float((values[is_air].mean() ** 2 / values[is_air].var() + 1) / 4)
    is_level = level - local[local <= level].median() < spread / 4
    return (float(values[is_air].mean()), coils) if is_level and coils < _MOST_COILS else None


def shows_rician_air(pieces: Tensor) -> bool:
    """Whether pieces `(P, 1, ...)` show air with Rayleigh's distribution, and tissue with noise of that same level."""
    if pieces.is_complex() or pieces.shape[1] > 1 or pieces.ndim == 3 or (pieces < 0).any():
        return False
    values = mirrored_into_gaps(pieces).cpu()
    local = mean_over(values, _LOCAL_PIXELS)
    is_inside = mean_over((values == 0).to(values.dtype), _LOCAL_PIXELS) < _MOST_ZEROS
    if is_inside.sum() < _LEAST_AIR_PIXELS:
        return False
    darkest = local[is_inside].kthvalue(math.ceil(_LEAST_AIR / 2 * int(is_inside.sum()))).values
    is_air = is_inside & (local < _AIR_SPREAD * darkest)
    air = values[is_air].sort().values
    sigma = float(air.mean()) / math.sqrt(math.pi / 2)
    is_tissue = local > _TISSUE * sigma
    if min(len(air), int(is_tissue.sum())) < _LEAST_AIR_PIXELS or air[0] == air[-1]:
        return False
    chance = 1 / math.sqrt(len(air))
    # The middle of each run of equal values, since magnitudes may be rounded.
    ranks = (torch.searchsorted(air, air) + torch.searchsorted(air, air, right=True)) / (2 * len(air))
    distance = float((ranks - (1 - torch.exp(-((air / sigma) ** 2) / 2))).abs().max())
    scores = ((values - air.mean()) / air.std()).where(is_air, torch.nan)
    correlation = float((scores[..., _LAG:] * scores[..., :-_LAG]).nanmean())
    is_flat = distance < _RAYLEIGH_DISTANCE + 1.5 * chance and correlation < _MOST_CORRELATION + 3 * chance
    if not is_flat or air.unique().diff().median() > _COARSEST_STEP * sigma:
        return False
    level = finest_level(values.where(is_tissue, torch.nan))
    is_like_air = _TISSUE_LEVELS[0] < level / sigma < _TISSUE_LEVELS[1]
    return is_like_air and level < _UNDER_SPECKLE * float(values[is_tissue].median())


def study_rician(pieces: Tensor, coils: int = 1) -> Rician:
    """The noise in pieces `(P, C, ...)` of one picture. A background that was set to zero does not count."""
    if pieces.is_complex() or (pieces < 0).any():
        raise ValueError("Rician noise belongs to magnitudes, but this has negative or complex values; leave it out")
    is_lit = pieces > 0
    if not is_lit.any():
        return Rician(0.0, coils)
    detail = mirrored_into_gaps(pieces)
    local = mean_over(detail, _LOCAL_PIXELS)
    is_inside = mean_over((~is_lit).to(local.dtype), _LOCAL_PIXELS) == 0
    air = _air(local[is_inside], detail[is_inside]) if is_inside.sum() > _LOCAL_PIXELS else None
    # A second difference along every axis leaves little of the anatomy.
    for axis in (axis for axis in range(2, pieces.ndim) if pieces.shape[axis] > 2):
        detail = detail.diff(2, axis) / math.sqrt(6)
        local, is_lit = (x.narrow(axis, 1, detail.shape[axis]) for x in (local, is_lit))
    sizes, local = detail[is_lit].abs() / MEDIAN_ABSOLUTE, local[is_lit]
    sigma = float(sizes.median()) if len(sizes) else 0.0
    for _ in range(_ROUNDS if sigma > 0 else 0):
        sigma = float((sizes / _at_mean(2, local / sigma, coils)).median())
    if air is None or sigma == 0:
        return Rician(sigma, coils)
    level, seen = air
    if 1 / 2 < seen / coils < 2:
        # A mean is far steadier than a median of differences, and the bias is what is to be removed.
        return Rician(level / float(_table(coils)[1][0]) if coils > 1 else sigma, coils)
    note = Note(
        "its air looks like that of about {seen:.0f} coils, not {given}, so a bias is left; give {coils}",
        seen=seen,
        given=coils,
    )
    return Rician(sigma, coils, (note,) if round(seen) != coils and seen > 0.75 else ())
