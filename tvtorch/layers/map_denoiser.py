"""The model behind `Denoiser("learned")`: `HybridTV` with weights that a network predicts."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from .._utils.checks import choice
from .._utils.parameters import freeze
from .._utils.tensors import per_sample
from ..learned import weights_file
from ..learned.signature import CONTEXT, Signature
from ..learned.unet import BLOCK, UNet, call_like, positive_factor
from ..operators.sampling import box_mean, cropped
from .higher_order import HybridTV
from .tv import TV

_CHANNELS = 3
# In each channel, what a rough TV estimate removes and its own detail; and the brightness on two scales.
_FEATURES = 2 * _CHANNELS + 2
# The rough estimate saves the network from learning to denoise before it can see an edge.
_PILOT_WEIGHT = 0.7
_PILOT_ITERATIONS = 12
_TREND_SIDE = 9
# A given level may be zero. What the network sees is divided by at least this share of the range.
_LEAST_UNIT = 1e-4
# The range leaves out highlights. To the network they are this many times as bright, the most that it has seen.
_BRIGHTEST = 2.0
# In units of the noise, this is about the best constant weight, which training starts from.
_BASE_WEIGHT = 0.45
# The options that leave the shipped weights valid.
_OPTIONS = ("learn", "iterations", "grad", "backend", "spatial_dims")


def _has_bfloat16(x: Tensor) -> bool:
    """Whether `x` is on a processor with instructions for it. Emulated, it is far slower than float32."""
    capabilities: Mapping[str, bool] = getattr(torch.cpu, "get_capabilities", dict)()
    return x.device.type == "cpu" and any(capabilities.get(name) for name in ("avx512_bf16", "amx_bf16"))


class MapDenoiser(nn.Module):
    """Anisotropic `HybridTV` with a weight for each pixel, channel and direction. Its output is the layer's own.

    Pictures are grey, or colour in the opponent basis. The arguments are those that a weights file stores.
    """

    maps_per_channel = 6

    def __init__(
        self,
        widths: Sequence[int] = (48, 64, 96),
        depths: Sequence[Sequence[int]] = ((1, 2), (2, 2), (1, 1)),
        iterations: int = 30,
    ) -> None:
        super().__init__()
        self.options = {"widths": widths, "depths": depths, "iterations": iterations}
        self.layer = HybridTV(norm="anisotropic", iterations=iterations)
        self.pilot = TV(iterations=_PILOT_ITERATIONS)
        self.network = UNet(_FEATURES, _CHANNELS * self.maps_per_channel, widths, depths, context=CONTEXT + 1)

    def _features(self, x: Tensor, signature: Signature, unit: Tensor) -> Tensor:
        unit = torch.maximum(unit, _LEAST_UNIT * per_sample(signature.span, x))
        smooth = self.pilot(x, weight=_PILOT_WEIGHT * unit)
        trend = box_mean(smooth, _TREND_SIDE)
        # asinh is linear over the noise and logarithmic over edges, so one network serves every contrast.
        details = 2 * torch.asinh(torch.stack([x - smooth, smooth - trend], 2) / (2 * unit[:, :, None]))
        details = functional.pad(details, (0, 0, 0, 0, 0, 0, 0, _CHANNELS - x.shape[1])).flatten(1, 2)
        brightness = (smooth[:, :1] - per_sample(signature.black, x)) / per_sample(signature.span, x)
        brightness = brightness.clamp(max=_BRIGHTEST)
        # The noise of counts changes fastest near black.
        return torch.cat([details, 2 * brightness - 1, torch.asinh(30 * brightness) / 2 - 1], 1)

    def factors(
        self, x: Tensor, signature: Signature, unit: Tensor, is_given: Tensor, is_large: bool = False
    ) -> Tensor:
        """The network's maps in units of the noise, in blocks of pixels."""
        context = torch.cat([signature.context, is_given[:, None].to(x)], 1)
        # The network was trained in bfloat16. It is twice as fast, but its rounding shows in comparisons.
        precision = torch.bfloat16 if is_large and _has_bfloat16(x) else self.network.first.weight.dtype
        inputs = self._features(x, signature, unit).to(precision), context.to(precision)
        logs = call_like(self.network, *inputs)
        return positive_factor(logs[:, : BLOCK**2 * self.maps_per_channel * x.shape[1]])

    def maps(self, x: Tensor, signature: Signature, unit: Tensor, is_given: Tensor, is_large: bool = False) -> Tensor:
        """The layer's weight `(B, C, 6, H, W)`.

        Args:
            x: the pictures.
            signature: theirs.
            unit: the noise level, positive, as a map or per sample in the rank of `x`.
            is_given: for each sample, whether `unit` is the true level, or else the signature's.
            is_large: whether these are tiles of a picture so large that speed comes first.
        """
        factors = functional.pixel_shuffle(self.factors(x, signature, unit, is_given, is_large).contiguous(), BLOCK)
        factors = cropped(factors, x.shape[2:]).unflatten(1, (x.shape[1], -1))
        return factors.to(x.dtype) * (_BASE_WEIGHT * unit[:, :, None])

    def forward(self, x: Tensor, signature: Signature, unit: Tensor, is_given: Tensor) -> Tensor:
        return self.layer(x, weight=self.maps(x, signature, unit, is_given))


save = weights_file.save
load = partial(weights_file.load, MapDenoiser)
shipped = partial(weights_file.shipped, MapDenoiser, "denoiser.npz")


def shipped_with(**options: Any) -> MapDenoiser:
    """The shipped model, with these options of its layer. `learn` is its network's."""
    for name in options:
        choice("an option of the learned model", name, _OPTIONS)
    if options.get("spatial_dims", 2) != 2:
        raise ValueError(f"the learned model is 2-D only; for spatial_dims={options['spatial_dims']} use 'tv' or 'tgv'")
    model = shipped()
    if not choice("learn", options.pop("learn", False), (False, True)):
        freeze(model.network)
    given = {name: value for name, value in options.items() if value is not None}
    model.layer = HybridTV(**{"norm": "anisotropic", "iterations": model.layer.iterations, **given})
    return model
