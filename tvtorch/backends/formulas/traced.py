"""Torch code as kernels: traces a function, and calls the result on tensors."""

import copy
from collections.abc import Callable, Iterator, Sequence
from itertools import cycle
from typing import Any, Self

import torch
from torch import Tensor

from ..._utils.tensors import leaves, per_sample, tree_map
from .runners import Frame
from .series import series_texts
from .steps import Steps
from .symbols import Symbol, Untraceable
from .trace import Trace, real_parts

# As `Steps` takes them.
Inputs = tuple[Tensor, list[Tensor], frozenset[int]]


class Traced:
    """`function` as kernels, for arguments shaped like `examples`: tensors, or nested tuples of them.

    Each is a batch of fields on the grid of `like`, or has one number for each sample or for all. The results are
    fields. Other tensors that the function uses are bound now, and get gradients too.
    """

    @torch.enable_grad()
    def __init__(self, function: Callable[..., Any], examples: tuple, like: Tensor, coupled: bool, engine: str) -> None:
        trace = Trace(like, coupled)
        text, self.results = trace.traced(function, examples)
        channels = like.shape[1] if trace.spans[1] else 1
        frame = self.frame = Frame(
            len(like), channels, tuple(like.shape[2:]), engine, trace.like.dtype, trace.transform
        )
        if trace.neighbors is not None:
            frame = self.frame = frame._replace(neighbors=frame.as_field(trace.neighbors))
        self.steps = Steps(text, frame)
        self.are_numbers = [trace.is_number(x) for x in leaves(examples)]
        self.dtypes = [trace.like.dtype.to_complex() if x.is_complex() else trace.like.dtype for x in leaves(examples)]
        self.own_fields = [frame.as_field(x) for x in trace.own if not trace.is_number(x)]
        numbers = [frame.as_columns(x[None]) for x in trace.own if trace.is_number(x)]
        self.own_are_idle = [not x.requires_grad for x in numbers for _ in range(x.shape[3])]
        self.own_numbers = torch.cat(numbers, 3) if numbers else trace.like.new_empty(1, *frame[:2], 0)

    def _inputs(self, arguments: tuple, steps: int, stepped: range) -> Inputs:
        """The numbers of each step, the fields, and which numbers are idle. `stepped` leaves have an axis of steps."""
        numbers: list[Tensor] = []
        fields: list[Tensor] = []
        for index, x in enumerate(leaves(arguments)):
            # The kernel sees only addresses.
            for part in real_parts(x if x.dtype == self.dtypes[index] else x.to(self.dtypes[index])):
                if self.are_numbers[index]:
                    numbers.append(self.frame.as_columns(part if index in stepped else part[None]))
                else:
                    fields.append(self.frame.as_field(part))
        are_idle = [not x.requires_grad for x in numbers for _ in range(x.shape[3])] + self.own_are_idle
        columns = [x.expand(steps, -1, -1, -1) for x in (*numbers, self.own_numbers)]
        table = (torch.cat(columns, 3) if numbers else columns[0]).flatten(1, 2)
        return table, fields + self.own_fields, frozenset(index for index, is_idle in enumerate(are_idle) if is_idle)

    def _shaped(self, outputs: Sequence[Tensor]) -> Any:
        waiting = iter(outputs)

        def result(like: Tensor) -> Tensor:
            planes = torch.complex(next(waiting), next(waiting)) if like.is_complex() else next(waiting)
            return planes if planes.shape == like.shape else planes.view(like.shape)

        return tree_map(result, self.results)

    def __call__(self, *arguments: Any) -> Any:
        return self._shaped(self.steps.in_parts(*self._inputs(arguments, 1, range(0)), states=0))


