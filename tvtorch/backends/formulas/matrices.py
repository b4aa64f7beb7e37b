"""Decompositions of matrices with a side of two, in closed form, so that matrix norms can be traced.

Unlike torch's own, their gradients are finite where two values meet, as they do in every flat region.
"""

from typing import Any, NamedTuple

import torch

from ..._utils.tensors import tiny


class SingularValueDecomposition(NamedTuple):
    U: Any
    S: Any
    Vh: Any


class Eigendecomposition(NamedTuple):
    eigenvalues: Any
    eigenvectors: Any


def _eigenvectors(symmetric: Any) -> Any:
    """The eigenvectors of a symmetric 2×2 matrix as columns, that of the larger eigenvalue first."""
    if symmetric.shape[-2:] != (2, 2) or symmetric.is_complex():
        raise NotImplementedError("only real matrices with a side of two are decomposed in a kernel")
    first, mixed, second = symmetric[..., 0, 0], symmetric[..., 1, 0], symmetric[..., 1, 1]
    half = (first - second) / 2
    size = (half.abs() + mixed.abs()).detach()
    # Every vector is an eigenvector of a multiple of the identity.
    is_distinct = size > torch.finfo(size.dtype).eps * (first.abs() + second.abs()) + tiny(size)
    scale = is_distinct / torch.where(is_distinct, size, 1)
    half, mixed = torch.where(is_distinct, half * scale, 1), mixed * scale
    # Of the two forms of the vector, the one that does not cancel.
    longer = torch.where(half < 0, -half, half) + (half * half + mixed * mixed).sqrt()
    length = (longer * longer + mixed * mixed).sqrt()
    cosine, sine = torch.where(half < 0, mixed, longer) / length, torch.where(half < 0, longer, mixed) / length
    return torch.stack([torch.stack([cosine, -sine], -1), torch.stack([sine, cosine], -1)], -2)


def eigh(symmetric: Any) -> Eigendecomposition:
    vectors = torch.stack(_eigenvectors(symmetric).unbind(-1)[::-1], -1)
    return Eigendecomposition((vectors * (symmetric @ vectors)).sum(-2), vectors)


def svd(matrix: Any, full_matrices: bool = True) -> SingularValueDecomposition:
    """The singular value decomposition by one Jacobi rotation, which makes two columns orthogonal."""
    if full_matrices and matrix.shape[-2] != matrix.shape[-1]:
        raise NotImplementedError("a kernel decomposes an oblong matrix only with full_matrices=False")
    if matrix.shape[-2] < matrix.shape[-1]:
        left, values, right = svd(matrix.mT, False)
        return SingularValueDecomposition(right.mT, values, left.mT)
    right = _eigenvectors(matrix.mT @ matrix)
    columns = matrix @ right
    values = ((columns * columns).sum(-2) + tiny(matrix)).sqrt()
    return SingularValueDecomposition(columns / values[..., None, :], values, right.mT)
