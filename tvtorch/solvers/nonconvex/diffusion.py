"""Explicit nonlinear diffusion."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import sample_sum
from ...engine.solver import Solver
from ...operators.stencil import Stencil
from ...prox.norms import squared_norm


class DiffusionState(NamedTuple):
    image: Tensor


class ExplicitDiffusion(Solver):
    def __init__(
        self,
        data: Tensor,
        gradient: Stencil,
        axes: tuple[int, ...],
        contrast: Tensor,
        rational: bool,
        step: Tensor,
    ) -> None:
        self.data, self.gradient, self.axes, self.rational = data, gradient, axes, rational
        self.square, self.size = contrast * contrast + 1e-12, 2 * step / gradient.bounds[0]

    def initial(self) -> DiffusionState:
        return DiffusionState(self.data)

    def step(self, state: DiffusionState) -> DiffusionState:
        field = self.gradient(state.image)
        ratio = squared_norm(field, self.axes) / self.square
        flux = field / (1 + ratio) if self.rational else field * torch.exp(-ratio)
        return DiffusionState(state.image - self.size * self.gradient.adjoint(flux)[0])

    def image(self, state: DiffusionState) -> Tensor:
        return state.image

    def energy(self, image: Tensor) -> Tensor:
        ratio = squared_norm(self.gradient(image), self.axes) / self.square
        return sample_sum(self.square / 2 * (ratio.log1p() if self.rational else -torch.expm1(-ratio)))
