"""JPEG, through Pillow."""

import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from . import axes as layout
from . import photo
from .picture import Picture, check_size
from .samples import for_display
from .stored import Stored, with_colour_axis

# The check of imagecodecs refuses valid files that begin with a profile or a comment.
SIGNATURE = b"\xff\xd8\xff"
_MODES = {1: "L", 3: "RGB", 4: "CMYK"}
# The hint in `Picture.native` that says how the file was quantised.
COMPRESSION = ".compression"
_SIDE = 8
_COMMENT = "JPEG comment"
# IPTC is this resource in Photoshop's segment.
_IPTC_RESOURCE = 0x0404
_PHOTOSHOP_MARKER = b"\xff\xed"
# A segment holds 64 KB, less its headers.
_LARGEST_SEGMENT = 65_500


def _compression(image: Any, orientation: int) -> tuple[np.ndarray, tuple[int, ...], tuple[int, ...]] | None:
    """The upright picture's quantiser steps for a white of 1, its subsampling, and where blocks begin."""
    names, across, down, tables = zip(*image.layer, strict=True)
    is_rgb = image.info.get("adobe_transform") == 0 or bytes(names) == b"RGB"
    if image.mode not in ("L", "RGB") or is_rgb or {*across[1:], *down[1:]} - {1}:
        return None
    subsampling = (down[0], across[0]) if len(names) == 3 else (1, 1)
    steps = np.array([image.quantization[index] for index in tables], np.float32).reshape(-1, _SIDE, _SIDE) / 255
    sides = image.size[::-1]
    if layout.swaps_sides(orientation):
        steps, subsampling, sides = steps.swapaxes(1, 2), subsampling[::-1], sides[::-1]
    # An axis that is turned around begins with the part of a block that it ended with.
    corner = layout.turned(np.array([[True, False], [False, False]]), "YX", orientation).nonzero()
    origin = tuple(int(end[0]) * n % (_SIDE * step) for end, n, step in zip(corner, sides, subsampling, strict=True))
    return steps.clip(min=1 / 255), subsampling, origin


def read(path: Path, max_pixels: int) -> Stored:
    from PIL import JpegImagePlugin

    # Not `Image.open`, which applies a global pixel limit of its own.
    with JpegImagePlugin.JpegImageFile(path) as image:
        check_size(image.size, max_pixels)
        array, axes = with_colour_axis(np.asarray(image), "YX")
    info = image.info
    orientation, native = photo.upright(info.get("exif"), info.get("xmp"))
    native |= {photo.IPTC: info.get("photoshop", {}).get(_IPTC_RESOURCE), _COMMENT: info.get("comment")}
    native[COMPRESSION] = _compression(image, orientation)
    return Stored(
        array,
        axes,
        orientation=orientation,
        native=native,
        cmyk=image.mode == "CMYK",
        icc_profile=info.get("icc_profile"),
        dpi=tuple(map(float, info["dpi"])) if info.get("dpi") else None,
    )


def _iptc_segment(iptc: bytes) -> bytes:
    body = b"Photoshop 3.0\x008BIM" + struct.pack(">HHI", _IPTC_RESOURCE, 0, len(iptc)) + iptc + bytes(len(iptc) % 2)
    return _PHOTOSHOP_MARKER + struct.pack(">H", len(body) + 2) + body


def write(file: BinaryIO, picture: Picture) -> set[str]:
    from PIL import Image

    if picture.alpha is not None:
        raise ValueError("JPEG cannot hold the alpha channel; write a .png or .tif file")
    plane, kept = for_display(picture, "JPEG", 8, inks=True)
    image = Image.frombytes(_MODES[plane.shape[2]], plane.shape[1::-1], plane.tobytes())
    options = photo.pillow_options(picture, inks=True)
    for keyword, name in (("exif", photo.EXIF), ("xmp", photo.XMP), ("extra", photo.IPTC), ("comment", _COMMENT)):
        options.pop(keyword, None)
        value = picture.native.get(name)
        if value and len(value) <= _LARGEST_SEGMENT:
            options[keyword] = _iptc_segment(value) if name == photo.IPTC else value
            kept.add(name)
    image.save(file, "JPEG", quality=95, subsampling=0, **options)
    return kept | {photo.PROFILE, photo.RESOLUTION}
