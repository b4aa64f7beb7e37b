"""Hands a problem of stencils, norms and a pointwise data term to the fused kernel, and differentiates the result."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._utils.autodiff import Context, replayed_gradients
from ..._utils.devices import filled
from ..._utils.tensors import can_branch_on, needs_gradients, rows
from ...engine.implicit import Fields, further_steps
from ...engine.solver import Settings
from ...engine.stopping import check_steps, extrapolation, has_lead
from ...operators.stencil import Stencil
from ...problems.optimality import GapScale
from ...problems.problem import Problem
from ...prox.misfits import Box
from ...prox.penalties import Norm
from .. import ops
from ..stencils import reference
from ..stencils.scheme import Scheme, parse
from .adjoint import KernelAdjoint, Minimiser
from .fidelity import NO_FIDELITY, Fidelity, fidelity_of
from .planes import Coefficients, coefficient_table, ending, first_table, planes_for, scheme_text


class KernelState(NamedTuple):
    """x, y and e of `scheme.Scheme`. After an inertial run, `extra` is the dual and `dual` its predecessor."""

    primal: tuple[Tensor, ...]
    dual: tuple[Tensor, ...]
    extra: tuple[Tensor, ...]


def _joined(radii: list[Tensor]) -> Tensor:
    """All terms' weights in one tensor, which stays a broadcast wherever all of them are."""
    if len(radii) == 1:
        return radii[0]
    space = torch.broadcast_shapes(*[radius.shape[2:] for radius in radii])
    return torch.cat([radius.expand(-1, -1, *space) for radius in radii], 1)


class KernelRun(NamedTuple):
    image: Tensor
    state: KernelState | None
    iterations: Tensor
    converged: Tensor
    residual: Tensor | None = None


def check_arguments(
    problem: Problem, settings: Settings, iteration: Tensor, coefficients: Coefficients
) -> tuple[list[int], Tensor, Tensor, float]:
    """The first four fields of `checks.Checks`, for samples at this iteration."""
    steps = check_steps(settings) if has_lead(settings) else [0, *check_steps(settings)]
    steps = [step * coefficients.inner for step in steps]
    assert settings.contrast is not None
    contrast = settings.contrast()
    with torch.no_grad():
        iteration_numbers = (iteration + filled(steps, iteration)[:, None]).to(contrast)
        pixels = rows(problem.observation.data).shape[1]
        factors = extrapolation(iteration_numbers.roll(1, 0), iteration_numbers, coefficients.decay) / (
            contrast * pixels**0.5
        )
        gap_scale = torch.stack(GapScale.of(problem, problem.terms, contrast))
    # No residual is below a negative tolerance.
    return steps, factors, gap_scale, -1.0 if settings.tol is None else settings.tol


def fidelity_in(problem: Problem) -> Fidelity | None:
    """What takes the place of the plain square in the kernel, with the bounds."""
    fidelity = NO_FIDELITY if problem.is_denoising else fidelity_of(problem.data_as_term().penalty)
    assert problem.constraint is None or isinstance(problem.constraint, Box)
    return fidelity and fidelity.within(problem.constraint)


