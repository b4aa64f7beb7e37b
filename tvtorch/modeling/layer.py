"""The interface that every layer shares."""

import math
import warnings
from collections.abc import Callable
from numbers import Real
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._utils.checks import choice, count, floating
from .._utils.parameters import Parametrised
from .._utils.tensors import can_branch_on, leaves, sample_sum, squared, tree_map
from ..engine.loop import Progress
from ..engine.run import run
from ..engine.solver import Outcome, Settings, Solver
from ..solution import ConvergenceWarning, Solution, State
from .call import Call, full_precision
from .options import Options

_IMAGE_FIELDS = ("image", "cartoon", "texture", "edges", "mask", "level_sets")


class Layer(Parametrised):
    """A variational model, minimised by an unrolled solver. It keeps nothing between calls."""

    spatial_dims: int = 2
    # Whether every pixel's result depends on the whole image, which rules out tiling.
    is_global = False
    _inputs: tuple[str, ...] = ()
    _takes_operator = True
    _takes_complex = True
    _precision = torch.float32  # the least that the layer computes in
    _has_minimiser = True
    _directions: int | None = None  # how many maps a per-direction weight has
    _shown: ClassVar[tuple[str, ...]] = ()

    def _configure(self, options: Options) -> None:
        """Take the shared options. Constructors end with this, after declaring their parameters."""
        name = type(self).__name__
        for key in options:
            if key not in Options.__annotations__:
                raise TypeError(f"{name} has no option {key!r}; see help(tvtorch.{name})")
        iterations, self.tol = options.get("iterations"), options.get("tol")
        self.iterations = None if iterations is None else count("iterations", iterations)
        if self.tol is not None and not (isinstance(self.tol, Real) and 0 <= float(self.tol) < math.inf):
            raise ValueError(f"tol must be a non-negative number or None, got {self.tol!r}")
        self.grad = choice("grad", options.get("grad", "unroll"), ("unroll", "checkpoint", "implicit"))
        if self.grad == "implicit" and not self._has_minimiser:
            raise ValueError(f"grad='implicit' needs a convex or smooth model, which {name} is not; use 'checkpoint'")
        self.backend = choice("backend", options.get("backend", "auto"), ("auto", "torch", "compile"))
        self._learn(options.get("learn", False))

    def _solver(self, call: Call) -> Solver:
        raise NotImplementedError

    def _default_iterations(self, call: Call) -> int:
        raise NotImplementedError

    def _energy(self, call: Call, image: Tensor, variables: Any) -> Tensor:
        """The objective. `variables` is the solver's state if the caller passed a `Solution`, else None."""
        raise NotImplementedError

    def _output(self, call: Call, outcome: Outcome) -> Tensor:
        return outcome.image

    def _minimised(self, solution: Solution) -> Tensor:
        """The image that `_energy` is a function of."""
        return solution.image

    def _report(self, call: Call, solver: Any, outcome: Outcome) -> dict[str, Tensor]:
        """The model's own fields of the `Solution`."""
        return {}

    def forward(self, f: Tensor, operator: Any = None, **parameters: Any) -> Tensor:
        """Restore `f`, measured through `operator`. Keywords override model parameters for this call."""
        with full_precision(f):
            call = self._bind(f, operator, parameters)
            return call.as_given(self._output(call, self._run(call, self._solver(call), keep_state=False)))

    def solve(
        self,
        f: Tensor,
        operator: Any = None,
        *,
        state: State | None = None,
        callback: Callable[[int, Solution], object] | None = None,
        **parameters: Any,
    ) -> Solution:
        """Like calling the layer, but returns the whole `Solution`.

        Args:
            f: the data.
            operator: how it was measured, or `None` to denoise.
            state: an earlier solution's `state`. On the same problem the run goes on exactly where it
                stopped; on a changed one it starts there with fresh momentum.
            callback: called as `callback(iteration, solution)` after every step, without gradients. It puts
                the run on the torch path.
            **parameters: model parameters for this call.
        """
        with full_precision(f):
            call = self._bind(f, operator, parameters)
            solver = self._solver(call)
            fingerprint = _fingerprint(call)

            def report(index: int, now: Progress) -> None:
                assert callback is not None
                outcome = Outcome(solver.image(now.state), now.state, now.iterations, now.converged)
                callback(index, self._solution(call, solver, outcome, fingerprint))

            start = None if state is None else _resume(state, solver, fingerprint)
            outcome = self._run(call, solver, start, None if callback is None else report)
            return self._solution(call, solver, outcome, fingerprint)

    def energy(self, u: Tensor | Solution, f: Tensor, operator: Any = None, **parameters: Any) -> Tensor:
        """The objective of `u` for the data `f`, with shape `(B,)`.

        Where a model has more unknowns than the image, a `Solution` supplies them. Given only an image,
        convex models minimise over them.
        """
        with full_precision(f):
            call = self._bind(f, operator, parameters)
            image, variables = (
                (self._minimised(u), u.state.variables) if isinstance(u, Solution) else (floating("u", u), None)
            )
            if call.is_empty:
                return call.start.real.new_zeros(0)
            return self._energy(call, call.companion("u", image, call.start.shape[1]), variables)

    def _bind(self, f: Tensor, operator: Any, parameters: dict[str, Any]) -> Call:
        name, owners = type(self).__name__, self._owners()
        if operator is not None and not self._takes_operator:
            raise ValueError(f"{name} takes no operator; restore the image first, for example with TV")
        call = Call.of(f, operator, self.spatial_dims, self._precision)
        if call.start.is_complex() and not self._takes_complex:
            raise TypeError(f"{name} needs real images, got {f.dtype}; pass real and imaginary parts as channels")
        for key in parameters:
            if key not in owners and key not in self._inputs:
                raise TypeError(f"{name} has no parameter {key!r}; it takes {[*owners, *self._inputs]}")
        for key, owner in owners.items():
            value, declaration = parameters.get(key), owner._declared[key]
            if value is None:
                value = owner._value(key, call.start)
            else:
                if not isinstance(value, Tensor | Real | str):
                    value = torch.as_tensor(value, dtype=torch.float64)
                declaration.check(key, value)
                call.inputs[key] = True
            call.values[key] = call.parameter(key, value, declaration)
        call.inputs.update({key: parameters.get(key) for key in self._inputs})
        return call

    def _run(
        self,
        call: Call,
        solver: Solver,
        start: Any = None,
        report: Callable[[int, Progress], None] | None = None,
        keep_state: bool = True,
    ) -> Outcome:
        iterations = self.iterations or self._default_iterations(call) * (1 if self.tol is None else 10)
        outcome = run(solver, Settings(iterations, self.tol, self.grad, self.backend), start, report, keep_state)
        if self.tol is not None and can_branch_on(outcome.converged) and not outcome.converged.all():
            warnings.warn(
                f"{type(self).__name__}: {int((~outcome.converged).sum())} of {len(outcome.converged)} samples did not "
                f"converge to tol={self.tol:g} in {iterations} iterations; raise iterations or tol, or check for NaN",
                ConvergenceWarning,
                stacklevel=3,
            )
        return outcome

    def _solution(self, call: Call, solver: Solver, outcome: Outcome, fingerprint: Tensor) -> Solution:
        fields = {
            "image": self._output(call, outcome),
            "iterations": outcome.iterations,
            "converged": outcome.converged,
        }
        fields |= self._report(call, solver, outcome)
        kept = slice(0 if call.is_empty else None)
        fields = {key: call.as_given(x) if key in _IMAGE_FIELDS else x[kept] for key, x in fields.items()}
        return Solution(
            state=State(type(solver).__name__, tree_map(Tensor.detach, outcome.state), fingerprint), **fields
        )

    def extra_repr(self) -> str:
        defaults = {"iterations": None, "tol": None, "grad": "unroll", "backend": "auto", "spatial_dims": 2}
        names = [*self._shown, *(key for key, default in defaults.items() if getattr(self, key) != default)]
        shown = [f"{key}={getattr(self, key)!r}" for key in names if getattr(self, key) is not None]
        return ", ".join([super().extra_repr(), *shown])


def _fingerprint(call: Call) -> Tensor:
    """One number per sample that changes when its data or parameters do."""
    mark = sample_sum(squared(call.data.detach())).double()
    for value in call.values.values():
        mark = mark + (sample_sum(value.detach()) if value.ndim >= call.start.ndim else value.detach().sum())
    return mark


def _resume(state: State, solver: Solver, fingerprint: Tensor) -> Any:
    if not isinstance(state, State):
        raise TypeError(f"state must be the .state of an earlier Solution, got {type(state).__name__}")
    with torch.no_grad():
        fresh = solver.initial()
    wanted, found = ([tuple(x.shape) for x in leaves(tree)] for tree in (fresh, state.variables))
    if state.solver != type(solver).__name__ or wanted != found:
        raise ValueError(
            f"state comes from {state.solver} with shapes {found}, but this call runs {type(solver).__name__} "
            f"with shapes {wanted}; pass a state from the same kind of layer and the same input shape"
        )
    variables = tree_map(lambda given, like: given.to(like), state.variables, fresh)
    if hasattr(variables, "age"):
        variables = variables._replace(age=variables.age * (state.fingerprint.to(fingerprint) == fingerprint))
    return variables
