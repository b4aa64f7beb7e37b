"""Minimises sums of concave powers of norms by a sequence of weighted convex problems."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import per_sample
from ...backends.cpu.fused_splitting import split_step
from ...engine.solver import Solver
from ...operators.spectral import Basis
from ...problems.terms import StencilTerm, Term
from ...prox.nonconvex import PowerNorm
from ...prox.norms import safe_norm
from ...prox.penalties import Norm, Penalty
from ..convex.admm import Admm
from ..convex.chambolle_pock import PrimalDualState


def tangent_norm(term: Term, image: Tensor, eta: float) -> Norm:
    """The weighted norm that touches the term's power at `image`. `eta` keeps its weights finite."""
    power = term.penalty
    assert isinstance(power, PowerNorm)
    return Norm(power.radius * (safe_norm(term((image,)), power.axes) + eta) ** (power.alpha - 1), power.axes)


class SplittingState(NamedTuple):
    image: Tensor
    carries: tuple[Tensor, ...]


class ReweightedAdmm(Solver):
    """Denoising by ADMM with long multiplier steps, reweighting before every `inner` of them.

    Each term comes divided by its penalty ρ. Without `eta` the powers' own proximal maps replace reweighting.
    """

    def __init__(
        self,
        data: Tensor,
        terms: Sequence[StencilTerm],
        rhos: Sequence[Tensor],
        basis: Basis,
        inner: int,
        eta: float | None,
        fuse: bool,
    ) -> None:
        self.data, self.terms, self.basis, self.inner, self.eta, self.fuse = (
            data,
            terms,
            basis,
            inner,
            eta,
            fuse,
        )
        self.rhos = [per_sample(rho, data) for rho in rhos]
        loads = [rho * term.stencil.gram_bounds(basis)[0] for rho, term in zip(self.rhos, terms, strict=True)]
        self.inverse = 1 / (1 + sum(loads[1:], loads[0]))
        # Long steps make the discontinuous proximal maps cycle.
        self.stride = 1.0 if eta is None else 1.618

    def initial(self) -> SplittingState:
        return SplittingState(self.data, tuple(-self.stride * term((self.data,)) for term in self.terms))

    def step(self, state: SplittingState) -> SplittingState:
        image, carries = state.image, list(state.carries)
        penalties = [t.penalty if self.eta is None else tangent_norm(t, image, self.eta) for t in self.terms]
        for _ in range(self.inner):
            slope = image - self.data
            for index, (term, penalty, rho) in enumerate(zip(self.terms, penalties, self.rhos, strict=True)):
                carries[index], pulled = split_step(
                    term.stencil, penalty, image, carries[index], self.stride, self.fuse
                )
                slope = torch.addcmul(slope, rho, pulled)
            image = image - self.basis.filter(slope, self.inverse)
        return SplittingState(image, tuple(carries))

    def image(self, state: SplittingState) -> Tensor:
        return state.image


class ReweightedInverse(Solver):
    """The same outer iteration around the general ADMM, which takes any operator."""

    def __init__(self, admm: Admm, inner: int, eta: float) -> None:
        self.admm, self.inner, self.eta = admm, inner, eta

    def initial(self) -> PrimalDualState:
        return self.admm.initial()

    def step(self, state: PrimalDualState) -> PrimalDualState:
        tangents: dict[int, Penalty] = {}
        for index, term in enumerate(self.admm.problem.terms):
            # A blurred or filled-in start is no guide to the edges, so the first round is plain.
            eta = self.eta + 0.1 * per_sample(state.age == 0, state.dual[index]).to(self.admm.penalty.dtype)
            tangents[index] = tangent_norm(term, state.primal[0], eta)  # type: ignore[arg-type]
        admm = self.admm.with_penalties(tangents)
        for _ in range(self.inner):
            state = admm.step(state)
        return state

    def image(self, state: PrimalDualState) -> Tensor:
        return state.primal[0]
