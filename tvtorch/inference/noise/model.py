"""The noise model: a level, its growth with brightness, its correlation and its impulses."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.checks import choice, floating
from ...modeling.call import Call, full_precision
from ...operators.colour import from_opponent, is_colour, to_opponent
from ..prepare.excerpts import FOR_STATISTICS, excerpts
from .blocks import cut, usable
from .compression import quantiser_step
from .growth import Growth, fit_growth
from .impulses import Impulses, study_impulses
from .spectrum import neighbour_correlation, read_calm, spectrum_blocks
from .white import patches_of, white_variance

_GROWTH_BLOCKS = 18_000
# Where the variance is below this share of the typical one, the line is too uncertain to divide by.
_FAINT = 0.25
_FEW_COUNTS = 3
# Under correlated noise the white floor is a far smaller share of the line than this.
_NEARLY_WHITE = 0.6
# Around scattered holes no patch is whole, so the least that shows any noise must do.
_SMALLEST_SIDE = 2
_MOST_CELLS = 200_000
_LEAST_PATCHES = 30
# The median absolute value of a Gaussian, over its deviation.
_MEDIAN_ABSOLUTE = 0.6745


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


class NoiseModel(NamedTuple):
    """The noise of one picture."""

    impulses: Impulses
    growth: Growth
    # Whether the spectra are those of the opponent channels.
    is_colour: bool
    # The power `(C, side, ...)` of each DCT coefficient of a block, once the variance is stabilised.
    spectra: Tensor
    # That of JPEG, if the picture has been through it.
    quantiser_step: float = 0.0

    def channel_spectra(self) -> Tensor:
        """The spectra of the picture's own channels, in its own units at the typical brightness."""
        spectra = self.spectra
        if self.is_colour:
            shares = from_opponent(torch.eye(3, dtype=spectra.dtype)[None])[0].square()
            spectra = torch.tensordot(shares, spectra, 1)
        return spectra * self.growth.level.reshape(-1, *[1] * (spectra.ndim - 1))


def _evened(blocks: Tensor, growth: Growth, in_colour: bool) -> list[Tensor]:
    """The usable blocks of each channel, each divided by the deviation that its brightness calls for."""
    axes = tuple(range(2, blocks.ndim))
    variance = growth.variance(blocks.mean(axes, keepdim=True))
    is_usable = usable(blocks) & (variance.flatten(1) > _FAINT * growth.level)
    evened = (blocks - growth.anchor.reshape(-1, *[1] * len(axes))) / variance.clamp(min=1e-300).sqrt()
    if in_colour:
        return list(to_opponent(evened[is_usable.all(1)]).unbind(1))
    return [evened[is_usable[:, channel], channel] for channel in range(blocks.shape[1])]


def _spectra(pieces: Tensor, patches: Tensor, growth: Growth, in_colour: bool, step: float) -> Tensor:
    blocks = spectrum_blocks(pieces)
    floors = [white_variance(part) for part in _evened(patches, growth, in_colour)]
    # A few counts are far from Gaussian, and the search for flat patches reads them too low. The line does not.
    are_few_counts = (growth.level < _FEW_COUNTS * growth.gain**2).tolist()
    floors = [
        1.0 if few and floor > _NEARLY_WHITE else floor for few, floor in zip(are_few_counts, floors, strict=True)
    ]
    readings = [read_calm(part) for part in _evened(blocks, growth, in_colour)]
    beliefs = [0.0 if reading is None else reading.belief for reading in readings]
    # The step in the units of the first evened channel. Luminance adds up three channels and divides by √3.
    step *= (3**0.5 if in_colour else 1) / float(growth.level[0].sqrt().clamp(min=1e-300))
    erasure = 0.0 if readings[0] is None else readings[0].erasure(step)
    spectra = blocks.new_empty(blocks.shape[1:])
    for channel, (floor, reading) in enumerate(zip(floors, readings, strict=True)):
        is_chroma = in_colour and channel > 0
        # Chroma noise is often too smooth to be judged by itself, but a noisy luminance vouches for it.
        belief = max(beliefs[channel], beliefs[0]) if is_chroma else beliefs[channel]
        spectra[channel] = floor if reading is None else reading.noise(floor, belief, is_chroma, erasure)
    return spectra


