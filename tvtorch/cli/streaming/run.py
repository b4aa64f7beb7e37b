"""From the input's range to the finished output."""

import math
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from ...io import axes as layout
from ...io import zarr_store
from ...io.picture import full_scale, is_shallow, used_range
from ...io.stored import undeclared_nodata
from ...io.targets import naming
from ..job import File, Job
from ..progress import SECONDS_BETWEEN_LOGS
from ..reports import Account, Report, report, voxel_shape
from . import tasks
from .blocks import BUDGET, block_sides, output_chunks
from .ledger import Ledger, fingerprint
from .runners import Here, runner
from .views import Region, Volume


def _key(region: Region) -> str:
    return " ".join(f"{span.start}:{span.stop}" for span in region) + ";"


def _voxels(region: Region) -> int:
    return math.prod(span.stop - span.start for span in region)


def _extremes(volume: Volume, run: Here) -> tuple[float, float]:
    sides = block_sides(list(volume.array().chunks), list(volume.shape), 0, BUDGET[3], None)
    calls = [(volume, region) for region in zarr_store.regions(volume.shape, sides)]
    lows, highs = zip(*run.results(tasks.survey, calls), strict=True)
    return min(lows), max(highs)


def _surveyed(job: Job, volume: Volume, run: Here) -> tuple[Volume, float, float, list[str]]:
    """`volume` with a no-data value that it does not declare, the least and largest of its other values, and notes."""
    if is_shallow(volume.dtype) and not (job.has_counts and volume.dtype.kind == "i"):
        return volume, 0.0, 1.0, []
    low, high = _extremes(volume, run)
    notes: list[str] = []
    if volume.nodata is None and job.arguments.nodata is None and low <= high:
        least = low if volume.dtype.kind in "fc" else round(low * full_scale(volume.dtype))
        nodata, notes = undeclared_nodata(least)
        if nodata is not None:
            volume = replace(volume, nodata=nodata)
            low, high = _extremes(volume, run)
    if low > high:
        raise ValueError("it has NaN, infinite or no-data pixels and no others")
    job.check_sign(volume.dtype.kind == "c", low)
    return volume, low, high, notes


def _groups(volume: Volume, chunks: tuple[int, ...]) -> list[Region]:
    counted = layout.page_positions(volume.axes, volume.is_volume)
    sides = [chunks[at] if at in counted else n for at, n in enumerate(volume.shape)]
    return list(zarr_store.regions(volume.shape, sides))


def _fill(
    job: Job, source: Volume, target: Volume, ledger: Ledger, run: Here
) -> tuple[list[tasks.Group], Counter[str]]:
    """Restore what the ledger lacks. Returns the groups that were worked on, and how many pixels bear each mark."""
    chunks = target.array().chunks
    waiting = [pages for pages in _groups(source, chunks) if _key(pages) not in ledger.done]
    total = math.prod(source.shape)
    handled = []
    counts: Counter[str] = Counter()
    with tqdm(
        total=total,
        initial=total - sum(map(_voxels, waiting)),
        unit="voxel",
        unit_scale=True,
        disable=job.arguments.quiet,
        mininterval=0.1 if sys.stderr.isatty() else SECONDS_BETWEEN_LOGS,
    ) as bar:
        for first in range(0, len(waiting), run.window):
            batch = waiting[first : first + run.window]
            groups = list(run.results(tasks.prepare, [(job, source, pages, chunks) for pages in batch]))
            calls = []
            for group in groups:
                for spans in zarr_store.regions(source.sizes(), group.sides):
                    region = source.within(group.pages, spans)
                    if _key(region) in ledger.done:
                        bar.update(_voxels(region))
                    else:
                        calls.append((job, source, target, group, spans))
            for region, marked in run.results(tasks.restore, calls):
                counts.update(marked)
                ledger.record(_key(region))
                bar.update(_voxels(region))
            ledger.record(*map(_key, batch))
            handled += [group._replace(tilings=tasks.Sealed()) for group in groups]
    return handled, counts


def stream(job: Job, path: Path, output: Path) -> Report:
    arguments = job.arguments
    with naming(path):
        stored = zarr_store.opened(path)
        axes, notes = stored.resolved_axes(arguments.volume, arguments.axes)
    original = stored.native[zarr_store.METADATA]
    array = stored.array
    dtype = np.dtype(array.dtype).newbyteorder("=")
    nodata = stored.nodata(arguments.nodata)
    source = Volume(original.path / original.levels[0], axes, array.shape, dtype, nodata, arguments.volume)
    has_depth = arguments.volume and layout.size_of("Z", axes, array.shape) > 1
    spacing, remarks = voxel_shape(arguments, stored.fields.get("spacing"), stored.fields.get("unit"), has_depth)
    notes += remarks
    chunks = output_chunks(source, array.chunks, arguments.tile)
    if chunks != array.chunks or array.shards is not None:
        notes.append(f"the output has plain chunks of {chunks}, so that blocks can be written apart")
    with Ledger(output, fingerprint(arguments, path)) as ledger, runner(arguments.scheduler) as run:
        if ledger.was_other_run:
            notes.append(f"{ledger.folder} was begun with other options or data, so it was started again")
        if ledger.is_resumed:
            notes.append(f"resumed from {ledger.folder}")
        source, low, high, remarks = _surveyed(job, source, run)
        notes += remarks
        job = job.for_file(File(used_range(low, high, dtype), high, layout.size_of("C", axes, array.shape), spacing))
        with naming(output):
            if not ledger.is_resumed:
                ledger.clear()
                zarr_store.create_like(original, ledger.store, chunks)
            ledger.begin()
        groups, counts = _fill(job, source, replace(source, path=ledger.store / original.levels[0]), ledger, run)
        with naming(output):
            zarr_store.fill_coarser_levels(original, ledger.store, source.nodata)
            ledger.publish(arguments.force)
    if (error := max((group.seam_error for group in groups), default=0)) > tasks.SEAM_TOLERANCE:
        notes.append(
            f"blocks may differ from the whole image by {error:.1g} of its range; fix --iterations to lessen it"
        )
    accounts = [account for group in groups for account in group.accounts]
    accounts += [Account({"overlap": float(group.margin)}) for group in groups if group.margin]
    pixels = math.prod(array.shape) // layout.size_of("S", axes, array.shape)
    return report(path, output, arguments.model, accounts, counts, pixels, job.file.scale, notes)
