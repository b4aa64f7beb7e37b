"""The one loop: fixed depth or per-sample stopping, with callbacks and optional recomputation."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._utils.tensors import can_branch_on, leaves, per_sample, sample_sum, squared, tree_map
from .solver import Settings, Solver, newborn


class Progress(NamedTuple):
    state: Any
    iterations: Tensor
    converged: Tensor
    running: Tensor


@cache
def _compiled(step: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    # One step serves many models, each of which compiles its own graph.
    return torch._dynamo.config.patch(recompile_limit=256)(torch.compile(step, dynamic=False))


def is_compiled(settings: Settings) -> bool:
    """Whether the loop compiles its step. Inside a caller's own compilation it leaves that to them."""
    return settings.backend == "compile" and not torch.compiler.is_compiling()


def _step(solver: Solver, state: Any, settings: Settings) -> Any:
    return _compiled(type(solver).step)(solver, state) if is_compiled(settings) else solver.step(state)


def _stop_settled(before: Progress, state: Any, old: Tensor, new: Tensor, tol: float) -> Progress:
    """Accept `state` for the running samples, and stop those that settled or turned NaN."""
    change = sample_sum(squared(new - old))
    running = before.running
    settled = change <= tol * tol * sample_sum(squared(new))
    state = tree_map(lambda a, b: torch.where(per_sample(running, a), a, b), state, before.state)
    converged = before.converged | (running & settled)
    return Progress(state, before.iterations + running, converged, running & ~settled & change.isfinite())


def iterate(
    solver: Solver, state: Any, settings: Settings, watch: Callable[[int, Progress], None] | None = None
) -> Progress:
    tol = settings.tol
    reported = [0]

    def finished(progress: Progress) -> bool:
        return tol is not None and can_branch_on(progress.running) and not progress.running.any()

    def current_image(state: Any) -> Tensor:
        return solver.image(tree_map(Tensor.detach, state)).detach()

    def advance(progress: Progress, first: int, last: int) -> Progress:
        image = None if tol is None else current_image(progress.state)
        for index in range(first, last):
            state = _step(solver.at(index), progress.state, settings)
            if tol is None or image is None:
                progress = Progress(state, progress.iterations + 1, progress.converged, progress.running)
            else:
                previous = image
                image = current_image(state)
                progress = _stop_settled(progress, state, previous, image, tol)
            # Backward replays checkpointed steps, which must not be reported again.
            if watch is not None and index >= reported[0]:
                reported[0] = index + 1
                with torch.no_grad():
                    watch(index + 1, progress)
            if finished(progress):
                break
        return progress

    count = newborn(leaves(state)[0])
    progress = Progress(state, count, count > 0, count == 0)
    if settings.grad != "checkpoint" or not torch.is_grad_enabled():
        return advance(progress, 0, settings.iterations)
    length = math.isqrt(settings.iterations)
    for first in range(0, settings.iterations, length):
        last = min(first + length, settings.iterations)
        progress = checkpoint(advance, progress, first, last, use_reentrant=False)
        if finished(progress):
            break
    return progress
