"""Clean pictures for the shipped model: views of a few photographs, and synthetic ones for what those lack."""

import math
import string
from collections.abc import Sequence

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torch.nn import functional

from tvtorch import HybridTV

from .chance import blurred, chance, integer, log_uniform, pick, uniform

_SIDE = 448
# Shapes are drawn this many times too large, which gives their edges grey levels.
_OVERSAMPLING = 2
_COLLAGES = 60
_SPECIMENS = 40
_TEXTURES = 80
# Copies at these sizes keep a reduced view free of aliasing.
_REDUCTIONS = (1.0, 0.75, 0.55)
_LUMA = torch.tensor([0.299, 0.587, 0.114])


def grey(x: Tensor) -> Tensor:
    return x if len(x) == 1 else torch.tensordot(_LUMA, x, 1)[None]


def _tensor(image: Image.Image) -> Tensor:
    pixels = np.asarray(image.resize((_SIDE, _SIDE), Image.Resampling.LANCZOS))
    return torch.tensor(np.atleast_3d(pixels)).permute(2, 0, 1) / 255


def _colour() -> tuple[int, ...]:
    saturation = uniform(0, 1) ** 2
    return tuple((255 * ((1 - saturation) * torch.rand(1) + saturation * torch.rand(3))).int().tolist())


def _draw_shape(draw: ImageDraw.ImageDraw, x: float, y: float, radius: float) -> None:
    kind = pick({"ellipse": 3, "polygon": 3, "line": 2, "text": 1.5, "stripes": 1})
    turn = uniform(0, math.pi) if chance(0.7) else integer(2) * math.pi / 2
    along = np.array([math.cos(turn), math.sin(turn)])
    across = np.array([-along[1], along[0]])
    colour = _colour()

    def stroke(centre: np.ndarray, width: float) -> None:
        draw.line([*(centre - radius * along), *(centre + radius * along)], colour, round(width))

    if kind == "ellipse":
        height = radius * uniform(0.5, 1)
        draw.ellipse((x - radius, y - height, x + radius, y + height), colour)
    elif kind == "polygon":
        draw.regular_polygon((x, y, radius), 3 + integer(3), math.degrees(turn), colour)
    elif kind == "line":
        stroke(np.array([x, y]), log_uniform(1.5, 16))
    elif kind == "text":
        word = "".join(string.ascii_letters[integer(52)] for _ in range(8))
        draw.text((x, y), word, colour, ImageFont.load_default(min(max(radius, 16), 120)))
    else:
        period = log_uniform(6, 40)
        width = max(1, period * uniform(0.15, 0.6))
        for offset in np.arange(-radius, radius, period):
            stroke(np.array([x, y]) + offset * across, width)


def collage(photos: Sequence[Tensor]) -> Tensor:
    """Overlapping shapes, print and stripes of all sizes, flat or shaded by a photograph's texture."""
    side = _SIDE * _OVERSAMPLING
    canvas = Image.new("RGB", (side, side), _colour())
    draw = ImageDraw.Draw(canvas)
    radii = [log_uniform(8, 60) if chance(0.8) else log_uniform(60, 300) for _ in range(int(log_uniform(30, 600)))]
    for radius in sorted(radii, key=lambda radius: -radius * log_uniform(0.3, 3)):
        _draw_shape(draw, uniform(0, side), uniform(0, side), radius)
    picture = _tensor(canvas)
    if chance(0.25):
        return picture
    shading = grey(view(photos[integer(len(photos))], _SIDE, log_uniform(1, 3)))
    return (picture * (1 + uniform(0.2, 1) * (shading - shading.mean()))).clamp(0, 1)


def specimen(photos: Sequence[Tensor]) -> Tensor:
    """Filaments, grainy cell bodies and spots on a dark ground, as a fluorescence microscope shows them."""
    side = _SIDE * _OVERSAMPLING
    canvases = [Image.new("L", (side, side)) for _ in range(3)]
    filaments, bodies, spots = map(ImageDraw.Draw, canvases)
    heading = uniform(0, math.pi)
    for _ in range(int(log_uniform(5, 500))):
        turns = heading + log_uniform(0.1, 2) * torch.randn(1) + log_uniform(0.02, 0.4) * torch.randn(30).cumsum(0)
        steps = log_uniform(2, 14) * torch.stack([turns.cos(), turns.sin()], 1)
        path = side * torch.rand(2) + steps.cumsum(0)
        filaments.line(path.flatten().tolist(), int(log_uniform(30, 255)), 1 + integer(5))
    for draw, number, size in ((bodies, log_uniform(3, 60), log_uniform(15, 90)), (spots, log_uniform(10, 2000), 3)):
        for _ in range(int(number)):
            corner = side * torch.rand(2)
            box = torch.cat([corner, corner + size * (1 + torch.rand(2))])
            draw.ellipse(box.tolist(), int(log_uniform(40, 255)))
    lines, cells, points = map(_tensor, canvases)
    grain = blurred(torch.randn(1, _SIDE, _SIDE), log_uniform(1, 4))
    cells = blurred(cells, log_uniform(0.5, 4)) * torch.exp(uniform(0.1, 0.5) * grain / grain.std())
    shading = blurred(grey(view(photos[integer(len(photos))], _SIDE, 2)), 3) + 0.05
    picture = (uniform(0, 1) * lines + uniform(0, 1) * points) * shading / shading.max() + log_uniform(0.1, 1) * cells
    picture = blurred(picture, log_uniform(0.5, 1.8)) + uniform(0, 0.6) * blurred(picture, 8)
    return picture / picture.max()


