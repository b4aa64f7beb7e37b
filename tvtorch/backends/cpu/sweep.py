"""Runs alternating stages over planes: several iterations per pass, and bands of rows in parallel."""

import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from ..._utils.jit import compiled
from ..._utils.threads import share_out
from ..programs import program_of
from ..stencils.scheme import Scheme
from ..stencils.stages import Field
from .native import FLUSH_DENORMALS, compiled_stages, run_stage, slabs_at_once, swap_float_mode
from .simd import ADDRESS, PLANE

# What one pass may touch at a time, and the most iterations that it carries.
_CACHE_BYTES = 4 << 20
_DEEPEST_PASS = 12
# A plane this small stays in cache anyway, and one iteration at a time reads the tape in order.
_FITS_IN_CACHE = 1 << 20
# Below this many values a plane is not worth splitting between threads.
SMALLEST_SPLIT = 1 << 17


@compiled
def sweep_plane(
    program: tuple[int, ...],
    table: np.ndarray,
    plane: int,
    last: int,
    shape: tuple[int, ...],
    schedule: tuple[int, ...],
    band: tuple[int, ...],
) -> None:
    """Run a schedule's iterations before `last` on a band of a plane. Each stage trails the one before."""
    address, stages, lag, block = program
    slabs, rows, columns = shape
    blocks = -(-slabs // block)
    first, count, direction, depth = schedule
    low, low_slope, high, high_slope = band
    for done in range(0, count, depth):
        stage_count = stages * min(depth, count - done)
        for front in range(max(low - stage_count, 0), min(high + stage_count, blocks) + stage_count * lag):
            for stage in range(max(0, (front - blocks) // lag + 1), min(stage_count, front // lag + 1)):
                z = front - stage * lag
                iteration = first + direction * (done + stage // stages)
                if low + low_slope * stage <= z < high + high_slope * stage and iteration < last:
                    stop = min((z + 1) * block, slabs)
                    run_stage(address, table, (stage % stages, iteration, plane, z * block, stop, slabs, rows, columns))


@compiled
def _sweep(
    program: tuple[int, ...],
    table: np.ndarray,
    counts: np.ndarray,
    shape: tuple[int, ...],
    schedule: tuple[int, ...],
    band: tuple[int, ...],
) -> None:
    # Flat regions decay into denormals, which some processors compute a hundred times slower.
    float_mode = swap_float_mode(-1, FLUSH_DENORMALS)
    for plane in range(len(counts)):
        sweep_plane(program, table, plane, counts[plane], shape, schedule, band)
    swap_float_mode(0, float_mode)


def field_table(fields: Mapping[Field, np.ndarray]) -> np.ndarray:
    """Each field's address and strides, as `simd.Slab` reads them."""
    table = np.zeros((len(Field), 6), np.int64)
    for name, array in fields.items():
        strides = [stride * (size > 1) for size, stride in zip(array.shape[:-1], array.strides, strict=False)]
        table[name] = [array.ctypes.data, *[0] * (5 - len(strides)), *strides]
    return table


class Sweeper:
    """Runs one variant of the stages on some planes.

    A field is an array (iteration, plane, component, slab, row, column). The first axis may be left out,
    any axis but the last broadcasts from length one, and the last must be contiguous. What the iteration
    stages write must come from `Scratch`.
    """

    def __init__(self, text: str, counts: np.ndarray, shape: tuple[int, ...], threads: int) -> None:
        self.text = text
        self.counts = counts
        self.shape = shape
        self.threads = threads

    def run(self, mode: str, fields: Mapping[Field, np.ndarray], steps: range) -> None:
        """Run the iterations in `steps`. The tape's first entry belongs to the lowest of them."""
        if not steps:
            return
        table = field_table(fields)
        table[Field.TAPE, 0] -= min(steps[0], steps[-1]) * table[Field.TAPE, 1]
        self.launch(mode, table, fields[Field.DATA].itemsize, steps)

    def launch(self, mode: str, table: np.ndarray, itemsize: int, steps: range) -> None:
        """Runs the sweep from a `field_table`."""
        block = slabs_at_once(self.shape)
        # From here on, that many count as one.
        slabs = -(-self.shape[0] // block)
        program = program_of(self.text, mode)
        function, stages = compiled_stages(self.text, mode, itemsize)
        # Each stage trails the one before by a slab, so the slabs between them stay in cache. Where the first slab
        # needs the last, it trails by a whole plane.
        kernel = partial(_sweep, (function.address, stages, slabs if program.periodic else 1, block))
        components, channels = (
            (sum(program.state_sizes) + 1, program.channels) if isinstance(program, Scheme) else (1, 1)
        )
        slab_bytes = components * block * self.shape[1] * self.shape[2] * itemsize
        is_large = math.prod(self.shape) * channels >= SMALLEST_SPLIT
        bands = max(1, min(self.threads, slabs // (4 * stages))) if is_large and not program.periodic else 1
        depth = max(1, min(_DEEPEST_PASS, _CACHE_BYTES // (2 * slab_bytes), slabs // bands // (2 * stages)))
        if bands == 1:
            depth = 1 if slab_bytes * slabs <= _FITS_IN_CACHE else depth
            return self._side_by_side(kernel, table, (steps[0], len(steps), steps.step, depth))
        # Each band shrinks by a slab per stage, so bands need nothing from each other; the wedges left
        # at the seams follow.
        seams = [slabs * band // bands for band in range(bands + 1)]
        cores = [(a, int(a > 0), b, -int(b < slabs)) for a, b in zip(seams, seams[1:], strict=False)]
        wedges = [(seam, -1, seam, 1) for seam in seams[1:-1]]
        for done in range(0, len(steps), depth):
            part = (steps[done], min(depth, len(steps) - done), steps.step, depth)
            for pieces in (cores, wedges):
                share_out(partial(kernel, table, self.counts, self.shape, part), pieces, self.threads)

    def _side_by_side(self, kernel: Callable[..., None], table: np.ndarray, schedule: tuple[int, ...]) -> None:
        """Whole planes, shared out between the threads."""
        planes = len(self.counts)
        if min(planes, self.threads) == 1:
            return kernel(table, self.counts, self.shape, schedule, (0, 0, self.shape[0], 0))

        def task(part: int) -> None:
            first, last = (planes * edge // self.threads for edge in (part, part + 1))
            moved = table.copy()
            moved[:, ADDRESS] += first * table[:, PLANE]
            kernel(moved, self.counts[first:last], self.shape, schedule, (0, 0, self.shape[0], 0))

        share_out(task, range(self.threads), min(self.threads, planes))
