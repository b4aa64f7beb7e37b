"""A first-order method for min TV(u) subject to ‖u − f‖ = radius."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..._utils.autodiff import Context, replayed_gradients
from ..._utils.tensors import needs_gradients, per_sample, rows, safe_divide, sample_dot, tiny
from ...backends.dispatch import engine_for, primal_dual_kernel
from ...backends.fused.primal_dual import Fusion, KernelState
from ...engine.implicit import attach
from ...engine.run import stepped
from ...engine.solver import Outcome, Settings
from ...engine.stopping import relative
from ...problems.observation import Observation
from ...problems.optimality import GapScale, norm_gap
from ...problems.problem import Problem
from ...problems.terms import Unknowns, ascend, pull_back, scaled_terms
from ...prox.norms import safe_root
from .fista import DualFista, DualState


class DiscrepancyFista(DualFista):
    """Dual FISTA for a unit weight, with the image scaled at each step to meet the constraint.

        w(y) = radius / ‖Dᵀy‖,   u(y) = f − w(y)·Dᵀy
        e = y + momentum·(y − y of the step before)
        y ← the projection of e + σ·Du(e) onto unit balls,   with σ = step / (w(e)·‖D‖²)

    This is accelerated ascent on the dual ⟨Dᵀy, f⟩ − radius·‖Dᵀy‖, whose curvature at y is at most w(y)·‖D‖². So
    `step` in (0, 1] is safe wherever w changes slowly, as it does after the first steps. At the solution, w is the
    weight at which `TV` gives the same image.
    """

    def __init__(self, problem: Problem, radius: Tensor, step: Tensor) -> None:
        super().__init__(problem, step)
        self.radius = radius
        # That of the minimiser, if it has a gradient which the state has not.
        self.final_weight: Tensor | None = None

    def initial(self) -> DualState:
        # Any dual that is not zero will do. This one is the limit for a small radius.
        (term,) = self.terms
        scale = 1 / (self.problem.observation.contrast() + tiny(self.data) ** 0.5)
        dual = (ascend(term, self.problem.zero_duals()[0], (self.data,), scale),)
        return DualState(dual, dual, self.clock.start(self.data))

    def _weight_and_image(self, dual: Unknowns) -> tuple[Tensor, Tensor]:
        slope = pull_back(self.terms, dual)[0]
        weight = safe_divide(self.radius, safe_root(sample_dot(slope, slope)))
        return weight, torch.addcmul(self.data, per_sample(weight, slope), slope, value=-1)

    def weight(self, dual: tuple[Tensor, ...]) -> Tensor:
        return self._weight_and_image(dual)[0]

    def primal_of(self, dual: tuple[Tensor, ...]) -> Tensor:
        return self._weight_and_image(dual)[1]

    def _fraction(self, iteration: Tensor) -> Tensor:
        return self.fraction

    def _ascended(self, ahead: Unknowns, sizes: Sequence[Tensor]) -> Unknowns:
        weight, image = self._weight_and_image(ahead)
        return (ascend(self.terms[0], ahead[0], (image,), safe_divide(sizes[0], weight)),)

    def kkt_residual(self, contrast: Tensor) -> Callable[[DualState], Tensor]:
        scale = GapScale.of(self.problem, self.terms, contrast)

        def defect(state: DualState) -> Tensor:
            weight, image = self._weight_and_image(state.dual)
            # The gap of the `TV` problem with the same minimiser, whose data term is the firmer hold.
            gap = (norm_gap(self.terms, (image,), state.dual) - scale.rounding).clamp(min=0)
            return relative(weight * gap / rows(image).shape[1], contrast * contrast)

        return defect

    def choose_kernels(self, settings: Settings, is_warm: bool) -> str | None:
        self.step_fallback = self.trace_steps(settings)
        return self.step_fallback

    def fused(self, state: DualState | None, settings: Settings) -> Outcome | None:
        """The minimiser's derivative takes two adjoint runs in the kernel of `TV`."""
        is_implicit = settings.grad == "implicit" and settings.tol is not None
        is_wanted = is_implicit and needs_gradients(self.data, self.radius) and not settings.is_watched
        if not is_wanted or settings.differentiates_state:
            return None
        if isinstance(primal_dual_kernel(self.problem, Settings(1, backend=settings.backend), [], True, False), str):
            return None
        with torch.no_grad():
            outcome = stepped(self, settings, state, None, self.step_fallback)
        image, self.final_weight = _OnTheBall.apply(self.data, self.radius, self, settings, outcome)
        return outcome._replace(image=image)


class _OnTheBall(torch.autograd.Function):
    """The implicit function theorem for u = TV(f, w) with ‖u − f‖ = radius.

    Let J be the derivative of u by f at a fixed weight, which is symmetric, and d the direction of u − f. A change of
    w moves u along Jd, by as much as keeps the constraint. So from gradients g of u and h of w, the radius gets
    λ = (⟨g, Jd⟩ + h·w / radius) / ⟨d, Jd⟩, and f gets Jg + λ·(d − Jd).
    """

    @staticmethod
    def forward(
        ctx: Context, data: Tensor, radius: Tensor, solver: DiscrepancyFista, settings: Settings, outcome: Outcome
    ) -> tuple[Tensor, Tensor]:
        ctx.problem, ctx.fraction, ctx.settings = solver.problem, solver.fraction, settings
        ctx.save_for_backward(data, radius, outcome.state.dual[0], outcome.iterations)
        return outcome.image.clone(), solver.weight(outcome.state.dual)

    @staticmethod
    def backward(ctx: Context, grad: Tensor, to_weight: Tensor) -> tuple[Tensor | None, ...]:
        data, radius, dual, taken = ctx.saved_tensors
        settings = ctx.settings

        def solver_for(data: Tensor, radius: Tensor) -> DiscrepancyFista:
            return DiscrepancyFista(
                replace(ctx.problem, observation=Observation(data, None, data)), radius, ctx.fraction
            )

        def in_torch(data: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
            solver = solver_for(data, radius)
            end = attach(solver, Outcome(data, DualState((dual,), (dual,), taken), taken, taken > 0), settings)
            return end.image, solver.weight(end.state.dual)

        if torch.is_grad_enabled():
            return *replayed_gradients(in_torch, [data, radius], (grad, to_weight)), None, None, None
        solver = solver_for(data, radius)
        weight = solver.weight((dual,))
        weighted = DualFista(replace(solver.problem, terms=scaled_terms(solver.terms, weight)), ctx.fraction)
        kernel = Fusion(weighted.problem, settings, True, engine_for(data, settings.backend))
        scaled = (per_sample(weight, dual) * dual,)
        end = KernelState((solver.primal_of((dual,)),), scaled, scaled)
        jacobian = partial(kernel.jacobian, weighted.coefficients(), end, taken)
        slope = pull_back(solver.terms, (dual,))[0]
        # This is w / radius.
        scale = safe_divide(torch.ones_like(radius), safe_root(sample_dot(slope, slope)))
        direction = -per_sample(scale, slope) * slope
        moved = jacobian(direction)
        to_radius = safe_divide(sample_dot(grad, moved) + scale * to_weight, sample_dot(direction, moved))
        to_data = (
            torch.addcmul(jacobian(grad), per_sample(to_radius, data), direction - moved)
            if ctx.needs_input_grad[0]
            else None
        )
        return to_data, to_radius, None, None, None
