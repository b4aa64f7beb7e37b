"""The two halves of an iteration of `Scheme`, their adjoints, and the sums that say when to stop.

Each stage reads neighbours only from fields that another stage writes, so all run in place.
"""

import math
from collections.abc import Callable, Iterator
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

from ...operators.stencil import transposed
from ...operators.taps import Tap
from . import fidelities
from .reverse import pulled_back
from .scheme import Scheme
from .sites import AcrossRows, Lanes, Site, Stage, total


class Field(IntEnum):
    """The arrays of a kernel. In the adjoint, PRIMAL, DUAL and EXTRA hold gradients, and DATA the data's."""

    TABLE = 0
    DATA = 1
    RADIUS = 2
    PRIMAL = 3
    DUAL = 4
    EXTRA = 5
    TAPE = 6  # see `Scheme.tape_size`
    SPARE = 7  # the radius's gradient, or the image at the last check
    KEPT = 8  # the part of the image's gradient that relaxation passes around the proximal map
    SUMS = 9


class Entry(NamedTuple):
    """One dual component of one channel."""

    slot: int
    row: tuple[Tap, ...]
    first_unknown: int


def groups(scheme: Scheme) -> Iterator[tuple[int, int, list[Entry]]]:
    """The entries that share a norm, with their block and the index of their radius."""
    first_dual = first_radius = 0
    for number, block in enumerate(scheme.blocks):
        by_row = [
            [Entry(c * scheme.duals + first_dual + k, row, c * scheme.unknowns) for c in range(scheme.channels)]
            for k, row in enumerate(block.rows)
        ]
        for k, entries in enumerate([sum(by_row, [])] if block.isotropic else by_row):
            yield number, first_radius + k % block.radii, entries
        first_dual = first_dual + len(block.rows)
        first_radius = first_radius + block.radii


def transpose(site: Site, scheme: Scheme, field: int, channel: int, unknown: int, scaled: bool = False) -> Lanes:
    parts = []
    first = channel * scheme.duals
    for number, block in enumerate(scheme.blocks):
        part = site.stencil(transposed(block.rows, scheme.unknowns)[unknown], field, first)
        parts.append(part * site.scalar(Field.TABLE, 2 + number) if scaled else part)
        first += len(block.rows)
    return total(parts)


def _step(site: Site, scheme: Scheme, unknown: int) -> Lanes:
    return site.scalar(Field.TABLE, 2 + len(scheme.blocks) + unknown)


def _inverse_length(site: Site, values: list[Lanes], radius: Lanes) -> tuple[object, Lanes]:
    """Which lanes lie inside the ball, and 1 / max(|values|, radius), floored as in `prox.project`."""
    square = total([value * value for value in values])
    floor = radius * radius + site.tiny
    inside = square.below(floor)
    return inside, site.select(inside, floor, square).rsqrt()


def project(site: Site, values: list[Lanes], radius: Lanes) -> list[Lanes]:
    if len(values) == 1:
        return [values[0].clamped(-radius, radius)]
    scale = radius * _inverse_length(site, values, radius)[1]
    return [value * scale for value in values]


def project_adjoint(site: Site, values: list[Lanes], radius: Lanes, grads: list[Lanes]) -> tuple[list[Lanes], Lanes]:
    """The gradients of `project` with respect to its values and its radius."""
    inside, inverse = _inverse_length(site, values, radius)
    radial = site.select(inside, site.lanes(0), total([v * g for v, g in zip(values, grads, strict=True)]) * inverse)
    scale = radius * inverse
    along = radial * inverse
    return [(g - v * along) * scale for v, g in zip(values, grads, strict=True)], radial


def _dual(site: Site, scheme: Scheme, mode: str) -> None:
    theta = site.scalar(Field.TABLE, 0)
    relaxation = site.scalar(Field.TABLE, 1)
    base = Field.EXTRA if scheme.inertial else Field.DUAL
    for block, radius, entries in groups(scheme):
        sigma = site.scalar(Field.TABLE, 2 + block)
        values = [site.load(base, e.slot) + sigma * site.stencil(e.row, Field.PRIMAL, e.first_unknown) for e in entries]
        projected = project(site, values, site.load(Field.RADIUS, radius))
        for entry, value, new in zip(entries, values, projected, strict=True):
            old = site.load(Field.DUAL, entry.slot)
            site.store(Field.EXTRA, entry.slot, new + theta * (new - old))
            site.store(Field.DUAL, entry.slot, new + (relaxation - 1) * (new - old))
            if mode == "record":
                site.store(Field.TAPE, entry.slot, value)


