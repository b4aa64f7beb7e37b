"""Writing TIFF, in the dialect that the picture came from."""

import re
import uuid
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .. import axes as layout
from .. import photo
from ..features import AXES, NODATA, VOXEL_SIZE
from ..picture import Picture
from ..samples import BIT_DEPTH, to_array
from ..units import Metadata
from . import ome, tags
from .reading import DESCRIPTION, IMAGEJ, LOOKUP_TABLE, PREMULTIPLIED, STORAGE, STRAIGHT, Photometric, Storage, inverted

# Offsets have 32 bits in a classic TIFF. The margin is for its tags, and for noise that compression enlarges.
LARGEST_CLASSIC = 2**32 - 2**26
_IMAGEJ_AXES = "TZCYXS"
_IMAGEJ_TYPES = ("uint8", "uint16", "int16", "float32")
# tifffile derives these from the array.
_IMAGEJ_SIZES = ("images", "channels", "slices", "frames")
_UUID = re.compile(r"urn:uuid:[0-9a-fA-F-]{36}")


class _Output:
    """A picture as TIFF stores it, with the options and the kept features that all dialects share."""

    def __init__(self, picture: Picture) -> None:
        self.picture = picture
        storage = picture.native.get(STORAGE, Storage())
        array, self.axes = to_array(picture)
        array = layout.turned(array, self.axes, storage.orientation, back=True)
        self.array = inverted(array, self.axes, picture.bits) if storage.is_inverted else array
        self.colours = layout.size_of("S", self.axes, array.shape)
        if self.colours > 1 and not self.axes.endswith(("SYX", "YXS")):
            self.array, self.axes = layout.colour_last(self.array, self.axes)
        self.is_big = array.nbytes > LARGEST_CLASSIC
        extra, self.kept = tags.to_write(picture, self.is_big)
        if storage.orientation != 1:
            extra.append((photo.ORIENTATION, 3, 1, storage.orientation, False))
        self.kept |= {BIT_DEPTH, NODATA, photo.ALPHA, photo.PROFILE, photo.RESOLUTION}
        if tags.GEO in picture.native:
            self.kept.add(VOXEL_SIZE)
        self.options = self._colour_options(storage) | {
            "extratags": extra,
            "resolution": storage.resolution or picture.dpi,
            "resolutionunit": storage.resolution_unit or ("inch" if picture.dpi else None),
            "iccprofile": picture.icc_profile,
        }
        # Packed depths cannot be compressed.
        self.options |= {"bitspersample": picture.bits} if picture.bits else {"compression": "zlib"}

    def _colour_options(self, storage: Storage) -> Metadata:
        picture = self.picture
        channels = picture.pixels.shape[1]
        photometric = Photometric.WHITE_IS_ZERO if storage.is_inverted else Photometric.GREY
        extras = [0] * (channels - 1)
        if picture.cmyk or channels == 3:
            photometric = Photometric.INKS if picture.cmyk else Photometric.RGB
            extras = extras[3:]
        if picture.alpha is not None:
            extras.append(PREMULTIPLIED if picture.native.get(".premultiplied") else STRAIGHT)
        options: Metadata = {"photometric": int(photometric), "extrasamples": extras or None}
        if self.colours > 1:
            options["planarconfig"] = "contig" if self.axes.endswith("S") else "separate"
        table = picture.native.get(LOOKUP_TABLE)
        if table is not None and picture.dtype.kind == "u" and table.shape[1] == 256**picture.dtype.itemsize:
            options |= {"photometric": int(Photometric.PALETTE), "colormap": table}
            self.kept.add(LOOKUP_TABLE)
        return options

    def save(self, file: BinaryIO, array: np.ndarray, **options: Any) -> None:
        import tifffile

        tifffile.imwrite(file, array, byteorder="<", bigtiff=self.is_big, **self.options | options)
        if photo.EXIF in self.kept and photo.EXIF in self.picture.native:
            tags.append_exif(file, self.picture)

    def original_ome(self) -> ome.SourceXml | None:
        """The OME metadata that the picture came with, if it still describes it."""
        original = self.picture.native.get(ome.METADATA)
        fits = original is not None and (original.axes, original.shape) == (self.axes, self.array.shape)
        return original if fits and self.array.dtype.name in ome.TYPES else None

    def planes(self) -> np.ndarray:
        inner = len(self.axes) - len(layout.page_positions(self.axes, volume=False))
        return self.array.reshape(-1, *self.array.shape[-inner:])


