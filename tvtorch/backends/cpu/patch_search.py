"""The nearest patches in a search window, a row at a time, and the gradient of their distances."""

import numpy as np

from ..._utils.jit import compiled
from ..._utils.threads import share_out

_ROWS_PER_TASK = 16


@compiled
def _search_rows(
    padded: np.ndarray,
    taps: np.ndarray,
    offsets: np.ndarray,
    fixed: int,
    index: np.ndarray,
    distance: np.ndarray,
    first: int,
    last: int,
) -> None:
    count, height, width = index.shape
    size = len(taps)
    kind = padded.dtype.type
    columns = np.empty(width + size - 1, padded.dtype)
    found = np.empty(width, padded.dtype)
    labels = np.empty(width, np.int32)
    best_labels = np.empty((count, width), np.int32)
    best = np.empty((count, width), padded.dtype)
    for y in range(first, last):
        best[:] = np.inf
        best_labels[:] = 0
        for number in range(len(offsets)):
            dy, dx = offsets[number]
            low = max(0, -dx)
            n = width - abs(dx)
            if not 0 <= y + dy < height or n <= 0:
                continue
            columns[:] = 0
            found[:] = 0
            for channel in range(len(padded)):
                for i in range(size):
                    here = padded[channel, y + i, low:]
                    there = padded[channel, y + dy + i, low + dx :]
                    tap = taps[i]
                    for x in range(n + size - 1):
                        columns[x] += tap * (here[x] - there[x]) * (here[x] - there[x])
            for j in range(size):
                shifted = columns[j:]
                tap = kind(taps[j] / len(padded))
                for x in range(n):
                    found[x] += tap * shifted[x]
            labels[:] = dy * width + dx
            # An insertion sort without branches: each rank keeps the smaller and passes on the larger.
            for rank in range(number, number + 1) if number < fixed else range(fixed, count):
                kept = best[rank, low:]
                kept_labels = best_labels[rank, low:]
                for x in range(n):
                    new = found[x]
                    old = kept[x]
                    new_label = labels[x]
                    old_label = kept_labels[x]
                    kept[x] = new if new < old else old
                    found[x] = old if new < old else new
                    kept_labels[x] = new_label if new < old else old_label
                    labels[x] = old_label if new < old else new_label
        for rank in range(count):
            for x in range(width):
                index[rank, y, x] = y * width + x + best_labels[rank, x]
                distance[rank, y, x] = best[rank, x]


def search(
    padded: np.ndarray,
    taps: np.ndarray,
    offsets: np.ndarray,
    fixed: int,
    index: np.ndarray,
    distance: np.ndarray,
    threads: int,
) -> None:
    height = index.shape[2]

    def task(item: tuple[int, int]) -> None:
        p, first = item
        _search_rows(
            padded[p],
            taps[p],
            offsets,
            fixed,
            index[p],
            distance[p],
            first,
            min(first + _ROWS_PER_TASK, height),
        )

    share_out(task, [(p, y) for p in range(len(padded)) for y in range(0, height, _ROWS_PER_TASK)], threads)


@compiled
def _spread_gradient(
    padded: np.ndarray,
    window: np.ndarray,
    index: np.ndarray,
    grad: np.ndarray,
    to_padded: np.ndarray,
    to_window: np.ndarray,
) -> None:
    """The gradient of the patch distances. A patch is copied into one run of memory, which vectorises."""
    count, height, width = index.shape
    size = len(window)
    flat_window = window.ravel()
    for channel in range(len(padded)):
        for top in range(0, height, _ROWS_PER_TASK):
            bottom = min(top + _ROWS_PER_TASK, height)
            low = min(top, index[:, top:bottom].min() // width)
            high = max(bottom, index[:, top:bottom].max() // width + 1)
            # Column by column, the rows of a patch lie one after another, and a patch is a single slice.
            strips = np.empty((high - low, padded.shape[2], size), padded.dtype)
            for y in range(low, high):
                strips[y - low] = padded[channel, y : y + size].T
            values = strips.ravel()
            to_values = np.zeros(strips.size, padded.dtype)
            sums = np.zeros_like(flat_window)
            scaled = np.empty_like(flat_window)
            for y in range(top, bottom):
                for x in range(width):
                    start = ((y - low) * padded.shape[2] + x) * size
                    here = values[start:]
                    to_here = to_values[start:]
                    for rank in range(count):
                        other = index[rank, y, x]
                        scale = grad[rank, y, x]
                        start = ((other // width - low) * padded.shape[2] + other % width) * size
                        there = values[start:]
                        to_there = to_values[start:]
                        for i in range(len(scaled)):
                            difference = here[i] - there[i]
                            sums[i] += scale * difference * difference
                            scaled[i] = scale * difference * flat_window[i]
                        for i in range(len(scaled)):
                            to_here[i] += scaled[i]
                        for i in range(len(scaled)):
                            to_there[i] -= scaled[i]
            to_window += sums.reshape(size, size)
            for y in range(low, high):
                to_padded[channel, y : y + size] += to_values.reshape(strips.shape)[y - low].T


def search_backward(
    padded: np.ndarray,
    taps: np.ndarray,
    index: np.ndarray,
    grad: np.ndarray,
    to_padded: np.ndarray,
    to_taps: np.ndarray,
    threads: int,
) -> None:
    # Two fixed halves of the ranks, so that the order of summation ignores the number of threads.
    halves = np.array_split(np.arange(index.shape[1]), 2)
    partial = np.zeros((2, *padded.shape), padded.dtype)
    windows = np.zeros((2, *taps.shape, taps.shape[1]), padded.dtype)

    def task(item: tuple[int, int]) -> None:
        p, half = item
        ranks = halves[half]
        _spread_gradient(
            padded[p],
            np.outer(taps[p], taps[p]),
            index[p, ranks],
            grad[p, ranks],
            partial[half, p],
            windows[half, p],
        )

    share_out(task, [(p, half) for p in range(len(padded)) for half in (0, 1)], threads)
    to_padded[...] = partial.sum(0) * (2 / padded.shape[1])
    window = windows.sum(0) / padded.shape[1]
    to_taps[...] = np.einsum("pij,pj->pi", window + window.transpose(0, 2, 1), taps)
