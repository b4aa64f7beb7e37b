"""How a picture's pixels are laid out: which planes are restored apart, and whether its values are labels."""

import torch
from torch import Tensor
from torch.nn import functional

from ..._utils.devices import wide
from ..._utils.tensors import MEDIAN_ABSOLUTE
from ...operators.colour import is_colour
from ...operators.sampling import box_mean
from .neighbours import neighbours
from .noise import study_noise

# A mosaic is looked for in cells of this many filters a side, within which a scene's colour changes little.
_CELL = 16
_LEAST_CELLS = 4
# A cell shows a pattern if that is this many standard errors strong.
_SIGNIFICANT = 3.0
# A mosaic shows wherever the scene has colour, so at least in this share of the cells.
_LEAST_SHARE = 0.3
# Labels differ between at most this share of neighbours.
_MOST_STEPS = 0.45
# For each such step there are at most so many pixels that lie between their neighbours' values, as chance has it for a
# third; so many that are unlike all their neighbours, as stars are; and so many that are both, which sampling leaves.
_MOST_BETWEEN = 1 / 3
_MOST_ALONE = 0.3
_MOST_MIXED = 0.05
# With more than a few labels, at most this share of the steps leads to the next value.
_FEW_LABELS = 8
_IN_ORDER = 0.7
# Under shared noise, the ratios of the channels have at most this share of the fine detail of their mean. Light is not
# negative, beyond this share of the pixels.
_CLEAN_RATIOS = 0.5
_MOST_NEGATIVE = 0.02
_CLEARLY = 0.95
# The weight of the neighbours in a pixel's colour.
_POOLING = 0.2
_EQUAL_MODULI = 0.01
# In radians. Less is the picture's own curvature.
_LEAST_PHASE_NOISE = 0.005


class Layout:
    """Takes a batch apart into the planes that are restored, and puts their results together."""

    # Tiles must start at multiples of this.
    period = 1

    def apart(self, x: Tensor) -> Tensor:
        return x

    def together(self, planes: Tensor, x: Tensor) -> Tensor:
        """Restored `planes` in the layout of `x`."""
        return planes

    def spread(self, marks: Tensor, x: Tensor) -> Tensor:
        """Marks on the planes, in the layout of `x`."""
        return self.together(marks, x)


class GreyAsColour(Layout):
    """Every channel has the same noise, so one of them stands for all."""

    def apart(self, x: Tensor) -> Tensor:
        return x[:, :1]

    def together(self, planes: Tensor, x: Tensor) -> Tensor:
        return planes + (x - x[:, :1])

    def spread(self, marks: Tensor, x: Tensor) -> Tensor:
        return marks


class SharedNoise(Layout):
    """The noise multiplies all channels alike, as a path tracer's does. Their ratios are clean, and stay."""

    def apart(self, x: Tensor) -> Tensor:
        return x.mean(1, keepdim=True)

    def together(self, planes: Tensor, x: Tensor) -> Tensor:
        shade = self.apart(x)
        # The ratios of a nearly black pixel are rounding, so those around it stand in.
        near = box_mean(x.nan_to_num(), 3)
        pooled = x + _POOLING * near
        total = self.apart(pooled)
        colours = torch.where(total > 0, pooled / torch.where(total > 0, total, 1), 1)
        return x + colours * (planes - shade)

    def spread(self, marks: Tensor, x: Tensor) -> Tensor:
        return marks


class Phase(Layout):
    """Complex values of one modulus, which keep it."""

    def together(self, planes: Tensor, x: Tensor) -> Tensor:
        return planes.sgn() * x.abs()

    def spread(self, marks: Tensor, x: Tensor) -> Tensor:
        return marks

    @staticmethod
    def level(pieces: Tensor) -> float:
        """The noise's deviation, from second differences of the angle, in which fringes hardly show."""
        z = pieces[..., :-2] * pieces[..., 1:-1].conj().square() * pieces[..., 2:]
        bends = z[z.isfinite() & (z != 0)].angle()
        level = float((bends - bends.median()).abs().median()) / MEDIAN_ABSOLUTE / 6**0.5
        return level * float(pieces.abs().nan_to_num().max()) if level > _LEAST_PHASE_NOISE else 0.0


class Mosaic(Layout):
    """Neighbours were taken through different colour filters, so each place in the pattern is a plane of its own."""

    def __init__(self, period: int) -> None:
        self.period = period

    def apart(self, x: Tensor) -> Tensor:
        for axis in (2, 3):
            # A cut-off pattern is completed from the one before it.
            index = torch.arange(x.shape[axis] + -x.shape[axis] % self.period, device=x.device)
            x = x.index_select(axis, torch.where(index < x.shape[axis], index, (index - self.period).clamp(min=0)))
        return functional.pixel_unshuffle(x, self.period)

    def together(self, planes: Tensor, x: Tensor) -> Tensor:
        return functional.pixel_shuffle(planes, self.period)[:, :, : x.shape[2], : x.shape[3]]


