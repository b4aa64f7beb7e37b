"""The gradient of a minimiser, from the adjoint of one frozen step. Its memory ignores the depth."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.autodiff import Context
from .._utils.tensors import is_continuous, leaves, per_sample, rows, tree_map
from .loop import iterate, where_running
from .solver import Settings, Solver, Variables, zero_age


class _AdjointState(NamedTuple):
    current: tuple[Tensor, ...]
    previous: tuple[Tensor, ...]
    age: Tensor


class _Adjoint(Solver):
    """Repeats λ ← g + Jᵀλ, where J is the Jacobian of `after` with respect to `before`.

    It converges as the frozen step does near its fixed point, and takes the same momentum. With `depths`, each
    sample stands still at that age.
    """

    def __init__(
        self,
        solver: Solver,
        before: list[Tensor],
        after: list[Tensor],
        grads: tuple[Tensor, ...],
        depths: Tensor | None,
    ) -> None:
        self.depths = depths
        self.solver = solver
        self.before = before
        self.after = after
        self.grads = grads

    def initial(self) -> _AdjointState:
        return _AdjointState(self.grads, tree_map(torch.zeros_like, self.grads), zero_age(self.grads[0]) + 1)

    def step(self, state: _AdjointState) -> _AdjointState:
        ahead = state.current
        momentum = self.solver.momentum(state.age)
        if momentum is not None:
            ahead = tree_map(lambda new, old: new + per_sample(momentum, new) * (new - old), ahead, state.previous)
        live = [index for index, value in enumerate(self.after) if value.requires_grad]
        pulled = torch.autograd.grad(
            [self.after[i] for i in live],
            self.before,
            [ahead[i] for i in live],
            retain_graph=True,
            allow_unused=True,
        )
        current = tuple(g if p is None else g + p for g, p in zip(self.grads, pulled, strict=True))
        moved = _AdjointState(current, state.current, state.age + 1)
        return moved if self.depths is None else where_running(state.age < self.depths, moved, state)

    def image(self, state: _AdjointState) -> Tensor:
        return torch.cat([rows(value) for value in state.current], 1)


class _FixedPoint(torch.autograd.Function):
    """Returns the minimiser, and sends the solved adjoint back through the frozen step."""

    @staticmethod
    def forward(
        ctx: Context, solver: Solver, plan: tuple[Settings, Tensor | None], before: list[Tensor], *after: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.solver = solver
        ctx.settings, ctx.depths = plan
        ctx.before = before
        ctx.save_for_backward(*after)
        return tuple(value.detach().clone() for value in before)

    @staticmethod
    def backward(ctx: Context, *grads: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        adjoint = _Adjoint(ctx.solver, ctx.before, list(ctx.saved_tensors), grads, ctx.depths)
        return None, None, None, *iterate(adjoint, adjoint.initial(), ctx.settings).state.current


def refuse_second_derivative() -> None:
    if torch.is_grad_enabled():
        raise RuntimeError(
            "grad='implicit', which a very long run takes by itself, gives first derivatives only; "
            "use grad='unroll' and set iterations, with create_graph=True"
        )


def attach(solver: Solver, state: Variables, settings: Settings, taken: Tensor) -> Variables:
    """`state`, found without gradients in `taken` steps, as a differentiable function of the solver's problem."""
    if not any(x.requires_grad for x in leaves(solver.frozen_step(state))):
        return state
    state = tree_map(lambda x: x.detach().requires_grad_(is_continuous(x)), state)
    before = [x for x in leaves(state) if is_continuous(x)]
    after = [x for x in leaves(solver.frozen_step(state)) if is_continuous(x)]
    settings = replace(settings, grad="unroll", backend="torch", contrast=None, margins=(), measures=False)
    depths = None
    if settings.least > 1:
        # The default depth has settled, and the adjoint converges at the same rate.
        settings = replace(settings, iterations=int(taken.max()), tol=None, least=1)
        depths = taken if (taken < settings.iterations).any() else None
    steps = settings.iterations - 1 if solver.adjoint_iterations is None else solver.adjoint_iterations
    settings = replace(settings, iterations=steps, tol=settings.tol if steps else None)
    attached = iter(_FixedPoint.apply(solver, (settings, depths), before, *after))
    return tree_map(lambda x: next(attached) if is_continuous(x) else x, state)
