"""Runs stages as torch calls. That gives second derivatives, and something to check a new device against."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from .scheme import Scheme
from .sites import HERE, Lanes, Offset, Site, Stage
from .stages import Field, iteration_stages

OPERATIONS: dict[str, Callable[..., Tensor]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "<": operator.lt,
    "detach": Tensor.detach,
    "sqrt": torch.sqrt,
    "rsqrt": torch.rsqrt,
    "exp": torch.exp,
    "log": torch.log,
    "select": torch.where,
}


class _AllPixels(Site):
    """All pixels of all planes at once."""

    def __init__(self, scheme: Scheme, fields: Mapping[int, Tensor], like: Tensor) -> None:
        super().__init__(scheme.dims, scheme.periodic, like.element_size())
        self.like = like
        self.values = {(name, index): x for name, field in fields.items() for index, x in enumerate(field.unbind(1))}
        self.table = like

    def _dim(self, axis: int) -> int:
        return self.axes.index(axis) - len(self.axes)

    def constant(self, value: float) -> Tensor:
        return self.like.new_full((), value)

    def compute(self, operation: str, *values: Any) -> Tensor:
        return OPERATIONS[operation](*values)

    def load(self, field: int, component: int, offset: Offset = HERE) -> Lanes:
        value = self.values[field, component]
        for axis in self.axes:
            value = value.roll(-offset[axis], self._dim(axis)) if offset[axis] else value
        return Lanes(self, value)

    def scalar(self, field: int, component: int) -> Lanes:
        return Lanes(self, self.table[:, component].reshape(-1, *[1] * len(self.axes)))

    def is_linked(self, axis: int, offset: int) -> Tensor:
        length = self.like.shape[self._dim(axis)]
        index = torch.arange(offset, length + offset, device=self.like.device)
        return ((index >= 0) & (index < length - 1)).reshape(-1, *[1] * (-self._dim(axis) - 1))

    def run(self, stages: list[Stage], table: Tensor) -> None:
        self.table = table
        for stage in stages:
            stage(self)
            self.values |= {key: lanes.value for key, lanes in self.stores.items()}
            self.stores.clear()

    def field(self, name: int, components: range) -> Tensor:
        return torch.stack([self.values[name, index].expand_as(self.like[:, 0]) for index in components], 1)


def iterated(
    scheme: Scheme, data: Tensor, radius: Tensor, table: Tensor, start: Tensor | None, counts: Tensor
) -> Tensor:
    """The image of `ops.primal_dual`."""
    state = data.new_zeros(len(data), sum(scheme.state_sizes), *data.shape[2:]) if start is None else start
    parts = zip((Field.PRIMAL, Field.DUAL, Field.EXTRA), state.split(scheme.state_sizes, 1), strict=True)
    site = _AllPixels(scheme, {Field.DATA: data, Field.RADIUS: radius, **dict(parts)}, data)
    images = range(0, scheme.state_sizes[0], scheme.unknowns)
    if start is None or scheme.inertial:
        # An inertial start holds the data less something, and so moves with it.
        moved = data if start is None else site.field(Field.PRIMAL, images) + (data - data.detach())
        site.values |= {(Field.PRIMAL, index): x for index, x in zip(images, moved.unbind(1), strict=True)}
    image = data
    for index in range(int(counts.max())):
        site.run(iteration_stages(scheme, "run"), table[:, index])
        is_running = (index < counts).reshape(-1, *[1] * (data.ndim - 1))
        image = torch.where(is_running, site.field(Field.PRIMAL, images), image)
    return image


def resumed(scheme: Scheme, data: Tensor, radius: Tensor, table: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The results of `ops.resume`."""
    site = _AllPixels(scheme, {Field.DATA: data, Field.RADIUS: radius, Field.PRIMAL: x, Field.DUAL: y}, data)
    for row in table.unbind(1):
        site.run(iteration_stages(scheme, "run"), row)
    return site.field(Field.PRIMAL, range(x.shape[1])), site.field(Field.DUAL, range(y.shape[1]))