def _has_bayer_pattern(pieces: Tensor) -> bool:
    """Green against the others makes a checkerboard, and red against blue makes stripes along both axes."""
    if min(pieces.shape[2:]) < _CELL:
        return False
    # Scattered holes count as no detail.
    detail = (pieces - box_mean(pieces, 3)).nan_to_num(0, 0, 0)
    cells = detail.unfold(2, _CELL, _CELL).unfold(3, _CELL, _CELL).reshape(-1, 1, _CELL, _CELL)
    cells = cells[cells.flatten(1).std(1) > 0]
    if len(cells) < _LEAST_CELLS:
        return False
    a, b, c, d = functional.pixel_unshuffle(cells, 2).flatten(2).unbind(1)
    rows, columns, checkerboard = (
        # By signs, so that a lattice of bright dots is no pattern.
        wave.sign().mean(1).abs() * wave.shape[1] ** 0.5 > _SIGNIFICANT
        for wave in (a + b - c - d, a - b + c - d, a - b - c + d)
    )
    return bool((checkerboard | (rows & columns)).float().mean() > _LEAST_SHARE)


def mosaic_period(pieces: Tensor) -> int | None:
    """The period of the colour mosaic that pieces `(P, C, ...)` of one picture show, if they show one."""
    if pieces.ndim != 4 or pieces.shape[1] != 1 or pieces.is_complex() or min(pieces.shape[2:]) < _CELL:
        return None
    if _has_bayer_pattern(wide(pieces)):
        return 2
    # Many phone sensors have four pixels under each filter.
    return 4 if _has_bayer_pattern(functional.avg_pool2d(wide(pieces), 2)) else None


def has_labels(pieces: Tensor) -> bool:
    """Whether pieces `(P, C, H, W)` consist of flat regions, without the mixed pixels that sampling leaves between."""
    if pieces.is_complex() or min(pieces.shape[2:]) < 2:
        return False
    if (pieces.diff(dim=3).nan_to_num() != 0).any(1).float().mean() > _MOST_STEPS:
        return False
    pixels = pieces.movedim(1, -1)
    is_known = pixels.isfinite().all(3)
    values, names = pixels.nan_to_num().flatten(0, 2).unique(dim=0, return_inverse=True)
    names = names.view(is_known.shape)
    if len(names[is_known].unique()) < 2:
        return False
    is_step = (names[:, :, 1:] != names[:, :, :-1]) & is_known[:, :, 1:] & is_known[:, :, :-1]
    left, right = names[:, :, :-1][is_step], names[:, :, 1:][is_step]
    # A gentle slope that was rounded is flat in places too, but it passes through its values in order.
    if len(values) > _FEW_LABELS and ((left - right).abs() <= pieces.shape[1]).float().mean() > _IN_ORDER:
        return False
    plane = names[:, None].double()
    is_alone = torch.stack([other != plane for other in neighbours(plane)]).all(0)[:, 0, :, 1:-1]
    rises = pieces.diff(dim=3)
    is_between = (rises[..., 1:] * rises[..., :-1]).sum(1) > 0
    limits = ((is_between, _MOST_BETWEEN), (is_alone, _MOST_ALONE), (is_between & is_alone, _MOST_MIXED))
    return all(marks.sum() <= most * len(left) for marks, most in limits)


def _has_shared_noise(pieces: Tensor) -> bool:
    if not is_colour(pieces) or min(pieces.shape[2:]) < _CELL or (pieces < 0).float().mean() > _MOST_NEGATIVE:
        return False
    shade = pieces.mean(1, keepdim=True)
    # Noise that is added to all channels alike, or that JPEG has left, is weaker in differences than in ratios.
    of_differences, of_ratios = (
        float(x.diff(dim=2).diff(dim=3).mul(scale).abs().nanmean())
        for x, scale in ((pieces - shade, 1), (pieces / shade.where(shade > 0, torch.nan), shade[..., 1:, 1:]))
    )
    of_shade = float(shade.diff(dim=2).diff(dim=3).abs().nanmean())
    if not of_ratios < _CLEAN_RATIOS * of_shade:
        return False
    noise = study_noise(shade)
    if not (noise.has("speckle") or noise.has("counts")) or noise.correlation.any():
        return False
    # In a pale picture the two are alike. Then the colours must show no noise of their own.
    return of_ratios < _CLEARLY * of_differences or study_noise(pieces).sigma < noise.sigma


def _is_phase(pieces: Tensor) -> bool:
    moduli = pieces.abs()[pieces.isfinite() & (pieces != 0)]
    return (
        bool(pieces.imag.nan_to_num().any())
        and len(moduli) > 0
        and bool(moduli.min() > (1 - _EQUAL_MODULI) * moduli.max())
    )


def layout_of(pieces: Tensor) -> Layout:
    """The layout that pieces `(P, C, ...)` of one picture show."""
    first = pieces[:, :1]
    if pieces.shape[1] > 1 and ((pieces == first) | (pieces.isnan() & first.isnan())).all():
        return GreyAsColour()
    if pieces.is_complex():
        return Phase() if _is_phase(pieces) else Layout()
    if pieces.ndim == 4 and _has_shared_noise(pieces):
        return SharedNoise()
    period = mosaic_period(pieces)
    return Layout() if period is None else Mosaic(period)
