"""Finds the shake of a photograph of any size: how large it is, and then its kernel on the parts that show it best."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from ...layers.restorer.levels import noise_of
from ...operators.sampling import block_mean
from ...solvers.blind.coarse_to_fine import estimate_kernel
from ...solvers.blind.verdict import Found, judged, unclipped

# A kernel of this side is found well, and a first search shrinks the picture until the largest blur fits in it.
_USUAL_SIDE = 31
# The largest blur that is sought, in pixels and as a share of the picture's shorter side.
_LARGEST_SIDE = 155
_LARGEST_SHARE = 1 / 7
# The blur's extent holds all but this share of its mass on each side. Around it, the kernel leaves this much room.
_TAIL = 0.02
_ROOM = 1.25
# More pixels than this add time and little accuracy. A part is this many kernels wide, and at least the third.
_MOST_PIXELS = 1 << 20
_PART_IN_KERNELS = 6
_LEAST_PART = 256
# Edges are rated at this reduction, where they outweigh the noise.
_RATED_AT = 4
# A reduced pixel is known if this share of it is.
_MOSTLY = 0.9


def _best_parts(grey: Tensor, known: Tensor, kernel_side: int) -> tuple[Tensor, Tensor]:
    """`(1, P, h, w)` of both. An edge hides a blur along it, so a part counts by its weakest direction."""
    if grey.numel() <= _MOST_PIXELS:
        return grey, known
    height, width = (min(n, max(_LEAST_PART, _PART_IN_KERNELS * kernel_side)) for n in grey.shape[2:])
    parts, counts = (
        x[0, 0].unfold(0, height, height).unfold(1, width, width).flatten(0, 1)[None] for x in (grey, known)
    )
    coarse, is_known = block_mean(parts, _RATED_AT, 2), block_mean(counts, _RATED_AT, 2) == 1
    # The last block may be partial.
    down, across = (slope[..., :-2, :-2] * is_known[..., :-2, :-2] for slope in torch.gradient(coarse, dim=(2, 3)))
    a, b, c = ((x * y).mean((2, 3))[0] for x, y in ((down, down), (across, across), (down, across)))
    weakest = a + b - torch.hypot(a - b, 2 * c)
    best = weakest.topk(min(max(_MOST_PIXELS // (height * width), 2), len(weakest))).indices
    return parts[:, best], counts[:, best]


def _extent(kernel: Tensor) -> int:
    """How far the blur reaches from the kernel's centre."""
    reaches = []
    for profile in (kernel.sum(2).flatten(), kernel.sum(3).flatten()):
        for running in (profile.cumsum(0), profile.flip(0).cumsum(0)):
            reaches.append(len(profile) // 2 - int((running < _TAIL).sum()))
    return max(reaches)


def _found(grey: Tensor, known: Tensor, side: int) -> Found:
    parts, counts = _best_parts(grey, known, side)
    noise = noise_of(grey, known, is_picture=True)
    return judged(estimate_kernel(parts, counts, noise, side), grey, known, noise)


@torch.no_grad()
def find_shake(picture: Tensor, known: Tensor) -> Found:
    """For one picture `(1, C, H, W)`, of which only the pixels that are `known` count."""
    grey = picture.mean(1, keepdim=True)
    known = unclipped(picture) * known.all(1, keepdim=True)
    reduction = min(_LARGEST_SHARE * min(grey.shape[2:]), _LARGEST_SIDE) / _USUAL_SIDE
    if reduction < _ROOM:
        return _found(grey, known, _USUAL_SIDE)
    size = [round(n / reduction) for n in grey.shape[2:]]
    small, counts = (functional.interpolate(x, size, mode="bilinear", antialias=True) for x in (grey, known))
    counts = (counts > _MOSTLY).to(small.dtype)
    rough = estimate_kernel(*_best_parts(small, counts, _USUAL_SIDE), noise_of(small, counts, True), _USUAL_SIDE)
    radius = math.ceil(_ROOM * reduction * (_extent(rough) + 1))
    return _found(grey, known, max(2 * radius + 1, _USUAL_SIDE))
