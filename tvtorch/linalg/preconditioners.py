"""Preconditioners for first-order diffusion systems whose coefficients span many orders of magnitude."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._utils.tensors import is_readable
from ..operators.sampling import block_mean, block_repeat, cropped
from ..operators.stencil import Grid
from .systems import DiffusionSystem, LinearMap

# Beyond these many unknowns per system, by dimension, the factors' fill-in costs more than multigrid.
_LARGEST_FACTORISED = {1: 1 << 26, 2: 1 << 20, 3: 1 << 13}
# Up to this half-width, Cholesky's method on the whole band beats a sparse one.
_WIDEST_BAND = 130
# Nested dissection stops at pieces of this many pixels, below which the order no longer matters.
_SMALLEST_PIECE = 32
# The damping at which Jacobi's step smooths a five-point Laplacian best.
_JACOBI_DAMPING = 0.8
# Piecewise constant interpolation overstates the coarse links about twofold. A little less keeps the cycle definite.
_COARSE_OVERSTATEMENT = 1.8


def preconditioner(system: DiffusionSystem, like: Tensor) -> LinearMap:
    coupled = like.shape[1] if 1 in system.axes and system.pair is not None else 1
    with torch.no_grad():
        if is_readable(like) and like.shape[2:].numel() * coupled <= _LARGEST_FACTORISED[like.ndim - 2]:
            return Factorisation(system, like, coupled)
        return Multigrid(system, like)


def _difference_matrices(grid: Grid, shape: tuple[int, ...]) -> list[Any]:
    from scipy import sparse

    pixels = np.arange(np.prod(shape)).reshape(shape)
    identity = sparse.identity(pixels.size, format="csr")
    matrices = []
    for axis, (n, spacing) in enumerate(zip(shape, grid.spacing, strict=True)):
        following = pixels.take(np.arange(1, n + 1), axis, mode="wrap" if grid.periodic else "clip")
        matrices.append((identity[following.ravel()] - identity) / spacing)
    return matrices


def _dissected(pixels: np.ndarray, periodic: bool = False) -> list[np.ndarray]:
    """Nested dissection: both halves of the grid, then the line between them. Twice as fast as SuperLU's own order."""
    if periodic:
        inner = pixels[(slice(1, None),) * pixels.ndim]
        return [*_dissected(inner), np.setdiff1d(pixels, inner)]
    if pixels.size <= _SMALLEST_PIECE:
        return [pixels.ravel()]
    pixels = pixels.swapaxes(0, int(np.argmax(pixels.shape)))
    middle = len(pixels) // 2
    return [*_dissected(pixels[:middle]), *_dissected(pixels[middle + 1 :]), pixels[middle].ravel()]


