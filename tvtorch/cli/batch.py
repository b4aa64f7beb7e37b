"""Runs a command over files and folders. One bad file does not stop the others."""

import argparse
import os
import sys
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

from .. import io, plot
from ..io import dicom, tiff
from ..io.files import holds_floats, read_stored, write_with
from ..io.formats import WRITERS, check_suffix, suffix_of
from ..io.picture import full_scale
from ..io.resizing import nearest
from ..io.targets import Access, check_target, derived_from, naming
from ..io.zarr_store import is_store
from ..restore.check import IMPULSES
from ..restore.choose import check_options
from ..restore.notes import cause_of, for_command
from ..restore.options import TaskOptions
from ..restore.plan import Result
from ..restore.run.pictures import restore
from ..restore.run.streaming import stream, streamable
from .sources import Input, find

_TABLES = (".csv", ".txt")


def _texture_path(target: Path) -> Path:
    suffix = "".join(target.suffixes[-2 if suffix_of(target) == ".nii.gz" else -1 :])
    return target.with_name(f"{target.name.removesuffix(suffix)}_texture{suffix}")


def _targets(arguments: argparse.Namespace, source: Input, target: Path) -> dict[str, Path]:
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
        picture = replace(picture, pixels=nearest(picture.pixels, after.shape[2:]), alpha=None)
    known = picture.known[:1]
    is_mask = arguments.command == "segment"
    has_offset = scale != 1 and picture.dtype.kind != "u" and not is_mask
    black = float(after[:1].real[known].min()) if has_offset and known.any() else 0.0
    before = (torch.where(known, picture.pixels[:1], black) - black) / scale
    panels = {"before": before, "after": after[:1] if is_mask else ((after[:1] - black) / scale).nan_to_num()}
    if arguments.command == "decompose":
        panels["texture"] = 0.5 + torch.where(known, before - panels["after"], 0)
    plot.images(panels, path, width=min(max(before.shape[-1], 256), 1024), overwrite=arguments.force)


def _read(arguments: argparse.Namespace, source: Input) -> io.Picture:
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


def _write(path: Path, picture: io.Picture, overwrite: bool, source: Input | None = None) -> list[str]:
    """Returns a note on what was not kept."""
    writers = {path.name: WRITERS[suffix_of(path)]}
    if source is not None and source.dataset:
        writers = dict(tiff.writers_of_set(picture, source.path.parent))
    losses = [write_with(writer, path.with_name(name), picture, overwrite) for name, writer in writers.items()]
    return [f"not kept in {path}: {', '.join(losses[0])}"] if losses[0] else []


def _write_kernel(path: Path, kernel: Tensor, overwrite: bool) -> None:
    """Writes a kernel as a table of numbers, or as an image whose peak is white."""
    if path.suffix.lower() not in _TABLES:
        return io.write(path, (kernel / kernel.max())[None], overwrite=overwrite)
    lines = (",".join(f"{value:.8f}" for value in row) for row in kernel.tolist())
    with io.atomic(path, overwrite=overwrite) as file:
        file.write(("\n".join(lines) + "\n").encode())


def _known(arguments: argparse.Namespace) -> Tensor | None:
    """What `--mask` or `--holes` says."""
    path = arguments.mask or arguments.holes
    if path is None:
        return None
    with naming(path):
        stored = read_stored(path, arguments.max_pixels or io.MAX_PIXELS)
        # A mask of the image's rank has its axes.
        shares_axes = arguments.axes is not None and len(arguments.axes) == stored.array.ndim
        picture = stored.picture(arguments.volume, arguments.axes if shares_axes else None)
        shade = picture.pixels.real.mean(1, keepdim=True)
        white = shade > shade.nan_to_num().max() / 2
        known = white if arguments.mask else ~white
        if not known.any():
            raise ValueError("it leaves no pixel known; --mask is white where known, --holes white where missing")
    return known


def _texture(picture: io.Picture, cartoon: Tensor, path: Path) -> io.Picture:
    # Unsigned files cannot hold the texture's negative half, so there zero is mid-grey.
    is_signed = picture.dtype.kind in "fci" and holds_floats(path)
    texture = picture.pixels - cartoon + (0 if is_signed else picture.scale / 2)
    return picture.with_pixels(torch.where(picture.known, texture, picture.pixels))


def _in_memory(
    arguments: argparse.Namespace, options: TaskOptions, source: Input, targets: dict[str, Path]
) -> tuple[Result, int]:
    picture = _read(arguments, source)
    if "kernel" in targets and len(picture.pixels) > 1:
        raise ValueError("each of its pages has a kernel of its own, and --save-kernel writes one; leave it out")
    output, result = restore(picture, options)
    losses = _write(targets["image"], output, arguments.force, source)
    if "texture" in targets:
        _write(targets["texture"], _texture(picture, output.pixels, targets["texture"]), arguments.force)
    if "kernel" in targets and (kernel := result.plans[0].kernel) is not None:
        _write_kernel(targets["kernel"], kernel[0], arguments.force)
    if "compare" in targets:
        _compare(arguments, picture, output.pixels, targets["compare"])
    return replace(result, notes=[*picture.notes, *losses, *result.notes]), full_scale(picture.dtype, picture.bits)


