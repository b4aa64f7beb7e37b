"""Finds impulses: hot pixels, salt and pepper and their like, whose values say nothing about the scene.

A pixel is replaced only on evidence that it is a defect. Optics spread a star or a bead over its neighbours, and a
defect has no such halo. That counts only where the rest of the picture shows that the optics do spread light. Dots
that were drawn lie on a ground without noise, or in a pattern.
"""

import itertools
import math
from typing import NamedTuple

import scipy
import torch
from torch import Tensor

from ..._utils.tensors import MEDIAN_ABSOLUTE, per_sample
from ...operators.padding import trimmed
from ..options import ImpulsePolicy
from .highlights import without_highlights
from .missing import filled
from .neighbours import local_median, mean_over, neighbour_mean, neighbours, side_of, surroundings
from .salt import (
    FAR_DEVIATIONS,
    LARGEST_HALO,
    LEAST_COUNT,
    LEAST_RATE,
    MEAN_ABSOLUTE,
    MOST_PIXELS,
    is_evenly_scattered,
    is_frequent_and_lone,
    lone,
    salt_and_pepper,
    scattered,
)

# A mean over so many pixels is nearly free of noise.
_WIDE_WINDOW = 49
# The typical deviation leaves out this share of the busiest pixels, which may be a highlight.
_BUSIEST = 0.05

# A hot pixel stands out by this many deviations, both of its own surroundings and of the picture.
_HOT_DEVIATIONS = 10.0
# In a signal, values that repeat go if they stand out by this many.
_EXTREME_DEVIATIONS = 300.0
# Where impulses are known to be about, this many mark one.
_KNOWN_DEVIATIONS = 4.0
# Impulses of any value are counted where the deviation is at most this many times the typical one. Of so many steps
# of the picture's range, their heights take at least so many.
_CALM = 1.5
_HEIGHT_STEPS = 64
_LEAST_HEIGHTS = 8
# The picture has point sources if this many peaks have a halo beyond doubt, and they are this share of the sharp ones.
_LEAST_SOURCES = 5
_LEAST_SOURCE_SHARE = 0.1
# A peak with a wider halo than this could never be taken for a defect.
_SHARP = 0.3
# Among fine strokes, a defect stands out this many times as far as the strongest of them.
_ABOVE_STROKES = 2.0
# Edges and blobs show between means over so many pixels, where those differ by this many standard errors. The optics
# are seen at work if this share of the pixels, and at least this many, belong to such details.
_DETAIL_PIXELS = ((9, 81), (25, 289))
_DETAIL_ERRORS = 4.0
_LEAST_DETAIL_SHARE = 1e-3
_LEAST_DETAILS = 20
# An empty ground varies by less than this share of its objects' height, and they cover at most this share of it.
_GROUND = 0.2
_LARGEST_OBJECT_SHARE = 0.1
# Standard errors that count as beyond doubt.
_DOUBT = 2.5

_NO_IMPULSES = (math.nan, math.nan, math.inf, math.inf, 0.0, 0.0)


def _patched(x: Tensor) -> Tensor:
    """`x` with each hole set to the median of its known neighbours. A mean would spread an impulse into it."""
    if x.sum().isfinite():
        return x
    x = torch.where(x.isfinite(), x, torch.nan)
    where = x.isnan().nonzero(as_tuple=True)
    around = torch.stack([neighbour[where] for neighbour in neighbours(x)], 1)
    return x.index_put(where, around.nanmedian(1).values).nan_to_num(float(x.nanmedian().nan_to_num()))


class _Peaks(NamedTuple):
    """Pixels that stand out from their neighbours, upwards or downwards."""

    where: tuple[Tensor, ...]
    # By how much each exceeds all its neighbours but one, which may be an impulse too.
    excess: Tensor
    halo: Tensor
    # The deviation of the pixels beyond the halo, and the standard error of the halo that follows from it.
    deviation: Tensor
    error: Tensor


