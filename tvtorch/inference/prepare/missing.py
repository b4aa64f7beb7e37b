"""Stand-ins for pixels without a measurement, so that a model which takes no mask can run around them."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor


def mirrored_into_gaps(x: Tensor) -> Tensor:
    """`x` (B, C, ...) with each NaN or infinity replaced by its mirror image about the nearest known pixel.

    The edge of a gap then acts as the image's own border does, and the noise beside it keeps its level.
    """
    if x.sum().isfinite() or x.isfinite().all():
        return x
    values = x.numpy(force=True).copy()
    for index in np.ndindex(values.shape[:2]):
        _fill(values[index])
    return torch.from_numpy(values).to(x.device)


def _fill(plane: np.ndarray) -> None:
    is_gap = ~np.isfinite(plane)
    if is_gap.all():
        plane[...] = 0
    elif is_gap.any():
        gaps = np.array(np.nonzero(is_gap))
        nearest = ndimage.distance_transform_edt(is_gap, return_distances=False, return_indices=True)[:, is_gap]
        # The mirror stands between the two pixels, so the first one in a gap repeats its neighbour.
        mirrored = 2 * nearest - gaps - np.sign(nearest - gaps)
        images = plane[tuple(mirrored.clip(0, np.array(plane.shape)[:, None] - 1))]
        plane[is_gap] = np.where(np.isfinite(images), images, plane[tuple(nearest)])
