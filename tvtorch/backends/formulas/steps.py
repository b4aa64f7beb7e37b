"""Takes steps of a formula: all in one call of the CPU's kernel, or one part after another."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from torch import Tensor

from ..._utils.tensors import needs_gradients
from .parts import LocalFormula, partitioned
from .passes import Iteration, Pass
from .runners import Frame

# Up to this side, products of matrices beat a fast transform.
_LONGEST_TRANSFORMED = 160
# Up to this many pixels, a plane's states stay in cache, and it is not worth sharing between threads.
_LARGEST_ITERATED = 1 << 17


class Steps:
    """The inputs are a table `(step, plane, number)`, the fields, and which numbers need no gradient."""

    def __init__(self, text: str, frame: Frame) -> None:
        self.text = text
        self.frame = frame
        self.partition = partitioned(text)

    @cached_property
    def _factors(self) -> Sequence[Any] | None:
        """What the CPU's kernel needs of the transform, or None if it cannot take all steps in one call."""
        space, engine, transform = self.frame.space, self.frame.engine, self.frame.transform
        has_transforms = any(part.transforms for part in self.partition.parts)
        if engine != "cpu" or math.prod(space) > _LARGEST_ITERATED or (has_transforms and len(space) != 2):
            return None
        if transform is None:
            return () if self.frame.neighbors is None else None
        if max(space) > _LONGEST_TRANSFORMED or self.frame.neighbors is not None:
            return None
        from ..cpu.transforms import factors_of

        down, across = (transform.matrix(length, self.frame.dtype) for length in space)
        return None if down is None or across is None else factors_of(down.numpy(), across.numpy())

    @property
    def is_one_call(self) -> bool:
        return self._factors is not None

    def _take(self, part: LocalFormula, run: Pass, row: Tensor, slots: dict[int, Tensor], read_later: set[int]) -> None:
        """Fill the slots of a part and of its transforms."""
        inputs = [row, *[slots[slot] for slot in part.inputs]]
        tracked = [index for index, x in enumerate(inputs) if x.ndim > 2 and needs_gradients(x)]
        passed_on = {index: part.inputs[index - 1] for index in tracked if part.inputs[index - 1] in read_later}
        outputs = run._replace(passed_on=tuple(passed_on))(inputs) if part.outputs else ()
        slots.update(zip((*part.outputs, *passed_on.values()), outputs, strict=True))
        for operations, operand, result in part.transforms:
            slots[result] = self.frame.transformed(operations, slots[operand])

    def in_parts(self, table: Tensor, fields: list[Tensor], idle: frozenset[int], states: int) -> list[Tensor]:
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

    def __call__(
        self, table: Tensor, fields: list[Tensor], idle: frozenset[int], running: Tensor | None = None
    ) -> Sequence[Tensor]:
        """Runs steps whose outputs are the state. That of a sample that is not `running` may be anything."""
        states = len(self.partition.results)
        if self._factors is None:
            return self.in_parts(table, fields, idle, states)
        planes = None if running is None else running.repeat_interleave(self.frame.per_sample).nonzero()[:, 0].tolist()
        run = Pass(self.text, self.frame, states, idle, factors=self._factors, planes=planes)
        return Iteration.apply(run, table.contiguous(), *[x.contiguous() for x in fields[:states]], *fields[states:])