def _peaks(x: Tensor, height: Tensor, least_deviation: Tensor) -> _Peaks:
    """The peaks that may exceed `height`. Both limits are per channel."""
    # A cheap first look, so that only a few neighbourhoods need sorting.
    where = (neighbour_mean(x).sub_(x).abs_() > per_sample(height, x[0]) / 2).nonzero(as_tuple=True)
    dims = x.ndim - 2
    reach = 2 if dims > 1 else 6
    offsets = torch.tensor(list(itertools.product(range(-reach, reach + 1), repeat=dims)))
    # Along an axis without extent, every offset would lead back to the pixel itself.
    offsets = offsets[(offsets.abs() < torch.tensor(x.shape[2:])).all(1)]
    distance = offsets.abs().amax(1)
    nearest, adjacent, outer = (
        surroundings(x, where, offsets[chosen])
        for chosen in (offsets.abs().sum(1) == 1, (distance > 0) & (distance <= reach // 2), distance > 1)
    )
    ground = outer.median(1).values
    rise = x[where] - ground
    deviation = (outer - ground[:, None]).abs().median(1).values / MEDIAN_ABSOLUTE
    upward = rise.sign()[:, None]
    excess = rise.abs() - (upward * (adjacent - ground[:, None])).sort(1).values[:, -2]
    # A neighbour that is as far out as the peak is an impulse itself, and no halo.
    lifted = (nearest - ground[:, None]) / rise[:, None]
    halo = torch.where(lifted.abs() < 0.7, lifted, 0).mean(1)
    noise = torch.maximum(deviation, least_deviation[where[1]])
    error = noise * math.sqrt(1 / nearest.shape[1] + 1.5 / outer.shape[1]) / rise.abs()
    return _Peaks(where, excess, halo, deviation, error)


class Impulses(NamedTuple):
    """How to recognise a picture's impulses. Fields are `(C,)`."""

    # The value of bright impulses, or NaN; and that of dark ones.
    salt: Tensor
    pepper: Tensor
    # By how many deviations a hot or dead pixel stands out; infinite if none is looked for.
    deviations: Tensor
    # By how much it stands out at least, which is more than the picture's own finest strokes do.
    height: Tensor
    # The typical deviation of a pixel from its neighbours.
    deviation: Tensor
    # How many standard errors a halo may exceed the limit by. Negative among sources, where doubt speaks for the
    # pixel, and infinite where impulses are known to be about.
    doubt: Tensor

    @staticmethod
    def none(channels: int) -> "Impulses":
        fields = torch.tensor(_NO_IMPULSES, dtype=torch.float64)
        return Impulses(*fields[:, None].expand(-1, channels))

    def _hot(self, x: Tensor) -> Tensor:
        fields = [field.to(x) for field in (self.deviations, self.deviation, self.height, self.doubt)]
        peaks = _peaks(x, fields[2], fields[1] / 2)
        deviations, _, height, doubt = (field[peaks.where[1]] for field in fields)
        stands_out = peaks.excess > torch.maximum(height, deviations * peaks.deviation / 2)
        has_no_halo = (peaks.halo.abs() < LARGEST_HALO + doubt * peaks.error) & (peaks.deviation > 0)
        found = torch.zeros_like(x, dtype=torch.bool)
        found[peaks.where] = stands_out & (has_no_halo | doubt.isinf())
        return found

    def find(self, x: Tensor) -> Tensor:
        """Where `x` (B, C, ...) has impulses."""
        x = x.detach()
        found = torch.zeros_like(x, dtype=torch.bool)
        if _is_too_small(x):
            return found
        if not self.deviations.isinf().all():
            found = self._hot(_patched(x)) & x.isfinite()
        for values in (self.salt, self.pepper):
            if not values.isnan().all():
                found |= scattered(x, per_sample(values.to(x), x[0]))
        return found

    def removed(self, x: Tensor) -> Tensor:
        """`x` with its impulses treated as missing."""
        return filled(x, self.find(x))

    def patched(self, x: Tensor) -> Tensor:
        """`x` with a neighbour's value in place of each impulse, for statistics that read the rounding."""
        found = self.find(x)
        return torch.where(found, _patched(torch.where(found, torch.nan, x)), x) if found.any() else x


def _is_too_small(x: Tensor) -> bool:
    return max(x.shape[2:]) < 5 or len(neighbours(x[:1, :1])) < 4


def _has_sources(x: Tensor, typical: float) -> bool:
    """Whether sharp peaks with a halo are about, so that one without a visible halo may be a fainter one of them."""
    peaks = _peaks(x, x.new_tensor([_HOT_DEVIATIONS * typical]), x.new_tensor([typical / 2]))
    is_sharp = (peaks.excess > _HOT_DEVIATIONS * typical) & (peaks.halo < _SHARP)
    sources = int((is_sharp & (peaks.halo > LARGEST_HALO + _DOUBT * peaks.error)).sum())
    return sources >= max(_LEAST_SOURCES, _LEAST_SOURCE_SHARE * int(is_sharp.sum()))


def _stroke_height(residual: Tensor, typical: float) -> float:
    """How far a lone pixel must stand out in a picture with details as thin as one pixel; 0 if it has none.

    Print and fine twigs show that no optics have smoothed the picture, so a missing halo proves nothing.
    """
    is_far = residual.abs() > FAR_DEVIATIONS * typical
    is_stroke = is_far & ~lone(is_far)
    if is_stroke.sum() < max(LEAST_COUNT, int(is_far.sum()) / 2):
        return 0.0
    return _ABOVE_STROKES * float(residual[is_stroke].abs()[:MOST_PIXELS].quantile(1 - _BUSIEST))


def _is_nearly_empty(smooth: Tensor) -> bool:
    """Whether a picture is a dark ground with a few small objects. Those may be wide by nature, as a galaxy is."""
    means = mean_over(smooth, _WIDE_WINDOW)
    ground = means.median()
    unevenness = _GROUND * (means.max() - ground)
    is_object = means - ground > unevenness
    if is_object.float().mean() > _LARGEST_OBJECT_SHARE or ground - means.min() > unevenness:
        return False
    return sum(scipy.ndimage.label(piece[0].numpy())[1] for piece in is_object) < _LEAST_SOURCES


def _shows_optics(smooth: Tensor, deviation: Tensor) -> bool:
    """Whether a picture without its lone peaks has small details, all of which are wider than those."""
    for few, many in _DETAIL_PIXELS:
        detail = mean_over(smooth, few) - mean_over(smooth, many)
        # A second difference, so that a nebula's curvature is no detail. Nor is the kink of a slope at the border.
        is_detail = (detail - mean_over(detail, many)).abs() > _DETAIL_ERRORS * deviation / math.sqrt(few)
        reach = side_of(many, smooth.ndim - 2) // 2
        margins = (min(2 * reach, n // 3) for n in smooth.shape[2:])
        is_detail = trimmed(is_detail, tuple((margin, margin) for margin in margins))
        if is_detail.sum() >= max(_LEAST_DETAILS, _LEAST_DETAIL_SHARE * smooth.numel()):
            return not _is_nearly_empty(smooth)
    return False


def _has_two_levels(x: Tensor) -> bool:
    """Whether hardly a value lies in the middle of the range, as in a dithered picture under noise."""
    values = x.flatten()[:: x.numel() // MOST_PIXELS | 1]
    low, high = values.quantile(values.new_tensor([_BUSIEST, 1 - _BUSIEST]))
    return bool(((values - (low + high) / 2).abs() < (high - low) / 4).double().mean() < LEAST_RATE)


def _study_channel(x: Tensor, needs_proof: bool, is_blurred: bool) -> tuple[float, ...]:
    """The fields of `Impulses`."""
    is_finite = x.isfinite()
    if not is_finite.any():
        return _NO_IMPULSES
    x = _patched(x)
    # In a picture of two values, lone pixels are all that it has to show a shade with.
    if needs_proof and ((x == x.min()) | (x == x.max())).all():
        return _NO_IMPULSES
    smooth = local_median(x)
    residual = x - smooth
    local = neighbour_mean(neighbour_mean(local_median(residual.abs()))) / MEAN_ABSOLUTE
    levels = local[is_finite][:: x.numel() // MOST_PIXELS | 1]
    typical = float(levels.clamp(max=levels.quantile(1 - _BUSIEST)).mean())
    # On an empty ground an outlier may be all that the picture shows, as a single photon is.
    if needs_proof and smooth.min() == smooth.max():
        return _NO_IMPULSES
    local = local.clamp(min=typical)
    salt, pepper = salt_and_pepper(x, smooth, local, needs_proof)
    if not needs_proof:
        return salt, pepper, FAR_DEVIATIONS, FAR_DEVIATIONS * typical, typical, math.inf
    is_signal = sum(length > 1 for length in x.shape[2:]) == 1
    # Two neighbours cannot show a halo, and a narrow line is what a spectrum is taken for.
    shows_optics = not is_signal and (is_blurred or _shows_optics(smooth, local))
    if math.isnan(pepper) and not (shows_optics or is_signal):
        # Stars that saturate are salt to look at.
        salt = math.nan
    only_repeated = salt, pepper, math.inf, math.inf, 0.0, 0.0
    if is_signal and typical > 0:
        # Lines have noise of their own, so no two are equal.
        extremes = x[residual.abs() > _EXTREME_DEVIATIONS * typical]
        if len(extremes) >= max(LEAST_COUNT, 2 * len(extremes.unique())):
            return salt, pepper, _EXTREME_DEVIATIONS, _EXTREME_DEVIATIONS * typical, typical, 0.0
    if typical == 0 or is_signal:
        return only_repeated
    # Many lone outliers of any value, dark as well as bright, are neither stars nor photons. Then less proof will do.
    has_own_value = (x != salt) & (x != pepper)
    # Texture hides them, so they are counted where the picture is calm.
    is_calm = local <= _CALM * typical
    sides = [(side > _HOT_DEVIATIONS * local) & has_own_value & is_calm for side in (residual, -residual)]
    # Patched holes are smooth, and would make ordinary noise stand out.
    if (
        is_finite.all()
        and all(is_frequent_and_lone(side, is_calm) for side in sides)
        and is_evenly_scattered(sides[0] | sides[1], is_calm)
    ):
        # The dots of a dither, and the steps of rounding, have few heights.
        heights = residual[sides[0] | sides[1]].abs() * _HEIGHT_STEPS / (x.max() - x.min())
        if _has_two_levels(x) or len(heights.round().unique()) < _LEAST_HEIGHTS:
            return only_repeated
        return salt, pepper, _KNOWN_DEVIATIONS, _KNOWN_DEVIATIONS * typical, typical, math.inf
    if not shows_optics:
        return only_repeated
    stroke = _stroke_height(torch.where(has_own_value & without_highlights(x).isfinite(), residual, 0), typical)
    height = max(_HOT_DEVIATIONS * typical, stroke)
    return salt, pepper, _HOT_DEVIATIONS, height, typical, -_DOUBT if _has_sources(x, typical) else _DOUBT


def study_impulses(pieces: Tensor, policy: ImpulsePolicy = "auto", is_blurred: bool = False) -> Impulses:
    """The rule for the impulses in pieces `(P, C, ...)`. Under `"remove"`, standing out is enough.

    `is_blurred` takes for granted that the optics spread light.
    """
    if policy == "keep" or pieces.is_complex() or _is_too_small(pieces):
        return Impulses.none(pieces.shape[1])
    # A stride that is coprime to the grid's side keeps pieces from all over the picture.
    stride = 5 if len(pieces) > 10 and pieces[:, 0].numel() > MOST_PIXELS else 1
    channels = pieces[::stride].detach().cpu().split(1, 1)
    return Impulses(
        *torch.tensor([_study_channel(x, policy == "auto", is_blurred) for x in channels], dtype=torch.float64).T
    )
