"""Chambolle's (2004) fixed-point projection on the dual of a denoising problem."""

import copy
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..._utils.tensors import per_sample, tiny
from ...engine.solver import Solver, scheduled, zero_iteration
from ...problems.problem import Problem
from ...prox.norms import safe_norm
from ...prox.penalties import Norm
from .fista import DualFista, DualState

# Just short of the limit, at which a periodic chequerboard would never decay.
_NEARLY_TWO = 1.99


class ProjectionState(NamedTuple):
    dual: tuple[Tensor, ...]
    iteration: Tensor


class ChambolleProjection(Solver):
    """Semi-implicit dual descent for min Σ weight·|Ku| + ½‖u − f‖².

        g = σ·K(f − Kᵀy)
        y ← (y + g) / (1 + |g| / weight)

    At `step=1`, σ is 2 / ‖K‖², the 1/4 that Chambolle reports as stable and fastest in 2-D. His proof of
    convergence covers `step` up to 0.5.
    """

    is_repeatable = True

    def __init__(self, problem: Problem, step: Tensor) -> None:
        self.fista = DualFista(problem, step)
        (self.term,) = problem.terms

    def initial(self) -> ProjectionState:
        return ProjectionState(self.fista.problem.zero_duals(), zero_iteration(self.fista.data))

    def step(self, state: ProjectionState) -> ProjectionState:
        norm = self.term.penalty
        (dual,) = state.dual
        assert isinstance(norm, Norm)
        size = per_sample(scheduled(self.fista.fraction, state.iteration) * _NEARLY_TWO * self.fista.limits[0], dual)
        ascent = size * self.term((self.image(state),))
        shrinkage = norm.radius / (norm.radius + safe_norm(ascent, norm.axes) + tiny(dual) ** 0.5)
        return ProjectionState(((dual + ascent) * shrinkage,), state.iteration + 1)

    def with_data_moved(self, change: Tensor) -> Solver:
        moved = copy.copy(self)
        moved.fista = self.fista.with_data_moved(change)
        return moved

    def kkt_residual(self, contrast: Tensor) -> Callable[..., Tensor]:
        return self.fista.kkt_residual(contrast)

    def image(self, state: ProjectionState) -> Tensor:
        return self.fista.image(DualState(state.dual, state.dual, state.iteration))
