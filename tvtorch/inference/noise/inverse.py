"""What the noise model says about the weight for deblurring and inpainting."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...operators.blur import frequency_response
from ...operators.spectral import Basis
from ..prepare.lamps import without_lamps
from ..prepare.missing import mirrored_into_gaps
from ..prepare.neighbours import neighbour_mean
from .blocks import usable
from .model import study_noise
from .spectrum import read_calm, rings_of, spectrum_blocks

# The picture's range leaves out this share of its local means at each end.
_TAIL = 0.002
# Where a blur passes less than this, a calm block holds nothing but noise.
_STOPPED = 0.2
_LEAST_STOPPED_COEFFICIENTS = 4
# Rounding a JPEG coefficient adds step²/12 to its variance, even in a picture without noise. The steps grow with
# frequency, so it weighs as a deviation of this many times the lowest step. Tuned on photographs.
_QUANTISATION_NOISE = 0.35
# Counts are sparse if more than this share of the pixels has none.
_SPARSE_COUNTS = 0.5


class Conditions(NamedTuple):
    """A picture's range and noise, in its own units. Neither a pedestal nor a lamp moves them."""

    black: float
    span: float
    sigma: float


def _gain(kernel: Tensor, like: Tensor) -> Tensor:
    """How much the kernel passes of each DCT frequency of a block like `like`, at the worse of its two diagonals."""
    basis = Basis("reflect", like, like.ndim)
    kernel = kernel.double()[(None,) * (like.ndim - kernel.ndim)]
    responses = [frequency_response(turned, basis, "e" * like.ndim).abs() for turned in (kernel, kernel.flip(-1))]
    return torch.maximum(*responses) / kernel.sum().abs()


def _amplified_variance(pieces: Tensor, kernel: Tensor) -> float | None:
    """The noise's power at the frequencies that deblurring amplifies most: the strongest that the blur stops."""
    blocks = spectrum_blocks(pieces)
    reading = read_calm(blocks[usable(blocks)])
    if reading is None:
        return None
    is_stopped = _gain(kernel, reading.spectrum) < _STOPPED
    parts = [reading.spectrum[ring & is_stopped] for ring in rings_of(is_stopped.shape)]
    return max((float(part.mean()) for part in parts if len(part) >= _LEAST_STOPPED_COEFFICIENTS), default=None)


@torch.no_grad()
def conditions(pieces: Tensor, kernel: Tensor | None = None) -> Conditions:
    """From pieces `(P, C, ...)` of one picture, with NaN in its holes, that was blurred by `kernel`.

    `sigma` is the level of the white noise that would need the same weight.
    """
    pieces = pieces.cpu()
    if pieces.is_complex():
        pieces = torch.cat([pieces.real, pieces.imag], 1)
    pieces = without_lamps(pieces)
    noise = study_noise(pieces)
    values = neighbour_mean(mirrored_into_gaps(pieces))[pieces.isfinite()]
    values = values[:: len(values) // 1_000_000 + 1]
    black, white = values.quantile(values.new_tensor([_TAIL, 1 - _TAIL])).tolist() if len(values) else (0.0, 0.0)
    spectrum = noise.channel_spectra().mean(0)
    variance = float(spectrum.mean())
    if kernel is not None:
        # A blurred scene looks like correlated noise, so the kernel is a better guide to which is which.
        amplified = _amplified_variance(pieces, kernel)
        variance = variance if amplified is None else max(amplified, float(spectrum.min()))
        if noise.quantiser_step == 0:
            variance = min(variance, float(spectrum.max()))
        variance += (_QUANTISATION_NOISE * noise.quantiser_step) ** 2
    return Conditions(black, white - black, variance**0.5)


def count_noise(pieces: Tensor, kernel: Tensor | None = None) -> tuple[float, float]:
    """The mean of photon counts, in whatever unit they come, and the noise level at that mean."""
    pieces = without_lamps(pieces)
    counts = pieces[pieces.isfinite()]
    mean = float(counts.mean())
    if mean <= 0:
        return 1.0, 0.0
    if (counts == 0).float().mean() > _SPARSE_COUNTS:
        # Too few photons to see a spectrum in, but then the faintest pixel holds just one.
        return mean, (mean * float(counts[counts > 0].min())) ** 0.5
    return mean, conditions(pieces, kernel).sigma
