"""The keyword arguments that layers share, each documented here and nowhere else."""

from typing import TypedDict

from .._utils.parameters import Learn, Value
from ..operators.stencil import Spacing


class Options(TypedDict, total=False):
    """Keyword arguments of every layer.

    Attributes:
        learn: `False` (default), `True` for all model parameters, or a list of names.
        iterations: the number of steps, or their cap if `tol` is set. By default it follows from the model,
            the solver and whether there is an operator.
        tol: stop each sample once ‖uₖ − uₖ₋₁‖ / ‖uₖ‖ falls below this. `None` (default) runs a fixed depth.
        grad: `"unroll"` (default), `"checkpoint"` or `"implicit"`.
        backend: `"auto"` (default; a fused kernel where one fits), `"torch"` or `"compile"`.
    """

    learn: Learn
    iterations: int | None
    tol: float | None
    grad: str
    backend: str


class GridOptions(Options, total=False):
    """Keyword arguments of the derivative-based layers, besides those of `Options`.

    Attributes:
        boundary: `"reflect"` (default; no differences across the border) or `"periodic"`.
        norm: `"isotropic"` (default; the Euclidean norm over directions) or `"anisotropic"` (their sum).
        channels: `"independent"` (default) or `"coupled"`, which takes the norm over channels too.
        spatial_dims: 1, 2 (default) or 3.
        spacing: the distance between samples, one number or one per axis.
    """

    boundary: str
    norm: str
    channels: str
    spatial_dims: int
    spacing: Spacing


class ConvexOptions(GridOptions, total=False):
    """Keyword arguments of the convex layers, besides those of `GridOptions`.

    Attributes:
        fidelity: `"l2"` (default) for ½‖Au − f‖², or `"l1"` for ‖Au − f‖₁, which suits impulse noise.
        solver: `"fista"` (on the dual), `"chambolle-pock"`, `"admm"` (also `"split-bregman"`) or `"chambolle"`
            (his projection), as far as the layer has them. `"auto"` (default) picks the fastest for the call.
        step: a factor in (0, 1] on the largest safe step size: a number, or one per iteration.
            The default is 1, or 0.9 if learned.
        penalty: a factor on the automatic ADMM penalty, or on the first dual step of Chambolle–Pock: a
            number (default 1), or one per iteration.
    """

    fidelity: str
    solver: str
    step: Value
    penalty: Value
