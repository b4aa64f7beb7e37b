"""Estimators from a layer with one weight, which is searched."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.parameters import Extent
from ..._utils.tensors import per_sample, safe_divide, spatial_axes
from ...modeling.layer import Layer
from ...modeling.options import NOMINAL_NOISE
from ...operators.colour import from_opponent, to_opponent
from ...prox.norms import safe_root
from ...solution import Solution
from ..measure.excerpts import Excerpts
from ..measure.highlights import without_highlights
from ..measure.neighbours import neighbour_mean
from ..measure.noise import NoiseModel
from .estimator import Estimator
from .weight_search import best_weight

# Errors in the darkest areas count for at least this share of the typical ones.
_LEAST_IMPORTANCE = 0.01


def rms(x: Tensor, axes: tuple[int, ...]) -> Tensor:
    return safe_root(x.square().mean(axes, keepdim=True))


class GivenLevel(Estimator):
    """White noise of one known level."""

    def __init__(self, model: "Classical", pieces: Tensor, level: float) -> None:
        self.model = model
        self.nominal = model.search(pieces * (NOMINAL_NOISE / level)) if level > 0 else 0.0
        self.weight = self.nominal * level / NOMINAL_NOISE

    def restore(self, x: Tensor, sigma: Tensor) -> tuple[Tensor, list[Solution]]:
        gain = NOMINAL_NOISE / torch.where(sigma > 0, sigma, 1)
        solution = self.model.solve(x * gain, self.nominal)
        # As a correction, so that a sample without noise comes back bit for bit.
        return x + (solution.image - x * gain) * (sigma / NOMINAL_NOISE), [solution]


class GivenMap(Estimator):
    """White noise whose level is given for each pixel or channel. The weight follows it."""

    def __init__(self, model: "Classical", pieces: Tensor, sigma: Tensor, whole: Tensor) -> None:
        self.model = model
        self.levels = rms(whole.expand(-1, pieces.shape[1], *whole.shape[2:]), (0, *spatial_axes(whole)))
        self.gains = torch.where(self.levels > 0, NOMINAL_NOISE / self.levels, 0)
        unevenness = self._unevenness(sigma).expand(len(pieces), 1, *pieces.shape[2:])
        self.nominal = model.search(pieces * self.gains, unevenness=unevenness)
        self.weight = self.nominal * float(self.levels.square().mean().sqrt()) / NOMINAL_NOISE

    def _unevenness(self, sigma: Tensor) -> Tensor:
        noisy_share = (self.levels > 0).to(sigma).mean().clamp(min=1e-6)
        return rms(sigma * self.gains.to(sigma) / NOMINAL_NOISE, (1,)) / noisy_share.sqrt()

    def restore(self, x: Tensor, sigma: Tensor) -> tuple[Tensor, list[Solution]]:
        gains = self.gains.to(sigma)
        solution = self.model.solve(x * gains, self.nominal * self._unevenness(sigma))
        return x + (solution.image - x * gains) * (self.levels.to(sigma) / NOMINAL_NOISE), [solution]


class _ChannelGroup(NamedTuple):
    """Channels that one run of the layer restores."""

    channels: list[int]
    gains: Tensor
    weight: float


class Modelled(Estimator):
    """Stabilises the variance, and restores luminance and chroma each with its own weight."""

    def __init__(self, model: "Classical", noise: NoiseModel, trial: Tensor) -> None:
        self.model = model
        self.noise = noise
        self.levels = noise.shares * (noise.growth.level > 0)
        self.groups = [self._group(trial, channels) for channels in self._grouping(model.layer)]
        self.lost_share = torch.zeros_like(self.levels)
        if self.noise.growth.gain.any():
            self.lost_share = self._lost_share(trial)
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

    def _group(self, trial: Tensor, channels: list[int]) -> _ChannelGroup:
        levels = self.levels[channels]
        gains = per_sample(torch.where(levels > 0, NOMINAL_NOISE / levels, 0), trial[0])
        data = self._evened(trial)[:, channels] * gains.to(trial)
        correlation = self.noise.correlation[channels]
        weight = self.model.search(data, correlation=correlation, importance=self._importance(trial))
        return _ChannelGroup(channels, gains, weight)

    def _lost_share(self, trial: Tensor) -> Tensor:
        """Averaging square roots of unequal brightnesses loses light. This is how much, per unit of variance."""
        restored, _ = self.restore(trial, trial.new_zeros(()))
        axes = (0, *spatial_axes(trial))
        counts = without_highlights(trial).isfinite()
        variance = (self.noise.growth.variance(restored) * counts).mean(axes)
        return safe_divide(((trial - restored) * counts).mean(axes), variance).cpu() * (self.noise.growth.gain > 0)

    def _importance(self, trial: Tensor) -> Tensor | None:
        """An error in the stabilised picture grows by the local deviation on its way back."""
        growth = self.noise.growth
        if not growth.gain.any():
            return None
        # A highlight's errors would outweigh those of the whole scene.
        scene = without_highlights(trial).nan_to_num(float(trial.median()))
        variance = growth.variance(neighbour_mean(neighbour_mean(scene))).mean(1, keepdim=True)
        return (variance / variance.mean().clamp(min=1e-30) + _LEAST_IMPORTANCE).sqrt()

    def restore(self, x: Tensor, sigma: Tensor) -> tuple[Tensor, list[Solution]]:
        evened = self._evened(x)
        restored = evened.clone()
        solutions = []
        for group in self.groups:
            gains = group.gains.to(x)
            solutions.append(self.model.solve(evened[:, group.channels] * gains, group.weight))
            restored[:, group.channels] = solutions[-1].image / torch.where(gains > 0, gains, 1)
        restored = self.noise.growth.restore(from_opponent(restored) if self.noise.is_colour else restored)
        restored = restored + per_sample(self.lost_share.to(x), x[0]) * self.noise.growth.variance(restored)
        # A channel without noise comes back bit for bit.
        has_noise = self.levels.any().expand(3) if self.noise.is_colour else self.levels > 0
        return torch.where(per_sample(has_noise.to(x.device), x[0]), restored, x), solutions


@dataclass
class Classical:
    """A layer that is set up for noise of the nominal level.

    Attributes:
        first_shift: the weight's shift before any learning, or None if learning is not meant to scale the choice.
    """

    layer: Layer
    first_shift: float | None = None

    def __post_init__(self) -> None:
        slot = self.layer.parameter_slots().get("weight")
        if slot is None or slot.declaration.per_iteration:
            name = type(self.layer).__name__
            raise ValueError(f"Denoiser chooses one weight, which this {name} does not have; call it directly")
        self.weight_slot = slot

    def _learned_factor(self) -> Tensor | float:
        if self.first_shift is None:
            return 1.0
        return torch.exp(self.weight_slot.shift.mean() - self.first_shift)

    def search(self, pieces: Tensor, **noise: Tensor | None) -> float:
        # From the weight before learning, so that the learned factor is all that learning changes.
        return best_weight(self.layer, float(self.layer.weight.mean() / self._learned_factor()), pieces, **noise)

    def solve(self, data: Tensor, weight: Tensor | float) -> Solution:
        return self.layer.solve(data, weight=weight * self._learned_factor())

    def for_known_noise(self, seen: Excerpts, sigma: Excerpts) -> Estimator:
        if sigma.for_trials.numel() == 1:
            return GivenLevel(self, seen.for_trials, float(sigma.for_trials))
        return GivenMap(self, seen.for_trials, sigma.for_trials, sigma.for_statistics)

    def for_measured_noise(self, seen: Excerpts, noise: NoiseModel) -> Iterator[Estimator]:
        # Parameters that were set channel by channel would lose their meaning in another basis.
        slots = self.layer.parameter_slots().values()
        maps = [slot.value() for slot in slots if slot.declaration.extent >= Extent.CHANNEL]
        is_per_channel = any(value.ndim > 2 and value.shape[1] == 3 for value in maps)
        yield Modelled(self, noise.by_channel() if is_per_channel else noise, seen.for_trials)
