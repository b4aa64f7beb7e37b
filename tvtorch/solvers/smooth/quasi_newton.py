"""L-BFGS (Liu and Nocedal, 1989) for each sample by itself, with one evaluation a step and no look at the device."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import per_sample, sample_dot
from ...engine.loop import where_running
from ...engine.solver import Solver, zero_iteration
from ...problems.energies import SmoothTerm, value_and_slope

# The pairs of a move and its change of slope that are kept. More saved no evaluations on ridge energies.
_MEMORY = 6
# A step must gain this share of what its slope promises, unless the gain drowns in this many roundings of the energy.
_ARMIJO = 1e-4
_ROUNDINGS = 8
# The next trial is this much shorter after a step that failed, and longer after one that met no curvature.
_SHORTER = 0.3
_LONGER = 3.0


class _Point(NamedTuple):
    image: Tensor
    value: Tensor
    slope: Tensor


class _CurvaturePair(NamedTuple):
    move: Tensor
    change: Tensor
    inverse_product: Tensor  # zero for a place that is still empty


class QuasiNewtonState(NamedTuple):
    point: _Point
    pairs: tuple[_CurvaturePair, ...]  # the newest first
    length: Tensor  # the inverse Hessian before any pair, as a multiple of the identity
    direction: Tensor
    trial: Tensor  # the share of `direction` to try next
    iteration: Tensor


def _direction(slope: Tensor, pairs: Sequence[_CurvaturePair], length: Tensor) -> Tensor:
    """The inverse Hessian times the negative slope, by the two-loop recursion."""
    direction, shares = -slope, []
    for move, change, inverse_product in pairs:
        shares.append(inverse_product * sample_dot(move, direction))
        direction = direction - per_sample(shares[-1], change) * change
    direction = per_sample(length, direction) * direction
    for (move, change, inverse_product), share in zip(pairs[::-1], shares[::-1], strict=True):
        direction = direction + per_sample(share - inverse_product * sample_dot(change, direction), move) * move
    return direction


class QuasiNewton(Solver[QuasiNewtonState]):
    """A step tries one point along the direction. A point that is no lower is dropped, and still teaches the curvature.

    Its derivative is of no use, so it runs only without gradients.
    """

    # The error falls geometrically, so little is left beyond what the last steps have removed.
    decay = 5.0

    def __init__(self, terms: Sequence[SmoothTerm], start: Tensor, first_length: Callable[[Tensor], Tensor]) -> None:
        """`first_length` gives that of a cautious first step, from the slope at `start`."""
        self.terms = terms
        self.start = start
        self.first_length = first_length

    def initial(self) -> QuasiNewtonState:
        point = _Point(self.start, *value_and_slope(self.terms, self.start))
        blank, length = torch.zeros_like(self.start), self.first_length(point.slope)
        pairs = (_CurvaturePair(blank, blank, torch.zeros_like(length)),) * _MEMORY
        direction = _direction(point.slope, (), length)
        return QuasiNewtonState(point, pairs, length, direction, torch.ones_like(length), zero_iteration(self.start))

    def step(self, state: QuasiNewtonState) -> QuasiNewtonState:
        old = state.point
        move = per_sample(state.trial, old.image) * state.direction
        new = _Point(old.image + move, *value_and_slope(self.terms, old.image + move))
        change = new.slope - old.slope
        promised, product = sample_dot(old.slope, move), sample_dot(move, change)
        # Where the values cannot tell, the trapezoid rule over the slopes does.
        is_drowned = (new.value - old.value).abs() <= _ROUNDINGS * torch.finfo(product.dtype).eps * old.value.abs()
        gain = torch.where(is_drowned, promised + product / 2, new.value - old.value)
        is_finite = new.value.isfinite() & product.isfinite()
        is_lower = is_finite & (gain <= _ARMIJO * promised)
        length = product / sample_dot(change, change)
        is_curved = is_finite & (length > 0) & length.isfinite() & (1 / product).isfinite()
        pairs = where_running(is_curved, (_CurvaturePair(move, change, 1 / product), *state.pairs[:-1]), state.pairs)
        length = torch.where(is_curved, length, state.length)
        point = where_running(is_lower, new, old)
        trial = torch.where(is_lower, torch.where(is_curved, 1, _LONGER * state.trial), _SHORTER * state.trial)
        return QuasiNewtonState(
            point, pairs, length, _direction(point.slope, pairs, length), trial, state.iteration + 1
        )

    def kkt_residual(self, contrast: Tensor) -> Callable[[QuasiNewtonState], Tensor]:
        """The first steps are short for want of pairs, however far the minimum is."""

        def defect(state: QuasiNewtonState) -> Tensor:
            is_early = (state.iteration < 2 * _MEMORY) & (sample_dot(state.direction, state.direction) > 0)
            return torch.where(is_early, 1, torch.zeros_like(contrast))

        return defect

    def image(self, state: QuasiNewtonState) -> Tensor:
        """The point to try next, for the stopping rule. The best so far stands still while points are dropped."""
        return state.point.image + per_sample(state.trial, state.direction) * state.direction


class Quadratic:
    """½⟨x, Hx⟩ − ⟨b, x⟩, whose minimiser solves Hx = b."""

    def __init__(self, hessian: Callable[[Tensor], Tensor], rhs: Tensor) -> None:
        self.hessian = hessian
        self.rhs = rhs

    def __call__(self, x: Tensor) -> Tensor:
        return self.value_and_slope(x)[0]

    def value_and_slope(self, x: Tensor) -> tuple[Tensor, Tensor]:
        slope = self.hessian(x) - self.rhs
        return sample_dot(x, slope - self.rhs) / 2, slope
