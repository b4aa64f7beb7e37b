"""A stored array seen as pages, of which only the parts asked for are read."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ...._utils.extras import require
from ....io import axes as layout
from ....io.in_place import InFile
from ....io.picture import as_pixels, measured
from ....io.samples import quantised
from ....io.targets import naming
from ...measure.missing import with_gaps

Region = tuple[slice, ...]


@dataclass(frozen=True)
class Volume:
    """A stored array. It holds no open handle, so that it can be sent to a worker."""

    path: Path
    axes: str
    shape: tuple[int, ...]
    dtype: np.dtype
    nodata: float | None
    is_volume: bool
    # The array, if it lies in a single file and not in a Zarr store.
    in_file: InFile | None = None

    @property
    def space(self) -> str:
        return "ZYX" if self.is_volume else "YX"

    def array(self, mode: str = "r") -> Any:
        return self.in_file or require("zarr", "Zarr").open_array(self.path, mode=mode)

    def sizes(self, values: tuple[int, ...] | None = None) -> list[int]:
        """The entries of the shape, or of other values by axis, that belong to space."""
        return [layout.size_of(axis, self.axes, values or self.shape) for axis in self.space]

    def within(self, pages: Region, spans: Region) -> Region:
        """The region with the page axes of `pages`, at these spans of space."""
        named = dict(zip(self.space, spans, strict=True))
        return tuple(named.get(axis, span) for axis, span in zip(self.axes, pages, strict=True))

    def read(self, region: Region) -> tuple[Tensor, Tensor]:
        """The pixels `(pages, C, ...)` of a region, and where they are known."""
        with naming(self.path):
            stored = self.array()[region]
        planes = layout.to_planes(stored, self.axes, self.is_volume)
        pages = planes.reshape(-1, *self.sizes(stored.shape), planes.shape[-1])
        pixels = as_pixels(np.moveaxis(pages, -1, 1))
        return pixels, measured(pixels, self.nodata, self.dtype)

    def write(self, region: Region, pixels: Tensor) -> int:
        """Returns how many values the file's scaling has clipped."""
        shape = tuple(len(range(n)[span]) for n, span in zip(self.shape, region, strict=True))
        planes = quantised(pixels.movedim(1, -1).numpy(), self.dtype, nodata=self.nodata)
        with naming(self.path):
            self.array("r+")[region] = layout.from_planes(planes, self.axes, shape, self.is_volume)
        return 0 if self.in_file is None else self.in_file.count_clipped(planes)


@dataclass(frozen=True)
class Page:
    """One page as an array `(1, C, ...)` that can be sliced in space, and is read on conversion to NumPy."""

    volume: Volume
    place: Region
    spans: tuple[range, ...]

    @staticmethod
    def at(volume: Volume, place: Region) -> "Page":
        return Page(volume, place, tuple(map(range, volume.sizes())))

    @property
    def shape(self) -> tuple[int, ...]:
        return (1, layout.size_of("S", self.volume.axes, self.volume.shape), *map(len, self.spans))

    @property
    def channel(self) -> int:
        return self.place[self.volume.axes.index("C")].start if "C" in self.volume.axes else 0

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return np.promote_types(self.volume.dtype, np.float32)

    def __len__(self) -> int:
        return 1

    def __getitem__(self, key: Any) -> "Page":
        if key == slice(0, 1):
            return self
        return replace(self, spans=tuple(span[cut] for span, cut in zip(self.spans, key[1:], strict=True)))

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        region = self.volume.within(self.place, tuple(slice(span.start, span.stop) for span in self.spans))
        return with_gaps(*self.volume.read(region)).numpy()
