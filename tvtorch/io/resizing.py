"""A file's description for the same scene in pixels of another size: the same place in the world."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from . import axes as layout
from . import fits, mrc, nifti, photo, pillow, zarr_store
from .picture import COMPRESSION, Picture
from .tiff import ome, reading, tags

# By the letter of an axis, how many times as many pixels it has.
Factors = Mapping[str, float]

# What says nothing of pixels.
_UNCHANGED = (photo.IPTC, tags.TEXT, reading.LOOKUP_TABLE, pillow.TIMING)
# GeoTIFF's tags: the pixel's size, tie points, two forms of a matrix, the keys, and rational polynomials.
_SCALE, _TIE_POINTS, _MATRICES, _KEYS, _POLYNOMIALS = 33550, 33922, (33920, 34264), 34735, 50844
# The key for what a whole coordinate means, and its value for the centre of a pixel. The default is the corner.
_RASTER_TYPE, _PIXEL_IS_POINT = 1025, 2
# FITS cards that refer to the old pixels, or to tables in other extensions.
_STALE_CARDS = re.compile(r"(DATA|TRIM|BIAS|CCD|DET|AMP)SEC|(CPDIS|CPERR|CQDIS|DP|DQ)\d\w?|D2IM.*|[XY]BINNING|CCDSUM")
# The size of a pixel, on the plate, the sensor or the sky, as cameras and plate solvers name it.
_PIXEL_SIZES = re.compile(r"[XY]PIX(EL)?SZ|(PIXSIZE|PIXSCALE?|SECPIX)[12]?")
# ImageJ's selections are drawn in pixels.
_SELECTIONS = ("ROI", "Overlays")


def _centred(index: Any, factor: float, first: float = 0.0) -> Any:
    """Where a place lies among the new pixels, if the centre of the first pixel is at `first`."""
    return (index - first + 0.5) * factor - 0.5 + first


def _to_old_indices(factors: list[float], from_centre: bool = True) -> np.ndarray:
    """The 4×4 matrix from new pixel indices to old ones, for the fastest axis first."""
    steps = 1 / np.array([*factors, 1.0, 1.0][:3])
    matrix = np.diag([*steps, 1.0])
    matrix[:3, 3] = (steps - 1) / 2 * from_centre
    return matrix


def _fastest_first(picture: Picture, factors: Factors) -> list[float]:
    return [factors.get(axis, 1.0) for axis in reversed(picture.axes or "YX")]


def _affine(affine: np.ndarray, picture: Picture, factors: Factors) -> np.ndarray:
    # NIfTI keeps the colours within a voxel.
    return affine @ _to_old_indices([factors.get(axis, 1.0) for axis in reversed(picture.axes or "YX") if axis != "S"])


def _nifti_header(stored: tuple, picture: Picture, factors: Factors) -> tuple:
    """The header for the new pixels. Both of its transforms keep their codes."""
    kind, header, scaling = stored
    header, (qform, qform_code), (sform, sform_code) = header.copy(), header.get_qform(True), header.get_sform(True)
    header["pixdim"][1:4] *= np.diag(_affine(np.eye(4), picture, factors))[:3]
    if qform_code:
        header.set_qform(_affine(qform, picture, factors), int(qform_code))
    if sform_code:
        header.set_sform(_affine(sform, picture, factors), int(sform_code))
    return kind, header, scaling


def _as_stored(picture: Picture, factors: Factors) -> tuple[float, float]:
    """Across and down a TIFF's own rows, which its orientation may have turned."""
    is_swapped = layout.swaps_sides(picture.native.get(reading.STORAGE, reading.Storage()).orientation)
    return (factors["Y"], factors["X"]) if is_swapped else (factors["X"], factors["Y"])


def _georeferencing(stored: list[tags.Tag], picture: Picture, factors: Factors) -> list[tags.Tag]:
    across, down = _as_stored(picture, factors)
    keys = np.reshape(next((tag[3] for tag in stored if tag[0] == _KEYS), ()), (-1, 4))
    from_centre = any(key == _RASTER_TYPE and value == _PIXEL_IS_POINT for key, _, _, value in keys[1:])

    def moved(code: int, given: Any) -> Any:
        if code not in (_SCALE, _TIE_POINTS, *_MATRICES, _POLYNOMIALS):
            return given
        values = np.array(given, float).ravel()
        if code == _SCALE:
            values[:2] /= across, down
        elif code == _TIE_POINTS:
            for axis, factor in enumerate((across, down)):
                values[axis::6] = _centred(values[axis::6], factor, 0.0 if from_centre else 0.5)
        elif code == _POLYNOMIALS:
            # The offsets of the line and the sample, and later their scales.
            values[2:4] = _centred(values[2], down), _centred(values[3], across)
            values[7:9] *= down, across
        elif len(values) >= 16:
            values[:16] = (values[:16].reshape(4, 4) @ _to_old_indices([across, down], from_centre)).ravel()
        return tuple(values)

    return [(code, kind, count, moved(code, value), once) for code, kind, count, value, once in stored]


