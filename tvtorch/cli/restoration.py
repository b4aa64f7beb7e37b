"""The jobs of `denoise`, `deblur` and `inpaint`."""

import argparse
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from .. import io, operators
from ..inference.arrays import LEAST_LEARNED_SIDE
from ..inference.denoiser import Denoiser
from ..inference.noise.impulses import Impulses
from ..inference.noise.inverse import conditions, count_noise
from ..inference.noise.white import NOMINAL_NOISE, white_level
from ..inference.prepare.excerpts import excerpts
from ..inference.prepare.missing import mirrored_into_gaps
from ..inference.tiling.tiles import Tiling, as_tensor, dtype_of
from ..io.files import read_stored
from ..io.targets import naming
from ..layers.reweighted_filter_bank import ReweightedFilterBank
from ..learning import WeightMaps
from ..solvers.nonconvex.blur_estimate import FAR_REACH, estimate_motion, estimate_width, kernel_size
from . import kernels
from .arguments import LEARNED
from .job import LEAST_NOISE, Job, Prepared, Result
from .models import PREDICTORS

# Deblurring weights are these multiples of the noise's variance, for a range of 1. A measured range is tighter than
# a file's, hence the smaller factor. Both were tuned on photographs, and err on the smooth side.
_WEIGHT_PER_VARIANCE_IN_FILE_RANGE = 15.0
_WEIGHT_PER_VARIANCE_IN_MEASURED_RANGE = 9.0
# Under heavy noise, the weight stops at half of what denoising would take.
_LARGEST_DEBLURRING_WEIGHT = 0.4
# Inpainting takes this multiple of the noise level, and at least a weight that fills holes in the default depth.
_INPAINTING_WEIGHT = 0.6
_LEAST_INPAINTING_WEIGHT = 0.003
# For counts the weight is a factor times a power of the noise level over the mean. Tuned from 2 to 5000 photons.
_COUNT_DENOISING = 1.2, 1.3
_COUNT_DEBLURRING = 0.5, 1.5


def _for_counts(job: Job, x: Any, scale: float, kernel: Tensor | None = None, least: float = 0.0) -> dict[str, float]:
    """The model's keywords under `--noise poisson`, where the weight does not depend on the unit of the counts."""
    mean, sigma = count_noise(job.pieces(x), kernel)
    sigma = sigma if job.arguments.sigma is None else job.arguments.sigma * scale
    factor, power = _COUNT_DENOISING if kernel is None else _COUNT_DEBLURRING
    return job.keywords(max(factor * max(sigma / mean, LEAST_NOISE) ** power, least), sigma / scale)


class Denoise(Job):
    @cached_property
    def _learned(self) -> Denoiser:
        return Denoiser(LEARNED, iterations=self.arguments.iterations).to(self.device)

    def _prefers_learned(self, x: Any) -> bool:
        is_picture = x.ndim == 4 and x.shape[1] in (1, 3) and min(x.shape[2:]) >= LEAST_LEARNED_SIDE
        return self.arguments.is_model_free and is_picture and self.spacing is None and not dtype_of(x).is_complex

    def _with_parameters(self, x: Any, scale: float) -> Prepared:
        """A model whose strength the user or a checkpoint has set."""
        sigma = NOMINAL_NOISE
        if isinstance(self.model, WeightMaps | ReweightedFilterBank) or self.arguments.model == "dictionary":
            sigma = white_level(self.pieces(x)) / scale if self.arguments.sigma is None else self.arguments.sigma
        chosen = self.keywords(0.0, sigma)
        if self.arguments.weight == 0 or (isinstance(self.model, ReweightedFilterBank) and sigma == 0):
            return Prepared(Tiling(torch.clone, self.dims), chosen)
        bounds = {} if isinstance(self.model, PREDICTORS) else self.bounds()
        return Prepared(self.in_units(partial(self.model, **chosen, **bounds), scale), chosen)

    def prepare(self, x: Any, scale: float) -> Prepared:
        arguments = self.arguments
        if self.has_counts:
            keywords = _for_counts(self, x, scale)
            return Prepared(self.in_units(partial(self.model, **keywords), scale), keywords)
        if self._prefers_learned(x):
            denoiser = self._learned
            name = LEARNED
        elif isinstance(self.model, Denoiser):
            denoiser = self.model
            name = LEARNED
        elif (
            isinstance(self.model, WeightMaps | ReweightedFilterBank)
            or arguments.weight is not None
            or (arguments.checkpoint is not None and arguments.sigma is None)
        ):
            return self._with_parameters(x, scale)
        else:
            denoiser = Denoiser(self.model)
            name = arguments.model
        sigma = None if arguments.sigma is None else arguments.sigma * scale
        tiling = denoiser.for_tiles(x, sigma, self.device)
        chosen = {} if sigma is None else {"sigma": arguments.sigma}
        chosen |= {key: float(value) / scale for key, value in tiling.chosen.items()}
        return Prepared(tiling._replace(run=lambda piece: tiling.run(mirrored_into_gaps(piece), sigma)), chosen, name)


