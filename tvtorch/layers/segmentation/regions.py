"""Segmentation into regions with closed contours."""

from typing import Any, Literal, Unpack

import torch
from torch import Tensor

from ..._utils.tensors import spatial_axes
from ...engine.loop import where_running
from ...modeling import NON_NEGATIVE, Call, Options, Outcome, Solver, Value
from ...modeling.options import Count, Fixed, FixedSpacing
from ...operators.stencil import Grid
from ...problems.regions import RegionEnergy
from ...solvers.segmentation.two_phase import ConvexTwoPhase
from .base import LevelSetLayer

# The colours of the automatic start are nearly right, so the convex solver needs only two rounds from there.
_ROUNDS_FROM_AUTO = 2
_ROUNDS = 12
# Level sets move by at most one unit in a step, so descent takes far more.
_CHAN_VESE_DESCENT = 100
_PIECEWISE_SMOOTH_DESCENT = 60
# A level at which the step function is zero to rounding.
_FAR_OUTSIDE = -10.0


class ChanVese(LevelSetLayer):
    """Two regions of constant colour (Chan and Vese, 2001).

    Minimises `Σ m·|f − c₁|² + (1 − m)·|f − c₂|² + length_weight·|Dm|` over the mask `m = sigmoid(4φ)` and the two
    colours. `mask` is 1 on the brighter region, and the image shows each region in its colour. A call may bring
    `level_sets=`, a start for `φ` with one channel. For shaded regions prefer `PiecewiseSmooth`.
    The result's energy is never above that of no contour at all.

    The default suits large, clear regions. For small dim nuclei, of radius 3 and contrast 0.15, use
    `ChanVese(0.01)`, or half that weight if the noise is below 0.03.

    Args:
        length_weight: a disc of contrast `c` survives if its radius exceeds `2·length_weight / c²`. A number or
            one per sample. Learnable.
        solver: `"convex"` finds the best region for the current colours in each of its `iterations` (default 2,
            or 12 from another start than `"auto"`).
            `"level-set"` descends the Sobolev gradient (default 100 iterations), and is differentiated as
            `PiecewiseSmooth` is.
        start: `"auto"` splits the smoothed intensities in two; `"circles"` is a grid of circles.
        inner_iterations: the TV steps in each iteration of the convex solver.
        spatial_dims: 3 segments volumes, where length is area, and a ball needs 1.5 times a disc's radius.
        spacing: the distance between samples, one number or one per axis.
        **options: see `Options`.

    Examples:
        >>> x = torch.zeros(32, 32)
        >>> x[8:20, 8:20] = 0.8
        >>> int((ChanVese().solve(x).mask > 0.5).sum())
        144
    """

    shown_options = ("solver",)
    # What modules stored without this option have.
    spacing: tuple[float, ...] = (1.0, 1.0)

    def __init__(
        self,
        length_weight: Value = 0.08,
        solver: Literal["convex", "level-set"] = "convex",
        start: Literal["auto", "circles"] = "auto",
        inner_iterations: Count = 25,
        *,
        spatial_dims: Fixed[Literal[2, 3]] = 2,
        spacing: FixedSpacing = 1.0,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(length_weight, start, **options)
        self.spatial_dims, _, self.spacing = Grid.checked(spatial_dims, spacing=spacing)
        self.solver = solver
        self.inner_iterations = inner_iterations

    @property
    def discrete_parameters(self) -> tuple[str, ...]:  # type: ignore[override]
        return () if self.solver == "convex" else ("length_weight",)

    def region_energy(self, call: Call) -> RegionEnergy:
        gradient = Grid(self.spatial_dims, "reflect", self.spacing).gradient()
        return RegionEnergy(call.data, call["length_weight"], None, gradient=gradient)

    def default_iterations(self, call: Call) -> int:
        if self.solver != "convex":
            return _CHAN_VESE_DESCENT
        return _ROUNDS_FROM_AUTO if self.start == "auto" and call.inputs["level_sets"] is None else _ROUNDS

    def make_solver(self, call: Call) -> Solver:
        if self.solver == "convex":
            return ConvexTwoPhase(
                self.region_energy(call), self.first_levels(call), self.inner_iterations, self.backend
            )
        levels = self.first_levels(call)
        if self.start == "circles" and call.inputs["level_sets"] is None:
            # With two equal colours every circle would just shrink away, so only the bright ones are kept.
            levels = torch.minimum(levels, self.automatic_start(call))
        return self.descent_from(call, levels, sobolev=True)

    def _no_worse_than_blank(self, call: Call, state: Any) -> Any:
        """The state, or else one region without a contour: descent is local, and may end above that."""
        energy = self.region_energy(call)
        mean = call.data.mean(spatial_axes(call.data), keepdim=True)
        blank = state._replace(images=(mean, mean), levels=torch.full_like(state.levels, _FAR_OUTSIDE))
        found, plain = (energy.value(energy.costs(each.images), each.levels) for each in (state, blank))
        return where_running(found > plain, blank, state)

    def result_image(self, call: Call, outcome: Outcome) -> Tensor:
        state = self._no_worse_than_blank(call, outcome.state)
        return self.region_energy(call).composite(state.images, state.levels)

    def objective(self, call: Call, image: Tensor, variables: tuple | None) -> Tensor:
        return super().objective(call, image, self._no_worse_than_blank(call, self.known_contours(variables)))

    def report(self, call: Call, solver: Solver, outcome: Outcome) -> dict[str, Tensor]:
        outcome = outcome._replace(state=self._no_worse_than_blank(call, outcome.state))
        (inside, outside) = outcome.state.images
        levels = outcome.state.levels
        levels = torch.where((inside - outside).sum(1, keepdim=True) < 0, -levels, levels)
        return super().report(call, solver, outcome._replace(state=outcome.state._replace(levels=levels)))


class PiecewiseSmooth(LevelSetLayer):
    """Two or four regions, each with its own smooth image (Vese and Chan, 2002).

    Minimises `Σ χᵢ·(|uᵢ − f|² + smoothness·|Duᵢ|²) + length_weight·Σⱼ|D sigmoid(4φⱼ)|`, locally. The signs of one or
    two level sets `φⱼ` give the regions `χᵢ`. `mask` is the region `φ > 0`, or all four as channels. A call may bring
    `level_sets=` as a start. Contours are always closed: for cracks use `FreeEndpointContours`. 2-D only.

    Beyond three iterations, gradients hold the contours in place but for one last step, since the exact derivative is
    chaotic. They suit a network and `smoothness`. To find `length_weight`, use `learning.tune`.

    Args:
        length_weight: a number or one per sample. Learnable.
        smoothness: the squared distance, in pixels, over which a region is smoothed. Learnable.
        phases: 2 or 4.
        descent: `"sobolev"`, or the much slower plain `"l2"` gradient. `iterations` defaults to 60.
        start: `"auto"` clusters the smoothed intensities; `"circles"` is a grid of circles.
        **options: see `Options`.

    Examples:
        >>> PiecewiseSmooth(phases=4, iterations=5).solve(torch.rand(1, 1, 16, 16)).mask.shape
        torch.Size([1, 4, 16, 16])
    """

    takes_symbolic_sizes = False
    discrete_parameters = ("length_weight",)
    shown_options = ("phases",)

    def __init__(
        self,
        length_weight: Value = 0.04,
        smoothness: Value = 16.0,
        phases: Fixed[Literal[2, 4]] = 2,
        descent: Literal["sobolev", "l2"] = "sobolev",
        start: Literal["auto", "circles"] = "auto",
        **options: Unpack[Options],
    ) -> None:
        super().__init__(length_weight, start, **options)
        self.phases = phases
        self.descent = descent
        self.level_set_count = phases // 2
        self.declare("smoothness", smoothness, NON_NEGATIVE)

    def default_iterations(self, call: Call) -> int:
        return _PIECEWISE_SMOOTH_DESCENT

    def make_solver(self, call: Call) -> Solver:
        return self.descent_from(call, self.first_levels(call), self.descent == "sobolev")
