"""Reads a pointwise penalty as one of the kernels' data terms."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...prox.misfits import Bounded, Box, Counts, Squares
from ...prox.penalties import Indicator, Norm, Penalty


class Fidelity(NamedTuple):
    """A name in `stencils.fidelities.MAPS` with its maps, followed by the two bounds if `bounded`."""

    name: str
    maps: list[Tensor | float]
    bounded: bool = False

    def within(self, box: Box | None) -> "Fidelity":
        if box is None:
            return self
        ends = [-math.inf if box.low is None else box.low, math.inf if box.high is None else box.high]
        return Fidelity(self.name, [*self.maps, *ends], bounded=True)

    def stacked(self, like: Tensor, dim: int) -> Tensor:
        """The maps along a new axis, broadcast no further than one of them needs."""
        maps = [x if isinstance(x, Tensor) else like.new_full((), x) for x in self.maps]
        return torch.stack(torch.broadcast_tensors(like.new_empty((1,) * like.ndim), *maps)[1:], dim)


NO_FIDELITY = Fidelity("", [])


def fidelity_of(penalty: Penalty) -> Fidelity | None:
    # Exact types, since a subclass has a proximal map of its own.
    if type(penalty) is Bounded:
        inner = fidelity_of(penalty.misfit)
        return inner and inner.within(penalty.box)
    if type(penalty) is Indicator and isinstance(penalty.project, Box):
        return NO_FIDELITY.within(penalty.project)
    if type(penalty) is Counts:
        return Fidelity("poisson", [penalty.counts, penalty.weight, penalty.background])
    if type(penalty) is Squares:
        maps: list[Tensor | float] = [penalty.centre, 1.0 if penalty.weight is None else penalty.weight]
        return Fidelity("l2", maps) if penalty.threshold is None else Fidelity("huber", [*maps, penalty.threshold])
    if type(penalty) is Norm and not penalty.axes:
        return Fidelity("l1", [0.0 if penalty.centre is None else penalty.centre, penalty.radius])
    return None
