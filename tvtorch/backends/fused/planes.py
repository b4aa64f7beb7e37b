"""Brings fields and step sizes into the form that the kernels read."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import can_branch_on, is_readable
from ...operators.stencil import Stencil
from ...operators.taps import along
from ...prox.penalties import Norm
from .fidelity import NO_FIDELITY, Fidelity

# Building the table of a default call takes as long as a thousand steps on a small image, so some are kept.
_MOST_TABLES = 32
_tables: dict[Hashable, Tensor] = {}
# Channels lie side by side if their rows are shorter than this, and if they make rows at least twice as long.
_NARROW = 24
# The fewest fill a vector, and with the most a plane still stays in cache.
_FEWEST_ABREAST = 16
_MOST_ABREAST = 256


class Coefficients(NamedTuple):
    """What a solver tells a kernel about its steps."""

    # From the iteration numbers of some steps to the columns of their table, in the order that `scheme.Scheme` gives.
    columns: Callable[[Tensor], Sequence[Tensor | float]]
    # The same for steps that leave the minimiser in place, and whose sizes do not change.
    frozen_columns: Callable[[Tensor], Sequence[Tensor | float]]
    # All that those depend on.
    sources: Sequence[Tensor | float | str]
    decay: float
    # How many rows of the table make one of the solver's steps.
    inner: int = 1

    def frozen(self) -> "Coefficients":
        return self._replace(columns=self.frozen_columns, sources=[*self.sources, "frozen"])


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
            field = torch.view_as_real(field.resolve_conj()).movedim(-1, 2).flatten(1, 2)
        return field.reshape(self.samples * self.per_sample, self.group * field.shape[2], *field.shape[3:])

    def unpack(self, planes: Tensor) -> Tensor:
        if not self.is_complex:
            return planes.reshape(self.samples, self.channels, -1, *planes.shape[2:])
        parts = planes.reshape(self.samples, self.channels, 2, -1, *planes.shape[2:]).movedim(2, -1)
        return torch.view_as_complex(parts.clone(memory_format=torch.contiguous_format))

    def spread(self, field: Tensor) -> Tensor:
        """A real field that may broadcast over samples and channels, with one entry per plane."""
        return field.expand(self.samples, self.per_sample, *field.shape[2:]).flatten(0, 1)


class SideBySide(Planes):
    """Real channels that share no norm, as `(P, K, ..., G)`: each of a vector's lanes then has a channel to itself.

    A row of a small feature map fills less than one vector, and all of it lies at a border.
    """

    def __init__(self, data: Tensor, abreast: int) -> None:
        super().__init__(data, coupled=False)
        self.per_sample = self.channels // abreast

    def pack(self, field: Tensor) -> Tensor:
        return field.reshape(self.samples * self.per_sample, -1, *field.shape[2:]).movedim(1, -1)

    def unpack(self, planes: Tensor) -> Tensor:
        return planes.movedim(-1, 1).contiguous().view(self.samples, self.channels, *planes.shape[1:-1])

    def spread(self, field: Tensor) -> Tensor:
        return self.pack(field.expand(self.samples, self.channels, *field.shape[2:]))


def planes_for(data: Tensor, coupled: bool, engine: str) -> Planes:
    """The layout for a whole run. It depends on a sample's shape alone."""
    channels, width = data.shape[1], data.shape[-1]
    may_lie_abreast = engine == "cpu" and not (coupled or data.is_complex()) and data.ndim <= 4 and can_branch_on(data)
    if may_lie_abreast and width < _NARROW:
        abreast = max(count for count in range(1, _MOST_ABREAST + 1) if channels % count == 0)
        if abreast >= max(2 * width, _FEWEST_ABREAST):
            return SideBySide(data, abreast)
    return Planes(data, coupled)


def scheme_text(
    inertial: bool,
    planes: Planes,
    unknowns: int,
    parts: list[tuple[Stencil, Norm]],
    engine: str,
    fidelity: Fidelity = NO_FIDELITY,
) -> str:
    """What `scheme.parse` reads."""
    is_abreast = isinstance(planes, SideBySide)
    tables = [repr(along(s.rows, {-2: -3, -1: -2})) if is_abreast else s.text for s, _ in parts]
    norms = [f"{2 in norm.axes}, {int(norm.radius.shape[2])}" for _, norm in parts]
    blocks = "".join([f"({table}, {norm})," for table, norm in zip(tables, norms, strict=True)])
    # The identity has no boundary of its own.
    grid = ([stencil for stencil, _ in parts if stencil.order] or [parts[0][0]])[0].grid
    options = f"{grid.periodic}, {fidelity.name!r}, {fidelity.bounded}, {engine == 'triton'}"
    return f"({inertial}, {grid.dims + is_abreast}, {planes.group}, {unknowns}, ({blocks}), {options})"


def coefficient_table(coefficients: Coefficients, iteration_numbers: Tensor, like: Tensor) -> Tensor:
    numbers: dict[float, Tensor] = {}

    def column(value: Tensor | float) -> Tensor:
        if not isinstance(value, Tensor):
            value = numbers[value] = numbers[value] if value in numbers else like.new_full((), value)
        return value.to(like.dtype).expand(iteration_numbers.shape)

    return torch.stack([column(value) for value in coefficients.columns(iteration_numbers)], -1).detach()


def first_table(coefficients: Coefficients, steps: int, like: Tensor) -> Tensor:
    """The table `(1, steps, columns)` of a run from iteration zero. It may be shared, and must not be changed."""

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
