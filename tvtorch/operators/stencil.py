"""Finite-difference operators as tables, read both by torch and by the fused kernels."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from math import prod
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.checks import choice
from .._utils.tensors import is_plain
from .spectral import Basis
from .taps import Known, Rows, Step, Tap, added, margins, reach, summed, written

Spacing = float | Sequence[float]


def transposed(rows: Rows, inputs: int) -> Rows:
    return tuple(
        tuple(
            (output, factor, tuple((kind.swapcase(), axis) for kind, axis in reversed(chain)))
            for output, row in enumerate(rows)
            for source, factor, chain in row
            if source == column
        )
        for column in range(inputs)
    )


class Stencil:
    """A linear map from `inputs` images to one field, whose components lie just before the spatial axes."""

    def __init__(self, rows: Rows, inputs: int, grid: "Grid") -> None:
        self.rows = rows
        self.inputs = inputs
        self.grid = grid
        self.columns = transposed(rows, inputs)
        self.size = len(rows)
        self.text = repr(rows)
        self.bounds = tuple(float(bound) for bound in self.gram_bounds(None))

    @property
    def order(self) -> int:
        """The order of the highest derivative."""
        return max(len(chain) for row in self.rows for _, _, chain in row)

    @property
    def reach(self) -> int:
        """The farthest that an output looks from its own pixel along an axis."""
        return max(reach(chain) for row in self.rows for _, _, chain in row)

    def inside(self, field: Tensor) -> Tensor:
        """`field`, under a free boundary without the entries whose differences would reach beyond the image."""
        if self.grid.boundary != "free":
            return field
        parts = list(field.unbind(-self.grid.dims - 1))
        for index, row in enumerate(self.rows):
            for axis in self.grid.axes:
                befores, afters = zip(*(margins(chain, axis) for _, _, chain in row), strict=True)
                place = torch.arange(field.shape[axis], device=field.device).reshape(-1, *[1] * (-axis - 1))
                parts[index] = torch.where(
                    (place >= max(befores)) & (place < len(place) - max(afters)), parts[index], 0
                )
        return torch.stack(parts, -self.grid.dims - 1)

    def __call__(self, *images: Tensor) -> Tensor:
        return self.inside(self._differences(images))

    def _differences(self, images: tuple[Tensor, ...]) -> Tensor:
        dims = self.grid.dims
        like = images[0]
        if not self._runs_in_place(*images):
            known: Known = {}
            return torch.stack([summed(row, images, self.grid.periodic, known) for row in self.rows], -dims - 1)
        field = like.new_empty((*like.shape[:-dims], self.size, *like.shape[-dims:]))
        for out, row in zip(field.unbind(-dims - 1), self.rows, strict=True):
            written(out, row, images)
        return field

    def _runs_in_place(self, *tensors: Tensor) -> bool:
        """Whether to work in place, which halves the CPU's memory traffic. Elsewhere calls count more."""
        return not self.grid.periodic and tensors[0].device.type == "cpu" and is_plain(*tensors)

    @property
    def used(self) -> list[int]:
        """The inputs that some output depends on."""
        return [index for index, column in enumerate(self.columns) if column]

    def adjoint(self, field: Tensor) -> list[Tensor]:
        sums: dict[int, Tensor] = {}
        self.pull_into(sums, field)
        blank = field.select(-self.grid.dims - 1, 0)
        return [sums[index] if index in sums else torch.zeros_like(blank) for index in range(self.inputs)]

    def pull_into(self, sums: dict[int, Tensor], field: Tensor, sign: int = 1, is_own: bool = False) -> None:
        """Add `sign` times the adjoint to each input's sum, in place if `is_own` allows it."""
        parts = self.inside(field).unbind(-self.grid.dims - 1)
        in_place = self._runs_in_place(field, *sums.values())
        known: Known = {}
        for index in self.used:
            column = tuple((source, sign * factor, chain) for source, factor, chain in self.columns[index])
            so_far = sums.get(index)
            if not in_place:
                sums[index] = summed(column, parts, self.grid.periodic, known, so_far)
            elif so_far is None:
                sums[index] = written(field.new_empty(parts[0].shape), column, parts)
            else:
                sums[index] = added(so_far if is_own else so_far.clone(), column, parts)

    def gram_bounds(self, basis: Basis | None) -> list[Tensor | float]:
        """Per input, a multiplier in `basis` (a number without one); together they dominate KᵀK.

        The taps of a row are separated by Cauchy–Schwarz. The bound is exact where each row has one tap
        and the basis matches the boundary.
        """
        bounds: list[Tensor | float] = [0.0] * self.inputs
        for row in self.rows:
            norms = [abs(factor) * 2 ** len(chain) for _, factor, chain in row]
            for (source, factor, chain), norm in zip(row, norms, strict=True):
                symbol: Tensor | float = sum(norms) / norm * factor**2
                for axis in range(-self.grid.dims, 0):
                    symbol = symbol * self._axis_bound("".join(k for k, a in chain if a == axis), axis, basis)
                bounds[source] = bounds[source] + symbol
        return bounds

    def _axis_bound(self, kinds: str, axis: int, basis: Basis | None) -> Tensor | float:
        if not kinds or basis is None:
            return 4.0 ** len(kinds)
        if self.grid.periodic:
            exact = basis.boundary == "periodic"
            return basis.second_difference(axis) ** len(kinds) if exact else 4.0 ** len(kinds)
        if kinds == "Ff" and basis.boundary == "reflect":
            return basis.second_difference(axis) ** 2
        # Dropping the difference that wraps around only lowers DᵀD, so this holds in both bases.
        first = basis.second_difference(axis) if kinds[0].isupper() else 4.0
        return first * 4.0 ** (len(kinds) - 1)


