"""Finds the weight at which a layer's estimated error is least."""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from ...learning.risk import sure
from ...modeling.layer import Layer
from ...modeling.options import NOMINAL_NOISE
from ...operators.spectral import dct, idct

# A common seed would repeat the noise of an experiment that uses it too, and bias the estimate.
_PROBE_SEED = 0x5F3759DF
# Small images get up to this many probes, towards this many values, since one would leave the estimate noisy.
_MOST_PROBES = 8
_ENOUGH_VALUES = 30_000
_LAGS = 12
_LADDER = 2**0.5
_RUNGS = range(-9, 8)
# The best weight of a coupled norm grows about as this power of the number of channels.
_COUPLING = 0.4


def _correlated(white: Tensor, correlation: Tensor) -> Tensor:
    """Noise `(P, C, ...)` of the same variance, under the Gaussian blur that gives neighbours this correlation."""
    for axis, length in enumerate(white.shape[2:], 2):
        lags = torch.arange(1 - _LAGS, _LAGS).to(correlation)
        waves = torch.cos(torch.pi / length * lags[:, None] * torch.arange(length).to(lags))
        power = (correlation[:, axis - 2, None] ** lags**2 @ waves).clamp(min=0)
        response = (power / power.mean(1, keepdim=True)).sqrt().view(len(power), *[1] * (axis - 2), length, -1)
        response = response.view(*response.shape[:-1], *[1] * (white.ndim - axis - 1)).to(white)
        white = idct(dct(white, (axis,)) * response, (axis,))
    return white


def _lowest(risk: Callable[[int], float], rungs: range) -> float:
    """Walks downhill from rung 0, and ends with a parabola through three rungs."""
    best = 0
    for direction in (-1, 1):
        while best + direction in rungs and risk(best + direction) < risk(best):
            best += direction
    if best - 1 not in rungs or best + 1 not in rungs:
        return best
    below, here, above = (risk(best + step) for step in (-1, 0, 1))
    curvature = below + above - 2 * here
    return best + (below - above) / (2 * curvature) if curvature > 0 else best


@torch.no_grad()
def best_weight(
    layer: Layer,
    start: float,
    pieces: Tensor,
    *,
    correlation: Tensor | None = None,
    importance: Tensor | None = None,
    unevenness: Tensor | None = None,
) -> float:
    """The weight for pieces `(P, C, ...)` of one picture, whose noise has the nominal level.

    Stein's estimate holds for correlated noise if its probe is correlated likewise (Eldar, 2009).

    Args:
        layer: what will run.
        start: a first guess for one channel.
        pieces: the noisy data.
        correlation: between neighbours, for each channel and axis.
        importance: a positive factor on each pixel's error, if the data has been transformed.
        unevenness: a map of the noise over its nominal level, which the weight will follow.
    """
    repeats = max(1, min(_MOST_PROBES, _ENOUGH_VALUES // pieces.numel()))

    def repeated(x: Tensor) -> Tensor:
        return x.repeat(repeats, *[1] * (x.ndim - 1))

    pieces = repeated(pieces)
    generator = torch.Generator().manual_seed(_PROBE_SEED)
    probe = torch.randn(pieces.shape, dtype=pieces.dtype, generator=generator).sgn().to(pieces.device)
    if correlation is not None and correlation.any():
        probe = _correlated(probe, correlation)
    profile = 1.0 if unevenness is None else repeated(unevenness)
    emphasis = 1.0 if importance is None else repeated(importance)
    probe = probe * profile * emphasis
    # Each piece has its own mean variance, and `sure` wants a probe of unit variance.
    deviations = probe.abs().square().flatten(1).mean(1).sqrt().clamp(min=1e-6)
    probe = probe / deviations.reshape(-1, *[1] * (probe.ndim - 1))

    @cache
    def risk(weight: float) -> float:
        def restore(x: Tensor) -> Tensor:
            return emphasis * layer(x / emphasis, weight=weight * profile)

        return sure(restore, emphasis * pieces, NOMINAL_NOISE * deviations, probe).nanmean().item()

    is_coupled = getattr(layer, "channels", None) == "coupled"
    base = start * (pieces.shape[1] ** _COUPLING if is_coupled else 1)
    # A layer on another grid may or may not have had its weight adapted to it.
    spacing = min(getattr(layer, "spacing", (1.0,)))
    base = min((base * spacing**order for order in range(3)), key=risk)
    return base * _LADDER ** _lowest(lambda rung: risk(base * _LADDER**rung), _RUNGS)
