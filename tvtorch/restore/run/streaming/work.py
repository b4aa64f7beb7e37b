"""The work on one part of a store. Each function may run on another machine that sees the same files."""

import math
import pickle
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from ....io import MAX_PIXELS
from ....io import axes as layout
from ....io.features import CLIPPED
from ....io.picture import check_size, extremes
from ....io.zarr_store import regions
from ...check import finished
from ...measure.measurement import Measurement
from ...measure.missing import with_gaps
from ...measure.source import Source
from ...models import usable_device
from ...options import TaskOptions
from ...plan import Plan, Result
from ...sizes import GRID
from ..page import plan_for_tiles
from .blocks import block_sides
from .margins import measured_margin
from .views import Page, Region, Volume

# Blocks should match the whole image to 1e-4 of its range. The bars that stand for them are held to a third.
SEAM_TOLERANCE = 1e-4
_SAFETY = 3


class Pickled:
    """Holds what only workers open. The client passes it on as bytes, so it needs no GPU for the tensors in it."""

    def __init__(self, content: Any = None, packed: bytes | None = None) -> None:
        self.content = content
        self.packed = packed

    def opened(self) -> Any:
        return self.content if self.packed is None else pickle.loads(self.packed)

    def __reduce__(self) -> tuple:
        import cloudpickle

        return Pickled, (None, self.packed or cloudpickle.dumps(self.content))


class Group(NamedTuple):
    """The pages that share chunks, and how to restore them."""

    pages: Region
    # Each page's `Plan`, and the same without its model.
    plans: Pickled
    descriptions: Sequence[Plan]
    sides: list[int]
    margin: int
    # The largest change that a cut made at this margin, as a share of the range.
    seam_error: float


def survey(volume: Volume, region: Region) -> tuple[float, float]:
    return extremes(with_gaps(*volume.read(region)))


def _single_pages(volume: Volume, pages: Region) -> list[Region]:
    starts = [span.start for span in pages]
    shape = [span.stop - span.start for span in pages]
    counted = layout.page_positions(volume.axes, volume.is_volume)
    sides = [1 if at in counted else n for at, n in enumerate(shape)]
    return [
        tuple(slice(start + span.start, start + span.stop) for start, span in zip(starts, page, strict=True))
        for page in regions(shape, sides)
    ]


def prepare(options: TaskOptions, source: Source, volume: Volume, pages: Region, chunks: tuple[int, ...]) -> Group:
    options = replace(options, device=usable_device(options.device))
    views = [Page.at(volume, place) for place in _single_pages(volume, pages)]
    plans = [plan_for_tiles(Measurement(view, options, source, view.channel)) for view in views]
    descriptions = [plan.description() for plan in plans]
    sizes, tiles = volume.sizes(), plans[0].tiles
    assert tiles is not None
    if tiles.largest_whole == math.inf:
        check_size(tuple(sizes), options.max_pixels or MAX_PIXELS)
        return Group(pages, Pickled(plans), descriptions, sizes, 0, 0.0)
    # Colours multiply a block's memory, and so do many pages, whose results wait to be written together.
    budget = tiles.block // (views[0].shape[1] * math.ceil(len(views) / 4))
    chunk = volume.sizes(chunks)
    margin = options.overlap or 0
    seam_error = 0.0
    sides = block_sides(chunk, sizes, margin, budget, options.tile)
    if options.overlap is None and any(side < size for side, size in zip(sides, sizes, strict=True)):
        for plan, view in zip(plans, views, strict=True):
            needed, change = measured_margin(
                lambda bar, plan=plan: plan.restore(bar.to(options.device), **plan.maps).image,  # type: ignore[misc]
                view,
                tiles.dims,
                source.scale * SEAM_TOLERANCE / _SAFETY,
            )
            margin = max(margin, needed)
            seam_error = max(seam_error, change / source.scale)
        sides = block_sides(chunk, sizes, margin, budget, options.tile)
    if margin:
        descriptions = [replace(plan, chosen={**plan.chosen, "overlap": margin}) for plan in descriptions]
    return Group(pages, Pickled(plans), descriptions, sides, margin, seam_error)


def restore(
    options: TaskOptions, source: Volume, target: Volume, group: Group, spans: Region
) -> tuple[Region, Counter[str]]:
    """Restore and write one block of a group. Returns its region, and how many of its pixels bear each mark."""
    starts = [max(span.start - group.margin, 0) for span in spans]
    if not options.volume:
        starts = [start - start % GRID for start in starts]
    wide = tuple(slice(start, span.stop + group.margin) for start, span in zip(starts, spans, strict=True))
    inner = [slice(span.start - start, span.stop - start) for start, span in zip(starts, spans, strict=True)]
    core = (slice(None), slice(None), *inner)
    pixels, known = source.read(source.within(group.pages, wide))
    results = []
    counts: Counter[str] = Counter()
    device = usable_device(options.device)
    for plan, page, is_known in zip(group.plans.opened(), pixels.split(1), known.split(1), strict=True):
        result = (
            plan.restore(with_gaps(page, is_known).to(device), **plan.maps) if is_known[core].any() else Result(page)
        )
        results.append(finished(options, page[core], result.image[core].cpu(), ~is_known[core]))
        counts.update({name: int(mark[core].sum()) for name, mark in result.marks.items()})
    region = source.within(group.pages, spans)
    counts[CLIPPED] += target.write(region, torch.cat(results))
    return region, counts
