"""The base of convex layers: a list of terms, handed to a shared solver."""

from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._utils.checks import choice
from .._utils.parameters import POSITIVE, POSITIVE_FRACTION, Extent, learned_names
from .._utils.tensors import sample_dot
from ..engine.solver import Outcome, Solver
from ..operators.spectral import Basis
from ..problems.observation import Observation
from ..problems.problem import Problem
from ..problems.terms import Term
from ..solvers.convex.admm import Admm
from ..solvers.convex.certificates import best_auxiliaries, duality_gap
from ..solvers.convex.chambolle_pock import ChambollePock
from ..solvers.convex.fista import DualFista
from ..solvers.convex.projection import ChambolleProjection
from .call import Call
from .grid_layer import GridLayer
from .options import ConvexOptions, Options


class ConvexLayer(GridLayer):
    # The solvers on offer with their default depths. The first is the default for denoising.
    _depths: ClassVar[dict[str, int]] = {"fista": 300, "chambolle-pock": 400, "admm": 150}
    _inverse_depth: ClassVar[int] = 300
    _unknowns = 1

    def __init__(self, options: ConvexOptions) -> None:
        super().__init__(options)
        self.fidelity = choice("fidelity", options.pop("fidelity", "l2"), ("l2", "l1"))
        solver = options.pop("solver", "auto")
        self.solver = choice("solver", "admm" if solver == "split-bregman" else solver, ("auto", *self._depths))
        learn = options.get("learn", False)
        names = learned_names(learn)
        options["learn"] = learn if isinstance(learn, bool) else names
        self._uses_penalty = "penalty" in options or "penalty" in names
        self._schedules = options.pop("step", 0.9 if "step" in names else 1.0), options.pop("penalty", 1.0)
        if self.solver in ("fista", "chambolle") and (self.fidelity == "l1" or self._uses_penalty):
            option = "fidelity='l1'" if self.fidelity == "l1" else "a penalty"
            raise ValueError(f"solver={self.solver!r} cannot honour {option}; use 'admm' or 'chambolle-pock'")

    def _configure(self, options: Options) -> None:
        for name, value, valid in zip(("step", "penalty"), self._schedules, (POSITIVE_FRACTION, POSITIVE), strict=True):
            self._declare(name, value, valid, Extent.FREE, of_model=False)
            shape = tuple(self._value(name).shape)
            if shape and shape != (options.get("iterations"),):
                raise ValueError(f"{name} has shape {shape}; give one number, or one per iteration and set iterations")
        del self._schedules
        super()._configure(options)

    def _terms(self, call: Call) -> list[Term]:
        raise NotImplementedError

    def _problem(self, call: Call) -> Problem:
        return Problem(call.observation, self._terms(call), self._unknowns, self.fidelity)

    def _method(self, call: Call) -> str:
        is_denoising = call.observation.operator is None and self.fidelity == "l2"
        uses_penalty = self._uses_penalty or "penalty" in call.inputs
        if self.solver == "auto":
            default = next(iter(self._depths))
            return default if is_denoising and not (uses_penalty and default == "fista") else "admm"
        if self.solver in ("fista", "chambolle") and (uses_penalty or not is_denoising):
            raise ValueError(f"solver={self.solver!r} takes no operator or penalty; use 'admm' or 'chambolle-pock'")
        return self.solver

    def _default_iterations(self, call: Call) -> int:
        method = self._method(call)
        if call.observation.operator is None and self.fidelity == "l2":
            return self._depths[method]
        return self._inverse_depth * (1 if method == "admm" else 5)

    def _solver(self, call: Call) -> Solver:
        problem, method = self._problem(call), self._method(call)
        if method in ("fista", "chambolle"):
            return (DualFista if method == "fista" else ChambolleProjection)(problem, call["step"])
        if method == "chambolle-pock" and problem.is_denoising:
            return ChambollePock(problem, call["step"], call["penalty"])
        basis = problem.observation.basis(self.boundary) if method == "admm" else None
        return self._admm(call, problem, basis)

    def _admm(self, call: Call, problem: Problem, basis: Basis | None) -> Solver:
        return Admm(problem, basis, call["step"], call["penalty"])

    def _variables_for(self, call: Call, image: Tensor) -> Any:
        problem = replace(self._problem(call), observation=Observation(image, None, image), fidelity=None)
        return best_auxiliaries(self._admm(call, problem, None))

    def _energy(self, call: Call, image: Tensor, variables: Any) -> Tensor:
        problem = self._problem(call)
        if problem.unknowns == 1:
            return problem.energy((image,))
        state = variables or self._variables_for(call, image)
        x = (image, *state.primal[1:])
        # The auxiliaries sit on kinks of the norms, where only the multipliers know the image's gradient.
        linear = torch.stack([sample_dot(y, term(x)) for term, y in zip(problem.terms, state.dual, strict=False)]).sum(
            0
        )
        regulariser = replace(problem, fidelity=None).energy((image.detach(), *x[1:]))
        return regulariser + (linear - linear.detach()) + call.observation.misfit(image, self.fidelity)

    def _report(self, call: Call, solver: Any, outcome: Outcome) -> dict[str, Tensor]:
        if self._unknowns > 1 or call.observation.operator is not None:
            return {}
        with torch.no_grad():
            return {"gap": duality_gap(self._problem(call), outcome.image, outcome.state.dual)}
