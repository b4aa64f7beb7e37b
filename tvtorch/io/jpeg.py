"""JPEG, through Pillow."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from .picture import Picture, check_size, for_display, from_samples, to_samples

SIGNATURE = b"\xff\xd8\xff"
_ORIENTATION = 0x0112
_MODES = {1: "L", 3: "RGB", 4: "CMYK"}


def read(path: Path, max_pixels: int) -> Picture:
    from PIL import ImageOps, JpegImagePlugin

    # Not `Image.open`, which applies a global pixel limit of its own.
    with JpegImagePlugin.JpegImageFile(path) as stored:
        check_size(stored.size, max_pixels)
        dpi = stored.info.get("dpi")
        is_turned = stored.getexif().get(_ORIENTATION, 1) in (5, 6, 7, 8)
        image = ImageOps.exif_transpose(stored)
    samples = np.asarray(image).reshape(1, image.height, image.width, -1)
    dpi = tuple(map(float, dpi[::-1] if is_turned else dpi)) if dpi else None
    native = {"jpeg": image.info.get("exif", b"")}
    return from_samples(
        samples, cmyk=image.mode == "CMYK", icc_profile=image.info.get("icc_profile"), dpi=dpi, _native=native
    )


def write(file: BinaryIO, picture: Picture) -> None:
    from PIL import Image

    if picture.alpha is not None:
        raise ValueError("JPEG cannot hold the alpha channel; write a .png or .tif file")
    samples = to_samples(for_display(picture, "JPEG"), np.dtype(np.uint8))[0]
    image = Image.frombytes(_MODES[samples.shape[2]], samples.shape[1::-1], samples.tobytes())
    known = {"icc_profile": picture.icc_profile, "dpi": picture.dpi, "exif": picture.native.get("jpeg")}
    image.save(file, "JPEG", quality=95, subsampling=0, **{key: value for key, value in known.items() if value})
