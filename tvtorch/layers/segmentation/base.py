"""What the segmentation layers share."""

from typing import Any

import torch
from torch import Tensor

from ..._utils.checks import choice
from ..._utils.parameters import NON_NEGATIVE, Value
from ...engine.solver import Outcome
from ...modeling.call import Call
from ...modeling.layer import Layer
from ...problems.level_sets import blurred, contours, heaviside
from ...problems.regions import RegionEnergy
from .starts import circles, principal_channel, two_means


class SegmentationLayer(Layer):
    is_global = True
    _takes_operator = False
    _takes_complex = False
    _has_minimiser = False

    def __init__(self, length_weight: Value) -> None:
        super().__init__()
        self._declare("length_weight", length_weight, NON_NEGATIVE)

    def _known(self, variables: Any) -> Any:
        if variables is None:
            raise TypeError(
                f"the energy of {type(self).__name__} depends on its contours; pass the Solution from solve()"
            )
        return variables


class LevelSetLayer(SegmentationLayer):
    _inputs = ("level_sets",)
    _starts: tuple[str, ...] = ("auto", "circles")
    _level_sets = 1

    def __init__(self, length_weight: Value, start: str) -> None:
        super().__init__(length_weight)
        self.start = choice("start", start, self._starts)

    def _region_energy(self, call: Call) -> RegionEnergy:
        return RegionEnergy(call.data, call["length_weight"], call.values.get("smoothness"))

    def _automatic_start(self, call: Call) -> Tensor:
        shade = blurred(principal_channel(call.data), 1.5)
        first = two_means(shade)
        if self._level_sets == 1:
            return first
        upper = heaviside(first)
        return torch.cat([first, upper * two_means(shade, upper) + (1 - upper) * two_means(shade, 1 - upper)], 1)

    def _first_levels(self, call: Call) -> Tensor:
        if call.inputs["level_sets"] is not None:
            return call.companion("level_sets", call.inputs["level_sets"], self._level_sets)
        if self.start == "circles":
            return torch.cat([circles(call.data, 3.0 * index) for index in range(self._level_sets)], 1)
        return self._automatic_start(call)

    def _report(self, call: Call, solver: Any, outcome: Outcome) -> dict[str, Tensor]:
        levels = outcome.state.levels
        members = self._region_energy(call).memberships(list(heaviside(levels).split(1, 1)))
        mask = members[0] if self._level_sets == 1 else torch.cat(members, 1)
        return {"edges": contours(levels), "mask": mask, "level_sets": levels}

    def _energy(self, call: Call, image: Tensor, variables: Any) -> Tensor:
        energy, state = self._region_energy(call), self._known(variables)
        return energy.value(energy.costs(state.images), state.levels).to(image.dtype)
