"""What the commands share: a model, and how it is run over one page."""

import argparse
import copy
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._utils.arrays import Array
from ..inference.arrays import LEAST_LEARNED_SIDE
from ..inference.noise.impulses import Impulses
from ..inference.prepare.excerpts import FOR_STATISTICS, excerpts
from ..inference.prepare.missing import filled, mirrored_into_gaps
from ..inference.restore.jpeg import Decompressed, without_blocks
from ..inference.restore.prior import LARGEST_VOLUME, steps_for
from ..inference.tiling.blending import blended
from ..inference.tiling.tiles import IMPULSES, Marked, Tiling, as_tensor, dtype_of
from ..io.picture import Picture, extremes
from ..layers.restorer.jpeg import Compression
from ..layers.restorer.layer import MOST_UNEQUAL, Restorer
from ..layers.reweighted_filter_bank import ReweightedFilterBank
from ..learning import WeightMaps
from . import models
from .arguments import LEARNED, NOISES, POISSON
from .reports import Account

# Larger pages are tiled, if the model allows.
LARGEST_WHOLE = 1 << 22
# No real file has less noise than its own rounding and the errors in its kernel.
LEAST_NOISE = 0.003
# Other models' weights keep the ratio that their default has to this one, TV's.
_TV_WEIGHT = 0.08
NOT_FINITE = "the result is not finite, so it was not written; if a value means no data, give --nodata"


class File(NamedTuple):
    """What a job knows of the whole file."""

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


class Result(NamedTuple):
    pixels: Tensor
    account: Account
    # How many pixels bear each mark.
    counts: Mapping[str, float] = MappingProxyType({})


class Prepared(NamedTuple):
    """What to run on a page or on any part of it, with the parameters chosen once."""

    tiling: Tiling
    account: Account


class Job:
    """Layers work on pixels divided by the file's `scale`. Missing pixels come as NaN."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments = arguments
        # A cluster's workers have the device, and this process need not.
        self.device = models.device(arguments.device, is_here=arguments.scheduler is None)
        self.model: Any = models.model(arguments)
        self.dims = 3 if arguments.volume else 2
        self.has_counts = arguments.noise == POISSON
        if self.has_counts and isinstance(self.model, WeightMaps | ReweightedFilterBank):
            raise ValueError(
                f"{arguments.checkpoint}: its network was trained for another data term; leave out --noise"
            )
        self.file = File()

    def for_file(self, file: File) -> Self:
        job = copy.copy(self)
        job.file = file
        if file.spacing is not None:
            job.model = models.model(self.arguments, file.spacing)
        return job

    def on_device(self) -> Self:
        self.device = models.device(self.arguments.device)
        self.model = self.model.to(self.device)
        return self

    def takes_learned(self, x: Array) -> bool:
        """Whether a shipped network is to restore this page, since it suits one and no option asks otherwise."""
        if not self.arguments.is_model_free or min(x.shape[2:]) < LEAST_LEARNED_SIDE or dtype_of(x).is_complex:
            return False
        if x.ndim == 5:
            is_quick = self.file.size <= LARGEST_VOLUME or self.device.type != "cpu"
            return is_quick and max(self.file.spacing or [1]) <= MOST_UNEQUAL
        return x.shape[1] in (1, 3) and self.file.spacing is None

    def shipped_restorer(self) -> Restorer:
        layer = models.restorer(self.arguments, spacing=self.file.spacing).to(self.device)
        if self.dims == 3 and self.arguments.command == "denoise":
            layer.iterations = layer.iterations or steps_for(self.file.size)
        return layer

    def decompressed(self, x: Tensor, before_denoising: bool = False) -> Decompressed:
        """The page without JPEG's blocks, if it has any and a learned model is to restore it."""
        arguments = self.arguments
        is_learned = self.takes_learned(x) or arguments.model == LEARNED or isinstance(self.model, Restorer)
        if not is_learned or x.ndim != 4 or arguments.noise != NOISES[0] or arguments.series:
            return Decompressed(x)
        restorer = self.model if isinstance(self.model, Restorer) else None
        return without_blocks(x, self.file.compression, restorer, self.device, before_denoising)

    def check(self, pixels: Tensor) -> None:
        if not pixels.sum().isfinite() and not pixels.isfinite().any():
            raise ValueError(f"it has {pixels.numel()} NaN, infinite or no-data pixels and no others")
        self.check_sign(pixels.is_complex(), extremes(pixels)[0] if self.has_counts else 0.0)

    def check_sign(self, is_complex: bool, least: float) -> None:
        if is_complex and (self.has_counts or self.arguments.nonnegative):
            raise ValueError("it is complex, and so has no sign; leave out --noise poisson and --nonnegative")
        if self.has_counts and least < 0:
            raise ValueError(f"it has values down to {least:g}, which are no counts; leave out --noise poisson")

    def untouched(self, known: Tensor) -> Tensor:
        """The pixels that come back as they were."""
        return ~known

    def bounds(self, unit: float = 1.0, black: float = 0.0) -> dict[str, Any]:
        """The model's keyword for `--nonnegative`, on pixels that `in_units` has moved and scaled."""
        return {"bounds": (-black / unit, None)} if self.arguments.nonnegative else {}

    def within_bounds(self, pixels: Tensor) -> Tensor:
        """Mends what the way back to the file's units has rounded, and what a model without bounds has left."""
        return pixels.clamp(min=0) if self.has_counts or self.arguments.nonnegative else pixels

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

    def prepare(self, x: Array, channel: int) -> Prepared:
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
            # As a correction, so that pixels which a model leaves alone keep every bit.
            return (function(scaled, **cut) - scaled).mul_(scale).add_(piece)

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
        if x.shape[2:].numel() <= largest or getattr(self.model, "is_global", False):
            image, marks = tiling.marked(x.to(self.device), **maps)
            return Result(image.cpu(), account, {name: float(mark.sum()) for name, mark in marks.items()})
        image, counts = blended(tiling, x, device=self.device, progress=not self.arguments.quiet, parameters=maps)
        return Result(image, account, counts)

    def pieces(self, x: Array) -> Tensor:
        """Excerpts `(P, C, ...)` of a page."""
        return excerpts(x, self.dims, as_tensor, FOR_STATISTICS)[:, 0]

    def is_automatic(self) -> bool:
        """Whether nothing ties the weight to the file's range, so that the job may measure a better one."""
        return self.arguments.weight is None and self.arguments.checkpoint is None

    def keywords(self, weight: float, sigma: float) -> dict[str, float]:
        """Keywords for the model: the user's weight, else a checkpoint's own, else `weight` in TV's units."""
        if isinstance(self.model, WeightMaps | ReweightedFilterBank):
            return {"sigma": sigma}
        if self.arguments.checkpoint is not None and self.arguments.weight is None:
            return {"weight": float(self.model.weight.mean())}
        chosen = {
            "weight": weight * float(self.model.weight) / _TV_WEIGHT
            if self.arguments.weight is None
            else self.arguments.weight
        }
        if self.arguments.checkpoint is None and self.arguments.model == "patch-rank":
            chosen["texture_weight"] = 0.7 * chosen["weight"]
        if self.arguments.checkpoint is None and self.arguments.model == "dictionary":
            chosen["tau"] = 3.5 * max(sigma, LEAST_NOISE)
        return chosen