class Fusion:
    """A problem of stencils and norms in the kernel's layout. `backends.dispatch` has checked that it fits."""

    def __init__(self, problem: Problem, settings: Settings, inertial: bool, engine: str) -> None:
        terms: Any = problem.terms
        parts: list[tuple[Stencil, Norm]] = [(term.stencil, term.penalty) for term in terms]
        start = problem.observation.start
        fidelity = fidelity_in(problem)
        assert fidelity is not None
        self.problem = problem
        self.settings = settings
        self.inertial = inertial
        self.engine = engine
        self.unknowns = problem.unknowns
        self.sizes = [stencil.size for stencil, _ in parts]
        self.planes = planes_for(start, 1 in parts[0][1].axes, engine)
        self.data = self.planes.pack((start if fidelity.name else problem.observation.data)[:, :, None])
        maps = [self.planes.spread(norm.radius) for _, norm in parts]
        if fidelity.maps:
            maps.append(self.planes.pack(fidelity.stacked(start, 2).expand(*start.shape[:2], *[-1] * (start.ndim - 1))))
        self.radius = _joined(maps)
        self.scheme = scheme_text(inertial, self.planes, problem.unknowns, parts, engine, fidelity)

    def _pack(self, state: KernelState) -> Tensor:
        fields = [torch.stack(state.primal, 2), torch.cat(state.dual, 2), torch.cat(state.extra, 2)]
        return torch.cat([self.planes.pack(field.detach()) for field in fields], 1)

    def _unpack(self, packed: Tensor) -> KernelState:
        sizes = [self.planes.group * n for n in (self.unknowns, sum(self.sizes), sum(self.sizes))]
        primal, dual, extra = (self.planes.unpack(part) for part in packed.detach().split(sizes, 1))
        return KernelState(primal.unbind(2), dual.split(self.sizes, 2), extra.split(self.sizes, 2))

    def _table(self, coefficients: Coefficients, steps: int, iteration: Tensor, is_warm: bool) -> Tensor:
        """The coefficients of every step: one set for all planes, or in a warm start one for each."""
        depth = steps * coefficients.inner
        if is_warm:
            first_iterations = iteration.repeat_interleave(self.planes.per_sample)
            return coefficient_table(
                coefficients, first_iterations[:, None] + torch.arange(depth, device=iteration.device), self.data
            )
        table = first_table(coefficients, depth, self.data)
        if not self.inertial or self.problem.constraint is None:
            return table
        # FISTA's first image is the clipped data, which a step of size zero makes.
        return torch.cat([pad(table.new_ones(1, 1, 1), (table.shape[2] - 1, 0)), table], 1)

    def run(self, coefficients: Coefficients, iteration: Tensor, start: KernelState | None) -> KernelRun:
        """Run from `start`, or from the first guess if it is `None`."""
        settings = self.settings
        packed_start = None if start is None else self._pack(start)
        table = self._table(coefficients, settings.iterations, iteration, is_warm=start is not None)
        lead = table.shape[1] - settings.iterations * coefficients.inner
        inputs = self.data, self.radius
        has_adjoint_run = settings.grad == "implicit" and settings.tol is not None
        flags = settings.grad == "implicit" and not has_adjoint_run, settings.keeps_state
        data, radius = [x.detach() for x in inputs] if has_adjoint_run else inputs
        if check_steps(settings):
            marks, *rule = check_arguments(self.problem, settings, iteration, coefficients)
            checks: Any = [mark + lead for mark in marks], *rule
            problem = data, radius, table, packed_start, self.scheme
            image, packed_end, steps, residual = ops.primal_dual_checked(*problem, *checks, *flags)
            converged = residual <= checks[-1]
        else:
            depths = iteration.new_full(self.data.shape[:1], table.shape[1])
            problem = data, radius, ending(table) if self.inertial else table, packed_start, self.scheme
            image, packed_end = ops.primal_dual(*problem, depths, *flags)
            steps = depths[: iteration.shape[0]]
            converged = iteration < 0
            residual = None
        end = self._unpack(packed_end) if settings.keeps_state else None
        iterations = (steps - lead) // coefficients.inner if lead or coefficients.inner > 1 else steps
        if has_adjoint_run and needs_gradients(*inputs):
            assert residual is not None
            taken = iterations + further_steps(settings, residual)
            backward = partial(self._of_minimiser, coefficients, iteration, packed_start, taken)
            image = Minimiser.apply(image, backward, *inputs)
        return KernelRun(self.planes.unpack(image).squeeze(2), end, iterations, converged, residual)

    def _of_minimiser(
        self,
        coefficients: Coefficients,
        iteration: Tensor,
        start: Tensor | None,
        taken: Tensor,
        grad: Tensor,
        *inputs: Tensor,
    ) -> Sequence[Tensor | None]:
        """The gradients of the data and the radius. The run is taken again, so that its state need not be kept."""
        most = int(taken.max())
        table = self._table(coefficients, most, iteration, is_warm=start is not None)
        counts = (table.shape[1] - (most - taken) * coefficients.inner).repeat_interleave(self.planes.per_sample)
        with torch.no_grad():
            table = ending(table, counts) if self.inertial else table
            _, end = ops.primal_dual(*inputs, table, start, self.scheme, counts, False, True)
        if not torch.is_grad_enabled():
            return self._adjoint_run(coefficients, end, taken, grad)
        frozen = first_table(coefficients.frozen(), table.shape[1], self.data)
        return replayed_gradients(
            lambda f, r: reference.iterated(parse(self.scheme), f, r, frozen, end, counts), inputs, grad
        )

    def _adjoint_run(self, coefficients: Coefficients, end: Tensor, taken: Tensor, grad: Tensor) -> Fields:
        inputs = self.data.detach(), self.radius.detach()
        scheme = parse(self.scheme)

        def stretch(table: Tensor, running: Tensor, left: Fields) -> tuple[Fields, Fields]:
            counts = running.repeat_interleave(self.planes.per_sample) * table.shape[1]
            *added, earlier = ops.frozen_backward(*inputs, table, end, self.scheme, counts, *left)
            return tuple(added), (earlier,)

        def data_in(maps: Tensor) -> Tensor:
            return maps[:, :, scheme.radii :: scheme.maps]

        adjoint = KernelAdjoint(stretch, coefficients, self.settings, taken, data_in if scheme.fidelity else None)
        return adjoint.solved(inputs, (_as_state(scheme, grad),))

    def jacobian(self, coefficients: Coefficients, end: KernelState, taken: Tensor, direction: Tensor) -> Tensor:
        """The derivative by the data of the minimiser `end`, which is symmetric, applied to `direction`."""
        found, _ = self._adjoint_run(coefficients, self._pack(end), taken, self.planes.pack(direction[:, :, None]))
        return self.planes.unpack(found).squeeze(2)


