"""Finds a picture's blur: several methods each propose a kernel, and `evidence` chooses among them and no blur."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..._utils.tensors import per_sample, rows, sample_mean
from ...operators.psf import gaussian_kernel
from ...operators.sampling import block_mean
from ..nonconvex import blur_estimate
from . import evidence, kernels
from .coarse_to_fine import BOLD_PRINT, FINE_PRINT, PHOTOGRAPH, estimate_kernel, normalised

# From grey pieces and where they are known, the noise level of each sample.
NoiseReader = Callable[[Tensor, Tensor], Tensor]

# A smaller picture has too few edges to tell a blur from its content.
LEAST_SIDE = 48
# Without a size, these are tried. A kernel of the first is found well; the others are more exact if the blur fits.
_USUAL_SIDE = 31
_SMALL_SIDES = (21, 13)
# The largest blur that is sought, in pixels and as a share of the picture's shorter side.
_LARGEST_SIDE = 155
_LARGEST_SHARE = 1 / 5
# The blur's extent holds all but this share of its mass on each side. Around it, the kernel leaves this much room.
_TAIL = 0.02
_ROOM = 1.25
# The kernel that is returned is cut to all but this share.
_NOTHING = 1e-4
# More pixels than this add time and little accuracy. A part is this many kernels wide, and at least the third.
_MOST_PIXELS = 1 << 18
_PART_IN_KERNELS = 6
_LEAST_PART = 256
# Edges are rated at this reduction, where they outweigh the noise.
_RATED_AT = 4
# A reduced pixel is known if this share of it is.
_MOSTLY = 0.9
# Within this share of the range from its top, a pixel may be clipped. If more than the second share is, it is paper.
_NEAR_TOP = 0.01
_MOST_CLIPPED = 0.1
# What is no blur, as the width of a Gaussian and the share of the light that stays in its pixel. A sharp photograph may
# be as soft as the first two. The others stand for a sharp subject before a soft background.
_NO_BLUR = ((0.6, 0.0), (0.9, 0.0), (1.5, 0.3), (2.3, 0.35))
# The least share of the light within 3×3 pixels that may be such a subject's.
_SPIKE = 0.42
# In the units of `evidence.costs`: what a blur must gain over none, and a free form over one of two numbers.
_OVER_NONE = 0.015
_OVER_FAMILY = 0.01
# A very wide kernel over the others, and any over a sharp subject, which it would ruin.
_OVER_NARROW = 0.02
_OVER_SUBJECT = 0.035
# The score favours scenes of flat patches a little. So kernels that were fitted to such a scene must gain this much:
# one for print over one for photographs, and any over its refinement.
_OVER_NATURAL = 0.05


# A blur that wins by less than this is in doubt.
_CLEAR_LEAD = 0.035


class Found(NamedTuple):
    """The blur that was found in each sample. The kernel is the identity unless it `is_blurred`."""

    kernel: Tensor
    is_blurred: Tensor
    # Whether the blur has won by so little that the kernel may well be wrong.
    is_doubtful: Tensor


class View(NamedTuple):
    """What `estimate_kernel` and `evidence` take of a picture."""

    parts: Tensor
    known: Tensor
    noise: Tensor


def grey_and_known(picture: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """The luminance and its known pixels, `(B, 1, H, W)`. Clipped highlights and their rims are unknown."""
    low, high = (per_sample(end, picture) for end in (rows(picture).amin(1), rows(picture).amax(1)))
    is_top = (picture.amax(1, keepdim=True) >= high - _NEAR_TOP * (high - low)).to(picture.dtype)
    clipped = functional.max_pool2d(is_top, 5, 1, 2) * per_sample(sample_mean(is_top) < _MOST_CLIPPED, picture)
    return picture.mean(1, keepdim=True), (1 - clipped) * known.all(1, keepdim=True)


def view_of(grey: Tensor, known: Tensor, noise: Tensor, kernel_side: int) -> View:
    """The parts that show a blur best. An edge hides a blur along it, so a part counts by its weakest direction."""
    height, width = (min(n, max(_LEAST_PART, _PART_IN_KERNELS * kernel_side)) for n in grey.shape[2:])
    if grey[0].numel() > 2 * max(_MOST_PIXELS, height * width):
        grey, known = (x[:, 0].unfold(1, height, height).unfold(2, width, width).flatten(1, 2) for x in (grey, known))
        coarse, is_known = block_mean(grey, _RATED_AT, 2), block_mean(known, _RATED_AT, 2) == 1
        # The last block may be partial.
        down, across = (x[..., :-2, :-2] * is_known[..., :-2, :-2] for x in torch.gradient(coarse, dim=(2, 3)))
        a, b, c = ((x * y).mean((2, 3)) for x, y in ((down, down), (across, across), (down, across)))
        weakest = a + b - torch.hypot(a - b, 2 * c)
        best = weakest.topk(max(_MOST_PIXELS // (height * width), 1)).indices[..., None, None]
        grey, known = (x.take_along_dim(best, 1) for x in (grey, known))
    parts, noise = normalised(grey, noise)
    return View(parts, known, noise)


def _extent(kernel: Tensor, tail: float) -> int:
    """How far any sample's blur reaches from the kernel's centre, without this share of its mass."""
    reaches = []
    for profile in (kernel.sum(2), kernel.sum(3)):
        for running in (profile.cumsum(2), profile.flip(2).cumsum(2)):
            reaches.append(profile.shape[2] // 2 - int((running < tail).sum(2).min()))
    return max(reaches)


def _wide_sides(grey: Tensor, known: Tensor, noise_in: NoiseReader) -> list[int]:
    """The sides to try for an unusually wide blur, from a copy so small that the largest one fits."""
    reduction = min(_LARGEST_SHARE * min(grey.shape[2:]), _LARGEST_SIDE) / _USUAL_SIDE
    if reduction < _ROOM:
        return []
    size = [round(n / reduction) for n in grey.shape[2:]]
    small, counts = (functional.interpolate(x, size, mode="bilinear", antialias=True) for x in (grey, known))
    counts = (counts > _MOSTLY).to(small.dtype)
    rough = estimate_kernel(*view_of(small, counts, noise_in(small, counts), _USUAL_SIDE), _USUAL_SIDE, PHOTOGRAPH)
    side = 2 * math.ceil(min(_ROOM * (_extent(rough, _TAIL) + 1), _USUAL_SIDE / 2) * reduction) + 1
    return [side] if side > _USUAL_SIDE else []


def _of_families(parts: Tensor, side: int) -> list[Tensor]:
    """A Gaussian, a disc and a streak, each fitted to the picture's spectrum."""
    found = []
    for family, usual in blur_estimate.STARTS.items():
        start, reach = parts.new_full((), usual), blur_estimate.FAR_REACH
        size = blur_estimate.kernel_size(family, reach * usual)
        if family == "motion":
            width, angle, *_ = blur_estimate.estimate_motion(parts, start, size)
        else:
            width, angle, *_ = blur_estimate.estimate_width(parts, family, start, size, reach, is_guess=False)
        numbers = (None if x is None else x.nan_to_num(1.0).to(parts.dtype) for x in (width, angle))
        found.append(kernels.framed(blur_estimate.kernels(family, *numbers, size), side))  # type: ignore[call-arg, arg-type]
    return found


