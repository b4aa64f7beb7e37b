"""Estimates the level of white noise in an image."""

import math

import torch
from torch import Tensor

from .._parameters import NON_NEGATIVE, Declaration, Extent
from .._tensors import per_sample
from ..layers.call import Call
from ..operators.spectral import dct

# The noise level that the layers' default parameters are meant for.
NOMINAL_NOISE = 0.1
_SIDES = {1: 32, 2: 7, 3: 4}
_MOST_PATCHES = 60_000
_SIGMA = Declaration(NON_NEGATIVE, Extent.SAMPLE, of_model=True)


def _patches(image: Tensor) -> Tensor:
    """Overlapping patches of one sample (C, ...), stacked, with their means removed."""
    dims = image.ndim - 1
    side = _SIDES[dims]
    while side > 2 and image.numel() < 60 * side**dims:
        side -= 1
    stride = max(1, math.ceil((image.numel() / _MOST_PATCHES) ** (1 / dims)))
    for axis in range(1, dims + 1):
        image = image.unfold(axis, min(side, image.shape[axis]), stride)
    patches = image.flatten(0, dims).double()
    return patches - patches.mean(tuple(range(1, dims + 1)), keepdim=True)


def _noise_floor(patches: Tensor) -> float:
    """The variance at which the eigenvalues of the patches' covariance level off (Chen, Zhu and Heng, 2015)."""
    values = torch.linalg.eigvalsh(patches.T @ patches / len(patches))[1:].clamp(min=0)
    # Noise eigenvalues spread evenly about their mean; image content shows as a long upper tail.
    for size in range(len(values), 0, -1):
        if values[:size].mean() <= values[:size].quantile(0.5):
            break
    return values[:size].mean().item()


def _finest_variance(blocks: Tensor) -> float:
    """An upper estimate from the three highest frequencies, for textures that leave no eigenvalue to the noise.

    Their power is read in the calmest patches, and extrapolated to patches with no texture at all. Calm is judged
    by the other frequencies, whose noise is independent, so the choice does not bias the reading.
    """
    axes = tuple(range(1, blocks.ndim))
    frequency = torch.stack(torch.meshgrid(*map(torch.arange, blocks.shape[1:]), indexing="ij")).square().sum(0)
    power = dct(blocks, axes).flatten(1).square()[:, frequency.flatten().argsort(stable=True)[1:]]
    weights = 1 / (power[:, :-3].mean(0) + 1e-12 * power.mean())
    busy, order = (power[:, :-3] @ weights / weights.sum()).sort()
    finest, n = power[order, -3:].mean(1), len(order)
    calm, lively = slice(n // 8), slice(n // 2, n * 9 // 10)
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


def _estimate(image: Tensor) -> float:
    blocks = _patches(image).cpu()
    blocks = blocks[blocks.flatten(1).isfinite().all(1)]
    patches = blocks.flatten(1)
    energy = patches.square().sum(1)
    is_live = energy > 0
    # Saturated or blank areas hold no noise, and would drag the estimate down; but if they are most of the
    # image, it is a clean drawing.
    if patches.shape[1] < 2 or is_live.sum() <= 0.25 * len(patches):
        return 0.0
    variance, freedom = _noise_floor(patches[is_live]), patches.shape[1] - 1
    # Fine texture mimics noise, so look again at the patches that noise alone could explain.
    for _ in range(3):
        is_flat = is_live & (energy < variance * (freedom + 4.5 * math.sqrt(2 * freedom)))
        if is_flat.sum() < 100 * freedom:
            break
        variance = min(variance, _noise_floor(patches[is_flat]))
    if freedom > 8 and is_live.sum() > 1000:
        variance = min(variance, _finest_variance(blocks[is_live]))
    return math.sqrt(variance)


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
    parts = torch.cat([data.real, data.imag], 1) * 2**0.5 if data.is_complex() else data
    return per_sample(data.real.new_tensor([_estimate(sample) for sample in parts]), data)
