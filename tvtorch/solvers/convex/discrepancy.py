"""Solvers for min TV(u) subject to ‖u − f‖ = radius."""

from torch import Tensor

from ..._utils.tensors import per_sample, safe_divide, sample_dot, tiny
from ...engine.solver import Outcome, Settings, newborn
from ...problems.problem import Problem
from ...problems.terms import ascend, pull_back
from ...prox.norms import safe_root
from .fista import DualFista, DualState


class DiscrepancyFista(DualFista):
    """Dual FISTA for a unit weight. The image f − w·Dᵀp takes, at each step, the w that meets the constraint."""

    def __init__(self, problem: Problem, radius: Tensor, step: Tensor) -> None:
        super().__init__(problem, step)
        self.radius = radius

    def initial(self) -> DualState:
        # Any dual that is not zero will do. This one is the limit for a small radius.
        (term,) = self.terms
        scale = 1 / (self.problem.observation.contrast() + tiny(self.data) ** 0.5)
        dual = (ascend(term, self.problem.zero_duals()[0], (self.data,), scale),)
        return DualState(dual, dual, newborn(self.data))

    def weight(self, dual: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        slope = pull_back(self.terms, dual)[0]
        return safe_divide(self.radius, safe_root(sample_dot(slope, slope))), slope

    def _primal(self, dual: tuple[Tensor, ...]) -> Tensor:
        weight, slope = self.weight(dual)
        return self.data - per_sample(weight, slope) * slope

    def _advance(self, state: DualState, ahead: tuple[Tensor, ...]) -> DualState:
        weight, slope = self.weight(ahead)
        size = safe_divide(self.fraction * self.limits[0], weight)
        dual = ascend(self.terms[0], ahead[0], (self.data - per_sample(weight, slope) * slope,), size)
        return DualState((dual,), state.dual, state.age + 1)

    def fused(self, state: DualState | None, settings: Settings, keep_state: bool) -> Outcome | None:
        return None
