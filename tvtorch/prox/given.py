"""Penalties that users supply: an object with a proximal map, or a denoiser."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._utils.tensors import sample_sum, tiny
from .penalties import Penalty


class GivenPenalty(Penalty):
    """`weight` times a function that has `prox(x, t)` or `dual(y, t)`, and perhaps `value(x)`."""

    def __init__(self, function: Any, weight: Tensor) -> None:
        self.function = function
        self.weight = weight
        # Inherited from `Penalty`, each of the two only calls the other.
        self.has_prox = getattr(type(function), "prox", None) is not Penalty.prox and hasattr(function, "prox")
        self.is_deepinv = self.has_prox and hasattr(function, "explicit_prior")

    def prox(self, point: Tensor, step: Tensor) -> Tensor:
        if not self.has_prox:
            return super().prox(point, step)
        if self.is_deepinv:
            return self.function.prox(point, gamma=step * self.weight)
        return self.function.prox(point, step * self.weight)

    def dual(self, point: Tensor, step: Tensor) -> Tensor:
        if self.has_prox:
            return super().dual(point, step)
        weight = self.weight + tiny(self.weight) ** 0.5
        return self.weight * self.function.dual(point / weight, step / weight)

    def value(self, field: Tensor) -> Tensor:
        value = getattr(self.function, "value", None)
        if value is None and self.is_deepinv and self.function.explicit_prior:
            value = self.function
        if value is None:
            raise TypeError(f"the energy needs value(x) of the penalty {type(self.function).__name__}; define it")
        values = value(field)
        if values.ndim == 0:  # summed over the batch, which only one sample at a time can undo
            values = torch.stack([value(sample) for sample in field.split(1)])
        if values.ndim == field.ndim:
            return sample_sum(self.weight * values)
        if self.weight.shape[1:].numel() > 1:
            raise ValueError("a weight map needs a value(x) with one number for each entry of x, not their sum")
        return self.weight.flatten() * sample_sum(values)


class DenoiserPenalty(Penalty):
    """The function, if there is one, whose proximal map for a step t is `denoise(x, t·strength)`."""

    is_denoiser = True
    allows_growth = False

    def __init__(self, denoise: Callable[[Tensor, Tensor], Tensor], strength: Tensor) -> None:
        self.denoise = denoise
        self.strength = strength

    def prox(self, point: Tensor, step: Tensor) -> Tensor:
        return self.denoise(point, step * self.strength)

    def value(self, field: Tensor) -> Tensor:
        raise TypeError("a Prior is a step without a formula, so its model has no energy; use a Regularizer for one")
