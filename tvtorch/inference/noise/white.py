"""One level of noise, for the models that take no more."""

import torch
from torch import Tensor

from .model import study_noise

# The noise level that the layers' default parameters are meant for.
NOMINAL_NOISE = 0.1


def white_level(pieces: Tensor) -> float:
    """One deviation for all channels of pieces `(P, C, ...)`."""
    if pieces.is_complex():
        pieces = torch.cat([pieces.real, pieces.imag], 1) * 2**0.5
    return study_noise(pieces, among=("even", "counts", "speckle", "uneven")).sigma
