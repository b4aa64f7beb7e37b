"""The options of layers that fit an image to measurements: the data term, its weights, and bounds."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Unpack, get_args

import torch
from torch import Tensor, nn

from .._utils.parameters import NON_NEGATIVE, POSITIVE, REAL, Declaration, Extent, PerIteration, Value, learned_names
from .._utils.tensors import per_sample, rows
from .._utils.waiting import can_check, first_where, holds_anywhere
from ..operators.generic import OperatorLike
from ..operators.spectral import Basis
from ..problems.data_terms import LEAST_SQUARES, DataTerm, HuberTerm, LeastAbsolute, Poisson
from ..problems.problem import Problem
from ..problems.terms import Term
from ..prox.misfits import Box
from ..solvers.convex.admm import Admm
from .call import WITHOUT_DATA, Call
from .grid_layer import GridLayer
from .options import Bounds, Fidelity, FidelityName, GridOptions, checked_bounds

# Parameters of the measurements, with their ranges. They are stored only if given, so other state dicts still load.
_OF_DATA = {"data_weight": NON_NEGATIVE, "background": REAL}
# The noise level that default weights suit. Larger residuals are outliers.
_DATA_THRESHOLD = 0.1
_COUNT_ROUNDINGS = 4
_BOUND = Declaration(REAL, Extent.PIXEL, of_model=False)
# The names under which bounds that learn are registered.
_ENDS = ("bounds_low", "bounds_high")
_FIXED_TERMS = {"l2": LEAST_SQUARES, "l1": LeastAbsolute(), "poisson": Poisson()}


class RestorationLayer(GridLayer):
    """A layer with a choice of data terms, weights on the measurements, a background and bounds.

    Attributes:
        fidelities: the named data terms that the model can take, default first.
    """

    fidelities: tuple[str, ...] = get_args(FidelityName)

    def __init__(
        self,
        *,
        fidelity: Fidelity = "l2",
        data_threshold: Value | None = None,
        data_weight: Value | None = None,
        background: Value | None = None,
        bounds: Annotated[Bounds | None, checked_bounds] = None,
        **options: Unpack[GridOptions],
    ) -> None:
        super().__init__(**options)
        self.fidelity = fidelity
        self.bounds = bounds
        if data_threshold is not None and fidelity != "huber":
            raise ValueError(f"data_threshold belongs to fidelity='huber', not to {fidelity!r}")
        self._of_data = {"data_threshold": data_threshold, "data_weight": data_weight, "background": background}

    @classmethod
    def narrowed_options(cls) -> Mapping[str, tuple[object, ...]]:
        return {**super().narrowed_options(), "fidelity": cls.fidelities}

    def apply_options(self) -> None:
        if self.fidelity == "huber" and "data_threshold" not in self.declared:
            raise AttributeError("fidelity='huber' has a parameter that this layer lacks; build a new layer with it")
        if "background" in self.declared:
            self._declaration("background").check("background", self.value_of("background"))
        for name, end in zip(_ENDS, self.bounds or (None, None), strict=True):
            self._parameters.pop(name, None)
            if isinstance(end, nn.Parameter):
                self.register_parameter(name, end)
        super().apply_options()

    def _load_from_state_dict(self, state: dict[str, object], prefix: str, *arguments: object) -> None:
        self.take_choices(state, prefix)
        for name in _OF_DATA.keys() - self.declared.keys():
            if isinstance(stored := state.get(f"{prefix}{name}_start"), Tensor):
                like = next(iter(self.parameter_slots().values())).shift
                self.declare(name, stored.to(like.device), self._declaration(name).range, Extent.FREE, of_model=False)
        # Release 0.2 did not store learned bounds.
        for name in self._parameters.keys() & _ENDS:
            state.setdefault(prefix + name, self._parameters[name])
        super()._load_from_state_dict(state, prefix, *arguments)

    def finish(self) -> None:
        given = self._of_data
        del self._of_data
        for name, value in given.items():
            if isinstance(value, PerIteration) and name in _OF_DATA:
                raise ValueError(f"{name} describes the data, so it cannot change from step to step; give one value")
            if value is None and name in _OF_DATA and name in learned_names(self.to_learn):
                raise ValueError(f"learning {name} needs a value to start from; add {name}=...")
        if self.fidelity == "huber":
            threshold = _DATA_THRESHOLD if given["data_threshold"] is None else given["data_threshold"]
            self.declare("data_threshold", threshold, POSITIVE, Extent.FREE)
        for name in _OF_DATA:
            if (value := given[name]) is not None:
                self.declare(name, value, self._declaration(name).range, Extent.FREE, of_model=False)
        super().finish()

    def _declaration(self, name: str) -> Declaration:
        valid = NON_NEGATIVE if self.fidelity == "poisson" else _OF_DATA[name]
        return Declaration(valid, Extent.FREE, of_model=False)

    def call_keywords(self) -> list[str]:
        return [*super().call_keywords(), *_OF_DATA, "bounds"]

    def bind(self, f: Tensor, operator: OperatorLike, parameters: dict[str, object]) -> Call:
        if WITHOUT_DATA in parameters:
            return super().bind(f, operator, parameters)
        others = dict(parameters)
        of_data = {name: others.pop(name, None) for name in _OF_DATA}
        stored = self.bounds and [getattr(self, name, end) for name, end in zip(_ENDS, self.bounds, strict=True)]
        bounds = checked_bounds("bounds", others.pop("bounds", stored))
        call = super().bind(f, operator, others)
        weight, background = (self._of_measurements(call, name, given) for name, given in of_data.items())
        if call.start.is_complex() and bounds is not None:
            raise TypeError(f"bounds need a real image, got {call.start.dtype}; leave them out")
        if self.fidelity == "poisson":
            _check_counts(call.data, weight)
        if weight is not None or background is not None:
            call.observation = call.observation.qualified(weight, background)
        call.box = self._box(call, bounds)
        if call.box is not None and call.observation.operator is not None:
            call.observation = replace(call.observation, start=call.box(call.start))
        return call

    def _of_measurements(self, call: Call, name: str, given: object) -> Tensor | None:
        if isinstance(given, PerIteration):
            raise ValueError(f"{name} describes the data, so it cannot change from step to step; give one value")
        value = call.values.get(name) if given is None else call.checked(name, given, self._declaration(name))
        if value is not None:
            call.values[name] = call.per_measurement(name, value)
        return call.values.get(name)

    def _box(self, call: Call, bounds: Bounds | None) -> Box | None:
        low, high = (None if end is None else call.parameter("bounds", end, _BOUND) for end in bounds or (None, None))
        if self.fidelity == "poisson":
            if high is not None and can_check(high) and holds_anywhere(high < 0):
                raise ValueError(f"bounds={bounds!r} leave no value, since fidelity='poisson' needs u ≥ 0")
            low = call.start.new_zeros((1,) * call.start.ndim) if low is None else low.clamp(min=0)
        return None if low is None and high is None else Box(low, high)

    def data_term(self, call: Call) -> DataTerm:
        """What `fidelity` stands for."""
        if not call.has_data_term:
            return LEAST_SQUARES
        if self.fidelity == "huber":
            return HuberTerm(call.per_measurement("data_threshold", call["data_threshold"]))
        return self.fidelity if isinstance(self.fidelity, DataTerm) else _FIXED_TERMS[self.fidelity]

    @property
    def is_least_squares(self) -> bool:
        """Whether the data term is a sum of squares."""
        return self.fidelity.is_least_squares if isinstance(self.fidelity, DataTerm) else self.fidelity == "l2"

    def data_powers(self) -> dict[str, float] | None:
        """The `intensity_powers` of a regulariser that is proportional to the image, beside this data term."""
        if not isinstance(self.fidelity, str):
            return None
        degree = 1 if self.fidelity in ("l1", "poisson") else 2
        return dict.fromkeys(self.strength_parameters, degree - 1) | {
            "data_threshold": 1,
            "energy": degree,
            "gap": degree,
        }

    def compares_differences(self) -> bool:
        """Whether the data term depends on Au − f alone."""
        return isinstance(self.fidelity, str) and self.fidelity != "poisson"

    def needs_splitting(self, call: Call) -> bool:
        """Whether the data term or the bounds are beyond a solver for smooth least squares."""
        return not self.is_least_squares or call.box is not None

    def split_solver(self, call: Call, terms: list[Term], basis: Basis | None) -> Admm:
        """ADMM for these terms, with this call's data term and bounds."""
        one = call.start.real.new_ones(())
        return Admm(Problem(call.observation, terms, 1, self.data_term(call), call.box), basis, one, one)

    def misfit(self, call: Call, image: Tensor) -> Tensor:
        """The data term's value for each sample."""
        return call.observation.misfit(image, self.data_term(call))


def _check_counts(counts: Tensor, weight: Tensor | None) -> None:
    if counts.is_complex():
        raise TypeError(f"fidelity='poisson' needs real counts, got {counts.dtype}; use fidelity='l2'")
    if not can_check(counts):
        return
    counted = counts.detach() if weight is None else counts.detach() * (weight > 0)
    # Data that an FFT has blurred may be negative by a rounding.
    slack = _COUNT_ROUNDINGS * torch.finfo(torch.float32).eps * per_sample(rows(counted.nan_to_num()).amax(1), counted)
    if holds_anywhere(is_negative := counted < -slack):
        raise ValueError(
            f"fidelity='poisson' needs counts that are not negative, got {first_where(is_negative, counted):g}; "
            "pass the raw counts and give what was subtracted as background=, or clamp them at 0"
        )
