"""What the plans share that run a layer at a weight which is given, or which follows from a rule."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor

from ..check import IMPULSES
from ..measure.impulses import Impulses
from ..measure.missing import filled, mirrored_into_gaps
from ..models import PREDICTORS
from ..options import TaskOptions
from ..plan import Result
from ..sizes import CLASSICAL_TILES, Tiles

# No real file has less noise than its own rounding and the errors in its kernel.
LEAST_NOISE = 0.003
# Other models' weights keep the ratio that their default has to this one, TV's.
_TV_WEIGHT = 0.08


class CountsRule(NamedTuple):
    """The weight under a Poisson data term, which does not depend on the unit of the counts."""

    factor: float
    power: float
    least: float = 0.0

    def weight(self, mean: float, sigma: float) -> float:
        return max(self.factor * max(sigma / mean, LEAST_NOISE) ** self.power, self.least)


# Tuned from 2 to 5000 photons.
DENOISING_COUNTS = CountsRule(1.2, 1.3)


def strength(model: Any, options: TaskOptions, weight: float, sigma: float) -> dict[str, float]:
    """The model's keywords: the user's weight, else a checkpoint's own, else `weight` in TV's units."""
    if isinstance(model, PREDICTORS):
        return {"sigma": sigma}
    if options.weight is None and options.has_module:
        return {}
    if options.weight is None and options.checkpoint is not None:
        return {"weight": float(model.weight.mean())}
    chosen = {"weight": weight * float(model.weight) / _TV_WEIGHT if options.weight is None else options.weight}
    if options.checkpoint is None and options.model == "patch-rank":
        chosen["texture_weight"] = 0.7 * chosen["weight"]
    if options.checkpoint is None and options.model == "dictionary":
        chosen["tau"] = 3.5 * max(sigma, LEAST_NOISE)
    return {name: value for name, value in chosen.items() if name not in options.layer_options}


def is_global(model: object) -> bool:
    """Whether each pixel depends on all others, so that tiles would not match."""
    return getattr(model, "is_global", False) or getattr(model, "boundary", None) == "periodic"


def classical_tiles(model: object, dims: int) -> Tiles:
    return CLASSICAL_TILES[dims].whole() if is_global(model) else CLASSICAL_TILES[dims]


class ValueRange(NamedTuple):
    """The values of a page that a model sees as 0 and 1."""

    black: float
    span: float
    # Counts are also cut off at `black`.
    has_counts: bool = False

    def bounds(self, options: TaskOptions, limits: tuple[float, float] | None = None) -> dict[str, Any]:
        """The model's keyword for `nonnegative=True`, and for the `limits` of the page's type."""
        low, high = limits or (None, None)
        ends = (0.0 if options.nonnegative else low, high)
        scaled = tuple(None if end is None else (end - self.black) / self.span for end in ends)
        return {} if ends == (None, None) else {"bounds": scaled}

    def apply(self, function: Callable[[Tensor], Tensor], piece: Tensor) -> Tensor:
        """`function` of the scaled piece, whose gaps are filled, back in the units of the page."""
        piece = mirrored_into_gaps(piece)
        scaled = (piece - self.black).div_(self.span)
        restored = function(scaled.clamp(min=0) if self.has_counts else scaled)
        # As a correction, so that pixels which a model leaves alone keep every bit.
        return (restored - scaled).mul_(self.span).add_(piece)


def without_impulses(restore: Callable[[Tensor], Result], impulses: Impulses) -> Callable[[Tensor], Result]:
    def restore_rest(piece: Tensor) -> Result:
        found = impulses.find(piece)
        result = restore(filled(piece, found))
        return replace(result, marks={**result.marks, IMPULSES: found.any(1, keepdim=True)})

    return restore_rest
