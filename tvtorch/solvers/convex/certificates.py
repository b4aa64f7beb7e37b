"""Bounds on the minimum of a convex problem."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._utils.tensors import per_sample, rows, sample_dot, sample_sum, squared
from ...engine.loop import iterate
from ...engine.solver import Settings, Solver
from ...problems.data_terms import LeastAbsolute, LeastSquares
from ...problems.problem import Problem
from ...problems.terms import pull_back
from ...prox.norms import safe_norm
from ...prox.penalties import Norm
from .chambolle_pock import PrimalDualState

# Diagonal steps are slow, and the energy that they serve should be good to several digits.
_AUXILIARY_ITERATIONS = 2000


def has_duality_gap(problem: Problem) -> bool:
    """Whether the problem is a sum of plain norms, under a data term whose conjugate is known."""
    are_norms = all(type(term.penalty) is Norm and term.penalty.centre is None for term in problem.terms)
    is_known = isinstance(problem.data_term, LeastSquares | LeastAbsolute)
    return are_norms and is_known and problem.constraint is None and problem.observation.weight is None


def duality_gap(problem: Problem, image: Tensor, duals: Sequence[Tensor]) -> Tensor:
    """Primal less dual energy, without an operator."""
    data = problem.observation.data
    one = image.real.new_ones(())
    # Over-relaxed multipliers may lie just outside their balls.
    duals = [term.penalty.dual(dual, one) for term, dual in zip(problem.terms, duals, strict=False)]
    slope = pull_back(problem.terms, duals)[0]
    if isinstance(problem.data_term, LeastAbsolute):
        # The dual energy is finite only where |Kᵀy| ≤ 1.
        slope = slope / per_sample(rows(safe_norm(slope)).amax(1).clamp(min=1), slope)
        return (problem.energy((image,)) - sample_dot(slope, data)).clamp(min=0)
    # Written as sums of non-negative parts, so that nothing large cancels.
    gap = sample_sum(squared(image - data + slope)) / 2
    for term, dual in zip(problem.terms, duals, strict=True):
        field = term((image,))
        gap = gap + (term.penalty.value(field) - sample_dot(dual, field))
    return gap.clamp(min=0)


class _PinnedImage(Solver):
    def __init__(self, solver: Solver) -> None:
        self.solver = solver

    def step(self, state: PrimalDualState) -> PrimalDualState:
        moved = self.solver.step(state)
        return moved._replace(primal=(state.primal[0], *moved.primal[1:]))


@torch.no_grad()
def best_auxiliaries(solver: Solver) -> PrimalDualState:
    """The state that a diagonal primal-dual `solver` reaches while its image is held at the start."""
    return iterate(_PinnedImage(solver), solver.initial(), Settings(_AUXILIARY_ITERATIONS)).state
