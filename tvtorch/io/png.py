"""PNG, through libpng. Its ancillary chunks are carried over by hand, since the codec drops them."""

import itertools
import struct
import zlib
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

import numpy as np

from . import photo, pillow
from .features import AXES
from .picture import Picture, check_size
from .samples import BIT_DEPTH, frames_for_display, to_planes
from .stored import Stored, with_colour_axis

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_CARRIED = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"tEXt", b"zTXt", b"iTXt")
_CHUNKS = "PNG text and colour chunks"
# XMP is uncompressed international text under this keyword, with no language.
_XMP_HEADER = b"XML:com.adobe.xmp\0\0\0\0\0"
# The signature and the IHDR chunk.
_HEADER_END = 33
_INCH = 0.0254
# A frame's seconds are a fraction of two numbers up to this.
_LARGEST_DELAY = 0xFFFF
# ImageMagick keeps EXIF and other metadata, previews included, as text under such keywords.
_PACKED = (b"Raw profile type", b"XML:com.adobe.xmp")
_LARGEST_PROFILE = 1 << 26


def _chunks(data: bytes) -> Iterator[tuple[bytes, memoryview]]:
    position = len(SIGNATURE)
    kind = b""
    while kind != b"IEND":
        if position + 12 > len(data):
            raise ValueError("the file is truncated")
        size, kind = struct.unpack_from(">I4s", data, position)
        yield kind, memoryview(data)[position + 8 : position + 8 + size]
        position += size + 12


def _chunk(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def read(path: Path, max_pixels: int) -> Stored:
    import imagecodecs

    data = path.read_bytes()
    if len(data) < _HEADER_END:
        raise ValueError("the file is truncated")
    width, height, depth, colour_type = struct.unpack_from(">IIBB", data, 16)
    check_size((height, width), max_pixels)
    chunks = [(kind, bytes(body)) for kind, body in _chunks(data) if kind != b"IDAT"]
    named = dict(chunks)
    if b"acTL" in named and depth > 8:
        raise ValueError("it is an animated PNG of 16 bits, which Pillow would cut to 8; convert it to TIFF")
    if b"acTL" in named:
        return pillow.read(path, max_pixels)
    samples, axes = with_colour_axis(imagecodecs.png_decode(data), "YX")
    bits = depth if depth < 8 and colour_type == 0 and axes == "YX" else None
    profile = None
    dpi = None
    if b"iCCP" in named:
        profile = zlib.decompressobj().decompress(named[b"iCCP"].partition(b"\0")[2][1:], _LARGEST_PROFILE)
    if named.get(b"pHYs", b"").endswith(b"\1"):
        dpi = tuple(n * _INCH for n in struct.unpack_from(">II", named[b"pHYs"]))
    carried = [(kind, body) for kind, body in chunks if kind in _CARRIED or (kind == b"pHYs" and dpi is None)]
    xmp = next((body for kind, body in carried if kind == b"iTXt" and body.startswith(_XMP_HEADER)), None)
    orientation, native = photo.upright(named.get(b"eXIf"), xmp and xmp.removeprefix(_XMP_HEADER))
    packed = [body for _, body in carried if body.startswith(_PACKED)]
    native["metadata that is packed into text"] = any(body != xmp for body in packed) or None
    return Stored(
        samples if bits is None else samples >> (8 - bits),
        axes,
        has_alpha=samples.shape[2:] in ((2,), (4,)),
        orientation=orientation,
        native=native | {_CHUNKS: [chunk for chunk in carried if chunk[1] not in packed] or None},
        bits=bits,
        icc_profile=profile,
        dpi=dpi,
    )


def _encode_shallow(samples: np.ndarray, bits: int) -> bytes:
    """Grey of 1, 2 or 4 bits, which the codec cannot write."""
    rows = np.packbits(np.unpackbits(samples, axis=2)[..., 8 - bits :].reshape(len(samples), -1), axis=1)
    header = struct.pack(">IIBBBBB", samples.shape[1], len(samples), bits, 0, 0, 0, 0)
    body = zlib.compress(np.pad(rows, ((0, 0), (1, 0))).tobytes())
    return SIGNATURE + _chunk(b"IHDR", header) + _chunk(b"IDAT", body) + _chunk(b"IEND", b"")


def _animated(files: list[bytes], timing: pillow.Timing) -> bytes:
    """PNG files of one size as the frames of one. Pillow would merge equal frames, and imagecodecs has one duration."""
    sequence = itertools.count()
    chunks = [(b"acTL", struct.pack(">II", len(files) - timing.durations.count(None), timing.plays))]
    for index, (data, duration) in enumerate(zip(files, timing.durations, strict=True)):
        if duration is not None:
            most = _LARGEST_DELAY // (1 + int(duration) // 1000)
            delay = (Fraction(duration) / 1000).limit_denominator(max(most, 1)).as_integer_ratio()
            # The whole frame replaces the one before.
            chunks.append((b"fcTL", struct.pack(">I8sIIHHBB", next(sequence), data[16:24], 0, 0, *delay, 0, 0)))
        pixels = b"".join(body for kind, body in _chunks(data) if kind == b"IDAT")
        chunks.append((b"fdAT", struct.pack(">I", next(sequence)) + pixels) if index else (b"IDAT", pixels))
    return files[0][:_HEADER_END] + b"".join(_chunk(*chunk) for chunk in chunks) + _chunk(b"IEND", b"")


def write(file: BinaryIO, picture: Picture) -> set[str]:
    import imagecodecs

    timing = pillow.timing_of(picture)
    planes, kept = frames_for_display(picture, "PNG", 16, timing is not None)
    plane = planes[0]
    bits = 1 if picture.dtype.kind == "b" else picture.bits
    if bits in (1, 2, 4) and plane.shape[2] == 1:
        data = _encode_shallow(to_planes(picture, np.dtype(np.uint8), bits)[0], bits)
        kept.add(BIT_DEPTH)
    else:
        files = [bytes(imagecodecs.png_encode(x[..., 0] if x.shape[2] == 1 else x)) for x in planes]
        data = files[0] if timing is None else _animated(files, timing)
        kept |= set() if timing is None else {pillow.TIMING, AXES}
    chunks = list(picture.native.get(_CHUNKS, []))
    if picture.icc_profile and not picture.cmyk:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc_profile)))
        kept.add(photo.PROFILE)
    if picture.dpi:
        chunks.append((b"pHYs", struct.pack(">IIB", *[round(n / _INCH) for n in picture.dpi], 1)))
    if photo.EXIF in picture.native:
        chunks.append((b"eXIf", picture.native[photo.EXIF].removeprefix(photo.EXIF_PREFIX)))
    if photo.XMP in picture.native:
        chunks.append((b"iTXt", _XMP_HEADER + picture.native[photo.XMP]))
    file.write(data[:_HEADER_END] + b"".join(_chunk(*chunk) for chunk in chunks) + data[_HEADER_END:])
    return kept | {_CHUNKS, photo.ALPHA, photo.EXIF, photo.XMP, photo.RESOLUTION}
