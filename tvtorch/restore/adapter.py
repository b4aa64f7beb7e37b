"""Turns an array, a batch of tensors or a file's `Picture` into pictures for a task, and the results back."""

import warnings
from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._utils.arrays import from_batch, masked_like, refuse_channel_axis, to_batch
from .._utils.checks import floating
from ..io.axes import MOST_COLOURS
from ..io.picture import Picture, as_pixels, full_scale
from ..io.resizing import nearest
from ..io.stored import undeclared_nodata_in
from ..solution import RestorationWarning
from .check import IMPULSES
from .choose import check_options
from .options import HEADER, LABELS, TaskOptions
from .plan import Plan, Result
from .run.pictures import restore

_SPATIAL_DIMS = {"upscale": (2,), "decompose": (2,), "segment": (2, 3)}


@dataclass(frozen=True)
class Report:
    """What a function found in one image, and what it chose, in the units of its result.

    Attributes:
        model: the model that ran, or `"none"` if the image was left alone.
        noise: the kind of noise that `denoise` found, as in `Findings`.
        sigma: the noise level.
        weight: the model's weight, if it has one.
        kernel: the blur that was undone, as an array or tensor like the image, with a first axis if colours differ.
        impulses: how many pixels were replaced as defects.
        notes: each is also given as a `RestorationWarning`.
        light: for `deblur` of a photograph, whether it worked in `"linear"` light or in the `"encoded"` values.
    """

    model: str
    noise: str | None
    sigma: float | None
    weight: float | None
    kernel: Any = field(repr=False)
    impulses: int
    notes: tuple[str, ...]
    light: str | None = None


def _has_colours_last(shape: tuple[int, ...]) -> bool:
    return len(shape) == 3 and shape[2] in (3, 4) and min(shape[:2]) > MOST_COLOURS


