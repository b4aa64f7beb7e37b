"""What the tasks that undo an operator share."""

from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from .._utils.arrays import Array
from ..inference.noise.impulses import Impulses, Policy, study_impulses
from ..inference.noise.inverse import count_noise, levels_of
from ..inference.prepare.missing import mirrored_into_gaps
from ..inference.tiling.tiles import Tiling, dtype_of
from ..layers.restorer.layer import OVERLAP, TILE, Restorer
from ..layers.restorer.levels import scale_of
from ..learned.prior import STRIDE
from .task import LEAST_NOISE, Result, Task

# The measured range leaves out fewer of the extremes than the scale that `Restorer` was trained with.
_SCALE_IN_RANGE = 0.9
# With its margins and the transforms of a blur, such a tile of a volume takes about 2 GB.
_TILE_IN_DEPTH = 128


class Measured(NamedTuple):
    """A page's black level, range and noise, in the file's units, and its impulses if any are to be replaced."""

    black: float
    span: float
    sigma: float
    impulses: Impulses | None


class InverseTask(Task):
    # What is left of JPEG's errors once its blocks are removed acts as this share of its noise. Tuned on photographs.
    left_of_jpeg: ClassVar[float] = 0.0
    # That level, for the page in hand.
    jpeg_noise = 0.0

    def restorer_for(self, x: Array) -> Restorer | None:
        if isinstance(self.model, Restorer):
            return self.model
        return self.shipped_restorer(x) if self.takes_learned(x) else None

    def page(self, x: Tensor, index: int, channel: int) -> Result:
        image, noise = self.decompressed(x)
        stored = self.whole.compression
        self.jpeg_noise = self.left_of_jpeg * (noise or (0.0 if stored is None else float(stored.noise)))
        result = self.restored(image, index, channel)
        return result._replace(account=result.account.of_jpeg()) if noise else result

    def restored(self, x: Tensor, index: int, channel: int) -> Result:
        return super().page(x, index, channel)

    def impulses_of(self, x: Array) -> Impulses | None:
        """Whoever gives a weight or a noise level has said what the noise is, so impulses then go only on request."""
        options = self.options
        is_told = options.weight is not None or options.sigma is not None or self.has_counts
        policy: Policy = "keep" if is_told and options.impulses == "auto" else options.impulses
        return None if policy == "keep" or dtype_of(x).is_complex else study_impulses(self.pieces(x), policy)

    def measured(self, x: Array) -> Measured:
        options = self.options
        pieces = self.pieces(x)
        impulses = self.impulses_of(x)
        black, span, sigma = levels_of(pieces if impulses is None else impulses.patched(pieces))
        sigma = (sigma**2 + self.jpeg_noise**2) ** 0.5 if options.sigma is None else options.sigma * self.whole.scale
        return Measured(black, span, sigma, impulses)

    def learned_keywords(self, x: Array, measured: Measured, level: float) -> dict[str, Any]:
        """For pixels less `black` and over `span`. All is given, so that all tiles are restored alike."""
        if not self.has_counts:
            return {"sigma": level, "scale": _SCALE_IN_RANGE, **self.bounds(measured.span, measured.black)}
        pieces = mirrored_into_gaps(self.pieces(x))
        mean, sigma = count_noise(self.pieces(x) - measured.black)
        sigma = sigma if self.options.sigma is None else self.options.sigma * self.whole.scale
        # `Restorer` takes the deviation of counts at a value of 1.
        scale = float(scale_of(pieces.flatten()[None])) / measured.span
        return {"sigma": max(sigma, LEAST_NOISE * mean) / (mean * measured.span) ** 0.5, "scale": scale or 1.0}

    def in_learned_tiles(self, tiling: Tiling, overlap: int = OVERLAP, factor: int = 1) -> Tiling:
        tile = max(TILE, 8 * overlap) if self.dims == 2 else _TILE_IN_DEPTH
        return tiling._replace(tile=tile, overlap=overlap, multiple=STRIDE * factor)
