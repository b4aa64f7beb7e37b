"""Shows a picture, signal or volume to the learned gauge, and reads it."""

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..._utils.tensors import MEDIAN_ABSOLUTE
from ...learned import cells, weights_file
from ...learned.gauge import KINDS, Gauge, Kind, Reading
from ...operators.padding import mirrored
from ...operators.sampling import LINEAR_MODES, cropped
from .missing import mirrored_into_gaps

_CELL = cells.SIDES[2]
# The gauge has learned on no fewer values than this, and grows no surer beyond the second.
_LEAST_VALUES = 128
_MOST_VALUES = 600_000
# Whoever asks about a picture suspects noise, so it is likelier than among the examples that the gauge has learned on.
# In colour the chroma tells, so it is surer of what is clean.
_SURELY_CLEAN = {1: 0.85, 3: 0.97}


@cache
def _gauge(dtype: torch.dtype, device: torch.device) -> Gauge:
    with torch.inference_mode(False):
        return weights_file.shipped(Gauge, "gauge.npz").to(device, dtype).requires_grad_(False)


def _has_squares(x: Tensor) -> bool:
    return x.ndim > 3 and min(x.shape[-2:]) >= _CELL


def _planes(x: Tensor) -> Tensor:
    """`(P, C, ...)` as pictures, which for a volume are its slices, or else as one signal for each of the P."""
    return x.movedim(1, -3).flatten(0, -4) if _has_squares(x) else x.flatten(2)


class GaugeReading(NamedTuple):
    """The reading of one grey or RGB picture, whose values the gauge sees as `(x − low) / span`."""

    reading: Reading
    units: cells.CellUnits
    messages: list[Tensor]
    low: float
    span: float
    channels: int

    def kind(self, among: tuple[Kind, ...] = KINDS) -> Kind:
        """The likeliest kind of noise, or `"none"` if that is far likelier than all noise together."""
        chances = dict(zip(KINDS, self.reading.kinds.softmax(0).tolist(), strict=True))
        if "none" in among and chances.pop("none") > _SURELY_CLEAN[self.channels]:
            return "none"
        return max((kind for kind in among if kind in chances), key=chances.__getitem__)

    @property
    def unit(self) -> float:
        return self.units.unit * self.span

    @property
    def level(self) -> float:
        """The luminance's deviation at the `middle` brightness."""
        return math.exp(self.reading.level) * self.unit

    @property
    def middle(self) -> float:
        return self.low + self.units.middle * self.span

    @property
    def black(self) -> float:
        return self.low + self.units.black * self.span

    def levels(self, x: Tensor) -> Tensor:
        """The luminance's deviation at each pixel of pieces without gaps, as `(P, 1, ...)`."""
        planes = (_planes(x) - self.low) / self.span
        dims = planes.ndim - 2
        side = cells.SIDES[dims]
        whole = mirrored(planes, tuple((0, -n % side) for n in planes.shape[2:]))
        seen = cells.cells_of(whole, torch.ones_like(whole, dtype=torch.bool), self.units.low, self.units.high)
        features = cells.features(seen, self.units, x.shape[1], dims)[None]
        logs = _gauge(x.dtype, x.device).levels(features, [message.to(x) for message in self.messages])[0]
        logs = functional.interpolate(logs[:, None] if dims == 2 else logs, scale_factor=side, mode=LINEAR_MODES[dims])
        return cropped(logs, planes.shape[2:]).exp().mul_(self.unit).reshape(len(x), 1, *x.shape[2:])


def is_gaugeable(pieces: Tensor) -> bool:
    has_cells = _has_squares(pieces) or pieces.shape[2:].numel() >= cells.SIDES[1]
    return has_cells and int(pieces[:, 0].isfinite().sum()) >= _LEAST_VALUES


@torch.no_grad()
def gauged(pieces: Tensor) -> GaugeReading | None:
    """The reading of grey or RGB pieces `(P, C, ...)` with NaN in their holes. None if nothing varies."""
    planes = _planes(pieces.detach().cpu())
    planes = planes[planes.isfinite().flatten(1).any(1)]
    planes = planes[:: math.ceil(planes[:, 0].numel() / _MOST_VALUES)]
    known = planes.isfinite()
    low, high = map(float, planes[known].aminmax())
    if low == high:
        return None
    x = ((mirrored_into_gaps(planes) - low) / (high - low)).clamp_(0, 1)
    seen = cells.cells_of(x, known, 0.0, 1.0)
    units = cells.units_of(x, seen, 0.0, 1.0)
    if units.unit == 0:
        return None
    features = cells.features(seen, units, x.shape[1], x.ndim - 2)
    reading, messages, _ = _gauge(x.dtype, x.device)(features[None], (seen.known_share > 0)[None])
    return GaugeReading(
        Reading(*(field[0].double() for field in reading)), units, messages, low, high - low, x.shape[1]
    )


def finest_level(pieces: Tensor) -> float:
    """The deviation of white noise from the median difference, for pieces that are too small for the gauge."""
    detail = pieces.detach()
    for axis in range(2, detail.ndim):
        detail = detail.diff(dim=axis) / 2**0.5 if detail.shape[axis] > 1 else detail
    sizes = detail[detail.isfinite()].abs()
    return float(sizes.median()) / MEDIAN_ABSOLUTE if len(sizes) > _CELL else 0.0
