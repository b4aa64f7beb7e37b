"""Differentiable solutions of diffusion systems, with the gradient of the exact solution."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._utils.autodiff import Context
from .._utils.tensors import is_transformed
from .conjugate_gradient import conjugate_gradient
from .preconditioners import preconditioner
from .systems import DiffusionSystem, LinearMap

_BACKWARD_RTOL = 1e-10


class _SystemSolver:
    """Solves with one system. The preconditioner is built on demand, so that a graph need not hold it."""

    def __init__(self, system: DiffusionSystem, iterations: int, build: Callable[..., LinearMap]) -> None:
        self.system = system
        self.iterations = iterations
        self.build = build
        self.precondition: LinearMap | None = None

    def __call__(self, rhs: Tensor, rtol: Tensor | float) -> Tensor:
        self.precondition = self.precondition or self.build(self.system, rhs)
        return conjugate_gradient(self.system, rhs, self.precondition, self.iterations, rtol)


class _Solve(torch.autograd.Function):
    """rhs ↦ S⁻¹rhs for a constant S. With `skip` the value is zero and only the derivative counts."""

    @staticmethod
    def forward(ctx: Context, rhs: Tensor, inverse: _SystemSolver, skip: bool, release: bool) -> Tensor:
        ctx.inverse = inverse
        ctx.release = release
        return torch.zeros_like(rhs) if skip else inverse(rhs, _BACKWARD_RTOL)

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[Tensor, None, None, None]:
        solved = _Solve.apply(grad, ctx.inverse, False, False)
        if ctx.release:
            ctx.inverse.precondition = None
        return solved, None, None, None


def solve(
    system: DiffusionSystem,
    rhs: list[Tensor],
    iterations: int,
    rtol: Tensor | float = 0.0,
    build: Callable[..., LinearMap] = preconditioner,
) -> list[Tensor]:
    """S⁻¹b for each right-hand side, by preconditioned conjugate gradients."""
    inverse = _SystemSolver(system, iterations, build)
    if is_transformed() or torch.compiler.is_compiling():
        return [inverse(b, rtol) for b in rhs]
    with torch.no_grad():
        solutions = [inverse(b, rtol) for b in rhs]
    inverse.precondition = None
    if torch.is_grad_enabled():
        # Each step of iterative refinement leaves the value alone and makes one more derivative exact.
        for release in (True, False):
            solutions = [
                x + _Solve.apply(b - system(x), inverse, True, release) for x, b in zip(solutions, rhs, strict=True)
            ]
    return solutions
