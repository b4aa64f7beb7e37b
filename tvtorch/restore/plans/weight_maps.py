"""Estimators from `MapDenoiser`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from ..._utils.tensors import per_sample, tree_map
from ...layers.map_denoiser import MapDenoiser
from ...learned.signature import Signature, signature
from ...modeling.options import NOMINAL_NOISE
from ...operators.colour import from_opponent, is_colour, to_opponent
from ...solution import Solution, State
from ..measure.excerpts import Excerpts
from ..measure.highlights import without_highlights
from ..measure.layouts import Mosaic
from ..measure.missing import mirrored_into_gaps
from ..measure.noise import NoiseModel
from ..sizes import LARGEST_IN_FULL_PRECISION
from .classical import rms
from .estimator import Estimator

# Above this correlation between neighbours, speckle is restored on every second pixel, where it is nearly white.
_COARSE_GRAIN = 0.15


@dataclass
class Network(Estimator):
    """The network sees a colour picture whole, and any other one a channel at a time."""

    model: MapDenoiser
    is_colour: bool
    signatures: list[Signature]
    is_large: bool
    # Whether the network is told the noise level, or judges it itself.
    is_told: bool = True

    @staticmethod
    def of(model: MapDenoiser, seen: Excerpts) -> "Network":
        pieces = without_highlights(mirrored_into_gaps(seen.for_statistics))
        in_colour = is_colour(pieces)
        parts = [to_opponent(pieces)] if in_colour else pieces.split(1, 1)
        return Network(model, in_colour, [signature(part) for part in parts], seen.pixels > LARGEST_IN_FULL_PRECISION)

    def _change(self, x: Tensor, sigma: Tensor | None, whole: Signature) -> tuple[Tensor, list[Solution]]:
        if whole.unit == 0:
            return torch.zeros_like(x), []
        # The network and the layer work in units of the signature, where any data is of moderate size.
        scale = float(whole.unit) / NOMINAL_NOISE
        centre = torch.zeros_like(x[0, :, :1, :1])
        centre[0] = float(whole.black)
        data = (x - centre) / scale
        whole = Signature(whole.unit / scale, 0 * whole.black, whole.span / scale, whole.context)
        whole = tree_map(lambda field: field.to(x), whole)
        unit = per_sample(whole.unit, x) if sigma is None else sigma / scale
        is_given = torch.tensor([sigma is not None], device=x.device)
        weight = self.model.maps(data, whole, unit, is_given, self.is_large)
        # A whole solution's duality gap would take as long as the solve. One pixel tells how the layer runs.
        report = self.model.layer.solve(data[:1, :, :1, :1], weight=weight[:1, ..., :1, :1])
        report = replace(report, state=State("Denoiser", (), data.new_zeros(1)))
        return (self.model.layer(data, weight=weight) - data) * scale, [report]

    def restore(self, x: Tensor, sigma: Tensor) -> tuple[Tensor, list[Solution]]:
        if self.is_colour:
            level = rms(sigma, (1,)) if self.is_told else None
            change, solutions = self._change(to_opponent(x), level, self.signatures[0])
            return x + from_opponent(change), solutions
        sigmas = sigma.expand(-1, x.shape[1], -1, -1).split(1, 1) if self.is_told else [None] * x.shape[1]
        parts = [self._change(*part) for part in zip(x.split(1, 1), sigmas, self.signatures, strict=True)]
        return x + torch.cat([change for change, _ in parts], 1), [run for _, runs in parts for run in runs]


class Interleaved(Estimator):
    """Restores the four pictures of every second pixel apart, and then evens out their differences."""

    period = 2
    _PLANES = Mosaic(period)

    def __init__(self, model: MapDenoiser, seen: Excerpts) -> None:
        self.inner = Network.of(model, seen._replace(for_statistics=self._apart(seen.for_statistics)))

    def _apart(self, x: Tensor) -> Tensor:
        return self._PLANES.apart(x).unflatten(1, (-1, 4)).movedim(2, 1).flatten(0, 1)

    def restore(self, x: Tensor, sigma: Tensor) -> tuple[Tensor, list[Solution]]:
        planes, solutions = self.inner.restore(self._apart(x), self._apart(sigma.expand(x.shape)))
        joined = self._PLANES.together(planes.unflatten(0, (-1, 4)).movedim(1, 2).flatten(1, 2), x)
        # Two means over 2×2 pixels weigh the four pictures equally, and move nothing.
        padded = functional.pad(joined, (1, 1, 1, 1), "reflect")
        return functional.avg_pool2d(functional.avg_pool2d(padded, 2, 1), 2, 1), solutions


@dataclass
class WithWeightMaps:
    model: MapDenoiser

    def for_known_noise(self, seen: Excerpts, sigma: Excerpts) -> Estimator:
        if seen.for_trials.is_complex():
            raise TypeError("the learned model needs real images; pass real and imaginary parts as channels")
        return Network.of(self.model, seen)

    def for_measured_noise(self, seen: Excerpts, noise: NoiseModel) -> Iterator[Estimator]:
        if noise.has("speckle") and noise.correlation.mean() > _COARSE_GRAIN:
            yield Interleaved(self.model, seen)
        else:
            told = Network.of(self.model, seen)
            if noise.has("uneven") and noise.correlation.any():
                # It has learned a camera's noise without being told a level.
                yield replace(told, is_told=False)
            yield told
