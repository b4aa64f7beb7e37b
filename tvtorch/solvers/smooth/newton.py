"""Newton methods for smooth convex energies."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import per_sample, rows, safe_divide, sample_dot
from ...engine.run import run
from ...engine.solver import Settings, Solver, zero_iteration
from ...linalg.inverse import solve
from ...linalg.systems import group_dot
from ...problems.smooth import SmoothProblem
from ...prox.norms import safe_root, squared_norm
from .descent import SmoothSolver, SmoothState
from .line_search import armijo

# Continuation starts β at the squared contrast and multiplies it by this at each step.
_CONTINUATION = 0.5
_PRIMAL_TOLERANCE = 1e-4
# The linear solves' relative residual is this times the fall of the squared gradient, within these limits. That is
# as exact as keeps the convergence superlinear (Eisenstat and Walker, 1996).
_FORCING = 0.6
_LOOSEST = 0.01
_TIGHTEST = 1e-10
# The normals go at most this share of the way to the unit sphere, on which the system would be singular.
_INTERIOR = 0.95
# This many rough iterations cost about one factorisation, and come within the reach of quadratic convergence.
_ROUGH_DEPTH = 6


class NewtonState(NamedTuple):
    image: Tensor
    dual: Tensor
    residual: Tensor  # the squared norm of the previous gradient


class PrimalDualNewton(SmoothSolver):
    """Newton's method on the image u and its normal w together. With s = √(|Ku|² + β):

        H(u, w) δu = −∇E(u),   where H is the Hessian with w for one factor Ku/s, symmetrised
        δw = (Ku + Kδu)/s − (1 + ⟨Ku, Kδu⟩/s²)·w
        u ← u + t·δu by an Armijo search,   w ← w + δw as far as |w| < 1 allows

    It extends Chan, Golub and Mulet (1999) to any convex potential. H is positive definite while |w| ≤ 1, so each
    step descends, and near the minimiser convergence is superlinear. The search seldom shortens a step.
    """

    has_exact_derivative = True

    def initial(self) -> NewtonState:  # type: ignore[override]
        start = self.problem.observation.start
        return NewtonState(start, torch.zeros_like(self.problem.stencil(start)), zero_iteration(start).to(start.dtype))

    def _normal_step(self, dual: Tensor, change: Tensor) -> Tensor:
        """The longest step, up to 1, that keeps every normal inside the unit ball."""
        axes = self.problem.axes
        along = group_dot(dual, change, axes)
        room = (1 - squared_norm(dual, axes)).clamp(min=1e-30)
        root = safe_root(along * along + room * squared_norm(change, axes))
        # The reciprocal of a quadratic's root, in whichever form does not cancel.
        crowding = torch.where(along > 0, (along + root) / room, safe_divide(squared_norm(change, axes), root - along))
        return _INTERIOR / rows(crowding).amax(1).clamp(min=_INTERIOR)

    def step(self, state: NewtonState) -> NewtonState:
        problem = self.problem
        local = problem.local(state.image)
        slope = problem.slope(state.image, local)
        residual = sample_dot(slope, slope).detach()
        forcing = torch.where(state.residual > 0, _FORCING * residual / state.residual, 1).clamp(_TIGHTEST, _LOOSEST)
        (move,) = solve(problem.hessian(local, state.dual), [-slope], self.inner, forcing)

        moved = problem.stencil(move)
        stretch = 1 + group_dot(local.field, moved, problem.axes) / local.length**2
        change = (local.field + moved) / local.length - stretch * state.dual
        dual = state.dual + per_sample(self._normal_step(state.dual, change), change) * change
        image = state.image + armijo(problem.energy, state.image, move, slope) * move
        return NewtonState(image, dual, residual)


class WarmNewton(PrimalDualNewton):
    """Newton's method from where a first-order method gets to, which spares most factorisations.

    The start is a constant. Newton's steps forget it, in the gradient as in the value.
    """

    usual_depth = 2
    # A step this short leaves about its square.
    usual_tol = 1e-6
    state_name = "PrimalDualNewton"

    def __init__(self, problem: SmoothProblem, inner: int, rough: Solver) -> None:
        super().__init__(problem, inner)
        self.rough = rough

    def initial(self) -> NewtonState:  # type: ignore[override]
        with torch.no_grad():
            image = run(self.rough, Settings(_ROUGH_DEPTH)).image.detach()
            local = self.problem.local(image)
            return super().initial()._replace(image=image, dual=local.field / local.length)


class PrimalNewton(SmoothSolver):
    """Newton's method on the image alone, with continuation in β.

        βₖ = max(β, contrast² / 2ᵏ)
        u ← u − t·(∇²E)⁻¹∇E at βₖ,   with t from an Armijo search

    It converges for a convex potential, but fast only within about √βₖ of the minimiser: hence the continuation.
    """

    def step(self, state: SmoothState) -> SmoothState:
        beta = self.problem.beta
        relaxed = self.problem.observation.contrast() ** 2 * _CONTINUATION ** (state.iteration + 1).to(beta.dtype)
        problem = replace(self.problem, beta=torch.maximum(beta, per_sample(relaxed, beta)))
        local = problem.local(state.image)
        slope = problem.slope(state.image, local)
        (move,) = solve(problem.hessian(local), [-slope], self.inner, _PRIMAL_TOLERANCE)
        return SmoothState(state.image + armijo(problem.energy, state.image, move, slope) * move, state.iteration + 1)
