"""Undoing an operator: what all such plans share, and those of `inpaint` and `upscale`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...layers.restorer.layer import Restorer
from ...layers.restorer.levels import scale_of
from ...modeling import ConvexLayer
from ...operators import Downsample, Mask
from ...operators.sampling import block_repeat
from .. import sizes
from ..check import IMPULSES, with_light_kept
from ..measure.measurement import Measurement
from ..measure.missing import filled, mirrored_into_gaps
from ..models import name_of
from ..plan import Plan, Result
from ..run.tiles import over_page
from .fixed import DENOISING_COUNTS, LEAST_NOISE, CountsRule, ValueRange, classical_tiles, strength

# The measured range leaves out fewer of the extremes than the scale that `Restorer` was trained with.
_SCALE_IN_RANGE = 0.9
# What is left of JPEG's errors once its blocks are removed acts as this share of its noise. Tuned on photographs.
_LEFT_OF_JPEG = {"deblur": 0.5, "upscale": 0.2, "inpaint": 0.0}
# Inpainting takes this multiple of the noise level, and at least a weight that fills holes in the default depth.
_INPAINTING_WEIGHT = 0.6
_LEAST_INPAINTING_WEIGHT = 0.003
# Upscaling takes this multiple of the noise level over the factor, and at least a weight that rounds off the blocks.
_UPSCALING_WEIGHT = 0.3
_LEAST_UPSCALING_WEIGHT = 2e-4
# Beyond this the model adds no detail.
_LARGEST_FACTOR = 8


def noise_of(measured: Measurement) -> float:
    """The level that was given, or else the measured one with what is left of JPEG's errors."""
    if measured.given_sigma is not None or measured.options.has_counts:
        return measured.given_sigma or 0.0
    stored = measured.source.compression
    of_jpeg = measured.jpeg_noise or (0.0 if stored is None else float(stored.noise))
    return math.hypot(measured.levels.sigma, _LEFT_OF_JPEG[measured.options.task] * of_jpeg)


def range_for(model: Any, measured: Measurement) -> tuple[ValueRange, bool]:
    """The range in which the model sees the page, and whether that is the page's own or else the file's."""
    options, scale = measured.options, measured.source.scale
    if options.has_counts:
        return ValueRange(measured.pedestal if options.is_automatic else 0.0, scale, has_counts=True), False
    is_open = isinstance(model, Restorer) or (options.sigma is None and options.is_automatic)
    black, span, _ = measured.levels
    return (ValueRange(black, span), True) if is_open and span > 0 else (ValueRange(0.0, scale), False)


@dataclass(frozen=True)
class Inversion:
    """A model with all its keywords given, so that all tiles of a page are restored alike."""

    model: Any
    dims: int
    keywords: dict[str, Any]
    # Whether the model darkens counts, and their light is to be put back.
    loses_light: bool
    plan: Plan

    @staticmethod
    def of(
        model: Any, measured: Measurement, values: ValueRange, level: float, weight: float, rule: CountsRule
    ) -> "Inversion":
        """`level` is the noise and `weight` is TV's, both for the range `values`. Counts take the `rule` instead."""
        options = measured.options
        is_learned = isinstance(model, Restorer)
        if options.has_counts and is_learned:
            mean, sigma = measured.count_noise(values.black)
            # `Restorer` takes the deviation of counts at a value of 1.
            chosen = {"sigma": max(sigma, LEAST_NOISE * mean) / (mean * values.span) ** 0.5}
            scale = float(scale_of(mirrored_into_gaps(measured.pieces).flatten()[None])) / values.span
            keywords = chosen | {"scale": scale or 1.0}
        elif options.has_counts:
            mean, sigma = measured.count_noise(values.black)
            keywords = chosen = strength(model, options, rule.weight(mean, sigma), sigma / values.span)
        else:
            keywords = (
                {"sigma": level, "scale": _SCALE_IN_RANGE} if is_learned else strength(model, options, weight, level)
            )
            chosen = {"sigma": level} | ({} if is_learned else keywords)
            # Clipping an undershoot afterwards would add light. A caller's layer keeps its own bounds.
            takes_limits = (
                isinstance(model, Restorer | ConvexLayer) and not options.has_module and options.task != "inpaint"
            )
            keywords = keywords | values.bounds(options, measured.source.limits if takes_limits else None)
        chosen = {name: value * values.span / measured.source.scale for name, value in chosen.items()}
        loses_light = options.has_counts and options.is_automatic and not is_learned
        return Inversion(model, options.spatial_dims, keywords, loses_light, Plan(model=name_of(model), chosen=chosen))

    def in_tiles(self, restore: Callable[[Tensor], Result], reach: int, factor: int = 1) -> Plan:
        """The plan in tiles for an operator of this reach, on a grid `factor` times as fine as the data's."""
        tiles = classical_tiles(self.model, self.dims)._replace(multiple=factor)
        if isinstance(self.model, Restorer):
            tiles = sizes.inverse_tiles(self.dims, reach, factor)
        return replace(self.plan, restore=restore, tiles=tiles)


