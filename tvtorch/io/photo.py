"""The metadata of photographs, which passes between their formats: EXIF, XMP and IPTC."""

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


def parsed(exif: bytes | None) -> Any:
    from PIL import Image

    tags = Image.Exif()
    tags.load(exif or b"")
    return tags


def upright(exif: bytes | None, xmp: bytes | None) -> tuple[int, Metadata]:
    """The orientation that the metadata gives, and the metadata as it is once the picture has been turned."""
    exif = exif and EXIF_PREFIX + exif.removeprefix(EXIF_PREFIX)
    try:
        tags = parsed(exif)
        orientation = tags.pop(ORIENTATION, None)
        if orientation not in (None, 1):
            exif = tags.tobytes() if tags else None
    except (SyntaxError, struct.error):  # damaged EXIF is no reason to refuse the pixels
        orientation = None
    stated = _XMP_ORIENTATION.search(xmp or b"")
    if orientation is None and stated:
        orientation = int(re.sub(rb"\D", b"", stated[0]))
    return orientation or 1, {EXIF: exif or None, XMP: _XMP_ORIENTATION.sub(b"", xmp) if xmp else None}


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
