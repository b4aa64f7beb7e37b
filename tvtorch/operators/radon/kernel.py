"""Joseph's (1982) projector and its transpose as machine code, for arrays with one picture or sinogram in each row."""

from itertools import product

import numpy as np
import torch

from ..._utils.jit import compiled
from ..._utils.threads import share_out
from .geometry import Rays

# A task projects this many rays, or spreads all rays over this many rows. No two tasks write to one place, so the
# result does not depend on the number of threads.
_RAYS = 4096
_ROWS = 64


@compiled
def _crossed(start: float, slope: float, size: int, first: int, last: int) -> tuple[int, int]:
    """The rows from `first` to before `last` that a ray crosses within a pixel of the picture."""
    if abs(slope) < 1e-12:
        return (first, last) if -1 < start < size else (first, first)
    one, other = (-1 - start) / slope, (size - start) / slope
    return int(min(max(np.ceil(min(one, other)), first), last)), int(max(min(np.ceil(max(one, other)), last), first))


@compiled
def _project(pictures: np.ndarray, rays: Rays, first: int, last: int, sums: np.ndarray) -> None:
    size = pictures.shape[1]
    for ray in range(first, last):
        picture, start, slope = pictures[rays.is_transposed[ray]], rays.start[ray], rays.slope[ray]
        low, high = _crossed(start, slope, size, 0, size)
        total = 0.0
        for row in range(low, high):
            place = start + 1 + row * slope
            column = int(place)
            line, left = np.uint64(row), np.uint64(column)
            before = picture[line, left]
            total += before + (place - column) * (picture[line, left + np.uint64(1)] - before)
        sums[ray] = total * rays.length[ray]


@compiled
def _spread(sums: np.ndarray, rays: Rays, first: int, last: int, pictures: np.ndarray) -> None:
    size = pictures.shape[1]
    for ray in range(len(sums)):
        picture, start, slope = pictures[rays.is_transposed[ray]], rays.start[ray], rays.slope[ray]
        low, high = _crossed(start, slope, size, first, last)
        value = sums[ray] * rays.length[ray]
        for row in range(low, high):
            place = start + 1 + row * slope
            column = int(place)
            line, left = np.uint64(row), np.uint64(column)
            share = (place - column) * value
            picture[line, left] += value - share
            picture[line, left + np.uint64(1)] += share


def _framed(number: int, size: int, dtype: np.dtype) -> np.ndarray:
    """Room for each picture and its transpose, with one column of zeros before and two after."""
    return np.zeros((number, 2, size, size + 3), dtype)


def project(pictures: np.ndarray, rays: Rays) -> np.ndarray:
    number, size = pictures.shape[:2]
    framed = _framed(number, size, pictures.dtype)
    framed[:, 0, :, 1:-2] = pictures
    framed[:, 1, :, 1:-2] = pictures.swapaxes(1, 2)
    total = len(rays.start)
    sums = np.empty((number, total), pictures.dtype)

    def task(item: tuple[int, int]) -> None:
        index, first = item
        _project(framed[index], rays, first, min(first + _RAYS, total), sums[index])

    share_out(task, list(product(range(number), range(0, total, _RAYS))), torch.get_num_threads())
    return sums


def back_project(sums: np.ndarray, rays: Rays, size: int) -> np.ndarray:
    sums = np.ascontiguousarray(sums)
    framed = _framed(len(sums), size, sums.dtype)

    def task(item: tuple[int, int]) -> None:
        index, first = item
        _spread(sums[index], rays, first, min(first + _ROWS, size), framed[index])

    share_out(task, list(product(range(len(sums)), range(0, size, _ROWS))), torch.get_num_threads())
    return framed[:, 0, :, 1:-2] + framed[:, 1, :, 1:-2].swapaxes(1, 2)
