"""Total variation with the noise level in place of a weight."""

from typing import Any, Literal, Unpack

import torch
from torch import Tensor

from .._utils.tensors import per_sample, rows, safe_divide, sample_dot, sample_sum, spatial_axes
from ..modeling import (
    NON_NEGATIVE,
    Ball,
    Call,
    Norm,
    OperatorTerm,
    Outcome,
    Problem,
    RestorationLayer,
    RestorationOptions,
    Solver,
    StencilTerm,
    Value,
    tuning,
)
from ..modeling.options import Count, Flag, Positive
from ..operators.sampling import Mask
from ..potentials import Power
from ..problems.smooth import SmoothProblem
from ..prox.norms import safe_norm, safe_root
from ..solvers.convex.admm import Admm
from ..solvers.convex.discrepancy import DiscrepancyFista
from ..solvers.smooth.augmented_lagrangian import AugmentedLagrangian

_LINEAR = Power(1.0)
# Default depths: of the Newton method, of dual FISTA, and of ADMM with an operator.
_NEWTON_DEPTH = 80
_DENOISING_DEPTH = 500
_INVERSE_DEPTH = 700
# With an operator, any TV weight gives the same minimiser. One near the equivalent weight gives good step sizes: this
# multiple of sigma, or of the contrast where sigma is zero.
_WEIGHT_PER_SIGMA = 0.3
_WEIGHT_PER_CONTRAST = 1e-3
# Beyond the contrast the answer is known. Stopping just short of it keeps the iteration regular.
_LARGEST_SHARE = 0.99999


