"""Minimises a function of a few numbers without its gradient."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

import numpy as np

from .._utils.internals import cobyqa_unlocked

Point = tuple[float, ...]

# On a log scale, the scan looks a factor of eight to each side.
_STRIDE = math.log(8)
# With more numbers than this, a grid of three values each has too many points, so they move two at a time, and
# beyond the second limit one at a time.
_MOST_ON_A_GRID = 3
_MOST_IN_PAIRS = 6
# The trust region starts at a factor of e, and ends at 5%, which is worth about 0.01 dB.
_FIRST_RADIUS = 1.0
_LAST_RADIUS = 0.05
_POLISHING_RADIUS = 0.4
_MOST_POLISHES = 3
_CALLS_PER_NUMBER = 12
# A descent ends once this many calls for each number have gained less than this share, 0.01 dB.
_PATIENCE = 5
_PROGRESS = 0.002
# Losses that differ by less than this share are equal, and ones within the second, 0.04 dB, about as good.
_EQUAL = 1e-6
_CLOSE = 0.01
# Another descent starts at least this far from the first one's end, where the loss is within 5 dB of it.
_OTHER_VALLEY = 1.5
_PROMISING = 2.0
_NEIGHBOURS = 1.1 * _STRIDE


class _Stalled(Exception):
    """Ends a descent."""


class Search:
    """A coarse scan, and then SciPy's trust-region method COBYQA (Ragonneau and Zhang), within bounds.

    Attributes:
        seen: the loss at each point so far. None is computed twice.
    """

    def __init__(self, function: Callable[[Point], float], bounds: Sequence[tuple[float, float]]) -> None:
        self.function = function
        self.bounds = bounds
        self.seen: dict[Point, float] = {}

    def _inside(self, point: Iterable[float]) -> Point:
        return tuple(round(min(max(float(x), low), high), 6) for x, (low, high) in zip(point, self.bounds, strict=True))

    def loss(self, point: Iterable[float]) -> float:
        point = self._inside(point)
        if point not in self.seen:
            self.seen[point] = self.function(point)
        return self.seen[point]

    @property
    def best(self) -> Point:
        """The best point, and of equal ones the first that was tried."""
        lowest = min(self.seen.values())
        return next(point for point, loss in self.seen.items() if not _is_lower(lowest, loss))

    @property
    def _nearly_best(self) -> Point:
        """The first point that was about as good as the best. Later ones lie further out on a plateau."""
        lowest = min(self.seen.values())
        return next(point for point, loss in self.seen.items() if not _is_lower(lowest, loss, _CLOSE))

    def _moved(self, point: Point, direction: Iterable[float], strides: float) -> Point:
        return self._inside(x + strides * _STRIDE * step for x, step in zip(point, direction, strict=True))

    def _scan_line(self, direction: Sequence[float]) -> None:
        """Tries points along a line through the best, both ways for as long as the loss falls."""
        centre = self._nearly_best
        for sign in (-1, 1):
            last, point = centre, self._moved(centre, direction, sign)
            while _is_lower(self.loss(point), self.loss(last), _CLOSE):
                last, point = point, self._moved(point, direction, sign)
            # Where it has stopped falling without rising again, the end of the range may be as good.
            if len(centre) == 1 and last != centre and not _is_lower(self.loss(last), self.loss(point)):
                self.loss([sign * math.inf])

    def _leave_plateau(self, start: Point) -> None:
        """Far from the data's scale, nothing depends on the numbers. Look ever further out until something does."""
        directions = [*np.eye(len(start)), np.ones(len(start))]
        longest = max(high - low for low, high in self.bounds)
        for strides in range(2, math.ceil(longest / _STRIDE) + 1):
            if _is_lower(min(self.seen.values()), self.loss(start), _CLOSE):
                return
            # Only where the loss has not risen can it still fall.
            for direction, sign in itertools.product(directions, (-1, 1)):
                inner = self.seen.get(self._moved(start, direction, sign * (strides - 1)))
                if inner is not None and not _is_lower(self.loss(start), inner, _CLOSE):
                    self.loss(self._moved(start, direction, sign * strides))

    def _scan(self, start: Point, is_warm: bool) -> None:
        size = len(start)
        if size > _MOST_ON_A_GRID:
            # All may be too large, or too small.
            self._scan_line([1] * size)
        if not is_warm:
            centre = self._nearly_best
            at_once = size if size <= _MOST_ON_A_GRID else 2 if size <= _MOST_IN_PAIRS else 1
            for axes in itertools.combinations(np.eye(size), at_once):
                for signs in itertools.product((0, -1, 1), repeat=at_once):
                    self.loss(self._moved(centre, np.dot(signs, axes), 1))
            self._leave_plateau(start)
        for direction in (*np.eye(size), np.ones(size)):
            self._scan_line(list(direction))

    def _descend(self, start: Point, radius: float = _FIRST_RADIUS) -> None:
        from scipy.optimize import minimize

        level = self.loss(start)
        if not 0 < abs(level) < math.inf:
            return

        losses: list[float] = []
        patience = _PATIENCE * len(start)

        def height(point: np.ndarray) -> float:
            if len(losses) > patience and not _is_lower(min(losses), min(losses[:-patience]), _PROGRESS):
                raise _Stalled
            losses.append(self.loss(point))
            # It has no unit, and grows like a logarithm, so one very bad trial does not bend the quadratic model.
            return math.asinh((min(losses[-1], level + 1e6 * abs(level)) - level) / abs(level))

        radii = {"initial_tr_radius": radius, "final_tr_radius": _LAST_RADIUS}
        options = {"maxfev": _CALLS_PER_NUMBER * (len(start) + 1), **radii}
        with suppress(_Stalled), cobyqa_unlocked():
            minimize(height, np.array(start), method="COBYQA", bounds=self.bounds, options=options)

    def run(self, start: Iterable[float], is_warm: bool = False) -> None:
        """`is_warm` says that `start` was the best point of a similar function, so that less of a scan will do."""
        start = self._inside(start)
        self.loss(start)
        if not start:
            return
        self._scan(start, is_warm)
        scanned = sorted(self.seen, key=self.seen.__getitem__)
        self._descend(self._nearly_best)
        if len(start) > 1 and not is_warm:
            for point in self._other_starts(scanned):
                self._descend(point)
            self._polish()

    def _polish(self) -> None:
        """A descent can end in a bent or rough valley, with its model worn out. A fresh one goes on from there."""
        for _ in range(_MOST_POLISHES):
            before = self.loss(self.best)
            self._descend(self.best, _POLISHING_RADIUS)
            if not _is_lower(self.loss(self.best), before, _PROGRESS):
                return

    def _other_starts(self, scanned: list[Point]) -> list[Point]:
        """Two or more numbers can have several valleys. `scanned` has the best point first.

        One start is the second best point, for a rough loss. Another is the best that lies below all its neighbours.
        """
        found = self.best
        others = [point for point in scanned if math.dist(point, found) > _OTHER_VALLEY]
        others = [x for x in others if _is_lower(self.loss(scanned[0]), self.loss(x))]
        others = [x for x in others if not _is_lower(self.loss(found), self.loss(x), _PROMISING)]

        def is_bottom(point: Point) -> bool:
            return all(math.dist(point, better) > _NEIGHBOURS for better in scanned[: scanned.index(point)])

        return list(dict.fromkeys(others[:1] + [point for point in others if is_bottom(point)][:1]))

    def ends_reached(self) -> dict[int, float]:
        """For each number that is at its best on an end of its range, that end."""
        lowest = self.loss(self.best)
        as_good = [point for point, loss in self.seen.items() if not _is_lower(lowest, loss)]
        nearest = [
            (index, x, min(ends, key=lambda end: abs(x - end)))
            for point in as_good
            for index, (x, ends) in enumerate(zip(point, self.bounds, strict=True))
        ]
        # In a narrow range every point is near an end.
        reaches = [min(_LAST_RADIUS, (high - low) / 4) for low, high in self.bounds]
        return {index: end for index, x, end in nearest if abs(x - end) < reaches[index]}

    @property
    def is_flat(self) -> bool:
        return len(self.seen) > 1 and not _is_lower(min(self.seen.values()), max(self.seen.values()))


def _is_lower(loss: float, other: float, share: float = _EQUAL) -> bool:
    return loss < other - share * abs(loss)
