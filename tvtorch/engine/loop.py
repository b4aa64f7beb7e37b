"""The one loop: fixed depth or per-sample stopping, with callbacks and optional recomputation."""

import math
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import cache

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint, noop_context_fn

from .._utils.internals import compiled_for_many_models, has_while_loop, is_exporting, while_loop
from .._utils.tensors import is_continuous, is_transformed, leaves, per_sample, tree_map
from .solver import Settings, Solver, Variables, zero_iteration
from .stopping import Checker, Progress, has_lead

Watch = Callable[[int, Progress], None]

# The bytes of all states of a run. Autograd keeps about five times that, and beyond this recomputing is cheaper.
_LARGEST_UNROLLED = 64 << 20
# A run to a tolerance may take thousands of steps. Autograd keeps this many, and checkpoints of the rest.
_LONGEST_UNROLLED = 200

_compiled = cache(compiled_for_many_models)


def is_compiled(settings: Settings) -> bool:
    """Whether the loop compiles its step. Inside a caller's own compilation it leaves that to them."""
    return settings.backend == "compile" and not torch.compiler.is_compiling()


def where_running(running: Tensor, new: Variables, old: Variables) -> Variables:
    """The state `new` for the running samples, and `old` for the others."""
    return tree_map(lambda a, b: torch.where(per_sample(running, a), a, b), new, old)


def _unrolled_steps(solver: Solver, state: tuple, settings: Settings) -> int:
    """How many steps autograd keeps whole. Of later ones it keeps checkpoints, which gives the same gradient."""
    if solver.replays:
        return settings.iterations
    if torch.is_grad_enabled() and settings.grad == "checkpoint":
        return 0
    is_recorded = torch.compiler.is_compiling() or is_transformed() or torch.jit.is_tracing()
    if not torch.is_grad_enabled() or is_recorded or not solver.is_repeatable:
        return settings.iterations
    steps = settings.iterations if settings.tol is None else min(settings.iterations, _LONGEST_UNROLLED)
    size = sum(leaf.numel() * leaf.element_size() for leaf in leaves(state))
    return 0 if size * solver.inner * (steps if settings.least == 1 else settings.least) > _LARGEST_UNROLLED else steps


def _segment(settings: Settings, done: int) -> int:
    """Segments of √n steps take the least memory. A run to a tolerance does not know its n beforehand."""
    return math.isqrt(settings.iterations if settings.tol is None else max(4 * done, _LONGEST_UNROLLED))


def _looped(solver: Solver, state: Variables, steps: int) -> Variables:
    """The state after some steps, as one node of an exported graph."""

    def flat(state: Variables) -> list[Tensor]:
        # The loop needs results that share no memory, with the strides that went in.
        return [leaf.clone(memory_format=torch.contiguous_format) for leaf in leaves(state)]

    def rebuilt(values: tuple[Tensor, ...]) -> Variables:
        waiting = list(values)
        return tree_map(lambda _: waiting.pop(0), state)

    def body(index: Tensor, *values: Tensor) -> tuple[Tensor, ...]:
        return index + 1, *flat(solver.step(rebuilt(values)))

    # Torch's loop passes gradients only through those carried values that need one on entry. So all are tied to
    # the result of a first step, which depends on every input.
    state = solver.step(state)
    anchor = torch.stack([leaf.real.sum().float() for leaf in leaves(state) if is_continuous(leaf)]).sum()
    never = anchor.new_zeros((), dtype=torch.bool)
    carried = [torch.where(never, anchor, leaf) if is_continuous(leaf) else leaf for leaf in flat(state)]
    first = anchor.new_ones((), dtype=torch.int64)
    return rebuilt(while_loop(lambda index, *_: index < steps, body, (first, *carried))[1:])


def iterate(solver: Solver, state: tuple, settings: Settings, watch: Watch | None = None) -> Progress:
    """Step from `state` until every sample has stopped or the depth is reached."""
    check = Checker(solver, settings)
    reported = [0]

    def advance(progress: Progress, first: int, last: int) -> Progress:
        done = first
        while done < last and progress.still_running != "none":
            if solver.fuses_steps:
                steps = min(stop - done for stop in (*check.steps, last) if stop > done)
                # Backward keeps every state within one `take_steps`.
                steps = min(steps, _segment(settings, done)) if solver.replays and torch.is_grad_enabled() else steps
                skips = progress.still_running == "some" and solver.replays and not torch.is_grad_enabled()
                state = (solver.among(progress.running) if skips else solver).take_steps(progress.state, steps)
            else:
                steps, due = 1, solver.at(done)
                step = _compiled(type(due).step) if is_compiled(settings) else None
                state = due.step(progress.state) if step is None else step(due, progress.state)
            done += steps
            if progress.still_running == "some":
                state = where_running(progress.running, state, progress.state)
            progress = progress._replace(state=state)
            is_checked = done in check.steps
            if is_checked or watch is not None or done == settings.iterations:
                progress = progress._replace(iterations=torch.where(progress.running, done, progress.iterations))
            if is_checked:
                with torch.no_grad():
                    progress = check(progress, done)
            # Backward replays checkpointed steps, which must not be reported again.
            if watch is not None and done > reported[0]:
                reported[0] = done
                watch(done, progress)
        return progress

    count = zero_iteration(leaves(state)[0])
    progress = Progress(state, count, count > 0, count == 0)
    is_uniform = not check.steps and watch is None and solver.at(0) is solver and settings.iterations > 2
    if is_exporting() and is_uniform and has_while_loop() and not torch.jit.is_tracing():
        # Torch's loop refuses much that a step may do, and raises all kinds. Such a step is unrolled instead.
        with suppress(Exception):
            looped = _looped(solver, state, settings.iterations)
            return progress._replace(state=looped, iterations=count + settings.iterations)
    if check.steps and not has_lead(settings):
        with torch.no_grad():
            progress = check.marked(progress)

    done = _unrolled_steps(solver, state, settings)
    progress = advance(progress, 0, done)
    replay = settings.replay or nullcontext()
    contexts = noop_context_fn if torch.compiler.is_compiling() else lambda: (nullcontext(), replay)
    while done < settings.iterations and progress.still_running != "none":
        last = min(done + _segment(settings, done), settings.iterations)
        progress = checkpoint(advance, progress, done, last, use_reentrant=False, context_fn=contexts)
        done = last
    return progress
