"""Plans for `Restorer` as a denoiser."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from ..._utils.tensors import per_sample
from ...layers.restorer.layer import OVERLAP, TILE, Restorer
from ...layers.restorer.levels import scale_of
from ...layers.tv import TV
from ...learned.prior import STRIDE
from ...modeling.options import Dimensions
from ...solution import Solution
from ..noise.gauging import CELL
from ..noise.model import NoiseModel
from ..prepare.missing import mirrored_into_gaps
from .classical import Classical
from .learned import NAME
from .plans import Excerpts, Plan

# A volume of 256³ is then whole, in under 3 GB. The prior's influence has faded within the overlap.
TILE_IN_DEPTH = 208
OVERLAP_IN_DEPTH = 16
# On two cores a step takes about two seconds for a million voxels. Beyond the first size a volume gets one step, which
# costs a quarter of a dB. Beyond the second the default is TV, which is several times as fast.
# A large picture likewise gets three stages, which costs 0.2 dB.
_LARGE = 1 << 22
LARGEST_VOLUME = 1 << 25


def steps_for(size: int, dims: int) -> int | None:
    """For so many pixels, or for a volume of so many values. None is the layer's default."""
    if dims == 3:
        return 2 if size <= _LARGE else 1
    return None if size <= _LARGE // 2 else 3


@dataclass
class WithLevel(Plan):
    """Noise whose deviation is known at each pixel. All tiles share the `scale`."""

    layer: Restorer
    scale: float
    # For correlated noise, each channel's factor to the white noise that stands for it.
    grain: Tensor | None = None
    name: str = NAME

    def restore(self, x: Tensor, sigma: Tensor | None) -> tuple[Tensor, list[Solution]]:
        assert sigma is not None
        sigma = sigma if self.grain is None else sigma * per_sample(self.grain.to(sigma), x[0])
        solution = self.layer.solve(x, sigma=sigma, scale=self.scale)
        return solution.image, [solution]


class OfCounts(Plan):
    """Noise whose variance rises along a line, as that of photons on a pedestal does."""

    name = NAME

    def __init__(self, layer: Restorer, seen: Excerpts, noise: NoiseModel) -> None:
        options = {name: getattr(layer, name) for name in ("channels", "iterations", "spatial_dims", "spacing", "grad")}
        self.layer = Restorer(fidelity="poisson", **options)
        self.given = layer
        self.layer.network = layer.network
        self.scale = _scale(seen)
        level, gain, anchor = noise.growth.scaled(noise.grain**2)
        darkest = seen.for_statistics.transpose(0, 1).flatten(1).nan_to_num(torch.inf).amin(1).to(anchor)
        # Where the line reaches no variance at all. One that does so above the darkest value is too steep.
        self.zero = torch.minimum(anchor - level / gain, darkest)
        self.gain = level / (anchor - self.zero)

    @staticmethod
    def suits(noise: NoiseModel) -> bool:
        return all(part.kind == "counts" for part in noise.parts)

    def restore(self, x: Tensor, sigma: Tensor | None) -> tuple[Tensor, list[Solution]]:
        zero, gain = (per_sample(field.to(x), x[0])[None] for field in (self.zero, self.gain))
        weight = self.given.value_of("weight", x)
        solution = self.layer.solve((x - zero).clamp(min=0), sigma=gain.sqrt(), scale=self.scale, weight=weight)
        return solution.image + zero, [solution]


def _scale(seen: Excerpts) -> float:
    return float(scale_of(mirrored_into_gaps(seen.for_statistics).flatten()[None])) or 1.0


@dataclass
class Prior:
    layer: Restorer
    has_one_weight: bool = False
    multiple: int = math.lcm(STRIDE, CELL)

    def __post_init__(self) -> None:
        # With its margins, a tile is then the piece that the network takes at once.
        sizes = (
            (TILE // 2 - 2 * OVERLAP, OVERLAP) if self.layer.spatial_dims == 2 else (TILE_IN_DEPTH, OVERLAP_IN_DEPTH)
        )
        self.tile: int | None = sizes[0]
        self.overlap: int | None = sizes[1]

    def for_known_noise(self, seen: Excerpts, sigma: Excerpts) -> Plan:
        return WithLevel(self.layer, _scale(seen))

    def for_measured_noise(self, seen: Excerpts, noise: NoiseModel) -> Iterator[Plan]:
        if OfCounts.suits(noise):
            yield OfCounts(self.layer, seen, noise)
        yield WithLevel(self.layer, _scale(seen), noise.grain if noise.correlation.any() else None)
        dims = cast(Dimensions, self.layer.spatial_dims)
        cautious = TV(channels="coupled", spatial_dims=dims, spacing=self.layer.spacing)
        yield from Classical(cautious.to(seen.for_trials.device), "tv").for_measured_noise(seen, noise)
