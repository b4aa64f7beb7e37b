"""The dual iteration for a softmax under a norm of differences."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import per_sample
from ...engine.solver import Solver, zero_age
from ...problems.terms import StencilTerm, ascend, pull_back
from .fista import ACCELERATED_DECAY

# The momentum after k steps is k / (k + this). Above 3, the iterates converge too (Chambolle and Dossal, 2015).
_DAMPING = 3.1


class SoftmaxState(NamedTuple):
    dual: Tensor
    previous: Tensor
    age: Tensor


class DualSoftmax(Solver):
    """For min ⟨p, log p − s⟩ + g(Dp) over the class probabilities p, FISTA on the dual:

        e = q + k / (k + a)·(q − q of the step before)
        p = softmax(s − Dᵀe)
        q ← prox of σg* at e + σ·Dp

    The softmax is Lipschitz with constant ½, so σ = 2 / ‖D‖² converges.
    """

    decay = ACCELERATED_DECAY
    is_repeatable = True

    def __init__(self, scores: Tensor, term: StencilTerm) -> None:
        self.scores = scores
        self.term = term
        self.size = scores.new_full((), 2 / term.stencil.bounds[0])

    def initial(self) -> SoftmaxState:
        zeros = torch.zeros_like(self.term((self.scores.detach(),)))
        return SoftmaxState(zeros, zeros, zero_age(self.scores))

    def logits(self, dual: Tensor) -> Tensor:
        return pull_back([self.term], [dual], onto=self.scores, sign=-1)[0]

    def momentum(self, age: Tensor) -> Tensor:
        steps = age.to(self.scores.dtype)
        return steps / (steps + _DAMPING)

    def _advance(self, state: SoftmaxState, ahead: Tensor) -> SoftmaxState:
        dual = ascend(self.term, ahead, (self.logits(ahead).softmax(1),), self.size)
        return SoftmaxState(dual, state.dual, state.age + 1)

    def step(self, state: SoftmaxState) -> SoftmaxState:
        reach = per_sample(1 + self.momentum(state.age), state.dual)
        return self._advance(state, torch.lerp(state.previous, state.dual, reach))

    def frozen_step(self, state: SoftmaxState) -> SoftmaxState:
        return self._advance(state, state.dual)

    def image(self, state: SoftmaxState) -> Tensor:
        return self.logits(state.dual).softmax(1)
