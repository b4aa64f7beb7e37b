"""Operators that keep part of an image or of its spectrum."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from .._utils.checks import broadcasts_to, choice, count
from .._utils.devices import placed
from .._utils.tensors import per_sample, rows, safe_divide, spatial_axes
from .base import Operator, batched, of_one_kind
from .spectral import Basis

LINEAR_MODES = {1: "linear", 2: "bilinear", 3: "trilinear"}


def block_mean(x: Tensor, factor: int, dims: int) -> Tensor:
    """Means over blocks of side `factor`. Missing entries of a last, partial block count as zero."""
    if dims == 2 and x.ndim == 4 and not x.is_complex() and x.shape[2] % factor == x.shape[3] % factor == 0:
        return functional.avg_pool2d(x, factor)
    widths = [width for axis in range(-1, -dims - 1, -1) for width in (0, -x.shape[axis] % factor)]
    x = functional.pad(x, widths)
    for axis in range(-dims, 0):
        x = x.unflatten(axis, (-1, factor)).mean(axis)
    return x


def box_mean(x: Tensor, side: int) -> Tensor:
    """The mean over a square or cube of odd `side` around each pixel of `(B, C, ...)`, with the border repeated."""
    dims = x.ndim - 2
    total = functional.pad(x, (side // 2,) * 2 * dims, "replicate")
    for axis, length in enumerate(x.shape[2:], 2):
        # Sums of shifted views are several times faster on the CPU than pooling.
        first, *others = (total.narrow(axis, start, length) for start in range(side))
        total = first.clone()
        for other in others:
            total += other
    return total.div_(side**dims)


def block_repeat(x: Tensor, factor: int, dims: int) -> Tensor:
    for axis in range(-dims, 0):
        x = x.repeat_interleave(factor, axis)
    return x


def cropped(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The leading corner of the last axes of `x`."""
    for axis in range(-len(shape), 0):
        # The gradient of a slice is a copy, even where it takes all.
        x = x if x.shape[axis] == shape[axis] else x.narrow(axis, 0, shape[axis])
    return x


def fill_holes(weighted: Tensor, weights: Tensor) -> Tensor:
    """`weighted / weights` where the weight is positive, and ever wider local means elsewhere."""
    if weighted.is_complex():
        return torch.complex(fill_holes(weighted.real, weights), fill_holes(weighted.imag, weights))
    dims = weighted.ndim - 2
    shape = weighted.shape[2:]
    if max(shape) == 1:
        return safe_divide(weighted, weights)
    coarse = fill_holes(block_mean(weighted, 2, dims), block_mean(weights, 2, dims))
    guess = cropped(functional.interpolate(coarse, scale_factor=2, mode=LINEAR_MODES[dims]), shape)
    # A smooth blend keeps the guess differentiable in the mask.
    trust = 1e-4 * weights.mean(spatial_axes(weights), keepdim=True) + 1e-12
    return (weighted + trust * guess) / (weights + trust)


