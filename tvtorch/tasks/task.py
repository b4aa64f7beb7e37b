"""What the tasks share: a model, and how it is run over one page."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._utils.arrays import Array
from ..inference.noise.impulses import Impulses
from ..inference.noise.inverse import pedestal_of
from ..inference.prepare.excerpts import FOR_STATISTICS, excerpts
from ..inference.prepare.missing import filled, mirrored_into_gaps
from ..inference.restore.jpeg import Decompressed, without_blocks
from ..inference.restore.prior import steps_for
from ..inference.tiling.blending import blended
from ..inference.tiling.tiles import IMPULSES, Marked, Tiling, as_tensor
from ..io.picture import Picture, extremes
from ..io.units import Spacing
from ..layers.restorer.jpeg import Compression
from ..layers.restorer.layer import Restorer
from ..layers.reweighted_filter_bank import ReweightedFilterBank
from ..learning import WeightMaps
from . import models
from .accounts import Account
from .options import LEARNED, NOISES, POISSON, Options

# Larger pages are tiled, if the model allows.
LARGEST_WHOLE = 1 << 22
# No real file has less noise than its own rounding and the errors in its kernel.
LEAST_NOISE = 0.003
# Other models' weights keep the ratio that their default has to this one, TV's.
_TV_WEIGHT = 0.08
NOT_FINITE = "the result is not finite, so it was not written; if a value means no data, mask it or give --nodata"


class Whole(NamedTuple):
    """What a task knows of the whole file or array."""

    # The range that the data uses, and the value at which it may be clipped.
    scale: float = 1.0
    ceiling: float = 1.0
    # How many of its pages are channels of one picture.
    channels: int = 1
    # Given only for pixels that are not square.
    spacing: tuple[float, ...] | None = None
    # How many values it has in all.
    size: int = 0
    # What a JPEG file says of itself.
    compression: Compression | None = None
    # The voxel size that its header gives.
    voxel: Spacing | None = None
    unit: str | None = None


class Result(NamedTuple):
    pixels: Tensor
    account: Account
    # How many pixels bear each mark.
    counts: Mapping[str, float] = MappingProxyType({})


class Task:
    """Layers work on pixels divided by the file's `scale`. Missing pixels come as NaN."""

    def __init__(self, options: Options) -> None:
        self.options = options
        # A cluster's workers have the device, and this process need not.
        self.device = models.device(options.device, is_here=options.scheduler is None)
        self.model: Any = models.model(options)
        self.dims = options.spatial_dims
        self.has_counts = options.noise == POISSON
        if self.has_counts and isinstance(self.model, WeightMaps | ReweightedFilterBank):
            raise ValueError(f"{options.checkpoint}: its network was trained for another data term; leave out noise=")
        self.whole = Whole()

    def for_whole(self, whole: Whole) -> Self:
        task, options = copy.copy(self), self.options
        if options.is_absolute and not options.is_automatic:
            # Not every model's weight grows in proportion to the data.
            whole = whole._replace(scale=1.0)
        if options.is_absolute and options.sigma is not None:
            task.options = replace(options, sigma=options.sigma / whole.scale, is_absolute=False)
        task.whole = whole
        if whole.spacing is not None:
            task.model = models.model(options, whole.spacing)
        return task

    @property
    def is_global(self) -> bool:
        """Whether each pixel depends on all others, so that tiles would not match."""
        return getattr(self.model, "is_global", False) or getattr(self.model, "boundary", None) == "periodic"

    def on_device(self) -> Self:
        self.device = models.device(self.options.device)
        # A caller's layer stays where it is, and follows its input.
        self.model = self.model if self.options.has_module else self.model.to(self.device)
        return self

    def takes_learned(self, x: Array) -> bool:
        """Whether a shipped network is to restore this page, since it suits one and no option asks otherwise."""
        whole = self.whole
        return models.is_free(self.options) and models.suits_learned(x, whole.size, whole.spacing, self.device)

    def shipped_restorer(self, x: Array) -> Restorer:
        layer = models.restorer(self.options, spacing=self.whole.spacing).to(self.device)
        if self.options.task == "denoise":
            size = self.whole.size if self.dims == 3 else math.prod(x.shape[2:])
            layer.iterations = layer.iterations or steps_for(size, self.dims)
        return layer

    def decompressed(self, x: Tensor, before_denoising: bool = False) -> Decompressed:
        """The page without JPEG's blocks, if it has any and a learned model is to restore it."""
        options = self.options
        is_learned = self.takes_learned(x) or options.model == LEARNED or isinstance(self.model, Restorer)
        if not is_learned or x.ndim != 4 or options.noise != NOISES[0] or options.series:
            return Decompressed(x)
        restorer = self.model if isinstance(self.model, Restorer) else None
        return without_blocks(x, self.whole.compression, restorer, self.device, before_denoising)

    def check(self, pixels: Tensor) -> None:
        if not pixels.sum().isfinite() and not pixels.isfinite().any():
            raise ValueError(f"it has {pixels.numel()} NaN, infinite or no-data pixels and no others")
        self.check_sign(pixels.is_complex(), *(extremes(pixels) if self.has_counts else (0.0, 0.0)))

    def check_sign(self, is_complex: bool, least: float, largest: float) -> None:
        if is_complex and (self.has_counts or self.options.nonnegative):
            raise ValueError("it is complex, and so has no sign; leave out noise='poisson' and nonnegative=True")
        # Once a camera's offset is taken off, its read noise reaches a little below zero.
        if self.has_counts and least < 0 and (-least > largest / 2 or not self.options.is_automatic):
            raise ValueError(f"it has values down to {least:g}, which are no counts; leave out noise='poisson'")

    def untouched(self, known: Tensor) -> Tensor:
        """The pixels that come back as they were."""
        return ~known

    def bounds(self, unit: float = 1.0, black: float = 0.0) -> dict[str, Any]:
        """The model's keyword for `nonnegative=True`, on pixels that `in_units` has moved and scaled."""
        return {"bounds": (-black / unit, None)} if self.options.nonnegative else {}

    def within_bounds(self, pixels: Tensor) -> Tensor:
        """Mends what the way back to the file's units has rounded, and what a model without bounds has left."""
        return pixels.clamp(min=0) if self.has_counts or self.options.nonnegative else pixels

    def finished(self, before: Tensor, after: Tensor, known: Tensor) -> Tensor:
        """The result with the missing pixels put back. Anything else in it must be finite."""
        after = self.within_bounds(after)
        untouched = self.untouched(known)
        if not after.sum().isfinite() and not (after.isfinite() | untouched).all():
            raise ValueError(NOT_FINITE)
        return torch.where(untouched, before, after) if untouched.any() else after

    def output(self, picture: Picture, pixels: Tensor) -> tuple[Picture, list[str]]:
        """What to write, and notes on it."""
        return picture.with_pixels(pixels), []

    def prepare(self, x: Array, channel: int) -> tuple[Tiling, Account]:
        """For a page `(1, C, ...)`, which may lie on disk and is read only in excerpts."""
        raise NotImplementedError

    def page(self, x: Tensor, index: int, channel: int) -> Result:
        tiling, account = self.prepare(x, channel)
        return self.over_page(tiling, account, x)

    def in_units(self, function: Callable[..., Tensor], scale: float, black: float = 0.0) -> Tiling:
        """`function` of `(x − black) / scale`, back in the units of `x`. Gaps are filled before it sees them."""

        def run(piece: Tensor, **cut: Tensor) -> Tensor:
            piece = mirrored_into_gaps(piece)
            scaled = (piece - black).div_(scale)
            restored = function(scaled.clamp(min=0) if self.has_counts else scaled, **cut)
            # As a correction, so that pixels which a model leaves alone keep every bit.
            return (restored - scaled).mul_(scale).add_(piece)

        return Tiling(run, self.dims)

    def without_impulses(self, tiling: Tiling, impulses: Impulses) -> Tiling:
        """`tiling` on pixels whose impulses have been replaced."""

        def marking(piece: Tensor) -> Marked:
            found = impulses.find(piece)
            image, marks = tiling.marked(filled(piece, found))
            return Marked(image, {**marks, IMPULSES: found.any(1, keepdim=True)})

        return Tiling.with_marks(marking, self.dims)

    def over_page(self, tiling: Tiling, account: Account, x: Tensor, **maps: object) -> Result:
        largest = LARGEST_WHOLE if tiling.tile is None else 2 * tiling.tile**self.dims
        if x.shape[2:].numel() <= largest or self.is_global:
            image, marks = tiling.marked(x.to(self.device), **maps)
            return Result(image.cpu(), account, {name: float(mark.sum()) for name, mark in marks.items()})
        image, counts = blended(tiling, x, device=self.device, progress=self.options.progress, parameters=maps)
        return Result(image, account, counts)

    def pedestal(self, x: Array) -> float:
        """What a page of counts holds where no light falls."""
        return pedestal_of(self.pieces(x)) if self.has_counts and self.options.is_automatic else 0.0

    def pieces(self, x: Array) -> Tensor:
        """Excerpts `(P, C, ...)` of a page."""
        return excerpts(x, self.dims, as_tensor, FOR_STATISTICS)[:, 0]

    def keywords(self, weight: float, sigma: float) -> dict[str, float]:
        """Keywords for the model: the user's weight, else a checkpoint's own, else `weight` in TV's units."""
        if isinstance(self.model, WeightMaps | ReweightedFilterBank):
            return {"sigma": sigma}
        if self.options.has_module and self.options.weight is None:
            return {}
        if self.options.checkpoint is not None and self.options.weight is None:
            return {"weight": float(self.model.weight.mean())}
        chosen = {
            "weight": weight * float(self.model.weight) / _TV_WEIGHT
            if self.options.weight is None
            else self.options.weight
        }
        if self.options.checkpoint is None and self.options.model == "patch-rank":
            chosen["texture_weight"] = 0.7 * chosen["weight"]
        if self.options.checkpoint is None and self.options.model == "dictionary":
            chosen["tau"] = 3.5 * max(sigma, LEAST_NOISE)
        return {name: value for name, value in chosen.items() if name not in self.options.of_layer}
