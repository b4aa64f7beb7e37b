"""Every size at which restoring changes its ways. They count pixels, unless a comment says otherwise."""

import math
from typing import NamedTuple

from ..learned.cells import SIDES
from ..learned.prior import STRIDE

# The learned models need a block of this side to see the noise in.
LEAST_LEARNED_SIDE = 8
# Up to this size a denoiser is tried on the whole page, and its result kept. Beyond it, excerpts are a small part.
LARGEST_TRIED_WHOLE = 1 << 20
# Beyond this size the network of `Denoiser("learned")` runs in bfloat16, where the processor has it.
LARGEST_IN_FULL_PRECISION = 1 << 22
# By the number of dimensions, the stages in which `Restorer` denoises up to each size. Three stages in place of six
# cost 0.2 dB. A volume's size is that of all its values; one step in place of two costs a quarter of a dB.
DENOISING_STAGES = {2: {1 << 21: 6, math.inf: 3}, 3: {1 << 22: 2, math.inf: 1}}
# On two cores three stages take half a minute for this size, and even two would take 50 s for 12 megapixels. So
# beyond it, the CPU denoises with `Denoiser("learned")`.
LARGEST_FOR_RESTORER = 6_500_000
# On two cores, a step of `Restorer` takes two seconds for a million voxels. Beyond so many values the CPU takes TV.
LARGEST_LEARNED_VOLUME = 1 << 25
# A single file with more values than this goes block by block.
LARGEST_IN_MEMORY = 1 << 25


class Tiles(NamedTuple):
    """How a page is cut."""

    dims: int
    side: int
    overlap: int
    # Tiles start at multiples of this, to meet a network's grid as the whole page does.
    multiple: int = 1
    # A page of up to this size stays whole.
    largest_whole: float = 1 << 22
    # The size of a streamed block with its margins. TV needs about 50 bytes a pixel.
    block: int = 1 << 22

    def whole(self) -> "Tiles":
        return self._replace(largest_whole=math.inf)


def _for_network(dims: int, side: int, overlap: int, multiple: int) -> Tiles:
    return Tiles(dims, side, overlap, multiple, max(2 * side**dims, LARGEST_TRIED_WHOLE), (2 * side) ** dims)


CLASSICAL_TILES = {1: Tiles(1, 1 << 20, 1024), 2: Tiles(2, 1024, 64), 3: Tiles(3, 128, 16, block=13_500_000)}
# The influence of `Restorer`'s prior has faded within this distance.
PRIOR_REACH = {2: 32, 3: 16}
# With its margins, a picture's tile is the piece that the network takes at once. A volume of 256³ is whole, in 3 GB.
DENOISING_TILES = {
    dims: _for_network(dims, side, PRIOR_REACH[dims], math.lcm(STRIDE, SIDES[2])) for dims, side in ((2, 448), (3, 208))
}
# The weight maps of larger tiles would be fresh memory each time.
WEIGHT_MAP_TILES = _for_network(2, 512, 32, SIDES[2])
# A spline's holes are solved for at once, which is quick for such a tile. It takes none that is wider than the overlap.
SPLINE_TILES = Tiles(2, 192, 48, largest_whole=1 << 16)
JPEG_TILES = Tiles(2, 768, PRIOR_REACH[2])
# For tiles that are trimmed and not blended. In flat regions, a default depth carries a border's influence this far
# before it falls below 1e-4.
SAFE_MARGINS = {1: 1024, 2: 128, 3: 64}
# Such tiles start at multiples of this, which suits every network and dictionary.
GRID = 16


def inverse_tiles(dims: int, reach: int, factor: int = 1) -> Tiles:
    """The tiles of `Restorer` under an operator of this reach: under 1 GB in 2-D, and about 2 GB in 3-D."""
    overlap = PRIOR_REACH[dims] + reach
    return _for_network(dims, max(1024, 8 * overlap) if dims == 2 else 128, overlap, STRIDE * factor)
