"""How well a blur explains an image's spectrum.

The sharp image is integrated out: the data's power is modelled as

    A·(ω² + ω₀²)^(−β/2)·(|K|² + ε) + n

where ε absorbs errors in the kernel and n the noise. For each candidate kernel, the five other numbers are fitted to
the logarithm of the power by damped Gauss–Newton steps.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ...operators.spectral import dct

# The spectrum is averaged over rings, and over sectors between an axis and the diagonal.
_RINGS = 64
_SECTORS = 3
# Just above the corner frequency π√2, so that the corner falls into the last ring.
_HIGHEST_FREQUENCY = 4.45
# For blurs with a direction it is averaged over the cells of a grid of this side, of which half are mirror images.
_CELLS = 64
# Its borders are faded over this share of the image, or they would draw a cross.
_FADE = 0.1
# Below this the spectrum shows the picture's layout more than any law.
_LOWEST_FREQUENCY = 0.25
# How far a real image's log spectrum strays from the model, and over how many bins at a time.
_MISFIT = 0.25
_CORRELATED = 8.0
# The variance of the logarithm of a squared Gaussian, and how far its mean lies below the logarithm of the variance.
_LOG_POWER_VARIANCE = math.pi**2 / 2
_LOG_POWER_BIAS = 1.27
# The same for a complex one.
_COMPLEX_BIAS = 0.58

# The amplitude's first guess comes from squared frequencies below the first, and the noise's from above the second.
_SIGNAL_BAND = 0.5
_NOISE_BAND = 9
_FIT_STEPS = 20
# Added to the Gauss–Newton matrix, so that numbers which the data does not determine stay put.
_DAMPING = 0.1


class Law(NamedTuple):
    """The numbers of the model. All but `slope` are logarithms."""

    amplitude: Tensor | float  # A
    slope: Tensor | float  # β
    knee: Tensor | float  # ω₀²
    leak: Tensor | float  # ε
    noise: Tensor | float  # n


# Typical of photographs. The amplitude and the noise are relative to the data's own level, and all but free.
_PRIOR_MEANS = Law(amplitude=-1.0, slope=2.7, knee=-2.0, leak=-8.0, noise=-1.0)
_PRIOR_DEVIATIONS = Law(amplitude=30.0, slope=0.35, knee=1.0, leak=2.0, noise=30.0)
# A Gaussian has no zeros for errors to fill. With a free leak, a wide one could explain any faint blur.
_LEAK_WITHOUT_ZEROS = 1.0


class Spectrum(NamedTuple):
    level: Tensor  # the mean log power, (B, bins)
    frequency: Tensor  # its two components, (2, bins)
    precision: Tensor  # the inverse variance of `level`, (bins,)

    @property
    def squared_frequency(self) -> Tensor:
        return self.frequency.square().sum(0)

    def typical_level(self, where: Tensor) -> Tensor:
        weights = self.precision * where
        return (self.level * weights).sum(1) / weights.sum().clamp(min=1e-12)


def ring_spectrum(data: Tensor) -> Spectrum:
    rows, columns = (torch.arange(n, device=data.device, dtype=data.dtype) * (math.pi / n) for n in data.shape[2:])
    major = torch.maximum(rows[:, None], columns).flatten()
    minor = torch.minimum(rows[:, None], columns).flatten()
    ring = (torch.hypot(major, minor) * (_RINGS / _HIGHEST_FREQUENCY)).long()
    # The diagonal itself belongs to the last sector.
    sector = (torch.atan2(minor, major) * (_SECTORS * 4 / math.pi - 1e-6)).long()
    bins = ring * _SECTORS + sector

    def sums(values: Tensor) -> Tensor:
        return values.new_zeros((*values.shape[:-1], _RINGS * _SECTORS)).index_add(-1, bins, values)

    counts = sums(torch.ones_like(major))
    frequency = sums(torch.stack([major, minor])) / counts.clamp(min=1)
    power = dct(data - data.mean((2, 3), keepdim=True)).square().mean(1).flatten(1)
    floor = 1e-10 * power.mean(1, keepdim=True) + 1e-20
    level = sums((power + floor).log()) / counts.clamp(min=1)
    precision = counts / (counts * _MISFIT**2 + _LOG_POWER_VARIANCE) / _CORRELATED
    is_lawful = frequency.square().sum(0) > _LOWEST_FREQUENCY**2
    return Spectrum(level, frequency, precision * is_lawful)


def ring_transfer(kernels: Tensor, frequency: Tensor) -> Tensor:
    """|K|² in each bin, for symmetric kernels (N, size, size)."""
    taps = torch.arange(kernels.shape[1], device=kernels.device) - kernels.shape[1] // 2
    major, minor = torch.cos(taps[:, None] * frequency[:, None])
    return ((kernels @ major) * minor).sum(1).square()


def _cells(values: Tensor) -> Tensor:
    """Sums over the cells with a positive second frequency, for values over the whole plane of an FFT."""
    for axis in (-2, -1):
        length = values.shape[axis]
        cell = (torch.arange(length, device=values.device) * _CELLS + length // 2) // length % _CELLS
        shape = list(values.shape)
        shape[axis] = _CELLS
        values = values.new_zeros(shape).index_add(axis, cell, values)
    return values[..., : _CELLS // 2].flatten(-2)


def plane_spectrum(data: Tensor) -> Spectrum:
    """Unlike the rings of a cosine transform, it tells a slope from its mirror image."""
    faded = data - data.mean((2, 3), keepdim=True)
    for axis in (2, 3):
        position = (torch.arange(data.shape[axis], device=data.device, dtype=data.dtype) + 0.5) / data.shape[axis]
        window = torch.sin((torch.minimum(position, 1 - position) / _FADE).clamp(max=1) * (math.pi / 2)) ** 2
        faded = faded * (window / window.square().mean().sqrt()).reshape(-1, *[1] * (3 - axis))
    power = torch.view_as_real(torch.fft.fft2(faded, norm="ortho")).square().sum(-1).mean(1)
    counts = _cells(torch.ones_like(power[0]))
    floor = 1e-10 * power.mean((1, 2), keepdim=True) + 1e-20
    level = _cells((power + floor).log()) / counts.clamp(min=1)
    line = 2 * math.pi * torch.fft.fftfreq(_CELLS, device=data.device, dtype=data.dtype)
    frequency = torch.stack(torch.meshgrid(line, line[: _CELLS // 2], indexing="ij")).flatten(1)
    precision = counts / (counts * _MISFIT**2 + _LOG_POWER_VARIANCE) / _CORRELATED
    is_lawful = frequency.square().sum(0) > _LOWEST_FREQUENCY**2
    return Spectrum(level + _COMPLEX_BIAS - _LOG_POWER_BIAS, frequency, precision * is_lawful)


def plane_transfer(kernels: Tensor) -> Tensor:
    """|K|² in each cell, for kernels (N, size, size): the mean of four points in it."""
    taps = torch.arange(kernels.shape[1], device=kernels.device, dtype=kernels.dtype)
    cells = torch.arange(2 * _CELLS, device=kernels.device, dtype=kernels.dtype)
    phase = taps[:, None] * (cells - 0.5) * (math.pi / _CELLS)
    even = kernels @ phase[:, :_CELLS].cos()
    odd = kernels @ phase[:, :_CELLS].sin()
    real = phase.cos().T @ even - phase.sin().T @ odd
    imaginary = phase.sin().T @ even + phase.cos().T @ odd
    return avg_pool2d(real.square() + imaginary.square(), 2).flatten(1)


def _log_power(numbers: Tensor, transfer: Tensor, square: Tensor) -> tuple[Tensor, Tensor]:
    """The model in each bin, and its Jacobian, for `numbers` (B, candidates, 5) in the order of `Law`."""
    amplitude, slope, knee, leak, noise = numbers[..., None].unbind(2)
    softened = square + knee.exp()
    passed = transfer + leak.exp()
    signal = amplitude - slope / 2 * softened.log() + passed.log()
    signal_share = torch.sigmoid(signal - noise)
    derivatives = [
        signal_share,
        -signal_share / 2 * softened.log(),
        -signal_share * slope / 2 * knee.exp() / softened,
        signal_share * leak.exp() / passed,
        1 - signal_share,
    ]
    return torch.logaddexp(signal, noise), torch.stack(derivatives, 2)


class Fit(NamedTuple):
    """How well the spectrum's model fits, for each sample and candidate."""

    cost: Tensor  # twice the negative log posterior
    log_sigma: Tensor  # of the noise


