"""Dual FISTA on a graph, and its hand-derived backward pass. The iteration is that of `scheme.Scheme`.

Edge k of pixel i leads to `index[k, i]` with `strength[k, i]`. Pixels are taken in blocks: the gathers and
scatters are scalar, and everything between them runs on small buffers that vectorise.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from ..._utils.jit import compiled
from ..._utils.threads import share_out
from .checks import Checks, ended

_BLOCK = 256
# The pixels are split into this many parts, whatever the thread count, so that sums keep their order.
_PARTS = 2
_SMALLEST_SPLIT = 1 << 13
_TAPE_BYTES = 256 << 20


@compiled
def _gather(image: np.ndarray, index: np.ndarray, first: int, n: int, differences: np.ndarray) -> None:
    for channel in range(len(image)):
        values = image[channel]
        own = image[channel, first:]
        for k in range(len(index)):
            others = index[k, first:]
            out = differences[channel, k]
            for i in range(n):
                out[i] = values[others[i]]
            for i in range(n):
                out[i] -= own[i]


@compiled
def _scatter(flux: np.ndarray, index: np.ndarray, first: int, n: int, image: np.ndarray) -> None:
    """Subtract the adjoint of `_gather`, applied to `flux`, from `image`."""
    for channel in range(len(image)):
        values = image[channel]
        own = image[channel, first:]
        for k in range(len(index)):
            others = index[k, first:]
            amounts = flux[channel, k]
            for i in range(n):
                own[i] += amounts[i]
            for i in range(n):
                values[others[i]] -= amounts[i]


@compiled
def _group_products(a: np.ndarray, b: np.ndarray, n: int, sums: np.ndarray) -> None:
    sums[:] = 0
    for channel in range(len(a)):
        for k in range(a.shape[1]):
            out = sums[k % len(sums)]
            left = a[channel, k]
            right = b[channel, k]
            for i in range(n):
                out[i] += left[i] * right[i]


@compiled
def _ascend(
    image: np.ndarray,
    extra: np.ndarray,
    index: np.ndarray,
    strength: np.ndarray,
    sigma: Tensor | float | None,
    first: int,
    n: int,
    slopes: np.ndarray,
    points: np.ndarray,
) -> None:
    _gather(image, index, first, n, slopes)
    for channel in range(len(image)):
        for k in range(len(index)):
            e = extra[channel, k, first:]
            s = strength[k, first:]
            slope = slopes[channel, k]
            out = points[channel, k]
            for i in range(n):
                out[i] = e[i] + sigma * s[i] * slope[i]


@compiled
def _forward(
    graph: tuple,
    row: np.ndarray,
    image: np.ndarray,
    dual: np.ndarray,
    extra: np.ndarray,
    new_extra: np.ndarray,
    change: np.ndarray,
    low: int,
    high: int,
) -> None:
    index, strength, radius, groups, floor = graph
    theta = row[0]
    lag = row[1] - np.float32(1)
    sigma = row[2]
    points = np.empty((len(image), len(index), _BLOCK), image.dtype)
    flux = np.empty_like(points)
    scales = np.empty((groups, _BLOCK), image.dtype)
    for first in range(low, high, _BLOCK):
        n = min(_BLOCK, high - first)
        r = radius[first:]
        _ascend(image, extra, index, strength, sigma, first, n, flux, points)
        _group_products(points, points, n, scales)
        for group in range(groups):
            scale = scales[group]
            for i in range(n):
                scale[i] = r[i] / np.sqrt(max(scale[i], r[i] * r[i] + floor))
        for channel in range(len(image)):
            for k in range(len(index)):
                y = dual[channel, k, first:]
                e = new_extra[channel, k, first:]
                s = strength[k, first:]
                point = points[channel, k]
                scale = scales[k % groups]
                out = flux[channel, k]
                for i in range(n):
                    move = point[i] * scale[i] - y[i]
                    ahead = point[i] * scale[i] + theta * move
                    # From the projection, so that without relaxation it is that to the last bit.
                    y[i] = point[i] * scale[i] + lag * move
                    e[i] = ahead
                    out[i] = s[i] * ahead
        _scatter(flux, index, first, n, change)


@compiled
def _backward(
    graph: tuple,
    row: np.ndarray,
    tape: np.ndarray,
    to_image: np.ndarray,
    grads: np.ndarray,
    change: np.ndarray,
    low: int,
    high: int,
) -> None:
    index, strength, radius, groups, floor = graph
    image, extra, new_extra = tape
    to_dual, to_extra, to_strength, to_radius = grads
    theta = row[0]
    relaxation = row[1]
    sigma = row[2]
    points = np.empty((len(image), len(index), _BLOCK), image.dtype)
    slopes = np.empty_like(points)
    work = np.empty_like(points)
    scales = np.empty((groups, _BLOCK), image.dtype)
    radial = np.empty((groups, _BLOCK), image.dtype)
    for first in range(low, high, _BLOCK):
        n = min(_BLOCK, high - first)
        r = radius[first:]
        to_r = to_radius[first:]
        _ascend(image, extra, index, strength, sigma, first, n, slopes, points)
        _gather(to_image, index, first, n, work)
        for channel in range(len(image)):
            for k in range(len(index)):
                to_y = to_dual[channel, k, first:]
                to_e = to_extra[channel, k, first:]
                to_s = to_strength[k, first:]
                s = strength[k, first:]
                ahead = new_extra[channel, k, first:]
                to_projected = work[channel, k]
                for i in range(n):
                    to_s[i] -= ahead[i] * to_projected[i]
                for i in range(n):
                    total = to_e[i] - s[i] * to_projected[i]
                    moved = theta * total + relaxation * to_y[i]
                    to_projected[i] = total + moved
                    to_y[i] = to_y[i] - moved
        _group_products(points, points, n, scales)
        _group_products(points, work, n, radial)
        for group in range(groups):
            scale = scales[group]
            along = radial[group]
            for i in range(n):
                limit = r[i] * r[i] + floor
                length = np.sqrt(max(scale[i], limit))
                outward = (floor - floor) if scale[i] < limit else along[i] / length
                to_r[i] = to_r[i] + outward
                scale[i] = r[i] / length
                along[i] = outward / length
        for channel in range(len(image)):
            for k in range(len(index)):
                to_e = to_extra[channel, k, first:]
                to_s = to_strength[k, first:]
                s = strength[k, first:]
                point = points[channel, k]
                slope = slopes[channel, k]
                out = work[channel, k]
                scale = scales[k % groups]
                along = radial[k % groups]
                for i in range(n):
                    to_e[i] = (out[i] - point[i] * along[i]) * scale[i]
                for i in range(n):
                    to_s[i] = to_s[i] + sigma * to_e[i] * slope[i]
                    out[i] = -sigma * s[i] * to_e[i]
        _scatter(work, index, first, n, change)


@compiled
def _pull(graph: tuple, dual: np.ndarray, change: np.ndarray, low: int, high: int) -> None:
    index, strength = graph[:2]
    flux = np.empty((len(dual), len(index), _BLOCK), dual.dtype)
    for first in range(low, high, _BLOCK):
        n = min(_BLOCK, high - first)
        for channel in range(len(dual)):
            for k in range(len(index)):
                y = dual[channel, k, first:]
                s = strength[k, first:]
                out = flux[channel, k]
                for i in range(n):
                    out[i] = s[i] * y[i]
        _scatter(flux, index, first, n, change)


@compiled
def _gap(graph: tuple, image: np.ndarray, dual: np.ndarray, gaps: np.ndarray, low: int, high: int) -> None:
    """Each pixel's share of `optimality.norm_gap`, in the first channel of `gaps`."""
    index, strength, radius, groups, _ = graph
    slopes = np.empty((len(image), len(index), _BLOCK), image.dtype)
    squares = np.empty((groups, _BLOCK), image.dtype)
    for first in range(low, high, _BLOCK):
        n = min(_BLOCK, high - first)
        out = gaps[0, first:]
        _gather(image, index, first, n, slopes)
        for channel in range(len(image)):
            for k in range(len(index)):
                y = dual[channel, k, first:]
                s = strength[k, first:]
                slope = slopes[channel, k]
                for i in range(n):
                    slope[i] *= s[i]
                    out[i] -= y[i] * slope[i]
        _group_products(slopes, slopes, n, squares)
        for group in range(groups):
            for i in range(n):
                out[i] += radius[first + i] * np.sqrt(squares[group, i])


