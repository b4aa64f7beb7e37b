"""Two-phase segmentation through its convex relaxation (Chan, Esedoḡlu and Nikolova, 2006)."""

from typing import NamedTuple

from torch import Tensor

from ...backends.dispatch import engine_for, tensor_fallback
from ...engine.run import run
from ...engine.solver import Settings, Solver
from ...operators.stencil import Stencil
from ...problems.level_sets import GRADIENT, heaviside, region_mean
from ...problems.observation import Observation
from ...problems.problem import Problem
from ...problems.regions import RegionEnergy
from ...problems.terms import StencilTerm
from ...prox.norms import squared_norm
from ...prox.penalties import Norm
from ..convex.fista import DualFista

# A pixel of either colour gets a level of ± this, at which the step function is saturated.
_SHARPNESS = 10
_LEAST_SQUARED_CONTRAST = 1e-6


def tv_denoised(image: Tensor, weight: Tensor, iterations: int, backend: str, gradient: Stencil = GRADIENT) -> Tensor:
    """TV denoising with coupled channels, as a building block."""
    problem = Problem(Observation(image, None, image), [StencilTerm(gradient, Norm(weight[:, :, None], (1, 2)))])
    settings = Settings(iterations, backend="torch" if backend == "compile" else backend, keeps_state=False)
    return run(DualFista(problem, image.new_ones(())), settings).image


class PhaseState(NamedTuple):
    images: tuple[Tensor, ...]
    levels: Tensor


class ConvexTwoPhase(Solver):
    """Alternates the two colours with the best region for them.

        gain = |f − c₂|² − |f − c₁|²
        φ = the TV denoising of the gain, at the length weight, scaled
        c₁, c₂ = the means of f where φ > 0 and where φ < 0

    For given colours, φ > 0 is the globally best region (Chambolle, 2005). So once the `inner` TV steps have
    converged, no step raises the energy, and the colours settle at a local minimum.
    """

    def __init__(self, energy: RegionEnergy, levels: Tensor, inner: int, backend: str) -> None:
        self.energy = energy
        self.data = energy.data
        self.levels = levels
        self.inner = inner
        self.backend = backend
        self.step_fallback = tensor_fallback(energy.data, backend)
        self.step_backend = engine_for(energy.data, backend)

    def _with_means(self, levels: Tensor) -> PhaseState:
        return PhaseState(tuple(region_mean(self.data, heaviside(side)) for side in (levels, -levels)), levels)

    def initial(self) -> PhaseState:
        return self._with_means(self.levels)

    def step(self, state: PhaseState) -> PhaseState:
        inside, outside = state.images
        gain = squared_norm(self.data - outside, 1) - squared_norm(self.data - inside, 1)
        smooth = tv_denoised(gain, self.energy.length_weight, self.inner, self.backend, self.energy.gradient)
        return self._with_means(_SHARPNESS * smooth / (squared_norm(inside - outside, 1) + _LEAST_SQUARED_CONTRAST))

    def image(self, state: PhaseState) -> Tensor:
        return state.images[1] + heaviside(state.levels) * (state.images[0] - state.images[1])
