"""Graduated non-convexity for φ(t) = αt / (1 + αt) (Nikolova, Ng and Tam, 2010), with multipliers."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import per_sample, rows, tiny
from ...engine.solver import Solver, newborn
from ...operators.spectral import Basis
from ...problems.observation import Observation
from ...problems.terms import StencilTerm
from ...prox.norms import project, safe_norm
from ...prox.penalties import Norm

_DENOISING_STEPS = 4


class GraduatedState(NamedTuple):
    image: Tensor
    dual: Tensor
    gap: Tensor  # the multiplier of u = v, scaled; zero when the derivative is split
    age: Tensor


class Graduated(Solver):
    """Step k lowers the energy with φ(t) = αt / (1 + εαt), where ε rises from 0 to 1 over `stages` steps.

    φ is αt plus a smooth concave rest. The rest is linearised at the start of each step, which leaves a convex
    problem. That is split either at the derivative (v = Ku) or at the image (v = u).
    """

    def __init__(
        self,
        observation: Observation,
        term: StencilTerm,
        alpha: Tensor,
        basis: Basis,
        stages: int,
        inner: int,
        splitting: str,
    ) -> None:
        assert isinstance(term.penalty, Norm)
        self.observation, self.stencil, self.norm, self.alpha = observation, term.stencil, term.penalty, alpha
        self.basis, self.stages, self.inner, self.splits_image = basis, stages, inner, splitting == "image"
        like, self.radius = observation.start, self.norm.radius * alpha
        force = rows(self.radius).mean(1) / self.stencil.bounds[0] ** 0.5
        self.rho = per_sample(force / (observation.contrast() + 1e-3 * force + tiny(like) ** 0.5) + 1e-6, like) * 60
        self.rho = self.rho * self.stencil.bounds[0] / 16 if self.splits_image else self.rho
        regulariser = 1.0 if self.splits_image else self.stencil.gram_bounds(basis)[0]
        self.inverse = 1 / (observation.gram_bound(basis) + self.rho * regulariser + tiny(like) ** 0.5)

    def initial(self) -> GraduatedState:
        start = self.observation.start
        return GraduatedState(start, torch.zeros_like(self.stencil(start)), torch.zeros_like(start), newborn(start))

    def _concave_slope(self, image: Tensor, age: Tensor) -> Tensor:
        field = self.stencil(image)
        grade = ((age + (self.stages == 1)).to(self.alpha.dtype) / max(self.stages - 1, 1)).clamp(max=1)
        bend = per_sample(grade, field) * self.alpha
        bent = bend * safe_norm(field, self.norm.axes)
        return self.stencil.adjoint(-self.radius * bend * (2 + bent) / (1 + bent) ** 2 * field)[0]

    def step(self, state: GraduatedState) -> GraduatedState:
        image, dual, gap, _ = state
        concave, rho = self._concave_slope(image, state.age), self.rho[:, :, None]
        for _ in range(self.inner):
            if self.splits_image:
                for _ in range(_DENOISING_STEPS):
                    denoised = image + gap - self.stencil.adjoint(dual)[0] / self.rho
                    dual = project(
                        dual + 1.9 * rho / self.stencil.bounds[0] * self.stencil(denoised),
                        self.radius,
                        self.norm.axes,
                    )
                new_gap = self.stencil.adjoint(dual)[0] / self.rho
                pull, gap = self.rho * (2 * new_gap - gap), new_gap
            else:
                new = project(dual + rho * self.stencil(image), self.radius, self.norm.axes)
                pull, dual = self.stencil.adjoint(2 * new - dual)[0], new
            image = image - self.basis.filter(pull + concave + self.observation.slope(image), self.inverse)
        return GraduatedState(image, dual, gap, state.age + 1)

    def image(self, state: GraduatedState) -> Tensor:
        return state.image