def _check_apart(source: Path, target: Path) -> None:
    """Writing into a store would change it, and replacing one would delete what lies in it."""
    source, target = source.resolve(), target.resolve()
    if is_store(source) and source in target.parents:
        raise ValueError(f"the output {target} lies inside it; choose a place outside the store")
    if target in source.parents:
        raise ValueError(f"it lies inside the output {target}, which would replace it; choose another output")


def _process(
    arguments: argparse.Namespace, options: TaskOptions, source: Input, targets: dict[str, Path]
) -> tuple[Result, int]:
    """The result, and the stored value that stands for 1."""
    for name, target in targets.items():
        if name != "kernel" or target.suffix.lower() not in _TABLES:
            check_suffix(target)
        _check_apart(source.path, target)
        check_target(target, arguments.force)
    is_local = arguments.command in ("denoise", "deblur") and len(targets) == 1 and not options.series
    if is_local and (stored := streamable(options, source.path, targets["image"])) is not None:
        return stream(options, stored, source.path, targets["image"], arguments.force), full_scale(stored.array.dtype)
    for option in ("scheduler", "tile", "overlap"):
        if getattr(options, option) is not None:
            files = "" if option == "scheduler" else ", or between FITS, MRC or HDF5 files of one format"
            raise ValueError(
                f"--{option} applies only from one Zarr store to another{files}, without --compare or --series; "
                "leave it out"
            )
    return _in_memory(arguments, options, source, targets)


def _line(result: Result, full: int) -> str:
    """What was found and chosen, each once, and as a range if the pages differ."""
    words = [f"model={','.join(result.models)}"]
    for name in dict.fromkeys(name for plan in result.plans for name in plan.found):
        words.append(f"{name}={'/'.join(result.found(name)).replace(' ', '')}")
    if IMPULSES in result.marks:
        words.append(f"impulses={result.counts[IMPULSES]}")
    for name in dict.fromkeys(name for plan in result.plans for name in plan.chosen):
        values = result.chosen(name)
        words.append(f"{name}=" + "..".join(dict.fromkeys(f"{end:.4g}" for end in (min(values), max(values)))))
    scale = result.plans[0].scale
    return " ".join(words + [f"scale={scale * full:.6g}"] * (scale != 1))


def _tell(path: Path, message: str) -> None:
    tqdm.write(f"tvtorch: {path}: {for_command(message)}", sys.stderr)


@torch.no_grad()
def run(arguments: argparse.Namespace) -> int:
    pairs, skipped = find(arguments.input, arguments.output)
    work = [(source, _targets(arguments, source, target)) for source, target in pairs]
    options = replace(arguments.options, known=_known(arguments))
    check_options(options)
    failures = 0
    claimed = set()
    for path in (path for _, targets in work for path in targets.values()):
        if path in claimed:
            raise ValueError(f"{path}: two results would be written to it; process those inputs separately")
        claimed.add(path)
    # torchrun sets these. The ranks need no communication, only different files.
    rank = int(os.environ.get("RANK", 0))
    work = work[rank :: int(os.environ.get("WORLD_SIZE", 1))]
    given_folders = {path for path in arguments.input if path.is_dir()}
    for path in skipped if rank == 0 else ():
        _tell(path, "skipped, since it is hidden or its suffix is not an image's")
    for source, targets in tqdm(work, unit="file", leave=False, disable=arguments.quiet or None):
        try:
            # A private folder among the inputs protects all that lies in it.
            folders = [folder for folder in source.path.parents if given_folders & {folder, *folder.parents}]
            with naming(source.path):
                sources = [Access.of(path) for path in (source.path, *source.series, *source.dataset, *folders)]
            with derived_from(*sources):
                result, full = _process(arguments, options, source, targets)
        except io.FileError as error:
            tqdm.write(f"tvtorch: {cause_of(error)}", sys.stderr)
            failures += 1
        except Exception as error:
            is_explained = isinstance(
                error, ValueError | TypeError | OSError | MemoryError | RuntimeError | ImportError
            )
            cause = " ".join(cause_of(error).split()) or "out of memory"
            _tell(source.path, cause if is_explained else f"unexpected {error!r}; please report it")
            failures += 1
        else:
            for note in result.notes:
                _tell(source.path, note)
            if not arguments.quiet:
                tqdm.write(f"{source.path} -> {targets['image']}: {_line(result, full)}")
    return int(failures > 0)
