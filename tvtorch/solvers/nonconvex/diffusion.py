"""Explicit nonlinear diffusion."""

from typing import NamedTuple

from torch import Tensor

from ...engine.solver import Solver
from ...problems.diffusion import DiffusionEnergy


class DiffusionState(NamedTuple):
    image: Tensor


class ExplicitDiffusion(Solver):
    """Gradient descent from the data, which has no further say.

        u ← u − Δt·∇E(u),   with Δt = step·2 / ‖D‖²

    It is stable for `step` in (0, 1]. It is meant to be stopped early: its limit is a constant image.
    """

    def __init__(self, data: Tensor, energy: DiffusionEnergy, step: Tensor) -> None:
        self.data = data
        self.energy = energy
        self.time_step = 2 * step / energy.largest_curvature

    def initial(self) -> DiffusionState:
        return DiffusionState(self.data)

    def started_at(self, image: Tensor) -> DiffusionState:
        raise ValueError("a diffusion has no data term, so init= would replace the data; pass it as the input")

    def step(self, state: DiffusionState) -> DiffusionState:
        return DiffusionState(state.image - self.time_step * self.energy.slope(state.image))

    def image(self, state: DiffusionState) -> Tensor:
        return state.image