def texture() -> Tensor:
    """A rough surface that fills the frame. It is as random as noise, but its spectrum follows a power law."""
    rows, columns = torch.meshgrid(torch.fft.fftfreq(_SIDE), torch.fft.rfftfreq(_SIDE), indexing="ij")
    stretch = log_uniform(1, 3) if chance(0.4) else 1
    radius = torch.hypot(stretch * rows, columns)

    def field(knee: float, exponent: float) -> Tensor:
        response = torch.hypot(radius, torch.tensor(knee)) ** -exponent
        values = torch.fft.irfft2(torch.fft.rfft2(torch.randn(1, _SIDE, _SIDE)) * response)
        return (values - values.mean()) / values.std()

    relief = field(log_uniform(0.015, 0.2), uniform(1.0, 2.2))
    if chance(0.4):  # ridges and cracks
        relief = 1.6 * relief.abs() - 1.3
    relief = blurred(relief * torch.exp(uniform(0, 0.4) * field(0.01, 2)), uniform(0.2, 0.7))
    shade = torch.sigmoid(log_uniform(0.4, 2) * relief + uniform(0, 0.6) * field(0.003, 2) + uniform(-0.7, 0.7))
    dark, light = (torch.tensor(_colour())[:, None, None] / 255 for _ in range(2))
    return torch.lerp(0.25 * dark, 0.7 + 0.3 * light, shade)


def view(picture: Tensor, side: int, zoom: float) -> Tensor:
    """A random square of `picture`, magnified and turned. At a zoom of 1 its pixels are not interpolated."""
    room = min(picture.shape[1:])
    if zoom == 1 and side <= room:
        top, left = (integer(n - side + 1) for n in picture.shape[1:])
        square = picture[:, top : top + side, left : left + side]
    else:
        turn = uniform(0, math.pi / 2) if chance(0.5) else 0.0
        reach = side / zoom / torch.tensor([picture.shape[2], picture.shape[1]])
        rotation = torch.tensor([[math.cos(turn), -math.sin(turn)], [math.sin(turn), math.cos(turn)]])
        centre = (2 * torch.rand(2) - 1) * (1 - reach).clamp(min=0)
        transform = torch.cat([reach[:, None] * rotation, centre[:, None]], 1)
        grid = functional.affine_grid(transform[None], [1, 1, side, side], align_corners=False)
        square = functional.grid_sample(picture[None], grid, "bicubic", "reflection", align_corners=False)[0]
    square = square.rot90(integer(4), (1, 2))
    return (square.mT if chance(0.5) else square).clamp(0, 1)


def _regraded(x: Tensor) -> Tensor:
    """Other colours, contrast and exposure."""
    if chance(0.3):
        x = x[torch.randperm(len(x))]
    if chance(0.15):
        x = 1 - x
    if chance(0.6):
        x = torch.lerp(grey(x).expand_as(x), x, log_uniform(0.5, 1.6)).clamp(0, 1) ** log_uniform(0.55, 1.4)
    if chance(0.35):
        contrast = log_uniform(0.3, 1)
        x = contrast * x + (1 - contrast) * (0.7 * torch.rand(1) + 0.3 * torch.rand(len(x), 1, 1))
    return x


class Library:
    """Everything that the shipped model may learn from. `photos` are `(C, H, W)` in [0, 1]."""

    def __init__(self, photos: Sequence[Tensor]) -> None:
        photos = [photo.expand(3, -1, -1) for photo in photos]
        self.photos = [
            functional.interpolate(photo[None], scale_factor=size, mode="bicubic", antialias=True)[0].clamp(0, 1)
            for photo in photos
            for size in _REDUCTIONS
        ]
        # Magnified, a photograph's own grain looks like camera noise, which a clean target must not have.
        polish = HybridTV(channels="coupled", iterations=40)
        self.polished = [polish(photo, weight=log_uniform(0.01, 0.06)).clamp(0, 1) for photo in photos]
        self.collages = [collage(photos) for _ in range(_COLLAGES)]
        self.textures = [texture() for _ in range(_TEXTURES)]
        self.specimens = [specimen(photos) for _ in range(_SPECIMENS)]

    def scene(self, channels: int, side: int, zoom: float) -> Tensor:
        shelf = self.photos if chance(0.78) else self.collages
        if zoom == 1 and chance(0.1):
            shelf = self.textures
        if zoom > 1.3 and chance(0.55):
            shelf = self.polished if chance(0.7) else self.collages
        picture = _regraded(view(shelf[integer(len(shelf))], side, zoom))
        return picture if channels == 3 else grey(picture)

    def surface(self, channels: int, side: int, zoom: float = 1) -> Tensor:
        picture = view(self.textures[integer(len(self.textures))], side, zoom)
        return picture if channels == 3 else grey(picture)

    def with_fabric(self, picture: Tensor) -> Tensor:
        """`picture` with a fine grain of its own on the parts of one brightness, as cloth or plaster has."""
        grain = self.surface(1, picture.shape[1], log_uniform(1, 1.6))
        grain = grain - blurred(grain, log_uniform(1.5, 6))
        brightness = blurred(grey(picture), 1.5)
        sides = (brightness - brightness.quantile(uniform(0.25, 0.75))) * pick({1: 1, -1: 1})
        contrast = log_uniform(0.05, 0.25) * torch.sigmoid(sides / 0.01)
        return (picture * (1 + contrast * grain / grain.std())).clamp(0, 1)

    def fluorescence(self, channels: int, side: int) -> Tensor:
        def stain() -> Tensor:
            if chance(0.6):
                return view(self.specimens[integer(len(self.specimens))], side, log_uniform(0.9, 1.8))
            return self.scene(1, side, log_uniform(1, 2.5)) ** uniform(1, 3)

        return torch.cat([stain() for _ in range(channels)])


