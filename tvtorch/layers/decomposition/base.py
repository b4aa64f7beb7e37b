"""What the decomposition layers share."""

from typing import Literal, Unpack

from torch import Tensor

from ...engine.solver import Solver
from ...modeling import Call, ConvexLayer, ConvexOptions, Outcome
from ...solution import Solution

Output = Literal["image", "cartoon", "texture"]


class DecompositionLayer(ConvexLayer):
    """Splits an image into a cartoon and a texture. A call returns their sum, or the part that `output` names."""

    def __init__(self, *, output: Output = "image", **options: Unpack[ConvexOptions]) -> None:
        super().__init__(**options)
        self.output = output

    def whole(self, call: Call, outcome: Outcome) -> Tensor:
        """The sum of the parts."""
        return outcome.image

    def texture(self, call: Call, outcome: Outcome) -> Tensor:
        raise NotImplementedError

    def cartoon(self, call: Call, outcome: Outcome) -> Tensor:
        return outcome.image - self.texture(call, outcome)

    def result_image(self, call: Call, outcome: Outcome) -> Tensor:
        return {"image": self.whole, "cartoon": self.cartoon, "texture": self.texture}[self.output](call, outcome)

    def result_has_offset(self) -> bool:
        return self.output != "texture"

    def report(self, call: Call, solver: Solver, outcome: Outcome) -> dict[str, Tensor]:
        return {"cartoon": self.cartoon(call, outcome), "texture": self.texture(call, outcome)}

    def minimised(self, solution: Solution) -> Tensor:
        assert solution.cartoon is not None and solution.texture is not None
        return solution.image if self.output == "image" else solution.cartoon + solution.texture
