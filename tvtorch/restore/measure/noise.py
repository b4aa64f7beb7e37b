"""The noise model: a level, how it varies with brightness or place, its correlation and its impulses."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._utils.arrays import refuse_channel_axis, to_batch
from ..._utils.checks import choice, floating
from ..._utils.tensors import per_sample
from ...learned.gauge import KINDS, Kind
from ...modeling.call import Call, full_precision
from ...operators.colour import is_colour
from ..options import NoiseFamily
from .excerpts import FOR_STATISTICS, excerpts
from .growth import Growth
from .impulses import study_impulses
from .neighbours import mean_over
from .reading import GaugeReading, finest_level, gauged, is_gaugeable

# A pixel's brightness is the mean over about so many.
_BRIGHTNESS_PIXELS = 25
# The line is not trusted below this share of the typical variance.
_DARKEST = 0.05
# The gauge's errors are under this share, so smaller differences between colours are none.
_PRECISION = 0.1
# Noise that is correlated or uneven may be this many times as strong as it reads.
_ROUGHLY_KNOWN = 1.7
_MOST_CORRELATION = 0.95

KINDS_OF: dict[NoiseFamily, tuple[Kind, ...]] = {"gaussian": KINDS, "poisson": ("counts",), "speckle": ("speckle",)}


@dataclass(frozen=True)
class Noise:
    """What `estimate_noise` found, in the units of the image. Fields are `(B, C)`, with `B = 1` for one image.

    Attributes:
        sigma: the standard deviation at the typical brightness; 0 where no noise shows.
        gain: how fast the variance grows with brightness. For counts it is the value of one count, and for
            constant noise 0.
        offset: the variance at brightness x is `gain·x + offset`. A pedestal makes this negative.
        correlation: between adjacent values, along each spatial axis, as `(B, C, dims)`; 0 for white noise.
        impulses: the share of hot, dead or salt-and-pepper values. The other fields leave those out.
    """

    sigma: Tensor
    gain: Tensor
    offset: Tensor
    correlation: Tensor
    impulses: Tensor

    @property
    def width(self) -> Tensor:
        """How far the noise is correlated, in pixels: the Gaussian blur of white noise that gives `correlation`."""
        return 0.5 * (-self.correlation.clamp(0, 1 - 1e-6).log()).rsqrt()


class ExpectedNoise(NamedTuple):
    """The noise that a picture is thought to hold."""

    # At each pixel, or in any shape that broadcasts.
    variance: Tensor
    # How fast it grows with brightness. One photon on a dark ground is many deviations, yet it is noise.
    gain: Tensor | float = 0.0
    # The power at low frequencies over the mean power: 1 for white noise.
    coarseness: float = 1.0
    # A factor on the deviation, for noise that is only roughly known.
    slack: float = 1.0

    def excess(self, removed: Tensor) -> Tensor:
        """The square of what was removed, over that of the most noise that can be expected."""
        size = removed.abs()
        variance = (self.variance + self.gain / 2 * size).mul_(self.slack**2)
        return size.square_().div_(variance.clamp_(min=torch.finfo(size.dtype).tiny)).clamp_(max=1e12)


class ChannelNoise(NamedTuple):
    """The noise of a grey picture, or of the three channels of a colour one."""

    kind: Kind
    growth: Growth
    # Between neighbours, `(C, dims)`. For colour, this and the next are of the opponent channels.
    correlation: Tensor
    # Each channel's deviation over the one that `growth` gives.
    shares: Tensor
    # The white noise that is as strong in a mean of 3×3 pixels has this many times that deviation.
    grain: float = 1.0
    seen: GaugeReading | None = None

    def variance(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The variance in a batch of pieces without gaps, and how fast it grows with brightness."""
        level, gain, anchor = (per_sample(field.to(x), x[0])[None] for field in self.growth)
        if self.kind == "uneven":
            assert self.seen is not None
            return level * (self.seen.levels(x) / self.seen.level).square(), gain
        if self.kind == "counts":
            return torch.maximum(self.growth.variance(mean_over(x, _BRIGHTNESS_PIXELS)), _DARKEST * level), gain
        if self.kind == "speckle":
            brightness = mean_over(mean_over(x, _BRIGHTNESS_PIXELS), _BRIGHTNESS_PIXELS).clamp(min=0) / anchor
            # Its tail is exponential at worst: a pixel is as rarely 12 times too bright as a Gaussian is 5 deviations.
            return level * brightness**2, gain * brightness
        return level, gain


