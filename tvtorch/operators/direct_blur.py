"""Convolution without transforms on the CPU, for kernels that are separable or have few entries.

The image is extended and flattened, which makes each entry of the kernel one offset along a single axis.
"""

import math

import numpy as np

from .._utils.jit import compiled

# Beyond this many products per pixel, the FFT is faster.
_MOST_TAPS = 350
# This many values of the result stay in the first cache while all taps are added.
_BLOCK = 2048
# A kernel is a product of one vector per axis if it matches that to within this many roundings.
_ROUNDINGS = 8
Taps = tuple[np.ndarray, np.ndarray]  # offsets and weights, in fours


@compiled
def _correlate(source: np.ndarray, offsets: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    for first in range(0, len(out), _BLOCK):
        block = out[first : first + _BLOCK]
        block[:] = 0
        for tap in range(0, len(offsets), 4):
            a = source[first + offsets[tap] :]
            b = source[first + offsets[tap + 1] :]
            c = source[first + offsets[tap + 2] :]
            d = source[first + offsets[tap + 3] :]
            wa, wb, wc, wd = weights[tap], weights[tap + 1], weights[tap + 2], weights[tap + 3]
            for i in range(len(block)):
                block[i] += (wa * a[i] + wb * b[i]) + (wc * c[i] + wd * d[i])


@compiled
def _exchange(
    image: np.ndarray,
    flat: np.ndarray,
    slabs: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    left: int,
    folds: bool,
) -> None:
    """Fill `flat` with the extended image, or if `folds` add it back. Column `left` of it is the image's first."""
    width = image.shape[2]
    for z in range(len(slabs)):
        for y in range(len(rows)):
            line = flat[(z * len(rows) + y) * len(columns) :]
            inner = line[left:]
            pixels = image[slabs[z], rows[y]]
            if folds:
                for x in range(width):
                    pixels[x] += inner[x]
            else:
                for x in range(width):
                    inner[x] = pixels[x]
            for k in range(len(columns) - width):
                x = k if k < left else k + width
                if folds:
                    pixels[columns[x]] += line[x]
                else:
                    line[x] = pixels[columns[x]]


def _factors(kernel: np.ndarray) -> list[np.ndarray]:
    """Kernels whose convolution is this one: one for each axis if it is separable."""
    peak = np.unravel_index(np.abs(kernel).argmax(), kernel.shape)
    lines = [
        kernel[tuple(slice(None) if a == axis else slice(i, i + 1) for a, i in enumerate(peak))] for axis in range(3)
    ]
    lines = [line for line in lines if line.size > 1]
    if len(lines) < 2 or not kernel[peak]:
        return [kernel]
    lines = [lines[0], *[line / kernel[peak] for line in lines[1:]]]
    rebuilt = np.prod(np.broadcast_arrays(*lines), 0)
    is_separable = np.abs(rebuilt - kernel).sum() <= _ROUNDINGS * np.finfo(kernel.dtype).eps * np.abs(kernel).sum()
    return lines if is_separable else [kernel]


class DirectBlur:
    """One kernel on planes of one shape. All arrays have three spatial axes.

    Args:
        kernel: its last entry meets the extended image's first pixel.
        indices: for each axis, where the extended image's pixels come from.
        left: the column of the extended image that is the image's first.
    """

    def __init__(self, kernel: np.ndarray, indices: list[np.ndarray], left: int) -> None:
        self.indices = indices
        self.left = left
        self.extended = tuple(len(index) for index in indices)
        self.shape = tuple(int(index.max()) + 1 for index in indices)
        self.output = tuple(n - size + 1 for n, size in zip(self.extended, kernel.shape, strict=True))
        self.passes = [self._taps(factor[::-1, ::-1, ::-1]) for factor in _factors(kernel)]
        self.size = math.prod(self.extended)
        self.reach = max(int(offsets.max(initial=0)) for offsets, _ in self.passes)
        # Zeros on both sides let every pass read beyond the ends.
        self.buffers = np.zeros((2, self.size + 2 * self.reach), kernel.dtype)

    def _taps(self, kernel: np.ndarray) -> Taps:
        places = np.nonzero(kernel)
        padding = (0, -len(places[0]) % 4)
        offsets = np.ravel_multi_index(places, self.extended)
        return np.pad(offsets, padding, "edge" if len(offsets) else "constant"), np.pad(kernel[places], padding)

    @property
    def is_faster(self) -> bool:
        return sum(len(offsets) for offsets, _ in self.passes) <= _MOST_TAPS

    def _corner(self, flat: np.ndarray) -> np.ndarray:
        return flat[: self.size].reshape(self.extended)[tuple(slice(n) for n in self.output)]

    def __call__(self, planes: np.ndarray, is_adjoint: bool) -> np.ndarray:
        size = self.size
        reach = self.reach
        allocate = np.zeros if is_adjoint else np.empty
        result = allocate((len(planes), *(self.shape if is_adjoint else self.output)), planes.dtype)
        for plane, out in zip(planes, result, strict=True):
            source, target = self.buffers
            if is_adjoint:
                source[...] = 0
                self._corner(source[reach:])[...] = plane
            else:
                _exchange(plane, source[reach:], *self.indices, self.left, False)
            for offsets, weights in self.passes:
                _correlate(
                    source, reach - offsets if is_adjoint else reach + offsets, weights, target[reach : reach + size]
                )
                source, target = target, source
            if is_adjoint:
                _exchange(out, source[reach:], *self.indices, self.left, True)
            else:
                out[...] = self._corner(source[reach:])
        return result