def _between_holes(pieces: Tensor) -> Growth:
    """Constant white noise, from the finest differences that the known pixels allow."""
    details = cut(pieces, _SMALLEST_SIDE, _MOST_CELLS)
    for axis in range(2, details.ndim):
        details = details.diff(dim=axis) / 2**0.5 if details.shape[axis] > 1 else details
    zeros = details.new_zeros(pieces.shape[1])
    if len(details) < _LEAST_PATCHES:
        return Growth(zeros, zeros, zeros)
    return Growth((details.flatten(1).abs().median(0).values / _MEDIAN_ABSOLUTE) ** 2, zeros, zeros)


@torch.no_grad()
def study_noise(pieces: Tensor, separate_colour: bool = True) -> NoiseModel:
    """The noise in real pieces `(P, C, ...)` of one picture. NaN pixels are ignored."""
    pieces = pieces.cpu()
    step = quantiser_step(pieces)
    impulses = study_impulses(pieces)
    pieces = impulses.removed(pieces)
    patches = patches_of(pieces)
    flat = patches.new_ones(pieces.shape[1], *[1] * (pieces.ndim - 2))
    if len(patches) < _LEAST_PATCHES and not pieces.isfinite().all():
        return NoiseModel(impulses, _between_holes(pieces), False, flat)
    some = patches[:: len(patches) // (_GROWTH_BLOCKS + 1) + 1]
    is_usable = usable(some)
    growth = fit_growth(some, is_usable)
    # A channel that is clipped all over would leave the others nothing to be read by.
    is_readable_together = bool(2 * is_usable.all(1).sum() > is_usable.sum(0).min() and growth.level.all())
    in_colour = separate_colour and is_readable_together and is_colour(pieces)
    spectra = _spectra(pieces, patches, growth, in_colour, step)
    # The line was read at the finest scale alone. Now that the whole variance is known, move it into the line.
    variances = spectra.flatten(1).mean(1)
    factors = variances.mean().expand(3) if in_colour else variances
    spectra = spectra / (factors.clamp(min=1e-300).reshape(flat.shape))
    return NoiseModel(impulses, growth.scaled(factors), in_colour, spectra, step)


def _summary(pieces: Tensor) -> list[Tensor]:
    model = study_noise(pieces)
    level, gain, anchor = model.growth
    spectra = model.channel_spectra()
    variance = spectra.flatten(1).mean(1)
    gain = gain * variance / level.clamp(min=1e-300)
    correlation = torch.stack([neighbour_correlation(spectrum) for spectrum in spectra])
    impulses = model.impulses.find(pieces.cpu()).transpose(0, 1).flatten(1).double().mean(1)
    return [variance.sqrt(), gain, variance - gain * anchor, correlation, impulses]


@torch.no_grad()
def estimate_noise(x: Tensor, spatial_dims: int | None = None) -> Noise:
    """Measures the noise in each sample and channel of `x`, at any intensity scale.

    Blank, clipped and NaN areas are left out, and so are impulses. An image's own fine grain cannot be told from
    noise, and noise that JPEG has partly erased is found only roughly. Large images are judged by excerpts.

    Args:
        x: real data, laid out as for a layer.
        spatial_dims: 1, 2 or 3. By default 1 for a vector, 3 for a tensor with five axes, and otherwise 2.

    Examples:
        >>> counts = torch.poisson(torch.linspace(5, 200, 128).expand(128, 128))
        >>> noise = estimate_noise(100 + 2 * counts)
        >>> round(noise.gain.item()), bool(noise.correlation.abs().max() < 0.05)
        (2, True)
    """
    if floating("the input", x).is_complex():
        raise TypeError(f"estimate_noise needs real data, got {x.dtype}; pass real and imaginary parts as channels")
    dims = {1: 1, 5: 3}.get(x.ndim, 2) if spatial_dims is None else choice("spatial_dims", spatial_dims, (1, 2, 3))
    with full_precision(x):
        call = Call.of(x, None, dims, torch.float32)
        samples = excerpts(call.data, dims, layouts=FOR_STATISTICS).unbind(1)
        fields = [torch.stack(field).to(call.data) for field in zip(*map(_summary, samples), strict=True)]
    return Noise(*(field[: 0 if call.is_empty else None] for field in fields))
