"""Recognises the speckle of radar, sonar and laser pictures: strong noise that multiplies the brightness."""

from typing import NamedTuple

import torch
from torch import Tensor

from .blocks import cut

_SIDES = {1: 256, 2: 16, 3: 8}
_MOST_BLOCKS = 1500
_LEAST_BLOCKS = 40
# Blocks that vary least for their brightness hold nothing but speckle.
_CALM = 0.4
# The deviation over the mean: 1 for one look's intensity, 0.52 for its amplitude, and 0.15 for that of eleven looks.
_LEAST_CONTRAST = 0.15
# Speckle is equally strong everywhere: the median block varies at most this many times as much as a calm one.
_MOST_UNEVEN = 1.4
# The deviation grows as this power of the brightness. For counts it is 0.5, and for added noise 0.
_POWERS = (0.78, 1.25)
# Counts on a negative offset come closer than that, but their neighbours do not correlate.
_LEAST_POWER_IF_WHITE = 0.92
_WHITE = 0.15
# To tell that, the brighter blocks must exceed the darker ones by this factor.
_LEAST_RANGE = 1.35
# Grains are a few pixels wide at most. A texture still correlates at this distance.
_FAR = 4
_MOST_FAR_CORRELATION = 0.06


class Speckle(NamedTuple):
    # The deviation over the brightness.
    contrast: float
    # Between adjacent pixels.
    correlation: float


def _correlation(blocks: Tensor, distance: int) -> Tensor:
    """Along each axis that is long enough, for blocks `(N, ...)` of zero mean and unit variance."""
    products = [
        (blocks.narrow(axis, 0, length - distance) * blocks.narrow(axis, distance, length - distance)).mean()
        for axis, length in enumerate(blocks.shape[1:], 1)
        if length > distance
    ]
    return torch.stack(products or [blocks.new_zeros(())])


def study_speckle(pieces: Tensor, is_certain: bool = False) -> Speckle | None:
    """The speckle in pieces `(P, C, ...)` of one picture, if there is evidence of it or it `is_certain`."""
    blocks = cut(pieces, _SIDES[pieces.ndim - 2], _MOST_BLOCKS).flatten(0, 1)
    values = blocks.flatten(1)
    if is_certain and (values < 0).any():
        raise ValueError("speckle multiplies a brightness, but this has negative values; convert decibels to intensity")
    is_lit = (values.amin(1) >= 0) & (values.amax(1) > values.amin(1)) & ((values > 0).double().mean(1) > 0.9)
    if is_lit.sum() < (1 if is_certain else max(_LEAST_BLOCKS, len(blocks) / 4)) or (values < 0).any():
        return None
    blocks, values = blocks[is_lit], values[is_lit]
    means, deviations = values.mean(1), values.std(1)
    contrasts = deviations / means
    calm = contrasts <= contrasts.quantile(_CALM)
    evened = ((values - means[:, None]) / deviations[:, None]).view(blocks.shape)[calm]
    speckle = Speckle(float(contrasts.quantile(_CALM)), float(_correlation(evened, 1).mean()))
    if is_certain:
        return speckle

    order = means.argsort()
    darker, _, brighter = order.tensor_split(3)
    brightness_range = means[brighter].median() / means[darker].median()
    growth = contrasts[brighter].quantile(_CALM / 2) / contrasts[darker].quantile(_CALM / 2)
    power = 1 + float(growth.log() / brightness_range.log())
    is_speckle = (
        speckle.contrast > _LEAST_CONTRAST
        and contrasts.median() < _MOST_UNEVEN * contrasts.quantile(_CALM / 4)
        and brightness_range > _LEAST_RANGE
        and (_LEAST_POWER_IF_WHITE if speckle.correlation < _WHITE else _POWERS[0]) < power < _POWERS[1]
        and _correlation(evened, _FAR).abs().max() < _MOST_FAR_CORRELATION
    )
    return speckle if is_speckle else None
