"""The plans of `decompose` and `segment`."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ...layers.segmentation.regions import ChanVese
from ...layers.segmentation.starts import FINE_WIDTH, principal_channel, two_means
from ...problems.level_sets import blurred
from ..check import NOT_FINITE
from ..measure.measurement import Measurement
from ..measure.missing import mirrored_into_gaps
from ..measure.noise import white_level
from ..models import name_of
from ..notes import Note
from ..plan import Plan, Result
from .fixed import ValueRange, classical_tiles

# A disc of contrast c survives if its radius exceeds 2·weight / c². This is the radius that should, in pixels.
_LEAST_RADIUS = 1.5
# The weight is also this multiple of contrast times noise, below which the contour would trace the noise.
_PER_NOISE = 1.4


def decomposition_plans(model: Any, measured: Measurement) -> Iterator[Plan]:
    options, values = measured.options, ValueRange(0.0, measured.source.scale)
    chosen = {"weight": float(model.weight.mean()) if options.weight is None else options.weight}
    given = {} if options.has_module and options.weight is None else chosen

    def restore(piece: Tensor) -> Result:
        return Result(values.apply(lambda data: model.solve(data, **given).cartoon, piece))

    yield Plan(restore, classical_tiles(model, options.spatial_dims), model=name_of(model), chosen=chosen)


def _regions(x: Tensor) -> tuple[Tensor, Tensor]:
    """The smoothed shades of one picture, and which of them belong to the brighter region."""
    shade = blurred(principal_channel(x), FINE_WIDTH)
    return shade, two_means(shade) > 0


def _levelled(x: Tensor) -> Tensor:
    """One picture's shades, levelled off at those typical of its bright region. Bright rims would pull the split up."""
    shade, is_bright = _regions(x)
    return principal_channel(x) - (shade - shade[is_bright].median()).clamp(min=0)


def _length_weight(x: Tensor) -> float:
    """The weight of `ChanVese` for one picture `(1, C, ...)`. It scales with the picture's square."""
    shade, is_bright = _regions(x)
    if is_bright.all() or not is_bright.any():
        return torch.inf
    contrast = float(shade[is_bright].mean() - shade[~is_bright].mean())
    return _LEAST_RADIUS / 2 * contrast**2 + _PER_NOISE * contrast * white_level(x)


def segmentation_plans(model: Any, measured: Measurement) -> Iterator[Plan]:
    options, page = measured.options, measured.page
    assert isinstance(page, Tensor)
    data = mirrored_into_gaps(page).to(options.device) / measured.source.scale
    weight = float(model.length_weight.mean()) if options.weight is None else options.weight
    # The default weight suits clear regions, and would erase dim ones.
    if options.is_automatic and type(model) is ChanVese and _length_weight(data) < weight:
        data = _levelled(data)
        weight = min(weight, _length_weight(data))

    def restore(_: Tensor) -> Result:
        solution = model.solve(data, length_weight=weight)
        if not solution.image.isfinite().all():
            raise ValueError(NOT_FINITE)
        found = solution.edges if solution.mask is None else (solution.mask > 0.5).float()
        is_blank = bool((found > 0.5).all() or not (found > 0.5).any())
        note = Note("no contour was found; for faint or small regions give a smaller {weight}")
        return Result(found, notes=[note] * is_blank)

    yield Plan(restore, model=name_of(model), chosen={"length_weight": weight})
