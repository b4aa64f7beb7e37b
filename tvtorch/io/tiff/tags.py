"""The TIFF tags that describe a picture rather than how it is stored."""

import contextlib
import struct
from typing import TYPE_CHECKING, Any, BinaryIO

from .. import photo
from ..picture import Picture
from ..stored import nodata_in
from ..units import Metadata, voxel_size

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage, TiffTag

GEO = "GeoTIFF tags"
TEXT = "TIFF text tags"
_GEO_SCALE = 33550
_GDAL_NODATA = 42113
_XMP = 700
_IPTC = 33723
_GEO_CODES = (_GEO_SCALE, 33920, 33922, 34264, 34735, 34736, 34737, 42112, 50844)
# Document name, page name, position and host.
_TEXT_CODES = (269, 285, 286, 287, 316)
# Those that EXIF shares: make, model, date, artist and copyright.
_CAMERA_CODES = (271, 272, 306, 315, 33432)
# Each points to a directory of further tags: the exposure, and the place.
_EXIF_DIRECTORIES = (34665, 34853)
_INTEROPERABILITY_DIRECTORY = 40965
# Codes from here on belong to some maker. Those of colour profiles, ImageJ and depth are handled elsewhere.
_FIRST_PRIVATE = 32768
_HANDLED = (*_GEO_CODES, *_CAMERA_CODES, *_EXIF_DIRECTORIES, _GDAL_NODATA, _IPTC, 34675, 50838, 50839, 32997, 32998)
_BYTE = 1
_ASCII = 2
_LONG = 4
_UNDEFINED = 7

Tag = tuple[int, int, int, Any, bool]


def _raw(tiff: "TiffFile", tag: "TiffTag") -> bytes:
    tiff.filehandle.seek(tag.valueoffset)
    return tiff.filehandle.read(tag.valuebytecount)


def _copies(tiff: "TiffFile", page: "TiffPage", codes: tuple[int, ...]) -> list[Tag] | None:
    return [
        (tag.code, int(tag.dtype), tag.count, _raw(tiff, tag) if tag.dtype == _ASCII else tag.value, True)
        for tag in page.tags
        if tag.code in codes
    ] or None


def _exif(tiff: "TiffFile", page: "TiffPage") -> bytes | None:
    from PIL import Image

    exif = Image.Exif()
    exif.update({code: page.tags.valueof(code) for code in _CAMERA_CODES if code in page.tags})
    if any(code in page.tags for code in _EXIF_DIRECTORIES):
        stored = Image.Exif()
        with open(tiff.filehandle.path, "rb") as file:
            stored.load_from_fp(file)
            exif.update({code: _directory(stored, code) for code in _EXIF_DIRECTORIES if code in stored})
    return exif.tobytes() if exif else None


def _directory(exif: Any, code: int) -> dict[int, Any]:
    return {key: value for key, value in exif.get_ifd(code).items() if key != _INTEROPERABILITY_DIRECTORY}


def read(tiff: "TiffFile", page: "TiffPage") -> tuple[Metadata, Metadata]:
    """The entries of `Picture.native`, and other fields of the picture."""
    raw = {tag.code: _raw(tiff, tag) for tag in page.tags if tag.code in (_XMP, _IPTC)}
    native = photo.upright(_exif(tiff, page), raw.get(_XMP))[1]
    native[photo.IPTC] = photo.iptc_without_preview(raw.get(_IPTC))
    native[GEO] = _copies(tiff, page, _GEO_CODES)
    native[TEXT] = _copies(tiff, page, _TEXT_CODES)
    native |= {f"tag {tag.name}": True for tag in page.tags if tag.code >= _FIRST_PRIVATE and tag.code not in _HANDLED}
    fields: Metadata = {}
    if _GEO_SCALE in page.tags:
        x, y, *_ = page.tags.valueof(_GEO_SCALE)
        fields |= voxel_size((None, y, x), (None,) * 3)
    if _GDAL_NODATA in page.tags:
        native[".nodata"] = str(page.tags.valueof(_GDAL_NODATA))
        with contextlib.suppress(ValueError):
            fields["nodata"] = float(native[".nodata"].replace(",", "."))
    return native, fields


def _nodata_text(picture: Picture) -> str | None:
    if picture.nodata is None:
        return picture.native.get(".nodata")
    text = picture.native.get(".nodata", "")
    with contextlib.suppress(ValueError):
        if nodata_in(picture.dtype, float(text)) == picture.nodata:
            return text
    return str(picture.nodata).removesuffix(".0")


def to_write(picture: Picture, is_big: bool) -> tuple[list[Tag], set[str]]:
    """The tags for the first page, and the names of what they keep. `append_exif` must follow."""
    native = picture.native
    tags = [*native.get(GEO, ()), *native.get(TEXT, ())]
    kept = {GEO, TEXT, photo.XMP, photo.IPTC}
    for code, kind, name in ((_XMP, _BYTE, photo.XMP), (_IPTC, _UNDEFINED, photo.IPTC)):
        if name in native:
            tags.append((code, kind, len(native[name]), native[name], True))
    if (nodata := _nodata_text(picture)) is not None:
        tags.append((_GDAL_NODATA, _ASCII, 0, nodata, True))
    with contextlib.suppress(SyntaxError, struct.error):
        exif = photo.parsed(native.get(photo.EXIF))
        tags += [(code, _ASCII, 0, str(exif[code]).encode(), True) for code in _CAMERA_CODES if code in exif]
        if not is_big:
            # tifffile writes no directories, so a tag with the unused code before each holds its place.
            tags += [(code - 1, _LONG, 1, 0, True) for code in _EXIF_DIRECTORIES if code in exif]
            kept.add(photo.EXIF)
    return tags, kept


def append_exif(file: BinaryIO, picture: Picture) -> None:
    """Add EXIF's directories to the end of a little-endian TIFF, and turn their placeholders into pointers."""
    from PIL.TiffImagePlugin import ImageFileDirectory_v2

    exif = photo.parsed(picture.native[photo.EXIF])
    file.seek(4)
    file.seek(struct.unpack("<I", file.read(4))[0])
    (count,) = struct.unpack("<H", file.read(2))
    places = {}
    for _ in range(count):
        place = file.tell()
        places[struct.unpack("<H10x", file.read(12))[0] + 1] = place
    for code in (code for code in _EXIF_DIRECTORIES if code in exif):
        directory = ImageFileDirectory_v2(prefix=b"II", group=code)
        directory.update(_directory(exif, code))
        file.write(bytes(file.seek(0, 2) % 2))
        offset = file.tell()
        file.write(directory.tobytes(offset))
        file.seek(places[code])
        file.write(struct.pack("<HHII", code, _LONG, 1, offset))
