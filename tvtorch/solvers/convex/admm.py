"""Over-relaxed ADMM (split Bregman), written as a preconditioned primal-dual method."""

import copy
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from ..._utils.tensors import is_plain, is_readable, rows, tiny
from ...engine.solver import Solver, newborn, scheduled
from ...operators.base import Operator
from ...operators.spectral import Basis
from ...problems.observation import Observation
from ...problems.problem import Problem
from ...problems.terms import OperatorTerm, Term, ascend, diagonal_bounds, pull_back
from ...prox.penalties import Penalty, Quadratic, fidelity
from .chambolle_pock import PrimalDualState
from .metric import Descent, Metric, SpectralData

_RELAXATION = 1.8
# Tuned on photographs for weights from 1e-4 to 1. Denoising is strongly convex, and bears a stiffer penalty.
_STIFFNESS = 2.2
_DENOISING_STIFFNESS = 10.0
_L1_STIFFNESS = 0.15
# The penalty grows by its first value every _WARM_UP steps, until _LAST_GROWTH. It does so in stairs,
# along each of which the metric is reused.
_STAIR = 10
_WARM_UP = 50
_LAST_GROWTH = 200

# The dual step of each term, and the step of the unknowns.
Plan = tuple[list[Tensor], Descent]


class Admm(Solver):
    """Each step projects the multipliers, then solves with the metric for the unknowns.

    Where `basis` diagonalises every operator this is ADMM with an exact DCT or FFT step. Otherwise the
    metric dominates the true matrix, which is linearised ADMM, and without a basis it is Chambolle–Pock.
    All converge for any positive `penalty`, a factor on the automatic choice, and for `step` in (0, 1].
    """

    def __init__(
        self,
        problem: Problem,
        basis: Basis | None,
        step: Tensor,
        penalty: Tensor,
        metric: Callable[..., Metric] = Metric,
    ) -> None:
        self.problem, self.observation = problem, problem.observation
        self.fraction, self.penalty = step, penalty
        self.terms = list(problem.terms)
        self.spectral = SpectralData.fitting(problem, basis)
        if not problem.is_denoising and problem.fidelity is not None and self.spectral is None:
            data = fidelity(problem.fidelity, self.observation.data)
            self.terms.append(OperatorTerm(self.observation.operator, data, _L1_STIFFNESS))
        self.metric = metric(problem, self.terms, basis)
        self.rhos = self._automatic_penalties()
        self._last_plan: dict[tuple[int, ...], Plan] = {}

    def _squared_norm(self, term: Term) -> Tensor:
        like = self.observation.start
        bounds = diagonal_bounds(term.gram(like, None), self.problem.unknowns)
        sizes = [
            rows(bound).amax(1) if isinstance(bound, Tensor) else like.real.new_full((1,), bound) for bound in bounds
        ]
        return torch.stack(torch.broadcast_tensors(*sizes)).amax(0) + tiny(like) ** 0.5

    def _automatic_penalties(self) -> list[Tensor]:
        """Each penalty is the size of its multiplier over the size of K x, so no intensity scale is special."""
        contrast, norms = self.observation.contrast(), [self._squared_norm(term) for term in self.terms]
        gain = self._squared_norm(OperatorTerm(self.observation.operator, self.terms[0].penalty))
        stiffness = _DENOISING_STIFFNESS if self.problem.is_denoising else _STIFFNESS
        loads: list[Tensor] = []
        for term, norm in zip(self.terms, norms, strict=True):
            pull = term.penalty.pull()
            if pull is not None:
                force = pull * norm.sqrt() / gain
                ratio = force / (contrast + 1e-3 * force + tiny(contrast) ** 0.5) + 1e-7
                loads.append(stiffness * term.stiffness * ratio * gain)
            elif isinstance(term.penalty, Quadratic):
                stiff = (self.observation.operator or Operator)._data_stiffness * sum(loads) / 8
                loads.append(gain * stiff / (gain + stiff))
            else:
                loads.append(term.stiffness * loads[0])
        return [load / norm for load, norm in zip(loads, norms, strict=True)]

    def with_penalties(self, penalties: dict[int, Penalty]) -> Self:
        """This solver, metric and step sizes included, with some terms' penalties replaced."""
        changed = copy.copy(self)
        changed.terms = [copy.copy(term) for term in self.terms]
        for index, penalty in penalties.items():
            changed.terms[index].penalty = penalty
        return changed

    def with_data(self, data: Tensor) -> Self:
        """This solver, metric and step sizes included, for other data."""
        changed = self.with_penalties(
            {} if self.problem.is_denoising else {-1: fidelity(str(self.problem.fidelity), data)}
        )
        changed.observation = Observation(data, self.observation.operator, self.observation.start)
        return changed

    def initial(self) -> PrimalDualState:
        primal = self.problem.start()
        if self.spectral is not None:
            primal = primal[0], self.spectral.basis.forward(primal[0])
        return PrimalDualState(primal, self.problem.zero_duals(self.terms), newborn(self.observation.data))

    def penalties_at(self, age: Tensor) -> list[Tensor]:
        # Small penalties move large structures fast, and large ones settle the details.
        middle = (age.clamp(max=_LAST_GROWTH) // _STAIR).to(self.penalty.dtype) + 0.5
        growth = (1 + middle * (_STAIR / _WARM_UP)) * scheduled(self.penalty, age)
        return [
            rho * growth if term.penalty.allows_growth else rho for term, rho in zip(self.terms, self.rhos, strict=True)
        ]

    def _new_plan(self, age: Tensor) -> Plan:
        rhos, fraction = self.penalties_at(age), scheduled(self.fraction, age)
        if self.spectral is None:
            descent = self.metric.descent(rhos, _RELAXATION)
        else:
            descent = self.spectral.descent(self.metric.diagonal(rhos), _RELAXATION)
        return [rho * fraction for rho in rhos], descent

    def _plan(self, age: Tensor) -> Plan:
        is_scheduled = self.penalty.ndim or self.fraction.ndim
        sources = self.penalty, self.fraction, self.observation.data, *self.rhos
        # A plan with a graph is not shared, since checkpoints and the implicit method each record their own.
        if is_scheduled or not (is_readable(age) and is_plain(*sources)):
            return self._new_plan(age)
        stairs = tuple(min(steps, _LAST_GROWTH) // _STAIR for steps in age.tolist())
        if stairs not in self._last_plan:
            self._last_plan.clear()
            self._last_plan[stairs] = self._new_plan(age)
        return self._last_plan[stairs]

    def step(self, state: PrimalDualState) -> PrimalDualState:
        steps, descend = self._plan(state.age)
        duals, reflected = [], []
        for term, old, step in zip(self.terms, state.dual, steps, strict=True):
            new = ascend(term, old, state.primal, step)
            duals.append(torch.lerp(old, new, _RELAXATION))
            reflected.append(torch.lerp(old, new, 2.0))
        slopes = pull_back(self.terms, reflected)
        if self.problem.is_denoising:
            slopes[0] = slopes[0] + (state.primal[0] - self.observation.data)
        return PrimalDualState(descend(state.primal, slopes), tuple(duals), state.age + 1)

    def image(self, state: PrimalDualState) -> Tensor:
        return state.primal[0]
