"""The 8-bit formats that Pillow reads: BMP, GIF, WebP and rarer ones. Frames are time."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from . import photo
from .features import AXES
from .picture import Picture, check_size
from .samples import frames_for_display
from .stored import Stored, with_colour_axis
from .units import Metadata

# The entry of `Picture.native` that holds a `Timing`.
TIMING = "frame durations"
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


class Timing(NamedTuple):
    """How an animation plays."""

    # In milliseconds. None for a first picture that stands in for the animation, and is no part of it.
    durations: list[float | None]
    # 0 is for ever.
    plays: int


def _frames(image: Any) -> tuple[list[np.ndarray], Timing]:
    from PIL import ImageSequence

    timing = Timing([], image.info.get("loop", 1))
    if getattr(image, "n_frames", 1) == 1 and image.mode in _AS_STORED and "transparency" not in image.info:
        return [np.asarray(image.convert("L")) > 0 if image.mode == "1" else np.asarray(image)], timing
    frames = []
    for frame in ImageSequence.Iterator(image):
        frames.append(np.asarray(frame.convert("RGBA")))
        is_cover = len(frames) == 1 and frame.info.get("default_image")
        timing.durations.append(None if is_cover else frame.info.get("duration", 0))
    is_opaque = all((frame[..., 3] == 255).all() for frame in frames)
    return [frame[..., :3] for frame in frames] if is_opaque else frames, timing


def read(path: Path, max_pixels: int) -> Stored:
    with opened(path) as image, path.open("rb") as file:
        if image.format == "SGI" and file.read(_SGI_DEPTH_AT + 1)[-1] > 1:
            raise ValueError("it is an SGI image of 16 bits, which Pillow would cut to 8; convert it to TIFF")
        check_size((getattr(image, "n_frames", 1), *image.size), max_pixels)
        frames, timing = _frames(image)
        found = description(image.info)
    array, axes = with_colour_axis(frames[0], "YX")
    has_alpha = array.shape[2:] in ((2,), (4,))
    if len(frames) == 1:
        return Stored(array, axes, has_alpha, **found)
    found["native"][TIMING] = timing
    return Stored(np.stack(frames), "T" + axes, has_alpha, **found)


def timing_of(picture: Picture) -> Timing | None:
    """That of a picture which was read as an animation, and still has its frames."""
    timing = picture.native.get(TIMING)
    return timing if timing is not None and len(timing.durations) == len(picture.pixels) else None


def write(name: str, file: BinaryIO, picture: Picture) -> set[str]:
    from PIL import Image

    if picture.alpha is not None and photo.ALPHA not in _KEPT[name]:
        raise ValueError(f"{name} cannot hold the alpha channel; write a .png or .tif file")
    timing = timing_of(picture) if name == "WEBP" else None
    planes, kept = frames_for_display(picture, name, 8, timing is not None)
    image, *others = (Image.frombytes(_MODES[x.shape[2]], x.shape[1::-1], x.tobytes()) for x in planes)
    options = photo.pillow_options(picture) | _OPTIONS.get(name, {})
    if timing is not None:
        durations = [round(duration or 0) for duration in timing.durations]
        options |= {"save_all": True, "append_images": others, "duration": durations, "loop": timing.plays}
        kept |= {TIMING, AXES}
    if picture.dtype.kind == "b" and image.mode == "L" and name == "BMP":
        image = image.point(lambda level: 255 * (level > 127), "1")
    image.save(file, name, **options)
    return kept | (_KEPT[name] - ({photo.PROFILE} if picture.cmyk else set()))
