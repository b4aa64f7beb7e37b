"""Smooth energies Σ weight·φ(√(|Ku|² + β)) + ½‖Au − f‖², with their gradients and Hessians."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from .._utils.tensors import sample_sum
from ..linalg.systems import DiffusionSystem
from ..operators.stencil import Stencil
from ..potentials import Potential
from ..prox.norms import squared_norm
from .observation import Observation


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

    def regulariser(self, image: Tensor) -> Tensor:
        return sample_sum(self.weight * self.potential.value_at(self._length(self.stencil(image)), *self.values))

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