def _as_ome(file: BinaryIO, output: _Output) -> set[str] | None:
    original = output.original_ome()
    xml = original and ome.rewritten(original, output.array.dtype)
    if xml:
        output.save(file, output.planes(), description=xml, metadata=None, ome=False)
        return {ome.METADATA, AXES, VOXEL_SIZE}
    array, axes = layout.colour_last(output.array, output.axes)
    if array.dtype.name not in ome.TYPES or "Y" not in axes or axes.count(layout.UNNAMED) > 1:
        return None
    if output.colours > 1:
        output.options["planarconfig"] = "contig"
    output.save(file, array, metadata=ome.new_metadata(output.picture, axes), ome=True)
    return {AXES, VOXEL_SIZE}


def _as_imagej(file: BinaryIO, output: _Output) -> set[str] | None:
    metadata = {key: value for key, value in output.picture.native[IMAGEJ].items() if key not in _IMAGEJ_SIZES}
    axes = output.axes if "Z" in output.axes else output.axes.replace(layout.UNNAMED, "Z")
    wanted = _IMAGEJ_AXES[: None if output.colours > 1 else -1]
    array = layout.in_order(output.array, axes, wanted)
    if array is None or output.is_big or array.dtype.name not in _IMAGEJ_TYPES:
        return None
    if isinstance(metadata.get("Labels"), str):
        metadata["Labels"] = [metadata["Labels"]]
    # ImageJ colours deep images by a table of 256 entries too.
    table = output.picture.native.get(LOOKUP_TABLE)
    planar = "contig" if output.colours > 1 else None
    output.save(file, array, imagej=True, metadata=metadata | {"axes": wanted}, colormap=table, planarconfig=planar)
    return {IMAGEJ, AXES, VOXEL_SIZE, LOOKUP_TABLE}


def _as_plain(file: BinaryIO, output: _Output) -> set[str]:
    description = output.picture.native.get(DESCRIPTION, {})
    if isinstance(description, str):
        output.save(file, output.array, description=description.encode(), metadata={"axes": output.axes}, ome=False)
    else:
        output.save(file, output.array, metadata=description | {"axes": output.axes}, ome=False)
    return {DESCRIPTION, AXES}


def write(file: BinaryIO, picture: Picture, as_ome: bool = False) -> set[str]:
    output = _Output(picture)
    native = picture.native
    kept = None
    if IMAGEJ in native and ome.METADATA not in native and not as_ome:
        kept = _as_imagej(file, output)
    # OME is the one dialect that holds any voxel size, in a file of any size.
    needs_ome = picture.spacing is not None and VOXEL_SIZE not in output.kept
    if kept is None and (as_ome or needs_ome or ome.METADATA in native):
        kept = _as_ome(file, output)
    return output.kept | (_as_plain(file, output) if kept is None else kept)


write_ome = partial(write, as_ome=True)


def writers_of_set(picture: Picture, folder: Path) -> dict[str, Callable[[BinaryIO, Picture], set[str]]]:
    """By name, the writer of each file of a dataset that was read from several in `folder`."""
    import tifffile

    output = _Output(picture)
    original = output.original_ome()
    if original is None:
        raise ValueError("it no longer fits the OME metadata of its files; give its first file alone as the input")
    planes = output.planes()
    contents: dict[str, dict[int, int]] = defaultdict(dict)
    for plane, (name, page) in enumerate(original.homes):
        contents[name][page] = plane
    # The files find each other by these, so the copies need their own.
    identifiers: dict[str, str] = defaultdict(lambda: uuid.uuid4().urn)

    def write_part(name: str, file: BinaryIO, _: Picture) -> set[str]:
        with tifffile.TiffFile(folder / name) as source:
            xml = _UUID.sub(lambda found: identifiers[found[0]], source.pages.first.description)
        xml = re.sub(r'Type="[a-z0-9-]+"(?=[^<]*Size[XYZCT]=)', f'Type="{ome.TYPES[planes.dtype.name]}"', xml)
        own = planes[[contents[name][page] for page in range(len(contents[name]))]]
        xml = xml.replace('BigEndian="true"', 'BigEndian="false"')
        output.save(file, own, description=ome.of_part(xml, original), metadata=None, ome=False)
        return output.kept | {ome.METADATA, AXES, VOXEL_SIZE}

    return {name: partial(write_part, name) for name in contents}
