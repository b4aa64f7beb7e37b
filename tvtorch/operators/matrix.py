"""Operators given as a matrix: dense, sparse, or a SciPy `LinearOperator`."""

import math
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._utils.autodiff import linear_map
from .._utils.checks import floating
from .._utils.devices import placed, product
from .base import Operator


def _is_lazy(value: object) -> bool:
    """Whether it is a `LinearOperator` of SciPy, of PyLops, or of any library that follows them."""
    return all(hasattr(value, name) for name in ("matvec", "rmatvec", "shape"))


def is_sparse_or_lazy(value: object) -> bool:
    """Whether it is a matrix that cannot be mistaken for a kernel or a mask."""
    if isinstance(value, Tensor):
        return value.layout != torch.strided
    sparse = sys.modules.get("scipy.sparse")
    # Whoever has one has imported the module.
    return _is_lazy(value) or (sparse is not None and sparse.issparse(value))


def _compressed(entries: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Where each row ends, and the column and value of each entry."""
    rows, columns = entries.indices()
    ends = torch.searchsorted(rows.contiguous(), torch.arange(len(entries) + 1, device=rows.device))
    return ends, columns.clone(), entries.values().clone()


class _Compressed(Operator):
    """The product of a sparse matrix with columns. Rows are compressed for it and for its adjoint, once."""

    def __init__(self, entries: Tensor) -> None:
        super().__init__()
        # Plain tensors, which can be copied, moved and pickled.
        self.row_ends, self.columns, self.by_row = _compressed(entries)
        self.column_ends, self.rows, by_column = _compressed(entries.t().coalesce())
        self.by_column = by_column.conj().resolve_conj()

    def forward(self, x: Tensor) -> Tensor:
        return self._product(self.row_ends, self.columns, self.by_row, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._product(self.column_ends, self.rows, self.by_column, y)

    def _product(self, ends: Tensor, index: Tensor, values: Tensor, x: Tensor) -> Tensor:
        parts = ends.to(x.device), index.to(x.device), values.to(x)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            return torch.sparse_csr_tensor(*parts, (len(ends) - 1, len(x)), check_invariants=False) @ x.detach()

    def placed_like(self, x: Tensor) -> "_Compressed":
        prepared = self.copied()
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(prepared, name, value.to(x) if name.startswith("by_") else value.to(x.device))
        return prepared


class _ThroughScipy(Operator):
    """The product of a `LinearOperator` with columns, on the host."""

    def __init__(self, operator: Any) -> None:
        super().__init__()
        self.operator = operator

    @staticmethod
    def _by_column(function: Callable[[np.ndarray], np.ndarray], x: Tensor) -> Tensor:
        # `matmat` would pass columns `(n, 1)`, and a function that works along the last axis would do nothing.
        vectors = np.array(x.numpy(force=True).T, order="C")
        return torch.tensor(np.stack([np.ravel(function(vector)) for vector in vectors], 1)).to(x)

    def forward(self, x: Tensor) -> Tensor:
        return self._by_column(self.operator.matvec, x)

    def adjoint(self, y: Tensor) -> Tensor:
        try:
            return self._by_column(self.operator.rmatvec, y)
        except (NotImplementedError, TypeError) as error:
            raise ValueError("the LinearOperator has no adjoint; give it rmatvec=") from error


def _coordinates(matrix: Any) -> Tensor:
    """A sparse matrix of SciPy or torch as sorted coordinates, with duplicates summed."""
    if not isinstance(matrix, Tensor):
        entries = matrix.tocoo()
        index = torch.stack([torch.tensor(entries.row), torch.tensor(entries.col)]).long()
        values = entries.data if entries.dtype.kind in "fc" else entries.data.astype(np.float64)
        matrix = torch.sparse_coo_tensor(index, torch.tensor(values), entries.shape, check_invariants=True)
    entries = matrix.to_sparse_coo().coalesce()
    return entries if entries.is_floating_point() or entries.is_complex() else entries.double()


def _is_complex(matrix: Any) -> bool:
    if isinstance(matrix, Tensor):
        return matrix.is_complex()
    if getattr(matrix, "dtype", None) is None:
        return np.iscomplexobj(matrix.matvec(np.ones(matrix.shape[1])))
    return np.dtype(matrix.dtype).kind == "c"


class Matrix(Operator):
    """An `(m, n)` matrix applied to the flattened last axes of the input.

    Args:
        matrix: a dense or sparse tensor, a SciPy sparse matrix, or a `LinearOperator` of SciPy or PyLops, which
            runs on the host.
            Gradients pass through all of them, and reach the entries of a tensor. A dense
            `(B, m, n)` holds one matrix for each sample.
        shape: `(H, W)` takes `(B, C, H, W)` to `(B, C, m)`. `(C, H, W)` takes it to `(B, m)`.
    """

    takes_any_precision = True

    def __init__(self, matrix: Any, shape: Sequence[int]) -> None:
        super().__init__()
        self.shape = tuple(shape)
        if not is_sparse_or_lazy(matrix):
            self.matrix = floating("matrix", torch.as_tensor(matrix))
        elif isinstance(matrix, Tensor) and matrix.requires_grad:
            self.matrix = matrix
        else:
            self.product: Operator = _ThroughScipy(matrix) if _is_lazy(matrix) else _Compressed(_coordinates(matrix))
            is_complex = _is_complex(matrix)
            # It holds only the shape and the kind of number.
            self.matrix = torch.zeros((), dtype=torch.complex64 if is_complex else torch.float32).expand(matrix.shape)
        is_batch = self.matrix.ndim == 3 and self.matrix.layout == torch.strided
        if not (self.matrix.ndim == 2 or is_batch) or self.matrix.shape[-1] != math.prod(self.shape):
            raise ValueError(
                f"a matrix of shape {tuple(self.matrix.shape)} does not act on images of shape {self.shape}; "
                f"it needs {math.prod(self.shape)} columns"
            )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if not hasattr(self, "product"):
            return super()._apply(fn, recurse)
        # Moving the stand-in would make all its entries real.
        stand_in = vars(self).pop("matrix")
        try:
            return super()._apply(fn, recurse)
        finally:
            self.matrix = stand_in

    def _dtype_for(self, x: Tensor) -> torch.dtype:
        return torch.promote_types(x.dtype, torch.complex64) if self.matrix.is_complex() else x.dtype

    def _multiply(self, x: Tensor, is_adjoint: bool) -> Tensor:
        expected = self.matrix.shape[-2:-1] if is_adjoint else self.shape
        if x.shape[-len(expected) :] != expected:
            raise ValueError(
                f"a matrix of shape {tuple(self.matrix.shape)} needs a tensor that ends in {tuple(expected)}, "
                f"got {tuple(x.shape)}"
            )
        x = x.flatten(-len(expected)).to(self._dtype_for(x))
        external = getattr(self, "product", None)
        if external is None and self.matrix.layout == torch.strided:
            matrix = placed(self.matrix.conj() if is_adjoint else self.matrix.mT, x.device, x.dtype)
            if matrix.ndim == 2:
                return product(x, matrix)
            if x.ndim < 2 or len(matrix) not in (1, len(x)):
                raise ValueError(f"{len(matrix)} matrices need a batch of as many samples, got {tuple(x.shape[:-1])}")
            return product(x.reshape(len(x), -1, x.shape[-1]), matrix).reshape(*x.shape[:-1], -1)
        columns = x.reshape(-1, x.shape[-1]).T.to(torch.promote_types(x.dtype, torch.float32))
        if external is None:
            entries = self.matrix.to_sparse_coo().to(columns)
            result = torch.sparse.mm(entries.t(), columns.conj()).conj() if is_adjoint else entries @ columns
        else:
            maps = (external.adjoint, external) if is_adjoint else (external, external.adjoint)
            result = linear_map(*maps, columns.contiguous())
        return result.T.reshape(*x.shape[:-1], -1).to(x.dtype)

    def forward(self, x: Tensor) -> Tensor:
        return self._multiply(x, is_adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._multiply(y, is_adjoint=True).unflatten(-1, self.shape)

    def __repr__(self) -> str:
        return f"Matrix(<{tuple(self.matrix.shape)}>, {self.shape})"

    def missing_axes(self, y: Tensor, spatial_dims: int) -> int:
        return (2 if len(self.shape) > spatial_dims else 3) - y.ndim

    def prepared_for(self, y: Tensor) -> Operator:
        prepared = self.copied()
        like = y.real.new_empty(0, dtype=self._dtype_for(y.real))
        external = getattr(self, "product", None)
        if isinstance(external, _Compressed):
            prepared.product = external.placed_like(like.to(self._dtype_for(y)))
        elif external is None and self.matrix.layout == torch.strided:
            return Matrix(placed(self.matrix, y.device, like.dtype), self.shape)
        return prepared


class _Reshape(Operator):
    """Folds the last axis into an image."""

    takes_any_precision = True
    # Whether `shape` stands for a whole sample, and not for each of its channels.
    has_channels = False

    def __init__(self, shape: tuple[int, ...], has_channels: bool = False) -> None:
        super().__init__()
        self.shape = shape
        self.has_channels = has_channels

    def forward(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, self.shape)

    def adjoint(self, y: Tensor) -> Tensor:
        return y.flatten(-len(self.shape))

    def squared_norm(self, x: Tensor) -> float:
        return 1.0

    def missing_axes(self, y: Tensor, spatial_dims: int) -> int:
        return len(self.shape) + 2 - self.has_channels - y.ndim


def with_inferred_shape(matrix: Any, data: Tensor, spatial_dims: int) -> Operator:
    """A bare matrix as an operator: on images like the data if it is square and they fit, and else on square ones."""
    rows, columns = matrix.shape
    # PyLops knows the shapes on both sides.
    if len(getattr(matrix, "dims", ())) in (spatial_dims, spatial_dims + 1):
        flat = Matrix(matrix, matrix.dims)
        is_folded = len(matrix.dimsd) > 1 and data.shape[-len(matrix.dimsd) :] == tuple(matrix.dimsd)
        has_channels = len(matrix.dims) > spatial_dims
        return _Reshape(tuple(matrix.dimsd), has_channels) @ flat if is_folded else flat
    shape = tuple(data.shape[-spatial_dims:])
    if rows == columns == math.prod(shape) and data.shape[-1] != rows:
        return _Reshape(shape) @ Matrix(matrix, shape)
    side = round(columns ** (1 / spatial_dims))
    if side**spatial_dims != columns:
        raise ValueError(
            f"a matrix with {columns} columns does not tell the image's shape; pass Matrix(matrix, (H, W)) instead"
        )
    return Matrix(matrix, (side,) * spatial_dims)
