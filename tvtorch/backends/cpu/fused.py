"""Hands a denoising problem made of stencils and norms to the fused kernel, and differentiates the result."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...engine.implicit import refuse_second_derivative
from ...engine.solver import Settings
from ...operators.stencil import Grid, Stencil
from ...problems.problem import Problem
from ...problems.terms import StencilTerm
from ...prox.norms import project
from ...prox.penalties import Norm
from . import ops
from .planes import Planes, coefficient_table, ending_at, scheme_text
from .scheme import parse

# Coupled channels are unrolled in the machine code, so many of them stay on the torch path.
MOST_COUPLED = 8


class KernelState(NamedTuple):
    """x, y and e of `kernels.scheme.Scheme`. After an inertial run, `extra` is the dual and `dual` its predecessor."""

    primal: tuple[Tensor, ...]
    dual: tuple[Tensor, ...]
    extra: tuple[Tensor, ...]


def kernel_accepts(data: Tensor, steps: Sequence[Tensor] = ()) -> bool:
    """Kernels run on the CPU and do not differentiate with respect to step sizes."""
    return data.device.type == "cpu" and not (torch.is_grad_enabled() and any(s.requires_grad for s in steps))


class Fusion:
    def __init__(self, problem: Problem, parts: list[tuple[Stencil, Norm]], settings: Settings, inertial: bool) -> None:
        self.settings, self.inertial, data = settings, inertial, problem.observation.data
        self.planes = Planes(data, coupled=1 in parts[0][1].axes)
        self.data = self.planes.pack(data[:, :, None])
        self.sizes = [stencil.size for stencil, _ in parts]
        self.unknowns = problem.unknowns
        space = torch.broadcast_shapes(*[norm.radius.shape[3:] for _, norm in parts]) if len(parts) > 1 else None
        radii = [self.planes.spread(norm.radius) for _, norm in parts]
        self.radius = radii[0] if space is None else torch.cat([r.expand(-1, -1, *space) for r in radii], 1)
        self.scheme = scheme_text(inertial, self.planes, problem.unknowns, parts)

    @staticmethod
    def fitting(problem: Problem, settings: Settings, steps: list[Tensor], inertial: bool) -> "Fusion | None":
        if not kernel_accepts(problem.observation.data, steps) or problem.constraint is not None:
            return None
        if settings.grad == "implicit" and not (inertial and settings.tol is None):
            return None
        parts = []
        for term in problem.terms:
            if not (isinstance(term, StencilTerm) and type(term.penalty) is Norm) or term.stencil.grid.periodic:
                return None
            parts.append((term.stencil, term.penalty))
        fusion = Fusion(problem, parts, settings, inertial)
        return fusion if fusion.planes.group <= MOST_COUPLED else None

    def _pack(self, state: KernelState) -> Tensor:
        fields = [torch.stack(state.primal, 2), torch.cat(state.dual, 2), torch.cat(state.extra, 2)]
        return torch.cat([self.planes.pack(field.detach()) for field in fields], 1)

    def _unpack(self, packed: Tensor) -> KernelState:
        sizes = [self.planes.group * n for n in (self.unknowns, sum(self.sizes), sum(self.sizes))]
        primal, dual, extra = (self.planes.unpack(part) for part in packed.detach().split(sizes, 1))
        return KernelState(primal.unbind(2), dual.split(self.sizes, 2), extra.split(self.sizes, 2))

    def run(
        self,
        coefficients: Callable[[Tensor], list[Tensor | float]],
        age: Tensor,
        start: KernelState | None,
        before: Tensor,
        keep_state: bool,
    ) -> tuple[Tensor, KernelState | None, Tensor, Tensor]:
        """The image, the state, and each sample's iterations and convergence. `before` is the start's image."""
        settings, repeats = self.settings, self.planes.per_sample
        shared = start is None and settings.tol is None
        index = torch.arange(settings.iterations, device=age.device)
        ages = (age[:1] if shared else age.repeat_interleave(repeats))[:, None] + index
        table = coefficient_table(coefficients, ages, self.data)
        packed = None if start is None else self._pack(start)
        count, converged = torch.full_like(age, settings.iterations), age < 0
        if settings.tol is not None:
            # A first pass finds each sample's depth, so that the second, and backward, have a fixed one.
            before = self.planes.pack(before.detach()[:, :, None])
            problem = (self.data.detach(), self.radius.detach(), table, packed, self.scheme)
            count, converged = ops.primal_dual_stopping(*problem, before, age.shape[0], settings.tol)
        counts = count.repeat_interleave(repeats)
        if self.inertial:
            table = ending_at(table, index == counts[: table.shape[0], None] - 1)
        implicit = settings.grad == "implicit"
        image, final = ops.primal_dual(self.data, self.radius, table, packed, self.scheme, counts, implicit, keep_state)
        return (
            self.planes.unpack(image).squeeze(2),
            self._unpack(final) if keep_state else None,
            count,
            converged,
        )


def replay(data: Tensor, radius: Tensor, table: Tensor, start: Tensor | None, text: str, counts: Tensor) -> Tensor:
    """What the kernel computes, in torch operations, which can be differentiated any number of times."""
    scheme = parse(text)
    rows = tuple(row for block in scheme.blocks for row in block.rows)
    stencil, sizes = (
        Stencil(rows, scheme.unknowns, Grid.checked(scheme.dims)),
        [len(b.rows) for b in scheme.blocks],
    )
    state = data.new_zeros(len(data), sum(scheme.state_sizes), *data.shape[2:]) if start is None else start
    primal, dual, extra = (x.unflatten(1, (scheme.channels, -1)) for x in state.split(scheme.state_sizes, 1))
    observed = (torch.arange(scheme.unknowns) == 0).reshape(-1, *[1] * scheme.dims)
    target = data[:, :, None] * observed
    if start is None or scheme.inertial:
        primal = target if start is None else primal + (target - target.detach())
    radii = radius[:, None].split([block.radii for block in scheme.blocks], 2)
    for index in range(int(counts.max())):
        row = table[:, index].reshape(len(table), 1, -1, *[1] * scheme.dims)
        theta, relaxation, *sigmas, steps = row.split([1] * (2 + len(sizes)) + [scheme.unknowns], 2)
        bases, slopes = (
            (extra if scheme.inertial else dual).split(sizes, 2),
            stencil(*primal.unbind(2)).split(sizes, 2),
        )
        parts = zip(scheme.blocks, bases, sigmas, slopes, radii, strict=True)
        new = torch.cat([project(y + s * g, r, (1, 2) if block.isotropic else 1) for block, y, s, g, r in parts], 2)
        extra, dual = new + theta * (new - dual), dual + relaxation * (new - dual)
        move = steps * (torch.stack(stencil.adjoint(extra), 2) + (primal - target) * observed)
        primal = primal - move * (index < counts).reshape(-1, *[1] * (primal.ndim - 1))
    return primal[:, :, 0]


def replayed_gradients(replayed: Callable[..., Any], inputs: Sequence[Tensor], grads: Any) -> list[Tensor | None]:
    """A kernel's gradients through its torch twin, with the graph that second derivatives need."""
    # Views keep autograd from also following the paths by which one input depends on another.
    inputs = [x.view_as(x) for x in inputs]
    wanted = [x for x in inputs if x.requires_grad]
    found = iter(torch.autograd.grad(replayed(*inputs), wanted, grads, create_graph=True, allow_unused=True))
    return [next(found) if x.requires_grad else None for x in inputs]


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    data, radius, table, start, ctx.scheme, counts, ctx.implicit, _ = inputs
    ctx.mark_non_differentiable(output[1])
    ctx.save_for_backward(data, radius, table, output[1] if ctx.implicit else start, counts)


def _backward(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
    data, radius, table, start, counts = ctx.saved_tensors
    if ctx.implicit:
        refuse_second_derivative()
        # The frozen projection belongs to one step size, so only the momentum may vary.
        table = torch.cat([table[..., :2], table[:, :1, 2:].expand(-1, table.shape[1], -1)], 2)
    if torch.is_grad_enabled():
        grads = replayed_gradients(lambda f, r: replay(f, r, table, start, ctx.scheme, counts), [data, radius], grad)
    else:
        grads = ops.primal_dual_backward(data, radius, table, start, ctx.scheme, counts, grad, ctx.implicit)
    return *grads, *[None] * 6


torch.library.register_autograd(ops.primal_dual, _backward, setup_context=_save)
