"""The primal-dual method of Chambolle and Pock (2011) for denoising, with growing dual steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import per_sample
from ...backends.dispatch import RunKernel, formula_kernel, iterated_kernel, primal_dual_kernel, steps_fallback
from ...backends.formulas.traced import Traced
from ...backends.fused.planes import Coefficients
from ...backends.fused.primal_dual import KernelState
from ...engine.clock import Clock
from ...engine.solver import Outcome, Settings, Solver, next_iterations, scheduled, zero_iteration
from ...problems.optimality import GapScale, norm_gap
from ...problems.problem import Problem
from ...problems.terms import Unknowns, ascend, pull_back, squared_norms
from .fista import ACCELERATED_DECAY, CHEAP_SETTLING

# The inverse primal step is _FIRST + _GROWTH · k. Growth up to 0.7 is safe for the 1-strongly convex data term.
_FIRST = 1.0
_GROWTH = 0.2
# Auxiliary unknowns are not strongly convex, so with them growth ends here and over-relaxation takes over.
_LAST_GROWTH = 400
_RELAXATION = 1.8
# The implicit gradient iterates a step with fixed sizes. Those of this iteration balance its primal and dual errors.
_FROZEN_ITERATION = 60


class PrimalDualState(NamedTuple):
    primal: Unknowns
    dual: tuple[Tensor, ...]
    iteration: Tensor


class StepSizes(NamedTuple):
    extrapolation: Tensor | float  # θ
    relaxation: float  # r
    duals: list[Tensor]  # σ for each term
    primals: list[Tensor]  # c for each unknown

    def columns(self) -> list[Tensor | float]:
        """The step sizes in the order of the kernel's table."""
        return [self.extrapolation, self.relaxation, *self.duals, *self.primals]

    def numbers(self) -> tuple[Tensor, ...]:
        """σ, c and then θ, unless that is always 1."""
        return *self.duals, *self.primals, *([self.extrapolation] if isinstance(self.extrapolation, Tensor) else [])


def step_shares(problem: Problem) -> tuple[list, list]:
    """Each term's share of the dual steps, and what all terms then weigh on each unknown. The image's load is 1."""
    norms: list[list] = [squared_norms(term, problem.observation.start, problem.unknowns) for term in problem.terms]
    shares = [term.stiffness / max(bounds) for term, bounds in zip(problem.terms, norms, strict=True)]
    loads = [
        sum(share * bounds[unknown] for share, bounds in zip(shares, norms, strict=True))
        for unknown in range(problem.unknowns)
    ]
    return [share / loads[0] for share in shares], [load / loads[0] for load in loads]


