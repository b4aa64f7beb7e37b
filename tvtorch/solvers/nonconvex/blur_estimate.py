"""Finds a blur from the blurred image's spectrum: the mean of candidates, weighted by their posterior probability."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._utils.devices import wide
from ...operators.psf import disc_kernel, gaussian_kernel, motion_kernel
from .blur_spectrum import Fit, Spectrum, fit, plane_spectrum, plane_transfer, ring_spectrum, ring_transfer

FAMILIES: dict[str, Callable[..., Tensor]] = {"gaussian": gaussian_kernel, "disc": disc_kernel, "motion": motion_kernel}
# Where a search is centred if the user has no guess.
STARTS = {"gaussian": 2.0, "disc": 2.0, "motion": 10.0}
# A kernel's radius over its parameter.
_EXTENT = {"gaussian": 3.0, "disc": 1.0, "motion": 0.5}
# A guess is trusted to this factor, and the search goes on to the second one.
REACH = 1.7
FAR_REACH = 4.0
# Neighbouring widths differ by 2.7%.
_PER_REACH = 20
# Beyond the trusted factor, a width pays this much, as at three deviations.
_DISTRUST = 9.0
# Streaks are first sought on a grid of this many lengths and angles, with a rough fit.
_LENGTHS = 24
_ANGLES = 36
_ROUGH_STEPS = 5
# Candidates are fitted this many at a time, which keeps their spectra in the cache.
_AT_ONCE = 48
# Then along all lengths at the best angle, and twice on a grid of this side, around the best.
_REFINED = 7
# A smaller image has too few frequencies to judge a fit by.
_LEAST_JUDGED = 48
# Another family must lower the cost by this much: a picture's own grain can favour one by nearly that.
_FAR_BETTER = 25.0
# Such grain also passes for a streak of up to this length.
_GRAIN = 4.5
# An energy is compared on grids of these many widths, each within a step of the best of the one before.
_TRIALS = (13, 7)


class BlurEstimate(NamedTuple):
    """The estimated blur of each sample."""

    width: Tensor
    angle: Tensor | None
    sigma: Tensor
    # How far the width is from the middle of the search, from −1 to 1 on a logarithmic scale.
    place: Tensor


def kernel_size(family: str, widest: float) -> int:
    return 2 * math.ceil(_EXTENT[family] * widest) + 1


def kernels(family: str, width: Tensor, angle: Tensor | None, size: int) -> Tensor:
    """(N, 1, size, size)."""
    return FAMILIES[family](width, *[] if angle is None else [angle], size)


def _posterior_mean(found: Fit, values: Tensor) -> Tensor:
    return (values * (-found.cost / 2).softmax(1)).sum(1)


def estimate_width(data: Tensor, family: str, start: Tensor, size: int, reach: float, is_guess: bool) -> BlurEstimate:
    """The width of a round blur, within a factor `reach` of `start`. Widths near a guess are preferred."""
    data = wide(data)
    spectrum = ring_spectrum(data)
    half = round(_PER_REACH * math.log(reach, REACH))
    exponents = torch.arange(-half, half + 1, device=data.device, dtype=data.dtype) / _PER_REACH
    widths = wide(start).reshape(-1, 1) * REACH**exponents
    transfer = ring_transfer(kernels(family, widths.flatten(), None, size)[:, 0], spectrum.frequency)
    found = fit(spectrum, transfer.unflatten(0, widths.shape), has_zeros=family != "gaussian")
    if is_guess:
        found = found._replace(cost=found.cost + torch.where(exponents.abs() <= 1, exponents * exponents, _DISTRUST))
    place = _posterior_mean(found, exponents / exponents[-1])
    # The geometric mean. Under heavy noise the posterior has a long tail of wide blurs, and too wide does most harm.
    # A tiny picture says nothing either way, and keeps the plain mean.
    width = _posterior_mean(found, widths.log()).exp() if is_large_enough(data) else _posterior_mean(found, widths)
    return BlurEstimate(width, None, _posterior_mean(found, found.log_sigma).exp(), place)


def _fit_in_plane(
    spectrum: Spectrum, family: str, widths: Tensor, angles: Tensor | None, size: int, **options: Any
) -> Fit:
    """The fit of candidates (B or 1, N) to the spectrum in the plane."""
    parts = []
    for first in range(0, widths.shape[1], _AT_ONCE):
        some = widths[:, first : first + _AT_ONCE]
        turned = None if angles is None else angles[:, first : first + _AT_ONCE].flatten()
        transfer = plane_transfer(kernels(family, some.flatten(), turned, size)[:, 0])
        parts.append(fit(spectrum, transfer.unflatten(0, some.shape), **options))
    return Fit(*(torch.cat(column, 1) for column in zip(*parts, strict=True)))


def _steps(count: int, like: Tensor) -> Tensor:
    return torch.linspace(-1, 1, count, device=like.device, dtype=like.dtype)


def _best(found: Fit) -> Tensor:
    return found.cost.nan_to_num().argmin(1, keepdim=True)


def _streaks(spectrum: Spectrum, start: Tensor, size: int) -> tuple[Tensor, Tensor, Fit]:
    """The last grid's places, as in `BlurEstimate`, and angles, with their fit."""

    def fitted(places: Tensor, angles: Tensor, **options: int) -> Fit:
        lengths = start * FAR_REACH**places
        return _fit_in_plane(spectrum, "motion", lengths, angles.expand_as(lengths), size, **options)

    level = spectrum.level
    angles = 90 * (_steps(_ANGLES + 1, level)[:-1] + 1)
    places, angles = torch.cartesian_prod(_steps(_LENGTHS, level), angles).T[:, None]
    with torch.no_grad():
        found = fitted(places, angles, steps=_ROUGH_STEPS)
    offsets = torch.cartesian_prod(_steps(_REFINED, level), _steps(_REFINED, level)).T
    angle = angles.expand_as(found.cost).gather(1, _best(found))
    # The zeros of a long streak are so close that the first grid may have matched them to another length's.
    places = _steps(2 * _AT_ONCE, level).expand(len(angle), -1)
    angles = angle.expand_as(places)
    with torch.no_grad():
        found = fitted(places, angles)
    for span in (1.0, 1 / 3):
        places, angles = (values.gather(1, _best(found)) for values in (places, angles))
        places = (places + offsets[0] * span * 2 / (_LENGTHS - 1)).clamp(-1, 1)
        angles = angles + offsets[1] * span * 180 / _ANGLES
        found = fitted(places, angles)
    return places, angles, found


