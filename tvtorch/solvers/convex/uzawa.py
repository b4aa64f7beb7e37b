"""The smoothed Uzawa method of Lintner and Malgouyres (2004), a baseline for dictionary constraints."""

import torch
from torch import Tensor

from ..._utils.tensors import per_sample, sample_mean, tiny
from ...engine.solver import Solver, newborn
from ...problems.problem import Problem
from ...problems.terms import ascend, diagonal_bounds, pull_back
from ...prox.norms import squared_norm
from ...prox.penalties import Norm
from .chambolle_pock import PrimalDualState

_DESCENT_STEPS = 10
# The smoothing β, relative to the image's contrast.
_SMOOTHING = 0.005
_DUAL_STEP = 0.02


class Uzawa(Solver):
    """Descent on the Lagrangian with √(|Ku|² + β²) for the first term, then ascent on the second's multiplier."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.observation = problem, problem.observation
        self.smooth, self.constraint = problem.terms
        like = self.observation.start
        assert isinstance(self.smooth.penalty, Norm)
        self.norm = self.smooth.penalty
        self.beta = _SMOOTHING * self.observation.contrast() + 1e-6
        largest = self.norm.radius.flatten(1).amax(1)
        curvature = per_sample(largest / self.beta, like) * diagonal_bounds(self.smooth.gram(like, None), 1)[0]
        self.size = 1 / (curvature + self.observation.gram_bound(None) + tiny(like))
        coupling = diagonal_bounds(self.constraint.gram(like, None), 1)[0]
        self.dual_size = sample_mean(_DUAL_STEP / (_DESCENT_STEPS * self.size * coupling))

    def initial(self) -> PrimalDualState:
        return PrimalDualState(
            self.problem.start(), self.problem.zero_duals([self.constraint]), newborn(self.observation.start)
        )

    def step(self, state: PrimalDualState) -> PrimalDualState:
        (image,), (multiplier,) = state.primal, state.dual
        push = pull_back([self.constraint], [multiplier])[0]
        for _ in range(_DESCENT_STEPS):
            field = self.smooth((image,))
            flux = (
                field
                * self.norm.radius
                * torch.rsqrt(squared_norm(field, self.norm.axes) + per_sample(self.beta, field) ** 2)
            )
            slope = push + self.smooth.adjoint(flux)[0]
            image = image - self.size * (
                slope if self.problem.fidelity is None else slope + self.observation.slope(image)
            )
        return PrimalDualState(
            (image,), (ascend(self.constraint, multiplier, (image,), self.dual_size),), state.age + 1
        )

    def image(self, state: PrimalDualState) -> Tensor:
        return state.primal[0]
