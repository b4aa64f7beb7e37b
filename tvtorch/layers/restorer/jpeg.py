"""JPEG as a measurement: the file says in which interval each coefficient of each block lies."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..._utils.devices import product
from ..._utils.tensors import per_sample
from ...learned.restorer import Weights
from ...operators.spectral import dct
from .conditions import Conditions, traits_like
from .data_fit import DataFit
from .splitting import LearnedSplitting

SIDE = 8
# The shares of red, green and blue in JFIF's luminance. kornia's conversion clips to [0, 1], which would break the
# projection onto the coefficients' intervals wherever a picture is saturated.
_RED, _GREEN, _BLUE = 0.299, 0.587, 0.114
# The noise level that does about as much harm as a step q at the lowest frequencies is this factor times this power
# of q, for a range of 1. Tuned on training photographs.
_NOISE_OF_STEP = 0.19, 0.65
_LOWEST = 3
# Each of these rounds undoes at least half of what a decoder's interpolation of the chroma has blurred.
_SHARPENING_ROUNDS = 3
STAGES = 4
# How far a coefficient is trusted, as a share of the noise level, at a penalty of 1.
_SOFTNESS = 0.3


class Compression(NamedTuple):
    """How a picture was stored.

    Attributes:
        steps: the quantiser's, as `(B or 1, C, 8, 8)` for luminance and perhaps two chroma planes, where white is 1.
        subsampling: how many pixels share a chroma sample, down and across.
        origin: the first row and column at which whole blocks of all planes begin.
    """

    steps: Tensor
    subsampling: tuple[int, int] = (1, 1)
    origin: tuple[int, int] = (0, 0)

    @property
    def period(self) -> tuple[int, int]:
        return SIDE * self.subsampling[0], SIDE * self.subsampling[1]

    @property
    def coarseness(self) -> Tensor:
        """The mean of the lowest steps, as `(B or 1, C)`."""
        return self.steps[..., :_LOWEST, :_LOWEST].mean((2, 3))

    @property
    def noise(self) -> Tensor:
        factor, power = _NOISE_OF_STEP
        return factor * self.coarseness[:, 0] ** power


def luminance_and_chroma(x: Tensor) -> list[Tensor]:
    """The luminance `(B, 1, H, W)` and, for colour, both chroma planes."""
    if x.shape[1] == 1:
        return [x]
    red, green, blue = x.split(1, 1)
    luminance = _RED * red + _GREEN * green + _BLUE * blue
    return [luminance, torch.cat([(blue - luminance) / (2 - 2 * _BLUE), (red - luminance) / (2 - 2 * _RED)], 1)]


def _colours(luminance: Tensor, chroma: Tensor | None = None) -> Tensor:
    if chroma is None:
        return luminance
    blue, red = (2 - 2 * _BLUE) * chroma[:, :1], (2 - 2 * _RED) * chroma[:, 1:]
    return luminance + torch.cat([red, -(_RED * red + _BLUE * blue) / _GREEN, blue], 1)


def block_transform(x: Tensor, cosines: Tensor) -> Tensor:
    """Each 8×8 block under `cosines` along both axes, in its own place."""
    across = product(x.reshape(-1, SIDE), cosines).view(-1, SIDE, x.shape[3])
    return product(cosines.T.expand(len(across), -1, -1), across).view(x.shape)


def cosines_like(x: Tensor) -> Tensor:
    """The matrix for `block_transform` that gives JPEG's coefficients. Its transpose undoes it."""
    return dct(torch.eye(SIDE, dtype=x.dtype, device=x.device), -1)


def _interpolated(chroma: Tensor, subsampling: tuple[int, int]) -> Tensor:
    return functional.interpolate(chroma, scale_factor=subsampling, mode="bilinear")


def stored_chroma(chroma: Tensor, subsampling: tuple[int, int]) -> Tensor:
    """The samples from which a decoder has interpolated these planes."""
    means = stored = functional.avg_pool2d(chroma, subsampling)
    for _ in range(_SHARPENING_ROUNDS if subsampling != (1, 1) else 0):
        stored = stored + 4 / 3 * (means - functional.avg_pool2d(_interpolated(stored, subsampling), subsampling))
    return stored