class Mask(Operator):
    """Multiplication by `known`: 1 (or `True`) where a pixel was measured and 0 in the holes.

    `known` broadcasts against the image. Values between 0 and 1 are allowed and receive gradients. Whatever
    the data holds under a zero, NaN included, is ignored.
    """

    data_stiffness = 3.0
    is_local = True
    is_pointwise = True
    takes_any_precision = True

    def __init__(self, known: Tensor) -> None:
        super().__init__()
        self.known = torch.as_tensor(known)
        if self.known.is_complex():
            raise TypeError(f"a mask must be real, got {self.known.dtype}; for a complex factor, use Multiply")

    def weights_like(self, x: Tensor) -> Tensor:
        known = self.known
        while known.ndim > x.ndim and known.shape[0] == 1:
            known = known[0]
        if not broadcasts_to(known.shape, x.shape):
            raise ValueError(
                f"a mask of shape {tuple(self.known.shape)} does not broadcast to a tensor of shape {tuple(x.shape)}"
            )
        return placed(known, x.device, x.real.dtype)[(None,) * (x.ndim - known.ndim)]

    def forward(self, x: Tensor) -> Tensor:
        return x * self.weights_like(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return y * self.weights_like(y)

    def squared_norm(self, x: Tensor) -> Tensor:
        return rows(self.weights_like(x) ** 2).amax(1)

    def __repr__(self) -> str:
        return f"Mask(<{tuple(self.known.shape)}>)"

    def prepared_for(self, y: Tensor) -> Operator:
        return Mask(self.weights_like(y))

    def stacked_with(self, others: Sequence[Operator], rank: int) -> Operator | None:
        masks = of_one_kind(self, others, Mask)
        return Mask(batched([mask.known for mask in masks], rank)) if masks else None

    def on_tile(self, cut: Callable[[Tensor], Tensor]) -> Operator:
        return Mask(cut(self.known[(None,) * 3]))

    def zero_unmeasured(self, y: Tensor) -> Tensor:
        return torch.where(self.weights_like(y) != 0, y, 0)

    def first_guess(self, y: Tensor) -> Tensor:
        known = self.weights_like(y)
        if y.ndim - 2 not in LINEAR_MODES:
            # Such as a list of projections, which have no neighbours.
            return safe_divide(y, known)
        return fill_holes(y * known, (known * known).expand(y.shape))

    def regularised_inverse(self, y: Tensor, shift: Tensor) -> Tensor:
        known = self.weights_like(y)
        return y * (known / (known * known + per_sample(shift, y)))


class Downsample(Operator):
    """The mean over each block of `factor` pixels a side, as a coarser sensor would measure it.

    For another point-spread function use `Downsample(factor, average=False) @ Blur(kernel)`, which keeps the
    first pixel of each block. Image sizes must be multiples of `factor`.
    """

    data_stiffness = 3.0
    is_local = True
    takes_any_precision = True

    def __init__(self, factor: int, average: bool = True, spatial_dims: int = 2) -> None:
        super().__init__()
        self.factor = count("factor", factor)
        self.average = average
        self.spatial_dims = choice("spatial_dims", spatial_dims, (1, 2, 3))

    def forward(self, x: Tensor) -> Tensor:
        dims = self.spatial_dims
        if x.ndim < dims or any(n % self.factor for n in x.shape[-dims:]):
            raise ValueError(f"the sizes in {tuple(x.shape)} are not multiples of factor={self.factor}; crop first")
        if self.average:
            return block_mean(x, self.factor, dims)
        every: tuple = (..., *[slice(None, None, self.factor)] * dims)
        return x[every]

    def adjoint(self, y: Tensor) -> Tensor:
        if self.average:
            return self.first_guess(y) * self.squared_norm(y)
        for axis in range(-self.spatial_dims, 0):
            y = torch.stack([y, *[torch.zeros_like(y)] * (self.factor - 1)], axis).flatten(axis - 1, axis)
        return y

    def squared_norm(self, x: Tensor) -> float:
        return float(self.factor) ** -self.spatial_dims if self.average else 1.0

    def __repr__(self) -> str:
        return f"Downsample({self.factor}, average={self.average})"

    def stacked_with(self, others: Sequence[Operator], rank: int) -> Operator | None:
        return self if of_one_kind(self, others, Downsample, "factor", "average", "spatial_dims") else None

    def first_guess(self, y: Tensor) -> Tensor:
        return block_repeat(y, self.factor, self.spatial_dims)

    def regularised_inverse(self, y: Tensor, shift: Tensor) -> Tensor:
        # AAᴴ is a multiple of the identity.
        return self.adjoint(y / (self.squared_norm(y) + per_sample(shift, y)))


class FourierSampling(Operator):
    """The orthonormal Fourier transform at the frequencies that `known` marks, as in MRI.

    With `centered=True` the zero frequency and the image origin are in the middle, the convention of MRI
    scanners. With `real=True` the image is taken to be real; otherwise it is complex.
    """

    basis_boundary = "periodic"
    data_stiffness = 300.0
    takes_any_precision = True

    def __init__(self, known: Tensor, centered: bool = True, real: bool = False, spatial_dims: int = 2) -> None:
        super().__init__()
        self.mask = Mask(known)
        self.centered = centered
        self.real = real
        self.axes = tuple(range(-choice("spatial_dims", spatial_dims, (1, 2, 3)), 0))

    def _transform(self, x: Tensor, inverse: bool) -> Tensor:
        x = torch.fft.ifftshift(x, self.axes) if self.centered else x
        x = (torch.fft.ifftn if inverse else torch.fft.fftn)(x, dim=self.axes, norm="ortho")
        return torch.fft.fftshift(x, self.axes) if self.centered else x

    def forward(self, x: Tensor) -> Tensor:
        return self.mask(self._transform(x, inverse=False))

    def adjoint(self, y: Tensor) -> Tensor:
        image = self._transform(self.mask(y), inverse=True)
        return image.real if self.real else image

    def squared_norm(self, x: Tensor) -> Tensor:
        return self.mask.squared_norm(x)

    def prepared_for(self, y: Tensor) -> Operator:
        if not y.is_complex() and y.shape[-1] == 2:
            raise ValueError(
                f"k-space of shape {tuple(y.shape)} seems to hold real and imaginary parts in its last axis; "
                "pass torch.view_as_complex(y), and drop that axis from the mask"
            )
        prepared = self.copied()
        prepared.mask = Mask(self.mask.weights_like(y))
        return prepared

    def stacked_with(self, others: Sequence[Operator], rank: int) -> Operator | None:
        alike = of_one_kind(self, others, FourierSampling, "centered", "real", "axes")
        if not alike:
            return None
        return FourierSampling(
            batched([one.mask.known for one in alike], rank), self.centered, self.real, len(self.axes)
        )

    def zero_unmeasured(self, y: Tensor) -> Tensor:
        return self.mask.zero_unmeasured(y)

    def regularised_inverse(self, y: Tensor, shift: Tensor) -> Tensor:
        if not self.real:
            return self._transform(self.mask.regularised_inverse(y, shift), inverse=True)
        image = self.adjoint(y)
        basis = Basis("periodic", image, len(self.axes))
        power = torch.as_tensor(self.gram_bound(image, basis))
        # Where nothing was measured there is only rounding, which a small shift would amplify.
        return basis.filter(image, (power > 0) / (power + per_sample(shift, image)))

    def gram_bound(self, x: Tensor, basis: Basis | None) -> Tensor | float:
        if basis is None or basis.boundary != "periodic" or basis.axes != self.axes:
            return super().gram_bound(x, basis)
        known = self.mask.weights_like(x)
        power = (known * known).expand(*known.shape[: -len(self.axes)], *basis.shape)
        power = torch.fft.ifftshift(power, self.axes) if self.centered else power
        if not basis.halved:
            return power
        # A real image ties each frequency to its opposite.
        opposite = power.flip(self.axes).roll((1,) * len(self.axes), self.axes)
        return ((power + opposite) / 2)[..., : basis.shape[-1] // 2 + 1]
