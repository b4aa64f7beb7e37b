"""The plans of `deblur`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._utils.progress import bar
from ...layers.restorer.layer import Restorer
from ...modeling import ConvexLayer
from ...operators import Blur, Mask
from ...operators.padding import trimmed
from ...operators.sampling import box_mean
from ..check import MISFIT, RINGING, misfits, with_light_kept
from ..measure.blur import Blurring, KernelEvidence, is_gaussian
from ..measure.excerpts import busiest
from ..measure.impulses import Impulses
from ..measure.layouts import mosaic_period
from ..measure.light import decoded, encoded, slope
from ..measure.measurement import Measurement
from ..measure.missing import clipped, far_inside, mirrored_into_gaps
from ..notes import Note
from ..options import TaskOptions
from ..plan import Plan, Result
from ..trials import chances_for
from .fixed import LEAST_NOISE, CountsRule, ValueRange, without_impulses
from .inverse import Inversion, noise_of, range_for

# Deblurring weights are these multiples of the noise's variance, for a range of 1. A measured range is tighter than
# a file's, hence the smaller factor. Both were tuned on photographs, and err on the smooth side.
_WEIGHT_PER_VARIANCE_IN_FILE_RANGE = 15.0
_WEIGHT_PER_VARIANCE_IN_MEASURED_RANGE = 9.0
# Under heavy noise, the weight stops at half of what denoising would take.
_LARGEST_WEIGHT = 0.4
# By the kernel's dimensions. A microscope's stack is sparse, and its blur hides far steeper edges. Tuned on
# photographs from 2 to 5000 photons, and on synthetic beads, cells and membranes.
_FOR_COUNTS = {2: CountsRule(0.5, 1.5), 3: CountsRule(0.035, 1.5)}
# A result rings where it lies this share of the range, and this many noise levels, below both zero and the data.
_RINGING = 0.2
_RINGING_NOISE = 10.0
# With less than this share of a result at its lower bound, that has added no light to speak of.
_RESTING = 0.02
# On a page with this share at the ceiling, white is the paper and no glare.
_WHITE_GROUND = 0.3
# The user is told if a kernel's error weighs as this many times the noise.
_POOR_FIT = 5.0
# Beyond these depths a volume gets little closer to the truth. With unknown margins a step takes eight times as long.
_STEPS_IN_VOLUMES = {"unknown": 30, "reflect": 60, "periodic": 200}
# The domain of a blur is tried on so many pieces of this side, with this share of their pixels held out.
_TRIAL_PIECES = 2
_TRIAL_SIDE = 128
_HELD_OUT = 0.2
# Under a fitted kernel, linear light is taken if its error is less than this multiple of the values', so that doubt
# keeps the values. Chosen on training photographs that were shaken in both domains.
_FOR_FITTED_KERNELS = 0.995
# Beyond this multiple, under the kernel that was fitted to the values, none is fitted to the light.
_SETTLED = 1.02
# White is 1, and noise may reach beyond it.
_BRIGHTEST_ENCODED = 2.0
_TURNED = Note(
    "the kernel fits better when it is turned by 180°, so the result has echoes; turn it, or leave out {kernel}"
)
_POOR = "the kernel fits poorly, so {factor:.0f} times the noise was allowed for; check the kernel"


@dataclass(frozen=True)
class _Deblurring:
    """Restores tiles of one page, with missing and clipped pixels left out of the fit."""

    inversion: Inversion
    options: TaskOptions
    # With a channel axis only if the channels have different ones.
    kernel: Tensor
    dims: int
    values: ValueRange
    # The value from which pixels count as clipped.
    ceiling: float | None
    # The noise in the range of `values`, if the result is to be checked against it.
    level: float | None
    # Whether the blur acted on the light behind the values.
    is_linear: bool
    sharp_peaks: Impulses

    def _decoded(self, data: Tensor) -> Tensor:
        return decoded(data * self.values.span + self.values.black)

    def _encoded(self, light: Tensor) -> Tensor:
        return (encoded(light) - self.values.black) / self.values.span

    def _solve_in_light(self, data: Tensor, known: Tensor | None) -> Tensor:
        """The noise is even in the values, so in the light it follows the curve's slope."""
        black, span, _ = self.values
        gains = span * slope(box_mean(data, 3) * span + black)
        extent = float(decoded(torch.tensor(black + span)) - decoded(torch.tensor(black)))
        keywords: dict[str, Any] = self.inversion.keywords | {"bounds": (0.0, None)}
        if isinstance(self.inversion.model, Restorer):
            keywords |= {"sigma": keywords["sigma"] * gains, "scale": keywords["scale"] * extent}
        else:
            keywords |= {"data_weight": (extent / gains) ** 2}
            keywords |= {"weight": keywords["weight"] * extent} if "weight" in keywords else {}
        return self._encoded(self._solve(self._decoded(data), known, keywords))

    def _solve(self, data: Tensor, known: Tensor | None, keywords: dict[str, Any]) -> Tensor:
        model, options = self.inversion.model, self.options
        blur = Blur(self.kernel, options.boundary, self.dims)  # type: ignore[arg-type]
        if isinstance(model, Restorer):
            return model(data, blur if known is None else Mask(known) @ blur, **keywords)
        if known is not None:
            keywords = keywords | {"data_weight": known.to(data.real.dtype) * keywords.get("data_weight", 1)}
        if not (options.volume and isinstance(model, ConvexLayer) and options.is_automatic):
            return model(data, blur, **keywords)
        steps = model.iterations or _STEPS_IN_VOLUMES[options.boundary]
        with bar(None, "step", options.progress, total=steps) as shown:
            return model.solve(data, blur, iterations=steps, callback=lambda *_: shown.update(), **keywords).image

    def _floor(self, sharp: Tensor) -> float | None:
        """The lower bound, if the automatic result rests on it in many places."""
        floor = self.inversion.keywords.get("bounds", (None,))[0]
        is_resting = floor is not None and self.options.is_automatic and (sharp <= floor).float().mean() > _RESTING
        return floor if is_resting else None

    def _marks(self, sharp: Tensor, residual: Tensor, level: float) -> dict[str, Tensor]:
        margins = tuple((size // 2, size // 2) for size in self.kernel.shape[-self.dims :])
        inside = torch.zeros_like(sharp, dtype=torch.bool)
        if all(n > 2 * before for n, (before, _) in zip(sharp.shape[-self.dims :], margins, strict=True)):
            trimmed(inside, margins).fill_(True)
        darkest = min(-self.values.black / self.values.span, 0) - max(_RINGING, _RINGING_NOISE * level)
        # In a saturated colour, one channel is black already.
        return {MISFIT: misfits(residual * inside, level), RINGING: sharp.real.mean(1, keepdim=True) < darkest}

    def __call__(self, piece: Tensor) -> Result:
        black, span, has_counts = self.values
        whole = mirrored_into_gaps(piece)
        # Left in, a peak that is sharper than the blur would ring far around itself. It comes back with the correction.
        data = (self.sharp_peaks.removed(whole) - black).div_(span)
        known = piece.isfinite()
        is_clipped = torch.zeros_like(known) if self.ceiling is None else clipped(piece, self.ceiling)
        if self.ceiling is not None and is_clipped.any():
            # The bright rim of a clipped light is as hard to explain without the light.
            is_near = box_mean(is_clipped.to(data.dtype), 3) > 0
            known &= ~(is_near & (whole > (black + self.ceiling) / 2))
        fitted = None if known.all() else known | far_inside(~known, max(self.kernel.shape[-self.dims :]))
        if self.is_linear:
            sharp = self._solve_in_light(data, fitted)
        else:
            sharp = self._solve(data.clamp(min=0) if has_counts else data, fitted, self.inversion.keywords)

        # Beyond an unknown boundary, the check has only the frame to go by.
        blur = Blur(self.kernel, self.options.boundary.replace("unknown", "reflect"), self.dims)  # type: ignore[arg-type]
        predicted = self._encoded(blur(self._decoded(sharp))) if self.is_linear else blur(sharp)
        marks = {} if self.level is None else self._marks(sharp, (data - predicted) * known, self.level)
        if has_counts and self.options.is_automatic:
            sharp = with_light_kept(sharp, torch.where(known, data, predicted), predicted)
        elif not self.is_linear and (floor := self._floor(sharp)) is not None:
            # A bound is met exactly only by the last step of a solver, which adds light beside bright points.
            measured = torch.where(known, data, predicted)
            sharp = floor + with_light_kept(sharp - floor, measured - floor, predicted - floor)
        # As a correction, so that pixels which a model leaves alone keep every bit.
        return Result((sharp - data).masked_fill_(is_clipped, 0).mul_(span).add_(whole), marks)


def _noise_with_kernel_error(
    model: Any, measured: Measurement, blur: Blurring, is_linear: bool
) -> tuple[float, list[str]]:
    """The noise level, with the kernel's error counted as noise, and notes on a kernel that fits badly."""
    options, sigma, kernel = measured.options, noise_of(measured), blur.kernel
    if options.has_counts or kernel is None:
        return sigma, []
    black, span, _ = measured.levels
    level = max(sigma / (span or 1), LEAST_NOISE)
    evidence = KernelEvidence.of(measured.page, kernel, measured.sharp_peaks, black, span, level, is_linear)
    if evidence is None:
        return sigma, []
    notes: list[str] = [_TURNED] if blur.is_free_form and evidence.prefers_turned(kernel[0]) else []
    if options.sigma is not None or not (options.is_automatic or isinstance(model, Restorer)):
        return sigma, notes
    factor = evidence.noise_factor(kernel[0])
    if factor > _POOR_FIT and options.kernel is not None and not options.estimate:
        notes.insert(0, Note(_POOR, factor=factor))
    return max(factor * level * span, blur.error), notes


def _ceiling(measured: Measurement) -> float | None:
    pieces, ceiling = measured.pieces, measured.source.ceiling
    if measured.options.weight is not None or pieces.is_complex():
        return None
    return ceiling if (pieces >= ceiling).float().mean() < _WHITE_GROUND else None


def _plan(model: Any, measured: Measurement, kernel: Tensor, sigma: float, is_linear: bool) -> Plan:
    options = measured.options
    values, is_measured = range_for(model, measured)
    level = max(sigma / values.span, LEAST_NOISE)
    per_variance = _WEIGHT_PER_VARIANCE_IN_MEASURED_RANGE if is_measured else _WEIGHT_PER_VARIANCE_IN_FILE_RANGE
    weight = min(per_variance * level**2, _LARGEST_WEIGHT * level)
    dims = kernel.ndim - 1
    inversion = Inversion.of(model, measured, values, level, weight, _FOR_COUNTS[dims])

    # The colours of a volume may have flat kernels.
    taps = kernel[0] if len(kernel) == 1 else kernel[(slice(None), *[None] * (options.spatial_dims - dims))]
    dims = dims if len(kernel) == 1 else options.spatial_dims
    checked_level = level if is_measured else None
    restore = _Deblurring(
        inversion, options, taps, dims, values, _ceiling(measured), checked_level, is_linear, measured.sharp_peaks
    )
    return inversion.in_tiles(without_impulses(restore, measured.impulses), max(kernel.shape[1:]) // 2)


def _held_out_error(model: Restorer, measured: Measurement, kernel: Tensor, is_linear: bool) -> float:
    """How badly a result, when it is blurred again, predicts pixels that it was not given."""
    assert isinstance(measured.page, Tensor) and measured.blur.kernel is not None
    # All kernels are judged on the same pixels.
    width = max(measured.blur.kernel.shape[1:])
    pieces = busiest(measured.page, max(_TRIAL_SIDE, 4 * width), _TRIAL_PIECES).to(measured.options.device)
    is_held_out = chances_for(pieces) < _HELD_OUT
    plan = _plan(model, measured, kernel, noise_of(measured), is_linear)
    sharp = plan.restore(pieces.masked_fill(is_held_out, torch.nan)).image
    blur = Blur(kernel[0] if len(kernel) == 1 else kernel, "reflect")
    predicted = encoded(blur(decoded(sharp))) if is_linear else blur(sharp)
    # Neither clipped pixels nor those at the border can be predicted.
    errors = (predicted - pieces).abs().where(is_held_out & (pieces < measured.source.ceiling), torch.nan)
    margins = (min(width // 2, n // 4) for n in pieces.shape[2:])
    return float(trimmed(errors, tuple((margin, margin) for margin in margins)).nanmean())


def _is_in_linear_light(model: Any, measured: Measurement) -> bool:
    """Whether the light was blurred, as by a lens. In the wrong domain no picture explains the edges."""
    options, source = measured.options, measured.source
    if options.light != "auto":
        # Values beyond that range are on no curve.
        return options.light == "linear" and source.ceiling <= _BRIGHTEST_ENCODED and not measured.pieces.is_complex()
    is_open = options.is_automatic and not (options.has_counts or options.volume) and options.boundary != "periodic"
    if not (is_open and source.may_be_encoded and isinstance(measured.page, Tensor)):
        return False
    if options.kernel is None and source.is_from_camera:
        # A camera's own shake is no editor's work, and trying both would double the search.
        return True
    kernel = measured.blur.kernel
    if kernel is None:
        return False
    if is_gaussian(kernel.mean(0)):
        # Some picture explains it in either domain, so only the file can tell.
        return source.is_from_camera
    # A classical model has no detail to predict with.
    judge = model if isinstance(model, Restorer) else Restorer().to(options.device)
    in_light, in_values = (_held_out_error(judge, measured, kernel, is_linear) for is_linear in (True, False))
    if options.kernel is not None and not options.estimate:
        return in_light < in_values
    # A kernel favours the domain that it was fitted in, so the light gets one of its own.
    if in_light > _SETTLED * in_values or (own := measured.blur_of_light.kernel) is None:
        return False
    return _held_out_error(judge, measured, own, is_linear=True) < _FOR_FITTED_KERNELS * in_values


def plans(model: Any, measured: Measurement) -> Iterator[Plan]:
    options = measured.options
    if options.boundary == "periodic" and not isinstance(measured.page, Tensor):
        raise ValueError(Note("{boundary:periodic} joins opposite sides, so it cannot go block by block; write a TIFF"))
    is_linear = _is_in_linear_light(model, measured)
    blur = measured.blur_of_light if is_linear and measured.blur_of_light.kernel is not None else measured.blur
    if (kernel := blur.kernel) is None:
        yield Plan(found={"blur": "none"}, notes=blur.notes)
        return
    sigma, notes = _noise_with_kernel_error(model, measured, blur, is_linear)
    if mosaic_period(measured.pieces):
        notes.append("it looks like a colour mosaic, whose pattern deblurring will amplify; demosaic it first")

    found = {"kernel": "x".join(map(str, kernel.shape[1:]))} if options.kernel is None else {}
    if is_linear or measured.source.may_be_encoded:
        found["light"] = "linear" if is_linear else "encoded"
    plan = _plan(model, measured, kernel, sigma, is_linear)
    yield replace(
        plan,
        # Tiles cannot wrap around the page.
        tiles=plan.tiles.whole() if plan.tiles and options.boundary == "periodic" else plan.tiles,
        chosen={**plan.chosen, **blur.numbers},
        found=found,
        kernel=kernel,
        notes=(*blur.notes, *notes),
    )
