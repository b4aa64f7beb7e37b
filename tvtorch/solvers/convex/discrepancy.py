"""A first-order method for min TV(u) subject to ‖u − f‖ = radius."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._utils.tensors import is_plain, per_sample, rows, safe_divide, sample_dot, tiny
from ...backends.dispatch import engine_for, lone_ascent
from ...backends.fused.ascent import Ascent
from ...engine.solver import Settings
from ...engine.stopping import relative
from ...problems.optimality import GapScale, norm_gap
from ...problems.problem import Problem
from ...problems.terms import ascend, pull_back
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
        self.kernel: Ascent | None = None
        # The last two duals that the kernel made, each with its Dᵀy.
        self._recent: list[tuple[Tensor, Tensor]] = []

    def initial(self) -> DualState:
        # Any dual that is not zero will do. This one is the limit for a small radius.
        (term,) = self.terms
        scale = 1 / (self.problem.observation.contrast() + tiny(self.data) ** 0.5)
        dual = (ascend(term, self.problem.zero_duals()[0], (self.data,), scale),)
        return DualState(dual, dual, self.clock.start(self.data))

    def _weight_and_image(self, dual: tuple[Tensor, ...], slope: Tensor | None = None) -> tuple[Tensor, Tensor]:
        slope = pull_back(self.terms, dual)[0] if slope is None else slope
        weight = safe_divide(self.radius, safe_root(sample_dot(slope, slope)))
        return weight, torch.addcmul(self.data, per_sample(weight, slope), slope, value=-1)

    def weight(self, dual: tuple[Tensor, ...]) -> Tensor:
        return self._weight_and_image(dual)[0]

    def primal_of(self, dual: tuple[Tensor, ...]) -> Tensor:
        return self._weight_and_image(dual)[1]

    def _known_slope(self, state: DualState) -> Tensor | None:
        """Dᵀe from the slopes of the two duals that it extrapolates, if the kernel has just made those."""
        duals = state.previous[0], state.dual[0]
        if len(self._recent) < 2 or any(a is not b for (a, _), b in zip(self._recent, duals, strict=True)):
            return None
        reach = self.reach(state.age)
        return torch.lerp(self._recent[0][1], self._recent[1][1], per_sample(reach, self.data))

    def advance(self, state: DualState, ahead: tuple[Tensor, ...]) -> DualState:
        weight, image = self._weight_and_image(ahead, None if ahead[0] is state.dual[0] else self._known_slope(state))
        size = safe_divide(self.fraction * self.limits[0], weight)
        if self.kernel is None:
            dual = ascend(self.terms[0], ahead[0], (image,), size)
        else:
            dual, slopes = self.kernel((image,), ahead[0], self.kernel.table(1.0, size, 0.0))
            # With gradients, a replayed step must do just what it did the first time.
            self._recent = [*self._recent[-1:], (dual, slopes[0])] if is_plain(image) else []
        return DualState((dual,), state.dual, self.clock.after(state.age))

    def gauge(self, contrast: Tensor) -> Callable[[DualState], Tensor]:
        scale = GapScale.of(self.problem, self.terms, contrast)

        def defect(state: DualState) -> Tensor:
            weight, image = self._weight_and_image(state.dual)
            # The gap of the `TV` problem with the same minimiser, whose data term is the firmer hold.
            gap = (norm_gap(self.terms, (image,), state.dual) - scale.rounding).clamp(min=0)
            return relative(weight * gap / rows(image).shape[1], contrast * contrast)

        return defect

    def choose_kernels(self, settings: Settings, is_warm: bool) -> str | None:
        self.kernel = lone_ascent(self.problem, settings)
        self.step_backend = engine_for(self.data, settings.backend)
        return self.step_fallback if self.kernel is None else None
