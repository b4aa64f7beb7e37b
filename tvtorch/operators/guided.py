"""The gradient, less its part across the edges of a second picture."""

from collections.abc import Callable

import torch
from torch import Tensor

from .base import Operator
from .spectral import Basis
from .stencil import Stencil


class GuidedGradient(Operator):
    """`(I − J / (trace J + eta²))·Du`, where `J` is the mean of `Dv·Dvᵀ` over the channels of the guide `v`.

    For a grey guide that is `(I − ξξᵀ)·Du` with `ξ = Dv / √(|Dv|² + eta²)` (Ehrhardt and Betcke, 2016).

    Args:
        gradient: the stencil `D`.
        guide: a batch `(B, C, ...)`, with any number of channels.
        eta: broadcasts against a batch with one channel.
        known: where the image counts. A difference that touches any other pixel is left out.
    """

    def __init__(self, gradient: Stencil, guide: Tensor, eta: Tensor, known: Tensor | None = None) -> None:
        super().__init__()
        self.gradient = gradient
        self.basis_boundary = gradient.grid.extension
        self.kept = None if known is None else touches_only(gradient, known)
        guide = torch.cat([guide.real, guide.imag], 1) if guide.is_complex() else guide
        if known is None:
            slopes = gradient(guide)
        else:
            anywhere = known.any(1, keepdim=True)
            slopes = gradient(torch.where(anywhere, guide, 0)) * touches_only(gradient, anywhere)
        structure = (slopes[:, :, :, None] * slopes[:, :, None]).mean(1, keepdim=True)
        size = slopes.square().sum(2, keepdim=True).mean(1, keepdim=True) + eta[:, :, None] ** 2
        self.across = structure / size[:, :, None]

    def _projected(self, field: Tensor) -> Tensor:
        return field - (self.across * field[:, :, None]).sum(3)

    def forward(self, x: Tensor) -> Tensor:
        field = self.gradient(x)
        return self._projected(field if self.kept is None else field * self.kept)

    def adjoint(self, y: Tensor) -> Tensor:
        field = self._projected(y)
        return self.gradient.adjoint(field if self.kept is None else field * self.kept)[0]

    def squared_norm(self, x: Tensor) -> float:
        return self.gradient.bounds[0]

    def gram_bound(self, x: Tensor, basis: Basis | None) -> Tensor | float:
        return self.gradient.gram_bounds(basis)[0]


def touches_only(linear: Callable[[Tensor], Tensor], known: Tensor) -> Tensor:
    """The outputs of a local linear map that depend on known pixels alone, since a NaN elsewhere misses them."""
    return ~linear(torch.where(known, 0.0, torch.nan)).isnan()
