"""What each command does to the pixels of one file."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import io, operators
from ..inference.denoiser import Denoiser, excerpts
from ..inference.tiling import tiled
from ..inference.white import NOMINAL_NOISE, noise_level
from ..layers.base import Layer
from ..layers.call import Call
from ..learning import WeightMaps
from ..operators.sampling import cropped
from ..solvers.blur_estimate import REACH, estimate_width
from . import models

# Larger pages are tiled, if the model allows.
_LARGEST_WHOLE = 1 << 22
# No real file has less noise than its own rounding and the errors in its kernel.
_LEAST_NOISE = 0.003
_KERNELS: dict[str, Callable[..., Tensor]] = {
    "gaussian": operators.gaussian_kernel,
    "disc": operators.disc_kernel,
    "box": operators.box_kernel,
    "motion": operators.motion_kernel,
}


class Result(NamedTuple):
    pixels: Tensor
    chosen: dict[str, float]


class Job:
    """Layers work on pixels divided by `scale`, the range that the data uses."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments, self.device = arguments, models.device(arguments.device)
        self.model: Any = models.model(arguments).to(self.device)
        self.dims = 3 if arguments.volume else 2

    def check(self, pixels: Tensor) -> None:
        if not pixels.sum().isfinite() and not pixels.isfinite().all():
            raise ValueError(
                f"it has {int((~pixels.isfinite()).sum())} NaN or infinite pixels; fill them with tvtorch inpaint"
            )

    def page(self, x: Tensor, scale: float, index: int) -> Result:
        raise NotImplementedError

    def _apply(self, function: Callable[..., Tensor], x: Tensor, scale: float, **maps: Tensor) -> Tensor:
        def run(piece: Tensor, **cut: Tensor) -> Tensor:
            scaled = piece / scale
            # As a correction, so that pixels which a model leaves alone keep every bit.
            return piece.nan_to_num(0, 0, 0) + (function(scaled, **cut) - scaled.nan_to_num(0, 0, 0)) * scale

        if x.shape[2:].numel() <= _LARGEST_WHOLE or getattr(self.model, "is_global", False):
            return run(x.to(self.device), **maps).cpu()
        run.spatial_dims = self.dims  # type: ignore[attr-defined]
        return tiled(run, x, device=self.device, progress=not self.arguments.quiet, **maps)  # type: ignore[arg-type]

    def _pieces(self, x: Tensor, scale: float) -> Tensor:
        return excerpts(x, self.dims).to(self.device) / scale

    def _noise(self, x: Tensor, scale: float) -> float:
        whole = Call.of(torch.cat(list(self._pieces(x, scale)), 1), None, self.dims, torch.float32)
        return float(noise_level(whole, self.arguments.sigma))

    def _parameters(self, weight: float, sigma: float) -> dict[str, float]:
        """Keywords for the model: the user's weight, else a checkpoint's own, else `weight` in TV's units."""
        if isinstance(self.model, WeightMaps):
            return {"sigma": sigma}
        if self.arguments.checkpoint is not None and self.arguments.weight is None:
            return {"weight": float(self.model.weight.mean())}
        chosen = {
            "weight": weight * float(self.model.weight) / 0.08
            if self.arguments.weight is None
            else self.arguments.weight
        }
        if self.arguments.checkpoint is None and self.arguments.model == "patch-rank":
            chosen["texture_weight"] = 0.7 * chosen["weight"]
        if self.arguments.checkpoint is None and self.arguments.model == "dictionary":
            chosen["tau"] = 3.5 * max(sigma, _LEAST_NOISE)
        return chosen


class Denoise(Job):
    def page(self, x: Tensor, scale: float, index: int) -> Result:
        weight, is_learned = self.arguments.weight, self.arguments.checkpoint is not None
        if isinstance(self.model, WeightMaps) or weight is not None or (is_learned and self.arguments.sigma is None):
            needs_noise = isinstance(self.model, WeightMaps) or self.arguments.model == "dictionary"
            chosen = self._parameters(0.0, self._noise(x, scale) if needs_noise else NOMINAL_NOISE)
            return Result(
                x if weight == 0 else self._apply(lambda piece: self.model(piece, **chosen), x, scale), chosen
            )
        denoiser = Denoiser(self.model)
        level, nominal = denoiser._choose(self._pieces(x, scale), self.arguments.sigma)
        restored = self._apply(lambda piece: denoiser._restore(piece, level, nominal).image, x, scale)
        return Result(restored, {"sigma": float(level), "weight": float(nominal * level) / NOMINAL_NOISE})


