"""The dual iteration for a softmax under a norm of differences."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import per_sample
from ...backends.dispatch import engine_for, formula_kernel, softmax_kernel
from ...backends.formulas.traced import Traced
from ...backends.fused.softmax import SoftmaxRun
from ...engine.loop import iterate
from ...engine.solver import Outcome, Settings, Solver, zero_iteration
from ...problems.terms import StencilTerm, ascend, pull_back
from ...prox.penalties import Norm
from .fista import ACCELERATED_DECAY

# The momentum after k steps is k / (k + this). Above 3, the iterates converge too (Chambolle and Dossal, 2015).
_DAMPING = 3.1


class SoftmaxState(NamedTuple):
    dual: Tensor
    previous: Tensor
    iteration: Tensor


class Logits(NamedTuple):
    """All that is left of a run whose state nobody needs."""

    values: Tensor


class DualSoftmax(Solver):
    """FISTA on the dual of min ⟨p, log p − s⟩ + g(Dp) over the class probabilities p:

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
        assert isinstance(term.penalty, Norm)
        self.norm = term.penalty
        self.run_kernel: SoftmaxRun | None = None
        self.kernels: list[Traced] = []

    def initial(self) -> SoftmaxState:
        zeros = torch.zeros_like(self.term((self.scores.detach(),)))
        return SoftmaxState(zeros, zeros, zero_iteration(self.scores))

    def logits(self, dual: Tensor) -> Tensor:
        return pull_back([self.term], [dual], onto=self.scores, sign=-1)[0]

    def momentum(self, iteration: Tensor) -> Tensor:
        steps = iteration.to(self.scores.dtype)
        return steps / (steps + _DAMPING)

    def _logits_ahead(self, dual: Tensor, previous: Tensor, reach: Tensor) -> Tensor:
        return self.logits(torch.lerp(previous, dual, per_sample(reach, dual)))

    def _ascended(self, dual: Tensor, previous: Tensor, reach: Tensor, probabilities: Tensor) -> Tensor:
        return ascend(self.term, torch.lerp(previous, dual, per_sample(reach, dual)), (probabilities,), self.size)

    def step(self, state: SoftmaxState) -> SoftmaxState:
        logits_ahead, ascended = self.kernels or (self._logits_ahead, self._ascended)
        ahead = state.dual, state.previous, 1 + self.momentum(state.iteration)
        return SoftmaxState(ascended(*ahead, logits_ahead(*ahead).softmax(1)), state.dual, state.iteration + 1)

    def frozen_step(self, state: SoftmaxState) -> SoftmaxState:
        return self.step(state._replace(previous=state.dual))

    def with_data_moved(self, change: Tensor) -> Solver:
        return DualSoftmax(self.scores + change, self.term)

    def choose_kernels(self, settings: Settings, is_warm: bool) -> str | None:
        """One for the whole run, or else one for either side of each softmax."""
        self.kernels = []
        self.run_kernel = None if is_warm else softmax_kernel(self.term, self.scores, settings)
        if self.run_kernel is not None:
            return None
        dual = self.initial().dual
        ahead = dual, dual, self.size.reshape(1)
        kernels = []
        for function, examples in ((self._logits_ahead, ahead), (self._ascended, (*ahead, self.scores))):
            kernel = formula_kernel(function, examples, self.scores, settings)  # type: ignore[arg-type]
            if isinstance(kernel, str):
                return kernel
            kernels.append(kernel)
        self.kernels = kernels
        self.step_backend = engine_for(self.scores, settings.backend)
        return None

    def fused(self, state: SoftmaxState | None, settings: Settings) -> Outcome | None:
        if self.run_kernel is None:
            return None
        stencil, axes = self.term.stencil, self.norm.axes

        def in_torch(scores: Tensor, radius: Tensor) -> Tensor:
            solver = DualSoftmax(scores, StencilTerm(stencil, Norm(radius, axes)))
            return solver.logits(iterate(solver, solver.initial(), settings).state.dual)

        momenta = self.momentum(torch.arange(1, settings.iterations + 1, device=self.scores.device))
        logits = self.run_kernel(self.scores, self.norm.radius, momenta, self.size, in_torch)
        iteration = zero_iteration(logits)
        return Outcome(logits.softmax(1), Logits(logits), iteration + settings.iterations, iteration < 0, "cpu")

    def final_logits(self, state: SoftmaxState | Logits) -> Tensor:
        return state.values if isinstance(state, Logits) else self.logits(state.dual)

    def image(self, state: SoftmaxState) -> Tensor:
        return self.logits(state.dual).softmax(1)
