"""Whether a kernel that was found should be undone."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..._utils.tensors import per_sample, rows, safe_divide, sample_mean, sample_sum, squared
from ...operators.blur import frequency_response
from ...operators.padding import mirrored, trimmed
from ...operators.sampling import block_mean
from ...operators.spectral import Basis
from . import kernels
from .coarse_to_fine import estimate_kernel

# A smaller picture has too few edges to tell a blur from its content.
LEAST_SIDE = 48
# With this share of its mass within 3×3 pixels, a kernel is only the picture's own softness.
_SHARP_MASS = 0.85
# Within this share of the range from its top, a pixel may be clipped. If more than the second share is, it is paper.
_NEAR_TOP = 0.01
_MOST_CLIPPED = 0.1
_BLOCK = 16
# The ridge of the inverse filter that the blocks are tried with.
_RIDGE = 0.01
# A block counts if its edges are this many times as strong as the noise after that filter, in power.
_ABOVE_NOISE = 2.0
# The blur is not common to the picture if this share of its edges is sharp already.
_MOST_SHARP = 0.15
# Real blurs fit a kernel to about this share of the contrast.
_MODEL_ERROR = 0.01


class Found(NamedTuple):
    """For each sample. The kernel is the identity unless `is_blurred` and `is_uniform`."""

    kernel: Tensor
    is_blurred: Tensor
    is_uniform: Tensor


def unclipped(picture: Tensor) -> Tensor:
    """`(B, 1, H, W)`: 0 at and beside the highlights of `(B, C, H, W)`, which no blur explains, and 1 elsewhere."""
    low, high = (per_sample(end, picture) for end in (rows(picture).amin(1), rows(picture).amax(1)))
    is_top = (picture.amax(1, keepdim=True) >= high - _NEAR_TOP * (high - low)).to(picture.dtype)
    return 1 - functional.max_pool2d(is_top, 5, 1, 2) * per_sample(sample_mean(is_top) < _MOST_CLIPPED, picture)


def sharp_share(parts: Tensor, known: Tensor, noise: Tensor, kernel: Tensor) -> Tensor:
    """The share of the edges that the kernel did not blur, judged block by block as by Chakrabarti et al. (2010).

    An inverse filter amplifies what the kernel weakens. A blurred block has little of that, and a sharp one much.
    """
    margins = ((kernel.shape[-1],) * 2,) * 2
    wide = mirrored(parts, margins)
    basis = Basis("periodic", wide, 2)
    transfer = frequency_response(kernel, basis, "ee")
    power, laplacian = squared(transfer), basis.laplacian()
    inverse = power / (power + _RIDGE) ** 2
    # The spectrum of a photograph's gradient.
    natural = torch.exp(-laplacian / 4)
    if_sharp, if_blurred = (sample_sum(inverse * x) / sample_sum(x) for x in (natural[None, None], power * natural))

    def strength(x: Tensor) -> Tensor:
        slopes = squared(x.roll(-1, 2) - x) + squared(x.roll(-1, 3) - x)
        return block_mean(trimmed(slopes, margins), _BLOCK, 2)

    before, after = strength(wide), strength(basis.filter(wide, transfer.conj() / (power + _RIDGE)))
    variance = noise**2 + (_MODEL_ERROR * rows(parts).std(1)) ** 2
    of_noise = per_sample(variance * sample_mean(inverse * laplacian), parts)
    counts = after > _ABOVE_NOISE * of_noise
    is_sharp = after - of_noise > per_sample((if_sharp * if_blurred).sqrt(), parts) * before
    weights = before.sqrt() * (block_mean(1 - known, _BLOCK, 2) == 0)
    return safe_divide(sample_sum(weights * (counts & is_sharp)), sample_sum(weights))


def judged(kernel: Tensor, parts: Tensor, known: Tensor, noise: Tensor) -> Found:
    """The arguments are those of `estimate_kernel`, and its result."""
    is_blurred = kernels.concentration(kernel) < _SHARP_MASS
    is_uniform = ~is_blurred | (sharp_share(parts, known, noise, kernel) < _MOST_SHARP)
    unchanged = kernels.identity(1, kernel.shape[-1], kernel)
    return Found(torch.where(per_sample(is_blurred & is_uniform, kernel), kernel, unchanged), is_blurred, is_uniform)


def find_blur(picture: Tensor, noise: Tensor, side: int) -> Found:
    """For a batch `(B, C, H, W)` with one kernel for each sample. `noise` is that of one channel."""
    grey, known = picture.mean(1, keepdim=True), unclipped(picture)
    noise = noise / picture.shape[1] ** 0.5
    return judged(estimate_kernel(grey, known, noise, side), grey, known, noise)
