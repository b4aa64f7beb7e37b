"""Smooth potentials of the gradient or Hessian."""

from collections.abc import Callable
from typing import Annotated, Literal, Unpack

import torch
from torch import Tensor

from .._utils.internals import is_exporting
from .._utils.tensors import is_readable, sample_dot
from ..modeling import (
    NON_NEGATIVE,
    POSITIVE,
    Call,
    Extent,
    Outcome,
    Problem,
    RestorationLayer,
    RestorationOptions,
    Solver,
    StencilTerm,
    Value,
)
from ..modeling.options import Count, Fixed
from ..operators.stencil import Stencil
from ..potentials import GemanMcClure, Power, as_potential
from ..problems.energies import LocalTerm
from ..problems.smooth import SmoothPenalty, SmoothProblem
from ..prox.penalties import SquaredNorm
from ..solvers.nonconvex.reweighted import ReweightedInverse, Tangents, squares
from ..solvers.smooth.descent import HalfQuadraticDescent, LaggedDiffusivity, TimeMarching
from ..solvers.smooth.forward_backward import ForwardBackward
from ..solvers.smooth.newton import PrimalDualNewton, PrimalNewton, WarmNewton

SmoothSolver = Literal["auto", "primal-dual-newton", "admm", "lagged-diffusivity", "newton", "time-marching"]
# Each solver, with the depth at which it converges when denoising. An operator doubles that.
_METHODS = {
    "primal-dual-newton": (PrimalDualNewton, 16),
    "lagged-diffusivity": (LaggedDiffusivity, 60),
    "newton": (PrimalNewton, 50),
    "time-marching": (TimeMarching, 2000),
}
# An iteration of "admm" is this many steps, so that a depth means about as much as for Newton's method.
_SPLIT_DEPTH = 16
_SPLIT_STEPS = 24
_STEPS_PER_TANGENT = 4
_DESCENT_DEPTH = 300
_HALF_QUADRATIC_DEPTH = 20
_HALF_QUADRATIC_INVERSE_DEPTH = 50
# Its potentials are smooth at zero, so this only keeps the square root differentiable.
_HALF_QUADRATIC_BETA = 1e-12


def _quadratic_tangents(problem: SmoothProblem) -> Tangents:
    return Tangents(lambda image, done: (problem.local(image).conductance / 2,), squares)


GivenPotential = Annotated[Callable[[Tensor], Tensor] | None, lambda name, value: as_potential(value)]


class _PotentialLayer(RestorationLayer):
    has_local_regularizer = True

    def __init__(
        self,
        weight: Value,
        potential: Callable[[Tensor], Tensor],
        inner_iterations: int,
        **options: Unpack[RestorationOptions],
    ) -> None:
        super().__init__(**options)
        self._stencil: Stencil = self.gradient
        self.inner_iterations = inner_iterations
        self.declare("weight", weight, NON_NEGATIVE, Extent.PIXEL)
        self.potential = as_potential(potential)

    def problem(self, call: Call) -> SmoothProblem:
        weight = self.checked_field(call.field("weight"), 1)
        beta = (
            call.field("beta") if "beta" in call.values else weight.new_full((1,) * weight.ndim, _HALF_QUADRATIC_BETA)
        )
        values = [call.field(name) for name in self.potential.declared]
        observation = call.observation.whitened()
        return SmoothProblem(observation, self._stencil, self.norm_axes, weight, self.potential, values, beta)

    def takes_nonlinear(self) -> bool:
        return True

    def converges(self, call: Call) -> bool:
        return not call.observation.is_linear

    def _forward_backward(self, call: Call) -> Solver:
        """The other solvers need the operator's adjoint."""
        smooth = [LocalTerm(self.problem(call).density)]
        return ForwardBackward(Problem(call.observation, [], 1, self.data_term(call), call.box, smooth))

    def ignores_offset(self, call: Call) -> bool:
        return self.compares_differences()

    def objective(self, call: Call, image: Tensor, variables: tuple | None) -> Tensor:
        return self.problem(call).regulariser(image) + self.misfit(call, image)

    def report(self, call: Call, solver: Solver, outcome: Outcome) -> dict[str, Tensor]:
        if self.needs_splitting(call) or not call.observation.is_linear:
            return {}
        with torch.no_grad():
            problem = self.problem(call)
            slope = problem.slope(outcome.image, problem.local(outcome.image))
            return {"residual": sample_dot(slope, slope).sqrt()}


