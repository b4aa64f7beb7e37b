"""Chooses the format, names the file in every error, and writes atomically."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np
from torch import Tensor

from .._utils.checks import floating
from . import jpeg, npy, png, tiff
from .picture import FileError, Picture

# Two gigapixels: above a 2048 × 2048 × 400 stack, and 8 GB as float32.
MAX_PIXELS = 2_000_000_000
_WRITERS = {
    ".png": png.write,
    ".jpg": jpeg.write,
    ".jpeg": jpeg.write,
    ".tif": tiff.write,
    ".tiff": tiff.write,
    ".npy": npy.write,
}
SUFFIXES = tuple(_WRITERS)
_READERS = [
    (png.SIGNATURE, png.read),
    (jpeg.SIGNATURE, jpeg.read),
    (tiff.SIGNATURES, tiff.read),
    (npy.SIGNATURE, npy.read),
]

PathLike = str | os.PathLike[str]


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Turn whatever a codec raises into one line about `path`."""
    try:
        yield
    except FileError:
        raise
    except Exception as error:
        cause = error.strerror if isinstance(error, OSError) and error.strerror else str(error) or type(error).__name__
        prefix = "" if type(error) is ValueError or isinstance(error, OSError) else "the file is truncated or damaged: "
        raise FileError(f"{path}: {prefix}{' '.join(cause.split())}") from error


def is_image(path: PathLike) -> bool:
    with open(path, "rb") as file:
        head = file.read(8)
    return any(head.startswith(signature) for signature, _ in _READERS)  # type: ignore[arg-type]


def read(path: PathLike, volume: bool = False, max_pixels: int = MAX_PIXELS) -> Picture:
    """Read an image. The format is told from the content, and a JPEG is turned upright.

    Args:
        path: the file.
        volume: whether pages are slices of one volume, rather than a batch.
        max_pixels: a file whose header claims more is refused before decoding.
    """
    with naming(path):
        with open(path, "rb") as file:
            head = file.read(8)
        for signature, reader in _READERS:
            if head.startswith(signature):  # type: ignore[arg-type]
                picture = reader(Path(path), max_pixels)
                return replace(picture, pixels=picture.pixels.transpose(0, 1)[None]) if volume else picture
        raise ValueError("it is not a PNG, JPEG, TIFF or .npy image" if head else "the file is empty")


def check_target(path: PathLike, overwrite: bool) -> None:
    if not overwrite and os.path.lexists(path):
        raise FileError(f"{path}: it exists already; pass overwrite=True (--force) to replace it")


@contextmanager
def atomic(path: PathLike, overwrite: bool = False) -> Iterator[BinaryIO]:
    """A file to write to, which takes the name `path` only once it is complete."""
    check_target(path, overwrite)
    temporary = Path(path).with_name(f".tvtorch-{secrets.token_hex(8)}.part")
    with naming(path):
        temporary.parent.mkdir(parents=True, exist_ok=True)
    try:
        with naming(path):
            file = temporary.open("xb")
        with file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        check_target(path, overwrite)
        with naming(path):
            os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def check_suffix(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in _WRITERS:
        raise FileError(f"{path}: cannot write {suffix or 'a name without a suffix'}; use one of {', '.join(SUFFIXES)}")
    return suffix


def write(path: PathLike, image: Picture | Tensor, overwrite: bool = False) -> None:
    """Write an image atomically, in the format that the suffix names.

    A `Picture` keeps its depth, alpha, pages, profile and resolution as far as the format can hold them; losing
    pages, alpha or range is an error. A tensor `(H, W)`, `(C, H, W)` or `(pages, C, H, W)` is stored with 8 bits
    in PNG and JPEG, clipped to [0, 1], and as float32 otherwise.
    """
    suffix = check_suffix(path)
    if not isinstance(image, Picture):
        if not 2 <= floating("image", image).ndim <= 4:
            raise ValueError(f"image must have two to four axes, got shape {tuple(image.shape)}")
        dtype = np.uint8 if suffix in (".png", ".jpg", ".jpeg") else np.complex64 if image.is_complex() else np.float32
        image = Picture(image[(None,) * (4 - image.ndim)], np.dtype(dtype))
    with atomic(path, overwrite) as file, naming(path):
        _WRITERS[suffix](file, image)