class Deblur(Job):
    def __init__(self, arguments: argparse.Namespace) -> None:
        super().__init__(arguments)
        self.kernel, self.family, self.numbers = kernels.described(arguments.kernel, arguments.volume)
        if arguments.estimate and (self.family in ("", "box") or self.kernel.ndim == 3):
            raise ValueError("--estimate needs --kernel gaussian:SIGMA, disc:RADIUS or motion:LENGTH")

    def _estimated(self, x: Any, scale: float) -> dict[str, float]:
        """The numbers of the kernel's family."""
        size = kernel_size(self.family, FAR_REACH * self.numbers[0])
        pieces = mirrored_into_gaps(excerpts(x, self.dims, as_tensor)[:, 0]).to(self.device) / scale
        sample = pieces.reshape(1, -1, *pieces.shape[-2:])
        start = sample.new_tensor(self.numbers[0])
        if self.family != "motion":
            return {"width": float(estimate_width(sample, self.family, start, size, FAR_REACH, is_guess=True).width)}
        found = estimate_motion(sample, start, size)
        assert found.angle is not None
        return {"length": float(found.width), "angle": float(found.angle)}

    def _sharpening(
        self, kernel: Tensor, keywords: dict[str, Any], unit: float, black: float, impulses: Impulses | None = None
    ) -> Tiling:
        # A photograph goes on beyond its frame, so nothing is assumed there.
        blur = operators.Blur(kernel, "unknown")
        sharpen = self.in_units(lambda piece, **trust: self.model(piece, blur, **keywords, **trust), unit, black)

        def run(piece: Tensor) -> Tensor:
            known = piece.isfinite()
            trust = {} if known.all() else {"data_weight": known.to(piece.real.dtype)}
            # Left in, an impulse would ring far around itself.
            return sharpen.run(piece if impulses is None else impulses.removed(piece), **trust)

        return sharpen._replace(run=run)

    def prepare(self, x: Any, scale: float) -> Prepared:
        kernel = self.kernel
        found = {}
        if kernel.ndim == 3 and x.shape[2] == 1:
            raise ValueError("the kernel is 3-D, but the image has no depth; if one axis is, call it Z in --axes")
        if self.arguments.estimate:
            found = self._estimated(x, scale)
            kernel = kernels.FAMILIES[self.family](*found.values())
        if self.has_counts:
            keywords = _for_counts(self, x, scale, kernel)
            return Prepared(self._sharpening(kernel, keywords, scale, 0.0), keywords | found)
        sigma = self.arguments.sigma
        black = 0.0
        unit = scale
        impulses = None
        per_variance = _WEIGHT_PER_VARIANCE_IN_FILE_RANGE
        if sigma is None:
            measured = conditions(self.pieces(x), kernel)
            sigma = measured.sigma / scale
            if self.arguments.weight is None and not dtype_of(x).is_complex:
                impulses = measured.impulses
            if self.is_automatic() and measured.span > 0:
                black = measured.black
                unit = measured.span
                per_variance = _WEIGHT_PER_VARIANCE_IN_MEASURED_RANGE
        level = max(sigma * scale / unit, LEAST_NOISE)
        chosen = self.keywords(min(per_variance * level**2, _LARGEST_DEBLURRING_WEIGHT * level), level)
        reported = {name: value * unit / scale for name, value in ({"sigma": level} | chosen).items()}
        tiling = self._sharpening(kernel, chosen | self.bounds(unit, black), unit, black, impulses)
        return Prepared(tiling, reported | found)