class Deblur(Job):
    def __init__(self, arguments: argparse.Namespace) -> None:
        super().__init__(arguments)
        self.family, *numbers = arguments.kernel.lower().split(":")
        if self.family in _KERNELS and not Path(arguments.kernel).exists():
            try:
                self.numbers = [float(number.replace(",", ".")) for number in numbers]
                if len(numbers) > 1 + (self.family == "motion") or not 0 < self.numbers[0] < 1000:
                    raise ValueError("out of range")
                self.kernel = _KERNELS[self.family](*self.numbers)
            except (ValueError, IndexError) as error:
                raise ValueError(
                    f"--kernel {arguments.kernel}: write gaussian:1.5, disc:3, box:5 or motion:15:45"
                ) from error
        else:
            self.family, self.kernel = "", io.read_kernel(arguments.kernel)
        if arguments.estimate and self.family not in ("gaussian", "disc"):
            raise ValueError("--estimate needs --kernel gaussian:SIGMA or disc:RADIUS")

    def page(self, x: Tensor, scale: float, index: int) -> Result:
        sigma, kernel, found = max(self._noise(x, scale), _LEAST_NOISE), self.kernel, {}
        if self.arguments.estimate:
            build, size = _KERNELS[self.family], len(_KERNELS[self.family](REACH * self.numbers[0]))
            sample = self._pieces(x, scale).reshape(1, -1, *excerpts(x, self.dims).shape[-2:])
            found["width"] = float(estimate_width(sample, sample.new_tensor(self.numbers[0]), lambda w: build(w, size)))
            kernel = build(found["width"])
        # A photograph goes on beyond its frame, so nothing is assumed there, and the margin is cut off again.
        blur, chosen = (
            operators.Blur(kernel, "valid"),
            self._parameters(min(15 * sigma * sigma, 0.4 * sigma), sigma),
        )
        top, left = (size - 1 - size // 2 for size in kernel.shape)
        restored = self._apply(
            lambda piece: cropped(self.model(piece, blur, **chosen)[..., top:, left:], piece.shape[2:]),
            x,
            scale,
        )
        return Result(restored, {"sigma": sigma} | chosen | found)


class Inpaint(Job):
    def __init__(self, arguments: argparse.Namespace) -> None:
        super().__init__(arguments)
        self.path, self.known = arguments.mask or arguments.holes, None
        if self.path is not None:
            shade = io.read(self.path, arguments.volume, arguments.max_pixels or io.MAX_PIXELS).pixels.real.mean(
                1, keepdim=True
            )
            white = shade > shade.nan_to_num().max() / 2
            self.known = white if arguments.mask else ~white
            if not self.known.any():
                raise io.FileError(
                    f"{self.path}: it leaves no pixel known; --mask is white where known, --holes white where missing"
                )

    def check(self, pixels: Tensor) -> None:
        if self.known is None:
            if pixels.isfinite().all() or not pixels.isfinite().any():
                raise ValueError("it has no NaN pixels to fill, or nothing else; give --mask or --holes")
            return
        fits = self.known.shape[-2:] == pixels.shape[-2:] and all(
            n in (1, m) for n, m in zip(self.known.shape, pixels.shape, strict=True)
        )
        if not fits:
            raise ValueError(
                f"its shape is {tuple(pixels.shape)}, but the mask {self.path} has the size {tuple(self.known.shape)}"
            )
        super().check(torch.where(self.known, pixels, 0))

    def page(self, x: Tensor, scale: float, index: int) -> Result:
        known = x.isfinite() if self.known is None else self.known[index % len(self.known)][None]
        sigma = self.arguments.sigma or 0.0
        chosen, keeps_known = (
            self._parameters(max(0.6 * sigma, 0.003), sigma),
            self.arguments.weight is None and not sigma,
        )

        def fill(piece: Tensor, known: Tensor) -> Tensor:
            restored = self.model(piece, operators.Mask(known), **chosen)
            return torch.where(known.to(piece.device), piece, restored) if keeps_known else restored

        return Result(self._apply(fill, x, scale, known=known), chosen)


class Decompose(Job):
    def page(self, x: Tensor, scale: float, index: int) -> Result:
        chosen = _single(self.model, "weight", self.arguments.weight)
        return Result(self._apply(lambda piece: self.model.solve(piece, **chosen).cartoon, x, scale), chosen)


class Segment(Job):
    def page(self, x: Tensor, scale: float, index: int) -> Result:
        chosen = _single(self.model, "length_weight", self.arguments.weight)
        solution = self.model.solve(x.to(self.device) / scale, **chosen)
        return Result((solution.edges if solution.mask is None else (solution.mask > 0.5).float()).cpu(), chosen)


def _single(layer: Layer, name: str, given: float | None) -> dict[str, float]:
    return {name: float(getattr(layer, name).mean()) if given is None else given}


JOBS = {"denoise": Denoise, "deblur": Deblur, "inpaint": Inpaint, "decompose": Decompose, "segment": Segment}
