"""DICOM files and series, through pydicom. They are only read: a restored image is no longer the scanner's record."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from .._utils.extras import require
from .nifti import AFFINE
from .picture import check_size
from .stored import Stored, rescaled
from .units import Metadata, voxel_size

if TYPE_CHECKING:
    from pydicom import Dataset

_PREAMBLE = 128
# Slices whose positions differ by less than this many millimetres are in one place.
_SAME_PLACE = 1e-3
# Steps between slices that differ by more than this share are uneven.
_UNEVEN = 0.02
# DICOM's axes point left and back, and NIfTI's right and forward.
_TO_NIFTI = np.diag([-1.0, -1.0, 1.0, 1.0])


def is_dicom(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(_PREAMBLE + 4)[_PREAMBLE:] == b"DICM"


def _frame_count(dataset: "Dataset") -> int:
    return int(dataset.get("NumberOfFrames") or 1)


def series_among(paths: Iterable[Path]) -> list[list[Path]]:
    """DICOM files by series. A file whose header is damaged or has no place in space stands alone."""
    pydicom = require("pydicom", "DICOM")
    groups = defaultdict(list)
    for path in paths:
        try:
            header = pydicom.dcmread(path, stop_before_pixels=True)
            is_slice = "ImagePositionPatient" in header and _frame_count(header) == 1
            groups[str(header.get("SeriesInstanceUID")) if is_slice else str(path)].append(path)
        except Exception:  # reading it will name the cause
            groups[str(path)].append(path)
    return list(groups.values())


class _Plane:
    """One plane. A file with several keeps their attributes in functional groups."""

    def __init__(self, dataset: "Dataset", index: int) -> None:
        self.dataset = dataset
        own = dataset.get("PerFrameFunctionalGroupsSequence", [])[index : index + 1]
        groups = [*own, *dataset.get("SharedFunctionalGroupsSequence", [])]
        nested = [item for group in groups for element in group if element.VR == "SQ" for item in element.value]
        self.sources = [*nested, dataset]
        offsets = np.array(dataset.get("GridFrameOffsetVector") or [], float).ravel()
        corner, directions = self.vector("ImagePositionPatient"), self.vector("ImageOrientationPatient")
        if index < len(offsets) and corner is not None and directions is not None:
            # A dose grid gives one position, and each plane's distance along the normal.
            moved = corner + (offsets[index] - offsets[0]) * np.cross(directions[:3], directions[3:])
            self.sources.insert(0, {"ImagePositionPatient": moved.tolist()})

    def get(self, keyword: str, default: Any = None) -> Any:
        return next((source.get(keyword) for source in self.sources if source.get(keyword) not in (None, "")), default)

    def vector(self, keyword: str) -> np.ndarray | None:
        value = self.get(keyword)
        return None if value is None else np.array(value, float)

    def values(self, raw: np.ndarray) -> np.ndarray:
        """The plane in physical units, such as Hounsfield's; still integers if these can hold them."""
        slope = float(self.get("RescaleSlope", 1)) * float(self.get("DoseGridScaling", 1))
        intercept = float(self.get("RescaleIntercept", 0))
        values = rescaled(raw, slope, intercept)
        limits = np.iinfo(np.int16)
        is_whole = slope == 1 and intercept.is_integer() and values.dtype.kind != raw.dtype.kind
        return (
            values.astype(np.int16) if is_whole and limits.min <= values.min() <= values.max() <= limits.max else values
        )


def _planes(pydicom: ModuleType, path: Path, header: "Dataset") -> list[tuple[_Plane, np.ndarray]]:
    """Each frame of one file, with its stored values."""
    dataset = pydicom.dcmread(path)
    raw = _decoded(pydicom, dataset)
    if "MOSAIC" not in dataset.get("ImageType", ()):
        return [(_Plane(header, index), plane) for index, plane in enumerate(raw)]
    # Siemens lays the slices of a volume side by side, and says how in a private header.
    require("nibabel", "A Siemens mosaic")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from nibabel.nicom.dicomwrappers import MosaicWrapper

        mosaic = MosaicWrapper(dataset)
        slices, affine = mosaic.get_unscaled_data(), mosaic.affine
    frames = [_Plane(header, 0) for _ in range(slices.shape[2])]
    for index, frame in enumerate(frames):
        frame.sources.insert(0, {"ImagePositionPatient": (affine @ [0, 0, index, 1])[:3].tolist()})
    return list(zip(frames, np.moveaxis(slices, 2, 0), strict=True))


def _with_one_nodata(frames: list[_Plane], raws: list[np.ndarray]) -> tuple[np.ndarray, float | None]:
    """The frames' physical values, with one value for the padding that each of them marks in its own way."""
    values = np.stack([frame.values(raw) for frame, raw in zip(frames, raws, strict=True)])
    is_padding = np.zeros(values.shape, bool)
    marks = []
    for frame, raw, found in zip(frames, raws, is_padding, strict=True):
        if isinstance(padding := frame.get("PixelPaddingValue"), int):
            low, high = sorted((padding, frame.get("PixelPaddingRangeLimit", padding)))
            found[...] = (low <= raw) & (raw <= high)
            marks.append(values.dtype.type(frame.values(np.array([padding]))[0]))
    free = [mark for mark in dict.fromkeys(marks) if not (values[~is_padding] == mark).any()]
    if not (free or is_padding.any()):
        return values, None
    values = values if free else values.astype(np.promote_types(values.dtype, np.float32))
    values[is_padding] = free[0] if free else np.nan
    return values, float(free[0]) if free else None


