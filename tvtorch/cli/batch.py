"""Runs a command over files and folders. One bad file does not stop the others."""

import argparse
import os
import sys
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

from .. import io, plot
from ..inference.prepare.missing import with_gaps
from ..io import axes as layout
from ..io import dicom, jpeg, tiff
from ..io.files import holds_floats, write_with
from ..io.formats import WRITERS, check_suffix, suffix_of
from ..io.picture import extremes, is_shallow
from ..io.targets import check_target, naming
from ..io.zarr_store import is_store
from ..layers.restorer.jpeg import Compression
from ..operators.sampling import block_repeat
from ..solution import RestorationWarning
from .job import File, Job, Result
from .jobs import JOBS
from .jobs.blind import TABLES, BlindDeblur, write_kernel
from .models import PREDICTORS
from .progress import ticking
from .reports import Report, report, voxel_shape
from .series import Series
from .sources import Source, find
from .streaming import stream, streamable

# A page with this many values may take long enough to need a sign of life.
_LONG = 1 << 18


def _texture_path(target: Path) -> Path:
    suffix = "".join(target.suffixes[-2 if suffix_of(target) == ".nii.gz" else -1 :])
    return target.with_name(f"{target.name.removesuffix(suffix)}_texture{suffix}")


def _targets(arguments: argparse.Namespace, source: Source, target: Path) -> dict[str, Path]:
    targets = {"image": target}
    targets |= {f"part {part.name}": target.with_name(part.name) for part in source.dataset if part != source.path}
    if arguments.command == "decompose":
        targets["texture"] = arguments.texture or _texture_path(target)
    if arguments.save_kernel is not None:
        targets["kernel"] = arguments.save_kernel
    if arguments.compare:
        targets["compare"] = target.with_name(f"{target.stem}_compare.png")
    return targets


def _compare(arguments: argparse.Namespace, picture: io.Picture, after: Tensor, path: Path) -> None:
    scale = picture.scale
    if arguments.command == "upscale":
        picture = replace(picture, pixels=block_repeat(picture.pixels, arguments.factor, 2), alpha=None)
    known = picture.known[:1]
    is_mask = arguments.command == "segment"
    has_offset = scale != 1 and picture.dtype.kind != "u" and not is_mask
    black = float(after[:1].real[known].min()) if has_offset and known.any() else 0.0
    before = (torch.where(known, picture.pixels[:1], black) - black) / scale
    panels = {"before": before, "after": after[:1] if is_mask else ((after[:1] - black) / scale).nan_to_num()}
    if arguments.command == "decompose":
        panels["texture"] = 0.5 + torch.where(known, before - panels["after"], 0)
    plot.images(panels, path, width=min(max(before.shape[-1], 256), 1024), overwrite=arguments.force)


def _read(arguments: argparse.Namespace, source: Source) -> io.Picture:
    limit = arguments.max_pixels or io.MAX_PIXELS
    if not source.series:
        return io.read(
            source.path,
            arguments.volume,
            limit,
            axes=arguments.axes,
            nodata=arguments.nodata,
            dataset=arguments.dataset,
        )
    with naming(source.path):
        return dicom.read_series(source.series, limit).picture(arguments.volume, arguments.axes, arguments.nodata)


def _write(path: Path, picture: io.Picture, overwrite: bool, source: Source | None = None) -> list[str]:
    """Returns a note on what was not kept."""
    writers = {path.name: WRITERS[suffix_of(path)]}
    if source is not None and source.dataset:
        writers = dict(tiff.writers_of_set(picture, source.path.parent))
    losses = [write_with(writer, path.with_name(name), picture, overwrite) for name, writer in writers.items()]
    return [f"not kept in {path}: {', '.join(losses[0])}"] if losses[0] else []


def _texture(picture: io.Picture, cartoon: Tensor, known: Tensor, path: Path) -> io.Picture:
    # Unsigned files cannot hold the texture's negative half, so there zero is mid-grey.
    is_signed = picture.dtype.kind in "fci" and holds_floats(path)
    texture = picture.pixels - cartoon + (0 if is_signed else picture.scale / 2)
    return picture.with_pixels(torch.where(known, texture, picture.pixels))


def _restored(job: Job, picture: io.Picture, known: Tensor) -> tuple[Tensor, list[Result]]:
    pixels = with_gaps(picture.pixels, known)
    job.check(pixels)
    assert picture.axes is not None and picture.shape is not None
    channels = layout.channels_of_pages(picture.axes, picture.shape, job.arguments.volume)
    series = Series(picture, job.arguments.volume) if job.arguments.series else None
    pages = (pixels if series is None else series.joined(pixels)).split(1)
    quiet = job.arguments.quiet
    results = []
    for index, page in enumerate(tqdm(pages, unit="page", leave=False, disable=quiet or len(pages) == 1 or None)):
        with ticking(f"page {index + 1} of {len(pages)}", is_shown=not quiet and page.numel() >= _LONG):
            results.append(job.page(page, index, channels[index]))
    joined = results[0].pixels if len(results) == 1 else torch.cat([result.pixels for result in results])
    return job.finished(picture.pixels, joined if series is None else series.apart(joined), known), results


