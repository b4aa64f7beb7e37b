"""The noise model: a level, its growth with brightness, its correlation and its impulses."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._utils.arrays import refuse_channel_axis, to_batch
from ..._utils.checks import choice, floating
from ..._utils.tensors import per_sample, safe_divide
from ...modeling.call import Call, full_precision
from ...operators.colour import from_opponent, is_colour, to_opponent
from ...operators.sampling import box_mean
from ..check import Expectation
from ..prepare.excerpts import FOR_STATISTICS, excerpts
from ..prepare.lamps import without_lamps
from .blocks import cut, usable
from .compression import quantiser_step
from .growth import Growth, fit_growth
from .impulses import study_impulses
from .speckle import Speckle, study_speckle
from .spectrum import neighbour_correlation, read_calm, spectrum_blocks
from .unevenness import is_uneven, local_variance, with_bright_objects
from .white import MEDIAN_ABSOLUTE, patches_of, variance_bound, white_variance, without_spikes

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
_MOST_INKS = 12
# Without a calm area, a texture's own finest grain adds to the reading. This share of the variance is noise.
_OF_TEXTURE = 0.85
# A reading of the white noise may exceed the bound from the calmest cells by this factor, since tails vary.
_BOUND_SLACK = 1.8
# That bound is itself about this many times too high where it matters, as not every cell is calm.
_BOUND_EXCESS = 1.5
# A pixel's brightness is the mean over a neighbourhood of this side, by dimension.
_BRIGHTNESS_SIDES = {1: 25, 2: 5, 3: 3}
# The line is not trusted below this share of the typical variance.
_DARKEST = 0.05
# Up to this coarseness, noise counts as white.
_WHITE = 1.5
# Noise that is correlated or compressed may be this many times as strong as it reads.
_ROUGHLY_KNOWN = 1.7
# The planes of a mosaic get the variance of the calmest, but at least this share of their own, and this much of that
# is noise. Tuned on photographs.
_LEAST_OF_PLANE = 0.6
_UNALIASED = 0.8

Family = Literal["gaussian", "poisson", "speckle", "rician"]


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

    growth: Growth
    # Whether the spectra are those of the opponent channels.
    is_colour: bool
    # The power `(C, side, ...)` of each DCT coefficient of a block, once the variance is stabilised.
    spectra: Tensor
    # That of JPEG, if the picture has been through it.
    quantiser_step: float = 0.0
    speckle: Speckle | None = None
    # Whether it is stronger in some places than its brightness explains.
    is_uneven: bool = False
    # Why none was measured, if the user should know.
    notes: tuple[str, ...] = ()

    @property
    def sigma(self) -> float:
        """The deviation at the typical brightness."""
        return float(self.channel_spectra().mean().sqrt())

    @property
    def coarseness(self) -> float:
        """The power at the lowest frequencies over the mean power, in the channel where that is largest."""
        spectra = self.channel_spectra().flatten(1)
        return max(float((spectra[:, 0] / spectra.mean(1)).nan_to_num().max()), 1.0)

    @property
    def kind(self) -> str:
        if self.speckle is not None:
            return "speckle"
        traits = {"counts": self.growth.gain.any(), "correlated": self.coarseness > _WHITE, "uneven": self.is_uneven}
        return ", ".join(name for name, applies in traits.items() if applies) or ("white" if self.sigma else "none")

    def by_channel(self) -> "NoiseModel":
        """This model with the spectra of the picture's own channels."""
        level = per_sample(self.growth.level.clamp(min=1e-300), self.spectra)
        return self._replace(is_colour=False, spectra=self.channel_spectra() / level)

    def expectation(self, x: Tensor) -> Expectation:
        """The noise in a batch of pieces of the picture, which have no gaps."""
        side = _BRIGHTNESS_SIDES[x.ndim - 2]
        if self.speckle is not None:
            brightness = box_mean(box_mean(x, side), side).clamp(min=0)
            # Its tail is exponential at worst: a pixel is as rarely 12 times too bright as a Gaussian is 5 deviations.
            gain = self.speckle.contrast**2 * brightness
            return Expectation(gain * brightness, gain, self.coarseness, _ROUGHLY_KNOWN)
        growth = self.growth.scaled(self.by_channel().spectra.flatten(1).mean(1))
        level, gain = (per_sample(field.to(x), x[0])[None] for field in (growth.level, growth.gain))
        variance = level
        if growth.gain.any():
            variance = torch.maximum(growth.variance(box_mean(x, side)), _DARKEST * level)
        if self.is_uneven:
            variance = torch.maximum(variance, local_variance(x))
        is_rough = self.quantiser_step > 0 or self.coarseness > _WHITE
        return Expectation(variance, gain, self.coarseness, _ROUGHLY_KNOWN if is_rough else 1.0)

    def channel_spectra(self) -> Tensor:
        """The spectra of the picture's own channels, in its own units at the typical brightness."""
        spectra = self.spectra
        if self.is_colour:
            shares = from_opponent(torch.eye(3, dtype=spectra.dtype)[None])[0].square()
            spectra = torch.tensordot(shares, spectra, 1)
        return spectra * self.growth.level.reshape(-1, *[1] * (spectra.ndim - 1))


