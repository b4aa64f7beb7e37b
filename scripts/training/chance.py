"""Random choices from torch's generator, so that one seed fixes a whole simulated picture."""

import math
from collections.abc import Mapping
from typing import TypeVar

import torch
from scipy import ndimage
from torch import Tensor

Option = TypeVar("Option")


def uniform(low: float, high: float) -> float:
    return low + (high - low) * torch.rand(()).item()


def log_uniform(low: float, high: float) -> float:
    return math.exp(uniform(math.log(low), math.log(high)))


def integer(limit: int) -> int:
    return int(torch.randint(limit, ()))


def chance(probability: float) -> bool:
    return uniform(0, 1) < probability


def pick(odds: Mapping[Option, float]) -> Option:
    return list(odds)[int(torch.multinomial(torch.tensor(list(odds.values()), dtype=torch.float64), 1))]


def blurred(x: Tensor, width: float | tuple[float, float]) -> Tensor:
    """Each channel of `(C, H, W)` under a Gaussian."""
    widths = width if isinstance(width, tuple) else (width, width)
    return torch.from_numpy(ndimage.gaussian_filter(x.numpy(), (0, *widths), truncate=3))
