"""A page's blur: as given, as refined from a guess, or as found in the page."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._utils.arrays import Array, dtype_of
from ...io.kernel_families import FAMILIES, described
from ...io.kernels import Kernels
from ...layers.blind import KERNEL_ERROR, NO_BLUR, shake_of
from ...solvers.blind.coarse_to_fine import normalised
from ...solvers.blind.evidence import costs
from ...solvers.blind.search import LEAST_SIDE, grey_and_known
from ...solvers.nonconvex.blur_estimate import FAR_REACH, estimate_motion, estimate_width, kernel_size
from ..notes import Note
from ..options import TaskOptions
from .excerpts import Sampling, excerpts
from .impulses import Impulses
from .light import decoded, slope
from .missing import mirrored_into_gaps
from .source import Source

# A kernel is judged on parts of this side. One way round is clearly better if it lowers the cost by this much.
_PART = 320
_CLEARLY = 0.02
# The sum of the absolute differences. That of a disc or a streak is over 0.3.
_NEARLY_GAUSSIAN = 0.15


class Blurring(NamedTuple):
    # One for all channels or one for each, along a first axis. None if no blur was found.
    kernel: Tensor | None
    # Those of its family, if they were estimated.
    numbers: Mapping[str, float] = MappingProxyType({})
    # Whether it is the user's own array, which may be the wrong way round.
    is_free_form: bool = False
    # The noise level that stands for the errors of a kernel that was found.
    error: float = 0.0
    notes: tuple[str, ...] = ()


def named_kernels(options: TaskOptions) -> tuple[Kernels, str, list[float]]:
    kernels, family, numbers = described(options.kernel, options.volume)
    if options.estimate and (family in ("", "box") or kernels.values.ndim == 4):
        raise ValueError(Note("{estimate:True} needs {kernel:gaussian:SIGMA}, disc:RADIUS or motion:LENGTH"))
    return kernels, family, numbers


def is_gaussian(kernel: Tensor) -> bool:
    """Whether a kernel `(h, w)` is nearly the Gaussian with its own mean and covariance."""
    places = torch.from_numpy(np.indices(kernel.shape)).flatten(1).to(kernel)
    weights = kernel.flatten().clamp(min=0)
    offsets = places - places @ weights[:, None] / weights.sum()
    # A little width, so that a line has an inverse.
    covariance = torch.cov(places, correction=0, aweights=weights) + torch.eye(2).to(kernel) / 100
    gaussian = (-(offsets * torch.linalg.solve(covariance, offsets)).sum(0) / 2).softmax(0)
    return bool((gaussian - kernel.flatten()).abs().sum() < _NEARLY_GAUSSIAN)


def _estimated(pieces: Tensor, family: str, guess: float) -> dict[str, float]:
    size = kernel_size(family, FAR_REACH * guess)
    sample = mirrored_into_gaps(pieces).reshape(1, -1, *pieces.shape[-2:])
    start = sample.new_tensor(guess)
    if family != "motion":
        width = estimate_width(sample, family, start, size, FAR_REACH, is_guess=True).width
        return {"radius" if family == "disc" else "width": float(width)}
    found = estimate_motion(sample, start, size)
    assert found.angle is not None
    return {"length": float(found.width), "angle": float(found.angle)}


def given_blur(page: Array, options: TaskOptions, source: Source, channel: int, is_linear: bool = False) -> Blurring:
    kernels, family, numbers = named_kernels(options)
    values, notes, *_ = kernels.on_grid(source.voxel, source.unit)
    if options.estimate:
        pieces = excerpts(page, options.spatial_dims)[:, 0].to(options.device) / source.scale
        found = _estimated(decoded(pieces) if is_linear else pieces, family, numbers[0])
        return Blurring(FAMILIES[family](*found.values())[None], found)
    if values.ndim == 4 and page.shape[2] == 1:
        raise ValueError("the kernel is 3-D, but the image has no depth; if one axis is, call it Z in --axes")
    if page.shape[-2] == 1 and family:
        # A signal is a picture of one row.
        values = values.sum(-2, keepdim=True)
    if len(values) in (1, page.shape[1]):
        return Blurring(values, is_free_form=not family, notes=notes)
    if len(values) == source.channels:
        return Blurring(values[channel, None], notes=notes)
    if len(values) == 3 and page.shape[1] == source.channels == 1:
        note = "the picture is grey, so the kernel's colours were averaged"
        return Blurring(values.mean(0, keepdim=True), notes=(*notes, note))
    template = (
        "there are {kernels} kernels, but it has {channels} channels; give one kernel or one for each channel, "
        "and name the channels C in --axes; a 3-D kernel needs {volume:True}"
    )
    raise ValueError(Note(template, kernels=len(values), channels=max(page.shape[1], source.channels)))


def found_blur(
    page: Array, options: TaskOptions, source: Source, impulses: Impulses, is_linear: bool = False
) -> Blurring:
    if not isinstance(page, Tensor):
        raise ValueError("a store goes block by block, so it needs --kernel; find one in a crop with --save-kernel")
    if page.is_complex() or min(page.shape[2:]) < LEAST_SIDE:
        template = "a blur can be found only in a real picture of {side} pixels a side; give {kernel}"
        raise ValueError(Note(template, side=LEAST_SIDE))
    size = options.kernel_size
    if size is not None and 2 * size > min(page.shape[2:]):
        template = "a kernel of {size} pixels cannot be found in so small a picture; lower {kernel_size}"
        raise ValueError(Note(template, size=size))
    whole = mirrored_into_gaps(impulses.removed(page)).to(options.device, torch.float32) / source.scale
    found = shake_of(
        decoded(whole) if is_linear else whole,
        page.isfinite().to(options.device),
        size and int(size),
        insists=size is not None,
    )
    if not found.is_blurred:
        return Blurring(None, notes=(Note(NO_BLUR + "; {kernel_size} insists on finding one, and {kernel} names one"),))
    doubt = Note(
        "the blur that was found is uncertain, so look for echoes; a larger {kernel_size} or {sigma} may cure them"
    )
    error = KERNEL_ERROR * float(whole.std()) * source.scale
    return Blurring(found.kernel[0].cpu(), error=error, notes=(doubt,) if found.is_doubtful else ())


class KernelEvidence(NamedTuple):
    """Grey parts of a picture whose range is 1, by which a kernel is judged."""

    grey: Tensor
    known: Tensor
    level: float

    @staticmethod
    def of(
        page: Array, kernel: Tensor, impulses: Impulses, black: float, span: float, level: float, is_linear: bool
    ) -> "KernelEvidence | None":
        """The evidence in a page, or None if the page cannot tell."""
        side = max(kernel.shape[1:]) | 1
        is_picture = (
            page.ndim == 4 and not dtype_of(page).is_complex and min(page.shape[2:]) >= max(LEAST_SIDE, 2 * side)
        )
        if not is_picture or span == 0 or len(kernel) > 1:
            return None
        pieces = impulses.removed(excerpts(page, 2, {2: Sampling(max(_PART, 4 * side), 2)})[:, 0])
        values = mirrored_into_gaps(pieces).float()
        scaled = (values - black) / span
        if is_linear:
            scaled, level = decoded(values), level * span * float(slope(values).square().mean().sqrt())
        grey, known = (x.transpose(0, 1) for x in grey_and_known(scaled, pieces.isfinite()))
        return KernelEvidence(grey, known, level)

    def prefers_turned(self, kernel: Tensor) -> bool:
        parts, noise = normalised(self.grey, self.grey.new_full((1,), self.level))
        given, turned = costs(parts, self.known, noise, [x[None, None] for x in (kernel, kernel.flip(0, 1))], True)[0]
        return bool(turned < given - _CLEARLY)

    def noise_factor(self, kernel: Tensor) -> float:
        """The factor on the noise level that covers the kernel's error."""
        # It loads much of SciPy, which `import tvtorch` should not wait for.
        from ...solvers.blind.allowance import noise_factor

        return noise_factor(self.grey[0], self.known[0], self.level, kernel)
