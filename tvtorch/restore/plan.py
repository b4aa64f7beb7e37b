"""What will run on a page, and what came of it."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..solution import Solution
from .check import Residual
from .sizes import Tiles


@dataclass(frozen=True)
class Result:
    """What came of restoring a tile, a page, or all pages of a picture."""

    image: Tensor
    # By name, the pixels that the check has marked, with one channel. Once tiles are joined, only their number.
    marks: Mapping[str, Tensor] = field(default_factory=dict)
    # The runs of the layer.
    solutions: Sequence[Solution] = ()
    # For a denoiser, compares what it removed with the noise. That takes time, so only a trial asks.
    examine: Callable[[], Residual] | None = None
    # One for each page.
    plans: Sequence["Plan"] = ()
    notes: Sequence[str] = ()

    @property
    def counts(self) -> Counter[str]:
        return Counter({name: round(float(mark.sum())) for name, mark in self.marks.items()})

    @property
    def models(self) -> list[str]:
        return list(dict.fromkeys(plan.model for plan in self.plans))

    def chosen(self, name: str) -> list[float]:
        return [plan.chosen[name] for plan in self.plans if name in plan.chosen]

    def found(self, name: str) -> list[str]:
        return list(dict.fromkeys(plan.found[name] for plan in self.plans if name in plan.found))


def unchanged(x: Tensor) -> Result:
    return Result(x)


@dataclass(frozen=True)
class Plan:
    """Every decision about one page, so that all its tiles are restored alike. By default it changes nothing."""

    # From a batch of tiles with NaN where they are missing, and from the `maps`.
    restore: Callable[..., Result] = unchanged
    # None if `restore` takes the whole page, on whatever device that is.
    tiles: Tiles | None = None
    # What lies over the page, and is cut along with it.
    maps: Mapping[str, object] = field(default_factory=dict)
    model: str = "none"
    # The parameters by name, for data whose range is 1.
    chosen: Mapping[str, float] = field(default_factory=dict)
    # That range in the units of the page.
    scale: float = 1.0
    # What was recognised, such as the kind of noise.
    found: Mapping[str, str] = field(default_factory=dict)
    # The blur to undo, `(C, ...)`.
    kernel: Tensor | None = None
    # What a denoiser removed in its trial.
    residual: Residual | None = None
    notes: tuple[str, ...] = ()

    def description(self) -> "Plan":
        """This plan without its model, which a file of many pages would otherwise hold once for each."""
        return replace(self, restore=unchanged, maps={})


def as_marks(counts: Mapping[str, float]) -> dict[str, Tensor]:
    return {name: torch.tensor(count, dtype=torch.float64, device="cpu") for name, count in counts.items()}
