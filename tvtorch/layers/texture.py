"""Local measures of how textured an image is, for batches (B, C, ...)."""

import torch
from torch import Tensor

from .._utils.tensors import squared
from ..operators.multiplier import low_pass
from ..operators.spectral import Basis
from ..operators.stencil import Stencil
from ..prox.norms import safe_norm

ESTIMATORS = ("reduction", "correlation", "ratio", "power")
# Variation below this is taken for flat, so that quotients of rounding errors never count as texture.
_FLAT = 1e-3


def texturedness(
    image: Tensor, estimator: str, kind: str, scale: Tensor | float, gradient: Stencil, coupled: bool
) -> Tensor:
    """A map that is near 0 on edges and smooth regions, and grows towards 1 on oscillations finer than `scale`."""
    basis = Basis(gradient.grid.boundary, image, image.ndim - 2)
    real_basis = Basis(gradient.grid.boundary, image.real, image.ndim - 2)

    def local(x: Tensor, width: Tensor | float = scale) -> Tensor:
        return real_basis.filter(x.mean(1, keepdim=True) if coupled else x, low_pass("gaussian", width, real_basis))

    def variation(x: Tensor) -> Tensor:
        return safe_norm(gradient(x), 2)[:, :, 0]

    smooth = basis.filter(image, low_pass(kind, scale, basis))
    if estimator == "reduction":  # Buades, Le, Morel and Vese (2010)
        # With a window this wide a straight edge loses about a fifth of its local variation.
        before = local(variation(image), 1.5 * scale)
        return (before - local(variation(smooth), 1.5 * scale)) / (before.abs() + _FLAT)
    if estimator == "ratio":  # local against wider variation
        near = local(variation(image))
        wide = local(variation(image), 3 * scale)
        return 0.5 * near / (wide.abs() + _FLAT) * torch.tanh(near / (10 * _FLAT))
    if estimator == "power":  # the local size of the high-pass part; an amplitude of 0.1 gives about 0.5
        return torch.tanh(8 * local(safe_norm(image - smooth)))
    window = low_pass("gaussian", scale, basis)
    means = [basis.filter(x, window) for x in (image, smooth)]

    def pooled(x: Tensor) -> Tensor:
        return x.mean(1, keepdim=True) if coupled else x

    variances = local(squared(image) + squared(smooth)) - pooled(squared(means[0]) + squared(means[1]))
    covariance = local((image.conj() * smooth).real) - pooled((means[0].conj() * means[1]).real)
    return 1 - ((2 * covariance + _FLAT) / (variances + _FLAT)).abs()
