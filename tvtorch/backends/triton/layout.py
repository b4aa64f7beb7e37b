"""How a kernel's work is cut up: which fields it holds in registers, its tile, and the steps in one launch."""

from functools import cache
from typing import Any, NamedTuple

from ..programs import Program, stages_of
from ..stencils.scheme import Scheme
from ..stencils.sites import HERE, Lanes, Offset, Site
from ..stencils.stages import Field

Place = tuple[int, int]  # a field and a component
# How far from the top, bottom, left and right of a tile a value is spoilt by what lies beyond it.
Spoilt = tuple[int, int, int, int]

# With this many threads each may have 128 registers, on every architecture that is compiled for.
TILE_THREADS = 512
# The tile for at most so many words of state per pixel. The rest of the registers go to temporaries and indices.
_TILES = {7: (64, 64), 15: (32, 64), 32: (32, 32)}
# A formula holds a value only from one stage to the next, so two pixels a thread fit. With a wider halo, most of the
# tile would be spoilt.
_FORMULA_TILE = (32, 32)
_WIDEST_FORMULA_HALO = 6
# A longer formula would spill its registers.
_MOST_NODES = 260
# A data term's proximal map has this many more temporaries than the square's.
_FIDELITY_WORDS = 3
# A launch takes as many steps as leave this share of each side of the tile unspoilt.
_LEAST_USEFUL = 0.7
_MOST_STEPS = 12
# Without a tile, a launch runs one stage on this many pixels in each program, one for each thread.
BLOCK = 128


class Survey(Site):
    """Runs stages only to see what they touch, and how far the edge of a tile reaches in."""

    def __init__(self, scheme: Program, mode: str) -> None:
        super().__init__(scheme.dims, scheme.periodic, 4)
        self.stages = stages_of(scheme, mode)
        self.written: dict[Place, Spoilt] = {}
        self.read_first: set[Place] = set()
        self.totals: set[Place] = set()
        self.sums: set[int] = set()
        self.halo = 0
        self.step()

    def constant(self, value: float) -> Spoilt:
        return 0, 0, 0, 0

    def compute(self, operation: str, *values: Any) -> Any:
        return tuple(map(max, zip(*values, strict=True)))

    def load(self, field: int, component: int, offset: Offset = HERE) -> Lanes:
        if (field, component) not in self.written:
            self.read_first.add((field, component))
        top, bottom, left, right = self.written.get((field, component), (0, 0, 0, 0))
        down, _, across = offset
        return Lanes(self, tuple(max(n, 0) for n in (top - down, bottom + down, left - across, right + across)))

    def scalar(self, field: int, component: int) -> Lanes:
        return self.lanes(0)

    def is_linked(self, axis: int, offset: int) -> None:
        return None

    def add_to(self, field: int, component: int, value: Lanes, from_zero: bool = False) -> None:
        if not from_zero:
            self.totals.add((field, component))
        super().add_to(field, component, value, from_zero=True)

    def add_to_sum(self, field: int, component: int, value: Lanes) -> None:
        self.sums.add(component)
        self.halo = max(self.halo, *value.value)

    def step(self) -> None:
        for stage in self.stages:
            stage(self)
            self.written |= {place: lanes.value for place, lanes in self.stores.items()}
            self.halo = max([self.halo, *[max(lanes.value) for lanes in self.stores.values()]])
            self.stores.clear()


class LaunchConfig(NamedTuple):
    tile: tuple[int, int] | None
    halo: int = 0
    steps: int = 1

    @property
    def threads(self) -> int:
        return BLOCK if self.tile is None else TILE_THREADS

    def programs(self, shape: tuple[int, ...]) -> int:
        """How many one plane `(slabs, rows, columns)` takes."""
        if self.tile is None:
            return -(-shape[0] * shape[1] * shape[2] // BLOCK)
        height, width = (side - 2 * self.halo for side in self.tile)
        return -(-shape[0] // height) * -(-shape[2] // width)


@cache
def layout(scheme: Program, mode: str, itemsize: int, uniform: frozenset[int]) -> LaunchConfig:
    """Images get a tile if their state fits in registers. `uniform` fields have one value for each plane."""
    if scheme.dims != 2 or mode == "check":
        return LaunchConfig(None)
    survey = Survey(scheme, mode)
    if not isinstance(scheme, Scheme):
        has_tile = len(survey.stages) > 1 and survey.halo <= _WIDEST_FORMULA_HALO and len(scheme.nodes) <= _MOST_NODES
        return LaunchConfig(_FORMULA_TILE, survey.halo) if has_tile else LaunchConfig(None)
    places = {place for place in (*survey.written, *survey.read_first) if place[0] not in uniform}
    # The tape passes through registers too, and each part of it needs addresses.
    values = len(places) + sum(field == Field.TAPE for field, _ in places) + _FIDELITY_WORDS * bool(scheme.fidelity)
    words = values * itemsize // 4
    tile = next((tile for most, tile in _TILES.items() if words <= most), None)
    if tile is None:
        return LaunchConfig(None)
    found = LaunchConfig(tile, survey.halo, 1)
    while found.steps < _MOST_STEPS:
        survey.step()
        if min(tile) - 2 * survey.halo < _LEAST_USEFUL * min(tile):
            break
        found = LaunchConfig(tile, survey.halo, found.steps + 1)
    return found
