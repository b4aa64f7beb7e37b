"""The sRGB curve between a photograph's values and the light that they stand for (IEC 61966-2-1)."""

import torch
from torch import Tensor

# Below this value the curve is a line of the given slope, which also carries noise beyond black.
_KNEE = 0.04045
_SLOPE = 12.92
_OFFSET = 0.055
_POWER = 2.4


def decoded(values: Tensor) -> Tensor:
    return torch.where(values > _KNEE, ((values.clamp(min=_KNEE) + _OFFSET) / (1 + _OFFSET)) ** _POWER, values / _SLOPE)


def encoded(light: Tensor) -> Tensor:
    knee = _KNEE / _SLOPE
    return torch.where(light > knee, (1 + _OFFSET) * light.clamp(min=knee) ** (1 / _POWER) - _OFFSET, light * _SLOPE)


def slope(values: Tensor) -> Tensor:
    """The factor by which decoding enlarges the noise at these values."""
    values = values.clamp(min=_KNEE)
    return _POWER * decoded(values) / (values + _OFFSET)
