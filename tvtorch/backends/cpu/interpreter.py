"""Runs any formula on a tiny plane, one operation at a time, since compiling it would take longer than all its runs.

It stands in for a formula's compiled stages, as one stage that takes the whole plane. Its registers are the components
of the spare field.
"""

from functools import cache
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from ..._utils.jit import compiled_for_c
from ..formulas.graph import LEAVES, parse_formula
from ..formulas.schedule import FIRST_FIELD
from ..stencils.sites import AXES
from ..stencils.stages import Field
from .native import WHERE
from .scratch import LINE_BYTES
from .simd import ADDRESS, COMPONENT, PLANE, ROW, SLAB
from .transforms import MATRICES

# In place of a field, this row of the table has the address and the length of the instructions.
INSTRUCTIONS = Field.RADIUS
_NAMES = "input number store sum constant + - * / < select sqrt rsqrt exp log detach step total peak transform inverse"
_CODES = {name: code for code, name in enumerate(_NAMES.split())}
(_LOAD, _NUMBER, _STORE, _SUM, _CONSTANT, _ADD, _SUBTRACT, _MULTIPLY, _DIVIDE, _BELOW, _SELECT) = range(11)
(_ROOT, _INVERSE_ROOT, _EXP, _LOG, _COPY, _STEP, _TOTAL, _PEAK, _TRANSFORM, _INVERSE) = range(11, 21)
# For each kind of `taps.Step`: its factors on the pixel before and this one where those are linked, and likewise on
# this one and the next.
_TAPS = {
    "F": (0, 0, -1, 1),
    "B": (-1, 1, 0, 0),
    "f": (1, 0, -1, 0),
    "b": (0, 1, 0, -1),
    "S": (0, 0, 0, 1),
    "s": (1, 0, 0, 0),
}
# An instruction has its code, its register, three operands, and four numbers.
_LENGTH = 9


@cache
def instructions(text: str) -> np.ndarray:
    """A formula as instructions. Each node has its own register, and one more holds a transform's halfway."""
    formula = parse_formula(text)
    rows: list[list[float]] = []
    for node, (operation, given) in enumerate(formula.nodes):
        if operation == "input":
            rows.append([_NUMBER if formula.is_uniform[given[0]] else _LOAD, node, FIRST_FIELD + given[0], given[1]])
        elif operation in LEAVES:
            rows.append([_CONSTANT, node, 0, 0, 0, *given])
        elif isinstance(operation, str):
            rows.append([_CODES[operation], node, *given, *[len(formula.nodes)] * (len(given) == 1)])
        else:
            kind, axis = operation
            rows.append([_STEP, node, *given, AXES[formula.dims][axis], formula.periodic, *_TAPS[kind]])
    for field, (output, is_summed) in enumerate(
        zip(formula.outputs, formula.is_summed, strict=True), len(formula.inputs)
    ):
        first = sum(row[0] == _SUM for row in rows)
        for index, node in enumerate(output):
            rows.append(
                [_SUM, node, Field.SUMS, first + index] if is_summed else [_STORE, node, FIRST_FIELD + field, index]
            )
    return np.array([row + [0] * (_LENGTH - len(row)) for row in rows], np.float64)


@intrinsic
def _pointer(_: object, address: numba.types.Type) -> tuple:
    def emit(context: Any, builder: Any, signature: Any, arguments: list) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(numba.types.voidptr))

    return numba.types.voidptr(numba.int64), emit


