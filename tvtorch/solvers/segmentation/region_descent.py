"""Gradient descent on level-set energies of Mumford–Shah type."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._utils.tensors import Tree, needs_gradients, per_sample, sample_sum, tree_map
from ...backends.dispatch import iterated_kernel
from ...engine.solver import Settings, Solver
from ...operators.sampling import fill_holes
from ...operators.spectral import Basis
from ...problems.level_sets import GRADIENT, blurred, heaviside, heaviside_slope, region_mean
from ...problems.regions import RegionEnergy

# The level sets' step size starts here, grows after a step that lowers the energy, and shrinks after one that does not.
# Shrinking harder than it grows keeps most steps successful.
_FIRST_STEP = 10.0
_GROWTH = 1.3
_SHRINKAGE = 0.4
_SHORTEST_STEP = 1e-3
_LONGEST_STEP = 300.0
# The images' energy has a curvature of at most 2 after smoothing, so steps below 1 descend.
_IMAGE_STEP = 0.8
# An explicit step of the heat equation is stable below 1/4.
_EXTENSION_STEP = 0.2
# The extension fades in with this power as a pixel leaves its image's region, so it spares the contour.
_EXTENSION_ONSET = 8
# A first image is the data blurred by this width within its region. The power keeps mixed pixels out.
_START_BLUR = 1.5
_START_PURITY = 4
# ‖DᵀD‖ in two dimensions, which stands in for the Laplacian in plain gradient descent.
_LAPLACIAN_BOUND = 8.0
# Held contours answer in the backward pass as to one step of this size, about the usual one late in a descent.
_ANSWERING_STEP = 40.0


def infinity_laplacian(level: Tensor) -> Tensor:
    """The second derivative along the gradient."""
    wide = pad(level, (1, 1, 1, 1), "replicate")

    def at(dy: int, dx: int) -> Tensor:
        return wide[..., 1 + dy : 1 + dy + level.shape[2], 1 + dx : 1 + dx + level.shape[3]]

    y = (at(1, 0) - at(-1, 0)) / 2
    x = (at(0, 1) - at(0, -1)) / 2
    yy = at(1, 0) + at(-1, 0) - 2 * level
    xx = at(0, 1) + at(0, -1) - 2 * level
    xy = (at(1, 1) + at(-1, -1) - at(1, -1) - at(-1, 1)) / 4
    # Where the level set is flat it has no direction, and the floor lets the term fade.
    return (y * y * yy + x * x * xx + 2 * x * y * xy) / (x * x + y * y + 1e-4)


class RegionState(NamedTuple):
    images: tuple[Tensor, ...]
    levels: Tensor
    size: Tensor  # the level sets' step size


class _Images(NamedTuple):
    """The regions' images, with what follows from them at the current level sets."""

    images: tuple[Tensor, ...]
    costs: tuple[Tensor, ...]
    density: Tensor  # of the energy


def _is_no_higher(density: Tensor, other: Tensor) -> Tensor:
    """Whether each sample's energy is no higher. Subtracting first keeps a small change from being lost."""
    return sample_sum(density - other) <= 0


def _either(takes_first: Tensor, first: Tree, second: Tree) -> Tree:
    """For each sample, one of two."""
    return tree_map(lambda a, b: torch.where(per_sample(takes_first, a), a, b), first, second)


