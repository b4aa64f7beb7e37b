"""Random inverse problems, for training `Restorer`."""

import math
import string

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torch.nn import functional

from tvtorch.operators import Blur, Downsample, FourierSampling, Mask, Operator
from tvtorch.operators.psf import disc_kernel, gaussian_kernel, motion_kernel

from .chance import blurred, chance, integer, log_uniform, pick, uniform

_PATH_POINTS = 200


def shake_kernel(side: int) -> Tensor:
    """The path of a trembling hand, of uneven speed, in a square of odd `side`."""
    velocity = blurred(torch.randn(2, _PATH_POINTS, 1), log_uniform(6, 40))[..., 0]
    velocity = velocity / velocity.std() + uniform(0, 1) * torch.randn(2, 1)
    speed = blurred(torch.randn(1, _PATH_POINTS, 1), 15)[..., 0]
    path = (velocity * torch.exp(uniform(0, 1) * speed / speed.std())).cumsum(1)
    path = path - (path.amax(1, keepdim=True) + path.amin(1, keepdim=True)) / 2
    path = path * (side - 3) / 2 / path.abs().max()
    offsets = torch.arange(side) - side // 2
    rows, columns = (1 - (path[:, None] - offsets[:, None]).abs()).clamp(min=0)
    kernel = blurred((rows @ columns.T)[None], uniform(0.1, 0.6))[0]
    return kernel / kernel.sum()


def lens_kernel() -> Tensor:
    kind = pick({"gaussian": 5, "stretched": 1.2, "disc": 1.5, "streak": 1})
    if kind == "gaussian":
        return gaussian_kernel(uniform(1.1, 2.0) if chance(0.6) else log_uniform(0.5, 3.5))
    if kind == "disc":
        return disc_kernel(log_uniform(1.2, 6))
    streak = motion_kernel(log_uniform(3, 19 if kind == "streak" else 9), uniform(0, 180))
    if kind == "streak":
        return streak
    kernel = blurred(functional.pad(streak, (4,) * 4)[None], uniform(0.6, 1.5))[0]
    return kernel / kernel.sum()


def _scratches(side: int) -> Tensor:
    canvas = Image.new("L", (side, side), 255)
    draw = ImageDraw.Draw(canvas)
    for _ in range(1 + integer(4)):
        if chance(0.35):
            word = "".join(string.ascii_letters[integer(52)] for _ in range(8))
            draw.text((uniform(-10, 10), uniform(-10, side)), word, 0, ImageFont.load_default(log_uniform(12, 50)))
            continue
        width = round(log_uniform(1, 22))
        draw.line((side * (1.4 * torch.rand(4) - 0.2)).tolist(), 0, width)
        if width > 10:
            break
    return torch.tensor(np.asarray(canvas) > 200)


def _holes(channels: int, side: int) -> Tensor:
    kind = pick({"random": 6, "scratches": 3, "mosaic": 0.8 * (channels == 3)})
    if kind == "scratches":
        return _scratches(side)
    if kind == "mosaic":
        tile = torch.tensor([[0, 1], [1, 2]]).rot90(integer(4)) if chance(0.7) else torch.randint(3, (side, side))
        return tile.repeat(side // len(tile), side // len(tile)) == torch.arange(3)[:, None, None]
    missing = uniform(0.55, 0.85) if chance(0.7) else uniform(0.05, 0.92)
    return torch.rand(channels if chance(0.2) else 1, side, side) > missing


def _frequencies(side: int) -> Tensor:
    """Whole lines or single frequencies, denser near the centre, as an MRI scanner takes them."""
    distance = (torch.arange(side) - side // 2).abs() / side
    if chance(0.5):
        known = ((torch.rand(side) < uniform(0.12, 0.4)) | (distance < uniform(0.03, 0.1))).expand(side, side)
        return known.T if chance(0.5) else known
    radius = torch.hypot(distance[:, None], distance)
    return torch.rand(side, side) < uniform(0.03, 0.25) + torch.exp(-radius / uniform(0.05, 0.15))


def _blur_noise() -> float:
    return log_uniform(0.007, 0.04) if chance(0.65) else log_uniform(0.001, 0.08)


def _sampling_noise() -> float:
    return 0.0 if chance(0.4) else log_uniform(0.003, 0.02) if chance(0.7) else log_uniform(0.02, 0.1)


def white_noise_level() -> float:
    return uniform(0.06, 0.14) if chance(0.65) else log_uniform(0.008, 0.25)


def kernel_and_guess() -> tuple[Tensor, Tensor]:
    """A kernel, and one as an estimate or a data sheet would give it."""
    if chance(0.4):
        family, width = (gaussian_kernel, uniform(0.8, 2.2)) if chance(0.6) else (disc_kernel, uniform(1.5, 5))
        return family(width), family(width * log_uniform(0.87, 1.15))
    kernel = shake_kernel(7 + 2 * integer(9))
    guess = blurred((kernel * torch.exp(uniform(0, 0.4) * torch.randn_like(kernel)))[None], uniform(0.1, 0.55))[0]
    guess = (guess - uniform(0, 0.06) * guess.max()).clamp(min=0)
    return kernel, guess / guess.sum()


def problems(kind: str, number: int, channels: int, side: int) -> list[tuple[Operator | None, float]]:
    """Operators of one kind, which can be stacked, for images of this size, each with a noise level."""
    factor = pick({2: 7, 3: 1.5, 4: 1.5})
    size = 5 + 2 * integer(6)
    has_holes = chance(0.25)

    def draw() -> tuple[Operator | None, float]:
        if kind == "shake":
            return Blur(
                shake_kernel(2 * math.ceil(uniform(7, 14) if chance(0.65) else uniform(1, 7)) + 1), "periodic"
            ), _blur_noise()
        if kind == "lens":
            return Blur(lens_kernel(), "periodic"), _blur_noise()
        if kind == "frame":
            blur = Blur(shake_kernel(size) if chance(0.5) else gaussian_kernel(uniform(0.7, 2), size), "valid")
            return Mask(
                _holes(channels, side)[..., : 1 - size, : 1 - size]
            ) @ blur if has_holes else blur, _blur_noise()
        if kind == "coarse":
            lens = Blur(gaussian_kernel(factor * uniform(0.3, 0.7)), "periodic")
            return Downsample(factor, average=False) @ lens, _blur_noise() / 2
        if kind == "holes":
            return Mask(_holes(channels, side)), _sampling_noise()
        if kind == "blocks":
            return Downsample(factor), _sampling_noise()
        if kind == "fourier":
            return FourierSampling(_frequencies(side), real=True), 2**0.5 * _sampling_noise()
        return None, white_noise_level()

    return [draw() for _ in range(number)]
