"""Graphs of similar patches, and the gradient along their edges."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._utils.tensors import Symbolic, can_branch_on, carries_derivative, tiny
from .base import Operator

# The search takes this many offsets at a time, so that its memory ignores the size of the window.
_AT_ONCE = 16


class Graph(NamedTuple):
    """Each pixel's neighbours and their weights. Both are `(B, G, K, H, W)`.

    Attributes:
        neighbors: each neighbour's position, as `row * W + column`. `G` is 1 if the channels share the graph.
        strength: the square root of each edge's weight; 0 where a pixel has fewer than `K` neighbours.
    """

    neighbors: Tensor
    strength: Tensor


def normalised(graph: Graph) -> tuple[Graph, Tensor]:
    """The graph with each pixel's edges divided by a scale, so that its gradient's norm is at most 1; and the scale.

    This is Gershgorin's bound row by row, so a pixel that many others point to shortens only the steps near it.
    """
    flat = graph.neighbors.flatten(2)
    strength = graph.strength
    degree = strength.sum(2).flatten(2).scatter_add(2, flat, strength.flatten(2))
    load = strength * (degree.gather(2, flat).view_as(strength) + degree.view_as(strength[:, :, :1]))
    scale = (load.amax(2, keepdim=True) + tiny(load) ** 0.5).sqrt()
    return Graph(graph.neighbors, strength / scale), scale


class GraphGradient(Operator):
    """(B, C, H, W) to (B, C, K, H, W): strength · (u[neighbour] − u), on a `normalised` graph."""

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.index, self.strength = graph

    def forward(self, x: Tensor) -> Tensor:
        if isinstance(x, Symbolic):
            return self.strength * (x.along_edges(self.index, False) - x[:, :, None])
        others = x.flatten(2).gather(2, self.index.flatten(2).expand(*x.shape[:2], -1))
        return self.strength * (others.unflatten(2, self.index.shape[2:]) - x[:, :, None])

    def adjoint(self, y: Tensor) -> Tensor:
        flux = self.strength * y
        if isinstance(flux, Symbolic):
            return (flux.along_edges(self.index, True) - flux).sum(2)
        leaving = flux.sum(2)
        return (
            (-leaving)
            .flatten(2)
            .scatter_add(2, self.index.flatten(2).expand(*y.shape[:2], -1), flux.flatten(2))
            .view_as(leaving)
        )

    def squared_norm(self, x: Tensor) -> float:
        return 1.0


def window_offsets(search_size: int) -> list[tuple[int, int]]:
    """The offsets in a search window, nearest first. The first four are the adjacent pixels."""
    reach = range(-(search_size // 2), search_size // 2 + 1)
    rings = [(dy * dy + dx * dx, dy, dx) for dy in reach for dx in reach if dy or dx]
    return [(dy, dx) for _, dy, dx in sorted(rings)]


def _offsets_on(device: torch.device, search_size: int) -> tuple[Tensor, Tensor]:
    """`window_offsets` as rows and columns, without a copy from the host."""
    places = torch.arange(search_size**2, device=device)
    down, right = places // search_size - search_size // 2, places % search_size - search_size // 2
    order = ((down * down + right * right) * len(places) + places).topk(len(places), largest=False).indices[1:]
    return down[order], right[order]


def _distances(padded: Tensor, taps: Tensor, down: Tensor, right: Tensor) -> Tensor:
    """Each patch's weighted mean squared distance to those at some offsets, `(P, offset, H, W)`; infinite outside."""
    rows, columns = (torch.arange(n, device=padded.device) for n in padded.shape[2:])
    rows, columns = rows[:, None] + down[:, None, None], columns + right[:, None, None]
    places = rows.clamp(0, padded.shape[2] - 1) * padded.shape[3] + columns.clamp(0, padded.shape[3] - 1)
    moved = padded.flatten(2).index_select(2, places.flatten()).unflatten(2, places.shape)
    total = (moved - padded[:, :, None]).square().mean(1)
    for axis in (2, 3):
        n = total.shape[axis] - taps.shape[1] + 1
        summed = taps[:, 0, None, None, None] * total.narrow(axis, 0, n)
        for i in range(1, taps.shape[1]):
            summed = torch.addcmul(summed, taps[:, i, None, None, None], total.narrow(axis, i, n))
        total = summed
    rows, columns = rows[:, : total.shape[2]], columns[:, :, : total.shape[3]]
    is_inside = ((rows >= 0) & (rows < total.shape[2])) & ((columns >= 0) & (columns < total.shape[3]))
    return torch.where(is_inside, total, torch.inf)


def edge_distances(padded: Tensor, taps: Tensor, index: Tensor) -> Tensor:
    """Each patch's weighted mean squared distance to the patches at `index` `(P, K, H, W)`."""
    size = taps.shape[1]
    height, width = index.shape[2:]
    corners = index // width * padded.shape[3] + index % width

    def of_row(padded: Tensor, taps: Tensor, row: int) -> Tensor:
        places = corners[..., None] + torch.arange(size, device=index.device)
        pixels = padded.flatten(2)[:, :, row * padded.shape[3] :]
        there = pixels.gather(2, places.flatten(1)[:, None].expand(-1, padded.shape[1], -1)).unflatten(
            2, places.shape[1:]
        )
        here = padded[:, :, None, row : row + height].unfold(4, size, 1)
        return ((there - here).square().mean(1) * (taps * taps[:, row, None])[:, None, None, None]).sum(4)

    # Autograd would otherwise keep every patch of every edge.
    taken = partial(checkpoint, of_row, use_reentrant=False) if can_branch_on(padded) else of_row
    return torch.stack([taken(padded, taps, row) for row in range(size)]).sum(0)


def nearest_patches(
    padded: Tensor, taps: Tensor, offsets: list[tuple[int, int]], fixed: int, count: int
) -> tuple[Tensor, Tensor]:
    """The positions and distances (P, count, H, W) of the first `fixed` offsets and the best of the others.

    `padded` is (P, C, H + size − 1, W + size − 1) and `taps` (P, size).
    """
    height, width = (n - taps.shape[1] + 1 for n in padded.shape[2:])
    pixels = torch.arange(height * width, device=padded.device).view(height, width, 1)
    down, right = _offsets_on(padded.device, math.isqrt(len(offsets) + 1))
    moves = (down * width + right).int()

    def candidates(first: int, last: int) -> tuple[Tensor, Tensor]:
        distances = _distances(padded.detach(), taps.detach(), down[first:last], right[first:last]).movedim(1, -1)
        return distances, moves[first:last].expand(distances.shape)

    best, shifts = candidates(fixed, count)
    for first in range(count, len(offsets), _AT_ONCE):
        more, more_shifts = candidates(first, first + _AT_ONCE)
        best, chosen = torch.cat([best, more], -1).topk(count - fixed, largest=False)
        shifts = torch.cat([shifts, more_shifts], -1).gather(-1, chosen)
    if fixed:
        best, shifts = (torch.cat(pair, -1) for pair in zip(candidates(0, fixed), (best, shifts), strict=True))
    index, best = (pixels + shifts * best.isfinite()).movedim(-1, 1).contiguous(), best.movedim(-1, 1).contiguous()
    if not (torch.compiler.is_compiling() or carries_derivative(padded, taps)):
        return index, best
    return index, torch.where(best.isinf(), best, edge_distances(padded, taps, index))