def _evened(blocks: Tensor, growth: Growth, in_colour: bool) -> list[Tensor]:
    """The usable blocks of each channel, each divided by the deviation that its brightness calls for."""
    if len(blocks) == 0:
        return list(blocks.unbind(1))
    axes = tuple(range(2, blocks.ndim))
    variance = growth.variance(blocks.mean(axes, keepdim=True))
    is_usable = usable(blocks) & (variance.flatten(1) > _FAINT * growth.level)
    evened = (blocks - growth.anchor.reshape(-1, *[1] * len(axes))) / variance.clamp(min=1e-300).sqrt()
    if in_colour:
        return list(to_opponent(evened[is_usable.all(1)]).unbind(1))
    return [evened[is_usable[:, channel], channel] for channel in range(blocks.shape[1])]


def _bounded(spectrum: Tensor, patches: Tensor) -> Tensor:
    """`spectrum`, unless the calmest cells of the patches show that there cannot be so much noise."""
    bound = variance_bound(patches)
    # Within a cell, correlated noise varies only by the part that neighbours do not share.
    correlation = neighbour_correlation(spectrum)[[length > 1 for length in spectrum.shape]]
    within_cell = spectrum.mean() * (1 - correlation.max()) if len(correlation) else 0.0
    return torch.full_like(spectrum, bound / _BOUND_EXCESS) if within_cell > _BOUND_SLACK * bound else spectrum


def _spectra(pieces: Tensor, patches: Tensor, growth: Growth, in_colour: bool, step: float, is_speckle: bool) -> Tensor:
    blocks = spectrum_blocks(pieces)
    evened = _evened(patches, growth, in_colour)
    floors = [white_variance(part) for part in evened]
    if step == 0 and not is_speckle:
        floors = [without_spikes(floor, part) for floor, part in zip(floors, evened, strict=True)]
    # A few counts are far from Gaussian, and the search for flat patches reads them too low. The line does not.
    are_few_counts = (growth.level < _FEW_COUNTS * growth.gain**2).tolist()
    floors = [
        1.0 if few and floor > _NEARLY_WHITE else floor for few, floor in zip(are_few_counts, floors, strict=True)
    ]
    readings = [read_calm(part) for part in _evened(blocks, growth, in_colour)]
    beliefs = [0.0 if reading is None else 1.0 if is_speckle else reading.belief for reading in readings]
    is_compressed = step > 0
    # The step in the units of the first evened channel. Luminance adds up three channels and divides by √3.
    step *= (3**0.5 if in_colour else 1) / float(growth.level[0].sqrt().clamp(min=1e-300))
    erasure = 0.0 if readings[0] is None else readings[0].erasure(step)
    spectra = blocks.new_empty(blocks.shape[1:])
    for channel, (floor, reading) in enumerate(zip(floors, readings, strict=True)):
        is_chroma = in_colour and channel > 0
        # Chroma noise is often too smooth to be judged by itself, but a noisy luminance vouches for it.
        belief = max(beliefs[channel], beliefs[0]) if is_chroma else beliefs[channel]
        spectra[channel] = floor if reading is None else reading.noise(floor, belief, is_chroma, erasure)
        is_doubtful = reading is not None and reading.is_much_at_stake and not is_chroma
        if is_doubtful and belief == 0 and reading is not None and reading.is_textured:
            spectra[channel] *= _OF_TEXTURE
        if is_doubtful and not (is_compressed or is_speckle or are_few_counts[channel]):
            spectra[channel] = _bounded(spectra[channel], evened[channel])
    return spectra


def _between_holes(pieces: Tensor) -> Growth:
    """Constant white noise, from the finest differences that the known pixels allow."""
    details = cut(pieces, _SMALLEST_SIDE, _MOST_CELLS)
    for axis in range(2, details.ndim):
        details = details.diff(dim=axis) / 2**0.5 if details.shape[axis] > 1 else details
    zeros = details.new_zeros(pieces.shape[1])
    if len(details) < _LEAST_PATCHES:
        return Growth(zeros, zeros, zeros)
    return Growth((details.flatten(1).abs().median(0).values / MEDIAN_ABSOLUTE) ** 2, zeros, zeros)


