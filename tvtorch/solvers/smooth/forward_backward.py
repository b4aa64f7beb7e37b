"""Accelerated forward-backward splitting, for smooth energies and non-linear measurements beside any other terms."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.autodiff import linearised, through_inverse
from ..._utils.tensors import is_transformed, per_sample, rows, sample_dot, tiny, tree_map
from ..._utils.waiting import can_check, holds_anywhere
from ...backends.dispatch import engine_for, formula_kernel
from ...engine.loop import iterate, where_running
from ...engine.solver import Outcome, Settings, Solver, zero_iteration
from ...engine.stopping import distance, relative
from ...operators.base import noise_like
from ...problems.data_terms import HuberTerm, Poisson
from ...problems.energies import LocalTerm, SmoothTerm, value_and_slope
from ...problems.optimality import GapScale, data_force, norm_gap
from ...problems.problem import Problem
from ...problems.terms import Unknowns
from ..convex.chambolle_pock import step_shares
from ..convex.warm_prox import WarmProx
from .quasi_newton import Quadratic, QuasiNewton

# The first step moves the image by this share of its contrast, and only serves to measure the curvature.
_FIRST_MOVE = 0.02
# The curvature is the largest that the last steps have met. The memory of it fades by this factor in each step.
_FADING = 0.93
# A step is taken back if it has met this many times the curvature that it was made for.
_TOO_LONG = 4.0
# After a step to where the energy is not finite, the curvature is taken to be this many times as large.
_AFTER_OVERFLOW = 8.0
# Step lengths are rounded down to this many values an octave, so that they have no derivative to make a gradient noisy.
_PER_OCTAVE = 4
# The momentum after k steps without a restart is k / (k + this).
_DAMPING = 3.0
# The power method approaches the Hessian's norm from below. Momentum is stable up to 4/3 of the step that this gives.
_POWER_STEPS = 6
# The solve with the Hessian stops at this multiple of the tolerance, as a share of its own size.
_ADJOINT_SLACK = 3
# An image that has moved by this many times its first size, or whose slope has grown as much, will not come back.
_FARTHEST = 1e8


class _Probe(NamedTuple):
    """Where the smooth part was last evaluated, and what has been learned of its curvature."""

    point: Tensor
    slope: Tensor
    curvature: Tensor


class ForwardBackwardState(NamedTuple):
    primal: Unknowns
    dual: tuple[Tensor, ...]
    previous: Tensor
    probe: _Probe
    streak: Tensor  # the steps since momentum was last restarted
    iteration: Tensor


class _LinearMisfit:
    """A linear least-squares data term, whose slope needs no autograd."""

    def __init__(self, problem: Problem) -> None:
        self.observation = problem.observation

    def __call__(self, image: Tensor) -> Tensor:
        return self.observation.misfit(image)

    def value_and_slope(self, image: Tensor) -> tuple[Tensor, Tensor]:
        observation = self.observation
        residual = observation.predict(image) - observation.data
        weighted = residual if observation.weight is None else observation.weight * residual
        return sample_dot(residual, weighted) / 2, observation.back_project(weighted)


class ForwardBackward(Solver[ForwardBackwardState]):
    """Forward–backward splitting for min S(u) + g(u). S is smooth; g has the norms, bounds, kinks and poles.

        v = u + k / (k + 3)·(u − u of the step before)
        u ← prox of t·g at v − t·∇S(v)

    This is FISTA, with k counted from the last step that went uphill (O'Donoghue and Candès, 2015). The length t is
    one over the curvature that ∇S has shown between the last points v (after Malitsky and Mishchenko, 2020), so each
    step is one evaluation. The proximal map is `WarmProx`. Where S is not convex, the minimum is a local one.
    Without g, a run to a tolerance is `QuasiNewton` instead.
    """

    decay = 3.0
    usual_depth = 12

    def __init__(self, problem: Problem, pilot: Callable[[], Tensor] | None = None) -> None:
        """`pilot` gives a better start than the first guess, and is called only if the caller has none."""
        self.pilot = pilot
        observation, data_term = problem.observation, problem.data_term
        assert data_term is not None
        self.start = observation.start
        self.unit = observation.unit()
        self.given = problem.smooth
        self.smooth = list(problem.smooth)
        terms = list(problem.terms)
        self.least_curvature: Tensor | float = tiny(self.start)
        if observation.is_linear and data_term.is_least_squares:
            self.smooth.append(SmoothTerm(_LinearMisfit(problem)))
        elif isinstance(data_term, HuberTerm) or not observation.is_linear:
            if not (data_term.is_least_squares or isinstance(data_term, HuberTerm | Poisson)):
                raise ValueError(
                    "a Nonlinear measurement needs a smooth data term; use fidelity='l2', 'huber' or 'poisson'"
                )
            self.smooth.append(SmoothTerm(partial(observation.misfit, data_term=data_term)))
        else:
            terms.append(problem.data_as_term())
            # A longer step than suits the data term would leave all the work to its proximal map.
            self.least_curvature = (data_force(problem, self.unit) / (self.unit + tiny(self.unit))).detach()
        self.rest = replace(problem, terms=terms, smooth=())
        self.shares = step_shares(self.rest) if terms else None
        self.is_smooth = not terms and problem.constraint is None
        self.settling = int(not self.is_smooth)
        self.backend = "torch"
        self._frozen_length: Tensor | None = None
        self._adjoint_settings = Settings(1)

    def choose_kernels(self, settings: Settings, is_warm: bool) -> str | None:
        tol = None if settings.tol is None else _ADJOINT_SLACK * settings.tol
        self._adjoint_settings = Settings(settings.iterations, tol, settings.least)
        self.step_backend = engine_for(self.start, settings.backend)
        reasons: list[str | None] = []
        for index, term in enumerate(self.given):
            if isinstance(term, LocalTerm):
                kernel = formula_kernel(term.density, (self.start,), self.start, settings)
                reasons.append(kernel if isinstance(kernel, str) else None)
                self.smooth[index] = term if isinstance(kernel, str) else LocalTerm(kernel)
        if self.rest.terms:
            reasons.append(WarmProx(self.rest, self.unit.new_ones(1), self.shares).use_kernel(settings.backend))
            self.backend = settings.backend if reasons[-1] is None else "torch"
        self.step_fallback = next(filter(None, reasons), None) if reasons else Solver.step_fallback
        return self.step_fallback

    def initial(self) -> ForwardBackwardState:
        return self.started_at(self.start if self.pilot is None else self.pilot())

    def started_at(self, image: Tensor) -> ForwardBackwardState:
        probe = _Probe(image, torch.zeros_like(image), torch.zeros_like(self.unit))
        iteration = zero_iteration(image)
        return ForwardBackwardState(
            (image, *self.rest.start()[1:]), self.rest.zero_duals(), image, probe, iteration, iteration
        )

    def momentum(self, iteration: Tensor) -> Tensor:
        steps = iteration.to(self.unit.dtype)
        return steps / (steps + _DAMPING)

    def _first_length(self, slope: Tensor) -> Tensor:
        size = distance(slope.detach(), 0.0)
        return torch.where((size > 0) & (self.unit > 0), _FIRST_MOVE * self.unit / size, 1)

    def _backward(
        self, state: ForwardBackwardState, point: Tensor, length: Tensor, frozen: bool
    ) -> tuple[Unknowns, Unknowns]:
        """The proximal map at `point`, and its multipliers."""
        if not self.rest.terms:
            return (self.rest.projected(point),), ()
        prox = WarmProx(self.rest, 1 / length, self.shares)
        if self.backend != "torch":
            prox.use_kernel(self.backend)
        primal, duals = prox(point, state.primal, tuple(y * per_sample(length, y) for y in state.dual), frozen)
        return primal, tuple(y / per_sample(length, y) for y in duals)

    def step(self, state: ForwardBackwardState) -> ForwardBackwardState:
        image, last = state.primal[0], state.probe
        is_first = state.iteration == 0
        streak = torch.where(is_first, 0, state.streak)
        point = image + per_sample(self.momentum(streak), image) * (image - state.previous)
        value, slope = value_and_slope(self.smooth, point)
        with torch.no_grad():
            moved = distance(point, last.point)
            # Between points that differ only by rounding, a quotient of differences says nothing.
            is_resolved = moved > torch.finfo(moved.dtype).eps ** 0.75 * distance(point, 0.0)
            met = torch.where(is_resolved, distance(slope, last.slope) / moved, 0)
            is_finite = value.isfinite() & met.isfinite()
            # The first step's curvature was a guess, which the first that is measured replaces.
            remembered = (
                torch.where(is_resolved, torch.where(state.iteration > 1, _FADING, _FIRST_MOVE), 1) * last.curvature
            )
            curvature = torch.where(is_finite, torch.maximum(met, remembered), _AFTER_OVERFLOW * last.curvature)
            curvature = torch.where(is_first, 1 / self._first_length(slope), curvature).clamp(min=self.least_curvature)
            length = ((-_PER_OCTAVE * curvature.log2()).floor() / _PER_OCTAVE).exp2().detach()
            is_kept = is_first | (is_finite & (met <= _TOO_LONG * last.curvature))
        probe = where_running(is_kept, _Probe(point, slope, curvature), last._replace(curvature=curvature))
        primal, dual = self._backward(state, probe.point - per_sample(length, slope) * probe.slope, length, False)
        goes_on = is_kept & (sample_dot(probe.point - primal[0], primal[0] - image) <= 0)
        return ForwardBackwardState(
            primal, dual, image, probe, torch.where(goes_on, streak + 1, 0), state.iteration + 1
        )

    def _hessian(self, image: Tensor) -> Callable[[Tensor], Tensor]:
        return linearised(lambda x: value_and_slope(self.smooth, x)[1], image.detach(), is_tracked=False)[1]

    @torch.no_grad()
    def _solved(self, image: Tensor, rhs: Tensor) -> Tensor:
        """The inverse of the Hessian at `image`, applied to `rhs`."""
        # In this unit no square underflows, however small the gradient.
        unit = per_sample(rows(rhs.abs()).amax(1) + tiny(rhs), rhs)
        quadratic = SmoothTerm(Quadratic(self._hessian(image), rhs / unit))
        solver = QuasiNewton([quadratic], torch.zeros_like(rhs), lambda slope: torch.ones_like(self.unit))
        return unit * iterate(solver, solver.initial(), self._adjoint_settings).state.point.image

    @property
    def adjoint_iterations(self) -> int | None:  # type: ignore[override]
        """Where all is smooth, the frozen step is Newton's, whose solve `torch.func` could not differentiate."""
        return 0 if self.is_smooth and not is_transformed() else None

    def _stable_length(self, state: ForwardBackwardState) -> Tensor:
        """One over the norm of the Hessian, of which the steps have met only the directions that they took."""
        with torch.no_grad():
            image = state.primal[0].detach()
            hessian = self._hessian(image)
            vector = noise_like(image) - noise_like(image).mean()
            for _ in range(_POWER_STEPS):
                vector = hessian(vector / per_sample(distance(vector, 0.0) + tiny(image), vector))
            curvature = torch.maximum(distance(vector, 0.0), state.probe.curvature)
            return 1 / curvature.clamp(min=self.least_curvature).clamp(min=tiny(image) ** 0.5).detach()

    def frozen_step(self, state: ForwardBackwardState) -> ForwardBackwardState:
        image = state.primal[0]
        slope = value_and_slope(self.smooth, image)[1]
        if self.adjoint_iterations == 0:
            move = through_inverse(partial(self._solved, image.detach()), slope - slope.detach())
            return tree_map(Tensor.detach, state)._replace(primal=(image - move,))
        if self._frozen_length is None:
            self._frozen_length = self._stable_length(state)
        length = self._frozen_length
        point = image - per_sample(length, image) * slope
        primal, dual = self._backward(state, point, length, True)
        return tree_map(Tensor.detach, state)._replace(primal=primal, dual=dual)

    def fused(self, state: ForwardBackwardState | None, settings: Settings) -> Outcome | None:
        is_differentiated = settings.grad == "implicit" or torch.is_grad_enabled()
        if not self.is_smooth or settings.tol is None or settings.is_watched or is_differentiated:
            return None
        solver = QuasiNewton(self.smooth, (state or self.initial()).primal[0], self._first_length)
        ran = iterate(solver, solver.initial(), settings)
        point = ran.state.point
        end = self.started_at(point.image)._replace(
            probe=_Probe(point.image, point.slope, torch.zeros_like(point.value))
        )
        backend = "torch" if self.step_fallback else self.step_backend
        return Outcome(point.image, end, ran.iterations, ran.converged, backend, self.step_fallback, ran.residual)

    def kkt_residual(self, contrast: Tensor) -> Callable[[ForwardBackwardState], Tensor]:
        scale = GapScale.of(self.rest, self.rest.terms, contrast) if self.rest.observation.is_linear else None

        def defect(state: ForwardBackwardState) -> Tensor:
            step = relative(distance(state.primal[0], state.probe.point), contrast)
            return (
                step
                if scale is None
                else torch.maximum(step, scale(norm_gap(self.rest.terms, state.primal, state.dual)))
            )

        return defect

    def refuse_failures(self, state: ForwardBackwardState) -> None:
        """Raise if a sample with finite data has found no minimum, where a check may look."""
        if not can_check(self.start):
            return
        image, start = state.primal[0].detach(), self.start.detach()
        has_data = rows(self.rest.observation.data.isfinite()).all(1) & rows(start.isfinite()).all(1)
        has_run_away = distance(image, start) > _FARTHEST * (distance(start, 0.0) + (self.unit == 0))
        if holds_anywhere(is_steep := distance(state.probe.slope.detach(), 0.0) > _FARTHEST * distance(start, 0.0)):
            # An energy that falls faster than any power overflows before the image has gone far.
            with torch.no_grad():
                first, last = rows(value_and_slope(self.smooth, start)[1].abs()), rows(state.probe.slope.abs())
            has_run_away |= is_steep & (last.amax(1) > _FARTHEST * first.amax(1))
        has_no_slope = ~rows(state.probe.slope.isfinite()).all(1)
        if not holds_anywhere(has_data & (has_run_away | has_no_slope)):
            return
        if holds_anywhere(has_data & has_run_away):
            raise ValueError(
                "the energy falls without end, so it has no minimiser; bound it from below, lower its weight, "
                "or give bounds="
            )
        raise ValueError(
            "the energy or its slope is not finite at the start; smooth its roots, logarithms and quotients with a "
            "small constant, or give another start as init="
        )

    def image(self, state: ForwardBackwardState) -> Tensor:
        return state.primal[0]