def _description(candidates: list[Tensor], view: View) -> Tensor:
    """What free forms cost to describe, for each pixel: about every second entry is a parameter (Schwarz, 1978)."""
    pixels = view.parts[0].numel()
    return (torch.cat(candidates, 1) > 0).sum((2, 3)) * (math.log(pixels) / 4 / pixels)


def _taken(candidates: list[Tensor], index: Tensor) -> Tensor:
    return torch.cat(candidates, 1).take_along_dim(index[..., None, None], 1)


@torch.no_grad()
def find_blur(picture: Tensor, known: Tensor, noise_in: NoiseReader, side: int | None, insists: bool = False) -> Found:
    """The blur of each sample of `(B, C, H, W)`, of which only the pixels that are `known` count.

    Args:
        picture: without gaps.
        known: booleans in its shape.
        noise_in: measures the noise.
        side: the kernel's. Without one several are tried, which reads values on the host.
        insists: whether the picture is taken to be blurred, whatever the score.
    """
    grey, known = grey_and_known(picture, known)
    noise = noise_in(grey, known)
    trials = [
        (side or _USUAL_SIDE, PHOTOGRAPH),
        (side or _USUAL_SIDE, FINE_PRINT),
        (side or _SMALL_SIDES[0], BOLD_PRINT),
    ]
    if side is None:
        trials += [(own, PHOTOGRAPH) for own in (*_SMALL_SIDES, *_wide_sides(grey, known, noise_in))]
    widest = max(own for own, _ in trials)
    view = view_of(grey, known, noise, widest)
    free = [kernels.framed(estimate_kernel(*view_of(grey, known, noise, n), n, prior), widest) for n, prior in trials]
    surcharges = [_OVER_NATURAL if prior != PHOTOGRAPH else _OVER_NARROW * (n > trials[0][0]) for n, prior in trials]
    prices = torch.stack([torch.full_like(noise, surcharge) for surcharge in surcharges], 1)
    index = (evidence.costs(*view, free) + prices + _description(free, view)).argmin(1, keepdim=True)
    best, price = _taken(free, index), prices.gather(1, index)[:, 0] + _OVER_FAMILY

    none = [kernels.identity(len(grey), widest, grey)]
    for width, share in _NO_BLUR:
        none.append(torch.lerp(kernels.framed(gaussian_kernel(width).to(grey)[None, None], widest), none[0], share))
    refined = evidence.refined(*view, best)
    # A sharp subject leaves a spike in the kernel.
    of_subject = torch.where(kernels.concentration(refined) > _SPIKE, -_OVER_SUBJECT, torch.inf).to(price.dtype)
    of_none = torch.full_like(price, -_OVER_NONE)
    leads = [of_none, *(of_subject if share else of_none for _, share in _NO_BLUR)]
    # Each candidate, with what it has to gain, and the kernel that is undone if it wins.
    candidates = [
        *((kernel, own + (torch.inf if insists else 0), none[0]) for kernel, own in zip(none, leads, strict=True)),
        (best, price + _OVER_NATURAL, best),
        (refined, price, kernels.merged(best, kernels.thinned(refined))),
        *((kernel, 0 * price, kernel) for kernel in _of_families(view.parts, widest)),
    ]
    scored, asked, undone = map(list, zip(*candidates, strict=True))
    costs = evidence.costs(*view, scored) + torch.stack(asked, 1)
    lead = costs[:, : len(none)].amin(1) - costs[:, len(none) :].amin(1)
    kernel = _taken(undone, costs.argmin(1, keepdim=True))
    return Found(kernels.framed(kernel, side or 2 * _extent(kernel, _NOTHING) + 3), lead > 0, lead < _CLEAR_LEAD)
