"""Two-phase segmentation through its convex relaxation (Chan, Esedoḡlu and Nikolova, 2006)."""

from typing import NamedTuple

from torch import Tensor

from ...engine.run import run
from ...engine.solver import Settings, Solver
from ...problems.level_sets import GRADIENT, heaviside, region_mean
from ...problems.observation import Observation
from ...problems.problem import Problem
from ...problems.terms import StencilTerm
from ...prox.norms import squared_norm
from ...prox.penalties import Norm
from ..convex.fista import DualFista


def tv_denoised(image: Tensor, weight: Tensor, iterations: int, backend: str) -> Tensor:
    """TV denoising with coupled channels, as a building block."""
    problem = Problem(Observation(image, None, image), [StencilTerm(GRADIENT, Norm(weight[:, :, None], (1, 2)))])
    settings = Settings(iterations, backend="auto" if backend == "auto" else "torch")
    return run(DualFista(problem, image.new_ones(())), settings, keep_state=False).image


class PhaseState(NamedTuple):
    images: tuple[Tensor, ...]
    levels: Tensor


class ConvexTwoPhase(Solver):
    """Alternates the two means with the best region for them.

    That region is where the TV denoising of the gain |f − c₂|² − |f − c₁|² is positive (Chambolle, 2005), so the
    denoised gain serves as the level set.
    """

    def __init__(self, data: Tensor, length_weight: Tensor, levels: Tensor, inner: int, backend: str) -> None:
        self.data, self.length_weight, self.levels, self.inner, self.backend = (
            data,
            length_weight,
            levels,
            inner,
            backend,
        )

    def _with_means(self, levels: Tensor) -> PhaseState:
        return PhaseState(tuple(region_mean(self.data, heaviside(side)) for side in (levels, -levels)), levels)

    def initial(self) -> PhaseState:
        return self._with_means(self.levels)

    def step(self, state: PhaseState) -> PhaseState:
        inside, outside = state.images
        gain = squared_norm(self.data - outside, 1) - squared_norm(self.data - inside, 1)
        smooth = tv_denoised(gain, self.length_weight, self.inner, self.backend)
        return self._with_means(10 * smooth / (squared_norm(inside - outside, 1) + 1e-6))

    def image(self, state: PhaseState) -> Tensor:
        return state.images[1] + heaviside(state.levels) * (state.images[0] - state.images[1])