def fit(spectrum: Spectrum, transfer: Tensor, steps: int = _FIT_STEPS, has_zeros: bool = True) -> Fit:
    """The best fit for each candidate's `transfer`, (B or 1, candidates, bins)."""
    level, _, precision = spectrum
    square = spectrum.squared_frequency
    zero = torch.zeros_like(level[:, 0])
    centres = Law(
        spectrum.typical_level(square < _SIGNAL_BAND), zero, zero, zero, spectrum.typical_level(square > _NOISE_BAND)
    )
    means = torch.stack([zero + centre + mean for centre, mean in zip(centres, _PRIOR_MEANS, strict=True)], 1)
    means = means[:, None].expand(-1, transfer.shape[1], -1)
    deviations = _PRIOR_DEVIATIONS if has_zeros else _PRIOR_DEVIATIONS._replace(leak=_LEAK_WITHOUT_ZEROS)
    stiffness = torch.stack([level.new_full((), float(deviation) ** -2) for deviation in deviations])

    numbers = means
    for _ in range(steps):
        modelled, jacobian = _log_power(numbers, transfer, square)
        weighted_error = precision * (modelled - level[:, None])
        gradient = (jacobian * weighted_error[:, :, None]).sum(3) + stiffness * (numbers - means)
        normal = (jacobian * precision) @ jacobian.mT + torch.diag(stiffness + _DAMPING)
        # tanh keeps each move below 1, beyond which the linearisation means little.
        numbers = numbers - torch.linalg.solve_ex(normal, gradient[..., None]).result[..., 0].tanh()
    error = _log_power(numbers, transfer, square)[0] - level[:, None]
    cost = (precision * error * error).sum(2) + (stiffness * (numbers - means) ** 2).sum(2)
    return Fit(cost, (Law(*numbers.unbind(2)).noise + _LOG_POWER_BIAS) / 2)  # type: ignore[arg-type]
