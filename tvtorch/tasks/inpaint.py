"""The task of `inpaint`."""

from dataclasses import replace

import torch
from torch import Tensor

from .. import io
from ..inference.check import with_light_kept
from ..inference.prepare.missing import with_gaps
from ..operators import Mask
from .accounts import Account
from .counts import for_counts
from .inverse import InverseTask, Measured
from .options import LEARNED
from .task import Result

# Inpainting takes this multiple of the noise level, and at least a weight that fills holes in the default depth.
_WEIGHT = 0.6
_LEAST_WEIGHT = 0.003
# A hole should lie in one tile with its surroundings.
_LEARNED_OVERLAP = 64


class Inpaint(InverseTask):
    @property
    def known(self) -> Tensor | None:
        return self.options.known

    def untouched(self, known: Tensor) -> Tensor:
        return torch.zeros_like(known) if self.known is None else self.known & ~known

    def check(self, pixels: Tensor) -> None:
        if self.known is None:
            if pixels.isfinite().all() or not pixels.isfinite().any():
                raise ValueError(
                    "it has no NaN or transparent pixels to fill, or nothing else; give holes= (--mask or --holes)"
                )
            return super().check(torch.where(pixels.isfinite(), pixels, 0))
        fits = self.known.shape[-2:] == pixels.shape[-2:] and all(
            n in (1, m) for n, m in zip(self.known.shape, pixels.shape, strict=True)
        )
        if not fits:
            raise ValueError(f"its shape is {tuple(pixels.shape)}, but the mask has the size {tuple(self.known.shape)}")
        if not (self.known & pixels.isfinite()).any():
            raise ValueError("the mask leaves no pixel known; holes= is true where pixels are missing")
        super().check(torch.where(self.known, pixels, 0))

    def output(self, picture: io.Picture, pixels: Tensor) -> tuple[io.Picture, list[str]]:
        """What was filled in is opaque."""
        if picture.alpha is not None and picture.alpha.any():
            is_filled = (~picture.known & ~self.untouched(picture.known)).all(1).view(picture.alpha.shape)
            picture = replace(picture, alpha=torch.where(is_filled & (picture.alpha == 0), 1, picture.alpha))
        return super().output(picture, pixels)

    def page(self, x: Tensor, index: int, channel: int) -> Result:
        options = self.options
        scale = self.whole.scale
        known = x.isfinite() if self.known is None else x.isfinite() & self.known[index % len(self.known)]
        holed = with_gaps(x, known)
        restorer = self.restorer_for(x)
        black, unit, sigma, impulses = self.measured(holed)
        is_measured = not self.has_counts and (
            restorer is not None or (options.sigma is None and self.options.is_automatic)
        )
        if not (is_measured and unit > 0):
            black, unit, sigma = 0.0, scale, (options.sigma or 0.0) * scale
        level = sigma / unit

        if restorer is not None:
            keywords = self.learned_keywords(holed, Measured(black, unit, sigma, None), level)
            chosen = {"sigma": keywords["sigma"]}
        elif self.has_counts:
            chosen = for_counts(self, holed, least=_LEAST_WEIGHT)
        else:
            chosen = self.keywords(max(_WEIGHT * level, _LEAST_WEIGHT), level)

        def fill(piece: Tensor, known: Tensor) -> Tensor:
            if restorer is not None:
                return restorer(piece, Mask(known), **keywords)
            whole = self.model(piece, Mask(known), **chosen, **self.bounds(unit, black))
            loses_light = self.has_counts and self.options.is_automatic
            return with_light_kept(whole, piece * known, whole * known) if loses_light else whole

        tiling = self.in_units(fill, unit, black)
        tiling = tiling if restorer is None else self.in_learned_tiles(tiling, _LEARNED_OVERLAP // (self.dims - 1))
        # Impulses would bleed into the holes beside them.
        source = x if impulses is None else impulses.removed(holed)
        reported = {name: value * unit / scale for name, value in chosen.items()}
        result = self.over_page(tiling, Account(reported, None if restorer is None else LEARNED), source, known=known)
        keeps_known = options.weight is None and not options.sigma
        is_kept = known if impulses is None or options.impulses != "remove" else known & ~impulses.find(holed)
        return result._replace(pixels=torch.where(is_kept, x, result.pixels)) if keeps_known else result
