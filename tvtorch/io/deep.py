"""Formats of more than 8 bits, which Pillow would cut: JPEG 2000, AVIF and others through imagecodecs, and Netpbm."""

import re
from pathlib import Path
from typing import BinaryIO

import numpy as np

from . import photo, pillow
from .axes import MOST_COLOURS
from .features import AXES
from .picture import Picture, check_size
from .samples import BIT_DEPTH, check_single, for_display, to_planes
from .stored import Stored, with_colour_axis
from .units import Metadata

_CODECS = ("jpeg2k", "jpegxl", "rgbe")
# How the files of three more begin, for which the checks of imagecodecs answer None.
_SIGNATURES = {"avif": rb"....ftypavi[fs]", "jpegxr": rb"II\xbc", "jpegls": rb"\xff\xd8\xff(\xf7|\xe8..SPIFF)"}
# Pillow reads the headers of these, so their size is known before decoding.
_WITH_HEADER = ("JPEG2000", "AVIF")
NETPBM_SIGNATURE = re.compile(rb"P[1-7Ff]\s")
_DEEPEST_AVIF = 12
_LARGEST_VALUE = ".maxval"


def codec_of(head: bytes) -> str | None:
    import imagecodecs

    found = [codec for codec in _CODECS if getattr(imagecodecs, f"{codec}_check")(head)]
    found += [codec for codec, start in _SIGNATURES.items() if re.match(start, head, re.DOTALL)]
    return next(iter(found), None)


def read(path: Path, max_pixels: int) -> Stored:
    import imagecodecs

    data = path.read_bytes()
    codec = codec_of(data)
    found: Metadata = {"native": {"embedded metadata": True}}
    frames = None
    with pillow.opened(path, _WITH_HEADER) as image:
        if image is not None:
            frames = getattr(image, "n_frames", 1)
            check_size((frames, *image.size), max_pixels, len(image.getbands()))
            found = pillow.description(image.info)
    array = getattr(imagecodecs, f"{codec}_decode")(data)
    if frames is None:
        is_stack = array.ndim == 4 or (array.ndim == 3 and array.shape[-1] > MOST_COLOURS)
        frames = len(array) if is_stack else 1
    array, axes = with_colour_axis(array, "TYX" if frames > 1 else "YX")
    colours = array.shape[-1] if "S" in axes else 1
    check_size((array.size // colours,), max_pixels, colours)
    return Stored(array, axes, has_alpha=colours in (2, 4), **found)


def write_jpeg2000(container: str, file: BinaryIO, picture: Picture) -> set[str]:
    import imagecodecs

    if picture.dtype in (np.int8, np.int16) and not picture.cmyk:
        check_single(picture, "JPEG 2000")
        plane = to_planes(picture)[0]
        kept = {BIT_DEPTH}
    else:
        plane, kept = for_display(picture, "JPEG 2000", 16)
    plane = plane[..., 0] if plane.shape[2] == 1 else plane
    file.write(imagecodecs.jpeg2k_encode(plane, codecformat=container, reversible=True, planar=False))
    return kept | {photo.ALPHA}


def write_avif(file: BinaryIO, picture: Picture) -> set[str]:
    """Writes AVIF without loss, in up to 12 bits."""
    import imagecodecs

    if picture.dtype == np.uint8 and len(picture.pixels) > 1 and (picture.axes or "").startswith("TYX"):
        planes, kept = to_planes(picture), {BIT_DEPTH, AXES}
    else:
        planes, kept = for_display(picture, "AVIF", 16)
    if planes.max() >= 1 << _DEEPEST_AVIF:
        planes, kept = planes >> (16 - _DEEPEST_AVIF), set()
    bits = 8 if planes.dtype == np.uint8 else 10 if planes.max() < 1 << 10 else _DEEPEST_AVIF
    planes = planes[..., 0] if planes.shape[2:] == (1,) else planes
    file.write(imagecodecs.avif_encode(planes, level=imagecodecs.AVIF.QUALITY.LOSSLESS, bitspersample=bits))
    return kept | {photo.ALPHA}


def read_netpbm(path: Path, max_pixels: int) -> Stored:
    import netpbmfile

    with netpbmfile.NetpbmFile(path) as file:
        check_size((file.frames, file.height, file.width), max_pixels, file.depth)
        array = file.asarray()
    # In a bitmap, 1 is black.
    array = ~array if file.magicnumber in ("P1", "P4") else array
    # Floats are stored from the bottom row up.
    array = np.flip(array, file.axes.index("Y")) if array.dtype.kind == "f" else array
    bits = file.maxval.bit_length() if array.dtype.kind == "u" and file.maxval < 128 else None
    native = {_LARGEST_VALUE: file.maxval if array.dtype.kind == "u" else None}
    has_alpha = file.tupltype.endswith("ALPHA")
    return Stored(array, file.axes.replace("I", "Q"), has_alpha, native=native, bits=bits)


def write_netpbm(file: BinaryIO, picture: Picture) -> set[str]:
    import netpbmfile

    if picture.alpha is not None:
        raise ValueError("Netpbm cannot hold the alpha channel; write a .png or .tif file")
    plane, kept = for_display(picture, "Netpbm", 16)
    largest = picture.native.get(_LARGEST_VALUE)
    if largest is None:
        largest = np.iinfo(plane.dtype).max
    else:
        plane = to_planes(picture)[0].clip(max=largest)
    if plane.shape[2] > 1:
        netpbmfile.imwrite(file, plane, magicnumber="P6", maxval=largest)
    elif picture.dtype.kind == "b":
        netpbmfile.imwrite(file, plane[..., 0] <= largest // 2, magicnumber="P4")
    else:
        netpbmfile.imwrite(file, plane[..., 0], magicnumber="P5", maxval=largest)
    return kept
