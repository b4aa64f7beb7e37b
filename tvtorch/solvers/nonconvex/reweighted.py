"""Minimises sums of concave powers of norms by a sequence of weighted convex problems."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import per_sample
from ...backends.dispatch import formula_kernel, fused, iterated_kernel, tracing_fallback
from ...backends.formulas.traced import Traced
from ...engine.solver import Settings, Solver, zero_iteration
from ...operators.spectral import Basis
from ...problems.terms import StencilTerm, Term, Unknowns
from ...prox.nonconvex import PowerNorm
from ...prox.norms import safe_norm
from ...prox.penalties import Norm, Penalty, SquaredNorm
from ..convex.admm import Admm, Weighting
from ..convex.chambolle_pock import PrimalDualState

# The golden ratio bounds the multiplier steps with which ADMM is proven to converge (Glowinski, 1984).
_LONG_STRIDE = 1.618
# A blurred or filled-in start is no guide to the edges, so the first round adds this to every magnitude.
_FIRST_ETA = 0.1


class Tangents(NamedTuple):
    """Convex penalties that touch the terms of a regulariser at an image."""

    # From the image and the number of reweightings done, to a weight for each term.
    weights: Callable[[Tensor, Tensor], Unknowns]
    penalties: Weighting
    # Whether `weights` may be traced. A network may do anything, so it is never handed symbols.
    is_local: bool = True


def _touching_weight(term: Term, image: Tensor, eta: Tensor | float) -> Tensor:
    """The weight of the norm that touches the term's power at `image`. `eta` keeps it finite."""
    power = term.penalty
    assert isinstance(power, PowerNorm)
    return power.radius * (safe_norm(term((image,)), power.axes) + eta) ** (power.alpha - 1)


def _norms(terms: Sequence[Any], weights: Unknowns) -> list[Penalty]:
    return [Norm(weight, term.penalty.axes) for term, weight in zip(terms, weights, strict=True)]


def squares(weights: Unknowns) -> list[Penalty]:
    """The penalties of a half-quadratic method."""
    return [SquaredNorm(weight) for weight in weights]


class SplittingState(NamedTuple):
    image: Tensor
    carries: tuple[Tensor, ...]


class ReweightedAdmm(Solver):
    """Reweighted ADMM for min Σ radius·|Ku|ᵅ/α + ½‖u − f‖². A step sets w = radius·(|Ku| + η)^(α − 1), and repeats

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
    ) -> None:
        self.data = data
        self.terms = terms
        self.basis = basis
        self.inner = inner
        self.eta = eta
        self.kernels: dict[str, Callable[..., Any]] = {}
        self.rhos = [per_sample(rho, data) for rho in rhos]
        loads = [rho * term.stencil.gram_bounds(basis)[0] for rho, term in zip(self.rhos, terms, strict=True)]
        self.inverse = 1 / (1 + sum(loads[1:], loads[0]))
        # Long steps make the discontinuous proximal maps cycle.
        self.stride = 1.0 if eta is None else _LONG_STRIDE

    def initial(self) -> SplittingState:
        return self.started_at(self.data)

    def started_at(self, image: Tensor) -> SplittingState:
        return SplittingState(image, tuple(-self.stride * term((image,)) for term in self.terms))

    def _weights(self, image: Tensor) -> Unknowns:
        return () if self.eta is None else tuple(_touching_weight(term, image, self.eta) for term in self.terms)

    def _shrunk(self, state: SplittingState, weights: Unknowns) -> tuple[Tensor, Unknowns]:
        """The slope of the image, and each term's next carry: y less s·K of the image that it was made with."""
        penalties = _norms(self.terms, weights) if weights else [term.penalty for term in self.terms]
        slope = state.image - self.data
        carries = []
        for term, penalty, rho, carry in zip(self.terms, penalties, self.rhos, state.carries, strict=True):
            field = term((state.image,))
            multiplier = torch.add(carry, field, alpha=self.stride)
            projected = penalty.dual(multiplier + field, field.real.new_ones(()))
            carries.append(torch.lerp(multiplier, projected - field, self.stride))
            slope = torch.addcmul(slope, rho, term.stencil.adjoint(projected)[0])
        return slope, tuple(carries)

    def _inner_step(self, state: SplittingState, _: tuple, weights: Unknowns) -> SplittingState:
        slope, carries = self.kernels.get("shrunk", self._shrunk)(state, weights)
        return SplittingState(state.image - self.basis.filter(slope, self.inverse), carries)

    def choose_kernels(self, settings: Settings, is_warm: bool) -> str | None:
        self.kernels = {}
        if reason := tracing_fallback(self.data, settings):
            return reason
        state = self.initial()
        weigh = self._weights if self.eta is None else fused(self._weights, (self.data,), self.data, settings)
        weights = weigh(self.data)
        kernel: Traced | str
        if self.basis.boundary == "reflect":
            name, kernel = "steps", iterated_kernel(self._inner_step, (state, (), weights), self.data, settings)
        else:
            name, kernel = "shrunk", formula_kernel(self._shrunk, (state, weights), self.data, settings)
        if isinstance(kernel, str):
            return kernel
        self.kernels, self.step_backend = {"weights": weigh, name: kernel}, kernel.frame.engine
        return None

    def step(self, state: SplittingState) -> SplittingState:
        weights = self.kernels.get("weights", self._weights)(state.image)
        if "steps" in self.kernels:
            return self.kernels["steps"](self.inner, state, (), weights)
        for _ in range(self.inner):
            state = self._inner_step(state, (), weights)
        return state

    def image(self, state: SplittingState) -> Tensor:
        return state.image


def power_tangents(terms: Sequence[Term], eta: float) -> Tangents:
    """The norms that touch these powers."""

    def weights(image: Tensor, done: Tensor) -> Unknowns:
        added = eta + _FIRST_ETA * per_sample(done == 0, image[:, :, None]).to(image.real.dtype)
        return tuple(_touching_weight(term, image, added) for term in terms)

    return Tangents(weights, partial(_norms, terms))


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
        self.admm.weighting = tangents.penalties
        self.tangents = tangents
        self.weights = tangents.weights
        self.period = period or inner

    def initial(self) -> PrimalDualState:
        return self.admm.initial()

    def started_at(self, image: Tensor) -> PrimalDualState:
        return self.admm.started_at(image)

    def step(self, state: PrimalDualState) -> PrimalDualState:
        done = state.iteration // self.inner
        for first in range(0, self.inner, self.period):
            admm = self.admm.with_weights(self.weights(state.primal[0], done))
            state = admm.take_steps(state, min(self.period, self.inner - first))
        return state

    def choose_kernels(self, settings: Settings, is_warm: bool) -> str | None:
        start = self.admm.observation.start
        if reason := tracing_fallback(start, settings):
            return reason
        examples = start, zero_iteration(start)
        if self.tangents.is_local:
            self.weights = fused(self.tangents.weights, examples, start, settings)
        self.admm = self.admm.with_weights(self.admm.weights or self.weights(*examples))
        reason = self.admm.choose_kernels(settings, is_warm)
        self.step_backend = self.admm.step_backend
        return reason

    def image(self, state: PrimalDualState) -> Tensor:
        return self.admm.image(state)
