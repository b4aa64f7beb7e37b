"""How well a kernel explains a picture: −log p(y | k) for each pixel, in Laplace's approximation.

    ‖k ∗ u − y‖² / 2σ² + Σ a·log(1 + |Du| / s) + ½·log det(KᵀK + σ²·DᵀWD)

Here u minimises the first two terms, and W is the prior's precision around it. Those two alone always favour no blur
(Levin et al., 2011). The third counts how many sharp pictures would fit. It is taken as if W were constant around each
pixel, which makes it a mean over frequencies. The constants were tuned on photographs and print under synthetic blur.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import per_sample, safe_divide, sample_mean, sample_sum, squared
from ...operators.blur import frequency_response
from ...operators.padding import trimmed
from ...operators.sampling import box_mean, cropped
from . import kernels
from .coarse_to_fine import CONTRAST, Level

# a and s above.
_TAIL = 0.5
_KNEE = 0.01
# The logarithms of σ²·W at which the determinant is worked out.
_LOG_PRECISIONS = range(-9, 6)
_FIRST_STEPS = 20
_ROUNDS = 16
_STEPS_A_ROUND = 2
_ROUNDS_A_COVARIANCE = 4
_KERNEL_STEPS = 30
_MOMENTUM = 0.5


class _Hyperparameters(NamedTuple):
    # No real blur fits a kernel better than to this share of the contrast.
    model_error: float
    # The standard deviation of a sharp picture's edges.
    edge_width: float
    # ADMM's penalty suits gradients of this size.
    typical_slope: float
    # W is that of the mean over a square of this side.
    window: int
    # The approximation overstates the determinant, so it gets this factor.
    trust: float


_TO_COMPARE = _Hyperparameters(0.05, 0.4, 0.15, 5, 0.5)
_TO_REFINE = _Hyperparameters(0.02, 0.2, 0.03, 3, 0.45)


class _Scene:
    """The likeliest sharp picture under a kernel, by ADMM with a reweighted shrinkage."""

    def __init__(self, level: Level, noise: Tensor, settings: _Hyperparameters) -> None:
        self.level = level
        self.window = settings.window
        self.variance = per_sample(noise**2 + (settings.model_error * CONTRAST) ** 2, level.picture)
        self.stiffness = _TAIL / (_KNEE + settings.typical_slope) / settings.typical_slope
        self.laplacian = level.basis.laplacian()
        self.edges = torch.exp(-(settings.edge_width**2) / 2 * self.laplacian)
        self.image = self.data = self.predicted = level.picture
        self.multiplier = torch.zeros_like(level.gradient(self.image))
        self.size = self.slope()[:, :, None]

    def slope(self) -> Tensor:
        return squared(self.level.gradient(self.image)).sum(2).sqrt()

    def fit(self, kernel: Tensor, steps: int) -> None:
        level, basis = self.level, self.level.basis
        transfer = frequency_response(kernel, basis, "ee") * self.edges
        self.power, penalty = squared(transfer), self.stiffness * self.variance
        for _ in range(steps):
            wanted = level.gradient(self.image) + self.multiplier
            length = squared(wanted).sum(2, keepdim=True).sqrt()
            shrunk = (length - _TAIL / self.stiffness / (_KNEE + self.size)).relu()
            slopes = wanted * (shrunk / length.clamp(min=1e-20))
            self.size, self.multiplier = (shrunk + length) / 2, wanted - slopes
            pull = penalty * basis.forward(level.gradient.adjoint(slopes - self.multiplier))
            self.spectrum = (transfer.conj() * basis.forward(self.data) + pull) / (
                self.power + penalty * self.laplacian
            )
            self.image, self.predicted = basis.inverse(self.spectrum), basis.inverse(transfer * self.spectrum)
            self.data = torch.lerp(self.predicted, level.picture, level.known)

    def curvatures(self, weights: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Each spectrum of KᵀK + σ²·DᵀWD, with the share of the pixels whose W is near it."""
        slope = box_mean(self.slope() ** 2, self.window).sqrt()
        logs = (self.variance * _TAIL / (slope + _KNEE) / (slope + _KNEE / 2)).log()
        logs = logs.clamp(_LOG_PRECISIONS[0], _LOG_PRECISIONS[-1])
        shares = (
            safe_divide(sample_sum(weights * (1 - (logs - log).abs()).relu()), sample_sum(weights))
            for log in _LOG_PRECISIONS
        )
        return [
            (share, self.power + math.exp(log) * self.laplacian)
            for share, log in zip(shares, _LOG_PRECISIONS, strict=True)
        ]


def costs(parts: Tensor, known: Tensor, noise: Tensor, candidates: list[Tensor], are_alike: bool = False) -> Tensor:
    """`(B, candidates)`, where less is better. The first arguments are those of `estimate_kernel`.

    Kernels `are_alike` if they pass the same power at each frequency. The determinant then only blurs the comparison.
    """
    radius = max(kernel.shape[-1] for kernel in candidates) // 2
    level = Level(parts, known, 1, radius)
    # Near the border, a wide kernel has the unknown scene beyond it to explain the picture with.
    margins = tuple((min(radius, n // 4),) * 2 for n in parts.shape[2:])
    counts = torch.zeros_like(level.known)
    trimmed(cropped(counts, parts.shape[2:]), margins).copy_(trimmed(known, margins))
    found = []
    first: list[Tensor] = []
    for kernel in candidates:
        scene = _Scene(level, noise, _TO_COMPARE)
        scene.fit(kernel, _FIRST_STEPS)
        misfit = (scene.predicted - level.picture) ** 2 / (2 * scene.variance)
        energy = misfit + _TAIL * torch.log1p(scene.slope() / _KNEE)
        shares, curvatures = zip(*scene.curvatures(counts), strict=True)
        # Ringing lowers W, and would be rewarded for it. So half of W is that of the first candidate.
        first = first or list(shares)
        volume = sum((a + b) / 2 * sample_mean(x.log()) / 2 for a, b, x in zip(shares, first, curvatures, strict=True))
        trust = 0.0 if are_alike else _TO_COMPARE.trust
        found.append(safe_divide(sample_sum(counts * energy), sample_sum(counts)) + trust * volume)
    return torch.stack(found, 1).nan_to_num(torch.inf)


def refined(parts: Tensor, known: Tensor, noise: Tensor, kernel: Tensor) -> Tensor:
    """A kernel of lower cost nearby, by expectation maximisation."""
    level = Level(parts, known, 1, kernel.shape[-1] // 2)
    scene, basis = _Scene(level, noise, _TO_REFINE), level.basis
    previous = kernel
    for index in range(_ROUNDS):
        ahead = kernels.framed((kernel + _MOMENTUM * (kernel - previous)).relu(), kernel.shape[-1])
        scene.fit(ahead, _STEPS_A_ROUND if index else _FIRST_STEPS // 2)
        if index % _ROUNDS_A_COVARIANCE == 0:
            covariance = sum(per_sample(share, parts) / curvature for share, curvature in scene.curvatures(level.known))
            doubt = _TO_REFINE.trust * scene.variance * scene.image[0].numel() * covariance
        # In derivatives, whose spectrum is nearly flat.
        sharp = scene.spectrum * scene.edges
        power = (squared(sharp).sum(1, keepdim=True) + doubt * scene.edges**2) * scene.laplacian
        cross = (sharp.conj() * basis.forward(scene.data)).sum(1, keepdim=True) * scene.laplacian
        previous, kernel = kernel, kernels.refitted(ahead, power, cross, basis, _KERNEL_STEPS)
    return kernel
