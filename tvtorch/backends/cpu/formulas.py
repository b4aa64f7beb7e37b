"""Runs a formula on contiguous memory, once or as the steps of an iteration."""

import math
from collections.abc import Sequence

import numpy as np

from ..formulas.graph import NUMBERS, parse_formula
from ..formulas.schedule import FIRST_FIELD, scheduled
from ..programs import is_interpreted
from ..stencils.sites import three_axes
from ..stencils.stages import Field
from .calls import make_calls
from .interpreter import INSTRUCTIONS, instructions, interpreter
from .native import compiled_stages, slabs_at_once
from .scratch import Scratch
from .simd import ADDRESS, COMPONENT, PLANE, RING, VECTOR_BYTES
from .sweep import SMALLEST_SPLIT, Sweeper
from .transforms import MATRICES, Factors

# Below this many operations, waking a second thread takes as long as it saves.
_SMALLEST_SHARED = 1 << 17


def _strides(shape: Sequence[int], itemsize: int) -> list[int]:
    """The strides of planes, components, slabs and rows, for planes `(component, slab, row, column)`."""
    return [itemsize * math.prod(shape[axis:]) * (axis == 0 or shape[axis - 1] > 1) for axis in range(4)]


def _each_thread_its_own(rows: np.ndarray, memory: np.ndarray) -> None:
    """Point the rows `(thread, call, 6)` of one field at `(thread, call or 1, component, slab, row, column)`."""
    threads, calls = (
        np.arange(length) * stride for length, stride in zip(memory.shape[:2], memory.strides, strict=False)
    )
    rows[..., ADDRESS] = memory.ctypes.data + threads[:, None] + calls
    rows[..., PLANE:] = 0, *memory.strides[2:5]


