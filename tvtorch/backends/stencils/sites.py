"""The language that stages are written in.

A stage is an ordinary Python function of a `Site`, which stands for some neighbouring pixels. It runs once, and the
kind of site decides what its loads, arithmetic and stores become: vector instructions, Triton source or torch calls.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ...operators.taps import Chain, Step, Tap

# Along slabs, rows and columns. An image has one row per slab, and a signal one slab.
Offset = tuple[int, int, int]
HERE: Offset = (0, 0, 0)
AXES = {1: (2,), 2: (0, 2), 3: (0, 1, 2)}
# The generated code loads a pixel's direct neighbours, and runs one row ahead of the next stage.
REACH = 1
# What acts on a whole plane, with its adjoint: an orthonormal transform, its inverse, the sum at every pixel,
# and likewise the largest value, which passes no gradient.
TRANSFORMS = {"transform": "inverse", "inverse": "transform", "total": "total", "peak": None}
SUMS = ("total", "peak")
# "gather 3" gives each pixel the value at the end of its edge 3 in a graph.
MOST_EDGES = 32
TRANSFORMS |= {f"gather {edge}": f"scatter {edge}" for edge in range(MOST_EDGES)}
TRANSFORMS |= {f"scatter {edge}": f"gather {edge}" for edge in range(MOST_EDGES)}


def three_axes(space: Sequence[int]) -> tuple[int, ...]:
    """The slabs, rows and columns of a signal, an image or a volume."""
    lengths = dict(zip(AXES[len(space)], space, strict=True))
    return tuple(lengths.get(axis, 1) for axis in range(3))


class Lanes:
    """One value for each pixel of a site, with arithmetic."""

    def __init__(self, site: "Site", value: Any) -> None:
        self.site = site
        self.value = value

    def _binary(self, operation: str, other: "Lanes | float") -> "Lanes":
        if not isinstance(other, Lanes | float | int):
            return NotImplemented
        return Lanes(self.site, self.site.compute(operation, self.value, self.site.lanes(other).value))

    def __add__(self, other: "Lanes | float") -> "Lanes":
        return self._binary("+", other)

    def __sub__(self, other: "Lanes | float") -> "Lanes":
        return self._binary("-", other)

    def __mul__(self, other: "Lanes | float") -> "Lanes":
        return self if isinstance(other, float | int) and other == 1 else self._binary("*", other)

    def __truediv__(self, other: "Lanes | float") -> "Lanes":
        return self._binary("/", other)

    def __neg__(self) -> "Lanes":
        return self * -1

    def below(self, other: "Lanes | float") -> Any:
        """A condition for `Site.select`."""
        return self._binary("<", other).value

    def apply(self, operation: str | Step) -> "Lanes":
        return Lanes(self.site, self.site.compute(operation, self.value))

    def rsqrt(self) -> "Lanes":
        return self.apply("rsqrt")

    def at_least(self, low: "Lanes | float") -> "Lanes":
        return self.site.select(self.below(low), self.site.lanes(low), self)

    def clamped(self, low: "Lanes", high: "Lanes") -> "Lanes":
        return self.site.select(high.below(self), high, self).at_least(low)


def total(terms: list[Lanes]) -> Lanes:
    return sum(terms[1:], terms[0])


class Site:
    """Fields are numbered, and each has components. Stores take effect when the stage ends."""

    def __init__(self, dims: int, periodic: bool, itemsize: int) -> None:
        self.axes = AXES[dims]
        self.periodic = periodic
        self.itemsize = itemsize
        # The floor of `_utils.tensors.tiny`.
        self.tiny = 1e-24 if itemsize == 4 else 1e-120
        self.stores: dict[tuple[int, int], Lanes] = {}

    def constant(self, value: float) -> Any:
        raise NotImplementedError

    def compute(self, operation: Any, *values: Any) -> Any:
        """One of + - * / < on two values, "sqrt", "rsqrt", "exp" or "log" on one, or "select" on three."""
        raise NotImplementedError

    def load(self, field: int, component: int, offset: Offset = HERE) -> Lanes:
        """Beyond a border that is not periodic, the value may be anything."""
        raise NotImplementedError

    def scalar(self, field: int, component: int) -> Lanes:
        """A number that is the same over the plane."""
        raise NotImplementedError

    def uniform(self, field: int, component: int) -> Lanes:
        """A value that is the same at all pixels, from a field that is not the table."""
        return self.load(field, component)

    def is_linked(self, axis: int, offset: int) -> Any:
        """Where the pixel at `offset` and the next one along `axis` both exist; `None` for everywhere."""
        raise NotImplementedError

    def add_to_sum(self, field: int, component: int, value: Lanes) -> None:
        """Accumulate into a sum over the plane."""
        raise NotImplementedError

    def fold_rows(self, body: Callable[["Site", Lanes], Lanes], initial: float) -> Lanes:
        """Run `body` on this place in one row after another, and pass its result on. It takes no differences."""
        raise NotImplementedError

    def lanes(self, value: Lanes | float) -> Lanes:
        return value if isinstance(value, Lanes) else Lanes(self, self.constant(float(value)))

    def select(self, condition: Any, chosen: Lanes, otherwise: Lanes | float) -> Lanes:
        return Lanes(self, self.compute("select", condition, chosen.value, self.lanes(otherwise).value))

    def store(self, field: int, component: int, value: Lanes) -> None:
        self.stores[field, component] = value

    def add_to(self, field: int, component: int, value: Lanes, from_zero: bool = False) -> None:
        so_far = self.stores.get((field, component)) or (None if from_zero else self.load(field, component))
        self.store(field, component, value if so_far is None else so_far + value)

    def stencil(self, row: tuple[Tap, ...], field: int, first: int) -> Lanes:
        """One row of a stencil table, applied to the components of `field` from `first` on."""
        taps = [self._chain(chain, field, first + source, HERE) * factor for source, factor, chain in row]
        return total(taps) if taps else self.lanes(0)

    def _chain(self, chain: Chain, field: int, component: int, offset: Offset) -> Lanes:
        if not chain:
            return self.load(field, component, offset)
        kind = chain[-1][0]
        axis = self.axes[chain[-1][1]]

        def at(step: int) -> Lanes:
            moved = tuple(n + step * (a == axis) for a, n in enumerate(offset))
            return self._chain(chain[:-1], field, component, moved)  # type: ignore[arg-type]

        def if_linked(step: int, value: Lanes) -> Lanes:
            condition = None if self.periodic else self.is_linked(axis, offset[axis] + step)
            return value if condition is None else self.select(condition, value, 0)

        if kind == "F":
            return if_linked(0, at(1) - at(0))
        if kind == "B":
            return if_linked(-1, at(0) - at(-1))
        if kind in "Ss":
            return if_linked(0, at(1)) if kind == "S" else if_linked(-1, at(-1))
        shift = int(kind == "b")
        return if_linked(-1, at(shift - 1)) - if_linked(0, at(shift))


Stage = Callable[[Site], None]


class AcrossRows(NamedTuple):
    """A stage that runs once for all the rows of a slab, and reaches them through `Site.fold_rows`."""

    stage: Stage