class JpegFit(DataFit):
    """Moves each coefficient into its interval, and the further towards its middle the less the image is trusted.

    The middles are the coefficients of the decoded picture. They are not rounded to the steps, so that a block that the
    decoder has clipped keeps to what it shows.
    """

    def __init__(self, decoded: Tensor, compression: Compression) -> None:
        self.box = self.fixed = None
        self.subsampling = compression.subsampling
        self.cosines = cosines_like(decoded)
        self.noise = per_sample(compression.noise, decoded)
        luminance, *chroma = luminance_and_chroma(decoded)
        planes = [luminance, *[stored_chroma(plane, self.subsampling) for plane in chroma]]
        self.middles = [block_transform(plane, self.cosines) for plane in planes]
        tables = compression.steps[:, :1], compression.steps[:, 1:]
        blocks = [(1, 1, plane.shape[2] // SIDE, plane.shape[3] // SIDE) for plane in planes]
        self.steps = [table.repeat(number) for table, number in zip(tables, blocks, strict=False)]

    def _change(self, plane: Tensor, middles: Tensor, steps: Tensor, doubt: Tensor) -> Tensor:
        offset = block_transform(plane, self.cosines) - middles
        # About the mean of a normal distribution that is cut off at both ends of the interval.
        above, below = (doubt * functional.softplus((offset + end * steps) / doubt) for end in (0.5, -0.5))
        return block_transform(above - below - steps / 2 - offset, self.cosines.T)

    def __call__(self, x: Tensor, penalty: Tensor) -> Tensor:
        doubt = _SOFTNESS * self.noise * per_sample(penalty, x).rsqrt()
        luminance, *chroma = luminance_and_chroma(x)
        planes = [luminance, *[functional.avg_pool2d(plane, self.subsampling) for plane in chroma]]
        changes = [self._change(*parts, doubt) for parts in zip(planes, self.middles, self.steps, strict=True)]
        return x + _colours(changes[0], *map(self._enlarged, changes[1:]))

    def _enlarged(self, change: Tensor) -> Tensor:
        """A smooth change whose block means are exactly these."""
        smooth = _interpolated(change, self.subsampling)
        rest = change - functional.avg_pool2d(smooth, self.subsampling)
        return smooth + functional.interpolate(rest, scale_factor=self.subsampling)

    def closed(self, image: Tensor, penalty: Tensor, is_inverse: Tensor) -> Tensor:
        return self(image, penalty)


def splitting(weights: Weights, decoded: Tensor, compression: Compression, stages: int = STAGES) -> LearnedSplitting:
    """The solver that undoes the compression of a grey or RGB batch of whole blocks, whose white is 1."""
    one = decoded.new_ones(len(decoded))
    conditions = Conditions(one, compression.noise * one, one, 0 * one, torch.ones_like(decoded), one, one)
    coarseness = compression.coarseness
    traits = traits_like(
        decoded,
        jpeg=1.0,
        grain=(compression.steps[:, 0].mean((1, 2)) / coarseness[:, 0]).log() / 2,
        chroma_grain=(sum(compression.subsampling) - 2) / 2,
        chroma_level=(coarseness[:, -1] / coarseness[:, 0]).log(),
    )
    down, across = ((torch.arange(n, device=decoded.device) + 1) % SIDE < 2 for n in decoded.shape[2:])
    seams = (down[:, None].to(decoded.dtype) + across).expand(decoded.shape)
    fit = JpegFit(decoded, compression)
    return LearnedSplitting(weights, fit, decoded, conditions, stages, decoded.shape[1] == 3, traits, seams=seams)


def decompressed(weights: Weights, decoded: Tensor, compression: Compression) -> Tensor:
    """A batch of any size, whose white is 1, without the blocks and the ringing."""
    widths: list[int] = []
    for n, period, origin in zip(decoded.shape[2:], compression.period, compression.origin, strict=True):
        before = -origin % period
        widths = [before, -(before + n) % period, *widths]
    # That is how an encoder fills its last blocks.
    whole = functional.pad(decoded, widths, "replicate")
    solver = splitting(weights, whole, compression._replace(steps=compression.steps.to(decoded)))
    return functional.pad(solver.result(), [-width for width in widths])