def _tiff_storage(storage: reading.Storage, picture: Picture, factors: Factors) -> reading.Storage:
    across, down = _as_stored(picture, factors)
    resolution = storage.resolution
    return storage._replace(resolution=resolution and (resolution[0] * across, resolution[1] * down))


def _imagej(metadata: dict, picture: Picture, factors: Factors) -> dict:
    kept = {key: value for key, value in metadata.items() if key not in _SELECTIONS}
    origins = zip(("xorigin", "yorigin"), _as_stored(picture, factors), strict=True)
    return kept | {key: kept[key] * factor for key, factor in origins if key in kept}


def _ome(original: ome.SourceXml, picture: Picture, factors: Factors) -> ome.SourceXml:
    """The XML follows this shape when it is written."""
    sizes = zip(original.axes, original.shape, strict=True)
    return original._replace(shape=tuple(round(size * factors.get(axis, 1)) for axis, size in sizes))


def _fits_header(header: Any, picture: Picture, factors: Factors) -> Any:
    """Every world coordinate system (Greisen and Calabretta, 2002), with SIP, DSS plates and IRAF's own pixels."""
    header = header.copy()
    along = dict(enumerate(_fastest_first(picture, factors), 1))
    for key in [key for key in set(header) if _STALE_CARDS.fullmatch(key)]:
        header.remove(key, remove_all=True)
    # The matrices as the standard's draft wrote them.
    for key in set(header):
        if (found := re.fullmatch(r"(CD|PC)00(\d)00(\d)", key)) is not None:
            value = header.pop(key)
            header.setdefault(f"{found[1]}{found[2]}_{found[3]}", value)
    systems = {found[1] for key in header if (found := re.fullmatch(r"(?:CRPIX|CRVAL|CDELT|CTYPE)\d([A-Z]?)", key))}
    for name in systems:
        matrices = {found[1] for key in header if (found := re.fullmatch(rf"(CD|PC)\d_\d{name}", key))}
        for axis, factor in [(axis, factor) for axis, factor in along.items() if factor != 1]:
            header[f"CRPIX{axis}{name}"] = _centred(header.get(f"CRPIX{axis}{name}", 0.0), factor, 1.0)
            # A pixel axis is a column of the matrix. Without one it has a step of its own.
            if "PC" in matrices:
                header.setdefault(f"PC{axis}_{axis}{name}", 1.0)
            elif not matrices:
                header.setdefault(f"CDELT{axis}{name}", 1.0)
            column = rf"(CD|PC)\d_{axis}{name}" + f"|CDELT{axis}{name}" * ("PC" not in matrices)
            for key in [key for key in set(header) if re.fullmatch(column, key)]:
                header[key] /= factor
    for key in set(header):
        if found := re.fullmatch(r"([AB])P?_(\d+)_(\d+)", key):
            own = along[1 if found[1] == "A" else 2]
            header[key] *= own / (along[1] ** int(found[2]) * along[2] ** int(found[3]))
        elif found := re.fullmatch(r"CNPIX([12])", key):
            header[key] *= along.get(int(found[1]), 1.0)
        elif _PIXEL_SIZES.fullmatch(key) and isinstance(header[key], int | float):
            header[key] /= along.get(2 if key[0] == "Y" or key[-1] == "2" else 1, 1.0)
        elif found := re.fullmatch(r"LTV(\d)", key):
            header[key] = _centred(header[key], along.get(int(found[1]), 1.0), 1.0)
        elif found := re.fullmatch(r"LTM(\d)_\d", key):
            header[key] *= along.get(int(found[1]), 1.0)
    return header


def _cell_directions(angles: tuple[float, float, float]) -> np.ndarray:
    """The unit vectors along a cell's axes, as rows. The first lies along x, and the second in the plane."""
    cos_a, cos_b, cos_c = np.cos(np.radians([angle or 90.0 for angle in angles]))
    return np.linalg.cholesky([[1, cos_c, cos_b], [cos_c, 1, cos_a], [cos_b, cos_a, 1]])


