"""Noise as cameras, microscopes and textbooks make it. Pictures are `(C, H, W)` in [0, 1]."""

import io
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from tvtorch.operators.colour import from_opponent, to_opponent

from .chance import blurred, chance, integer, log_uniform, pick, uniform
from .pictures import Library, grey

_GAMMA = 2.2


class Example(NamedTuple):
    noisy: Tensor
    clean: Tensor
    sigma: Tensor | None = None  # the level that the model is told, as a number or a map


def rounded(x: Tensor) -> Tensor:
    return (x.clamp(0, 1) * 255).round() / 255


def jpeg_round_trip(quality: int | None = None) -> Callable[[Tensor], Tensor]:
    """By default at a random quality."""
    settings = {
        "quality": quality or round(uniform(68, 85) if chance(0.5) else uniform(55, 97)),
        "subsampling": pick({"4:2:0": 6, "4:2:2": 2, "4:4:4": 1}),
    }

    def compress(x: Tensor) -> Tensor:
        file = io.BytesIO()
        Image.fromarray((255 * rounded(x)).round().byte().permute(1, 2, 0).squeeze(2).numpy()).save(
            file, "JPEG", **settings
        )
        return torch.tensor(np.atleast_3d(np.asarray(Image.open(file)))).permute(2, 0, 1) / 255

    return compress


def _stored(noisy: Tensor, clean: Tensor, jpeg_share: float) -> Example:
    if not chance(jpeg_share):
        return Example(rounded(noisy), clean)
    compress = jpeg_round_trip()
    # Halfway to the compressed scene: undoing JPEG is welcome, but no reason to alter a clean file much.
    return Example(compress(noisy), (clean + compress(clean)) / 2)


def _unit(x: Tensor) -> Tensor:
    return x / x.std().clamp(min=1e-12)


def _spread(knots: Tensor, like: Tensor) -> Tensor:
    return functional.interpolate(knots, like.shape[1:], mode="bilinear")[0]


def _blurred_noise(clean: Tensor) -> Tensor:
    """Gaussian noise in the opponent basis, with its own grain in luminance and in chroma."""
    white = torch.randn(3, *clean.shape[1:])
    luminance = _unit(blurred(white[:1], uniform(0.3, 1.15))) + uniform(0, 0.4) * white[:1]
    chroma = _unit(blurred(white[1:], log_uniform(0.6, 3))) * log_uniform(0.2, 1.3)
    brightness = blurred(grey(clean), 1)
    # Tone curves put the strongest noise anywhere from the shadows to the highlights.
    profile = uniform(0.2, 1) + torch.exp(-(((brightness - uniform(0, 0.8)) / uniform(0.25, 0.8)) ** 2))
    return torch.cat([_unit(luminance), chroma]) * profile


def _sensor_noise(clean: Tensor) -> Tensor:
    """Shot and read noise on a Bayer sensor after demosaicing, colour correction and gamma, in the opponent basis."""
    light = clean.expand(3, -1, -1) ** _GAMMA
    gains = torch.tensor([uniform(1.4, 2.4), 1, uniform(1.3, 2.4)])[:, None, None]
    raw = torch.randn_like(light) * torch.sqrt(gains * light + gains**2 * log_uniform(1e-3, 0.05))
    rows, columns = torch.meshgrid(*map(torch.arange, light.shape[1:]), indexing="ij")
    sites = (rows % 2 + columns % 2 == torch.arange(3)[:, None, None]).float()
    tent = torch.tensor([1.0, 2, 1]).outer(torch.tensor([1.0, 2, 1])).expand(3, 1, 3, 3)

    def interpolated(values: Tensor) -> Tensor:
        total, count = functional.conv2d(torch.stack([values * sites, sites]), tent, padding=1, groups=3)
        return torch.where(sites > 0, values, total / count)

    # Good demosaicing interpolates colour differences, which shares green's detail among the channels.
    green = interpolated(raw)[1:2] * uniform(0.3, 1)
    noise = green + interpolated(raw - green)
    noise = noise + uniform(0.2, 0.9) * (noise - noise.mean(0))
    noise = to_opponent((noise * (light + log_uniform(0.005, 0.05)) ** (1 / _GAMMA - 1))[None])[0]
    # The camera's own noise reduction, which is far stronger in chroma.
    luminance = blurred(noise[:1], uniform(0.1, 0.9))
    return torch.cat([luminance, blurred(noise[1:], log_uniform(0.3, 3)) * uniform(0.6, 1.5)])


