"""Tests an operator against its adjoint."""

import torch
from torch import Tensor

from .._utils.checks import floating
from .._utils.tensors import squared
from .base import Operator
from .generic import as_operator


def check_adjoint(operator: Operator, x: Tensor, rtol: float | None = None) -> float:
    """Test ⟨Au, v⟩ = ⟨u, Aᴴv⟩ on random `u` shaped like `x`, and return the relative mismatch.

    Raises `ValueError` above `rtol`, by default 1e-4 in single and 1e-10 in double precision.
    """
    operator = as_operator(operator)
    generator = torch.Generator().manual_seed(0)

    def random_like(like: Tensor) -> Tensor:
        return torch.randn(like.shape, dtype=like.dtype, generator=generator).to(like.device)

    u = random_like(floating("x", x))
    image = operator(u)
    # Correlating v with Au keeps both products far from zero, so a wrong adjoint cannot hide in rounding.
    v = image + random_like(image) * squared(image).mean().sqrt()
    back = operator.adjoint(v)
    if back.shape != u.shape:
        raise ValueError(f"the adjoint returns shape {tuple(back.shape)} for images of shape {tuple(u.shape)}")
    left = (image.conj() * v).real.sum().item()
    right = (u.conj() * back).real.sum().item()
    mismatch = abs(left - right) / max(abs(left), abs(right), 1e-300)
    if not mismatch <= (rtol if rtol is not None else 1e-10 if x.real.dtype == torch.float64 else 1e-4):
        raise ValueError(
            f"{operator!r} and its adjoint disagree: <Au, v> = {left:.8g} but <u, A*v> = {right:.8g}; "
            "check the boundary rule and kernel flip, or let FunctionOperator derive the adjoint"
        )
    return mismatch
