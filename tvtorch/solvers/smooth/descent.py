"""First-order methods for smooth energies E(u) = Σ weight·φ(√(|Ku|² + β)) + ½‖Au − f‖²."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import per_sample, rows, spatial_axes
from ...engine.solver import Solver, zero_iteration
from ...linalg.conjugate_gradient import conjugate_gradient
from ...linalg.inverse import solve
from ...linalg.preconditioners import preconditioner
from ...linalg.systems import DiffusionSystem, LinearMap
from ...operators.spectral import Basis
from ...problems.smooth import SmoothProblem

# The implicit gradient is only as good as its one solve, which may take this many steps.
_ADJOINT_STEPS = 1000
# Relative residuals at which conjugate gradients stop. A lagged system is itself only an approximation.
_LAGGED_TOLERANCE = 0.01
_HALF_QUADRATIC_TOLERANCE = 1e-4
# Keeps a preconditioner finite at frequencies that neither the operator nor the regulariser sees.
_FLOOR = 1e-8
# Explicit descent is stable for steps below 2 over the largest curvature. The data term gets a step of at most 1,
# which solves it when it is alone.
_EXPLICIT_STEP = 1.9


class SmoothState(NamedTuple):
    image: Tensor
    iteration: Tensor


class SmoothSolver(Solver):
    """Whatever the step, the implicit gradient is one solve with the Hessian."""

    adjoint_iterations = 0

    def __init__(self, problem: SmoothProblem, inner: int) -> None:
        self.problem = problem
        self.inner = inner

    def _preconditioner(self, system: DiffusionSystem, like: Tensor) -> LinearMap:
        return preconditioner(system, like)

    def initial(self) -> SmoothState:
        start = self.problem.observation.start
        return SmoothState(start, zero_iteration(start))

    def image(self, state: SmoothState) -> Tensor:
        return state.image

    def frozen_step(self, state: SmoothState) -> SmoothState:
        with torch.no_grad():
            hessian = self.problem.hessian(self.problem.local(state.image))
        slope = self.problem.slope(state.image, self.problem.local(state.image))
        (move,) = solve(hessian, [slope - slope.detach()], max(self.inner, _ADJOINT_STEPS), build=self._preconditioner)
        return state._replace(image=state.image - move)


class LaggedDiffusivity(SmoothSolver):
    """The fixed-point method of Vogel and Oman (1996). With s = √(|Ku|² + β) and C = weight·φ′(s)/s,

        u ← u − (AᴴA + KᵀCK)⁻¹ ∇E(u)

    If φ(√t) is concave, the quadratic lies above E, so every step descends. Convergence is linear.
    """

    def step(self, state: SmoothState) -> SmoothState:
        local = self.problem.local(state.image)
        (move,) = solve(
            self.problem.lagged(local), [self.problem.slope(state.image, local)], self.inner, _LAGGED_TOLERANCE
        )
        return SmoothState(state.image - move, state.iteration + 1)


class HalfQuadraticDescent(SmoothSolver):
    """The step of `LaggedDiffusivity`, solved roughly.

        δ = (a bound on AᴴA + KᵀCK that is diagonal in `basis`)⁻¹ ∇E(u)
        u ← u − δ − `inner` conjugate-gradient steps on what is left of (AᴴA + KᵀCK) δ = ∇E(u)

    Both lower the quadratic, so E falls at every step if φ(√t) is concave, whether or not φ is convex.
    """

    def __init__(self, problem: SmoothProblem, inner: int, basis: Basis) -> None:
        super().__init__(problem, inner)
        self.basis = basis
        self.data_symbol = problem.observation.gram_bound(basis)
        self.stencil_symbol = problem.stencil.gram_bounds(basis)[0]

    def _preconditioner(self, system: DiffusionSystem, like: Tensor) -> LinearMap:
        mean = system.conductance.mean(2).mean(spatial_axes(like), keepdim=True)
        inverse = 1 / (self.data_symbol + mean * self.stencil_symbol + _FLOOR)
        return lambda x: self.basis.filter(x, inverse)

    def step(self, state: SmoothState) -> SmoothState:
        local = self.problem.local(state.image)
        system = self.problem.lagged(local)
        slope = self.problem.slope(state.image, local)
        precondition = self._preconditioner(system, slope)
        # The plain step carries the gradient on flat images, where conjugate gradients have nothing to do.
        bound = self.data_symbol + per_sample(rows(local.conductance).amax(1), slope) * self.stencil_symbol
        plain = self.basis.filter(slope, 1 / (bound + _FLOOR))
        move = plain + conjugate_gradient(
            system, slope - system(plain), precondition, self.inner, _HALF_QUADRATIC_TOLERANCE
        )
        return SmoothState(state.image - move, state.iteration + 1)


class TimeMarching(SmoothSolver):
    """Explicit gradient descent at its stability limit, as Rudin, Osher and Fatemi (1992) used.

        u ← u − Δt·∇E(u),   with Δt < 2 / (‖K‖²·max weight·φ′(s)/s + ‖A‖²)

    It converges under that bound, which shrinks as √β for TV.
    """

    def __init__(self, problem: SmoothProblem, inner: int) -> None:
        super().__init__(problem, inner)
        self.data_bound = problem.observation.gram_bound(None)

    def step(self, state: SmoothState) -> SmoothState:
        problem = self.problem
        local = self.problem.local(state.image)
        # The conductance is largest where the image is flat, unless the potential grows faster than a square.
        where_flat = rows(problem.conductance(problem.beta.sqrt())).amax(1)
        stiffest = torch.maximum(rows(local.conductance).amax(1), where_flat)
        curvature = per_sample(stiffest, state.image) * problem.stencil.bounds[0]
        time_step = _EXPLICIT_STEP / (curvature + _EXPLICIT_STEP * self.data_bound)
        return SmoothState(state.image - time_step * problem.slope(state.image, local), state.iteration + 1)
