"""The interface that every layer shares."""

import functools
import inspect
import warnings
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, ClassVar, Never

import torch
from torch import Tensor, nn

from .._utils.checks import floating, optional_count
from .._utils.devices import default_device, widest
from .._utils.internals import eagerly, is_beyond_compiler, is_exporting
from .._utils.meta import restore_from_meta, send_to_meta
from .._utils.parameters import (
    REAL,
    Declaration,
    Extent,
    Learn,
    Parametrised,
    PerIteration,
    ScratchBuffers,
    learned_names,
)
from .._utils.tensors import carries_derivative, is_readable, leaves, needs_gradients, tree_map, widened
from .._utils.tracing import as_leaf, refuse_symbolic_sizes
from .._utils.waiting import can_wait_for, checks_may_wait
from ..backends.dispatch import check_backend
from ..engine.loop import Watch
from ..engine.run import run
from ..engine.schedule import Scheduled
from ..engine.solver import Depth, Outcome, Settings, Solver
from ..engine.stopping import Progress
from ..operators.generic import OperatorLike, as_operator
from ..operators.per_sample import tensors_of
from ..solution import Solution, State, Units
from .call import AS_TEMPLATE, WITHOUT_BORDER, WITHOUT_DATA, Call, autocast_dtype, full_precision, valid_pixels
from .choices import StoresChoices, as_text
from .depth import DEFAULT_TOL, ends_at_minimiser, open_depth, scheduled_depth
from .description import Option, full_signature, options_of, options_section
from .misreads import warn_if_chaotic, warn_if_unconverged, warn_of_misreads
from .opaque import called_opaquely, new_handle
from .options import Backend, GradientMethod, OptionalCount, Tolerance
from .precision import fitting_units, has_faint_measurements, outgrown_samples, rescaled
from .rebuilding import is_parameter, is_settable, set_in_place
from .warm_start import fingerprint, resumed

# Among the choices in a state dict, the names of the parameters that have a value for each step.
_SCHEDULED = "PerIteration"
_PARTS = ("image", "cartoon", "texture")
_IMAGE_FIELDS = (*_PARTS, "edges", "mask", "level_sets")


def refuse_data_options(options: Mapping[str, object]) -> None:
    for name in ("operator", "data_weight", "background", "bounds"):
        if options.get(name) is not None:
            raise TypeError(
                f"{name} describes measurements, of which a regulariser has none; to leave out pixels, pass mask="
            )


def _without_values(layer: "Layer", arguments: tuple, keywords: dict[str, object]) -> dict[str, Any]:
    """A constructor's arguments by name. Those of parameters, which the layer keeps up to date, are `...`."""
    first = next(iter(layer.described_options.values())).parameter
    is_variadic = first.kind is first.VAR_POSITIONAL
    given = {first.name: arguments} if is_variadic else dict(zip(layer.described_options, arguments, strict=False))
    slots = layer.parameter_slots()
    named = {name: value for name, value in (given | keywords).items() if name != "learn"}
    return {name: ... if name in slots and not isinstance(x, str | None) else x for name, x in named.items()}


def _finishing(constructor: Callable[..., None]) -> Callable[..., None]:
    """`constructor`, followed by `finish` once the most derived class has declared its parameters."""

    @functools.wraps(constructor)
    def construct(self: "Layer", *arguments: object, **keywords: object) -> None:
        if type(self).__init__ is not construct:
            return constructor(self, *arguments, **keywords)
        # Constructors compute with their arguments, and `reset_parameters` needs the results.
        is_meta = default_device().type == "meta"
        with torch.device("cpu") if is_meta else nullcontext():
            constructor(self, *arguments, **keywords)
            self.finish()
        # A user's constructor may take things that cannot be pickled.
        if str(constructor.__module__).startswith("tvtorch."):
            self.built_with = _without_values(self, arguments, keywords)
        if is_meta:
            send_to_meta(self)

    return construct