def _maps(site: Site, scheme: Scheme, channel: int) -> list[Lanes]:
    return [site.load(Field.RADIUS, index) for index in scheme.maps_of(channel)]


def _prox(scheme: Scheme) -> Callable[..., Lanes]:
    return partial(fidelities.prox, scheme.fidelity, scheme.bounded)


def _primal(site: Site, scheme: Scheme, mode: str) -> None:
    for channel in range(scheme.channels):
        for unknown in range(scheme.unknowns):
            index = channel * scheme.unknowns + unknown
            slope = transpose(site, scheme, Field.EXTRA, channel, unknown)
            if scheme.inertial:
                new = site.load(Field.DATA, channel) - slope
            else:
                old = site.load(Field.PRIMAL, index)
                if unknown == 0 and not scheme.fidelity:
                    slope = slope + (old - site.load(Field.DATA, channel))
                new = old - _step(site, scheme, unknown) * slope
            if unknown == 0 and scheme.maps:
                if mode == "record":
                    site.store(Field.TAPE, scheme.channels * scheme.duals + channel, new)
                new = _prox(scheme)(new, _step(site, scheme, 0), *_maps(site, scheme, channel))
                new = old + site.scalar(Field.TABLE, 1) * (new - old) if scheme.fidelity else new
            site.store(Field.PRIMAL, index, new)


def _prox_adjoint(site: Site, scheme: Scheme, mode: str) -> None:
    for channel in range(scheme.channels):
        index = channel * scheme.unknowns
        grad = site.load(Field.PRIMAL, index)
        if scheme.fidelity:
            through = site.scalar(Field.TABLE, 1) * grad
            site.store(Field.KEPT, channel, grad - through)
            grad = through
        point = site.load(Field.TAPE, scheme.channels * scheme.duals + channel)
        inputs = [point, _step(site, scheme, 0), *_maps(site, scheme, channel)]
        to_point, _, *to_maps = pulled_back(_prox(scheme), inputs, grad)
        site.store(Field.PRIMAL, index, to_point)
        for place, to_map in zip(scheme.maps_of(channel), to_maps, strict=True):
            site.add_to(Field.SPARE, place, to_map)


def _takes_softmax(site: Site, scheme: Scheme) -> object:
    return site.lanes(0).below(_step(site, scheme, scheme.unknowns))


def _softmax(site: Site, scheme: Scheme, mode: str) -> None:
    is_taken = _takes_softmax(site, scheme)
    peak = site.fold_rows(lambda row, so_far: row.load(Field.PRIMAL, 0).at_least(so_far), -math.inf)

    def exponentiate(row: Site, so_far: Lanes) -> Lanes:
        logit = row.load(Field.PRIMAL, 0)
        power = (logit - peak).apply("exp")
        row.store(Field.PRIMAL, 0, row.select(is_taken, power, logit))
        return so_far + power

    def normalise(row: Site, unused: Lanes) -> Lanes:
        probability = row.load(Field.PRIMAL, 0) * scale
        row.store(Field.PRIMAL, 0, probability)
        if mode == "record":
            row.store(Field.TAPE, scheme.duals, probability)
        return unused

    scale = site.select(is_taken, site.lanes(1) / site.fold_rows(exponentiate, 0), 1)
    site.fold_rows(normalise, 0)


def _softmax_adjoint(site: Site, scheme: Scheme, mode: str) -> None:
    is_taken = _takes_softmax(site, scheme)
    mean = site.fold_rows(
        lambda row, so_far: so_far + row.load(Field.TAPE, scheme.duals) * row.load(Field.PRIMAL, 0), 0
    )

    def pull(row: Site, unused: Lanes) -> Lanes:
        grad = row.load(Field.PRIMAL, 0)
        row.store(Field.PRIMAL, 0, row.select(is_taken, row.load(Field.TAPE, scheme.duals) * (grad - mean), grad))
        return unused

    site.fold_rows(pull, 0)


