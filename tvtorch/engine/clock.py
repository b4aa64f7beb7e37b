"""Knows a run's iteration number on the host, so that what depends on it is worked out once and not at every step."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import torch
from torch import Tensor

from .._utils.tensors import is_readable, is_transformed
from .solver import zero_iteration

Value = TypeVar("Value")
Columns = Sequence[Tensor | float]

# Iteration numbers and step sizes are made for this many steps at a time.
_PAGE = 256


@contextmanager
def _outside_checkpoints() -> Iterator[None]:
    """What is computed once is not computed again in a replay, so a checkpoint must not wait for it."""
    if is_transformed():
        yield
        return
    with torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved):
        yield


class Clock:
    """Hands out the `iteration` tensors of one solver, and recognises them again without reading the device.

    One that it did not make, as in a warm start, is read if that is free. Otherwise it stays unknown, and
    everything is computed from the tensor. That is also left to a compiler, which fuses such work.
    """

    def __init__(self, *sources: Tensor) -> None:
        """`sources` are the tensors that everything to be kept is computed from."""
        self._is_tracked = any(source.requires_grad for source in sources)
        self._counts: dict[int, tuple[Tensor, int]] = {}
        self._kept: dict[Hashable, dict] = {}

    def start(self, like: Tensor) -> Tensor:
        return self._noted(zero_iteration(like), 0)

    def _noted(self, iteration: Tensor, count: int) -> Tensor:
        if not torch.compiler.is_compiling():
            # Holding the tensor keeps its identity from being reused.
            self._counts[id(iteration)] = iteration, count
        return iteration

    def count(self, iteration: Tensor) -> int | None:
        """The iteration that all samples have, if it is known."""
        if torch.compiler.is_compiling():
            return None
        if id(iteration) in self._counts:
            return self._counts[id(iteration)][1]
        iteration_numbers = set(iteration.tolist()) if is_readable(iteration) else ()
        return int(*iteration_numbers) if len(iteration_numbers) == 1 else None

    def once(self, name: str, period: Hashable, compute: Callable[[], Value]) -> Value:
        """`compute()`, or its earlier result for the same stretch of steps.

        A result may hold whole images, so only the latest is kept, unless a replay must find the same graph again.
        """
        kept = self._kept.setdefault((name, torch.is_grad_enabled()), {})
        if period not in kept:
            with _outside_checkpoints():
                value = compute()
            if not (self._is_tracked and torch.is_grad_enabled()):
                kept.clear()
            kept[period] = value
        return kept[period]

    def _page(self, count: int, iteration: Tensor) -> Tensor:
        first = count - count % _PAGE
        return self.once(
            "iteration_numbers", first, lambda: torch.arange(first, first + _PAGE, device=iteration.device)[:, None]
        )

    def after(self, iteration: Tensor, steps: int = 1) -> Tensor:
        """`iteration + steps`."""
        count = self.count(iteration)
        if count is None:
            return iteration + steps
        count += steps
        return self._noted(self._page(count, iteration)[count % _PAGE].expand(iteration.shape), count)

    def row(self, iteration: Tensor, columns: Callable[[Tensor], Columns]) -> Columns:
        """`columns(iteration)`, for a function that is pointwise and broadcasts over a leading axis."""
        count = self.count(iteration)
        if count is None:
            return columns(iteration)

        def page() -> Columns:
            found = columns(self._page(count, iteration))
            return [x.expand(_PAGE, -1) if isinstance(x, Tensor) and x.ndim == 1 else x for x in found]

        table = self.once("rows", count // _PAGE, page)
        return [x[count % _PAGE] if isinstance(x, Tensor) and x.ndim else x for x in table]
