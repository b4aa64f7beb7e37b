"""Models whose contours may end anywhere."""

from functools import partial
from typing import Literal, Unpack

import torch
from torch import Tensor

from ...backends.dispatch import iterated_kernel
from ...engine.solver import Settings
from ...linalg.conjugate_gradient import conjugate_gradient
from ...modeling import NON_NEGATIVE, POSITIVE, Call, Options, Outcome, Solver, Value
from ...modeling.options import Count, NonNegative
from ...problems.level_sets import GRADIENT, contours, crossings, heaviside
from ...problems.phase_field import PhaseFieldEnergy
from ...problems.regions import RegionEnergy
from ...solvers.segmentation.phase_field import PhaseField
from .base import LevelSetLayer, SegmentationLayer
from .starts import PLATEAU, circles, open_curve_start

# Both models start close to their contours, which then only need to sharpen.
_PHASE_FIELD_DEPTH = 15
_OPEN_CURVE_DEPTH = 40
# At the default smoothness, these conjugate gradient steps leave under 1% of a jump.
_JOINING_STEPS = 25
# Where ψ is above this, the model is `PiecewiseSmooth`, whose image needs no joining.
_CLOSED = 5.0


class AmbrosioTortorelli(SegmentationLayer):
    """The phase-field form of the Mumford–Shah model (Ambrosio and Tortorelli, 1990).

    Minimises `Σ |u − f|² + smoothness·v²|Du|² + length_weight·(width·|Dv|² + (1 − v)² / (4·width))`, locally, from a
    TV-denoised start. `edges` is `1 − v`; there are no regions, so no `mask`. A call may bring `edges=` as a
    start. Edges may end and meet freely, but are soft. 2-D only.

    Args:
        length_weight: a number or one per sample. Learnable.
        smoothness: the squared distance, in pixels, over which the image is smoothed. Learnable.
        width: the edges' width in pixels. Learnable.
        inner_iterations: descent steps for each of `u` and `v` in each of the `iterations` (default 15).
        **options: see `Options`.

    Examples:
        >>> AmbrosioTortorelli().solve(torch.rand(3, 16, 16)).edges.shape
        torch.Size([1, 16, 16])
    """

    is_global = False
    call_inputs = ("edges",)

    def __init__(
        self,
        length_weight: Value = 0.03,
        smoothness: Value = 9.0,
        width: Value = 0.3,
        inner_iterations: Count = 5,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(length_weight, **options)
        self.inner_iterations = inner_iterations
        self.declare("smoothness", smoothness, NON_NEGATIVE)
        self.declare("width", width, POSITIVE)

    def default_iterations(self, call: Call) -> int:
        return _PHASE_FIELD_DEPTH

    def _energy(self, call: Call) -> PhaseFieldEnergy:
        return PhaseFieldEnergy(call.data, call["length_weight"], call["smoothness"], call["width"])

    def make_solver(self, call: Call) -> PhaseField:
        edges = None if call.inputs["edges"] is None else call.aligned_input("edges", call.inputs["edges"], 1)
        return PhaseField(self._energy(call), self.inner_iterations, self.backend, edges)

    def report(self, call: Call, solver: Solver, outcome: Outcome) -> dict[str, Tensor]:
        return {"edges": (1 - outcome.state.intact).clamp(0, 1)}

    def objective(self, call: Call, image: Tensor, variables: tuple | None) -> Tensor:
        return self._energy(call).value(image, self.known_contours(variables).intact)


class FreeEndpointContours(LevelSetLayer):
    """Sharp contours that may end inside the image, such as cracks (Schaeffer and Vese, 2014).

    The curve is `{φ = 0, ψ > 0}`. The image is `u₁` where `φ > 0`, `u₂` where `φ < 0 < ψ`, and their mean elsewhere.
    The energy sums `|u − f|² + smoothness·|Du|²` over these regions, plus `length_weight·H(ψ)·|D H(φ)|` with
    `H = sigmoid(4·)`; where `ψ` is large it is that of `PiecewiseSmooth`. Descent is local, and never raises it.
    The result is then smoothed across every border of these regions but the curve, so it jumps only there.
    The solution has `edges` and `level_sets` (`φ`, `ψ`), and a call may bring `level_sets=` as a start. 2-D only.

    For thin cracks and vessels of contrast 0.2 or more, use `FreeEndpointContours(0.003, 4.0)`. It outlines both sides.

    Beyond three iterations, gradients hold the contours in place but for one last step, since the exact derivative is
    chaotic. They suit a network and `smoothness`. To find `length_weight`, use `learning.tune`.

    Args:
        length_weight: jumps above about `√(2·length_weight / √smoothness)` become contours; 0.14 by default. A
            number or one per sample. Learnable.
        smoothness: the squared distance, in pixels, over which the image is smoothed. Learnable.
        descent: `"sobolev"`, or the much slower plain `"l2"` gradient. `iterations` defaults to 40.
        start: `"auto"` follows the edges of `AmbrosioTortorelli`, `"edge-detector"` those of a band-pass, and
            `"circles"` is a grid of circles.
        closed_share: the share of `length_weight` that `φ`'s contour pays where `ψ < 0`, which calms it there.
        flatness: the strength of an infinity Laplacian that evens out `ψ`. It is not part of the energy.
        **options: see `Options`.

    Examples:
        >>> FreeEndpointContours(iterations=5).solve(torch.rand(1, 1, 16, 16)).level_sets.shape
        torch.Size([1, 2, 16, 16])
    """

    takes_symbolic_sizes = False
    discrete_parameters = ("length_weight",)
    level_set_count = 2

    def __init__(
        self,
        length_weight: Value = 0.03,
        smoothness: Value = 9.0,
        descent: Literal["sobolev", "l2"] = "sobolev",
        start: Literal["auto", "edge-detector", "circles"] = "auto",
        closed_share: NonNegative = 0.0,
        flatness: NonNegative = 0.0,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(length_weight, start, **options)
        self.descent = descent
        self.closed_share = closed_share
        self.flatness = flatness
        self.declare("smoothness", smoothness, NON_NEGATIVE)

    def region_energy(self, call: Call) -> RegionEnergy:
        return RegionEnergy(call.data, call["length_weight"], call["smoothness"], True, self.closed_share)

    def circle_start(self, call: Call) -> Tensor:
        # A contour where ψ < 0 is free of charge, and would never shrink away.
        phi = circles(call.data)
        return torch.cat([phi, torch.full_like(phi, PLATEAU)], 1)

    def automatic_start(self, call: Call) -> Tensor:
        return open_curve_start(call.data, call["length_weight"], call["smoothness"], self.start, self.backend)

    def default_iterations(self, call: Call) -> int:
        return _OPEN_CURVE_DEPTH

    def make_solver(self, call: Call) -> Solver:
        return self.descent_from(call, self.first_levels(call), self.descent == "sobolev", self.flatness)

    def result_image(self, call: Call, outcome: Outcome) -> Tensor:
        # The regions' images also differ along borders that are no contours, since the energy does not look there.
        phi, psi = outcome.state.levels.split(1, 1)
        stiffness = call.field("smoothness") * (1 - crossings(phi) * heaviside(3 * psi)[:, :, None])
        freedom = heaviside(_CLOSED - psi)

        def smoothing(u: Tensor) -> Tensor:
            return u + GRADIENT.adjoint(stiffness * GRADIENT(u))[0]

        def system(change: Tensor) -> Tensor:
            return freedom * smoothing(freedom * change) + (1 - freedom) ** 2 * change

        pull = freedom * (call.data - smoothing(outcome.image))
        trace = partial(iterated_kernel, like=pull, settings=Settings(_JOINING_STEPS, backend=self.backend))
        return outcome.image + freedom * conjugate_gradient(system, pull, lambda x: x, _JOINING_STEPS, trace=trace)

    def report(self, call: Call, solver: Solver, outcome: Outcome) -> dict[str, Tensor]:
        levels = outcome.state.levels
        return {"edges": contours(levels[:, :1]) * heaviside(levels[:, 1:]), "level_sets": levels}
