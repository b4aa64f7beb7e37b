"""Estimators from `Restorer`."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._utils.tensors import per_sample
from ...layers.restorer.layer import Restorer
from ...layers.restorer.levels import scale_of
from ...solution import Solution
from ..measure.excerpts import Excerpts
from ..measure.missing import mirrored_into_gaps
from ..measure.noise import NoiseModel
from .estimator import Estimator


@dataclass
class WithLevel(Estimator):
    """Noise whose deviation is known at each pixel. All tiles share the `scale`."""

    layer: Restorer
    scale: float
    # For correlated noise, each channel's factor to the white noise that stands for it.
    grain: Tensor | None = None

    def restore(self, x: Tensor, sigma: Tensor) -> tuple[Tensor, list[Solution]]:
        sigma = sigma if self.grain is None else sigma * per_sample(self.grain.to(sigma), x[0])
        solution = self.layer.solve(x, sigma=sigma, scale=self.scale)
        return solution.image, [solution]


class OfCounts(Estimator):
    """Noise whose variance rises along a line, as that of photons on a pedestal does."""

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

    def restore(self, x: Tensor, sigma: Tensor) -> tuple[Tensor, list[Solution]]:
        zero, gain = (per_sample(field.to(x), x[0])[None] for field in (self.zero, self.gain))
        weight = self.given.value_of("weight", x)
        solution = self.layer.solve((x - zero).clamp(min=0), sigma=gain.sqrt(), scale=self.scale, weight=weight)
        return solution.image + zero, [solution]


def _scale(seen: Excerpts) -> float:
    return float(scale_of(mirrored_into_gaps(seen.for_statistics).flatten()[None])) or 1.0


@dataclass
class WithRestorer:
    layer: Restorer

    def for_known_noise(self, seen: Excerpts, sigma: Excerpts) -> Estimator:
        return WithLevel(self.layer, _scale(seen))

    def for_measured_noise(self, seen: Excerpts, noise: NoiseModel) -> Iterator[Estimator]:
        if OfCounts.suits(noise):
            yield OfCounts(self.layer, seen, noise)
        yield WithLevel(self.layer, _scale(seen), noise.grain if noise.correlation.any() else None)
