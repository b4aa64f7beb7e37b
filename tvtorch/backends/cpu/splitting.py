"""Stages for `fused_splitting.split_step`, and their hand-derived adjoints."""

from collections.abc import Callable
from enum import IntEnum

from .scheme import Scheme
from .simd import Lanes, Site
from .stages import Entry, groups, project, project_adjoint, transpose


class Slot(IntEnum):
    STRIDE = 0
    IMAGE = 1
    CARRY = 2
    RADIUS = 3
    FIELD = 4  # what the second stage applies Kᵀ to
    PULLED = 5  # the result of that: Kᵀp, or the image's gradient
    CARRY_OUT = 6  # the new carry, or the old one's gradient
    TO_CARRY = 7
    TO_PULLED = 8
    TO_RADIUS = 9


def _slopes_and_multipliers(site: Site, entries: list[Entry]) -> tuple[list[Lanes], list[Lanes], list[Lanes]]:
    slopes = [site.stencil(entry.row, Slot.IMAGE, entry.first_unknown) for entry in entries]
    stride = site.scalar(Slot.STRIDE, 0)
    multipliers = [site.load(Slot.CARRY, e.slot) + stride * slope for e, slope in zip(entries, slopes, strict=True)]
    return slopes, multipliers, [y + slope for y, slope in zip(multipliers, slopes, strict=True)]


def _shrink(site: Site, scheme: Scheme) -> None:
    for _, radius, entries in groups(scheme):
        slopes, multipliers, sums = _slopes_and_multipliers(site, entries)
        projected = project(site, sums, site.load(Slot.RADIUS, radius))
        for entry, slope, y, p in zip(entries, slopes, multipliers, projected, strict=True):
            site.store(Slot.FIELD, entry.slot, p)
            site.store(Slot.CARRY_OUT, entry.slot, y + site.scalar(Slot.STRIDE, 0) * (p - slope - y))


def _shrink_adjoint(site: Site, scheme: Scheme) -> None:
    stride = site.scalar(Slot.STRIDE, 0)
    for _, radius, entries in groups(scheme):
        to_carry = [site.load(Slot.TO_CARRY, entry.slot) for entry in entries]
        pairs = zip(entries, to_carry, strict=True)
        to_projected = [stride * c + site.stencil(e.row, Slot.TO_PULLED, e.first_unknown) for e, c in pairs]
        sums = _slopes_and_multipliers(site, entries)[2]
        to_sums, to_radius = project_adjoint(site, sums, site.load(Slot.RADIUS, radius), to_projected)
        site.add_to(Slot.TO_RADIUS, radius, to_radius, from_zero=True)
        for entry, c, to_sum in zip(entries, to_carry, to_sums, strict=True):
            to_multiplier = c - stride * c + to_sum
            site.store(Slot.CARRY_OUT, entry.slot, to_multiplier)
            site.store(Slot.FIELD, entry.slot, stride * (to_multiplier - c) + to_sum)


def _pull(site: Site, scheme: Scheme) -> None:
    for channel in range(scheme.channels):
        site.store(Slot.PULLED, channel, transpose(site, scheme, Slot.FIELD, channel, 0))


def splitting_stages(scheme: Scheme, mode: str) -> list[Callable[[Site], None]]:
    first = _shrink_adjoint if mode == "split-adjoint" else _shrink
    return [lambda site: first(site, scheme), lambda site: _pull(site, scheme)]
