"""The ridge energy and its slope on the CPU, a row at a time, so that the 64 responses never leave the cache."""

import numpy as np
import torch
from torch import Tensor

from .._utils.jit import compiled
from .._utils.threads import share_out

# `_add_correlation` is unrolled for this side.
SIDE = 9
_MIDDLE = SIDE // 2
# The rows of one task. The number is fixed, so the result does not depend on the threads.
_STRIP = 64


@compiled
def _add_correlation(out: np.ndarray, taps: np.ndarray, row: np.ndarray) -> None:
    a, b, c, d, e, f, g, h, i = taps
    for x in range(len(out)):
        left = out[x] + a * row[x] + b * row[x + 1] + c * row[x + 2] + d * row[x + 3]
        out[x] = left + (e * row[x + 4] + f * row[x + 5] + g * row[x + 6] + h * row[x + 7] + i * row[x + 8])


@compiled
def _apply_potential(even: np.ndarray, odd: np.ndarray, potential: np.ndarray, doubled: np.ndarray) -> None:
    """Turns the responses even ± odd into slopes by `even` and `odd`, and adds twice their energy."""
    curvature, width, reach = potential
    for x in range(len(doubled)):
        s, t = even[x] + odd[x], even[x] - odd[x]
        near_s, near_t = min(max(s, -width), width), min(max(t, -width), width)
        far_s, far_t = min(max(s, -reach), reach), min(max(t, -reach), reach)
        convex = near_s * (s + s - near_s) + near_t * (t + t - near_t)
        doubled[x] += curvature * convex - far_s * (s + s - far_s) - far_t * (t + t - far_t)
        by_s, by_t = curvature * near_s - far_s, curvature * near_t - far_t
        even[x], odd[x] = by_s + by_t, by_s - by_t


@compiled
def _strip(plane: np.ndarray, taps: np.ndarray, potentials: np.ndarray, slope: np.ndarray) -> float:
    """Add the slope of the windows inside `plane` to `slope`, and return their energy."""
    length = plane.shape[1]
    width = length - SIDE + 1
    folded, back = np.empty((SIDE, length), plane.dtype), np.empty((SIDE, length), plane.dtype)
    # The even and the odd part of a response, between margins of zeros for the adjoint.
    parts = np.zeros((2, length + SIDE - 1), plane.dtype)
    even, odd = parts[0, SIDE - 1 : length], parts[1, SIDE - 1 : length]
    doubled = np.empty(width, plane.dtype)
    total = 0.0
    for y in range(len(plane) - SIDE + 1):
        for i in range(SIDE):
            own, opposite, sign = plane[y + i], plane[y + SIDE - 1 - i], plane.dtype.type(1 if i <= _MIDDLE else -1)
            for x in range(length):
                folded[i, x] = own[x] + sign * opposite[x]
        back[:] = 0
        doubled[:] = 0
        for pair in range(len(potentials)):
            parts[:] = 0
            for i in range(SIDE):
                _add_correlation(even if i <= _MIDDLE else odd, taps[0, pair, i], folded[i])
            _apply_potential(even, odd, potentials[pair], doubled)
            for i in range(SIDE):
                _add_correlation(back[i], taps[1, pair, i], parts[int(i > _MIDDLE)])
        for i in range(SIDE):
            own, opposite, sign = slope[y + i], slope[y + SIDE - 1 - i], plane.dtype.type(1 if i <= _MIDDLE else -1)
            for x in range(length):
                own[x] += back[i, x]
            for x in range(length):
                opposite[x] += sign * back[i, x]
        for x in range(width):
            total += doubled[x]
    return total / 2


def value_and_slope(planes: Tensor, filters: Tensor, potentials: Tensor) -> tuple[Tensor, Tensor]:
    """The energy and gradient of each plane `(N, H, W)`, over the windows inside it.

    Args:
        planes: real, on the CPU.
        filters: `(K, 9, 9)`. Each also acts upside down. Split into an even and an odd part, the two cost as one.
        potentials: `(N, K, 3)`, with the curvature, the width and the reach of each.
    """
    even, odd = (filters + filters.flip(1)) / 2, (filters - filters.flip(1)) / 2
    # The middle row is folded onto itself.
    folded = torch.cat([even[:, :_MIDDLE], even[:, _MIDDLE, None] / 2, odd[:, _MIDDLE + 1 :]], 1)
    taps, source, tables = (x.contiguous().numpy() for x in (torch.stack([folded, folded.flip(2)]), planes, potentials))
    tops = range(0, planes.shape[1] - SIDE + 1, _STRIP)
    values, slope = np.zeros((len(planes), len(tops))), np.zeros_like(source)

    def work(task: tuple[int, int]) -> None:
        plane, strip = task
        rows = plane, slice(tops[strip], tops[strip] + _STRIP + SIDE - 1)
        values[plane, strip] = _strip(source[rows], taps, tables[plane], slope[rows])

    # Neighbouring strips overlap, so they take turns.
    for turn in (0, 1):
        tasks = [(plane, strip) for plane in range(len(planes)) for strip in range(turn, len(tops), 2)]
        share_out(work, tasks, torch.get_num_threads())
    return torch.from_numpy(values.sum(1)).to(planes.dtype), torch.from_numpy(slope)
