"""Joins the three choices: the solver, the backend and the gradient method."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._utils.tensors import is_transformed, tree_map
from .implicit import attach
from .loop import Progress, iterate
from .solver import Outcome, Settings, Solver


def run(
    solver: Solver,
    settings: Settings,
    state: Any = None,
    report: Callable[[int, Progress], None] | None = None,
    keep_state: bool = True,
) -> Outcome:
    if not torch.is_grad_enabled():
        settings = replace(settings, grad="unroll")
    if settings.grad != "unroll" and is_transformed():
        raise RuntimeError(f"grad={settings.grad!r} does not work under torch.func or forward mode; use grad='unroll'")
    if settings.backend == "auto" and report is None and not is_transformed():
        outcome = solver.fused(state, settings, keep_state)
        if outcome is not None:
            return outcome
    if settings.grad == "implicit":
        with torch.no_grad():
            outcome = run(solver, settings, state, report)
        state = attach(solver, tree_map(Tensor.detach, outcome.state), settings)
        return Outcome(solver.image(state), state, outcome.iterations, outcome.converged)
    progress = iterate(solver, solver.initial() if state is None else state, settings, report)
    return Outcome(solver.image(progress.state), progress.state, progress.iterations, progress.converged)
