"""Explicit vector code for stencils.

A stage runs once while numba compiles, and emits LLVM vector instructions. So stencil tables unroll, and nothing rests
on auto-vectorisation.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

from llvmlite import ir
from llvmlite.binding import llvm_version_info
from numba.core import cgutils
from numba.core.registry import cpu_target

from ..formulas.graph import Formula
from ..programs import Program
from ..stencils.sites import AXES, HERE, AcrossRows, Lanes, Offset, Site, Stage
from ..stencils.stages import Field
from . import elementary

# One register of the processor that numba compiles for; wider vectors would spill.
_FEATURES = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
VECTOR_BYTES = 64 if "+avx512f" in _FEATURES else 32 if "+avx" in _FEATURES else 16
# A field is described by its address and its byte strides over these, in this order.
ADDRESS, ITERATION, PLANE, COMPONENT, SLAB, ROW = range(6)
# A formula takes one step, so its spare field has room there for a mask on the slab's index, which makes it a ring.
RING = ITERATION

_INSTRUCTIONS = {"+": "fadd", "-": "fsub", "*": "fmul"}
# These let LLVM use the processor's estimate and a Newton step, which is good to rounding.
_ESTIMATE = ("afn", "arcp", "contract")
_I64 = ir.IntType(64)
_I32 = ir.IntType(32)


def _emitted_once(method: Callable[..., Any]) -> Callable[..., Any]:
    """LLVM would merge equal instructions itself, but writing and merging them takes most of the compile time."""

    @wraps(method)
    def once(self: Any, *arguments: Any) -> Any:
        key = method, *[id(x) if isinstance(x, ir.Value) else x for x in arguments]
        if key not in self.emitted:
            # Holding the arguments keeps their identities from being reused.
            self.emitted[key] = method(self, *arguments), arguments
        return self.emitted[key][0]

    return once


class Vector(Site):
    """One vector of neighbouring pixels in a row. Near a border every load is masked."""

    def __init__(self, slab: "Slab", y: ir.Value, x: ir.Value, at_border: bool) -> None:
        super().__init__(slab.scheme.dims, slab.scheme.periodic, slab.itemsize)
        self.slab = slab
        self.builder = slab.builder
        self.at_border = at_border
        self.position = (slab.z, y, x)
        self.emitted: dict[tuple, tuple] = {}

    @_emitted_once
    def constant(self, value: float) -> ir.Value:
        return ir.Constant(self.slab.vector, [value] * self.slab.width)

    @_emitted_once
    def compute(self, operation: str, *values: ir.Value) -> ir.Value:
        b = self.builder
        if operation == "select":
            return b.select(*values)
        if operation == "<":
            return b.fcmp_ordered("<", *values)
        if operation == "/":
            return b.fdiv(*values)
        if operation in ("exp", "log"):
            return getattr(elementary, operation)(b, Lanes(self, values[0])).value
        if operation == "sqrt":
            return self.call("sqrt", self.slab.vector, list(values))
        if operation == "rsqrt":
            root = self.call("sqrt", self.slab.vector, list(values))
            root.fastmath = ir.instructions.FastMathFlags(_ESTIMATE)
            return b.fdiv(self.constant(1.0), root, flags=_ESTIMATE)
        return getattr(b, _INSTRUCTIONS[operation])(*values, flags=["contract"])

    def call(self, intrinsic: str, result: ir.Type, arguments: list[ir.Value], suffix: str = "") -> ir.Value:
        name = f"llvm.{intrinsic}.v{self.slab.width}f{8 * self.slab.itemsize}{suffix}"
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, signature, name), arguments)

    @_emitted_once
    def _within(self, axis: int, offset: int, trim: int = 0) -> ir.Value:
        """The lanes whose index along `axis`, moved by `offset`, lies in [0, size − trim)."""
        b = self.builder
        slab = self.slab
        index = b.trunc(b.add(self.position[axis], _I64(offset)), _I32)
        limit = b.trunc(b.sub(slab.shape[axis], _I64(trim)), _I32)
        if axis < 2:
            return slab.splat(b.icmp_unsigned("<", index, limit))
        columns = b.add(slab.splat(index), ir.Constant(ir.VectorType(_I32, slab.width), list(range(slab.width))))
        return b.icmp_unsigned("<", columns, slab.splat(limit))

    def is_linked(self, axis: int, offset: int) -> ir.Value:
        return self._within(axis, offset, 1) if self.at_border else None

    @_emitted_once
    def _inside(self, offset: Offset) -> ir.Value:
        mask = self._within(2, offset[2])
        for axis in (0, 1):
            if offset[axis] and not self.periodic:
                mask = self.builder.and_(mask, self._within(axis, offset[axis]))
        return mask

    @_emitted_once
    def _moved(self, axis: int, offset: int) -> ir.Value:
        """The index of the slab or row at `offset`."""
        b = self.builder
        index = b.add(self.position[axis], _I64(offset))
        if not (offset and self.periodic and self.at_border):
            return index
        return b.urem(b.add(index, self.slab.shape[axis]), self.slab.shape[axis])

    @_emitted_once
    def _row(self, field: int, down: int, across: int) -> ir.Value:
        """The address of the first component's row, this many slabs and rows away."""
        b = self.builder
        slab = self.slab
        index = self._moved(0, down)
        if field == Field.SPARE and isinstance(slab.scheme, Formula):
            index = b.and_(index, slab.entry(field, RING))
        address = b.add(slab.origin(field), b.mul(slab.entry(field, SLAB), b.sub(index, slab.z)))
        return b.add(address, b.mul(slab.entry(field, ROW), self._moved(1, across))) if 1 in self.axes else address

    @_emitted_once
    def _pointer(self, field: int, component: int, offset: Offset, column: ir.Value) -> ir.Value:
        b = self.builder
        address = self._row(field, *offset[:2])
        if component:
            address = b.add(address, b.mul(self.slab.entry(field, COMPONENT), _I64(component)))
        pointer = b.gep(b.inttoptr(address, self.slab.vector.element.as_pointer()), [column])
        return b.bitcast(b.gep(pointer, [_I64(offset[2])]) if offset[2] else pointer, self.slab.vector.as_pointer())

    @_emitted_once
    def load(self, field: int, component: int, offset: Offset = HERE) -> Lanes:
        b = self.builder
        slab = self.slab
        pointer = self._pointer(field, component, offset, self.position[2])
        if not self.at_border:
            return Lanes(self, b.load(pointer, align=slab.itemsize))
        inside = self._inside(offset)
        beyond = self.constant(0.0)
        if self.periodic and offset[2]:
            # The one lane that leaves the row reads its other end.
            column = (b.sub if offset[2] > 0 else b.add)(self.position[2], slab.shape[2])
            leaving = b.and_(self._inside(HERE), b.not_(inside))
            beyond = self._masked_load(self._pointer(field, component, offset, column), leaving, beyond)
        return Lanes(self, self._masked_load(pointer, inside, beyond))

    def _masked_load(self, pointer: ir.Value, mask: ir.Value, otherwise: ir.Value) -> ir.Value:
        return self.call(
            "masked.load", self.slab.vector, [pointer, _I32(self.itemsize), mask, otherwise], self.slab.pointer_suffix
        )

    def flush(self) -> None:
        """Stores wait for the end of the stage, since a load behind a store to a similar address stalls."""
        b, slab = self.builder, self.slab
        stores = [(value.value, self._pointer(*place, HERE, self.position[2])) for place, value in self.stores.items()]

        def store_whole() -> None:
            for value, pointer in stores:
                b.store(value, pointer, align=slab.itemsize)

        if not self.at_border or slab.is_padded:
            return store_whole()
        # Some processors take forty times as long over a masked store, so only a row's short end gets one.
        inside = self._inside(HERE)
        with b.if_else(b.icmp_signed(">", b.add(self.position[2], _I64(slab.width)), slab.shape[2])) as (short, whole):
            with short:
                for store in stores:
                    self.call("masked.store", ir.VoidType(), [*store, _I32(slab.itemsize), inside], slab.pointer_suffix)
            with whole:
                store_whole()

    def add_to_sum(self, field: int, component: int, value: Lanes) -> None:
        """The field holds one vector for each slab."""
        pointer = self._pointer(field, component, HERE, _I64(0))
        value = self.select(self._inside(HERE), value, 0) if self.at_border else value
        so_far = Lanes(self, self.builder.load(pointer, align=self.slab.itemsize))
        self.builder.store((so_far + value).value, pointer, align=self.slab.itemsize)

    def fold_rows(self, body: Callable[[Site, Lanes], Lanes], initial: float) -> Lanes:
        b = self.builder
        carried = cgutils.alloca_once(b, self.slab.vector)
        b.store(self.constant(initial), carried)
        with cgutils.for_range(b, self.slab.shape[1]) as rows:
            row = Vector(self.slab, rows.index, self.position[2], at_border=False)
            b.store(body(row, Lanes(row, b.load(carried))).value, carried)
            row.flush()
        return Lanes(self, b.load(carried))

    def scalar(self, field: int, component: int) -> Lanes:
        return Lanes(self, self.slab.scalar(field, component))

    uniform = scalar


