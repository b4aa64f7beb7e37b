"""Graduated non-convexity for φ(t) = αt / (1 + αt) (Nikolova, Ng and Tam, 2010), with multipliers."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import per_sample, rows, tiny
from ...engine.solver import Solver, zero_iteration
from ...operators.spectral import Basis
from ...problems.observation import Observation
from ...problems.terms import StencilTerm
from ...prox.norms import project, safe_norm
from ...prox.penalties import Norm

# With the image split off, its denoising gets this many projected dual steps, each just below the stable 2 / ‖K‖².
_DENOISING_STEPS = 4
_DENOISING_STEP = 1.9
# The penalty is the regulariser's force over the image's contrast, times this. It is far stiffer than for a convex
# model, since a soft one lets the iterates cycle around the concave part.
_STIFFNESS = 60
# A copy of the image is held by this share of what the same penalty weighs on the derivative.
_IMAGE_SHARE = 1 / 16


def grade(iteration: Tensor, stages: int, dtype: torch.dtype) -> Tensor:
    """How far the potential is bent after `iteration` steps, from 0 to 1."""
    return ((iteration.to(dtype) + int(stages == 1)) / max(stages - 1, 1)).clamp(max=1)


class GraduatedState(NamedTuple):
    image: Tensor
    dual: Tensor
    gap: Tensor  # the multiplier of u = v, scaled; zero when the derivative is split
    iteration: Tensor


class Graduated(Solver):
    """Step k lowers Σ weight·φ(|Ku|) + ½‖Au − f‖² with φ(t) = αt / (1 + εαt); ε rises from 0 to 1 over `stages` steps.

    φ is αt plus a smooth concave rest, whose gradient c is taken at the start of each step. That leaves a convex
    problem, for `inner` steps of ADMM. Split at the derivative, they are

        p = the projection of y + ρKu onto balls of radius α·weight
        u ← u − M⁻¹(Kᵀ(2p − y) + c + Aᴴ(Au − f)),   y ← p,   with M ⪰ ρ·KᵀK + AᴴA

    Split at the image, K is the identity there and p comes from TV denoising. The linearisation lies above the
    energy, so with converged inner steps each step descends, towards a stationary point.
    """

    is_repeatable = True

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
        self.observation = observation
        self.stencil = term.stencil
        self.norm = term.penalty
        self.alpha = alpha
        self.basis = basis
        self.stages = stages
        self.inner = inner
        self.splits_image = splitting == "image"
        self.radius = self.norm.radius * alpha
        like = observation.start
        force = rows(self.radius).mean(1) / self.stencil.bounds[0] ** 0.5
        # The small terms keep the penalty finite on a flat image, and positive at weight zero.
        distance = observation.contrast() + 1e-3 * force + tiny(like) ** 0.5
        self.rho = per_sample(force / distance + 1e-6, like) * _STIFFNESS
        if self.splits_image:
            self.rho = self.rho * self.stencil.bounds[0] * _IMAGE_SHARE
        regulariser = 1.0 if self.splits_image else self.stencil.gram_bounds(basis)[0]
        self.inverse = 1 / (observation.gram_bound(basis) + self.rho * regulariser + tiny(like) ** 0.5)

    def initial(self) -> GraduatedState:
        start = self.observation.start
        return GraduatedState(
            start, torch.zeros_like(self.stencil(start)), torch.zeros_like(start), zero_iteration(start)
        )

    def _concave_slope(self, image: Tensor, iteration: Tensor) -> Tensor:
        field = self.stencil(image)
        bend = per_sample(grade(iteration, self.stages, self.alpha.dtype), field) * self.alpha
        bent = bend * safe_norm(field, self.norm.axes)
        return self.stencil.adjoint(-self.radius * bend * (2 + bent) / (1 + bent) ** 2 * field)[0]

    def _denoising_dual(self, target: Tensor, dual: Tensor) -> Tensor:
        size = _DENOISING_STEP * self.rho[:, :, None] / self.stencil.bounds[0]
        for _ in range(_DENOISING_STEPS):
            denoised = target - self.stencil.adjoint(dual)[0] / self.rho
            dual = project(dual + size * self.stencil(denoised), self.radius, self.norm.axes)
        return dual

    def step(self, state: GraduatedState) -> GraduatedState:
        image, dual, gap, iteration = state
        concave = self._concave_slope(image, iteration)
        for _ in range(self.inner):
            if self.splits_image:
                dual = self._denoising_dual(image + gap, dual)
                new_gap = self.stencil.adjoint(dual)[0] / self.rho
                pull = self.rho * (2 * new_gap - gap)
                gap = new_gap
            else:
                new_dual = project(dual + self.rho[:, :, None] * self.stencil(image), self.radius, self.norm.axes)
                pull = self.stencil.adjoint(2 * new_dual - dual)[0]
                dual = new_dual
            image = image - self.basis.filter(pull + concave + self.observation.slope(image), self.inverse)
        return GraduatedState(image, dual, gap, iteration + 1)

    def image(self, state: GraduatedState) -> Tensor:
        return state.image
