"""Preconditioned conjugate gradients, for each sample by itself."""

import torch
from torch import Tensor

from .._utils.tensors import is_readable, per_sample, safe_divide, sample_dot
from .systems import LinearMap


def conjugate_gradient(
    system: LinearMap, rhs: Tensor, precondition: LinearMap, iterations: int, rtol: Tensor | float = 0.0
) -> Tensor:
    """Solve from zero. Each sample stops at its own relative residual, or where rounding takes over."""
    solution = torch.zeros_like(rhs)
    residual = rhs
    direction = precondition(rhs)
    energy = sample_dot(residual, direction)
    precision = torch.finfo(energy.dtype).eps * 10
    goal = sample_dot(rhs, rhs).detach() * (rtol + precision) ** 2
    # Dividing by this keeps every quotient, and so every gradient, at a moderate scale.
    unit = energy.detach() + torch.finfo(energy.dtype).tiny ** 0.5
    running = goal > 0
    for index in range(iterations):
        image = system(direction)
        size = per_sample(safe_divide(energy / unit * running, sample_dot(direction, image) / unit), rhs)
        solution = solution + size * direction
        residual = residual - size * image
        running = running & (sample_dot(residual, residual) > goal)
        if index == iterations - 1 or (is_readable(running) and not running.any()):
            break
        smoothed = precondition(residual)
        previous = energy
        energy = sample_dot(residual, smoothed)
        direction = smoothed + per_sample(safe_divide(energy / unit * running, previous / unit), rhs) * direction
    return solution
