"""Clean pictures and signals of every kind that a noise gauge could mistake for noise, or miss the noise in."""

import math
import string
from collections.abc import Sequence

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, signal
from torch import Tensor
from torch.nn import functional

from . import degradations
from .chance import blurred, chance, integer, log_uniform, pick, uniform
from .pictures import Library, SharpLibrary, grey, view
from .simulation import camera_noise

_SIDE = 320
_COPIES = 60


def _from_page(page: Image.Image) -> Tensor:
    return torch.tensor(np.asarray(page))[None] / 255


def _field(side: int, knots: int) -> Tensor:
    """A smooth random picture, of about unit variance."""
    values = torch.randn(1, 1, knots, knots)
    return functional.interpolate(values, (side, side), mode="bicubic", align_corners=True)[0]


def _stretched(x: Tensor) -> Tensor:
    return (x - x.min()) / (x.max() - x.min()).clamp(min=1e-9)


def print_page() -> Tensor:
    page = Image.new("L", (_SIDE, _SIDE), 255)
    draw, size = ImageDraw.Draw(page), round(log_uniform(7, 30))
    draw.fontmode = "L" if chance(0.75) else "1"
    font, letters = ImageFont.load_default(size), 3 * string.ascii_lowercase + string.printable[:80] + 25 * " "
    for top in range(0, _SIDE, round(size * uniform(1, 1.8))):
        draw.text((0, top), "".join(letters[i] for i in torch.randint(len(letters), (120,))), 0, font)
    return _from_page(page)


def line_art() -> Tensor:
    page = Image.new("L", (_SIDE, _SIDE), 255)
    draw, inks = ImageDraw.Draw(page), pick({1: 2, 200: 1})
    for ends in (_SIDE * torch.rand(int(log_uniform(5, 200)), 4)).tolist():
        draw.line(ends, integer(inks), pick({1: 4, 2: 1, 3: 1}))
    picture = _from_page(page)
    if chance(0.5):  # the grid and the points of a chart
        picture[:, :: 8 + integer(30), :: 1 + integer(4)] = uniform(0, 0.8)
        picture[torch.rand_like(picture) < log_uniform(1e-4, 0.01)] = 0
    return picture


def regions() -> Tensor:
    """Flat or shaded, as labels, depth maps, bar codes and phantoms are."""
    if chance(0.5):
        seeds = np.asarray(torch.rand(_SIDE, _SIDE) > log_uniform(1e-4, 0.01))
        rows, columns = ndimage.distance_transform_edt(seeds, return_distances=False, return_indices=True)
        picture = torch.rand(1, _SIDE, _SIDE)[:, rows, columns]
    else:
        height, width = (round(log_uniform(2, 40)),) * 2 if chance(0.7) else (2 + integer(20), 2 + integer(20))
        picture = torch.rand(1, _SIDE, _SIDE).repeat_interleave(height, 1)[:, :_SIDE].repeat_interleave(width, 2)
        picture = picture[..., :_SIDE].round() if chance(0.4) else picture[..., :_SIDE]
    return _stretched(picture + uniform(0, 0.3) * chance(0.4) * _field(_SIDE, 3))


def screened(photo: Tensor) -> Tensor:
    """As a halftone or a dither."""
    if chance(0.55):
        return _from_page(Image.fromarray((255 * photo[0]).byte().numpy()).convert("1").convert("L"))
    rows, columns = torch.meshgrid(*[torch.arange(_SIDE) * log_uniform(0.4, 1.5)] * 2, indexing="ij")
    turn = math.pi / 4 if chance(0.5) else uniform(0, math.pi)
    along, across = math.cos(turn) * rows + math.sin(turn) * columns, math.cos(turn) * columns - math.sin(turn) * rows
    dots = 0.5 + 0.25 * ((2**0.5 * along).cos() + (2**0.5 * across).cos()) < photo
    return blurred(dots.float(), uniform(0.2, 0.9))


