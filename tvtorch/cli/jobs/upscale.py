"""The job of `upscale`."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from ... import io
from ...inference.tiling.tiles import IMPULSES
from ...io import photo
from ...io.picture import check_size
from ...layers.restorer.layer import OVERLAP
from ...operators import Downsample
from ...operators.sampling import block_repeat
from ..arguments import LEARNED
from ..job import Result
from ..reports import Account
from .inverse import InverseJob, Measured

# TV takes this multiple of the noise level over the factor, and at least a weight that rounds off the blocks.
_WEIGHT = 0.3
_LEAST_WEIGHT = 2e-4
# What stays true of a picture whose pixels have changed their size.
_KEPT_METADATA = (photo.EXIF, photo.XMP, photo.IPTC)


class Upscale(InverseJob):
    """Each pixel is taken for the mean of the `factor`² that replace it."""

    left_of_jpeg = 0.2

    def check(self, pixels: Tensor) -> None:
        super().check(pixels)
        factor = self.arguments.factor
        try:
            check_size((len(pixels), factor, factor, *pixels.shape[2:]), self.arguments.max_pixels or io.MAX_PIXELS)
        except ValueError:
            raise ValueError("the result would have too many pixels; lower --factor, or raise --max-pixels") from None

    def restored(self, x: Tensor, index: int, channel: int) -> Result:
        arguments = self.arguments
        factor = arguments.factor
        scale = self.file.scale
        restorer = self.restorer_for(x)
        black, unit, sigma, impulses = self.measured(x)
        if unit == 0 or (self.has_counts if restorer is not None else not self.is_automatic()):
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
        factor = self.arguments.factor
        return super().finished(block_repeat(before, factor, 2), after, block_repeat(known, factor, 2))

    def output(self, picture: io.Picture, pixels: Tensor) -> tuple[io.Picture, list[str]]:
        factor = self.arguments.factor
        alpha = picture.alpha
        if alpha is not None:
            smooth = functional.interpolate(alpha, scale_factor=factor, mode="bilinear")
            alpha = torch.where(block_repeat(alpha, factor, 2) > 0, smooth, 0)
        sizes = zip(picture.axes or "", picture.shape or (), strict=True)
        native = {key: value for key, value in picture.native.items() if key in _KEPT_METADATA or key.startswith(".")}
        larger = replace(
            picture,
            pixels=pixels,
            alpha=alpha,
            shape=tuple(n * factor if axis in "YX" else n for axis, n in sizes),
            dpi=picture.dpi and (picture.dpi[0] * factor, picture.dpi[1] * factor),
            spacing=picture.spacing and (picture.spacing[0], picture.spacing[1] / factor, picture.spacing[2] / factor),
            _native=native,
        )
        lost = [key for key in picture.native if key not in native]
        return larger, [f"not kept at the new size: {', '.join(lost)}"] * bool(lost)
