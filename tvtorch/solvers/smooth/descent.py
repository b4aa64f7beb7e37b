"""Smooth energies Σ weight·φ(√(|Ku|² + β)) + ½‖Au − f‖², and first-order methods for them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import per_sample, rows, spatial_axes
from ...engine.solver import Solver, newborn
from ...linalg.conjugate_gradient import conjugate_gradient
from ...linalg.inverse import solve
from ...linalg.preconditioners import preconditioner
from ...linalg.systems import DiffusionSystem, LinearMap
from ...operators.spectral import Basis
from ...problems.smooth import SmoothProblem


class SmoothState(NamedTuple):
    image: Tensor
    age: Tensor


class SmoothSolver(Solver):
    """Whatever the step, the implicit gradient is one solve with the Hessian."""

    adjoint_iterations = 0

    def __init__(self, problem: SmoothProblem, inner: int) -> None:
        self.problem, self.inner = problem, inner

    def _preconditioner(self, system: DiffusionSystem, like: Tensor) -> LinearMap:
        return preconditioner(system, like)

    def initial(self) -> SmoothState:
        start = self.problem.observation.start
        return SmoothState(start, newborn(start))

    def image(self, state: SmoothState) -> Tensor:
        return state.image

    def frozen_step(self, state: SmoothState) -> SmoothState:
        with torch.no_grad():
            hessian = self.problem.hessian(self.problem.local(state.image))
        slope = self.problem.slope(state.image, self.problem.local(state.image))
        (move,) = solve(hessian, [slope - slope.detach()], max(self.inner, 1000), build=self._preconditioner)
        return state._replace(image=state.image - move)


class LaggedDiffusivity(SmoothSolver):
    """The fixed-point method of Vogel and Oman (1996). Each linear solve gains two digits."""

    def step(self, state: SmoothState) -> SmoothState:
        local = self.problem.local(state.image)
        (move,) = solve(self.problem.lagged(local), [self.problem.slope(state.image, local)], self.inner, 0.01)
        return SmoothState(state.image - move, state.age + 1)


class HalfQuadraticDescent(SmoothSolver):
    """The same alternation with a few conjugate-gradient steps each, preconditioned in `basis`. It always descends."""

    def __init__(self, problem: SmoothProblem, inner: int, basis: Basis) -> None:
        super().__init__(problem, inner)
        self.basis = basis
        self.symbols = problem.observation.gram_bound(basis), problem.stencil.gram_bounds(basis)[0]

    def _preconditioner(self, system: DiffusionSystem, like: Tensor) -> LinearMap:
        mean = system.conductance.mean(2).mean(spatial_axes(like), keepdim=True)
        inverse = 1 / (self.symbols[0] + mean * self.symbols[1] + 1e-8)
        return lambda x: self.basis.filter(x, inverse)

    def step(self, state: SmoothState) -> SmoothState:
        local = self.problem.local(state.image)
        system, slope = self.problem.lagged(local), self.problem.slope(state.image, local)
        precondition = self._preconditioner(system, slope)
        # The plain step carries the gradient on flat images, where conjugate gradients have nothing to do.
        bound = (
            self.problem.observation.gram_bound(self.basis)
            + per_sample(rows(local.conductance).amax(1), slope) * self.symbols[1]
        )
        plain = self.basis.filter(slope, 1 / (bound + 1e-8))
        move = plain + conjugate_gradient(system, slope - system(plain), precondition, self.inner, 1e-4)
        return SmoothState(state.image - move, state.age + 1)


class TimeMarching(SmoothSolver):
    """Explicit gradient descent at its stability limit, as Rudin, Osher and Fatemi (1992) used."""

    def __init__(self, problem: SmoothProblem, inner: int) -> None:
        super().__init__(problem, inner)
        self.data_bound = problem.observation.gram_bound(None)

    def step(self, state: SmoothState) -> SmoothState:
        problem, local = self.problem, self.problem.local(state.image)
        stiffest = torch.maximum(
            rows(local.conductance).amax(1), rows(problem.conductance(problem.beta.sqrt())).amax(1)
        )
        curvature = per_sample(stiffest, state.image) * problem.stencil.bounds[0] + self.data_bound
        return SmoothState(
            state.image - 1.9 * problem.slope(state.image, local) / (curvature + 0.9 * self.data_bound),
            state.age + 1,
        )
