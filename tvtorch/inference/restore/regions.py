"""What a picture's contrast and noise say about splitting it into two regions."""

import torch
from torch import Tensor

from ...layers.segmentation.starts import FINE_WIDTH, principal_channel, two_means
from ...problems.level_sets import blurred
from ..noise.white import white_level

# A disc of contrast c survives if its radius exceeds 2·weight / c². This is the radius that should, in pixels.
_LEAST_RADIUS = 1.5
# The weight is also this multiple of contrast times noise, below which the contour would trace the noise.
_PER_NOISE = 1.4


def _regions(x: Tensor) -> tuple[Tensor, Tensor]:
    """The smoothed shades of one picture, and which of them belong to the brighter region."""
    shade = blurred(principal_channel(x), FINE_WIDTH)
    return shade, two_means(shade) > 0


def without_highlights(x: Tensor) -> Tensor:
    """One picture's shades, levelled off at those typical of its bright region. Bright rims would pull the split up."""
    shade, is_bright = _regions(x)
    return principal_channel(x) - (shade - shade[is_bright].median()).clamp(min=0)


def length_weight(x: Tensor) -> float:
    """For `ChanVese` on one picture `(1, C, ...)`. It scales with the square of the picture, as the data term does."""
    shade, is_bright = _regions(x)
    if is_bright.all() or not is_bright.any():
        return torch.inf
    contrast = float(shade[is_bright].mean() - shade[~is_bright].mean())
    return _LEAST_RADIUS / 2 * contrast**2 + _PER_NOISE * contrast * white_level(x)
