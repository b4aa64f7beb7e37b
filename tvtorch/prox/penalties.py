"""Convex functions of a field, as the primal-dual solvers see them."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._utils.tensors import per_sample, sample_mean, sample_sum, squared
from .norms import ball_floor, project, project_above, safe_norm, shrink


class Penalty:
    """A convex function of a batch of fields. A subclass needs `prox` or `dual`, and for energies `value`.

    Steps are tensors that broadcast against the field.
    """

    # Whether ADMM may raise this term's step as it goes, which needs a fixed point that ignores the step.
    allows_growth = True
    # Whether it is the indicator of a set, which pulls as hard as it is pushed.
    is_constraint = False
    # Whether `prox` is a denoiser that need not be a proximal map.
    is_denoiser = False

    def value(self, field: Tensor) -> Tensor:
        """The function's value for each sample. Constraints count as zero."""
        if not self.is_constraint:
            raise NotImplementedError(f"the energy needs value(field) of the penalty {type(self).__name__}")
        return field.real.new_zeros(len(field))

    def prox(self, point: Tensor, step: Tensor) -> Tensor:
        """The proximal map of `step` times the function; by default from `dual`, by Moreau's identity."""
        if type(self).dual is Penalty.dual:
            raise NotImplementedError(f"{type(self).__name__} must define prox(point, step) or dual(point, step)")
        return point - step * self.dual(point / step, 1 / step)

    def dual(self, point: Tensor, step: Tensor) -> Tensor:
        """The proximal map of `step` times the convex conjugate; by default from `prox`."""
        return point - step * self.prox(point / step, 1 / step)

    def pull(self) -> Tensor | None:
        """The typical size of the dual variable for each sample, if it is known beforehand."""
        return None

    def curvature(self) -> Tensor | None:
        """The typical second derivative for each sample, if the function is a weighted square."""
        return None


class Norm(Penalty):
    """Σ radius · |field − centre|, with Euclidean norms over `axes`."""

    def __init__(self, radius: Tensor, axes: tuple[int, ...] = (), centre: Tensor | None = None) -> None:
        self.radius = radius
        self.axes = axes
        self.centre = centre
        self.floor = ball_floor(radius)

    def value(self, field: Tensor) -> Tensor:
        return sample_sum(self.radius * safe_norm(field if self.centre is None else field - self.centre, self.axes))

    def dual(self, point: Tensor, step: Tensor) -> Tensor:
        shifted = point if self.centre is None else torch.addcmul(point, step, self.centre, value=-1)
        return project_above(shifted, self.radius, self.floor, self.axes)

    def pull(self) -> Tensor:
        return sample_mean(self.radius)


class Multiple(Penalty):
    """Another penalty times a positive factor for each sample."""

    def __init__(self, penalty: Penalty, factor: Tensor) -> None:
        self.penalty = penalty
        self.factor = factor

    def dual(self, point: Tensor, step: Tensor) -> Tensor:
        factor = per_sample(self.factor, point)
        return factor * self.penalty.dual(point / factor, step / factor)


class SquaredNorm(Penalty):
    """Σ weight·|field|²."""

    allows_growth = False

    def __init__(self, weight: Tensor) -> None:
        self.weight = weight

    def value(self, field: Tensor) -> Tensor:
        return sample_sum(self.weight * squared(field))

    def dual(self, point: Tensor, step: Tensor) -> Tensor:
        return point * (2 * self.weight / (2 * self.weight + step))

    def curvature(self) -> Tensor:
        return 2 * sample_mean(self.weight)


class HuberNorm(Norm):
    """Σ radius·h(|field|), where h(t) is t² / (2·threshold) up to the threshold and t − threshold / 2 beyond."""

    def __init__(self, radius: Tensor, axes: tuple[int, ...], threshold: Tensor) -> None:
        super().__init__(radius, axes)
        self.threshold = threshold

    def value(self, field: Tensor) -> Tensor:
        length = safe_norm(field, self.axes)
        capped = torch.minimum(length, self.threshold)
        return sample_sum(self.radius * capped * (length - capped / 2) / self.threshold)

    def dual(self, point: Tensor, step: Tensor) -> Tensor:
        return project(point * (self.radius / (self.radius + step * self.threshold)), self.radius, self.axes)


class Indicator(Penalty):
    """The constraint that the field lies in the convex set which `project` maps onto."""

    is_constraint = True

    def __init__(self, project: Callable[[Tensor], Tensor]) -> None:
        self.project = project

    def prox(self, point: Tensor, step: Tensor) -> Tensor:
        return self.project(point)


class Ball(Penalty):
    """The constraint |field − centre| ≤ radius, with Euclidean norms over `axes`."""

    is_constraint = True

    def __init__(self, radius: Tensor, axes: tuple[int, ...] = (), centre: Tensor | None = None) -> None:
        self.radius = radius
        self.axes = axes
        self.centre = centre

    def dual(self, point: Tensor, step: Tensor) -> Tensor:
        return shrink(point if self.centre is None else point - step * self.centre, step * self.radius, self.axes)


class SoftBall(Ball):
    """Σ slope·e + bend·e²/2 for the excess e = max(|field − centre| − radius, 0).

    It acts as the constraint does, as long as that one's multipliers stay below `slope`.
    """

    def __init__(self, radius: Tensor, centre: Tensor, slope: Tensor, bend: float) -> None:
        super().__init__(radius, centre=centre)
        self.slope = slope
        self.bend = bend

    def value(self, field: Tensor) -> Tensor:
        assert self.centre is not None
        excess = (safe_norm(field - self.centre) - self.radius).relu()
        return sample_sum(excess * (self.slope + self.bend / 2 * excess))

    def dual(self, point: Tensor, step: Tensor) -> Tensor:
        hard = super().dual(point, step)
        return hard - shrink(hard, self.slope) * (step / (step + self.bend))


class AnchoredNorm(Norm):
    """Σ radius·|field| + Σ grip/2·|field − anchor|², where `grip` is constant over `axes`."""

    def __init__(self, radius: Tensor, axes: tuple[int, ...], grip: Tensor, anchor: Tensor) -> None:
        super().__init__(radius, axes)
        self.grip = grip
        self.anchor = anchor

    def value(self, field: Tensor) -> Tensor:
        return super().value(field) + sample_sum(self.grip * squared(field - self.anchor)) / 2

    def dual(self, point: Tensor, step: Tensor) -> Tensor:
        pulled = shrink(point + self.grip * self.anchor, self.radius, self.axes)
        return point - pulled * (step / (step + self.grip))
