"""Blur kernels that sum to one and are differentiable in their parameters.

A parameter is a number, giving a kernel `(size, size)`, or a tensor `(B,)`, giving `(B, 1, size, size)`.
The default size is the least odd one that holds the kernel.
"""

import math

import torch
from torch import Tensor

from .._utils.checks import count
from .._utils.tensors import is_readable
from ..prox.norms import safe_root


def _parameter(name: str, value: Tensor | float, positive: bool = True) -> Tensor:
    # `as_tensor` would move a tensor to the default device.
    value = value if isinstance(value, Tensor) else torch.as_tensor(value)
    value = value if value.is_floating_point() else value.to(torch.get_default_dtype())
    if value.ndim > 1 or (positive and is_readable(value) and not (value > 0).all()):
        raise ValueError(f"{name} must be a positive number or a vector of them, got {value.tolist()}")
    return value.reshape(-1, 1, 1, 1) if value.ndim else value


def _offsets(size: int | None, reach: Tensor) -> tuple[Tensor, Tensor]:
    size = 2 * math.ceil(max(reach.max().item(), 0)) + 1 if size is None else count("size", size)
    line = torch.arange(size, device=reach.device, dtype=reach.dtype) - (size - 1) / 2
    return line[:, None], line[None, :]


def _normalised(kernel: Tensor) -> Tensor:
    return kernel / kernel.sum((-2, -1), keepdim=True)


def _coverage(offset: Tensor, half_width: Tensor) -> Tensor:
    """How much of the pixel at `offset` lies in [−half_width, half_width]."""
    return (torch.minimum(offset + 0.5, half_width) - torch.maximum(offset - 0.5, -half_width)).clamp(min=0)


def gaussian_kernel(sigma: Tensor | float, size: int | None = None) -> Tensor:
    """A sampled Gaussian of standard deviation `sigma`, by default cut at three deviations."""
    sigma = _parameter("sigma", sigma)
    y, x = _offsets(size, 3 * sigma)
    square = y * y + x * x
    return _normalised(torch.exp((square.min() - square) / (2 * sigma * sigma)))


def box_kernel(width: Tensor | float, size: int | None = None) -> Tensor:
    """A uniform square of side `width`. Pixels that it covers in part count in part."""
    half = _parameter("width", width) / 2
    y, x = _offsets(size, half - 0.5)
    return _normalised(_coverage(y, half) * _coverage(x, half))


def disc_kernel(radius: Tensor | float, size: int | None = None) -> Tensor:
    """An out-of-focus blur: each pixel's share of a uniform disc, integrated over 16 strips."""
    radius = _parameter("radius", radius)
    y, x = _offsets(size, radius - 0.5)
    strips = [(index - 7.5) / 16 for index in range(16)]
    shares = [_coverage(x, safe_root((radius * radius - (y + strip) ** 2).clamp(min=0))) for strip in strips]
    kernel = torch.stack(shares).sum(0) + 1e-12 * (y * y + x * x < 1)
    return _normalised(kernel + kernel.mT)


def motion_kernel(length: Tensor | float, angle: Tensor | float = 0.0, size: int | None = None) -> Tensor:
    """A straight, anti-aliased streak of `length` pixels, `angle` degrees anticlockwise from horizontal."""
    half = (_parameter("length", length) - 1).clamp(min=0) / 2
    radians = torch.deg2rad(_parameter("angle", angle, positive=False).to(half))
    y, x = _offsets(size, half)
    along = x * radians.cos() - y * radians.sin()
    across = x * radians.sin() + y * radians.cos()
    distance = safe_root(across**2 + (along.abs() - half).clamp(min=0) ** 2)
    return _normalised((1 - distance).clamp(min=0))
