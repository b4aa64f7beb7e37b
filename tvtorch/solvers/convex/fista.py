"""Accelerated projected gradient on the dual of a denoising problem (Beck and Teboulle, 2009)."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import per_sample
from ...backends.dispatch import RunKernel, iterated_kernel, primal_dual_kernel, steps_fallback
from ...backends.fused.planes import Coefficients
from ...backends.fused.primal_dual import KernelState
from ...engine.clock import Clock
from ...engine.solver import Outcome, Settings, Solver, next_iterations, scheduled, zero_iteration
from ...problems.optimality import GapScale, norm_gap
from ...problems.problem import Problem
from ...problems.terms import Unknowns, ascend, pull_back, squared_norms

# Momentum (k − 1) / (k + a). Chambolle and Dossal (2015) show that a > 2 makes the iterates converge.
_DAMPING = 2.1
# Counting k from here, not from zero, saves three to five iterations at any accuracy.
_HEAD_START = 7

# Steps up to 4/3 of the proven limit are stable on every linear piece of the problem, and save an eighth of the
# iterations. They are taken only at first, which leaves the proof of convergence intact.
_BOOST = 1.3
_BOOSTED_STEPS = 300
# As the momentum nears 1, it no longer damps the swings of the dual in a wide flat region. Their derivative grows
# tenfold by step 1,000 and a thousandfold by step 2,000, as measured at six times the best weight.
_LONGEST_UNROLLED = 1200
# Accelerated steps on a strongly convex problem leave little error beyond what the last ones removed.
ACCELERATED_DECAY = 4.0
# In torch, a step without gradients costs a third of one with them, which leaves time to settle for longer.
CHEAP_SETTLING = 2


class DualState(NamedTuple):
    dual: tuple[Tensor, ...]
    previous: tuple[Tensor, ...]
    iteration: Tensor


def _extrapolated(dual: Unknowns, previous: Unknowns, reach: Tensor) -> Unknowns:
    pairs = zip(previous, dual, strict=True)
    return tuple(torch.lerp(old, new, per_sample(reach, new).to(new.dtype)) for old, new in pairs)


class DualFista(Solver):
    """Dual FISTA for min Σ gᵢ(Kᵢu) + ½‖u − f‖², with u in a convex set whose projection is P:

        u(y) = P(f − Σ Kᵢᵀyᵢ)
        eᵢ = yᵢ + (k + 6) / (k + 9.1) · (yᵢ − yᵢ of the step before),   for k = 0, 1, …
        yᵢ ← prox of σᵢgᵢ* at eᵢ + σᵢKᵢu(e)

    It converges if Σ σᵢ‖Kᵢ‖² ≤ 1. `step` in (0, 1] is that sum in the long run; during the first steps it is
    multiplied by `_BOOST`.
    """

    decay = ACCELERATED_DECAY
    settling = CHEAP_SETTLING

    # The kernel that takes a whole run, once one is chosen.
    run_kernel: RunKernel | None = None

    def __init__(self, problem: Problem, step: Tensor) -> None:
        self.problem = problem
        self.is_repeatable = not problem.has_denoiser
        # The remedy, the implicit gradient, would not reach learned steps, and a denoiser need have no minimiser.
        self.longest_unrolled = None if problem.has_denoiser or step.requires_grad else _LONGEST_UNROLLED
        self.terms = problem.terms
        self.data = problem.observation.data
        self.fraction = step
        self.clock = Clock(step)
        bounds = [squared_norms(term, self.data, 1)[0] for term in self.terms]
        # Each term takes an equal share of the convergence condition.
        self.limits = [1 / (len(bounds) * bound) for bound in bounds]

    def initial(self) -> DualState:
        zeros = self.problem.zero_duals()
        return DualState(zeros, zeros, self.clock.start(self.data))

    def momentum(self, iteration: Tensor) -> Tensor:
        return (iteration > 0) * self._momentum_after(iteration, 0)

    def _momentum_after(self, iteration: Tensor, steps: int) -> Tensor:
        k = iteration.to(self.fraction.dtype)
        return (k + (steps + _HEAD_START - 1)) / (k + (steps + _HEAD_START + _DAMPING))

    def primal_of(self, dual: tuple[Tensor, ...]) -> Tensor:
        return self.problem.projected(pull_back(self.terms, dual, onto=self.data, sign=-1)[0])

    def _fraction(self, iteration: Tensor) -> Tensor:
        fraction = scheduled(self.fraction, iteration)
        return torch.where(iteration < _BOOSTED_STEPS, _BOOST * fraction, fraction)

    def _sizes(self, iteration: Tensor) -> list[Tensor]:
        """How far the extrapolation reaches from the earlier dual, then each term's step."""
        fraction = self._fraction(iteration)
        return [1 + self.momentum(iteration), *[fraction * limit for limit in self.limits]]

    def _ascended(self, ahead: Unknowns, sizes: Sequence[Tensor]) -> Unknowns:
        x = (self.primal_of(ahead),)
        return tuple(ascend(term, y, x, size) for term, y, size in zip(self.terms, ahead, sizes, strict=True))

    def _whole_step(
        self, duals: tuple[Unknowns, Unknowns], sizes: Sequence[Any], data: Tensor
    ) -> tuple[Unknowns, Unknowns]:
        return self._with_data(data)._ascended(_extrapolated(*duals, sizes[0]), sizes[1:]), duals[0]

    def step(self, state: DualState) -> DualState:
        duals = self._whole_step(state[:2], self.clock.row(state.iteration, self._sizes), self.data)
        return DualState(*duals, self.clock.after(state.iteration))

    def take_steps(self, state: DualState, steps: int) -> DualState:
        dual, previous = self.iterated(
            steps, state[:2], tuple(self._sizes(next_iterations(state.iteration, steps))), self.data
        )
        return DualState(dual, previous, self.clock.after(state.iteration, steps))

    def frozen_arguments(self, state: DualState) -> tuple:
        # The first step has no momentum.
        return state[:2], tuple(self._sizes(0 * state.iteration)), self.data

    def frozen_step(self, state: DualState) -> DualState:
        duals, sizes, data = self.frozen_arguments(state._replace(previous=state.dual))
        dual = self.iterated(1, duals, sizes, data)[0] if self.fuses_steps else self._ascended(state.dual, sizes[1:])
        return DualState(dual, state.dual, zero_iteration(data) + 1)

    def image(self, state: DualState) -> Tensor:
        return self.primal_of(state.dual)

    def _with_data(self, data: Tensor) -> "DualFista":
        if data is self.data:
            return self
        changed = copy.copy(self)
        changed.data = data
        return changed

    def with_data_moved(self, change: Tensor) -> "DualFista":
        return self._with_data(self.data + change)

    def kkt_residual(self, contrast: Tensor) -> Callable[[DualState], Tensor]:
        scale = GapScale.of(self.problem, self.terms, contrast)
        return lambda state: scale(norm_gap(self.terms, (self.primal_of(state.dual),), state.dual))

    def _columns(self, iteration: Tensor) -> list[Tensor | float]:
        """The kernel's table: the next momentum, no relaxation, each term's step, and a full step to the image."""
        fraction = self._fraction(iteration)
        return [self._momentum_after(iteration, 1), 1.0, *[fraction * limit for limit in self.limits], 1.0]

    def _frozen_columns(self, iteration: Tensor) -> list[Tensor | float]:
        return [self.momentum(iteration), *self._columns(0 * iteration)[1:]]

    def coefficients(self) -> Coefficients:
        return Coefficients(self._columns, self._frozen_columns, ["fista", self.fraction, *self.limits], self.decay)

    def choose_kernels(self, settings: Settings, is_warm: bool) -> str | None:
        kernel = primal_dual_kernel(self.problem, settings, [self.fraction], is_fista=True, is_warm=is_warm)
        self.run_kernel = None if isinstance(kernel, str) else kernel
        return self.trace_steps(settings, kernel) if isinstance(kernel, str) else None

    def trace_steps(self, settings: Settings, no_run_kernel: str = "") -> str | None:
        if reason := steps_fallback(self.problem, settings, no_run_kernel):
            return self.bind_steps(reason)
        duals = self.problem.zero_duals()
        examples = (duals, duals), (self.data.real.new_empty(1),) * (1 + len(duals)), self.data
        return self.bind_steps(iterated_kernel(self._whole_step, examples, self.data, settings))

    def fused(self, state: DualState | None, settings: Settings) -> Outcome | None:
        if (kernel := self.run_kernel) is None:
            return None
        coefficients = self.coefficients()
        if state is None:
            iteration = zero_iteration(self.data)
            ran = kernel.run(coefficients, iteration, None)
        else:
            iteration = state.iteration
            ahead = _extrapolated(state.dual, state.previous, 1 + self.momentum(iteration))
            start = KernelState((self.primal_of(ahead),), state.dual, ahead)
            ran = kernel.run(coefficients, iteration, start)
        end = ran.state and DualState(ran.state.extra, ran.state.dual, iteration + ran.iterations)
        return Outcome(ran.image, end, ran.iterations, ran.converged, kernel.engine, None, ran.residual)


class Direct(DualFista):
    """The exact method for signals, where the caller insists on it. Its result is a state of `DualFista`."""

    state_name = "DualFista"

    def choose_kernels(self, settings: Settings, is_warm: bool) -> str | None:
        kernel = primal_dual_kernel(self.problem, replace(settings, is_open=True), [self.fraction], True, is_warm)
        if isinstance(kernel, str):
            raise ValueError(f"solver='direct' runs only as a kernel, but {kernel}; use 'fista'")
        self.run_kernel = kernel
        return None
