"""What the loop needs from an algorithm."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor


@dataclass(frozen=True)
class Settings:
    iterations: int
    tol: float | None = None
    grad: str = "unroll"
    backend: str = "auto"


class Outcome(NamedTuple):
    image: Tensor
    state: Any  # None if a kernel was told that nobody needs it
    iterations: Tensor
    converged: Tensor


class Solver:
    """An algorithm bound to one problem.

    A state is a named tuple of batch-first tensors, or of tuples of them. A field `age`, if present, counts
    the steps that drive a schedule. It returns to zero when a warm start meets changed data.
    """

    # How many steps the adjoint of `frozen_step` needs, if not as many as the forward pass.
    adjoint_iterations: int | None = None

    def initial(self) -> Any:
        raise NotImplementedError

    def step(self, state: Any) -> Any:
        raise NotImplementedError

    def image(self, state: Any) -> Tensor:
        """The iterate whose change decides when to stop."""
        raise NotImplementedError

    def frozen_step(self, state: Any) -> Any:
        """A step without schedule or momentum, which leaves the minimiser in place."""
        return self.step(state)

    def momentum(self, age: Tensor) -> Tensor | None:
        """The extrapolation that speeds up `frozen_step`, and hence its adjoint."""
        return None

    def fused(self, state: Any, settings: Settings, keep_state: bool) -> Outcome | None:
        """The whole run from `state` (None for the initial one) in a kernel, if one fits."""
        return None


def newborn(like: Tensor) -> Tensor:
    """An `age` of zero for each sample."""
    return torch.zeros(like.shape[0], dtype=torch.int64, device=like.device)


def scheduled(values: Tensor, age: Tensor) -> Tensor:
    """A shared value, or the entry of a per-iteration vector that is due. The last entry repeats."""
    if values.ndim == 0:
        return values
    return values.index_select(0, age.clamp(max=len(values) - 1).flatten()).reshape(age.shape)
