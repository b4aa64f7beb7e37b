"""The gradient, the Hessian and other finite differences as operators."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .base import Operator
from .spectral import Basis
from .stencil import Grid, Spacing, Stencil


class Derivative(Operator):
    def __init__(self, stencil: Stencil) -> None:
        super().__init__()
        self.stencil = stencil
        self.basis_boundary = stencil.grid.extension

    def forward(self, x: Tensor) -> Tensor:
        return self.stencil(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.stencil.adjoint(y)[0]

    def squared_norm(self, x: Tensor | None = None) -> float:
        return self.stencil.bounds[0]

    def gram_bound(self, x: Tensor, basis: Basis | None) -> Tensor | float:
        return self.stencil.gram_bounds(basis)[0]


class Gradient(Derivative):
    """Forward differences: `(..., H, W)` to `(..., 2, H, W)`, and likewise in 1 and 3 dimensions.

    With `boundary="reflect"` the last difference along each axis is zero. The divergence is minus the adjoint.
    """

    def __init__(self, spatial_dims: int = 2, boundary: str = "reflect", spacing: Spacing = 1.0) -> None:
        super().__init__(Grid.checked(spatial_dims, boundary, spacing).gradient())


class Hessian(Derivative):
    """Second differences: `(..., H, W)` to `(..., 4, H, W)`, the matrix row by row.

    The diagonal is −DᵀD. The mixed term is DyDx above the diagonal and, moved one pixel down and right,
    below it. The DCT (or FFT) diagonalises HᵀH as the squared Laplacian. With `boundary="free"`, entries
    that would reach beyond the image are zero, so that every plane gives zero.
    """

    def __init__(self, spatial_dims: int = 2, boundary: str = "reflect", spacing: Spacing = 1.0) -> None:
        super().__init__(Grid.checked(spatial_dims, boundary, spacing).hessian())


class Differences(Derivative):
    """Finite differences of your own: `(..., H, W)` to `(..., K, H, W)`, with one output for each of `outputs`.

    An output is a sum of derivatives, as a dict from their axes to their factors. `x` is the last axis, `y` the one
    before it and `z` the third. `"x"` is the forward difference, `"xx"` the central second one, `"xy"` the mixed one
    and `""` the image itself. Up to the second order along each axis, they can run in a fused kernel. A factor
    that is an `nn.Parameter`, or another tensor with a gradient, learns. The operator then runs in torch.

    Examples:
        >>> laplacian = operators.Differences({"xx": 1, "yy": 1})
        >>> laplacian(torch.arange(5.0).square().expand(3, 5))[0, 1, 1:-1]
        tensor([2., 2., 2.])
    """

    def __new__(
        cls,
        *outputs: Mapping[str, float | Tensor],
        spatial_dims: int = 2,
        boundary: str = "reflect",
        spacing: Spacing = 1.0,
    ) -> Any:
        factors = [factor for output in outputs for factor in output.values()]
        is_learned = any(isinstance(x, nn.Parameter) or getattr(x, "requires_grad", False) for x in factors)
        return LearnedDifferences(outputs, spatial_dims, boundary, spacing) if is_learned else super().__new__(cls)

    def __init__(
        self, *outputs: Mapping[str, float], spatial_dims: int = 2, boundary: str = "reflect", spacing: Spacing = 1.0
    ) -> None:
        super().__init__(Grid.checked(spatial_dims, boundary, spacing).differences(outputs))


class LearnedDifferences(Operator):
    """`Differences` with tensors as factors, which a stencil cannot hold."""

    def __init__(
        self,
        outputs: Sequence[Mapping[str, float | Tensor]],
        spatial_dims: int = 2,
        boundary: str = "reflect",
        spacing: Spacing = 1.0,
    ) -> None:
        super().__init__()
        self.grid = Grid.checked(spatial_dims, boundary, spacing)
        self.basis_boundary = self.grid.extension
        self.whole = self.grid.differences([dict.fromkeys(output, 1) for output in outputs])
        self.summands = self.grid.differences([{axes: 1} for output in outputs for axes in output])
        self.counts = [len(output) for output in outputs]
        for index, factor in enumerate(factor for output in outputs for factor in output.values()):
            setattr(self, f"factor{index}", factor)

    def _factors(self, like: Tensor) -> Tensor:
        given = (getattr(self, f"factor{index}") for index in range(self.summands.size))
        factors = [torch.as_tensor(x, dtype=like.real.dtype, device=like.device).reshape(()) for x in given]
        return torch.stack(factors).view(-1, *[1] * self.grid.dims)

    def forward(self, x: Tensor) -> Tensor:
        axis = -self.grid.dims - 1
        sums = [part.sum(axis) for part in (self._factors(x) * self.summands(x)).split(self.counts, axis)]
        return self.whole.inside(torch.stack(sums, axis))

    def adjoint(self, y: Tensor) -> Tensor:
        axis = -self.grid.dims - 1
        outputs = zip(self.whole.inside(y).unbind(axis), self.counts, strict=True)
        spread = torch.stack([output for output, count in outputs for _ in range(count)], axis)
        return self.summands.adjoint(self._factors(y) * spread)[0]

    def squared_norm(self, x: Tensor) -> Tensor:
        # Each difference at most doubles a norm.
        norms = [abs(unit) * 2 ** len(chain) for ((_, unit, chain),) in self.summands.rows]
        scaled = torch.stack([norm * factor for norm, factor in zip(norms, self._factors(x).abs(), strict=True)])
        return torch.stack([part.sum() for part in scaled.split(self.counts)]).square().sum()
