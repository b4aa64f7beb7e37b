"""The terms of a convex problem: each is a penalty on a linear map of the unknowns."""

import copy
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from .._utils.tensors import is_plain, per_sample, rows, tiny
from ..operators.base import Operator
from ..operators.guided import GuidedGradient, touches_only
from ..operators.spectral import Basis
from ..operators.stencil import Stencil
from ..prox.norms import project_
from ..prox.penalties import Multiple, Norm, Penalty

Unknowns = tuple[Tensor, ...]
# Entries (i, j), i ≤ j, of a symmetric matrix over the unknowns. Each is a multiplier in some basis.
Gram = dict[tuple[int, int], Tensor | float]


class Term:
    """penalty(K x). `stiffness` scales the term's dual step against those of the other terms."""

    penalty: Penalty
    stiffness: float | Tensor
    # The unknowns that it reads.
    unknowns: Sequence[int] = (0,)

    def __call__(self, x: Unknowns) -> Tensor:
        raise NotImplementedError

    def adjoint(self, y: Tensor) -> dict[int, Tensor]:
        raise NotImplementedError

    def pull_into(self, sums: dict[int, Tensor], y: Tensor, sign: int, is_own: bool) -> None:
        """Add sign·Kᵀy to each unknown's sum. If `is_own`, nobody else holds those, and they may change in place."""
        for index, part in self.adjoint(y).items():
            if index in sums:
                sums[index] = torch.add(sums[index], part, alpha=sign)
            else:
                sums[index] = part if sign == 1 else -part

    def gram(self, like: Tensor, basis: Basis | None) -> Gram:
        """A matrix that dominates KᵀK."""
        raise NotImplementedError

    def dual(self, point: Tensor, step: Tensor) -> Tensor:
        return self.penalty.dual(point, step)

    def under(self, penalty: Penalty) -> Self:
        """The same map under another penalty."""
        changed = copy.copy(self)
        changed.penalty = penalty
        return changed


class StencilTerm(Term):
    """A penalty on finite differences `(B, C, K, ...)` of the unknowns. With a `Norm`, it can run in a kernel."""

    def __init__(self, stencil: Stencil, penalty: Penalty, stiffness: float | Tensor = 1.0) -> None:
        self.stencil = stencil
        self.unknowns = stencil.used
        self.penalty = penalty
        self.stiffness = stiffness

    def __call__(self, x: Unknowns) -> Tensor:
        return self.stencil(*x[: self.stencil.inputs])

    def adjoint(self, y: Tensor) -> dict[int, Tensor]:
        return {i: part for i, part in enumerate(self.stencil.adjoint(y)) if self.stencil.columns[i]}

    def pull_into(self, sums: dict[int, Tensor], y: Tensor, sign: int, is_own: bool) -> None:
        self.stencil.pull_into(sums, y, sign, is_own)

    def gram(self, like: Tensor, basis: Basis | None) -> Gram:
        bounds = self.stencil.bounds if basis is None else self.stencil.gram_bounds(basis)
        return {(i, i): bound for i, bound in enumerate(bounds)}


class OperatorTerm(Term):
    """An operator (None for the identity) on the image x₀, on a part x₁ of it, or on the rest x₀ − x₁."""

    def __init__(
        self, operator: Operator | None, penalty: Penalty, stiffness: float | Tensor = 1.0, on: str = "image"
    ) -> None:
        self.operator = operator
        self.penalty = penalty
        self.stiffness = stiffness
        self.on = on
        self.unknowns = {"image": (0,), "part": (1,), "rest": (0, 1)}[on]

    def __call__(self, x: Unknowns) -> Tensor:
        return self.argument(x) if self.operator is None else self.operator(self.argument(x))

    def argument(self, x: Unknowns) -> Tensor:
        return x[0] - x[1] if self.on == "rest" else x[int(self.on == "part")]

    def spread(self, back: Tensor) -> dict[int, Tensor]:
        """The adjoint of `argument`."""
        return {0: back, 1: -back} if self.on == "rest" else {int(self.on == "part"): back}

    def adjoint(self, y: Tensor) -> dict[int, Tensor]:
        return self.spread(y if self.operator is None else self.operator.adjoint(y))

    def gram(self, like: Tensor, basis: Basis | None) -> Gram:
        bound = 1.0 if self.operator is None else self.operator.gram_bound(like, basis)
        if self.on == "rest":
            return {(0, 0): bound, (0, 1): -bound, (1, 1): bound}
        return {(1, 1) if self.on == "part" else (0, 0): bound}


class SpectrumTerm(Term):
    """A penalty on `symbol` times x₁, where a solver keeps the image's spectrum."""

    stiffness = 1.0
    unknowns = (1,)

    def __init__(self, symbol: Tensor, penalty: Penalty) -> None:
        self.symbol = symbol
        self.penalty = penalty

    def __call__(self, x: Unknowns) -> Tensor:
        return x[1] * self.symbol

    def adjoint(self, y: Tensor) -> dict[int, Tensor]:
        return {1: y * self.symbol}

    def gram(self, like: Tensor, basis: Basis | None) -> Gram:
        return {(1, 1): self.symbol[(None,) * (like.ndim - self.symbol.ndim)] ** 2}


