"""Warns of inputs and runs that would give a wrong result without an error."""

import cmath
import warnings

import torch

from .._utils.tensors import can_branch_on, is_readable, rows
from ..engine.solver import Outcome, Settings, Solver
from ..operators.generic import FunctionOperator
from ..solution import ConvergenceWarning
from .call import Call
from .depth import DEFAULT_TOL

# A last axis of one of these lengths looks like colour, if all others are longer than any of them.
_COLOUR_COUNTS = (1, 3, 4)
# Beyond these magnitudes, squares meet the floors or the ceiling of single precision.
_FAINTEST = 1e-5
_BRIGHTEST = 1e12
_FAINTEST_MEASURED = 1e-3
# A solver's iterates jitter by about this many roundings of the largest value.
_JITTER = 30


def warn_of_misreads(call: Call, layer: str) -> None:
    shape = call.start.shape[1:]
    if not torch.compiler.is_compiling() and shape[-1] in _COLOUR_COUNTS and min(shape[:-1]) > max(_COLOUR_COUNTS):
        warnings.warn(
            f"{layer} takes channels first, so it reads {tuple(shape)} as {shape[0]} channels that are {shape[-1]} "
            f"wide; if the layout is channels last, as (H, W, C), pass x.movedim(-1, {-len(shape)})",
            stacklevel=4,
        )
    data = call.data.detach()
    if is_readable(data) and not cmath.isfinite(data.sum().item()) and not data.isfinite().all():
        warnings.warn(
            f"{layer}: the input has {int((~data.isfinite()).sum())} NaN or infinite values, which spread over their "
            "whole sample; to fill them in, restore it through the operator Mask(x.isfinite())",
            stacklevel=4,
        )
    for name, value in _other_tensors(call):
        if is_readable(value) and not cmath.isfinite(value.detach().sum().item()) and not value.isfinite().all():
            warnings.warn(
                f"{layer}: {name} has {int((~value.isfinite()).sum())} NaN or infinite values, which spread over "
                "their whole sample; replace them, for example with nan_to_num",
                stacklevel=4,
            )


def _other_tensors(call: Call) -> list[tuple[str, torch.Tensor]]:
    """The pictures that came with the call, and the operator's kernels and factors, by name."""
    if not is_readable(call.data):
        return []
    named = [*call.inputs.items(), ("init", call.init)]
    for part in () if call.observation.operator is None else call.observation.operator.modules():
        named += [(f"the {name} of {type(part).__name__}", getattr(part, name, None)) for name in ("kernel", "factor")]
    return [(name, value) for name, value in named if isinstance(value, torch.Tensor)]


def warn_if_unconverged(layer: str, outcome: Outcome, settings: Settings, tol: float | None) -> None:
    """`tol` is the user's. Without it, the warning about NaN in the data has said all about a NaN residual."""
    residual = outcome.residual
    is_implicit = settings.grad == "implicit" and outcome.image.requires_grad
    if residual is None or not (settings.tol is not None or is_implicit) or not can_branch_on(residual):
        return
    verdicts = {}
    if tol is not None:
        verdicts[f"tol={tol:g}", "raise iterations or tol"] = ~outcome.converged
    elif settings.tol is not None:
        verdicts["the default accuracy", "raise iterations or tol"] = residual > settings.tol
    if is_implicit and is_readable(residual):
        remedy = "raise iterations, lower tol, or use grad='unroll', which is exact at any depth"
        verdicts["the minimiser that grad='implicit' differentiates", remedy] = residual > DEFAULT_TOL
    for (goal, remedy), missed in verdicts.items():
        if missed.any():
            warnings.warn(
                f"{layer}: {int(missed.sum())} of {len(missed)} samples did not converge to {goal} in "
                f"{int(outcome.iterations.max())} iterations (residual {residual.max():.1e}); {remedy}",
                ConvergenceWarning,
                stacklevel=5,
            )


def warn_if_chaotic(layer: str, solver: Solver, outcome: Outcome, settings: Settings) -> None:
    """A fixed depth is differentiated as it ran, however long."""
    is_unrolled = settings.grad != "implicit" and settings.tol is None and outcome.image.requires_grad
    limit = solver.longest_unrolled
    if is_unrolled and limit is not None and settings.iterations > 2 * limit and not torch.compiler.is_compiling():
        warnings.warn(
            f"{layer}: the gradient of {settings.iterations} accelerated steps can be huge and wrong in sign; "
            "use grad='implicit', or leave out iterations",
            stacklevel=5,
        )


def has_faint_measurements(call: Call) -> bool:
    """Whether an operator's gain may be so low that float32 loses the squares of AᴴA, which hold its fourth power."""
    data = call.data.detach()
    if call.observation.operator is None or data.real.dtype != torch.float32 or not is_readable(data):
        return False
    operator = call.observation.operator
    peaks = rows(data.abs()).amax(1)
    is_faint = bool(((peaks > 0) & (peaks < _FAINTEST_MEASURED)).any())
    return is_faint and (operator.takes_any_precision or isinstance(operator, FunctionOperator))


def outgrows_single_precision(call: Call, accuracy: float) -> bool:
    """Whether float32 cannot hold some sample's squares, or resolve this share of its contrast. Zero asks for none."""
    start = call.start.detach()
    operator = call.observation.operator
    if (
        start.real.dtype != torch.float32
        or not is_readable(start)
        or not (operator is None or operator.takes_any_precision)
    ):
        return False
    values = rows(torch.view_as_real(start.resolve_conj()) if start.is_complex() else start)
    ends = zip(values.amin(1).tolist(), values.amax(1).tolist(), strict=True)

    def outgrows(low: float, high: float) -> bool:
        peak = max(-low, high)
        # A picture's standard deviation is about a quarter of its range.
        is_unresolved = 0 < accuracy * (high - low) / 4 < _JITTER * torch.finfo(torch.float32).eps * peak
        return is_unresolved or 0 < peak < _FAINTEST or _BRIGHTEST < peak < float("inf")

    return any(outgrows(low, high) for low, high in ends)
