"""Batches of simulated measurements, for training `Restorer`. All samples of one are of one kind."""

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from tvtorch.layers.restorer.jpeg import Compression
from tvtorch.operators import Blur, Downsample, Operator, gaussian_kernel
from tvtorch.operators.colour import to_opponent
from tvtorch.operators.per_sample import stacked

from . import degradations
from .chance import blurred, chance, integer, log_uniform, pick, uniform
from .pictures import SharpLibrary
from .simulation import camera_noise
from .volumes import Volumes

# A multiple of every factor of `Downsample`; of JPEG's blocks of chroma; and a volume with the pixels of six crops.
_SIDE = 72
_JPEG_SIDE = 80
_VOLUME_SIDE = 32
_CROPS_IN_A_VOLUME = 6
_SUBSAMPLINGS = {"4:2:0": (2, 2), "4:2:2": (1, 2), "4:4:4": (1, 1)}


@dataclass
class Job:
    """Attributes:
    keywords: for the call of the layer, and `options` for its constructor.
    traits: what the network is told besides.
    floor: added to the squared error under the logarithm, so that easy crops do not outweigh the hard ones.
    """

    clean: Tensor
    data: Tensor
    operator: Operator | None = None
    keywords: dict[str, Tensor] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    traits: dict[str, Tensor] = field(default_factory=dict)
    compression: Compression | None = None
    floor: float = 8e-4


def _each(draw: Callable[[], float], like: Tensor) -> Tensor:
    return torch.tensor([draw() for _ in like]).view(-1, *[1] * (like.ndim - 1))


def _told(sigma: Tensor, share: float = 0.15) -> dict[str, Tensor]:
    """The model knows its noise and scale as roughly as a user would."""
    error = _each(lambda: log_uniform(0.8, 1.25) if chance(share) else 1, sigma)
    scale = _each(lambda: log_uniform(0.6, 1.15) if chance(0.8) else log_uniform(0.25, 2), sigma)
    return {"sigma": sigma * error, "scale": scale.flatten()}


def _measured(clean: Tensor, operator: Operator | None, sigma: Tensor) -> Job:
    data = clean if operator is None else operator(clean)
    noisy = data + sigma * torch.randn_like(data)
    return Job(clean, noisy, operator, _told(sigma, 0.0 if operator is None else 0.15))


def _under(kind: str, clean: Tensor) -> tuple[Operator | None, Tensor]:
    """One operator for the batch, and each sample's noise level."""
    operators, levels = zip(*degradations.problems(kind, *clean.shape[:3]), strict=True)
    return operators[0] and stacked(operators, 4), torch.tensor(levels).view(-1, 1, 1, 1)


def _inexact(clean: Tensor) -> Job:
    """The kernel that the model gets is a little wrong, and its noise level allows for that."""
    true, given = zip(*[degradations.kernel_and_guess() for _ in clean], strict=True)
    truth, guess = (stacked([Blur(kernel, "periodic") for kernel in kernels], 4) for kernels in (true, given))
    job = _measured(clean, truth, _each(lambda: log_uniform(0.002, 0.02), clean))
    sigma = (job.data - guess(clean)).std((1, 2, 3), keepdim=True) * _each(lambda: uniform(1, 1.6), clean)
    return Job(clean, job.data, guess, _told(sigma))


def _bicubic(clean: Tensor) -> Job:
    """Reduced as most programs do it, and taken for block means."""
    factor = pick({2: 7, 3: 1.5, 4: 1.5})
    small = functional.interpolate(clean, scale_factor=1 / factor, mode="bicubic", antialias=True)
    sigma = _each(lambda: log_uniform(0.004, 0.02), clean)
    return Job(
        clean, small + sigma * torch.rand_like(sigma) * torch.randn_like(small), Downsample(factor), _told(sigma)
    )


def level_map(like: Tensor) -> Tensor:
    """Smooth, in patches, or rough, with a mean of 1."""
    knots = torch.randn(1, len(like) if chance(0.15) else 1, 2 + integer(3), 2 + integer(3))
    values = functional.interpolate(knots, like.shape[1:], mode="bicubic", align_corners=True)[0]
    values = pick({1: 7, 0: 2}) * (values - values.sign()) + values.sign() + chance(0.12) * torch.randn_like(values)
    levels = torch.exp(uniform(0.1, 0.8) * values).expand(like.shape)
    return levels / levels.mean()


def _uneven(clean: Tensor) -> Job:
    operator, sigma = _under(pick({"noise": 6, "lens": 1.5, "shake": 1, "holes": 1, "blocks": 0.5}), clean)
    data = clean if operator is None else operator(clean)
    return _measured(clean, operator, sigma.clamp(min=0.01) * torch.stack([level_map(sample) for sample in data]))


def _counted(clean: Tensor, operator: Operator | None) -> Job:
    peak = _each(lambda: log_uniform(4, 200) if chance(0.75) else log_uniform(0.7, 3000), clean)
    background = _each(lambda: log_uniform(0.005, 0.3) * chance(0.25), clean)
    expected = (clean if operator is None else operator(clean)).clamp(min=0) + background
    keywords = _told(peak.rsqrt()) | {"background": background}
    if chance(0.6):
        del keywords["scale"]
    return Job(clean, torch.poisson(peak * expected) / peak, operator, keywords, {"fidelity": "poisson"})


