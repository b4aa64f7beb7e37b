"""Estimates the level of white noise in an image."""

import math

import torch
from torch import Tensor

from ..._utils.parameters import NON_NEGATIVE, Declaration, Extent
from ..._utils.tensors import has_gaps, per_sample
from ...modeling.call import Call
from .blocks import cut, power, usable

_SIDES = {1: 32, 2: 7, 3: 4}
_MOST_PATCHES = 36_000
_LEAST_PATCHES = 4000
_LEAST_WHOLE = 2000
# The mean and median of two values are equal, which rounding must not be left to decide.
_TIE = 1 + 1e-9
_SIGMA = Declaration(NON_NEGATIVE, Extent.SAMPLE, of_model=True)


def patch_side(pieces: Tensor) -> int:
    """The side of the patches to read pieces `(P, C, ...)` by. Small pictures need smaller ones, to have enough."""
    dims = pieces.ndim - 2
    side = _SIDES[dims]
    while side > 2 and pieces.numel() < 60 * side**dims:
        side -= 1
    return side


def patches_of(pieces: Tensor) -> Tensor:
    """Patches without holes. Among scattered holes they are made smaller, until there are enough."""
    most = max(_MOST_PATCHES // pieces.shape[1], _LEAST_PATCHES)
    side = patch_side(pieces)
    patches = cut(pieces, side, most)
    enough = min(_LEAST_WHOLE, int(pieces.isfinite().all(1).sum()) // 4) if has_gaps(pieces) else 0
    while len(patches) < enough and side > 3:
        side -= max(side // 4, 1)
        patches = cut(pieces, side, most)
    return patches


def _noise_floor(patches: Tensor) -> float:
    """The variance at which the eigenvalues of the patches' covariance level off (Chen, Zhu and Heng, 2015)."""
    values = torch.linalg.eigvalsh(patches.T @ patches / len(patches))[1:].clamp(min=0)
    # Noise eigenvalues spread evenly about their mean; image content shows as a long upper tail.
    for size in range(len(values), 0, -1):
        if values[:size].mean() <= values[:size].quantile(0.5) * _TIE:
            break
    return values[:size].mean().item()


def _finest_variance(blocks: Tensor) -> float:
    """An upper estimate from the three highest frequencies, for textures that leave no eigenvalue to the noise.

    Their power is read in the calmest patches, and extrapolated to patches with no texture at all. Calm is judged
    by the other frequencies, whose noise is independent, so the choice does not bias the reading.
    """
    frequency = torch.stack(torch.meshgrid(*map(torch.arange, blocks.shape[1:]), indexing="ij")).square().sum(0)
    powers = power(blocks).flatten(1)[:, frequency.flatten().argsort(stable=True)[1:]]
    weights = 1 / (powers[:, :-3].mean(0) + 1e-12 * powers.mean())
    busy, order = (powers[:, :-3] @ weights / weights.sum()).sort()
    finest = powers[order, -3:].mean(1)
    n = len(order)
    calm = slice(n // 8)
    lively = slice(n // 2, n * 9 // 10)
    slope = (
        ((finest[lively].mean() - finest[calm].mean()) / (busy[lively].mean() - busy[calm].mean()))
        .nan_to_num()
        .clamp(0, 0.7)
    )
    variance = ((finest[calm].mean() - slope * busy[calm].mean()) / (1 - slope)).clamp(
        0.55 * finest[calm].mean(), finest[calm].mean()
    )
    # Overlapping patches are not independent, hence the wide margin for chance.
    return variance.item() * (1 + 15 / math.sqrt(n))


def white_variance(blocks: Tensor) -> float:
    """The variance of the white noise in usable patches `(N, ...)`, or 0 if there are none."""
    if len(blocks) == 0:
        return 0.0
    blocks = blocks - blocks.mean(tuple(range(1, blocks.ndim)), keepdim=True)
    patches = blocks.flatten(1)
    energy = patches.square().sum(1)
    variance = _noise_floor(patches)
    freedom = patches.shape[1] - 1
    # Fine texture mimics noise, so look again at the patches that noise alone could explain.
    for _ in range(3):
        is_flat = energy < variance * (freedom + 4.5 * math.sqrt(2 * freedom))
        if is_flat.sum() < 100 * freedom:
            break
        variance = min(variance, _noise_floor(patches[is_flat]))
    if freedom > 8 and len(blocks) > 1000:
        variance = min(variance, _finest_variance(blocks))
    return variance


def white_level(pieces: Tensor) -> float:
    """One deviation for all channels of pieces `(P, C, ...)`."""
    if pieces.is_complex():
        pieces = torch.cat([pieces.real, pieces.imag], 1) * 2**0.5
    patches = patches_of(pieces)
    return math.sqrt(white_variance(patches[usable(patches)]))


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
