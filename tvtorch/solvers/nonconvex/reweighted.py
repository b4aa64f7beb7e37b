"""Minimises sums of concave powers of norms by a sequence of weighted convex problems."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import per_sample
from ...backends.dispatch import engine_for, splitting_fallback
from ...backends.fused.splitting import fused_split_step, split_step
from ...engine.solver import Settings, Solver
from ...operators.spectral import Basis
from ...problems.terms import StencilTerm, Term
from ...prox.nonconvex import PowerNorm
from ...prox.norms import safe_norm
from ...prox.penalties import Norm, Penalty
from ..convex.admm import Admm
from ..convex.chambolle_pock import PrimalDualState

# The golden ratio bounds the multiplier steps with which ADMM is proven to converge (Glowinski, 1984).
_LONG_STRIDE = 1.618
# A blurred or filled-in start is no guide to the edges, so the first round adds this to every magnitude.
_FIRST_ETA = 0.1

# From an image and the number of reweightings done, to a convex penalty for each term.
Tangents = Callable[[Tensor, Tensor], list[Penalty]]


def tangent_norm(term: Term, image: Tensor, eta: Tensor | float) -> Norm:
    """The weighted norm that touches the term's power at `image`. `eta` keeps its weights finite."""
    power = term.penalty
    assert isinstance(power, PowerNorm)
    return Norm(power.radius * (safe_norm(term((image,)), power.axes) + eta) ** (power.alpha - 1), power.axes)


class SplittingState(NamedTuple):
    image: Tensor
    carries: tuple[Tensor, ...]


class ReweightedAdmm(Solver):
    """For min Σ radius·|Ku|ᵅ/α + ½‖u − f‖². Each step sets w = radius·(|Ku| + η)^(α − 1) and repeats, `inner` times,

        p = the projection of y + Ku onto balls of radius w
        u ← u − (I + Σ ρKᵀK)⁻¹(Σ ρKᵀp + u − f)
        y ← y + s·(p − y + K(u − u of before))

    Each term comes divided by its penalty ρ. The inner ADMM converges for strides s up to the golden ratio. The
    weighted norms lie above the powers, so with converged inner steps each step descends, towards a local minimum.
    Without `eta` the powers' own proximal maps replace reweighting, and nothing is proven.
    """

    is_repeatable = True

    def __init__(
        self,
        data: Tensor,
        terms: Sequence[StencilTerm],
        rhos: Sequence[Tensor],
        basis: Basis,
        inner: int,
        eta: float | None,
        backend: str,
    ) -> None:
        self.data = data
        self.terms = terms
        self.basis = basis
        self.inner = inner
        self.eta = eta
        self.step_fallback = splitting_fallback(terms, data, backend, is_reweighted=eta is not None)
        self.step_backend = engine_for(data, backend)
        self.rhos = [per_sample(rho, data) for rho in rhos]
        loads = [rho * term.stencil.gram_bounds(basis)[0] for rho, term in zip(self.rhos, terms, strict=True)]
        self.inverse = 1 / (1 + sum(loads[1:], loads[0]))
        # Long steps make the discontinuous proximal maps cycle.
        self.stride = 1.0 if eta is None else _LONG_STRIDE

    def initial(self) -> SplittingState:
        return self.started_at(self.data)

    def started_at(self, image: Tensor) -> SplittingState:
        return SplittingState(image, tuple(-self.stride * term((image,)) for term in self.terms))

    def step(self, state: SplittingState) -> SplittingState:
        image = state.image
        carries = list(state.carries)
        penalties = [term.penalty if self.eta is None else tangent_norm(term, image, self.eta) for term in self.terms]
        shrinks = [
            partial(split_step, term.stencil, penalty)
            if self.step_fallback
            else fused_split_step(self.step_backend, term.stencil, penalty, image)
            for term, penalty in zip(self.terms, penalties, strict=True)
        ]
        for _ in range(self.inner):
            slope = image - self.data
            for index, (shrink, rho) in enumerate(zip(shrinks, self.rhos, strict=True)):
                carries[index], pulled = shrink(image, carries[index], self.stride)
                slope = torch.addcmul(slope, rho, pulled)
            image = image - self.basis.filter(slope, self.inverse)
        return SplittingState(image, tuple(carries))

    def image(self, state: SplittingState) -> Tensor:
        return state.image


def power_tangents(terms: Sequence[Term], eta: float) -> Tangents:
    """The norms that touch these powers."""

    def tangents(image: Tensor, done: Tensor) -> list[Penalty]:
        added = eta + _FIRST_ETA * per_sample(done == 0, image[:, :, None]).to(image.real.dtype)
        return [tangent_norm(term, image, added) for term in terms]

    return tangents


class ReweightedInverse(Solver):
    """Reweighting around the general ADMM, which takes any operator, data term and bounds.

        gᵢ = convex penalties that touch the regulariser's terms at u
        (x, y) ← `inner` steps of `Admm` with these

    Where they lie above the regulariser, it converges as `ReweightedAdmm` does.
    """

    is_repeatable = True

    def __init__(self, admm: Admm, inner: int, tangents: Tangents, period: int | None = None) -> None:
        """The tangents are renewed every `period` inner steps, and by default only once in each step."""
        self.admm = admm
        self.inner = inner
        self.tangents = tangents
        self.period = period or inner

    def initial(self) -> PrimalDualState:
        return self.admm.initial()

    def started_at(self, image: Tensor) -> PrimalDualState:
        return self.admm.started_at(image)

    def step(self, state: PrimalDualState) -> PrimalDualState:
        done = state.age // self.inner
        for index in range(self.inner):
            if index % self.period == 0:
                admm = self.admm.with_penalties(dict(enumerate(self.tangents(state.primal[0], done))))
            state = admm.step(state)
        return state

    def choose_kernels(self, settings: Settings, is_warm: bool) -> str | None:
        # Kernels are chosen for what will stand in the powers' place.
        penalties = enumerate(term.penalty for term in self.admm.terms)
        self.admm = self.admm.with_penalties(
            {i: Norm(p.radius, p.axes) for i, p in penalties if isinstance(p, PowerNorm)}
        )
        reason = self.admm.choose_kernels(settings, is_warm)
        self.step_backend = self.admm.step_backend
        return reason

    def image(self, state: PrimalDualState) -> Tensor:
        return self.admm.image(state)
