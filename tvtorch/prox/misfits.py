"""Penalties on each measurement by itself, and bounds on each pixel."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._utils.tensors import safe_divide, sample_mean, sample_sum, tiny
from .norms import project, safe_norm, safe_root
from .penalties import Penalty


@dataclass
class Box:
    """The projection onto low ≤ x ≤ high. Either may be missing, but not both."""

    low: Tensor | None
    high: Tensor | None

    def __call__(self, x: Tensor) -> Tensor:
        return x.clamp(self.low, self.high)


def _typical(weight: Tensor) -> Tensor:
    """The mean of the weights that are not zero, for each sample."""
    return sample_mean(weight) / sample_mean((weight > 0).to(weight.dtype)).clamp(min=tiny(weight) ** 0.5)


class Misfit(Penalty):
    """A data term with a second derivative, which ADMM holds more or less stiffly by its typical value."""

    allows_growth = False

    def bending(self) -> Tensor | float:
        """The typical second derivative, for each sample."""
        raise NotImplementedError


class Squares(Misfit):
    """Σ weight·h(|field − centre|), where h(t) is t²/2, or beyond a threshold its tangent there (Huber, 1964)."""

    def __init__(self, centre: Tensor, weight: Tensor | None = None, threshold: Tensor | None = None) -> None:
        self.centre = centre
        self.weight = weight
        self.threshold = threshold

    def value(self, field: Tensor) -> Tensor:
        residual = field - self.centre
        misfit = (residual.conj() * residual).real
        if self.threshold is not None:
            length = safe_norm(residual)
            misfit = torch.where(length > self.threshold, self.threshold * (2 * length - self.threshold), misfit)
        return sample_sum(misfit if self.weight is None else self.weight * misfit) / 2

    def dual(self, point: Tensor, step: Tensor) -> Tensor:
        weight = 1.0 if self.weight is None else self.weight
        shifted = torch.addcmul(point, step, self.centre, value=-1)
        pulled = shifted / (1 + step) if self.weight is None else shifted * (weight / (weight + step))
        return pulled if self.threshold is None else project(pulled, weight * self.threshold)

    def bending(self) -> Tensor | float:
        return 1.0 if self.weight is None else _typical(self.weight)


class Bounded(Penalty):
    """A misfit on each entry by itself, within a box. The proximal map is then that of the misfit, clipped."""

    def __init__(self, misfit: Penalty, box: Box) -> None:
        self.misfit = misfit
        self.box = box
        self.allows_growth = misfit.allows_growth

    def dual(self, point: Tensor, step: Tensor) -> Tensor:
        free = self.misfit.dual(point, step)
        nearest = (point - free) / step
        return free + step * (nearest - self.box(nearest))


class Counts(Misfit):
    """Σ weight·(rate − counts·log rate) with rate = field + background: Poisson's negative log-likelihood."""

    def __init__(self, counts: Tensor, weight: Tensor, background: Tensor) -> None:
        self.counts = counts
        self.weight = weight
        self.background = background

    def value(self, field: Tensor) -> Tensor:
        rate = field + self.background
        # A rate of zero is right where nothing was counted, and rounding may take it just below.
        return sample_sum(self.weight * (rate - self.counts * rate.clamp(min=tiny(rate)).log()))

    def dual(self, point: Tensor, step: Tensor) -> Tensor:
        # The smaller root of (weight − y)·(shifted − y) = step·weight·counts, in the form that is exact near y = 0.
        shifted = point + step * self.background
        target = step * self.counts
        root = safe_root((shifted - self.weight) ** 2 + 4 * self.weight * target)
        total = (self.weight + shifted + root).clamp(min=tiny(point) ** 0.5)
        return 2 * self.weight * (shifted - target) / total

    def bending(self) -> Tensor:
        # Near the solution the second derivative is weight / counts.
        weight = self.weight.expand_as(self.counts)
        level = safe_divide(sample_mean(weight * self.counts), sample_mean(weight))
        return _typical(self.weight) / torch.where(level > 0, level, 1)
