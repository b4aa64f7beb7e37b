"""Where the rays of a scan run. From the axis, x points right and y up."""

import math
import warnings
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..._utils.checks import count
from ..._utils.parameters import NON_NEGATIVE, POSITIVE

# This many angles within 6.3° are far more likely to be radians.
_MANY_ANGLES = 8
# The golden angles of a half and of a whole turn, and the tiny ones of Wundrak et al. (2015).
_GOLDEN = (1 + math.sqrt(5)) / 2
_GOLDEN_STEPS = [2 * math.pi / _GOLDEN, 2 * math.pi / _GOLDEN**2, *(math.pi / (_GOLDEN + n) for n in range(8))]
# Relative errors: of single precision, of a golden angle as people type it, and of steps that count as equal.
_ROUNDING = 1e-5
_TYPED = 1e-4
_UNEVEN = 0.01


class Rays(NamedTuple):
    """A ray crosses row `i` at column `start + i·slope`, and `length` of it lies between two rows.

    For one that is nearer to horizontal, rows and columns swap, and `is_transposed` is 1.
    """

    is_transposed: np.ndarray
    start: np.ndarray
    slope: np.ndarray
    length: np.ndarray


def _look_like_radians(angles: np.ndarray) -> bool:
    """Whether they stay within 2π, or advance by a golden angle in radians, or evenly through a multiple of π."""
    if 1 < np.abs(angles).max() <= 2 * math.pi + _ROUNDING:
        return True
    steps = np.abs(np.diff(angles))
    step = float(np.median(steps))
    # 355 is all but 113π, so a step that is a round number is taken at its word.
    if np.ptp(steps) > _UNEVEN * step or math.isclose(step, round(step, 2), rel_tol=_ROUNDING):
        return False
    half_turns = np.array([len(steps), len(angles)]) * step / math.pi
    is_whole = np.isclose(half_turns, half_turns.round(), rtol=_ROUNDING, atol=0).any()
    return bool(is_whole or np.isclose(step, _GOLDEN_STEPS, rtol=_TYPED, atol=0).any())


def _in_radians(angles: Any) -> np.ndarray:
    if isinstance(angles, Tensor) and angles.requires_grad:
        raise ValueError("angles cannot be learned; pass angles.detach()")
    degrees = np.array(angles.tolist() if isinstance(angles, Tensor) else angles, dtype=np.float64)
    if degrees.ndim != 1 or not degrees.size or not np.isfinite(degrees).all():
        raise ValueError("angles must be a list of finite degrees, such as torch.arange(180) or [30.0]")
    if degrees.size >= _MANY_ANGLES and _look_like_radians(degrees):
        warnings.warn("angles are in degrees, and these look like radians; use torch.rad2deg", stacklevel=4)
    return np.radians(degrees)


@dataclass(frozen=True, eq=False)
class Geometry:
    """A scanner. At an angle θ its detector runs along (cos θ, sin θ), and its beam along (−sin θ, cos θ)."""

    angles: np.ndarray
    size: int
    detectors: int
    spacing: float
    offset: float
    # One over the source's distance from the axis, which is 0 for a parallel beam.
    divergence: float
    magnification: float
    # How far the axis lies below, and to the right of, the picture's middle.
    shift: float = 0.0

    @staticmethod
    def checked(
        angles: Any,
        size: int,
        detectors: int | None,
        spacing: float,
        offset: float,
        source_distance: float | None,
        detector_distance: float | None,
    ) -> "Geometry":
        size = count("size", size)
        spacing = POSITIVE.number("spacing", spacing)
        if not isinstance(offset, Real) or not math.isfinite(offset):
            raise ValueError(f"offset must be a finite number of pixels, got {offset!r}")
        source = POSITIVE.optional_number("source_distance", source_distance)
        behind = NON_NEGATIVE.optional_number("detector_distance", detector_distance)
        corner = size / math.sqrt(2)
        if source is None and behind is not None:
            raise ValueError("detector_distance is for a fan beam; give source_distance too, or leave it out")
        if source is not None and source <= corner:
            raise ValueError(
                f"source_distance={source:g} puts the source inside the picture, whose corners are {corner:.1f} from "
                "the axis; all lengths are in the picture's pixels"
            )
        divergence = 0.0 if source is None else 1 / source
        magnification = 1 + (behind or 0.0) * divergence
        shadow = magnification * _shadow(size, divergence)
        detectors = math.ceil(2 * (shadow + abs(offset)) / spacing) if detectors is None else detectors
        detectors = count("detectors", detectors)
        if abs(offset) >= shadow + detectors * spacing / 2:
            raise ValueError(f"offset={offset:g} moves all {detectors} detectors out of the picture's shadow")
        return Geometry(_in_radians(angles), size, detectors, spacing, float(offset), divergence, magnification)

    def through_pixels(self) -> "Geometry":
        """The geometry with the axis at the entry `n // 2` of the picture and of the detector."""
        offset = self.offset + self.spacing * (1 - self.detectors % 2) / 2
        return replace(self, shift=(1 - self.size % 2) / 2, offset=offset)

    @property
    def pitch(self) -> float:
        """The distance between neighbouring rays at the axis."""
        return self.spacing / self.magnification

    @property
    def shadow(self) -> float:
        """How far from the axis the outermost ray that meets the picture passes it."""
        return _shadow(self.size + 2 * self.shift, self.divergence)

    def positions(self) -> np.ndarray:
        """Where each detector's ray crosses the line through the axis that is parallel to the detector."""
        along = (np.arange(self.detectors) - (self.detectors - 1) / 2) * self.spacing
        return (along - self.offset) / self.magnification

    def fan_angles(self) -> np.ndarray:
        return np.arctan(self.positions() * self.divergence)

    def rays(self) -> Rays:
        theta = self.angles[:, None]
        x, y = self.positions() * np.cos(theta), self.positions() * np.sin(theta)
        heading = theta - self.fan_angles()
        dx, dy = -np.sin(heading), np.cos(heading)
        is_transposed = np.abs(dx) > np.abs(dy)
        major = np.where(is_transposed, dx, dy)
        ratio = np.where(is_transposed, dy, dx) / major
        centre = (self.size - 1) / 2 + self.shift
        start = centre + np.where(is_transposed, (centre + x) * ratio - y, (centre - y) * ratio + x)
        fields = is_transposed.astype(np.int64), start, -ratio, 1 / np.abs(major)
        return Rays(*(field.ravel() for field in fields))


def _shadow(size: float, divergence: float) -> float:
    corner = size / math.sqrt(2)
    return corner / math.sqrt(1 - (corner * divergence) ** 2)
