"""ADMM under a filter that the cosine transform diagonalises, with two transforms a step in place of six."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...operators.multiplier import Multiplier
from ...operators.spectral import Basis
from ...problems.problem import Problem
from ...problems.terms import SpectrumTerm, Unknowns
from ...prox.misfits import Squares
from .admm import Admm
from .chambolle_pock import PrimalDualState
from .metric import Descent


class SpectralAdmm(Admm):
    """The very steps of `Admm`. The transform is orthonormal, so the data term can be taken on the spectra.

    During a run the image's spectrum is a second unknown, and the data term's dual is a spectrum. A run starts from
    and ends on a state of `Admm`.
    """

    state_name = "Admm"

    def __init__(self, problem: Problem, basis: Basis | None, step: Tensor, penalty: Tensor) -> None:
        super().__init__(problem, basis, step, penalty)
        operator = problem.observation.operator
        assert isinstance(operator, Multiplier) and basis is not None
        self.basis = basis
        self.terms[-1] = SpectrumTerm(operator.symbol, Squares(basis.forward(problem.observation.data)))
        self.unknowns = 2

    @staticmethod
    def suits(problem: Problem, basis: Basis | None) -> bool:
        operator = problem.observation.operator
        if type(operator) is not Multiplier or basis is None or not problem.is_least_squares or problem.unknowns > 1:
            return False
        return operator.basis_boundary == basis.boundary == "reflect"

    def resumed(self, state: PrimalDualState) -> PrimalDualState:
        if len(state.primal) == self.unknowns:
            return state
        primal = state.primal[0], self.basis.forward(state.primal[0])
        return PrimalDualState(primal, (*state.dual[:-1], self.basis.forward(state.dual[-1])), state.iteration)

    def finished(self, state: PrimalDualState) -> PrimalDualState:
        state = self.resumed(state)
        return PrimalDualState(
            state.primal[:1], (*state.dual[:-1], self.basis.inverse(state.dual[-1])), state.iteration
        )

    def descent(self, rhos: Sequence[Tensor]) -> Descent:
        gain = -self.relaxation / self.metric.diagonal(rhos)

        def descend(x: Unknowns, slopes: Sequence[Tensor]) -> Unknowns:
            spectrum = torch.addcmul(x[1], gain, self.basis.forward(slopes[0]) + slopes[1])
            return self.basis.inverse(spectrum), spectrum

        return descend

    def take_steps(self, state: PrimalDualState, steps: int) -> PrimalDualState:
        return super().take_steps(self.resumed(state), steps)

    def step(self, state: PrimalDualState) -> PrimalDualState:
        return super().step(self.resumed(state))

    def kkt_residual(self, contrast: Tensor) -> Callable[[PrimalDualState], Tensor]:
        defect = super().kkt_residual(contrast)
        return lambda state: defect(self.resumed(state))