class Adapter:
    """An image as `pages` `(N, C, ...)` on the CPU, in at least single precision."""

    def __init__(self, image: Any, channel_axis: int | None) -> None:
        if channel_axis is None and not isinstance(image, Tensor | Picture) and _has_colours_last(np.shape(image)):
            channel_axis = -1
        self.image = image
        self.channel_axis = channel_axis
        if isinstance(image, Tensor):
            if image.ndim > 3:
                refuse_channel_axis(channel_axis)
            if not 1 <= floating("the image", image).ndim <= 5:
                raise ValueError(f"a tensor must be (B, C, H, W) or (B, C, D, H, W), got {tuple(image.shape)}")
            pixels = image.detach().cpu().to(torch.promote_types(image.dtype, torch.float32))
            # The axes that it lacks of a batch of signals, pictures or volumes.
            self.missing_axes = 1 if channel_axis is not None else 2 if image.ndim == 1 else max(4 - image.ndim, 0)
            self.pages = pixels.movedim(channel_axis or 0, 0)[(None,) * self.missing_axes]
        elif isinstance(image, Picture):
            refuse_channel_axis(channel_axis)
            self.pages = image.pixels.detach().cpu().to(torch.promote_types(image.pixels.dtype, torch.float32))
        else:
            self.pages = to_batch(image, channel_axis)
        self.spatial_dims = self.pages.ndim - 2

    def mask(self, name: str, marks: Any) -> Tensor:
        """`marks` as booleans that broadcast against the pages. They have the image's shape, or that of its space."""
        given = marks.cpu() != 0 if isinstance(marks, Tensor) else torch.from_numpy(np.asarray(marks) != 0)
        has_channels = self.channel_axis is not None and given.ndim > self.spatial_dims
        batch = given.movedim(self.channel_axis, 0) if has_channels else given  # type: ignore[arg-type]
        batch = batch[(None,) * (self.pages.ndim - batch.ndim)]
        sizes = zip(batch.shape, self.pages.shape, strict=False)
        if (
            batch.ndim > self.pages.ndim
            or any(n not in (1, m) for n, m in sizes)
            or batch.shape[-1] != self.pages.shape[-1]
        ):
            raise ValueError(f"{name} has shape {tuple(given.shape)}, which does not fit the image's")
        return batch.expand(*batch.shape[:2], *self.pages.shape[2:])

    def run(self, task: str, **keywords: Any) -> tuple[Tensor, Any]:
        """The task's pages, and the report, or for a batch a list of them. Each note is given as a warning."""
        dims = self.spatial_dims
        if dims not in _SPATIAL_DIMS.get(task, (dims,)):
            raise ValueError(f"{task} takes pictures, got {dims} spatial axes; name the colour axis with channel_axis=")
        # Under an operator a signal is a picture of one row.
        is_row = dims == 1 and task != "denoise"
        pages = self.pages[:, :, None] if is_row else self.pages
        if keywords.get("device") is None:
            keywords["device"] = self.image.device if isinstance(self.image, Tensor) else "cpu"
        spacing = keywords.get("spacing")
        if isinstance(spacing, str) and not (spacing == HEADER and isinstance(self.image, Picture)):
            raise ValueError(
                f"spacing={spacing!r} is no voxel size, and only a file has a header; give numbers, as (2, 1, 1)"
            )
        if not isinstance(spacing, str | None):
            keywords["spacing"] = tuple(map(float, spacing if np.ndim(spacing) else [spacing] * (pages.ndim - 2)))
        if is_row and keywords.get("known") is not None:
            keywords["known"] = keywords["known"][:, :, None]
        options = TaskOptions(task, is_absolute=True, spatial_dims=pages.ndim - 2, **keywords)
        check_options(options)
        restored, results = self._restored(options, pages)
        reports = [self._report(options, result) for result in results]
        for note in dict.fromkeys(note for report in reports for note in report.notes):
            warnings.warn(f"{task}: {note}", RestorationWarning, stacklevel=3)
        is_batch = isinstance(self.image, Tensor) and self.image.ndim > 3
        return restored[:, :, 0] if is_row else restored, reports if is_batch else reports[0]

    def _restored(self, options: TaskOptions, pages: Tensor) -> tuple[Tensor, list[Result]]:
        if isinstance(self.image, Picture):
            self.written, result = restore(replace(self.image, pixels=pages), options)
            return result.image, [result]
        stored = pages.numpy() if isinstance(self.image, Tensor) else np.ma.compressed(self.image)
        dtype = stored.dtype
        # As for a file. Double precision would take several times as long, and gain nothing on so few bits.
        is_narrow = dtype.kind in "iu" and dtype.itemsize <= 2 and options.is_automatic
        if not len(pages):
            raise ValueError("the batch is empty")
        images, results = [], []
        for index, page in enumerate(pages):
            nodata, notes = undeclared_nodata_in(page.numpy() if isinstance(self.image, Tensor) else stored)
            known = None if options.known is None else options.known[index % len(options.known), None]
            picture = Picture(page[None].float() if is_narrow else page[None], dtype, nodata=nodata)
            if nodata is not None:
                # An array's mark may be rounded otherwise than a file's, or clipped to -1. No other value is near.
                mark = as_pixels(np.array(nodata, dtype)).to(picture.pixels)
                picture = replace(picture, pixels=picture.pixels.where(~picture.pixels.isclose(mark, 1e-3), mark))
            if options.task == "denoise" and not page.isfinite().any():
                result = Result(picture.pixels, plans=[Plan()])
            else:
                result = restore(picture, replace(options, known=known))[1]
            image = result.image.to(page.dtype if result.image.is_complex() else page.real.dtype)
            if is_narrow and LABELS in result.models:
                image = (image * full_scale(dtype)).round() / full_scale(dtype)
            elif image.shape == picture.pixels.shape and options.task != "segment":
                image = torch.where(result.image == picture.pixels, page, image)
            images.append(image)
            results.append(replace(result, notes=[*notes, *result.notes]))
        return torch.cat(images), results

    def _report(self, options: TaskOptions, result: Result) -> Report:
        def typical(name: str, power: int) -> float | None:
            values = [float(torch.as_tensor(x).cpu().double().mean()) for x in result.chosen(name)]
            return fmean(values) * result.plans[0].scale ** power if values else None

        # A weight has the units of the data term over those of the regulariser.
        has_poisson_term = options.has_counts and not result.found("noise")
        weight = typical("length_weight", 2) if options.task == "segment" else typical("weight", not has_poisson_term)
        kernel: Any = next((plan.kernel.squeeze(0) for plan in result.plans if plan.kernel is not None), None)
        if kernel is not None:
            kernel = kernel.to(self.image.device) if isinstance(self.image, Tensor) else kernel.numpy()
        return Report(
            model=", ".join(result.models),
            noise=" / ".join(result.found("noise")) or None,
            sigma=typical("sigma", 1),
            weight=weight,
            kernel=kernel,
            impulses=result.counts[IMPULSES],
            notes=tuple(map(str, result.notes)),
            light=" / ".join(result.found("light")) or None,
        )

    def as_given(self, pages: Tensor, is_missing: Tensor | None = None) -> Any:
        """Pages in the image's layout, type and place. Those with fewer channels than the image lose that axis.

        A masked array's result is masked where it `is_missing`, which by default is where the image was.
        """
        image = self.image
        is_mask = pages.dtype == torch.bool
        if isinstance(image, Picture):
            return replace(self.written, pixels=pages.float() if is_mask else pages)
        if isinstance(image, Tensor):
            dtype = torch.bool if is_mask else image.dtype if pages.is_complex() else image.real.dtype
            return pages[(0,) * self.missing_axes].movedim(0, self.channel_axis or 0).to(image.device, dtype)
        axis = self.channel_axis if pages.shape[1] == self.pages.shape[1] else None
        array = from_batch(pages, axis)
        if not np.ma.isMaskedArray(image):
            return array
        if is_missing is None and array.shape == image.shape and not is_mask:
            return masked_like(image, array)
        if is_missing is None:
            is_missing = to_batch(np.ma.getmaskarray(image), self.channel_axis) > 0
            is_missing = nearest(is_missing.all(1, keepdim=True) if axis is None else is_missing, pages.shape[-2:])
        return np.ma.masked_array(array, from_batch(is_missing, axis))
