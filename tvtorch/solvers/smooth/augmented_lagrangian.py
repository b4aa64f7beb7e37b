"""Newton steps for min TV(u) subject to ‖u − f‖ = radius (Melara, Kearsley and Tapia, 2007)."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import per_sample, safe_divide, sample_dot, sample_mean, spatial_axes
from ...engine.solver import Solver, zero_iteration
from ...linalg.inverse import solve
from ...problems.smooth import SmoothProblem
from ...prox.norms import safe_root
from .line_search import armijo

# The homotopy starts ε this many decades above its goal.
_DECADES = 4
# ρ‖u − f‖² as a multiple of the multiplier's natural size, 1 / σ.
_AUGMENTATION = 10.0
# Inside the constraint the mass of the Hessian could turn negative, so it keeps this share of the multiplier.
_LEAST_MASS = 0.1
_LINEAR_TOLERANCE = 1e-8
# Far from the solution the least-squares multiplier is wild, so it may change by this factor in a step at most.
_LARGEST_CHANGE = 2
_LEAST_MULTIPLIER = 1e-6
# ε falls once a full Newton step moves the pixels by less than this share of it, as a root mean square.
_SHORT_STEP = 0.1


class LagrangianState(NamedTuple):
    image: Tensor
    multiplier: Tensor
    decades: Tensor  # how far ε still is above its goal


class AugmentedLagrangian(Solver):
    """Newton's method on L = TVε(u) + λg + ρg²/2, where g = (‖r‖² − radius²) / 2 and r = u − f.

        (∇²TVε + (λ + ρg)·I + ρ·r·rᵀ) δ = −∇L
        u ← u + t·δ,   with t from an Armijo search on L
        λ ← −⟨∇TVε, r⟩ / ‖r‖²,   the least-squares multiplier

    With `homotopy`, ε falls tenfold whenever the steps have become short. Each step lowers L for its own λ and ε,
    and near the solution convergence is superlinear. The radius must be below ‖f − mean f‖.
    """

    def __init__(self, problem: SmoothProblem, radius: Tensor, homotopy: bool, inner: int) -> None:
        self.problem = problem
        self.data = problem.observation.data
        self.homotopy = homotopy
        self.inner = inner
        self.radius = radius.expand(len(self.data)) + 1e-12
        self.sigma = self.radius / self.data[0].numel() ** 0.5
        self.rho = _AUGMENTATION / (self.sigma * self.radius**2)

    def initial(self) -> LagrangianState:
        # The constraint's gradient vanishes at f, so the start is the feasible point on the way to the mean.
        deviation = self.data - self.data.mean(spatial_axes(self.data), keepdim=True)
        share = safe_divide(self.radius, safe_root(sample_dot(deviation, deviation))).clamp(max=1)
        decades = zero_iteration(self.data) + (_DECADES if self.homotopy else 0)
        return LagrangianState(self.data - per_sample(share, deviation) * deviation, 1 / self.sigma, decades)

    def _constraint(self, image: Tensor) -> Tensor:
        return (sample_dot(image - self.data, image - self.data) - self.radius**2) / 2

    def _newton_step(self, problem: SmoothProblem, image: Tensor, multiplier: Tensor) -> tuple[Tensor, Tensor]:
        """δ and ∇L."""
        residual = image - self.data
        local = problem.local(image)
        pull = multiplier + self.rho * self._constraint(image)
        slope = problem.regulariser_slope(local) + per_sample(pull, image) * residual
        mass = torch.maximum(pull, _LEAST_MASS * multiplier)
        sparse_part = replace(problem.hessian(local), mass=per_sample(mass, image))
        # The rank-one part ρ·r·rᵀ is handled by the Sherman–Morrison formula.
        plain, across = solve(sparse_part, [-slope, residual], self.inner, _LINEAR_TOLERANCE)
        share = self.rho * sample_dot(residual, plain) / (1 + self.rho * sample_dot(residual, across))
        return plain - per_sample(share, image) * across, slope

    def _next_multiplier(self, problem: SmoothProblem, image: Tensor, multiplier: Tensor) -> Tensor:
        residual = image - self.data
        slope = problem.regulariser_slope(problem.local(image))
        fitted = safe_divide(-sample_dot(slope, residual), sample_dot(residual, residual))
        bounded = fitted.clamp(multiplier / _LARGEST_CHANGE, multiplier * _LARGEST_CHANGE)
        return bounded.clamp(min=_LEAST_MULTIPLIER / self.sigma)

    def step(self, state: LagrangianState) -> LagrangianState:
        # β is ε², so a decade of ε is two of β.
        widening = 100.0 ** state.decades.to(state.image.dtype)
        problem = replace(self.problem, beta=self.problem.beta * per_sample(widening, self.problem.beta))

        def lagrangian(image: Tensor) -> Tensor:
            excess = self._constraint(image)
            return problem.regulariser(image) + (state.multiplier + self.rho / 2 * excess) * excess

        move, slope = self._newton_step(problem, state.image, state.multiplier)
        size = armijo(lagrangian, state.image, move, slope)
        image = state.image + size * move
        is_small = sample_mean(move * move) < _SHORT_STEP**2 * problem.beta.flatten()
        is_short = is_small & (size.flatten() == 1)
        decades = (state.decades - is_short.long()).clamp(min=0)
        return LagrangianState(image, self._next_multiplier(problem, image, state.multiplier), decades)

    def image(self, state: LagrangianState) -> Tensor:
        return state.image
