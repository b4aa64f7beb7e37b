"""Units of length, as files spell them."""

from collections.abc import Sequence
from typing import Any

# Fields of a `Picture`, or a format's own entries, by name.
Metadata = dict[str, Any]

Spacing = tuple[float | None, float, float]

# For each unit, its length in metres, OME-Zarr's name, and other spellings.
_UNITS: dict[str, tuple] = {
    "pm": (1e-12, "picometer"),
    "Å": (1e-10, "angstrom", "\\u00c5"),
    "nm": (1e-9, "nanometer"),
    "µm": (1e-6, "micrometer", "micron", "um", "μm", "\\u00b5m"),
    "mm": (1e-3, "millimeter"),
    "cm": (1e-2, "centimeter"),
    "in": (0.0254, "inch", "inche"),
    "m": (1.0, "meter"),
    "km": (1e3, "kilometer"),
}


def unit_named(text: str | None) -> str | None:
    spelling = str(text).strip().lower().removesuffix("s").replace("metre", "meter")
    return next((unit for unit, (_, *names) in _UNITS.items() if spelling in (unit.lower(), *names)), None)


def long_name(unit: str) -> str:
    return _UNITS[unit][1]


def factor(unit: str | None, to: str | None) -> float:
    """What turns lengths in one unit into the other; 1 if either is unknown."""
    return 1.0 if unit is None or to is None else _UNITS[unit][0] / _UNITS[to][0]


def voxel_size(steps: Sequence[float | None], units: Sequence[str | None]) -> Metadata:
    """A picture's `spacing` and `unit`, from a length and a unit for each of Z, Y and X."""
    unit = unit_named(units[-1])
    z, y, x = (
        float(step) * factor(unit_named(own), unit) if step and 0 < float(step) < float("inf") else None
        for step, own in zip(steps, units, strict=True)
    )
    return {} if y is None or x is None else {"spacing": (z, y, x), "unit": unit}
