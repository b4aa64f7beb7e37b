"""ADMM between the data and the whole regulariser, which needs few applications of the operator."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import per_sample, tiny
from ...backends.dispatch import engine_for, fused, iterated_kernel
from ...engine.clock import Clock
from ...engine.solver import Settings, Solver
from ...engine.stopping import distance, relative
from ...operators.base import Composition, Operator
from ...operators.blur import Blur
from ...operators.multiplier import Multiplier
from ...operators.sampling import FourierSampling, Mask
from ...operators.spectral import Basis
from ...problems.data_terms import HuberTerm, LeastSquares, Poisson
from ...problems.optimality import GapScale, norm_gap
from ...problems.problem import Problem
from ...problems.terms import OperatorTerm, StencilTerm, Unknowns, relaxed_ascent
from ...prox.misfits import Misfit
from . import warm_prox
from .coarse_start import coarse_start, suits_coarse_start
from .linear_steps import FilteredStep, Linear, LinearisedStep, LinearStep, SpectralStep
from .penalty_choice import hole_share

# Anything below 2 converges with an exact proximal map. `WarmProx` lags behind on wide regions, and with it some
# frequencies of the linearised iteration start to grow beyond 1.6.
_RELAXATION = 1.5
# The penalties follow the regulariser's force over the image's contrast, for a data term of unit curvature. These
# are their values where that ratio is a photograph's usual one, and the powers with which they grow. All were tuned
# on training photographs for weights from 0.0004 to 0.08.
_USUAL_RATIO = 0.02
_IMAGE_PENALTY = 0.012
_IMAGE_POWER = 0.9
# The data is held firmly where the linear step knows it exactly, and less so with holes. It is held loosely where
# that step has only a bound on the operator, and least where it takes unmeasured margins for measured.
_FIRM, _WITH_HOLES, _LOOSE, _WITH_MARGINS = 1.0, 0.4, 0.16, 0.1
_DATA_POWER = 0.35
# Inside a wide hole the hold is only a drag.
_IN_WIDE_HOLES = 0.1
# These keep the ratio finite on a flat image, and positive at weight zero.
_LARGEST_RATIO = 1e3
_LEAST_RATIO = 1e-7
# The bound on a mirrored blur is loose unless the kernel is symmetric. This power of its even share says how far.
_EVENNESS_POWER = 16
# The default depths, which bring a photograph within 0.2% of its contrast from the minimiser.
_DEPTH = 20
_DEPTH_WITH_GAPS = 36
# See `Solver.settling`. It halves the gradient's error under an unknown border, and shortens the adjoint run.
_SETTLING_WITH_GAPS = 3
# See `Solver.decay`. The slowest error lies along the margins, and falls geometrically.
_DECAY = 2.0
_DECAY_WITH_MARGINS = 3.5


class SplitState(NamedTuple):
    # z, and the hidden unknowns.
    primal: Unknowns
    # The regulariser's multipliers over ρ, and ρ.
    scaled_dual: tuple[Tensor, ...]
    penalty: Tensor
    linear: Linear
    # m, and y if the data is split off.
    multipliers: tuple[Tensor, ...]
    iteration: Tensor

    @property
    def dual(self) -> tuple[Tensor, ...]:
        return tuple(per_sample(self.penalty, y) * y for y in self.scaled_dual)


def _unmasked(operator: Operator, data: Tensor) -> tuple[Operator, Tensor | None]:
    """The operator before any masks, and their product."""
    gain = None
    while isinstance(operator, Composition) and type(operator.outer) is Mask:
        weights = operator.outer.weights_like(data)
        gain = weights if gain is None else gain * weights
        operator = operator.inner
    return operator, gain


def _force(problem: Problem) -> Tensor:
    """How hard the regulariser pulls on a pixel of the image. Stiff terms count for more."""
    forces = []
    for term in problem.terms:
        pull = term.penalty.pull()
        assert isinstance(term, StencilTerm) and pull is not None
        forces.append(pull * (term.stiffness * sum(term.stencil.bounds) * (0 in term.stencil.used)) ** 0.5)
    return sum(forces[1:], forces[0])


def _penalties(problem: Problem, operator: Operator, misfit: Misfit, hold: float) -> tuple[Tensor, Tensor]:
    """ρ and σ for each sample, such that no scale of the image or the operator is special."""
    start = problem.observation.start
    floor = tiny(start) ** 0.5
    contrast = problem.observation.contrast()
    squared_norm = start.real.new_ones(1) * operator.squared_norm(start) + floor
    curvature = misfit.bending() + floor
    force = _force(problem) / (squared_norm * curvature)
    ratio = (force / (contrast + force / _LARGEST_RATIO + floor) + _LEAST_RATIO) / _USUAL_RATIO
    on_image = _IMAGE_PENALTY * ratio**_IMAGE_POWER
    holes = hole_share(problem.observation)
    on_data = hold * ratio**_DATA_POWER * (1 if holes is None else _IN_WIDE_HOLES**holes)
    # Beyond the data term's own curvature, a stiffer hold gains nothing.
    return squared_norm * curvature * on_image, curvature * on_data / (1 + on_data)


def suits_splitting(problem: Problem) -> bool:
    """Whether `ProxSplitting` can solve it, and sooner than `Admm`. That is not so for a data term with a kink."""
    operator = problem.observation.operator
    if operator is None or type(operator) in (Mask, Multiplier) or not problem.has_plain_parts:
        return False
    stencils = [term.stencil for term in problem.terms if isinstance(term, StencilTerm)]
    have_kernels = all(stencil.reach <= 1 and stencil.grid.boundary != "free" for stencil in stencils)
    return have_kernels and isinstance(problem.data_term, LeastSquares | HuberTerm | Poisson)


class ProxSplitting(Solver[SplitState]):
    """Over-relaxed ADMM for min g(z) + h(Au) with z = u, where g is the whole regulariser with any bounds:

        p = prox of σh* at y + σAu
        w = argmin ρ‖w − (2z − u − m)‖² + σ‖Aw − Au + (2p − y) / σ‖²
        m ← m + r·(u − z),   y ← y + r·(p − y),   u ← u + r·step·(w − u)
        z ← prox of g / ρ at u + m

    For h = ½‖· − f‖² and σ = 1, 2p − y is Au − f, y drops out, and this is Douglas–Rachford between the two proximal
    maps. It converges for all positive ρ and σ if the last line is exact. That line is `WarmProx`, whose kernel does
    most of the work, so a run takes a quarter of the steps, and of the transforms, that `Admm` does.
    """

    is_repeatable = True
    # Set where the depth is left open and the run is to start from a smaller size.
    coarse_backend: str | None = None

    def __init__(self, problem: Problem, step: Tensor, penalty: Tensor) -> None:
        observation = problem.observation
        assert observation.operator is not None and problem.data_term is not None
        data = observation.data
        operator, mask = _unmasked(observation.operator, data)
        boundary = operator.boundary if isinstance(operator, Blur) else None
        misfit = problem.data_term.weighted(observation.readings._replace(gain=mask))
        assert isinstance(misfit, Misfit)
        is_cropped = boundary in ("valid", "unknown")
        has_holes = mask is not None or observation.weight is not None
        is_plain_square = problem.is_least_squares and not (is_cropped or has_holes)
        if boundary is None or is_cropped:
            hold = _WITH_MARGINS if is_cropped else _LOOSE
        else:
            hold = _WITH_HOLES if has_holes else _FIRM
        self.problem = problem
        self.rho, self.sigma = _penalties(problem, operator, misfit, hold)
        self.rho = penalty * self.rho
        self.length = _RELAXATION * step
        blur = operator.diagonalised(data) if isinstance(operator, Blur) else None
        if isinstance(operator, Blur) and boundary == "reflect":
            # A symmetric kernel takes the same steps, whether or not its symmetry can be seen.
            if_even = torch.ones_like(self.sigma) if is_plain_square else self.sigma
            if_uneven = _penalties(problem, operator, misfit, _LOOSE)[1]
            self.sigma = if_uneven + (if_even - if_uneven) * operator.even_share(data) ** _EVENNESS_POWER

        self.linear: LinearStep
        start = observation.start
        if blur is not None and is_plain_square:
            self.linear = FilteredStep(observation, operator, self.rho, blur.basis, blur.basis.power(blur.transfer))
        elif blur is not None:
            self.linear = SpectralStep(observation, operator, self.rho, self.sigma, blur)
        elif is_plain_square and type(operator) is FourierSampling and len(operator.axes) == start.ndim - 2:
            basis = Basis("periodic", start, start.ndim - 2)
            gram = torch.as_tensor(operator.gram_bound(start, basis))
            self.linear = FilteredStep(observation, operator, self.rho, basis, gram)
        elif is_plain_square and operator.regularised_inverse(data, self.rho) is not None:
            self.linear = LinearStep(observation, operator, self.rho)
        else:
            self.linear = LinearisedStep(observation, operator, self.rho, self.sigma)
        is_split = isinstance(self.linear, SpectralStep | LinearisedStep)
        self.data_term = OperatorTerm(None, self.linear.for_grid(misfit)) if is_split else None
        self.prox = warm_prox.WarmProx(problem, self.rho)
        self.kernels: dict[str, Callable[..., Any]] = {}
        self.clock = Clock()
        is_firm = hold == _FIRM or self.data_term is None
        self.usual_depth = _DEPTH if is_firm else _DEPTH_WITH_GAPS
        self.settling = 1 if is_firm else _SETTLING_WITH_GAPS
        self.decay = _DECAY_WITH_MARGINS if is_cropped else _DECAY

    def choose_kernels(self, settings: Settings, is_warm: bool) -> str | None:
        """No kernel takes the whole run, but from here on `step` hands all but the linear solve to kernels."""
        data = self.problem.observation.data
        self.step_backend = engine_for(data, settings.backend)
        if settings.is_open and not is_warm and suits_coarse_start(self.problem):
            self.coarse_backend = "torch" if settings.backend == "compile" else settings.backend
        self.kernels = self._traced(settings)
        return self.prox.use_kernel(settings.backend)

    def _traced(self, settings: Settings) -> dict[str, Callable[..., Any]]:
        start, data = self.problem.observation.start, self.problem.observation.data
        # Splitting a complex field into planes would take as many passes as the kernel saves.
        if start.is_complex():
            return {}
        space = self.linear.basis.shape if isinstance(self.linear, SpectralStep) else start.shape[2:]
        u = start.new_empty(()).expand(*start.shape[:2], *space)
        linear = (u,) if self.data_term is None else (u, u if isinstance(self.linear, SpectralStep) else data)
        if isinstance(self.linear, FilteredStep) and self.linear.basis.boundary == "reflect":
            whole = iterated_kernel(lambda state, _: self._linear_half(*state), ((linear, linear, u), ()), u, settings)
            return {} if isinstance(whole, str) else {"whole": lambda *state: whole(1, state, ())}
        return {
            "before": fused(self._before_solve, (linear, linear, u), u, settings),
            "after": fused(self._after_solve, (linear, linear, u), u, settings),
        }

    def initial(self) -> SplitState:
        if self.coarse_backend is None:
            return self.started_at(self.problem.observation.start)
        one = self.length.new_ones(())
        return self.started_at(coarse_start(self.problem, lambda x: ProxSplitting(x, one, one), self.coarse_backend))

    def started_at(self, image: Tensor) -> SplitState:
        problem = self.problem
        linear = self.linear.initial(image)
        multipliers = tuple(map(torch.zeros_like, (image, problem.observation.data)[: len(linear)]))
        primal = image, *problem.start()[1:]
        penalty = self.rho.expand(image.shape[0])
        return SplitState(primal, problem.zero_duals(), penalty, linear, multipliers, self.clock.start(image))

    def resumed(self, state: SplitState) -> SplitState:
        """During a run the multipliers lie on the linear step's grid, so that one kernel takes them all."""
        return state._replace(multipliers=tuple(map(self.linear.on_grid, state.multipliers, (False, True))))

    def finished(self, state: SplitState) -> SplitState:
        return state._replace(
            multipliers=tuple(map(self.linear.off_grid, self.resumed(state).multipliers, (False, True)))
        )

    def _before_solve(self, linear: Linear, multipliers: Linear, z: Tensor) -> tuple[Linear, Linear]:
        """What the linear solve takes, and the next multipliers."""
        apart = self.linear.inside(linear[0] - z)
        m = torch.add(multipliers[0], apart, alpha=_RELAXATION)
        slope = torch.add(multipliers[0], apart, alpha=2)
        if self.data_term is None:
            return self.linear.gathered(linear, slope, None), (m,)
        y, pull = relaxed_ascent(self.data_term, linear[1], multipliers[1], self.sigma, _RELAXATION)
        return self.linear.gathered(linear, slope, pull), (m, y)

    def _after_solve(self, linear: Linear, solved: Linear, m: Tensor) -> tuple[Linear, Tensor]:
        """The next u and v, and where the proximal map is taken."""
        pairs = zip(linear, solved, strict=True)
        linear = tuple(torch.addcmul(old, self.length, new - old) for old, new in pairs)
        return linear, linear[0] + m

    def _linear_half(self, linear: Linear, multipliers: Linear, z: Tensor) -> tuple[Linear, Linear, Tensor]:
        gathered, multipliers = self.kernels.get("before", self._before_solve)(linear, multipliers, z)
        after = self.kernels.get("after", self._after_solve)
        linear, point = after(linear, self.linear(linear, gathered), multipliers[0])
        return linear, multipliers, point

    def step(self, state: SplitState, frozen: bool = False) -> SplitState:
        state = self.resumed(state)
        half = self.kernels.get("whole", self._linear_half)
        linear, multipliers, point = half(state.linear, state.multipliers, self.linear.on_grid(state.primal[0]))
        primal, duals = self.prox(self.linear.off_grid(point), state.primal, state.scaled_dual, frozen)
        return SplitState(
            primal, duals, self.rho.expand(point.shape[0]), linear, multipliers, self.clock.after(state.iteration)
        )

    def frozen_step(self, state: SplitState) -> SplitState:
        return self.step(state, frozen=True)

    def kkt_residual(self, contrast: Tensor) -> Callable[[SplitState], Tensor]:
        scale = GapScale.of(self.problem, self.problem.terms, contrast)

        def defect(state: SplitState) -> Tensor:
            gap = scale(norm_gap(self.problem.terms, state.primal, state.dual))
            # The primal residual of ADMM.
            apart = distance(self.linear.off_grid(state.linear[0]), state.primal[0])
            return torch.maximum(gap, relative(apart, contrast))

        return defect

    def image(self, state: SplitState) -> Tensor:
        return state.primal[0]
