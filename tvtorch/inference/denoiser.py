"""Denoising with the parameters chosen from the image."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, Unpack

import torch
from torch import Tensor, nn

from .._checks import choice
from .._tensors import per_sample
from ..layers.base import Layer
from ..layers.call import Call, full_precision
from ..layers.decomposition.patch_rank import LowPatchRank
from ..layers.dictionary import DictionaryTV
from ..layers.geometry import GridOptions
from ..layers.higher_order import TGV, HybridTV
from ..layers.nonconvex import NonconvexHybridTV
from ..layers.nonlocal_tv import NonlocalTV
from ..layers.tv import TV
from ..solution import Solution
from .risk import sure
from .white import NOMINAL_NOISE, noise_level

MODELS: dict[str, Callable[..., Layer]] = {
    "tv": TV,
    "tgv": TGV,
    "hybrid": HybridTV,
    "nonconvex": NonconvexHybridTV,
    "nonlocal": NonlocalTV,
    "dictionary": DictionaryTV,
    "patch-rank": partial(LowPatchRank, texture_weight=0.075),
}
# Larger images are judged by a grid of excerpts with this side, by dimension.
_EXCERPT_SIDES = {1: 16384, 2: 128, 3: 32}
_EXCERPTS_PER_AXIS = {1: 4, 2: 3, 3: 2}
# A common seed would repeat the noise of an experiment that uses it too, and bias the estimate.
_PROBE_SEED = 0x5F3759DF
_LADDER = 2**0.5
_RUNGS = range(-9, 6)


def excerpts(x: Any, dims: int, to_tensor: Callable[[Any], Tensor] = torch.as_tensor) -> Tensor:
    """`x` (B, C, ...) if small, else an even grid of pieces of it, as (pieces, B, C, ...)."""
    side, number = _EXCERPT_SIDES[dims], _EXCERPTS_PER_AXIS[dims]
    if math.prod(x.shape[-dims:]) <= (side * number) ** dims:
        return to_tensor(x)[None]
    spans = [
        [slice(None)]
        if n <= side * number
        else [slice(at := (2 * i + 1) * n // (2 * number) - side // 2, at + side) for i in range(number)]
        for n in x.shape[-dims:]
    ]
    return torch.stack([to_tensor(x[(..., *where)]) for where in itertools.product(*spans)])


class Denoiser(nn.Module):
    """Estimates the noise, picks a model's weight for each sample, and denoises, at any intensity scale.

    The image is scaled so that its noise is 0.1, which the layers' defaults suit. The weight then minimises
    Stein's unbiased estimate of the error, so textured images get less smoothing. That takes about ten extra
    runs, on excerpts if the image is large. The noise should be white and Gaussian; if it is correlated, as
    after JPEG compression, the estimate is too low, so give `sigma`. Gradients treat the choices as constants.
    The call `(x, sigma)` is that of a deepinv denoiser.

    Args:
        model: `"tv"`, `"tgv"`, `"hybrid"`, `"nonconvex"`, `"nonlocal"`, `"dictionary"` or `"patch-rank"`; or a layer
            set up for noise 0.1.
        **options: for the layer; see `GridOptions`. Channels are coupled unless you say otherwise.

    Examples:
        >>> noisy = 100 + 5 * torch.randn(1, 1, 64, 64)
        >>> bool((Denoiser("tv")(noisy) - 100).std() < 1)
        True
    """

    def __init__(self, model: str | Layer = "tv", **options: Unpack[GridOptions]) -> None:
        super().__init__()
        if isinstance(model, Layer) and options:
            raise ValueError(f"options {list(options)} apply to a model given by name; set them on the layer itself")
        self.layer = (
            model
            if isinstance(model, Layer)
            else MODELS[choice("model", model, MODELS)](**{"channels": "coupled", **options})
        )
        self.spatial_dims, self.is_global = self.layer.spatial_dims, self.layer.is_global

    def _weight(self, pieces: Tensor) -> float:
        """The best weight for one sample's pieces, whose noise is nominal, to within a parabola through three rungs."""
        base = float(self.layer.weight.mean()) * (pieces.shape[1] ** 0.4 if self.layer.channels == "coupled" else 1)
        generator = torch.Generator().manual_seed(_PROBE_SEED)
        # Small images get several probes, since one would leave the estimate noisy.
        pieces = pieces.repeat(max(1, min(8, 30_000 // pieces.numel())), *[1] * (pieces.ndim - 1))
        probe = torch.randn(pieces.shape, dtype=pieces.dtype, generator=generator).sgn().to(pieces.device)
        risks: dict[int, float] = {}

        def risk(rung: int) -> float:
            if rung not in risks:
                risks[rung] = (
                    sure(partial(self.layer, weight=base * _LADDER**rung), pieces, NOMINAL_NOISE, probe).mean().item()
                )
            return risks[rung]

        best = 0
        for direction in (-1, 1):
            while best + direction in _RUNGS and risk(best + direction) < risk(best):
                best += direction
        if best - 1 not in risks or best + 1 not in risks or not risks[best - 1] + risks[best + 1] > 2 * risks[best]:
            return base * _LADDER**best
        below, here, above = risks[best - 1], risks[best], risks[best + 1]
        return base * _LADDER ** (best + (below - above) / (2 * (below + above - 2 * here)))

    @torch.no_grad()
    def _choose(self, pieces: Tensor, sigma: Tensor | float | None) -> tuple[Tensor, Tensor]:
        """Each sample's noise level, and its weight at the nominal noise."""
        whole = Call.of(torch.cat(list(pieces), 1), None, self.spatial_dims, torch.float32)
        levels = noise_level(whole, sigma).flatten().expand(len(whole.data)).detach()
        pieces = whole.data.unflatten(1, (len(pieces), -1))
        weights = [
            self._weight(x * (NOMINAL_NOISE / level)) if level > 0 else 0.0
            for x, level in zip(pieces, levels, strict=True)
        ]
        return levels, levels.new_tensor(weights)

    def _restore(self, x: Tensor, levels: Tensor, weights: Tensor) -> Solution:
        with full_precision(x):
            call = Call.of(x, None, self.spatial_dims, torch.float32)
            gain = per_sample(NOMINAL_NOISE / torch.where(levels > 0, levels, 1), call.data).to(x.device)
            scaled = call.data * gain
            solution = self.layer.solve(scaled, weight=weights)
            # As a correction, so that a sample without noise comes back bit for bit.
            image = call.data + (solution.image - scaled) * (per_sample(levels > 0, gain).to(x.device) / gain)
            kept = solution.iterations, solution.converged, solution.state
            return Solution(call.as_given(image), *kept, sigma=levels, weight=weights * levels / NOMINAL_NOISE)

    def solve(self, x: Tensor, sigma: Tensor | float | None = None) -> Solution:
        """Like calling, but the `Solution` also reports `sigma` and the chosen `weight`, in the units of `x`."""
        with full_precision(x):
            data = Call.of(x, None, self.spatial_dims, torch.float32).data.detach()
            return self._restore(x, *self._choose(excerpts(data, self.spatial_dims), sigma))

    def forward(self, x: Tensor, sigma: Tensor | float | None = None) -> Tensor:
        """Denoise `x`. `sigma`, a number or one per sample, is the noise's standard deviation if you know it."""
        return self.solve(x, sigma).image
