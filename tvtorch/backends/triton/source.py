"""Writes stages out as the source of a Triton kernel.

With a tile, a program holds its pixels and a halo in registers, takes several steps on them, and writes the inner
part to other memory. Without one, it runs a single stage in place, and neighbours come from memory.

A field `f` is read through the pointer `in_f` and written through `out_f`, as `(plane, component, pixel)`.
"""

from typing import Any, NamedTuple

from ..programs import Program
from ..stencils.sites import HERE, Lanes, Offset, Site
from ..stencils.stages import Field
from .layout import BLOCK, LaunchConfig, Place, Survey, layout

_SIZES = ("slabs", "rows", "columns")
# The arguments after those of the fields. Iterations run from `first`, and the tape's first entry is for `tape_first`.
SCALARS = ("table_plane", "table_step", "tape_step", "tape_first", "first", "steps", "programs", *_SIZES)


class Variant(NamedTuple):
    """All that a kernel's source depends on."""

    scheme: Program
    mode: str
    itemsize: int
    fields: tuple[int, ...]
    uniform: frozenset[int]
    # Whether one component of a plane has too many pixels for 32-bit offsets. All others are always 64-bit.
    is_huge: bool = False
    # Whether each plane has a number of steps of its own.
    has_counts: bool = False
    # The one stage to run, if there is no tile.
    stage: int | None = None

    @property
    def layout(self) -> LaunchConfig:
        return layout(self.scheme, self.mode, self.itemsize, self.uniform)

    @property
    def arguments(self) -> list[str]:
        of_fields = [f"{kind}_{field:d}" for field in self.fields for kind in ("in", "out", "plane_in", "plane_out")]
        return [*of_fields, "table", "counts", "sums", *SCALARS]


