"""What `Denoiser` decides about one picture, apart from carrying it out, so that all tiles can share the decision."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.parameters import Extent
from ..._utils.tensors import per_sample, safe_divide, spatial_axes, tree_map
from ...modeling.layer import Layer
from ...operators.colour import from_opponent, is_colour, to_opponent
from ...prox.norms import safe_root
from ...solution import Solution
from ..learned.map_denoiser import MapDenoiser
from ..learned.signature import Signature, signature
from ..noise.impulses import Impulses, filled, neighbour_mean, study_impulses
from ..noise.model import NoiseModel, study_noise
from ..noise.white import NOMINAL_NOISE
from .weight_search import Search

# Runs the layer on data with nominal noise, at a weight.
Solve = Callable[[Tensor, Tensor | float], Solution]
# Errors in the darkest areas count for at least this share of the typical ones.
_LEAST_IMPORTANCE = 0.01
# Above this many pixels, a picture takes long enough for the network's speed to matter.
_LARGE = 1 << 22


class Excerpts(NamedTuple):
    """Pieces `(P, C, ...)` of one picture."""

    for_statistics: Tensor
    for_trials: Tensor
    pixels: int  # in the whole picture


class Plan:
    # The noise level and the layer's weight, in the picture's units, where a plan has single values for them.
    sigma: float | None = None
    weight: float | None = None

    def restore(self, x: Tensor, sigma: Tensor | None, solve: Solve) -> tuple[Tensor, list[Solution]]:
        """The result for the picture or a tile of it, `(1, C, ...)`, and the layer's runs."""
        raise NotImplementedError


def _rms(x: Tensor, axes: tuple[int, ...]) -> Tensor:
    return safe_root(x.square().mean(axes, keepdim=True))


def _known(pieces: Tensor) -> Tensor:
    """One NaN would spread over a whole piece, and leave no risk to compare."""
    return filled(pieces, ~pieces.isfinite())


class GivenLevel(Plan):
    """White noise of one known level."""

    def __init__(self, search: Search, pieces: Tensor, level: float) -> None:
        self.sigma = level
        self.nominal = search(pieces * (NOMINAL_NOISE / level)) if level > 0 else 0.0
        self.weight = self.nominal * level / NOMINAL_NOISE

    def restore(self, x: Tensor, sigma: Tensor | None, solve: Solve) -> tuple[Tensor, list[Solution]]:
        level = x.real.new_full((), self.sigma or 0.0) if sigma is None else sigma
        gain = NOMINAL_NOISE / torch.where(level > 0, level, 1)
        solution = solve(x * gain, self.nominal)
        # As a correction, so that a sample without noise comes back bit for bit.
        return x + (solution.image - x * gain) * (level / NOMINAL_NOISE), [solution]


class OneChannel(Plan):
    """Grey stored as colour has the same noise in every channel, so one of them stands for all."""

    def __init__(self, inner: Plan) -> None:
        self.inner = inner
        self.sigma = inner.sigma
        self.weight = inner.weight

    def restore(self, x: Tensor, sigma: Tensor | None, solve: Solve) -> tuple[Tensor, list[Solution]]:
        restored, solutions = self.inner.restore(x[:, :1], sigma, solve)
        return restored + (x - x[:, :1]), solutions


class GivenMap(Plan):
    """White noise whose level is given for each pixel or channel. The weight follows it."""

    def __init__(self, search: Search, pieces: Tensor, sigma: Tensor, whole: Tensor) -> None:
        self.levels = _rms(whole.expand(-1, pieces.shape[1], *whole.shape[2:]), (0, *spatial_axes(whole)))
        self.sigma = float(self.levels.square().mean().sqrt())
        self.gains = torch.where(self.levels > 0, NOMINAL_NOISE / self.levels, 0)
        unevenness = self._unevenness(sigma).expand(len(pieces), 1, *pieces.shape[2:])
        self.nominal = search(pieces * self.gains, unevenness=unevenness)
        self.weight = self.nominal * self.sigma / NOMINAL_NOISE

    def _unevenness(self, sigma: Tensor) -> Tensor:
        noisy_share = (self.levels > 0).to(sigma).mean().clamp(min=1e-6)
        return _rms(sigma * self.gains.to(sigma) / NOMINAL_NOISE, (1,)) / noisy_share.sqrt()

    def restore(self, x: Tensor, sigma: Tensor | None, solve: Solve) -> tuple[Tensor, list[Solution]]:
        assert sigma is not None
        gains = self.gains.to(sigma)
        solution = solve(x * gains, self.nominal * self._unevenness(sigma))
        return x + (solution.image - x * gains) * (self.levels.to(sigma) / NOMINAL_NOISE), [solution]


class _Group(NamedTuple):
    """Channels that one run of the layer restores."""

    channels: list[int]
    gains: Tensor
    weight: float


