"""Recognises a picture that has been through JPEG, whatever file it is in now."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from ...operators.filter_bank import cosine_atoms

_SIDE = 8
_LUMA = (0.299, 0.587, 0.114)
# Quantiser steps in grey levels: from 2, at a quality of 90, to those of the worst files. A step of 1 is lost in the
# rounding, and so is the damage it does.
_STEPS = range(2, 49)
_MOST_BLOCKS = 400
_LEAST_COEFFICIENTS = 40
# On a lattice, the mean cosine of the coefficients' phase is near 1. By chance it is within about 0.7 / √n of 0.
_LEAST_AGREEMENT = 0.35
_LEAST_SIGNIFICANCE = 3.5


def _grey_level(pieces: Tensor) -> float:
    """The step between stored values, or 0 if they are not those of an 8-bit picture at some scale."""
    values = pieces[pieces.isfinite()][::7].unique()
    return float(values.diff().min()) if 8 < len(values) <= 256 else 0.0


def quantiser_step(pieces: Tensor) -> float:
    """JPEG's step at the lowest frequencies of the luminance, in the picture's units; 0 if there is no sign of one.

    It shows as a lattice in one DCT coefficient, at one of the 64 positions of the block grid. Pieces `(P, C, H, W)`
    must all lie alike on that grid.
    """
    if pieces.ndim != 4 or pieces.shape[1] not in (1, 3) or min(pieces.shape[2:]) < 2 * _SIDE:
        return 0.0
    level = _grey_level(pieces)
    if level == 0:
        return 0.0
    luma = pieces if pieces.shape[1] == 1 else torch.einsum("c,pchw->phw", pieces.new_tensor(_LUMA), pieces)[:, None]
    atom = cosine_atoms(_SIDE)[_SIDE].to(luma)
    coefficients = functional.conv2d((luma - luma.nanmean()).nan_to_num() / level, atom[None, None])
    height, width = (n - n % _SIDE for n in coefficients.shape[2:])
    by_position = functional.pixel_unshuffle(coefficients[..., :height, :width], _SIDE).transpose(0, 1).flatten(1)
    by_position = by_position[:, :: by_position.shape[1] // _MOST_BLOCKS + 1]

    best_step = 0
    best_significance = _LEAST_SIGNIFICANCE
    for step in _STEPS:
        # Zero lies on every lattice, so it proves nothing.
        is_telling = by_position.abs() > 0.75 * step
        number = is_telling.sum(1)
        agreement = (torch.cos(by_position * (2 * math.pi / step)) * is_telling).sum(1) / number.clamp(min=1)
        # Coefficients crowd just above the cut at every position, which only looks like agreement.
        agreement = agreement - agreement.median().clamp(min=0)
        is_credible = (number >= _LEAST_COEFFICIENTS) & (agreement > _LEAST_AGREEMENT)
        significance = float((is_credible * agreement * number.sqrt()).max())
        if significance > best_significance:
            best_step = step
            best_significance = significance
    return best_step * level
