"""What `kernel=` may say: a file, an array, a matrix as text, or a family with its numbers."""

import os
from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .. import operators
from .._utils.numbers import number
from .kernels import Kernels, kernels_in_file, kernels_in_text, prepared
from .targets import naming

FAMILIES: dict[str, Callable[..., Tensor]] = {
    "gaussian": operators.gaussian_kernel,
    "disc": operators.disc_kernel,
    "box": operators.box_kernel,
    "motion": operators.motion_kernel,
}
# A wider kernel is a typing error, and would fill the memory.
_WIDEST = {1: 1000, 3: 100}


def _of_family(family: str, numbers: list[float]) -> Tensor:
    widths = numbers[:1] if family == "motion" else numbers
    counts = {"motion": (1, 2), "gaussian": (1, 3)}.get(family, (1,))
    if len(numbers) not in counts or not all(0 < width < _WIDEST[len(widths)] for width in widths):
        raise ValueError("out of range")
    if len(numbers) < 3:
        return FAMILIES[family](*numbers)
    z, y, x = (operators.gaussian_kernel(width).sum(0) for width in numbers)
    return z[:, None, None] * y[:, None] * x


def _of_array(kernel: ArrayLike, volume: bool) -> Kernels:
    values = kernel.detach().cpu() if isinstance(kernel, Tensor) else torch.tensor(np.asarray(kernel).tolist())
    dims = 3 if volume and values.ndim > 2 else 2
    shape = (*[1] * dims, *values.shape)[-dims:]
    if values.is_complex() or not values.numel() or values.shape[: -dims - 1].numel() > 1 or not values.ndim:
        raise ValueError(
            f"a kernel must be one real array, or one for each channel along a first axis, got {values.dtype} "
            f"of shape {tuple(values.shape)}"
        )
    return prepared(values.double().reshape(-1, *shape))


def described(kernel: str | os.PathLike | ArrayLike, volume: bool) -> tuple[Kernels, str, list[float]]:
    """The kernels, and their family and numbers if they have them."""
    if not isinstance(kernel, str | os.PathLike):
        return _of_array(kernel, volume), "", []
    text = os.fsdecode(kernel)
    family, *words = text.lower().split(":")
    if os.path.exists(text) or (family not in FAMILIES and not text.startswith("[")):
        return kernels_in_file(text, volume), "", []
    if family not in FAMILIES:
        with naming("the kernel"):
            return kernels_in_text(text, volume), "", []
    try:
        numbers = list(map(number, words))
        values = _of_family(family, numbers)
    except ValueError as error:
        raise ValueError(
            f"the kernel {text}: write gaussian:1.5, gaussian:3:1:1, disc:3, box:5 or motion:15:45"
        ) from error
    if values.ndim == 3 and not volume:
        raise ValueError(f"the kernel {text}: a 3-D kernel needs volume=True (--volume)")
    return Kernels(values[None]), family, numbers
