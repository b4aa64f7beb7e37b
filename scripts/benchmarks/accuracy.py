"""How close default calls come to their minimisers, the direct solver for signals, and deconvolving counts."""

import importlib.util
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from common import best_times, noisy, rms, table
from scipy import signal
from skimage import data, transform
from skimage.restoration import richardson_lucy
from torch import Tensor

import tvtorch
from tvtorch import TV, HessianTV
from tvtorch.metrics import psnr
from tvtorch.operators import Blur, Mask, gaussian_kernel

from .problems import camera

_CONVEX = [name for name in tvtorch.__all__ if getattr(getattr(tvtorch, name), "depths", None)]
# These have no default model, or do not denoise.
_LEFT_OUT = ("Model", "SemiBlindDeblur")
# The minimiser is taken from a run in double precision that is this many times as deep.
_REFERENCE_DEPTH = 6
_PHOTONS = (30, 1000)
_WEIGHTS = (0.001, 0.002, 0.004, 0.008, 0.016, 0.032, 0.064, 0.128, 0.256)
_COUNT_DEPTH = 500
_LUCY_DEPTHS = (1, 2, 3, 4, 6, 8, 11, 15, 20, 28, 40, 56, 80)


def _error(kind: Any, weight: float, f: Tensor, operator: Any = None) -> str:
    layer = kind(weight)
    solution = layer.solve(f, operator)
    depth = int(solution.iterations)
    goal = kind(weight, iterations=_REFERENCE_DEPTH * max(depth, 300)).solve(f.double(), operator)
    return f"{rms(layer.minimised(solution), layer.minimised(goal)):.0e} ({depth})"


