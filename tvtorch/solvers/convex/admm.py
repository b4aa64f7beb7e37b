"""Over-relaxed ADMM (split Bregman), written as a preconditioned primal-dual method."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..._utils.tensors import is_readable
from ...backends.dispatch import (
    NEVER_TRACED,
    engine_for,
    formula_kernel,
    is_traceable,
    iterated_kernel,
    tracing_fallback,
)
from ...backends.formulas.traced import Iterated
from ...engine.clock import Clock
from ...engine.solver import Settings, Solver, next_iterations, scheduled
from ...engine.stopping import distance, relative
from ...operators.multiplier import Multiplier
from ...operators.spectral import Basis
from ...problems.optimality import GapScale, norm_gap
from ...problems.problem import Problem
from ...problems.terms import (
    OperatorTerm,
    Term,
    Unknowns,
    UnwrappedTerm,
    ascend,
    grid_of,
    relaxed_ascent,
    squared_norms,
)
from ...prox.given import DenoiserPenalty, GivenPenalty
from ...prox.levelled import Levelled
from ...prox.misfits import Bounded, Box
from ...prox.penalties import Penalty
from .chambolle_pock import PrimalDualState
from .metric import Descent, Metric, SpectralData
from .penalty_choice import DATA_STIFFNESS, DECAY_WITH_HOLES, automatic_penalties, hole_share

# Anything below 2 converges on a convex problem. This nearly halves the number of steps.
_RELAXATION = 1.8
# Small penalties move large structures fast, and large ones settle the details. So the penalty grows by its first
# value every _WARM_UP steps, until _LAST_GROWTH. It does so in stages, along each of which the metric is reused.
_STAGE_LENGTH = 10
_WARM_UP = 50
_LAST_GROWTH = 200
# An edge across a wide hole sharpens at a speed of weight / penalty, so there the penalty stays at this share.
_ACROSS_HOLES = 0.6
# The key of the kernel for all local terms.
_LOCAL = -1


def _stage(count: int) -> int:
    return min(count, _LAST_GROWTH) // _STAGE_LENGTH


def _ascent(term: Term, x: Unknowns, old: Tensor, step: Tensor, relaxation: float, slopes: dict[int, Tensor]) -> Tensor:
    """A term's relaxed dual. Its pull is added to `slopes`."""
    new = ascend(term, old, x, step)
    term.pull_into(slopes, torch.lerp(old, new, 2.0), 1, is_own=False)
    return torch.lerp(old, new, relaxation)


class StageConstants(NamedTuple):
    """What a step needs that changes only from stage to stage."""

    rhos: tuple[Tensor, ...]
    dual_steps: tuple[Tensor, ...]
    # None where a kernel takes the solve.
    descend: Descent | None


# From a weight for each of the first terms to their penalties.
Weighting = Callable[[Unknowns], Sequence[Penalty]]


