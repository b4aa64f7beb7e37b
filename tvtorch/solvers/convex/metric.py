"""The linear solve inside ADMM, done in a basis where its matrix (or one that dominates it) is diagonal."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from ..._utils.tensors import per_sample, tiny
from ...engine.solver import Settings
from ...operators.spectral import Basis
from ...problems.observation import Observation
from ...problems.problem import Problem
from ...problems.terms import Gram, Term, Unknowns, diagonal_bounds

Inverse = Callable[[Sequence[Tensor]], list[Tensor]]
# From the unknowns and the slopes there to the next unknowns.
Descent = Callable[[Unknowns, Sequence[Tensor]], Unknowns]

# M's floor, as a share of the smallest penalty. A hidden unknown's is higher, since nothing at all may see its mean.
_FLOOR = 1e-7
_HIDDEN_FLOOR = 1e3
# Below this share of the floor, an entry is only the rounding of zero.
_UNSEEN = 1e-4
# The share of each diagonal entry that keeps a 2×2 system regular in single precision.
_REGULARITY = 1e-6


class SpectralData:
    """A quadratic data term that the basis diagonalises. Handled there, a step takes two transforms instead of six.

    For that the image's spectrum travels with it, as a second unknown that no term reads.
    """

    def __init__(self, observation: Observation, basis: Basis) -> None:
        self.basis = basis
        self.gram = observation.gram_bound(basis)
        self.target = basis.forward(observation.back_project(observation.data))

    @staticmethod
    def fitting(problem: Problem, basis: Basis | None) -> "SpectralData | None":
        operator = problem.observation.operator
        if basis is None or operator is None or problem.unknowns > 1 or not problem.is_least_squares:
            return None
        fits = operator.is_diagonal_in_basis and operator.basis_boundary == basis.boundary
        return SpectralData(problem.observation, basis) if fits else None

    def descent(self, others: Tensor, length: float) -> Descent:
        """Steps of `length` times (AᴴA + others)⁻¹ applied to the slope plus the data term's gradient."""
        gain = (-length / (self.gram + others)).to(self.target.dtype)
        kept = 1 + gain * self.gram
        offset = -gain * self.target

        def descend(x: Unknowns, slopes: Sequence[Tensor]) -> Unknowns:
            spectrum = torch.addcmul(torch.addcmul(offset, kept, x[1]), gain, self.basis.forward(slopes[0]))
            return self.basis.inverse(spectrum), spectrum

        return descend


class Metric:
    """M = Σ ρ·gram(term), plus the identity on the image when denoising. Without a basis it is diagonal."""

    def __init__(self, problem: Problem, terms: Sequence[Term], basis: Basis | None) -> None:
        self.basis = basis
        self.like = problem.observation.start
        self.unknowns = problem.unknowns
        self.grams = [term.gram(self.like, basis) for term in terms]
        self.is_denoising = problem.is_denoising
        self.is_pair = basis is not None and any((0, 1) in gram for gram in self.grams)

    def _matrix(self, rhos: Sequence[Tensor]) -> Gram:
        matrix: Gram = {(0, 0): float(self.is_denoising)}
        for gram, rho in zip(self.grams, rhos, strict=True):
            for key, entry in gram.items():
                matrix[key] = matrix.get(key, 0.0) + per_sample(rho, self.like) * entry
        return matrix

    def _floor(self, rhos: Sequence[Tensor]) -> Tensor:
        """Keeps M invertible where nothing sees a frequency, such as the mean under a gradient."""
        smallest = reduce(torch.minimum, rhos)
        return _FLOOR * per_sample(smallest, self.like) + tiny(self.like) ** 0.5

    def diagonal(self, rhos: Sequence[Tensor]) -> Tensor:
        """M's entry for the image."""
        return self._matrix(rhos)[0, 0] + self._floor(rhos)

    def choose_kernels(self, settings: Settings | None) -> None:
        """Bind those that `descent` may use, or none."""

    def gathered(self, slopes: Sequence[Tensor], rhos: Sequence[Tensor]) -> Unknowns:
        """What `descent` takes in place of the slopes. It is local work, which can join the terms' in a kernel."""
        return (torch.stack(list(slopes), 2),) if self.is_pair else tuple(slopes)

    def inverse(self, rhos: Sequence[Tensor]) -> Inverse:
        matrix = self._matrix(rhos)
        floor = self._floor(rhos)
        basis = self.basis
        if basis is not None and self.is_pair:
            return _pair_inverse(basis, matrix[0, 0] + floor, matrix[0, 1], matrix[1, 1] + _HIDDEN_FLOOR * floor)
        # What nothing sees must stay where it is, or rounding over the floor would carry it off.
        entries: list[Any] = diagonal_bounds(matrix, self.unknowns)
        symbols = [(entry > _UNSEEN * floor) / (entry + floor) for entry in entries]
        return lambda slopes: [
            slope * symbol if basis is None or math.prod(symbol.shape[2:]) == 1 else basis.filter(slope, symbol)
            for slope, symbol in zip(slopes, symbols, strict=True)
        ]

    def descent(self, rhos: Sequence[Tensor], length: float) -> Descent:
        solve = self.inverse(rhos)
        return lambda x, slopes: tuple(torch.add(a, b, alpha=-length) for a, b in zip(x, solve(slopes), strict=True))


def _pair_inverse(basis: Basis, a: Tensor, b: Tensor | float, c: Tensor) -> Inverse:
    """Solves [[a, b], [b, c]] at every frequency, for two slopes that are stacked."""
    # Expanded so that the large common part −b of a and c cannot cancel in rounding.
    own_a = (a + b).clamp(min=0) + _REGULARITY * a
    own_c = (c + b).clamp(min=0) + _REGULARITY * c
    determinant = own_a * own_c - b * (own_a + own_c)
    axis = -len(basis.axes) - 1
    own = torch.stack([own_c / determinant, own_a / determinant], axis)
    common = (-b / determinant).unsqueeze(axis)

    def solve(slopes: Sequence[Tensor]) -> list[Tensor]:
        spectra = basis.forward(slopes[0])
        return list(basis.inverse(torch.addcmul(common * spectra.sum(axis, keepdim=True), own, spectra)).unbind(axis))

    return solve
