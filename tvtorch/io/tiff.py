"""TIFF, through tifffile."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .picture import Picture, check_size, from_samples, full_scale, to_samples

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_WHITE_IS_ZERO = 0
_GREY = 1
_RGB = 2
_PALETTE = 3
_INKS = 5
_YCBCR = 6
_ORIENTATION = 274
_UNITS_PER_INCH = {2: 1.0, 3: 2.54}


@contextmanager
def _strictly() -> Iterator[None]:
    """tifffile logs damage and reads on, which would silently drop the pages after it."""
    problems: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            problems.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if problems:
        raise ValueError(f"the file is truncated or damaged ({problems[0]})")


def _decode(tiff: Any, max_pixels: int) -> tuple[Any, np.ndarray, dict[str, Any]]:
    """The first page, all samples as (pages, H, W, channels), and how the pages are arranged."""
    parts = [series for series in tiff.series if not series.keyframe.is_reduced] or tiff.series
    if not parts:
        raise ValueError("the file is truncated or holds no image")
    page = parts[0].keyframe
    check_size((sum(part.size // part.keyframe.samplesperpixel for part in parts),), max_pixels)
    if len({(part.keyframe.shaped, part.dtype, part.keyframe.photometric) for part in parts}) > 1:
        raise ValueError("its pages differ in size or type, so they form no stack; split the file")
    planes, _, height, width, interleaved = page.shaped
    arrays = [part.asarray().reshape(-1, planes, page.imagedepth * height * width, interleaved) for part in parts]
    samples = (arrays[0] if len(arrays) == 1 else np.concatenate(arrays)).transpose(0, 2, 1, 3)
    leading = [(axis, n) for axis, n in zip(parts[0].axes, parts[0].shape, strict=True) if axis not in "YXS"]
    layout = {"leading": leading, "imagej": tiff.imagej_metadata} if len(parts) == 1 and tiff.is_imagej else {}
    return page, samples.reshape(-1, height, width, planes * interleaved), layout


def read(path: Path, max_pixels: int) -> Picture:
    import tifffile

    with _strictly(), tifffile.TiffFile(path) as tiff:
        page, samples, native = _decode(tiff, max_pixels)
        photometric = int(page.photometric)
        profile = page.iccprofile
        palette = page.colormap
        resolution = page.resolution if "XResolution" in page.tags and min(page.resolution) > 0 else None
        native |= {
            "orientation": page.tags.valueof(_ORIENTATION),
            "resolution": resolution and (resolution, page.resolutionunit),
        }
    if photometric not in (_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _INKS) and not (
        photometric == _YCBCR and page.is_jfif or page.compression == 7
    ):
        raise ValueError(f"its colour space {page.photometric.name} is not supported; convert it to RGB")
    bits = page.bitspersample if samples.dtype.kind == "u" and page.bitspersample != 8 * samples.itemsize else None
    has_alpha = bool(page.extrasamples) and page.extrasamples[-1] in (1, 2)
    native |= {
        "alpha": page.extrasamples[-1] if has_alpha else 2,
        "inverted": photometric == _WHITE_IS_ZERO and samples.dtype.kind in "ub",
    }
    if photometric == _PALETTE:
        if has_alpha:
            raise ValueError("a palette with an alpha channel is not supported; convert it to RGBA")
        is_eight_bit = (palette % 257 == 0).all() or (palette % 256 == 0).all()
        palette = (
            palette.astype(np.uint8)
            if palette.max() < 256
            else (palette >> 8).astype(np.uint8)
            if is_eight_bit
            else palette
        )
        samples = palette.T[samples[..., 0].astype(np.intp)]
        bits = None
        native["imagej"] = None
    if native["inverted"]:
        samples = _inverted(samples, bits)
    per_inch = _UNITS_PER_INCH.get(int(page.resolutionunit))
    dpi = tuple(n * per_inch for n in resolution) if resolution and per_inch else None
    return from_samples(
        samples,
        bits,
        has_alpha,
        cmyk=photometric == _INKS,
        icc_profile=profile,
        dpi=dpi,
        _native={"tiff": native},
    )


def _inverted(samples: np.ndarray, bits: int | None) -> np.ndarray:
    samples = samples.copy()
    samples[..., 0] = (
        ~samples[..., 0] if samples.dtype.kind == "b" else full_scale(samples.dtype, bits) - samples[..., 0]
    )
    return samples


def write(file: BinaryIO, picture: Picture) -> None:
    import tifffile

    native = picture.native.get("tiff", {})
    samples = to_samples(picture, picture.dtype, picture.bits)
    channels = picture.pixels.shape[1]
    inverted = native.get("inverted", False)
    photometric, colours = (_INKS, 4) if picture.cmyk else (_RGB, 3) if channels == 3 else (int(not inverted), 1)
    samples = _inverted(samples, picture.bits) if inverted else samples
    extras = [0] * (channels - colours) + ([] if picture.alpha is None else [native.get("alpha", 2)])
    resolution, unit = native.get("resolution") or (picture.dpi, "inch" if picture.dpi else None)
    options: dict[str, Any] = {
        "resolution": resolution,
        "resolutionunit": unit,
        "iccprofile": picture.icc_profile,
    }
    if native.get("orientation"):
        options["extratags"] = [(_ORIENTATION, "H", 1, int(native["orientation"]), False)]
    # Packed depths cannot be compressed.
    options |= {"bitspersample": picture.bits} if picture.bits else {"compression": "zlib"}
    shape = (*samples.shape[len(samples) == 1 : 3], *samples.shape[3 : 3 + (samples.shape[3] > 1)])
    if native.get("imagej"):
        axes = "".join(axis for axis, _ in native["leading"]).replace("I", "Z") + "YX" + "S" * (samples.shape[3] > 1)
        shape = (*[n for _, n in native["leading"]], *shape[len(samples) > 1 :])
        kept = {
            key: native["imagej"][key] for key in ("spacing", "unit", "finterval", "mode") if key in native["imagej"]
        }
        options |= {"imagej": True, "metadata": kept | {"axes": axes}}
    options |= {"extrasamples": extras or None, "planarconfig": "contig" if samples.shape[3] > 1 else None}
    tifffile.imwrite(file, samples.reshape(shape), photometric=photometric, **options)
