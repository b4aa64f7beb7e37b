"""The shape of a voxel, as asked for or as stored."""

import math
from typing import Any

from ..io.units import Spacing
from .options import HEADER, Options

# Voxel sizes within this share of each other are equal.
_EQUAL = 0.01


def voxel_shape(
    options: Options, stored: Spacing | None, unit: str | None, has_depth: bool
) -> tuple[tuple[float, ...] | None, list[str]]:
    """The spacing for the model, relative to its finest axis or None if equal, and a note if one goes unused."""
    asked: Any = options.spacing
    steps = list(asked if asked not in (None, HEADER) else stored or ())[-3 if has_depth else -2 :]
    known = [step for step in steps if step is not None]
    if asked is not None and len(known) < 2 + has_depth:
        place = "its header gives" if asked == HEADER else "spacing= gives"
        raise ValueError(f"{place} no voxel size{' along Z' * bool(known)}; write it as spacing='Z,Y,X'")
    if not known or math.isclose(min(known), max(known), rel_tol=_EQUAL if asked in (None, HEADER) else 0):
        return None, []
    if asked is None:
        size = " × ".join(f"{step:.4g}" for step in known) + (f" {unit}" if unit else "")
        return None, [f"its voxel size is {size}, but was taken as equal; spacing='header' uses it"]
    relative = tuple(step / min(known) for step in known)
    return ((1.0, *relative) if options.volume and not has_depth else relative), []