def _as_state(scheme: Scheme, image: Tensor) -> Tensor:
    """A state that is zero but for its image."""
    state = image.new_zeros(len(image), sum(scheme.state_sizes), *image.shape[2:])
    state[:, : scheme.state_sizes[0] : scheme.unknowns] = image
    return state


def _frozen(table: Tensor) -> Tensor:
    """The frozen projection belongs to one step size, so only the momentum may vary."""
    return torch.cat([table[..., :2], table[:, :1, 2:].expand(-1, table.shape[1], -1)], 2)


def _save(ctx: Context, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
    data, radius, table, start, ctx.scheme, counts, ctx.implicit, _ = inputs
    ctx.mark_non_differentiable(output[1])
    ctx.save_for_backward(data, radius, table, output[1] if ctx.implicit else start, counts)


def _gradients(
    ctx: Context, saved: Sequence[Any], table: Tensor, counts: Tensor, grad: Tensor
) -> Sequence[Tensor | None]:
    data, radius, _, start, _ = saved
    scheme = parse(ctx.scheme)
    table = _frozen(table) if ctx.implicit else table
    if torch.is_grad_enabled():
        return replayed_gradients(
            lambda f, r: reference.iterated(scheme, f, r, table, start, counts), [data, radius], grad
        )
    if not ctx.implicit:
        return ops.primal_dual_backward(data, radius, table, start, ctx.scheme, counts, grad)
    to_data, to_radius, left = ops.frozen_backward(
        data, radius, table, start, ctx.scheme, counts, _as_state(scheme, grad)
    )
    # FISTA's image is the data less something.
    return to_data + left[:, : scheme.channels], to_radius


def _backward(ctx: Context, grad: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
    _, _, table, _, counts = saved = ctx.saved_tensors
    return *_gradients(ctx, saved, table, counts, grad), *[None] * 6


def _save_checked(ctx: Context, inputs: tuple, output: tuple[Tensor, ...]) -> None:
    data, radius, table, start, ctx.scheme, *_, tol, ctx.implicit, _ = inputs
    ctx.may_stop_early = tol >= 0
    ctx.mark_non_differentiable(*output[1:])
    ctx.save_for_backward(data, radius, table, output[1] if ctx.implicit else start, output[2])


def _checked_backward(ctx: Context, grad: Tensor, *ignored: Tensor) -> tuple[Tensor | None, ...]:
    data, _, table, _, counts = saved = ctx.saved_tensors
    depths = counts.repeat_interleave(len(data) // len(counts))
    if ctx.may_stop_early and type(depths) is Tensor and can_branch_on(depths):
        table = table[:, : int(depths.max())]
    table = ending(table, depths) if parse(ctx.scheme).inertial else table
    return *_gradients(ctx, saved, table, depths, grad), *[None] * 9


torch.library.register_autograd(ops.primal_dual, _backward, setup_context=_save)
torch.library.register_autograd(ops.primal_dual_checked, _checked_backward, setup_context=_save_checked)
