"""What acts on a whole small plane in a formula's kernel: sums, and a separable transform as two matrix products."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from ..formulas.schedule import Transforms
from ..stencils.sites import SUMS
from ..stencils.stages import Field
from .scratch import LINE_BYTES
from .simd import COMPONENT, SLAB, VECTOR_BYTES, Slab

# In place of a field, this row of the table has the addresses of the `Factors`.
MATRICES = Field.DATA
# A block of a product is one cache line of this many rows. Their sums fill most of the registers.
_BLOCK_ROWS = 8 if VECTOR_BYTES == LINE_BYTES else 6
_I64 = ir.IntType(64)


# The left and the right factor of the transform, and then those of its inverse. Rows fill whole cache lines.
Factors = Sequence[np.ndarray]


def factors_of(down: np.ndarray, across: np.ndarray) -> Factors:
    """The factors of the orthonormal transform downᵀ·x·across."""
    line = LINE_BYTES // down.itemsize
    return [np.ascontiguousarray(np.pad(x, ((0, 0), (0, -len(x) % line)))) for x in (down.T, across, down, across.T)]


def _product(slab: Slab, target: tuple, left: tuple, right: tuple, inner: ir.Value) -> None:
    """A matrix product into a plane's worth of memory. A matrix is an address and its bytes per row."""
    b = slab.builder
    number = slab.vector.element
    line = ir.VectorType(number, LINE_BYTES // slab.itemsize)
    height, width = slab.shape[0], b.mul(slab.shape[2], _I64(slab.itemsize))

    def at(matrix: tuple, row: ir.Value, offset: ir.Value, kind: ir.Type) -> ir.Value:
        return b.inttoptr(b.add(b.add(matrix[0], b.mul(matrix[1], row)), offset), kind.as_pointer())

    sums = [cgutils.alloca_once(b, line) for _ in range(_BLOCK_ROWS)]
    with (
        cgutils.for_range_slice(b, _I64(0), width, _I64(LINE_BYTES), _I64) as (column, _),
        cgutils.for_range_slice(b, _I64(0), height, _I64(_BLOCK_ROWS), _I64) as (top, _),
    ):
        # A block that would hang over the end takes its first row again.
        rows = [b.add(top, _I64(index)) for index in range(_BLOCK_ROWS)]
        rows = [b.select(b.icmp_signed("<", row, height), row, top) for row in rows]
        for total in sums:
            b.store(ir.Constant(line, None), total)
        with cgutils.for_range(b, inner) as loop:
            values = b.load(at(right, loop.index, column, line), align=slab.itemsize)
            for row, total in zip(rows, sums, strict=True):
                factor = slab.splat(b.load(at(left, row, b.mul(loop.index, _I64(slab.itemsize)), number)), line.count)
                b.store(b.fadd(b.load(total), b.fmul(factor, values, flags=["contract"]), flags=["contract"]), total)
        for row, total in zip(rows, sums, strict=True):
            b.store(b.load(total), at(target, row, column, line), align=slab.itemsize)


def _reduce(slab: Slab, plane: tuple, is_sum: bool) -> None:
    """Fill a plane with its sum, which is added up in double precision, or with its largest value."""
    b = slab.builder
    number, double = slab.vector.element, ir.DoubleType()

    @contextmanager
    def each_pixel() -> Iterator[ir.Value]:
        with cgutils.for_range(b, slab.shape[0]) as row, cgutils.for_range(b, slab.shape[2]) as column:
            yield b.gep(b.inttoptr(b.add(plane[0], b.mul(plane[1], row.index)), number.as_pointer()), [column.index])

    result = cgutils.alloca_once(b, double)
    b.store(double(0.0 if is_sum else -math.inf), result)
    with each_pixel() as pixel:
        so_far, value = b.load(result), b.fpext(b.load(pixel), double)
        larger = b.select(b.fcmp_ordered("<", so_far, value), value, so_far)
        b.store(b.fadd(so_far, value) if is_sum else larger, result)
    found = b.fptrunc(b.load(result), number)
    with each_pixel() as pixel:
        b.store(found, pixel)


def emit(slab: Slab, transforms: Transforms) -> None:
    """Transform some components of the spare field in place, when the stage comes to the first slab."""
    b = slab.builder
    origin, strides = slab.origin(Field.SPARE), {axis: slab.entry(Field.SPARE, axis) for axis in (COMPONENT, SLAB)}
    height, _, width = slab.shape

    def spare(component: int) -> tuple:
        return b.add(origin, b.mul(strides[COMPONENT], _I64(component))), strides[SLAB]

    def factor(index: int, length: ir.Value) -> tuple:
        row = b.add(b.mul(length, _I64(slab.itemsize)), _I64(LINE_BYTES - 1))
        return slab.entry(MATRICES, index), b.and_(row, _I64(-LINE_BYTES))

    with b.if_then(b.icmp_signed("==", slab.z, _I64(0))):
        for component, operation in transforms.components:
            if operation in SUMS:
                _reduce(slab, spare(component), operation == "total")
                continue
            is_inverse = operation == "inverse"
            halfway = spare(transforms.halfway)
            _product(slab, halfway, factor(2 * is_inverse, height), spare(component), height)
            _product(slab, spare(component), halfway, factor(2 * is_inverse + 1, width), width)
