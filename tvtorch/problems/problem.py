"""Convex problems as lists of (linear operator, penalty) terms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._utils.tensors import is_plain, per_sample, sample_mean, sample_sum, spatial_axes, squared
from ..operators.base import Operator
from ..operators.spectral import Basis
from ..operators.stencil import Stencil
from ..prox.norms import project_, safe_root
from ..prox.penalties import Norm, Penalty, fidelity

Unknowns = tuple[Tensor, ...]
# Entries (i, j), i ≤ j, of a symmetric matrix over the unknowns. Each is a multiplier in some basis.
Gram = dict[tuple[int, int], Tensor | float]


class Term:
    """penalty(K x). `stiffness` scales the term's dual step against those of the other terms."""

    penalty: Penalty
    stiffness: float | Tensor

    def __call__(self, x: Unknowns) -> Tensor:
        raise NotImplementedError

    def adjoint(self, y: Tensor) -> dict[int, Tensor]:
        raise NotImplementedError

    def gram(self, like: Tensor, basis: Basis | None) -> Gram:
        """A matrix that dominates KᵀK."""
        raise NotImplementedError

    def dual(self, point: Tensor, step: Tensor) -> Tensor:
        return self.penalty.dual(point, step)


class StencilTerm(Term):
    def __init__(self, stencil: Stencil, penalty: Penalty, stiffness: float | Tensor = 1.0) -> None:
        self.stencil, self.penalty, self.stiffness = stencil, penalty, stiffness

    def __call__(self, x: Unknowns) -> Tensor:
        return self.stencil(*x[: self.stencil.inputs])

    def adjoint(self, y: Tensor) -> dict[int, Tensor]:
        return {i: part for i, part in enumerate(self.stencil.adjoint(y)) if self.stencil.columns[i]}

    def gram(self, like: Tensor, basis: Basis | None) -> Gram:
        bounds = self.stencil.bounds if basis is None else self.stencil.gram_bounds(basis)
        return {(i, i): bound for i, bound in enumerate(bounds)}


class OperatorTerm(Term):
    """An operator (None for the identity) on the image x₀, on a part x₁ of it, or on the rest x₀ − x₁."""

    def __init__(
        self, operator: Operator | None, penalty: Penalty, stiffness: float | Tensor = 1.0, on: str = "image"
    ) -> None:
        self.operator, self.penalty, self.stiffness, self.on = operator, penalty, stiffness, on

    def __call__(self, x: Unknowns) -> Tensor:
        argument = x[0] - x[1] if self.on == "rest" else x[int(self.on == "part")]
        return argument if self.operator is None else self.operator(argument)

    def adjoint(self, y: Tensor) -> dict[int, Tensor]:
        back = y if self.operator is None else self.operator.adjoint(y)
        return {0: back, 1: -back} if self.on == "rest" else {int(self.on == "part"): back}

    def gram(self, like: Tensor, basis: Basis | None) -> Gram:
        bound = 1.0 if self.operator is None else self.operator._gram_bound(like, basis)
        if self.on == "rest":
            return {(0, 0): bound, (0, 1): -bound, (1, 1): bound}
        return {(1, 1) if self.on == "part" else (0, 0): bound}


def pull_back(terms: Sequence[Term], duals: Sequence[Tensor]) -> list[Tensor]:
    """Σ Kᵀy, for each unknown."""
    sums: dict[int, Tensor] = {}
    for term, dual in zip(terms, duals, strict=True):
        for index, part in term.adjoint(dual).items():
            sums[index] = sums[index] + part if index in sums else part
    return [sums[index] for index in range(len(sums))]


def diagonal_bounds(gram: Gram, unknowns: int) -> list[Tensor | float]:
    """A diagonal that dominates `gram`."""
    return [sum(abs(entry) for key, entry in gram.items() if index in key) for index in range(unknowns)]  # type: ignore[misc]


@dataclass
class Observation:
    """The data, how it was measured, and a first guess of the image."""

    data: Tensor
    operator: Operator | None
    start: Tensor

    def predict(self, image: Tensor) -> Tensor:
        return image if self.operator is None else self.operator(image)

    def back_project(self, data: Tensor) -> Tensor:
        return data if self.operator is None else self.operator.adjoint(data)

    def misfit(self, image: Tensor, kind: str = "l2") -> Tensor:
        return fidelity(kind, self.data).value(self.predict(image))

    def slope(self, image: Tensor) -> Tensor:
        """The gradient of the quadratic misfit."""
        return self.back_project(self.predict(image) - self.data)

    def gram_bound(self, basis: Basis | None) -> Tensor | float:
        return 1.0 if self.operator is None else self.operator._gram_bound(self.start, basis)

    def measurements(self) -> Tensor:
        """How many values of each sample were measured."""
        ones = torch.ones_like(self.data.real)
        return sample_sum(ones if self.operator is None else self.operator._measured(ones))

    def contrast(self) -> Tensor:
        """The standard deviation of the first guess, for each sample."""
        return safe_root(sample_mean(squared(self.start - self.start.mean(spatial_axes(self.start), keepdim=True))))

    def basis(self, boundary: str) -> Basis:
        """The basis that suits the operator, or else the regulariser's boundary."""
        preferred = None if self.operator is None else self.operator._boundary
        return Basis(preferred or boundary, self.start, self.start.ndim - 2)


@dataclass
class Problem:
    """min over x of Σ terms + fidelity(A x₀). The unknown x₀ is the image; the others start at zero."""

    observation: Observation
    terms: list[Term]
    unknowns: int = 1
    fidelity: str | None = "l2"  # None if the terms already tie the image to the data
    # The projection onto a convex set that the image must stay in.
    constraint: Callable[[Tensor], Tensor] | None = None

    @property
    def is_denoising(self) -> bool:
        return self.observation.operator is None and self.fidelity == "l2"

    def start(self) -> Unknowns:
        image = self.observation.start
        return image, *[torch.zeros_like(image)] * (self.unknowns - 1)

    def zero_duals(self, terms: Sequence[Term] | None = None) -> tuple[Tensor, ...]:
        start = tuple(x.detach() for x in self.start())
        return tuple(torch.zeros_like(term(start)) for term in terms or self.terms)

    def energy(self, x: Unknowns) -> Tensor:
        values = [term.penalty.value(term(x)) for term in self.terms]
        if self.fidelity is not None:
            values.append(self.observation.misfit(x[0], self.fidelity))
        return torch.stack(values).sum(0)


def ascend(term: Term, dual: Tensor, x: Unknowns, step: Tensor) -> Tensor:
    """One proximal ascent step on a term's dual variable, with a step size for each sample."""
    step = per_sample(step, dual)
    norm = term.penalty
    if type(term) is StencilTerm and type(norm) is Norm and is_plain(dual, step, norm.radius, *x):
        field = term(x)
        return project_(torch.addcmul(dual, step, field, out=field), norm.radius, norm.axes)
    return term.dual(torch.addcmul(dual, step, term(x)), step)
