"""JPEG, through Pillow."""

import struct
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from . import axes as layout
from . import photo
from .picture import COMPRESSION, Picture, check_size
from .samples import frames_for_display
from .stored import Stored, with_colour_axis

# The check of imagecodecs refuses valid files that begin with a profile or a comment.
SIGNATURE = b"\xff\xd8\xff"
_MODES = {1: "L", 3: "RGB", 4: "CMYK"}
_SIDE = 8
_COMMENT = "JPEG comment"
# The hint that the pages are the views of a multi-picture file (MPO), and the tag that lists those.
_VIEWS = ".mpo"
_PICTURES = 0xB002
# IPTC is this resource in Photoshop's segment.
_IPTC_RESOURCE = 0x0404
_PHOTOSHOP_MARKER = b"\xff\xed"
# A segment holds 64 KB, less its headers.
_LARGEST_SEGMENT = 65_500


def _compression(image: Any, orientation: int) -> tuple[np.ndarray, tuple[int, ...], tuple[int, ...]] | None:
    """The upright picture's quantiser steps for a white of 1, its subsampling, and where blocks begin."""
    names, across, down, tables = zip(*image.layer, strict=True)
    is_rgb = len(names) == 3 and (image.info.get("adobe_transform") == 0 or bytes(names) == b"RGB")
    # A lossless file has no tables.
    if image.mode not in ("L", "RGB") or is_rgb or not image.quantization or {*across[1:], *down[1:]} - {1}:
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


def _frames(image: Any, max_pixels: int) -> tuple[list[np.ndarray], bool]:
    """The views of a multi-picture file, and whether it has others of another size. Its previews are neither."""
    from PIL import MpoImagePlugin

    check_size(image.size, max_pixels)
    frames = [np.asarray(image)]
    if "mp" not in image.info:
        return frames, False
    # A damaged index is no reason to refuse the first picture.
    with suppress(SyntaxError, ValueError, TypeError, OSError), MpoImagePlugin.MpoImageFile(image.filename) as others:
        kinds = [entry["Attribute"]["MPType"] for entry in others.mpinfo[_PICTURES]]  # type: ignore[index]
        views = [index for index, kind in enumerate(kinds) if index and "Thumbnail" not in kind]
        check_size((1 + len(views), *image.size), max_pixels)
        for index in views:
            others.seek(index)
            frames += [np.asarray(others)] if (others.size, others.mode) == (image.size, image.mode) else []
        return frames, len(frames) <= len(views)
    return frames, True


def read(path: Path, max_pixels: int) -> Stored:
    from PIL import JpegImagePlugin

    # Not `Image.open`, which applies a global pixel limit of its own.
    with JpegImagePlugin.JpegImageFile(path) as image:
        frames, has_others = _frames(image, max_pixels)
    array, axes = with_colour_axis(*((frames[0], "YX") if len(frames) == 1 else (np.stack(frames), "QYX")))
    info = image.info
    orientation, native = photo.upright(info.get("exif"), info.get("xmp"))
    iptc = photo.iptc_without_preview(info.get("photoshop", {}).get(_IPTC_RESOURCE))
    native |= {photo.IPTC: iptc, _COMMENT: info.get("comment"), "further pictures of other sizes": has_others or None}
    native |= {COMPRESSION: _compression(image, orientation)} if len(frames) == 1 else {_VIEWS: True}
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
    planes, kept = frames_for_display(picture, "JPEG", 8, _VIEWS in picture.native, inks=True)
    image, *others = (Image.frombytes(_MODES[x.shape[2]], x.shape[1::-1], x.tobytes()) for x in planes)
    options = photo.pillow_options(picture, inks=True) | ({"save_all": True, "append_images": others} if others else {})
    for keyword, name in (("exif", photo.EXIF), ("xmp", photo.XMP), ("extra", photo.IPTC), ("comment", _COMMENT)):
        options.pop(keyword, None)
        value = picture.native.get(name)
        if value and len(value) <= _LARGEST_SEGMENT:
            options[keyword] = _iptc_segment(value) if name == photo.IPTC else value
            kept.add(name)
    image.save(file, "MPO" if others else "JPEG", quality=95, subsampling=0, **options)
    return kept | {photo.PROFILE, photo.RESOLUTION}
