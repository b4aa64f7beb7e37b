"""Missing data. Whatever marks it in a file or array, here it is NaN. It affects nothing, and comes back as it was."""

import numpy as np
import scipy
import torch
from torch import Tensor

from ..._utils.tensors import has_gaps
from ...operators.sampling import fill_holes
from .neighbours import neighbour_mean

_SMOOTHING_STEPS = 8
_LEAST_CLIPPED_AROUND = 0.1


def with_gaps(x: Tensor, known: Tensor) -> Tensor:
    return x if known.all() else torch.where(known, x, torch.nan)


def clipped(x: Tensor, ceiling: float) -> Tensor:
    """Where `x` (B, C, ...) is saturated: at `ceiling` together with a neighbour, as chance would not have it."""
    is_top = x >= ceiling
    if not is_top.any() or is_top.all():
        return torch.zeros_like(is_top)
    return is_top & (neighbour_mean(is_top.to(x.dtype)) >= _LEAST_CLIPPED_AROUND)


def far_inside(missing: Tensor, reach: int) -> Tensor:
    """The missing pixels with no known one within `reach`.

    A solver is slow to fill wide holes. What stands in for the data there may count, since it touches nothing known.
    """
    size = (1, 1, *[2 * reach + 1] * (missing.ndim - 2))
    inside = scipy.ndimage.minimum_filter(missing.numpy(force=True), size, mode="nearest")
    return torch.from_numpy(inside).to(missing.device)


def mirrored_into_gaps(x: Tensor) -> Tensor:
    """`x` (B, C, ...) with each NaN or infinity replaced by its mirror image about the nearest known pixel.

    The edge of a gap then acts as the image's own border does, and the noise beside it keeps its level.
    """
    if not has_gaps(x):
        return x
    is_gap = ~x.isfinite()
    sources = np.stack([_sources(plane) for plane in is_gap.flatten(0, 1).numpy(force=True)])
    planes = torch.where(is_gap, 0, x).reshape(len(sources), -1)
    return planes.gather(1, torch.from_numpy(sources).to(x.device)).view(x.shape)


def _sources(is_gap: np.ndarray) -> np.ndarray:
    """For each pixel of a flattened plane, the one that it takes its value from."""
    sources = np.arange(is_gap.size)
    if is_gap.any() and not is_gap.all():
        gaps = np.array(np.nonzero(is_gap))
        nearest = scipy.ndimage.distance_transform_edt(is_gap, return_distances=False, return_indices=True)[:, is_gap]
        # The mirror stands between the two pixels, so the first one in a gap repeats its neighbour.
        images = (2 * nearest - gaps - np.sign(nearest - gaps)).clip(0, np.array(is_gap.shape)[:, None] - 1)
        chosen = np.where(is_gap[tuple(images)], nearest, images)
        sources[is_gap.ravel()] = np.ravel_multi_index(tuple(chosen), is_gap.shape)
    return sources


def filled(x: Tensor, missing: Tensor) -> Tensor:
    """`x` with the missing pixels interpolated, nearly harmonically, from the others alone."""
    if not missing.any():
        return x
    known = ~missing & x.isfinite()
    guess = fill_holes(torch.where(known, x, 0), known.to(x.real.dtype))
    for _ in range(_SMOOTHING_STEPS):
        guess = torch.where(known, x, neighbour_mean(guess))
    return torch.where(missing, guess, x)
