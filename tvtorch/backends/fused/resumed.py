"""A short run of the stencil kernel from a given state, with gradients through both ends."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._utils.autodiff import Context, replayed_gradients
from ..._utils.devices import filled
from ...engine.solver import Settings
from ...problems.problem import Problem
from ...problems.terms import Unknowns
from .. import ops
from ..stencils import reference
from ..stencils.scheme import parse
from .primal_dual import Fusion


class ResumedRun(Fusion):
    """Equal steps of Chambolle–Pock, with the coefficients in `row`, for ever new data."""

    def __init__(self, problem: Problem, row: Sequence[float], steps: int, engine: str) -> None:
        super().__init__(problem, Settings(steps), False, engine)
        self.table = filled(row, self.data).repeat(1, steps, 1)

    def __call__(self, data: Tensor, primal: Unknowns, dual: Unknowns, frozen: bool) -> tuple[Unknowns, Unknowns]:
        """Goes on from a state. A `frozen` one is a fixed point, where backward reuses one Jacobian."""
        planes = self.planes
        x = planes.pack(primal[0][:, :, None] if len(primal) == 1 else torch.stack(primal, 2))
        y = planes.pack(dual[0] if len(dual) == 1 else torch.cat(dual, 2))
        problem = planes.pack(data[:, :, None]), self.radius, self.table
        x, y = map(planes.unpack, ops.resume(*problem, x, y, self.scheme, frozen))
        # The gradient of a split into one part would still be a copy.
        return (x.squeeze(2),) if len(primal) == 1 else x.unbind(2), (y,) if len(dual) == 1 else y.split(self.sizes, 2)


def _save(ctx: Context, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
    *tensors, ctx.scheme, ctx.frozen = inputs
    ctx.save_for_backward(*tensors)


def _backward(ctx: Context, *grads: Tensor) -> tuple[Tensor | None, ...]:
    data, radius, table, x, y = saved = ctx.saved_tensors

    def replayed(data: Tensor, radius: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return reference.resumed(parse(ctx.scheme), data, radius, table, x, y)

    if torch.is_grad_enabled():
        to_data, to_radius, to_x, to_y = replayed_gradients(replayed, [data, radius, x, y], grads)
    else:
        to_data, to_radius, to_x, to_y = ops.resume_backward(*saved, ctx.scheme, ctx.frozen, *grads)
    return to_data, to_radius, None, to_x, to_y, None, None


torch.library.register_autograd(ops.resume, _backward, setup_context=_save)
