"""Hands one-dimensional TV to the direct solver, and differentiates its result exactly."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._utils.autodiff import Context
from ...engine.solver import Settings
from ...problems.problem import Problem
from .. import ops
from .planes import Coefficients
from .primal_dual import KernelRun, KernelState


class DirectSolve:
    """TV of real signals, each channel by itself. `backends.dispatch` has checked that it fits."""

    engine = "cpu"

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem = problem
        self.settings = settings

    def run(self, coefficients: Coefficients, iteration: Tensor, start: KernelState | None) -> KernelRun:
        """Solves exactly. That needs no steps and no start, and counts as one iteration."""
        term: Any = self.problem.terms[0]
        data = self.problem.observation.data
        ((_, factor, _),) = term.stencil.rows[0]
        weight = (abs(factor) * term.penalty.radius[:, :, 0]).expand(*data.shape[:2], -1)
        image = ops.signal_tv(data.flatten(0, 1), weight.flatten(0, 1)).view(data.shape)
        end = None
        if self.settings.keeps_state:
            # Sums of rounded differences drift, so they are brought back into the multipliers' range.
            sums = (image - data).detach().cumsum(-1).clamp(-weight.detach(), weight.detach())
            dual = (pad(sums[..., :-1], (0, 1))[:, :, None] / factor,)
            end = KernelState((), dual, dual)
        # Between constant bounds, the bounded minimiser is the free one clipped.
        image = self.problem.projected(image)
        residual = 0 * image[:, :, 0].detach().sum(1)
        return KernelRun(image, end, torch.ones_like(iteration), residual == 0, residual)


def _save(ctx: Context, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
    ctx.save_for_backward(inputs[1], output)


def _backward(ctx: Context, grad: Tensor) -> tuple[Tensor, Tensor]:
    """The exact gradient: a constant piece is its data's mean, moved by its ends' weights over its length."""
    weight, image = ctx.saved_tensors
    jumps = pad(image.detach().diff(), (0, 1)).sign()
    ends = (jumps != 0) | (weight == 0)
    piece = pad(ends[:, :-1], (1, 0)).cumsum(1)
    sums, lengths = (torch.zeros_like(grad).scatter_add(1, piece, x) for x in (grad, torch.ones_like(grad)))
    means = (sums / lengths.clamp(min=1)).gather(1, piece)
    to_weight = -jumps * pad(means.diff(), (0, 1))
    return means, to_weight.sum_to_size(weight.shape)


torch.library.register_autograd(ops.signal_tv, _backward, setup_context=_save)