class GraphJob:
    """Arrays are (plane, channel, pixel) for images, (plane, edge, pixel) for graphs, (plane, pixel) for radii."""

    def __init__(
        self,
        data: np.ndarray,
        index: np.ndarray,
        strength: np.ndarray,
        radius: np.ndarray,
        table: np.ndarray,
        isotropic: bool,
        threads: int,
    ) -> None:
        self.data = data
        self.index = index
        self.strength = strength
        self.radius = radius
        self.table = table
        self.groups = 1 if isotropic else index.shape[1]
        self.floor = data.dtype.type(1e-24 if data.itemsize == 4 else 1e-120)
        self.parts = _PARTS if data.shape[2] >= _SMALLEST_SPLIT else 1
        self.outer_threads, self.inner_threads = (threads, 1) if len(data) >= threads else (1, threads)
        self.field_shape = (data.shape[1], *index.shape[1:])

    def _graph(self, plane: int) -> tuple:
        return (
            self.index[plane].astype(np.uint32),
            self.strength[plane],
            self.radius[plane],
            self.groups,
            self.floor,
        )

    def _sweep(self, kernel: Callable[..., None], *arguments: object) -> Any:
        """Run `kernel` over all pixels, and return the sum of what its parts scatter."""
        changes = np.zeros((self.parts, *self.data.shape[1:]), self.data.dtype)
        pixels = self.data.shape[2]

        def task(part: int) -> None:
            kernel(*arguments, changes[part], pixels * part // self.parts, pixels * (part + 1) // self.parts)

        share_out(task, range(self.parts), self.inner_threads)
        return changes.sum(0)

    def _run(
        self, plane: int, graph: tuple, rows: np.ndarray, image: np.ndarray, dual: np.ndarray, extra: np.ndarray
    ) -> Any:
        for row in rows:
            image = self.data[plane] + self._sweep(_forward, graph, row, image, dual, extra, extra)
        return image

    def forward(self, images: np.ndarray, state: np.ndarray) -> None:
        def task(plane: int) -> None:
            duals = np.zeros((2, *self.field_shape), self.data.dtype)
            images[plane] = self._run(plane, self._graph(plane), self.table, self.data[plane], *duals)
            if state.size:
                state[:, plane] = duals

        share_out(task, range(len(self.data)), self.outer_threads)

    def checked(self, checks: Checks, images: np.ndarray, state: np.ndarray) -> None:
        """Like `forward`, but each sample runs until `checks` stops it."""
        per_sample = len(self.data) // len(checks.counts)
        if len(checks.counts) < self.outer_threads:
            self.inner_threads = self.outer_threads
            self.outer_threads = 1

        def task(sample: int) -> None:
            planes = range(sample * per_sample, (sample + 1) * per_sample)
            graphs = [self._graph(plane) for plane in planes]
            duals = np.zeros((per_sample, 2, *self.field_shape), self.data.dtype)
            ahead = [self.data[plane] for plane in planes]
            images[planes] = ahead
            done = 0
            for index, step in enumerate(checks.steps):
                sums = np.zeros((2, 1), self.data.dtype)
                for own, (plane, graph) in enumerate(zip(planes, graphs, strict=True)):
                    ahead[own] = self._run(plane, graph, self.table[done:step], ahead[own], *duals[own])
                    image = self.data[plane] + self._sweep(_pull, graph, duals[own, 0])
                    sums[0] += np.square(image - images[plane]).sum()
                    sums[1] += self._sweep(_gap, graph, image, duals[own, 0]).sum() if index else 0
                    images[plane] = image
                done = step
                if not checks.judge(index, slice(sample, sample + 1), *sums):
                    break
            if state.size:
                ended(duals[:, 0], duals[:, 1], self.table[done - 1, 0])
                state[:, planes] = duals.swapaxes(0, 1)

        share_out(task, range(len(checks.counts)), self.outer_threads)

    def backward(
        self, to_images: np.ndarray, to_data: np.ndarray, to_strength: np.ndarray, to_radius: np.ndarray
    ) -> None:
        steps = len(self.table)
        field_bytes = math.prod(self.field_shape) * self.data.itemsize
        length = min(steps, max(_TAPE_BYTES // field_bytes, math.isqrt(2 * steps)))
        pieces = [self.table[first : first + length] for first in range(0, steps, length)]
        to_strength[...] = to_radius[...] = 0

        def task(plane: int) -> None:
            graph = self._graph(plane)
            zeros = np.zeros((2, *self.field_shape), self.data.dtype)
            checkpoints = [(self.data[plane], zeros.copy())]
            for rows in pieces[:-1]:
                duals = checkpoints[-1][1].copy()
                checkpoints.append((self._run(plane, graph, rows, checkpoints[-1][0], *duals), duals))
            extras = np.empty((length + 1, *self.field_shape), self.data.dtype)
            grads = (zeros[0], zeros[1], to_strength[plane], to_radius[plane])
            to_image = to_images[plane]
            to_data[plane] = to_image
            for rows in reversed(pieces):
                image, (dual, extras[0]) = checkpoints.pop()
                images = [image]
                for k, row in enumerate(rows):
                    images.append(
                        self.data[plane] + self._sweep(_forward, graph, row, images[k], dual, extras[k], extras[k + 1])
                    )
                for k in reversed(range(len(rows))):
                    to_image = self._sweep(
                        _backward, graph, rows[k], (images[k], extras[k], extras[k + 1]), to_image, grads
                    )
                    to_data[plane] += to_image

        share_out(task, range(len(self.data)), self.outer_threads)

    def frozen_backward(
        self, dual: np.ndarray, to_images: np.ndarray, to_duals: np.ndarray, *results: np.ndarray
    ) -> None:
        """Adjoint steps at the minimiser's `dual`. The last two results are what is left of the two gradients given."""
        to_data, to_strength, to_radius, left_images, left_duals = results
        to_data[...] = to_strength[...] = to_radius[...] = 0
        left_duals[...] = to_duals

        def task(plane: int) -> None:
            graph = self._graph(plane)
            tape = self.data[plane] + self._sweep(_pull, graph, dual[plane]), dual[plane], dual[plane]
            grads = (*left_duals[plane], to_strength[plane], to_radius[plane])
            to_image = to_images[plane]
            for row in self.table[::-1]:
                to_data[plane] += to_image
                to_image = self._sweep(_backward, graph, row, tape, to_image, grads)
            left_images[plane] = to_image

        share_out(task, range(len(self.data)), self.outer_threads)
