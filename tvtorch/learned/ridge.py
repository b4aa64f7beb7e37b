"""The trained filters and potentials of `Ridge`."""

import copy
import math
from functools import cache

import torch
from torch import Tensor, nn

from .._utils.devices import placed
from .._utils.machine import has_numba
from .._utils.tensors import is_plain, is_readable, needs_gradients, per_sample, sample_dot
from ..operators.colour import from_opponent, to_opponent
from ..operators.filter_bank import FilterBank
from ..operators.padding import mirrored, mirrored_adjoint
from . import weights_file

SIDE = 9
# The first filters are pairs of waves: in cycles per pixel, and in degrees from an axis.
_WAVES = ((0.06, 22), (0.14, 11), (0.14, 34), (0.25, 10), (0.27, 33), (0.4, 9), (0.41, 27), (0.54, 39))
_WAVE_WIDTH = 1.5
# A potential's curvature at zero is at most this. More would gain little, and take more steps.
_STIFFEST = 40.0
# At this logarithm of its width, a potential is a parabola for any picture.
_WIDEST = 10.0
_MARGINS = ((SIDE // 2, SIDE // 2),) * 2


def _first_filters() -> Tensor:
    y, x = torch.meshgrid(*[torch.arange(SIDE) - SIDE // 2] * 2, indexing="ij")
    window = torch.exp(-(x * x + y * y) / (2 * _WAVE_WIDTH**2))
    phases = [2 * math.pi * f * (x * math.cos(math.radians(a)) + y * math.sin(math.radians(a))) for f, a in _WAVES]
    # Pictures have less in their fine detail, so it can be held more firmly.
    gains = torch.tensor([frequency for frequency, _ in _WAVES] * 2)[:, None, None]
    return gains * torch.stack([window * wave(phase) for wave in (torch.cos, torch.sin) for phase in phases])


class RidgeWeights(nn.Module):
    """Sixteen filters, of which half are even and half odd, with a potential for luminance and one for chroma each.

    Every filter also acts mirrored and transposed. That makes the bound on the bank's norm exact at a mirrored border.
    """

    def __init__(self, convex: bool = False) -> None:
        super().__init__()
        self.convex = convex
        self.filters = nn.Parameter(_first_filters())
        # On log and logit scales: where each potential stops being a parabola, its curvature, and how flat it ends.
        self.widths = nn.Parameter(torch.full((2, len(self.filters)), -4.4))
        self.curvatures = nn.Parameter(torch.zeros(2, len(self.filters)))
        self.flatnesses = None if convex else nn.Parameter(torch.full((2, len(self.filters)), 2.0))

    @property
    def options(self) -> dict[str, bool]:
        return {"convex": self.convex}

    def bank(self, like: Tensor) -> FilterBank:
        """All 64 filters. Each has a mean of zero, and together a norm of at most 1."""
        even, odd = placed(self.filters, like.device, like.dtype).chunk(2)
        even = even + even.flip(1, 2)
        filters = torch.cat([even - even.mean((1, 2), keepdim=True), odd - odd.flip(1, 2)])
        filters = torch.stack([filters, filters.flip(1), filters.mT, filters.mT.flip(1)], 1).flatten(0, 1)
        return FilterBank(filters / FilterBank(filters).squared_norm(like).sqrt())


class RidgeEnergy:
    """Σ level²·ψᵢ(Wᵢu / level), where ψᵢ′(t) = curvatureᵢ·clip(t, widthᵢ) − clip(t, reachᵢ), and so ψᵢ″ ≥ −1."""

    def __init__(self, weights: RidgeWeights, like: Tensor, level: Tensor, is_colour: bool, may_fuse: bool) -> None:
        self.may_fuse = may_fuse
        self.is_colour = is_colour
        self.bank = weights.bank(like.real)

        def per_filter(values: Tensor) -> Tensor:
            luminance, chroma = placed(values, like.device, like.real.dtype).repeat_interleave(4, 1)
            return torch.stack([luminance, chroma, chroma] if is_colour else [luminance])[..., None, None]

        self.curvature = 1 + (_STIFFEST - 1) * per_filter(weights.curvatures).sigmoid()
        self.width = per_filter(weights.widths).clamp(max=_WIDEST).exp() * per_sample(level, like[:, :, None])
        self.reach = None
        if weights.flatnesses is not None:
            self.reach = self.curvature * self.width * per_filter(weights.flatnesses).sigmoid()

    def _planes(self, image: Tensor) -> Tensor:
        return mirrored(to_opponent(image) if self.is_colour else image, _MARGINS).flatten(0, 1)

    def _responses(self, image: Tensor) -> Tensor:
        return self.bank.inside(self._planes(image)).unflatten(0, image.shape[:2])

    def _value_and_slope(self, responses: Tensor) -> tuple[Tensor, Tensor]:
        """The slope is by the responses."""
        near = responses.clamp(-self.width, self.width)
        slope = self.curvature * near
        squares = sample_dot(slope, near)
        if self.reach is not None:
            far = responses.clamp(-self.reach, self.reach)
            slope, squares = slope - far, squares - sample_dot(far, far)
        return sample_dot(slope, responses) - squares / 2, slope

    def _piecewise_slope(self, responses: Tensor) -> Tensor:
        """The slope as a line through each response, whose derivative is one product and not a clamp's six."""
        size, sign = responses.detach().abs(), responses.detach().sign()
        is_near = (size <= self.width).to(size.dtype)
        gain, offset = self.curvature * is_near, self.curvature * self.width * (1 - is_near)
        if self.reach is not None:
            is_within = (size <= self.reach).to(size.dtype)
            gain, offset = gain - is_within, offset - self.reach * (1 - is_within)
        return torch.addcmul(offset * sign, gain, responses)

    def __call__(self, image: Tensor) -> Tensor:
        return self._value_and_slope(self._responses(image))[0]

    def _by_kernel(self, image: Tensor) -> tuple[Tensor, Tensor]:
        # Importing numba takes long.
        from . import ridge_kernel

        reach = torch.zeros_like(self.width) if self.reach is None else self.reach
        tables = [x.detach()[..., ::2, 0, 0].expand(*image.shape[:2], -1) for x in (self.curvature, self.width, reach)]
        # The kernel correlates. To a filter that is even or odd that is only a sign, which no potential sees.
        planes, filters = self._planes(image.detach()), self.bank.filters.detach()[::2]
        values, slope = ridge_kernel.value_and_slope(planes, filters, torch.stack(tables, -1).flatten(0, 1))
        return values.view(image.shape[:2]).sum(1), slope

    def _by_torch(self, image: Tensor) -> tuple[Tensor, Tensor]:
        responses = self._responses(image)
        if needs_gradients(responses, self.width):
            with torch.no_grad():
                value = self._value_and_slope(responses)[0]
            slope = self._piecewise_slope(responses)
        else:
            value, slope = self._value_and_slope(responses)
        return value, self.bank.inside_adjoint(slope.flatten(0, 1))

    def value_and_slope(self, image: Tensor) -> tuple[Tensor, Tensor]:
        tensors = image, self.bank.filters, self.curvature, self.width, self.width if self.reach is None else self.reach
        has_kernel = self.may_fuse and is_readable(image) and is_plain(*tensors) and has_numba()
        value, slope = self._by_kernel(image) if has_kernel else self._by_torch(image)
        planes = mirrored_adjoint(slope, _MARGINS).view(image.shape)
        return value, from_opponent(planes) if self.is_colour else planes


@cache
def _shipped(convex: bool) -> RidgeWeights:
    return weights_file.shipped(RidgeWeights, "ridge_convex.npz" if convex else "ridge.npz")


def shipped(convex: bool) -> RidgeWeights:
    return copy.deepcopy(_shipped(convex))