class ChambollePock(Solver):
    """Chambolle–Pock for min Σ gᵢ(Kᵢx) + ½‖x₀ − f‖², with x₀ in a convex set if there is one.

        pᵢ = prox of σᵢgᵢ* at yᵢ + σᵢKᵢx
        x ← x − c·(Σ Kᵢᵀ(pᵢ + θ·(pᵢ − yᵢ)) + (x₀ − f)),  then x₀ is projected
        yᵢ ← yᵢ + r·(pᵢ − yᵢ)

    With the primal step τ, c is r·τ / (1 + τ) for the image and r·τ for other unknowns. It converges if
    τ·Σ σᵢ‖Kᵢ‖² ≤ 1, and `step` in (0, 1] is that product. Any positive `penalty` trades τ against σ. With the image
    alone, τ shrinks as 1/k, θ is the ratio of successive τ, and r = 1, which gives the accelerated rate. Otherwise
    θ = 1 and r > 1.
    """

    settling = CHEAP_SETTLING

    # The kernel that takes a whole run, once one is chosen.
    run_kernel: RunKernel | None = None

    def __init__(self, problem: Problem, step: Tensor, penalty: Tensor) -> None:
        self.problem = problem
        self.is_repeatable = not problem.has_denoiser
        self.terms = problem.terms
        self.data = problem.observation.data
        self.fraction = step
        self.penalty = penalty
        # For a step but its projection, if that cannot be traced.
        self.kernel: Traced | None = None
        self.clock = Clock(step, penalty)
        self.decay = ACCELERATED_DECAY if problem.unknowns == 1 else Solver.decay
        # A relaxed step would overshoot the projection.
        self.relaxation = 1.0 if problem.unknowns == 1 or problem.constraint is not None else _RELAXATION
        self.shares, self.loads = step_shares(problem)

    def initial(self) -> PrimalDualState:
        return PrimalDualState(self.problem.start(), self.problem.zero_duals(), self.clock.start(self.data))

    def _step_sizes(self, iteration: Tensor, frozen: bool = False) -> StepSizes:
        is_accelerated = self.problem.unknowns == 1
        first = _FIRST * scheduled(self.penalty, iteration)

        def inverse_step(at: Tensor) -> Tensor:
            if frozen:
                at = torch.full_like(at, _FROZEN_ITERATION)
            elif not is_accelerated:
                at = at.clamp(max=_LAST_GROWTH)
            return first + _GROWTH * at.to(first.dtype)

        now = inverse_step(iteration)
        following = inverse_step(iteration + 1) if is_accelerated else now
        extrapolation = now / following if is_accelerated else 1.0
        relaxation = self.relaxation
        duals = [scheduled(self.fraction, iteration) * now * share for share in self.shares]
        # Only the image has the data term's unit curvature.
        curvatures = [1.0] + [0.0] * (self.problem.unknowns - 1)
        primals = [relaxation / (following * load + own) for load, own in zip(self.loads, curvatures, strict=True)]
        return StepSizes(extrapolation, relaxation, duals, primals)

    def _moved(self, primal: Unknowns, dual: Unknowns, numbers: Unknowns) -> tuple[Unknowns, Unknowns]:
        """A step but its projection, from `StepSizes.numbers`."""
        sigmas, lengths = numbers[: len(dual)], numbers[len(dual) :][: len(primal)]
        theta = numbers[-1] if len(numbers) > len(dual) + len(primal) else None
        duals = []
        extrapolated = []
        for term, old, sigma in zip(self.terms, dual, sigmas, strict=True):
            new = ascend(term, old, primal, sigma)
            extrapolated.append(
                torch.lerp(old, new, 2.0) if theta is None else torch.addcmul(new, per_sample(theta, new), new - old)
            )
            duals.append(new if self.relaxation == 1 else torch.lerp(old, new, self.relaxation))
        moves = zip(primal, lengths, pull_back(self.terms, extrapolated, onto=primal[0] - self.data), strict=True)
        return tuple(torch.addcmul(x, per_sample(c, x), slope, value=-1) for x, c, slope in moves), tuple(duals)

    def _whole_step(self, state: tuple[Unknowns, Unknowns], numbers: Unknowns) -> tuple[Unknowns, Unknowns]:
        (image, *others), duals = (self.kernel or self._moved)(*state, numbers)
        return (self.problem.projected(image), *others), duals

    def _advance(self, state: PrimalDualState, sizes: StepSizes, steps: int = 1) -> PrimalDualState:
        given = state[:2], sizes.numbers()
        primal, duals = self.iterated(steps, *given) if self.fuses_steps else self._whole_step(*given)
        return PrimalDualState(primal, duals, self.clock.after(state.iteration, steps))

    def take_steps(self, state: PrimalDualState, steps: int) -> PrimalDualState:
        return self._advance(state, self._step_sizes(next_iterations(state.iteration, steps)), steps)

    def _columns(self, iteration: Tensor) -> list[Tensor | float]:
        return self._step_sizes(iteration).columns()

    def _frozen_columns(self, iteration: Tensor) -> list[Tensor | float]:
        return self._step_sizes(iteration, frozen=True).columns()

    def step(self, state: PrimalDualState) -> PrimalDualState:
        row: Any = self.clock.row(state.iteration, self._columns)
        first_primal = 2 + len(self.terms)
        return self._advance(state, StepSizes(row[0], row[1], row[2:first_primal], row[first_primal:]))

    def frozen_arguments(self, state: PrimalDualState) -> tuple:
        return state[:2], self._step_sizes(state.iteration, frozen=True).numbers()

    def frozen_step(self, state: PrimalDualState) -> PrimalDualState:
        return self._advance(state, self._step_sizes(state.iteration, frozen=True))

    def image(self, state: PrimalDualState) -> Tensor:
        return state.primal[0]

    def kkt_residual(self, contrast: Tensor) -> Callable[[PrimalDualState], Tensor]:
        scale = GapScale.of(self.problem, self.terms, contrast)
        return lambda state: scale(norm_gap(self.terms, state.primal, state.dual))

    def choose_kernels(self, settings: Settings, is_warm: bool) -> str | None:
        kernel = primal_dual_kernel(self.problem, settings, [self.fraction, self.penalty], False, is_warm)
        self.run_kernel = None if isinstance(kernel, str) else kernel
        return self.trace_steps(settings, kernel) if isinstance(kernel, str) else None

    def trace_steps(self, settings: Settings, no_run_kernel: str) -> str | None:
        self.kernel = None
        if reason := steps_fallback(self.problem, settings, no_run_kernel):
            return self.bind_steps(reason)
        state = self.initial()
        numbers = self._step_sizes(state.iteration).numbers()
        fallback = self.bind_steps(iterated_kernel(self._whole_step, (state[:2], numbers), self.data, settings))
        if fallback is None or self.problem.constraint is None:
            return fallback
        kernel = formula_kernel(self._moved, (*state[:2], numbers), self.data, settings)
        if isinstance(kernel, str):
            return kernel
        self.kernel, self.step_backend = kernel, kernel.frame.engine
        return None

    def fused(self, state: PrimalDualState | None, settings: Settings) -> Outcome | None:
        if (kernel := self.run_kernel) is None:
            return None
        iteration = zero_iteration(self.data) if state is None else state.iteration
        start = None if state is None else KernelState(state.primal, state.dual, state.dual)
        sources: list[Tensor | float | str] = [
            type(self).__name__,
            self.fraction,
            self.penalty,
            len(self.shares),
            *self.shares,
            *self.loads,
            self.problem.constraint is None,
        ]
        coefficients = Coefficients(self._columns, self._frozen_columns, sources, self.decay, self.inner)
        ran = kernel.run(coefficients, iteration, start)
        end = ran.state and PrimalDualState(ran.state.primal, ran.state.dual, iteration + ran.iterations * self.inner)
        return Outcome(ran.image, end, ran.iterations, ran.converged, kernel.engine, None, ran.residual)