class Layer(StoresChoices, Parametrised):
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
        differentiates_in_double: whether it computes in float64 when gradients are needed.
        takes_symbolic_sizes: whether it can be exported for images of any size.
        call_inputs: the names of tensors that a call may bring besides parameters, found in `call.inputs`.
        strength_parameters: those that the regulariser is proportional to, together. `prox` scales them.
        discrete_parameters: those that act through choices, as of edges, which their gradient does not see.
        directions: how many maps a per-direction weight has, if it may have them.
        shown_options: the attributes that `repr` shows even at their defaults.
        papers_symbols: for arguments that someone may copy from the model's paper, what to give in their place.
    """

    spatial_dims: int = 2
    is_global = False
    takes_operator = True
    takes_complex = True
    has_minimiser = True
    least_precision = torch.float32
    takes_any_precision = False
    differentiates_in_double = False
    takes_symbolic_sizes = True
    call_inputs: tuple[str, ...] = ()
    strength_parameters: tuple[str, ...] = ("weight",)
    discrete_parameters: tuple[str, ...] = ()
    directions: int | None = None
    shown_options: tuple[str, ...] = ()
    papers_symbols: ClassVar[Mapping[str, str]] = {}
    # deepinv asks a prior whether calling it gives its value. Calling a layer restores an image instead.
    explicit_prior = False
    # For `learning.tune`, which builds the layer anew to change an option that is fixed.
    built_with: dict[str, Any] | None = None
    described_options: ClassVar[Mapping[str, Option]] = {}

    def __init__(
        self,
        *,
        learn: Learn = False,
        iterations: OptionalCount = None,
        tol: Tolerance = None,
        grad: GradientMethod = "auto",
        backend: Backend = "auto",
        **unknown: Never,
    ) -> None:
        super().__init__()
        name = type(self).__name__
        for key in unknown:
            remedy = self.papers_symbols.get(key, f"see help({name})")
            raise TypeError(f"{name} has no option {key!r}; {remedy}")
        # Until `finish` deletes this, the layer counts as being built.
        self.to_learn = learn if isinstance(learn, bool) else learned_names(learn)
        self.handle = new_handle(self)
        self.iterations = iterations
        self.tol = tol
        self.grad = grad
        self.backend = backend

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.described_options = options_of(cls)
        # Editors would take a plain assignment for the constructor, and lose sight of the real one.
        setattr(cls, "__init__", _finishing(inspect.unwrap(cls.__init__)))  # noqa: B010
        signature = vars(cls.__init__)["__signature__"] = full_signature(cls)
        cls.__doc__ = cls.__doc__ and inspect.cleandoc(cls.__doc__) + options_section(cls, signature)

    @classmethod
    def narrowed_options(cls) -> Mapping[str, tuple[object, ...]]:
        """For options that this layer limits, the values that it takes, default first; none if it lacks the option."""
        return {}

    def finish(self) -> None:
        """Runs by itself after the constructor: checks the options against the model, and starts the learning."""
        self.apply_options()
        self.mark_learned(self.to_learn)
        del self.to_learn

    def apply_options(self) -> None:
        """Check the options against each other, and derive what follows from them. It runs again when one is set."""
        if self.grad == "implicit" and not self.has_minimiser:
            name = type(self).__name__
            raise ValueError(f"grad='implicit' needs a convex or smooth model, which {name} is not; use 'checkpoint'")
        scheduled_depth(self.schedule_lengths(), self.iterations, self.tol, self.grad)

    def __setattr__(self, name: str, value: object) -> None:
        option = self.described_options.get(name)
        if option is not None and option.check is not None:
            value = option.check(name, value)
        is_built = "declared" in vars(self) and "to_learn" not in vars(self)
        if option is None or not is_built or name in self.parameter_slots():
            return super().__setattr__(name, value)
        before = getattr(self, name, None)
        is_read = name in vars(self) or name in self._modules or before is not None
        is_fixed = option.is_fixed or option.check is None
        if not is_read or (is_fixed and before is not value and before != value):
            raise AttributeError(
                f"{name} is fixed when a {type(self).__name__} is built, so setting it would have no effect; "
                f"build a new layer with {name}=..., and load this one's state_dict into it"
            )
        super().__setattr__(name, value)
        try:
            self.apply_options()
        except Exception:
            super().__setattr__(name, before)
            self.apply_options()
            raise

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state)
        self.handle = new_handle(self)
        # A layer that was stored before an option existed gets its default.
        for name, option in self.described_options.items():
            if option.check is not None and not hasattr(self, name):
                vars(self)[name] = option.parameter.default

    def set_options(self, options: Mapping[str, Any]) -> None:
        set_in_place(self, options)

    def choose(self, options: Mapping[str, Any]) -> None:
        # The state dict has a parameter's value anyway.
        values = {name: value for name, value in options.items() if is_parameter(self, name, value)}
        self.set_options(values)
        super().choose({name: value for name, value in options.items() if name not in values})

    def choice(self, name: str) -> str:
        if is_settable(self, name):
            return super().choice(name)
        given = (self.built_with or {}).get(name, ...)
        return self.chosen.get(name, "") if given is ... else as_text(given)

    def choices(self) -> dict[str, str]:
        scheduled = [name for name, slot in self.parameter_slots().items() if slot.declaration.per_iteration]
        return super().choices() | ({_SCHEDULED: " ".join(scheduled)} if scheduled else {})

    def load_choices(self, texts: Mapping[str, str]) -> None:
        super().load_choices({name: text for name, text in texts.items() if name != _SCHEDULED})
        for owner, name in map(self.parameter_slots().__getitem__, texts.get(_SCHEDULED, "").split()):
            owner.declared[name] = replace(owner.declared[name], per_iteration=True)

    def reset_parameters(self) -> None:
        restore_from_meta(self)
        super().reset_parameters()

    def make_solver(self, call: Call) -> Solver:
        """The algorithm for this call, bound to its data and parameters."""
        raise NotImplementedError(f"{type(self).__name__} must define make_solver(call)")

    def default_iterations(self, call: Call) -> int:
        """The depth if the user sets none."""
        raise NotImplementedError(f"{type(self).__name__} must define default_iterations(call)")

    def objective(self, call: Call, image: Tensor, variables: tuple | None) -> Tensor:
        """The energy of each sample. `variables` is the solver's state if the caller passed a `Solution`."""
        raise NotImplementedError(f"{type(self).__name__} must define objective(call, image, variables)")

    def result_image(self, call: Call, outcome: Outcome) -> Tensor:
        """What calling the layer returns; by default the solver's image."""
        return outcome.image

    def minimised(self, solution: Solution) -> Tensor:
        """The image that `objective` is a function of."""
        return solution.image

    def report(self, call: Call, solver: Solver, outcome: Outcome) -> dict[str, Tensor]:
        """The model's own fields of the `Solution`."""
        return {}

    def converges(self, call: Call) -> bool:
        """Whether the solver tends to a convex model's minimiser. It then has a `residual`."""
        return False

    def deepens(self, call: Call) -> bool:
        """Whether a default call goes on until it is close to the minimiser."""
        return self.converges(call)

    def is_differentiated(self, call: Call) -> bool:
        """Whether anything that the result depends on needs a derivative."""
        if not call.observation.is_linear:
            return True  # what its function depends on shows only when it runs
        box, operator = call.box, call.observation.operator
        given = [call.data, call.start, call.init, *call.values.values(), *call.inputs.values(), *self.parameters()]
        given += [*(() if box is None else (box.low, box.high)), *(() if operator is None else tensors_of(operator))]
        return carries_derivative(*[x for x in leaves(tuple(given)) if isinstance(x, Tensor)])

    def ignores_offset(self, call: Call) -> bool:
        """Whether a constant that is added to the image's channels is only added to the result."""
        return False

    def intensity_powers(self, call: Call) -> dict[str, float] | None:
        """The powers of the image's scale with which parameters, fields and `"energy"` grow, if the result does."""
        return None

    def result_has_offset(self) -> bool:
        """Whether the image's constant is part of what a call returns."""
        return True

    def takes_nonlinear(self) -> bool:
        """Whether it can invert a `Nonlinear` operator."""
        return False

    def is_traced(self) -> bool:
        """Whether a compiler should see the steps of a default call, and not one operator for all of them."""
        return False

    def leaves_method_open(self, call: Call) -> bool:
        """Whether the user has asked for no particular solver or steps."""
        return False

    def schedule_lengths(self) -> dict[str, int]:
        """How many steps each part of the model that changes from step to step is made for."""
        slots = self.parameter_slots().items()
        return {name: len(slot.value()) for name, slot in slots if slot.declaration.per_iteration}

    def forward(self, f: Tensor, operator: OperatorLike = None, **parameters: object) -> Tensor:
        """Restore `f`, measured through `operator`. Keywords override parameters, or `iterations`, for this call.

        `init=` is a picture to start from, such as a network's estimate. Gradients reach it through the steps that run.
        """
        if isinstance(f, torch.fx.Proxy):
            return as_leaf(self, f, (operator,), parameters)
        if is_beyond_compiler():
            return eagerly(Layer.forward, self, f, operator, **parameters)
        if self._is_opaque(parameters):
            return called_opaquely(self, "forward", f, (operator,), parameters)
        autocast = autocast_dtype(f)
        with full_precision(f), self._checking(parameters):
            try:
                return self._restored(replace(self.bind(f, operator, parameters), autocast=autocast))
            except (RuntimeError, TypeError, AttributeError) as error:
                refuse_symbolic_sizes(type(self).__name__, f, self.spatial_dims, error)
                raise

    def solve(
        self,
        f: Tensor,
        operator: OperatorLike = None,
        *,
        state: State | None = None,
        callback: Callable[[int, Solution], object] | None = None,
        detach_state: bool = True,
        **parameters: object,
    ) -> Solution:
        """Like calling the layer, but returns the whole `Solution`.

        Args:
            f: the data.
            operator: how it was measured, or `None` to denoise.
            state: an earlier solution's `state`. On the same problem the run goes on exactly where it
                stopped; on a changed one it starts there with fresh momentum.
            callback: called as `callback(iteration, solution)` after every step. It puts the run on the torch path.
            detach_state: `False` keeps the returned `state` in the autograd graph, so that gradients flow from
                a later call back into this one. Both then take the torch path. It also keeps the iterates that
                a callback sees in the graph, for a loss on them. The run is then unrolled, whatever `grad` says.
            **parameters: model parameters, `iterations` or `init`, for this call.
        """
        options = {"state": state, "callback": callback, "detach_state": detach_state}
        if is_beyond_compiler():
            return eagerly(Layer.solve, self, f, operator, **options, **parameters)
        if self._is_opaque(parameters):
            return called_opaquely(self, "solve", f, (operator,), options | parameters)
        autocast = autocast_dtype(f)
        with full_precision(f), self._checking(parameters):
            call = self.bind(f, operator, parameters)
            call = replace(call, autocast=autocast, resumed_solver=getattr(state, "solver", None))
            # A state holds its variables in the units of its own call.
            call = self._in_units(call, self._fitting_units(call) if state is None else getattr(state, "units", None))
            solver = self._solver_for(call)
            mark = fingerprint(call)

            def watch(index: int, now: Progress) -> None:
                assert callback is not None
                with torch.no_grad() if detach_state else nullcontext():
                    image, residual = solver.image(now.state), now.residual
                    outcome = Outcome(image, now.state, now.iterations, now.converged, residual=residual)
                    callback(index, self._solution(call, solver, outcome, mark, detach_state))

            start = None if state is None else resumed(state, solver, mark)
            settings = self._settings(call, solver, keeps_state=True)
            measures = settings.measures or self.converges(call)
            settings = replace(settings, differentiates_state=not detach_state, measures=measures)
            if callback is not None and not detach_state:
                # Only the steps themselves have a gradient for each iterate.
                settings = replace(settings, grad="unroll")
            outcome = self._run(call, solver, settings, start, None if callback is None else watch)
            return self._solution(call, solver, outcome, mark, detach_state)

    def energy(self, u: Tensor | Solution, f: Tensor, operator: OperatorLike = None, **parameters: object) -> Tensor:
        """The objective of `u` for the data `f`, with shape `(B,)`.

        Where a model has more unknowns than the image, a `Solution` supplies them. Given only an image,
        convex models minimise over them, and a `Blur` with no `boundary` mirrors the picture at its border.
        """
        with full_precision(f):
            image = self.minimised(u) if isinstance(u, Solution) else floating("u", u)
            # Under a `Nonlinear` operator, only a start shows the picture's shape.
            is_linear = operator is None or as_operator(operator, f, self.spatial_dims).is_linear
            parameters = parameters if is_linear else {"init": image} | parameters
            call = self.bind(
                f, operator, parameters if isinstance(u, Solution) else parameters | {WITHOUT_BORDER: True}
            )
            call = self._in_units(call, u.state.units if isinstance(u, Solution) else None)
            variables = u.state.variables if isinstance(u, Solution) else None
            if call.is_empty:
                return call.start.real.new_zeros(0)
            image = call.aligned_input("u", image, call.start.shape[1])
            image = image if call.units is None else call.units.of_image(image)
            if call.margins:
                image = call.with_margins_of(self._whole_scene(call, variables), image)
            return self._as_asked(call, "energy", self.objective(call, image, variables))

    def regularization(self, x: Tensor, mask: Tensor | None = None, **parameters: object) -> Tensor:
        """The regulariser of `x`, weight included, with shape `(B,)`. The data term and its options play no part.

        `mask` is true at the valid pixels. A difference counts only if all of its pixels are valid.
        """
        refuse_data_options(parameters)
        with full_precision(x):
            known = None if mask is None else valid_pixels(mask, x)
            call = self.bind(
                x if known is None else self._level_in_holes(x, known), None, parameters | {WITHOUT_DATA: True}
            )
            if call.is_empty:
                return call.start.real.new_zeros(0)
            image = call.data
            if known is None:
                return self.objective(call, image, None)
            call.known = known.reshape(image.shape)
            return self.objective_where_known(call, image, call.known)

    def _level_in_holes(self, x: Tensor, known: Tensor) -> Tensor:
        """A model may compare patches or look for edges. Next to zeros, what it found would depend on the offset."""
        space = tuple(range(-min(self.spatial_dims, x.ndim), 0))
        values = torch.where(known, x, 0)
        mean = (widened(values).sum(space, keepdim=True) / known.sum(space, keepdim=True).clamp(min=1)).to(x.dtype)
        return torch.where(known, values, mean)

    def objective_where_known(self, call: Call, image: Tensor, known: Tensor) -> Tensor:
        """The regulariser of an image that holds its mean where it is not `known`."""
        raise ValueError(f"{type(self).__name__} cannot leave pixels out; for mask=, use TVLoss or HessianTVLoss")

    def _whole_scene(self, call: Call, variables: tuple | None) -> Tensor:
        if variables is None:
            raise ValueError(
                "with boundary='unknown' the energy also depends on the scene beyond the frame; "
                "pass the Solution of layer.solve in place of its image"
            )
        return self._solver_for(call).image(variables)

    def prox(self, x: Tensor, *ignored: object, gamma: Tensor | float = 1.0) -> Tensor:
        """Denoise `x` with the regulariser multiplied by `gamma`: a number, one per sample, or a map.

        This is the proximal map that deepinv asks of a prior, so a layer can be passed as one. What else deepinv
        passes is ignored, as its own total variation does.
        """
        if self._is_opaque({}):
            return called_opaquely(self, "prox", x, (), {"gamma": gamma})
        autocast = autocast_dtype(x)
        with full_precision(x), self._checking({}):
            call = replace(self.bind(x, None, {}), autocast=autocast)
            slots = self.parameter_slots()
            extents = [slots[name].declaration.extent for name in self.strength_parameters if name in slots]
            finest = Declaration(REAL, max(min([*extents, Extent.PIXEL]), Extent.SAMPLE), of_model=True)
            gamma = torch.as_tensor(gamma)
            is_per_sample = gamma.ndim != call.start.ndim - 1 and gamma.shape[1:].numel() == 1
            factor = call.parameter("the strength", gamma.flatten() if is_per_sample else gamma, finest)
            return self._restored(call.scaled(self.strength_parameters, factor))

    def as_prior(self) -> nn.Module:
        """This layer as a `deepinv.optim.Prior`, which also has the regulariser's value and gradient."""
        from .deepinv_prior import LayerPrior

        return LayerPrior(self)

    def call_keywords(self) -> list[str]:
        """The names that a call may bring besides the operator."""
        return [*self.parameter_slots(), *self.call_inputs, "iterations", "init"]

    def bind(self, f: Tensor, operator: OperatorLike, parameters: dict[str, object]) -> Call:
        """The checked arguments of one call, with every parameter at the value that it has there."""
        name = type(self).__name__
        if operator is not None and not self.takes_operator:
            raise ValueError(f"{name} takes no operator; restore the image first, for example with TV")
        if not self.takes_symbolic_sizes:
            refuse_symbolic_sizes(name, f, self.spatial_dims)
        is_double = self.differentiates_in_double and needs_gradients(f, *self.parameters(), *parameters.values())
        precision = torch.float64 if is_double else self.least_precision
        solves_for_border = WITHOUT_BORDER not in parameters
        call = Call.of(f, operator, self.spatial_dims, precision, solves_for_border, parameters.get("init"))
        if not (call.observation.is_linear or self.takes_nonlinear()):
            raise ValueError(f"{name} cannot invert a Nonlinear measurement; use TV, TGV, Ridge or a Model")
        depth = optional_count("iterations", parameters.get("iterations")) or self.iterations
        call.outgrown = outgrown_samples(call, self.tol or DEFAULT_TOL * (depth is None))
        parts = self, call.observation.operator or self
        may_widen = call.outgrown is not None and all(part.takes_any_precision for part in parts)
        if widest(f.device) == torch.float64 and (may_widen or has_faint_measurements(call)):
            call = Call.of(f, operator, self.spatial_dims, torch.float64, solves_for_border)
        if call.start.is_complex() and not self.takes_complex:
            raise TypeError(f"{name} needs real images, got {f.dtype}; pass real and imaginary parts as channels")
        slots = self.parameter_slots()
        for key in parameters:
            if key not in slots and key not in (
                *self.call_inputs,
                "iterations",
                "init",
                WITHOUT_DATA,
                WITHOUT_BORDER,
                AS_TEMPLATE,
            ):
                raise TypeError(f"{name} has no parameter {key!r}; it takes {[*slots, *self.call_inputs]}")
        for key, slot in slots.items():
            call.bind_parameter(key, slot, parameters.get(key))
        call.inputs.update({key: parameters.get(key) for key in self.call_inputs})
        call.depth = depth
        call.init = None if parameters.get("init") is None else call.estimate("init", parameters["init"])
        call.has_data_term = WITHOUT_DATA not in parameters
        return call

    def solver_name(self, call: Call, outcome: Outcome) -> str | None:
        """The value of `solver=` for what has run, if the layer has that option."""
        return vars(self).get("solver")

    def _is_open(self, parameters: Mapping[str, object]) -> bool:
        """Whether a call with these keywords leaves its number of steps to the layer."""
        is_scheduled = self.schedule_lengths() or any(isinstance(x, PerIteration) for x in parameters.values())
        return self.tol is not None or not (parameters.get("iterations") or self.iterations or is_scheduled)

    def _is_opaque(self, parameters: Mapping[str, object]) -> bool:
        """Whether a compiler is tracing a call that has to look at its values."""
        is_compiled = torch.compiler.is_dynamo_compiling() and not (is_exporting() or is_beyond_compiler())
        return is_compiled and AS_TEMPLATE not in parameters and self._is_open(parameters) and not self.is_traced()

    def _checking(self, parameters: Mapping[str, object]) -> AbstractContextManager[None]:
        return nullcontext() if torch.compiler.is_compiling() else checks_may_wait(self._is_open(parameters))

    def _fitting_units(self, call: Call) -> Units | None:
        # A user's subclass may have changed the model that these methods describe.
        if call.outgrown is None or not call.observation.is_linear or not type(self).__module__.startswith("tvtorch."):
            return None
        may_shift, may_scale = self.ignores_offset(call), self.intensity_powers(call) is not None
        return fitting_units(call, may_shift, may_scale) if may_shift or may_scale else None

    def _in_units(self, call: Call, units: Units | None) -> Call:
        return call if units is None else rescaled(call, units, self.intensity_powers(call) or {})

    def _as_asked(self, call: Call, name: str, value: Tensor) -> Tensor:
        """A result of that name in the caller's units and, if it is an image, in the input's form."""
        if call.units is not None and name in _PARTS:
            has_offset = name == "cartoon" or (name == "image" and self.result_has_offset())
            value = call.units.undone(value, has_offset=has_offset)
        elif call.units is not None and name in (powers := self.intensity_powers(call) or {}):
            value = call.units.undone(value, powers[name])
        return call.as_given(value) if name in _IMAGE_FIELDS else value[: 0 if call.is_empty else None]

    def _solver_for(self, call: Call) -> Solver:
        of_parts = {name: length for name, length in self.schedule_lengths().items() if name not in call.values}
        lengths = of_parts | {name: len(values) for name, values in call.schedules.items()}
        steps = scheduled_depth(lengths, call.depth, self.tol, self.grad)
        if steps is None:
            return self.make_solver(call)
        return Scheduled([self.make_solver(call.at_step(index)) for index in range(steps)])

    def _settings(self, call: Call, solver: Solver, keeps_state: bool) -> Settings:
        fixed = len(solver) if isinstance(solver, Scheduled) else call.depth
        if fixed is None:
            depth = open_depth(
                self.default_iterations(call), self.tol, solver, self.deepens(call) and can_wait_for(call.data)
            )
        else:
            depth = Depth(fixed, self.tol)
        is_at_minimiser = (
            ends_at_minimiser(depth, is_capped=fixed is not None) and self.converges(call) and can_wait_for(call.data)
        )
        is_implicit = is_at_minimiser and not solver.has_exact_derivative and self.is_differentiated(call)
        return Settings(
            *depth,
            grad=self.grad if self.grad != "auto" else "implicit" if is_implicit else "unroll",
            backend=self.backend,
            keeps_state=keeps_state,
            contrast=call.observation.unit,
            margins=call.margins,
            # The implicit gradient is wrong away from the minimiser, and the residual tells.
            measures=self.grad == "implicit" and torch.is_grad_enabled() and is_readable(call.data),
            is_open=fixed is None and self.leaves_method_open(call),
            replay=ScratchBuffers(self),
        )

    def _run(
        self, call: Call, solver: Solver, settings: Settings, start: tuple | None = None, watch: Watch | None = None
    ) -> Outcome:
        name = type(self).__name__
        warn_of_misreads(call, name)
        check_backend(call.data, self.backend)
        if call.init is not None:
            if start is not None:
                raise ValueError("init= and state= both say where to start; leave one out")
            start = solver.started_at(call.init)
        outcome = run(solver, settings, start, watch)
        if self.backend == "triton" and outcome.fallback is not None and "Triton kernel" not in outcome.fallback:
            warnings.warn(f"{name} runs without backend='triton': {outcome.fallback}", stacklevel=3)
        warn_if_unconverged(name, outcome, settings, self.tol)
        warn_if_chaotic(name, solver, outcome, settings)
        return outcome

    def _restored(self, call: Call) -> Tensor:
        call = self._in_units(call, self._fitting_units(call))
        solver = self._solver_for(call)
        outcome = self._run(call, solver, self._settings(call, solver, keeps_state=False))
        return self._as_asked(call, "image", self.result_image(call, outcome))

    def _solution(self, call: Call, solver: Solver, outcome: Outcome, mark: Tensor, detach_state: bool) -> Solution:
        last = solver.at(-1)
        fields: dict[str, Any] = {
            "image": self.result_image(call, outcome),
            "iterations": outcome.iterations,
            "converged": outcome.converged & (self.tol is not None),
            **({} if outcome.residual is None else {"residual": outcome.residual}),
            **self.report(call, last, outcome),
        }
        fields = {name: self._as_asked(call, name, value) for name, value in fields.items()}
        variables = tree_map(Tensor.detach, outcome.state) if detach_state else outcome.state
        state = State(last.state_name, variables, mark, self.solver_name(call, outcome) or last.name, call.units)
        return Solution(state=state, backend=outcome.backend, fallback=outcome.fallback, **fields)

    def extra_repr(self) -> str:
        stored = {name: option for name, option in self.described_options.items() if name in vars(self)}
        changed = [name for name, option in stored.items() if option.check and not option.is_default(vars(self)[name])]
        shown = {name: getattr(self, name) for name in (*self.shown_options, *changed)}
        options = [f"{name}={value!r}" for name, value in shown.items() if value is not None]
        return ", ".join(filter(None, [super().extra_repr(), *options]))
