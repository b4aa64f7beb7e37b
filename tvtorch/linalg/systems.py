"""Symmetric positive definite systems of diffusion type, and per-sample conjugate gradients."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._utils.tensors import is_readable, per_sample, safe_divide, sample_dot
from ..operators.stencil import Stencil
from ..problems.problem import Observation

LinearMap = Callable[[Tensor], Tensor]


@dataclass
class DiffusionSystem:
    """x ↦ mass·x (or AᴴA x) + Kᵀ(C K x), where C = conductance·I + a bᵀ + b aᵀ on the entries that share a norm."""

    stencil: Stencil
    conductance: Tensor
    mass: Tensor | Observation
    pair: tuple[Tensor, Tensor] | None = None
    axes: tuple[int, ...] = ()

    def __call__(self, x: Tensor) -> Tensor:
        field = self.stencil(x)
        flux = self.conductance * field
        if self.pair is not None:
            a, b = self.pair
            flux = flux + a * group_dot(b, field, self.axes) + b * group_dot(a, field, self.axes)
        own = self.mass * x if isinstance(self.mass, Tensor) else self.mass.back_project(self.mass.predict(x))
        return own + self.stencil.adjoint(flux)[0]

    def lumped_mass(self, like: Tensor) -> Tensor:
        return lumped_mass(self.mass, like)


def lumped_mass(mass: Tensor | Observation, like: Tensor) -> Tensor:
    """A positive diagonal that stands in for the mass in preconditioners."""
    if isinstance(mass, Tensor):
        return mass.expand(like.shape)
    if mass.operator is None:
        return torch.ones_like(like)
    lumped = mass.back_project(mass.predict(torch.ones_like(like))).abs()
    return 0.3 * lumped + 1e-6 * mass.gram_bound(None) + 1e-12


def group_dot(a: Tensor, b: Tensor, axes: tuple[int, ...]) -> Tensor:
    product = (a.conj() * b).real
    return product.sum(axes, keepdim=True) if axes else product


def conjugate_gradient(
    system: LinearMap, rhs: Tensor, precondition: LinearMap, iterations: int, rtol: Tensor | float = 0.0
) -> Tensor:
    """Solve from zero. Each sample stops at its own relative residual, or where rounding takes over."""
    solution, residual, direction = torch.zeros_like(rhs), rhs, precondition(rhs)
    energy = sample_dot(residual, direction)
    precision = torch.finfo(energy.dtype).eps * 10
    goal = sample_dot(rhs, rhs).detach() * (rtol + precision) ** 2
    # Dividing by this keeps every quotient, and so every gradient, at a moderate scale.
    unit = energy.detach() + torch.finfo(energy.dtype).tiny ** 0.5
    running = goal > 0
    for index in range(iterations):
        image = system(direction)
        size = per_sample(safe_divide(energy / unit * running, sample_dot(direction, image) / unit), rhs)
        solution, residual = solution + size * direction, residual - size * image
        running = running & (sample_dot(residual, residual) > goal)
        if index == iterations - 1 or (is_readable(running) and not running.any()):
            break
        smoothed = precondition(residual)
        previous, energy = energy, sample_dot(residual, smoothed)
        direction = smoothed + per_sample(safe_divide(energy / unit * running, previous / unit), rhs) * direction
    return solution
