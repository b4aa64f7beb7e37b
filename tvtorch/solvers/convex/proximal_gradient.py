"""Proximal gradient descent, with further terms handled as Condat (2013) and Vũ (2013) do."""

from collections.abc import Callable

from torch import Tensor

from ..._utils.tensors import per_sample
from ...engine.solver import Solver, scheduled, zero_iteration
from ...problems.optimality import GapScale, norm_gap
from ...problems.problem import Problem
from ...problems.terms import OperatorTerm, Term, ascend, pull_back, sample_bound, squared_norms
from .chambolle_pock import PrimalDualState


def _is_on_image(term: Term) -> bool:
    return isinstance(term, OperatorTerm) and term.operator is None and term.on == "image"


class ProximalGradient(Solver):
    """Proximal gradients for min ½‖Ax − f‖² + h(x) + Σ gᵢ(Kᵢx). h is the first term on x, a denoiser if any.

        x⁺ = prox of τh at x − τ·(Aᴴ(Ax − f) + Σ Kᵢᵀyᵢ)
        yᵢ ← prox of σᵢgᵢ* at yᵢ + σᵢKᵢ(2x⁺ − x)

    With h alone this is plain proximal gradient descent. It converges if 1/τ − Σ σᵢ‖Kᵢ‖² ≥ ‖A‖²/2. Here
    τ = step / ‖A‖² with `step` in (0, 1], and the gᵢ share the rest of that condition equally.
    """

    def __init__(self, problem: Problem, step: Tensor) -> None:
        self.problem = problem
        self.observation = problem.observation
        self.fraction = step
        like = self.observation.start
        terms = problem.terms_with_constraint()
        direct = sorted(filter(_is_on_image, terms), key=lambda term: not term.penalty.is_denoiser)
        self.direct = direct[0].penalty if direct else None
        self.terms = [term for term in terms if term not in direct[:1]]
        self.gain = sample_bound(self.observation.gram_bound(None))
        self.norms = [squared_norms(term, like, 1)[0] for term in self.terms]

    def initial(self) -> PrimalDualState:
        return PrimalDualState(
            self.problem.start(), self.problem.zero_duals(self.terms), zero_iteration(self.observation.data)
        )

    def step(self, state: PrimalDualState) -> PrimalDualState:
        (image,) = state.primal
        size = scheduled(self.fraction, state.iteration) / self.gain
        slope = self.observation.slope(image)
        if self.terms:
            slope = slope + pull_back(self.terms, state.dual)[0]
        moved = image - per_sample(size, image) * slope
        if self.direct is not None:
            moved = self.direct.prox(moved, per_sample(size, image))
        room = 1 / size - self.gain / 2
        ahead = (2 * moved - image,)
        others = zip(self.terms, state.dual, self.norms, strict=True)
        duals = tuple(ascend(term, dual, ahead, room / (len(self.terms) * norm)) for term, dual, norm in others)
        return PrimalDualState((moved,), duals, state.iteration + 1)

    def kkt_residual(self, contrast: Tensor) -> Callable[[PrimalDualState], Tensor]:
        scale = GapScale.of(self.problem, self.terms, contrast)
        return lambda state: scale(norm_gap(self.terms, state.primal, state.dual))

    def image(self, state: PrimalDualState) -> Tensor:
        return self.problem.projected(state.primal[0])