def _compressed(clean: Tensor) -> Job:
    subsampling = pick({"4:2:0": 7, "4:2:2": 1, "4:4:4": 2}) if clean.shape[1] == 3 else "4:4:4"
    clean = (255 * clean.clamp(0, 1)).round() / 255
    decoded, tables = [], []
    for picture in clean:
        settings: dict[str, Any] = {"quality": round(log_uniform(7, 50) if chance(0.7) else uniform(40, 96))}
        if chance(0.12):  # cameras and editors have tables of their own
            ramp = 1 + uniform(0, 0.6) * (torch.arange(8)[:, None] + torch.arange(8)).flatten()
            step = log_uniform(2, 50)
            settings = {"qtables": [(step * k * ramp).clamp(1, 255).int().tolist() for k in (1, uniform(1, 2))]}
        image = Image.fromarray((255 * picture).round().byte().permute(1, 2, 0).squeeze(2).numpy())
        image.save(file := io.BytesIO(), "JPEG", subsampling=subsampling, **settings)
        stored: Any = Image.open(file)
        decoded.append(torch.tensor(np.atleast_3d(np.asarray(stored))).permute(2, 0, 1) / 255)
        tables.append([stored.quantization[min(index, 1)] for index in range(len(picture))])
    compression = Compression(torch.tensor(tables).unflatten(2, (8, 8)) / 255, _SUBSAMPLINGS[subsampling])
    return Job(clean, torch.stack(decoded), compression=compression, floor=1e-4)


def _from_a_camera(clean: Tensor) -> Job:
    """`sigma` is three times the deviation of the noise's 3×3 mean in the luminance: for white noise, its own."""
    clean = torch.stack([blurred(x, log_uniform(0.4, 2.5)) if chance(0.7) else x for x in clean])
    noise = torch.stack([camera_noise(x) for x in clean]) * _each(lambda: log_uniform(2, 20) / 255, clean)
    planes = to_opponent(noise) if clean.shape[1] == 3 else noise.expand(-1, 3, -1, -1)
    fine, coarse = (
        torch.stack([part.square().mean((1, 2, 3)).sqrt() for part in x.split([1, 2], 1)])
        for x in (planes, 3 * functional.avg_pool2d(planes, 3, 1))
    )
    grain, chroma_grain = (coarse / fine).log()
    traits = {"grain": grain, "chroma_grain": chroma_grain, "chroma_level": (coarse[1] / coarse[0]).log()}
    keywords = _told(coarse[0].view(-1, 1, 1, 1), share=0.5)
    # A user who gives only a level should gain too.
    return Job(clean, clean + noise, None, keywords, traits=traits if chance(0.75) else {}, floor=1e-4)


def _in_depth(clean: Tensor, spacing: Sequence[int]) -> Job:
    def kernel() -> Tensor:
        width = log_uniform(0.6, 1.6)
        widths = [width * (uniform(1, 2.5) if step == max(spacing) else 1) / step**0.5 for step in spacing]
        depth, rows, columns = (gaussian_kernel(width, 9).sum(0) for width in widths)
        return depth[:, None, None] * rows[:, None] * columns

    blur = Blur(torch.stack([kernel()[None] for _ in clean]), "periodic") if chance(0.33) else None
    if chance(0.3):
        job = _counted(clean, blur)
    else:
        job = _measured(
            clean, blur, _each(lambda: log_uniform(0.005, 0.08) if blur else log_uniform(0.02, 0.25), clean)
        )
    job.options |= {"spatial_dims": 3, "spacing": tuple(spacing)}
    job.floor = 2e-4
    return job


class Jobs:
    def __init__(self, photos: Sequence[Tensor]) -> None:
        self.pictures = SharpLibrary(photos)
        self.volumes = Volumes(photos)

    def _scenes(self, size: int, channels: int, side: int = _SIDE) -> Tensor:
        return torch.stack([self.pictures.scene(channels, side) for _ in range(size)])

    def denoising(self, size: int, channels: int) -> Job:
        clean = self._scenes(size, channels)
        return _measured(clean, *_under("noise", clean))

    def any(self, size: int, channels: int) -> Job:
        odds = {"shake": 26, "lens": 12, "holes": 12, "blocks": 11, "fourier": 2.5, "frame": 4, "coarse": 1.5}
        odds |= {"jpeg": 11, "counts": 9, "uneven": 5, "inexact": 2.5, "bicubic": 1.5, "squashed": 1}
        kind = pick(odds | ({"noise": 22, "camera": 2, "volume": 13} if channels == 1 else {"noise": 6, "camera": 9}))
        if kind == "volume":
            spacing = torch.tensor([pick({1: 6, 2: 2, 3: 1, 4: 1}), 1, 1]).roll(integer(3)).tolist()
            number = max(size // _CROPS_IN_A_VOLUME, 1)
            return _in_depth(torch.stack([self.volumes.scene(_VOLUME_SIDE, spacing) for _ in range(number)]), spacing)
        if kind == "squashed":
            pixel = pick({(2, 1): 1, (1, 2): 1, (3, 1): 0.5, (1, 3): 0.5})
            clean = functional.avg_pool2d(self._scenes(size, channels, 2 * _SIDE), pixel)[..., :_SIDE, :_SIDE]
            job = _measured(clean, None, _each(degradations.white_noise_level, clean))
            job.options["spacing"] = pixel
            return job
        clean = self._scenes(size, channels, _JPEG_SIDE if kind == "jpeg" else _SIDE)
        if kind == "counts":
            stained = [self.pictures.stained(channels, _SIDE) if chance(0.3) else x for x in clean]
            return _counted(
                torch.stack(stained), _under(pick({"noise": 4, "lens": 4.5, "shake": 1, "holes": 0.5}), clean)[0]
            )
        special = {
            "jpeg": _compressed,
            "uneven": _uneven,
            "inexact": _inexact,
            "bicubic": _bicubic,
            "camera": _from_a_camera,
        }
        return special[kind](clean) if kind in special else _measured(clean, *_under(kind, clean))
