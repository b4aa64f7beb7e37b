"""The primal-dual method of Chambolle and Pock (2011) for denoising, with growing dual steps."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import per_sample
from ...backends.cpu.fused import Fusion, KernelState
from ...engine.solver import Outcome, Settings, Solver, newborn, scheduled
from ...problems.problem import Problem
from ...problems.terms import Unknowns, ascend, diagonal_bounds, pull_back

# The inverse primal step is _FIRST + _GROWTH · k. Growth up to 0.7 is safe for the 1-strongly convex data term.
_FIRST = 1.0
_GROWTH = 0.2
# Auxiliary unknowns are not strongly convex, so with them growth ends here and over-relaxation takes over.
_LAST_GROWTH = 400
_RELAXATION = 1.8
_FROZEN_AGE = 60


class PrimalDualState(NamedTuple):
    primal: Unknowns
    dual: tuple[Tensor, ...]
    age: Tensor


class ChambollePock(Solver):
    """Converges for `step` = τσ‖K‖² in (0, 1] and any positive `penalty`, which trades τ against σ."""

    def __init__(self, problem: Problem, step: Tensor, penalty: Tensor) -> None:
        self.problem, self.terms, self.data = problem, problem.terms, problem.observation.data
        self.fraction, self.penalty = step, penalty
        bounds = [diagonal_bounds(term.gram(self.data, None), problem.unknowns) for term in self.terms]
        self.shares = [term.stiffness / max(bound) for term, bound in zip(self.terms, bounds, strict=True)]  # type: ignore[type-var]
        loads = [sum(s * b[i] for s, b in zip(self.shares, bounds, strict=True)) for i in range(problem.unknowns)]
        self.shares, self.loads = (
            [share / loads[0] for share in self.shares],
            [load / loads[0] for load in loads],
        )

    def initial(self) -> PrimalDualState:
        return PrimalDualState(self.problem.start(), self.problem.zero_duals(), newborn(self.data))

    def _table(self, age: Tensor, frozen: bool = False) -> list[Tensor | float]:
        """θ, the relaxation, each term's dual step and each unknown's primal step."""
        accelerated = self.problem.unknowns == 1

        def stiffness(at: Tensor) -> Tensor:
            at = torch.full_like(at, _FROZEN_AGE) if frozen else at if accelerated else at.clamp(max=_LAST_GROWTH)
            return _FIRST * scheduled(self.penalty, age) + _GROWTH * at.to(self.penalty.dtype)

        now, soon = stiffness(age), stiffness(age + 1)
        theta, relaxation = (now / soon, 1.0) if accelerated else (1.0, _RELAXATION)
        inverse_step = soon if accelerated else now
        duals = [scheduled(self.fraction, age) * now * share for share in self.shares]
        primals = [relaxation / (inverse_step * load + (i == 0)) for i, load in enumerate(self.loads)]
        return [theta, relaxation, *duals, *primals]

    def _advance(self, state: PrimalDualState, table: list[Tensor | float]) -> PrimalDualState:
        theta, relaxation, *steps = table
        duals, extrapolated = [], []
        for term, old, size in zip(self.terms, state.dual, steps, strict=False):
            assert isinstance(size, Tensor)
            new = ascend(term, old, state.primal, size)
            change = new - old
            extrapolated.append(new + (per_sample(theta, new) if isinstance(theta, Tensor) else theta) * change)
            duals.append(new if relaxation == 1 else old + relaxation * change)
        slopes = pull_back(self.terms, extrapolated)
        slopes[0] = slopes[0] + (state.primal[0] - self.data)
        triples = zip(state.primal, steps[len(self.terms) :], slopes, strict=True)
        primal = [x - per_sample(size, x) * slope for x, size, slope in triples]  # type: ignore[arg-type]
        if self.problem.constraint is not None:
            primal[0] = self.problem.constraint(primal[0])
        return PrimalDualState(tuple(primal), tuple(duals), state.age + 1)

    def step(self, state: PrimalDualState) -> PrimalDualState:
        return self._advance(state, self._table(state.age))

    def frozen_step(self, state: PrimalDualState) -> PrimalDualState:
        return self._advance(state, self._table(state.age, frozen=True))

    def image(self, state: PrimalDualState) -> Tensor:
        return state.primal[0]

    def fused(self, state: PrimalDualState | None, settings: Settings, keep_state: bool) -> Outcome | None:
        fusion = Fusion.fitting(self.problem, settings, [self.fraction, self.penalty], inertial=False)
        if fusion is None:
            return None
        if state is None:
            age, start, before = newborn(self.data), None, self.data
        else:
            age, start, before = (
                state.age,
                KernelState(state.primal, state.dual, state.dual),
                self.image(state),
            )
        image, final, count, converged = fusion.run(self._table, age, start, before, keep_state)
        return Outcome(image, final and PrimalDualState(final.primal, final.dual, age + count), count, converged)
