"""The metadata of photographs, which passes between their formats: EXIF, XMP and IPTC.

Each of them can hold a preview, which would still show what was painted out. So previews go as a file is read.
"""

import re
import struct
from contextlib import suppress
from typing import Any

from .picture import Picture
from .units import Metadata

EXIF = "EXIF"
XMP = "XMP"
IPTC = "IPTC"
PROFILE = "colour profile"
RESOLUTION = "resolution"
ALPHA = "alpha channel's meaning"
ORIENTATION = 0x0112
_MAKE_AND_MODEL = {0x010F, 0x0110}
_XMP_ORIENTATION = re.compile(rb"""tiff:Orientation=["'][0-9]["']|<tiff:Orientation>[0-9]</tiff:Orientation>""")
EXIF_PREFIX = b"Exif\0\0"
_JPEG_START = b"\xff\xd8\xff"
_EXIF_DIRECTORY = 0x8769
# Tags that count pixels: the image's sides and the subject's place; and the resolution, also of the focal plane.
_OF_PLACES = (0x0100, 0x0101, 0xA002, 0xA003, 0x9214, 0xA214)
_OF_PIXELS = (*_OF_PLACES, 0x011A, 0x011B, 0xA20E, 0xA20F)
_XMP_OF_PIXELS = re.compile(
    rb"""(?x) \s (?:tiff:(?:Image(?:Width|Length)|[XY]Resolution) | exif:Pixel[XY]Dimension) = ["'][^"']*["']
    | <(tiff:(?:Image(?:Width|Length)|[XY]Resolution) | exif:Pixel[XY]Dimension)> [^<]* </\1>"""
)
# A JPEG or PNG picture in Base64, as the value of an attribute or an element.
_XMP_PICTURE = re.compile(rb"""(?<=["'>])\s*(/9j/|iVBORw0KGgo)[^"'<]*""")
# IPTC's data sets of a preview, as (record, number). The records from the seventh on hold the picture itself.
_IPTC_PREVIEW = ((2, 200), (2, 201), (2, 202))
_IPTC_PICTURE = 7


def parsed(exif: bytes | None) -> Any:
    from PIL import Image

    tags = Image.Exif()
    tags.load(exif or b"")
    return tags


def _rewritten(tags: Any, dropped: tuple[int, ...] = ()) -> bytes | None:
    """EXIF without these tags, and without any that holds a JPEG. Pillow writes no preview directory."""
    for directory in (tags, *[tags.get_ifd(_EXIF_DIRECTORY)] * (_EXIF_DIRECTORY in tags)):
        for code, value in list(directory.items()):
            if code in dropped or (isinstance(value, bytes) and _JPEG_START in value):
                del directory[code]
    return tags.tobytes() if tags else None


def upright(exif: bytes | None, xmp: bytes | None) -> tuple[int, Metadata]:
    """The orientation that the metadata gives, and the metadata without previews, once the picture has been turned."""
    from PIL.ExifTags import IFD

    exif = exif and EXIF_PREFIX + exif.removeprefix(EXIF_PREFIX)
    orientation = None
    try:
        tags = parsed(exif)
        has_preview = exif and (_JPEG_START in exif or tags.get_ifd(IFD.IFD1))
        orientation = tags.pop(ORIENTATION, None)
        if has_preview or orientation not in (None, 1):
            exif = _rewritten(tags, _OF_PLACES if orientation not in (None, 1) else ())
    except (SyntaxError, struct.error, TypeError, ValueError):  # damaged EXIF is no reason to refuse the pixels
        exif = None if _JPEG_START in (exif or b"") else exif
    stated = _XMP_ORIENTATION.search(xmp or b"")
    if orientation is None and stated:
        orientation = int(re.sub(rb"\D", b"", stated[0]))
    xmp = xmp and _XMP_PICTURE.sub(b"", _XMP_ORIENTATION.sub(b"", xmp))
    return orientation or 1, {EXIF: exif or None, XMP: xmp or None}


def iptc_without_preview(iptc: bytes | None) -> bytes | None:
    """Its data sets up to the first of a preview. They are stored in order, so only the picture can follow that."""
    end = 0
    while iptc and end + 5 <= len(iptc):
        _, record, number, size = struct.unpack_from(">BBBH", iptc, end)
        if (record, number) in _IPTC_PREVIEW or record >= _IPTC_PICTURE:
            return iptc[:end] or None
        end += 5 + size
    return iptc


def exif_for_other_pixels(exif: bytes) -> bytes | None:
    with suppress(SyntaxError, struct.error):
        return _rewritten(parsed(exif), _OF_PIXELS)
    return exif


def xmp_for_other_pixels(xmp: bytes) -> bytes:
    return _XMP_OF_PIXELS.sub(b"", xmp)


def names_camera(picture: Picture) -> bool:
    with suppress(SyntaxError, struct.error):
        return EXIF in picture.native and bool(_MAKE_AND_MODEL & parsed(picture.native[EXIF]).keys())
    return False


def pillow_options(picture: Picture, inks: bool = False) -> Metadata:
    """The keywords by which Pillow saves a picture's metadata."""
    options = {
        "icc_profile": picture.icc_profile if inks or not picture.cmyk else None,
        "dpi": picture.dpi,
        "exif": picture.native.get(EXIF),
        "xmp": picture.native.get(XMP),
    }
    return {key: value for key, value in options.items() if value}
