"""The DCT, and the two bases in which differences and blurs are diagonal."""

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from types import ModuleType

import torch
from torch import Tensor

from .._utils.autodiff import Context
from .._utils.checks import floating
from .._utils.devices import product, wide, widest
from .._utils.internals import is_onnx
from .._utils.tensors import Symbolic, is_plain, is_readable, squared, widened

# Up to this length a matrix product beats the FFT with its reordering.
_LONGEST_DENSE = 400
# Off the CPU products are cheap, and the FFT's extra calls are not.
_LONGEST_DENSE_ON_DEVICE = 2048
# Up to this length, calling SciPy costs more than it saves.
_LONGEST_SMALL = 48
# With fewer values, SciPy's threads cost more than they save.
_SMALLEST_SHARED = 1 << 18


@cache
def _scipy() -> ModuleType:
    from scipy import fft

    return fft


def _workers(x: Tensor) -> int:
    return torch.get_num_threads() if x.numel() >= _SMALLEST_SHARED else 1


def _is_small(x: Tensor, axes: tuple[int, ...]) -> bool:
    return all(x.shape[axis] <= _LONGEST_SMALL for axis in axes)


class _CosineAxis:
    """The orthonormal DCT-II along one axis, in torch operations."""

    def __init__(self, like: Tensor, dim: int) -> None:
        self.dim = dim - like.ndim if dim >= 0 else dim
        n = self.length = like.shape[dim]
        index = torch.arange(n, device=like.device)
        frequency = wide(index) * (math.pi / n)
        scale = torch.sqrt((1 + wide(index > 0)) / n)
        dtype = like.real.dtype
        self.is_dense = n <= (_LONGEST_DENSE if like.device.type == "cpu" else _LONGEST_DENSE_ON_DEVICE)
        if self.is_dense:
            # Whole turns are dropped in integers, which keeps the angles exact in single precision too.
            quarters = index[:, None] * (2 * index + 1) % (4 * n)
            self.matrix = (scale[:, None] * torch.cos(wide(quarters) * (math.pi / (2 * n)))).to(dtype)
            return
        # Makhoul (1980): even samples, then odd ones reversed, give the DCT from one real FFT.
        self.order = torch.cat([index[::2], index[1::2].flip(0)])
        self.unorder = torch.where(index % 2 == 0, index // 2, n - 1 - index // 2)
        twiddle = torch.polar(scale, -frequency / 2)[: n // 2 + 1]
        twiddle = twiddle.to(torch.complex128 if dtype == torch.float64 else torch.complex64)
        self.twiddle = twiddle.reshape(-1, *[1] * (-self.dim - 1))

    def _multiply(self, matrix: Tensor, x: Tensor) -> Tensor:
        if self.dim == -1:
            return product(x.reshape(-1, self.length), matrix.T).view(x.shape)
        blocks = x.reshape(-1, self.length, math.prod(x.shape[self.dim + 1 :]))
        return product(matrix.expand(blocks.shape[0], -1, -1), blocks).view(x.shape)

    def forward(self, x: Tensor) -> Tensor:
        n = self.length
        dim = self.dim
        if self.is_dense:
            return self._multiply(self.matrix, x)
        half = torch.fft.rfft(x.index_select(dim, self.order), dim=dim) * self.twiddle
        return torch.cat([half.real, -half.imag.narrow(dim, 1, (n - 1) // 2).flip(dim)], dim)

    def inverse(self, x: Tensor) -> Tensor:
        n = self.length
        dim = self.dim
        if self.is_dense:
            return self._multiply(self.matrix.T, x)
        mirrored = torch.cat([torch.zeros_like(x.narrow(dim, 0, 1)), x.narrow(dim, n - n // 2, n // 2).flip(dim)], dim)
        half = torch.complex(x.narrow(dim, 0, n // 2 + 1), -mirrored) * self.twiddle.reciprocal()
        return torch.fft.irfft(half, n, dim=dim).index_select(dim, self.unorder)


def _native_cosine(x: Tensor, axes: tuple[int, ...], inverse: bool) -> Tensor:
    """SciPy's DCT, several times faster on the CPU than one assembled from torch's FFT."""
    transform = _scipy().idctn if inverse else _scipy().dctn
    return torch.from_numpy(transform(x.numpy(force=True), axes=axes, norm="ortho", workers=_workers(x)))


class _NativeCosine(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, x: Tensor, axes: tuple[int, ...], inverse: bool) -> Tensor:
        ctx.axes = axes
        ctx.inverse = inverse
        return _native_cosine(x, axes, inverse)

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[Tensor, None, None]:
        return _Cosine(grad, ctx.axes).transformed(grad, not ctx.inverse), None, None


@lru_cache(16)
def _cosine_matrix(length: int, dtype: torch.dtype) -> Tensor:
    return _CosineAxis(torch.empty(length, dtype=dtype, device="cpu"), -1).matrix.T


class _Cosine:
    """The orthonormal DCT-II over some axes of tensors like `like`."""

    def __init__(self, like: Tensor, axes: int | Sequence[int]) -> None:
        self.axes = (axes,) if isinstance(axes, int) else tuple(axes)
        # Autocast would run the matrix products in half precision.
        is_native = is_readable(like) and (not _is_small(like, self.axes) or torch.is_autocast_enabled("cpu"))
        self.portable = None if is_native else [_CosineAxis(like, axis) for axis in self.axes]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Cosine) and other.axes == self.axes

    def matrix(self, length: int, dtype: torch.dtype) -> Tensor:
        return _cosine_matrix(length, dtype)

    def transformed(self, x: Tensor, inverse: bool) -> Tensor:
        if isinstance(x, Symbolic):
            return x.transformed(self, inverse)
        if x.is_complex():
            return torch.complex(self.transformed(x.real, inverse), self.transformed(x.imag, inverse))
        if self.portable is None and is_readable(x):
            return _native_cosine(x, self.axes, inverse) if is_plain(x) else _NativeCosine.apply(x, self.axes, inverse)
        for axis in self.portable or [_CosineAxis(x, axis) for axis in self.axes]:
            x = axis.inverse(x) if inverse else axis.forward(x)
        return x


def dct(x: Tensor, dim: int | Sequence[int] = (-2, -1)) -> Tensor:
    """The orthonormal DCT-II over the axes `dim`. Differentiable."""
    work = widened(floating("x", x))
    return _Cosine(work, dim).transformed(work, False).to(x.dtype)


def idct(x: Tensor, dim: int | Sequence[int] = (-2, -1)) -> Tensor:
    """The inverse of `dct`, which is also its adjoint."""
    work = widened(floating("x", x))
    return _Cosine(work, dim).transformed(work, True).to(x.dtype)


class _RealFourier:
    """The real FFT by matrix products, with the real and imaginary parts along a new first axis."""

    def __init__(self, basis: "Basis") -> None:
        self.axes = basis.axes
        self.waves = []
        for axis, n in zip(basis.axes, basis.shape, strict=True):
            phase = basis.frequencies(axis)[:, None] * torch.arange(n, device=basis.device)
            self.waves.append((phase.cos().to(basis.dtype), phase.sin().to(basis.dtype)))
        index = torch.arange(basis.shape[-1] // 2 + 1, device=basis.device)
        # Each frequency but the first and the highest also stands for its opposite.
        self.shares = (1 + (2 * index % basis.shape[-1] != 0).to(basis.dtype)) / math.prod(basis.shape)

    def _turned(self, real: Tensor, imaginary: Tensor, inverse: bool) -> tuple[Tensor, Tensor]:
        for axis, (cosine, sine) in zip(self.axes, self.waves, strict=True):
            cosine, sine = (cosine, -sine) if inverse else (cosine.T, sine.T)
            a, b = real.movedim(axis, -1), imaginary.movedim(axis, -1)
            real = (a @ cosine + b @ sine).movedim(-1, axis)
            imaginary = (b @ cosine - a @ sine).movedim(-1, axis)
        return real, imaginary

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack(self._turned(x, torch.zeros_like(x), inverse=False))

    def inverse(self, x: Tensor) -> Tensor:
        return self._turned(x[0] * self.shares, x[1] * self.shares, inverse=True)[0]


class Basis:
    """The DCT (`"reflect"`) or the FFT (`"periodic"`) over the last `dims` axes of tensors like `like`."""

    def __init__(self, boundary: str, like: Tensor, dims: int) -> None:
        self.boundary = boundary
        self.axes = tuple(range(-dims, 0))
        self.shape = tuple(like.shape[-dims:])
        self.dtype = like.real.dtype
        self.device = like.device
        self.halved = boundary == "periodic" and not like.is_complex()
        self._is_small = _is_small(like, self.axes)
        self._cosine = _Cosine(like, self.axes if boundary == "reflect" else ())
        self.real_fourier = _RealFourier(self) if self.halved and is_onnx() else None

    def _is_native(self, x: Tensor) -> bool:
        """SciPy's real FFT is up to three times as fast as torch's on the CPU."""
        return self.halved and not self._is_small and is_readable(x) and is_plain(x)

    def forward(self, x: Tensor) -> Tensor:
        if self.boundary == "reflect":
            return self._cosine.transformed(x, False)
        if self.real_fourier is not None:
            return self.real_fourier.forward(x)
        if self._is_native(x):
            return torch.from_numpy(_scipy().rfftn(x.numpy(force=True), axes=self.axes, workers=_workers(x)))
        return torch.fft.rfftn(x, dim=self.axes) if self.halved else torch.fft.fftn(x, dim=self.axes)

    def inverse(self, x: Tensor) -> Tensor:
        if self.boundary == "reflect":
            return self._cosine.transformed(x, True)
        if self.real_fourier is not None:
            return self.real_fourier.inverse(x)
        if self._is_native(x):
            # `irfftn` takes half as long again, since its own working memory comes in small pages.
            rows = _scipy().ifftn(x.numpy(force=True), axes=self.axes[:-1], workers=_workers(x))
            return torch.from_numpy(_scipy().irfft(rows, self.shape[-1], workers=_workers(x)))
        return torch.fft.irfftn(x, self.shape, self.axes) if self.halved else torch.fft.ifftn(x, dim=self.axes)

    def filter(self, x: Tensor, symbol: Tensor) -> Tensor:
        return self.inverse(self.forward(x) * symbol)

    def convolve(self, x: Tensor, transfer: Tensor) -> Tensor:
        """`filter` for a complex symbol from `blur.frequency_response`."""
        return self.inverse(self.times(self.forward(x), transfer))

    def times(self, spectrum: Tensor, transfer: Tensor) -> Tensor:
        if self.real_fourier is None:
            return spectrum * transfer
        a, b = spectrum.unbind()
        return torch.stack([a * transfer[0] - b * transfer[1], a * transfer[1] + b * transfer[0]])

    def scaled(self, transfer: Tensor, gain: Tensor) -> Tensor:
        """`transfer` times a real multiplier that may have more axes."""
        return transfer * gain if self.real_fourier is None else torch.stack([part * gain for part in transfer])

    def power(self, transfer: Tensor) -> Tensor:
        """The squared modulus of a transfer function."""
        return squared(transfer) if self.real_fourier is None else squared(transfer).sum(0)

    def conjugate(self, transfer: Tensor) -> Tensor:
        return transfer.conj().resolve_conj() if self.real_fourier is None else torch.stack([transfer[0], -transfer[1]])

    def frequencies(self, axis: int) -> Tensor:
        """Angular frequencies along a (negative) axis, as a vector in the widest precision."""
        n = self.shape[axis]
        index = torch.arange(n, device=self.device, dtype=widest(self.device))
        if self.boundary == "reflect":
            return index * (math.pi / n)
        signed = torch.where(index > n // 2, index - n, index) * (2 * math.pi / n)
        return signed[: n // 2 + 1] if self.halved and axis == -1 else signed

    def along(self, axis: int, values: Tensor) -> Tensor:
        """Values per frequency of one axis, ready to broadcast."""
        return values.to(self.dtype).reshape(-1, *[1] * (-axis - 1))

    def second_difference(self, axis: int) -> Tensor:
        """The eigenvalues of DᵀD along one axis."""
        return self.along(axis, 4 * torch.sin(self.frequencies(axis) / 2) ** 2)

    def laplacian(self) -> Tensor:
        """The eigenvalues of −Δ."""
        first, *others = (self.second_difference(axis) for axis in self.axes)
        return sum(others, first)

    def squared_frequency(self) -> Tensor:
        first, *others = (self.along(axis, self.frequencies(axis) ** 2) for axis in self.axes)
        return sum(others, first)
