"""Blur kernels from images, arrays and text."""

import math
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.nn import functional

from .axes import MOST_COLOURS, size_of
from .files import read_stored
from .formats import reader_of
from .kernel_repair import conditioned
from .picture import FileWarning, as_pixels
from .stored import Stored
from .tables import decoded, table
from .targets import PathLike, naming
from .units import Spacing, factor

_LARGEST_KERNEL = 1 << 27
# A sum below this share of the absolute values is rounding.
_ZERO_SUM = 1e-6
# Voxel sizes within this share are equal. Beyond this factor, one of them is a printer's resolution or the like.
_EQUAL = 0.02
_MOST_UNEQUAL = 16


class Kernels(NamedTuple):
    # `(C, h, w)` or `(C, d, h, w)`, where each channel sums to one. C is 1 if one kernel serves all channels.
    values: Tensor
    notes: tuple[str, ...] = ()
    # The voxel size that their file gives.
    spacing: Spacing | None = None
    unit: str | None = None

    def on_grid(self, spacing: Spacing | None, unit: str | None) -> "Kernels":
        """The kernels for an image with these voxels. Sizes without a unit are a writer's default."""
        if not (spacing and self.spacing and unit and self.unit):
            return self
        values = self.values
        for axis, own, other in zip((-3, -2, -1), self.spacing, spacing, strict=True):
            ratio = own * factor(self.unit, unit) / other if own and other and -axis < values.ndim else 1.0
            if abs(ratio - 1) > _EQUAL and 1 / _MOST_UNEQUAL < ratio < _MOST_UNEQUAL:
                values = _resampled(values.movedim(axis, -1), ratio).movedim(-1, axis)
        if values is self.values:
            return self
        note = "the kernel's header gives other voxels than the image's, so the kernel was resampled to those"
        return Kernels(torch.stack([_normalised(kernel) for kernel in values]), (*self.notes, note), spacing, unit)


def _resampled(values: Tensor, ratio: float) -> Tensor:
    """A kernel resampled along its last axis, whose cells are `ratio` new ones wide. The light is kept."""
    length = values.shape[-1]
    edges = (np.arange(length + 1) - length // 2 - 0.5) * ratio
    reach = math.ceil(abs(edges).max() - 0.5)
    sums = functional.pad(values.double().cumsum(-1), (1, 0))
    light = scipy.interpolate.PchipInterpolator(edges, sums.numpy(), axis=-1)
    return torch.from_numpy(np.diff(light((np.arange(-reach, reach + 2) - 0.5).clip(edges[0], edges[-1])))).float()


def _is_stack(stored: Stored) -> bool:
    """Whether an array of three axes, read for a volume, has depth. tifffile marks three planes as colour."""
    if stored.array.ndim != 3:
        return False
    return stored.axes is None or stored.axes == "SYX" or (stored.axes == "YXS" and stored.array.dtype.kind == "f")


def _from_image(stored: Stored, volume: bool) -> Tensor:
    """The kernels in an image file, with the channels first."""
    if stored.array.dtype.kind == "c":
        raise ValueError("a kernel must be one real image, got a complex one")
    if volume and _is_stack(stored):
        return as_pixels(stored.array).double()[None]
    picture = stored.picture(volume and stored.array.ndim > 2)
    pixels = picture.pixels.double()
    assert picture.axes is not None and picture.shape is not None
    is_few_unnamed = len(pixels) == size_of("Q", picture.axes, picture.shape) <= MOST_COLOURS
    if len(pixels) > 1 and not (len(pixels) == size_of("C", picture.axes, picture.shape) or is_few_unnamed):
        raise ValueError(
            f"a kernel must be one real image, or one for each channel, got {len(pixels)} of them; "
            "a 3-D kernel needs volume=True (--volume)"
        )
    kernels = pixels.flatten(0, 1)
    return kernels[:, 0] if kernels.ndim == 4 and kernels.shape[1] == 1 else kernels


def _normalised(kernel: Tensor) -> Tensor:
    if not kernel.isfinite().all():
        raise ValueError("the kernel has NaN or infinite values")
    kernel = kernel / kernel.abs().max().clamp(min=torch.finfo(kernel.dtype).tiny)
    if kernel.sum().abs() <= _ZERO_SUM * kernel.abs().sum():
        raise ValueError("the kernel sums to zero, so it is no blur and cannot be normalised")
    return kernel / kernel.sum()


def prepared(stored: Tensor) -> Kernels:
    channels = stored[:1] if (stored == stored[:1]).all() else stored
    kernels, notes = zip(*(conditioned(_normalised(kernel)) for kernel in channels), strict=True)
    shape = torch.tensor([kernel.shape for kernel in kernels]).amax(0).tolist()

    def framed(kernel: Tensor) -> Tensor:
        sides = zip(kernel.shape[::-1], shape[::-1], strict=True)
        return functional.pad(kernel, [width for n, m in sides for width in (m // 2 - n // 2, m - m // 2 - n + n // 2)])

    values = torch.stack([framed(_normalised(kernel)) for kernel in kernels]).float()
    return Kernels(values, tuple(dict.fromkeys(note for some in notes for note in some)))


def kernels_in_text(text: str, volume: bool) -> Kernels:
    matrix = table(text)
    if matrix.ndim == 3 and not volume:
        raise ValueError("a 3-D kernel needs volume=True (--volume)")
    return prepared(matrix[None])


def kernels_in_file(path: PathLike, volume: bool) -> Kernels:
    with naming(path):
        if reader_of(Path(path)) is None:
            return kernels_in_text(decoded(Path(path).read_bytes()), volume)
        stored = read_stored(path, _LARGEST_KERNEL)
        kernels = prepared(_from_image(stored, volume))
        return kernels._replace(spacing=stored.fields.get("spacing"), unit=stored.fields.get("unit"))


def read_kernel(path: PathLike, volume: bool = False) -> Tensor:
    """A blur kernel `(h, w)` that sums to one, from an image, an array or text. With `volume` it may be `(d, h, w)`.

    An image whose colours or channels differ gives one kernel for each, along a first axis. A flat pedestal is removed,
    and a kernel that is stored with its centre in the corner is centred; a `FileWarning` says so.

    Text is a table with a row per line, separated by commas, semicolons, tabs or spaces, or a matrix as Python or
    MATLAB print it. Decimal commas work where commas do not separate. Comments, titles, and the row and column
    numbers that pandas and R add are skipped.
    """
    kernels, notes, *_ = kernels_in_file(path, volume)
    for note in notes:
        warnings.warn(f"{path}: {note}", FileWarning, stacklevel=2)
    return kernels[0] if len(kernels) == 1 else kernels
