"""Proximal maps of the powers 1/2 and 2/3 of a norm, and of the count of non-zeros."""

import math

import torch
from torch import Tensor

from .._utils.tensors import sample_sum, tiny
from .norms import safe_norm, squared_norm
from .penalties import Norm


def _root(t: Tensor, weight: Tensor, alpha: float) -> tuple[Tensor, Tensor]:
    """Where argmin ½(z − t)² + weight·zᵅ is not zero, and its value there."""
    if alpha == 0.5:  # Xu, Chang, Xu and Zhang (2012)
        angle = torch.acos((weight / 4 * (t / 3) ** -1.5).clamp(max=1))
        return t > 1.5 * weight ** (2 / 3), 2 / 3 * t * (1 + torch.cos(2 / 3 * (math.pi - angle)))
    twice = 2 * weight + tiny(t) ** 0.5  # Cao, Sun and Xu (2013)
    angle = torch.acosh((27 / 16 * t * t * twice**-1.5).clamp(min=1))
    a = 2 / math.sqrt(3) * twice**0.25 * torch.cosh(angle / 3).sqrt()
    return t > 2 / 3 * 3**0.25 * twice**0.75, ((a + (2 * t / a - a * a).clamp(min=0).sqrt()) / 2) ** 3


def power_shrink(x: Tensor, weight: Tensor, alpha: float, dim: tuple[int, ...] = ()) -> Tensor:
    """The proximal map of weight·|x|ᵅ for α = 1/2 or 2/3, in closed form."""
    length = safe_norm(x, dim)
    kept, root = _root(length.detach().clamp(min=tiny(x) ** 0.5), weight.detach(), alpha)
    kept = kept & (length > 1e3 * tiny(x) ** 0.5)
    root = torch.where(kept, root, 1)
    # One Newton step from the exact root carries its derivative; the formulas' own is singular at weight 0.
    residual = root - length + alpha * weight * root ** (alpha - 1)
    curvature = (1 - alpha * (1 - alpha) * weight.detach() * root ** (alpha - 2)).clamp(min=0.5)
    return x * torch.where(kept, (root - residual / curvature) / torch.where(kept, length, 1), (weight == 0).to(root))


class PowerNorm(Norm):
    """Σ radius·|field|ᵅ / α. The proximal map exists for α = 1/2, 2/3 and 1."""

    allows_growth = False

    def __init__(self, radius: Tensor, axes: tuple[int, ...], alpha: Tensor | float) -> None:
        super().__init__(radius, axes)
        self.alpha = alpha

    def value(self, field: Tensor) -> Tensor:
        length = safe_norm(field, self.axes)
        return sample_sum(self.radius * (length > 0) * length.clamp(min=tiny(length) ** 0.5) ** self.alpha / self.alpha)

    def dual(self, point: Tensor, step: Tensor) -> Tensor:
        if self.alpha == 1:
            return super().dual(point, step)
        return point - step * power_shrink(
            point / step, self.radius / (step * self.alpha), float(self.alpha), self.axes
        )


class Count(Norm):
    """Σ radius·[field ≠ 0]."""

    # The splitting never reaches exact zeros, so differences under half an 8-bit grey level count as such.
    _ZERO = 2e-3

    def value(self, field: Tensor) -> Tensor:
        return sample_sum(self.radius * (squared_norm(field, self.axes) > self._ZERO**2))

    def dual(self, point: Tensor, step: Tensor) -> Tensor:
        return point * (squared_norm(point, self.axes) < 2 * self.radius * step)
