"""What the noise model says about the weight for deblurring and inpainting."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..prepare.lamps import without_lamps
from ..prepare.missing import mirrored_into_gaps
from ..prepare.neighbours import neighbour_mean
from .model import KINDS_OF, study_noise

# The picture's range leaves out this share of its local means at each end.
_TAIL = 0.002
# A quantile sorts its input, and torch refuses a very long one.
_MOST_VALUES = 1_000_000
# The gauge's line is not precise enough to show a pedestal of less than this share of the typical value.
_LEAST_PEDESTAL = 0.4


class Levels(NamedTuple):
    """A picture's range and noise, in its own units. Neither a pedestal nor a lamp moves them."""

    black: float
    span: float
    sigma: float


@torch.no_grad()
def levels_of(pieces: Tensor) -> Levels:
    """From pieces `(P, C, ...)` of one picture, with NaN in its holes.

    `sigma` is the level of the white noise that would need the same weight.
    """
    pieces = pieces.cpu()
    if pieces.is_complex():
        pieces = torch.cat([pieces.real, pieces.imag], 1)
    pieces = without_lamps(pieces)
    noise = study_noise(pieces)
    values = neighbour_mean(mirrored_into_gaps(pieces))[pieces.isfinite()]
    values = values[:: len(values) // _MOST_VALUES + 1]
    black, white = values.quantile(values.new_tensor([_TAIL, 1 - _TAIL])).tolist() if len(values) else (0.0, 0.0)
    return Levels(black, white - black, float((noise.growth.level * noise.grain**2).mean().sqrt()))


def pedestal_of(pieces: Tensor) -> float:
    """The value that stands for no photons. Read noise counts as photons, so it may be negative."""
    level, gain, anchor = (field.mean() for field in study_noise(without_lamps(pieces), KINDS_OF["poisson"]).growth)
    least = float(pieces.nan_to_num(torch.inf).min())
    zero = float(anchor - level / gain) if gain > 0 else 0.0
    return min(zero, least) if least < 0 or zero > _LEAST_PEDESTAL * anchor else 0.0


def count_noise(pieces: Tensor) -> tuple[float, float]:
    """The mean of photon counts, in whatever unit they come, and the noise level at that mean."""
    pieces = without_lamps(pieces.cpu())
    mean = float(pieces[pieces.isfinite()].mean())
    if mean <= 0:
        return 1.0, 0.0
    level, gain, anchor = study_noise(pieces, KINDS_OF["poisson"]).growth
    return mean, float((level + gain * (mean - anchor)).clamp(min=0).mean().sqrt())
