"""The gradient, the Hessian and other finite differences as operators."""

from collections.abc import Mapping

from torch import Tensor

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
    and `""` the image itself. Up to the second order along each axis, they can run in a fused kernel.

    Examples:
        >>> laplacian = operators.Differences({"xx": 1, "yy": 1})
        >>> laplacian(torch.arange(5.0).square().expand(3, 5))[0, 1, 1:-1]
        tensor([2., 2., 2.])
    """

    def __init__(
        self, *outputs: Mapping[str, float], spatial_dims: int = 2, boundary: str = "reflect", spacing: Spacing = 1.0
    ) -> None:
        super().__init__(Grid.checked(spatial_dims, boundary, spacing).differences(outputs))
