"""What the segmentation layers share."""

from typing import Any, Unpack

import torch
from torch import Tensor

from ...engine.solver import Solver
from ...modeling import NON_NEGATIVE, Call, Layer, Options, Outcome, Value
from ...problems.level_sets import blurred, contours, heaviside
from ...problems.regions import RegionEnergy
from ...solvers.segmentation.region_descent import RegionDescent
from .starts import FINE_WIDTH, circles, principal_channel, two_means

# The exact derivative of this many steps about doubles a gradient at most. That of forty multiplies it by hundreds.
_LONGEST_EXACT_DESCENT = 3


class SegmentationLayer(Layer):
    is_global = True
    takes_operator = False
    takes_complex = False
    has_minimiser = False
    strength_parameters = ("length_weight", "smoothness")

    def __init__(self, length_weight: Value, **options: Unpack[Options]) -> None:
        super().__init__(**options)
        self.declare("length_weight", length_weight, NON_NEGATIVE)

    def known_contours(self, variables: tuple | None) -> Any:
        if variables is None:
            raise TypeError(
                f"the energy of {type(self).__name__} depends on its contours; pass the Solution from solve()"
            )
        return variables


class LevelSetLayer(SegmentationLayer):
    call_inputs = ("level_sets",)
    level_set_count = 1

    def __init__(self, length_weight: Value, start: str, **options: Unpack[Options]) -> None:
        super().__init__(length_weight, **options)
        self.start = start

    def region_energy(self, call: Call) -> RegionEnergy:
        return RegionEnergy(call.data, call["length_weight"], call.values.get("smoothness"))

    def automatic_start(self, call: Call) -> Tensor:
        shade = blurred(principal_channel(call.data), FINE_WIDTH)
        first = two_means(shade)
        if self.level_set_count == 1:
            return first
        upper = heaviside(first)
        return torch.cat([first, upper * two_means(shade, upper) + (1 - upper) * two_means(shade, 1 - upper)], 1)

    def circle_start(self, call: Call) -> Tensor:
        return torch.cat([circles(call.data, 3.0 * index) for index in range(self.level_set_count)], 1)

    def descent_from(self, call: Call, levels: Tensor, sobolev: bool, flatness: float = 0.0) -> RegionDescent:
        steps = call.depth or max(map(len, call.schedules.values()), default=self.default_iterations(call))
        holds_contours = steps > _LONGEST_EXACT_DESCENT
        # An automatic start is as steep a function of the data. One that the caller gave may come from a network.
        levels = levels.detach() if holds_contours and call.inputs["level_sets"] is None else levels
        return RegionDescent(self.region_energy(call), levels, sobolev, flatness, holds_contours)

    def first_levels(self, call: Call) -> Tensor:
        if call.inputs["level_sets"] is not None:
            return call.aligned_input("level_sets", call.inputs["level_sets"], self.level_set_count)
        return self.circle_start(call) if self.start == "circles" else self.automatic_start(call)

    def report(self, call: Call, solver: Solver, outcome: Outcome) -> dict[str, Tensor]:
        levels = outcome.state.levels
        members = self.region_energy(call).memberships(list(heaviside(levels).split(1, 1)))
        mask = members[0] if self.level_set_count == 1 else torch.cat(members, 1)
        return {"edges": contours(levels), "mask": mask, "level_sets": levels}

    def objective(self, call: Call, image: Tensor, variables: tuple | None) -> Tensor:
        energy = self.region_energy(call)
        state = self.known_contours(variables)
        return energy.value(energy.costs(state.images), state.levels).to(image.dtype)
