"""The smoothed Uzawa method of Lintner and Malgouyres (2004), a baseline for dictionary constraints."""

import torch
from torch import Tensor

from ..._utils.tensors import per_sample, sample_mean, tiny
from ...engine.solver import Solver, zero_iteration
from ...problems.problem import Problem
from ...problems.terms import ascend, diagonal_bounds, pull_back
from ...prox.norms import squared_norm
from ...prox.penalties import Norm
from .chambolle_pock import PrimalDualState

_DESCENT_STEPS = 10
# The smoothing β, relative to the image's contrast.
_SMOOTHING = 0.005
# The dual step, as a share of the one that would be stable if the descent steps solved their problem.
_DUAL_STEP = 0.02


class Uzawa(Solver):
    """Uzawa's method for a smoothed norm R = Σ weight·√(|Ku|² + β²), under a constraint g on Ψu.

        u ← u − τ·(∇R(u) + Aᴴ(Au − f) + Ψᵀy),   several times, with τ = 1 / (weight·‖K‖²/β + ‖A‖²)
        y ← prox of σg* at y + σΨu

    With exact inner minimisation it converges for a small enough σ, to the minimiser of the smoothed problem.
    """

    def __init__(self, problem: Problem) -> None:
        problem.refuse_constraint("uzawa")
        self.problem = problem
        self.observation = problem.observation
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
            self.problem.start(), self.problem.zero_duals([self.constraint]), zero_iteration(self.observation.start)
        )

    def _slope(self, image: Tensor) -> Tensor:
        field = self.smooth((image,))
        squared_length = squared_norm(field, self.norm.axes) + per_sample(self.beta, field) ** 2
        slope = self.smooth.adjoint(field * self.norm.radius * torch.rsqrt(squared_length))[0]
        return slope if self.problem.data_term is None else slope + self.observation.slope(image)

    def step(self, state: PrimalDualState) -> PrimalDualState:
        (image,) = state.primal
        push = pull_back([self.constraint], state.dual)[0]
        for _ in range(_DESCENT_STEPS):
            image = image - self.size * (push + self._slope(image))
        multiplier = ascend(self.constraint, state.dual[0], (image,), self.dual_size)
        return PrimalDualState((image,), (multiplier,), state.iteration + 1)

    def image(self, state: PrimalDualState) -> Tensor:
        return state.primal[0]