def _depth_rows() -> Iterator[list[Any]]:
    f = noisy(camera(128), 0.1)
    for name in sorted(set(_CONVEX) - set(_LEFT_OUT)):
        kind = getattr(tvtorch, name)
        weight = float(kind().weight)
        row = [name, *[_error(kind, factor * weight, f) for factor in (0.1, 1, 20)]]
        for side in (24, 64):
            known = torch.nn.functional.pad(torch.zeros(side, side), [(128 - side) // 2] * 4, value=1)
            row.append(_error(kind, weight, f, Mask(known)) if kind.takes_operator else "")
        yield row


@torch.no_grad()
def default_depth() -> None:
    header = ["layer", "weight × 0.1", "× 1", "× 20", "24² hole", "64² hole"]
    table("Default calls on 128²: RMS from the minimiser (steps)", header, _depth_rows())


def _gradients(layer: Any, y: Tensor, operator: Any, clean: Tensor) -> list[Tensor]:
    """The input's for a random probe and for the squared error, and the first parameter's for the latter."""
    y = y.clone().requires_grad_()
    image = layer(y, operator)
    (probed,) = torch.autograd.grad((image * noisy(0 * clean, 1.0, 1)).sum(), y, retain_graph=True)
    return [probed, *torch.autograd.grad((image - clean).square().sum(), [y, next(layer.parameters())])]


def _gradient_rows() -> Iterator[list[Any]]:
    clean = camera(128)[..., 16:64, 40:88]
    f, blur = noisy(clean, 0.1), Blur(gaussian_kernel(1.5))
    known = Mask(noisy(0 * clean, 1.0, 2) > 0)
    names = (
        "TV",
        "HessianTV",
        "HybridTV",
        "TGV",
        "InfConvTV",
        "NonlocalTV",
        "DictionaryTV",
        "FilterBankTV",
        "LowPatchRank",
    )
    jobs: dict[str, tuple] = {name: (getattr(tvtorch, name), f, None) for name in names}
    jobs |= {
        "TV(0.3)": (partial(TV, 0.3), f, None),
        "ConstrainedTV(0.14)": (partial(tvtorch.ConstrainedTV, 0.14), f, None),
        "TV(0.02), half the pixels": (partial(TV, 0.02), known(noisy(clean, 0.03)), known),
        "TV(0.002), blur": (partial(TV, 0.002), noisy(blur(clean), 0.01), blur),
    }
    for name, (build, y, operator) in jobs.items():
        depth = _REFERENCE_DEPTH * max(int(build().solve(y, operator).iterations), 200)
        expected = _gradients(build(learn=True, iterations=depth, grad="implicit"), y.double(), operator, clean)
        row = [name]
        for grad in ("auto", "unroll"):
            pairs = zip(_gradients(build(learn=True, grad=grad), y, operator, clean), expected, strict=True)
            row.append(", ".join(f"{float((a - b).norm() / b.norm()):.0%}" for a, b in pairs))
        yield row


def gradients() -> None:
    table("Default calls on 48²: gradients against the minimiser's", ["layer", "default", "unrolled"], _gradient_rows())


def signals() -> None:
    steps = torch.rand(100, generator=torch.Generator().manual_seed(0)).repeat_interleave(1000)
    peers = []
    if importlib.util.find_spec("prox_tv"):
        peers.append(importlib.import_module("prox_tv").tv1_1d)
    rows = []
    for name, x in (("noisy steps", noisy(steps, 0.1)), ("a slow wave", torch.linspace(0, 3, len(steps)).sin())):
        for weight in (0.01, 0.1, 1.0, 20.0, 1e4):
            runs = [
                partial(TV(weight, spatial_dims=1), x),
                *[partial(run, x.double().numpy(), weight) for run in peers],
            ]
            rows.append([name, f"{weight:g}", *[1000 * seconds for seconds in best_times(runs)]])
    table("1-D TV on 100,000 values, ms", ["signal", "weight", "tvtorch", *["proxTV"] * len(peers)], rows)


def _cells(seed: int) -> Tensor:
    """A volume of dim cytoplasm with bright ellipsoids in it."""
    generator = np.random.default_rng(seed)
    grid = np.stack(np.meshgrid(np.arange(40), np.arange(64), np.arange(64), indexing="ij"), -1)
    volume = np.full(grid.shape[:3], 0.03)
    for _ in range(14):
        offsets = (grid - generator.uniform(0, 1, 3) * volume.shape) / generator.uniform(4, 12, 3)
        depth = 1 - (offsets**2).sum(-1)
        volume = np.maximum(volume, (depth > 0) * generator.uniform(0.3, 0.8) * (1 + 0.25 * depth))
    return torch.tensor(volume, dtype=torch.float32)


def _picture(pixels: np.ndarray) -> Tensor:
    return torch.tensor(transform.resize(pixels / pixels.max(), (200, 200)), dtype=torch.float32)


def _measured(scene: Tensor, kernel: Tensor, photons: int) -> tuple[Tensor, Tensor]:
    """Counts of a scene that goes on beyond the frame, over the peak, and the part of it inside the frame."""
    rates = torch.tensor(signal.fftconvolve(scene, kernel, "valid")).clamp(min=0)
    counts = torch.poisson(photons * rates, torch.Generator().manual_seed(0)) / photons
    return counts.float(), scene[tuple(slice(size // 2, -(size // 2)) for size in kernel.shape)]


def _score(image: Any, clean: Tensor) -> float:
    return float(psnr(torch.as_tensor(image).float().reshape(1, -1), clean.reshape(1, -1)))


def _lucy(counts: Tensor, kernel: Tensor, depth: int) -> np.ndarray:
    # scikit-image takes the scene for black beyond the frame, and rings there unless the data is mirrored first.
    margins = [(2 * size, 2 * size) for size in kernel.shape]
    result = richardson_lucy(np.pad(counts.numpy(), margins, "symmetric"), kernel.numpy(), depth, clip=False)
    return result[tuple(slice(before, -after) for before, after in margins)]


def _count_rows() -> Iterator[list[Any]]:
    # The first of each pair only chooses the weights.
    scenes = {
        "photograph": (_picture(data.coins()), _picture(data.camera()), (1.5, 1.5)),
        "microscopy": (_picture(data.microaneurysms()), _picture(data.cell()), (1.5, 1.5)),
        "volume": (_cells(1), _cells(2), (2.0, 1.2, 1.2)),
    }
    for name, (training, scene, widths) in scenes.items():
        taps = [signal.windows.gaussian(2 * math.ceil(3 * width) + 1, width) for width in widths]
        kernel = torch.tensor(math.prod(np.ix_(*[tap / tap.sum() for tap in taps]))).float()
        blur = Blur(kernel, "unknown", len(widths))
        for photons in _PHOTONS:
            counts, clean = _measured(scene, kernel, photons)
            lucy, depth = max((_score(_lucy(counts, kernel, depth), clean), depth) for depth in _LUCY_DEPTHS)
            row = [name, photons, _score(counts, clean), f"{lucy:.2f} ({depth})"]
            trial_counts, trial_clean = _measured(training, kernel, photons)
            for kind in (TV, HessianTV):
                build: Any = partial(kind, fidelity="poisson", spatial_dims=scene.ndim)  # type: ignore[arg-type]
                scores = [_score(build(w, iterations=60)(trial_counts, blur), trial_clean) for w in _WEIGHTS]
                weight = _WEIGHTS[int(np.argmax(scores))]
                row.append(f"{_score(build(weight, iterations=_COUNT_DEPTH)(counts, blur), clean):.2f} ({weight:g})")
            yield row


@torch.no_grad()
def counts() -> None:
    header = ["scene", "peak photons", "data", "Richardson–Lucy (best steps)", "TV (weight)", "HessianTV (weight)"]
    table("Deconvolving counts: PSNR in dB", header, _count_rows())
