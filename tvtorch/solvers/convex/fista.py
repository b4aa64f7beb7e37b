"""Accelerated projected gradient on the dual of a denoising problem (Beck and Teboulle, 2009)."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import per_sample
from ...backends.cpu.fused import Fusion, KernelState
from ...backends.cpu.fused_graph import GraphFusion
from ...engine.solver import Outcome, Settings, Solver, newborn, scheduled
from ...problems.problem import Problem
from ...problems.terms import ascend, diagonal_bounds, pull_back

# Momentum (k − 1) / (k + a). Chambolle and Dossal (2015) show that a > 2 makes the iterates converge.
_DAMPING = 2.1
# Counting k from here, not from zero, saves three to five iterations at any accuracy.
_HEAD_START = 7

# Steps up to 4/3 of the proven limit are stable on every linear piece of the problem, and save an eighth of the
# iterations. They are taken only at first, which leaves the proof of convergence intact.
_BOOST = 1.3
_BOOSTED_STEPS = 300


class DualState(NamedTuple):
    dual: tuple[Tensor, ...]
    previous: tuple[Tensor, ...]
    age: Tensor


class DualFista(Solver):
    """The image is f − Kᵀp. Converges for `step` in (0, 1], a fraction of 1 / ‖K‖²."""

    def __init__(self, problem: Problem, step: Tensor) -> None:
        self.problem, self.terms, self.data, self.fraction = (
            problem,
            problem.terms,
            problem.observation.data,
            step,
        )
        bounds = [diagonal_bounds(term.gram(self.data, None), 1)[0] for term in self.terms]
        # Each term takes an equal share of the convergence condition.
        self.limits = [1 / (len(bounds) * bound) for bound in bounds]

    def initial(self) -> DualState:
        zeros = self.problem.zero_duals()
        return DualState(zeros, zeros, newborn(self.data))

    def momentum(self, age: Tensor) -> Tensor:
        k = age.to(self.fraction.dtype) + _HEAD_START
        return (age > 0) * (k - 1) / (k + _DAMPING)

    def _primal(self, dual: tuple[Tensor, ...]) -> Tensor:
        return self.data - pull_back(self.terms, dual)[0]

    def _extrapolated(self, state: DualState) -> tuple[Tensor, ...]:
        reach = (1 + self.momentum(state.age)).to(self.data.dtype)
        pairs = zip(state.previous, state.dual, strict=True)
        return tuple(torch.lerp(old, new, per_sample(reach, new)) for old, new in pairs)

    def _fraction(self, age: Tensor) -> Tensor:
        return scheduled(self.fraction, age) * (1 + (_BOOST - 1) * (age < _BOOSTED_STEPS).to(self.fraction.dtype))

    def _advance(self, state: DualState, ahead: tuple[Tensor, ...]) -> DualState:
        x, fraction = (self._primal(ahead),), self._fraction(state.age)
        triples = zip(self.terms, ahead, self.limits, strict=True)
        dual = tuple(ascend(term, y, x, fraction * limit) for term, y, limit in triples)
        return DualState(dual, state.dual, state.age + 1)

    def step(self, state: DualState) -> DualState:
        return self._advance(state, self._extrapolated(state))

    def frozen_step(self, state: DualState) -> DualState:
        return self._advance(state._replace(age=0 * state.age), state.dual)

    def image(self, state: DualState) -> Tensor:
        return self._primal(state.dual)

    def _table(self, age: Tensor) -> list[Tensor | float]:
        fraction = self._fraction(age)
        return [self.momentum(age + 1), 1.0, *[fraction * limit for limit in self.limits], 1.0]

    def fused(self, state: DualState | None, settings: Settings, keep_state: bool) -> Outcome | None:
        fusion: Fusion | GraphFusion | None = Fusion.fitting(self.problem, settings, [self.fraction], inertial=True)
        if fusion is None and state is None:
            fusion = GraphFusion.fitting(self.problem, settings, [self.fraction])
        if fusion is None:
            return None
        if state is None:
            age, start, before = newborn(self.data), None, self.data
        else:
            ahead = self._extrapolated(state)
            age, start, before = (
                state.age,
                KernelState((self._primal(ahead),), state.dual, ahead),
                self.image(state),
            )
        image, final, count, converged = fusion.run(self._table, age, start, before, keep_state)
        return Outcome(image, final and DualState(final.extra, final.dual, age + count), count, converged)
