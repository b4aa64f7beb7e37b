"""Runs a formula once: in the CPU's kernel, in Triton's, or in torch.

A field is a tensor `(plane, component, *space)`, each of whose planes is contiguous. An input that is uniform, and an
output that is summed, is `(plane, component)`.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import Orthonormal, per_sample
from ...operators.taps import difference
from ..stencils.reference import OPERATIONS
from ..stencils.sites import SUMS, TRANSFORMS, Lanes, Site
from ..stencils.stages import Field
from .graph import evaluated, parse_formula
from .schedule import FIRST_FIELD, scheduled

Shape = tuple[int, ...]
# A training run meets a few sizes for each formula, and a batch of files ever new ones.
_MOST_BOUND = 256


class Frame(NamedTuple):
    """The planes that a formula runs on: each sample is one, or one for each of its channels."""

    samples: int
    per_sample: int
    space: Shape
    engine: str
    dtype: torch.dtype
    transform: Orthonormal | None = None
    # A graph's, as a field with a component for each edge.
    neighbors: Tensor | None = None

    @property
    def planes(self) -> int:
        return self.samples * self.per_sample

    def transformed(self, operations: Sequence[str], x: Tensor) -> Tensor:
        """`TRANSFORMS` of one kind, one for each component of a field."""
        kind = operations[0].split()[0]
        if kind in SUMS:
            return x.flatten(2).sum(2) if kind == "total" else x.detach().flatten(2).amax(2)
        if kind in ("transform", "inverse"):
            assert self.transform is not None
            return self.transform.transformed(x, kind == "inverse").contiguous()
        assert self.neighbors is not None
        edges = [int(operation.split()[1]) for operation in operations]
        index, values = self.neighbors.flatten(2), x.flatten(2)
        index = index if edges == list(range(index.shape[1])) else torch.stack([index[:, edge] for edge in edges], 1)
        moved = (
            values.gather(2, index)
            if kind == "gather"
            else values.new_zeros(values.shape).scatter_add_(2, index, values)
        )
        return moved.view(x.shape)

    def as_field(self, x: Tensor) -> Tensor:
        """A batch `(B, C, ..., *space)` that may broadcast, as a field. What planes share is not copied."""
        leading = x.shape[: -len(self.space)]
        if x.shape == (self.planes, leading[-1], *self.space) and self.per_sample == 1:
            return x.contiguous()
        if x.shape[len(leading) :] != self.space:
            x = x.expand(*leading, *self.space)
        if leading[0] == 1 and self.planes > 1 and (self.per_sample == 1 or leading[1] == 1):
            return x.reshape(1, -1, *self.space).contiguous().expand(self.planes, -1, *self.space)
        if self.per_sample > 1:
            x = x.expand(self.samples, self.per_sample, *x.shape[2:])
        return x.reshape(self.planes, -1, *self.space).contiguous()

    def as_columns(self, x: Tensor) -> Tensor:
        """`(step, sample, plane of it, number)`, from `(step, B, C, ...)` that may broadcast or have fewer axes."""
        samples, channels = (*x.shape[1:], 1, 1)[:2]
        columns = x.reshape(len(x), samples, channels if self.per_sample > 1 else 1, -1)
        return columns.expand(-1, self.samples, self.per_sample, -1)


class _Tensors(Site):
    def __init__(self, like: Tensor, frame: Frame, periodic: bool) -> None:
        super().__init__(len(frame.space), periodic, like.element_size())
        self.like = like
        self.frame = frame
        self.shape = frame.planes, *frame.space

    def constant(self, value: float) -> Tensor:
        return self.like.new_full((), value)

    def compute(self, operation: Any, *values: Tensor) -> Tensor:
        if operation in TRANSFORMS:
            result = self.frame.transformed([operation], values[0].expand(self.shape)[:, None])
            return per_sample(result, values[0].expand(self.shape)) if operation in SUMS else result[:, 0]
        if isinstance(operation, str):
            return OPERATIONS[operation](*values)
        return difference(values[0].expand(self.shape), operation, self.periodic)


def in_torch(text: str, frame: Frame, inputs: Sequence[Tensor]) -> list[Tensor]:
    """The outputs from torch calls, which give second derivatives, and something to check a kernel against."""
    formula = parse_formula(text)
    site = _Tensors(inputs[0], frame, formula.periodic)
    fields = [x[(..., *[None] * len(frame.space))] if x.ndim == 2 else x for x in inputs]
    found = iter(evaluated(formula, [Lanes(site, part) for field in fields for part in field.unbind(1)]))
    outputs = [torch.stack([next(found).value.expand(site.shape) for _ in output], 1) for output in formula.outputs]
    return [x.flatten(2).sum(2) if is_summed else x for x, is_summed in zip(outputs, formula.is_summed, strict=True)]


@lru_cache(_MOST_BOUND)
def _bound(text: str, planes: int, space: Shape, are_shared: tuple[bool, ...], itemsize: int, threads: int) -> Any:
    from ..cpu.formulas import BoundFormula

    return BoundFormula(text, planes, space, are_shared, itemsize, threads)


def bound_formula(text: str, frame: Frame, inputs: Sequence[Tensor]) -> Any:
    """The CPU's kernel for such inputs."""
    are_shared = tuple([x.stride(0) == 0 for x in inputs])
    return _bound(text, frame.planes, frame.space, are_shared, inputs[0].element_size(), torch.get_num_threads())


def _in_triton(text: str, frame: Frame, tensors: Sequence[Tensor | None]) -> Tensor:
    from ..triton.launch import Launcher

    formula = parse_formula(text)
    schedule = scheduled(formula)
    fields = {field: x for field, x in enumerate(tensors, FIRST_FIELD) if x is not None and x.numel()}
    like = next(iter(fields.values())).new_empty(()).expand(frame.planes, 1, *frame.space)
    launcher = Launcher(formula, like)
    if schedule.spares and launcher.variant("formula", fields).layout.tile is None:
        fields[Field.SPARE] = like.new_empty((frame.planes, schedule.spares, *frame.space))
    return launcher.launch("formula", fields, range(1), sums=schedule.sums)


def launched(text: str, frame: Frame, inputs: Sequence[Tensor]) -> list[Tensor]:
    """The outputs from the kernel of the frame's engine."""
    formula = parse_formula(text)
    outputs = [
        None if is_summed else inputs[0].new_empty((frame.planes, len(output), *frame.space))
        for output, is_summed in zip(formula.outputs, formula.is_summed, strict=True)
    ]
    if frame.engine == "triton":
        sums = _in_triton(text, frame, [*inputs, *outputs])
    else:
        addresses = [0 if x is None else x.data_ptr() for x in (*inputs, *outputs)]
        sums = torch.from_numpy(bound_formula(text, frame, inputs)(addresses))
    sizes = [len(components) for components, x in zip(formula.outputs, outputs, strict=True) if x is None]
    totals = iter(sums.split(sizes, 1) if sizes else ())
    return [next(totals) if output is None else output for output in outputs]
