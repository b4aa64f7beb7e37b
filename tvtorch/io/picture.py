"""An image in memory, with what is needed to write it back."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor


class FileError(ValueError):
    """A file cannot be read or written as asked. The message names the file and the cause."""


def check_size(shape: tuple[int, ...], limit: int) -> None:
    if math.prod(shape) > limit:
        raise ValueError(
            f"its header claims {math.prod(shape):,} pixels, over the limit of {limit:,}; "
            "raise max_pixels (--max-pixels)"
        )
    if not math.prod(shape):
        raise ValueError("it holds no pixels")


def full_scale(dtype: np.dtype, bits: int | None = None) -> int:
    """The stored value that stands for 1."""
    return 1 if dtype.kind in "fcb" else 2 ** ((bits or 8 * dtype.itemsize) - (dtype.kind == "i")) - 1


@dataclass(frozen=True)
class Picture:
    """The pixels of a file, and how it stored them.

    Attributes:
        pixels: `(pages, C, H, W)`, or `(1, C, pages, H, W)` for a volume. Integers are divided by their type's
            largest value; floats are as stored.
        dtype: the stored NumPy type.
        bits: the stored depth, if less than the type's.
        alpha: the opacity `(pages, 1, H, W)` in [0, 1], if there is one.
        cmyk: whether four channels are inks.
        icc_profile: the colour profile.
        dpi: the horizontal and vertical resolution.
    """

    pixels: Tensor
    dtype: np.dtype = np.dtype(np.uint8)
    bits: int | None = None
    alpha: Tensor | None = None
    cmyk: bool = False
    icc_profile: bytes | None = field(default=None, repr=False)
    dpi: tuple[float, float] | None = None
    # By format, what only that format's writer can use.
    _native: dict[str, Any] = field(default_factory=dict, repr=False)

    @property
    def native(self) -> dict[str, Any]:
        """By format, what only that format's writer can use. Its contents may change between releases."""
        return self._native

    def with_pixels(self, pixels: Tensor) -> "Picture":
        """The same file description around new pixels of the same shape."""
        if pixels.shape != self.pixels.shape:
            raise ValueError(f"the new pixels have shape {tuple(pixels.shape)}, the picture {tuple(self.pixels.shape)}")
        return replace(self, pixels=pixels)

    @property
    def scale(self) -> float:
        """The range that the data really uses, in the units of `pixels`: 1/16 for 12 bits in a 16-bit file."""
        if self.dtype.kind in "iub" and (self.bits or 8 * self.dtype.itemsize) <= 8:
            return 1.0
        values = torch.view_as_real(self.pixels) if self.pixels.is_complex() else self.pixels
        if not values.sum().isfinite():
            values = values[values.isfinite()]
        low, high = (float(x) for x in values.aminmax()) if values.numel() else (0.0, 0.0)
        if self.dtype.kind in "iu":
            full = full_scale(self.dtype, self.bits)
            return min(1.0, (2 ** max(8, round((high - min(low, 0.0)) * full).bit_length()) - 1) / full)
        # Floats near [0, 1], noise included, are taken to be meant so.
        return 1.0 if high == low or (low >= -1 and 0.25 <= high <= 2) else high - low


def from_samples(samples: np.ndarray, bits: int | None = None, has_alpha: bool = False, **description: Any) -> Picture:
    """A picture from stored values shaped (pages, H, W, channels)."""
    dtype = samples.dtype.newbyteorder("=")
    if dtype.kind not in "iubfc":
        raise ValueError(f"it holds {dtype}, not numbers")
    values = np.moveaxis(samples, 3, 1).astype(np.promote_types(dtype, np.float32), order="C")
    if dtype.kind == "i" or dtype.kind == "u":
        values /= full_scale(dtype, bits)
    pixels = torch.from_numpy(values)
    colour, alpha = (pixels[:, :-1], pixels[:, -1:]) if has_alpha else (pixels, None)
    return Picture(colour, dtype, bits, alpha, **description)


def to_samples(picture: Picture, dtype: np.dtype, bits: int | None = None) -> np.ndarray:
    """Values to store, shaped (pages, H, W, channels). Integers are rounded and clipped, never wrapped."""
    pixels = picture.pixels.detach().cpu()
    pixels = pixels[0].transpose(0, 1) if pixels.ndim == 5 else pixels
    pixels = pixels if picture.alpha is None else torch.cat([pixels, picture.alpha], 1)
    values = pixels.to(torch.promote_types(pixels.dtype, torch.float32)).permute(0, 2, 3, 1).numpy(force=True)
    if dtype.kind in "fc":
        return np.ascontiguousarray(values, dtype)
    if values.dtype.kind == "c":
        raise ValueError("complex pixels need a .npy or TIFF file")
    full = full_scale(dtype, bits)
    samples = np.empty(values.shape, dtype)
    rows = max(1, (1 << 22) // (values.shape[2] * values.shape[3]))
    # In strips, so that a huge image needs no second copy in floating point.
    for page, first in np.ndindex(len(values), -(-values.shape[1] // rows)):
        strip = values[page, first * rows : (first + 1) * rows].astype(np.float64)
        if np.isnan(strip).any():
            raise ValueError("the image has NaN pixels, which integers cannot hold")
        highest = full if full < 2**53 else np.nextafter(full, 0)
        samples[page, first * rows : (first + 1) * rows] = np.rint(strip * full).clip(
            -full - 1 if dtype.kind == "i" else 0, highest
        )
    return samples


def for_display(picture: Picture, name: str) -> Picture:
    """`picture`, if a format with one page of grey or colour values in [0, 1] can hold it."""
    pixels = picture.pixels
    if (
        pixels.ndim == 5
        or len(pixels) > 1
        or (pixels.shape[1] not in (1, 3) and not picture.cmyk)
        or pixels.is_complex()
    ):
        raise ValueError(
            f"{name} cannot hold pixels of shape {tuple(pixels.shape)} and type {pixels.dtype}; "
            "write a .tif or .npy file"
        )
    if picture.dtype.kind in "fi" and (
        pixels.min() < (-0.75 if picture.dtype.kind == "f" else 0) or pixels.max() > 1.75
    ):
        raise ValueError(
            f"{name} cannot hold values from {pixels.min():.4g} to {pixels.max():.4g}; write a .tif or .npy file"
        )
    return picture