class Grid(NamedTuple):
    """The sampling grid, and the stencils on it."""

    dims: int
    boundary: str
    spacing: tuple[float, ...]

    @staticmethod
    def checked(spatial_dims: int = 2, boundary: str = "reflect", spacing: Spacing = 1.0) -> "Grid":
        choice("spatial_dims", spatial_dims, (1, 2, 3))
        choice("boundary", boundary, ("reflect", "periodic", "free"))
        steps = tuple(map(float, spacing)) if isinstance(spacing, Sequence) else (float(spacing),) * spatial_dims
        if len(steps) != spatial_dims or not all(0 < step < float("inf") for step in steps):
            raise ValueError(f"spacing must be one positive number or {spatial_dims} of them, got {spacing!r}")
        return Grid(spatial_dims, boundary, steps)

    @property
    def periodic(self) -> bool:
        return self.boundary == "periodic"

    @property
    def extension(self) -> str:
        """The boundary of the blurs and the basis that suit this grid."""
        return "periodic" if self.periodic else "reflect"

    @property
    def axes(self) -> range:
        return range(-self.dims, 0)

    def _tap(self, source: int, factor: float, *chain: Step) -> Tap:
        return source, factor / prod([self.spacing[axis] for _, axis in chain]), chain

    def identity(self) -> Stencil:
        return Stencil(((self._tap(0, 1),),), 1, self)

    def differences(self, outputs: Sequence[Mapping[str, float]]) -> Stencil:
        """The stencil of sums of derivatives that are spelt by their axes, as in `operators.Differences`."""
        axes = dict(zip("xyz"[: self.dims], reversed(self.axes), strict=True))

        def tap(letters: str, factor: float) -> Tap:
            chain: list[Step] = []
            for letter in letters:
                axis = axes[choice("a derivative's axis", letter, axes)]
                # Along one axis, forward and backward differences take turns, which keeps the stencil centred.
                is_backward = sum(along == axis for _, along in chain) % 2 == 1
                chain.append(("f" if is_backward else "F", axis))
                factor = -factor if is_backward else factor
            return self._tap(0, factor, *chain)

        rows = tuple(tuple(tap(letters, float(factor)) for letters, factor in row.items() if factor) for row in outputs)
        if not rows or not all(rows):
            raise ValueError(f"each output needs a derivative with a factor, such as {{'x': 1}}, got {outputs!r}")
        return Stencil(rows, 1, self)

    def gradient(self) -> Stencil:
        return Stencil(tuple((self._tap(0, 1, ("F", a)),) for a in self.axes), 1, self)

    def hessian(self) -> Stencil:
        """Row by row. Each mixed term stands twice, once moved a pixel on, which centres the stencil."""

        def entry(a: int, b: int) -> Tap:
            if a == b:
                return self._tap(0, -1, ("F", a), ("f", a))
            kind = "F" if a < b else "B"
            return self._tap(0, 1, (kind, a), (kind, b))

        return Stencil(tuple((entry(a, b),) for a in self.axes for b in self.axes), 1, self)

    def gradient_minus_field(self) -> Stencil:
        """(u, v) ↦ Du − v."""
        rows = tuple((self._tap(0, 1, ("F", a)), self._tap(1 + i, -1)) for i, a in enumerate(self.axes))
        return Stencil(rows, 1 + self.dims, self)

    def field(self) -> Stencil:
        """(s, g) ↦ g."""
        return Stencil(tuple((self._tap(1 + i, 1),) for i in range(self.dims)), 1 + self.dims, self)

    def gradient_less_divergence(self) -> Stencil:
        """(s, g) ↦ D(s − Dᵀg)."""
        rows = tuple(
            (
                self._tap(0, 1, ("F", a)),
                *[self._tap(1 + i, -1, ("f", b), ("F", a)) for i, b in enumerate(self.axes)],
            )
            for a in self.axes
        )
        return Stencil(rows, 1 + self.dims, self)

    def symmetrised_gradient(self) -> Stencil:
        """(u, v) ↦ Ev, built from −Dᵀ. Off-diagonal entries stand once, scaled to count twice in the norm."""
        source = {axis: 1 + i for i, axis in enumerate(self.axes)}
        diagonal = tuple((self._tap(source[a], -1, ("f", a)),) for a in self.axes)
        mixed = tuple(
            (self._tap(source[a], -(0.5**0.5), ("f", b)), self._tap(source[b], -(0.5**0.5), ("f", a)))
            for a, b in combinations(self.axes, 2)
        )
        return Stencil(diagonal + mixed, 1 + self.dims, self)
