"""Least squares near a given picture, with the gradient of the solution and not of the steps."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.autodiff import Context
from ..._utils.tensors import is_transformed, per_sample, rows, safe_divide, sample_dot, sample_sum, tiny
from ...engine.implicit import attach
from ...engine.loop import iterate
from ...engine.solver import Outcome, Settings, Solver, zero_iteration
from ...engine.stopping import Progress
from ...linalg.conjugate_gradient import conjugate_gradient
from ...operators.spectral import Basis
from ...problems.observation import Observation
from ...prox.norms import safe_root

# The default tolerance is this many roundings, which conjugate gradients reach soon after a rough result.
_ROUNDINGS = 500
# The first check of a run to a tolerance, and its cap. CT from 20 angles takes 1,500 steps at a weight of 1e-6·‖A‖².
_LEAST_STEPS = 8
_MOST_STEPS = 20_000
# Nesterov's method takes about this many times as many.
_DESCENT_STEPS = 3


class Estimate(NamedTuple):
    image: Tensor


class _RidgeInverse(torch.autograd.Function):
    """Gives `solution` the derivatives of (AᴴA + weight)⁻¹·rhs. The matrix is its own adjoint."""

    @staticmethod
    def forward(
        ctx: Context, solution: Tensor, rhs: Tensor, weight: Tensor, solve: Callable[[Tensor], Tensor]
    ) -> Tensor:
        solution = solution.clone()
        ctx.solve = solve
        ctx.save_for_backward(solution, weight)
        return solution

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[None, Tensor, Tensor, None]:
        solution, weight = ctx.saved_tensors
        with torch.no_grad():
            pulled = ctx.solve(grad)
        pulled = _RidgeInverse.apply(pulled, grad, weight, ctx.solve)
        return None, pulled, -sample_sum((pulled.conj() * solution).real), None


class _Conjugate(NamedTuple):
    image: Tensor
    misfit: Tensor
    slope: Tensor
    direction: Tensor
    energy: Tensor
    iteration: Tensor


class _Cgls(Solver[_Conjugate]):
    """Preconditioned conjugate gradients for (AᴴA + weight)·u = Aᴴ·data + force, in the form known as CGLS.

    It updates the misfit of the data, and not Aᴴ of it, whose rounding a small weight would amplify (Björck, 1996).
    """

    def __init__(self, equations: "NormalEquations", data: Tensor, force: Tensor, start: Tensor) -> None:
        self.equations = equations
        self.observation = equations.observation
        self.weight = per_sample(equations.weight, start)
        self.force = force
        misfit = data - self.observation.predict(start)
        slope = self._slope(start, misfit)
        direction = equations.preconditioned(slope)
        self.first = _Conjugate(start, misfit, slope, direction, sample_dot(slope, direction), zero_iteration(start))

    def _slope(self, image: Tensor, misfit: Tensor) -> Tensor:
        return self.observation.back_project(misfit) + (self.force - self.weight * image)

    def initial(self) -> _Conjugate:
        return self.first

    def step(self, state: _Conjugate) -> _Conjugate:
        direction, seen = state.direction, self.observation.predict(state.direction)
        curvature = sample_dot(seen, seen) + sample_dot(direction, self.weight * direction)
        # An exact line search cannot go uphill, even once only rounding is left.
        size = torch.where(curvature == 0, 0, sample_dot(state.slope, direction) / curvature)
        image = state.image + per_sample(size, direction) * direction
        misfit = state.misfit - per_sample(size, seen) * seen
        slope = self._slope(image, misfit)
        smoothed = self.equations.preconditioned(slope)
        energy = sample_dot(slope, smoothed)
        direction = (
            smoothed + per_sample(torch.where(state.energy == 0, 0, energy / state.energy), direction) * direction
        )
        return _Conjugate(image, misfit, slope, direction, energy, state.iteration + 1)

    def image(self, state: _Conjugate) -> Tensor:
        return state.image


class _Descent(Solver[Estimate]):
    """Nesterov's method on the same system. Under `torch.func` it carries the derivatives, which unrolled conjugate
    gradients would amplify without bound."""

    def __init__(self, equations: "NormalEquations") -> None:
        self.equations = equations
        self.weight = per_sample(equations.weight, equations.prior)
        with torch.no_grad():
            self.gain = equations.inverse_bound()
            self.least_rate = safe_root(rows(self.weight * self.gain).amin(1)).detach()

    def momentum(self, iteration: Tensor) -> Tensor:
        return (1 - self.least_rate) / (1 + self.least_rate)

    def step(self, state: Estimate) -> Estimate:
        equations, basis = self.equations, self.equations.basis
        slope = equations.observation.slope(state.image) + self.weight * (state.image - equations.prior)
        return Estimate(state.image - (slope * self.gain if basis is None else basis.filter(slope, self.gain)))

    def image(self, state: Estimate) -> Tensor:
        return state.image


class NormalEquations(Solver[Estimate]):
    """Solves (AᴴA + weight)·u = Aᴴf + weight·prior.

    A step is exact where the operator has a `regularised_inverse`. Otherwise it takes up to `inner` conjugate gradients
    from the last image, and backward solves the same system in up to `depth` times as many. If it `is_open`, both go
    on until they meet the run's tolerance.
    """

    has_exact_derivative = True
    adjoint_iterations = 0
    is_repeatable = True

    def __init__(
        self, observation: Observation, prior: Tensor, weight: Tensor, inner: int, depth: int, is_open: bool
    ) -> None:
        self.observation = observation
        self.prior = prior
        self.weight = weight.flatten().expand(prior.shape[0])
        self.inner = inner
        self.depth = depth
        self.is_open = is_open
        self.usual_tol = _ROUNDINGS * torch.finfo(weight.dtype).eps
        self.exact = self._closed_form()
        operator = observation.operator
        self.basis: Basis | None = None
        if self.exact is None and operator is not None and operator.basis_boundary is not None:
            self.basis = observation.basis(operator.basis_boundary)
            with torch.no_grad():
                self.gain = self.inverse_bound()

    def inverse_bound(self) -> Tensor:
        """One over a multiplier in `basis` that dominates the matrix."""
        return 1 / (self.observation.gram_bound(self.basis) + per_sample(self._shift(), self.prior))

    def _shift(self) -> Tensor:
        """The weight, or for zero one that is too small to show and keeps 0 / 0 away."""
        return self.weight + (self.weight == 0) * tiny(self.weight) ** 0.25

    def _closed_form(self) -> Tensor | None:
        operator = self.observation.operator
        residual = self.observation.data - self.observation.predict(self.prior)
        if operator is None:
            return self.prior + residual / (1 + per_sample(self.weight, residual))
        correction = operator.regularised_inverse(residual, self._shift())
        return None if correction is None else self.prior + correction

    def _normal(self, x: Tensor) -> Tensor:
        return self.observation.back_project(self.observation.predict(x))

    def preconditioned(self, x: Tensor) -> Tensor:
        return x if self.basis is None else self.basis.filter(x, self.gain)

    def _solved(self, rhs: Tensor, steps: int, rtol: Tensor | float = 0.0) -> Tensor:
        return conjugate_gradient(
            lambda x: self._normal(x) + per_sample(self.weight, x) * x,
            rhs,
            self.preconditioned,
            steps,
            rtol,
        )

    def _rhs(self) -> Tensor:
        return self.observation.back_project(self.observation.data) + per_sample(self.weight, self.prior) * self.prior

    def _residual(self, image: Tensor, rhs: Tensor) -> Tensor:
        return rhs - self._normal(image) - per_sample(self.weight, image) * image

    def _improved(self, image: Tensor, rhs: Tensor) -> Tensor:
        residual = self._residual(image, rhs)
        # What is left to do is measured against the whole problem, so a step from the solution costs next to nothing.
        share = safe_root(safe_divide(sample_dot(rhs, rhs), sample_dot(residual, residual))).detach()
        return image + self._solved(residual, self.inner, torch.finfo(share.dtype).eps * share)

    def initial(self) -> Estimate:
        return Estimate(self.prior)

    def step(self, state: Estimate) -> Estimate:
        if self.exact is not None:
            return Estimate(self.exact)
        rhs = self._rhs()
        if is_transformed() or torch.compiler.is_compiling() or torch.jit.is_tracing():
            return Estimate(self._improved(state.image, rhs))
        with torch.no_grad():
            image = self._improved(state.image, rhs)
        return Estimate(self._attached(image, lambda x: self._solved(x, self.inner * self.depth)))

    def _attached(self, solution: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
        if not torch.is_grad_enabled():
            return solution
        # This is zero, and carries the gradient to the operator's own parameters.
        normal = self._normal(solution)
        return _RidgeInverse.apply(solution, self._rhs() - (normal - normal.detach()), self.weight, solve)

    def _converged(self, data: Tensor, force: Tensor, start: Tensor, settings: Settings) -> Progress:
        solver = _Cgls(self, data, force, start)
        return iterate(solver, solver.initial(), settings)

    def fused(self, state: Estimate | None, settings: Settings) -> Outcome | None:
        """A run to the tolerance, which counts the conjugate gradients as its steps."""
        if not self.is_open or settings.tol is None or settings.is_watched:
            return None
        if self.exact is not None:
            one = zero_iteration(self.exact) + 1
            return Outcome(self.exact, Estimate(self.exact), one, one > 0, "torch", self.step_fallback, 0 * self.weight)
        data = self.observation.data
        forward = Settings(
            _MOST_STEPS, settings.tol, _LEAST_STEPS, contrast=settings.contrast, margins=settings.margins
        )
        backward = replace(forward, contrast=None, margins=())

        def solve(x: Tensor) -> Tensor:
            # In this unit no square underflows, however small the gradient.
            unit = per_sample(rows(x.abs()).amax(1) + tiny(x), x)
            return unit * self._converged(torch.zeros_like(data), x / unit, torch.zeros_like(x), backward).state.image

        with torch.no_grad():
            force = per_sample(self.weight, self.prior) * self.prior
            ran = self._converged(data, force, self.prior if state is None else state.image, forward)
        end = Estimate(ran.state.image.detach())
        outcome = Outcome(end.image, end, ran.iterations, ran.converged, "torch", self.step_fallback, ran.residual)
        if is_transformed():
            slower = Outcome(end.image, end, _DESCENT_STEPS * ran.iterations, ran.converged)
            image = attach(_Descent(self), slower, forward).image
        else:
            image = self._attached(end.image, solve)
        return outcome._replace(image=image, state=Estimate(image))

    def image(self, state: Estimate) -> Tensor:
        return state.image