def ridges() -> Tensor:
    """Of one spacing, as in a fingerprint, a weave or a spectrogram."""
    if chance(0.5):
        radius = torch.hypot(*torch.meshgrid(torch.fft.fftfreq(_SIDE), torch.fft.rfftfreq(_SIDE), indexing="ij"))
        edge = log_uniform(0.1, 0.32)
        response = (radius / edge) ** pick({0: 2, 1: 1, 3: 1}) / (1 + (radius / edge) ** uniform(7, 14))
        return _stretched(torch.fft.irfft2(torch.fft.rfft2(torch.randn(1, _SIDE, _SIDE)) * response))
    places = torch.arange(_SIDE) * log_uniform(0.3, 2.2)
    waves = [
        (along + log_uniform(0.3, 10) * _field(_SIDE, 3 + integer(20))).cos() for along in (places, places[:, None])
    ]
    pattern = _stretched(waves[0] + uniform(0, 1) * chance(0.5) * waves[1]) ** log_uniform(1, 8)
    return _stretched(pattern * (uniform(0, 0.6) * _field(_SIDE, 3 + integer(40))).exp())


def sky(side: int) -> Tensor:
    """Stars or beads on a dark ground. The brightest lie far above 1."""
    shape = (1, side, side)
    sources = (torch.rand(shape) < log_uniform(5e-4, 0.04)) * (torch.rand(shape).clamp(min=1e-4) ** -uniform(0, 1.1))
    width = log_uniform(0.33, 1.6) if chance(0.85) else log_uniform(2, 4)
    glow = chance(0.3) * log_uniform(0.003, 0.1) * _stretched(_field(side, 3 + integer(6)))
    return blurred(sources, width) * width**2 * log_uniform(0.1, 5) + glow + log_uniform(0.003, 0.5)


def smooth(side: int) -> Tensor:
    picture = _stretched(_field(side, 2 + integer(4)))
    picture = picture + chance(0.5) * uniform(0, 0.5) * (_field(side, 2 + integer(2)) > 0)
    return uniform(0.02, 0.3) + _stretched(picture) * pick({0.0: 1, 0.1: 1, 0.3: 1, 0.68: 4})


