"""Convex functions of a field, as the primal-dual solvers see them."""

import torch
from torch import Tensor

from .._utils.tensors import per_sample, sample_mean, sample_sum, squared
from .norms import project, safe_norm, shrink


class Penalty:
    # Whether ADMM may raise this term's step as it goes, which needs a fixed point that ignores the step.
    allows_growth = True

    def value(self, field: Tensor) -> Tensor:
        """The function's value for each sample. Constraints count as zero."""
        return field.real.new_zeros(len(field))

    def dual(self, point: Tensor, step: Tensor) -> Tensor:
        """The proximal map of `step` times the convex conjugate."""
        raise NotImplementedError

    def pull(self) -> Tensor | None:
        """The typical size of the dual variable for each sample, if it is known beforehand."""
        return None


class Norm(Penalty):
    """Σ radius · |field − centre|, with Euclidean norms over `axes`."""

    def __init__(self, radius: Tensor, axes: tuple[int, ...] = (), centre: Tensor | None = None) -> None:
        self.radius, self.axes, self.centre = radius, axes, centre

    def value(self, field: Tensor) -> Tensor:
        return sample_sum(self.radius * safe_norm(field if self.centre is None else field - self.centre, self.axes))

    def dual(self, point: Tensor, step: Tensor) -> Tensor:
        return project(point if self.centre is None else point - step * self.centre, self.radius, self.axes)

    def pull(self) -> Tensor:
        return sample_mean(self.radius)


class Quadratic(Penalty):
    """½‖field − centre‖²."""

    allows_growth = False

    def __init__(self, centre: Tensor) -> None:
        self.centre = centre

    def value(self, field: Tensor) -> Tensor:
        return sample_sum(squared(field - self.centre)) / 2

    def dual(self, point: Tensor, step: Tensor) -> Tensor:
        return (point - step * self.centre) / (1 + step)


class Ball(Penalty):
    """The constraint |field − centre| ≤ radius, with Euclidean norms over `axes`."""

    def __init__(self, radius: Tensor, axes: tuple[int, ...] = (), centre: Tensor | None = None) -> None:
        self.radius, self.axes, self.centre = radius, axes, centre

    def dual(self, point: Tensor, step: Tensor) -> Tensor:
        return shrink(point if self.centre is None else point - step * self.centre, step * self.radius, self.axes)


class AnchoredNorm(Norm):
    """Σ radius·|field| + Σ grip/2·|field − anchor|², where `grip` is constant over `axes`."""

    def __init__(self, radius: Tensor, axes: tuple[int, ...], grip: Tensor, anchor: Tensor) -> None:
        super().__init__(radius, axes)
        self.grip, self.anchor = grip, anchor

    def value(self, field: Tensor) -> Tensor:
        return super().value(field) + sample_sum(self.grip * squared(field - self.anchor)) / 2

    def dual(self, point: Tensor, step: Tensor) -> Tensor:
        pulled = shrink(point + self.grip * self.anchor, self.radius, self.axes)
        return point - pulled * (step / (step + self.grip))


def fidelity(kind: str, data: Tensor) -> Penalty:
    """½‖· − data‖² for "l2", ‖· − data‖₁ for "l1"."""
    if kind == "l2":
        return Quadratic(data)
    return Norm(per_sample(torch.ones(1, dtype=data.real.dtype, device=data.device), data), centre=data)
