"""Over-relaxed ADMM (split Bregman), written as a preconditioned primal-dual method."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..._utils.tensors import is_readable, tree_map
from ...backends.dispatch import ascent_kernel, engine_for, formula_kernel, is_local, iterated_kernel, tensor_fallback
from ...backends.formulas.iterated import Iterated
from ...backends.formulas.traced import Traced
from ...backends.fused.ascent import Ascent
from ...engine.clock import Clock
from ...engine.solver import Settings, Solver, scheduled
from ...engine.stopping import distance, relative
from ...operators.spectral import Basis
from ...problems.optimality import GapScale, norm_gap
from ...problems.problem import Problem
from ...problems.terms import Term, Unknowns, UnwrappedTerm, ascend, squared_norms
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
# A call of the kernel that leaps costs about as much as one of its steps, so the adjoint takes several at once.
_FROZEN_LEAP = 5


def _stage(count: int) -> int:
    return min(count, _LAST_GROWTH) // _STAGE_LENGTH


class Plan(NamedTuple):
    """What a step needs that changes only from stage to stage."""

    rhos: tuple[Tensor, ...]
    dual_steps: tuple[Tensor, ...]
    descend: Descent
    # For each term with a kernel, its table.
    tables: dict[int, Tensor]


class Admm(Solver):
    """For min Σ gᵢ(Kᵢx), plus ½‖x₀ − f‖² when denoising. Any other data term, and a constraint, is one of the gᵢ.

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
        self.backend = "torch"
        self.kernels: dict[int, Ascent] = {}
        self._forget_formulas()
        self.clock = Clock(step, penalty, self.observation.data, *self.rhos)

    def _bounded(self, misfit: Penalty) -> Penalty:
        return Bounded(misfit, self.box) if isinstance(self.box, Box) else misfit

    def with_penalties(self, penalties: dict[int, Penalty]) -> Self:
        """This solver, metric and step sizes included, with some terms' penalties replaced."""
        changed = copy.copy(self)
        changed.terms = [copy.copy(term) for term in self.terms]
        for index, penalty in penalties.items():
            changed.terms[index].penalty = penalty
        changed.kernels = dict(self.kernels)
        changed._forget_formulas()
        for index in penalties.keys() & self.kernels.keys():
            kernel = ascent_kernel(changed.terms[index], self.observation.start, self._fields[index], self.backend)
            assert not isinstance(kernel, str), kernel
            changed.kernels[index] = kernel
        return changed

    def with_data(self, data: Tensor) -> Self:
        """This solver, metric and step sizes included, for other data."""
        problem = replace(self.problem, observation=replace(self.observation, data=data))
        changed = self.with_penalties(
            {len(self.terms) - 1: self._bounded(problem.data_as_term().penalty)} if self.splits_data else {}
        )
        changed.observation = problem.observation
        return changed

    def choose_kernels(self, settings: Settings, is_warm: bool) -> str | None:
        """No kernel takes the whole run, but from here on `step` hands each term to one if it can."""
        if settings.is_watched:
            return "a callback must see every step"
        start = self.observation.start
        if reason := tensor_fallback(start, settings.backend):
            return reason
        self.backend = settings.backend
        self.step_backend = engine_for(start, settings.backend)
        self._fields = self._zero_duals()
        found = [ascent_kernel(term, start, y, self.backend) for term, y in zip(self.terms, self._fields, strict=True)]
        self.kernels = {index: kernel for index, kernel in enumerate(found) if isinstance(kernel, Ascent)}
        self._forget_formulas()
        local = [index for index, term in enumerate(self.terms) if is_local(term)]
        # Tracing takes time, which pays only where it saves more than one call.
        if local and (self.unknowns > 1 or not set(local) <= self.kernels.keys()):
            self._trace(local)
        return None if self.kernels or self.local else str(found[0])

    def _forget_formulas(self) -> None:
        # One kernel for all the terms in `local`, and for the metric's local work; or one for whole steps.
        self.local: list[int] = []
        self.formula: Traced | None = None
        self.iterated: Iterated | None = None
        self.leaps = False

    def _trace(self, local: list[int]) -> None:
        self.local = local
        start = self.observation.start
        x, duals = (start,) * self.unknowns, tuple(self._fields[index] for index in local)
        number = start.real.new_ones(1)
        rhos = (number,) * len(self.terms)
        level = (number,) * any(isinstance(term.penalty, Levelled) for term in self.terms)
        coupled = any(1 in getattr(self.terms[index].penalty, "axes", ()) for index in local)
        self.metric.choose_kernels("torch")
        if len(local) == len(self.terms) and self.spectral is None:
            # A level depends on all the channels.
            is_one_plane = coupled or bool(level)
            self.iterated = iterated_kernel(
                self._whole_step, (x, duals, level), (rhos, number), start, self.backend, is_one_plane
            )
            self.leaps = self.iterated is not None
        if self.leaps:
            return
        others = [term.adjoint(self._fields[index]) for index, term in enumerate(self.terms) if index not in local]
        pulls = tuple(start if any(index in pulled for pulled in others) else () for index in range(len(x)))
        kernel = formula_kernel(self._local_work, (x, duals, pulls, rhos, rhos, level), start, self.backend, coupled)
        if isinstance(kernel, str):
            self.local = []
        else:
            self.formula = kernel
            self.metric.choose_kernels(self.backend)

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

    def penalties_at(self, age: Tensor) -> list[Tensor]:
        """Each term's ρ for samples of this age, which may have a leading axis of steps."""
        factor = scheduled(self.penalty, age)
        count = self.clock.count(age) if age.ndim == 1 else None
        stage = (age.clamp(max=_LAST_GROWTH) // _STAGE_LENGTH).to(factor.dtype) if count is None else _stage(count)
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

    def _new_plan(self, age: Tensor) -> Plan:
        rhos = self.penalties_at(age)
        fraction = scheduled(self.fraction, age)
        steps = tuple(rho * fraction for rho in rhos)
        tables = {index: kernel.table(self.relaxation, steps[index]) for index, kernel in self.kernels.items()}
        return Plan(tuple(rhos), steps, self.descent(rhos), tables)

    def _plan(self, age: Tensor) -> Plan:
        count = self.clock.count(age)
        # Samples that have stopped are younger than the others.
        counts = [count] if count is not None else age.tolist() if is_readable(age) else []
        if not counts or self.penalty.ndim or self.fraction.ndim:
            return self._new_plan(age)
        stages = tuple(min(_stage(count) * self.growth_rate, _stage(_LAST_GROWTH)) for count in counts)
        return self.clock.once("plan", stages, lambda: self._new_plan(age))

    def dual_steps(self, age: Tensor) -> list[Tensor]:
        """Each term's σ for samples of this age."""
        fraction = scheduled(self.fraction, age)
        return [rho * fraction for rho in self.penalties_at(age)]

    def _ascent(
        self, term: Term, x: Unknowns, old: Tensor, step: Tensor, slopes: dict[int, Tensor], level: tuple[Tensor, ...]
    ) -> Tensor:
        """A term's relaxed dual. Its pull is added to `slopes`."""
        if level and isinstance(penalty := term.penalty, Levelled):
            term = copy.copy(term)
            term.penalty = penalty.at(*level)
        new = ascend(term, old, x, step)
        term.pull_into(slopes, torch.lerp(old, new, 2.0), 1, is_own=False)
        return torch.lerp(old, new, self.relaxation)

    def _local_work(
        self, x: Unknowns, duals: Unknowns, pulls: tuple, steps: Unknowns, rhos: Unknowns, level: tuple[Tensor, ...]
    ) -> tuple[Unknowns, Unknowns]:
        """The local terms' duals, and what the metric takes. `pulls` has the others' slope on each unknown, or ()."""
        slopes = {index: pull for index, pull in enumerate(pulls) if not isinstance(pull, tuple)}
        if self.problem.is_denoising:
            residual = x[0] - self.observation.data
            slopes[0] = slopes[0] + residual if 0 in slopes else residual
        pairs = zip(self.local, duals, strict=True)
        relaxed = tuple(self._ascent(self.terms[index], x, old, steps[index], slopes, level) for index, old in pairs)
        return relaxed, self.metric.gathered([slopes[index] for index in range(len(x))], rhos)

    def _next_level(self, x: Unknowns, duals: Sequence[Tensor], level: Unknowns) -> Unknowns:
        """That of the term with a `Levelled` penalty, if there is one."""
        for term, dual in zip(self.terms, duals, strict=True):
            if level and isinstance(term.penalty, Levelled):
                inside = dual * term.inside if isinstance(term, UnwrappedTerm) else dual
                return (term.penalty.at(*level).next_level(term(x), inside),)
        return ()

    def _whole_step(self, state: tuple[Unknowns, ...], numbers: tuple) -> tuple[Unknowns, ...]:
        """A step where all terms are local."""
        (x, duals, level), (rhos, fraction) = state, numbers
        duals, gathered = self._local_work(x, duals, (), tuple(rho * fraction for rho in rhos), rhos, level)
        x = self.descent(rhos)(x, gathered)
        return x, duals, self._next_level(x, duals, level)

    def leap(self, state: Any, steps: int) -> Any:
        assert self.iterated is not None
        ages = state.age + torch.arange(steps, device=state.age.device)[:, None]
        numbers = tree_map(torch.atleast_2d, (tuple(self.penalties_at(ages)), scheduled(self.fraction, ages)))
        primal, duals, level = self.iterated((state.primal, state.dual, state[3:]), numbers, steps)
        return type(state)(primal, duals, self.clock.after(state.age, steps), *level)

    def step(self, state: Any) -> Any:
        """From a `PrimalDualState`, or from one that has a level as its fourth field."""
        if self.leaps:
            return self.leap(state, 1)
        level = state[3:]
        plan = self._plan(state.age)
        duals = list(state.dual)
        slopes: dict[int, Tensor] = {}
        for index, term in enumerate(self.terms):
            if index in self.local:
                continue
            if index in self.kernels:
                duals[index], parts = self.kernels[index](state.primal, duals[index], plan.tables[index])
                slopes |= {key: slopes[key] + part if key in slopes else part for key, part in parts.items()}
            else:
                duals[index] = self._ascent(term, state.primal, duals[index], plan.dual_steps[index], slopes, level)
        x = state.primal[: self.unknowns]
        pulls = tuple(slopes.get(index, ()) for index in range(len(x)))
        local = tuple(duals[index] for index in self.local)
        relaxed, gathered = (self.formula or self._local_work)(x, local, pulls, plan.dual_steps, plan.rhos, level)
        for index, dual in zip(self.local, relaxed, strict=True):
            duals[index] = dual
        primal = plan.descend(state.primal, gathered)
        return type(state)(primal, tuple(duals), self.clock.after(state.age), *self._next_level(primal, duals, level))

    @property
    def frozen_length(self) -> int:  # type: ignore[override]
        return _FROZEN_LEAP if self.leaps else 1

    @property
    def settling(self) -> int:  # type: ignore[override]
        # The models that leap have settled by their default depth.
        return int(not self.leaps)

    def frozen_step(self, state: Any) -> Any:
        return self.finished(self.leap(state, _FROZEN_LEAP) if self.leaps else self.step(state))

    def gauge(self, contrast: Tensor) -> Callable[[PrimalDualState], Tensor]:
        scale = GapScale.of(self.problem, self.terms, contrast)
        start = self.observation.start
        reaches = [sum(squared_norms(term, start, self.unknowns)) ** 0.5 * contrast for term in self.terms]

        def defect(state: PrimalDualState) -> Tensor:
            worst = scale(norm_gap(self.terms, state.primal, state.dual))
            for term, dual, step, reach in zip(
                self.terms, state.dual, self.dual_steps(state.age), reaches, strict=True
            ):
                # The primal residual of ADMM: how far Kx is from the variable that was split off for it.
                apart = distance(ascend(term, dual, state.primal, step), dual) / step
                worst = torch.maximum(worst, relative(apart, reach))
            return worst

        return defect

    def image(self, state: PrimalDualState) -> Tensor:
        # The iterates meet a constraint only in the limit.
        return self.problem.projected(state.primal[0])
