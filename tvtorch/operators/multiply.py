"""Multiplication of each pixel by a factor."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._utils.checks import choice
from .._utils.devices import placed
from .._utils.tensors import per_sample, rows, safe_divide, squared
from .base import Operator, batched, of_one_kind

# Where the factor's power is below this share of its largest, the first guess fades instead of amplifying the noise.
_FAINT = 1e-3
_COLOURS = 3


class Multiply(Operator):
    """Multiplication by a real or complex `factor`: a flat field, a phase, or the sensitivities of MRI coils.

    Args:
        factor: broadcasts against the image, and receives gradients. An `nn.Parameter` is registered.
        coils: whether each channel of the factor sees the same one-channel image, so that `(1, 4, H, W)` takes
            `(B, 1, H, W)` to `(B, 4, H, W)`. By default that is so for a map with several channels that is complex
            or has a batch axis. Otherwise each channel of the image has its own factor. For three real channels
            a layer asks you to say which.
        spatial_dims: by default 3 for a batch of volumes, else 2.
    """

    takes_any_precision = True
    data_stiffness = 300.0

    def __init__(self, factor: Tensor | complex, coils: bool | None = None, spatial_dims: int | None = None) -> None:
        super().__init__()
        self.factor = torch.as_tensor(factor)
        self.coils = choice("coils", coils, (None, False, True))
        self.spatial_dims = choice("spatial_dims", spatial_dims, (None, 1, 2, 3))

    def _coil_axis(self, rank: int) -> int | None:
        factor = self.factor
        axis = -1 - (self.spatial_dims or (3 if rank == 5 else 2))
        has_channels = factor.ndim >= -axis and factor.shape[axis] > 1
        is_usual = factor.shape[axis + 1 :].numel() > 1 and (factor.is_complex() or factor.ndim > -axis)
        return axis if has_channels and (is_usual if self.coils is None else self.coils) else None

    def _like(self, x: Tensor) -> tuple[Tensor, int | None]:
        """The factor for a tensor like `x`, and the axis of its coils if it has any."""
        factor = self.factor
        while factor.ndim > x.ndim and factor.shape[0] == 1:
            factor = factor[0]
        dtype = torch.promote_types(x.dtype, torch.complex64) if factor.is_complex() else x.real.dtype
        return placed(factor, x.device, dtype)[(None,) * (x.ndim - factor.ndim)], self._coil_axis(x.ndim)

    def _product(self, x: Tensor, factor: Tensor, spread: int | None) -> Tensor:
        """`x * factor`, if that has the shape of `x` but along the axis `spread`, where `x` has one entry."""
        pairs = zip(range(-1, -factor.ndim - 1, -1), x.shape[::-1] + (1,) * factor.ndim, strict=False)
        if not all(n == 1 if axis == spread else factor.shape[axis] in (1, n) for axis, n in pairs):
            raise ValueError(
                f"a factor of shape {tuple(self.factor.shape)} does not fit a tensor of shape {tuple(x.shape)}; "
                "coils=True makes several channels of one, and coils=False gives each channel its own factor"
            )
        return x * factor

    def forward(self, x: Tensor) -> Tensor:
        return self._product(x, *self._like(x))

    def adjoint(self, y: Tensor) -> Tensor:
        factor, coils = self._like(y)
        image = self._product(y, factor.conj(), None)
        return image if coils is None else image.sum(coils, keepdim=True)

    def _power(self, x: Tensor) -> Tensor:
        """The diagonal of AᴴA."""
        factor, coils = self._like(x)
        return squared(factor) if coils is None else squared(factor).sum(coils, keepdim=True)

    def squared_norm(self, x: Tensor) -> Tensor:
        return rows(self._power(x)).amax(1)

    def regularised_inverse(self, y: Tensor, shift: Tensor) -> Tensor:
        return self.adjoint(y) / (self._power(y) + per_sample(shift, y))

    def first_guess(self, y: Tensor) -> Tensor:
        power = torch.maximum(self._power(y), _FAINT * per_sample(self.squared_norm(y), y))
        return safe_divide(self.adjoint(y), power)

    def prepared_for(self, y: Tensor) -> Operator:
        factor, coils = self._like(y)
        is_real = not (y.is_complex() or factor.is_complex())
        if self.coils is None and coils is not None and is_real and factor.shape[coils] == _COLOURS:
            raise ValueError(
                f"a real factor of shape {tuple(self.factor.shape)} may be a flat field for three colours, or three "
                "coils; pass coils=False or coils=True"
            )
        return Multiply(factor, coils is not None, self.spatial_dims)

    def stacked_with(self, others: Sequence[Operator], rank: int) -> Operator | None:
        alike = of_one_kind(self, others, Multiply, "spatial_dims")
        if len({one._coil_axis(rank) for one in alike}) != 1:
            return None
        has_coils = self._coil_axis(rank) is not None
        return Multiply(batched([one.factor for one in alike], rank), has_coils, self.spatial_dims)

    def __repr__(self) -> str:
        return f"Multiply(<{tuple(self.factor.shape)}>)"