class NoiseModel(NamedTuple):
    """The noise of one picture: of its colours together, or else of each channel."""

    parts: list[ChannelNoise]

    @property
    def is_colour(self) -> bool:
        return len(self.parts[0].shares) > 1

    @property
    def growth(self) -> Growth:
        return Growth(*map(torch.cat, zip(*(part.growth for part in self.parts), strict=True)))

    @property
    def correlation(self) -> Tensor:
        return torch.cat([part.correlation for part in self.parts])

    @property
    def shares(self) -> Tensor:
        return torch.cat([part.shares for part in self.parts])

    @property
    def grain(self) -> Tensor:
        return torch.tensor([part.grain for part in self.parts for _ in part.shares], device="cpu")

    @property
    def sigma(self) -> float:
        """The deviation at the typical brightness."""
        return float(self.growth.level.mean().sqrt())

    @property
    def coarseness(self) -> float:
        """The power at the lowest frequencies over the mean power, in the channel where that is largest."""
        near = self.correlation.clamp(min=0)
        # Under a Gaussian blur, the correlation at a distance n is that of neighbours to the power n².
        return float(sum(near ** (n * n) for n in range(-_BRIGHTNESS_PIXELS, _BRIGHTNESS_PIXELS)).prod(1).max())  # type: ignore[union-attr]

    def has(self, kind: Kind) -> bool:
        return any(part.kind == kind for part in self.parts)

    @property
    def kind(self) -> str:
        if self.has("speckle"):
            return "speckle"
        traits = {"counts": self.has("counts"), "correlated": self.correlation.any(), "uneven": self.has("uneven")}
        return ", ".join(name for name, applies in traits.items() if applies) or ("white" if self.sigma else "none")

    def by_channel(self) -> "NoiseModel":
        """This model for the picture's own channels."""
        if not self.is_colour:
            return self
        (part,) = self.parts
        mixed = (part.shares**2 @ part.correlation)[None] / 3
        growths = [Growth(*fields) for fields in torch.stack(part.growth).T[..., None]]
        kind = "even" if part.kind == "uneven" else part.kind
        return NoiseModel([ChannelNoise(kind, growth, mixed, mixed.new_ones(1), part.grain) for growth in growths])

    def expectation(self, x: Tensor) -> ExpectedNoise:
        """The noise in a batch of pieces of the picture, which have no gaps."""
        found = [part.variance(own) for part, own in zip(self.parts, x.chunk(len(self.parts), 1), strict=True)]
        variance, gain = (torch.cat(torch.broadcast_tensors(*field), 1) for field in zip(*found, strict=True))
        is_rough = self.correlation.any() or self.has("speckle")
        return ExpectedNoise(variance, gain, self.coarseness, _ROUGHLY_KNOWN if is_rough else 1.0)


def _constant(like: Tensor, level: float) -> ChannelNoise:
    one = torch.ones(like.shape[1], dtype=torch.float64, device="cpu")
    return ChannelNoise(
        "even" if level else "none",
        Growth(level**2 * one, 0 * one, 0 * one),
        one.new_zeros(len(one), like.ndim - 2),
        one,
    )


def _correlation(pieces: Tensor, seen: GaugeReading) -> Tensor:
    down, across, of_chroma = seen.reading.correlations.tolist()
    along = [down, across][-(pieces.ndim - 2) :]
    if pieces.ndim == 5:
        across_slices = gauged(pieces.transpose(2, 3))
        along.insert(0, 0.0 if across_slices is None else float(across_slices.reading.correlations[0]))
    rows = [along, *[[of_chroma] * len(along)] * (pieces.shape[1] - 1)]
    return seen.reading.level.new_tensor(rows).clamp(max=_MOST_CORRELATION)


