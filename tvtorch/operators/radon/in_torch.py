"""The same two maps as in `kernel`, in torch operations for any device. They take a part of the rays at a time."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn import functional

# A part has this many crossings, over all pictures. That takes about 200 MB, and keeps a GPU busy.
MOST_VALUES = 1 << 22


def _crossings(rays: Tensor, size: int, like: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """For each ray and row, the index of the pixel before the crossing, its weight, and that of the next pixel."""
    rows = torch.arange(size, device=like.device)
    for part in rays.split(max(MOST_VALUES // (size * max(len(like), 1)), 1), 1):
        is_transposed, start, slope, length = part[..., None]
        place = (start + 1 + rows * slope).clamp(0, size + 1)
        column = place.floor()
        after = (place - column) * length
        index = (is_transposed.long() * size + rows) * (size + 3) + column.long()
        yield index, (length - after).to(like.dtype), after.to(like.dtype)


def project(pictures: Tensor, rays: Tensor) -> Tensor:
    framed = functional.pad(torch.stack([pictures, pictures.mT], 1), (1, 2)).flatten(1)
    parts = _crossings(rays, pictures.shape[1], pictures)
    return torch.cat([(framed[:, at] * before + framed[:, at + 1] * after).sum(2) for at, before, after in parts], 1)


def back_project(sums: Tensor, rays: Tensor, size: int) -> Tensor:
    framed = sums.new_zeros(len(sums), 2 * size * (size + 3))
    done = 0
    for at, before, after in _crossings(rays, size, sums):
        values = sums[:, done : done + len(at), None]
        framed = framed.index_add(1, at.flatten(), (values * before).flatten(1))
        framed = framed.index_add(1, at.flatten() + 1, (values * after).flatten(1))
        done += len(at)
    upright, transposed = framed.unflatten(1, (2, size, size + 3))[..., 1:-2].unbind(1)
    return upright + transposed.mT
