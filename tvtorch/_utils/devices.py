"""What differs between devices: double precision, rounded matrix products, and the cost of copies."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from .internals import constant_when_compiled, has_transform, is_fake

_WITHOUT_DOUBLE = ("mps",)
_WITH_DOUBLE = ("cpu", "cuda", "meta")
_copies = WeakTensorKeyDictionary()


def default_device() -> torch.device:
    """Where new tensors go. In 2.6, torch's own answer overlooks `with torch.device(...)`."""
    return torch.empty(0).device


@constant_when_compiled
def widest(device: torch.device) -> torch.dtype:
    """The most precise real type that a device has. One that is not known is asked."""
    if device.type in _WITHOUT_DOUBLE:
        return torch.float32
    if device.type not in _WITH_DOUBLE:
        try:
            torch.zeros((), dtype=torch.float64, device=device)
        except (TypeError, RuntimeError):
            return torch.float32
    return torch.float64


def wide(x: Tensor) -> Tensor:
    """A real `x` in that type."""
    return x.to(widest(x.device))


@constant_when_compiled
def is_capturing() -> bool:
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def placed(x: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """`x` on `device`, without waiting for a GPU. A single number travels as an argument of a kernel, not as a copy."""
    if x.device.type != "cpu" or device.type == "cpu":
        return x.to(device, dtype)
    if x.ndim == 0:
        return torch.zeros((), dtype=dtype, device=device) + x.to(dtype)
    if device.type == "cuda" and is_capturing():
        raise RuntimeError(
            f"a tensor of shape {tuple(x.shape)} is on the CPU, and a CUDA graph cannot capture its copy; "
            "move the operator and the layer first, with .to(device)"
        )
    # Only CUDA has read the host's memory by the time that it returns. MPS could read it after it was freed.
    return x.to(dtype).to(device, non_blocking=device.type == "cuda")


def resident(table: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """`placed`, for a table that never changes. Its copy stays on the device for as long as the table lives."""
    if torch.compiler.is_compiling() or device.type == "cpu":
        return placed(table, device, dtype)
    copies = _copies.setdefault(table, {})
    if (device, dtype) in copies:
        return copies[device, dtype]
    with torch.inference_mode(False):
        copy = placed(table, device, dtype)
    if not (is_fake(copy) or has_transform()):
        copies[device, dtype] = copy
    return copy


def filled(values: Sequence[float], like: Tensor) -> Tensor:
    """A short vector made on the device of `like`, without a copy from the host."""
    if like.device.type == "cpu":
        return torch.tensor(values, dtype=like.dtype, device=like.device)
    return torch.stack([like.new_full((), value) for value in values])


@constant_when_compiled
def products_are_rounded() -> bool:
    """Whether the user lets torch multiply float32 matrices in TF32 or bfloat16."""
    backends: Any = torch.backends
    if not hasattr(backends, "fp32_precision"):
        return torch.get_float32_matmul_precision() != "highest"
    settings = (backends.cuda.matmul.fp32_precision, backends.mkldnn.matmul.fp32_precision)
    return any(setting in ("tf32", "bf16") for setting in settings)


def product(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b` to full precision. TF32 keeps three digits, and a solver would stall at that error."""
    is_single = a.dtype in (torch.float32, torch.complex64)
    if not (is_single and products_are_rounded() and widest(a.device) == torch.float64):
        # `matmul` would reshape a batch of matrices for nothing.
        return torch.bmm(a, b) if a.ndim == b.ndim == 3 and a.shape[0] == b.shape[0] else a @ b
    double = torch.promote_types(a.dtype, torch.float64)
    return (a.to(double) @ b.to(double)).to(a.dtype)
