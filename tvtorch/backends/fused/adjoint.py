"""The gradient of a minimiser that a kernel has found to a tolerance, from the same kernel's adjoint steps."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.autodiff import Context
from ..._utils.tensors import tree_map
from ...engine.implicit import Fields, adjoint_settings
from ...engine.loop import iterate
from ...engine.solver import Settings, Solver
from .planes import Coefficients, first_table

# From the rows of a table, which of the samples run, and the gradient of a state, to what those steps add to the
# gradients of the problem's inputs, and the gradient of the state before them.
Stretch = Callable[[Tensor, Tensor, Fields], tuple[Fields, Fields]]


class _AdjointFields(NamedTuple):
    """The state of the adjoint run. A field has an axis for the samples, and one for their planes."""

    sums: Fields
    left: Fields
    iteration: Tensor


class KernelAdjoint(Solver[_AdjointFields]):
    """Adjoint steps at the minimiser. The stopping rule watches the gradient of the data, which is the first sum.

    Where a kernel keeps the data among other maps, `in_maps` finds it there, and the minimiser need not be unique.
    """

    fuses_steps = replays = True

    def __init__(
        self,
        stretch: Stretch,
        coefficients: Coefficients,
        settings: Settings,
        taken: Tensor,
        in_maps: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self.stretch = stretch
        self.coefficients = coefficients
        self.decay = coefficients.decay
        self.settings = adjoint_settings(settings, taken, is_unique=in_maps is None)
        self.samples = len(taken)
        self.in_maps = in_maps

    def solved(self, inputs: Fields, gradient: Fields) -> Fields:
        """The gradients of the problem's inputs, from that of the last state."""
        frozen = self.coefficients.frozen()
        self.table = first_table(frozen, self.settings.iterations * frozen.inner, gradient[0])
        first = _AdjointFields(
            self._by_sample(tuple(map(torch.zeros_like, inputs))),
            self._by_sample(gradient),
            gradient[0].new_zeros(self.samples, dtype=torch.int64),
        )
        return tuple(x.flatten(0, 1) for x in iterate(self, first, self.settings).state.sums)

    def _by_sample(self, fields: Fields) -> Fields:
        return tuple(x.unflatten(0, (self.samples, -1)) for x in fields)

    def take_steps(self, state: _AdjointFields, steps: int) -> _AdjointFields:
        inner, oldest = self.coefficients.inner, state.iteration.max()
        # Adjoint steps take the table from its last row to its first.
        rows = self.table[:, (oldest + steps) * inner - 1 - torch.arange(steps * inner, device=oldest.device)]
        added, left = map(
            self._by_sample, self.stretch(rows, state.iteration == oldest, tuple(x.flatten(0, 1) for x in state.left))
        )
        return _AdjointFields(tree_map(torch.add, state.sums, added), left, state.iteration + steps)

    def image(self, state: _AdjointFields) -> Tensor:
        return state.sums[0] if self.in_maps is None else self.in_maps(state.sums[1])


class Minimiser(torch.autograd.Function):
    """Returns `image`, whose gradient `backward(grad, *inputs)` takes to `inputs`. It keeps nothing but those."""

    @staticmethod
    def forward(
        ctx: Context, image: Tensor, backward: Callable[..., Sequence[Tensor | None]], *inputs: Tensor
    ) -> Tensor:
        ctx.gradients = backward
        ctx.save_for_backward(*inputs)
        return image.clone()

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *ctx.gradients(grad, *ctx.saved_tensors)
