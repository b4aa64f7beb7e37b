"""The proximal map of a regulariser, by a few steps that go on from its last evaluation."""

import torch
from torch import Tensor

from ..._utils.tensors import per_sample
from ...backends.dispatch import resumed_kernel
from ...backends.fused.resumed import ResumedRun
from ...problems.observation import Observation
from ...problems.problem import Problem
from ...problems.terms import Unknowns, ascend, pull_back, scaled_terms
from .chambolle_pock import step_shares

# In a kernel, this many steps cost about as much as the transforms between two evaluations.
STEPS = 12
# One over the primal step. Longer steps move wide regions faster, and shorter ones settle the multipliers.
_INVERSE_STEP = 4.0
# More would ring from one evaluation to the next.
_RELAXATION = 1.5


def _descended(x: Tensor, slope: Tensor, length: Tensor | float) -> Tensor:
    return x - per_sample(length, x) * slope if isinstance(length, Tensor) else torch.add(x, slope, alpha=-length)


class WarmProx:
    """A warm-started solver of min Σ gᵢ(Kᵢx) / penalty + ½‖x₀ − s‖², with any bounds on x₀. It repeats

        pᵢ = prox of σᵢ(gᵢ / penalty)* at yᵢ + σᵢKᵢx
        x ← x − c·(Σ Kᵢᵀ(2pᵢ − yᵢ) + (x₀ − s)),  then x₀ is clipped
        yᵢ ← yᵢ + r·(pᵢ − yᵢ)

    which is `ChambollePock` with fixed steps. The true proximal map is its fixed point, so a splitting that has
    settled is at the exact minimiser. FISTA gets there no sooner, and its overshoot unsettles a relaxed splitting.
    """

    def __init__(self, problem: Problem, penalty: Tensor, shares: tuple[list, list] | None = None) -> None:
        """`shares` are the problem's `step_shares`, if they are at hand."""
        start = problem.observation.start
        self.terms = scaled_terms(problem.terms, 1 / penalty)
        self.problem = Problem(
            Observation(start, None, start), self.terms, problem.unknowns, constraint=problem.constraint
        )
        of_terms, loads = shares or step_shares(self.problem)
        # A relaxed step would overshoot the bounds.
        self.relaxation = _RELAXATION if problem.constraint is None else 1.0
        self.sigmas = [_INVERSE_STEP * share for share in of_terms]
        # Only the image has the square's unit curvature.
        self.lengths = [self.relaxation / (_INVERSE_STEP * load + (index == 0)) for index, load in enumerate(loads)]
        self.kernel: ResumedRun | None = None

    def use_kernel(self, backend: str) -> str | None:
        """Switches to a kernel. Returns why not, if none fits."""
        row = [1.0, self.relaxation, *self.sigmas, *self.lengths]
        kernel = resumed_kernel(self.problem, row, STEPS, backend)
        self.kernel = None if isinstance(kernel, str) else kernel
        return kernel if isinstance(kernel, str) else None

    def __call__(self, point: Tensor, x: Unknowns, duals: Unknowns, frozen: bool) -> tuple[Unknowns, Unknowns]:
        if self.kernel is not None:
            return self.kernel(point, x, duals, frozen)
        sigmas = [sigma * point.real.new_ones(1) for sigma in self.sigmas]
        for _ in range(STEPS):
            pairs = [(y, ascend(term, y, x, sigma)) for term, y, sigma in zip(self.terms, duals, sigmas, strict=True)]
            slopes = pull_back(self.terms, [torch.lerp(y, p, 2.0) for y, p in pairs], onto=x[0] - point)
            image, *hidden = (_descended(a, b, c) for a, b, c in zip(x, slopes, self.lengths, strict=True))
            x = self.problem.projected(image), *hidden
            duals = tuple(torch.lerp(y, p, self.relaxation) for y, p in pairs)
        return x, duals
