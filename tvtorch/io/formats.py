"""Which code reads a file, by its content, and which writes one, by its name."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from . import deep, dicom, fits, hdf5, in_place, jpeg, mrc, nifti, npy, pillow, png, tiff, zarr_store
from .picture import FileError, Picture
from .stored import Stored
from .targets import PathLike

Reader = Callable[[Path, int], Stored]
# It gets a file, or for a store a folder, and returns the names of the features that it has kept.
Writer = Callable[[Any, Picture], set[str]]

TIFFS = (".tif", ".tiff", ".btf")
STORES: dict[str, Writer] = {".zarr": zarr_store.write, ".ome.zarr": partial(zarr_store.write, as_ome=True)}
# By suffix, the formats whose results are copies of their sources.
IN_PLACE = {
    **dict.fromkeys((".fits", ".fit", ".fts"), fits),
    **dict.fromkeys(mrc.SUFFIXES, mrc),
    **dict.fromkeys(hdf5.SUFFIXES, hdf5),
}
WRITERS: dict[str, Writer] = {
    **dict.fromkeys((".png", ".apng"), png.write),
    **dict.fromkeys((".jpg", ".jpeg", ".jfif", ".jpe", ".mpo"), jpeg.write),
    **dict.fromkeys(TIFFS, tiff.write),
    **dict.fromkeys((".ome.tif", ".ome.tiff", ".ome.btf"), tiff.write_ome),
    ".npy": npy.write,
    ".nii": nifti.write,
    ".nii.gz": partial(nifti.write, compress=True),
    **STORES,
    **{suffix: partial(in_place.write, module.NAME, module.write_new) for suffix, module in IN_PLACE.items()},
    **dict.fromkeys(mrc.STACKS, partial(in_place.write, mrc.NAME, partial(mrc.write_new, is_stack=True))),
    ".bmp": partial(pillow.write, "BMP"),
    ".tga": partial(pillow.write, "TGA"),
    ".webp": partial(pillow.write, "WEBP"),
    ".avif": deep.write_avif,
    ".jp2": partial(deep.write_jpeg2000, "jp2"),
    ".j2k": partial(deep.write_jpeg2000, "j2k"),
    **dict.fromkeys((".pbm", ".pgm", ".ppm", ".pnm"), deep.write_netpbm),
}
SUFFIXES = tuple(WRITERS)
# Those of formats that are only read. In a folder, a damaged file with one is an error, not a file to skip.
READ_ONLY = (".gif", ".jxl", ".jls", ".jxr", ".qoi", ".pcx", ".pam", ".pfm", ".dcm")
_HEAD = 64


def suffix_of(path: PathLike) -> str:
    """A name's suffix in lower case, with both parts of a double one such as `.nii.gz`."""
    name = Path(path).name.lower()
    return max((suffix for suffix in SUFFIXES if name.endswith(suffix)), key=len, default=Path(name).suffix)


def check_suffix(path: PathLike) -> str:
    suffix = suffix_of(path)
    if suffix not in WRITERS:
        raise FileError(f"{path}: cannot write {suffix or 'a name without a suffix'}; use one of {', '.join(SUFFIXES)}")
    return suffix


def reader_of(path: Path) -> Reader | None:
    import imagecodecs

    if path.is_dir():
        return zarr_store.read if zarr_store.is_store(path) else dicom.read
    with path.open("rb") as file:
        head = file.read(_HEAD)
    # In this order, since DICOM may begin like TIFF, JPEG-LS like JPEG, and TGA like anything.
    tests: list[tuple[Callable[[], Any], Reader]] = [
        (lambda: dicom.is_dicom(path), dicom.read),
        (lambda: deep.codec_of(head), deep.read),
        (lambda: imagecodecs.png_check(head), png.read),
        (lambda: head.startswith(jpeg.SIGNATURE), jpeg.read),
        (lambda: imagecodecs.tiff_check(head), tiff.read),
        (lambda: head.startswith(npy.SIGNATURE), npy.read),
        (lambda: head.startswith(fits.SIGNATURE), fits.read),
        (lambda: hdf5.is_hdf5(path), hdf5.read),
        (lambda: deep.NETPBM_SIGNATURE.match(head), deep.read_netpbm),
        (lambda: nifti.version(path), nifti.read),
        (lambda: mrc.is_mrc(path), mrc.read),
        (lambda: pillow.recognises(path), pillow.read),
    ]
    return next((reader for recognises, reader in tests if recognises()), None)
