"""Statistics of each pixel's nearest neighbours, in one to three dimensions."""

import itertools
import math

import torch
from torch import Tensor
from torch.nn import functional

from ...operators.sampling import box_mean

# How far a pixel's neighbourhood reaches, by dimension.
_REACH = {1: 3, 2: 1, 3: 1}
# A pixel is predicted from a window of this side. The predictor is fitted to so many windows.
_PREDICTOR_SIDE = 5
_LEAST_WINDOWS = 250
_MOST_WINDOWS = 20_000


def neighbours(x: Tensor) -> list[Tensor]:
    """`x` (B, C, ...) moved to each neighbour in turn. The border is mirrored, so no pixel is its own neighbour."""
    shape = x.shape[2:]
    reaches = [min(_REACH[len(shape)], n - 1) for n in shape]
    padded = functional.pad(x, [reach for reach in reaches[::-1] for _ in range(2)], "reflect")
    moves = itertools.product(*[range(2 * reach + 1) for reach in reaches])

    def moved(starts: tuple[int, ...]) -> Tensor:
        view = padded
        for axis, start in enumerate(starts, 2):
            view = view.narrow(axis, start, x.shape[axis])
        return view

    return [moved(move) for move in moves if list(move) != reaches]


def neighbour_mean(x: Tensor) -> Tensor:
    """The mean around each pixel of `x` (B, C, ...), without the pixel itself."""
    parts = neighbours(x) or [x]
    total = parts[0].clone()
    for part in parts[1:]:
        total += part
    return total.div_(len(parts))


def local_median(x: Tensor) -> Tensor:
    """The median of each pixel and its neighbours, by exchanges, which is ten times faster than sorting."""
    values = [x, *neighbours(x)]
    for _ in range(len(values) // 2 + 1):
        largest = values.pop()
        for index, value in enumerate(values):
            values[index] = torch.minimum(value, largest)
            largest = torch.maximum(value, largest)
    return largest


def surroundings(x: Tensor, where: tuple[Tensor, ...], offsets: Tensor) -> Tensor:
    """The values `(N, K)` at `offsets` `(K, dims)` from each of the pixels `where`. The border is mirrored."""
    places = [index[:, None] for index in where]
    for axis, length in enumerate(x.shape[2:], 2):
        moved = (places[axis] + offsets[:, axis - 2].to(x.device)).abs()
        places[axis] = torch.minimum(moved, 2 * (length - 1) - moved).clamp(min=0)
    return x[tuple(places)]


def side_of(pixels: int, dims: int) -> int:
    """The odd side of a square, cube or run of about so many pixels."""
    return round((pixels ** (1 / dims) - 1) / 2) * 2 + 1


def mean_over(x: Tensor, pixels: int) -> Tensor:
    """The mean of `(B, C, ...)` over about so many pixels around each."""
    return box_mean(x, side_of(pixels, x.ndim - 2))


def prediction_error(x: Tensor) -> float:
    """The deviation of a pixel from the best linear guess by those around it. White noise is at most this strong."""
    # A volume is judged by its slices.
    x = x.flatten(0, -3)[:, None]
    sides = tuple(min(_PREDICTOR_SIDE, (length - 1) | 1) for length in x.shape[2:])
    windows = functional.unfold(x[:: x.numel() // (8 * _MOST_WINDOWS) | 1], sides).mT.flatten(0, 1)
    windows = windows[:: len(windows) // _MOST_WINDOWS | 1].double()
    windows = windows[windows.isfinite().all(1)]
    if len(windows) < _LEAST_WINDOWS:
        return math.inf
    centre = windows.shape[1] // 2
    windows = windows - windows[:, :1]
    others = torch.cat([windows[:, 1:centre], windows[:, centre + 1 :]], 1)
    guess = others @ torch.linalg.lstsq(others, windows[:, centre, None], driver="gelsd").solution
    return float((windows[:, centre, None] - guess).square().mean().sqrt())
