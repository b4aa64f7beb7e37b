"""Removes JPEG's blocks and ringing from a page, before anything else is done to it."""

from dataclasses import replace

import torch
from torch import Tensor

from ...layers.restorer.jpeg import SIDE, decompressed
from ...layers.restorer.layer import Restorer
from ..measure.jpeg import visible_compression
from ..measure.measurement import Measurement
from ..measure.noise import study_noise
from ..plan import Plan, Result
from ..run.tiles import blended
from ..sizes import JPEG_TILES

# The mean of the lowest steps at a quality of 68.
_FINE = 8.5 / 255
# Noise under this share of the compression's is none.
_NO_NOISE = 0.15
# Once the blocks are gone, a denoiser gains under 0.02 dB if it finds less than this share.
_NOTHING_LEFT = 0.05


def has_nothing_left(measured: Measurement) -> bool:
    """Whether the compression was all that was wrong with the page."""
    return measured.jpeg_noise > 0 and study_noise(measured.pieces).sigma < _NOTHING_LEFT * measured.jpeg_noise


@torch.no_grad()
def without_blocks(measured: Measurement, restorer: Restorer) -> Measurement:
    """The measurement of a picture in memory whose white is 1, once JPEG's blocks are removed.

    Before denoising, a noisy picture of fine quality stays as it is. The denoiser has learned on such pictures, and
    it could no longer measure a noise that was partly removed.
    """
    x, options = measured.page, measured.options
    assert isinstance(x, Tensor)
    compression = visible_compression(x, measured.source.compression) if x.isfinite().all() else None
    if compression is None:
        return measured
    is_fine = options.task == "denoise" and compression.coarseness[0, 0] <= _FINE
    if is_fine and study_noise(measured.pieces).sigma > _NO_NOISE * compression.noise:
        return measured
    tiles = JPEG_TILES._replace(multiple=SIDE * max(compression.subsampling))
    plan = Plan(lambda piece: Result(decompressed(restorer.network, piece, compression)), tiles)
    image = blended(plan, x, options.device, options.progress).image.clamp_(0, 1)
    # What was clipped stays so, for whatever comes next to see.
    return replace(measured, page=torch.where((x == 0) | (x == 1), x, image), jpeg_noise=float(compression.noise))