def leaves(photos: Sequence[Tensor]) -> Tensor:
    """Overlapping leaf-like shapes cut from photographs, which have far more occluding edges than the photographs."""
    side = _SIDE * _OVERSAMPLING
    sources = [_regraded(view(photos[integer(len(photos))], side, log_uniform(1.2, 5))) for _ in range(6)]
    sheets = [Image.fromarray((255 * x).permute(1, 2, 0).byte().numpy()) for x in sources]
    canvas = sheets[0].copy()
    smallest = log_uniform(8, 30)
    angles = torch.linspace(0, 2 * math.pi, 120)
    for radius in sorted((smallest * log_uniform(1, 6) for _ in range(int(9000 / smallest))), reverse=True):
        orders = torch.arange(2, 9)[:, None]
        waves = torch.randn(7, 1) / orders * torch.cos(orders * angles + 2 * math.pi * torch.rand(7, 1))
        reach = torch.exp(uniform(0.1, 0.8) * waves.sum(0))
        outline = radius * reach / reach.max() * torch.stack([angles.cos(), log_uniform(0.1, 1) * angles.sin()])
        size = 2 * math.ceil(radius)
        stencil = Image.new("L", (size, size))
        ImageDraw.Draw(stencil).polygon((outline.T + size / 2).flatten().tolist(), 255)
        left, top = integer(side - size), integer(side - size)
        patch = sheets[integer(len(sheets))].crop((left, top, left + size, top + size))
        place = integer(side) - size // 2, integer(side) - size // 2
        canvas.paste(patch, place, stencil.rotate(uniform(0, 180), Image.Resampling.BILINEAR))
    return blurred(_tensor(canvas), uniform(0.1, 0.6))


class SharpLibrary:
    """Clean pictures for inverse problems: sharp, and rich in detail. `photos` are `(C, H, W)` in [0, 1]."""

    def __init__(self, photos: Sequence[Tensor]) -> None:
        photos = [photo.expand(3, -1, -1) for photo in photos]
        self.photos = [
            functional.interpolate(photo[None], scale_factor=size, mode="bicubic", antialias=True)[0].clamp(0, 1)
            for photo in photos
            for size in (*_REDUCTIONS, 0.87, 0.4)
        ]
        self.collages = [collage(photos) for _ in range(_COLLAGES // 2)]
        self.leaves = [leaves(photos) for _ in range(_COLLAGES)]
        self.textures = [texture() for _ in range(_TEXTURES // 4)]
        self.specimens = [specimen(photos) for _ in range(_TEXTURES // 4)]

    def stained(self, channels: int, side: int) -> Tensor:
        """As under a fluorescence microscope."""
        stains = [view(self.specimens[integer(len(self.specimens))], side, 1) for _ in range(channels)]
        return torch.cat([stain / stain.max().clamp(min=0.2) for stain in stains])

    def scene(self, channels: int, side: int) -> Tensor:
        def candidate() -> Tensor:
            zoom = 1 if chance(0.9) else log_uniform(1, 1.5)
            return view(shelf[integer(len(shelf))], side, zoom)

        shelf = getattr(self, pick({"photos": 72, "leaves": 16, "collages": 9, "textures": 3}))
        # Much of a photograph is sky or blur, from which there is little to learn.
        candidates = [candidate() for _ in range(pick({1: 1, 2: 2, 4: 4, 7: 3}))]
        picture = _regraded(max(candidates, key=lambda x: float(x.diff(dim=1).std() + x.diff(dim=2).std())))
        if chance(0.35):
            # Stretched towards the full range, but not so far that the photograph's grain shows.
            low, high = picture.aminmax()
            gain = log_uniform(1, 1 / max(float(high - low), 0.4))
            picture = gain * (picture - low) + uniform(0, 1) * (1 - gain * (high - low))
        return picture if channels == 3 else grey(picture)
