"""A whole run of FISTA under a softmax in the CPU's kernel. An image with its classes is one volume to that."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._utils.autodiff import Context, replayed_gradients
from ...operators.stencil import Stencil
from ...operators.taps import along
from ...prox.penalties import Norm
from ..stencils.scheme import Scheme


def _volumes(field: Tensor) -> np.ndarray:
    """`(B, C, K, H, W)` as a view `(B, K, H, C, W)`."""
    return field.numpy(force=True).transpose(0, 2, 3, 1, 4)


class SoftmaxRun:
    """The kernel of `TVSoftmax`, for one norm of a stencil on each class of scores `(B, C, H, W)`."""

    def __init__(self, stencil: Stencil, norm: Norm) -> None:
        block = along(stencil.rows, {-2: -3, -1: -1}), 2 in norm.axes, norm.radius.shape[2]
        self.scheme = repr(tuple(Scheme(True, 3, 1, 1, (block,), stencil.grid.periodic, softmax=True)))  # type: ignore[arg-type]

    def __call__(self, scores: Tensor, radius: Tensor, momenta: Tensor, size: Tensor, in_torch: Callable) -> Tensor:
        """The logits after a step for each of `momenta`, which are those that follow it.

        `in_torch(scores, radius)` gives the same, for second derivatives.
        """
        ones = torch.ones_like(momenta)
        table = torch.stack([momenta, ones, size * ones, ones, ones], 1)
        # A first step of size zero makes the first probabilities. The last neither extrapolates nor takes the softmax.
        table = torch.cat([pad(ones[None, :1].repeat(1, 2), (3, 0)), table])
        table[-1, 0] = table[-1, -1] = 0
        radius = radius.expand(len(scores), *radius.shape[1:])
        return _SoftmaxFunction.apply(scores, radius, table[None], self.scheme, in_torch)


def _job(scores: Tensor, radius: Tensor, table: Tensor, scheme: str) -> Any:
    from ..cpu.primal_dual import Job

    data, radii = _volumes(scores.contiguous()[:, :, None]), _volumes(radius.contiguous())
    return Job(data, radii, table.numpy(force=True), None, scheme, torch.get_num_threads())


class _SoftmaxFunction(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, scores: Tensor, radius: Tensor, table: Tensor, scheme: str, in_torch: Callable) -> Tensor:
        ctx.scheme, ctx.in_torch = scheme, in_torch
        ctx.save_for_backward(scores, radius, table)
        logits = scores.new_empty(scores.shape)
        job = _job(scores, radius, table, scheme)
        job.forward(job.all_steps(), _volumes(logits[:, :, None]), None)
        return logits

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[Tensor | None, ...]:
        scores, radius, table = ctx.saved_tensors
        if torch.is_grad_enabled():
            return *replayed_gradients(ctx.in_torch, [scores, radius], grad), None, None, None
        to_scores, to_radius = scores.new_empty(scores.shape), radius.new_empty(radius.shape)
        job = _job(scores, radius, table, ctx.scheme)
        job.backward(
            job.all_steps(), _volumes(grad[:, :, None]), _volumes(to_scores[:, :, None]), _volumes(to_radius), False
        )
        return to_scores, to_radius, None, None, None
