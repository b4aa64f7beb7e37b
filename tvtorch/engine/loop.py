"""The one loop: fixed depth or per-sample stopping, with callbacks and optional recomputation."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._utils.internals import compiled_for_many_models, has_while_loop, is_exporting, while_loop
from .._utils.tensors import can_branch_on, is_transformed, leaves, per_sample, tree_map
from ..operators.padding import trimmed
from .solver import Settings, Solver, zero_age
from .stopping import check_steps, distance, extrapolation, has_lead, relative

# The bytes of all states of a run. Autograd keeps about five times that, and beyond this recomputing is cheaper.
_LARGEST_UNROLLED = 64 << 20


class Progress(NamedTuple):
    state: Any
    iterations: Tensor
    converged: Tensor
    running: Tensor
    residual: Tensor | None = None
    # The image at the last check, and each sample's age there.
    checked: tuple[Tensor, Tensor] | None = None


@cache
def _compiled(step: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return compiled_for_many_models(step)


def is_compiled(settings: Settings) -> bool:
    """Whether the loop compiles its step. Inside a caller's own compilation it leaves that to them."""
    return settings.backend == "compile" and not torch.compiler.is_compiling()


def _step(solver: Solver, state: Any, settings: Settings) -> Any:
    return _compiled(type(solver).step)(solver, state) if is_compiled(settings) else solver.step(state)


class _Checker:
    """Estimates each sample's residual now and then, and stops those that are close enough or turned NaN."""

    def __init__(self, solver: Solver, settings: Settings) -> None:
        self.solver = solver
        self.settings = settings
        self.steps = check_steps(settings)
        self.contrast = None
        self.gauge = None
        # The test stands outside the block: torch cannot load an exported program that has an empty one.
        if self.steps and settings.contrast is not None:
            with torch.no_grad():
                self.contrast = settings.contrast()
                self.gauge = solver.gauge(self.contrast)

    def marked(self, progress: Progress) -> Progress:
        state = tree_map(Tensor.detach, progress.state)
        age = getattr(state, "age", progress.iterations)
        return progress._replace(checked=(trimmed(self.solver.image(state).detach(), self.settings.margins), age))

    @torch.no_grad()
    def __call__(self, before: Progress) -> Progress:
        settings = self.settings
        now = self.marked(before)
        if before.checked is None:
            return now
        assert now.checked is not None
        image, age = now.checked
        travelled = distance(image, before.checked[0])
        unit = distance(image, 0.0) if self.contrast is None else self.contrast
        residual = relative(
            travelled * extrapolation(before.checked[1].to(unit), age.to(unit), self.solver.decay), unit
        )
        if self.gauge is not None:
            residual = torch.maximum(residual, self.gauge(tree_map(Tensor.detach, now.state)))
        if before.residual is not None:
            residual = torch.where(before.running, residual, before.residual)
        if settings.tol is None:
            return now._replace(residual=residual)
        converged = residual <= settings.tol
        return now._replace(residual=residual, converged=converged, running=~converged & ~residual.isnan())


def _usual_depth(settings: Settings) -> int:
    return settings.iterations if settings.least == 1 else settings.least


def _is_large(solver: Solver, state: Any, settings: Settings) -> bool:
    """Whether an unrolled run should keep only checkpoints, which gives the same gradient."""
    if torch.compiler.is_compiling() or is_transformed() or torch.jit.is_tracing() or not solver.is_repeatable:
        return False
    size = sum(leaf.numel() * leaf.element_size() for leaf in leaves(state))
    return size * solver.inner * _usual_depth(settings) > _LARGEST_UNROLLED


def _can_loop(settings: Settings) -> bool:
    return has_while_loop() and not torch.jit.is_tracing() and settings.iterations > 1


def _looped(solver: Solver, state: Any, steps: int) -> Any:
    """The state after some steps, as one node of an exported graph."""

    def flat(state: Any) -> list[Tensor]:
        # The loop needs results that share no memory, with the strides that went in.
        return [leaf.clone(memory_format=torch.contiguous_format) for leaf in leaves(state)]

    def rebuilt(values: Any) -> Any:
        waiting = list(values)
        return tree_map(lambda _: waiting.pop(0), state)

    def body(index: Tensor, *values: Tensor) -> tuple[Tensor, ...]:
        return index + 1, *flat(solver.step(rebuilt(values)))

    first = leaves(state)[0].new_zeros((), dtype=torch.int64)
    return rebuilt(while_loop(lambda index, *_: index < steps, body, (first, *flat(state)))[1:])


def iterate(
    solver: Solver, state: Any, settings: Settings, watch: Callable[[int, Progress], None] | None = None
) -> Progress:
    check = _Checker(solver, settings)
    reported = [0]

    def finished(progress: Progress) -> bool:
        return settings.tol is not None and can_branch_on(progress.running) and not progress.running.any()

    def has_stopped_samples(progress: Progress) -> bool:
        if settings.tol is None or progress.residual is None:
            return False
        return not (can_branch_on(progress.running) and progress.running.all())

    def advance(progress: Progress, first: int, last: int) -> Progress:
        holds_some = has_stopped_samples(progress)
        for index in range(first, last):
            state = _step(solver.at(index), progress.state, settings)
            if holds_some:
                state = where_running(progress.running, state, progress.state)
            progress = progress._replace(state=state)
            is_checked = index + 1 in check.steps
            if is_checked or watch is not None or index + 1 == settings.iterations:
                progress = progress._replace(iterations=torch.where(progress.running, index + 1, progress.iterations))
            if is_checked:
                progress = check(progress)
                holds_some = has_stopped_samples(progress)
            # Backward replays checkpointed steps, which must not be reported again.
            if watch is not None and index >= reported[0]:
                reported[0] = index + 1
                with torch.no_grad():
                    watch(index + 1, progress)
            if is_checked and finished(progress):
                break
        return progress

    count = zero_age(leaves(state)[0])
    progress = Progress(state, count, count > 0, count == 0)
    if is_exporting() and not check.steps and watch is None and solver.at(0) is solver and _can_loop(settings):
        # Torch's loop refuses much that a step may do, and raises all kinds. Such a step is unrolled instead.
        with suppress(Exception):
            looped = _looped(solver, state, settings.iterations)
            return progress._replace(state=looped, iterations=count + settings.iterations)
    if check.steps and not has_lead(settings):
        with torch.no_grad():
            progress = check.marked(progress)
    if not torch.is_grad_enabled() or not (settings.grad == "checkpoint" or _is_large(solver, state, settings)):
        return advance(progress, 0, settings.iterations)
    length = math.isqrt(_usual_depth(settings))
    for first in range(0, settings.iterations, length):
        last = min(first + length, settings.iterations)
        progress = checkpoint(advance, progress, first, last, use_reentrant=False)
        if finished(progress):
            break
    return progress


def where_running(running: Tensor, new: Any, old: Any) -> Any:
    """The state `new` for the running samples, and `old` for the others."""
    return tree_map(lambda a, b: torch.where(per_sample(running, a), a, b), new, old)