class GeneralizedTV(_PotentialLayer):
    """Minimises `Σ weight·φ(√(|Du|² + beta)) + ½‖Au − f‖²` for a convex potential, to many digits.

    On the CPU the default solver is that of Aràndiga, Mulet and Renau (2012). A potential that is smooth near zero
    weakens the staircase. The linear systems are badly conditioned, so the layer computes in float64 whatever the
    input. On the CPU it factorises them; elsewhere, and for large volumes, it uses multigrid. The solution reports
    the `residual`, the norm of the energy's gradient. For a quick result of ordinary accuracy prefer `TV` or
    `HalfQuadratic`.

    Args:
        weight: a number, one per sample, or a map. Learnable.
        potential: from `tvtorch.potentials`, or any convex function of a tensor; by default `Power(1.1)`. Its
            parameters are learnable by name.
        beta: the smoothing, in squared intensity per squared pixel. Learnable.
        solver: `"primal-dual-newton"`; `"admm"`, which reaches about five digits and takes bounds and every data
            term; `"lagged-diffusivity"`; `"newton"` (primal, with line search and continuation in `beta`); or
            `"time-marching"`. `"auto"` is the first on the CPU where it fits, and otherwise the second.
        inner_iterations: the most conjugate-gradient steps per linear solve.
        **options: see `GridOptions` and `DataOptions`. With bounds or another data term the energy is not smooth,
            and `residual` is what it is for `TV`.

    Examples:
        >>> layer = GeneralizedTV(weight=1.0, potential=potentials.Huber(0.05))
        >>> layer.solve(torch.rand(16, 16, dtype=torch.float64)).residual < 1e-10
        tensor([True])
    """

    takes_complex = False
    least_precision = torch.float64
    shown_options = ("solver",)

    def __init__(
        self,
        weight: Value = 0.1,
        potential: GivenPotential = None,
        beta: Value = 1e-5,
        solver: SmoothSolver = "auto",
        inner_iterations: Count = 100,
        **options: Unpack[RestorationOptions],
    ) -> None:
        super().__init__(weight, Power() if potential is None else potential, inner_iterations, **options)
        self.solver = solver
        self.declare("beta", beta, POSITIVE)

    def apply_options(self) -> None:
        if not self.potential.convex:
            raise ValueError(f"{type(self.potential).__name__} is not convex; use HalfQuadratic for it")
        super().apply_options()

    def default_iterations(self, call: Call) -> int:
        method = self._method(call)
        if method in ("admm", "forward-backward"):
            return _SPLIT_DEPTH if method == "admm" else _DESCENT_DEPTH
        return _METHODS[method][1] * (1 if call.observation.whitened().operator is None else 2)

    def _method(self, call: Call) -> str:
        if not call.observation.is_linear:
            if self.solver != "auto":
                raise ValueError(f"solver={self.solver!r} cannot invert a Nonlinear measurement; leave it out")
            return "forward-backward"
        if self.solver == "auto":
            # Without a factorisation or a look at the residual, a Newton step takes 25,000 calls.
            has_host = call.data.device.type == "cpu" and not is_exporting()
            return "primal-dual-newton" if has_host and not self.needs_splitting(call) else "admm"
        if self.solver != "admm" and self.needs_splitting(call):
            raise ValueError(f"solver={self.solver!r} needs fidelity='l2' and no bounds; use 'admm'")
        return self.solver

    def solver_name(self, call: Call, outcome: Outcome) -> str | None:
        return self._method(call)

    def converges(self, call: Call) -> bool:
        return True

    def make_solver(self, call: Call) -> Solver:
        problem = self.problem(call)
        method = self._method(call)
        if method == "forward-backward":
            return self._forward_backward(call)
        if method != "admm":
            is_open = self.solver == "auto" and call.depth is None and self.potential.is_subquadratic
            if is_open and problem.observation.operator is None and is_readable(call.data):
                return WarmNewton(problem, self.inner_iterations, self._admm(call, problem))
            return _METHODS[method][0](problem, self.inner_iterations)
        return self._admm(call, problem)

    def _admm(self, call: Call, problem: SmoothProblem) -> Solver:
        penalty = SmoothPenalty(problem)
        admm = self.split_solver(call, [StencilTerm(self._stencil, penalty)], call.observation.basis(self.boundary))
        # Tangents are cheaper than the proximal map, but without a strongly convex data term they can cycle.
        if not (self.potential.is_subquadratic and self.is_least_squares):
            return ReweightedInverse(admm, _SPLIT_STEPS, Tangents(lambda image, done: (), squares))
        return ReweightedInverse(admm, _SPLIT_STEPS, _quadratic_tangents(problem), _STEPS_PER_TANGENT)


class HalfQuadratic(_PotentialLayer):
    """Minimises `Σ weight·φ(|Ku|) + ½‖Au − f‖²` by half-quadratic alternation (Charbonnier et al., 1997).

    Each of the `iterations` (default 20) fixes `b = φ′(s) / 2s` and lowers the resulting quadratic by conjugate
    gradients, which the DCT or FFT only preconditions, as the coefficients vary. The energy falls at every
    step if `φ(√s)` is concave. For a non-convex potential the minimum is local.

    Args:
        weight: a number, one per sample, or a map. Learnable.
        potential: from `tvtorch.potentials`, or any function of a tensor; by default `GemanMcClure(40)`. Its
            parameters are learnable by name.
        order: 1 for the gradient, 2 for the Hessian.
        inner_iterations: conjugate-gradient steps per iteration.
        **options: see `GridOptions` and `DataOptions`. With bounds or another data term, ADMM steps take the place
            of conjugate gradients.

    Examples:
        >>> HalfQuadratic(0.01, potentials.HebertLeahy(100), order=2)(torch.rand(16, 16)).shape
        torch.Size([16, 16])
    """

    shown_options = ("order",)

    def __init__(
        self,
        weight: Value = 0.028,
        potential: GivenPotential = None,
        order: Fixed[Literal[1, 2]] = 1,
        inner_iterations: Count = 5,
        **options: Unpack[RestorationOptions],
    ) -> None:
        super().__init__(weight, GemanMcClure(40.0) if potential is None else potential, inner_iterations, **options)
        self.order = order
        self._stencil = self.gradient if order == 1 else self.grid.hessian()

    def default_iterations(self, call: Call) -> int:
        is_denoising = call.observation.whitened().operator is None and not self.needs_splitting(call)
        return _HALF_QUADRATIC_DEPTH if is_denoising else _HALF_QUADRATIC_INVERSE_DEPTH

    def make_solver(self, call: Call) -> Solver:
        if not call.observation.is_linear:
            return self._forward_backward(call)
        problem = self.problem(call)
        basis = call.observation.basis(self.boundary)
        if not self.needs_splitting(call):
            return HalfQuadraticDescent(problem, self.inner_iterations, basis)
        first = SquaredNorm(problem.local(call.start).conductance / 2)
        admm = self.split_solver(call, [StencilTerm(self._stencil, first)], basis)
        return ReweightedInverse(admm, self.inner_iterations, _quadratic_tangents(problem))