class RegionDescent(Solver):
    """Moves the images, extends them beyond their regions, then moves the level sets.

        uᵢ ← uᵢ − a·(I − smoothness·Δ)⁻¹ ∂E/∂uᵢ     or the region's mean, if the images are constant
        uᵢ ← uᵢ + b·Δuᵢ outside its region           kept if it costs at most half of what was just gained
        φ ← φ − tanh(size·(I − Δ)⁻¹ ∂E/∂φ)           kept if it does not raise the energy

    The first step is safe by a bound on the curvature, and the others are checked. So the energy never rises, and
    converges to a value that depends on the start. Without `sobolev`, Δ is replaced by its bound: plain descent.

    The level sets' steps are as long as the energy allows, so each amplifies a small change, and the exact derivative
    of a whole descent is chaotic. With `holds_contours` their moves count as constants, and only a last, imagined step
    passes gradients on.
    """

    def __init__(
        self, energy: RegionEnergy, levels: Tensor, sobolev: bool, flatness: float = 0.0, holds_contours: bool = False
    ) -> None:
        self.holds_contours = holds_contours
        self.energy = energy
        self.levels = levels
        self.flatness = flatness
        self.basis = Basis("reflect", energy.data, energy.data.ndim - 2) if sobolev else None
        self.laplacian = _LAPLACIAN_BOUND if self.basis is None else self.basis.laplacian()

    def _members(self, levels: Tensor) -> list[Tensor]:
        return self.energy.memberships(list(heaviside(levels).split(1, 1)))

    def _means(self, levels: Tensor) -> tuple[Tensor, ...]:
        return tuple(region_mean(self.energy.data, member) for member in self._members(levels))

    def _first_image(self, member: Tensor) -> Tensor:
        data = self.energy.data
        weights = member**_START_PURITY
        return fill_holes(blurred(data * weights, _START_BLUR), blurred(weights, _START_BLUR).abs().expand_as(data))

    def initial(self) -> RegionState:
        size = torch.full_like(self.levels.flatten(1)[:, 0], _FIRST_STEP)
        if self.energy.smoothness is None:
            return RegionState(self._means(self.levels), self.levels, size)
        members = self._members(self.levels)
        if self.energy.open_curves:
            first, second, shared = members
            members = [first + shared, second + shared]
        return RegionState(tuple(self._first_image(member) for member in members), self.levels, size)

    def _smoothed(self, slope: Tensor, stiffness: Tensor | float) -> Tensor:
        inverse = 1 / (1 + stiffness * self.laplacian)
        return slope * inverse if self.basis is None else self.basis.filter(slope, inverse)  # type: ignore[arg-type]

    def _assessed(self, images: Iterable[Tensor], levels: Tensor) -> _Images:
        images = tuple(images)
        costs = self.energy.costs(images)
        return _Images(images, tuple(costs), self.energy.density(costs, levels))

    @staticmethod
    def _extended(image: Tensor, member: Tensor) -> Tensor:
        freedom = (1 - 2 * member).clamp(min=0) ** _EXTENSION_ONSET
        return image - _EXTENSION_STEP * freedom * GRADIENT.adjoint(GRADIENT(image))[0]

    def _moved_images(self, state: RegionState) -> _Images:
        smoothness = self.energy.smoothness
        if smoothness is None:
            return self._assessed(self._means(state.levels), state.levels)
        members = self._members(state.levels)
        slopes = self.energy.image_slopes(state.images, members)
        steps = zip(state.images, slopes, strict=True)
        moved = self._assessed(
            (u - _IMAGE_STEP * self._smoothed(slope, smoothness) for u, slope in steps), state.levels
        )
        extended = self._assessed(map(self._extended, moved.images, self.energy.per_image(members)), state.levels)
        before = self._assessed(state.images, state.levels).density
        return _either(_is_no_higher(extended.density, (moved.density + before) / 2), extended, moved)

    def _level_slope(self, costs: list[Tensor], levels: Tensor) -> Tensor:
        slope = self.energy.level_slope(costs, levels)
        if not self.flatness:
            return slope
        gate = levels[:, 1:]
        evening = self.flatness * heaviside_slope(heaviside(gate)) * infinity_laplacian(gate)
        return slope - torch.cat([torch.zeros_like(gate), evening], 1)

    def _direction(self, costs: list[Tensor], levels: Tensor) -> Tensor:
        return self._smoothed(self._level_slope(costs, levels), 1.0)

    def step(self, state: RegionState) -> RegionState:
        moved = self._moved_images(state)
        costs = list(moved.costs)
        direction = self._direction(costs, state.levels)
        direction = direction.detach() if self.holds_contours else direction
        # No level moves by more than 1 in a step, which bounds how a step can amplify gradients.
        trial = state.levels - torch.tanh(per_sample(state.size, direction) * direction)
        is_better = _is_no_higher(self.energy.density(costs, trial), moved.density)
        size = torch.where(is_better, state.size * _GROWTH, state.size * _SHRINKAGE)
        levels = _either(is_better, trial, state.levels)
        return RegionState(moved.images, levels, size.clamp(_SHORTEST_STEP, _LONGEST_STEP))

    def choose_kernels(self, settings: Settings, is_warm: bool) -> str | None:
        # Flat images are the regions' means, which cost next to nothing.
        if self.energy.smoothness is None:
            return self.step_fallback
        data = self.energy.data
        images = (data,) * (2 if self.energy.open_curves else 2 ** self.levels.shape[1])
        examples = RegionState(images, self.levels, data.new_empty(len(data))), ()
        return self.bind_steps(iterated_kernel(lambda state, _: self.step(state), examples, data, settings))

    def take_steps(self, state: RegionState, steps: int) -> RegionState:
        return self.iterated(steps, state, ())

    def finished(self, state: RegionState) -> RegionState:
        if not (self.holds_contours and needs_gradients(self.energy.length_weight, *state.images)):
            return state
        move = _ANSWERING_STEP * self._direction(self.energy.costs(state.images), state.levels.detach())
        return state._replace(levels=state.levels - (move - move.detach()))

    def image(self, state: RegionState) -> Tensor:
        return self.energy.composite(state.images, state.levels)