def _part(pieces: Tensor, among: tuple[Kind, ...]) -> ChannelNoise:
    if not is_gaugeable(pieces):
        return _constant(pieces, finest_level(pieces))
    seen = gauged(pieces)
    if seen is None or (kind := seen.kind(among)) == "none":
        return _constant(pieces, 0.0)
    reading = seen.reading
    part = _constant(pieces, seen.level)._replace(kind=kind, seen=seen)
    if reading.is_correlated > 0:
        grain, chroma_grain, chroma_level = reading.traits.exp().tolist()
        # Over the luminance's.
        levels = part.shares.new_tensor([1, *[chroma_level * grain / chroma_grain] * 2][: pieces.shape[1]])
        typical = float(levels.square().mean().sqrt())
        growth = part.growth.scaled(typical**2)
        part = ChannelNoise(kind, growth, _correlation(pieces, seen), levels / typical, grain / typical, seen)
    level = part.growth.level
    if len(level) > 1 and reading.colours.abs().max() > _PRECISION:
        level = level * (2 * reading.colours).exp()
    anchor = torch.full_like(level, seen.middle)
    gain = 0 * level
    if kind == "speckle" and seen.middle > 0:
        gain = level / anchor
    elif kind == "counts":
        # The line cannot reach zero above the darkest part of the picture.
        gain = level / max(seen.level**2 / (math.exp(reading.gain) * seen.unit), seen.middle - seen.black)
    return part._replace(
        kind="even" if kind == "speckle" and seen.middle <= 0 else kind, growth=Growth(level, gain, anchor)
    )


@torch.no_grad()
def study_noise(pieces: Tensor, among: tuple[Kind, ...] = KINDS) -> NoiseModel:
    """The noise in real pieces `(P, C, ...)` of one picture, without its impulses. NaN pixels are ignored."""
    pieces = pieces.cpu()
    is_together = pieces.ndim == 4 and is_colour(pieces)
    return NoiseModel([_part(part, among) for part in ([pieces] if is_together else pieces.split(1, 1))])


def white_level(pieces: Tensor) -> float:
    """One deviation for all channels of pieces `(P, C, ...)`."""
    if pieces.is_complex():
        pieces = torch.cat([pieces.real, pieces.imag], 1) * 2**0.5
    return study_noise(pieces, among=("even", "counts", "speckle", "uneven")).sigma


def _summary(pieces: Tensor) -> list[Tensor]:
    impulses = study_impulses(pieces)
    model = study_noise(impulses.patched(pieces)).by_channel()
    level, gain, anchor = model.growth
    share = impulses.find(pieces.cpu()).transpose(0, 1).flatten(1).double().mean(1)
    return [level.sqrt(), gain, level - gain * anchor, model.correlation, share]


@torch.no_grad()
def estimate_noise(
    x: Tensor | np.ndarray, spatial_dims: int | None = None, *, channel_axis: int | None = None
) -> Noise:
    """Measures the noise in each sample and channel of `x`, at any intensity scale.

    Blank, clipped and NaN areas are left out, and so are impulses. An image's own fine grain cannot be told from
    noise, and noise that JPEG has partly erased is found only roughly. Large images are judged by excerpts.

    Args:
        x: real data, as a tensor for a layer, or as a NumPy array for `denoise`.
        spatial_dims: 1, 2 or 3. By default 1 for a vector, 3 for a tensor with five axes, and otherwise 2.
        channel_axis: the axis of an array's channels. All its other axes are space, unless you give `spatial_dims`.

    Examples:
        >>> counts = torch.poisson(torch.linspace(5, 200, 128).expand(128, 128))
        >>> noise = estimate_noise(100 + 2 * counts)
        >>> round(noise.gain.item()), bool(noise.correlation.abs().max() < 0.05)
        (2, True)
    """
    if isinstance(x, Tensor):
        refuse_channel_axis(channel_axis)
    else:
        is_as_tensor = spatial_dims is not None and channel_axis is None
        x = to_batch(np.ravel(x), None).view(np.shape(x)) if is_as_tensor else to_batch(x, channel_axis)
        spatial_dims = spatial_dims or x.ndim - 2
    if floating("the input", x).is_complex():
        raise TypeError(f"estimate_noise needs real data, got {x.dtype}; pass real and imaginary parts as channels")
    dims = {1: 1, 5: 3}.get(x.ndim, 2) if spatial_dims is None else choice("spatial_dims", spatial_dims, (1, 2, 3))
    with full_precision(x):
        call = Call.of(x, None, dims, torch.float32)
        samples = excerpts(call.data, dims, FOR_STATISTICS).unbind(1)
        fields = [torch.stack(field).to(call.data) for field in zip(*map(_summary, samples), strict=True)]
    return Noise(*(field[: 0 if call.is_empty else None] for field in fields))
