"""What the shipped network is told about a picture as a whole.

It is measured once, by fixed statistics, so every tile is restored alike and no intensity scale is special.
The shipped weights were trained on exactly these numbers: changing them needs a new format version.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..operators.spectral import dct

_SIDE = 8
# An odd stride meets JPEG's grid at every phase, so it does not matter how the picture was cropped.
_LEAST_STRIDE = 5
_MOST_BLOCKS = 20_000
# Edges of four rings of DCT frequencies. The lowest ring is mostly image.
_RINGS = (0.5, 2.1, 3.7, 6.0, math.inf)
# Calm blocks show the noise, and the spread up to the busy ones tells it from texture.
_QUANTILES = (0.05, 0.25, 0.5, 0.85)
_CALM = 0.25
# Variation below this share of the picture's range is less than 8-bit rounding.
_LEAST_LEVEL = 1e-3
# Levels relative to the unit are floored here before their logarithm is taken.
_LEAST_RATIO = 0.02
_BRIGHTNESS_CLASSES = 3

# Luminance and chroma in each ring at each quantile, each brightness class, and three more facts.
CONTEXT = 2 * (len(_RINGS) - 1) * len(_QUANTILES) + _BRIGHTNESS_CLASSES + 3


class Signature(NamedTuple):
    """The statistics of whole pictures that the network sees, with one row for each."""

    unit: Tensor  # the size of fine variation in calm areas; for white noise nearly its deviation; 0 if flat
    black: Tensor  # the darkest local mean of the luminance
    span: Tensor  # from there to the brightest
    context: Tensor  # CONTEXT numbers that ignore scale and offset


def _blocks(pieces: Tensor) -> Tensor:
    """Blocks `(N, C, 8, 8)` that are spread evenly over pieces `(P, C, H, W)`."""
    height, width = pieces.shape[2:]
    pieces = functional.pad(pieces, (0, max(_SIDE - width, 0), 0, max(_SIDE - height, 0)), "replicate")
    stride = max(_LEAST_STRIDE, math.ceil(math.sqrt(pieces[:, 0].numel() / _MOST_BLOCKS)) | 1)
    blocks = pieces.unfold(2, _SIDE, stride).unfold(3, _SIDE, stride)
    return blocks.movedim(1, 3).flatten(0, 2)


def _ring_powers(blocks: Tensor) -> Tensor:
    """The mean power `(N, C, rings)` of each block's DCT coefficients."""
    index = torch.arange(_SIDE).to(blocks)
    radius = torch.hypot(index[:, None], index).flatten()
    rings = torch.stack([(radius >= low) & (radius < high) for low, high in zip(_RINGS, _RINGS[1:], strict=False)], 1)
    rings = rings.to(blocks)
    return dct(blocks, (2, 3)).flatten(2).square() @ (rings / rings.sum(0))


def signature(pieces: Tensor) -> Signature:
    """The signature of one picture, from pieces `(P, C, H, W)` of it, in grey or in the opponent basis."""
    blocks = _blocks(pieces)
    blocks = blocks[blocks.flatten(1).isfinite().all(1)]
    luminance = blocks[:, 0].flatten(1)
    # Blank and saturated areas say nothing about the noise.
    is_live = (luminance != luminance[:, :1]).any(1)
    if not is_live.any():
        zero = pieces.new_zeros(1)
        return Signature(zero, zero, zero, pieces.new_zeros(1, CONTEXT))
    means = luminance.mean(1)
    live = blocks[is_live]
    powers = _ring_powers(live - live.mean((2, 3), keepdim=True))
    fine = powers[:, 0, 1:].mean(1).sqrt()
    black = means.min()
    unit = torch.maximum(fine.quantile(_CALM), _LEAST_LEVEL * (means.max() - black))
    span = torch.maximum(means.max() - black, unit)

    has_colour = pieces.shape[1] > 1
    chroma = powers[:, 1:].mean(1) if has_colour else torch.zeros_like(powers[:, 0])
    spectrum = torch.cat([powers[:, 0], chroma], 1).sqrt().quantile(pieces.new_tensor(_QUANTILES), dim=0)
    classes = fine[means[is_live].argsort(stable=True)].tensor_split(_BRIGHTNESS_CLASSES)
    by_brightness = torch.stack([part.quantile(_CALM) if len(part) else unit for part in classes])
    ratios = torch.cat([spectrum.flatten(), by_brightness]) / unit
    facts = [torch.log(span / unit) / 2 - 2, is_live.to(unit).mean() - 1, unit.new_tensor(float(has_colour))]
    context = torch.cat([torch.log(ratios + _LEAST_RATIO) / 2, torch.stack(facts)])
    return Signature(unit[None], black[None], span[None], context[None])
