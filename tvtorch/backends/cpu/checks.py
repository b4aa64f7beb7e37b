"""The stopping rule of `engine.stopping`, as kernels apply it between two stretches of steps."""

from typing import Any, NamedTuple

import numpy as np


class Checks(NamedTuple):
    """The steps at which to check each sample, and what was found. The first check only notes the image."""

    steps: list[int]
    factors: np.ndarray  # (check, sample): on the root of the travel's sum of squares
    gap_scale: np.ndarray  # (2, sample): the fields of `optimality.GapScale`
    tol: float
    counts: np.ndarray  # each sample's number of steps, which starts at the last check
    residuals: np.ndarray

    def judge(self, index: int, samples: slice, travel: np.ndarray, gap: np.ndarray) -> bool:
        """Take in one check's sums for some samples, and return whether any of them goes on."""
        if index == 0:
            return True
        step = self.steps[index]
        counts = self.counts[samples]
        factor, rounding = self.gap_scale[:, samples]
        with np.errstate(all="ignore"):
            moved = np.where(travel == 0, 0, np.sqrt(travel) * self.factors[index, samples])
            residual = np.maximum(moved, np.maximum(gap - rounding, 0) * factor)
        running = counts >= step
        self.residuals[samples][running] = residual[running]
        counts[running & ~(residual > self.tol)] = step
        return bool((counts > step).any())


def ended(dual: np.ndarray, extra: np.ndarray, momentum: Any) -> None:
    """Turn y and e of a running inertial scheme into what `planes.ending_at` leaves: y's predecessor, and y."""
    with np.errstate(all="ignore"):
        stride = (extra - dual) / momentum
        extra[...] = dual
        dual -= stride
