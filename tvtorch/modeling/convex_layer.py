"""The base of convex layers: a list of terms, handed to a shared solver."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import ClassVar, Unpack, cast

import torch
from torch import Tensor

from .._utils.parameters import POSITIVE, POSITIVE_FRACTION, Extent, PerIteration, Value, learned_names
from .._utils.tensors import is_readable, sample_dot
from ..backends.dispatch import is_signal_tv
from ..engine.run import run
from ..engine.solver import Outcome, Settings, Solver
from ..operators.spectral import Basis
from ..problems.energies import SmoothTerm
from ..problems.observation import Observation
from ..problems.problem import Problem
from ..problems.terms import Term, value_where_known
from ..solvers.convex.admm import Admm
from ..solvers.convex.certificates import best_auxiliaries, duality_gap, has_duality_gap
from ..solvers.convex.chambolle_pock import ChambollePock, PrimalDualState
from ..solvers.convex.fista import Direct, DualFista
from ..solvers.convex.pointwise import PointwisePrimalDual, is_pointwise
from ..solvers.convex.projection import ChambolleProjection
from ..solvers.convex.prox_splitting import ProxSplitting, suits_splitting
from ..solvers.convex.proximal_gradient import ProximalGradient
from ..solvers.convex.spectral_admm import SpectralAdmm
from ..solvers.smooth.forward_backward import ForwardBackward
from .call import Call
from .options import ConvexSolver, RestorationOptions
from .restoration_layer import RestorationLayer

# Solvers that work on the dual of a least-squares denoising problem, and have no penalty to set.
_DUAL_SOLVERS = ("fista", "chambolle", "direct")
# Baselines that end at the minimiser of a smoothed model.
_INEXACT_SOLVERS = ("uzawa", "continuation")
# A learned step starts inside its range, since on the edge it could not move.
_LEARNED_STEP = 0.9
# On an inverse problem, solvers without ADMM's exact linear step need about this many times its depth.
_WITHOUT_PRECONDITIONER = 5
# Where cheap pointwise steps stand in for ADMM, an iteration is this many of them, and gets about as far.
_INNER = 3
_POINTWISE_DEPTH = 120
# A guide need not have converged.
_ROUGH_DEPTH = 40
# Solvers for one kind of problem: how to tell it, and its description.
_SPECIALISTS: dict[str, tuple[Callable[[Problem], bool], str]] = {
    "direct": (is_signal_tv, "real signals, each channel by itself"),
    "condat": (is_pointwise, "norms of differences under a Mask, a data_weight or another fidelity"),
    "douglas-rachford": (suits_splitting, "norms of near differences under a blur or a like operator, without 'l1'"),
}


class ConvexLayer(RestorationLayer):
    """A sum of convex terms and a data term. A subclass declares its parameters and defines `terms`.

    It gets operators, the solvers, the gradient methods, and a fused kernel if its terms are norms of stencils.

    Attributes:
        depths: the solvers on offer, with their default depths when denoising. The first is the default there.
        inverse_depth: ADMM's default depth on any other problem.
        depth_without_holes: a lower one, if that is enough where every pixel is measured.
        penalty_growth: a factor on the speed at which ADMM's penalty grows.
        unknowns: how many images the terms act on. The first is the result, and the others start at zero.
    """

    depths: ClassVar[dict[str, int]] = {"fista": 240, "chambolle-pock": 400, "admm": 150}
    inverse_depth: ClassVar[int] = 300
    depth_without_holes: ClassVar[int] = 300
    penalty_growth: ClassVar[int] = 1
    unknowns = 1
    takes_any_precision = True

    def __init__(
        self,
        *,
        solver: ConvexSolver = "auto",
        step: Value | None = None,
        penalty: Value | None = None,
        **options: Unpack[RestorationOptions],
    ) -> None:
        super().__init__(**options)
        self.solver = solver
        learned = learned_names(self.to_learn)
        self.uses_penalty = penalty is not None or "penalty" in learned
        self.uses_step = step is not None
        default_step = _LEARNED_STEP if "step" in learned else 1.0
        self._schedules = {
            "step": default_step if step is None else step,
            "penalty": 1.0 if penalty is None else penalty,
        }

    @classmethod
    def narrowed_options(cls) -> Mapping[str, tuple[object, ...]]:
        # A subclass with an ADMM of its own knows more about its terms than the splitting does.
        has_own_admm = sum("make_admm" in vars(base) for base in cls.__mro__) > 1
        more = ["condat"] * ("chambolle-pock" in cls.depths) + ["douglas-rachford"] * (not has_own_admm)
        return {
            **super().narrowed_options(),
            "solver": ("auto", *cls.depths, *more, "split-bregman", "forward-backward"),
        }

    def finish(self) -> None:
        # Declared last, so that the model's own parameters come first in `repr` and for an optimiser.
        for name, valid in (("step", POSITIVE_FRACTION), ("penalty", POSITIVE)):
            value = self._schedules[name]
            if isinstance(value, PerIteration):
                # The solvers read these vectors themselves, which keeps the kernels.
                value = value.values
            self.declare(name, value, valid, Extent.FREE, of_model=False)
            # A depth that is raised later goes on with the last value.
            shape = tuple(getattr(self, f"{name}_start").shape)
            self.iterations = self.iterations or (shape[0] if shape else None)
            if shape and shape != (self.iterations,):
                raise ValueError(f"{name} has shape {shape}; give one number, or one for each of the iterations")
        del self._schedules
        super().finish()

    def takes_shape(self, name: str, stored: Tensor) -> bool:
        if name in ("step", "penalty") and stored.ndim == 1 and getattr(self, f"{name}_start").ndim == 0:
            self.iterations = self.iterations or len(stored)
            self.uses_penalty |= name == "penalty"
            return True
        return super().takes_shape(name, stored)

    def apply_options(self) -> None:
        self._check_solver(self.uses_penalty)
        super().apply_options()

    def __setattr__(self, name: str, value: object) -> None:
        if name == "penalty":
            self._check_solver(uses_penalty=True)
        super().__setattr__(name, value)
        if name == "penalty":
            self.uses_penalty = True

    def terms(self, call: Call) -> list[Term]:
        """The regulariser: one `StencilTerm` or `OperatorTerm` for each summand."""
        raise NotImplementedError(f"{type(self).__name__} must define terms(call)")

    def smooth_terms(self, call: Call) -> list[SmoothTerm]:
        """More of the regulariser, which is smooth and need not be convex. A layer with any says `has_smooth_terms`."""
        return []

    def has_smooth_terms(self) -> bool:
        return False

    def takes_nonlinear(self) -> bool:
        # A subclass with a solver of its own knows more about its terms than they say.
        return all(getattr(type(self), name) is getattr(ConvexLayer, name) for name in ("make_solver", "problem"))

    def constraint(self, call: Call) -> Callable[[Tensor], Tensor] | None:
        """The projection onto a convex set that the image must lie in, if there is one. It holds at any depth."""
        return None

    def _projection(self, call: Call) -> Callable[[Tensor], Tensor] | None:
        own = self.constraint(call)
        if own is not None and call.box is not None:
            raise ValueError(
                f"{type(self).__name__} has a constraint of its own, so bounds and fidelity='poisson' cannot hold "
                "exactly as well; leave them out, or clamp in its constraint"
            )
        return own or call.box

    def problem(self, call: Call) -> Problem:
        """The problem that is minimised in this call."""
        parts = self.terms(call), self.unknowns, self.data_term(call), self._projection(call), self.smooth_terms(call)
        return Problem(call.observation, *parts)

    def is_denoising(self, call: Call) -> bool:
        """Whether the data term is ½‖u − f‖²."""
        observation = call.observation
        return observation.operator is None and observation.weight is None and self.is_least_squares

    def _check_solver(self, uses_penalty: bool, has_operator: bool = False, has_weight: bool = False) -> None:
        refused = {
            f"fidelity={self.fidelity!r}": not self.is_least_squares,
            "a penalty": uses_penalty,
            "an operator": has_operator and self.solver in _DUAL_SOLVERS,
            "data_weight": has_weight and self.solver in _DUAL_SOLVERS,
        }
        for option, is_refused in refused.items():
            if is_refused and self.solver in (*_DUAL_SOLVERS, "proximal-gradient"):
                raise ValueError(f"solver={self.solver!r} cannot honour {option}; use 'admm' or 'chambolle-pock'")

    def _refuse_step_options(self, call: Call) -> None:
        step = self.parameter_slots()["step"]
        has_step = "step" in call.overridden or step.is_learned or vars(self).get("uses_step", False)
        if self.solver not in ("auto", "forward-backward") or has_step or self._has_penalty(call):
            raise ValueError(
                "with an Energy or a Nonlinear measurement the solver is 'forward-backward', which finds its own "
                "steps; leave out solver, step and penalty"
            )

    def method(self, call: Call) -> str:
        """The name of the solver for this call."""
        observation = call.observation
        if self.has_smooth_terms() or not observation.is_linear:
            self._refuse_step_options(call)
            return "forward-backward"
        self._check_solver(self._has_penalty(call), observation.operator is not None, observation.weight is not None)
        if self.solver != "auto":
            return self.solver
        offered = self.narrowed_options()["solver"]
        suitable = (name for name, suits in self._AUTOMATIC.items() if name in offered and suits(self, call))
        return next(suitable, "admm")

    def solver_name(self, call: Call, outcome: Outcome) -> str | None:
        method = self.method(call)
        return "fista" if method == "direct" and outcome.fallback else method

    def _has_penalty(self, call: Call) -> bool:
        return self.uses_penalty or "penalty" in call.overridden

    def _posed(self, call: Call) -> Problem:
        """The problem that `make_solver` has built. Some terms, such as a graph, take too long to build twice."""
        return call.problem or self.problem(call)

    def _is_method_free(self, call: Call) -> bool:
        """Whether another solver may stand in for ADMM, for which the user's penalties, steps or state are meant."""
        return not (self._has_penalty(call) or call["step"].ndim > 0 or call.resumed_solver == "Admm")

    def _suits_direct(self, call: Call) -> bool:
        is_open = call.depth is None and is_readable(call.data) and self.backend == "auto"
        return self.spatial_dims == 1 and is_open and self._suits_fista(call) and is_signal_tv(self._posed(call))

    def _suits_fista(self, call: Call) -> bool:
        needs_primal = self._has_penalty(call) or call.init is not None
        return next(iter(self.depths)) == "fista" and self.is_denoising(call) and not needs_primal

    def _suits_chambolle_pock(self, call: Call) -> bool:
        return next(iter(self.depths)) == "chambolle-pock" and self.is_denoising(call)

    def _suits_condat(self, call: Call) -> bool:
        if self.is_denoising(call):
            return False
        problem = self._posed(call)
        # Only ADMM's transforms bend a surface across a wide hole.
        has_no_hole_to_bend = problem.is_first_order or call.observation.known() is None
        return self._is_method_free(call) and is_pointwise(problem) and has_no_hole_to_bend

    def _suits_douglas_rachford(self, call: Call) -> bool:
        is_free = self._is_method_free(call) and not self.parameter_slots()["step"].is_learned
        return is_free and call.observation.operator is not None and suits_splitting(self._posed(call))

    # What "auto" takes: the first of these that the layer offers and that suits the call, and else "admm".
    _AUTOMATIC: ClassVar = {
        "direct": _suits_direct,
        "fista": _suits_fista,
        "chambolle-pock": _suits_chambolle_pock,
        "condat": _suits_condat,
        "douglas-rachford": _suits_douglas_rachford,
    }

    def default_iterations(self, call: Call) -> int:
        method = self.method(call)
        if method == "forward-backward":
            return self.inverse_depth
        if self.is_denoising(call):
            return self.depths.get(method, self.inverse_depth)
        is_plain = method in self.depths and method != "admm"
        return self.inverse_depth * (_WITHOUT_PRECONDITIONER if is_plain else 1)

    def converges(self, call: Call) -> bool:
        return self.has_minimiser and self.solver not in _INEXACT_SOLVERS

    def is_differentiated(self, call: Call) -> bool:
        # What a user's function depends on shows only when it runs.
        return self.has_smooth_terms() or super().is_differentiated(call)

    def ignores_offset(self, call: Call) -> bool:
        return self.compares_differences()

    def intensity_powers(self, call: Call) -> dict[str, float] | None:
        return self.data_powers()

    def leaves_method_open(self, call: Call) -> bool:
        return self.solver == "auto"

    def make_solver(self, call: Call) -> Solver:
        problem = call.problem = self.problem(call)
        method = self.method(call)
        step, penalty = call["step"], call["penalty"]
        if self.solver in _SPECIALISTS and not _SPECIALISTS[self.solver][0](problem):
            raise ValueError(f"solver={self.solver!r} is for {_SPECIALISTS[self.solver][1]}; use 'auto' or 'admm'")
        match method:
            case "forward-backward":
                return ForwardBackward(problem)
            case "direct" if self.solver == "direct":
                return Direct(problem, step)
            case "direct" | "fista":
                return DualFista(problem, step)
            case "chambolle":
                return ChambolleProjection(problem, step)
            case "proximal-gradient":
                return ProximalGradient(replace(problem, observation=problem.observation.whitened()), step)
            # The accelerated form shrinks its steps as it goes, which would change a denoiser's strength.
            case "chambolle-pock" if problem.is_denoising and not problem.has_denoiser:
                return ChambollePock(problem, step, penalty)
            case "chambolle-pock" if is_pointwise(problem) and call.resumed_solver != "Admm":
                return PointwisePrimalDual(problem, step, penalty, 1)
            case "condat":
                solver: Solver = PointwisePrimalDual(problem, step, penalty, _INNER)
                solver.usual_depth = _POINTWISE_DEPTH
                return solver
            case "douglas-rachford":
                return ProxSplitting(problem, step, penalty)
        solver = self.make_admm(call, problem, self.basis(call) if method == "admm" else None)
        if method == "admm" and self.converges(call) and call.observation.known() is None:
            solver.usual_depth = min(self.default_iterations(call), self.depth_without_holes)
        return solver

    def basis(self, call: Call) -> Basis:
        """The basis of ADMM's linear step."""
        return call.observation.basis(self.grid.extension)

    def make_admm(self, call: Call, problem: Problem, basis: Basis | None) -> Solver:
        """ADMM in `basis`, or without one Chambolle–Pock with fixed steps."""
        kind = SpectralAdmm if SpectralAdmm.suits(problem, basis) else Admm
        admm = kind(problem, basis, call["step"], call["penalty"])
        admm.growth_rate = self.penalty_growth
        return admm

    def rough_minimiser(self, call: Call, terms: list[Term]) -> Tensor:
        """The image after a few steps on other terms with this call's data, margins included: a guide, say."""
        problem = Problem(call.observation, terms, 1, self.data_term(call), call.box)
        one = call.start.real.new_ones(())
        if not call.observation.is_linear:
            solver: Solver = ForwardBackward(problem)
        else:
            solver = DualFista(problem, one) if self.is_denoising(call) else Admm(problem, self.basis(call), one, one)
        backend = "torch" if self.backend == "compile" else self.backend
        return run(solver, Settings(_ROUGH_DEPTH, backend=backend, keeps_state=False)).image

    def variables_for(self, call: Call, image: Tensor) -> PrimalDualState:
        """The solver's state with the best hidden unknowns for `image`."""
        pinned = Observation(image, None, image)
        problem = replace(self.problem(call), observation=pinned, data_term=None, constraint=None)
        return best_auxiliaries(self.make_admm(call, problem, None))

    def objective(self, call: Call, image: Tensor, variables: tuple | None) -> Tensor:
        problem = self.problem(call)
        if problem.unknowns == 1:
            return problem.energy((image,))
        state = cast(PrimalDualState, variables) or self.variables_for(call, image)
        hidden = state.primal[1:]
        regulariser = replace(problem, data_term=None).energy((image.detach(), *hidden))
        # The hidden unknowns sit on kinks of the norms, where only the multipliers know the image's gradient.
        pairs = zip(problem.terms, state.dual, strict=False)
        linear = torch.stack([sample_dot(dual, term((image, *hidden))) for term, dual in pairs]).sum(0)
        return regulariser + (linear - linear.detach()) + self.misfit(call, image)

    def objective_where_known(self, call: Call, image: Tensor, known: Tensor) -> Tensor:
        if self.unknowns > 1 or self.has_smooth_terms():
            return super().objective_where_known(call, image, known)
        return value_where_known(self.terms(call), image, known)

    def report(self, call: Call, solver: Solver, outcome: Outcome) -> dict[str, Tensor]:
        if (
            self.unknowns > 1
            or call.observation.operator is not None
            or isinstance(solver, ProximalGradient | ForwardBackward)
        ):
            return {}
        with torch.no_grad():
            problem = self.problem(call)
            return {"gap": duality_gap(problem, outcome.image, outcome.state.dual)} if has_duality_gap(problem) else {}