class Inpaint(Job):
    def __init__(self, arguments: argparse.Namespace) -> None:
        super().__init__(arguments)
        self.path = arguments.mask or arguments.holes
        self.known = None
        if self.path is not None:
            shade = self._mask_picture().pixels.real.mean(1, keepdim=True)
            white = shade > shade.nan_to_num().max() / 2
            self.known = white if arguments.mask else ~white
            if not self.known.any():
                raise io.FileError(
                    f"{self.path}: it leaves no pixel known; --mask is white where known, --holes white where missing"
                )

    def _mask_picture(self) -> io.Picture:
        arguments = self.arguments
        with naming(self.path):
            stored = read_stored(self.path, arguments.max_pixels or io.MAX_PIXELS)
            # A mask of the image's rank has its axes.
            shares_axes = arguments.axes is not None and len(arguments.axes) == stored.array.ndim
            return stored.picture(arguments.volume, arguments.axes if shares_axes else None)

    def untouched(self, known: Tensor) -> Tensor:
        return torch.zeros_like(known) if self.known is None else self.known & ~known

    def check(self, pixels: Tensor) -> None:
        if self.known is None:
            if pixels.isfinite().all() or not pixels.isfinite().any():
                raise ValueError("it has no NaN pixels to fill, or nothing else; give --mask or --holes")
            return super().check(torch.where(pixels.isfinite(), pixels, 0))
        fits = self.known.shape[-2:] == pixels.shape[-2:] and all(
            n in (1, m) for n, m in zip(self.known.shape, pixels.shape, strict=True)
        )
        if not fits:
            raise ValueError(
                f"its shape is {tuple(pixels.shape)}, but the mask {self.path} has the size {tuple(self.known.shape)}"
            )
        super().check(torch.where(self.known, pixels, 0))

    def page(self, x: Tensor, scale: float, index: int) -> Result:
        known = x.isfinite() if self.known is None else x.isfinite() & self.known[index % len(self.known)]
        keeps_known = self.arguments.weight is None and not self.arguments.sigma
        sigma = self.arguments.sigma or 0.0
        black = 0.0
        unit = scale
        source = x
        if self.arguments.sigma is None and self.is_automatic() and not self.has_counts:
            holed = torch.where(known, x, torch.nan)
            measured = conditions(self.pieces(holed))
            if measured.span > 0:
                sigma = measured.sigma / measured.span
                black = measured.black
                unit = measured.span
            # Impulses would bleed into the holes beside them.
            source = x if x.is_complex() else measured.impulses.removed(holed)
        chosen = self.keywords(max(_INPAINTING_WEIGHT * sigma, _LEAST_INPAINTING_WEIGHT), sigma)
        if self.has_counts:
            chosen = _for_counts(self, torch.where(known, x, torch.nan), scale, least=_LEAST_INPAINTING_WEIGHT)

        def fill(piece: Tensor, known: Tensor) -> Tensor:
            return self.model(piece, operators.Mask(known), **chosen, **self.bounds(unit, black))

        restored = self.over_page(self.in_units(fill, unit, black), source, known=known)
        reported = {name: value * unit / scale for name, value in chosen.items()}
        return Result(torch.where(known, x, restored) if keeps_known else restored, reported)
