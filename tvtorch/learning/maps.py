"""Parameter maps predicted by a small network."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from .._utils.checks import choice, count
from .._utils.parameters import Extent
from .._utils.tracing import as_leaf
from ..inference.noise.white import NOMINAL_NOISE, noise_level
from ..layers.higher_order import TGV, HessianTV, HybridTV, InfConvTV
from ..layers.tv import TV
from ..layers.unet import box_mean
from ..modeling.call import Call
from ..modeling.layer import Layer
from ..modeling.wrapper import Wrapper
from ..operators.generic import OperatorLike
from ..operators.sampling import cropped

_FEATURES = 3
# A network is trained against the steps that run, so stored ones must keep these whatever a layer's default becomes.
_DENOISING_DEPTHS: dict[type, int] = {TV: 200, HessianTV: 300, HybridTV: 300, InfConvTV: 200, TGV: 400}


class _SilentConvolution(nn.Conv2d):
    """Starts at zero, whenever it is reset."""

    def reset_parameters(self) -> None:
        super().reset_parameters()
        for value in self.parameters():
            nn.init.zeros_(value)


class WeightMaps(Wrapper):
    """A 2-D layer whose parameters vary from pixel to pixel, as a small CNN predicts from the image.

    The output is the layer's own; no network follows it. Each map moves the layer's value on its log or
    logit scale, so it stays valid, and starts at no change. `weight` also grows in proportion to the noise
    level, from the layer's value at 0.1. The network sees each channel by itself, at half resolution: its
    fine detail and that of a rough TV estimate, both over the noise level, and the noise level.
    Unless the layer has `iterations` or `tol`, `TV` and the higher-order models denoise at a fixed depth of 200 to 400.

    Args:
        layer: any layer that takes maps.
        parameters: the names of the parameters to predict.
        directions: whether to predict one `weight` map per direction or filter (`norm="anisotropic"`).
        width: the network's channels.
        depth: its 3×3 convolutions.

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
        choice("spatial_dims", layer.spatial_dims, (2,))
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
        self.pilot = TV(iterations=20)
        sizes = [
            4 * _FEATURES,
            *[count("width", width)] * (count("depth", depth, 2) - 1),
            4 * sum(self.sizes.values()),
        ]
        kinds = [*[nn.Conv2d] * (depth - 1), _SilentConvolution]
        self.convolutions = nn.ModuleList(
            kind(a, b, 3, padding=1) for kind, a, b in zip(kinds, sizes[:-1], sizes[1:], strict=True)
        )

    def reset_parameters(self) -> None:
        """Start anew, as after `to_empty`."""
        for part in (self.layer, self.pilot, *self.convolutions):
            part.reset_parameters()  # type: ignore[operator]

    def _shifts(self, image: Tensor, sigma: Tensor) -> Tensor:
        pilot = self.pilot(image, weight=0.6 * sigma)
        trend = box_mean(pilot, 7)
        features = [
            (image - trend) / (2 * sigma),
            (pilot - trend) / sigma,
            torch.log(sigma / NOMINAL_NOISE).expand_as(image),
        ]
        x = torch.stack(features, 2).flatten(0, 1).to(next(self.convolutions.parameters()).dtype)
        x = functional.pixel_unshuffle(functional.pad(x, (0, x.shape[3] % 2, 0, x.shape[2] % 2), "replicate"), 2)
        first, *middle, last = self.convolutions
        x = first(x.contiguous(memory_format=torch.channels_last))
        for convolution in middle:
            x = x + convolution(functional.relu(x))
        shifts = cropped(functional.pixel_shuffle(last(functional.relu(x)), 2), image.shape[2:])
        return shifts.unflatten(0, image.shape[:2]).to(image.dtype)

    def maps(self, f: Tensor, operator: OperatorLike = None, sigma: Tensor | float | None = None) -> dict[str, Tensor]:
        """The predicted parameters, batched. `sigma` is the noise level, estimated from `f` if not given."""
        call = Call.of(f, operator, 2, torch.float32)
        if call.start.is_complex():
            raise TypeError(f"WeightMaps needs real images, got {f.dtype}; pass real and imaginary parts as channels")
        level = noise_level(call, sigma).clamp(min=1e-8)
        shifts = self._shifts(call.start, level)
        maps = {}
        shifts = shifts.mean(1, keepdim=True) if self.layer.channels == "coupled" else shifts
        for (name, size), shift in zip(self.sizes.items(), shifts.split(list(self.sizes.values()), 2), strict=True):
            slot = self.layer.parameter_slots()[name]
            declared = slot.declaration
            base = call.parameter(name, slot.value(level), declared)
            base = base * level / NOMINAL_NOISE if name == "weight" else base
            maps[name] = (
                declared.range.move(base[:, :, None], shift) if size > 1 else declared.range.move(base, shift[:, :, 0])
            )
        return maps

    def _depth(self, operator: OperatorLike) -> int | None:
        layer: Any = self.layer
        if operator is not None or layer.tol is not None or type(layer) not in _DENOISING_DEPTHS:
            return None
        return _DENOISING_DEPTHS[type(layer)] if (layer.solver, layer.fidelity) == ("auto", "l2") else None

    def forward(self, f: Tensor, operator: Any = None, sigma: Tensor | float | None = None) -> Tensor:
        if isinstance(f, torch.fx.Proxy):
            return as_leaf(self, f, (operator, sigma), {})
        parameters: dict[str, Any] = self.maps(f, operator, sigma)
        return self.layer(f, operator, iterations=self.layer.iterations or self._depth(operator), **parameters)
