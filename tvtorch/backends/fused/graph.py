"""Hands nonlocal problems, and the search for their graphs, to the fused kernels."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._utils.autodiff import Context, replayed_gradients
from ..._utils.tensors import needs_gradients
from ...engine.implicit import Fields, further_steps
from ...engine.solver import Settings
from ...engine.stopping import check_steps
from ...operators import graph
from ...problems.problem import Problem
from ...prox.norms import project
from ...prox.penalties import Norm
from .. import ops
from .adjoint import KernelAdjoint, Minimiser
from .planes import Coefficients, Planes, ending, first_table
from .primal_dual import KernelRun, KernelState, check_arguments


class GraphFusion:
    """A norm of a graph's gradient in the kernel's layout. `backends.dispatch` has checked that it fits."""

    engine = "cpu"

    def __init__(self, problem: Problem, settings: Settings) -> None:
        term: Any = problem.terms[0]
        self.gradient: graph.GraphGradient = term.operator
        self.norm: Norm = term.penalty
        self.data = problem.observation.data
        self.problem = problem
        self.settings = settings

    def run(self, coefficients: Coefficients, iteration: Tensor, start: KernelState | None) -> KernelRun:
        """Runs the kernel like `Fusion.run`, but always from the data."""
        planes = Planes(self.data, coupled=1 in self.norm.axes)
        shape = self.data.shape[2:]
        depth = self.settings.iterations
        data = planes.pack(self.data[:, :, None]).flatten(2)
        table = first_table(coefficients, depth, data)[0]
        edges = [planes.spread(x).flatten(2) for x in (self.gradient.index, self.gradient.strength)]
        radius = planes.spread(self.norm.radius).flatten(1)

        is_isotropic = 2 in self.norm.axes
        keeps_state = self.settings.keeps_state
        verdicts: tuple = iteration + depth, iteration < 0, None
        if check_steps(self.settings):
            checks = check_arguments(self.problem, self.settings, iteration, coefficients)
            is_implicit = self.settings.grad == "implicit" and needs_gradients(data, *edges, radius)
            with torch.set_grad_enabled(torch.is_grad_enabled() and not is_implicit):
                ran = ops.graph_fista_checked(data, *edges, radius, table, is_isotropic, *checks, keeps_state)
            image, duals, iterations, residual = ran
            if is_implicit:
                taken = iterations + further_steps(self.settings, residual)
                backward = partial(_of_minimiser, coefficients, self.settings, taken, is_isotropic)
                image = Minimiser.apply(image, backward, data, *edges, radius)
            verdicts = iterations, residual <= checks[-1], residual
        else:
            table = ending(table)
            image, duals = ops.graph_fista(data, *edges, radius, table, is_isotropic, keeps_state)
        fields = [(planes.unpack(dual.detach().flatten(1, 2).unflatten(2, shape)),) for dual in duals.unbind()]
        end = KernelState((), *fields) if self.settings.keeps_state else None
        return KernelRun(planes.unpack(image.unflatten(2, shape)).squeeze(2), end, *verdicts)


def _of_minimiser(
    coefficients: Coefficients, settings: Settings, taken: Tensor, isotropic: bool, grad: Tensor, *inputs: Tensor
) -> list[Tensor | None]:
    """The gradients of the data, index, strength and radius. Each sample's run is taken again by itself."""
    found = []
    for depth, own_grad, *own in zip(taken.tolist(), *(x.chunk(len(taken)) for x in (grad, *inputs)), strict=True):
        data, index, strength, radius = own
        with torch.no_grad():
            _, (_, dual) = ops.graph_fista(*own, ending(first_table(coefficients, depth, data)[0]), isotropic, True)
        if torch.is_grad_enabled():
            frozen = first_table(coefficients.frozen(), depth, data)[0]
            replay = partial(_replay, index=index, table=frozen, isotropic=isotropic, dual=dual)
            found.append(replayed_gradients(replay, [data, strength, radius], own_grad))
        else:
            adjoint = KernelAdjoint(
                partial(_frozen_stretch, own, isotropic, dual), coefficients, settings, taken.new_full((1,), depth)
            )
            first = own_grad, dual.new_zeros(len(dual), 2, *dual.shape[1:])
            found.append(list(adjoint.solved((data, strength, radius), first)))
    to_data, to_strength, to_radius = (None if x[0] is None else torch.cat(x) for x in zip(*found, strict=True))
    return [to_data, None, to_strength, to_radius]


