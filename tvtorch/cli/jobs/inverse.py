"""What the jobs that undo an operator share."""

from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from ..._utils.arrays import Array
from ...inference.noise.impulses import Impulses, Policy, study_impulses
from ...inference.noise.inverse import conditions
from ...inference.tiling.tiles import Tiling, dtype_of
from ...layers.restorer.layer import OVERLAP, TILE, Restorer
from ...layers.restorer.network import STRIDE
from .. import models
from ..job import Job

# The measured range leaves out fewer of the extremes than the scale that `Restorer` was trained with.
_SCALE_IN_RANGE = 0.9


class Measured(NamedTuple):
    """A page's black level, range and noise, in the file's units, and its impulses if any are to be replaced."""

    black: float
    span: float
    sigma: float
    impulses: Impulses | None


class InverseJob(Job):
    @cached_property
    def _shipped(self) -> Restorer:
        return models.restorer(self.arguments).to(self.device)

    def restorer_for(self, x: Array) -> Restorer | None:
        if isinstance(self.model, Restorer):
            return self.model
        return self._shipped if self.takes_learned(x) else None

    def impulses_of(self, x: Array) -> Impulses | None:
        """Whoever gives a weight or a noise level has said what the noise is, so impulses then go only on request."""
        arguments = self.arguments
        is_told = arguments.weight is not None or arguments.sigma is not None or self.has_counts
        policy: Policy = "keep" if is_told and arguments.impulses == "auto" else arguments.impulses
        return None if policy == "keep" or dtype_of(x).is_complex else study_impulses(self.pieces(x), policy)

    def measured(self, x: Array, kernel: Tensor | None = None) -> Measured:
        arguments = self.arguments
        pieces = self.pieces(x)
        impulses = self.impulses_of(x)
        black, span, sigma = conditions(pieces if impulses is None else impulses.patched(pieces), kernel)
        return Measured(black, span, sigma if arguments.sigma is None else arguments.sigma * self.file.scale, impulses)

    @staticmethod
    def learned_keywords(level: float) -> dict[str, float]:
        """For pixels whose measured range is 1. Both are given, so that all tiles are restored alike."""
        return {"sigma": level, "scale": _SCALE_IN_RANGE}

    @staticmethod
    def in_learned_tiles(tiling: Tiling, overlap: int = OVERLAP, factor: int = 1) -> Tiling:
        return tiling._replace(tile=max(TILE, 8 * overlap), overlap=overlap, multiple=STRIDE * factor)
