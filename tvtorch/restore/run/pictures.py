"""Restores the pages of a picture in memory, and makes a picture of the results."""

import math
from collections import Counter
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from ... import io
from ..._utils.devices import widest
from ..._utils.progress import bar
from ...io import axes as layout
from ...io.picture import Picture, check_size, extremes
from ...io.resizing import nearest, resized
from ...modeling.call import full_precision
from ...modeling.precision import is_extreme
from ...operators.sampling import box_mean
from ..check import check_sign, finished, notes_on_marks
from ..measure.measurement import Measurement
from ..measure.missing import with_gaps
from ..measure.source import Source
from ..models import usable_device
from ..notes import Note, distinct
from ..options import TaskOptions
from ..plan import Plan, Result, as_marks
from .page import restore_page

# The axis of a series is the first of these that the file has: time, an unnamed one, channels, then depth.
_PREFERRED = "TQCZ"


class _SeriesAxis:
    """Turns pages `(pages, C, ...)` into one sample for each series, with the frames' colours as its channels."""

    def __init__(self, picture: Picture, volume: bool) -> None:
        assert picture.axes is not None and picture.shape is not None
        positions = layout.page_positions(picture.axes, volume)
        self.sizes = [picture.shape[at] for at in positions]
        letters = [picture.axes[at] if picture.shape[at] > 1 else "" for at in positions]
        self.colours = picture.pixels.shape[1]
        found = [letters.index(letter) for letter in _PREFERRED if letter in letters]
        if not found and self.colours == 1:
            template = "its axes {given} hold no series; call the frames T in --axes, or leave out {series:True}"
            raise ValueError(Note(template, given=picture.axes))
        # Without pages, the bands are the colours of a pixel.
        self.sizes += [] if found else [1]
        self.axis = found[0] if found else len(self.sizes) - 1

    def joined(self, pages: Tensor) -> Tensor:
        last = len(self.sizes) - 1
        ordered = pages.unflatten(0, self.sizes).movedim(self.axis, last)
        return ordered.reshape(-1, self.sizes[self.axis] * self.colours, *pages.shape[2:])

    def apart(self, samples: Tensor) -> Tensor:
        last = len(self.sizes) - 1
        others = self.sizes[: self.axis] + self.sizes[self.axis + 1 :]
        ordered = samples.reshape(*others, self.sizes[self.axis], self.colours, *samples.shape[2:])
        return ordered.movedim(last, self.axis).flatten(0, last)


def _with_holes(pixels: Tensor, known: Tensor | None) -> Tensor:
    """The pixels with NaN wherever `inpaint` is to fill them."""
    if known is None:
        if pixels.isfinite().all() or not pixels.isfinite().any():
            raise ValueError(
                Note("it has no NaN or transparent pixels to fill, or nothing else; give {holes} or {mask}")
            )
        return pixels
    sizes = zip(known.shape, pixels.shape, strict=True)
    if known.shape[-2:] != pixels.shape[-2:] or any(n not in (1, m) for n, m in sizes):
        raise ValueError(f"its shape is {tuple(pixels.shape)}, but the mask has the size {tuple(known.shape)}")
    if not (known & pixels.isfinite()).any():
        raise ValueError(Note("the mask leaves no pixel known; {holes} is true where pixels are missing"))
    return with_gaps(pixels, known)


def _check(pixels: Tensor, options: TaskOptions) -> None:
    if not pixels.sum().isfinite() and not pixels.isfinite().any():
        raise ValueError(f"it has {pixels.numel()} NaN, infinite or no-data pixels and no others")
    check_sign(options, pixels.is_complex(), *(extremes(pixels) if options.has_counts else (0.0, 0.0)))
    if options.task == "upscale":
        factor = math.ceil(options.factor)
        try:
            check_size((len(pixels), factor, factor, *pixels.shape[2:]), options.max_pixels or io.MAX_PIXELS)
        except ValueError:
            raise ValueError(
                Note("the result would have too many pixels; lower {factor}, or raise {max_pixels}")
            ) from None