class Admm(Solver):
    """ADMM for min Σ gᵢ(Kᵢx), plus ½‖x₀ − f‖² when denoising. Any other data term or constraint is a gᵢ.

        pᵢ = prox of σᵢgᵢ* at yᵢ + σᵢKᵢx,   with σᵢ = step·ρᵢ
        x ← x − r·M⁻¹(Σ Kᵢᵀ(2pᵢ − yᵢ) + (x₀ − f))
        yᵢ ← yᵢ + r·(pᵢ − yᵢ)

    It converges if M ⪰ Σ σᵢKᵢᵀKᵢ (+ I when denoising) and 0 < r < 2, hence for any positive `penalty`, a factor on
    the automatic ρᵢ, and for `step` in (0, 1]. Where `basis` diagonalises every operator, M is that sum and this is
    ADMM with an exact DCT or FFT step. Otherwise M only dominates it, which is linearised ADMM. Without a basis M is
    diagonal, which is Chambolle–Pock.
    """

    # How many stages the penalty advances at a time.
    growth_rate = 1

    def __init__(
        self,
        problem: Problem,
        basis: Basis | None,
        step: Tensor,
        penalty: Tensor,
        metric: Callable[..., Metric] | None = None,
    ) -> None:
        self.problem = problem
        self.is_repeatable = not problem.has_denoiser
        self.observation = problem.observation
        self.unknowns = problem.unknowns
        self.fraction = step
        self.penalty = penalty
        self._is_scheduled = step.ndim > 0 or penalty.ndim > 0
        self.spectral = SpectralData.fitting(problem, basis)
        self.splits_data = problem.data_term is not None and not problem.is_denoising and self.spectral is None
        data = [problem.data_as_term(DATA_STIFFNESS)] if self.splits_data else []
        # Bounds cost nothing where they can join a data term on the image itself.
        self.box = problem.constraint if self.splits_data and problem.has_bounded_data(data[0]) else None
        self.terms = (problem.terms if self.box else problem.terms_with_constraint()) + data
        self.metric = Metric(problem, self.terms, basis) if metric is None else metric(problem, self.terms, basis)
        holes = hole_share(problem.observation)
        self.rhos = automatic_penalties(problem, self.terms, holes)
        if self.box is not None:
            data[0].penalty = self._bounded(data[0].penalty)
        self.decay = Solver.decay if holes is None else DECAY_WITH_HOLES
        self.edge_holes = holes if problem.is_first_order else None
        # Over-relaxation relies on a true proximal map, which a denoiser need not be.
        self.relaxation = 1.0 if problem.has_denoiser else _RELAXATION
        self.weighting: Weighting = lambda weights: ()
        self.weights: Unknowns = ()
        # Without a kernel for whole steps: one for the terms in `local`, and by its index one for each other's penalty.
        self.local: list[int] = []
        self.kernels: dict[int, Callable[..., Any]] = {}
        self.settings: Settings | None = None
        self.clock = Clock(step, penalty, self.observation.data, *self.rhos)

    def _bounded(self, misfit: Penalty) -> Penalty:
        return Bounded(misfit, self.box) if isinstance(self.box, Box) else misfit

    def with_weights(self, weights: Unknowns) -> Self:
        """This solver, metric, step sizes and kernels included, with the penalties that `weighting` makes of these."""
        changed = copy.copy(self)
        changed.weights = weights
        return changed

    def with_data(self, data: Tensor) -> Self:
        """This solver, metric and step sizes included, for other data."""
        problem = replace(self.problem, observation=replace(self.observation, data=data))
        changed = copy.copy(self)
        changed.observation = problem.observation
        if self.splits_data:
            changed.terms = [*self.terms[:-1], self.terms[-1].under(self._bounded(problem.data_as_term().penalty))]
        if self.settings is not None:
            changed.choose_kernels(self.settings, is_warm=True)
        return changed

    def _terms_at(self, level: Unknowns, weights: Unknowns) -> list[Term]:
        """The terms, with their penalties as they stand in a step."""
        terms = [term.under(penalty) for term, penalty in zip(self.terms, self.weighting(weights), strict=False)]
        return [
            term.under(term.penalty.at(*level)) if level and isinstance(term.penalty, Levelled) else term
            for term in terms + self.terms[len(terms) :]
        ]

    def _may_be_local(self, term: Term) -> bool:
        """A denoiser and most measurements may do anything, so they are never handed symbols."""
        operator = (
            term.operator if self.splits_data and term is self.terms[-1] and isinstance(term, OperatorTerm) else None
        )
        return isinstance(operator, Multiplier | None) and not term.penalty.is_denoiser

    def choose_kernels(self, settings: Settings, is_warm: bool) -> str | None:
        """One for whole steps. Failing that, one for the rest of a step, and one for each other term's penalty."""
        start = self.observation.start
        self.settings, self.local, self.kernels = settings, [], {}
        if reason := tracing_fallback(start, settings):
            return self.bind_steps(reason)
        self.local = [index for index, term in enumerate(self.terms) if self._may_be_local(term)]
        self.metric.choose_kernels(None)
        x, duals, number = (start,) * self.unknowns, self._zero_duals(), start.real.new_empty(1)
        level = (number,) * any(isinstance(term.penalty, Levelled) for term in self.terms)
        # The Fourier transform has another grid than the image, so it stays outside.
        takes_solve = self.metric.basis is None or self.metric.basis.boundary == "reflect"

        def of_local_terms() -> Any:
            pulled = {key for index, term in enumerate(self.terms) if index not in self.local for key in term.unknowns}
            pulls = tuple(start if index in pulled else () for index in range(len(x)))
            local, rhos = tuple(duals[index] for index in self.local), (number,) * len(self.terms)
            if not takes_solve:
                return formula_kernel(
                    self._local_work, (x, local, pulls, rhos, rhos, level, self.weights), start, settings
                )
            examples = ((*x, start) if self.spectral else x, local, level), (rhos, number), self.weights, pulls
            return iterated_kernel(self._local_step, examples, start, settings)

        def term_work(index: int, x: Unknowns, dual: Tensor, step: Tensor, *others: Unknowns) -> Any:
            slopes: dict[int, Tensor] = {}
            return _ascent(self._terms_at(*others)[index], x, dual, step, self.relaxation, slopes), *slopes.values()

        def penalty_work(index: int, field: Tensor, dual: Tensor, step: Tensor, *others: Unknowns) -> Any:
            return relaxed_ascent(self._terms_at(*others)[index], field, dual, step, self.relaxation)

        others = number, level, self.weights
        found = {_LOCAL: of_local_terms()}
        if isinstance(found[_LOCAL], str):
            self.local = [i for i in self.local if is_traceable(partial(term_work, i), (x, duals[i], *others), start)]
            found = {_LOCAL: of_local_terms()}
        if isinstance(found[_LOCAL], str):
            self.local = []
        elif takes_solve and len(self.local) == len(self.terms):
            return self.bind_steps(found[_LOCAL])
        for index, (term, dual) in enumerate(zip(self.terms, duals, strict=True)):
            if index not in self.local and not term.penalty.is_denoiser:
                examples = dual, dual, *others
                found[index] = formula_kernel(partial(penalty_work, index), examples, grid_of(dual, start), settings)
        self.metric.choose_kernels(None if takes_solve else settings)
        self.step_backend = engine_for(start, settings.backend)
        self.kernels = {key: kernel for key, kernel in found.items() if not isinstance(kernel, str)}
        # Users should hear of their own penalty, whatever else has a kernel.
        found |= {index: NEVER_TRACED for index, term in enumerate(self.terms) if term.penalty.is_denoiser}
        own = [
            found.get(index)
            for index, term in enumerate(self.terms)
            if isinstance(term.penalty, GivenPenalty | DenoiserPenalty)
        ]
        return next((reason for reason in (own if self.kernels else found.values()) if isinstance(reason, str)), None)

    def _zero_duals(self) -> Unknowns:
        x = (self.observation.start.detach(),) * self.unknowns
        return tuple(torch.zeros_like(term(x)) for term in self.terms)

    def initial(self) -> PrimalDualState:
        return self.started_at(self.observation.start)

    def started_at(self, image: Tensor) -> PrimalDualState:
        primal = image, *self.problem.start()[1:]
        if self.spectral is not None:
            primal = primal[0], self.spectral.basis.forward(primal[0])
        return PrimalDualState(primal, self._zero_duals(), self.clock.start(self.observation.data))

    def penalties_at(self, iteration: Tensor) -> list[Tensor]:
        """Each term's ρ for samples at this iteration, which may have a leading axis of steps."""
        factor = scheduled(self.penalty, iteration)
        count = self.clock.count(iteration) if iteration.ndim == 1 else None
        stage = (
            (iteration.clamp(max=_LAST_GROWTH) // _STAGE_LENGTH).to(factor.dtype) if count is None else _stage(count)
        )
        # Each stage takes the value that steady growth has at its middle.
        stage = stage * self.growth_rate
        stage = stage.clamp(max=_stage(_LAST_GROWTH)) if isinstance(stage, Tensor) else min(stage, _stage(_LAST_GROWTH))
        growth = 1 + (stage + 0.5) * (_STAGE_LENGTH / _WARM_UP)
        if self.edge_holes is not None:
            growth = growth * (_ACROSS_HOLES / growth) ** self.edge_holes

        def grown(penalty: Penalty, rho: Tensor) -> Tensor:
            if penalty.is_denoiser:
                return rho * factor
            return rho * (growth * factor) if penalty.allows_growth else rho

        return [grown(term.penalty, rho) for term, rho in zip(self.terms, self.rhos, strict=True)]

    def descent(self, rhos: Sequence[Tensor]) -> Descent:
        if self.spectral is None:
            return self.metric.descent(rhos, self.relaxation)
        return self.spectral.descent(self.metric.diagonal(rhos), self.relaxation)

    def _new_plan(self, iteration: Tensor) -> StageConstants:
        rhos = self.penalties_at(iteration)
        fraction = scheduled(self.fraction, iteration)
        steps = tuple(rho * fraction for rho in rhos)
        is_solved_in_kernel = self.fuses_steps or isinstance(self.kernels.get(_LOCAL), Iterated)
        return StageConstants(tuple(rhos), steps, None if is_solved_in_kernel else self.descent(rhos))

    def _plan(self, iteration: Tensor) -> StageConstants:
        count = self.clock.count(iteration)
        # Samples that have stopped are younger than the others.
        counts = [count] if count is not None else iteration.tolist() if is_readable(iteration) else []
        if not counts or self._is_scheduled:
            return self._new_plan(iteration)
        stages = tuple(min(_stage(count) * self.growth_rate, _stage(_LAST_GROWTH)) for count in counts)
        return self.clock.once("plan", (stages, self.fuses_steps, *self.kernels), lambda: self._new_plan(iteration))

    def dual_steps(self, iteration: Tensor) -> list[Tensor]:
        """Each term's σ for samples at this iteration."""
        fraction = scheduled(self.fraction, iteration)
        return [rho * fraction for rho in self.penalties_at(iteration)]

    def _local_work(
        self, x: Unknowns, duals: Unknowns, pulls: tuple, steps: Unknowns, rhos: Unknowns, *others: Unknowns
    ) -> tuple[Unknowns, Unknowns]:
        """The local terms' duals, and what the metric takes. `pulls` has the others' slope on each unknown, or ()."""
        slopes = {index: pull for index, pull in enumerate(pulls) if not isinstance(pull, tuple)}
        if self.problem.is_denoising:
            residual = x[0] - self.observation.data
            slopes[0] = slopes[0] + residual if 0 in slopes else residual
        terms = self._terms_at(*others)
        pairs = zip(self.local, duals, strict=True)
        relaxed = tuple(_ascent(terms[index], x, old, steps[index], self.relaxation, slopes) for index, old in pairs)
        return relaxed, self.metric.gathered([slopes[index] for index in range(len(x))], rhos)

    def _next_level(self, x: Unknowns, duals: dict[int, Tensor], level: Unknowns) -> Unknowns:
        """The next level of the term with a `Levelled` penalty, if there is one."""
        for index, dual in duals.items():
            term = self.terms[index]
            if level and isinstance(term.penalty, Levelled):
                inside = dual * term.inside if isinstance(term, UnwrappedTerm) else dual
                return (term.penalty.at(*level).next_level(term(x), inside),)
        return ()

    def _local_step(self, state: tuple[Unknowns, ...], numbers: tuple, weights: Unknowns, pulls: tuple) -> tuple:
        """A step but for the terms that are not local. The state has the duals of the local ones alone."""
        (x, duals, level), (rhos, fraction) = state, numbers
        steps = tuple(rho * fraction for rho in rhos)
        duals, gathered = self._local_work(x[: self.unknowns], duals, pulls, steps, rhos, level, weights)
        x = self.descent(rhos)(x, gathered)
        return x, duals, self._next_level(x, dict(zip(self.local, duals, strict=True)), level)

    def _arguments(self, state: Any, steps: int) -> tuple:
        """The arguments of `_local_step` for the next steps, where all terms are local."""
        count = self.clock.count(state.iteration)
        if count is not None and _stage(count) == _stage(count + steps - 1) and not self._is_scheduled:
            numbers = self._plan(state.iteration).rhos, self.fraction
        else:
            iteration_numbers = next_iterations(state.iteration, steps)
            numbers = tuple(self.penalties_at(iteration_numbers)), scheduled(self.fraction, iteration_numbers)
        return (state.primal, state.dual, state[3:]), numbers, self.weights, ()

    def take_steps(self, state: Any, steps: int) -> Any:
        """The state after that many steps, also for a solver that has no kernel for whole steps."""
        if not self.fuses_steps:
            for _ in range(steps):
                state = self.step(state)
            return state
        primal, duals, level = self.iterated(steps, *self._arguments(state, steps))
        return type(state)(primal, duals, self.clock.after(state.iteration, steps), *level)

    def step(self, state: Any) -> Any:
        """One step from a `PrimalDualState`, or from a state that has a level as its fourth field."""
        if self.fuses_steps:
            return self.take_steps(state, 1)
        level = state[3:]
        plan = self._plan(state.iteration)
        duals = dict(enumerate(state.dual))
        slopes: dict[int, Tensor] = {}
        for index, term in enumerate(self._terms_at(level, self.weights)):
            step = plan.dual_steps[index]
            if index in self.kernels:
                duals[index], reflected = self.kernels[index](
                    term(state.primal), duals[index], step, level, self.weights
                )
                term.pull_into(slopes, reflected, 1, is_own=False)
            elif index not in self.local:
                duals[index] = _ascent(term, state.primal, duals[index], step, self.relaxation, slopes)
        x = state.primal[: self.unknowns]
        pulls = tuple(slopes.get(index, ()) for index in range(len(x)))
        local = tuple(duals[index] for index in self.local)
        work = self.kernels.get(_LOCAL, self._local_work)
        if isinstance(work, Iterated):
            numbers = plan.rhos, scheduled(self.fraction, state.iteration)
            primal, relaxed, level = work(1, (state.primal, local, level), numbers, self.weights, pulls)
        else:
            relaxed, gathered = work(x, local, pulls, plan.dual_steps, plan.rhos, level, self.weights)
            assert plan.descend is not None
            primal = plan.descend(state.primal, gathered)
        duals |= zip(self.local, relaxed, strict=True)
        level = level if isinstance(work, Iterated) else self._next_level(primal, duals, level)
        return type(state)(primal, tuple(duals.values()), self.clock.after(state.iteration), *level)

    @property
    def settling(self) -> int:  # type: ignore[override]
        # The decompositions of a plain picture have settled by their default depth.
        return int(not self.fuses_steps or self.unknowns == 1)

    def frozen_arguments(self, state: Any) -> tuple:
        return self._arguments(state, 1)

    def kkt_residual(self, contrast: Tensor) -> Callable[[PrimalDualState], Tensor]:
        scale = GapScale.of(self.problem, self.terms, contrast)
        start = self.observation.start
        reaches = [sum(squared_norms(term, start, self.unknowns)) ** 0.5 * contrast for term in self.terms]

        def defect(state: PrimalDualState) -> Tensor:
            terms = self._terms_at(state[3:], self.weights)
            worst = scale(norm_gap(terms, state.primal, state.dual))
            for term, dual, step, reach in zip(
                terms, state.dual, self.dual_steps(state.iteration), reaches, strict=True
            ):
                # The primal residual of ADMM: how far Kx is from the variable that was split off for it.
                apart = distance(ascend(term, dual, state.primal, step), dual) / step
                worst = torch.maximum(worst, relative(apart, reach))
            return worst

        return defect

    def image(self, state: PrimalDualState) -> Tensor:
        # The iterates meet a constraint only in the limit.
        return self.problem.projected(state.primal[0])
