"""Alternates between sharp edges and the kernel on a pyramid (Cho and Lee, 2009; Xu, Zheng and Jia, 2013).

At each level, with y the picture and D the gradient, it repeats

    u = argmin ‖k ∗ u − y‖² + λ·(the number of pixels where Du ≠ 0)
    k = argmin ‖k ∗ Du − Dy‖² + a ridge and a sparsity term,   k ≥ 0
    λ ← λ / 1.045

Only the strongest edges survive the first line, and they are steps, so the second has to explain their width.
For print, the first line also counts the pixels that differ from the paper (Pan et al., 2014).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..._utils.tensors import per_sample, rows, safe_divide, sample_mean, squared
from ...operators.blur import fast_length, frequency_response
from ...operators.differences import Gradient
from ...operators.sampling import box_mean
from ...operators.spectral import Basis
from . import kernels

# Pictures are scaled to this standard deviation. The constants below were tuned there, under synthetic shake.
CONTRAST = 0.22
_LEVEL_RATIO = math.sqrt(2)
_COARSEST_KERNEL = 5
_ROUNDS = 12
_FINEST_ROUNDS = 16
_WEIGHT_DECAY = 1.045
# The weight stops at this multiple of the noise's variance, below which noise would pass for edges.
_WEIGHT_PER_VARIANCE = 8.0
# The penalty that ties Du to its thresholded copy grows from 2λ by this factor, in this many stages.
_PENALTY_GROWTH = 2.5
_STAGES = 9
# Whether strokes are dark or bright is judged against the mean over a square of this side.
_STROKES = 31
_KERNEL_STEPS = 30
_LAST_KERNEL_STEPS = 80


class ScenePrior(NamedTuple):
    """What a sharp picture is like."""

    # λ, at first and at least.
    first_weight: float
    least_weight: float
    # The standard deviation of its edges, which is no part of the blur.
    edge_width: float
    # How strongly faint pixels are drawn to the paper.
    paper_pull: float = 0.0


PHOTOGRAPH = ScenePrior(0.012, 5e-4, 0.5)
# Neither of the two finds every kernel that the other does.
FINE_PRINT = ScenePrior(0.02, 2e-3, 0.0, paper_pull=0.5)
BOLD_PRINT = ScenePrior(0.04, 2e-3, 0.0, paper_pull=1.2)


class Level:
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

    def paper(self, radius: int) -> Tensor:
        """The brightness between dark strokes, which may change slowly over a page."""
        reach = min(2 * radius + 2, min(self.picture.shape[2:]) // 2)
        brightest = box_mean(self.picture, 3)
        for window in ((2 * reach + 1, 1), (1, 2 * reach + 1)):
            brightest = functional.max_pool2d(brightest, window, 1, (window[0] // 2, window[1] // 2))
        return self.basis.filter(brightest, torch.exp(-(reach**2) / 4 * self.basis.laplacian()))

    def edges(
        self, transfer: Tensor, image: Tensor | None, weight: Tensor, paper: Tensor | None, paper_pull: float
    ) -> tuple[Tensor, Tensor]:
        """u by half-quadratic splitting, and its thresholded gradient. The last u predicts what was not measured."""
        basis = self.basis
        image = self.picture if image is None else torch.lerp(basis.convolve(image, transfer), self.picture, self.known)
        target, power, laplacian = transfer.conj() * basis.forward(image), squared(transfer), basis.laplacian()
        for stage in range(_STAGES):
            growth = 2 * _PENALTY_GROWTH**stage
            slopes = self.gradient(image)
            slopes = slopes * (squared(slopes).sum(2, keepdim=True) > 1 / growth)
            pull, stiffness = self.gradient.adjoint(slopes), laplacian
            if paper is not None:
                is_ink = (paper - image) * (paper - image).abs() > 1 / growth
                pull, stiffness = pull + paper_pull * torch.where(is_ink, image, paper), stiffness + paper_pull
            tie = growth * weight
            image = basis.inverse((target + tie * basis.forward(pull)) / (power + tie * stiffness))
        return image, slopes.flatten(1, 2)

    def spectra(self, transfer: Tensor, edges: Tensor) -> tuple[Tensor, Tensor]:
        """The spectra of the sharp and the blurred derivatives."""
        sharp = self.basis.forward(edges)
        return sharp, self.basis.forward(
            torch.lerp(self.basis.inverse(transfer * sharp), self.slopes, self.known_slopes)
        )


def normalised(parts: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The parts and their noise at the constants' contrast. The sparser of bright and dark becomes dark."""
    parts = parts - parts.mean((2, 3), keepdim=True)
    gain = safe_divide(parts.new_full((), CONTRAST), rows(parts).std(1))
    parts = parts * per_sample(gain, parts)
    detail = parts - box_mean(parts, _STROKES)
    return torch.where(per_sample(sample_mean(detail**3) > 0, parts), -parts, parts), gain * noise


def estimate_kernel(parts: Tensor, known: Tensor, noise: Tensor, side: int, prior: ScenePrior) -> Tensor:
    """The kernels `(B, 1, side, side)`.

    Args:
        parts: `(B, P, H, W)`, `normalised` grey pieces of each picture, which share its kernel.
        known: 1 at the pixels that count and 0 elsewhere, in that shape.
        noise: its standard deviation in each picture.
        side: odd.
        prior: what the sharp picture is like.
    """
    levels = max(math.ceil(math.log(side / _COARSEST_KERNEL, _LEVEL_RATIO)), 0)
    falling = prior.first_weight
    kernel = kernels.identity(parts.shape[0], 3, parts)
    for scale in (_LEVEL_RATIO**-index for index in range(levels, -1, -1)):
        radius = math.ceil(side // 2 * scale)
        level = Level(parts, known, scale, radius)
        kernel = kernels.enlarged(kernel, 2 * radius + 1, _LEVEL_RATIO)
        least = per_sample(_WEIGHT_PER_VARIANCE * (scale * noise) ** 2, parts).clamp(min=prior.least_weight)
        image, paper = None, level.paper(radius) if prior.paper_pull else None
        for _ in range(_FINEST_ROUNDS if scale == 1 else _ROUNDS):
            transfer = frequency_response(kernel, level.basis, "ee")
            image, edges = level.edges(transfer, image, least.clamp(min=falling), paper, prior.paper_pull)
            sharp, blurred = level.spectra(transfer, edges)
            kernel = kernels.fitted(kernel, sharp, blurred, level.basis, _KERNEL_STEPS)
            falling /= _WEIGHT_DECAY
        if scale == 1:
            natural = sharp * torch.exp(-(prior.edge_width**2) / 2 * level.basis.laplacian())
            kernel = kernels.fitted(kernel, natural, blurred, level.basis, _LAST_KERNEL_STEPS)
        kernel = kernels.centred(kernel)
    return kernel
