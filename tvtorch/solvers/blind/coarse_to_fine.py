"""Alternates between sharp edges and the kernel on a pyramid (Cho and Lee, 2009; Xu, Zheng and Jia, 2013).

At each level, with y the picture and D the gradient, it repeats

    u = argmin ‖k ∗ u − y‖² + λ·(the number of pixels where Du ≠ 0)
    k = argmin ‖k ∗ Du − Dy‖² + a ridge and a sparsity term,   k ≥ 0
    λ ← λ / 1.045

Only the strongest edges survive the first line, and they are steps, so the second has to explain their width.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from ..._utils.tensors import per_sample, rows, safe_divide, squared
from ...operators.blur import fast_length, frequency_response
from ...operators.differences import Gradient
from ...operators.spectral import Basis
from . import kernels

# Pictures are scaled to this standard deviation. The constants below were tuned there, under synthetic shake.
_CONTRAST = 0.22
_LEVEL_RATIO = math.sqrt(2)
_COARSEST_KERNEL = 5
_ROUNDS = 12
_FINEST_ROUNDS = 16
_FIRST_WEIGHT = 0.012
_WEIGHT_DECAY = 1.045
# The weight stops at the first, or at the second times the noise's variance, below which noise would pass for edges.
_LEAST_WEIGHT = 5e-4
_WEIGHT_PER_VARIANCE = 8.0
# The penalty that ties Du to its thresholded copy grows from 2λ by this factor, in this many stages.
_PENALTY_GROWTH = 2.5
_STAGES = 9
_KERNEL_STEPS = 30
_LAST_KERNEL_STEPS = 80
# A sharp photograph's edges are no steps, but have about this standard deviation. That is no part of the blur.
_EDGE_WIDTH = 0.5


class _Level:
    """The picture at one scale, on a periodic grid whose margin, like a clipped pixel, counts as unmeasured."""

    def __init__(self, picture: Tensor, known: Tensor, scale: float, radius: int) -> None:
        if scale != 1:
            size = [max(round(n * scale), 2) for n in picture.shape[2:]]
            picture, known = (
                functional.interpolate(x, size, mode="bilinear", antialias=True) for x in (picture, known)
            )
        for axis in (2, 3):
            gap = fast_length(max(picture.shape[axis] + radius, 4 * radius + 1)) - picture.shape[axis]
            share = torch.arange(1, gap + 1, device=picture.device).to(picture.dtype) / (gap + 1)
            bridge = torch.lerp(
                picture.narrow(axis, -1, 1), picture.narrow(axis, 0, 1), share.view(-1, *[1] * (3 - axis))
            )
            picture, known = torch.cat([picture, bridge], axis), torch.cat([known, torch.zeros_like(bridge)], axis)
        self.gradient = Gradient(boundary="periodic")
        self.basis = Basis("periodic", picture, 2)
        self.picture = picture
        self.known = known
        self.slopes = self.gradient(picture).flatten(1, 2)
        self.known_slopes = torch.stack([known * known.roll(-1, axis) for axis in (2, 3)], 2).flatten(1, 2)

    def edges(self, transfer: Tensor, image: Tensor | None, weight: Tensor) -> tuple[Tensor, Tensor]:
        """u by half-quadratic splitting, and its thresholded gradient. The last u predicts what was not measured."""
        basis = self.basis
        image = self.picture if image is None else torch.lerp(basis.convolve(image, transfer), self.picture, self.known)
        target, power, laplacian = transfer.conj() * basis.forward(image), squared(transfer), basis.laplacian()
        for stage in range(_STAGES):
            growth = 2 * _PENALTY_GROWTH**stage
            slopes = self.gradient(image)
            slopes = slopes * (squared(slopes).sum(2, keepdim=True) > 1 / growth)
            pulled = basis.forward(self.gradient.adjoint(slopes))
            image = basis.inverse((target + growth * weight * pulled) / (power + growth * weight * laplacian))
        return image, slopes.flatten(1, 2)

    def spectra(self, transfer: Tensor, edges: Tensor) -> tuple[Tensor, Tensor]:
        """Those of the sharp and the blurred derivatives."""
        sharp = self.basis.forward(edges)
        return sharp, self.basis.forward(
            torch.lerp(self.basis.inverse(transfer * sharp), self.slopes, self.known_slopes)
        )


def estimate_kernel(parts: Tensor, known: Tensor, noise: Tensor, side: int) -> Tensor:
    """The kernels `(B, 1, side, side)`.

    Args:
        parts: `(B, P, H, W)`, grey pieces of each picture, which share its kernel.
        known: 1 at the pixels that count and 0 elsewhere, in that shape.
        noise: its standard deviation in each picture.
        side: odd.
    """
    parts = parts - parts.mean((2, 3), keepdim=True)
    gain = safe_divide(parts.new_full((), _CONTRAST), rows(parts).std(1))
    parts = parts * per_sample(gain, parts)
    levels = max(math.ceil(math.log(side / _COARSEST_KERNEL, _LEVEL_RATIO)), 0)
    falling = _FIRST_WEIGHT
    kernel = kernels.identity(parts.shape[0], 3, parts)
    for scale in (_LEVEL_RATIO**-index for index in range(levels, -1, -1)):
        radius = math.ceil(side // 2 * scale)
        level = _Level(parts, known, scale, radius)
        kernel = kernels.enlarged(kernel, 2 * radius + 1, _LEVEL_RATIO)
        least = per_sample(_WEIGHT_PER_VARIANCE * (scale * gain * noise) ** 2, parts).clamp(min=_LEAST_WEIGHT)
        image = None
        for _ in range(_FINEST_ROUNDS if scale == 1 else _ROUNDS):
            transfer = frequency_response(kernel, level.basis, "ee")
            image, edges = level.edges(transfer, image, least.clamp(min=falling))
            sharp, blurred = level.spectra(transfer, edges)
            kernel = kernels.fitted(kernel, sharp, blurred, level.basis, _KERNEL_STEPS)
            falling /= _WEIGHT_DECAY
        if scale == 1:
            natural = sharp * torch.exp(-(_EDGE_WIDTH**2) / 2 * level.basis.laplacian())
            kernel = kernels.fitted(kernel, natural, blurred, level.basis, _LAST_KERNEL_STEPS)
        kernel = kernels.centred(kernel)
    return kernel
