"""Data that single precision cannot resolve: large offsets and extreme scales.

A call then computes in float64. Where the device or a user's function rules that out, it changes its units instead.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from .._utils.tensors import per_sample, rows, spatial_axes
from .._utils.waiting import can_check, holds_anywhere
from ..operators.generic import FunctionOperator
from ..problems.observation import Observation
from ..prox.misfits import Box
from ..solution import Units
from .call import Call

# Beyond these magnitudes, squares meet the floors or the ceiling of single precision.
_FAINTEST = 1e-5
_BRIGHTEST = 1e12
_FAINTEST_MEASURED = 1e-3
# A solver's iterates jitter by about this many roundings of the largest value.
_JITTER = 30


def _is_checked(call: Call) -> bool:
    return call.data.real.dtype == torch.float32 and can_check(call.data)


def _peak(x: Tensor) -> Tensor:
    return rows(x.detach().abs()).amax(1)


def has_faint_measurements(call: Call) -> bool:
    """Whether an operator's gain may be so low that float32 loses the squares of AᴴA, which hold its fourth power."""
    operator = call.observation.operator
    if operator is None or not (operator.takes_any_precision or isinstance(operator, FunctionOperator)):
        return False
    return _is_checked(call) and holds_anywhere(((peak := _peak(call.data)) > 0) & (peak < _FAINTEST_MEASURED))


def is_extreme(x: Tensor) -> bool:
    """Whether float32 cannot hold the squares of `x` and of its noise. This reads the data."""
    if not x.numel():
        return False
    low, high = (torch.view_as_real(x.resolve_conj()) if x.is_complex() else x).detach().aminmax()
    peak = float(torch.maximum(-low, high))
    peak = peak if math.isfinite(peak) else float(x.detach().nan_to_num(posinf=0, neginf=0).abs().max())
    return peak > _BRIGHTEST or 0 < peak < 1 / _BRIGHTEST


def outgrown_samples(call: Call, accuracy: float) -> Tensor | None:
    """The samples whose squares float32 cannot hold, or this share of whose contrast it cannot resolve."""
    if not _is_checked(call):
        return None
    start = call.start.detach()
    values = rows(torch.stack([start.real, start.imag], 1) if start.is_complex() else start)
    low, high = values.amin(1), values.amax(1)
    peak = torch.maximum(-low, high)
    # A picture's standard deviation is about a quarter of its range.
    resolved = (high - low) * (accuracy / 4 / _JITTER / torch.finfo(torch.float32).eps)
    is_unresolved = (resolved > 0) & (resolved < peak)
    is_extreme = (peak.clamp(_FAINTEST, _BRIGHTEST) != peak) & (peak > 0) & (peak < math.inf)
    is_outgrown = is_unresolved | is_extreme
    return is_outgrown if holds_anywhere(is_outgrown) else None


def fitting_units(call: Call, may_shift: bool, may_scale: bool) -> Units:
    """The units that bring the outgrown samples to a mean of 0 and a size of about 1, and leave the others."""
    assert call.outgrown is not None
    start = call.start.detach()
    offset = torch.where(per_sample(call.outgrown & may_shift, start), start.mean(spatial_axes(start), keepdim=True), 0)
    size = _peak(start - offset)
    # Values divide by a power of two without rounding.
    return Units(offset, torch.where(call.outgrown & may_scale & (size > 0), size, 1).log2().round().exp2())


def rescaled(call: Call, units: Units, powers: Mapping[str, float]) -> Call:
    """The same problem in other units. Each of the named parameters grows with that power of the intensities."""
    given = call.observation
    scale = per_sample(units.scale, given.data)
    observation = Observation(
        (given.data - given.predict(units.offset.expand(given.start.shape))) / scale,
        given.operator,
        units.of_image(given.start),
        given.weight,
        None if given.background is None else given.background / scale,
    )

    def converted(name: str, value: Tensor) -> Tensor:
        if not powers.get(name):
            return value
        value = per_sample(value, given.data) if value.ndim <= 1 else value
        return value / per_sample(units.scale, value) ** powers[name]

    return replace(
        call,
        observation=observation,
        values={name: converted(name, value) for name, value in call.values.items()},
        schedules={name: [converted(name, value) for value in steps] for name, steps in call.schedules.items()},
        box=call.box and Box(*(end if end is None else units.of_image(end) for end in (call.box.low, call.box.high))),
        init=None if call.init is None else units.of_image(call.init),
        units=units,
    )
