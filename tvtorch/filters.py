"""Edge-preserving filters for 2-D images. Each returns the smooth part; the texture is the input less that.

An image is a tensor as for the layers, or a NumPy array as for `denoise`, whose colours `channel_axis` names.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ._utils.arrays import from_batch, refuse_channel_axis, to_batch
from ._utils.devices import wide
from ._utils.parameters import NON_NEGATIVE, POSITIVE, Declaration, Extent, Range
from .layers.texture import texturedness
from .linalg.inverse import solve
from .linalg.systems import DiffusionSystem
from .modeling.call import Call, full_precision
from .operators.multiplier import low_pass
from .operators.padding import mirror_indices
from .operators.spectral import Basis
from .operators.stencil import Grid
from .prox.norms import safe_norm

__all__ = ["bilateral", "blmv", "weighted_least_squares"]

Image = TypeVar("Image", Tensor, np.ndarray)

_GRADIENT = Grid.checked().gradient()


def _filtered(
    f: Image, channel_axis: int | None, apply: Callable[..., Tensor], **parameters: tuple[Tensor | float, Range]
) -> Image:
    if not isinstance(f, Tensor):
        batch = to_batch(f, channel_axis)
        if batch.ndim != 4 or not batch.isfinite().all():
            raise ValueError(
                "the filters take 2-D images without gaps; name the colour axis with channel_axis=, "
                "and fill gaps with tvtorch.inpaint"
            )
        return from_batch(_filtered(batch, None, apply, **parameters), channel_axis)
    refuse_channel_axis(channel_axis)
    with full_precision(f):
        call = Call.of(f, None, 2, torch.float32)
        values = []
        for name, (value, valid) in parameters.items():
            declaration = Declaration(valid, Extent.SAMPLE, of_model=True)
            declaration.check(name, value)
            values.append(call.parameter(name, value, declaration))
        return call.as_given(apply(call.data, *values))


def blmv(f: Image, scale: Tensor | float = 2.0, *, channel_axis: int | None = None) -> Image:
    """The filter of Buades, Le, Morel and Vese (2010).

    It blends in the low-pass `1 / (1 + (scale·ω)⁴)` as the share of local variation which that removes rises
    from 0.25 to 0.5.
    """

    def apply(x: Tensor, width: Tensor) -> Tensor:
        basis = Basis("reflect", x, 2)
        share = (4 * texturedness(x, "reduction", "lowpass", width, _GRADIENT, coupled=True) - 1).clamp(0, 1)
        return x + share * (basis.filter(x, low_pass("lowpass", width, basis)) - x)

    return _filtered(f, channel_axis, apply, scale=(scale, POSITIVE))


def weighted_least_squares(
    f: Image,
    weight: Tensor | float = 0.125,
    alpha: Tensor | float = 1.2,
    epsilon: float = 1e-4,
    *,
    channel_axis: int | None = None,
) -> Image:
    """The filter of Farbman, Fattal, Lischinski and Szeliski (2008).

    Minimises `‖u − f‖² + weight·Σ (Du)² / (|Df|^alpha + epsilon)`, summed over both directions, where `|Df|` is
    the root mean square over the channels.
    """

    def apply(x: Tensor, strength: Tensor, power: Tensor, floor: Tensor) -> Tensor:
        precise = wide(x)
        slope = (safe_norm(_GRADIENT(precise), 1) / x.shape[1] ** 0.5).clamp(min=1e-30)
        conductance = strength[:, :, None] / (slope ** power[:, :, None] + floor[:, :, None])
        return solve(DiffusionSystem(_GRADIENT, conductance, precise.new_ones(())), [precise], 300, 1e-10)[0]

    return _filtered(
        f, channel_axis, apply, weight=(weight, NON_NEGATIVE), alpha=(alpha, POSITIVE), epsilon=(epsilon, POSITIVE)
    )


def bilateral(
    f: Image,
    sigma_space: Tensor | float = 3.0,
    sigma_range: Tensor | float = 0.1,
    size: int | None = None,
    *,
    channel_axis: int | None = None,
) -> Image:
    """The filter of Tomasi and Manduchi (1998), through kornia. The odd `size` defaults to two deviations each way."""
    from kornia.filters import bilateral_blur

    def apply(x: Tensor, space: Tensor, spread: Tensor) -> Tensor:
        reach = math.ceil(2 * space.max().item()) if size is None else size // 2
        for axis in (2, 3):
            x = x.index_select(axis, mirror_indices(x.shape[axis], reach, reach, x.device))
        sigmas = space.reshape(-1, 1).expand(len(x), 2)
        smooth = bilateral_blur(x, 2 * reach + 1, spread.flatten().expand(len(x)), sigmas, "constant", "l2")
        return torch.nn.functional.pad(smooth, (-reach,) * 4)

    if size is not None and (size < 1 or size % 2 == 0):
        raise ValueError(f"size must be odd and positive, got {size}")
    return _filtered(f, channel_axis, apply, sigma_space=(sigma_space, POSITIVE), sigma_range=(sigma_range, POSITIVE))
