"""Symmetric positive definite systems of diffusion type."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from .._utils.tensors import Symbolic
from ..operators.base import Operator
from ..operators.stencil import Stencil

LinearMap = Callable[[Tensor], Tensor]

# AᴴA's row sums are its response to a constant. A blur passes far less of everything else.
_LUMPED_SHARE = 0.3
# In holes the row sums are zero, so this share of ‖A‖² keeps a preconditioner definite.
_LEAST_MASS = 1e-6


class ForwardModel(Protocol):
    """A linear map A, with `operator` `None` for the identity, whose AᴴA serves as a system's mass."""

    operator: Operator | None

    def predict(self, image: Tensor) -> Tensor: ...

    def back_project(self, data: Tensor) -> Tensor: ...

    def gram_bound(self, basis: None) -> Tensor | float: ...


@dataclass
class DiffusionSystem:
    """x ↦ mass·x (or AᴴA x) + Kᵀ(C K x), where C = conductance·I + a bᵀ + b aᵀ on the entries that share a norm."""

    stencil: Stencil
    conductance: Tensor
    mass: Tensor | ForwardModel
    pair: tuple[Tensor, Tensor] | None = None
    axes: tuple[int, ...] = ()

    def __call__(self, x: Tensor) -> Tensor:
        field = self.stencil(x)
        flux = self.conductance * field
        if self.pair is not None:
            a, b = self.pair
            flux = flux + a * group_dot(b, field, self.axes) + b * group_dot(a, field, self.axes)
        own = (
            self.mass * x if isinstance(self.mass, Tensor | Symbolic) else self.mass.back_project(self.mass.predict(x))
        )
        return own + self.stencil.adjoint(flux)[0]

    def lumped_mass(self, like: Tensor) -> Tensor:
        return lumped_mass(self.mass, like)


def lumped_mass(mass: Tensor | ForwardModel, like: Tensor) -> Tensor:
    """A positive diagonal that stands in for the mass in preconditioners."""
    if isinstance(mass, Tensor):
        return mass.expand(like.shape)
    if mass.operator is None:
        return torch.ones_like(like)
    lumped = mass.back_project(mass.predict(torch.ones_like(like))).abs()
    return _LUMPED_SHARE * lumped + _LEAST_MASS * mass.gram_bound(None) + 1e-12


def group_dot(a: Tensor, b: Tensor, axes: tuple[int, ...]) -> Tensor:
    product = (a.conj() * b).real
    return product.sum(axes, keepdim=True) if axes else product
