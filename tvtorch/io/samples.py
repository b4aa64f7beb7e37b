"""From a `Picture` to the array for a file."""

import math
from dataclasses import replace

import numpy as np
import torch

from . import axes as layout
from .picture import Picture, extremes, full_scale, is_shallow

# Integers are rounded this many at a time, so that a huge image needs no second copy in floating point.
_STRIP = 1 << 22
# Floats this far outside [0, 1] are noise on a picture; beyond it they are data of another scale.
_NOISE_MARGIN = 0.75
# Restoring may overshoot a file's levels by this share of their range. That is clipped.
_OVERSHOOT = 0.5
_BYTE = np.dtype(np.uint8)
_WORD = np.dtype(np.uint16)
BIT_DEPTH = "full depth"


def quantised(values: np.ndarray, dtype: np.dtype, bits: int | None = None, nodata: float | None = None) -> np.ndarray:
    """Values in the units of `Picture.pixels` as `dtype`. Integers are rounded and clipped, never wrapped."""
    if values.dtype.kind == "c" and dtype.kind != "c":
        raise ValueError("complex pixels need a .npy or TIFF file")
    if dtype.kind in "fc":
        with np.errstate(over="ignore"):
            stored = np.ascontiguousarray(values, dtype)
        if dtype.itemsize < values.itemsize and (np.isinf(stored) & np.isfinite(values)).any():
            raise ValueError(f"the image has values that {dtype} cannot hold")
        return stored
    full = full_scale(dtype, bits)
    lowest = -full - 1 if dtype.kind == "i" else 0
    highest = full if full < 2**53 else np.nextafter(full, 0)
    stored = np.empty(values.shape, dtype)
    flags = ["external_loop", "buffered"]
    modes = [["readonly"], ["writeonly"]]
    with np.nditer([values, stored], flags, modes, buffersize=_STRIP) as strips:  # type: ignore[arg-type]
        for strip, target in strips:
            if np.isnan(strip).any():
                raise ValueError("the image has NaN pixels, which integers cannot hold")
            levels = np.rint(strip.astype(np.float64) * full).clip(lowest, highest)
            if nodata is not None:
                # A measurement must not be rounded into the mark for none.
                is_mark = strip == strip.dtype.type(nodata) / strip.dtype.type(full)
                levels[(levels == nodata) & ~is_mark] += 1 if nodata < highest else -1
            target[...] = levels
    return stored


def to_planes(picture: Picture, dtype: np.dtype | None = None, bits: int | None = None) -> np.ndarray:
    """Values to store, shaped (planes, H, W, colours), by default in the picture's own type."""
    pixels = picture.pixels.detach().cpu()
    pixels = pixels.transpose(1, 2).flatten(0, 1) if pixels.ndim == 5 else pixels
    pixels = pixels if picture.alpha is None else torch.cat([pixels, picture.alpha], 1)
    values = pixels.to(torch.promote_types(pixels.dtype, torch.float32)).permute(0, 2, 3, 1).numpy(force=True)
    if dtype is None:
        return quantised(values, picture.dtype, picture.bits, picture.nodata)
    return quantised(values, dtype, bits)


def to_array(picture: Picture) -> tuple[np.ndarray, str]:
    """Values to store and their axes: those that the picture was read with, as long as they fit its pages."""
    planes = to_planes(picture)
    volume = picture.pixels.ndim == 5
    sizes = dict(zip("YXS", planes.shape[1:], strict=True))
    if volume:
        sizes["Z"] = picture.pixels.shape[2]
    if picture.axes is not None and picture.shape is not None:
        shape = tuple(sizes.get(axis, n) for axis, n in zip(picture.axes, picture.shape, strict=True))
        if math.prod(shape) == planes.size and all(n == 1 or axis in picture.axes for axis, n in sizes.items()):
            return layout.from_planes(planes, picture.axes, shape, volume), picture.axes
    sizes[layout.UNNAMED] = len(picture.pixels)
    axes = "".join(axis for axis in "QZYXS" if axis in "YX" or sizes.get(axis, 1) > 1)
    return planes.reshape([sizes[axis] for axis in axes]), axes


