"""The pointwise part of a step of the reweighted ADMM, in torch and as a kernel."""

from typing import Any

import torch
from torch import Tensor

from ...operators.stencil import Grid, Stencil
from ...prox.penalties import Norm, Penalty
from . import ops
from .fused import replayed_gradients
from .planes import Planes, scheme_text
from .scheme import parse


def fused_split_step(stencil: Stencil, norm: Any, image: Tensor, carry: Tensor, stride: float) -> tuple[Tensor, Tensor]:
    """`split_step` in a kernel, for a plain `Norm`."""
    planes = Planes(image, coupled=1 in norm.axes)
    scheme = scheme_text(False, planes, 1, [(stencil, norm)])
    packed = planes.pack(image[:, :, None]), planes.pack(carry), planes.spread(norm.radius)
    carry, pulled = map(planes.unpack, ops.split_step(*packed, stride, scheme))
    return carry, pulled.squeeze(2)


def split_step(
    stencil: Stencil, penalty: Penalty, image: Tensor, carry: Tensor, stride: float
) -> tuple[Tensor, Tensor]:
    """Update the scaled multiplier y = carry + stride·K image and shrink; return the new carry and Kᵀp."""
    slope = stencil(image)
    multiplier = torch.add(carry, slope, alpha=stride)
    projected = penalty.dual(multiplier + slope, image.real.new_ones(()))
    return torch.lerp(multiplier, projected - slope, stride), stencil.adjoint(projected)[0]


def _replay(image: Tensor, carry: Tensor, radius: Tensor, stride: float, text: str) -> tuple[Tensor, Tensor]:
    scheme = parse(text)
    (block,) = scheme.blocks
    stencil = Stencil(block.rows, 1, Grid.checked(scheme.dims))
    norm = Norm(radius[:, None], (1, 2) if block.isotropic else (1,))
    carry, pulled = split_step(stencil, norm, image, carry.unflatten(1, (scheme.channels, -1)), stride)
    return carry.flatten(1, 2), pulled


def _save(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    ctx.save_for_backward(*inputs[:3])
    ctx.constants = inputs[3:]


def _backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
    if torch.is_grad_enabled():
        return (
            *replayed_gradients(lambda *x: _replay(*x, *ctx.constants), ctx.saved_tensors, grads),
            None,
            None,
        )
    return *ops.split_step_backward(*ctx.saved_tensors, *ctx.constants, *grads), None, None


torch.library.register_autograd(ops.split_step, _backward, setup_context=_save)