class Iterated(Traced):
    """Many steps of `step(state, numbers, *fixed)`. A part of the state may be a number for each sample too."""

    def __init__(self, step: Callable[..., Any], examples: tuple, like: Tensor, coupled: bool, engine: str) -> None:
        def as_given(example: Tensor, field: Any) -> Any:
            return field if example.ndim > 1 else Symbol(field.trace, field.values.reshape(1), field.spans[:1])

        def on_fields(fields: tuple, *others: Any) -> tuple:
            moved = step(tree_map(as_given, examples[0], fields), *others)
            return tree_map(lambda x: x if x.ndim > 1 else per_sample(x, like), moved)

        self.space = like.shape[2:]
        super().__init__(on_fields, (tree_map(self._as_field, examples[0]), *examples[1:]), like, coupled, engine)
        formula = self.steps.partition.formula
        if formula.inputs[1 : len(formula.outputs) + 1] != tuple(map(len, formula.outputs)):
            raise Untraceable("a step changes the shape of the state")
        self.running: Tensor | None = None

    def among(self, running: Tensor) -> Self:
        """This kernel for a run without gradients, in which the other samples' results are not looked at."""
        changed = copy.copy(self)
        changed.running = running
        return changed

    def _as_field(self, x: Tensor) -> Tensor:
        """A number is kept at every pixel."""
        return x if x.ndim > 1 else x.reshape(-1, 1, *[1] * len(self.space)).expand(-1, 1, *self.space)

    def _step_inputs(self, steps: int, state: Any, numbers: tuple, *fixed: Any) -> Inputs:
        first = len(leaves(state))
        arguments = tree_map(self._as_field, state), tree_map(torch.atleast_2d, numbers), fixed
        return self._inputs(arguments, steps, range(first, first + len(leaves(numbers))))

    def __call__(self, steps: int, state: Any, numbers: tuple, *fixed: Any) -> Any:  # type: ignore[override]
        """The state after that many. Each of `numbers` is `(step, sample)`, `(sample,)` or one for all."""
        outputs = self.steps(*self._step_inputs(steps, state, numbers, *fixed), running=self.running)
        found = iter(leaves(self._shaped(outputs)))
        return tree_map(lambda x: next(found) if x.ndim > 1 else next(found).flatten(1)[:, 0], state)

    def series(self, gradient: Sequence[Tensor], has_momentum: bool, *arguments: Any) -> Callable[..., Any]:
        """Steps of λ ← gradient + Jᵀ·(λ + momentum·(λ − λ before)), where J is the Jacobian of one step on `arguments`.

        The gradient is that of the state's leaves, and perhaps of the first fixed fields too. The result takes
        `(λ, λ before or ())`, the momenta `(step, sample)` and which samples are running.
        """
        frame = self.frame

        def as_fields(values: Sequence[Tensor]) -> list[Tensor]:
            spread = [x if x.ndim > 1 else self._as_field(x / self.space.numel() / frame.per_sample) for x in values]
            return [frame.as_field(part) for x in spread for part in real_parts(x)]

        def as_given(fields: Sequence[Tensor]) -> Iterator[Tensor]:
            waiting = iter(fields)
            for like in cycle(gradient):
                if (x := next(waiting, None)) is None:
                    return
                x = torch.complex(x, next(waiting)) if like.is_complex() else x
                yield x.view(like.shape) if like.ndim > 1 else x.view(len(like), -1).sum(1)

        totals = as_fields(gradient)
        once, again = series_texts(self.steps.text, len(totals), has_momentum)
        table, fields, _ = self._step_inputs(1, *arguments)
        fixed = [*totals, *fields, *Steps(once, frame).in_parts(table, fields, frozenset(), 0)]
        steps = Steps(again, frame)

        def take_steps(sums: tuple, momenta: Tensor, running: Tensor | None) -> tuple:
            columns = [table.expand(len(momenta), -1, -1), frame.as_columns(momenta).flatten(1, 2)]
            found = as_given(steps(torch.cat(columns, 2), as_fields(leaves(sums)) + fixed, frozenset(), running))
            return tree_map(lambda _: next(found), sums)

        return take_steps
