"""ADMM for textures written as the divergence of a field: the unknowns are the image and that field."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import per_sample
from ...engine.solver import Settings, Solver
from ...operators.spectral import Basis
from ...operators.stencil import Stencil
from ...problems.problem import Problem
from ...problems.terms import Term, Unknowns, UnwrappedTerm
from ...prox.levelled import Levelled
from .admm import Admm
from .chambolle_pock import PrimalDualState
from .metric import Inverse, Metric

# The solve finds the field as a small difference over its weight, and the next step multiplies that rounding by the
# cartoon's stiffness. In single precision the loop grows once their ratio nears 10⁵. A higher weight in M is safe.
_LARGEST_CONDITION = 1e4


class DivergenceMetric(Metric):
    """The exact solve for the terms D(s − Dᵀg) and g, and any on s alone. `basis` must diagonalise DᵀD = L.

    Applying Dᵀ to the equations for g leaves a 2×2 system in s and v = Dᵀg at each frequency.
    """

    def __init__(self, problem: Problem, terms: Sequence[Term], basis: Basis, gradient: Stencil) -> None:
        super().__init__(problem, terms, basis)
        self.gradient = gradient
        self.laplacian = gradient.gram_bounds(basis)[0]
        self.grams[:2] = [{}, {}]

    def inverse(self, rhos: Sequence[Tensor]) -> Inverse:
        basis = self.basis
        own = self.diagonal(rhos)
        assert basis is not None
        coupling = per_sample(rhos[0], self.like) * self.laplacian
        stiffest = rhos[0] * self.gradient.bounds[0] ** 2
        weight = per_sample(torch.maximum(rhos[1], stiffest / _LARGEST_CONDITION), self.like)
        stiffness = coupling * self.laplacian + weight
        determinant = own * stiffness + coupling * weight

        def solve(slopes: Sequence[Tensor]) -> list[Tensor]:
            field = torch.stack(list(slopes[1:]), 2)
            on_image = basis.forward(slopes[0])
            on_texture = basis.forward(self.gradient.adjoint(field)[0])
            image = (stiffness * on_image + coupling * on_texture) / determinant
            cartoon = (weight * on_image - own * on_texture) / determinant
            moves = (field + self.gradient(basis.inverse(coupling * cartoon))) / weight[:, :, None]
            return [basis.inverse(image), *moves.unbind(2)]

        return solve


class LevelledState(NamedTuple):
    primal: Unknowns
    dual: tuple[Tensor, ...]
    age: Tensor
    level: Tensor


class LevelledAdmm(Solver):
    """ADMM for a second term that couples all pixels through one number, its level.

        (x, y) ← a step of `Admm`, with the level held fixed
        level ← the penalty's own damped update, from the new x and y

    A fixed point solves the coupled problem. That it is reached is not proven; the damping is meant to see to it.
    """

    is_repeatable = True

    def __init__(self, admm: Admm) -> None:
        self.admm = admm
        self.term = admm.terms[1]
        assert isinstance(self.term.penalty, Levelled)
        self.penalty = self.term.penalty

    def initial(self) -> LevelledState:
        return self.started_at(self.admm.observation.start)

    def started_at(self, image: Tensor) -> LevelledState:
        return LevelledState(*self.admm.started_at(image), self.penalty.level)

    def step(self, state: LevelledState) -> LevelledState:
        penalty = self.penalty.at(state.level)
        moved = self.admm.with_penalties({1: penalty}).step(PrimalDualState(*state[:3]))
        dual = moved.dual[1] * self.term.inside if isinstance(self.term, UnwrappedTerm) else moved.dual[1]
        return LevelledState(*moved, penalty.next_level(self.term(moved.primal), dual))

    def choose_kernels(self, settings: Settings, is_warm: bool) -> str | None:
        reason = self.admm.choose_kernels(settings, is_warm)
        self.step_backend = self.admm.step_backend
        return reason

    def gauge(self, contrast: Tensor) -> Callable[[LevelledState], Tensor]:
        def defect(state: LevelledState) -> Tensor:
            return self.admm.with_penalties({1: self.penalty.at(state.level)}).gauge(contrast)(
                PrimalDualState(*state[:3])
            )

        return defect

    def image(self, state: LevelledState) -> Tensor:
        return self.admm.problem.projected(state.primal[0])