def _decoded(pydicom: ModuleType, dataset: "Dataset") -> np.ndarray:
    """The frames of one file, as (frames, H, W) or with colours."""
    if not any(keyword in dataset for keyword in ("PixelData", "FloatPixelData", "DoubleFloatPixelData")):
        raise ValueError("it is a DICOM file without an image, or is truncated")
    try:
        raw = dataset.pixel_array
    except (RuntimeError, NotImplementedError) as error:
        raise ValueError(f"{error}; `pip install pylibjpeg[all]` adds decoders") from error
    raw = raw if _frame_count(dataset) > 1 else raw[None]
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        return pydicom.pixels.apply_color_lut(raw, dataset)
    return pydicom.pixels.apply_modality_lut(raw, dataset) if "ModalityLUTSequence" in dataset else raw


def _arrangement(frames: list[_Plane]) -> tuple[np.ndarray, str, np.ndarray | None]:
    """The frames' indices as an array, its axes, and the positions of the slices if they have any."""
    first = frames[0]
    if any(frame.get(name) is None for frame in frames for name in ("ImagePositionPatient", "ImageOrientationPatient")):
        is_timed = first.get("FrameTime") or first.get("FrameTimeVector")
        return np.arange(len(frames)), "T" if is_timed else "Z" if first.get("SpacingBetweenSlices") else "Q", None
    directions = np.array([frame.vector("ImageOrientationPatient") for frame in frames])
    if np.ptp(directions, axis=0).max() > _UNEVEN:
        raise ValueError("the slices of its series are not parallel; restore them one file at a time")
    positions = np.array([frame.vector("ImagePositionPatient") for frame in frames])
    heights = positions @ np.cross(directions[0, :3], directions[0, 3:])
    order = np.argsort(heights, kind="stable")
    places = np.split(order, np.flatnonzero(np.diff(heights[order]) > _SAME_PLACE) + 1)
    if len({len(place) for place in places}) > 1:
        raise ValueError("its series has more images in some places than in others; some files may be missing")
    numbered = [sorted(place, key=lambda index: int(frames[index].get("InstanceNumber", 0))) for place in places]
    indices = np.array(numbered).T
    return indices, "TZ", positions[indices[0]]


def _geometry(first: _Plane, positions: np.ndarray | None) -> tuple[Metadata, np.ndarray | None, list[str]]:
    """The voxel size, the affine, and notes."""
    rows, columns = map(float, first.get("PixelSpacing", (0, 0)))
    depth: float | None = abs(float(first.get("SpacingBetweenSlices") or first.get("SliceThickness") or 0))
    if positions is None or not rows:
        return voxel_size((depth, rows, columns), ("mm",) * 3), None, []
    across, down = np.reshape(first.get("ImageOrientationPatient"), (2, 3)).astype(float)
    step = np.cross(across, down) * (depth or 1.0)
    notes = []
    if len(positions) > 1:
        step = (positions[-1] - positions[0]) / (len(positions) - 1)
        depth = float(np.linalg.norm(step))
        gaps = np.linalg.norm(np.diff(positions, axis=0), axis=1)
        if np.ptp(gaps) > _UNEVEN * depth:
            notes = [
                f"its slices lie {gaps.min():g} to {gaps.max():g} mm apart, and were taken as even; is one missing?"
            ]
    affine = np.eye(4)
    affine[:3] = np.stack([across * columns, down * rows, step, positions[0]], 1)
    return voxel_size((depth, rows, columns), ("mm",) * 3), _TO_NIFTI @ affine, notes


def read_series(paths: Sequence[Path], max_pixels: int) -> Stored:
    pydicom = require("pydicom", "DICOM")
    headers = [pydicom.dcmread(path, stop_before_pixels=True) for path in paths]
    sizes = {(header.get("Rows", 1), header.get("Columns", 1)) for header in headers}
    if len(sizes) > 1:
        raise ValueError("the images of its series differ in size; restore them one file at a time")
    check_size((sum(_frame_count(header) for header in headers), *sizes.pop()), max_pixels)
    found = [pair for path, header in zip(paths, headers, strict=True) for pair in _planes(pydicom, path, header)]
    frames = [frame for frame, _ in found]
    planes, nodata = _with_one_nodata(frames, [raw for _, raw in found])
    indices, axes, positions = _arrangement(frames)
    axes = "".join(axis for axis, n in zip(axes, indices.shape, strict=True) if n > 1)
    array = planes[indices.ravel()].reshape(*indices.squeeze().shape, *planes[0].shape)
    first = frames[indices.flat[0]]
    fields, affine, notes = _geometry(first, positions)
    if first.get("PhotometricInterpretation") == "MONOCHROME1":
        notes.append("it is meant to be shown with its least value as white; the values are kept as they are")
    native = {"DICOM tags": True, AFFINE: affine}
    return Stored(array, axes + "YXS"[: planes[0].ndim], native=native, notes=tuple(notes), nodata=nodata, **fields)


def read(path: Path, max_pixels: int) -> Stored:
    """One file, or a folder with one series."""
    if not path.is_dir():
        return read_series([path], max_pixels)
    files = [file for file in sorted(path.iterdir()) if file.is_file() and is_dicom(file)]
    series = series_among(files) if files else []
    if len(series) != 1:
        raise ValueError(f"it is a folder with {len(series)} DICOM series, and no Zarr store; one series is one image")
    return read_series(series[0], max_pixels)
