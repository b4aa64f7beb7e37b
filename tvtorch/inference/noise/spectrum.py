"""How the power of noise is spread over frequencies, read from the calmest blocks of a picture.

Even those hold some image, and one picture cannot tell correlated noise from texture for certain. Two signs help.
The spectrum of an image follows a power law, while that of blurred noise falls ever faster. And noise is nearly
Gaussian, while texture comes in bursts. The constants were tuned on simulated noise.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ...operators.sampling import LINEAR_MODES
from ...operators.spectral import dct, idct
from .blocks import cut, frequencies, frequency_radius

# Blocks of a few hundred values or more resolve the spectrum. This many values are read in each channel.
_SIDES = {1: 256, 2: 16, 3: 12}
_VALUES = 600_000
# Edges of five rings of frequency, where 1 is the highest along an axis. Each is about 1.5 times the last.
_EDGES = (0.07, 0.19, 0.33, 0.5, 0.75, math.inf)
_CALM_SHARE = 0.3
_LEAST_BLOCKS = 12
# Noise counts as white unless the middle ring has this many times the power of the finest.
_LEAST_TILT = 1.35
_TEXTURE_TILT = 2.0
# As the evidence rises over this range, the power above the white floor turns from image into noise.
_DOUBT = -0.36
_BELIEF = -0.08
# The weights of the evidence. Those at stake grow with the share of the picture that would count as noise. A power
# law falls evenly from ring to ring, and under a Gaussian blur each fall is about twice the last.
_SPEEDING_AT_STAKE = 0.8
_STEEPEST_SPEEDING = 3.0
_CLIFF_AT_STAKE = 6.0
_BURSTS = 0.25
_BURSTS_AT_STAKE = 3.0
_LEVELLING = 2.0
_LEAST_LAST_SPEEDING = 0.12
# Below this share, what is read may be a camera's processed noise, which follows no strict law.
_MUCH_AT_STAKE = 0.13
# After a fall by this factor times the share at stake, the finest ring holds little but rounding and leakage.
_DEEP_FALL = 50.0
# The lowest ring holds the most image, so it may exceed the next by this factor at most. Chroma has little image
# there, and cameras smear its noise far more widely.
_STEEPEST_LUMINANCE = 2.2
_STEEPEST_CHROMA = 20.0
# Wide noise may be steeper still. Under a Gaussian blur, that first ratio is the next one to this power.
_GAUSSIAN_FALL = 0.6
# JPEG erases the most noise from calm blocks, so those understate the rest. What it leaves comes in bursts, and the
# power is corrected by this much for each unit of burstiness, up to a limit.
_CORRECTION = 7.0
_LARGEST_CORRECTION = 4.0
# Noise of this many quantiser steps comes through whole.
_SAFE_STEPS = 2.0


class Reading(NamedTuple):
    """What the calm blocks of one channel hold."""

    spectrum: Tensor  # the power of each DCT coefficient
    rings: Tensor  # its mean over each ring
    burstiness: float  # the logarithm of the kurtosis at middle frequencies, over that of a Gaussian
    share: float  # the deviation that all this amounts to, over the picture's own

    @property
    def is_much_at_stake(self) -> bool:
        return self.share > _MUCH_AT_STAKE

    @property
    def is_textured(self) -> bool:
        """Whether even the calmest blocks hold far more than white noise."""
        return bool(self.rings[2] > _TEXTURE_TILT * self.rings[4])

    @property
    def belief(self) -> float:
        """From 0 to 1, how much of the power above the white floor is noise."""
        if self.rings[2] <= _LEAST_TILT * self.rings[4]:
            return 0.0
        falls = (-self.rings.log().diff() / 2).tolist()
        early, late = falls[1:3]
        # The more of the picture is at stake, the closer it must come to blurred Gaussian noise.
        speeding = (late - (1 + _SPEEDING_AT_STAKE * self.share) * early) / max(early + late, 1)
        # Ridges of one spacing, as in a fingerprint, have a cliff in their spectrum that no blur makes.
        cliff = _CLIFF_AT_STAKE * self.share**2 * max(late - _STEEPEST_SPEEDING * max(early, 0), 0)
        bursts = (_BURSTS + _BURSTS_AT_STAKE * self.share) * max(self.burstiness, 0)
        evidence = speeding - cliff - bursts
        if self.is_much_at_stake and self.rings[2] < _DEEP_FALL * min(self.share, 1) * self.rings[4]:
            # A spectrum that levels off has reached white noise, and what lies above that is the scene.
            levelling = (late - falls[3]) / (abs(late) + abs(falls[3])) + _LEAST_LAST_SPEEDING
            evidence -= _LEVELLING * max(levelling, 0)
        return min(max((evidence - _DOUBT) / (_BELIEF - _DOUBT), 0), 1)

    def erasure(self, step: float) -> float:
        """From 0 to 1, how much of the noise a quantiser with this step can have erased."""
        steps = math.sqrt(self.rings[1]) / step if step else math.inf
        return min(max(_SAFE_STEPS - steps, 0), 1)

    def noise(self, floor: float, belief: float, is_chroma: bool, erasure: float) -> Tensor:
        """The noise's spectrum, given the variance `floor` of its white part."""
        steepest = _STEEPEST_CHROMA if is_chroma else _STEEPEST_LUMINANCE
        steepest = max(steepest, float(self.rings[1] / self.rings[2]) ** _GAUSSIAN_FALL)
        is_lowest = frequency_radius(self.spectrum.shape) < _EDGES[1]
        capped = self.spectrum * torch.where(is_lowest, (steepest * self.rings[1] / self.rings[0]).clamp(max=1), 1)
        correction = min(1 + _CORRECTION * erasure * max(self.burstiness, 0), _LARGEST_CORRECTION)
        return floor + belief**2 * (correction * capped - floor).clamp(min=0)


