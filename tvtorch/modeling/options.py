"""The keyword arguments that layers share, each documented here and nowhere else, and the types that check them."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Annotated, Literal, TypedDict, TypeVar

import torch
from torch import Tensor

from .._utils.checks import count, optional_count
from .._utils.parameters import NON_NEGATIVE, POSITIVE, Learn, Value
from .._utils.waiting import can_check, holds_anywhere
from ..operators.stencil import Spacing
from ..problems.data_terms import DataTerm

# The noise level that the layers' default parameters are meant for.
NOMINAL_NOISE = 0.1

_Type = TypeVar("_Type")
FIXED = "the constructor builds on it"
Fixed = Annotated[_Type, FIXED]
Count = Annotated[int, count]
OptionalCount = Annotated[int | None, optional_count]
Positive = Annotated[float, POSITIVE.number]
NonNegative = Annotated[float, NON_NEGATIVE.number]
Tolerance = Annotated[float | None, NON_NEGATIVE.optional_number]
Flag = Annotated[bool, lambda name, value: bool(value)]
# `Grid` checks it.
FixedSpacing = Fixed[Annotated[Spacing, lambda name, value: value]]
SYNONYMS: dict[object, str] = {"split-bregman": "admm", "out-of-focus": "disc"}
# Layers have different words for restoring the channels together. Each takes any of them for its own.
TOGETHER = ("coupled", "colour", "color")

GradientMethod = Literal["auto", "unroll", "checkpoint", "implicit"]
Backend = Literal["auto", "torch", "compile", "triton"]
Boundary = Literal["reflect", "periodic", "free"]
NormKind = Literal["isotropic", "anisotropic"]
Channels = Literal["independent", "coupled"]
Dimensions = Literal[1, 2, 3]
FidelityName = Literal["l2", "l1", "huber", "poisson"]
Fidelity = FidelityName | DataTerm
Bounds = tuple[float | Tensor | None, float | Tensor | None]
ConvexSolver = Literal[
    "auto",
    "fista",
    "chambolle-pock",
    "admm",
    "split-bregman",
    "chambolle",
    "direct",
    "condat",
    "douglas-rachford",
    "alternation",
    "proximal-gradient",
    "forward-backward",
    "uzawa",
    "continuation",
    "joint",
]


def checked_bounds(name: str, bounds: object) -> Bounds | None:
    if bounds is None:
        return None
    ends = list(bounds) if isinstance(bounds, Sequence) else []
    if len(ends) != 2 or not all(isinstance(end, Real | Tensor | None) for end in ends):
        raise TypeError(f"{name} must be (low, high), each a number, a tensor or None, got {bounds!r}")
    low, high = ends
    first, last = (
        torch.as_tensor(end) for end in (-math.inf if low is None else low, math.inf if high is None else high)
    )
    are_checked = can_check(first) and can_check(last)
    if are_checked and first.device != last.device:
        first, last = first.cpu(), last.cpu()
    if are_checked and holds_anywhere(~((first <= last) & (first < math.inf) & (last > -math.inf))):
        raise ValueError(f"{name}={bounds!r} leave no value; give (low, high) with low ≤ high")
    return None if low is None and high is None else (low, high)


class Options(TypedDict, total=False):
    """Keyword arguments of every layer.

    Attributes:
        learn: `True` for all model parameters, or a list of names.
        iterations: the number of steps, or their cap if `tol` is set. By default it follows from the model and the
            solver, and a convex model goes on from there until it has converged. A call may bring its own.
        tol: stop each sample once its distance from the solver's limit is estimated at this share of its contrast.
        grad: `"unroll"` differentiates the steps that ran, `"checkpoint"` does so in less memory, and
            `"implicit"` differentiates the minimiser. `"auto"` is the last for a convex model that runs until it has
            converged, and the first otherwise.
        backend: `"auto"` takes a fused kernel where one fits, `"torch"` never does, and `"compile"` runs
            `torch.compile` on one step. `"triton"` names the GPU kernels, which `"auto"` takes on a GPU.
    """

    learn: Learn
    iterations: int | None
    tol: float | None
    grad: GradientMethod
    backend: Backend


class GridOptions(Options, total=False):
    """Keyword arguments of the derivative-based layers, besides those of `Options`.

    Attributes:
        boundary: `"reflect"` takes no differences across the border, and `"periodic"` wraps around. Under
            `"reflect"` a second derivative sees a slope at the border as a bend. The layers with one also take
            `"free"`, which leaves out every difference that does not fit, so that a plane costs nothing there.
        norm: `"isotropic"` is the Euclidean norm over directions, and `"anisotropic"` their sum.
        channels: `"coupled"` takes the norm over channels too. `"colour"` means the same.
        spatial_dims: how many of the input's last axes are space.
        spacing: the distance between samples, one number or one per axis.
    """

    boundary: Boundary
    norm: NormKind
    channels: Channels
    spatial_dims: Dimensions
    spacing: Spacing


class DataOptions(Options, total=False):
    """Keyword arguments of the layers that fit an image to measurements, besides those of `Options`.

    Attributes:
        fidelity: the data term, in place of ½‖Au − f‖². With `r = Au + background − f`, it sums `r²/2` for `"l2"`,
            `|r|` for `"l1"`, which suits impulse noise, and for `"huber"` `r²/2` up to `data_threshold` and its
            tangent beyond. `"poisson"` is for counts: it sums `v − f·log v` with `v = Au + background`, and keeps
            `u ≥ 0`. A `modeling.DataTerm` of your own works too.
        data_threshold: for `"huber"`, the residual from which a measurement is an outlier; by default 0.1. Learnable.
        data_weight: a factor on each measurement's share of the data term: a number, one per sample, or a
            tensor that broadcasts against the data. What the data holds under a zero, NaN included, is ignored.
            A call may bring its own. Learnable by name.
        background: what was measured on top of `Au`; likewise.
        bounds: `(low, high)` for the image, each `None`, a number or a map. They hold exactly at any depth. A
            call may bring its own. An `nn.Parameter` is registered, and learns.
    """

    fidelity: Fidelity
    data_threshold: Value | None
    data_weight: Value | None
    background: Value | None
    bounds: Bounds | None


class RestorationOptions(GridOptions, DataOptions, total=False):
    """The keyword arguments of both `GridOptions` and `DataOptions`."""


class ConvexOptions(RestorationOptions, total=False):
    """Keyword arguments of the convex layers, besides those of `GridOptions` and `DataOptions`.

    Attributes:
        solver: `"auto"` picks the fastest of the layer's solvers for the call, and `Solution.solver` names it.
            The [solvers page](solvers.md) describes each.
        step: a factor in (0, 1] on the solver's step size: a number, or one per iteration. By default it is 1,
            or 0.9 if learned. At 1 the step is the largest that is proven to converge, except that FISTA's first 300
            steps are 1.3 times as long.
        penalty: a factor on the automatic ADMM penalty, or on the first dual step of Chambolle–Pock: a
            number, or one per iteration. By default it is 1.
    """

    solver: ConvexSolver
    step: Value | None
    penalty: Value | None
