"""Newton steps for min TV(u) subject to ‖u − f‖ = radius (Melara, Kearsley and Tapia, 2007)."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import per_sample, safe_divide, sample_dot, spatial_axes
from ...engine.solver import Solver, newborn
from ...linalg.inverse import solve
from ...problems.smooth import SmoothProblem
from ...prox.norms import safe_root
from .line_search import armijo

# The homotopy starts ε this many decades above its goal.
_DECADES = 4
# ρ‖u − f‖² as a multiple of the multiplier's natural size, 1 / σ.
_AUGMENTATION = 10.0


class LagrangianState(NamedTuple):
    image: Tensor
    multiplier: Tensor
    decades: Tensor  # how far ε still is above its goal


class AugmentedLagrangian(Solver):
    """Newton's method on TVε + λg + ρg²/2, where g = (‖u − f‖² − radius²) / 2.

    Each Newton step has an Armijo search and is followed by the least-squares update of λ. With `homotopy`, ε
    falls tenfold whenever the Newton steps have become short.
    """

    def __init__(self, problem: SmoothProblem, radius: Tensor, homotopy: bool, inner: int) -> None:
        self.problem, self.data, self.homotopy, self.inner = (
            problem,
            problem.observation.data,
            homotopy,
            inner,
        )
        self.radius = radius.expand(len(self.data)) + 1e-12
        self.sigma = self.radius / self.data[0].numel() ** 0.5
        self.rho = _AUGMENTATION / (self.sigma * self.radius**2)

    def initial(self) -> LagrangianState:
        # The constraint's gradient vanishes at f, so the start is the feasible point on the way to the mean.
        deviation = self.data - self.data.mean(spatial_axes(self.data), keepdim=True)
        share = safe_divide(self.radius, safe_root(sample_dot(deviation, deviation))).clamp(max=1)
        decades = newborn(self.data) + (_DECADES if self.homotopy else 0)
        return LagrangianState(self.data - per_sample(share, deviation) * deviation, 1 / self.sigma, decades)

    def _constraint(self, image: Tensor) -> Tensor:
        return (sample_dot(image - self.data, image - self.data) - self.radius**2) / 2

    def step(self, state: LagrangianState) -> LagrangianState:
        image, multiplier, decades = state
        beta = self.problem.beta * per_sample(100.0 ** decades.to(image.dtype), self.problem.beta)
        problem, residual = replace(self.problem, beta=beta), image - self.data

        def lagrangian(u: Tensor) -> Tensor:
            excess = self._constraint(u)
            return problem.regulariser(u) + (multiplier + self.rho / 2 * excess) * excess

        local, pull = problem.local(image), multiplier + self.rho * self._constraint(image)
        slope = problem.regulariser_slope(local) + per_sample(pull, image) * residual
        system = replace(problem.hessian(local), mass=per_sample(torch.maximum(pull, multiplier / 10), image))
        # The Hessian's rank-one part ρ·r·rᵀ is handled by the Sherman–Morrison formula.
        plain, across = solve(system, [-slope, residual], self.inner, 1e-8)
        move = (
            plain
            - per_sample(self.rho * sample_dot(residual, plain) / (1 + self.rho * sample_dot(residual, across)), image)
            * across
        )
        size = armijo(lagrangian, image, move, slope)
        image = image + size * move
        residual = image - self.data
        fitted = safe_divide(
            -sample_dot(problem.regulariser_slope(problem.local(image)), residual),
            sample_dot(residual, residual),
        )
        multiplier = fitted.clamp(multiplier / 2, multiplier * 2).clamp(min=1e-6 / self.sigma)
        is_short = (size.flatten() == 1) & (sample_dot(move, move) < beta.flatten() * move[0].numel() / 100)
        return LagrangianState(image, multiplier, (decades - is_short.long()).clamp(min=0))

    def image(self, state: LagrangianState) -> Tensor:
        return state.image