class Modelled(Plan):
    """Removes impulses, stabilises the variance, and restores luminance and chroma each with its own weight."""

    def __init__(self, layer: Layer, search: Search, pieces: Excerpts) -> None:
        # Parameters that were set channel by channel would lose their meaning in another basis.
        maps = [slot.value() for slot in layer.parameter_slots().values() if slot.declaration.extent >= Extent.CHANNEL]
        is_per_channel = any(value.ndim > 2 and value.shape[1] == 3 for value in maps)
        self.noise: NoiseModel = study_noise(pieces.for_statistics, separate_colour=not is_per_channel)
        self.sigma = float(self.noise.channel_spectra().mean().sqrt())
        self.levels = self.noise.spectra.flatten(1).mean(1).sqrt() * (self.noise.growth.level > 0)
        trial = self.noise.impulses.removed(_known(pieces.for_trials))
        self.groups = [self._group(search, trial, channels) for channels in self._grouping(layer)]
        self.lost_share = torch.zeros_like(self.levels)
        if self.noise.growth.gain.any():
            self.lost_share = self._lost_share(layer, trial)
        self.weight = 0.0
        if self.groups:
            first = self.groups[0]
            level = self.levels[first.channels].mean() * self.noise.growth.level.mean().sqrt()
            self.weight = first.weight * float(level) / NOMINAL_NOISE

    def _grouping(self, layer: Layer) -> list[list[int]]:
        if not self.noise.is_colour:
            groups = [list(range(len(self.levels)))]
        elif getattr(layer, "channels", None) == "coupled":
            groups = [[0], [1, 2]]
        else:
            groups = [[0], [1], [2]]
        return [channels for channels in groups if self.levels[channels].any()]

    def _evened(self, x: Tensor) -> Tensor:
        stabilised = self.noise.growth.stabilise(x)
        return to_opponent(stabilised) if self.noise.is_colour else stabilised

    def _group(self, search: Search, trial: Tensor, channels: list[int]) -> _Group:
        levels = self.levels[channels]
        gains = per_sample(torch.where(levels > 0, NOMINAL_NOISE / levels, 0), trial[0])
        data = self._evened(trial)[:, channels] * gains.to(trial)
        spectra = self.noise.spectra[channels]
        is_white = bool((spectra.flatten(1) == spectra.flatten(1)[:, :1]).all())
        weight = search(data, spectra=None if is_white else spectra, importance=self._importance(trial))
        return _Group(channels, gains, weight)

    def _lost_share(self, layer: Layer, trial: Tensor) -> Tensor:
        """Averaging square roots of unequal brightnesses loses light. This is how much, per unit of variance."""
        restored, _ = self.restore(trial, None, lambda data, weight: layer.solve(data, weight=weight))
        axes = (0, *spatial_axes(trial))
        variance = self.noise.growth.variance(restored).mean(axes)
        return safe_divide((trial - restored).mean(axes), variance).cpu() * (self.noise.growth.gain > 0)

    def _importance(self, trial: Tensor) -> Tensor | None:
        """An error in the stabilised picture grows by the local deviation on its way back."""
        growth = self.noise.growth
        if not growth.gain.any():
            return None
        variance = growth.variance(neighbour_mean(neighbour_mean(trial))).mean(1, keepdim=True)
        return (variance / variance.mean().clamp(min=1e-30) + _LEAST_IMPORTANCE).sqrt()

    def restore(self, x: Tensor, sigma: Tensor | None, solve: Solve) -> tuple[Tensor, list[Solution]]:
        x = self.noise.impulses.removed(x)
        evened = self._evened(x)
        restored = evened.clone()
        solutions = []
        for group in self.groups:
            gains = group.gains.to(x)
            solutions.append(solve(evened[:, group.channels] * gains, group.weight))
            restored[:, group.channels] = solutions[-1].image / torch.where(gains > 0, gains, 1)
        restored = self.noise.growth.restore(from_opponent(restored) if self.noise.is_colour else restored)
        restored = restored + per_sample(self.lost_share.to(x), x[0]) * self.noise.growth.variance(restored)
        # A channel without noise comes back bit for bit.
        has_noise = self.levels.any().expand(3) if self.noise.is_colour else self.levels > 0
        return torch.where(per_sample(has_noise.to(x.device), x[0]), restored, x), solutions


@dataclass
class Learned(Plan):
    """The shipped network sees a colour picture whole, and any other one a channel at a time."""

    model: MapDenoiser
    impulses: Impulses | None
    is_colour: bool
    signatures: list[Signature]
    is_large: bool

    @staticmethod
    def of(model: MapDenoiser, pieces: Tensor, is_blind: bool, pixels: int) -> "Learned":
        impulses = study_impulses(pieces) if is_blind else None
        pieces = pieces if impulses is None else impulses.removed(pieces)
        in_colour = is_colour(pieces)
        parts = [to_opponent(pieces)] if in_colour else pieces.split(1, 1)
        return Learned(model, impulses, in_colour, [signature(part) for part in parts], pixels > _LARGE)

    def _change(self, x: Tensor, sigma: Tensor | None, whole: Signature, solve: Solve) -> tuple[Tensor, list[Solution]]:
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
        solution = solve(data, self.model.maps(data, whole, unit, is_given, self.is_large))
        return (solution.image - data) * scale, [solution]

    def restore(self, x: Tensor, sigma: Tensor | None, solve: Solve) -> tuple[Tensor, list[Solution]]:
        x = x if self.impulses is None else self.impulses.removed(x)
        if self.is_colour:
            sigma = None if sigma is None else _rms(sigma, (1,))
            change, solutions = self._change(to_opponent(x), sigma, self.signatures[0], solve)
            return x + from_opponent(change), solutions
        sigmas = [None] * x.shape[1] if sigma is None else sigma.expand(-1, x.shape[1], -1, -1).split(1, 1)
        parts = [self._change(*part, solve) for part in zip(x.split(1, 1), sigmas, self.signatures, strict=True)]
        return x + torch.cat([change for change, _ in parts], 1), [run for _, runs in parts for run in runs]
