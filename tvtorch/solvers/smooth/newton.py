"""Newton methods for smooth convex energies."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import per_sample, rows, safe_divide, sample_dot
from ...engine.solver import newborn
from ...linalg.inverse import solve
from ...linalg.systems import group_dot
from ...prox.norms import safe_root, squared_norm
from .descent import SmoothSolver, SmoothState
from .line_search import armijo

# Continuation starts β at the squared contrast and multiplies it by this at each step.
_CONTINUATION = 0.5


class NewtonState(NamedTuple):
    image: Tensor
    dual: Tensor
    residual: Tensor  # the squared norm of the previous gradient


class PrimalDualNewton(SmoothSolver):
    """Newton's method on the image and its unit normal together, symmetrised.

    It extends Chan, Golub and Mulet (1999) to any convex potential. The inner tolerance is the forcing
    sequence min(0.01, 0.6‖gₙ‖² / ‖gₙ₋₁‖²). An Armijo search, which seldom shortens a step, guards the image.
    """

    def initial(self) -> NewtonState:  # type: ignore[override]
        start = self.problem.observation.start
        return NewtonState(start, torch.zeros_like(self.problem.stencil(start)), newborn(start).to(start.dtype))

    def step(self, state: NewtonState) -> NewtonState:
        problem, axes, dual = self.problem, self.problem.axes, state.dual
        local = problem.local(state.image)
        slope = problem.slope(state.image, local)
        residual = sample_dot(slope, slope).detach()
        forcing = torch.where(state.residual > 0, 0.6 * residual / state.residual, 1).clamp(1e-10, 0.01)
        (move,) = solve(problem.hessian(local, dual), [-slope], self.inner, forcing)
        moved = problem.stencil(move)
        change = (local.field + moved) / local.length - (
            1 + group_dot(local.field, moved, axes) / local.length**2
        ) * dual
        # The longest step that keeps |dual| ≤ 1, by the root of a quadratic in its form without cancellation.
        along, room = group_dot(dual, change, axes), (1 - squared_norm(dual, axes)).clamp(min=1e-30)
        root = safe_root(along * along + room * squared_norm(change, axes))
        crowding = torch.where(along > 0, (along + root) / room, safe_divide(squared_norm(change, axes), root - along))
        size = 0.95 / rows(crowding).amax(1).clamp(min=0.95)
        image = state.image + armijo(problem.energy, state.image, move, slope) * move
        return NewtonState(image, dual + per_sample(size, dual) * change, residual)


class PrimalNewton(SmoothSolver):
    """Newton's method on the image alone, with an Armijo search and continuation in β."""

    def step(self, state: SmoothState) -> SmoothState:
        beta = self.problem.beta
        relaxed = self.problem.observation.contrast() ** 2 * _CONTINUATION ** (state.age + 1).to(beta.dtype)
        problem = replace(self.problem, beta=torch.maximum(beta, per_sample(relaxed, beta)))
        local = problem.local(state.image)
        slope = problem.slope(state.image, local)
        (move,) = solve(problem.hessian(local), [-slope], self.inner, 1e-4)
        return SmoothState(state.image + armijo(problem.energy, state.image, move, slope) * move, state.age + 1)
