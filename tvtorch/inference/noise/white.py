"""One level of noise, for the models that take no more."""

import torch
from torch import Tensor

from ..._utils.parameters import NON_NEGATIVE, Declaration, Extent
from ..._utils.tensors import per_sample
from ...modeling.call import Call
from .model import study_noise

# The noise level that the layers' default parameters are meant for.
NOMINAL_NOISE = 0.1
_SIGMA = Declaration(NON_NEGATIVE, Extent.SAMPLE, of_model=True)


def white_level(pieces: Tensor) -> float:
    """One deviation for all channels of pieces `(P, C, ...)`."""
    if pieces.is_complex():
        pieces = torch.cat([pieces.real, pieces.imag], 1) * 2**0.5
    return study_noise(pieces, among=("even", "counts", "speckle", "uneven")).sigma


def noise_level(call: Call, sigma: Tensor | float | None) -> Tensor:
    """`sigma`, or else an estimate from the data, as one value per sample in the image's rank."""
    if sigma is not None:
        _SIGMA.check("sigma", sigma)
        if isinstance(sigma, Tensor) and sigma.numel() in (1, len(call.start)):
            sigma = sigma.flatten()
        return call.parameter("sigma", sigma, _SIGMA)
    if call.observation.operator is not None:
        raise ValueError("the noise level cannot be estimated through an operator; pass sigma=")
    data = call.data.detach()
    return per_sample(data.real.new_tensor([white_level(sample[None]) for sample in data]), data)
