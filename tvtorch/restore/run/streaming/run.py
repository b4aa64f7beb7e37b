"""From the input's range to the finished output."""

import math
import shutil
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from ...._utils.progress import bar
from ....io import axes as layout
from ....io import in_place, zarr_store
from ....io.features import CLIPPED
from ....io.files import read_stored
from ....io.formats import IN_PLACE, STORES, suffix_of
from ....io.picture import full_scale, is_shallow, used_range
from ....io.stored import Range, Stored, undeclared_nodata
from ....io.targets import naming
from ...check import check_sign, notes_on_marks
from ...measure.source import Source, limits_of
from ...notes import distinct
from ...options import TaskOptions
from ...plan import Plan, Result, as_marks
from ...sizes import CLASSICAL_TILES, LARGEST_IN_MEMORY
from . import work
from .blocks import block_sides, output_chunks
from .ledger import Ledger, fingerprint
from .runners import LocalRunner, runner
from .views import Region, Volume


def _key(region: Region) -> str:
    return " ".join(f"{span.start}:{span.stop}" for span in region) + ";"


def _voxels(region: Region) -> int:
    return math.prod(span.stop - span.start for span in region)


def _extremes(volume: Volume, run: LocalRunner) -> tuple[float, float]:
    sides = block_sides(list(volume.array().chunks), list(volume.shape), 0, CLASSICAL_TILES[3].block, None)
    calls = [(volume, region) for region in zarr_store.regions(volume.shape, sides)]
    lows, highs = zip(*run.results(work.survey, calls), strict=True)
    return min(lows), max(highs)


def _surveyed(options: TaskOptions, volume: Volume, run: LocalRunner) -> tuple[Volume, float, float, list[str]]:
    """`volume` with a no-data value that it does not declare, the least and largest of its other values, and notes."""
    if is_shallow(volume.dtype) and not (options.has_counts and volume.dtype.kind == "i"):
        return volume, 0.0, 1.0, []
    low, high = _extremes(volume, run)
    notes: list[str] = []
    if volume.nodata is None and options.nodata is None and low <= high:

        def as_stored(ends: Range) -> Range:
            least, largest = (end * full_scale(volume.dtype) for end in ends)
            return (least, largest) if volume.dtype.kind in "fc" else (round(least, 0), round(largest, 0))

        nodata, notes = undeclared_nodata(
            as_stored((low, high)), lambda end: as_stored(_extremes(replace(volume, nodata=end), run))
        )
        if nodata is not None:
            volume = replace(volume, nodata=nodata)
            low, high = _extremes(volume, run)
    if low > high:
        raise ValueError("it has NaN, infinite or no-data pixels and no others")
    check_sign(options, volume.dtype.kind == "c", low, high)
    return volume, low, high, notes


def _groups(volume: Volume, chunks: tuple[int, ...]) -> list[Region]:
    counted = layout.page_positions(volume.axes, volume.is_volume)
    sides = [chunks[at] if at in counted else n for at, n in enumerate(volume.shape)]
    return list(zarr_store.regions(volume.shape, sides))


def _fill(
    options: TaskOptions,
    measured: Source,
    source: Volume,
    target: Volume,
    chunks: tuple[int, ...],
    ledger: Ledger,
    run: LocalRunner,
) -> tuple[list[work.Group], Counter[str]]:
    """Restore what the ledger lacks. Returns the groups that were worked on, and how many pixels bear each mark."""
    waiting = [pages for pages in _groups(source, chunks) if _key(pages) not in ledger.done]
    total = math.prod(source.shape)
    handled = []
    counts: Counter[str] = Counter()
    done = total - sum(map(_voxels, waiting))
    with bar(None, "voxel", options.progress, total=total, initial=done, unit_scale=True, leave=True, delay=0) as shown:
        for first in range(0, len(waiting), run.window):
            batch = waiting[first : first + run.window]
            groups = list(run.results(work.prepare, [(options, measured, source, pages, chunks) for pages in batch]))
            calls = []
            for group in groups:
                for spans in zarr_store.regions(source.sizes(), group.sides):
                    region = source.within(group.pages, spans)
                    if _key(region) in ledger.done:
                        shown.update(_voxels(region))
                    else:
                        calls.append((options, source, target, group, spans))
            for region, marked in run.results(work.restore, calls):
                counts.update(marked)
                ledger.record(_key(region))
                shown.update(_voxels(region))
            ledger.record(*map(_key, batch))
            handled += [group._replace(plans=work.Pickled()) for group in groups]
    return handled, counts


