"""Preconditioned conjugate gradients, for each sample by itself."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._utils.tensors import is_readable, per_sample, safe_divide, sample_dot
from .systems import LinearMap


class _Iterate(NamedTuple):
    solution: Tensor
    residual: Tensor
    direction: Tensor
    energy: Tensor  # of the residual, under the preconditioner
    running: Tensor


def conjugate_gradient(
    system: LinearMap,
    rhs: Tensor,
    precondition: LinearMap,
    iterations: int,
    rtol: Tensor | float = 0.0,
    trace: Callable[..., Any] | None = None,
) -> Tensor:
    """Solve from zero. Each sample stops at its own relative residual, or where rounding takes over.

    `trace(step, examples)` may give a kernel for the steps, as `dispatch.iterated_kernel` does.
    """
    direction = precondition(rhs)
    energy = sample_dot(rhs, direction)
    precision = torch.finfo(energy.dtype).eps * 10
    goal = sample_dot(rhs, rhs).detach() * (rtol + precision) ** 2
    # Dividing by this keeps every quotient, and so every gradient, at a moderate scale.
    unit = energy.detach() + torch.finfo(energy.dtype).tiny ** 0.5

    def moved(state: _Iterate) -> _Iterate:
        image = system(state.direction)
        size = safe_divide(state.energy / unit * state.running, sample_dot(state.direction, image) / unit)
        residual = state.residual - per_sample(size, rhs) * image
        solution = state.solution + per_sample(size, rhs) * state.direction
        return _Iterate(
            solution, residual, state.direction, state.energy, state.running & (sample_dot(residual, residual) > goal)
        )

    def turned(state: _Iterate) -> _Iterate:
        smoothed = precondition(state.residual)
        energy = sample_dot(state.residual, smoothed)
        kept = safe_divide(energy / unit * state.running, state.energy / unit)
        return state._replace(direction=smoothed + per_sample(kept, rhs) * state.direction, energy=energy)

    state = _Iterate(torch.zeros_like(rhs), rhs, direction, energy, goal > 0)
    kernel = trace and trace(lambda state, _: turned(moved(state)), (state, ()))
    if callable(kernel):
        return kernel(iterations, state, ()).solution
    for index in range(iterations):
        state = moved(state)
        if index == iterations - 1 or (is_readable(state.running) and not state.running.any()):
            break
        state = turned(state)
    return state.solution
