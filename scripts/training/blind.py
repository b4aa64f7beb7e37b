"""Batches, loss and models for learning to denoise real pictures from simulated ones."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tvtorch._utils.tensors import sample_mean, tree_map
from tvtorch.layers.map_denoiser import MapDenoiser
from tvtorch.layers.reweighted_filter_bank import starting_filters, unit_filters
from tvtorch.learned.signature import Signature, signature
from tvtorch.operators.colour import to_opponent
from tvtorch.problems.observation import Observation
from tvtorch.solvers.nonconvex.predicted_weights import PredictedWeights, WeightedFilters

from .chance import integer
from .pictures import Library
from .simulation import example

# A picture is simulated whole, for its signature, and that cost is shared among several crops.
_CROPS_PER_PICTURE = 6
# Steps whose crops are shuffled together, so that one picture's crops fall into different batches.
_ROUND = 48
# The loss is the log of a crop's error, as PSNR is. This share of its picture's noise is added, since in a whole
# picture the flat parts count for little.
_NOISE_SHARE = 0.15
# Nor is there much to gain above 43 dB. A lower floor teaches the model to leave doubtful pictures alone.
_LEAST_ERROR = (1.8 / 255) ** 2


class Crops(NamedTuple):
    """The arguments of `MapDenoiser`."""

    pixels: Tensor
    signature: Signature
    unit: Tensor
    is_given: Tensor

    def to(self, device: torch.device) -> "Crops":
        return tree_map(lambda x: x.to(device), self)


class Targets(NamedTuple):
    pixels: Tensor
    floor: Tensor

    def to(self, device: torch.device) -> "Targets":
        return tree_map(lambda x: x.to(device), self)


def log_error(output: Tensor, targets: Any) -> Tensor:
    return torch.log(sample_mean((output - targets.pixels) ** 2) + targets.floor).mean()


def _crops(library: Library, channels: int, side: int) -> Iterator[tuple[Crops, Targets]]:
    noisy, clean, sigma = example(library, channels)
    pair = torch.stack([noisy, clean])
    pair = to_opponent(pair) if channels == 3 else pair
    whole = signature(pair[:1])
    if whole.unit == 0:
        return
    unit = (whole.unit if sigma is None else sigma).expand(1, 1, *noisy.shape[1:])
    floor = _NOISE_SHARE * (noisy - clean).square().mean()[None] + _LEAST_ERROR
    for _ in range(_CROPS_PER_PICTURE):
        top, left = (integer(n - side + 1) for n in noisy.shape[1:])
        where = (..., slice(top, top + side), slice(left, left + side))
        is_given = torch.tensor([sigma is not None])
        yield Crops(pair[:1][where], whole, unit[where], is_given), Targets(pair[1:][where], floor)


def _shuffled(library: Library, channels: int, side: int, number: int) -> list[tuple[Crops, Targets]]:
    crops: list[tuple[Crops, Targets]] = []
    while len(crops) < number:
        crops += _crops(library, channels, side)
    return [crops[index] for index in torch.randperm(number)]


def batches(
    photos: Sequence[Tensor], side: int, size: int, slots: range, first_step: int, seed: int
) -> Iterator[tuple[Crops, Targets]]:
    """The `slots` of each step's batch, in colour and grey by turns. They depend on the seed and the step alone."""
    torch.manual_seed(seed)
    library = Library(photos)
    for start in range(first_step - first_step % _ROUND, 1 << 40, _ROUND):
        torch.manual_seed(seed * 1_000_003 + start + 1)
        pools = [_shuffled(library, channels, side, size * _ROUND // 2) for channels in (3, 1)]
        for step in range(max(first_step - start, 0), _ROUND):
            chosen = [pools[step % 2][step // 2 * size + slot] for slot in slots]
            yield tree_map(lambda *parts: torch.cat(parts), *chosen)


class FilterDenoiser(MapDenoiser):
    """The shipped model's rival: the same network, which weights learned filters in one pass."""

    maps_per_channel = 16
    _BASE_WEIGHT = 0.15
    _STEPS = 4

    def __init__(self) -> None:
        super().__init__()
        self.filters = nn.Parameter(starting_filters().float())

    def forward(self, x: Tensor, signature: Signature, unit: Tensor, is_given: Tensor) -> Tensor:
        factors = self.factors(x, signature, unit, is_given).unflatten(1, (x.shape[1], -1)).flatten(0, 1)
        weights = self._BASE_WEIGHT * factors.contiguous(memory_format=torch.channels_last)
        prior = WeightedFilters(unit_filters(self.filters).to(weights.dtype), x)
        centred = x - x.mean((2, 3), keepdim=True)
        solver = PredictedWeights(Observation(centred, None, centred), prior, lambda _: weights, self._STEPS)
        return x + solver.step(solver.initial()).image - centred


class OnCrops(nn.Module):
    """Lets `fit` call a `MapDenoiser` with one argument."""

    def __init__(self, denoiser: MapDenoiser) -> None:
        super().__init__()
        self.denoiser = denoiser

    def forward(self, crops: Crops) -> Tensor:
        return self.denoiser(*crops)
