"""Orthonormal wavelet and wavelet-packet transforms of images of any size."""

import itertools
from typing import Self

import torch
from torch import Tensor

from .._utils.checks import count, floating
from .._utils.devices import filled, product
from .._utils.tensors import Symbolic, widened
from .base import Operator

# Up to this length one matrix product per axis beats filtering level by level.
_LONGEST_DENSE = 512


def _wrapped(n: int, taps: int, device: torch.device) -> Tensor:
    return torch.arange(1 - taps // 2, n + taps // 2 - 1, device=device) % n


def _split(x: Tensor, filters: Tensor) -> Tensor:
    """(..., n) to (..., 2, n / 2): the low and high band, with the phase of PyWavelets' periodisation."""
    taps = filters.shape[1]
    return product(x[..., _wrapped(x.shape[-1], taps, x.device)].unfold(-1, taps, 2), filters.T).mT


def _merge(bands: Tensor, filters: Tensor) -> Tensor:
    """The adjoint, and inverse, of `_split`."""
    half = bands.shape[-1]
    reach = filters.shape[1] // 2
    wrapped = bands[..., torch.arange(1 - reach, half, device=bands.device) % half]
    phases = filters.unflatten(1, (reach, 2)).flip(1).flatten(0, 1)
    return product(wrapped.unfold(-1, reach, 1).transpose(-3, -2).flatten(-2), phases).flatten(-2).roll(1 - reach, -1)


def _analyse(x: Tensor, filters: Tensor, depth: int) -> Tensor:
    """The packet transform along the last axis. Of an odd length, the last sample is passed through."""
    even = x.shape[-1] // 2 * 2
    if not depth or not even:
        return x
    return torch.cat([_analyse(_split(x[..., :even], filters), filters, depth - 1).flatten(-2), x[..., even:]], -1)


def _synthesise(x: Tensor, filters: Tensor, depth: int) -> Tensor:
    even = x.shape[-1] // 2 * 2
    if not depth or not even:
        return x
    return torch.cat(
        [
            _merge(_synthesise(x[..., :even].unflatten(-1, (2, -1)), filters, depth - 1), filters),
            x[..., even:],
        ],
        -1,
    )


def _bands(n: int, depth: int) -> list[int]:
    """The band of each coefficient. A sample that is passed through counts to the last one."""
    if not depth or n < 2:
        return [0] * n
    inner = _bands(n // 2, depth - 1)
    return inner + [band + 2 ** (depth - 1) for band in inner] + [2**depth - 1] * (n % 2)


class WaveletPackets(Operator):
    """The full wavelet-packet transform of the last two axes: orthonormal, periodised, of the input's shape.

    The `2**depth` × `2**depth` sub-bands are tiled in natural order, the lowest at the top left. Where
    `2**depth` divides the sizes they equal PyWavelets' `mode="periodization"`. Otherwise a level of odd length
    passes its last sample through unchanged, so the transform stays orthonormal.

    Args:
        wavelet: the name of an orthogonal PyWavelets filter.
        depth: the number of levels.
    """

    axes: tuple[int, ...] = (-2, -1)
    _prepared_filters: Tensor | None = None

    def __init__(self, wavelet: str = "sym8", depth: int = 4) -> None:
        super().__init__()
        import pywt

        bank = pywt.Wavelet(wavelet)
        if not bank.orthogonal:
            raise ValueError(f"wavelet {wavelet!r} is not orthogonal; use a 'db', 'sym' or 'coif' filter, or 'haar'")
        self.wavelet = wavelet
        self.depth = count("depth", depth)
        self._taps = [list(bank.rec_lo), list(bank.rec_hi)]
        self._matrices: dict[int, Tensor] = {}

    def _filters(self, like: Tensor) -> Tensor:
        if self._prepared_filters is not None:
            return self._prepared_filters.to(like.dtype)
        return torch.stack([filled(taps, like) for taps in self._taps])

    def _transform(self, x: Tensor, inverse: bool, depth: int) -> Tensor:
        for axis in (-1, -2):
            matrix = self._matrices.get(x.shape[axis])
            if matrix is not None:
                matrix = (matrix.T if inverse else matrix).to(x.dtype)
                x = product(x, matrix) if axis == -1 else product(matrix.T, x)
            else:
                along = (_synthesise if inverse else _analyse)(x.movedim(axis, -1), self._filters(x), depth)
                x = along.movedim(-1, axis)
        return x

    def matrix(self, length: int, dtype: torch.dtype) -> Tensor | None:
        return self._matrices[length].to(dtype) if length in self._matrices else None

    def transformed(self, x: Tensor, inverse: bool) -> Tensor:
        if isinstance(x, Symbolic):
            return x.transformed(self, inverse)
        return self._transform(widened(floating("y" if inverse else "x", x)), inverse, self.depth).to(x.dtype)

    def forward(self, x: Tensor) -> Tensor:
        return self.transformed(x, False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.transformed(y, True)

    def squared_norm(self, x: Tensor) -> float:
        return 1.0

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.wavelet!r}, depth={self.depth})"

    def _with_filters(self, like: Tensor) -> Self:
        prepared = self.copied()
        prepared._prepared_filters = self._filters(like)
        return prepared

    def prepared_for(self, y: Tensor) -> Operator:
        y = y.real
        prepared = self._with_filters(y)
        prepared._matrices = {}
        for n in y.shape[-2:]:
            if n <= _LONGEST_DENSE and n not in prepared._matrices:
                matrix = _analyse(torch.eye(n, dtype=y.dtype, device=y.device), prepared._filters(y), self.depth)
                # Products of the filters' tails would be denormal, and slow.
                prepared._matrices[n] = matrix * (matrix.abs() > torch.finfo(y.dtype).eps ** 2)
        return prepared

    def per_band(self, values: Tensor, like: Tensor) -> Tensor:
        """One value per sub-band, spread over the coefficients."""
        for axis in (-2, -1):
            runs = [(band, len(list(run))) for band, run in itertools.groupby(_bands(like.shape[axis], self.depth))]
            values = torch.cat([values.narrow(axis, band, 1).repeat_interleave(n, axis) for band, n in runs], axis)
        return values


class Wavelets(WaveletPackets):
    """The ordinary wavelet transform, which splits only the lowest band again, laid out as a pyramid."""

    def _pyramid(self, x: Tensor, inverse: bool, depth: int) -> Tensor:
        if not depth or min(x.shape[-2:]) < 2:
            return x
        height = x.shape[-2] // 2
        width = x.shape[-1] // 2
        x = x if inverse else super()._transform(x, False, 1)
        top = torch.cat([self._pyramid(x[..., :height, :width], inverse, depth - 1), x[..., :height, width:]], -1)
        x = torch.cat([top, x[..., height:, :]], -2)
        return super()._transform(x, True, 1) if inverse else x

    def _transform(self, x: Tensor, inverse: bool, depth: int) -> Tensor:
        return self._pyramid(x, inverse, depth)

    def prepared_for(self, y: Tensor) -> Operator:
        return self._with_filters(y.real)
