"""The rows of a stencil's table, and two ways to evaluate one in torch."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._utils.tensors import Symbolic

# A step is a kind and a negative axis. "F" is the forward difference, zero in the last entry, and "B" the
# same moved one entry on. "S" is the next entry, or zero after the last. Lower case is the transpose.
Step = tuple[str, int]
Chain = tuple[Step, ...]
Tap = tuple[int, float, Chain]  # input, factor, steps in the order applied
Rows = tuple[tuple[Tap, ...], ...]
# Differences of the inputs that other rows may need again.
Known = dict[tuple[int, Chain], Tensor]


def margins(chain: Chain, axis: int) -> tuple[int, int]:
    """How many entries at the start and at the end of an axis the border has changed, after these steps."""
    before = after = 0
    for kind in (kind for kind, other in chain if other == axis):
        before, after = before + (kind in "Bf"), after + (kind in "Fb")
        if kind.islower():
            before, after = max(before, 1), max(after, 1)
    return before, after


def along(rows: Rows, axes: Mapping[int, int]) -> Rows:
    """The same differences, for a layout in which their axes have other places."""
    return tuple(
        tuple((source, factor, tuple((kind, axes[axis]) for kind, axis in chain)) for source, factor, chain in row)
        for row in rows
    )


def reach(chain: Chain) -> int:
    """The farthest that these steps look from a pixel along an axis."""
    # "F", "S" and the transpose of "B" look one pixel ahead, and the others look one back.
    looks = [(axis, kind in "FSb") for kind, axis in chain]
    return max([0, *[looks.count(look) for look in looks]])


def _operands(x: Tensor, kind: str, axis: int, periodic: bool) -> tuple[Tensor, Tensor]:
    """The two tensors whose difference is one step."""
    if periodic:
        other = x.roll(-1 if kind in "Fb" else 1, axis)
        return (other, x) if kind in "Ff" else (x, other)
    n = x.shape[axis]
    if kind == "F":
        return torch.cat([x.narrow(axis, 1, n - 1), x.narrow(axis, n - 1, 1)], axis), x
    if kind == "B":
        return x, torch.cat([x.narrow(axis, 0, 1), x.narrow(axis, 0, n - 1)], axis)
    padded = pad(x.narrow(axis, int(kind == "b"), n - 1), (0, 0) * (-axis - 1) + (1, 1))
    return padded.narrow(axis, 0, n), padded.narrow(axis, 1, n)


def difference(x: Tensor, step: Step, periodic: bool) -> Tensor:
    kind, axis = step
    if isinstance(x, Symbolic):
        return x.difference(step, periodic)
    if kind in "Ss":
        return pad(x, (0, 0) * (-axis - 1) + ((-1, 1) if kind == "S" else (1, -1)))
    return torch.sub(*_operands(x, kind, axis, periodic))


def _chained(source: int, chain: Chain, inputs: Sequence[Tensor], periodic: bool, known: Known) -> Tensor:
    if not chain:
        return inputs[source]
    if (source, chain) not in known:
        before = _chained(source, chain[:-1], inputs, periodic, known)
        known[source, chain] = difference(before, chain[-1], periodic)
    return known[source, chain]


def summed(
    row: tuple[Tap, ...], inputs: Sequence[Tensor], periodic: bool, known: Known, total: Tensor | None = None
) -> Tensor:
    """One row, added to `total` if there is one, in the fewest calls."""
    for source, factor, chain in row:
        if total is None and factor == -1 and chain and not isinstance(inputs[source], Symbolic):
            minuend, subtrahend = _operands(_chained(source, chain[:-1], inputs, periodic, known), *chain[-1], periodic)
            total = subtrahend - minuend
            continue
        value = _chained(source, chain, inputs, periodic, known)
        if total is not None:
            total = torch.add(total, value, alpha=factor)
        elif factor == 1:
            total = value
        else:
            total = value * factor
    return torch.zeros_like(inputs[0]) if total is None else total


def added(out: Tensor, row: tuple[Tap, ...], inputs: Sequence[Tensor]) -> Tensor:
    """One row for the reflecting boundary, added to `out` in place."""
    for source, factor, chain in row:
        x = _chained(source, chain[:-1], inputs, False, {})
        if not chain:
            out.add_(x, alpha=factor)
            continue
        kind, axis = chain[-1]
        links = x.shape[axis] - 1
        side = int(kind in "Bb")
        if kind.islower():
            out.narrow(axis, 1, links).add_(x.narrow(axis, side, links), alpha=factor)
            out.narrow(axis, 0, links).sub_(x.narrow(axis, side, links), alpha=factor)
        else:
            out.narrow(axis, side, links).add_(x.diff(dim=axis), alpha=factor)
    return out


def written(out: Tensor, row: tuple[Tap, ...], inputs: Sequence[Tensor]) -> Tensor:
    """Writes one row of differences into uninitialised memory."""
    if not row or (row[0][2] and row[0][2][-1][0].islower()):
        return added(out.zero_(), row, inputs)
    source, factor, chain = row[0]
    x = _chained(source, chain[:-1], inputs, False, {})
    if not chain:
        return added(torch.mul(x, factor, out=out), row[1:], inputs)
    kind, axis = chain[-1]
    links = x.shape[axis] - 1
    side = int(kind == "B")
    torch.sub(x.narrow(axis, 1, links), x.narrow(axis, 0, links), out=out.narrow(axis, side, links))
    out.narrow(axis, links * (1 - side), 1).zero_()
    return added(out if factor == 1 else out.mul_(factor), row[1:], inputs)
