"""Argument checks whose messages give the value and the remedy."""

from collections.abc import Collection
from numbers import Integral
from typing import TypeVar

import torch
from torch import Tensor

Choice = TypeVar("Choice")


def choice(name: str, value: Choice, options: Collection[object]) -> Choice:
    if isinstance(value, Tensor) or value not in tuple(options):
        raise ValueError(f"{name}={value!r} is not available here; use one of {tuple(options)}")
    return value


def count(name: str, value: object, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}")
    return int(value)


def optional_count(name: str, value: object, minimum: int = 1) -> int | None:
    return None if value is None else count(name, value, minimum)


def floating(name: str, x: object) -> Tensor:
    """Return `x` if it is a real or complex floating-point tensor."""
    if not isinstance(x, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(x).__name__}; convert it with torch.as_tensor")
    if not (x.is_floating_point() or x.is_complex()):
        scale = f" / {torch.iinfo(x.dtype).max}" if x.dtype in (torch.uint8, torch.uint16) else ""
        raise TypeError(
            f"{name} has dtype {x.dtype}, but a floating-point tensor is needed; "
            f"convert it with x.float(){scale}, since default parameters suit values in [0, 1]"
        )
    return x


def broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    fits = all(n == 1 or n == m for n, m in zip(shape[::-1], target[::-1], strict=False))
    return len(shape) <= len(target) and fits