def estimate_motion(data: Tensor, start: Tensor, size: int) -> BlurEstimate:
    """The length and angle of a straight streak, whose length is within `FAR_REACH` of `start`."""
    start = start.reshape(-1, 1)
    places, angles, found = _streaks(plane_spectrum(data), start, size)
    place = _posterior_mean(found, places)
    sigma = _posterior_mean(found, found.log_sigma).exp()
    return BlurEstimate(start[:, 0] * FAR_REACH**place, _posterior_mean(found, angles) % 180, sigma, place)


def is_large_enough(data: Tensor) -> bool:
    return min(data.shape[2:]) >= _LEAST_JUDGED


@torch.no_grad()
def better_family(data: Tensor, family: str, width: Tensor) -> str | None:
    """One that explains some sample's spectrum far better than `family` does near `width`, if there is one."""
    spectrum = plane_spectrum(data.float())
    costs = {}
    for name, start in STARTS.items():
        middle = width.float()[:, None] if name == family else spectrum.level.new_full((1, 1), start)
        size = kernel_size(name, float(middle.max()) * FAR_REACH)
        if name == "motion":
            places, _, found = _streaks(spectrum, middle, size)
            is_grain = (middle * FAR_REACH**places < _GRAIN) & (name != family)
            costs[name] = torch.where(is_grain, torch.inf, found.cost).amin(1)
        else:
            widths = middle * FAR_REACH ** _steps(2 * _AT_ONCE + 1, middle)
            costs[name] = _fit_in_plane(spectrum, name, widths, None, size).cost.amin(1)
    gains = {name: float((costs[family] - cost).nan_to_num().max()) for name, cost in costs.items()}
    best = max(gains, key=gains.__getitem__)
    return best if gains[best] > _FAR_BETTER else None


@torch.no_grad()
def least_energy(found: BlurEstimate, start: Tensor, energy: Callable[[BlurEstimate], Tensor]) -> BlurEstimate:
    """`found` with the width of least energy within `FAR_REACH` of `start`, by a grid search."""

    def at(place: Tensor) -> BlurEstimate:
        return found._replace(width=start.flatten() * FAR_REACH**place, place=place)

    best = torch.zeros_like(found.width)
    span = 1.0
    for count in _TRIALS:
        places = (best[:, None] + span * _steps(count, best)).clamp(-1, 1)
        energies = torch.stack([energy(at(place)) for place in places.unbind(1)], 1)
        best = places.gather(1, energies.nan_to_num().argmin(1, keepdim=True))[:, 0]
        span *= 2 / (count - 1)
    return at(best)