@cache
def interpreter(itemsize: int) -> Any:
    """A function like that of `native.Stages`."""
    real = np.dtype(f"f{itemsize}").type
    spare, matrices, listing = map(int, (Field.SPARE, MATRICES, INSTRUCTIONS))
    line = LINE_BYTES // itemsize

    def interpret(
        pointer: Any, stage: int, step: int, plane: int, first: int, stop: int, slabs: int, rows: int, columns: int
    ) -> None:
        table = numba.carray(pointer, (1 << 20, 6))
        size = slabs * rows * columns
        program = numba.carray(_pointer(table[listing, 0]), (table[listing, 1], _LENGTH), np.float64)
        registers, apart = table[spare, ADDRESS], table[spare, COMPONENT]
        for words in program:
            code, target, one, two, three = int(words[0]), int(words[1]), int(words[2]), int(words[3]), int(words[4])
            out = numba.carray(_pointer(registers + target * apart), size, real)
            a = numba.carray(_pointer(registers + one * apart), size, real)
            b = numba.carray(_pointer(registers + two * apart), size, real)
            c = numba.carray(_pointer(registers + three * apart), size, real)
            if code <= _SUM:
                field = table[one]
                origin = field[ADDRESS] + plane * field[PLANE] + two * field[COMPONENT]
                for row in range(slabs * rows):
                    shift = 0 if code in (_NUMBER, _SUM) else row // rows * field[SLAB] + row % rows * field[ROW]
                    memory = numba.carray(_pointer(origin + shift), columns, real)
                    for x in range(columns):
                        i = row * columns + x
                        if code == _STORE:
                            memory[x] = out[i]
                        elif code == _SUM:
                            memory[0] += out[i]
                        else:
                            out[i] = memory[x if code == _LOAD else 0]
            elif code == _CONSTANT:
                for i in range(size):
                    out[i] = words[5]
            elif code == _ADD:
                for i in range(size):
                    out[i] = a[i] + b[i]
            elif code == _SUBTRACT:
                for i in range(size):
                    out[i] = a[i] - b[i]
            elif code == _MULTIPLY:
                for i in range(size):
                    out[i] = a[i] * b[i]
            elif code == _BELOW:
                for i in range(size):
                    out[i] = a[i] < b[i]
            elif code == _SELECT:
                for i in range(size):
                    out[i] = b[i] if a[i] else c[i]
            elif code <= _COPY:
                for i in range(size):
                    if code == _DIVIDE:
                        out[i] = a[i] / b[i]
                    elif code in (_ROOT, _INVERSE_ROOT):
                        out[i] = np.sqrt(a[i]) if code == _ROOT else 1 / np.sqrt(a[i])
                    else:
                        out[i] = np.exp(a[i]) if code == _EXP else np.log(a[i]) if code == _LOG else a[i]
            elif code == _STEP:
                length, stride = (slabs, rows, columns)[two], (rows * columns, columns, 1)[two]
                taps, around = words[5:], (length - 1) * stride
                for start in range(0, size, length * stride):
                    for place in range(length):
                        for i in range(start + place * stride, start + (place + 1) * stride):
                            behind = taps[0] * a[i - stride if place else i + around] + taps[1] * a[i]
                            ahead = taps[2] * a[i] + taps[3] * a[i + stride if place < length - 1 else i - around]
                            out[i] = (behind if three or place else 0) + (ahead if three or place < length - 1 else 0)
            elif code <= _PEAK:
                found = 0.0 if code == _TOTAL else -np.inf
                for i in range(size):
                    found = found + a[i] if code == _TOTAL else max(found, a[i])
                for i in range(size):
                    out[i] = found
            else:
                left, right = table[matrices, 2 * (code == _INVERSE)], table[matrices, 2 * (code == _INVERSE) + 1]
                down = numba.carray(_pointer(left), (slabs, -(-slabs // line) * line), real)
                across = numba.carray(_pointer(right), (columns, -(-columns // line) * line), real)
                for i in range(size):
                    b[i] = out[i] = 0
                for z in range(slabs):
                    for k in range(slabs):
                        for x in range(columns):
                            b[z * columns + x] += down[z, k] * a[k * columns + x]
                    for k in range(columns):
                        for x in range(columns):
                            out[z * columns + x] += b[z * columns + k] * across[k, x]

    return compiled_for_c(interpret, (numba.types.CPointer(numba.int64), *WHERE), str(itemsize))
