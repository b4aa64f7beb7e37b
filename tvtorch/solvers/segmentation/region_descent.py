"""Gradient descent on level-set energies of Mumford–Shah type."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._utils.tensors import per_sample, tree_map
from ...engine.solver import Solver
from ...operators.sampling import fill_holes
from ...operators.spectral import Basis
from ...problems.level_sets import GRADIENT, blurred, heaviside, heaviside_slope, region_mean
from ...problems.regions import RegionEnergy

_FIRST_STEP = 10.0
_LONGEST_STEP = 300.0


def infinity_laplacian(level: Tensor) -> Tensor:
    """The second derivative along the gradient."""
    wide = pad(level, (1, 1, 1, 1), "replicate")

    def at(dy: int, dx: int) -> Tensor:
        return wide[..., 1 + dy : 1 + dy + level.shape[2], 1 + dx : 1 + dx + level.shape[3]]

    y, x = (at(1, 0) - at(-1, 0)) / 2, (at(0, 1) - at(0, -1)) / 2
    yy, xx, xy = (
        at(1, 0) + at(-1, 0) - 2 * level,
        at(0, 1) + at(0, -1) - 2 * level,
        at(1, 1) + at(-1, -1) - at(1, -1) - at(-1, 1),
    )
    return (y * y * yy + x * x * xx + x * y * xy / 2) / (x * x + y * y + 1e-4)


class RegionState(NamedTuple):
    images: tuple[Tensor, ...]
    levels: Tensor
    size: Tensor  # the level sets' step size


class RegionDescent(Solver):
    """Moves the images, extends them harmonically, then moves the level sets. The energy never rises.

    The images' step is safe by a bound on the curvature. The other two moves are kept only if they help, and
    the level sets' step size grows or shrinks accordingly. Sobolev gradients are (I − smoothness·Δ)⁻¹ times
    the plain ones for the images, and (I − Δ)⁻¹ times those for the level sets.
    """

    def __init__(self, energy: RegionEnergy, levels: Tensor, sobolev: bool, flatness: float = 0.0) -> None:
        self.energy, self.levels, self.flatness = energy, levels, flatness
        self.basis = Basis("reflect", energy.data, 2) if sobolev else None
        self.laplacian = 8.0 if self.basis is None else self.basis.laplacian()

    def _members(self, levels: Tensor) -> list[Tensor]:
        return self.energy.memberships(list(heaviside(levels).split(1, 1)))

    def _means(self, levels: Tensor) -> tuple[Tensor, ...]:
        return tuple(region_mean(self.energy.data, member) for member in self._members(levels))

    def initial(self) -> RegionState:
        data, size = self.energy.data, torch.full_like(self.levels[:, 0, 0, 0], _FIRST_STEP)
        if self.energy.smoothness is None:
            return RegionState(self._means(self.levels), self.levels, size)
        members = self._members(self.levels)
        owned = [members[0] + members[2], members[1] + members[2]] if self.energy.open_curves else members
        images = [fill_holes(blurred(data * own**4, 1.5), blurred(own**4, 1.5).abs().expand_as(data)) for own in owned]
        return RegionState(tuple(images), self.levels, size)

    def _smoothed(self, slope: Tensor, stiffness: Tensor | float) -> Tensor:
        inverse = 1 / (1 + stiffness * self.laplacian)
        return slope * inverse if self.basis is None else self.basis.filter(slope, inverse)  # type: ignore[arg-type]

    def _moved_images(self, state: RegionState) -> tuple[tuple[Tensor, ...], list[Tensor], Tensor]:
        """The new images, with their costs and energy."""
        energy, members = self.energy, self._members(state.levels)
        if energy.smoothness is None:
            images = self._means(state.levels)
            costs = energy.costs(images)
            return images, costs, energy.value(costs, state.levels)
        pairs = zip(state.images, energy.image_slopes(state.images, members), strict=True)
        moved = tuple(u - 0.8 * self._smoothed(slope, energy.smoothness) for u, slope in pairs)
        unowned = [(1 - 2 * own).clamp(min=0) ** 8 for own in energy.per_image(members)]
        extended = tuple(
            u - 0.2 * free * GRADIENT.adjoint(GRADIENT(u))[0] for u, free in zip(moved, unowned, strict=True)
        )
        plain, other = (
            (u, tuple(costs := energy.costs(u)), energy.value(list(costs), state.levels)) for u in (moved, extended)
        )
        # The extension may use up half of what the step gained.
        helps = other[2] <= (plain[2] + energy.value(energy.costs(state.images), state.levels)) / 2
        images, chosen, value = tree_map(lambda a, b: torch.where(per_sample(helps, a), a, b), other, plain)
        return images, list(chosen), value

    def step(self, state: RegionState) -> RegionState:
        images, costs, before = self._moved_images(state)
        slope = self.energy.level_slope(costs, state.levels)
        if self.flatness:
            gate = state.levels[:, 1:]
            slope = slope - pad(
                self.flatness * heaviside_slope(heaviside(gate)) * infinity_laplacian(gate),
                (0, 0, 0, 0, 1, 0),
            )
        # No level moves by more than 1 in a step, which bounds how a step can amplify gradients.
        levels = state.levels - torch.tanh(per_sample(state.size, slope) * self._smoothed(slope, 1.0))
        falls = self.energy.value(costs, levels) <= before
        size = torch.where(falls, state.size * 1.3, state.size * 0.4).clamp(1e-3, _LONGEST_STEP)
        return RegionState(images, torch.where(per_sample(falls, levels), levels, state.levels), size)

    def image(self, state: RegionState) -> Tensor:
        return self.energy.composite(state.images, state.levels)
