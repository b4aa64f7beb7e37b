"""Reading values on the host, on any device and under `vmap`. Unless they are on the CPU, each read waits for them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from .devices import is_capturing
from .internals import is_fake, is_making_graph, wrappings

_checks_may_wait = ContextVar("checks_may_wait", default=False)


def can_wait_for(x: Tensor) -> bool:
    """Whether `x` has values that control flow may depend on. A graph that is being recorded allows none."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    return not (x.is_meta or is_fake(wrappings(x)[-1]) or is_capturing() or is_making_graph())


def on_host(x: Tensor) -> list:
    """All entries of `x` as one list, with those of every sample of a `vmap`."""
    values = wrappings(x)[-1].detach().flatten().cpu()
    # Under `torch.func.grad` each result is wrapped anew.
    return wrappings(values)[-1].tolist()


def holds_anywhere(condition: Tensor) -> bool:
    """Whether any entry is true, in any sample of a `vmap`."""
    return bool(wrappings(condition)[-1].any())


@contextmanager
def checks_may_wait(is_allowed: bool) -> Iterator[None]:
    """Says whether the checks of a call's arguments may wait for the device."""
    token = _checks_may_wait.set(is_allowed)
    try:
        yield
    finally:
        _checks_may_wait.reset(token)


def can_check(x: Tensor) -> bool:
    """Whether a check may read `x`: on the CPU always, and elsewhere in a call of open depth."""
    return can_wait_for(x) and (x.device.type == "cpu" or _checks_may_wait.get())


def first_where(condition: Tensor, values: Tensor) -> float:
    """The first of `values` at which `condition` is true, for an error message."""
    marked = wrappings(torch.where(condition, values.detach(), torch.nan))[-1]
    return marked[~marked.isnan()][0].item()
