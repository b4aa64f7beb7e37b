"""Runs a list of formulas on one plane after another, in threads that never need the interpreter."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from ..._utils.jit import compiled_for_c
from ..._utils.threads import run_natively
from .native import FLUSH_DENORMALS, swap_float_mode
from .sweep import sweep_plane

# A call is a table of fields. In place of the first field it has the address and the number of its stages, how
# many slabs they take at once, and the plane's three sides.
# A job is an array of integers: these, the planes, and then each thread's calls.
_NEXT_THREAD, _NEXT_PLANE, _PLANES, _CALLS, _CALL_SIZE, _HEADER = range(6)


@intrinsic
def _take(_: object, job: numba.types.Type, counter: numba.types.Type) -> tuple:
    """Count up `job[counter]`, whichever other threads do so too, and return what it was."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: list[ir.Value]) -> ir.Value:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", builder.gep(data, [arguments[1]]), ir.IntType(64)(1), "monotonic")

    return numba.int64(job, numba.int64), emit


@cache
def _worker() -> Any:
    def work(pointer: Any) -> None:
        job = numba.carray(pointer, _HEADER, np.int64)
        size = job[_CALL_SIZE]
        first = _HEADER + job[_PLANES] + job[_CALLS] * size * _take(job, _NEXT_THREAD)
        job = numba.carray(pointer, first + job[_CALLS] * size, np.int64)
        float_mode = swap_float_mode(-1, FLUSH_DENORMALS)
        for _ in range(job[_PLANES]):
            taken = _take(job, _NEXT_PLANE)
            if taken >= job[_PLANES]:
                break
            plane = job[_HEADER + taken]
            for start in range(first, len(job), size):
                call = job[start:]
                address, stages, block, slabs, rows, columns = call[:6]
                shape = slabs, rows, columns
                sweep_plane((address, stages, 1, block), call, plane, 1, shape, (0, 1, 1, 1), (0, 0, slabs, 0))
        swap_float_mode(0, float_mode)

    return compiled_for_c(work, (numba.types.voidptr,))


def make_calls(calls: np.ndarray, planes: Sequence[int]) -> None:
    """`calls` is `(thread, call, field, 6)`. The thread that takes a plane makes all its calls on it, in order."""
    job = np.concatenate([np.array([0, 0, len(planes), calls.shape[1], calls[0, 0].size, *planes]), calls.ravel()])
    run_natively(_worker().ctypes, job.ctypes.data, len(calls))
