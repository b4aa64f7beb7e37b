"""Finds the images among the inputs, and names their results."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ..io import dicom, tiff
from ..io.formats import READ_ONLY, STORES, SUFFIXES, TIFFS, suffix_of
from ..io.zarr_store import is_store
from ..restore.run.streaming.ledger import UNFINISHED


class Input(NamedTuple):
    """One image, which may lie in several files: a DICOM series, or an OME dataset that `path` describes."""

    path: Path
    # Its result's place within an output folder.
    name: Path
    series: tuple[Path, ...] = ()
    dataset: tuple[Path, ...] = ()


def _walk(folder: Path, output: Path) -> Iterator[Path]:
    """Files and stores, but no earlier results."""
    for parent, folders, files in os.walk(folder):
        stores = [name for name in folders if is_store(Path(parent, name)) or name.endswith(UNFINISHED)]
        folders[:] = [name for name in folders if name not in stores and Path(parent, name).resolve() != output]
        yield from (Path(parent, name) for name in files + stores)


def _is_dicom(path: Path) -> bool:
    with suppress(OSError):
        return path.is_file() and path.name != "DICOMDIR" and dicom.is_dicom(path)
    return False


def _is_image(path: Path) -> bool:
    if path.name.startswith(".") or path.name.endswith(UNFINISHED):
        return False
    return path.is_dir() or suffix_of(path) in (*SUFFIXES, *READ_ONLY) or _is_dicom(path)


def _writable(name: Path, suffix: str, taken: set[Path]) -> Path:
    if suffix_of(name) in SUFFIXES:
        return name
    plain = name.with_suffix(suffix) if suffix_of(name) in READ_ONLY else None
    return name.with_name(name.name + suffix) if plain is None or plain in taken else plain


def _dataset(path: Path) -> tuple[Path, ...]:
    with suppress(Exception):  # reading it will name the cause
        return tuple(tiff.files_of_set(path)) if suffix_of(path).endswith(TIFFS) else ()
    return ()


def _grouped(names: dict[Path, Path]) -> list[Input]:
    taken = set(names.values())
    slices = [path for path in names if _is_dicom(path)]
    sources = []
    for parent in sorted({path.parent for path in slices}):
        for series in dicom.series_among(path for path in slices if path.parent == parent):
            sources.append(Input(series[0], _writable(names[series[0]], ".nii.gz", taken), series=tuple(series)))
    used = set(slices)
    for path in names:
        dataset = () if path in used or len(names) == 1 else _dataset(path)
        if dataset and set(dataset) <= names.keys() - used:
            sources.append(Input(path, names[path], dataset=dataset))
            used |= set(dataset)
    for path in names:
        if path not in used:
            sources.append(Input(path, _writable(names[path], ".zarr" if path.is_dir() else ".tif", taken)))
            taken.add(sources[-1].name)
    order = {path: index for index, path in enumerate(names)}
    return sorted(sources, key=lambda source: order[source.path])


def find(inputs: list[Path], output: Path) -> tuple[list[tuple[Input, Path]], list[Path]]:
    """Each image with its result's path, and the files in folders that are no images."""
    names = {}
    skipped = []
    folders = [path for path in inputs if path.is_dir() and not is_store(path)]
    for path in inputs:
        if path not in folders:
            names[path] = Path(path.name)
            continue
        is_image = {found: _is_image(found) for found in sorted(_walk(path, output.resolve()))}
        if not any(is_image.values()):
            raise ValueError(f"{path}: it holds no {', '.join(SUFFIXES)} or other image files")
        names |= {found: found.relative_to(path) for found, counts in is_image.items() if counts}
        skipped += [found for found, counts in is_image.items() if not counts]
    sources = _grouped(names)
    first = sources[0]
    is_folder = output.is_dir() and not is_store(output) and suffix_of(output) not in STORES
    is_one_name = len(inputs) == 1 and not folders
    is_one_image = len(sources) == 1 and bool(first.series or first.dataset) and suffix_of(output) in SUFFIXES
    if not is_folder and (is_one_name or is_one_image):
        return [(first._replace(dataset=()), output)], skipped
    if output.is_file() or is_store(output):
        raise ValueError(f"{output}: it is a file, but several inputs need a folder")
    return [(source, output / source.name) for source in sources], skipped
