"""An image in memory, with what is needed to write it back."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from .axes import MOST_COLOURS
from .units import Metadata, Spacing

# The entries of `native` that describe where the pixels are, not what they measure.
_OF_GEOMETRY = ("GeoTIFF tags", "affine", "OME metadata")
# The hint in `native` that says how JPEG has quantised these very pixels.
COMPRESSION = ".compression"
# The hint that says who may read the file, as an `Access`.
ACCESS = ".access"


class FileError(ValueError):
    """A file cannot be read or written as asked. The message names the file and the cause."""


class FileWarning(UserWarning):
    """A file was written, but its format could not hold everything."""


def check_size(shape: tuple[int, ...], limit: int, colours: int = 1) -> None:
    """`shape` is without the colours, which count only if they are more than a picture has."""
    pixels = math.prod(shape) * (1 if 0 < colours <= MOST_COLOURS else colours)
    if pixels > limit:
        raise ValueError(
            f"its header claims {pixels:,} pixels, over the limit of {limit:,}; raise max_pixels (--max-pixels)"
        )
    if not pixels:
        raise ValueError("it holds no pixels")


def full_scale(dtype: np.dtype, bits: int | None = None) -> int:
    """The stored value that stands for 1."""
    return 1 if dtype.kind in "fcb" else 2 ** ((bits or 8 * dtype.itemsize) - (dtype.kind == "i")) - 1


def is_shallow(dtype: np.dtype, bits: int | None = None) -> bool:
    return dtype.kind in "iub" and (bits or 8 * dtype.itemsize) <= 8


def extremes(pixels: Tensor) -> tuple[float, float]:
    """The least and the largest finite value, or infinities the wrong way round if there is none."""
    values = torch.view_as_real(pixels) if pixels.is_complex() else pixels
    if not values.sum().isfinite():
        values = values[values.isfinite()]
    return (float(values.amin()), float(values.amax())) if values.numel() else (math.inf, -math.inf)


def used_range(low: float, high: float, dtype: np.dtype, bits: int | None = None) -> float:
    """`Picture.scale` for pixels between these values."""
    if is_shallow(dtype, bits) or low > high:
        return 1.0
    if dtype.kind in "iu":
        full = full_scale(dtype, bits)
        return min(1.0, (2 ** max(8, round((high - min(low, 0.0)) * full).bit_length()) - 1) / full)
    # Floats near [0, 1], noise included, are taken to be meant so.
    return 1.0 if high == low or (low >= -1 and 0.25 <= high <= 2) else high - low


@dataclass(frozen=True)
class Picture:
    """The pixels of a file, and how it stored them.

    Attributes:
        pixels: `(pages, C, H, W)`, or `(pages, C, Z, H, W)` for volumes. C holds the colours of a pixel; times,
            positions and fluorescence channels are pages. Integers are divided by their type's largest value;
            floats are as stored.
        dtype: the stored NumPy type.
        bits: the stored depth, if less than the type's.
        alpha: the opacity `(planes, 1, H, W)` in [0, 1], if there is one.
        cmyk: whether four channels are inks.
        icc_profile: the colour profile.
        dpi: the horizontal and vertical resolution.
        axes: a letter for each stored axis, such as `"TZCYX"`. S is colour, R position, and Q unnamed.
        shape: the sizes of those axes.
        spacing: the voxel size `(z, y, x)`; `z` is None if the file does not give it.
        unit: that of `spacing`, such as `"µm"`.
        nodata: the stored value that marks a pixel without a measurement.
        notes: what a user should know about how the file was read.
    """

    pixels: Tensor
    dtype: np.dtype = np.dtype(np.uint8)
    bits: int | None = None
    alpha: Tensor | None = None
    cmyk: bool = False
    icc_profile: bytes | None = field(default=None, repr=False)
    dpi: tuple[float, float] | None = None
    _native: Metadata = field(default_factory=dict, repr=False)
    axes: str | None = None
    shape: tuple[int, ...] | None = None
    spacing: Spacing | None = None
    unit: str | None = None
    nodata: float | None = None
    notes: tuple[str, ...] = ()

    @property
    def native(self) -> Metadata:
        """What only some formats' writers can use. Its contents may change between releases."""
        return self._native

    def with_pixels(self, pixels: Tensor) -> "Picture":
        """The same file description around new pixels of the same shape."""
        if pixels.shape != self.pixels.shape:
            raise ValueError(f"the new pixels have shape {tuple(pixels.shape)}, the picture {tuple(self.pixels.shape)}")
        native = {key: value for key, value in self.native.items() if key != COMPRESSION or pixels is self.pixels}
        return replace(self, pixels=pixels, _native=native)

    def with_labels(self, pixels: Tensor) -> "Picture":
        """An 8-bit picture in the same place in space, such as a mask of this one."""
        native = {key: value for key, value in self.native.items() if key in (*_OF_GEOMETRY, ACCESS)}
        geometry: Metadata = {name: getattr(self, name) for name in ("dpi", "axes", "shape", "spacing", "unit")}
        return Picture(pixels, _native=native, **geometry)

    @property
    def known(self) -> Tensor:
        """Where the pixels are finite, not the no-data value, and not wholly transparent."""
        known = measured(self.pixels, self.nodata, self.dtype, self.bits)
        # An alpha channel that is zero all over is unused.
        if self.alpha is None or not self.alpha.any():
            return known
        return known & (self.alpha > 0).view(len(known), 1, *known.shape[2:])

    @property
    def scale(self) -> float:
        """The range that the data really uses, in the units of `pixels`: 1/16 for 12 bits in a 16-bit file."""
        if is_shallow(self.dtype, self.bits):
            return 1.0
        values = self.pixels if self.nodata is None else self.pixels[self.known]
        return used_range(*extremes(values), self.dtype, self.bits)


def as_pixels(stored: np.ndarray, bits: int | None = None) -> Tensor:
    """Stored values in the units of `Picture.pixels`."""
    dtype = stored.dtype.newbyteorder("=")
    if dtype.kind not in "iubfc":
        raise ValueError(f"it holds {dtype}, not numbers")
    values = np.array(stored, np.promote_types(dtype, np.float32), order="C")
    if dtype.kind in "iu":
        values /= full_scale(dtype, bits)
    return torch.from_numpy(values)


def measured(pixels: Tensor, nodata: float | None, dtype: np.dtype, bits: int | None = None) -> Tensor:
    if nodata is None:
        return pixels.isfinite()
    return pixels.isfinite() & (pixels != as_pixels(np.array(nodata, dtype), bits).to(pixels))
