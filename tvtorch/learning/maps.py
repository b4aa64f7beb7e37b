"""Parameter maps predicted by a small network."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from .._utils.checks import choice, count
from .._utils.parameters import Extent
from .._utils.tensors import per_sample
from .._utils.tracing import as_leaf
from ..layers.higher_order import TGV, HessianTV, HybridTV, InfConvTV
from ..layers.tv import TV
from ..modeling.call import Call
from ..modeling.layer import Layer
from ..modeling.options import NOMINAL_NOISE, Dimensions
from ..modeling.wrapper import Wrapper
from ..operators.generic import OperatorLike
from ..operators.padding import trimmed
from ..operators.sampling import box_mean, cropped
from ..problems.observation import Observation
from .noise.white import noise_level

_FEATURES = 3
# Under an operator and without `sigma`, details are measured against this share of the first guess's contrast. For a
# photograph that is about the nominal noise.
_OF_CONTRAST = 0.5
# A network is trained against the steps that run, so stored ones must keep these whatever a layer's default becomes.
_DENOISING_DEPTHS: dict[type, int] = {TV: 200, HessianTV: 300, HybridTV: 300, InfConvTV: 200, TGV: 400}


def _silence(module: nn.Module) -> None:
    for value in module.parameters():
        nn.init.zeros_(value)


class _SilentConvolution(nn.Conv2d):
    """Starts at zero, whenever it is reset."""

    def reset_parameters(self) -> None:
        super().reset_parameters()
        _silence(self)


class _SilentConvolution1d(nn.Conv1d):
    def reset_parameters(self) -> None:
        _silence(self)


class _SilentConvolution3d(nn.Conv3d):
    def reset_parameters(self) -> None:
        _silence(self)


_CONVOLUTIONS = {
    1: (nn.Conv1d, _SilentConvolution1d),
    2: (nn.Conv2d, _SilentConvolution),
    3: (nn.Conv3d, _SilentConvolution3d),
}


def _halved(x: Tensor) -> Tensor:
    """`pixel_unshuffle` in any number of dimensions, for sides that may be odd."""
    dims = x.ndim - 2
    x = functional.pad(x, [width for n in x.shape[:1:-1] for width in (0, n % 2)], "replicate")
    if dims == 2:
        return functional.pixel_unshuffle(x, 2).contiguous(memory_format=torch.channels_last)
    for axis in range(2, x.ndim):
        x = x.unflatten(axis, (-1, 2)).movedim(axis + 1, 2).flatten(1, 2)
    return x


def _doubled(x: Tensor) -> Tensor:
    """The inverse of `_halved`."""
    if x.ndim == 4:
        return functional.pixel_shuffle(x, 2)
    for axis in reversed(range(2, x.ndim)):
        x = x.unflatten(1, (-1, 2)).movedim(2, axis + 1).flatten(axis, axis + 1)
    return x


class WeightMaps(Wrapper):
    """A layer whose parameters vary from pixel to pixel, as a small CNN predicts from the image.

    The output is the layer's own; no network follows it. Each map moves the layer's value on its log or
    logit scale, so it stays valid, and starts at no change. `weight` also grows in proportion to the noise
    level, from the layer's value at 0.1. The network sees each channel by itself, at half resolution: its
    fine detail and that of a rough TV estimate, both over the noise level, and the noise level.
    Unless the layer has `iterations` or `tol`, `TV` and the higher-order models denoise at a fixed depth of 200 to 400.

    The layer may restore signals, pictures or volumes, real or complex. Of complex ones the network sees the modulus.
    For a film, take `spatial_dims=3` and `directions=True`, so that time gets its own map (Kofler et al., 2023).

    Under an operator the network sees the first guess, such as the zero-filled picture or the filtered back-projection.
    Its noise is not measured then: without `sigma`, `weight` starts at the layer's own value.

    Args:
        layer: any layer that takes maps.
        parameters: the names of the parameters to predict.
        directions: whether to predict one `weight` map per direction or filter (`norm="anisotropic"`).
        width: the network's channels.
        depth: its convolutions, each three pixels wide.

    Examples:
        >>> model = WeightMaps(TV(0.06, norm="anisotropic"), directions=True)
        >>> model.maps(torch.rand(1, 1, 16, 16), sigma=0.1)["weight"].shape
        torch.Size([1, 1, 2, 16, 16])
    """

    def __init__(
        self,
        layer: Layer,
        parameters: Sequence[str] = ("weight",),
        directions: bool = False,
        width: int = 32,
        depth: int = 5,
    ) -> None:
        super().__init__()
        takes_maps = [
            name
            for name, slot in layer.parameter_slots().items()
            if slot.declaration.extent >= Extent.PIXEL and not slot.declaration.per_iteration
        ]
        self.sizes = {
            choice("parameters", name, takes_maps): 1
            for name in ([parameters] if isinstance(parameters, str) else parameters)
        }
        if directions:
            if "weight" not in self.sizes or layer.directions is None or layer.norm != "anisotropic":
                raise ValueError(
                    "directions=True needs the weight of TV, HessianTV, HybridTV or FilterBankTV, "
                    "with norm='anisotropic'"
                )
            self.sizes["weight"] = layer.directions
        self.layer = layer
        self.pilot = TV(iterations=20, spatial_dims=cast(Dimensions, layer.spatial_dims))
        block = 2**layer.spatial_dims
        sizes = [
            block * _FEATURES,
            *[count("width", width)] * (count("depth", depth, 2) - 1),
            block * sum(self.sizes.values()),
        ]
        plain, silent = _CONVOLUTIONS[layer.spatial_dims]
        kinds = [*[plain] * (depth - 1), silent]
        self.convolutions = nn.ModuleList(
            kind(a, b, 3, padding=1) for kind, a, b in zip(kinds, sizes[:-1], sizes[1:], strict=True)
        )

    def reset_parameters(self) -> None:
        """Start anew, as after `to_empty`."""
        for part in (self.layer, self.pilot, *self.convolutions):
            part.reset_parameters()  # type: ignore[operator]

    def _shifts(self, image: Tensor, sigma: Tensor) -> Tensor:
        pilot = self.pilot(image, weight=0.6 * sigma)
        if image.is_complex():
            image, pilot = image.abs(), pilot.abs()
        trend = box_mean(pilot, 7)
        features = [
            (image - trend) / (2 * sigma),
            (pilot - trend) / sigma,
            torch.log(sigma / NOMINAL_NOISE).expand_as(image),
        ]
        x = torch.stack(features, 2).flatten(0, 1).to(next(self.convolutions.parameters()).dtype)
        first, *middle, last = self.convolutions
        x = first(_halved(x))
        for convolution in middle:
            x = x + convolution(functional.relu(x))
        shifts = cropped(_doubled(last(functional.relu(x))), image.shape[2:])
        return shifts.unflatten(0, image.shape[:2]).to(image.dtype)

    def maps(self, f: Tensor, operator: OperatorLike = None, sigma: Tensor | float | None = None) -> dict[str, Tensor]:
        """The predicted parameters, batched. `sigma` is the noise level, which is optional."""
        call = Call.of(f, operator, self.layer.spatial_dims, torch.float32)
        has_level = sigma is not None or operator is None
        if has_level:
            level = noise_level(call, sigma).clamp(min=1e-8)
        else:
            level = per_sample(_OF_CONTRAST * call.observation.unit(), call.start).clamp(min=1e-30)
        start = trimmed(call.start, call.margins)
        framed = Observation(start, None, start)
        shifts = self._shifts(start, level)
        maps = {}
        shifts = shifts.mean(1, keepdim=True) if self.layer.channels == "coupled" else shifts
        for (name, size), shift in zip(self.sizes.items(), shifts.split(list(self.sizes.values()), 2), strict=True):
            slot = self.layer.parameter_slots()[name]
            declared = slot.declaration
            base = replace(call, observation=framed).parameter(name, slot.value(level), declared)
            base = base * level / NOMINAL_NOISE if name == "weight" and has_level else base
            maps[name] = (
                declared.range.move(base[:, :, None], shift) if size > 1 else declared.range.move(base, shift[:, :, 0])
            )
        return maps

    def _depth(self, operator: OperatorLike) -> int | None:
        layer: Any = self.layer
        if operator is not None or layer.tol is not None or type(layer) not in _DENOISING_DEPTHS:
            return None
        return _DENOISING_DEPTHS[type(layer)] if (layer.solver, layer.fidelity) == ("auto", "l2") else None

    def forward(
        self, f: Tensor, operator: Any = None, sigma: Tensor | float | None = None, *, init: Tensor | None = None
    ) -> Tensor:
        if isinstance(f, torch.fx.Proxy):
            return as_leaf(self, f, (operator, sigma), {"init": init})
        parameters: dict[str, Any] = self.maps(f, operator, sigma) | ({} if init is None else {"init": init})
        return self.layer(f, operator, iterations=self.layer.iterations or self._depth(operator), **parameters)