def _travel(site: Site, scheme: Scheme, mode: str) -> None:
    """Note the unknowns, and sum the square of the image's change since they were last noted."""
    for channel in range(scheme.channels):
        for unknown in range(scheme.unknowns):
            index = channel * scheme.unknowns + unknown
            if scheme.inertial:
                now = site.load(Field.DATA, channel) - transpose(site, scheme, Field.DUAL, channel, 0)
                now = now.clamped(*_maps(site, scheme, channel)) if scheme.bounded else now
            else:
                now = site.load(Field.PRIMAL, index)
            if unknown == 0:
                change = now - site.load(Field.SPARE, index)
                site.add_to_sum(Field.SUMS, 0, change * change)
            site.store(Field.SPARE, index, now)


def _gap(site: Site, scheme: Scheme, mode: str) -> None:
    """Sum `optimality.norm_gap` at the noted unknowns."""
    for _, index, entries in groups(scheme):
        radius = site.load(Field.RADIUS, index)
        slopes = [site.stencil(entry.row, Field.SPARE, entry.first_unknown) for entry in entries]
        duals = project(site, [site.load(Field.DUAL, entry.slot) for entry in entries], radius)
        square = total([slope * slope for slope in slopes])
        length = square * _inverse_length(site, slopes, site.lanes(0))[1]
        paired = total([dual * slope for dual, slope in zip(duals, slopes, strict=True)])
        site.add_to_sum(Field.SUMS, 1, radius * length - paired)


def _dual_adjoint(site: Site, scheme: Scheme, mode: str) -> None:
    theta = site.scalar(Field.TABLE, 0)
    relaxation = site.scalar(Field.TABLE, 1)
    for _, radius, entries in groups(scheme):
        to_projected = []
        to_old = []
        for entry in entries:
            if scheme.inertial:
                extra = site.load(Field.EXTRA, entry.slot) - site.stencil(entry.row, Field.PRIMAL, entry.first_unknown)
            else:
                taps = [
                    site.stencil((t,), Field.PRIMAL, entry.first_unknown) * _step(site, scheme, t[0]) for t in entry.row
                ]
                extra = total(taps) * -1
            dual = site.load(Field.DUAL, entry.slot)
            moved = theta * extra + relaxation * dual
            to_projected.append(extra + moved)
            to_old.append(dual - moved)
        values = [site.load(Field.TAPE, entry.slot) for entry in entries]
        to_values, to_radius = project_adjoint(site, values, site.load(Field.RADIUS, radius), to_projected)
        site.add_to(Field.SPARE, radius, to_radius)
        for entry, to_value, old in zip(entries, to_values, to_old, strict=True):
            site.store(Field.EXTRA, entry.slot, to_value)
            site.store(Field.DUAL, entry.slot, old if scheme.inertial else old + to_value)


def _primal_adjoint(site: Site, scheme: Scheme, mode: str) -> None:
    for channel in range(scheme.channels):
        for unknown in range(scheme.unknowns):
            index = channel * scheme.unknowns + unknown
            kept = site.load(Field.PRIMAL, index)
            if unknown == 0 and scheme.fidelity:
                kept = kept + site.load(Field.KEPT, channel)
            elif unknown == 0:
                to_data = kept * _step(site, scheme, 0)
                site.add_to(Field.DATA, channel, to_data)
                kept = kept - to_data
            site.store(
                Field.PRIMAL,
                index,
                kept + transpose(site, scheme, Field.EXTRA, channel, unknown, scaled=True),
            )


def iteration_stages(scheme: Scheme, mode: str) -> list[Any]:
    """The stages for "run", "record", "check" or "adjoint"."""
    adjoint = [_prox_adjoint] * (scheme.maps > 0) + [_dual_adjoint, _primal_adjoint]
    stages = {"adjoint": adjoint, "check": [_travel, _gap]}.get(mode, [_dual, _primal])
    bound: list[Stage | AcrossRows] = [partial(stage, scheme=scheme, mode=mode) for stage in stages]
    if not scheme.softmax:
        return bound
    across = AcrossRows(partial(_softmax_adjoint if mode == "adjoint" else _softmax, scheme=scheme, mode=mode))
    return [across, *bound] if mode == "adjoint" else [*bound, across]
