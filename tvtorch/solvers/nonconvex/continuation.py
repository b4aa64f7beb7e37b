"""Variable splitting with a quadratic penalty that is raised stage by stage (Wang, Yang, Yin and Zhang, 2008)."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import per_sample, tiny
from ...engine.solver import Solver, newborn
from ...operators.spectral import Basis
from ...problems.problem import Problem
from ...problems.terms import OperatorTerm, pull_back
from ...prox.penalties import fidelity
from ..convex.metric import Metric


class StageState(NamedTuple):
    image: Tensor
    age: Tensor


class PenaltyContinuation(Solver):
    """A step doubles the penalty, from `first` for `stages` steps, and alternates shrinkage and solve `inner` times."""

    def __init__(self, problem: Problem, basis: Basis, first: Tensor, stages: int, inner: int) -> None:
        self.problem, self.observation, self.stages, self.inner = problem, problem.observation, stages, inner
        self.first = first + tiny(first) ** 0.5
        self.data_term = OperatorTerm(self.observation.operator, fidelity(str(problem.fidelity), self.observation.data))
        self.metric = Metric(problem, problem.terms + ([] if problem.is_denoising else [self.data_term]), basis)

    def initial(self) -> StageState:
        return StageState(self.observation.start, newborn(self.observation.start))

    def step(self, state: StageState) -> StageState:
        growth = torch.exp2(state.age.clamp(max=self.stages - 1).to(self.first.dtype))
        terms, image = list(self.problem.terms), state.image
        rhos = [self.first * growth] * len(terms)
        is_robust = self.problem.fidelity == "l1"
        if is_robust:
            terms.append(self.data_term)
        if not self.problem.is_denoising:
            rhos.append(10 * growth if is_robust else torch.ones_like(growth))
        solve = self.metric.inverse(rhos)
        for _ in range(self.inner):
            pulls = []
            for term, rho in zip(terms, rhos, strict=False):
                field = term((image,))
                pulls.append(term.penalty.dual(per_sample(rho, field) * field, per_sample(rho, field)))
            slope = pull_back(terms, pulls)[0]
            image = image - solve([slope if is_robust else slope + self.observation.slope(image)])[0]
        return StageState(image, state.age + 1)

    def image(self, state: StageState) -> Tensor:
        return state.image
