"""Joins the three choices: the solver, the backend and the gradient method."""

from dataclasses import replace

import torch

from .._utils.tensors import is_transformed, leaves
from .implicit import attach
from .loop import Watch, is_compiled, iterate
from .solver import Outcome, Settings, Solver


def _resolved(solver: Solver, settings: Settings, state: tuple | None) -> Settings:
    """The settings with the gradient method that this run can honour."""
    if not (torch.is_grad_enabled() or is_transformed()):
        return replace(settings, grad="unroll", differentiates_state=False)
    if settings.grad == "checkpoint" and is_transformed() and torch.is_grad_enabled():
        raise RuntimeError("grad='checkpoint' does not work under torch.func or forward mode; leave it out")
    # A linear solve has a gradient of its own only outside transforms. The steps around it converge to the same.
    if settings.grad == "implicit" and is_transformed() and solver.adjoint_iterations == 0:
        settings = replace(settings, grad="unroll")
    has_history = state is not None and any(leaf.requires_grad for leaf in leaves(state))
    return replace(settings, differentiates_state=settings.differentiates_state or has_history)


def stepped(
    solver: Solver, settings: Settings, state: tuple | None, watch: Watch | None, fallback: str | None
) -> Outcome:
    """The run by the loop, with the kernels that are bound, or with none for the reason `fallback`."""
    progress = iterate(solver, solver.initial() if state is None else state, settings, watch)
    backend = "compile" if is_compiled(settings) else solver.step_backend if fallback is None else "torch"
    last = solver.at(-1).finished(progress.state)
    solver.at(-1).refuse_failures(last)
    return Outcome(
        solver.image(last), last, progress.iterations, progress.converged, backend, fallback, progress.residual
    )


def run(solver: Solver, settings: Settings, state: tuple | None = None, watch: Watch | None = None) -> Outcome:
    """Run `solver` from `state`, or from its start. `watch` sees every step."""
    settings = replace(_resolved(solver, settings, state), is_watched=watch is not None)
    is_warm = state is not None
    fallback = solver.choose_kernels(settings, is_warm)
    if isinstance(fused := solver.fused(state, settings), Outcome):
        solver.refuse_failures(fused.state)
        return fused
    if settings.grad != "implicit":
        return stepped(solver, settings, state, watch, fallback)
    plain = replace(settings, grad="unroll", keeps_state=True, differentiates_state=False)
    with torch.no_grad():
        if fallback is None:
            # Binding the kernels again would lose their gradients.
            outcome = solver.fused(state, plain) or stepped(solver, plain, state, watch, None)
        else:
            outcome = run(solver, plain, state, watch)
    return attach(solver, outcome, settings, start=state)