class _Writer(Site):
    """Values are the names of variables. Equal expressions share one, for as long as their operands hold."""

    def __init__(self, variant: Variant) -> None:
        super().__init__(variant.scheme.dims, variant.scheme.periodic, variant.itemsize)
        self.variant = variant
        self.survey = Survey(variant.scheme, variant.mode)
        self.tile = variant.layout.tile
        self.dtype = f"tl.float{8 * variant.itemsize}"
        self.shape = f"({BLOCK},)" if self.tile is None else str(self.tile)
        self.is_repeated = variant.mode != "formula"
        self.sums: set[int] = set()
        self.before: list[str] = []
        self.body: list[str] = []
        self.constants: dict[str, str] = {}
        self.named: dict[str, str] = {}
        self.held: dict[Place, str] = {}

    def _fixed(self, expression: str) -> str:
        """A variable ahead of the loop over steps."""
        if expression not in self.constants:
            self.constants[expression] = f"k{len(self.constants)}"
            self.before.append(f"{self.constants[expression]} = {expression}")
        return self.constants[expression]

    def _value(self, expression: str) -> str:
        if expression not in self.named:
            self.named[expression] = f"v{len(self.body)}"
            self.body.append(f"{self.named[expression]} = {expression}")
        return self.named[expression]

    def constant(self, value: float) -> str:
        return self._fixed(f"tl.full((), {value!r}, {self.dtype})")

    def compute(self, operation: str, *values: Any) -> str:
        if operation == "select":
            return self._value(f"tl.where({', '.join(values)})")
        if operation in ("sqrt", "exp", "log"):
            return self._value(f"tl.{operation}({values[0]})")
        if operation == "rsqrt":
            return self._value(f"tl.rsqrt({values[0]})" if self.itemsize == 4 else f"1.0 / tl.sqrt({values[0]})")
        return self._value(f" {operation} ".join(values))

    def is_linked(self, axis: int, offset: int) -> str:
        return self._fixed(f"(at{axis} + {offset} >= 0) & (at{axis} + {offset + 1} < {_SIZES[axis]})")

    def scalar(self, field: int, component: int) -> Lanes:
        return Lanes(self, self._value(f"tl.load(table + plane * table_plane + step * table_step + {component})"))

    def _pixels(self, offset: Offset) -> tuple[str, str]:
        """Each pixel's place in its plane, and whether it exists."""
        place = ""
        exists = [] if self.tile else ["is_own"]
        for axis in self.axes:
            index = f"(at{axis} + {offset[axis]})"
            size = _SIZES[axis]
            if self.periodic:
                index = f"(({index} % {size} + {size}) % {size})"
            else:
                exists.append(f"({index} >= 0) & ({index} < {size})")
            place = f"({place}) * {size} + {index}" if place else index
        return self._fixed(place), self._fixed(" & ".join(exists) or f"tl.full({self.shape}, 1, tl.int1)")

    def _address(self, side: str, field: int, component: int, offset: Offset = HERE) -> str:
        start = f"{side}_{field:d} + plane * plane_{side}_{field:d}"
        if field in self.variant.uniform:
            return f"{start} + {component}"
        start += " + (step - tape_first) * tape_step" if field == Field.TAPE else ""
        return f"({start} + {component} * size) + {self._pixels(offset)[0]}"

    def _read(self, field: int, component: int, offset: Offset = HERE) -> str:
        # Beyond the border any value will do, but a formula may divide by it.
        mask = "" if field in self.variant.uniform else f", {self._pixels(offset)[1]}, {float(not self.is_repeated)}"
        return f"tl.load({self._address('in', field, component, offset)}{mask})"

    def _write(self, place: Place, value: str) -> str:
        return f"tl.store({self._address('out', *place)}, {value}, is_own)"

    def load(self, field: int, component: int, offset: Offset = HERE) -> Lanes:
        if (field, component) not in self.held:
            is_constant = self.tile and self.is_repeated and field != Field.TAPE
            return Lanes(self, (self._fixed if is_constant else self._value)(self._read(field, component, offset)))
        assert self.tile is not None
        value = self.held[field, component]
        for dim, axis in enumerate(self.axes):
            if offset[axis]:
                inside = f"tl.minimum(tl.maximum(own{axis} + {offset[axis]}, 0), {self.tile[dim] - 1})"
                value = self._value(f"tl.gather({value}, tl.broadcast_to({inside}, {self.shape}), {dim})")
        return Lanes(self, value)

    def add_to_sum(self, field: int, component: int, value: Lanes) -> None:
        self.sums.add(component)
        self.body.append(f"sum{component} += tl.where(is_own, {value.value}, 0.0)")

    def _prologue(self) -> list[str]:
        index = "tl.int64" if self.variant.is_huge else "tl.int32"
        lines = [
            "program = tl.program_id(0)",
            "plane = (program // programs).to(tl.int64)",
            f"part = (program % programs).to({index})",
            "size = slabs.to(tl.int64) * rows * columns",
        ]
        if self.tile is None:
            return lines + [
                f"pixel = part * {BLOCK} + tl.arange(0, {BLOCK})",
                "at0 = pixel // columns // rows",
                "at1 = pixel // columns % rows",
                "at2 = pixel % columns",
                "is_own = at0 < slabs",
            ]
        halo = self.variant.layout.halo
        height, width = (side - 2 * halo for side in self.tile)
        return lines + [
            f"across = (columns + {width - 1}) // {width}",
            f"own0 = tl.arange(0, {self.tile[0]})[:, None]",
            f"own2 = tl.arange(0, {self.tile[1]})[None, :]",
            f"at0 = part // across * {height} - {halo} + own0",
            f"at2 = part % across * {width} - {halo} + own2",
            f"is_own0 = (own0 >= {halo}) & (own0 < {halo + height}) & (at0 < slabs)",
            f"is_own = is_own0 & (own2 >= {halo}) & (own2 < {halo + width}) & (at2 < columns)",
        ]

    def _end_stage(self) -> None:
        for place, lanes in self.stores.items():
            if place in self.held:
                self.held[place] = self._value(f"tl.broadcast_to({lanes.value}, {self.shape})")
            else:
                self.body.append(self._write(place, lanes.value))
        self.stores.clear()

    def _loop(self) -> list[str]:
        last = "tl.load(counts + plane)" if self.variant.has_counts else "first + steps"
        step = "due - 1 - index" if self.variant.mode == "adjoint" else "index"
        return [
            f"due = tl.minimum(tl.maximum({last} - first, 0), steps).to(tl.int32)",
            "for index in range(due):",
            f"    step = first.to(tl.int64) + ({step})",
            *[f"    {line}" for line in self.body],
        ]

    def text(self) -> str:
        variant = self.variant
        survey = self.survey
        zeros = f"tl.zeros({self.shape}, {self.dtype})"
        state = {place: f"x{place[0]:d}_{place[1]}" for place in survey.written if self.tile and place[0] != Field.TAPE}
        for place, name in state.items():
            # Totals start at zero and are added at the end, so they need no second copy in memory.
            self.before.append(f"{name} = {self._read(*place) if place in survey.read_first else zeros}")
        self.held = dict(state)
        for stage in survey.stages if variant.stage is None else [survey.stages[variant.stage]]:
            stage(self)
            self._end_stage()
        self.body += [f"{name} = {self.held[place]}" for place, name in state.items()]

        after = []
        for place, name in state.items():
            if place[0] in variant.fields:
                after.append(self._write(place, f"{self._read(*place)} + {name}" if place in survey.totals else name))
        for component in sorted(self.sums):
            address = f"sums + program.to(tl.int64) * {max(survey.sums) + 1} + {component}"
            after.append(f"tl.store({address}, tl.sum(sum{component}))")
        lines = [
            *self._prologue(),
            *self.before,
            *[f"sum{component} = {zeros}" for component in sorted(self.sums)],
            *(self._loop() if self.is_repeated else self.body),
            *after,
        ]
        return "\n    ".join([f"def kernel({', '.join(variant.arguments)}):", *lines]) + "\n"


def source(variant: Variant) -> str:
    return _Writer(variant).text()
