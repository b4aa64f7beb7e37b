"""Operators with several outputs per pixel: filter banks and unions."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from .._utils.autodiff import Context
from .._utils.checks import floating
from .._utils.devices import placed, product
from .._utils.tensors import Symbolic, is_plain, is_readable
from .base import Operator
from .blur import frequency_response
from .spectral import Basis, dct
from .taps import difference


def cosine_atoms(side: int) -> Tensor:
    """The non-constant atoms of the orthonormal 2-D DCT, as `(side² − 1, side, side)` in float64."""
    waves = dct(torch.eye(side, dtype=torch.float64), 0)
    return torch.einsum("ai,bj->abij", waves, waves).flatten(0, 1)[1:]


class _Windows(torch.autograd.Function):
    """Unfolds planes `(N, H, W)` into each window's entries `(N, h·w, ...)`, or folds them back.

    On the CPU these two are several times faster than the derivatives that torch has for them.
    """

    @staticmethod
    def forward(ctx: Context | None, x: Tensor, size: torch.Size, is_adjoint: bool) -> Tensor:
        if ctx is not None:
            ctx.size, ctx.is_adjoint = size, is_adjoint
        rows, width = size
        if not is_adjoint:
            windows = x.unfold(1, rows, 1).unfold(2, width, 1).permute(0, 3, 4, 1, 2)
            return windows.reshape(x.shape[0], rows * width, *windows.shape[3:])
        shape = x.shape[2] + rows - 1, x.shape[3] + width - 1
        if not is_readable(x):
            return functional.fold(x.flatten(2), shape, (rows, width))[:, 0]
        total = x.new_zeros(len(x), *shape)
        for index, plane in enumerate(x.unbind(1)):
            total.narrow(1, index // width, x.shape[2]).narrow(2, index % width, x.shape[3]).add_(plane)
        return total

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[Tensor, None, None]:
        return _windows(grad, ctx.size, not ctx.is_adjoint), None, None


def _windows(x: Tensor, size: torch.Size, is_adjoint: bool) -> Tensor:
    is_tracked = is_readable(x) and not is_plain(x)
    return _Windows.apply(x, size, is_adjoint) if is_tracked else _Windows.forward(None, x, size, is_adjoint)


def _shifted(x: Tensor, down: int, right: int) -> Tensor:
    """The values this far from each pixel, and zero beyond the border."""
    for axis, distance in ((-2, down), (-1, right)):
        for _ in range(abs(distance)):
            x = difference(x, ("S" if distance > 0 else "s", axis), periodic=False)
    return x


class FilterBank(Operator):
    """Each channel convolved with each of `filters` `(K, h, w)`: `(B, C, H, W)` to `(B, C, K, H, W)`.

    Sizes must be odd. Outputs whose filter would reach outside the image are zero, as for the gradient.
    """

    basis_boundary = "periodic"

    def __init__(self, filters: Tensor) -> None:
        super().__init__()
        self.filters = floating("filters", filters)
        if filters.ndim != 3 or not (filters.shape[1] % 2 and filters.shape[2] % 2):
            raise ValueError(f"filters must have shape (K, h, w) with odd h and w, got {tuple(filters.shape)}")
        self._margins = (filters.shape[2] // 2,) * 2 + (filters.shape[1] // 2,) * 2

    def _fits(self, x: Tensor) -> bool:
        return x.shape[-2] >= self.filters.shape[1] and x.shape[-1] >= self.filters.shape[2]

    def forward(self, x: Tensor) -> Tensor:
        if x.is_complex():
            return torch.complex(self(x.real), self(x.imag))
        shape = (*x.shape[:-2], len(self.filters), *x.shape[-2:])
        if not self._fits(x):
            return (x[..., None, :, :] * self.filters.to(x).sum() * 0).expand(shape)
        if isinstance(x, Symbolic):
            windows = torch.stack([_shifted(x, *offset) for offset in self._offsets()], -3)
            return (windows.unsqueeze(-4) * self._rows(x)[..., None, None]).sum(-3) * self._interior(x)
        return functional.pad(self.inside(x.reshape(-1, *x.shape[-2:])), self._margins).reshape(shape)

    def adjoint(self, y: Tensor) -> Tensor:
        if y.is_complex():
            return torch.complex(self.adjoint(y.real), self.adjoint(y.imag))
        if not self._fits(y):
            return y.sum(-3) * 0
        if isinstance(y, Symbolic):
            windows = ((y * self._interior(y)).unsqueeze(-3) * self._rows(y)[..., None, None]).sum(-4).unbind(-3)
            first, *others = (
                _shifted(x, -down, -right) for x, (down, right) in zip(windows, self._offsets(), strict=True)
            )
            return sum(others, first)
        inner = functional.pad(y.reshape(-1, *y.shape[-3:]), [-margin for margin in self._margins])
        return self.inside_adjoint(inner).reshape(*y.shape[:-3], *y.shape[-2:])

    def _offsets(self) -> list[tuple[int, int]]:
        """The offsets of a window's entries from its centre."""
        down, right = (range(-(n // 2), n // 2 + 1) for n in self.filters.shape[1:])
        return [(dy, dx) for dy in down for dx in right]

    def _interior(self, like: Tensor) -> Tensor:
        """1 where the filters lie inside the image."""
        sides = [n - size + 1 for n, size in zip(like.shape[-2:], self.filters.shape[1:], strict=True)]
        return functional.pad(torch.ones(sides, dtype=like.dtype, device=like.device), self._margins)

    def inside(self, planes: Tensor) -> Tensor:
        """The outputs `(N, K, ...)` whose filters lie inside real planes `(N, H, W)`."""
        # Not a convolution, which a GPU rounds to TF32 by default.
        windows = _windows(planes, self.filters.shape[1:], is_adjoint=False)
        return product(self._rows(planes).expand(planes.shape[0], -1, -1), windows.flatten(2)).unflatten(
            2, windows.shape[2:]
        )

    def inside_adjoint(self, outputs: Tensor) -> Tensor:
        windows = product(self._rows(outputs).T.expand(outputs.shape[0], -1, -1), outputs.flatten(2))
        return _windows(windows.unflatten(2, outputs.shape[2:]), self.filters.shape[1:], is_adjoint=True)

    def _rows(self, like: Tensor) -> Tensor:
        return placed(self.filters, like.device, like.dtype).flatten(1).flip(1)

    def prepared_for(self, y: Tensor) -> Operator:
        return FilterBank(placed(self.filters, y.device, y.real.dtype)) if type(self) is FilterBank else self

    def _power(self, basis: Basis) -> Tensor:
        return basis.power(frequency_response(placed(self.filters, basis.device, basis.dtype), basis, "ee")).sum(0)

    def squared_norm(self, x: Tensor) -> Tensor:
        # A trigonometric polynomial of degree d, sampled at 32·d points, is at most 0.5% higher between them.
        sizes = [32 * max(size - 1, 1) for size in self.filters.shape[1:]]
        return 1.01 * self._power(Basis("periodic", x.real.new_empty(()).expand(sizes), 2)).max()

    def gram_bound(self, x: Tensor, basis: Basis | None) -> Tensor | float:
        return (
            self._power(basis) if basis is not None and basis.boundary == "periodic" else super().gram_bound(x, basis)
        )

    def __repr__(self) -> str:
        return f"FilterBank(<{tuple(self.filters.shape)}>)"


class Stack(Operator):
    """A union of operators whose outputs have one shape, stacked after the channel axis of a batch."""

    def __init__(self, *operators: Operator) -> None:
        super().__init__()
        if not operators or not all(isinstance(operator, Operator) for operator in operators):
            raise TypeError(f"Stack needs one or more operators, got {operators!r}")
        self.operators = operators
        self.parts = nn.ModuleList(operators)

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([operator(x) for operator in self.operators], 2)

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.stack(
            [operator.adjoint(part) for operator, part in zip(self.operators, y.unbind(2), strict=True)]
        ).sum(0)

    def squared_norm(self, x: Tensor) -> Tensor | float:
        return sum(operator.squared_norm(x) for operator in self.operators)

    def __repr__(self) -> str:
        return f"Stack{self.operators!r}"

    def prepared_for(self, y: Tensor) -> Operator:
        return Stack(*[operator.prepared_for(part) for operator, part in zip(self.operators, y.unbind(2), strict=True)])

    def missing_axes(self, y: Tensor, spatial_dims: int) -> int:
        return 0