class _Zarr:
    """Reads a store, and makes one like it."""

    def __init__(self, stored: Stored) -> None:
        self.original = stored.native[zarr_store.METADATA]

    def volume(self, volume: Volume, store: Path | None = None) -> Volume:
        return replace(volume, path=(store or self.original.path) / self.original.levels[0])

    def create(self, store: Path, chunks: tuple[int, ...]) -> None:
        zarr_store.create_like(self.original, store, chunks)

    def publish(self, ledger: Ledger, nodata: float | None, overwrite: bool) -> None:
        zarr_store.fill_coarser_levels(self.original, ledger.store, nodata)
        ledger.publish(overwrite)


class _OneFile:
    """Reads a file, and overwrites the array in a copy of it."""

    def __init__(self, stored: Stored) -> None:
        self.array: in_place.InFile = stored.array
        self.name = self.array.path.name

    def volume(self, volume: Volume, store: Path | None = None) -> Volume:
        array = self.array if store is None else in_place.moved(self.array, store / self.name)
        return replace(volume, path=array.path, in_file=array)

    def create(self, store: Path, chunks: tuple[int, ...]) -> None:
        shutil.copyfile(self.array.path, store / self.name)

    def publish(self, ledger: Ledger, nodata: float | None, overwrite: bool) -> None:
        in_place.moved(self.array, ledger.store / self.name).finish()
        ledger.publish(overwrite, self.name)


def streamable(options: TaskOptions, path: Path, output: Path) -> Stored | None:
    """What is stored at `path`, if it is to go block by block into `output`."""
    suffix = suffix_of(output)
    with naming(path):
        if zarr_store.is_store(path):
            return zarr_store.opened(path) if suffix in STORES and options.dataset is None else None
        if suffix not in IN_PLACE or suffix_of(path) not in IN_PLACE or options.scheduler is not None:
            return None
        stored = read_stored(path, sys.maxsize, options.dataset)
    original = stored.native.get(in_place.ORIGINAL)
    is_large = math.prod(stored.array.shape) > LARGEST_IN_MEMORY or (options.tile, options.overlap) != (None, None)
    return stored if is_large and original is not None and original.format == IN_PLACE[suffix].NAME else None


def stream(options: TaskOptions, stored: Stored, path: Path, output: Path, overwrite: bool) -> Result:
    """The result has no image, which is in the output."""
    with naming(path):
        axes, notes = stored.resolved_axes(options.volume, options.axes)
    storage = _Zarr(stored) if zarr_store.METADATA in stored.native else _OneFile(stored)
    array = stored.array
    dtype = np.dtype(array.dtype).newbyteorder("=")
    source = storage.volume(Volume(path, axes, array.shape, dtype, stored.nodata(options.nodata), options.volume))
    has_slices = options.volume and layout.size_of("Z", axes, array.shape) > 1
    channels = layout.size_of("C", axes, array.shape)
    voxel, unit = stored.fields.get("spacing"), stored.fields.get("unit")
    measured = Source(limits=limits_of(dtype), channels=channels, size=math.prod(array.shape), voxel=voxel, unit=unit)
    measured = measured.with_spacing(options, has_slices)
    notes += measured.notes
    chunks = output_chunks(source, array.chunks, options.tile)
    if isinstance(storage, _Zarr) and (chunks != array.chunks or array.shards is not None):
        notes.append(f"the output has plain chunks of {chunks}, so that blocks can be written apart")
    with Ledger(output, fingerprint(options, path)) as ledger, runner(options.scheduler) as run:
        if ledger.was_other_run:
            notes.append(f"{ledger.folder} was begun with other options or data, so it was started again")
        if ledger.is_resumed:
            notes.append(f"resumed from {ledger.folder}")
        source, low, high, remarks = _surveyed(options, source, run)
        notes += remarks
        measured = measured._replace(scale=used_range(low, high, dtype), ceiling=high)
        with naming(output):
            if not ledger.is_resumed:
                ledger.clear()
                storage.create(ledger.store, chunks)
            ledger.begin()
        groups, counts = _fill(options, measured, source, storage.volume(source, ledger.store), chunks, ledger, run)
        with naming(output):
            storage.publish(ledger, source.nodata, overwrite)
    if (error := max((group.seam_error for group in groups), default=0)) > work.SEAM_TOLERANCE:
        notes.append(
            f"blocks may differ from the whole image by {error:.1g} of its range; fix --iterations to lessen it"
        )
    notes += [f"not kept in {output}: {CLIPPED}"] * (counts[CLIPPED] > 0)
    # A run that was resumed when all was done has no plans.
    plans = [plan for group in groups for plan in group.descriptions] or [Plan(scale=measured.scale)]
    notes += [note for plan in plans for note in plan.notes]
    notes += notes_on_marks(counts, math.prod(array.shape) // layout.size_of("S", axes, array.shape))
    return Result(torch.empty(0), as_marks(counts), plans=plans, notes=distinct(notes))