def _of_counts(growth: Growth, pieces: Tensor) -> Growth:
    """For a picture that is known to hold counts: where no growth showed, the variance is proportional to the mean."""
    values = pieces.transpose(0, 1).flatten(1).double()
    mean = values.nanmean(1).nan_to_num()
    # Too few photons to measure any noise by, but then the faintest pixel holds just one.
    is_sparse = (growth.level == 0) & ((values == 0).double().mean(1) > 0.5) & (mean > 0)
    photon = torch.where(values > 0, values, torch.inf).amin(1)
    level = torch.where(is_sparse, photon * mean, growth.level)
    anchor = torch.where(is_sparse, mean, growth.anchor)
    return Growth(level, torch.where(growth.gain > 0, growth.gain, safe_divide(level, anchor)), anchor)


def _is_drawing(pieces: Tensor) -> bool:
    """Whether a picture has a few inks only. Counts may have as few values, but rise evenly from a dark ground."""
    sample = pieces.flatten()[:: pieces.numel() // _MOST_CELLS | 1]
    values, counts = sample[sample.isfinite()].unique(return_counts=True)
    if not 2 <= len(values) <= _MOST_INKS:
        return False
    steps = values.diff() / values.diff().min()
    is_even = bool(((steps - steps.round()).abs() < 0.01).all() and steps[:2].max() < 1.5)
    return len(values) == 2 or not is_even or counts.argmax().item() == len(values) - 1


@torch.no_grad()
def study_noise(pieces: Tensor, family: Family = "gaussian") -> NoiseModel:
    """The noise in real pieces `(P, C, ...)` of one picture, without its impulses. NaN pixels are ignored.

    Under `"gaussian"` the kind of noise is found from the picture. The other families are taken as certain.
    """
    whole = pieces.cpu()
    pieces = without_lamps(whole)
    flat = torch.ones(pieces.shape[1], *[1] * (pieces.ndim - 2), dtype=torch.float64)
    if family == "gaussian" and _is_drawing(pieces):
        note = "it has so few values that it was taken for a drawing; for photon counts, give noise poisson (--noise)"
        return NoiseModel(Growth(*flat.new_zeros(3, len(flat))), False, flat, notes=(note,))
    step = quantiser_step(pieces)
    speckle = None if family == "poisson" else study_speckle(pieces, is_certain=family == "speckle")
    patches = patches_of(pieces)
    if len(patches) < _LEAST_PATCHES and not pieces.isfinite().all():
        return NoiseModel(_between_holes(pieces), False, flat)
    some = patches[:: len(patches) // (_GROWTH_BLOCKS + 1) + 1]
    is_usable = usable(some)
    growth = fit_growth(some, is_usable)
    if family == "poisson":
        growth = _of_counts(growth, pieces)
    # A channel that is clipped all over would leave the others nothing to be read by.
    is_readable_together = bool(2 * is_usable.all(1).sum() > is_usable.sum(0).min() and growth.level.all())
    in_colour = is_readable_together and is_colour(pieces)
    spectra = _spectra(pieces, patches, growth, in_colour, step, speckle is not None)
    # The line was read at the finest scale alone. Now that the whole variance is known, move it into the line.
    variances = spectra.flatten(1).mean(1)
    factors = variances.mean().expand(3) if in_colour else variances
    spectra = spectra / (factors.clamp(min=1e-300).reshape(flat.shape))
    model = NoiseModel(growth.scaled(factors), in_colour, spectra, step, speckle)
    if speckle is not None or step > 0 or model.coarseness > _WHITE:
        return model
    growth = model.growth if model.growth.gain.any() else with_bright_objects(model.growth, whole)
    return model._replace(growth=growth, is_uneven=is_uneven(whole, growth))


def of_mosaic(noise: NoiseModel) -> NoiseModel:
    """`noise` for the planes of a mosaic. Each is aliased, which reads as noise, but one sensor took them all."""
    growth = noise.growth
    variances = growth.variance(growth.anchor.mean().expand(1, len(growth.anchor), 1)).flatten()
    factors = safe_divide(variances.min(), variances).clamp(min=_LEAST_OF_PLANE)
    return noise._replace(growth=growth.scaled(_UNALIASED * factors))


def _summary(pieces: Tensor) -> list[Tensor]:
    impulses = study_impulses(pieces)
    model = study_noise(impulses.patched(pieces))
    level, gain, anchor = model.growth
    spectra = model.channel_spectra()
    variance = spectra.flatten(1).mean(1)
    gain = gain * variance / level.clamp(min=1e-300)
    correlation = torch.stack([neighbour_correlation(spectrum) for spectrum in spectra])
    share = impulses.find(pieces.cpu()).transpose(0, 1).flatten(1).double().mean(1)
    return [variance.sqrt(), gain, variance - gain * anchor, correlation, share]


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
        samples = excerpts(call.data, dims, layouts=FOR_STATISTICS).unbind(1)
        fields = [torch.stack(field).to(call.data) for field in zip(*map(_summary, samples), strict=True)]
    return Noise(*(field[: 0 if call.is_empty else None] for field in fields))
