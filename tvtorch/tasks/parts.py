"""The tasks of `decompose` and `segment`."""

from torch import Tensor

from .._utils.arrays import Array
from ..inference.prepare.missing import mirrored_into_gaps
from ..inference.restore.regions import length_weight, without_highlights
from ..inference.tiling.tiles import Tiling
from ..io import Picture
from ..modeling.layer import Layer
from .accounts import Account
from .models import name_of
from .task import NOT_FINITE, Result, Task


class Decompose(Task):
    def prepare(self, x: Array, channel: int) -> tuple[Tiling, Account]:
        chosen = _single(self.model, "weight", self.options.weight)
        given = {} if self.options.has_module and self.options.weight is None else chosen
        tiling = self.in_units(lambda piece: self.model.solve(piece, **given).cartoon, self.whole.scale)
        return (tiling, Account(chosen))


class Segment(Task):
    def page(self, x: Tensor, index: int, channel: int) -> Result:
        chosen = _single(self.model, "length_weight", self.options.weight)
        data = mirrored_into_gaps(x).to(self.device) / self.whole.scale
        # The default weight suits clear regions, and would erase dim ones.
        if (
            self.options.is_automatic
            and name_of(self.options) == "chan-vese"
            and length_weight(data) < chosen["length_weight"]
        ):
            data = without_highlights(data)
            chosen["length_weight"] = min(chosen["length_weight"], length_weight(data))
        solution = self.model.solve(data, **chosen)
        if not solution.image.isfinite().all():
            raise ValueError(NOT_FINITE)
        found = solution.edges if solution.mask is None else (solution.mask > 0.5).float()
        is_blank = bool((found > 0.5).all() or not (found > 0.5).any())
        notes = ("no contour was found; for faint or small regions give a smaller weight=",) * is_blank
        return Result(found.cpu(), Account(chosen, notes=notes))

    def finished(self, before: Tensor, after: Tensor, known: Tensor) -> Tensor:
        return after * known.any(1, keepdim=True)

    def output(self, picture: Picture, pixels: Tensor) -> tuple[Picture, list[str]]:
        return picture.with_labels(pixels), []


def _single(layer: Layer, name: str, given: float | None) -> dict[str, float]:
    return {name: float(getattr(layer, name).mean()) if given is None else given}
