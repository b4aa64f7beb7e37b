"""Finds a blur's width from the blurred image's spectrum.

Minimising a restoration energy over the blur favours no blur at all. Instead the sharp image is integrated out:
the data's power is modelled as A·(ω² + ω₀²)^(−β/2)·(|K|² + ε) + n, where ε absorbs errors in the kernel and n the
noise. For each candidate width the five other numbers are fitted to the logarithm of the power.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...operators.spectral import dct

# Candidates run from the start divided by this to the start times this.
REACH = 1.7
_CANDIDATES = 41
_RINGS, _SECTORS = 64, 3
_LOWEST_FREQUENCY = 0.25
_FIT_STEPS = 20
# Prior means and deviations of log A (about the data's level), β, log ω₀², log ε and log n.
_MEANS = (0.0, 2.7, -2.0, -8.0, 0.0)
_DEVIATIONS = (30.0, 0.35, 1.0, 2.0, 30.0)
# How far a real image's log spectrum strays from the model, and over how many bins at a time.
_MISFIT, _CORRELATED = 0.25, 8.0


def _binned_spectrum(data: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Mean log power (B, bins), each bin's frequency (2, bins) and its precision (bins,)."""
    y, x = (torch.arange(n, device=data.device, dtype=data.dtype) * (math.pi / n) for n in data.shape[2:])
    major, minor = torch.maximum(y[:, None], x).flatten(), torch.minimum(y[:, None], x).flatten()
    radius = torch.hypot(major, minor)
    sector = (torch.atan2(minor, major) * (_SECTORS * 4 / math.pi - 1e-6)).long()
    bins = (radius * (_RINGS / 4.45)).long() * _SECTORS + sector

    def sums(values: Tensor) -> Tensor:
        return values.new_zeros((*values.shape[:-1], _RINGS * _SECTORS)).index_add(-1, bins, values)

    counts = sums(torch.ones_like(radius))
    frequency = sums(torch.stack([major, minor])) / counts.clamp(min=1)
    power = dct(data - data.mean((2, 3), keepdim=True)).square().mean(1).flatten(1)
    level = sums((power + 1e-10 * power.mean(1, keepdim=True) + 1e-20).log()) / counts.clamp(min=1)
    # The logarithm of a squared Gaussian has variance π²/2.
    precision = counts / (counts * _MISFIT**2 + math.pi**2 / 2) / _CORRELATED
    return level, frequency, precision * (frequency.square().sum(0) > _LOWEST_FREQUENCY**2)


def estimate_width(data: Tensor, start: Tensor, kernel: Callable[[Tensor], Tensor]) -> Tensor:
    """The posterior mean of the width for each sample. `kernel` maps widths (N,) to kernels (N, 1, size, size)."""
    level, frequency, precision = _binned_spectrum(data.double())
    line = torch.linspace(-1, 1, _CANDIDATES, device=data.device, dtype=level.dtype)
    widths = start.double().reshape(-1, 1) * REACH**line
    kernels = kernel(widths.flatten())[:, 0]
    taps = torch.arange(kernels.shape[1], device=data.device) - kernels.shape[1] // 2
    waves = torch.cos(taps[:, None] * frequency[:, None])
    transfer = ((kernels @ waves[0]) * waves[1]).sum(1).square().unflatten(0, widths.shape)
    square = frequency.square().sum(0)

    def typical(where: Tensor) -> Tensor:
        return ((level * precision * where).sum(1) / (precision * where).sum().clamp(min=1e-12))[:, None].expand(
            -1, _CANDIDATES
        )

    zero = torch.zeros_like(typical(square > 0))
    centres = [typical(square < 0.5) - 1, zero, zero, zero, typical(square > 9) - 1]
    means = torch.stack([centre + mean for centre, mean in zip(centres, _MEANS, strict=True)], 2)
    stiffness = torch.stack([level.new_full((), deviation**-2) for deviation in _DEVIATIONS])
    fitted = means
    for step in range(_FIT_STEPS + 1):
        amplitude, slope, knee, leak, noise = fitted[..., None].unbind(2)
        softened, passed = square + knee.exp(), transfer + leak.exp()
        signal = amplitude - slope / 2 * softened.log() + passed.log()
        share, error = torch.sigmoid(signal - noise), torch.logaddexp(signal, noise) - level[:, None]
        if step < _FIT_STEPS:
            columns = [
                share,
                -share / 2 * softened.log(),
                -share * slope / 2 * knee.exp() / softened,
                share * leak.exp() / passed,
                1 - share,
            ]
            jacobian = torch.stack(columns, 2)
            normal = (jacobian * precision) @ jacobian.mT + torch.diag(stiffness + 0.1)
            gradient = (jacobian * (precision * error)[:, :, None]).sum(3) + stiffness * (fitted - means)
            fitted = fitted - torch.linalg.solve_ex(normal, gradient[..., None]).result[..., 0].tanh()
    cost = (precision * error * error).sum(2) + (stiffness * (fitted - means) ** 2).sum(2) + line * line
    return (widths * (-cost / 2).softmax(1)).sum(1).to(data.dtype)
