"""What `train.py --model NAME` builds, and how long and how fast it learns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import tvtorch
from tvtorch.layers.map_denoiser import MapDenoiser
from tvtorch.learning import WeightMaps
from tvtorch.metrics import psnr

from .blind import FilterDenoiser, OnCrops, log_error
from .optimiser import BETAS, MuonWithAdam


def adam(model: nn.Module, lr: float) -> torch.optim.Optimizer:
    return torch.optim.Adam(model.parameters(), lr, BETAS)


class Recipe(NamedTuple):
    build: Callable[[], nn.Module]
    steps: int
    lr: float
    batch_size: int = 8
    crop: int = 48
    loss: Any = "mse"
    optimiser: Callable[[nn.Module, float], torch.optim.Optimizer] = adam


def negative_psnr(output: Tensor, target: Tensor) -> Tensor:
    """The figure that is reported. On whole images it favours more smoothing than the mean squared error does."""
    return -psnr(output, target).mean()


RECIPES = {
    "tv": Recipe(lambda: tvtorch.TV(0.5, learn=True, iterations=100), 200, 0.1, 8, 180, negative_psnr),
    "tgv": Recipe(lambda: tvtorch.TGV(learn=True, iterations=100), 150, 0.1, 8, 180, negative_psnr),
    "nonconvex": Recipe(
        lambda: tvtorch.NonconvexHybridTV(learn=True, iterations=4, inner_iterations=10),
        120,
        0.1,
        4,
        180,
        negative_psnr,
    ),
    "nonlocal": Recipe(lambda: tvtorch.NonlocalTV(learn=True, iterations=30), 100, 0.1, 3, 180, negative_psnr),
    "dictionary": Recipe(lambda: tvtorch.DictionaryTV(learn=True, iterations=30), 100, 0.1, 4, 176, negative_psnr),
    "patch-rank": Recipe(
        lambda: tvtorch.LowPatchRank(patch_size=(4, 6, 8), learn=True, iterations=25), 80, 0.1, 2, 168, negative_psnr
    ),
    "tv-map": Recipe(lambda: WeightMaps(tvtorch.TV(0.07, iterations=50), depth=6), 15000, 0.003, 6, 64),
    "hybrid-maps": Recipe(
        lambda: WeightMaps(tvtorch.HybridTV(0.045, norm="anisotropic", iterations=40), directions=True, depth=6),
        9000,
        0.003,
    ),
    "filter-bank": Recipe(
        lambda: tvtorch.ReweightedFilterBank(learn=["filters", "network"]), 23000, 0.0012, 8, 56, "mse", MuonWithAdam
    ),
    "real-noise": Recipe(lambda: OnCrops(MapDenoiser()), 23000, 0.001, 8, 56, log_error, MuonWithAdam),
    "real-noise-filters": Recipe(lambda: OnCrops(FilterDenoiser()), 23000, 0.001, 8, 56, log_error, MuonWithAdam),
}