def check_single(picture: Picture, name: str) -> None:
    """Refuse what a format with one plane of grey or colour values cannot hold."""
    pixels = picture.pixels
    is_picture = pixels.shape[1] in (1, 3) or picture.cmyk
    if len(pixels) * pixels.shape[2:-2].numel() > 1 or not is_picture or pixels.is_complex():
        raise ValueError(
            f"{name} cannot hold pixels of shape {tuple(pixels.shape)} and type {pixels.dtype}; "
            "write a .tif or .npy file"
        )


def _out_of_range(name: str, low: float, high: float) -> ValueError:
    return ValueError(f"{name} cannot hold values from {low:.6g} to {high:.6g}; write a .tif or .npy file")


def _white_level(picture: Picture, name: str, deepest: np.dtype) -> tuple[float, np.dtype, bool]:
    """The value of `pixels` that becomes white, the type to store, and whether every level survives."""
    if picture.dtype.kind in "ub" and is_shallow(picture.dtype, picture.bits):
        return 1.0, _BYTE, True
    if picture.dtype == deepest:
        return 1.0, deepest, True
    low, high = extremes(picture.pixels)
    if picture.dtype.kind == "f":
        if low < -_NOISE_MARGIN or high > 1 + _NOISE_MARGIN:
            raise _out_of_range(name, low, high)
        return 1.0, deepest, False
    full = full_scale(picture.dtype, picture.bits)
    low = round(low * full)
    high = round(high * full)
    first, last = picture.native.get(".levels", (low, high))
    if max(first - low, high - last) <= _OVERSHOOT * (last - first) + 1:
        low, high = first, last
    if low < 0:
        raise _out_of_range(name, low, high)
    for dtype in (_BYTE, deepest):
        if high <= full_scale(dtype):
            return full_scale(dtype) / full, dtype, True
    return (2 ** high.bit_length() - 1) / full, deepest, False


def for_display(picture: Picture, name: str, bits: int, inks: bool = False) -> tuple[np.ndarray, set[str]]:
    """One plane (H, W, colours) for a format of up to 8 or 16 bits, and `BIT_DEPTH` if its levels are kept.

    Integers keep their levels where these fit, so that 0 to 255 in a wide type does not turn black.
    """
    check_single(picture, name)
    white, dtype, is_exact = _white_level(picture, name, _BYTE if bits == 8 else _WORD)
    pixels = picture.pixels if picture.pixels.ndim == 4 else picture.pixels[:, :, 0]
    pixels = pixels if white == 1 else pixels.double() / white
    if picture.native.get(".premultiplied") and picture.alpha is not None:
        pixels = torch.where(picture.alpha > 0, pixels / picture.alpha, 0)
    if picture.cmyk and not inks:
        pixels = (1 - pixels[:, :3]) * (1 - pixels[:, 3:])
    return to_planes(replace(picture, pixels=pixels), dtype)[0], {BIT_DEPTH} if is_exact else set()


def frames_for_display(
    picture: Picture, name: str, bits: int, takes_several: bool, inks: bool = False
) -> tuple[list[np.ndarray], set[str]]:
    """Each page as by `for_display`, for a format that may hold several."""
    frames = [picture]
    if takes_several and picture.pixels.ndim == 4:
        alphas = [None] * len(picture.pixels) if picture.alpha is None else picture.alpha.split(1)
        frames = [replace(picture, pixels=x, alpha=a) for x, a in zip(picture.pixels.split(1), alphas, strict=True)]
    planes, kept = zip(*(for_display(frame, name, bits, inks) for frame in frames), strict=True)
    return list(planes), set.intersection(*kept)
