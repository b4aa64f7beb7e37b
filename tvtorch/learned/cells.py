"""What the noise gauge sees: a few statistics of each cell of 64 values, free of the data's scale and offset.

A cell is 8×8 pixels of a picture, or a run of a signal. The shipped weights were trained on exactly these numbers, so
changing one needs new weights.
"""

import itertools
import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..operators.colour import to_opponent
from ..operators.spectral import dct

SIDES = {1: 64, 2: 8}
_VALUES = 64
# Edges of the rings of DCT frequencies, where 1 is the highest along an axis.
_RINGS = {1: (0.01, 0.06, 0.15, 0.3, 0.5, 0.75, math.inf), 2: (0.1, 0.19, 0.31, 0.46, 0.65, 0.87, math.inf)}
# At half the size, these lowest rings are new.
_COARSE_RINGS = 3
# The rings from this one on hold little of the scene.
_FINE = 2
# The unit is the fine variation that this share of the cells stays under, and at least the second of the range.
_CALM = 0.25
_LEAST_UNIT = 1e-5
_BRIGHT = 0.9
# Energies relative to the unit's are floored here before their logarithm is taken.
_LEAST_ENERGY = 1e-6
# A finer rounding, in units, is as good as none. More cells than this make the gauge no surer.
_FINEST_STEP = 0.01
_MANY_CELLS = 1024
_MOST_VALUES = 20_000

FEATURES = 47


class Cells(NamedTuple):
    """The statistics of a picture's cells. A field is `(P, h, w, ...)`, where a signal has one row."""

    # In the square of the data's units.
    energies: Tensor
    # Shares and moments, which have no unit.
    shapes: Tensor
    # The mean of the channels.
    brightness: Tensor
    fine_energy: Tensor
    known_share: Tensor


class CellUnits(NamedTuple):
    """What is measured once for a picture, so that all of its tiles are seen alike."""

    # The size of fine variation in calm areas; for white noise nearly its deviation; 0 if nothing varies.
    unit: float
    # The brightness of the darkest cell, of the median one, of a bright one and of the brightest.
    black: float
    middle: float
    bright: float
    top: float
    # The extreme values, at which the picture may be clipped, and the least step between two values.
    low: float
    high: float
    step: float
    cells: int


@cache
def _bases(dims: int) -> tuple[Tensor, Tensor]:
    """The DCT of a flattened cell, and the matrix that averages its power over the rings and then four directions."""
    with torch.device("cpu"), torch.inference_mode(False):
        shape = (SIDES[dims],) * dims
        cosines = dct(torch.eye(_VALUES, dtype=torch.float64).view(-1, *shape), tuple(range(1, dims + 1))).flatten(1)
        frequencies = torch.cartesian_prod(*[torch.arange(side) / side for side in shape]).view(_VALUES, dims)
        radius = frequencies.norm(dim=1)
        rings = [(radius >= low) & (radius < high) for low, high in itertools.pairwise(_RINGS[dims])]
        down, across = frequencies[:, 0], frequencies[:, -1]
        sides = (down >= 2 * across, across >= 2 * down) if dims == 2 else (radius > 0, radius > 0)
        directions = [side & ring for ring in (rings[2] | rings[3], rings[4] | rings[5]) for side in sides]
        bands = torch.stack(rings + directions, 1).double()
        return cosines, bands / bands.sum(0)


def _cut(x: Tensor, side: int, stride: int) -> Tensor:
    """Blocks `(P, h, w, C, side, ...)` of `(P, C, ...)`."""
    if x.ndim == 3:
        return x.unfold(2, side, stride).movedim(1, 2)[:, None]
    return x.unfold(2, side, stride).unfold(3, side, stride).movedim(1, 3)


def _coefficients(blocks: Tensor, cosines: Tensor) -> Tensor:
    values = blocks.flatten(4)
    return (values - values.mean(-1, keepdim=True)) @ cosines


def _quad_energies(blocks: Tensor) -> Tensor:
    """The variances of a cell's sixteen groups of four neighbours, in order. Between strokes, print is calm."""
    quads = blocks.unflatten(-1, (-1, 4)) if blocks.ndim == 4 else blocks.unfold(-2, 2, 2).unfold(-2, 2, 2)
    quads = quads.reshape(*blocks.shape[:3], -1, 4)
    return (quads - quads.mean(-1, keepdim=True)).square().sum(-1).div(3).sort(-1).values


def _chroma(energies: Tensor) -> Tensor:
    return energies[..., 1:, :].sum(-2) / 2


