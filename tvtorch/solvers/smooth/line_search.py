"""Backtracking along a direction of descent."""

import torch
from torch import Tensor

from ..._utils.tensors import is_readable, per_sample, sample_dot
from ...linalg.systems import LinearMap

# A step must gain this share of what its slope promises: the usual, all but nominal, value.
_ARMIJO = 1e-4
_HALVINGS = 20
# Near the minimum, differences of energies drown in this many roundings.
_ROUNDINGS = 100


def armijo(energy: LinearMap, image: Tensor, direction: Tensor, slope: Tensor) -> Tensor:
    """For each sample, the longest of the steps 1, 1/2, 1/4, … that lowers `energy` enough."""
    with torch.no_grad():
        before = energy(image)
        descent = sample_dot(slope, direction)
        before = before + _ROUNDINGS * torch.finfo(before.dtype).eps * before.abs()
        size = torch.ones_like(before)
        for _ in range(_HALVINGS):
            too_long = energy(image + per_sample(size, image) * direction) > before + _ARMIJO * size * descent
            if is_readable(too_long) and not too_long.any():
                break
            size = torch.where(too_long, size / 2, size)
    return per_sample(size, image)
