"""Joins the three choices: the solver, the backend and the gradient method."""

from dataclasses import replace

import torch
from torch import Tensor

from .._utils.tensors import can_branch_on, is_transformed, leaves, per_sample, tree_map
from .implicit import attach
from .loop import Watch, is_compiled, iterate
from .solver import Outcome, Settings, Solver


def run(solver: Solver, settings: Settings, state: tuple | None = None, watch: Watch | None = None) -> Outcome:
    """Run `solver` from `state`, or from its start. `watch` sees every step.

    A sample that needs too many steps to reach a tolerance gets the gradient of the minimiser that it has reached.
    """
    outcome = _run(solver, settings, state, watch)
    limit = solver.longest_unrolled
    is_unrolled = outcome.image.requires_grad and settings.grad != "implicit" and not settings.differentiates_state
    if limit is None or not is_unrolled or settings.tol is None or not can_branch_on(outcome.iterations):
        return outcome
    is_long = outcome.iterations > limit
    if not is_long.any():
        return outcome
    # Kernels take the implicit gradient of a run with a least depth.
    image = _run(solver, replace(settings, grad="implicit", least=max(settings.least, 2)), state, None).image
    image = outcome.image.detach() + (image - image.detach())
    return outcome._replace(
        image=image if is_long.all() else torch.where(per_sample(is_long, image), image, outcome.image)
    )


def _run(solver: Solver, settings: Settings, state: tuple | None, watch: Watch | None) -> Outcome:
    if torch.is_grad_enabled():
        has_history = state is not None and any(leaf.requires_grad for leaf in leaves(state))
        settings = replace(settings, differentiates_state=settings.differentiates_state or has_history)
    else:
        settings = replace(settings, grad="unroll", differentiates_state=False)
    if settings.grad != "unroll" and is_transformed():
        raise RuntimeError(f"grad={settings.grad!r} does not work under torch.func or forward mode; use grad='unroll'")

    asked = replace(settings, is_watched=watch is not None)
    fallback = solver.choose_kernels(asked, is_warm=state is not None)
    if isinstance(fused := solver.fused(state, asked), Outcome):
        return fused
    if settings.grad == "implicit":
        with torch.no_grad():
            outcome = run(solver, replace(settings, keeps_state=True), state, watch)
        if fallback is None:
            # The kernels of the step were just bound without gradients.
            solver.choose_kernels(settings, is_warm=state is not None)
        state = attach(solver, tree_map(Tensor.detach, outcome.state), settings, outcome.iterations)
        return outcome._replace(image=solver.image(state), state=state)

    progress = iterate(solver, solver.initial() if state is None else state, settings, watch)
    backend = "compile" if is_compiled(settings) else solver.step_backend if fallback is None else "torch"
    last = solver.at(-1).finished(progress.state)
    return Outcome(
        solver.image(last), last, progress.iterations, progress.converged, backend, fallback, progress.residual
    )
