"""What each command does to the pixels of one file."""

from torch import Tensor

from ..modeling.layer import Layer
from .job import Job, Result
from .restoration import Deblur, Denoise, Inpaint


class Decompose(Job):
    def page(self, x: Tensor, scale: float, index: int) -> Result:
        chosen = _single(self.model, "weight", self.arguments.weight)
        return Result(self.apply(lambda piece: self.model.solve(piece, **chosen).cartoon, x, scale), chosen)


class Segment(Job):
    def page(self, x: Tensor, scale: float, index: int) -> Result:
        chosen = _single(self.model, "length_weight", self.arguments.weight)
        solution = self.model.solve(x.to(self.device) / scale, **chosen)
        return Result((solution.edges if solution.mask is None else (solution.mask > 0.5).float()).cpu(), chosen)


def _single(layer: Layer, name: str, given: float | None) -> dict[str, float]:
    return {name: float(getattr(layer, name).mean()) if given is None else given}


JOBS = {"denoise": Denoise, "deblur": Deblur, "inpaint": Inpaint, "decompose": Decompose, "segment": Segment}