def _in_memory(job: Job, source: Source, targets: dict[str, Path]) -> Report:
    arguments = job.arguments
    picture = _read(arguments, source)
    has_depth = arguments.volume and picture.pixels.shape[2] > 1
    spacing, notes = voxel_shape(arguments, picture.spacing, picture.unit, has_depth)
    known = picture.known
    ceiling = 1.0 if is_shallow(picture.dtype, picture.bits) else extremes(with_gaps(picture.pixels, known))[1]
    channels = layout.size_of("C", picture.axes or "", picture.shape or ())
    stored = picture.native.get(jpeg.COMPRESSION)
    compression = stored and Compression(torch.tensor(stored[0].copy())[None], *stored[1:])
    job = job.for_file(File(picture.scale, ceiling, channels, spacing, picture.pixels.numel(), compression)).on_device()
    pixels, results = _restored(job, picture, known)
    output, remarks = job.output(picture, pixels)
    notes = [*picture.notes, *notes, *remarks, *_write(targets["image"], output, arguments.force, source)]
    if "texture" in targets:
        _write(targets["texture"], _texture(picture, pixels, known, targets["texture"]), arguments.force)
    if isinstance(job, BlindDeblur) and "kernel" in targets:
        write_kernel(targets["kernel"], job.kernels.values[0], arguments.force)
    if "compare" in targets:
        _compare(arguments, picture, pixels, targets["compare"])
    counts: Counter[str] = Counter()
    for result in results:
        counts.update(result.counts)
    accounts = [result.account for result in results]
    size = pixels[:, 0].numel()
    return report(source.path, targets["image"], arguments.model, accounts, counts, size, job.file.scale, notes)


def _check_apart(source: Path, target: Path) -> None:
    """Writing into a store would change it, and replacing one would delete what lies in it."""
    source, target = source.resolve(), target.resolve()
    if is_store(source) and source in target.parents:
        raise ValueError(f"the output {target} lies inside it; choose a place outside the store")
    if target in source.parents:
        raise ValueError(f"it lies inside the output {target}, which would replace it; choose another output")


def _process(job: Job, source: Source, targets: dict[str, Path]) -> Report:
    arguments = job.arguments
    for name, target in targets.items():
        if name != "kernel" or target.suffix.lower() not in TABLES:
            check_suffix(target)
        _check_apart(source.path, target)
        check_target(target, arguments.force)
    is_local = arguments.command in ("denoise", "deblur") and len(targets) == 1 and not arguments.series
    if is_local and (stored := streamable(arguments, source.path, targets["image"])) is not None:
        return stream(job, stored, source.path, targets["image"])
    for option in ("scheduler", "tile", "overlap"):
        if getattr(arguments, option) is not None:
            files = "" if option == "scheduler" else ", or between FITS, MRC or HDF5 files of one format"
            raise ValueError(
                f"--{option} applies only from one Zarr store to another{files}, without --compare or --series; "
                "leave it out"
            )
    return _in_memory(job, source, targets)


def _tell(path: Path, message: str) -> None:
    tqdm.write(f"tvtorch: {path}: {message}", sys.stderr)


@torch.no_grad()
def run(arguments: argparse.Namespace) -> int:
    pairs, skipped = find(arguments.input, arguments.output)
    work = [(source, _targets(arguments, source, target)) for source, target in pairs]
    job = JOBS[arguments.command](arguments)
    failures = 0
    claimed = set()
    if isinstance(job.model, PREDICTORS) and arguments.weight is not None:
        raise ValueError(f"{arguments.checkpoint}: it predicts its own weights; give --sigma instead of --weight")
    for path in (path for _, targets in work for path in targets.values()):
        if path in claimed:
            raise ValueError(f"{path}: two results would be written to it; process those inputs separately")
        claimed.add(path)
    # torchrun sets these. The ranks need no communication, only different files.
    rank = int(os.environ.get("RANK", 0))
    work = work[rank :: int(os.environ.get("WORLD_SIZE", 1))]
    for path in skipped if rank == 0 else ():
        _tell(path, "skipped, since it is hidden or its suffix is not an image's")
    for source, targets in tqdm(work, unit="file", leave=False, disable=arguments.quiet or None):
        try:
            # The notes say the same, with the file's name.
            with warnings.catch_warnings(action="ignore", category=RestorationWarning):
                outcome = _process(job, source, targets)
        except io.FileError as error:
            tqdm.write(f"tvtorch: {error}", sys.stderr)
            failures += 1
        except Exception as error:
            is_explained = isinstance(
                error, ValueError | TypeError | OSError | MemoryError | RuntimeError | ImportError
            )
            cause = " ".join(str(error).split()) or "out of memory"
            _tell(source.path, cause if is_explained else f"unexpected {error!r}; please report it")
            failures += 1
        else:
            for note in outcome.notes:
                _tell(source.path, note)
            if not arguments.quiet:
                tqdm.write(outcome.line)
    return int(failures > 0)