def _without_slopes(blocks: Tensor) -> Tensor:
    """Shading would otherwise leak into every frequency along the axes."""
    for axis in range(1, blocks.ndim):
        side = blocks.shape[axis]
        ramp = (torch.arange(side) - (side - 1) / 2).to(blocks).reshape(side, *[1] * (blocks.ndim - axis - 1))
        slope = (blocks * ramp).flatten(1).mean(1) / ramp.square().mean().clamp(min=1e-30)
        blocks = blocks - slope.reshape(-1, *[1] * (blocks.ndim - 1)) * ramp
    return blocks


def spectrum_blocks(pieces: Tensor) -> Tensor:
    dims = pieces.ndim - 2
    return cut(pieces, _SIDES[dims], _VALUES // _SIDES[dims] ** dims)


def rings_of(shape: tuple[int, ...]) -> list[Tensor]:
    """Which DCT coefficients of a block lie in each ring."""
    radius = frequency_radius(shape)
    # The slowest wave along each axis goes with the block's slope, so it cannot be read.
    is_slope = (frequencies(shape) * radius.new_tensor(shape).reshape(-1, *[1] * len(shape))).sum(0).round() == 1
    return [(radius >= low) & (radius < high) & ~is_slope for low, high in zip(_EDGES, _EDGES[1:], strict=False)]


def _calmest(busyness: Tensor) -> Tensor:
    return busyness.argsort(stable=True)[: round(_CALM_SHARE * len(busyness))]


def read_calm(blocks: Tensor) -> Reading | None:
    """For blocks `(N, ...)` of one channel. `None` if they are too few or too small."""
    shape = blocks.shape[1:]
    axes = tuple(range(1, blocks.ndim))
    radius = frequency_radius(shape)
    rings = rings_of(shape)
    if len(blocks) < _LEAST_BLOCKS or not all(ring.any() for ring in rings):
        return None
    coefficients = dct(_without_slopes(blocks - blocks.mean(axes, keepdim=True)), axes)
    powers = coefficients.square() + 1e-14 * coefficients.square().mean() + 1e-300
    by_ring = torch.stack([powers[:, ring].mean(1) for ring in rings], 1)
    relative = by_ring / by_ring.quantile(_CALM_SHARE, dim=0)

    spectrum = torch.zeros_like(radius)
    for index, ring in enumerate(rings):
        # Calm is judged by the other rings, whose noise is independent, so the choice does not bias the reading.
        calm = _calmest(relative.sum(1) - relative[:, index])
        # Wilson and Hilferty's ratio of a χ² distribution's median to its mean.
        level = by_ring[calm, index].median() / (1 - 2 / (9 * ring.sum())) ** 3
        profile = (powers[calm][:, ring] / by_ring[calm, index, None].clamp(min=level)).mean(0)
        spectrum[ring] = level * profile / profile.mean()
    levels = torch.stack([spectrum[ring].mean() for ring in rings])
    spectrum[~torch.stack(rings).any(0)] = levels[0]

    calm = _calmest((by_ring / levels)[:, 1:4].mean(1))
    whitened = idct(coefficients[calm] * (rings[1] | rings[2]) / spectrum.sqrt(), axes)
    kurtosis = whitened.pow(4).mean() / whitened.square().mean().square().clamp(min=1e-300)
    share = (spectrum.mean().sqrt() / blocks.std()).clamp(max=1)
    return Reading(spectrum, levels, math.log(max(float(kurtosis), 1) / 3), float(share))


def neighbour_correlation(spectrum: Tensor) -> Tensor:
    """The correlation of adjacent values along each axis, for noise with this spectrum."""
    shape = spectrum.shape
    # A block's cosines stop one step short of the highest frequency. Counting from half a step on evens that out.
    steps = 0.5 / spectrum.new_tensor(shape).reshape(-1, *[1] * len(shape))
    waves = torch.cos(math.pi * (frequencies(shape) + steps))
    return (waves * spectrum).flatten(1).sum(1) / spectrum.sum().clamp(min=1e-300)


def shaped(white: Tensor, spectra: Tensor) -> Tensor:
    """White noise `(B, C, ...)` with the shape of each channel's spectrum `(C, ...)`, and its variance kept."""
    axes = tuple(range(2, white.ndim))
    fine = functional.interpolate(spectra[None], white.shape[2:], mode=LINEAR_MODES[len(axes)], align_corners=True)
    response = (fine / fine.mean(axes, keepdim=True).clamp(min=1e-300)).sqrt()
    return idct(white * response.to(white), axes)
