"""A plan holds every decision about one picture, so that all of its tiles are restored alike."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from torch import Tensor

from ...modeling.layer import Layer
from ...solution import Solution
from ..noise.model import NoiseModel


class Excerpts(NamedTuple):
    """Pieces `(P, C, ...)` of one picture."""

    for_statistics: Tensor
    for_trials: Tensor
    # How many the whole picture has.
    pixels: int


class Plan:
    # What the user is told has run.
    name: str
    # The layer's weight in the picture's units, where a plan has a single one.
    weight: float | None = None
    # Tiles must start at multiples of this.
    period = 1

    def restore(self, x: Tensor, sigma: Tensor | None) -> tuple[Tensor, list[Solution]]:
        """The result for a batch of pieces of the picture, without gaps or impulses, and the layer's runs.

        `sigma` is the noise's deviation, whether given or measured.
        """
        raise NotImplementedError


class Untouched(Plan):
    name = "none"

    def __init__(self, has_weight: bool) -> None:
        self.weight = 0.0 if has_weight else None

    def restore(self, x: Tensor, sigma: Tensor | None) -> tuple[Tensor, list[Solution]]:
        return x, []


class Method(Protocol):
    """A kind of model, which makes the plans for a picture."""

    has_one_weight: bool
    # The side and the margin of the tiles that suit it, if it needs small ones, and what both must be multiples of.
    tile: int | None
    overlap: int | None
    multiple: int

    @property
    def layer(self) -> Layer: ...

    def for_known_noise(self, seen: Excerpts, sigma: Excerpts) -> Plan:
        """For white noise of the deviation `sigma`, which is one number or is cut like the picture."""

    def for_measured_noise(self, seen: Excerpts, noise: NoiseModel) -> Iterator[Plan]:
        """The best plan first, and then more cautious ones."""
