"""The interface that every layer shares."""

import functools
import inspect
import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from numbers import Real
from typing import Any, get_args

import torch
from torch import Tensor, nn

from .._utils.checks import choice, count, floating
from .._utils.devices import default_device, placed
from .._utils.internals import eagerly, is_beyond_compiler
from .._utils.meta import restore_from_meta, send_to_meta
from .._utils.parameters import Learn, Parametrised, PerIteration, Slot, learned_names
from .._utils.tensors import can_branch_on, is_readable, tree_map
from .._utils.tracing import as_leaf, refuse_symbolic_sizes
from ..backends.dispatch import check_backend
from ..engine.loop import Progress
from ..engine.run import run
from ..engine.schedule import Scheduled
from ..engine.solver import Outcome, Settings, Solver
from ..solution import ConvergenceWarning, Solution, State
from .call import FIXED_DEPTH, WITHOUT_DATA, Call, full_precision, valid_pixels
from .misreads import outgrows_single_precision, warn_of_misreads
from .options import Backend, ConvexOptions, DataOptions, GradientMethod, GridOptions, Options
from .settable import check_settable
from .signatures import full_signature, options_section
from .warm_start import fingerprint, resumed

_IMAGE_FIELDS = ("image", "cartoon", "texture", "edges", "mask", "level_sets")
# Without `iterations`, a run may take this many times the default depth.
_PATIENCE = 30
# A convex layer goes on past its default depth while a sample's residual is above this.
_DEFAULT_TOL = 2e-3


def refuse_data_options(options: Mapping[str, Any]) -> None:
    for name in ("operator", "data_weight", "background", "bounds"):
        if options.get(name) is not None:
            raise TypeError(
                f"{name} describes measurements, of which a regulariser has none; to leave out pixels, pass mask="
            )


def _finishing(constructor: Callable[..., None]) -> Callable[..., None]:
    """`constructor`, followed by `finish` once the most derived class has declared its parameters."""

    @functools.wraps(constructor)
    def construct(self: "Layer", *arguments: Any, **keywords: Any) -> None:
        if type(self).__init__ is not construct:
            return constructor(self, *arguments, **keywords)
        # Constructors compute with their arguments, and `reset_parameters` needs the results.
        is_meta = default_device().type == "meta"
        with torch.device("cpu") if is_meta else nullcontext():
            constructor(self, *arguments, **keywords)
            self.finish()
        if is_meta:
            send_to_meta(self)

    return construct


