"""Forward, stopping and backward passes of `Scheme` on NumPy arrays shaped (plane, component, *space)."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch

from ..._utils.threads import share_out
from ..stencils.scheme import parse
from ..stencils.stages import Field
from .checks import Checks, ended
from .scratch import Scratch
from .simd import VECTOR_BYTES
from .sweep import SMALLEST_SPLIT, Sweeper

_STATE = (Field.PRIMAL, Field.DUAL, Field.EXTRA)
_CHUNK_VALUES = 1 << 14
# A longer tape is recomputed in pieces from checkpoints.
_TAPE_BYTES = 48 << 20


def volumes(array: np.ndarray) -> np.ndarray:
    """A view with three spatial axes, in the order that `Slab` walks them."""
    return np.expand_dims(array, {3: (2, 3), 4: (3,), 5: ()}[array.ndim])


def whole_rows(field: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Kernels broadcast every axis but the last."""
    return field if field.shape[-1] == shape[2] else field.repeat(shape[2], -1)


def blank_sums(field: np.ndarray, count: int) -> np.ndarray:
    return np.zeros((len(field), count, field.shape[2], 1, VECTOR_BYTES // field.itemsize), field.dtype)


class Job:
    def __init__(
        self,
        data: np.ndarray,
        radius: np.ndarray,
        table: np.ndarray,
        start: np.ndarray | Sequence[np.ndarray] | None,
        text: str,
        threads: int,
    ) -> None:
        self.scheme = parse(text)
        self.text = text
        self.threads = threads
        self.data = volumes(data)
        # The whole state, or its first parts.
        self.start = (
            None if start is None else [volumes(x) for x in ([start] if isinstance(start, np.ndarray) else start)]
        )
        self.shape = self.data.shape[2:]
        self.radius = whole_rows(volumes(radius), self.shape)
        self.table = table.transpose(1, 0, 2)[..., None, None, None]
        self.iterations = len(self.table)

    def in_chunks(self, task: Callable[[slice, int, Scratch], None], multiple: int = 1) -> None:
        """Call `task(planes, threads, scratch)` for all planes: large ones in turn, small ones side by side."""
        planes = len(self.data)
        size = self.data[0].size
        is_uneven = (planes // multiple) % self.threads != 0
        split = (size >= SMALLEST_SPLIT or (multiple > 1 and size >= _CHUNK_VALUES // 4)) and is_uneven
        # Setting a chunk up holds the interpreter, so they are twice as large if every thread still gets one.
        values = _CHUNK_VALUES * (2 if planes * size >= 2 * _CHUNK_VALUES * self.threads else 1)
        chunk = multiple * max(1, values // (size * multiple))
        chunks = [slice(first, first + chunk) for first in range(0, planes, chunk)]

        def run(part: slice) -> None:
            with Scratch(self.shape, self.data.dtype) as scratch:
                task(part, self.threads if split else 1, scratch)

        share_out(run, chunks, 1 if split else self.threads)

    def fields(
        self, scratch: Scratch, planes: slice, start: Sequence[np.ndarray] | None, threads: int
    ) -> tuple[dict[Field, np.ndarray], np.ndarray]:
        """The fields of a run that begins at `start` or else at the data, and the state among them."""
        data = self.data[planes]
        state = scratch.field(len(data), sum(self.scheme.state_sizes))

        def fill(band: int) -> None:
            slabs = slice(self.shape[0] * band // threads, self.shape[0] * (band + 1) // threads)
            filled = 0
            for part in start or ():
                state[:, filled : filled + part.shape[1], slabs] = part[planes, :, slabs]
                filled += part.shape[1]
            # Only an inertial scheme reads e before it has written it.
            state[:, filled : None if self.scheme.inertial else -self.scheme.state_sizes[2], slabs] = 0
            if start is None:
                self.image(state)[:, :, slabs] = data[:, :, slabs]

        share_out(fill, range(threads), threads)
        parts = np.split(state, np.cumsum(self.scheme.state_sizes)[:2], axis=1)
        table = self.table[:, planes] if self.table.shape[1] > 1 else self.table
        constants = {Field.TABLE: table, Field.DATA: data, Field.RADIUS: self.radius[planes]}
        return constants | dict(zip(_STATE, parts, strict=True)), state

    def image(self, state: np.ndarray) -> np.ndarray:
        return state[:, : self.scheme.state_sizes[0] : self.scheme.unknowns]

    def unknowns(self, state: np.ndarray) -> np.ndarray:
        return state[:, : self.scheme.state_sizes[0]]

    def forward(self, counts: np.ndarray, image: np.ndarray, final: np.ndarray | None) -> None:
        def task(planes: slice, threads: int, scratch: Scratch) -> None:
            fields, state = self.fields(scratch, planes, self.start, threads)
            Sweeper(self.text, counts[planes], self.shape, threads).run("run", fields, range(counts[planes].max()))
            volumes(image)[planes] = self.image(state)
            if final is not None:
                volumes(final)[planes] = state

        self.in_chunks(task)

    def all_steps(self) -> np.ndarray:
        return np.full(len(self.data), self.iterations, np.int64)

    def resume(self, results: Sequence[np.ndarray]) -> None:
        """Take every step of the table, and give x and y."""

        def task(planes: slice, threads: int, scratch: Scratch) -> None:
            fields, _ = self.fields(scratch, planes, self.start, threads)
            Sweeper(self.text, self.all_steps()[planes], self.shape, threads).run("run", fields, range(self.iterations))
            for name, result in zip(_STATE, results, strict=False):
                torch.from_numpy(volumes(result)[planes]).copy_(torch.from_numpy(fields[name]))

        self.in_chunks(task)

    def checked(self, checks: Checks, image: np.ndarray, final: np.ndarray | None) -> None:
        """Like `forward`, but each sample runs until `checks` stops it."""
        per_sample = len(self.data) // len(checks.counts)

        def task(planes: slice, threads: int, scratch: Scratch) -> None:
            fields, state = self.fields(scratch, planes, self.start, threads)
            noted = fields[Field.SPARE] = scratch.field(*self.unknowns(state).shape[:2])
            samples = slice(planes.start // per_sample, planes.stop // per_sample)
            counts = checks.counts[samples]
            done = 0
            for index, step in enumerate(checks.steps):
                sweeper = Sweeper(self.text, np.repeat(counts, per_sample), self.shape, threads)
                sweeper.run("run", fields, range(done, step))
                sums = blank_sums(state, 2)
                sweeper.run("check", fields | {Field.SUMS: sums}, range(max(step, 1))[-1:])
                done = step
                totals = sums.reshape(len(counts), per_sample, 2, -1).sum((1, 3), np.float64)
                if not checks.judge(index, samples, *totals.T):
                    break
            volumes(image)[planes] = self.image(noted)
            if final is None:
                return
            if self.scheme.inertial:
                rows = np.broadcast_to(fields[Field.TABLE], (self.iterations, len(state), *self.table.shape[2:]))
                momentum = rows[np.repeat(counts, per_sample) - 1, np.arange(len(state)), :1]
                ended(fields[Field.DUAL], fields[Field.EXTRA], momentum)
                self.unknowns(state)[...] = noted
            volumes(final)[planes] = state

        self.in_chunks(task, per_sample)

    def backward(
        self,
        counts: np.ndarray,
        to_result: np.ndarray | Sequence[np.ndarray],
        to_data: np.ndarray,
        to_radius: np.ndarray,
        frozen: bool,
        to_start: Sequence[np.ndarray] = (),
    ) -> None:
        """Recompute the projections' arguments and run the adjoint stages.

        If `frozen`, `start` is the minimiser and its one argument serves every iteration, which gives the
        implicit gradient. With `to_start`, the result is a state too, and the start does not move with the data.
        """
        tape_size = self.scheme.tape_size

        def task(planes: slice, threads: int, scratch: Scratch) -> None:
            sweeper = Sweeper(self.text, counts[planes], self.shape, threads)
            steps = int(counts[planes].max())
            fields, state = self.fields(scratch, planes, self.start, threads)
            given = [] if isinstance(to_result, np.ndarray) else [volumes(part) for part in to_result]
            adjoint, gradient = self.fields(scratch, planes, given, threads)
            if isinstance(to_result, np.ndarray):
                self.image(gradient)[...] = volumes(to_result)[planes]
            adjoint[Field.DATA] = scratch.field(len(state), self.scheme.channels)
            adjoint[Field.SPARE] = scratch.field(len(state), self.radius.shape[1])
            if self.scheme.fidelity:
                adjoint[Field.KEPT] = scratch.field(len(state), self.scheme.channels)
            adjoint[Field.DATA][...] = adjoint[Field.SPARE][...] = 0
            affordable = _TAPE_BYTES // (tape_size * state[:, 0].nbytes)
            length = max(steps, 1) if frozen else min(steps, max(affordable, math.isqrt(3 * steps)))
            tape = {Field.TAPE: scratch.field(1 if frozen else length, len(state), tape_size)}
            pieces = [range(first, min(first + length, steps)) for first in range(0, steps, length)]
            checkpoints = []
            for piece in pieces[:-1]:
                checkpoints.append(state.copy())
                sweeper.run("run", fields, piece)
            for piece in reversed(pieces):
                sweeper.run("record", fields | tape, piece[:1] if frozen else piece)
                sweeper.run("adjoint", adjoint | tape, piece[::-1])
                if checkpoints:
                    state[...] = checkpoints.pop()
            for name, result in zip(_STATE, to_start, strict=False):
                volumes(result)[planes] = adjoint[name]
            starts_at_data = self.start is None or (self.scheme.inertial and not to_start)
            volumes(to_data)[planes] = adjoint[Field.DATA] + (self.image(gradient) if starts_at_data else 0)
            target = volumes(to_radius)[planes]
            shared = tuple(axis for axis in (2, 3, 4) if target.shape[axis] == 1)
            target[...] = adjoint[Field.SPARE].sum(shared, keepdims=True)

        self.in_chunks(task)