class ConstrainedTV(RestorationLayer):
    """Minimises `Σ|Du|` subject to a root-mean-square residual `Au − f` of at most `sigma`, for each sample.

    The mean is over all measured values of a sample. The result is that of `TV` at the weight which the
    solution reports as `weight`. If `sigma` exceeds the image's own standard deviation the result is the mean
    of each channel. Meeting the true noise level smooths a little more than is best for PSNR; `Denoiser`
    aims at that instead. When it denoises at the default depth, a call has the gradient of the minimiser itself.

    Args:
        sigma: the noise's standard deviation: a number or one per sample. Learnable.
        solver: `"first-order"` (dual FISTA, or ADMM with an operator, weights or bounds), or
            `"augmented-lagrangian"`: the Newton method of Melara, Kearsley and Tapia (2007) on
            `Σ√(|Du|² + epsilon²)`, in float64 and only for plain denoising of real images.
        epsilon: that solver's smoothing.
        homotopy: whether it lowers the smoothing by stages from `10000·epsilon`.
        inner_iterations: its most conjugate-gradient steps per Newton step.
        **options: see `GridOptions` and `DataOptions`. `data_weight` multiplies the squared residuals. `sigma` bounds
            a sum of squares, so for another data term use `TV`.

    Examples:
        >>> x = torch.rand(1, 1, 16, 16)
        >>> (ConstrainedTV(sigma=0.1)(x) - x).square().mean().sqrt()
        tensor(0.1000)
    """

    is_global = True
    takes_any_precision = True
    fidelities = ("l2",)
    shown_options = ("solver",)

    def __init__(
        self,
        sigma: Value = 0.1,
        solver: Literal["first-order", "augmented-lagrangian"] = "first-order",
        epsilon: Positive = 1e-5,
        homotopy: Flag = True,
        inner_iterations: Count = 100,
        **options: Unpack[RestorationOptions],
    ) -> None:
        super().__init__(**options)
        self.solver = solver
        self.epsilon = epsilon
        self.homotopy = homotopy
        self.inner_iterations = inner_iterations
        self.declare("sigma", sigma, NON_NEGATIVE)

    def apply_options(self) -> None:
        is_newton = self.solver == "augmented-lagrangian"
        self.takes_operator = self.takes_complex = not is_newton
        self.least_precision = torch.float64 if is_newton else torch.float32
        super().apply_options()

    @staticmethod
    def _is_denoising(call: Call) -> bool:
        """Whether the solvers for a plain picture apply. None of them starts from another picture."""
        given = call.observation.operator, call.observation.weight, call.box, call.init
        return all(part is None for part in given)

    def default_iterations(self, call: Call) -> int:
        if self.solver != "first-order":
            return _NEWTON_DEPTH
        return _DENOISING_DEPTH if self._is_denoising(call) else _INVERSE_DEPTH

    def converges(self, call: Call) -> bool:
        return True

    def ignores_offset(self, call: Call) -> bool:
        return True

    def intensity_powers(self, call: Call) -> dict[str, float] | None:
        return {"sigma": 1, "weight": 1, "energy": 1} if self.solver == "first-order" else None

    def leaves_method_open(self, call: Call) -> bool:
        return self.solver == "first-order"

    def _inverse_solver(self, call: Call, radius: Tensor, unit: Tensor) -> Solver:
        if self.solver != "first-order":
            raise ValueError(f"solver={self.solver!r} cannot honour data_weight, bounds or init=; use 'first-order'")
        observation = call.observation.whitened()
        ball = Ball(per_sample(radius, call.data), tuple(range(1, call.data.ndim)), observation.data)
        stiffness = tuning.residual_ball((observation.operator or Mask).data_stiffness)
        weight = _WEIGHT_PER_SIGMA * call["sigma"].flatten() + _WEIGHT_PER_CONTRAST * observation.contrast() + 1e-12
        terms = [
            StencilTerm(self.gradient, self.norm_penalty(per_sample(weight, unit))),
            OperatorTerm(observation.operator, ball, stiffness),
        ]
        one = unit.new_ones(())
        problem = Problem(observation, terms, data_term=None, constraint=call.box)
        return Admm(problem, observation.basis(self.boundary), one, one)

    def make_solver(self, call: Call) -> Solver:
        observation = call.observation
        one = call.start.real.new_ones(())
        unit = one.new_ones((1,) * (call.start.ndim + 1))
        root_count = observation.measurements().sqrt()
        radius = call["sigma"].flatten() * root_count
        if not self._is_denoising(call):
            return self._inverse_solver(call, radius, unit)
        radius = torch.minimum(radius, _LARGEST_SHARE * observation.contrast() * root_count)
        if self.solver == "first-order":
            problem = Problem(observation, [StencilTerm(self.gradient, self.norm_penalty(unit))])
            return DiscrepancyFista(problem, radius, one)
        smooth = SmoothProblem(observation, self.gradient, self.norm_axes, unit, _LINEAR, [one], unit * self.epsilon**2)
        return AugmentedLagrangian(smooth, radius, self.homotopy, self.inner_iterations)

    def _is_flat(self, call: Call) -> Tensor:
        return call["sigma"].flatten() >= call.observation.contrast()

    def result_image(self, call: Call, outcome: Outcome) -> Tensor:
        if not self._is_denoising(call):
            return outcome.image
        mean = call.data.mean(spatial_axes(call.data), keepdim=True)
        return torch.where(per_sample(self._is_flat(call), mean), mean, outcome.image)

    def report(self, call: Call, solver: Any, outcome: Outcome) -> dict[str, Tensor]:
        if isinstance(solver, Admm):
            norm, ball = (term.penalty for term in solver.problem.terms)
            assert isinstance(norm, Norm) and isinstance(ball, Ball)
            multiplier = safe_root(sample_dot(outcome.state.dual[1], outcome.state.dual[1]))
            return {"weight": norm.pull() * ball.radius.flatten() / (multiplier + 1e-6 * ball.radius.flatten() + 1e-20)}
        if isinstance(solver, AugmentedLagrangian):
            weight = 1 / outcome.state.multiplier
        else:
            weight = solver.weight(outcome.state.dual) if solver.final_weight is None else solver.final_weight
        # Any weight from max|D(DᵀD)⁻¹f| on flattens the image.
        basis = call.observation.basis(self.boundary)
        laplacian = self.gradient.gram_bounds(basis)[0]
        assert isinstance(laplacian, Tensor)
        potential = basis.filter(call.data, safe_divide(torch.ones_like(laplacian), laplacian))
        flattening = rows(safe_norm(self.gradient(potential), self.norm_axes)).amax(1)
        return {"weight": torch.where(self._is_flat(call), flattening, weight)}

    def objective(self, call: Call, image: Tensor, variables: tuple | None) -> Tensor:
        return sample_sum(safe_norm(self.gradient(image), self.norm_axes))
