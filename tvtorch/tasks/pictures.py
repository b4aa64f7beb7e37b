"""Runs a task over the pages of a picture in memory."""

import warnings
from collections import Counter
from collections.abc import Callable

import torch
from torch import Tensor
from tqdm import tqdm

from .._utils.devices import widest
from .._utils.progress import ticking
from ..inference.prepare.missing import with_gaps
from ..io import axes as layout
from ..io import jpeg
from ..io.picture import Picture, extremes, full_scale, is_shallow
from ..layers.restorer.jpeg import Compression
from ..modeling.precision import is_extreme
from ..solution import RestorationWarning
from .accounts import Summary, summary
from .blind import Unshake
from .deblur import Deblur
from .denoise import Denoise
from .inpaint import Inpaint
from .models import name_of
from .options import Options
from .parts import Decompose, Segment
from .series import Series
from .spacing import voxel_shape
from .task import Result, Task, Whole
from .upscale import Upscale

_TASKS: dict[str, Callable[[Options], Task]] = {
    "denoise": Denoise,
    "deblur": Deblur,
    "inpaint": Inpaint,
    "upscale": Upscale,
    "decompose": Decompose,
    "segment": Segment,
}


def task_for(options: Options) -> Task:
    return Unshake(options) if options.task == "deblur" and options.kernel is None else _TASKS[options.task](options)


def _whole(picture: Picture, known: Tensor, spacing: tuple[float, ...] | None) -> Whole:
    ceiling = 1.0 if is_shallow(picture.dtype, picture.bits) else extremes(with_gaps(picture.pixels, known))[1]
    channels = layout.size_of("C", picture.axes or "", picture.shape or ())
    stored = picture.native.get(jpeg.COMPRESSION)
    compression = stored and Compression(torch.tensor(stored[0].copy())[None], *stored[1:])
    return Whole(
        picture.scale, ceiling, channels, spacing, picture.pixels.numel(), compression, picture.spacing, picture.unit
    )


def _over_pages(task: Task, picture: Picture, known: Tensor) -> tuple[Tensor, list[Result]]:
    options = task.options
    pixels = with_gaps(picture.pixels, known)
    is_widened = is_extreme(pixels) and widest(torch.device(task.device)) == torch.float64
    pixels = pixels.to(torch.promote_types(pixels.dtype, torch.float64)) if is_widened else pixels
    task.check(pixels)
    channels, series = [0] * len(pixels), None
    if picture.axes is not None and picture.shape is not None:
        channels = layout.channels_of_pages(picture.axes, picture.shape, options.volume)
        series = Series(picture, options.volume) if options.series else None
    pages = (pixels if series is None else series.joined(pixels)).split(1)
    is_hidden = not options.progress or len(pages) == 1
    results = []
    for index, page in enumerate(tqdm(pages, unit="page", leave=False, disable=is_hidden or None)):
        with ticking(f"page {index + 1} of {len(pages)}", is_shown=options.progress):
            results.append(task.page(page, index, channels[index]))
    joined = results[0].pixels if len(results) == 1 else torch.cat([result.pixels for result in results])
    joined = joined if series is None else series.apart(joined)
    return task.finished(picture.pixels, joined.to(picture.pixels.dtype) if is_widened else joined, known), results


@torch.no_grad()
def restore(task: Task, picture: Picture) -> tuple[Picture, Summary]:
    options = task.options
    has_depth = options.volume and picture.pixels.shape[2] > 1
    spacing, notes = voxel_shape(options, picture.spacing, picture.unit, has_depth)
    known = picture.known
    task = task.for_whole(_whole(picture, known, spacing)).on_device()
    # The accounts say the same.
    with warnings.catch_warnings(action="ignore", category=RestorationWarning):
        pixels, results = _over_pages(task, picture, known)
        output, remarks = task.output(picture, pixels)
    counts: Counter[str] = Counter()
    for result in results:
        counts.update(result.counts)
    accounts = [result.account for result in results]
    full = full_scale(picture.dtype, picture.bits)
    return output, summary(
        name_of(options), accounts, counts, pixels[:, 0].numel(), task.whole.scale, notes + remarks, full
    )
