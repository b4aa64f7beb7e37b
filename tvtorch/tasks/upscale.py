"""The task of `upscale`."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from .. import io
from ..inference.tiling.tiles import IMPULSES
from ..io.picture import check_size
from ..io.resizing import resized
from ..layers.restorer.layer import OVERLAP
from ..operators import Downsample
from ..operators.sampling import block_repeat, box_mean
from .accounts import Account
from .inverse import InverseTask, Measured
from .options import LEARNED, Options
from .task import Result

# TV takes this multiple of the noise level over the factor, and at least a weight that rounds off the blocks.
_WEIGHT = 0.3
_LEAST_WEIGHT = 2e-4
# Beyond this the model adds no detail.
_LARGEST_FACTOR = 8


class Upscale(InverseTask):
    """Each pixel is taken for the mean of the `factor`² that replace it."""

    left_of_jpeg = 0.2

    @property
    def factor(self) -> int:
        """The model's own factor. Resampling does the rest, which for a whole number is nothing."""
        return min(math.ceil(self.options.factor), _LARGEST_FACTOR)

    def _size(self, x: Tensor) -> list[int]:
        return [math.floor(n * self.options.factor + 0.5) for n in x.shape[-2:]]

    def check(self, pixels: Tensor) -> None:
        super().check(pixels)
        factor = math.ceil(self.options.factor)
        try:
            check_size((len(pixels), factor, factor, *pixels.shape[2:]), self.options.max_pixels or io.MAX_PIXELS)
        except ValueError:
            raise ValueError("the result would have too many pixels; lower factor=, or raise max_pixels=") from None

    def restored(self, x: Tensor, index: int, channel: int) -> Result:
        factor = self.factor
        scale = self.whole.scale
        restorer = self.restorer_for(x)
        black, unit, sigma, impulses = self.measured(x)
        if unit == 0 or (self.has_counts if restorer is not None else not self.options.is_automatic):
            black, unit = 0.0, scale
        level = sigma / unit
        chosen = {"sigma": level}
        keywords = {} if restorer is None else self.learned_keywords(x, Measured(black, unit, sigma, None), level)
        if restorer is None:
            chosen = self.keywords(max(_WEIGHT * level / factor, _LEAST_WEIGHT), level)

        def enlarge(blocks: Tensor) -> Tensor:
            small = blocks[..., ::factor, ::factor]
            if restorer is not None:
                return restorer(small, Downsample(factor), **keywords)
            return self.model(small, Downsample(factor), **chosen, **self.bounds(unit, black))

        # Tiles are cut from a copy that has the result's size.
        tiling = self.in_units(enlarge, unit, black)._replace(multiple=factor)
        if restorer is not None:
            tiling = self.in_learned_tiles(tiling, OVERLAP + 4 * factor, factor)
        counts = {} if impulses is None else {IMPULSES: float(impulses.find(x).any(1).sum())}
        blocks = block_repeat(x if impulses is None else impulses.removed(x), factor, 2)
        reported = {name: value * unit / scale for name, value in chosen.items()}
        return self.over_page(tiling, Account(reported, None if restorer is None else LEARNED), blocks)._replace(
            counts=counts
        )

    def finished(self, before: Tensor, after: Tensor, known: Tensor) -> Tensor:
        size = self._size(before)
        return super().finished(nearest(before, size), _resampled(after, size), nearest(known, size))

    def _enlarged_alpha(self, alpha: Tensor) -> Tensor:
        """As a grey picture, except that what was transparent or flat stays exactly so."""
        grey = Upscale(Options("upscale", factor=self.options.factor, device=self.device))
        size = self._size(alpha)
        is_kept = (alpha == 0) | (box_mean((alpha < 1).float(), 3) == 0)
        planes = alpha if is_kept.all() else torch.cat([grey.restored(plane, 0, 0).pixels for plane in alpha.split(1)])
        return torch.where(nearest(is_kept, size), nearest(alpha, size), _resampled(planes, size).clamp(0, 1))

    def output(self, picture: io.Picture, pixels: Tensor) -> tuple[io.Picture, list[str]]:
        larger, lost = resized(picture, pixels, None if picture.alpha is None else self._enlarged_alpha(picture.alpha))
        return larger, [f"not kept at the new size: {', '.join(lost)}"] * bool(lost)


def nearest(x: Tensor, size: Sequence[int]) -> Tensor:
    """Each pixel repeated, to a height and width."""
    for axis, length in zip((-2, -1), size, strict=True):
        x = x.index_select(axis, (2 * torch.arange(length, device=x.device) + 1) * x.shape[axis] // (2 * length))
    return x


def _resampled(x: Tensor, size: list[int]) -> Tensor:
    if x.is_complex():
        return torch.complex(_resampled(x.real, size), _resampled(x.imag, size))
    return x if list(x.shape[2:]) == size else functional.interpolate(x, size, mode="bicubic", antialias=True)