def camera_noise(clean: Tensor) -> Tensor:
    """Of unit variance, after a camera has processed it."""
    noise = _sensor_noise(clean) if chance(0.5) else _blurred_noise(clean)
    noise = noise + uniform(0, 0.3) * noise.std() * _unit(blurred(noise, uniform(1.5, 4)))
    if chance(0.3):  # sharpening
        noise[:1] += uniform(0.3, 1.5) * (noise[:1] - blurred(noise[:1], uniform(0.8, 2)))
    if chance(0.5):  # noise reduction that spares edges
        activity = blurred((grey(clean) - blurred(grey(clean), 2)).abs(), 1.5)
        noise[:1] *= 1 + uniform(0.2, 1.5) * torch.tanh(activity / log_uniform(0.01, 0.06))
    if chance(0.3):  # and that lets the largest specks through
        noise[:1] *= 1 + uniform(0.1, 0.5) * _unit(noise[:1]).abs().clamp(max=4)
    return _unit(from_opponent(noise[None])[0] if len(clean) == 3 else noise[:1])


def camera(library: Library, channels: int, side: int) -> Example:
    # At full resolution a photograph is far softer than the reduced ones in the library.
    clean = library.scene(channels, side, log_uniform(1.2, 5) if chance(0.88) else 1)
    if chance(0.3):
        clean = blurred(clean, log_uniform(0.5, 3))
    if chance(0.2):
        clean = library.with_fabric(clean)
    noise = camera_noise(clean)
    level = (log_uniform(2.5, 9) if chance(0.75) else log_uniform(1, 25)) / 255
    # Correlated noise with no scene behind it cannot be told from a rough surface, which must not be erased.
    level = min(level, 0.6 * float(grey(clean).std()) + 0.5 / 255)
    example = _stored(clean + level * noise, clean, jpeg_share=0.75)
    return example._replace(sigma=torch.tensor(level)) if chance(0.1) else example


def white(library: Library, channels: int, side: int) -> Example:
    clean = library.scene(channels, side, 1 if chance(0.7) else log_uniform(1, 2))
    sigma = torch.tensor((uniform(12, 40) if chance(0.55) else log_uniform(2, 75)) / 255)
    if chance(0.12):
        knots = torch.rand(1, 1, 2 + integer(4), 2 + integer(4))
        sigma = sigma * (0.25 + 1.25 * _spread(knots, clean))
    noisy = clean + sigma * torch.randn_like(clean)
    if chance(0.6):
        return Example(rounded(noisy) if chance(0.15) else noisy, clean, sigma)
    return _stored(noisy, clean, jpeg_share=0.25) if chance(0.6) else Example(noisy, clean)


def counts(library: Library, channels: int, side: int) -> Example:
    clean = library.fluorescence(channels, side) if chance(0.8) else library.scene(channels, side, 1)
    if chance(0.4):  # between cells there is next to no light
        knots = torch.randn(1, 1, 2 + integer(4), 2 + integer(4)) + uniform(0, 1)
        clean = clean * torch.sigmoid(log_uniform(4, 30) * _spread(knots, clean))
    clean = clean / clean.max().clamp(min=0.05) + log_uniform(2e-4, 0.08)
    peak = log_uniform(4, 150) if chance(0.8) else log_uniform(2, 2000)
    signal = torch.poisson(peak * clean)
    if chance(0.5):  # a photomultiplier's gain varies from photon to photon
        evenness = log_uniform(1, 10)
        signal = torch.distributions.Gamma(evenness * signal + 1e-6, evenness).sample()
    noise = (signal + log_uniform(0.02, 2.5) * torch.randn_like(clean)) / peak - clean
    if chance(0.4):  # a scanning detector lags along the line
        noise = noise + uniform(0, 0.35) * noise.roll(1, 1 + integer(2))
    if chance(0.5):
        return Example(clean + noise, clean)
    exposure = log_uniform(0.2, 1)
    pedestal = exposure * noise.std() * uniform(0, 2)
    clean = exposure * clean + pedestal
    return Example(rounded(clean + exposure * noise), clean.clamp(0, 1))


def noiseless(library: Library, channels: int, side: int) -> Example:
    clean = library.scene(channels, side, 1 if chance(0.75) else log_uniform(1, 2))
    if chance(0.3):
        clean = library.surface(channels, side) if chance(0.6) else library.with_fabric(clean)
    clean = jpeg_round_trip()(clean) if chance(0.3) else rounded(clean)
    return Example(clean, clean)


# How often each kind is drawn, by the number of channels.
_ODDS = {
    1: {white: 57, counts: 27, camera: 6, noiseless: 10},
    3: {white: 16, counts: 5, camera: 68, noiseless: 11},
}


def example(library: Library, channels: int) -> Example:
    noisy, clean, sigma = pick(_ODDS[channels])(library, channels, 144 + 16 * integer(8))
    if chance(0.05):  # a blank surround, as of a mask or a scan
        outside = torch.arange(clean.shape[2]) < integer(clean.shape[2] // 2)
        blank = float(chance(0.3))
        noisy = noisy.masked_fill(outside, blank)
        clean = clean.masked_fill(outside, blank)
    return Example(noisy, clean, sigma)
