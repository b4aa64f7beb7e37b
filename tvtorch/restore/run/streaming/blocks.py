"""How a store is cut. A block is a whole number of the output's chunks, so that no two tasks write to one."""

import math

from ....io import axes as layout
from ...sizes import CLASSICAL_TILES
from .views import Volume


def _with_margins(sides: list[int], sizes: list[int], margin: int) -> int:
    return math.prod(min(side + 2 * margin, size) for side, size in zip(sides, sizes, strict=True))


def output_chunks(volume: Volume, chunks: tuple[int, ...], tile: int | None) -> tuple[int, ...]:
    """The input's chunks, halved until one fits into a block."""
    budget = CLASSICAL_TILES[len(volume.space)].block
    sides = [min(side, size) for side, size in zip(volume.sizes(chunks), volume.sizes(), strict=True)]
    stored = list(sides)
    while math.prod(sides) > budget // 4 or max(sides) > (tile or math.inf):
        longest = sides.index(max(sides))
        sides[longest] = -(-sides[longest] // 2)
    chosen = {axis: side for axis, side, old in zip(volume.space, sides, stored, strict=True) if side != old}
    pages = layout.page_positions(volume.axes, volume.is_volume)
    # A task restores the pages of a chunk one after another, and holds their results.
    is_too_deep = math.prod(chunks[at] for at in pages) * math.prod(sides) > 4 * budget
    return tuple(
        1 if is_too_deep and at in pages else chosen.get(axis, side)
        for at, (axis, side) in enumerate(zip(volume.axes, chunks, strict=True))
    )


def block_sides(chunk: list[int], sizes: list[int], margin: int, budget: int, tile: int | None) -> list[int]:
    """Grown from one chunk, shortest side first, while it fits the budget and the side asked for."""
    sides = list(chunk)
    while True:
        for axis in sorted(range(len(sides)), key=sides.__getitem__):
            grown = [*sides[:axis], sides[axis] + chunk[axis], *sides[axis + 1 :]]
            fits = _with_margins(grown, sizes, margin) <= budget if tile is None else grown[axis] <= tile
            if sides[axis] < sizes[axis] and fits:
                sides = grown
                break
        else:
            return sides
