"""Alternating minimisation of the energy of Ambrosio and Tortorelli (1990)."""

from typing import NamedTuple

from torch import Tensor

from ...backends.dispatch import formula_kernel, iterated_kernel
from ...backends.formulas.traced import Iterated, Traced
from ...engine.solver import Settings, Solver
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
        self.one = energy.data.new_ones(())
        self.diffusion: Traced | None = None
        self.jacobi: Iterated | None = None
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

    def _diffused(self, x: Tensor, intact: Tensor) -> Tensor:
        conductance = self.energy.smoothness * intact * intact
        return DiffusionSystem(GRADIENT, conductance[:, :, None], self.one)(x)

    def _moved_image(self, image: Tensor, intact: Tensor) -> Tensor:
        def system(x: Tensor) -> Tensor:
            return (self.diffusion or self._diffused)(x, intact)

        # The plain step carries the gradient on flat images, where conjugate gradients have nothing to do.
        image = image + self._precondition(self.energy.data - system(image))
        residual = self.energy.data - system(image)
        return image + conjugate_gradient(system, residual, self._precondition, self.inner, _TOLERANCE)

    def _jacobi_step(self, intact: Tensor, _: tuple, mass: Tensor) -> Tensor:
        energy = self.energy
        system = DiffusionSystem(GRADIENT, energy.spread[:, :, None], mass)
        return intact + (energy.closing - system(intact)) / (mass + _JACOBI_DIAGONAL * energy.spread)

    def _moved_field(self, image: Tensor, intact: Tensor) -> Tensor:
        mass = self.energy.strain(image) + self.energy.closing
        if self.jacobi is not None:
            return self.jacobi(self.inner, intact, (), mass)
        for _ in range(self.inner):
            intact = self._jacobi_step(intact, (), mass)
        return intact

    def choose_kernels(self, settings: Settings, is_warm: bool) -> str | None:
        image, field = self.energy.data, self.energy.data[:, :1]
        diffusion = formula_kernel(self._diffused, (image, field), image, settings)
        if isinstance(diffusion, str):
            return diffusion
        jacobi = iterated_kernel(self._jacobi_step, (field, (), field), field, settings)
        if isinstance(jacobi, str):
            return jacobi
        self.diffusion, self.jacobi, self.step_backend = diffusion, jacobi, jacobi.frame.engine
        return None

    def step(self, state: PhaseFieldState) -> PhaseFieldState:
        image = self._moved_image(state.image, state.intact)
        return PhaseFieldState(image, self._moved_field(image, state.intact))

    def image(self, state: PhaseFieldState) -> Tensor:
        return state.image
