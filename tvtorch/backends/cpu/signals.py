"""The exact minimiser of Σ wᵢ·|uᵢ₊₁ − uᵢ| + ½‖u − f‖², in linear time, by the dynamic programme of Johnson (2013).

Let Eᵢ(t) be the least energy of the first i values if the last is t. Its derivative is piecewise linear and rising.
The next edge clips that derivative to ±wᵢ, at t = lowᵢ and highᵢ, and the next value adds t − f. The knots between
the linear pieces wait in a deque, each as the change of slope and of level there. Their quotient is its place, and
comparing without dividing keeps each branch short. Going back, uᵢ is uᵢ₊₁ clipped to that range.

This runs from both ends to the middle value, which gives two threads a share of one long signal.
"""

from typing import Any

import numpy as np

from ..._utils.jit import compiled
from ..._utils.threads import share_out
from .scratch import Scratch

# The deque is a ring, which stays in cache while few knots wait. It grows when they fill it.
_FIRST_RING = 1024
# A shorter signal is not worth waking a second thread for.
_SHORTEST_SPLIT = 1 << 14


@compiled
def _fill(
    data: np.ndarray, weight: np.ndarray, origin: float, lows: np.ndarray, highs: np.ndarray, ring: np.ndarray
) -> Any:
    """Take in values and their edges, and return the deque's ends. They are equal if the ring was too small."""
    mask = np.uint64(len(ring) - 1)
    one = np.uint64(1)
    first = last = np.uint64(0)
    before = 0.0
    for i in range(len(data)):
        value = np.float64(data[i]) - origin
        w = np.float64(weight[i])

        # From the left the derivative is slope·t − level, and here it must reach −w.
        low_slope = 1.0
        low_level = value + before - w
        while first != last:
            slope = ring[first & mask, 0]
            level = ring[first & mask, 1]
            if (low_slope * level - low_level * slope) * slope > 0:
                break
            low_slope += slope
            low_level += level
            first += one

        high_slope = 1.0
        high_level = value - before + w
        while first != last:
            slope = ring[(last - one) & mask, 0]
            level = ring[(last - one) & mask, 1]
            if (high_slope * level - high_level * slope) * slope < 0:
                break
            high_slope -= slope
            high_level -= level
            last -= one

        if last - first + one >= mask:
            return last, last
        first -= one
        ring[first & mask, 0] = low_slope
        ring[first & mask, 1] = low_level
        ring[last & mask, 0] = -high_slope
        ring[last & mask, 1] = -high_level
        last += one
        lows[i] = low_level / low_slope + origin
        highs[i] = high_level / high_slope + origin
        before = w
    return first, last


@compiled
def _half(data: np.ndarray, weight: np.ndarray, out: np.ndarray, highs: np.ndarray, from_right: bool) -> Any:
    """The knots, in order, that one side of a signal leaves for its middle value."""
    middle = len(data) // 2
    # The solution moves with the data, and sums of small numbers round less.
    origin = np.float64(data[middle])
    side = slice(len(data) - 1, middle, -1) if from_right else slice(0, middle, 1)
    edges = weight[middle : len(data) - 1][::-1] if from_right else weight[side]
    ring = np.empty((_FIRST_RING, 2))
    while True:
        first, last = _fill(data[side], edges, origin, out[side], highs[side], ring)
        if first != last or len(edges) == 0:
            break
        ring = np.empty((8 * len(ring), 2))
    knots = np.empty((np.int64(last - first), 2))
    for i in range(len(knots)):
        knots[i] = ring[(first + np.uint64(i)) & np.uint64(len(ring) - 1)]
    return knots


@compiled
def _join(data: np.ndarray, weight: np.ndarray, out: np.ndarray, highs: np.ndarray, left: Any, right: Any) -> None:
    """Find the middle value, where the whole derivative vanishes, and go out to both ends from it."""
    middle = len(data) // 2
    slope = 1.0
    level = np.float64(weight[middle - 1] if len(left) else 0) + np.float64(weight[middle] if len(right) else 0)
    while len(left) or len(right):
        is_left = len(right) == 0 or (len(left) > 0 and left[0, 1] / left[0, 0] < right[0, 1] / right[0, 0])
        knot = left[0] if is_left else right[0]
        if slope * knot[1] / knot[0] > level:
            break
        slope += knot[0]
        level += knot[1]
        left = left[1:] if is_left else left
        right = right if is_left else right[1:]
    out[middle] = level / slope + data[middle]
    if not np.isfinite(out[middle]):
        out[:] = np.nan
        return
    for i in range(middle - 1, -1, -1):
        out[i] = min(max(out[i + 1], out[i]), highs[i])
    for i in range(middle + 1, len(data)):
        out[i] = min(max(out[i - 1], out[i]), highs[i])


@compiled
def _solve_all(data: np.ndarray, weight: np.ndarray, out: np.ndarray, highs: np.ndarray) -> None:
    for row in range(len(data)):
        signal = data[row], weight[row], out[row], highs
        _join(*signal, _half(*signal, False), _half(*signal, True))


def solve(data: np.ndarray, weight: np.ndarray, out: np.ndarray, threads: int) -> None:
    """Exact TV denoising of signals `(P, n)`, with a weight for each signal or for each edge."""
    weight = np.broadcast_to(weight, data.shape)
    parts = min(threads, len(data))

    def task(part: int) -> None:
        rows = slice(len(data) * part // parts, len(data) * (part + 1) // parts)
        with Scratch((1, 1, data.shape[1]), data.dtype) as scratch:
            highs = scratch.field(1)[0, 0, 0]
            if len(data) > 1 or data.shape[1] < _SHORTEST_SPLIT:
                return _solve_all(data[rows], weight[rows], out[rows], highs)
            signal = data[0], weight[0], out[0], highs
            knots: dict[bool, np.ndarray] = {}
            share_out(lambda side: knots.update({side: _half(*signal, side)}), (False, True), threads)
            _join(*signal, knots[False], knots[True])

    share_out(task, range(parts), threads)
