"""PNG, through libpng. Its ancillary chunks are carried over by hand, since the codec drops them."""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .picture import Picture, check_size, for_display, from_samples, to_samples

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_CARRIED = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"tEXt", b"zTXt", b"iTXt", b"eXIf")
_INCH = 0.0254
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


def read(path: Path, max_pixels: int) -> Picture:
    import imagecodecs

    data = path.read_bytes()
    if len(data) < 33:
        raise ValueError("the file is truncated")
    width, height, depth, colour_type = struct.unpack_from(">IIBB", data, 16)
    check_size((height, width), max_pixels)
    chunks = [(kind, bytes(body)) for kind, body in _chunks(data) if kind != b"IDAT"]
    named = dict(chunks)
    if b"acTL" in named:
        raise ValueError("it is an animated PNG, whose other frames would be lost; convert it to a multi-page TIFF")
    samples = imagecodecs.png_decode(data).reshape(1, height, width, -1)
    bits = depth if depth < 8 and colour_type == 0 and samples.shape[3] == 1 else None
    profile = None
    dpi = None
    if b"iCCP" in named:
        profile = zlib.decompressobj().decompress(named[b"iCCP"].partition(b"\0")[2][1:], _LARGEST_PROFILE)
    if named.get(b"pHYs", b"").endswith(b"\1"):
        dpi = tuple(n * _INCH for n in struct.unpack_from(">II", named[b"pHYs"]))
    carried = [(kind, body) for kind, body in chunks if kind in _CARRIED or (kind == b"pHYs" and dpi is None)]
    samples = samples if bits is None else samples >> (8 - bits)
    return from_samples(
        samples, bits, samples.shape[3] in (2, 4), icc_profile=profile, dpi=dpi, _native={"png": carried}
    )


def _encode_shallow(samples: np.ndarray, bits: int) -> bytes:
    """Grey of 1, 2 or 4 bits, which the codec cannot write."""
    rows = np.packbits(np.unpackbits(samples, axis=2)[..., 8 - bits :].reshape(len(samples), -1), axis=1)
    header = struct.pack(">IIBBBBB", samples.shape[1], len(samples), bits, 0, 0, 0, 0)
    body = zlib.compress(np.pad(rows, ((0, 0), (1, 0))).tobytes())
    return SIGNATURE + _chunk(b"IHDR", header) + _chunk(b"IDAT", body) + _chunk(b"IEND", b"")


def _without_inks(picture: Picture) -> Picture:
    if not picture.cmyk:
        return picture
    return replace(
        picture,
        pixels=(1 - picture.pixels[:, :3]) * (1 - picture.pixels[:, 3:]),
        cmyk=False,
        icc_profile=None,
    )


def write(file: BinaryIO, picture: Picture) -> None:
    import imagecodecs

    picture = _without_inks(for_display(picture, "PNG"))
    bits = 1 if picture.dtype.kind == "b" else picture.bits
    if bits in (1, 2, 4) and picture.pixels.shape[1] == 1 and picture.alpha is None:
        data = _encode_shallow(to_samples(picture, np.dtype(np.uint8), bits)[0], bits)
    else:
        samples = to_samples(picture, np.dtype(np.uint8 if picture.dtype.itemsize == 1 else np.uint16))[0]
        data = bytes(imagecodecs.png_encode(samples[..., 0] if samples.shape[2] == 1 else samples))
    chunks = list(picture.native.get("png", []))
    if picture.icc_profile:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc_profile)))
    if picture.dpi:
        chunks.append((b"pHYs", struct.pack(">IIB", *[round(n / _INCH) for n in picture.dpi], 1)))
    file.write(data[:33] + b"".join(_chunk(*chunk) for chunk in chunks) + data[33:])
