"""Convolution with reflecting, periodic or no boundary."""

import itertools
import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils.autodiff import Context
from .._utils.checks import broadcasts_to, choice, floating
from .._utils.devices import placed, product
from .._utils.machine import has_numba
from .._utils.tensors import is_plain, is_readable, per_sample, rows, safe_divide, sample_sum, tiny, widened
from .._utils.tracing import refuse_symbolic_sizes
from ..prox.norms import safe_root
from .base import Operator, batched, of_one_kind
from .padding import mirror_indices, mirrored
from .spectral import Basis

# On fewer pixels, compiling the direct convolution would cost more than it ever saves.
_SMALLEST_DIRECT = 1 << 13
# A symmetric kernel gives a solver a smaller state. A compiler cannot see that, and must know the form beforehand.
MAY_SEE_SYMMETRY = ContextVar("may_see_symmetry", default=True)
# The bound on an uneven kernel is loose, so ADMM holds its data term less stiffly, down to this share.
_LEAST_EVEN = 0.3
# A kernel whose sum is under this share of that of its magnitudes is a derivative, and says nothing of the mean.
_LEAST_MEAN_GAIN = 0.1


def fast_length(n: int) -> int:
    """The least length from `n` on whose only prime factors are 2, 3 and 5."""
    # Under `torch.jit.trace` a size is a tensor.
    n = int(n) if isinstance(n, Tensor) else n
    lengths = [odd << ((n - 1) // odd).bit_length() for odd in (1, 3, 5, 9, 15, 25, 27, 45, 75, 81, 125, 135)]
    return min(lengths)


def frequency_response(kernel: Tensor, basis: Basis, waves: str) -> Tensor:
    """The kernel summed against a complex exponential, cosine or sine ("e", "c", "s") along each axis."""
    if basis.real_fourier is not None and set(waves) == {"e"}:
        # Each sine brings a factor −i.
        parts: list[Any] = [0.0, 0.0]
        for pattern in itertools.product("cs", repeat=len(waves)):
            sines = pattern.count("s")
            sign = 1 if sines % 4 in (0, 3) else -1
            parts[sines % 2] = parts[sines % 2] + sign * frequency_response(kernel, basis, "".join(pattern))
        return torch.stack(parts)
    for axis, wave in zip(basis.axes, waves, strict=True):
        size = kernel.shape[axis]
        phase = (torch.arange(size, device=kernel.device) - size // 2)[:, None] * basis.frequencies(axis)
        if wave == "e":
            matrix = torch.complex(phase.cos().to(basis.dtype), -phase.sin().to(basis.dtype))
        else:
            matrix = (phase.cos() if wave == "c" else phase.sin()).to(basis.dtype)
        kernel = product(kernel.to(matrix.dtype).movedim(axis, -1), matrix).movedim(-1, axis)
    return kernel


def _centred_in(kernel: Tensor, sizes: Sequence[int]) -> Tensor:
    """The same blur as a larger kernel."""
    widths = []
    for size, full in zip(kernel.shape[::-1], sizes[::-1], strict=False):
        before = full // 2 - size // 2
        widths += [before, full - size - before]
    return torch.nn.functional.pad(kernel, widths)


class Diagonal(NamedTuple):
    """A blur as a multiplier in a basis. The image starts at the grid's corner, and the data at `offsets`."""

    basis: Basis
    transfer: Tensor
    offsets: tuple[int, ...]


class _DirectConvolution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, x: Tensor, plan: "_SizedBlur", is_adjoint: bool) -> Tensor:
        ctx.transpose = plan.forward if is_adjoint else plan.adjoint
        return plan.directly(x, is_adjoint)

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[Tensor, None, None]:
        return ctx.transpose(grad), None, None


class _SizedBlur:
    """A blur for one image size: mirror (if reflecting), convolve circularly, crop."""

    def __init__(self, kernel: Tensor, given: Tensor, boundary: str, like: Tensor, shape: tuple[int, ...]) -> None:
        """`kernel` is the one `given`, on the device of `like`."""
        self.boundary = boundary
        self.shape = shape
        self.kernel = kernel
        self.zero = like.new_zeros(())
        dims = len(shape)
        sizes = kernel.shape[-dims:]
        self.margins = [(size - 1 - size // 2, size // 2) for size in sizes]
        self.extended = shape
        # For each pixel of the mirrored image, its place in the flattened one.
        self.mirror = None
        if boundary == "reflect":
            self.extended = tuple(fast_length(int(n + size - 1)) for n, size in zip(shape, sizes, strict=True))
            self.mirror = torch.zeros(1, dtype=torch.int64, device=like.device)
            for n, full, (before, _) in zip(shape, self.extended, self.margins, strict=True):
                self.mirror = (
                    n * self.mirror[:, None] + mirror_indices(n, before, full - n - before, like.device)
                ).flatten()
        self.basis = Basis("periodic", like.new_empty(()).expand(self.extended), dims)
        self.transfer = frequency_response(kernel, self.basis, "e" * dims)
        self.conjugate = self.basis.conjugate(self.transfer)
        self.output = (
            tuple(n - size + 1 for n, size in zip(shape, sizes, strict=True)) if boundary == "valid" else shape
        )
        self.may_be_direct = is_readable(like) and is_plain(kernel) and math.prod(shape) >= _SMALLEST_DIRECT
        self.cosine = None
        if boundary == "reflect" and self._is_seen_symmetric(kernel if is_readable(kernel) else given):
            cosines = Basis("reflect", self.zero.expand(shape), dims)
            self.cosine = Diagonal(cosines, frequency_response(kernel, cosines, "c" * dims), (0,) * dims)

    @cached_property
    def direct(self) -> Any:
        """The same blur without transforms, if that is faster here."""
        dims = len(self.shape)
        sizes = self.kernel.shape[-dims:]
        if self.kernel.numel() != sizes.numel() or not has_numba():
            return None
        from .direct_blur import DirectBlur

        margins = [(0, 0)] * dims if self.boundary == "valid" else self.margins
        indices = [np.zeros(1, np.int64)] * (3 - dims)
        for n, widths in zip(self.shape, margins, strict=True):
            indices.append(np.pad(np.arange(n), widths, "wrap" if self.boundary == "periodic" else "symmetric"))
        direct = DirectBlur(self.kernel.numpy(force=True).reshape((1,) * (3 - dims) + sizes), indices, margins[-1][0])
        return direct if direct.is_faster else None

    def even_share(self, like: Tensor) -> Tensor:
        """The share of the kernel's energy that the cosine basis diagonalises, for each sample."""
        even = self.kernel
        for axis in self.basis.axes:
            even = (even + even.flip(axis)) / 2
        batched = (None,) * (like.ndim - even.ndim)
        return (sample_sum(even[batched] ** 2) + tiny(even)) / (sample_sum(self.kernel[batched] ** 2) + tiny(even))

    def gram_bound(self) -> Tensor:
        """A multiplier that dominates AᴴA: in the cosine basis for a mirror, and else in the Fourier basis."""
        if self.boundary != "reflect":
            return self.basis.power(self.transfer)
        if self.cosine is not None:
            return self.cosine.transfer**2
        # Each even or odd part of the kernel maps the cosine basis to an orthogonal one. Cauchy–Schwarz
        # joins the parts, and is exact for a symmetric kernel, which has just one.
        basis = Basis("reflect", self.zero.expand(self.shape), len(self.shape))
        waves = ["".join(pattern) for pattern in itertools.product("cs", repeat=len(self.shape))]
        powers = [frequency_response(self.kernel, basis, pattern) ** 2 for pattern in waves]
        sizes = [safe_root(power.mean(basis.axes, keepdim=True)) for power in powers]
        total = sum(sizes[1:], sizes[0])
        return total * sum(safe_divide(power, size, 1e-6 * total) for power, size in zip(powers, sizes, strict=True))

    def _is_seen_symmetric(self, kernel: Tensor) -> bool:
        """Whether the kernel is symmetric about its centre. One that learns need not stay so."""
        if not (is_readable(kernel) and is_plain(kernel) and MAY_SEE_SYMMETRY.get()) or any(
            kernel.shape[axis] % 2 == 0 for axis in self.basis.axes
        ):
            return False
        rounding = torch.finfo(kernel.dtype).eps * kernel.abs().max()
        return all((kernel - kernel.flip(axis)).abs().max() <= rounding for axis in self.basis.axes)

    def _is_direct(self, x: Tensor) -> bool:
        return self.may_be_direct and x.dtype == self.kernel.dtype and is_readable(x) and self.direct is not None

    def directly(self, x: Tensor, is_adjoint: bool) -> Tensor:
        dims = len(self.shape)
        planes = x.contiguous().numpy(force=True).reshape(-1, *[1] * (3 - dims), *x.shape[-dims:])
        result = torch.from_numpy(self.direct(planes, is_adjoint))
        return result.view(*x.shape[:-dims], *result.shape[-dims:])

    def forward(self, x: Tensor) -> Tensor:
        if self._is_direct(x):
            return self.directly(x, False) if is_plain(x) else _DirectConvolution.apply(x, self, False)
        if self.mirror is not None:
            pixels = x.flatten(-len(self.shape))
            x = pixels.gather(-1, self.mirror.expand(*pixels.shape[:-1], -1)).unflatten(-1, self.extended)
        x = self.basis.convolve(x, self.transfer)
        if self.boundary != "periodic":
            for axis, (before, _), n in zip(self.basis.axes, self.margins, self.output, strict=True):
                x = x.narrow(axis, before, n)
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        if self._is_direct(y):
            return self.directly(y, True) if is_plain(y) else _DirectConvolution.apply(y, self, True)
        if self.boundary != "periodic":
            widths: list[int] = []
            for (before, _), n, full in zip(self.margins, self.output, self.extended, strict=True):
                widths = [before, full - n - before, *widths]
            y = torch.nn.functional.pad(y, widths)
        y = self.basis.convolve(y, self.conjugate)
        if self.mirror is None:
            return y
        pixels = y.flatten(-len(self.shape))
        blank = self.zero.to(pixels.dtype).expand(*pixels.shape[:-1], math.prod(self.shape))
        return blank.scatter_add(-1, self.mirror.expand(pixels.shape), pixels).unflatten(-1, self.shape)


class Blur(Operator):
    """True convolution with `kernel`, whose centre is at index `size // 2`.

    Args:
        kernel: `(h, w)`, `(C, h, w)` for one per channel or `(B, C, h, w)` for one per sample, where `B` or
            `C` may be 1. It is used as given, not normalised, and receives gradients.
        boundary: by default it mirrors a picture that it is applied to, and a layer takes it as `"unknown"`, since a
            real picture is a crop of a larger scene. `"reflect"` mirrors the image about its edges for both, and
            `"periodic"` wraps it. `"valid"` assumes nothing outside: the data is smaller than the image by the kernel
            size less one. `"unknown"` is the same map as `"valid"`, but a layer cuts the border off again, and so
            returns the data's size and takes maps of that size.
        spatial_dims: by default 1 for a vector kernel, 3 for a batch of volumes with a kernel of three or
            more axes, else 2.
    """

    is_local = True
    takes_any_precision = True
    # False if `boundary` is only the default. Blurs that were stored without this are inverted as they are applied.
    is_boundary_named = True

    def __init__(self, kernel: Tensor, boundary: str | None = None, spatial_dims: int | None = None) -> None:
        super().__init__()
        self.kernel = floating("kernel", torch.as_tensor(kernel))
        self.is_boundary_named = boundary is not None
        boundary = "reflect" if boundary is None else boundary
        self.boundary = choice("boundary", boundary, ("reflect", "periodic", "valid", "unknown"))
        self.spatial_dims = choice("spatial_dims", spatial_dims, (None, 1, 2, 3))
        if self.kernel.is_complex() or self.kernel.numel() == 0 or self.kernel.ndim < (spatial_dims or 1):
            raise ValueError(
                f"kernel must be real and have at least one entry along each spatial axis, "
                f"got {self.kernel.dtype} of shape {tuple(self.kernel.shape)}"
            )
        self.basis_boundary = "reflect" if boundary == "reflect" else "periodic"
        self.data_stiffness = 12.0 if self._shrinks else 300.0
        self.is_diagonal_in_basis = boundary == "periodic"
        self._plan: _SizedBlur | None = None

    @property
    def _shrinks(self) -> bool:
        return self.boundary in ("valid", "unknown")

    def forward(self, x: Tensor) -> Tensor:
        work = widened(floating("x", x))
        return self._planned(work, is_data=False).forward(work).to(x.dtype)

    def adjoint(self, y: Tensor) -> Tensor:
        work = widened(floating("y", y))
        return self._planned(work, is_data=True).adjoint(work).to(y.dtype)

    def __repr__(self) -> str:
        boundary = f", boundary={self.boundary!r}" if self.is_boundary_named else ""
        return f"Blur(<{tuple(self.kernel.shape)}>{boundary})"

    def as_measurement(self) -> Operator:
        return self if self.is_boundary_named else Blur(self.kernel, "unknown", self.spatial_dims)

    def _dims(self, rank: int) -> int:
        return self.spatial_dims or min(self.kernel.ndim, 3 if rank == 5 else 2)

    def stacked_with(self, others: Sequence[Operator], rank: int) -> Operator | None:
        blurs = of_one_kind(self, others, Blur, "boundary", "is_boundary_named")
        if len({blur._dims(rank) for blur in blurs}) != 1:
            return None
        dims = self._dims(rank)
        shapes = {blur.kernel.shape[-dims:] for blur in blurs}
        if self.boundary == "valid" and len(shapes) > 1:
            return None
        sizes = [max(sides) for sides in zip(*shapes, strict=True)]
        kernels = batched([_centred_in(blur.kernel, sizes) for blur in blurs], rank)
        return Blur(kernels, self.boundary if self.is_boundary_named else None, dims)

    def _planned(self, x: Tensor, is_data: bool) -> _SizedBlur:
        if self._plan is not None:
            return self._plan
        dims = self._dims(x.ndim)
        refuse_symbolic_sizes("Blur", x, dims)
        kernel = placed(self.kernel, x.device, x.real.dtype)
        while kernel.ndim > x.ndim and kernel.shape[0] == 1:
            kernel = kernel[0]
        sizes = kernel.shape[-dims:]
        shape = tuple(map(int, x.shape[-dims:]))
        if self._shrinks and is_data:
            shape = tuple(n + size - 1 for n, size in zip(shape, sizes, strict=False))
        too_large = self._shrinks and any(k > n for n, k in zip(shape, sizes, strict=False))
        if x.ndim < dims or too_large or not broadcasts_to(kernel.shape[:-dims], x.shape[:-dims]):
            raise ValueError(
                f"a kernel of shape {tuple(self.kernel.shape)} does not fit a tensor of shape {tuple(x.shape)}; "
                "use (h, w), (C, h, w) or (B, C, h, w), no larger than the image if boundary='valid'"
            )
        return _SizedBlur(kernel, self.kernel, "valid" if self._shrinks else self.boundary, x, shape)

    def planned_kernel(self, y: Tensor) -> Tensor:
        """The kernel on the device and in the precision of the data `y`."""
        return self._planned(y, is_data=True).kernel

    def planned_dims(self, y: Tensor) -> int:
        """How many of the last axes of the data `y` it blurs."""
        return len(self._planned(y, is_data=True).shape)

    def prepared_for(self, y: Tensor) -> Operator:
        planned = self.copied()
        planned._plan = self._planned(y, is_data=True)
        # The plan is for this boundary.
        planned.is_boundary_named = True
        planned.is_diagonal_in_basis = self.is_diagonal_in_basis and len(planned._plan.shape) == y.ndim - 2
        planned.hidden_margins = tuple(planned._plan.margins) if self.boundary == "unknown" else ()
        if self.boundary == "reflect":
            planned.data_stiffness = self.data_stiffness * planned.even_share(y).clamp(min=_LEAST_EVEN) ** 2
        return planned

    def even_share(self, y: Tensor) -> Tensor:
        """The share of the kernel's energy that is symmetric along every axis, for each sample of the data `y`."""
        return self._planned(y, is_data=True).even_share(y)

    def diagonalised(self, y: Tensor) -> Diagonal | None:
        """The blur's diagonal form for `y`, unless a mirror meets a kernel that may be asymmetric."""
        plan = self._planned(y, is_data=True)
        dims = len(plan.shape)
        if dims != y.ndim - 2:
            return None
        if self.boundary == "periodic":
            return Diagonal(plan.basis, plan.transfer, (0,) * dims)
        if self._shrinks:
            grid = tuple(map(fast_length, plan.shape))
            basis = Basis("periodic", y.new_empty(()).expand(grid), dims)
            offsets = tuple(before for before, _ in plan.margins)
            return Diagonal(basis, frequency_response(plan.kernel, basis, "e" * dims), offsets)
        return plan.cosine

    def on_tile(self, cut: Callable[[Tensor], Tensor]) -> Operator:
        return self if self.boundary in ("reflect", "unknown") else super().on_tile(cut)

    def first_guess(self, y: Tensor) -> Tensor:
        plan = self._planned(y, is_data=True)
        if self._shrinks:
            y = mirrored(y, tuple(plan.margins))
        gain, size = (k.sum(plan.basis.axes, keepdim=True) for k in (plan.kernel, plan.kernel.abs()))
        cautious = safe_divide(gain, size * size)
        # Negative lobes make that too small, so the mean is undone exactly. An offset then does no harm.
        rest = torch.where(gain.abs() > _LEAST_MEAN_GAIN * size, safe_divide(gain, gain * gain) - cautious, 0)
        return y * cautious + y.mean(plan.basis.axes, keepdim=True) * rest

    def regularised_inverse(self, y: Tensor, shift: Tensor) -> Tensor | None:
        if self.boundary != "periodic":
            return None
        plan = self._planned(y, is_data=True)
        gain = 1 / (plan.basis.power(plan.transfer) + per_sample(shift, y))
        if plan.basis.real_fourier is not None:
            return plan.basis.filter(plan.adjoint(y), gain)
        return plan.basis.filter(y, plan.conjugate * gain)

    def squared_norm(self, x: Tensor) -> Tensor:
        plan = self._planned(x, is_data=False)
        bound = plan.gram_bound()
        return rows(bound[(None,) * (x.ndim - bound.ndim)]).amax(1)

    def gram_bound(self, x: Tensor, basis: Basis | None) -> Tensor | float:
        plan = self._planned(x, is_data=False)
        if basis is None or basis.boundary != self.basis_boundary or basis.shape != plan.shape:
            return super().gram_bound(x, basis)
        return plan.gram_bound()
