"""White noise whose level changes from place to place, as after flat-fielding or on a few bright objects."""

import torch
from torch import Tensor

from ...operators.sampling import box_mean
from ...operators.spectral import dct, idct
from .blocks import cut, frequency_radius
from .growth import Growth

_SIDES = {1: 128, 2: 10, 3: 5}
_MOST_BLOCKS = 4000
# Frequencies from here on hold little image, where 1 is the highest along an axis. They are split into two bands.
_HIGH = 0.5
# A block is noisier than the model says if its variance is this many times the model's.
_EXCESS = 1.9
_LEAST_SHARE = 0.01
_LEAST_BLOCKS = 12
# The excess is noise if it is white and Gaussian. Texture has more power in the lower band, and print comes in bursts.
_TILTS = (0.8, 1.35)
_KURTOSES = (2.5, 3.2)
# The local level is read from about 200 pixels.
_WINDOWS = {1: 199, 2: 15, 3: 7}
# Objects rise this many deviations above the ground, on average over a neighbourhood of this side.
_OBJECT_DEVIATIONS = 4.0
_OBJECT_SIDE = 5
_LEAST_OBJECT_PIXELS = 200
# On a larger share of the picture, the classes of brightness have already shown whatever growth there is.
_LARGEST_OBJECT_SHARE = 0.25
_OBJECT_TILT = 1.15
_OBJECT_KURTOSIS = 4.0


def is_uneven(pieces: Tensor, growth: Growth) -> bool:
    """Whether parts of pieces `(P, C, ...)` of one picture hold far more white noise than `growth` says."""
    blocks = cut(pieces, _SIDES[pieces.ndim - 2], _MOST_BLOCKS // pieces.shape[1])
    radius = frequency_radius(blocks.shape[2:])
    is_high = radius >= _HIGH
    if len(blocks) < _LEAST_BLOCKS or is_high.sum() < 30:
        return False
    axes = tuple(range(2, blocks.ndim))
    expected = growth.variance(blocks.mean(axes, keepdim=True)).flatten(1)
    coefficients = dct(blocks, axes) * is_high
    power = coefficients[:, :, is_high].square().mean(2)
    is_noisier = (power > _EXCESS * expected) & (growth.level > 0)
    if is_noisier.sum() < max(_LEAST_BLOCKS, _LEAST_SHARE * is_noisier.numel()):
        return False
    coefficients = coefficients[is_noisier]
    is_upper = radius > radius[is_high].median()
    lower, upper = (coefficients[:, band].square().mean(1) for band in (is_high & ~is_upper, is_upper))
    detail = idct(coefficients, tuple(range(1, coefficients.ndim))).flatten(1)
    kurtosis = (detail.pow(4).mean(1) / detail.square().mean(1).square()).median()
    return bool(_TILTS[0] < (lower / upper).median() < _TILTS[1] and _KURTOSES[0] < kurtosis < _KURTOSES[1])


def _second_differences(x: Tensor) -> Tensor:
    """Along every axis in turn, scaled to keep the level of white noise. Little of a smooth scene is left."""
    for axis in range(2, x.ndim):
        if x.shape[axis] > 2:
            second = x.diff(n=2, dim=axis) / 6**0.5
            x = torch.cat([second.narrow(axis, 0, 1), second, second.narrow(axis, -1, 1)], axis)
    return x


def local_variance(x: Tensor) -> Tensor:
    """The variance of the white noise around each pixel of `x` (B, C, ...), after Immerkær (1996)."""
    return torch.pi / 2 * box_mean(_second_differences(x).abs(), _WINDOWS[x.ndim - 2]).square()


def with_bright_objects(growth: Growth, pieces: Tensor) -> Growth:
    """`growth`, with the gain that a few bright objects show in channels where the ground alone showed none."""
    dims = sum(length > 2 for length in pieces.shape[2:])
    brightness = box_mean(pieces, _OBJECT_SIDE)
    fine = _second_differences(pieces)
    # Fourth differences, scaled likewise, are as strong as second ones only in white noise.
    finer = _second_differences(fine) * (36 / 70) ** (dims / 2)
    level, gain, anchor = (field.clone() for field in growth)
    for channel in ((gain == 0) & (level > 0)).nonzero().flatten().tolist():
        ground = brightness[:, channel].nanmedian()
        rise = brightness[:, channel] - ground
        is_object = (rise > _OBJECT_DEVIATIONS * level[channel].sqrt()) & finer[:, channel].isfinite()
        if not _LEAST_OBJECT_PIXELS < is_object.sum() < _LARGEST_OBJECT_SHARE * is_object.numel():
            continue
        rise, second, fourth = (x[is_object].double() for x in (rise, fine[:, channel], finer[:, channel]))
        slope = ((second.square() - level[channel]) / rise).mean()
        variance = level[channel] + slope.clamp(min=0) * rise
        power, finer_power = ((x.square() / variance).mean() for x in (second, fourth))
        kurtosis = (second.square() / variance).square().mean() / power**2
        is_noise = _TILTS[0] < power / finer_power < _OBJECT_TILT and kurtosis < _OBJECT_KURTOSIS
        if is_noise and variance.mean() > _EXCESS * level[channel]:
            gain[channel] = slope
            anchor[channel] = ground
    return Growth(level, gain, anchor)
