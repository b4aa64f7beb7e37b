"""From the array in a file to a `Picture`."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from . import axes as layout
from .picture import Picture, as_pixels, is_shallow
from .units import Metadata

# Files print a no-data value with as few as six digits, so one this close to the end of its type means that end.
_PRINTED_PRECISION = 1e-5
# These mark missing values in much geographic data, though not every file says so. Measurements would reach them
# without a gap of this share. The tops of integer types are not among them, since saturated pixels have those.
_CUSTOMARY_NODATA = (-999, -9999, -99999, -999999, -32767, -32768, 9999, 99999, 999999)
_LEAST_GAP = 0.1
# Climate data has marks from this size up, such as netCDF's 9.97e36. They exceed all measurements by this factor.
_VAST = 1e20
_VAST_FACTOR = 1e9
_ENDS_OF_FLOATS = (float(np.finfo(np.float32).max), float(np.finfo(np.float64).max))

Range = tuple[float, float]


def nodata_in(dtype: np.dtype, value: float | None) -> float | None:
    """A no-data value as this type holds it, or None if no pixel can have it."""
    if value is None or not math.isfinite(value) or dtype.kind not in "iuf":
        return None
    if dtype.kind != "f":
        return int(value) if value == int(value) and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max else None
    largest = float(np.finfo(dtype).max)
    if math.isclose(abs(value), largest, rel_tol=_PRINTED_PRECISION):
        return math.copysign(largest, value)
    return float(dtype.type(value)) if abs(value) < largest else None


def undeclared_nodata(ends: Range, without: Callable[[float], Range]) -> tuple[float | None, list[str]]:
    """The no-data value of a file that names none, and a note on that.

    `ends` are its least and largest stored values, and `without` gives those of all values but one.
    """
    for end in ends:
        if abs(end) in _ENDS_OF_FLOATS:
            return end, [f"{end:g} is the end of its type and no measurement, so it was taken for no data"]
        if end in _CUSTOMARY_NODATA:
            is_far = _LEAST_GAP * abs(end) < min(abs(other - end) for other in without(end)) < math.inf
        else:
            is_far = _VAST <= abs(end) < math.inf and abs(end) > _VAST_FACTOR * max(map(abs, without(end))) > 0
        if is_far:
            return end, [f"{end:g} lies far from all other values, so it was taken for no data"]
    return None, []


def undeclared_nodata_in(array: np.ndarray) -> tuple[float | None, list[str]]:
    if array.dtype.kind not in "iuf" or not array.size:
        return None, []

    def without(end: float) -> Range:
        others = array[np.isfinite(array) & (array != end)].astype(float)
        return others.min(initial=np.inf), others.max(initial=-np.inf)

    ends = float(np.fmin.reduce(array, axis=None)), float(np.fmax.reduce(array, axis=None))
    value, notes = undeclared_nodata(ends, without)
    return nodata_in(array.dtype, value), notes


class Stored:
    """What a format's reader finds.

    Args:
        array: the values.
        axes: their meaning, or None for a bare array.
        has_alpha: whether the last colour is opacity.
        orientation: EXIF's code for how the array must be turned to stand upright.
        native: metadata under the name that users know it by. Keys that begin with a dot are hints for writers.
        notes: what a user should know.
        lists_x_first: whether the format's users name the axes in the opposite order, as XYZT.
        **fields: of `Picture`.
    """

    def __init__(
        self,
        array: Any,
        axes: str | None,
        has_alpha: bool = False,
        orientation: int = 1,
        native: Metadata | None = None,
        notes: tuple[str, ...] = (),
        lists_x_first: bool = False,
        **fields: Any,
    ) -> None:
        self.lists_x_first = lists_x_first
        self.array = array
        self.axes = axes
        self.has_alpha = has_alpha
        self.orientation = orientation
        self.native = {key: value for key, value in (native or {}).items() if value is not None}
        self.notes = notes
        self.fields = fields

    def resolved_axes(self, volume: bool, given: str | None) -> tuple[str, list[str]]:
        """The axes to go by, and notes on them."""
        shape = tuple(self.array.shape)
        notes = list(self.notes)
        if given is not None:
            axes = layout.typed(given, shape)
            if self.lists_x_first and axes[0] in "XY" and axes.rstrip("S") != "YX":
                axes = axes.removesuffix("S")[::-1] + "S" * axes.endswith("S")
            notes = [note for note in notes if "--axes" not in note] + self._clash(axes, given)
        elif self.axes is not None:
            axes = self.axes
        else:
            axes, doubts = layout.of_bare_array(shape, volume)
            notes += doubts
        if volume:
            axes, doubts = layout.with_z_axis(axes, shape)
            notes += doubts
        return axes, notes

    def _clash(self, axes: str, given: str) -> list[str]:
        stated = zip(self.axes or "", axes, self.array.shape, strict=False)
        changes = [f"{old} for {new}" for old, new, n in stated if old not in (new, layout.UNNAMED) and n > 1]
        if not changes or ".bare" in self.native:
            return []
        return [f"--axes {given} differs from its header, and takes {' and '.join(changes)}; leave it out if unmeant"]

    def nodata(self, given: float | None) -> float | None:
        return nodata_in(np.dtype(self.array.dtype), self.fields.get("nodata") if given is None else given)

    def picture(self, volume: bool = False, given_axes: str | None = None, nodata: float | None = None) -> Picture:
        axes, notes = self.resolved_axes(volume, given_axes)
        array = layout.turned(np.asarray(self.array), axes, self.orientation)
        fields: Metadata = self.fields | {"nodata": self.nodata(nodata)}
        if layout.swaps_sides(self.orientation):
            fields |= _with_sides_swapped(fields)
        pixels = as_pixels(np.moveaxis(layout.to_planes(array, axes, volume), 3, 1), fields.get("bits"))
        if fields["nodata"] is None and nodata is None:
            fields["nodata"], doubts = undeclared_nodata_in(array)
            notes += doubts
        alpha = None
        if self.has_alpha and "S" in axes:
            alpha = pixels[:, -1:]
            pixels = pixels[:, :-1]
        if "S" not in axes:
            fields["cmyk"] = False
        if volume:
            pixels = pixels.unflatten(0, (-1, layout.size_of("Z", axes, array.shape))).transpose(1, 2)
        dtype = array.dtype.newbyteorder("=")
        native = dict(self.native)
        if dtype.kind == "i" or (dtype.kind == "u" and not is_shallow(dtype)):
            native[".levels"] = (int(array.min()), int(array.max()))
        return Picture(
            pixels, dtype, alpha=alpha, _native=native, axes=axes, shape=array.shape, notes=tuple(notes), **fields
        )


def _with_sides_swapped(fields: Metadata) -> Metadata:
    dpi = fields.get("dpi")
    spacing = fields.get("spacing")
    return {"dpi": dpi and dpi[::-1], "spacing": spacing and (spacing[0], spacing[2], spacing[1])}


def with_colour_axis(array: np.ndarray, axes: str) -> tuple[np.ndarray, str]:
    """An array and its axes, for a decoder that appends a colour axis only where there are colours."""
    if array.ndim > len(axes) and array.shape[-1] == 1:
        array = array[..., 0]
    return array, axes + "S" * (array.ndim - len(axes))


def rescaled(raw: np.ndarray, slope: float, intercept: float) -> np.ndarray:
    """The physical values of a scanner's, in the narrowest floats that still tell every stored one apart."""
    if (slope, intercept) == (1, 0):
        return raw
    values = raw * np.float64(slope) + intercept
    if raw.dtype.kind not in "iu":
        return values
    single = values.astype(np.float32)
    return single if np.abs(single - values).max() < abs(slope) / 4 else values
