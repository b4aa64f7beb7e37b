"""Torch code as kernels: traces a function, and calls the result on tensors."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._utils.tensors import leaves, needs_gradients, per_sample, tree_map
from ..stencils.sites import SUMS, TRANSFORMS
from .parts import Part, partitioned
from .passes import Iteration, Pass
from .runners import Frame
from .symbols import Symbol, Untraceable
from .trace import Trace, real_parts

# Up to this side, products of matrices beat the fast cosine transform.
_LONGEST_TRANSFORMED = 160
# Up to this many pixels, a plane's states stay in cache, and it is not worth sharing between threads.
_LARGEST_ITERATED = 1 << 17


class Traced:
    """`function` as kernels, for arguments shaped like `examples`: tensors, or nested tuples of them.

    Each is a batch of fields on the grid of `like`, or has one number for each sample or for all. The results are
    fields. Other tensors that the function uses are bound now, and get gradients too.
    """

    def __init__(self, function: Callable[..., Any], examples: tuple, like: Tensor, coupled: bool, engine: str) -> None:
        trace = Trace(like, coupled)
        self.text, self.results = trace.traced(function, examples)
        self.partition = partitioned(self.text)
        self.cosine = trace.cosine
        frame = self.frame = Frame(len(like), like.shape[1] if trace.spans[1] else 1, tuple(like.shape[2:]), engine)
        self.are_numbers = [trace.is_number(x) for x in leaves(examples)]
        self.dtypes = [trace.like.dtype.to_complex() if x.is_complex() else trace.like.dtype for x in leaves(examples)]
        self.own_fields = [frame.as_field(x) for x in trace.own if not trace.is_number(x)]
        numbers = [frame.as_columns(x[None]) for x in trace.own if trace.is_number(x)]
        self.own_are_idle = [not x.requires_grad for x in numbers for _ in range(x.shape[3])]
        self.own_numbers = torch.cat(numbers, 3) if numbers else trace.like.new_empty(1, *frame[:2], 0)

    def _inputs(self, arguments: tuple, steps: int, stepped: range) -> tuple[Tensor, list[Tensor], frozenset[int]]:
        """The numbers of each step, the fields, and which numbers are idle. `stepped` leaves have an axis of steps."""
        numbers: list[Tensor] = []
        fields: list[Tensor] = []
        for index, x in enumerate(leaves(arguments)):
            # The kernel sees only addresses.
            for part in real_parts(x.to(self.dtypes[index])):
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
            return planes.view(like.shape)

        return tree_map(result, self.results)

    def _transformed(self, operation: str, x: Tensor) -> Tensor:
        if operation in SUMS:
            return x.flatten(2).sum(2) if operation == "total" else x.detach().flatten(2).amax(2)
        return self.cosine(x, operation == "idct").contiguous()

    def _take(self, part: Part, run: Pass, row: Tensor, slots: dict[int, Tensor], read_later: set[int]) -> None:
        """Fill the slots of a part and of its transforms."""
        inputs = [row, *[slots[slot] for slot in part.inputs]]
        tracked = [index for index, x in enumerate(inputs) if x.ndim > 2 and needs_gradients(x)]
        passed_on = {index: part.inputs[index - 1] for index in tracked if part.inputs[index - 1] in read_later}
        outputs = run._replace(passed_on=tuple(passed_on))(inputs)
        slots.update(zip((*part.outputs, *passed_on.values()), outputs, strict=True))
        for operation, operand, result in part.transforms:
            slots[result] = self._transformed(operation, slots[operand])

    def _in_parts(self, table: Tensor, fields: list[Tensor], idle: frozenset[int], states: int) -> list[Tensor]:
        """The outputs after a step for each row of the table. In the next, they are the first `states` fields."""
        parts, results = self.partition.parts, self.partition.results
        slots = dict(enumerate(fields, 1))
        shared = range(states + 1, len(fields) + 1) if len(table) > 1 else ()
        # Each pass gets a row of its own, so that autograd joins all their gradients at once.
        learners = [part for part in parts if part.columns - idle]
        rows = iter((table.repeat_interleave(len(learners), 0) if len(learners) > 1 else table).unbind())
        runs = [Pass(part.text, self.frame, sum(slot <= states for slot in part.inputs), idle) for part in parts]
        for constants in table.detach():
            for index, (part, run) in enumerate(zip(parts, runs, strict=True)):
                read_later = {*shared, *results, *[slot for later in parts[index + 1 :] for slot in later.inputs]}
                self._take(part, run, next(rows) if part.columns - idle else constants, slots, read_later)
            outputs = [slots[slot] for slot in results]
            slots.update(enumerate(outputs[:states], 1))
        return outputs

    def __call__(self, *arguments: Any) -> Any:
        return self._shaped(self._in_parts(*self._inputs(arguments, 1, range(0)), states=0))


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
        formula = self.partition.formula
        self.states = len(formula.outputs)
        if formula.inputs[1 : self.states + 1] != tuple(map(len, formula.outputs)):
            raise Untraceable("a step changes the shape of the state")
        transforms = {operation for operation, _ in formula.nodes if operation in TRANSFORMS}
        is_short = transforms <= set(SUMS) or max(self.space) <= _LONGEST_TRANSFORMED
        is_small = is_short and math.prod(self.space) <= _LARGEST_ITERATED
        # Whether all steps are one call of the CPU's kernel, which takes them again for the gradient.
        self.is_one_call = engine == "cpu" and is_small and (formula.dims == 2 or not transforms)

    def _as_field(self, x: Tensor) -> Tensor:
        """A number is kept at every pixel."""
        return x if x.ndim > 1 else x.reshape(-1, 1, *[1] * len(self.space)).expand(-1, 1, *self.space)

    def __call__(self, steps: int, state: tuple, numbers: tuple, *fixed: Any) -> Any:  # type: ignore[override]
        """The state after that many. Each of `numbers` is `(step, sample)`, `(sample,)` or one for all."""
        first = len(leaves(state))
        arguments = tree_map(self._as_field, state), tree_map(torch.atleast_2d, numbers), fixed
        table, fields, idle = self._inputs(arguments, steps, range(first, first + len(leaves(numbers))))
        if self.is_one_call:
            fields[: self.states] = [x.contiguous() for x in fields[: self.states]]
            outputs = Iteration.apply(Pass(self.text, self.frame, self.states, idle), table.contiguous(), *fields)
        else:
            outputs = self._in_parts(table, fields, idle, self.states)
        found = iter(leaves(self._shaped(outputs)))
        return tree_map(lambda x: next(found) if x.ndim > 1 else next(found).flatten(1)[:, 0], state)
