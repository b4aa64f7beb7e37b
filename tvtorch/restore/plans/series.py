"""Denoises frames or bands together.

Along the series most data has low rank: a few curves, mixed differently at each pixel. So the frames are aligned and
turned into principal components, and those above the noise's own spectrum are denoised in space. Other motion and
flashes do not have low rank. Where they are, Stein's risk estimate prefers the frames denoised one by one.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.devices import wide
from ..._utils.tensors import safe_divide
from ...operators.sampling import box_mean
from ...prox.norms import safe_root
from ..check import RETURNED, Residual, returned_share
from ..measure.excerpts import FOR_STATISTICS, Excerpts, excerpts
from ..measure.missing import mirrored_into_gaps
from ..measure.neighbours import mean_over, side_of
from ..measure.noise import ExpectedNoise, white_level
from ..measure.rician import Rician, study_rician
from ..notes import Note
from ..options import RICIAN, SPECKLE, TaskOptions
from ..plan import Plan, Result, as_marks
from .classical import Classical
from .restorer import WithRestorer
from .weight_maps import WithWeightMaps

# From frames `(T, 1, ...)` with noise of level 1, to a function that denoises them.
Planner = Callable[[Tensor], Callable[[Tensor], Tensor]]

# A component counts if its variance exceeds the edge of Marchenko and Pastur by this factor.
_ABOVE_EDGE = 1.03
_NOISE_ROUNDS = 5
# The noise of a frame that one component rests on cannot be told from the others.
_LEAST_FREE_SHARE = 0.2
# A frame shares its noise with others, as a repeated one does, if less than this share of that is its own.
_LEAST_OWN = 0.3
# Frames with fewer pixels than this in all share one plan, and run together.
_PIXELS_AT_ONCE = 1 << 16
# The size of the probe that measures how a result follows the noise, in noise levels.
_PROBE = 0.2
# The two results are compared in windows of about so many pixels.
_WINDOW = 225
# Only what exceeds this many standard errors counts as evidence for either.
_SURE_ERRORS = 3.0
# A flash is a spot of so many pixels that stands out by this many.
_SPOT = 9
_FLASH_ERRORS = 5.0
# A shift must match better than none by this many.
_DRIFT_ERRORS = 8.0


class _Frames(NamedTuple):
    image: Tensor
    # Of each frame.
    sigmas: Tensor
    # The share of the pixels that got back more than noise.
    returned: float


def _covariance(series: Tensor) -> Tensor:
    values = series.flatten(1)
    values = values - values.mean(1, keepdim=True)
    return sum((wide(part) @ wide(part).T for part in values.split(1 << 16, 1)), torch.zeros(())) / values.shape[1]


def _components(covariance: Tensor, pixels: int) -> tuple[Tensor, Tensor]:
    """The principal axes above noise of level 1, as columns, and the variance that they leave in each frame."""
    # It is small, and not every device has this.
    variances, axes = (x.to(covariance.device) for x in torch.linalg.eigh(covariance.cpu()))
    is_signal = variances > _ABOVE_EDGE * (1 + math.sqrt(len(covariance) / pixels)) ** 2
    return axes[:, is_signal], (axes[:, ~is_signal] ** 2 * variances[~is_signal]).sum(1)


def noise_levels(series: Tensor, given: Tensor | None) -> tuple[Tensor, Tensor]:
    """The noise level of each frame of `(T, ...)`, and whether the frame shares its noise with others.

    Texture passes for noise within one frame, but not in what the components leave.
    """
    pieces = excerpts(series[:, None], series.ndim - 1, FOR_STATISTICS).unbind(1)
    levels = series.new_tensor([white_level(x) for x in pieces]) if given is None else given
    sigmas = within_frames = wide(levels)
    is_noisy = sigmas > 0
    if not is_noisy.all():
        return levels, torch.zeros_like(is_noisy)
    covariance = _covariance(mirrored_into_gaps(series[None])[0])
    for _ in range(_NOISE_ROUNDS):
        axes, left = _components(covariance / sigmas.outer(sigmas), series[0].numel())
        free = 1 - axes.square().sum(1)
        factors = torch.where(free > _LEAST_FREE_SHARE, left / free, 1).clamp(min=_LEAST_FREE_SHARE**2).sqrt()
        sigmas = torch.minimum(sigmas * factors, within_frames)
    is_shared = sigmas < _LEAST_OWN * within_frames
    return torch.where(is_shared, within_frames, sigmas).to(series.dtype) if given is None else given, is_shared


def _drift(frames: Tensor) -> list[tuple[int, ...]]:
    """For each frame, the whole shift that lays it on the first. It changes from frame to frame only on evidence."""
    space = tuple(range(frames.ndim - 1))
    detail = frames - mean_over(frames[None], _WINDOW)[0]
    shifts = [(0,) * len(space)]
    for before, after in itertools.pairwise(detail):
        match = torch.fft.irfftn(torch.fft.rfftn(before) * torch.fft.rfftn(after).conj(), before.shape).flatten()
        error = (before.square().sum() + after.square().sum()).sqrt()
        best = match.argmax() * (match.max() - match[0] > _DRIFT_ERRORS * error)
        shifts.append(
            tuple(int(a + b) for a, b in zip(shifts[-1], torch.unravel_index(best, before.shape), strict=True))
        )
    return shifts


def _shifted(frames: Tensor, shifts: list[tuple[int, ...]], sign: int) -> Tensor:
    space = tuple(range(frames.ndim - 1))
    return torch.stack([x.roll([sign * n for n in shift], space) for x, shift in zip(frames, shifts, strict=True)])


def _flashes(centred: Tensor, axes: Tensor) -> tuple[Tensor, Tensor]:
    """Where one frame stands out from the components, and by how much. Left in, that would echo in all others."""
    dims = centred.ndim - 1
    free = (1 - axes.square().sum(1)).clamp(min=_LEAST_FREE_SHARE).view(-1, *[1] * dims)
    left = centred - torch.tensordot(axes @ axes.T, centred, 1)
    scores = mean_over(left[None], _SPOT)[0].abs() * (side_of(_SPOT, dims) ** dims / free).sqrt()
    is_peak = (scores > _FLASH_ERRORS) & (scores == scores.amax(0))
    is_flash = mean_over(is_peak[None].to(left.dtype), _SPOT)[0] > 0
    return is_flash, is_flash * left / free


def _with_response(planner: Planner, frames: Tensor, probes: Tensor, at_once: int) -> tuple[Tensor, Tensor]:
    """Each frame denoised, and how that follows its probe."""
    results, responses = [frames[:0]], [frames[:0]]
    for start in range(0, len(frames), at_once):
        some, probe = (x[start : start + at_once, None] for x in (frames, probes))
        denoise = planner(some)
        results.append(denoise(some)[:, 0])
        with torch.no_grad():
            responses.append((denoise(some + _PROBE * probe)[:, 0] - results[-1]) / _PROBE)
    return torch.cat(results), torch.cat(responses)


def _jointly(planner: Planner, frames: Tensor, probes: Tensor, at_once: int) -> tuple[Tensor, ...]:
    """The frames from their denoised components, how that follows the probes, and where flashes were left out."""
    shifts = _drift(frames.detach())
    frames, probes = _shifted(frames, shifts, 1), _shifted(probes, shifts, 1)
    means = frames.mean(tuple(range(1, frames.ndim)), keepdim=True)
    axes = _components(_covariance(frames.detach()), frames[0].numel())[0].to(frames.dtype)
    is_flash, flashes = _flashes((frames - means).detach(), axes)
    components, own_probes = (torch.tensordot(axes.T, x, 1) for x in (frames - means - flashes, probes))
    parts = _with_response(planner, components, own_probes, at_once)
    joint, response = (torch.tensordot(axes, x, 1) for x in parts)
    return tuple(_shifted(x, shifts, -1) for x in (joint + means, response, is_flash))


def _share_of_separate(evidence: Tensor, difference: Tensor) -> Tensor:
    """The w of least risk in `joint + w·difference`, for each pixel. `evidence` estimates error times difference."""
    axes = tuple(range(1, evidence.ndim))
    power = difference**2 + 1e-12

    def sure_part(departure: Tensor, information: Tensor) -> Tensor:
        return departure * (1 - _SURE_ERRORS**2 / (information * departure**2)).relu().nan_to_num()

    # A frame leaves its own result only on evidence, and a window its frame's mix.
    information = power.sum(axes, keepdim=True)
    overall = (1 + sure_part(evidence.sum(axes, keepdim=True) / information - 1, information)).clamp(0, 1)
    side = side_of(_WINDOW, len(axes))
    local_evidence, local_power = (box_mean(x[None], side)[0] for x in (evidence, power))
    return (overall + sure_part(local_evidence / local_power - overall, local_power * side ** len(axes))).clamp(0, 1)


def restore_series(series: Tensor, sigmas: Tensor | None, planner: Planner, has_weight: bool) -> _Frames:
    """`series` is `(T, ...)`, with NaN where it is missing, and `sigmas` has a noise level for each frame if known."""
    sigmas, is_shared = noise_levels(series.detach(), sigmas)
    is_noisy = sigmas > 0
    if not is_noisy.all():
        some = restore_series(series[is_noisy], sigmas[is_noisy], planner, has_weight) if is_noisy.any() else None
        image = series.clone() if some is None else series.index_put((is_noisy,), some.image)
        return _Frames(image, sigmas, 0.0) if some is None else some._replace(image=image, sigmas=sigmas)
    unit = sigmas.view(-1, *[1] * (series.ndim - 1))
    frames = mirrored_into_gaps(series[None])[0] / unit
    probes = torch.randn(frames.shape, generator=torch.Generator().manual_seed(0), device="cpu").to(frames)
    at_once = math.ceil(_PIXELS_AT_ONCE / frames[0].numel())
    separate, separate_response = _with_response(planner, frames, probes, at_once)
    # Shared noise would pass for a component.
    parts = separate, separate_response, torch.zeros_like(frames, dtype=torch.bool)
    if (~is_shared).sum() > 1:
        # Components differ far more than frames do, so each needs a weight of its own.
        found = _jointly(planner, frames[~is_shared], probes[~is_shared], 1 if has_weight else at_once)
        parts = tuple(x.index_put((~is_shared,), own) for x, own in zip(parts, found, strict=True))  # type: ignore[assignment]
    joint, joint_response, is_flash = parts
    with torch.no_grad():
        difference = separate - joint
        evidence = (frames - joint) * difference - probes * (separate_response - joint_response)
        share = _share_of_separate(evidence, difference).masked_fill(is_flash, 1)
    restored = torch.lerp(joint, separate, share)

    returned = returned_share((frames - restored)[:, None], ExpectedNoise(frames.new_ones((1,) * (frames.ndim + 1))))
    if returned is not None:
        restored = torch.lerp(restored, frames, returned[:, 0])
    image = torch.where(series.isfinite(), restored * unit, series)
    return _Frames(image, sigmas, 0.0 if returned is None else float((returned > 0.5).float().mean()))


def denoise_series(
    method: Classical | WithRestorer | WithWeightMaps,
    name: str,
    sigma: Tensor | None,
    options: TaskOptions,
    scale: float,
    page: Tensor,
) -> Result:
    """Denoises a page `(1, T, ...)`. Its noise shows only on the way, so the result has its own plan."""
    if page.is_complex() or options.noise == SPECKLE or options.impulses == "remove":
        raise ValueError(Note("{series:True} takes real data, without {noise:speckle} or {impulses:remove}"))
    if sigma is not None and sigma.shape[2:].numel() > 1:
        raise ValueError("series=True takes one sigma for each frame")
    series = page[0].to(options.device)
    sigmas = None if sigma is None else sigma.detach().flatten().to(series).expand(len(series))
    one = series.new_ones((1,) * page.ndim)
    notes: tuple[str, ...] = ()

    def planner(frames: Tensor) -> Callable[[Tensor], Tensor]:
        with torch.no_grad():
            # Of many small frames, a few show what suits all.
            seen = Excerpts.of(frames[:: math.isqrt(len(frames))])
            estimator = method.for_known_noise(seen, Excerpts.constant(one))
        return lambda x: estimator.restore(x, one)[0]

    has_weight = isinstance(method, Classical)
    if options.has_counts:
        if (series < 0).any():
            raise ValueError(Note("counts cannot be negative; leave out {noise:poisson}"))
        # The root of counts has an even noise level, whatever their unit. The mean of a square adds the variance.
        found = restore_series(safe_root(series), None, planner, has_weight)
        removed = safe_root(series) - found.image
        image = found.image**2 + mean_over(removed.nan_to_num()[None] ** 2, _WINDOW)[0]
    elif options.noise == RICIAN:
        pieces = Excerpts.of(series[None]).for_statistics
        rician = study_rician(pieces, options.coils) if sigmas is None else Rician(float(sigmas.mean()), options.coils)
        notes = rician.notes
        found = restore_series(series, series.new_full((len(series),), rician.sigma), planner, has_weight)
        image = rician.unbiased(found.image.nan_to_num()[None])[0] if rician.sigma else series
        removed = series - found.image
    else:
        found = restore_series(series, sigmas, planner, has_weight)
        image = found.image
        removed = series - image

    level = found.sigmas.square().mean().sqrt()
    removed = safe_divide(removed.detach()[series.isfinite()], level)
    level = level * (2 * series.nanmean().detach().sqrt() if options.has_counts else 1)
    residual = Residual(float(removed.square().mean().sqrt()), float(removed.mean()))
    plan = Plan(
        model=name if found.sigmas.any() else "none",
        chosen={"removed": residual.level * float(level) / scale, "sigma": float(level) / scale},
        scale=scale,
        found={"noise": "white" if options.noise == "gaussian" else options.noise},
        residual=residual,
        notes=notes,
    )
    marks = as_marks({RETURNED: found.returned * series[0].numel()})
    return Result(image.where(series.isfinite(), series)[None], marks, plans=[plan])