def pull_back(
    terms: Sequence[Term], duals: Sequence[Tensor], onto: Tensor | None = None, sign: int = 1
) -> list[Tensor]:
    """sign·Σ Kᵀy for each unknown, added to `onto` for the image."""
    sums = {} if onto is None else {0: onto}
    is_own = False
    for term, dual in zip(terms, duals, strict=True):
        term.pull_into(sums, dual, sign, is_own)
        # An operator's adjoint may return its own input, but a stencil makes new tensors.
        is_own = isinstance(term, StencilTerm) and (is_own or term is terms[0]) and 0 in term.stencil.used
    return [sums[index] for index in range(len(sums))]


def scaled_terms(terms: Sequence[Term], factor: Tensor) -> list[Term]:
    """The terms, each multiplied by a factor for each sample. A plain norm stays one, so that kernels still fit."""

    def scaled(penalty: Penalty) -> Penalty:
        if type(penalty) is not Norm:
            return Multiple(penalty, factor)
        return Norm(penalty.radius * per_sample(factor, penalty.radius), penalty.axes, penalty.centre)

    return [term.under(scaled(term.penalty)) for term in terms]


def value_where_known(terms: Sequence[Term], image: Tensor, known: Tensor) -> Tensor:
    """The sum of the terms, without the entries of each field that depend on a pixel that is not `known`."""

    def value(term: Term) -> Tensor:
        field = term((image,))
        # That one leaves them out itself, before it mixes the directions.
        if not isinstance(getattr(term, "operator", None), GuidedGradient):
            field = field * touches_only(lambda holes: term((holes.to(image.real),)), known)
        return term.penalty.value(field)

    return torch.stack([value(term) for term in terms]).sum(0)


def diagonal_bounds(gram: Gram, unknowns: int) -> list[Tensor | float]:
    """A diagonal that dominates `gram`."""
    return [sum(abs(entry) for key, entry in gram.items() if index in key) for index in range(unknowns)]  # type: ignore[misc]


def sample_bound(bound: Tensor | float) -> Tensor | float:
    """The largest entry of a multiplier, for each sample. It is kept positive, since steps are divided by it."""
    return rows(bound).amax(1).clamp(min=tiny(bound) ** 0.5) if isinstance(bound, Tensor) else bound


def squared_norms(term: Term, like: Tensor, unknowns: int) -> list[Tensor | float]:
    """For each unknown, a number or one per sample; as a diagonal they dominate KᵀK."""
    return [sample_bound(bound) for bound in diagonal_bounds(term.gram(like, None), unknowns)]


def ascend(term: Term, dual: Tensor, x: Unknowns, step: Tensor) -> Tensor:
    """One proximal ascent step on a term's dual variable, with a step size for each sample."""
    step = per_sample(step, dual)
    norm = term.penalty
    if (
        type(term) is StencilTerm
        and type(norm) is Norm
        and norm.centre is None
        and is_plain(dual, step, norm.radius, *x)
    ):
        # The common case, in place: it saves a third of the memory traffic.
        field = term(x)
        return project_(torch.addcmul(dual, step, field, out=field), norm.radius, norm.floor, norm.axes)
    return term.dual(torch.addcmul(dual, step, term(x)), step)


def relaxed_ascent(term: Term, field: Tensor, dual: Tensor, step: Tensor, relaxation: float) -> tuple[Tensor, Tensor]:
    """With p for that step from the dual y, where the term's map gives `field`: y + r·(p − y), and 2p − y."""
    step = per_sample(step, dual)
    new = term.dual(torch.addcmul(dual, step, field), step)
    return torch.lerp(dual, new, relaxation), torch.lerp(dual, new, 2.0)


def grid_of(field: Tensor, image: Tensor) -> Tensor:
    """A batch of images with the pixels of a term's field, which may have several values at each."""
    while field.ndim > image.ndim:
        field = field[:, :, 0]
    return field


class UnwrappedTerm(StencilTerm):
    """A term with a reflecting boundary, on a periodic stencil, so that the FFT diagonalises it.

    The entries that wrap around are left out of the penalty, and are either free or `pinned` to zero.
    """

    def __init__(self, stencil: Stencil, term: Term, like: Tensor, pinned: bool) -> None:
        super().__init__(stencil, term.penalty, term.stiffness)
        ones = torch.ones_like(like[:1, :1].real)
        self.inside = torch.stack([ones.cumsum(axis) < like.shape[axis] for axis in stencil.grid.axes], 2).to(ones)
        self.pinned = pinned

    def dual(self, point: Tensor, step: Tensor) -> Tensor:
        inner = self.penalty.dual(point * self.inside, step)
        return inner + point * (1 - self.inside) if self.pinned else inner
