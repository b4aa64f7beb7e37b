"""The 8-bit formats that Pillow reads: BMP, GIF, WebP and rarer ones. Frames are time."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from . import photo
from .picture import Picture, check_size
from .samples import for_display
from .stored import Stored, with_colour_axis
from .units import Metadata

# Left out are those that Pillow would cut to 8 bits, and those that it passes to another program.
_READ = ("BMP", "DIB", "GIF", "WEBP", "PNG", "QOI", "PCX", "DCX", "SUN", "ICO", "XBM", "XPM", "MSP", "SGI", "TGA")
_AS_STORED = ("1", "L", "LA", "RGB", "RGBA")
_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}
# In an SGI file, this byte gives the bytes of a sample.
_SGI_DEPTH_AT = 3
_KEPT = {
    "BMP": {photo.RESOLUTION},
    "TGA": {photo.ALPHA},
    "WEBP": {photo.ALPHA, photo.EXIF, photo.XMP, photo.PROFILE},
}
# Without `exact`, WebP drops the colours of transparent pixels.
_OPTIONS = {"WEBP": {"lossless": True, "exact": True}}


@contextmanager
def opened(path: Path, formats: tuple[str, ...] = _READ) -> Iterator[Any]:
    """The undecoded image, or None if it has none of these formats. The caller limits its size, not Pillow."""
    from PIL import Image

    Image.init()
    limit = Image.MAX_IMAGE_PIXELS
    Image.MAX_IMAGE_PIXELS = None
    try:
        image = Image.open(path, formats=[name for name in formats if name in Image.OPEN])
    except Image.UnidentifiedImageError:
        image = None
    finally:
        Image.MAX_IMAGE_PIXELS = limit
    try:
        yield image
    finally:
        if image is not None:
            image.close()


def recognises(path: Path) -> bool:
    with opened(path) as image:
        return image is not None


def description(info: Metadata) -> Metadata:
    """The keywords of `Stored` for what Pillow knows about an image."""
    orientation, native = photo.upright(info.get("exif"), info.get("xmp"))
    dpi = tuple(map(float, info["dpi"])) if all(info.get("dpi", (0,))) else None
    return {"orientation": orientation, "native": native, "icc_profile": info.get("icc_profile"), "dpi": dpi}


def _frames(image: Any) -> list[np.ndarray]:
    from PIL import ImageSequence

    if getattr(image, "n_frames", 1) == 1 and image.mode in _AS_STORED and "transparency" not in image.info:
        return [np.asarray(image.convert("L")) > 0 if image.mode == "1" else np.asarray(image)]
    frames = [np.asarray(frame.convert("RGBA")) for frame in ImageSequence.Iterator(image)]
    is_opaque = all((frame[..., 3] == 255).all() for frame in frames)
    return [frame[..., :3] for frame in frames] if is_opaque else frames


def read(path: Path, max_pixels: int) -> Stored:
    with opened(path) as image, path.open("rb") as file:
        if image.format == "SGI" and file.read(_SGI_DEPTH_AT + 1)[-1] > 1:
            raise ValueError("it is an SGI image of 16 bits, which Pillow would cut to 8; convert it to TIFF")
        check_size((getattr(image, "n_frames", 1), *image.size), max_pixels)
        frames = _frames(image)
        found = description(image.info)
    array, axes = with_colour_axis(frames[0], "YX")
    has_alpha = array.shape[2:] in ((2,), (4,))
    if len(frames) == 1:
        return Stored(array, axes, has_alpha, **found)
    found["native"]["frame durations"] = True
    return Stored(np.stack(frames), "T" + axes, has_alpha, **found)


def write(name: str, file: BinaryIO, picture: Picture) -> set[str]:
    from PIL import Image

    if picture.alpha is not None and photo.ALPHA not in _KEPT[name]:
        raise ValueError(f"{name} cannot hold the alpha channel; write a .png or .tif file")
    plane, kept = for_display(picture, name, 8)
    image = Image.frombytes(_MODES[plane.shape[2]], plane.shape[1::-1], plane.tobytes())
    if picture.dtype.kind == "b" and image.mode == "L" and name == "BMP":
        image = image.point(lambda level: 255 * (level > 127), "1")
    image.save(file, name, **photo.pillow_options(picture), **_OPTIONS.get(name, {}))
    return kept | (_KEPT[name] - ({photo.PROFILE} if picture.cmyk else set()))
