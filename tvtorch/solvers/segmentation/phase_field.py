"""Alternating minimisation of the energy of Ambrosio and Tortorelli (1990)."""

from typing import NamedTuple

from torch import Tensor

from ...engine.solver import Solver
from ...linalg.conjugate_gradient import conjugate_gradient
from ...linalg.systems import DiffusionSystem
from ...operators.spectral import Basis
from ...problems.level_sets import GRADIENT
from ...problems.phase_field import PhaseFieldEnergy
from .two_phase import tv_denoised

# The start is TV-denoised at this multiple of √length_weight, about the least jump that is worth an edge.
_START_WEIGHT = 0.8
_START_ITERATIONS = 50
# Conjugate gradients stop at this relative residual.
_TOLERANCE = 1e-4
# A pixel has four neighbours. Dividing by one more damps Jacobi's step, which keeps the field in [0, 1].
_JACOBI_DIAGONAL = 5


class PhaseFieldState(NamedTuple):
    image: Tensor
    intact: Tensor  # 1 away from edges


class PhaseField(Solver):
    """The energy is quadratic in the image u and in the field v, and each in turn gets `inner` steps towards

        (I + Dᵀ·smoothness·v²·D) u = f              by conjugate gradients, preconditioned with v = 1
        (strain + closing + spread·DᵀD) v = closing  by damped Jacobi steps

    Every one of them lowers the energy, so it converges, to a stationary point that depends on the start.
    """

    def __init__(self, energy: PhaseFieldEnergy, inner: int, backend: str, edges: Tensor | None = None) -> None:
        self.energy = energy
        self.inner = inner
        self.backend = backend
        self.edges = edges
        self.basis = Basis("reflect", energy.data, 2)
        self.inverse = 1 / (1 + energy.smoothness * self.basis.laplacian())

    def initial(self) -> PhaseFieldState:
        energy = self.energy
        # Started from the data, every noisy pixel would be fenced in by edges at once.
        weight = _START_WEIGHT * (energy.length_weight + 1e-12).sqrt()
        image = tv_denoised(energy.data, weight, _START_ITERATIONS, self.backend)
        if self.edges is not None:
            return PhaseFieldState(image, 1 - self.edges)
        return PhaseFieldState(image, energy.closing / (energy.closing + energy.strain(image)))

    def _precondition(self, residual: Tensor) -> Tensor:
        return self.basis.filter(residual, self.inverse)

    def _moved_image(self, image: Tensor, intact: Tensor) -> Tensor:
        conductance = self.energy.smoothness * intact * intact
        system = DiffusionSystem(GRADIENT, conductance[:, :, None], image.new_ones(()))
        # The plain step carries the gradient on flat images, where conjugate gradients have nothing to do.
        image = image + self._precondition(self.energy.data - system(image))
        residual = self.energy.data - system(image)
        return image + conjugate_gradient(system, residual, self._precondition, self.inner, _TOLERANCE)

    def _moved_field(self, image: Tensor, intact: Tensor) -> Tensor:
        energy = self.energy
        mass = energy.strain(image) + energy.closing
        system = DiffusionSystem(GRADIENT, energy.spread[:, :, None], mass)
        for _ in range(self.inner):
            intact = intact + (energy.closing - system(intact)) / (mass + _JACOBI_DIAGONAL * energy.spread)
        return intact

    def step(self, state: PhaseFieldState) -> PhaseFieldState:
        image = self._moved_image(state.image, state.intact)
        return PhaseFieldState(image, self._moved_field(image, state.intact))

    def image(self, state: PhaseFieldState) -> Tensor:
        return state.image
