"""What each command does to the pixels of one file."""

from torch import Tensor

from ..inference.prepare.missing import mirrored_into_gaps
from ..modeling.layer import Layer
from .job import NOT_FINITE, Job, Prepared, Result
from .restoration import Deblur, Denoise, Inpaint


class Decompose(Job):
    def prepare(self, x: Tensor, scale: float) -> Prepared:
        chosen = _single(self.model, "weight", self.arguments.weight)
        return Prepared(self.in_units(lambda piece: self.model.solve(piece, **chosen).cartoon, scale), chosen)


class Segment(Job):
    def page(self, x: Tensor, scale: float, index: int) -> Result:
        chosen = _single(self.model, "length_weight", self.arguments.weight)
        solution = self.model.solve(mirrored_into_gaps(x).to(self.device) / scale, **chosen)
        if not solution.image.isfinite().all():
            raise ValueError(NOT_FINITE)
        return Result((solution.edges if solution.mask is None else (solution.mask > 0.5).float()).cpu(), chosen)

    def finished(self, before: Tensor, after: Tensor, known: Tensor) -> Tensor:
        return after * known.any(1, keepdim=True)


def _single(layer: Layer, name: str, given: float | None) -> dict[str, float]:
    return {name: float(getattr(layer, name).mean()) if given is None else given}


JOBS = {"denoise": Denoise, "deblur": Deblur, "inpaint": Inpaint, "decompose": Decompose, "segment": Segment}
