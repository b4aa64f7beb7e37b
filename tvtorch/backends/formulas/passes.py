"""Formulas under autograd: one pass of a kernel, or many steps in one call of the CPU's."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._utils.autodiff import Context, have_memory, is_plain_backward, replayed_gradients
from ..._utils.internals import needed_gradients
from ..._utils.tensors import needs_gradients
from .graph import NUMBERS, adjoint_text
from .runners import Frame, bound_formula, in_torch, launched


class Pass(NamedTuple):
    text: str
    frame: Frame
    # The inputs up to this one always get a gradient. A state needs none at first, which would be another kernel.
    states: int = 0
    # The numbers that need no gradient.
    idle: frozenset[int] = frozenset()
    # Inputs that are returned after the outputs. A later pass that takes them from here hands its gradient back,
    # and this one's kernel adds to that, which spares autograd a launch and a sweep through memory for each.
    passed_on: tuple[int, ...] = ()
    # For an `Iteration`: the transform's matrices, and the only planes whose results count.
    factors: Sequence[Any] = ()
    planes: Sequence[int] | None = None

    def __call__(self, inputs: Sequence[Tensor]) -> Sequence[Tensor]:
        return _Once.apply(self, *inputs) if needs_gradients(*inputs) else launched(self.text, self.frame, inputs)

    def wanted(self, ctx: Context) -> tuple[int, ...]:
        """The inputs that the adjoint gives a gradient."""
        return tuple(i for i, is_needed in enumerate(needed_gradients(ctx)) if is_needed or NUMBERS < i <= self.states)


def _gradients(ctx: Context, found: dict[int, Tensor]) -> tuple[Tensor | None, ...]:
    return None, *[found.get(index) if is_needed else None for index, is_needed in enumerate(ctx.needs_input_grad[1:])]


class _Once(torch.autograd.Function):
    """Keeps only its inputs. The adjoint computes again what it needs, and is itself a pass with gradients."""

    @staticmethod
    def forward(ctx: Context, run: Pass, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.run = run
        ctx.save_for_backward(*inputs)
        return *launched(run.text, run.frame, inputs), *[inputs[index] for index in run.passed_on]

    @staticmethod
    def backward(ctx: Context, *grads: Tensor) -> tuple[Tensor | None, ...]:
        run = ctx.run
        wanted = tuple(sorted({*run.wanted(ctx), *run.passed_on}))
        if not wanted:
            return _gradients(ctx, {})
        text = adjoint_text(run.text, wanted, run.passed_on, run.idle)
        inputs = [*ctx.saved_tensors, *[grad.contiguous() for grad in grads]]
        found = (
            Pass(text, run.frame, idle=run.idle)(inputs) if have_memory(grads) else in_torch(text, run.frame, inputs)
        )
        return _gradients(ctx, dict(zip(wanted, found, strict=True)))


class Iteration(torch.autograd.Function):
    """A step for each row of the numbers `(step, plane, column)`. It keeps only the state that they start from.

    On small images, calling a kernel and recording it for autograd take longer than the arithmetic. Here a thread takes
    all the steps on one plane while that is in its cache, transforms included.
    """

    @staticmethod
    def forward(ctx: Context, run: Pass, table: Tensor, *fields: Tensor) -> tuple[Tensor, ...]:
        from ..cpu.formulas import iterate

        ctx.run = run
        ctx.save_for_backward(table, *fields)
        results = [x.new_empty(x.shape) for x in fields[: run.states]]
        step = bound_formula(run.text, run.frame, [table[0], *fields])
        iterate(step, [x.data_ptr() for x in (table, *fields, *results)], len(table), run.factors, run.planes)
        return tuple(results)

    @staticmethod
    def backward(ctx: Context, *grads: Tensor) -> tuple[Tensor | None, ...]:
        from ..cpu.formulas import iterate_adjoint

        run, (table, *fields) = ctx.run, ctx.saved_tensors

        def replay(table: Tensor, *fields: Tensor) -> Sequence[Tensor]:
            for row in table:
                fields = *in_torch(run.text, run.frame, [row, *fields]), *fields[run.states :]
            return fields[: run.states]

        if not is_plain_backward(grads):
            with torch.enable_grad():
                return None, *replayed_gradients(replay, [table, *fields], grads)
        wanted = run.wanted(ctx)
        # Every step adds to the gradient of a field that they share.
        shared = tuple(index for index in wanted if index > run.states)
        found = {index + 1: grad.new_empty(grad.shape) for index, grad in enumerate(grads)}
        found |= {index: table.new_zeros(fields[index - 1].shape) for index in shared}
        given = [*[grad.contiguous() for grad in grads], *[found[index] for index in shared]]
        results = [found[index].data_ptr() if index in found else 0 for index in wanted]
        sums = iterate_adjoint(
            bound_formula(run.text, run.frame, [table[0], *fields]),
            bound_formula(adjoint_text(run.text, wanted, shared, run.idle), run.frame, [table[0], *fields, *given]),
            [x.data_ptr() for x in (table, *fields, *given)] + results,
            len(table),
            run.factors,
        )
        return _gradients(ctx, found | ({NUMBERS: torch.from_numpy(sums)} if NUMBERS in wanted else {}))
