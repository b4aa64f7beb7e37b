"""The pointwise part of a step of the reweighted ADMM, in torch and as a kernel."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._utils.autodiff import Context, replayed_gradients
from ...operators.stencil import Stencil
from ...prox.penalties import Penalty
from .. import ops
from ..stencils import reference
from ..stencils.scheme import parse
from .planes import Planes, scheme_text
from .repeated import RepeatedPass

SplitStep = Callable[[Tensor, Tensor, float], tuple[Tensor, Tensor]]


def fused_split_step(engine: str, stencil: Stencil, norm: Any, like: Tensor) -> SplitStep:
    """`split_step` for one plain `Norm` and images like `like`, in a kernel."""
    planes = Planes(like, coupled=1 in norm.axes)
    run = RepeatedPass(
        "split", planes.spread(norm.radius), scheme_text(False, planes, 1, [(stencil, norm)], engine), engine
    )

    def step(image: Tensor, carry: Tensor, stride: float) -> tuple[Tensor, Tensor]:
        carry, pulled = map(planes.unpack, run(planes.pack(image[:, :, None]), planes.pack(carry), stride))
        return carry, pulled.squeeze(2)

    return step


def split_step(
    stencil: Stencil, penalty: Penalty, image: Tensor, carry: Tensor, stride: float
) -> tuple[Tensor, Tensor]:
    """Update the scaled multiplier y = carry + stride·K image and shrink; return the new carry and Kᵀp."""
    slope = stencil(image)
    multiplier = torch.add(carry, slope, alpha=stride)
    projected = penalty.dual(multiplier + slope, image.real.new_ones(()))
    return torch.lerp(multiplier, projected - slope, stride), stencil.adjoint(projected)[0]


def _save(ctx: Context, inputs: tuple, output: tuple[Tensor, ...]) -> None:
    ctx.save_for_backward(*inputs[:3])
    ctx.constants = inputs[3:]


def _backward(ctx: Context, *grads: Tensor) -> tuple[Tensor | None, ...]:
    saved = ctx.saved_tensors
    stride, text = ctx.constants
    if torch.is_grad_enabled():
        table = saved[0].new_full((1, 1), stride)
        return (
            *replayed_gradients(lambda *x: reference.passed(parse(text), "split", table, *x), saved, grads),
            None,
            None,
        )
    to_image, to_carry, to_radius = ops.split_step_backward(*saved, stride, text, *grads)
    return to_image, to_carry, to_radius.sum_to_size(saved[2].shape), None, None


torch.library.register_autograd(ops.split_step, _backward, setup_context=_save)
