"""Compiles a program's stages into one C function, and lets compiled loops call it.

The loops are the same for all programs, so they are compiled once, and a new variant costs only its own stages.
"""

import ast
import platform
from functools import cache
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..._utils.jit import compiled_for_c
from ..formulas.schedule import Transforms
from ..programs import program_of, stages_of
from . import transforms
from .simd import Slab

FLUSH_DENORMALS = 0x8040  # the FTZ and DAZ bits of x86's MXCSR
# The stage, the iteration, the plane, the first slab and the one after the last, and the plane's three sides.
WHERE = types.UniTuple(types.int64, 8)
# A call takes about as long as the work on a tenth of these.
_PIXELS_AT_ONCE = 512
_I64 = ir.IntType(64)


def slabs_at_once(shape: tuple[int, ...]) -> int:
    """How many a call takes. They are then what a stage trails the one before by."""
    return max(1, _PIXELS_AT_ONCE // (shape[1] * shape[2]))


class Stages(NamedTuple):
    """`function(table, *where)` runs one of `number` stages on some slabs. The table is that of `sweep.field_table`."""

    function: Any
    number: int


@intrinsic(prefer_literal=True)
def _emit_stages(_: object, variant: types.Type, table: types.Type, where: types.Type) -> tuple | None:
    if not isinstance(variant, types.StringLiteral):
        return None
    text, mode, itemsize = ast.literal_eval(variant.literal_value)
    program = program_of(text, mode)

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: list[ir.Value]) -> None:
        which, iteration, plane, first, stop, *shape = cgutils.unpack_tuple(builder, arguments[2])
        for index, stage in enumerate(stages_of(program, mode)):
            with (
                builder.if_then(builder.icmp_signed("==", which, _I64(index))),
                cgutils.for_range_slice(builder, first, stop, _I64(1), _I64) as (z, _),
            ):
                indices = [iteration, plane, z, *shape]
                slab = Slab(builder, itemsize, program, arguments[1], indices)
                if isinstance(stage, Transforms):
                    transforms.emit(slab, stage)
                else:
                    slab.emit(stage)

    return types.void(variant, table, WHERE), emit


@cache
def compiled_stages(text: str, mode: str, itemsize: int) -> Stages:
    variant = repr((text, mode, itemsize))

    def stages(
        table: Any, stage: int, step: int, plane: int, first: int, stop: int, slabs: int, rows: int, columns: int
    ) -> None:
        _emit_stages(variant, table, (stage, step, plane, first, stop, slabs, rows, columns))

    function = compiled_for_c(stages, (types.CPointer(types.int64), *WHERE), variant)
    return Stages(function, len(stages_of(program_of(text, mode), mode)))


@intrinsic
def run_stage(_: object, address: types.Type, table: types.Type, where: types.Type) -> tuple:
    """Call the function of some `Stages` by its address."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: list[ir.Value]) -> None:
        data = context.make_array(signature.args[1])(context, builder, arguments[1]).data
        kind = ir.FunctionType(ir.VoidType(), [data.type, *[_I64] * len(WHERE)])
        builder.call(
            builder.inttoptr(arguments[0], kind.as_pointer()), [data, *cgutils.unpack_tuple(builder, arguments[2])]
        )

    return types.void(types.int64, table, WHERE), emit


@intrinsic
def swap_float_mode(_: object, keep: types.Type, add: types.Type) -> tuple:
    """Set this thread's x86 float mode to `(mode & keep) | add`, and return the mode it had."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: list[ir.Value]) -> ir.Value:
        slot = cgutils.alloca_once_value(builder, ir.IntType(32)(0))
        if platform.machine() not in ("x86_64", "AMD64"):
            return builder.load(slot)
        address = builder.bitcast(slot, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse.stmxcsr"), [address])
        before = builder.load(slot)
        builder.store(builder.or_(builder.and_(before, arguments[0]), arguments[1]), slot)
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse.ldmxcsr"), [address])
        return before

    return types.int32(types.int32, types.int32), emit