def _frozen_stretch(
    inputs: Sequence[Tensor], isotropic: bool, dual: Tensor, table: Tensor, running: Tensor, left: Fields
) -> tuple[Fields, Fields]:
    results = ops.graph_frozen_backward(*inputs, table[0], isotropic, dual, *left)
    return results[:3], results[3:]


def _replay(
    data: Tensor,
    strength: Tensor,
    radius: Tensor,
    index: Tensor,
    table: Tensor,
    isotropic: bool,
    dual: Tensor | None = None,
) -> Tensor:
    gradient = graph.GraphGradient(graph.Graph(index[:, None], strength[:, None]))
    dual = torch.zeros_like(gradient(data)) if dual is None else dual
    image = data - gradient.adjoint(dual)
    extra = dual
    for theta, _, sigma, _ in table:
        new = project(extra + sigma * gradient(image), radius[:, None, None], (1, 2) if isotropic else 1)
        extra = new + theta * (new - dual)
        dual = new
        image = data - gradient.adjoint(extra)
    return image


def _save_fista(ctx: Context, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
    ctx.mark_non_differentiable(output[1])
    ctx.save_for_backward(*inputs[:5])
    ctx.isotropic = inputs[5]


def _fista_gradients(problem: Sequence[Tensor], isotropic: bool, grad: Tensor) -> Sequence[Any]:
    data, index, strength, radius, table = problem
    if not torch.is_grad_enabled():
        return ops.graph_fista_backward(*problem, isotropic, grad)
    return replayed_gradients(lambda f, s, r: _replay(f, s, r, index, table, isotropic), [data, strength, radius], grad)


def _fista_backward(ctx: Context, grad: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
    to_data, to_strength, to_radius = _fista_gradients(ctx.saved_tensors, ctx.isotropic, grad)
    return to_data, None, to_strength, to_radius, None, None, None


def _save_checked(ctx: Context, inputs: tuple, output: tuple[Tensor, ...]) -> None:
    ctx.mark_non_differentiable(*output[1:])
    ctx.save_for_backward(*inputs[:5], output[2])
    ctx.isotropic = inputs[5]


def _checked_backward(ctx: Context, grad: Tensor, *ignored: Tensor) -> tuple[Tensor | None, ...]:
    *planes, table, counts = ctx.saved_tensors
    # Neighbouring samples of one depth go back together.
    depths, lengths = counts.repeat_interleave(len(grad) // len(counts)).unique_consecutive(return_counts=True)
    groups = zip(depths.tolist(), *(x.split(lengths.tolist()) for x in (grad, *planes)), strict=True)
    found = [
        _fista_gradients([*own, ending(table[:depth])], ctx.isotropic, own_grad) for depth, own_grad, *own in groups
    ]
    to_data, to_strength, to_radius = (None if x[0] is None else torch.cat(x) for x in zip(*found, strict=True))
    return to_data, None, to_strength, to_radius, *[None] * 7


def _save_search(ctx: Context, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
    ctx.save_for_backward(*inputs[:2], output[0])


def _search_backward(ctx: Context, _: Tensor, grad: Tensor) -> tuple[Tensor | None, ...]:
    padded, taps, index = ctx.saved_tensors
    if torch.is_grad_enabled():
        grads = replayed_gradients(lambda a, b: graph.edge_distances(a, b, index), [padded, taps], grad)
    else:
        grads = ops.nearest_patches_backward(padded, taps, index, grad)
    return *grads, None, None, None


torch.library.register_autograd(ops.graph_fista, _fista_backward, setup_context=_save_fista)
torch.library.register_autograd(ops.nearest_patches, _search_backward, setup_context=_save_search)
torch.library.register_autograd(ops.graph_fista_checked, _checked_backward, setup_context=_save_checked)