def _sparse_solver(matrix: Any) -> Callable[[np.ndarray], np.ndarray]:
    from scipy.sparse.linalg import splu

    # The matrix is positive definite, so it needs no pivoting.
    return splu(matrix, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve


def _banded_solver(matrix: Any, band: int) -> Callable[[np.ndarray], np.ndarray]:
    from scipy.linalg import lapack

    entries = matrix.tocoo()
    is_lower = entries.row >= entries.col
    diagonals = np.zeros((band + 1, matrix.shape[0]), order="F")
    diagonals[(entries.row - entries.col)[is_lower], entries.col[is_lower]] = entries.data[is_lower]
    factor, failure = lapack.dpbtrf(diagonals, lower=True, overwrite_ab=True)
    return _sparse_solver(matrix) if failure else lambda rhs: lapack.dpbtrs(factor, rhs, lower=True)[0]


class Factorisation:
    """The factors of the assembled matrix, per sample and group of `coupled` channels. Exact without an operator."""

    def __init__(self, system: DiffusionSystem, like: Tensor, coupled: int) -> None:
        from scipy import sparse

        pixels = like.shape[2:].numel()
        field = (*like.shape[:2], system.stencil.size, *like.shape[2:])

        def planes(x: Tensor) -> np.ndarray:
            return x.detach().double().expand(field).reshape(-1, coupled * field[2], pixels).numpy()

        gradient = sparse.kron(
            sparse.identity(coupled), sparse.vstack(_difference_matrices(system.stencil.grid, like.shape[2:]))
        ).tocsr()
        masses = system.lumped_mass(like).detach().double().reshape(-1, coupled * pixels).numpy()
        pairs = [planes(x) for x in system.pair or ()]
        component = np.arange(coupled * field[2])
        shares_norm = (
            np.ones((len(component),) * 2, bool)
            if 2 in system.axes
            else component[:, None] % field[2] == component % field[2]
        )
        self.factors = []
        periodic = system.stencil.grid.periodic
        band = (like.shape[3:].numel() + 1) * coupled - 1
        is_banded = band <= _WIDEST_BAND and not periodic
        order = np.arange(pixels)
        order = order if is_banded else np.concatenate(_dissected(order.reshape(like.shape[2:]), periodic))
        self.order = (order[:, None] + pixels * np.arange(coupled)).ravel()
        gradient = gradient[:, self.order]
        for index, (mass, conductance) in enumerate(zip(masses, planes(system.conductance), strict=True)):
            inner = sparse.diags(conductance.ravel())
            if pairs:
                a = pairs[0][index]
                b = pairs[1][index]
                blocks = [
                    [sparse.diags(a[i] * b[j] + b[i] * a[j]) if shares_norm[i, j] else None for j in component]
                    for i in component
                ]
                inner = inner + sparse.bmat(blocks)
            matrix = (sparse.diags(mass[self.order]) + gradient.T @ inner @ gradient).tocsc()
            if not np.isfinite(matrix.data).all():
                matrix = sparse.identity(len(mass), format="csc")
            self.factors.append(_banded_solver(matrix, band) if is_banded else _sparse_solver(matrix))

    def __call__(self, x: Tensor) -> Tensor:
        columns = x.detach().double().reshape(len(self.factors), -1).numpy()
        solved = np.empty_like(columns)
        for factor, column, out in zip(self.factors, columns, solved, strict=True):
            out[self.order] = factor(column[self.order])
        return torch.from_numpy(solved).reshape(x.shape).to(x.dtype)


class Multigrid:
    """A V-cycle over 2×2 aggregates with Jacobi smoothing, on the system's diagonal conductances. Pure torch."""

    def __init__(self, system: DiffusionSystem, like: Tensor) -> None:
        grid = system.stencil.grid
        self.dims = like.ndim - 2
        links = system.conductance if system.pair is None else system.conductance + 2 * system.pair[0] * system.pair[1]
        links = links.detach().expand(*like.shape[:2], self.dims, *like.shape[2:])
        # Entry i links pixel i to the next one, around the end if periodic.
        weights = [link.abs() / step**2 for link, step in zip(links.unbind(2), grid.spacing, strict=True)]
        if not grid.periodic:
            weights = [
                w * self._along(w, axis).lt(w.shape[axis] - 1) for w, axis in zip(weights, grid.axes, strict=True)
            ]
        mass = system.lumped_mass(like).detach()
        self.levels = []
        while True:
            diagonal = mass + sum(w + w.roll(1, axis) for w, axis in zip(weights, grid.axes, strict=True))
            self.levels.append((diagonal, weights))
            if max(mass.shape[2:]) == 1:
                break
            mass = block_mean(mass, 2, self.dims)
            weights = [self._crossing(w, axis) for w, axis in zip(weights, grid.axes, strict=True)]

    @staticmethod
    def _along(x: Tensor, axis: int) -> Tensor:
        return torch.arange(x.shape[axis], device=x.device).reshape(-1, *[1] * (-axis - 1))

    def _crossing(self, weights: Tensor, axis: int) -> Tensor:
        """The links between aggregates."""
        position = self._along(weights, axis)
        n = weights.shape[axis]
        leaves_aggregate = ((position % 2 == 1) | (position == n - 1)) & (n > 2)
        return block_mean(weights * leaves_aggregate, 2, self.dims) / _COARSE_OVERSTATEMENT

    def _apply(self, level: int, x: Tensor) -> Tensor:
        diagonal, weights = self.levels[level]
        result = diagonal * x
        for axis, weight in zip(range(-self.dims, 0), weights, strict=True):
            result = result - weight * x.roll(-1, axis) - (weight * x).roll(1, axis)
        return result

    def __call__(self, rhs: Tensor, level: int = 0) -> Tensor:
        diagonal = self.levels[level][0]
        if level == len(self.levels) - 1:
            return rhs / diagonal
        x = _JACOBI_DAMPING * rhs / diagonal
        coarse = self(block_mean(rhs - self._apply(level, x), 2, self.dims), level + 1)
        x = x + cropped(block_repeat(coarse, 2, self.dims), rhs.shape[2:])
        return x + _JACOBI_DAMPING * (rhs - self._apply(level, x)) / diagonal