def inpainting_plan(model: Any, measured: Measurement, sigma: float) -> Plan:
    options, impulses = measured.options, measured.impulses
    values, _ = range_for(model, measured)
    level = sigma / values.span
    weight = max(_INPAINTING_WEIGHT * level, _LEAST_INPAINTING_WEIGHT)
    inversion = Inversion.of(
        model, measured, values, level, weight, DENOISING_COUNTS._replace(least=_LEAST_INPAINTING_WEIGHT)
    )

    def fill(piece: Tensor) -> Result:
        known = piece.isfinite()

        def solve(data: Tensor) -> Tensor:
            whole = model(data, Mask(known), **inversion.keywords)
            return with_light_kept(whole, data * known, whole * known) if inversion.loses_light else whole

        return Result(values.apply(solve, piece))

    def restore(page: Tensor) -> Result:
        # Impulses would bleed into the holes beside them. A hole should lie in one tile with its surroundings.
        found = impulses.find(page)
        plan = inversion.in_tiles(fill, sizes.PRIOR_REACH[options.spatial_dims])
        image = over_page(plan, filled(page, found), options).image
        if options.weight is not None or options.sigma:
            return Result(image)
        is_kept = page.isfinite() & ~found if options.impulses == "remove" else page.isfinite()
        return Result(torch.where(is_kept, page, image))

    return replace(inversion.plan, restore=restore)


def upscaling_plan(model: Any, measured: Measurement) -> Plan:
    """The plan that enlarges by a whole factor, taking each pixel for the mean of those that replace it."""
    options, impulses = measured.options, measured.impulses
    factor = min(math.ceil(options.factor), _LARGEST_FACTOR)
    values, _ = range_for(model, measured)
    level = noise_of(measured) / values.span
    weight = max(_UPSCALING_WEIGHT * level / factor, _LEAST_UPSCALING_WEIGHT)
    rule = CountsRule(_UPSCALING_WEIGHT / factor, 1.0, _LEAST_UPSCALING_WEIGHT)
    inversion = Inversion.of(model, measured, values, level, weight, rule)

    def solve(blocks: Tensor) -> Tensor:
        return model(blocks[..., ::factor, ::factor], Downsample(factor), **inversion.keywords)

    def restore(page: Tensor) -> Result:
        found = impulses.find(page)
        plan = inversion.in_tiles(lambda blocks: Result(values.apply(solve, blocks)), 4 * factor, factor)
        # Tiles are cut from a copy that has the result's size.
        image = over_page(plan, block_repeat(filled(page, found), factor, 2), options).image
        return Result(image, {IMPULSES: found.any(1, keepdim=True)})

    return replace(inversion.plan, restore=restore)
