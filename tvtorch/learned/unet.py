"""The small U-Net that predicts the weights of the learned models."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn import functional

from .._utils.tensors import is_plain

# The network works on 2×2 blocks of pixels, a quarter of the work for nearly the same result.
BLOCK = 2
# Residual branches start small, so that the signal keeps its size through the depth.
_BRANCH_GAIN = 0.5
# This keeps predicted weights within a factor 10⁴ of their base, so that they can neither vanish nor overflow.
_LARGEST_OUTPUT = 36.0
# Far above anything that training produces. Without a cap, wild parameters overflow and turn the gradients NaN.
_LARGEST_ACTIVATION = 1e4


def positive_factor(x: Tensor) -> Tensor:
    """(1 + x/4)⁴ above zero, and the reciprocal of that for −x below. Near zero it is like exp(x).

    Under exp itself, a map that has sunk to nothing gets no gradient, and training never brings it back.
    """
    quarter = functional.hardtanh(x, -_LARGEST_OUTPUT, _LARGEST_OUTPUT).div_(4)
    if is_plain(x):  # the maps are the largest tensors of a call, so fresh ones are worth avoiding
        numerator = functional.relu(quarter).add_(1)
        return numerator.div_(torch.sub(numerator, quarter, out=quarter)).square_().square_()
    numerator = 1 + functional.relu(quarter)
    return (numerator / (numerator - quarter)).square().square()


def bound_like(network: nn.Module, like: Tensor) -> Callable[..., Any]:
    """`network` in the precision and on the device of `like`, which every layer's parameters follow."""
    values = dict([*network.named_parameters(), *network.named_buffers()])
    if all(value.dtype == like.dtype and value.device == like.device for value in values.values()):
        return network
    moved = {name: value.to(like) for name, value in values.items()}
    return lambda *inputs: functional_call(network, moved, inputs)


def call_like(network: nn.Module, *inputs: Tensor) -> Tensor:
    return bound_like(network, inputs[0])(*inputs)


class _Residuals(nn.Module):
    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        self.convolutions = nn.ModuleList(nn.Conv2d(width, width, 3, padding=1) for _ in range(depth))
        with torch.no_grad():
            for value in self.parameters():
                value.mul_(_BRANCH_GAIN)

    def forward(self, x: Tensor) -> Tensor:
        for convolution in self.convolutions:
            x = convolution(functional.hardtanh(x, 0, _LARGEST_ACTIVATION)).add_(x)
        return functional.hardtanh(x, -_LARGEST_ACTIVATION, _LARGEST_ACTIVATION)


class UNet(nn.Module):
    """A U-Net from `(B, inputs, H, W)` to `(B, 4·outputs, ⌈H/2⌉, ⌈W/2⌉)`, laid out for `pixel_shuffle`.

    The output starts at zero. No activation stands before it, since one there can die and leave constant maps.
    Nothing is pooled over the image, so a tile that starts at a multiple of `stride` matches the whole.

    Args:
        inputs: the number of feature images.
        outputs: the number of maps.
        widths: the channels at each level, from the finest.
        depths: the residual convolutions at each level, on the way down and on the way up.
        context: the length of a vector per sample that shifts the features of every level, or 0 for none.
    """

    def __init__(
        self, inputs: int, outputs: int, widths: Sequence[int], depths: Sequence[Sequence[int]], context: int = 0
    ) -> None:
        super().__init__()
        self.stride = BLOCK ** len(widths)
        # Training in bfloat16 is twice as fast on processors that have it.
        self.mixed_precision = False
        self.widths = list(widths)
        pairs = list(zip(widths, widths[1:], strict=False))
        self.first = nn.Conv2d(BLOCK**2 * inputs, widths[0], 3, padding=1)
        self.encoders = nn.ModuleList(_Residuals(width, down) for width, (down, _) in zip(widths, depths, strict=True))
        self.decoders = nn.ModuleList(_Residuals(width, up) for width, (_, up) in zip(widths, depths, strict=True))
        self.downs = nn.ModuleList(nn.Conv2d(fine, coarse, 2, stride=2) for fine, coarse in pairs)
        self.ups = nn.ModuleList(nn.ConvTranspose2d(coarse, fine, 2, stride=2) for fine, coarse in pairs)
        self.last = nn.Conv2d(widths[0], BLOCK**2 * outputs, 1)
        for value in self.last.parameters():
            nn.init.zeros_(value)
        if context:
            hidden = 2 * widths[0]
            self.context = nn.Sequential(nn.Linear(context, hidden), nn.SiLU(), nn.Linear(hidden, sum(widths)))

    def forward(self, features: Tensor, context: Tensor | None = None) -> Tensor:
        height, width = features.shape[2:]
        margins = (0, -width % self.stride, 0, -height % self.stride)
        blocks = functional.pixel_unshuffle(functional.pad(features, margins, "replicate"), BLOCK)
        with torch.autocast(blocks.device.type, torch.bfloat16) if self.mixed_precision else nullcontext():
            maps = self._levels(blocks, context)
        return maps.narrow(2, 0, -(-height // BLOCK)).narrow(3, 0, -(-width // BLOCK))

    def _levels(self, blocks: Tensor, context: Tensor | None) -> Tensor:
        shifts = None if context is None else self.context(context)[:, :, None, None].split(self.widths, 1)
        x = blocks
        skipped = []
        for level, (entry, encoder) in enumerate(zip([self.first, *self.downs], self.encoders, strict=True)):
            x = entry(channels_last(x))
            x = encoder(x if shifts is None else x + shifts[level])
            skipped.append(x)
        x = self.decoders[-1](x)
        for level in reversed(range(len(self.ups))):
            x = self.decoders[level](skipped[level] + self.ups[level](x))
        return self.last(x)


def channels_last(x: Tensor) -> Tensor:
    """The layout in which convolutions are fastest. Written this way it also works under `vmap`."""
    return x.movedim(1, -1).contiguous().movedim(-1, 1)
