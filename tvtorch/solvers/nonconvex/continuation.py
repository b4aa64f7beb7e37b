"""Variable splitting with a quadratic penalty that is raised stage by stage (Wang, Yang, Yin and Zhang, 2008)."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import per_sample, tiny
from ...engine.solver import Solver, zero_iteration
from ...operators.spectral import Basis
from ...problems.problem import Problem
from ...problems.terms import pull_back
from ..convex.metric import Metric

# An absolute data term starts out quadratic for residuals below the reciprocal of this.
_FIRST_DATA_PENALTY = 10


class StageState(NamedTuple):
    image: Tensor
    iteration: Tensor


class PenaltyContinuation(Solver):
    """Continuation for min Σ g(Ku) + data term. Each of a step's `inner` rounds does

        z = prox of g/ρ at Ku
        u ← u − M⁻¹(ρ·Kᵀ(Ku − z) + Aᴴ(Au − f)),   with M ⪰ ρ·KᵀK + AᴴA

    ρ starts at `first` and doubles with each step, for `stages` steps. A data term that is not quadratic is split
    like g. Each round lowers the energy in which ρ/2·‖Ku − z‖² replaces z = Ku. For a convex g, its minimiser
    approaches the true one as 1/ρ.
    """

    def __init__(self, problem: Problem, basis: Basis, first: Tensor, stages: int, inner: int) -> None:
        problem.refuse_constraint("continuation")
        self.problem = problem
        self.observation = problem.observation
        self.stages = stages
        self.inner = inner
        self.first = first + tiny(first) ** 0.5
        self.data_term = problem.data_as_term()
        self.metric = Metric(problem, problem.terms + ([] if problem.is_denoising else [self.data_term]), basis)

    def initial(self) -> StageState:
        return StageState(self.observation.start, zero_iteration(self.observation.start))

    def step(self, state: StageState) -> StageState:
        growth = torch.exp2(state.iteration.clamp(max=self.stages - 1).to(self.first.dtype))
        terms = list(self.problem.terms)
        image = state.image
        rhos = [self.first * growth] * len(terms)
        is_robust = not self.problem.is_least_squares
        if is_robust:
            terms.append(self.data_term)
        if not self.problem.is_denoising:
            rhos.append(_FIRST_DATA_PENALTY * growth if is_robust else torch.ones_like(growth))
        solve = self.metric.inverse(rhos)
        for _ in range(self.inner):
            pulls = []
            for term, rho in zip(terms, rhos, strict=False):
                field = term((image,))
                pulls.append(term.penalty.dual(per_sample(rho, field) * field, per_sample(rho, field)))
            slope = pull_back(terms, pulls)[0]
            image = image - solve([slope if is_robust else slope + self.observation.slope(image)])[0]
        return StageState(image, state.iteration + 1)

    def image(self, state: StageState) -> Tensor:
        return state.image
