"""The energy that the diffusion of Perona and Malik (1990) descends."""

import torch
from torch import Tensor

from .._utils.tensors import sample_sum
from ..operators.stencil import Stencil
from ..prox.norms import squared_norm


class DiffusionEnergy:
    """Σ K²/2·log(1 + s²/K²) if `rational`, else Σ K²/2·(1 − exp(−s²/K²)), with s = |Du| and K the contrast."""

    def __init__(self, gradient: Stencil, axes: tuple[int, ...], contrast: Tensor, rational: bool) -> None:
        self.gradient = gradient
        self.axes = axes
        self.rational = rational
        self.squared_contrast = contrast * contrast + 1e-12
        # The diffusivity is at most 1.
        self.largest_curvature = gradient.bounds[0]

    def value(self, image: Tensor) -> Tensor:
        ratio = squared_norm(self.gradient(image), self.axes) / self.squared_contrast
        return sample_sum(self.squared_contrast / 2 * (ratio.log1p() if self.rational else -torch.expm1(-ratio)))

    def slope(self, image: Tensor) -> Tensor:
        field = self.gradient(image)
        ratio = squared_norm(field, self.axes) / self.squared_contrast
        flux = field / (1 + ratio) if self.rational else field * torch.exp(-ratio)
        return self.gradient.adjoint(flux)[0]
