"""ADMM for textures written as the divergence of a field: the unknowns are the image and that field."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import per_sample
from ...backends.dispatch import formula_kernel
from ...backends.formulas.traced import Traced
from ...engine.solver import Settings
from ...operators.spectral import Basis
from ...operators.stencil import Stencil
from ...problems.problem import Problem
from ...problems.terms import Term, Unknowns
from ...prox.levelled import Levelled
from .admm import Admm
from .metric import Descent, Metric

# The solve finds the field as a small difference over its weight, and the next step multiplies that rounding by the
# cartoon's stiffness. In single precision the loop grows once their ratio nears 10⁵. A higher weight in M is safe.
_LARGEST_CONDITION = 1e4


class DivergenceMetric(Metric):
    """The exact solve for the terms D(s − Dᵀg) and g, and any on s alone. `basis` must diagonalise DᵀD = L.

    With ρ and w for the two penalties and a for the rest of M, the slopes p of s and q of g give the steps

        e = q + Dp
        Δs = (w·p + ρ·LDᵀe) / (w·(a + ρL) + a·ρL²)
        Δg = (e − D(a·Δs)) / w
    """

    def __init__(self, problem: Problem, terms: Sequence[Term], basis: Basis, gradient: Stencil) -> None:
        super().__init__(problem, terms, basis)
        self.gradient = gradient
        self.laplacian = gradient.gram_bounds(basis)[0]
        self.grams[:2] = [{}, {}]
        self.kernel: Traced | None = None

    def choose_kernels(self, settings: Settings | None) -> None:
        image, number = self.like, self.like.real.new_empty(1)
        field = image[:, :, None].expand(-1, -1, self.gradient.size, *image.shape[2:])
        examples = (image,) * self.unknowns, image, image, field, number, number
        kernel = settings and formula_kernel(self._moved, examples, image, settings)
        self.kernel = kernel if isinstance(kernel, Traced) else None

    def _field_weight(self, rhos: Sequence[Tensor]) -> Tensor:
        return torch.maximum(rhos[1], rhos[0] * (self.gradient.bounds[0] ** 2 / _LARGEST_CONDITION))

    def gathered(self, slopes: Sequence[Tensor], rhos: Sequence[Tensor]) -> Unknowns:
        """The numerator of Δs, and e."""
        gradient, on_image = self.gradient, slopes[0]
        field = torch.stack(list(slopes[1:]), 2) + gradient(on_image)
        bent = gradient.adjoint(gradient(gradient.adjoint(field)[0]))[0]
        weight, rho = per_sample(self._field_weight(rhos), on_image), per_sample(rhos[0], on_image)
        return torch.addcmul(weight * on_image, rho, bent), field

    def _moved(
        self, x: Unknowns, change: Tensor, push: Tensor, field: Tensor, length: Tensor, field_length: Tensor
    ) -> Unknowns:
        """The unknowns after a move, from Δs, a·Δs and e. The second length is the first over w."""
        moves = (per_sample(field_length, field) * (field - self.gradient(push))).unbind(2)
        return x[0] - per_sample(length, change) * change, *[
            part - move for part, move in zip(x[1:], moves, strict=True)
        ]

    def descent(self, rhos: Sequence[Tensor], length: float) -> Descent:
        basis = self.basis
        assert basis is not None
        own = self.diagonal(rhos)
        weight = self._field_weight(rhos)
        coupling = per_sample(rhos[0], self.like) * self.laplacian
        gain = 1 / (per_sample(weight, self.like) * (own + coupling) + own * coupling * self.laplacian)
        lengths = weight.new_full((), length), length / weight

        def descend(x: Unknowns, gathered: Sequence[Tensor]) -> Unknowns:
            spectrum = gain * basis.forward(gathered[0])
            change = basis.inverse(spectrum)
            push = own * change if own.shape[2:].numel() == 1 else basis.inverse(own * spectrum)
            return (self.kernel or self._moved)(x, change, push, gathered[1], *lengths)

        return descend


class LevelledState(NamedTuple):
    primal: Unknowns
    dual: tuple[Tensor, ...]
    iteration: Tensor
    level: Tensor


class LevelledAdmm(Admm):
    """ADMM for a second term that couples all pixels through one number, its level.

        (x, y) ← a step of `Admm`, with the level held fixed
        level ← the penalty's own damped update, from the new x and y

    A fixed point solves the coupled problem. That it is reached is not proven; the damping is meant to see to it.
    """

    def started_at(self, image: Tensor) -> LevelledState:  # type: ignore[override]
        penalty = self.terms[1].penalty
        assert isinstance(penalty, Levelled)
        return LevelledState(*super().started_at(image), penalty.level)