def cells_of(x: Tensor, known: Tensor, low: float, high: float) -> Cells:
    """The cells of grey or RGB pieces `(P, C, H, W)`, or signals `(P, 1, L)`, without gaps or a rest."""
    dims = x.ndim - 2
    side = SIDES[dims]
    cosines, bands = (matrix.to(x) for matrix in _bases(dims))
    whole: tuple = (..., *[slice(n - n % side) for n in x.shape[2:]])
    x, known = x[whole], known[whole]
    blocks = _cut(x, side, side)
    # A pedestal would take the digits of single precision.
    planes = to_opponent(x - low) if x.shape[1] == 3 else x - low
    fine_blocks = _cut(planes, side, side)
    coefficients = _coefficients(fine_blocks, cosines)
    fine = coefficients.square() @ bands
    halved = (functional.avg_pool2d if dims == 2 else functional.avg_pool1d)(planes, 2) * 2 ** (dims / 2)
    halved = functional.pad(halved, (side // 4,) * 2 * dims, "reflect")
    coarse = _coefficients(_cut(halved, side, side // 2), cosines).square() @ bands[:, :_COARSE_RINGS]
    rings = len(_RINGS[dims]) - 1
    of_channels = _coefficients(blocks, cosines).square() @ bands[:, 3:rings].mean(1)
    quads = _quad_energies(fine_blocks[:, :, :, 0])
    energies = [fine[..., 0, :], coarse[..., 0, :], _chroma(fine)[..., :rings], _chroma(coarse)]
    energies += [of_channels.expand(*quads.shape[:3], 3), quads[..., [1, 4, 8, 15]]]

    detail = (coefficients[..., 0, :] * (bands[:, _FINE:rings].sum(1) > 0)) @ cosines.T
    fine_energy = fine[..., 0, _FINE:rings].mean(-1)
    detail = detail / detail.square().mean(-1, keepdim=True).sqrt().clamp(min=torch.finfo(x.dtype).tiny ** 0.5)
    varies = (blocks.flatten(4) != blocks.flatten(4)[..., :1]).flatten(3).any(-1)
    detail = detail * varies[..., None]
    ties = blocks.diff(dim=-1) == 0
    known_share, *shares = (
        marks.flatten(3).to(x.dtype).mean(-1)
        for marks in (_cut(known, side, side), ties, blocks <= low, blocks >= high)
    )
    moments = [4 * (detail.abs().mean(-1) - 0.8), detail.pow(3).mean(-1).asinh(), detail.pow(4).mean(-1).log1p() - 1.4]
    shapes = torch.stack([*moments, *(share.sqrt() for share in shares), (1 - known_share).sqrt()], -1)
    return Cells(torch.cat(energies, -1), shapes, blocks.flatten(3).mean(-1), fine_energy * varies, known_share)


def units_of(x: Tensor, cells: Cells, low: float, high: float) -> CellUnits:
    is_seen = cells.known_share > 0
    is_live = is_seen & (cells.fine_energy > 0)
    if not is_live.any():
        return CellUnits(0.0, low, low, high, high, low, high, 0.0, 0)
    black, top = map(float, cells.brightness[is_seen].aminmax())
    middle, bright = cells.brightness[is_live].quantile(x.new_tensor([0.5, _BRIGHT])).tolist()
    unit = max(float(cells.fine_energy[is_live].quantile(_CALM).sqrt()), _LEAST_UNIT * (bright - black))
    values = x[:, 0].flatten()
    steps = values[:: len(values) // _MOST_VALUES | 1].unique().diff()
    step = float(steps.median()) if len(steps) else 0.0
    return CellUnits(unit, black, middle, bright, top, low, high, step, int(is_live.sum()))


def features(cells: Cells, units: CellUnits, channels: int, dims: int) -> Tensor:
    """`(P, h, w, FEATURES)`. The first is the place of the cell's brightness in the picture's, from 0 to 1."""
    unit, black = units.unit, units.black
    height = ((cells.brightness - black) / unit).clamp(min=0)
    middle, bright, top = ((end - black) / unit for end in (units.middle, units.bright, units.top))
    brightness = [
        (height.asinh() / math.asinh(top + 1)).clamp(max=1),
        height.asinh() / 2 - 1,
        (height / (bright + 1)).asinh(),
        (height - middle).asinh() / 2,
    ]
    facts = [
        math.log(max(units.step / unit, _FINEST_STEP)) / 2 + 1,
        math.log(min(units.cells, _MANY_CELLS)) / 2 - 2.5,
        math.asinh(middle) / 2 - 1,
        math.asinh(top) / 2 - 2,
        math.asinh((black - units.low) / unit) - 1,
        float(channels == 3),
        float(dims == 1),
    ]
    energies = (cells.energies / unit / unit + _LEAST_ENERGY).log()
    # Linear where noise is read, and compressed where only the order of magnitude matters.
    energies = 2 * (energies / 4).asinh()
    constants = energies.new_tensor(facts).expand(*height.shape, -1)
    return torch.cat([torch.stack(brightness, -1), energies, cells.shapes, constants], -1)
