"""Brings fields and step sizes into the form that the kernels read."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import is_readable
from ...operators.stencil import Stencil
from ...prox.penalties import Norm
from .fidelity import NO_FIDELITY, Fidelity

# Building the table of a default call takes as long as a thousand steps on a small image, so some are kept.
_MOST_TABLES = 32
_tables: dict[Hashable, Tensor] = {}


class Coefficients(NamedTuple):
    """What a solver tells a kernel about its steps."""

    # From the ages of some steps to the columns of their table, in the order that `scheme.Scheme` gives.
    columns: Callable[[Tensor], Sequence[Tensor | float]]
    # All that those depend on.
    sources: Sequence[Tensor | float | str]
    decay: float
    # How many rows of the table make one of the solver's steps.
    inner: int = 1


class Planes:
    """Rearranges fields (B, C, K, ...) as real planes (P, G·K, ...), each of G channels that share a norm."""

    def __init__(self, data: Tensor, coupled: bool) -> None:
        self.samples = data.shape[0]
        self.channels = data.shape[1]
        self.is_complex = data.is_complex()
        self.per_sample = 1 if coupled else self.channels
        self.group = (int(self.channels) if coupled else 1) * (2 if self.is_complex else 1)

    def pack(self, field: Tensor) -> Tensor:
        if self.is_complex:
            field = torch.stack([field.real, field.imag], 2).flatten(1, 2)
        return field.reshape(self.samples * self.per_sample, self.group * field.shape[2], *field.shape[3:])

    def unpack(self, planes: Tensor) -> Tensor:
        if not self.is_complex:
            return planes.reshape(self.samples, self.channels, -1, *planes.shape[2:])
        return torch.complex(*planes.reshape(self.samples, self.channels, 2, -1, *planes.shape[2:]).unbind(2))

    def spread(self, field: Tensor) -> Tensor:
        """A real field that may broadcast over samples and channels, with one entry per plane."""
        return field.expand(self.samples, self.per_sample, *field.shape[2:]).flatten(0, 1)


def scheme_text(
    inertial: bool,
    planes: Planes,
    unknowns: int,
    parts: list[tuple[Stencil, Norm]],
    engine: str,
    fidelity: Fidelity = NO_FIDELITY,
) -> str:
    """What `scheme.parse` reads."""
    blocks = "".join([f"({s.text}, {2 in norm.axes}, {int(norm.radius.shape[2])})," for s, norm in parts])
    # The identity has no boundary of its own.
    grid = ([stencil for stencil, _ in parts if stencil.order] or [parts[0][0]])[0].grid
    options = f"{grid.periodic}, {fidelity.name!r}, {fidelity.bounded}, {engine == 'triton'}"
    return f"({inertial}, {grid.dims}, {planes.group}, {unknowns}, ({blocks}), {options})"


def coefficient_table(coefficients: Coefficients, ages: Tensor, like: Tensor) -> Tensor:
    numbers: dict[float, Tensor] = {}

    def column(value: Tensor | float) -> Tensor:
        if not isinstance(value, Tensor):
            value = numbers[value] = numbers[value] if value in numbers else like.new_full((), value)
        return value.to(like.dtype).expand(ages.shape)

    return torch.stack([column(value) for value in coefficients.columns(ages)], -1).detach()


def first_table(coefficients: Coefficients, steps: int, like: Tensor) -> Tensor:
    """The table `(1, steps, columns)` of a run from age zero. It may be shared, and must not be changed."""

    def build() -> Tensor:
        return coefficient_table(coefficients, torch.arange(steps, device=like.device)[None], like)

    if not is_readable(like):
        return build()
    sources = [tuple(x.flatten().tolist()) if isinstance(x, Tensor) else x for x in coefficients.sources]
    key = steps, like.dtype, torch.is_inference_mode_enabled(), *sources
    table = _tables.get(key)
    if table is None:
        if len(_tables) >= _MOST_TABLES:
            _tables.clear()
        table = _tables[key] = build()
    return table


def ending(table: Tensor, depths: Tensor | None = None) -> Tensor:
    """An inertial table whose last step neither extrapolates nor forgets, so it ends on the dual's own image.

    With `depths`, each plane gets a table of its own, in which that many steps are taken.
    """
    if depths is None:
        table = table.clone()
        table[..., -1, :2].zero_()
        return table
    goes_on = torch.arange(table.shape[1], device=table.device) != depths[:, None] - 1
    return torch.cat([table[..., :2] * goes_on[..., None], table[..., 2:].expand(len(depths), -1, -1)], -1)
