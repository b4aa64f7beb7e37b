"""What the user is told about a file."""

import argparse
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from ..inference.pipeline import returned_notes
from ..inference.tiling.tiles import IMPULSES, MISFIT, RETURNED, RINGING
from ..io.units import Spacing
from .arguments import HEADER

# Voxel sizes within this share of each other are equal.
_EQUAL = 0.01


# The user is told if a result does not explain this share of the pixels, or if this share rings.
_NOTABLE_MISFIT = 0.05
_NOTABLE_RINGING = 0.01


class Report(NamedTuple):
    line: str
    notes: list[str]


class Account(NamedTuple):
    """What was chosen for one page."""

    chosen: Mapping[str, float]
    # The name of the model that ran, if the job picked it.
    model: str | None = None
    notes: tuple[str, ...] = ()
    # What was recognised, in words.
    traits: tuple[str, ...] = ()

    def of_jpeg(self) -> "Account":
        return self._replace(traits=("blocks=removed", *self.traits))


def _of_marks(counts: Mapping[str, float], pixels: int) -> list[str]:
    misfit, ringing, returned = (counts.get(mark, 0) / pixels for mark in (MISFIT, RINGING, RETURNED))
    notes = list(returned_notes(returned))
    if misfit > _NOTABLE_MISFIT:
        notes.append(
            f"in {misfit:.0%} of the picture the result does not explain the data to within the noise; "
            "check the kernel, or give a smaller --sigma or --weight"
        )
    if ringing > _NOTABLE_RINGING:
        notes.append(
            f"{ringing:.0%} of the result is far below black, so it rings; "
            "try a narrower kernel, --estimate, or a larger --sigma"
        )
    return notes


def report(
    source: Path,
    target: Path,
    model: str,
    accounts: Sequence[Account],
    counts: Mapping[str, float],
    pixels: int,
    scale: float,
    notes: Sequence[str],
) -> Report:
    """One line with the parameters, each as a range if the pages differ, and every note once."""
    models = dict.fromkeys(account.model for account in accounts if account.model) or [model]
    words = [f"{source} -> {target}: model={','.join(models)}"]
    words += dict.fromkeys(trait for account in accounts for trait in account.traits)
    if IMPULSES in counts:
        words.append(f"impulses={round(counts[IMPULSES])}")
    for key in dict.fromkeys(key for account in accounts for key in account.chosen):
        values = [account.chosen[key] for account in accounts if key in account.chosen]
        words.append(f"{key}=" + "..".join(dict.fromkeys(f"{end:.4g}" for end in (min(values), max(values)))))
    # Pages that fail alike differ only in their figures.
    of_pages = {re.sub(r"[-\d.e+]*\d", "", note): note for account in accounts[::-1] for note in account.notes}
    line = " ".join(words + [f"scale={scale:.4g}"] * (scale != 1))
    return Report(line, [*notes, *of_pages.values(), *_of_marks(counts, pixels)])


def voxel_shape(
    arguments: argparse.Namespace, stored: Spacing | None, unit: str | None, has_depth: bool
) -> tuple[tuple[float, ...] | None, list[str]]:
    """The spacing for the model, relative to its finest axis or None if equal, and a note if one goes unused."""
    asked = arguments.spacing
    steps = list(asked if asked not in (None, HEADER) else stored or ())[-3 if has_depth else -2 :]
    known = [step for step in steps if step is not None]
    if asked is not None and len(known) < 2 + has_depth:
        place = "its header gives" if asked == HEADER else "--spacing gives"
        raise ValueError(f"{place} no voxel size{' along Z' * bool(known)}; write it as --spacing Z,Y,X")
    if not known or math.isclose(min(known), max(known), rel_tol=_EQUAL if asked in (None, HEADER) else 0):
        return None, []
    if asked is None:
        size = " × ".join(f"{step:.4g}" for step in known) + (f" {unit}" if unit else "")
        return None, [f"its voxel size is {size}, but was taken as equal; --spacing header uses it"]
    relative = tuple(step / min(known) for step in known)
    return ((1.0, *relative) if arguments.volume and not has_depth else relative), []
