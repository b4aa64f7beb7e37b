"""The primal-dual method of Chambolle and Pock (2011) for denoising, with growing dual steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import per_sample
from ...backends.dispatch import RunKernel, engine_for, lone_ascent, primal_dual_kernel
from ...backends.fused.ascent import Ascent
from ...backends.fused.planes import Coefficients
from ...backends.fused.primal_dual import KernelState
from ...engine.clock import Clock
from ...engine.solver import Outcome, Settings, Solver, scheduled, zero_age
from ...problems.optimality import GapScale, norm_gap
from ...problems.problem import Problem
from ...problems.terms import Unknowns, ascend, pull_back, squared_norms
from ...prox.misfits import Box
from .fista import ACCELERATED_DECAY, CHEAP_SETTLING

# The inverse primal step is _FIRST + _GROWTH · k. Growth up to 0.7 is safe for the 1-strongly convex data term.
_FIRST = 1.0
_GROWTH = 0.2
# Auxiliary unknowns are not strongly convex, so with them growth ends here and over-relaxation takes over.
_LAST_GROWTH = 400
_RELAXATION = 1.8
# The implicit gradient iterates a step with fixed sizes. Those of this age balance its primal and dual errors.
_FROZEN_AGE = 60


class PrimalDualState(NamedTuple):
    primal: Unknowns
    dual: tuple[Tensor, ...]
    age: Tensor


class StepSizes(NamedTuple):
    extrapolation: Tensor | float  # θ
    relaxation: float  # r
    duals: list[Tensor]  # σ for each term
    primals: list[Tensor]  # c for each unknown

    def columns(self) -> list[Tensor | float]:
        """In the order of the kernel's table."""
        return [self.extrapolation, self.relaxation, *self.duals, *self.primals]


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
    """For min Σ gᵢ(Kᵢx) + ½‖x₀ − f‖², with x₀ in a convex set if there is one.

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
        self.kernel: Ascent | None = None
        self.clock = Clock(step, penalty)
        self.decay = ACCELERATED_DECAY if problem.unknowns == 1 else Solver.decay
        self.shares, self.loads = step_shares(problem)

    def initial(self) -> PrimalDualState:
        return PrimalDualState(self.problem.start(), self.problem.zero_duals(), self.clock.start(self.data))

    def _step_sizes(self, age: Tensor, frozen: bool = False) -> StepSizes:
        is_accelerated = self.problem.unknowns == 1
        first = _FIRST * scheduled(self.penalty, age)

        def inverse_step(at: Tensor) -> Tensor:
            if frozen:
                at = torch.full_like(at, _FROZEN_AGE)
            elif not is_accelerated:
                at = at.clamp(max=_LAST_GROWTH)
            return first + _GROWTH * at.to(first.dtype)

        now = inverse_step(age)
        following = inverse_step(age + 1) if is_accelerated else now
        extrapolation = now / following if is_accelerated else 1.0
        # A relaxed step would overshoot the projection.
        relaxation = 1.0 if is_accelerated or self.problem.constraint is not None else _RELAXATION
        duals = [scheduled(self.fraction, age) * now * share for share in self.shares]
        # Only the image has the data term's unit curvature.
        curvatures = [1.0] + [0.0] * (self.problem.unknowns - 1)
        primals = [relaxation / (following * load + own) for load, own in zip(self.loads, curvatures, strict=True)]
        return StepSizes(extrapolation, relaxation, duals, primals)

    def _advance(self, state: PrimalDualState, sizes: StepSizes) -> PrimalDualState:
        if self.kernel is None:
            duals, slopes = self._ascend(state, sizes)
        else:
            table = self.kernel.table(sizes.relaxation, sizes.duals[0], sizes.extrapolation)
            dual, pulled = self.kernel(state.primal, state.dual[0], table)
            duals, slopes = [dual], [pulled[0] + (state.primal[0] - self.data)]
        moves = zip(state.primal, sizes.primals, slopes, strict=True)
        image, *others = (torch.addcmul(x, per_sample(size, x), slope, value=-1) for x, size, slope in moves)
        return PrimalDualState((self.problem.projected(image), *others), tuple(duals), self.clock.after(state.age))

    def _ascend(self, state: PrimalDualState, sizes: StepSizes) -> tuple[list[Tensor], list[Tensor]]:
        """The new duals, and the slope of each unknown."""
        theta = sizes.extrapolation
        duals = []
        extrapolated = []
        for term, old, size in zip(self.terms, state.dual, sizes.duals, strict=True):
            new = ascend(term, old, state.primal, size)
            if isinstance(theta, Tensor):
                extrapolated.append(torch.addcmul(new, per_sample(theta, new), new - old))
            else:
                extrapolated.append(torch.lerp(old, new, 1 + theta))
            duals.append(new if sizes.relaxation == 1 else torch.lerp(old, new, sizes.relaxation))
        return duals, pull_back(self.terms, extrapolated, onto=state.primal[0] - self.data)

    def _columns(self, age: Tensor) -> list[Tensor | float]:
        return self._step_sizes(age).columns()

    def _frozen_columns(self, age: Tensor) -> list[Tensor | float]:
        return self._step_sizes(age, frozen=True).columns()

    def step(self, state: PrimalDualState) -> PrimalDualState:
        row: Any = self.clock.row(state.age, self._columns)
        first_primal = 2 + len(self.terms)
        return self._advance(state, StepSizes(row[0], row[1], row[2:first_primal], row[first_primal:]))

    def frozen_step(self, state: PrimalDualState) -> PrimalDualState:
        return self._advance(state, self._step_sizes(state.age, frozen=True))

    def image(self, state: PrimalDualState) -> Tensor:
        return state.primal[0]

    def gauge(self, contrast: Tensor) -> Callable[[PrimalDualState], Tensor]:
        scale = GapScale.of(self.problem, self.terms, contrast)
        return lambda state: scale(norm_gap(self.terms, state.primal, state.dual))

    def choose_kernels(self, settings: Settings, is_warm: bool) -> str | None:
        kernel = primal_dual_kernel(self.problem, settings, [self.fraction, self.penalty], False, is_warm)
        self.run_kernel = None if isinstance(kernel, str) else kernel
        if not isinstance(kernel, str):
            return None
        # Between two projections of its own, the layer can still have a kernel for the regulariser.
        is_projected = self.problem.is_denoising and not isinstance(self.problem.constraint, Box | None)
        self.kernel = lone_ascent(self.problem, settings) if is_projected else None
        self.step_backend = engine_for(self.data, settings.backend)
        return kernel if self.kernel is None else None

    def fused(self, state: PrimalDualState | None, settings: Settings) -> Outcome | None:
        if (kernel := self.run_kernel) is None:
            return None
        age = zero_age(self.data) if state is None else state.age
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
        ran = kernel.run(coefficients, age, start)
        end = ran.state and PrimalDualState(ran.state.primal, ran.state.dual, age + ran.iterations * self.inner)
        return Outcome(ran.image, end, ran.iterations, ran.converged, kernel.engine, None, ran.residual)
