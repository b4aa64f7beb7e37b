"""Synthetic volumes: folded tissue, stained specimens, porous solids and photographs in motion."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from .chance import chance, integer, log_uniform, pick, uniform
from .pictures import grey

_SIDE = 128
_NUMBER = 36


def _radius() -> Tensor:
    full, half = torch.fft.fftfreq(_SIDE), torch.fft.rfftfreq(_SIDE)
    return (full[:, None, None] ** 2 + full[:, None] ** 2 + half**2).sqrt()


def _filtered(x: Tensor, response: Tensor) -> Tensor:
    return torch.fft.irfftn(torch.fft.rfftn(x) * response)


def _blurred(x: Tensor, width: float) -> Tensor:
    return _filtered(x, torch.exp(-2 * (torch.pi * width * _radius()) ** 2))


def _field(knee: float, exponent: float) -> Tensor:
    """Random values of unit variance, whose spectrum falls as a power beyond the knee."""
    values = _filtered(torch.randn(_SIDE, _SIDE, _SIDE), torch.hypot(_radius(), torch.tensor(knee)) ** -exponent)
    return (values - values.mean()) / values.std()


def _tissue(photos: Sequence[Tensor]) -> Tensor:
    """Layers between the level sets of a smooth field, as in a brain, with inclusions and a grain of their own."""
    folds = _field(log_uniform(0.02, 0.09), uniform(3, 6))
    volume = torch.full_like(folds, uniform(0, 1))
    shade = volume[0, 0, 0].item()
    for level in torch.randn(2 + integer(4)).mul(0.8).sort().values:
        step = uniform(0, 1) - shade
        volume += step * torch.sigmoid((folds - level) * log_uniform(5, 40))
        shade += step
    inclusions = torch.sigmoid((_field(log_uniform(0.02, 0.15), uniform(2.5, 4)) - uniform(1, 2.5)) * 12)
    volume = torch.lerp(volume, torch.tensor(float(chance(0.5))), inclusions)
    return volume * (1 + log_uniform(0.01, 0.12) * _field(log_uniform(0.01, 0.1), uniform(1.3, 2.2)))


def _specimen(photos: Sequence[Tensor]) -> Tensor:
    """Grainy bodies with membranes, filaments and beads on a dark ground."""
    bodies, other = (_field(log_uniform(0.015, 0.06), uniform(3.5, 6)) for _ in range(2))
    outline = bodies - uniform(0.3, 1.3)
    grain = torch.exp(uniform(0.1, 0.5) * _field(log_uniform(0.05, 0.2), uniform(1.5, 3)))
    volume = uniform(0, 1) * torch.sigmoid(20 * outline) * grain + uniform(0, 1) ** 2 * torch.exp(-((8 * outline) ** 2))
    # Two level sets meet in curves.
    volume += uniform(0, 1.5) * torch.exp(-(bodies**2 + other**2) / log_uniform(0.01, 0.05))
    beads = (torch.rand_like(volume) < log_uniform(1e-4, 2e-3)) * torch.rand_like(volume)
    beads = _blurred(beads, uniform(0.7, 1.8))
    return volume + uniform(0, 2) * beads / beads.max()


def _solid(photos: Sequence[Tensor]) -> Tensor:
    return torch.sigmoid(log_uniform(0.7, 8) * (_field(log_uniform(0.01, 0.1), uniform(1.8, 3)) + uniform(-1, 1)))


def _moving(photos: Sequence[Tensor]) -> Tensor:
    """A photograph drawn out along bent lines, so that most slices have its kind of detail."""
    photo = max((grey(photos[integer(len(photos))]) for _ in range(4)), key=lambda x: float(x.diff().abs().mean()))
    axes = torch.stack(torch.meshgrid(*[torch.linspace(-1, 1, _SIDE)] * 3, indexing="ij"), -1)
    plane = torch.linalg.qr(torch.randn(3, 2)).Q
    bends = torch.stack([_field(0.01, 4) for _ in range(2)], -1)
    grid = (axes @ plane + uniform(0.02, 0.15) * bends) * log_uniform(0.2, 0.45) + torch.rand(2) - 0.5
    return functional.grid_sample(photo[None], grid.view(1, -1, _SIDE, 2), "bilinear", "reflection", False).view(
        axes.shape[:3]
    )


class Volumes:
    def __init__(self, photos: Sequence[Tensor]) -> None:
        self.shelf = []
        for _ in range(_NUMBER):
            volume = pick({_tissue: 5, _specimen: 3, _solid: 1, _moving: 3})(photos)
            volume = _blurred(volume, log_uniform(0.3, 0.9)).clamp(min=0)
            self.shelf.append(volume / volume.flatten()[::97].quantile(0.998).clamp(min=1e-3))

    def scene(self, side: int, spacing: Sequence[int]) -> Tensor:
        """`(1, side, side, side)`, with voxels that are means over `spacing`."""
        volume = self.shelf[integer(len(self.shelf))].permute(torch.randperm(3).tolist())
        for axis, step in enumerate(spacing):
            volume = volume.narrow(axis, integer(_SIDE - side * step + 1), side * step)
        volume = functional.avg_pool3d(volume[None], tuple(spacing)).flip([axis for axis in (1, 2, 3) if chance(0.5)])
        return volume.clamp(min=0) ** log_uniform(0.7, 1.4)