class Slab:
    """Emits the loops over one slab of a (slabs, rows, columns) plane, for stencils that reach one pixel."""

    def __init__(
        self, builder: ir.IRBuilder, itemsize: int, scheme: Program, table: ir.Value, where: list[ir.Value]
    ) -> None:
        # A scheme writes to rows with room for a whole last vector, and a formula to the caller's own tensors.
        self.is_padded = not isinstance(scheme, Formula)
        self.scheme = scheme
        self.builder = builder
        self.itemsize = itemsize
        self.width = VECTOR_BYTES // itemsize
        self.vector = ir.VectorType(ir.FloatType() if itemsize == 4 else ir.DoubleType(), self.width)
        # Before LLVM 17, an intrinsic's name says what its pointer points to.
        self.pointer_suffix = ".p0" if llvm_version_info >= (17,) else f".p0v{self.width}f{8 * itemsize}"
        self.axes = AXES[scheme.dims]
        iteration, plane, self.z, *self.shape = where
        if scheme.dims < 3:
            self.shape[1] = _I64(1)
        self.table = table
        self.indices = {ITERATION: iteration, PLANE: plane, SLAB: self.z}
        self.emitted: dict[tuple, tuple] = {}
        self._entry = builder.block

    @_emitted_once
    def entry(self, field: int, column: int) -> ir.Value:
        """An entry of the table of fields. No store reaches that, so it may be read ahead of the slabs' loop."""
        with self.builder.goto_block(self._entry):
            value = self.builder.load(self.builder.gep(self.table, [_I64(6 * field + column)]))
        value.set_metadata("invariant.load", self.builder.module.add_metadata([]))
        return value

    @_emitted_once
    def origin(self, field: int) -> ir.Value:
        """The address of this slab in a field."""
        b = self.builder
        address = self.entry(field, ADDRESS)
        strides = [self.entry(field, column) for column in self.indices]
        with b.goto_block(self._entry):
            for stride, index in zip(strides, self.indices.values(), strict=True):
                address = b.add(address, b.mul(stride, index))
        return address

    def splat(self, value: ir.Value, width: int | None = None) -> ir.Value:
        kind = ir.VectorType(value.type, width or self.width)
        first = self.builder.insert_element(ir.Constant(kind, ir.Undefined), value, _I32(0))
        return self.builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_I32, kind.count), None))

    @_emitted_once
    def scalar(self, field: int, component: int) -> ir.Value:
        b = self.builder
        origin, stride = self.origin(field), self.entry(field, COMPONENT)
        with b.goto_block(self._entry):  # ahead of the loops, which LLVM cannot prove safe by itself
            address = b.add(origin, b.mul(stride, _I64(component)))
            return self.splat(b.load(b.inttoptr(address, self.vector.element.as_pointer())))

    def emit(self, stage: Stage | AcrossRows) -> None:
        b = self.builder
        width = _I64(self.width)
        if isinstance(stage, AcrossRows):
            with cgutils.for_range_slice(b, _I64(0), self.shape[2], width, _I64) as (x, _):
                stage.stage(Vector(self, _I64(0), x, at_border=False))
            return

        def visit(y: ir.Value, x: ir.Value, at_border: bool) -> None:
            site = Vector(self, y, x, at_border)
            stage(site)
            site.flush()

        last = b.mul(b.sdiv(b.sub(self.shape[2], _I64(1)), width), width)
        with cgutils.for_range(b, self.shape[1]) as rows:
            is_inner = b.icmp_signed(">", last, _I64(0))
            for axis in self.axes[:-1]:
                index = (self.z, rows.index)[axis]
                is_inner = b.and_(is_inner, b.icmp_signed(">", index, _I64(0)))
                is_inner = b.and_(is_inner, b.icmp_signed("<", b.add(index, _I64(1)), self.shape[axis]))
            # An inner row takes the masked code for its first and last vector, and a tight loop between them.
            jump = b.select(is_inner, last, width)
            with cgutils.for_range_slice(b, _I64(0), self.shape[2], jump, _I64) as (x, _):
                visit(rows.index, x, at_border=True)
                stop = b.select(b.icmp_signed("==", x, _I64(0)), jump, _I64(0))
                with cgutils.for_range_slice(b, width, stop, width, _I64) as (inner, _):
                    visit(rows.index, inner, at_border=False)