def _over_pages(picture: Picture, options: TaskOptions, source: Source) -> Result:
    pixels = with_gaps(picture.pixels, picture.known)
    pixels = _with_holes(pixels, options.known) if options.task == "inpaint" else pixels
    if is_extreme(pixels) and widest(options.device) == torch.float64:
        pixels = pixels.to(torch.promote_types(pixels.dtype, torch.float64))
    _check(pixels, options)
    channels, series = [0] * len(pixels), None
    if picture.axes is not None and picture.shape is not None:
        channels = layout.channels_of_pages(picture.axes, picture.shape, options.volume)
        series = _SeriesAxis(picture, options.volume) if options.series else None
    pages = (pixels if series is None else series.joined(pixels)).split(1)

    images = []
    plans: list[Plan] = []
    notes: list[str] = []
    counts: Counter[str] = Counter()
    for page, channel in zip(bar(pages, "page", options.progress), channels, strict=False):
        result = restore_page(Measurement(page, options, source, channel))
        images.append(result.image)
        plans += result.plans
        notes += [*result.plans[0].notes, *result.notes]
        counts.update(result.counts)
    image = images[0] if len(images) == 1 else torch.cat(images)
    image = image if series is None else series.apart(image)
    image = image.to(picture.pixels.dtype if image.is_complex() else picture.pixels.real.dtype)
    notes += notes_on_marks(counts, len(pages) * pixels.shape[2:].numel())
    return Result(image, as_marks(counts), plans=plans, notes=distinct([*source.notes, *notes]))


def _resampled(x: Tensor, size: list[int]) -> Tensor:
    if x.is_complex():
        return torch.complex(_resampled(x.real, size), _resampled(x.imag, size))
    return x if list(x.shape[2:]) == size else functional.interpolate(x, size, mode="bicubic", antialias=True)


def _enlarged_alpha(alpha: Tensor, size: list[int], options: TaskOptions) -> Tensor:
    """The opacity, enlarged as a grey picture. What was transparent or flat stays exactly so."""
    plain = TaskOptions("upscale", factor=options.factor, labels=False, device=options.device)
    is_kept = (alpha == 0) | (box_mean((alpha < 1).float(), 3) == 0)
    planes = alpha
    if not is_kept.all():
        opacity = Source(limits=(0.0, 1.0))
        planes = torch.cat([restore_page(Measurement(plane, plain, opacity)).image for plane in alpha.split(1)])
    return torch.where(nearest(is_kept, size), nearest(alpha, size), _resampled(planes, size).clamp(0, 1))


def _output(picture: Picture, image: Tensor, options: TaskOptions) -> tuple[Picture, list[str]]:
    """What to write, and the names of what the picture had that no longer fits."""
    is_missing = ~picture.known
    if options.task == "segment":
        return picture.with_labels(image * ~is_missing.all(1, keepdim=True)), []
    if options.task == "upscale":
        size = options.enlarged(picture.pixels.shape[-2:])
        image = finished(options, nearest(picture.pixels, size), _resampled(image, size), nearest(is_missing, size))
        return resized(picture, image, None if picture.alpha is None else _enlarged_alpha(picture.alpha, size, options))
    is_kept = is_missing
    if options.task == "inpaint":
        is_kept = torch.zeros_like(is_missing) if options.known is None else is_missing & options.known
        if picture.alpha is not None and picture.alpha.any():
            # What was filled in is opaque.
            is_filled = (is_missing & ~is_kept).all(1).view(picture.alpha.shape)
            picture = replace(picture, alpha=torch.where(is_filled & (picture.alpha == 0), 1, picture.alpha))
    return picture.with_pixels(finished(options, picture.pixels, image, is_kept)), []


@torch.no_grad()
def restore(picture: Picture, options: TaskOptions) -> tuple[Picture, Result]:
    options = replace(options, device=usable_device(options.device))
    with full_precision(torch.empty(0, device=options.device)):
        result = _over_pages(picture, options, Source.of(picture, options))
        output, lost = _output(picture, result.image, options)
    notes = [f"not kept at the new size: {', '.join(lost)}"] * bool(lost)
    return output, replace(result, image=output.pixels, notes=[*notes, *result.notes])