def with_lamp(scene: Tensor) -> Tensor:
    side = scene.shape[1]
    lamp = torch.zeros(1, side, side)
    for _ in range(1 + integer(2)):
        top, left, width = integer(side), integer(side), 1 + integer(side // 6)
        lamp[:, top : top + width, left : left + width] = log_uniform(5, 5000)
    return scene + (blurred(lamp, log_uniform(0.5, 3)) if chance(0.6) else lamp)


def shaken(scene: Tensor) -> Tensor:
    kernel = degradations.kernel_and_guess()[0].numpy()
    kernel = kernel.reshape(1, *kernel.shape[-2:])
    margins = [(0, 0), *[(n // 2, (n - 1) // 2) for n in kernel.shape[1:]]]
    return torch.from_numpy(signal.fftconvolve(np.pad(scene.numpy(), margins, "symmetric"), kernel, "valid")).float()


def trace(length: int) -> Tensor:
    """A signal `(1, 1, length)` of steps, waves, drift and lines."""
    time = torch.linspace(0, 1, length)
    steps = (torch.randn(length) * (torch.rand(length) < log_uniform(5e-4, 0.05))).cumsum(0)
    waves = torch.sin(time ** pick({1: 2, 2: 1}) * log_uniform(2, length / 2) + uniform(0, 7))
    drift = blurred(torch.randn(1, 1, length).cumsum(2), log_uniform(0.5, 20)).flatten()
    peaks = torch.rand(1, 1, length) ** 2 * (torch.rand(length) < log_uniform(1e-3, 0.03))
    lines = blurred(peaks, log_uniform(0.2, 6)).flatten()
    parts = [_stretched(part) * log_uniform(0.1, 1) * chance(0.45) for part in (steps, waves, drift, lines, time)]
    return (0.05 + 0.9 * _stretched(torch.stack(parts).sum(0)))[None, None]


class Scenes:
    def __init__(self, photos: Sequence[Tensor]) -> None:
        self.soft = Library(photos)
        self.sharp = SharpLibrary(photos)
        makers = [print_page, line_art, regions, lambda: screened(grey(self.sharp.scene(1, _SIDE)))]
        self.drawings = [make() for make in makers for _ in range(_COPIES)]
        self.ridges = [ridges() for _ in range(2 * _COPIES)]

    def _inked(self, shelf: Sequence[Tensor], channels: int, side: int) -> Tensor:
        pattern = view(shelf[integer(len(shelf))], side, 1 if chance(0.8) else log_uniform(0.8, 2))
        if chance(0.4):
            return pattern.expand(channels, -1, -1)
        dark, light = 0.35 * torch.rand(channels, 1, 1), 1 - 0.35 * torch.rand(channels, 1, 1)
        return torch.lerp(dark, light, 1 - pattern if chance(0.2) else pattern)

    def photograph(self, channels: int, side: int) -> Tensor:
        """Small photographs are dense with detail, since they were reduced, often sharpened, and at times aliased."""
        reduction = pick({1: 6, 1.5: 2, 2: 2}) if side <= 192 else 1
        scene = self.sharp.scene(channels, round(reduction * side))
        if reduction > 1:
            scene = functional.interpolate(scene[None], (side, side), mode="bicubic", antialias=chance(0.6))[0]
        if chance(0.5):  # what the reduction has left of the camera's noise, or of the film's grain, is the scene's own
            scene = scene + log_uniform(0.4, 2.5) / 255 * camera_noise(scene.clamp(0, 1))
        if chance(0.4):
            scene = scene + uniform(0.2, 1.5) * (scene - blurred(scene, uniform(0.6, 1.5)))
        return scene.clamp(0, 1)

    def rough(self, channels: int, side: int) -> Tensor:
        """Stone, wood or cloth: a fine grain of low contrast, often with specks or fibres, on larger forms."""
        grain = self.soft.surface(1, side, 1 if chance(0.7) else log_uniform(0.6, 1.3))
        if chance(0.4):
            specks = (torch.rand(1, side, side) < log_uniform(0.005, 0.15)) * torch.rand(1, side, side) ** 2
            grain = grain - uniform(1, 5) * blurred(specks, uniform(0.3, 0.9))
        if chance(0.35):
            grain = blurred(grain, (log_uniform(1, 10), 0)).rot90(integer(2), (1, 2))
        grain = grain - uniform(0, 1) * blurred(grain, log_uniform(1, 6))
        forms = self.soft.scene(channels, side, log_uniform(1, 4)) if chance(0.5) else smooth(side)
        forms = torch.lerp(torch.full((channels, 1, 1), uniform(0.3, 0.75)), forms, uniform(0.1, 0.8))
        return (forms + log_uniform(0.02, 0.2) * (grain - grain.mean()) / grain.std().clamp(min=1e-6)).clamp(0, 1)

    def any(self, channels: int, side: int, **odds: float) -> Tensor:
        usual = {"photograph": 40, "soft": 10, "surface": 7, "stained": 3, "drawing": 14, "ridges": 6, "smooth": 8}
        match pick(usual | {"sky": 7, "rough": 10} | odds):
            case "photograph":
                scene = self.photograph(channels, side)
            case "soft":
                scene = self.soft.scene(channels, side, log_uniform(1.2, 4))
            case "surface":
                scene = self.soft.surface(channels, side, 1 if chance(0.6) else log_uniform(0.6, 1.5))
            case "rough":
                scene = self.rough(channels, side)
            case "stained":
                return self.soft.fluorescence(channels, side)
            case "drawing":
                scene = self._inked(self.drawings, channels, side)
            case "ridges":
                scene = self._inked(self.ridges, channels, side)
                scene = torch.lerp(smooth(side), scene, uniform(0.3, 1)) if chance(0.5) else scene
            case "smooth":
                return torch.cat([smooth(side) for _ in range(channels)])
            case _:
                return sky(side).expand(channels, -1, -1)
        if chance(0.12):
            scene = self.soft.with_fabric(scene)
        if chance(0.15):
            scene = shaken(scene) if chance(0.6) else blurred(scene, log_uniform(0.5, 3))
        return scene
