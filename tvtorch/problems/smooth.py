"""Smooth energies Σ weight·φ(√(|Ku|² + β)) + ½‖Au − f‖², with their gradients and Hessians."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.tensors import per_sample, sample_mean, sample_sum
from ..linalg.systems import DiffusionSystem
from ..operators.stencil import Stencil
from ..potentials import Potential
from ..prox.norms import safe_norm, squared_norm
from ..prox.penalties import Penalty
from .observation import Observation

# Newton's method for a potential's proximal map falls back on bisection, and needs this many steps at worst.
_PROX_STEPS = 14


class Local(NamedTuple):
    """The regulariser around one image."""

    field: Tensor
    length: Tensor
    conductance: Tensor  # weight·φ′ / length


@dataclass
class SmoothProblem:
    observation: Observation
    stencil: Stencil
    axes: tuple[int, ...]
    weight: Tensor
    potential: Potential
    values: list[Tensor]  # the potential's parameters
    beta: Tensor

    def _length(self, field: Tensor) -> Tensor:
        return (squared_norm(field, self.axes) + self.beta).sqrt()

    def conductance(self, length: Tensor) -> Tensor:
        return self.weight * self.potential.slope_at(length, *self.values) / length

    def local(self, image: Tensor) -> Local:
        field = self.stencil(image)
        length = self._length(field)
        return Local(field, length, self.conductance(length))

    def density(self, image: Tensor) -> Tensor:
        return self.weight * self.potential.value_at(self._length(self.stencil(image)), *self.values)

    def regulariser(self, image: Tensor) -> Tensor:
        return sample_sum(self.density(image))

    def energy(self, image: Tensor) -> Tensor:
        return self.regulariser(image) + self.observation.misfit(image)

    def regulariser_slope(self, local: Local) -> Tensor:
        return self.stencil.adjoint(local.conductance * local.field)[0]

    def slope(self, image: Tensor, local: Local) -> Tensor:
        return self.regulariser_slope(local) + self.observation.slope(image)

    def lagged(self, local: Local) -> DiffusionSystem:
        return DiffusionSystem(self.stencil, local.conductance, self.observation)

    def hessian(self, local: Local, dual: Tensor | None = None) -> DiffusionSystem:
        """The Hessian, or its symmetrised primal-dual form with `dual` in place of one unit normal."""
        normal = local.field / local.length
        excess = self.weight * self.potential.curvature_at(local.length, *self.values) - local.conductance
        pair = (excess / 2 * (normal if dual is None else dual), normal)
        return DiffusionSystem(self.stencil, local.conductance, self.observation, pair, self.axes)


class SmoothPenalty(Penalty):
    """The regulariser of a `SmoothProblem` with a convex potential, for solvers that need its proximal map."""

    def __init__(self, problem: SmoothProblem) -> None:
        self.problem = problem

    def pull(self) -> Tensor:
        contrast = per_sample(self.problem.observation.contrast(), self.problem.weight)
        length = (contrast * contrast + self.problem.beta).sqrt()
        return sample_mean(self.problem.conductance(length) * length)

    def _excess_and_rate(self, size: Tensor, target: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """size + step·(the penalty's slope there) − target, and its derivative."""
        problem = self.problem
        length = (size * size + problem.beta).sqrt()
        conductance = problem.conductance(length)
        curvature = problem.weight * problem.potential.curvature_at(length, *problem.values)
        rate = 1 + step * torch.lerp(conductance, curvature.expand_as(conductance), (size / length) ** 2)
        return size * (1 + step * conductance) - target, rate

    def dual(self, point: Tensor, step: Tensor) -> Tensor:
        target = safe_norm(point, self.problem.axes) / step
        with torch.no_grad():
            low = size = torch.zeros_like(target)
            high = target
            for _ in range(_PROX_STEPS):
                excess, rate = self._excess_and_rate(size, target, 1 / step)
                low = torch.where(excess <= 0, size, low)
                high = torch.where(excess >= 0, size, high)
                newton = size - excess / rate
                size = torch.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        # One more step from the root carries its derivative.
        excess, rate = self._excess_and_rate(size, target, 1 / step)
        size = size - excess / rate.detach()
        conductance = self.problem.conductance((size * size + self.problem.beta).sqrt())
        return point * (conductance / (conductance + step))
