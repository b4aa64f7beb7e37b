"""What is known of a whole file or array, and so of each of its pages."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from ...io import axes as layout
from ...io import in_place, nifti, photo, zarr_store
from ...io.picture import COMPRESSION, Picture, extremes, is_shallow
from ...io.tiff import ome, reading, tags
from ...io.units import Spacing
from ...layers.restorer.jpeg import Compression
from ..notes import Note
from ..options import HEADER, TaskOptions
from .missing import with_gaps

# Voxel sizes within this share of each other are equal.
_EQUAL = 0.01
# The metadata of the formats that instruments write, whose values are linear.
_SCIENTIFIC = {ome.METADATA, reading.IMAGEJ, tags.GEO, in_place.ORIGINAL, nifti.AFFINE, zarr_store.METADATA}


def _may_be_encoded(picture: Picture) -> bool:
    if picture.dtype.kind != "u" or picture.cmyk or picture.spacing is not None or _SCIENTIFIC & picture.native.keys():
        return False
    is_deep_photograph = picture.scale == 1 and (picture.pixels.shape[1] == 3 or picture.icc_profile is not None)
    return is_shallow(picture.dtype, picture.bits) or is_deep_photograph


def limits_of(dtype: np.dtype) -> tuple[float, float] | None:
    return {"u": (0.0, 1.0), "i": (-1.0, 1.0)}.get(dtype.kind)


class Source(NamedTuple):
    # The range that the data uses, and the value at which it may be clipped.
    scale: float = 1.0
    ceiling: float = 1.0
    # The least and the largest value that its type can hold, if that is one of integers.
    limits: tuple[float, float] | None = None
    # How many of its pages are channels of one picture.
    channels: int = 1
    # How many values it has in all.
    size: int = 0
    # The voxel size that its header gives.
    voxel: Spacing | None = None
    unit: str | None = None
    # What a JPEG file says of itself.
    compression: Compression | None = None
    # Whether its values may lie on a photograph's curve, and whether it names the camera that took it.
    may_be_encoded: bool = False
    is_from_camera: bool = False
    # For the model, relative to the finest axis. None for square pixels.
    spacing: tuple[float, ...] | None = None
    notes: tuple[str, ...] = ()

    @staticmethod
    def of(picture: Picture, options: TaskOptions) -> "Source":
        is_full = is_shallow(picture.dtype, picture.bits)
        stored = picture.native.get(COMPRESSION)
        source = Source(
            # Not every model's weight grows in proportion to the data, so one in the data's units stays so.
            scale=1.0 if options.is_absolute and not options.is_automatic else picture.scale,
            ceiling=1.0 if is_full else extremes(with_gaps(picture.pixels, picture.known))[1],
            limits=limits_of(picture.dtype),
            channels=layout.size_of("C", picture.axes or "", picture.shape or ()),
            size=picture.pixels.numel(),
            voxel=picture.spacing,
            unit=picture.unit,
            compression=stored and Compression(torch.tensor(stored[0].copy())[None], *stored[1:]),
            may_be_encoded=_may_be_encoded(picture),
            is_from_camera=photo.names_camera(picture),
        )
        return source.with_spacing(options, has_slices=options.volume and picture.pixels.shape[2] > 1)

    def with_spacing(self, options: TaskOptions, has_slices: bool) -> "Source":
        """This source with the spacing that was asked for, or with a note if the header's goes unused."""
        asked: Any = options.spacing
        is_given = asked not in (None, HEADER)
        steps = list(asked if is_given else self.voxel or ())[-3 if has_slices else -2 :]
        known = [step for step in steps if step is not None]
        if asked is not None and len(known) < 2 + has_slices:
            place = "{spacing} gives" if is_given else "its header gives"
            raise ValueError(Note(f"{place} no voxel size{' along Z' * bool(known)}; write it as {{spacing:Z,Y,X}}"))
        if not known or math.isclose(min(known), max(known), rel_tol=0 if is_given else _EQUAL):
            return self
        if asked is None:
            size = " × ".join(f"{step:.4g}" for step in known) + (f" {self.unit}" if self.unit else "")
            note = Note("its voxel size is {size}, but was taken as equal; {spacing:header} uses it", size=size)
            return self._replace(notes=(note,))
        relative = tuple(step / min(known) for step in known)
        return self._replace(spacing=(1.0, *relative) if options.volume and not has_slices else relative)