class Layer(Parametrised):
    """A variational model, minimised by an unrolled solver. It keeps nothing between calls.

    To state a convex model, use `Model`, or subclass `modeling.ConvexLayer`. For any other, subclass this: pass
    `**options` on to its constructor, `declare` each parameter, and define `make_solver`, `default_iterations` and
    `objective`. The attributes say what the model can take.

    Attributes:
        spatial_dims: how many of the input's last axes are space.
        is_global: whether every pixel's result depends on the whole image, which rules out tiling.
        takes_operator: whether it solves inverse problems.
        takes_complex: whether it takes complex images.
        has_minimiser: whether its solver ends at a minimiser, which `grad="implicit"` needs.
        least_precision: the least precise dtype that it computes in.
        takes_any_precision: whether it may compute in float64 where float32 cannot resolve the result.
        takes_symbolic_sizes: whether it can be exported for images of any size.
        call_inputs: the names of tensors that a call may bring besides parameters, found in `call.inputs`.
        strength_parameters: those that the regulariser is proportional to, together. `prox` scales them.
        directions: how many maps a per-direction weight has, if it may have them.
        shown_options: the attributes that `repr` shows.
    """

    spatial_dims: int = 2
    is_global = False
    takes_operator = True
    takes_complex = True
    has_minimiser = True
    least_precision = torch.float32
    takes_any_precision = False
    takes_symbolic_sizes = True
    call_inputs: tuple[str, ...] = ()
    strength_parameters: tuple[str, ...] = ("weight",)
    directions: int | None = None
    shown_options: tuple[str, ...] = ()
    # deepinv asks a prior whether calling it gives its value. Calling a layer restores an image instead.
    explicit_prior = False

    def __init__(
        self,
        *,
        learn: Learn = False,
        iterations: int | None = None,
        tol: float | None = None,
        grad: GradientMethod = "unroll",
        backend: Backend = "auto",
        **unknown: Any,
    ) -> None:
        super().__init__()
        name = type(self).__name__
        for key in unknown:
            raise TypeError(f"{name} has no option {key!r}; see help({name})")
        if tol is not None and not (isinstance(tol, Real) and 0 <= float(tol) < math.inf):
            raise ValueError(f"tol must be a non-negative number or None, got {tol!r}")
        self.iterations = None if iterations is None else count("iterations", iterations)
        self.tol = tol
        self.grad = choice("grad", grad, get_args(GradientMethod))
        self.backend = choice("backend", backend, get_args(Backend))
        self.to_learn = learn if isinstance(learn, bool) else learned_names(learn)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        own = inspect.unwrap(cls.__init__)
        constructor: Any = _finishing(own)
        signature = full_signature(cls, cls.narrowed_options())
        constructor.__signature__ = signature
        # Editors would take a plain assignment for the constructor, and lose sight of the real one.
        setattr(cls, "__init__", constructor)  # noqa: B010
        if cls.__doc__:
            cls.__doc__ = inspect.cleandoc(cls.__doc__) + options_section(
                cls, signature, [ConvexOptions, DataOptions, GridOptions, Options]
            )

    @classmethod
    def narrowed_options(cls) -> Mapping[str, tuple[Any, ...]]:
        """For options that this layer limits, the values that its signature should show, default first."""
        return {}

    def finish(self) -> None:
        """Runs by itself after the constructor: checks the options against the model, and starts the learning."""
        if self.grad == "implicit" and not self.has_minimiser:
            name = type(self).__name__
            raise ValueError(f"grad='implicit' needs a convex or smooth model, which {name} is not; use 'checkpoint'")
        self._scheduled_depth(self.schedule_lengths())
        self.mark_learned(self.to_learn)
        del self.to_learn

    def __setattr__(self, name: str, value: Any) -> None:
        is_built = "grad" in vars(self) and "backend" in vars(self) and "to_learn" not in vars(self)
        if is_built and name != "to_learn" and not name.startswith("_") and name not in self.parameter_slots():
            check_settable(self, name, value)
        super().__setattr__(name, value)

    def reset_parameters(self) -> None:
        restore_from_meta(self)
        super().reset_parameters()

    def make_solver(self, call: Call) -> Solver:
        """The algorithm for this call, bound to its data and parameters."""
        raise NotImplementedError(f"{type(self).__name__} must define make_solver(call)")

    def default_iterations(self, call: Call) -> int:
        """The depth if the user sets none."""
        raise NotImplementedError(f"{type(self).__name__} must define default_iterations(call)")

    def objective(self, call: Call, image: Tensor, variables: Any) -> Tensor:
        """The energy of each sample. `variables` is the solver's state if the caller passed a `Solution`."""
        raise NotImplementedError(f"{type(self).__name__} must define objective(call, image, variables)")

    def result_image(self, call: Call, outcome: Outcome) -> Tensor:
        """What calling the layer returns; by default the solver's image."""
        return outcome.image

    def minimised(self, solution: Solution) -> Tensor:
        """The image that `objective` is a function of."""
        return solution.image

    def report(self, call: Call, solver: Any, outcome: Outcome) -> dict[str, Tensor]:
        """The model's own fields of the `Solution`."""
        return {}

    def converges(self, call: Call) -> bool:
        """Whether the solver tends to a convex model's minimiser. It then has a `residual`."""
        return False

    def deepens(self, call: Call) -> bool:
        """Whether a default call on the CPU goes on until it is close to the minimiser."""
        return self.converges(call)

    def leaves_method_open(self, call: Call) -> bool:
        """Whether the user has asked for no particular solver or steps."""
        return False

    def schedule_lengths(self) -> dict[str, int]:
        """How many steps each part of the model that changes from step to step is made for."""
        slots = self.parameter_slots().items()
        return {name: len(slot.value()) for name, slot in slots if slot.declaration.per_iteration}

    def forward(self, f: Tensor, operator: Any = None, **parameters: Any) -> Tensor:
        """Restore `f`, measured through `operator`. Keywords override model parameters for this call."""
        if isinstance(f, torch.fx.Proxy):
            return as_leaf(self, f, (operator,), parameters)
        if is_beyond_compiler():
            return eagerly(Layer.forward, self, f, operator, **parameters)
        with full_precision(f):
            try:
                call = self.bind(f, operator, parameters)
                outcome = self._run(call, self._solver_for(call), keeps_state=False)
            except (RuntimeError, TypeError, AttributeError) as error:
                refuse_symbolic_sizes(type(self).__name__, f, self.spatial_dims, error)
                raise
            return call.as_given(self.result_image(call, outcome))

    def solve(
        self,
        f: Tensor,
        operator: Any = None,
        *,
        state: State | None = None,
        callback: Callable[[int, Solution], object] | None = None,
        detach_state: bool = True,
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
            detach_state: `False` keeps the returned `state` in the autograd graph, so that gradients flow from
                a later call back into this one. Both then take the torch path.
            **parameters: model parameters for this call.
        """
        if is_beyond_compiler():
            options = {"state": state, "callback": callback, "detach_state": detach_state}
            return eagerly(Layer.solve, self, f, operator, **options, **parameters)
        with full_precision(f):
            call = self.bind(f, operator, parameters)
            call.resumed_solver = getattr(state, "solver", None)
            solver = self._solver_for(call)
            mark = fingerprint(call)

            def watch(index: int, now: Progress) -> None:
                assert callback is not None
                outcome = Outcome(
                    solver.image(now.state), now.state, now.iterations, now.converged, residual=now.residual
                )
                callback(index, self._solution(call, solver, outcome, mark, detach_state=True))

            start = None if state is None else resumed(state, solver, mark)
            watcher = None if callback is None else watch
            outcome = self._run(
                call, solver, start, watcher, differentiates_state=not detach_state, measures=self.converges(call)
            )
            return self._solution(call, solver, outcome, mark, detach_state)

    def energy(self, u: Tensor | Solution, f: Tensor, operator: Any = None, **parameters: Any) -> Tensor:
        """The objective of `u` for the data `f`, with shape `(B,)`.

        Where a model has more unknowns than the image, a `Solution` supplies them. Given only an image,
        convex models minimise over them.
        """
        with full_precision(f):
            call = self.bind(f, operator, parameters)
            image = self.minimised(u) if isinstance(u, Solution) else floating("u", u)
            variables = u.state.variables if isinstance(u, Solution) else None
            if call.is_empty:
                return call.start.real.new_zeros(0)
            image = call.companion("u", image, call.start.shape[1])
            if call.margins:
                image = call.with_margins_of(self._whole_scene(call, variables), image)
            return self.objective(call, image, variables)

    def regularization(self, x: Tensor, mask: Tensor | None = None, **parameters: Any) -> Tensor:
        """The regulariser of `x`, weight included, with shape `(B,)`. The data term and its options play no part.

        `mask` is true at the valid pixels. A difference counts only if all of its pixels are valid.
        """
        refuse_data_options(parameters)
        with full_precision(x):
            known = None if mask is None else valid_pixels(mask, x)
            call = self.bind(x if known is None else torch.where(known, x, 0), None, parameters | {WITHOUT_DATA: True})
            if call.is_empty:
                return call.start.real.new_zeros(0)
            image = call.data
            if known is None:
                return self.objective(call, image, None)
            call.known = known.reshape(image.shape)
            return self.objective_where_known(call, image, call.known)

    def objective_where_known(self, call: Call, image: Tensor, known: Tensor) -> Tensor:
        """The regulariser of an image that is zero where it is not `known`."""
        raise ValueError(f"{type(self).__name__} cannot leave pixels out; for mask=, use TVLoss or HessianTVLoss")

    def _whole_scene(self, call: Call, variables: Any) -> Tensor:
        if variables is None:
            raise ValueError(
                "with boundary='unknown' the energy also depends on the scene beyond the frame; "
                "pass the Solution of layer.solve in place of its image"
            )
        return self._solver_for(call).image(variables)

    def prox(self, x: Tensor, *ignored: Any, gamma: Tensor | float = 1.0) -> Tensor:
        """Denoise `x` with the regulariser multiplied by `gamma`: a number or one per sample.

        This is the proximal map that deepinv asks of a prior, so a layer can be passed as one. What else deepinv
        passes is ignored, as its own total variation does.
        """
        with full_precision(x):
            call = self.bind(x, None, {})
            factor = placed(torch.as_tensor(gamma), call.start.device, call.start.real.dtype).flatten()
            scaled = call.scaled(self.strength_parameters, factor)
            outcome = self._run(scaled, self._solver_for(scaled), keeps_state=False)
            return call.as_given(self.result_image(scaled, outcome))

    def as_prior(self) -> nn.Module:
        """This layer as a `deepinv.optim.Prior`, which also has the regulariser's value and gradient."""
        from .deepinv_prior import LayerPrior

        return LayerPrior(self)

    def bind(self, f: Tensor, operator: Any, parameters: dict[str, Any]) -> Call:
        """The checked arguments of one call, with every parameter at the value that it has there."""
        name = type(self).__name__
        if operator is not None and not self.takes_operator:
            raise ValueError(f"{name} takes no operator; restore the image first, for example with TV")
        if not self.takes_symbolic_sizes:
            refuse_symbolic_sizes(name, f, self.spatial_dims)
        call = Call.of(f, operator, self.spatial_dims, self.least_precision)
        if self.takes_any_precision and outgrows_single_precision(
            call, self.tol or _DEFAULT_TOL * (self.iterations is None)
        ):
            call = Call.of(f, operator, self.spatial_dims, torch.float64)
        if call.start.is_complex() and not self.takes_complex:
            raise TypeError(f"{name} needs real images, got {f.dtype}; pass real and imaginary parts as channels")
        slots = self.parameter_slots()
        for key in parameters:
            if key not in slots and key not in (*self.call_inputs, FIXED_DEPTH, WITHOUT_DATA):
                raise TypeError(f"{name} has no parameter {key!r}; it takes {[*slots, *self.call_inputs]}")
        for key, slot in slots.items():
            _bind_parameter(call, key, slot, parameters.get(key))
        call.inputs.update({key: parameters.get(key) for key in self.call_inputs})
        call.depth = parameters.get(FIXED_DEPTH)
        call.has_data_term = WITHOUT_DATA not in parameters
        return call

    def _scheduled_depth(self, lengths: dict[str, int]) -> int | None:
        """The depth that the schedules agree on, or `None` if there are none."""
        if not lengths:
            return None
        depth = self.iterations or max(lengths.values())
        if set(lengths.values()) != {depth}:
            raise ValueError(f"there are {depth} iterations, but values for these many: {lengths}; give one per step")
        if self.tol is not None or self.grad == "implicit":
            option = "grad='implicit'" if self.tol is None else "tol"
            raise ValueError(f"{option} needs one model for all steps, but {list(lengths)} change; leave it out")
        return depth

    def _solver_for(self, call: Call) -> Solver:
        of_parts = {name: length for name, length in self.schedule_lengths().items() if name not in call.values}
        depth = self._scheduled_depth(of_parts | {name: len(values) for name, values in call.schedules.items()})
        if depth is None:
            return self.make_solver(call)
        return Scheduled([self.make_solver(call.at_step(index)) for index in range(depth)])

    def _run(
        self,
        call: Call,
        solver: Solver,
        start: Any = None,
        watch: Callable[[int, Progress], None] | None = None,
        **flags: Any,
    ) -> Outcome:
        warn_of_misreads(call, type(self).__name__)
        check_backend(call.data, self.backend)
        settings = replace(self._settings(call, solver), contrast=call.observation.unit, margins=call.margins, **flags)
        outcome = run(solver, settings, start, watch)
        if self.backend == "triton" and outcome.fallback is not None and "Triton kernel" not in outcome.fallback:
            warnings.warn(f"{type(self).__name__} runs without backend='triton': {outcome.fallback}", stacklevel=3)
        if settings.tol is not None and can_branch_on(outcome.converged):
            self._warn_if_unconverged(outcome, settings)
        return outcome

    def _settings(self, call: Call, solver: Solver) -> Settings:
        fixed = len(solver) if isinstance(solver, Scheduled) else self.iterations or call.depth
        if fixed is not None:
            return Settings(fixed, self.tol, self.grad, self.backend)
        most = self.default_iterations(call) * _PATIENCE
        depth = solver.usual_depth or self.default_iterations(call)
        settings = Settings(depth, self.tol, self.grad, self.backend, is_open=self.leaves_method_open(call))
        if self.tol is not None:
            return replace(settings, iterations=most)
        if self.deepens(call) and is_readable(call.data):
            return replace(settings, iterations=most, tol=solver.usual_tol or _DEFAULT_TOL, least=depth)
        return settings

    def _warn_if_unconverged(self, outcome: Outcome, settings: Settings) -> None:
        assert outcome.residual is not None
        # Without `tol`, the warning about NaN in the data has said it all.
        missed = outcome.residual > settings.tol if self.tol is None else ~outcome.converged  # type: ignore[operator]
        if missed.any():
            goal = "the default accuracy" if self.tol is None else f"tol={self.tol:g}"
            warnings.warn(
                f"{type(self).__name__}: {int(missed.sum())} of {len(missed)} samples did not converge to {goal} in "
                f"{settings.iterations} iterations (residual {outcome.residual.max():.1e}); raise iterations or tol",
                ConvergenceWarning,
                stacklevel=4,
            )

    def _solution(self, call: Call, solver: Solver, outcome: Outcome, mark: Tensor, detach_state: bool) -> Solution:
        last = solver.at(-1)
        fields: dict[str, Any] = {
            "image": self.result_image(call, outcome),
            "iterations": outcome.iterations,
            "converged": outcome.converged & (self.tol is not None),
            **({} if outcome.residual is None else {"residual": outcome.residual}),
            **self.report(call, last, outcome),
        }
        kept = slice(0 if call.is_empty else None)
        fields = {key: call.as_given(x) if key in _IMAGE_FIELDS else x[kept] for key, x in fields.items()}
        variables = tree_map(Tensor.detach, outcome.state) if detach_state else outcome.state
        state = State(last.state_name, variables, mark)
        return Solution(state=state, backend=outcome.backend, fallback=outcome.fallback, **fields)

    def extra_repr(self) -> str:
        defaults = {"iterations": None, "tol": None, "grad": "unroll", "backend": "auto", "spatial_dims": 2}
        names = [*self.shown_options, *(key for key, default in defaults.items() if getattr(self, key) != default)]
        shown = [f"{key}={getattr(self, key)!r}" for key in names if getattr(self, key) is not None]
        return ", ".join(part for part in (super().extra_repr(), *shown) if part)


def _bind_parameter(call: Call, name: str, slot: Slot, given: Any) -> None:
    declaration = slot.declaration
    is_schedule = declaration.per_iteration if given is None else isinstance(given, PerIteration)
    if given is None:
        value = slot.value(call.start)
    else:
        value = given.values if is_schedule else given
        if not isinstance(value, Tensor | Real | str):
            value = torch.as_tensor(value, dtype=call.start.real.dtype, device="cpu")
        declaration.check(name, value)
        call.overridden.add(name)
    if is_schedule:
        call.schedules[name] = [call.parameter(name, entry, declaration) for entry in value]
        call.values[name] = call.schedules[name][-1]
    else:
        call.values[name] = call.parameter(name, value, declaration)
