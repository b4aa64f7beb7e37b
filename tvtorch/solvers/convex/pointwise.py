"""Chambolle–Pock for a data term that acts on each pixel by itself: masks, weights, outliers and counts."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..._utils.tensors import per_sample, tiny
from ...engine.solver import Outcome, Settings, Solver, scheduled
from ...operators.sampling import Mask
from ...problems.optimality import data_force, regulariser_force
from ...problems.problem import Problem
from ...problems.terms import ascend, pull_back, scaled_terms
from .chambolle_pock import ChambollePock, PrimalDualState, StepSizes
from .penalty_choice import DECAY_WITH_HOLES, hole_share

# Anything below 2 converges.
_RELAXATION = 1.9
# The inverse primal step starts here, in units of force over contrast, and grows by as much every _WARM_UP steps.
# Tuned on photographs with holes, impulses and counts.
_FIRST = 0.8
_WARM_UP = 10
_LAST_GROWTH = 50
# An edge must travel to cross a wide hole, which takes longer primal steps.
_STRIDE_IN_WIDE_HOLES = 10.0
# This share of the data term's force keeps the steps finite at weight zero.
_LEAST_FORCE = 1e-6


def is_pointwise(problem: Problem) -> bool:
    """Whether `PointwisePrimalDual` can solve it."""
    observation = problem.observation
    is_direct = observation.operator is None or type(observation.operator) is Mask
    return problem.has_plain_parts and is_direct and not problem.is_denoising


def _times(problem: Problem, factor: Tensor) -> Problem:
    """The problem whose energy is `factor` times as large, for each sample."""
    observation = problem.observation
    weight = per_sample(factor, observation.data)
    weight = weight if observation.weight is None else weight * observation.weight
    return replace(problem, terms=scaled_terms(problem.terms, factor), observation=replace(observation, weight=weight))


class PointwisePrimalDual(ChambollePock):
    """Chambolle–Pock for min Σ norms(Kᵢx) + h(x₀) with pointwise h and bounds. A step repeats, `inner` times,

        pᵢ = the projection of yᵢ + σᵢKᵢx
        x ← x + r·(prox of τh at x − τ·Σ Kᵢᵀ(2pᵢ − yᵢ) − x)
        yᵢ ← yᵢ + r·(pᵢ − yᵢ)

    It converges if τ·Σ σᵢ‖Kᵢ‖² ≤ 1 and 0 < r < 2 (Condat, 2013). The best τ is about the contrast over the
    regulariser's force. Each sample's energy is multiplied by that, so that all samples share one table of steps, and
    the kernels differentiate the choice with the weights. The state holds the multipliers of the energy as given.
    """

    def __init__(self, problem: Problem, step: Tensor, penalty: Tensor, inner: int) -> None:
        contrast = problem.observation.contrast()
        floor = tiny(contrast) ** 0.5
        force = regulariser_force(problem, problem.terms) + _LEAST_FORCE * data_force(problem, contrast)
        self.scale = (contrast + floor) / (force + floor)
        holes = hole_share(problem.observation)
        if holes is not None:
            self.scale = self.scale * _STRIDE_IN_WIDE_HOLES**holes
        super().__init__(_times(problem, self.scale), step, penalty)
        self.misfit = self.problem.data_as_term().penalty
        self.inner = inner
        self.decay = Solver.decay if holes is None else DECAY_WITH_HOLES

    def _step_sizes(self, iteration: Tensor, frozen: bool = False) -> StepSizes:
        iteration = torch.full_like(iteration, _LAST_GROWTH) if frozen else iteration
        penalty = scheduled(self.penalty, iteration)
        now = _FIRST * penalty * (1 + iteration.clamp(max=_LAST_GROWTH).to(penalty.dtype) / _WARM_UP)
        duals = [scheduled(self.fraction, iteration) * now * share for share in self.shares]
        # The image is relaxed after its proximal map, and the other unknowns by longer steps.
        primals = [(_RELAXATION if index else 1.0) / (now * load) for index, load in enumerate(self.loads)]
        return StepSizes(1.0, _RELAXATION, duals, primals)

    def _advance(self, state: PrimalDualState, sizes: StepSizes, steps: int = 1) -> PrimalDualState:
        news = [
            ascend(t, y, state.primal, size) for t, y, size in zip(self.terms, state.dual, sizes.duals, strict=True)
        ]
        pairs = list(zip(state.dual, news, strict=True))
        slopes = pull_back(self.terms, [torch.lerp(old, new, 2.0) for old, new in pairs])
        moves = zip(state.primal, sizes.primals, slopes, strict=True)
        point, *others = (torch.addcmul(x, per_sample(size, x), slope, value=-1) for x, size, slope in moves)
        nearest = self.problem.projected(self.misfit.prox(point, per_sample(sizes.primals[0], point)))
        duals = tuple(torch.lerp(old, new, _RELAXATION) for old, new in pairs)
        image = torch.lerp(state.primal[0], nearest, _RELAXATION)
        return PrimalDualState((image, *others), duals, self.clock.after(state.iteration))

    def trace_steps(self, settings: Settings, no_run_kernel: str) -> str:
        return no_run_kernel

    def _rescaled(self, state: PrimalDualState, power: int) -> PrimalDualState:
        return state._replace(dual=tuple(y * per_sample(self.scale**power, y) for y in state.dual))

    def step(self, state: PrimalDualState) -> PrimalDualState:
        state = self._rescaled(state, 1)
        for _ in range(self.inner):
            state = super().step(state)
        return self._rescaled(state, -1)

    def frozen_step(self, state: PrimalDualState) -> PrimalDualState:
        return self.step(state)

    def image(self, state: PrimalDualState) -> Tensor:
        # Relaxation overshoots the bounds until it has settled.
        return self.problem.projected(state.primal[0])

    def kkt_residual(self, contrast: Tensor) -> Callable[[PrimalDualState], Tensor]:
        defect = super().kkt_residual(contrast)
        return lambda state: defect(self._rescaled(state, 1))

    def fused(self, state: PrimalDualState | None, settings: Settings) -> Outcome | None:
        ran = None if self.run_kernel is None else super().fused(state and self._rescaled(state, 1), settings)
        if ran is None:
            return None
        with torch.no_grad():
            end = ran.state and self._rescaled(ran.state, -1)
        return ran._replace(image=self.problem.projected(ran.image), state=end)
