"""Warns of inputs and runs that would give a wrong result without an error."""

import cmath
import warnings

import torch
from torch import Tensor

from .._utils.waiting import can_check, holds_anywhere, on_host
from ..engine.solver import Outcome, Settings, Solver
from ..solution import ConvergenceWarning
from .call import Call
from .depth import DEFAULT_TOL

# A last axis of one of these lengths looks like colour, if all others are longer than any of them.
_COLOUR_COUNTS = (1, 3, 4)


def warn_of_misreads(call: Call, layer: str) -> None:
    shape = call.start.shape[1:]
    if not torch.compiler.is_compiling() and shape[-1] in _COLOUR_COUNTS and min(shape[:-1]) > max(_COLOUR_COUNTS):
        warnings.warn(
            f"{layer} takes channels first, so it reads {tuple(shape)} as {shape[0]} channels that are {shape[-1]} "
            f"wide; if the layout is channels last, as (H, W, C), pass x.movedim(-1, {-len(shape)})",
            stacklevel=4,
        )
    if number := _not_finite(call.data):
        warnings.warn(
            f"{layer}: the input has {number} NaN or infinite values, which spread over their "
            "whole sample; to fill them in, restore it through the operator Mask(x.isfinite())",
            stacklevel=4,
        )
    for name, value in _other_tensors(call):
        if number := _not_finite(value):
            warnings.warn(
                f"{layer}: {name} has {number} NaN or infinite values, which spread over "
                "their whole sample; replace them, for example with nan_to_num",
                stacklevel=4,
            )


def _not_finite(x: Tensor) -> int:
    """How many such values `x` is seen to have. A sum finds out sooner that there are none."""
    if not can_check(x) or all(map(cmath.isfinite, on_host(x.detach().sum()))):
        return 0
    return sum(on_host((~x.isfinite()).sum()))


def _other_tensors(call: Call) -> list[tuple[str, Tensor]]:
    """The pictures that came with the call, and the operator's kernels and factors, by name."""
    if not can_check(call.data):
        return []
    named = [*call.inputs.items(), ("init", call.init)]
    for part in () if call.observation.operator is None else call.observation.operator.modules():
        named += [(f"the {name} of {type(part).__name__}", getattr(part, name, None)) for name in ("kernel", "factor")]
    return [(name, value) for name, value in named if isinstance(value, Tensor)]


def warn_if_unconverged(layer: str, outcome: Outcome, settings: Settings, tol: float | None) -> None:
    """`tol` is the user's. Without it, the warning about NaN in the data has said all about a NaN residual."""
    residual = outcome.residual
    is_implicit = settings.grad == "implicit" and outcome.image.requires_grad
    if residual is None or not (settings.tol is not None or is_implicit) or not can_check(residual):
        return
    remedy = "raise iterations or tol"
    if tol is not None:
        goal, missed = f"tol={tol:g}", ~outcome.converged
    elif settings.tol is not None:
        goal, missed = "the default accuracy", residual > settings.tol
    else:
        goal, missed = "the minimiser that grad='implicit' differentiates", residual > DEFAULT_TOL
        remedy = "raise iterations, or use grad='unroll', which is exact at any depth"
    if holds_anywhere(missed):
        samples = on_host(missed)
        warnings.warn(
            f"{layer}: {sum(samples)} of {len(samples)} samples did not converge to {goal} in "
            f"{max(on_host(outcome.iterations))} iterations (residual {max(on_host(residual)):.1e}); {remedy}",
            ConvergenceWarning,
            stacklevel=5,
        )


def warn_if_chaotic(layer: str, solver: Solver, outcome: Outcome, settings: Settings) -> None:
    """Steps that were asked to be unrolled are differentiated as they ran, however many."""
    limit = solver.longest_unrolled
    if limit is None or settings.grad == "implicit" or not outcome.image.requires_grad or torch.compiler.is_compiling():
        return
    has_stopped = settings.tol is not None and can_check(outcome.iterations)
    steps = max(on_host(outcome.iterations)) if has_stopped else settings.iterations
    if steps > limit:
        warnings.warn(
            f"{layer}: the gradient of {steps} accelerated steps can be huge and wrong in sign; "
            "use grad='implicit', or leave out iterations and grad",
            stacklevel=5,
        )
