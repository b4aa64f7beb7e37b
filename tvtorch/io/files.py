"""Reading and writing any format, with the file's name in every error."""

import warnings
from pathlib import Path

import numpy as np
from torch import Tensor

from .._utils.checks import floating
from . import features, fits, hdf5
from .formats import IN_PLACE, STORES, TIFFS, WRITERS, Writer, check_suffix, reader_of, suffix_of
from .picture import ACCESS, FileWarning, Picture
from .stored import Stored
from .targets import Access, PathLike, atomic, atomic_store, derived_from, naming

# Two gigapixels: above a 2048 × 2048 × 400 stack, and 8 GB as float32.
MAX_PIXELS = 2_000_000_000
_HOLDING_FLOATS = (*TIFFS, ".npy", ".nii", ".nii.gz", ".zarr", *IN_PLACE)


def holds_floats(path: PathLike) -> bool:
    return suffix_of(path).endswith(_HOLDING_FLOATS)


def read_stored(path: PathLike, max_pixels: int, dataset: str | None = None) -> Stored:
    reader = reader_of(Path(path))
    if reader is None and not Path(path).stat().st_size:
        raise ValueError("the file is empty")
    if reader is None and Path(path).suffix.lower() == ".gz":
        raise ValueError("of compressed files only NIfTI is read; unpack it with gunzip first")
    if reader is None:
        raise ValueError("it is not a PNG, JPEG, TIFF, .npy or other image that can be read without loss")
    if dataset is None:
        return reader(Path(path), max_pixels)
    if reader not in (fits.read, hdf5.read):
        raise ValueError("only FITS and HDF5 files have data sets to choose from; leave out dataset= (--dataset)")
    return reader(Path(path), max_pixels, dataset)  # type: ignore[call-arg]


def read(
    path: PathLike,
    volume: bool = False,
    max_pixels: int = MAX_PIXELS,
    *,
    axes: str | None = None,
    nodata: float | None = None,
    dataset: str | None = None,
) -> Picture:
    """Read an image. The format is told from the content, and a photograph is turned upright.

    Args:
        path: a file, a Zarr store, or a folder with one DICOM series.
        volume: whether to join the slices along Z into volumes. Pages without a name count as slices.
        max_pixels: a file whose header claims more is refused before decoding.
        axes: a letter for each stored axis, such as `"TZYX"`, in place of what the file says; see `Picture`.
        nodata: the stored value of pixels without a measurement, likewise.
        dataset: which array of a file with several: its path in HDF5, or its number or name in FITS.
    """
    with naming(path):
        stored = read_stored(path, max_pixels, dataset)
        stored.native[ACCESS] = Access.of(path)
        return stored.picture(volume, axes, nodata)


def write_with(writer: Writer, path: PathLike, picture: Picture, overwrite: bool) -> list[str]:
    """Returns the names of what the file could not keep."""
    sources = [picture.native[ACCESS]] if ACCESS in picture.native else []
    draft = atomic_store if writer in STORES.values() else atomic
    with derived_from(*sources), draft(path, overwrite) as target, naming(path):
        return features.lost(picture, writer(target, picture))


def write(path: PathLike, image: Picture | Tensor, overwrite: bool = False) -> None:
    """Write an image atomically, in the format that the suffix names.

    A `Picture` keeps its depth, axes and metadata as far as the format can hold them, and a `FileWarning` names the
    rest. Losing pages, alpha or range is an error. A tensor `(H, W)`, `(C, H, W)` or `(pages, C, H, W)` is stored as
    float32 where the format has floats, and otherwise with 8 bits, clipped to [0, 1].
    """
    suffix = check_suffix(path)
    if not isinstance(image, Picture):
        if not 2 <= floating("image", image).ndim <= 4:
            raise ValueError(f"image must have two to four axes, got shape {tuple(image.shape)}")
        dtype = np.uint8 if not holds_floats(path) else np.complex64 if image.is_complex() else np.float32
        image = Picture(image[(None,) * (4 - image.ndim)], np.dtype(dtype))
    if lost := write_with(WRITERS[suffix], path, image, overwrite):
        warnings.warn(f"{path}: not kept in this format: {', '.join(lost)}", FileWarning, stacklevel=2)