def _mrc_header(header: Any, picture: Picture, factors: Factors) -> Any:
    """The header for the same cell, sampled more finely.

    Readers take the first voxel's place from the start indices, from the origin if that is set, or from their sum. So
    the indices follow the pixels if they can hold the place alone, or if there is an origin. Else that takes it all.
    """
    header = header.copy()
    names = ("nxstart", "nystart", "nzstart")
    stretches = np.array([*_fastest_first(picture, factors), 1.0][:3])
    starts = np.array([int(header[name]) for name in names]) * stretches
    places = starts + (1 - stretches) / 2
    indices = np.rint(starts) if any(header.origin.item()) else places * (places == np.rint(places)).all()
    origin = np.array(header.origin.item())
    directions = _cell_directions(header.cellb.item())
    for at, axis in enumerate(int(axis) - 1 for axis in (header.mapc, header.mapr, header.maps)):
        letter = "xyz"[axis]
        samples = int(header[f"m{letter}"])
        voxel = float(header.cella[letter]) / samples / stretches[at] if samples else 0.0
        header[f"m{letter}"] = round(samples * stretches[at])
        header.cella[letter] = int(header[f"m{letter}"]) * voxel
        header[names[at]] = indices[at]
        origin += (places[at] - indices[at]) * voxel * directions[axis]
    header.origin = tuple(origin)
    return header


def _ome_zarr(place: zarr_store.Placement, picture: Picture, factors: Factors) -> zarr_store.Placement:
    steps = dict(zip("ZYX", picture.spacing or (), strict=False))
    moves = {axis: (steps.get(axis) or 1.0) * (1 / factor - 1) / 2 for axis, factor in factors.items()}
    return place._replace(offsets=place.offsets | {axis: place.offsets.get(axis, 0.0) + moves[axis] for axis in moves})


_RESIZED: dict[str, Callable[[Any, Picture, Factors], Any]] = {
    photo.EXIF: lambda exif, *_: photo.exif_for_other_pixels(exif),
    photo.XMP: lambda xmp, *_: photo.xmp_for_other_pixels(xmp),
    nifti.AFFINE: _affine,
    nifti.HEADER: _nifti_header,
    tags.GEO: _georeferencing,
    reading.STORAGE: _tiff_storage,
    reading.IMAGEJ: _imagej,
    ome.METADATA: _ome,
    fits.HEADER: _fits_header,
    mrc.HEADER: _mrc_header,
    zarr_store.PLACEMENT: _ome_zarr,
}


def nearest(x: Tensor, size: Sequence[int]) -> Tensor:
    """Each pixel of `(B, C, H, W)` repeated, to a height and width."""
    if x.is_complex():
        return torch.complex(nearest(x.real, size), nearest(x.imag, size))
    return functional.interpolate(x.byte() if x.dtype == torch.bool else x, list(size), mode="nearest-exact").to(
        x.dtype
    )


def resized(picture: Picture, pixels: Tensor, alpha: Tensor | None) -> tuple[Picture, list[str]]:
    """The picture around pixels of another height and width, and the names of what no longer fits it."""
    sizes = dict(zip("YX", pixels.shape[-2:], strict=True))
    factors = {axis: sizes[axis] / old for axis, old in zip("YX", picture.pixels.shape[-2:], strict=True)}
    native = {key: value for key, value in picture.native.items() if key in _UNCHANGED or key.startswith(".")}
    native |= {key: _RESIZED[key](value, picture, factors) for key, value in picture.native.items() if key in _RESIZED}
    lost = [key for key in picture.native if key not in native]
    native = {key: value for key, value in native.items() if value is not None and key != COMPRESSION}
    has_regions = ome.METADATA in native and "<ROI " in native[ome.METADATA].xml.replace("OME:", "")
    if has_regions or any(key in picture.native.get(reading.IMAGEJ, ()) for key in _SELECTIONS):
        lost.append("regions of interest")
    down, across = factors.values()
    return replace(
        picture,
        pixels=pixels,
        alpha=alpha,
        shape=picture.shape and tuple(map(sizes.get, picture.axes or "", picture.shape)),
        dpi=picture.dpi and (picture.dpi[0] * across, picture.dpi[1] * down),
        spacing=picture.spacing and (picture.spacing[0], picture.spacing[1] / down, picture.spacing[2] / across),
        _native=native,
    ), lost
