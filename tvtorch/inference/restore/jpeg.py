"""Removes JPEG's blocks and ringing from a picture, before anything else is done to it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...layers.restorer.jpeg import SIDE, Compression, decompressed
from ...layers.restorer.layer import OVERLAP, Restorer
from ..noise.jpeg import find_compression
from ..noise.model import study_noise
from ..prepare.excerpts import FOR_STATISTICS, excerpts
from ..tiling.blending import blended
from ..tiling.tiles import Tiling

# The mean of the lowest steps at a quality of 90, from which nothing shows, and of 68.
_INVISIBLE = 2.6 / 255
_FINE = 8.5 / 255
# Steps in the pixels that are this much coarser than the file's own are those of an earlier file.
_EARLIER = 1.5
# Noise under this share of the compression's is none.
_NO_NOISE = 0.15
# Once the blocks are gone, a denoiser gains under 0.02 dB if it finds less than this share.
_NOTHING_LEFT = 0.05
_TILE = 768


class Decompressed(NamedTuple):
    image: Tensor
    # The level of the white noise that would have done as much harm as the compression; 0 if the picture is as it was.
    noise: float = 0.0

    def is_clean(self) -> bool:
        """Whether the compression was all that was wrong with it."""
        return self.noise > 0 and _noise_in(self.image) < _NOTHING_LEFT * self.noise


def _noise_in(x: Tensor) -> float:
    return float(study_noise(excerpts(x, 2, layouts=FOR_STATISTICS)[:, 0]).sigma)


def _compression(x: Tensor, stored: Compression | None) -> Compression | None:
    found = find_compression(x)
    if found is not None and (stored is None or found.coarseness[0, 0] > _EARLIER * stored.coarseness[0, 0]):
        return found
    return stored if stored is not None and stored.coarseness[0, 0] > _INVISIBLE else None


def _is_mainly_noisy(x: Tensor, compression: Compression) -> bool:
    return bool(compression.coarseness[0, 0] <= _FINE and _noise_in(x) > _NO_NOISE * compression.noise)


@torch.no_grad()
def without_blocks(
    x: Tensor,
    stored: Compression | None = None,
    restorer: Restorer | None = None,
    device: torch.device | None = None,
    before_denoising: bool = False,
) -> Decompressed:
    """For a page `(1, C, H, W)` whose white is 1. `stored` is what its file says, and else the pixels tell.

    `before_denoising` leaves a noisy picture of fine quality as it is. The denoiser has learned on such pictures, and
    it could no longer measure a noise that was partly removed.
    """
    compression = _compression(x, stored) if x.isfinite().all() else None
    if compression is None or (before_denoising and _is_mainly_noisy(x, compression)):
        return Decompressed(x)
    network = (restorer or Restorer()).network
    multiple = SIDE * max(compression.subsampling)
    tiling = Tiling(lambda piece: decompressed(network, piece, compression), 2, _TILE, OVERLAP, multiple)
    image = blended(tiling, x, device=device)[0].clamp_(0, 1)
    # What was clipped stays so, for whatever comes next to see.
    return Decompressed(torch.where((x == 0) | (x == 1), x, image), float(compression.noise))