class BoundFormula:
    """A formula's kernel bound to a layout of inputs, which have a plane for each or one that all share.

    Threads take whole planes, and keep what passes between stages in a ring of a few slabs that stays in cache. Only
    where large planes do not divide among them do they take bands of each, which needs that for the whole plane.
    """

    def __init__(
        self, text: str, planes: int, space: tuple[int, ...], are_shared: Sequence[bool], itemsize: int, threads: int
    ) -> None:
        formula = self.formula = parse_formula(text)
        self.shape = three_axes(space)
        self.text = text
        self.dtype = np.dtype(f"f{itemsize}")
        self.planes = planes
        threads = threads if planes * math.prod(space) * len(formula.nodes) >= _SMALLEST_SHARED else 1
        self.table = np.zeros((FIRST_FIELD + len(formula.inputs) + len(formula.outputs), 6), np.int64)
        if is_interpreted(planes, math.prod(space)):
            self._interpret()
        else:
            self._compile(threads)
        self.threads = threads if self.has_bands else min(threads, planes)
        sums = sum(
            len(output) * is_summed for output, is_summed in zip(formula.outputs, formula.is_summed, strict=True)
        )
        self.sums_shape = (planes, sums, self.shape[0] if self.has_bands else 1, 1, VECTOR_BYTES // itemsize)
        components = [*formula.inputs, *map(len, formula.outputs)]
        self.table[Field.SUMS, PLANE:] = _strides(self.sums_shape[1:], itemsize)
        for index, is_uniform in enumerate([*formula.is_uniform, *formula.is_summed]):
            shape = (components[index], *((1, 1, 1) if is_uniform else self.shape))
            self.table[FIRST_FIELD + index, PLANE:] = _strides(shape, itemsize)
            if index < len(are_shared) and are_shared[index]:
                self.table[FIRST_FIELD + index, PLANE] = 0

    def _interpret(self) -> None:
        listed = instructions(self.text)
        self.has_bands = False
        self.spares = len(self.formula.nodes) + 1
        self.spare_shape: tuple[int, ...] = (1, 1, math.prod(self.shape))
        self.table[INSTRUCTIONS, :2] = listed.ctypes.data, len(listed)
        self.table[0] = interpreter(self.dtype.itemsize).address, 1, self.shape[0], *self.shape

    def _compile(self, threads: int) -> None:
        schedule = scheduled(self.formula)
        self.has_bands = (
            math.prod(self.shape) >= SMALLEST_SPLIT and self.planes % threads != 0 and schedule.is_pipelined
        )
        block = slabs_at_once(self.shape) if schedule.is_pipelined else self.shape[0]
        # Each stage trails the one before by a block, and looks one slab to either side.
        ring = 1 << (block * len(schedule.stages) + 1).bit_length()
        has_ring = schedule.is_pipelined and not self.has_bands and ring < self.shape[0]
        self.spares, self.spare_shape = schedule.spares, (ring if has_ring else self.shape[0], *self.shape[1:])
        self.table[Field.SPARE, RING] = ring - 1 if has_ring else -1
        function, stages = compiled_stages(self.text, "formula", self.dtype.itemsize)
        self.table[0] = function.address, stages, block, *self.shape

    def calls(
        self, addresses: Sequence[int], steps: int, threads: int, scratch: Scratch
    ) -> tuple[np.ndarray, np.ndarray]:
        """Calls on the inputs and outputs at these addresses, and the sums that each will fill."""
        calls = np.empty((threads, steps, *self.table.shape), np.int64)
        calls[...] = self.table
        calls[:, :, FIRST_FIELD:, ADDRESS] = addresses
        sums = np.zeros((steps, *self.sums_shape), self.dtype)
        if sums.size:
            calls[:, :, Field.SUMS, ADDRESS] = sums.ctypes.data + sums.strides[0] * np.arange(steps)
        if self.spares:
            spare = scratch.field(self.planes if self.has_bands else threads, 1, self.spares)
            _each_thread_its_own(calls[:, :, Field.SPARE], spare[:threads])
            calls[:, :, Field.SPARE, PLANE] = spare.strides[0] * self.has_bands
        return calls, sums

    def __call__(self, addresses: Sequence[int]) -> np.ndarray:
        """One pass. Returns the sums `(plane, sum)`."""
        with Scratch(self.spare_shape, self.dtype) as scratch:
            calls, sums = self.calls(addresses, 1, 1 if self.has_bands else self.threads, scratch)
            if self.has_bands:
                sweeper = Sweeper(self.text, np.ones(self.planes, np.int64), self.shape, self.threads)
                sweeper.launch("formula", calls[0, 0], self.dtype.itemsize, range(1))
            else:
                make_calls(calls, range(self.planes))
        return sums[0].sum((2, 3, 4))


def _hand_over(
    writers: np.ndarray, readers: np.ndarray, sizes: Sequence[int], scratch: Scratch, keeps_all: bool
) -> None:
    """Let the fields `(thread, call, field, 6)` of some calls be those that others read, in working memory.

    Two buffers take turns, unless each call's are to be kept.
    """
    threads, calls = writers.shape[:2]
    if calls == 0:
        return
    buffers = calls if keeps_all else min(calls, 2)
    memory = scratch.field(threads, buffers, sum(sizes))
    rows = np.zeros((threads, buffers, 6), np.int64)
    _each_thread_its_own(rows, memory)
    rows = np.repeat(rows[:, np.arange(calls) % buffers, None], len(sizes), 2)
    rows[..., ADDRESS] += np.cumsum([0, *sizes[:-1]]) * rows[..., COMPONENT]
    writers[...] = readers[...] = rows


def _steps(
    step: BoundFormula, addresses: Sequence[int], count: int, factors: Factors, threads: int, spare: Scratch
) -> tuple[np.ndarray, np.ndarray]:
    """Calls that each take the next row of the numbers."""
    calls, sums = step.calls(addresses, count, threads, spare)
    calls[:, :, MATRICES, : len(factors)] = [factor.ctypes.data for factor in factors]
    row_bytes = step.planes * step.formula.inputs[NUMBERS] * step.dtype.itemsize
    calls[:, :, FIRST_FIELD + NUMBERS, ADDRESS] += np.arange(count) * row_bytes
    return calls, sums


def iterate(
    step: BoundFormula, addresses: Sequence[int], count: int, factors: Factors, planes: Sequence[int] | None
) -> None:
    """Take `count` steps of a formula whose outputs replace its first fields, on some planes or on all."""
    sizes = list(map(len, step.formula.outputs))
    with Scratch(step.spare_shape, step.dtype) as spare, Scratch(step.shape, step.dtype) as scratch:
        calls, _ = _steps(step, addresses, count, factors, step.threads, spare)
        state = calls[:, :, FIRST_FIELD + 1 :][:, :, : len(sizes)]
        _hand_over(calls[:, :-1, -len(sizes) :], state[:, 1:], sizes, scratch, keeps_all=False)
        make_calls(calls, range(step.planes) if planes is None else planes)


def iterate_adjoint(
    step: BoundFormula, adjoint: BoundFormula, addresses: Sequence[int], count: int, factors: Factors
) -> np.ndarray:
    """Take those steps again, and then their adjoints. Returns the sums `(step, plane, sum)`.

    `addresses` are those of the adjoint: the step's inputs come first, then the gradients of its outputs, and among
    the resulting fields those of the state are first.
    """
    inputs, states = len(step.formula.inputs), len(step.formula.outputs)
    sizes = list(map(len, step.formula.outputs))

    def fields(calls: np.ndarray, first: int) -> np.ndarray:
        return calls[:, :, FIRST_FIELD + first : FIRST_FIELD + first + states]

    with (
        Scratch(step.spare_shape, step.dtype) as spare,
        Scratch(adjoint.spare_shape, step.dtype) as adjoint_spare,
        Scratch(step.shape, step.dtype) as scratch,
    ):
        forth, _ = _steps(step, [*addresses[:inputs], *[0] * states], count, factors, adjoint.threads, spare)
        back, sums = _steps(adjoint, addresses, count, factors, adjoint.threads, adjoint_spare)
        _hand_over(fields(forth, inputs)[:, :-1], fields(forth, 1)[:, 1:], sizes, scratch, keeps_all=True)
        fields(back, 1)[...] = fields(forth, 1)
        results = fields(back, len(adjoint.formula.inputs) + adjoint.formula.is_summed[0])
        _hand_over(results[:, 1:], fields(back, inputs)[:, :-1], sizes, scratch, keeps_all=False)
        # The last step need not be taken again, since its adjoint reads only what it started from.
        calls = np.zeros((adjoint.threads, 2 * count - 1, *back.shape[2:]), np.int64)
        calls[:, : count - 1, : forth.shape[2]] = forth[:, :-1]
        calls[:, count - 1 :] = back[:, ::-1]
        make_calls(calls, range(step.planes))
    return sums.sum((3, 4, 5))
