"""Measurements that are not linear."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .base import Operator

_NEEDS_START = "give the start as init=, such as a flat picture of the right shape"


class Nonlinear(Operator):
    """A measurement `fn(u)` that is smooth but not linear, such as a camera's curve or a magnitude without its phase.

    A layer then minimises `R(u) + ½‖fn(u) − f‖²` from `init=`, and finds a local minimum. Without `init` it starts
    from the data, if that has the picture's shape. Gradients reach every tensor that `fn` uses.

    Args:
        fn: a function or module of a batch `(B, C, H, W)`. It must treat the samples separately, and stay in torch.

    Examples:
        >>> squared = Nonlinear(torch.square)
        >>> TV(0.0)(torch.full((2, 2), 0.25), squared)
        tensor([[0.5000, 0.5000],
                [0.5000, 0.5000]])
    """

    is_linear = False
    # The picture that a layer starts from, once it is prepared for a call.
    start: Tensor | None = None

    def __init__(self, fn: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        if isinstance(fn, type) or not (callable(fn) or hasattr(fn, "A")):
            raise TypeError(f"Nonlinear needs a function or a module, got {fn!r}")
        self.fn: Any = fn

    def forward(self, x: Tensor) -> Tensor:
        # Calling a physics of deepinv would add its noise.
        return getattr(self.fn, "A", self.fn)(x)

    def adjoint(self, y: Tensor) -> Tensor:
        raise TypeError("a Nonlinear operator has no adjoint, and serves only as the measurement of a layer")

    def __repr__(self) -> str:
        return f"Nonlinear({getattr(self.fn, '__name__', type(self.fn).__name__)})"

    def zero_unmeasured(self, y: Tensor) -> Tensor:
        return self.fn.zero_unmeasured(y) if isinstance(self.fn, Operator) else y

    @torch.no_grad()
    def _explains(self, start: Tensor, y: Tensor) -> bool:
        try:
            return self(start).shape == y.shape
        except (RuntimeError, ValueError, IndexError, AssertionError):  # it does not take that shape
            return False

    def started_at(self, start: Tensor | None, y: Tensor) -> "Nonlinear":
        """This operator for the batch `y`, with the caller's start, or else with the data as the start."""
        if start is None:
            # A function that makes channels may broadcast over them as well.
            if not self._explains(y, y) or (y.shape[1] > 1 and self._explains(y[:, :1], y)):
                raise ValueError(f"data of shape {tuple(y.shape)} does not tell the picture's shape; {_NEEDS_START}")
            start = y
        else:
            with torch.no_grad():
                predicted = self(start)
            if predicted.shape != y.shape:
                raise ValueError(
                    f"the operator takes init of shape {tuple(start.shape)} to {tuple(predicted.shape)}, "
                    f"but the data has shape {tuple(y.shape)}"
                )
        prepared = self.copied()
        prepared.start = start
        return prepared

    def first_guess(self, y: Tensor) -> Tensor:
        return self.adjoint(y) if self.start is None else self.start
