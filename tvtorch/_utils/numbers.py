"""Numbers as people type them."""

import re

_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+")


def number(text: str) -> float:
    """A number with a decimal point or comma, or a fraction. `fractions.Fraction` would refuse 12.5/255."""
    parts = [part.strip() for part in text.replace("\u2212", "-").split("/", 1)]
    if any(map(_THOUSANDS.fullmatch, parts)):
        raise ValueError(f"{text!r} is ambiguous; write thousands without a comma, and decimals with a point")
    try:
        top, bottom = (float(part.replace(",", ".")) for part in [*parts, "1"][:2])
        return top / bottom
    except (ValueError, ZeroDivisionError):
        raise ValueError(f"{text!r} is not a number such as 0.1 or 25/255") from None
