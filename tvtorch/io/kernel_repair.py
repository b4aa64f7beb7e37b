"""Blur kernels as people measure and store them: on a camera's offset, or with their centre in the corner."""

import numpy as np
import scipy
import torch
from torch import Tensor

from .._utils.tensors import MEDIAN_ABSOLUTE

# A kernel needs this many entries along an axis to have a frame that is apart from its middle.
_LEAST_SIDE = 5
_LEAST_SIDE_WITH_PEDESTAL = 7
# Along an axis that wraps, both ends hold at least this share of the peak, and the middle third at most this much.
_LEAST_AT_ENDS = 0.02
_MOST_IN_MIDDLE = 0.1
_COMPACT = 0.8
# A pedestal matters if it is this share of the kernel's sum.
_LEAST_PEDESTAL = 0.02
# It is flat: the frame varies by at most this many times its noise, or by this share of its level.
_FLAT_IN_NOISE = 1.5
_FLAT_IN_LEVEL = 0.01
# A frame that is not flat is named if it stands at this share of the sum, unless the kernel is nearly uniform.
_SUSPECT_PEDESTAL = 0.5
_LEAST_PEAK = 3.0
# A kernel that is merely cut short rises by more than this factor from its frame to the next ring.
_LEVEL_FRAME = 1.2
# A bead is the part of its picture that rises this many deviations above the pedestal, once smoothed.
_SIGNIFICANT = 3.0
# Entries whose sum is this share of the whole are not worth the time that they cost.
_NEGLIGIBLE = 1e-6
# A centre of mass is named if it lies further from the middle than this share of the side, and two pixels.
_FAR_OFF = 0.25


def _profile(kernel: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(kernel, axis, 0).reshape(kernel.shape[axis], -1).sum(1)


def _wraps(kernel: np.ndarray, axis: int) -> bool:
    profile = _profile(kernel, axis)
    profile = profile - profile.min()
    third = len(profile) // 3
    if len(profile) < _LEAST_SIDE or profile.max() == 0:
        return False
    # A kernel as thin as one pixel along this axis has nothing at the far end.
    has_ends = min(profile[0], profile[-1]) > _LEAST_AT_ENDS * profile.max() or profile.argmax() == 0
    return bool(has_ends and profile[third + 1 : -third - 1].sum() <= _MOST_IN_MIDDLE * profile.sum() / 3)


def _is_compact(kernel: np.ndarray) -> bool:
    """Whether the middle half of each axis holds nearly all that rises above the floor, as it does not for a ring."""
    light = (kernel - np.median(kernel)).clip(min=0) ** 2
    return bool(light[tuple(slice(n // 4, n - n // 4) for n in kernel.shape)].sum() > _COMPACT * light.sum())


def _frame(kernel: np.ndarray, depth: int) -> np.ndarray:
    """The entries that lie `depth` from the nearest border, along the axes that are long enough to have one."""
    index = np.indices(kernel.shape)
    long_axes = [axis for axis, n in enumerate(kernel.shape) if n >= _LEAST_SIDE_WITH_PEDESTAL]
    distances = [np.minimum(index[axis], kernel.shape[axis] - 1 - index[axis]) for axis in long_axes]
    return kernel[np.minimum.reduce(distances) == depth]


def _without_pedestal(kernel: np.ndarray) -> tuple[np.ndarray, str | None]:
    if max(kernel.shape) < _LEAST_SIDE_WITH_PEDESTAL:
        return kernel, None
    outer, inner = _frame(kernel, 0), _frame(kernel, 1)
    level = float(np.median(outer))
    share = level * kernel.size / kernel.sum()
    if share < _LEAST_PEDESTAL or len(outer) < _LEAST_SIDE:
        return kernel, None
    noise = float(np.median(np.abs(np.diff(outer)))) / (MEDIAN_ABSOLUTE * 2**0.5)
    spread = max(float(np.median(np.abs(frame - level))) for frame in (outer, inner)) / MEDIAN_ABSOLUTE
    has_peak = kernel.max() - level > max(2 * _SIGNIFICANT * noise, 5 * _FLAT_IN_LEVEL * level)
    if not (has_peak and spread <= max(_FLAT_IN_NOISE * noise, _FLAT_IN_LEVEL * level)):
        is_level = float(np.median(inner)) < _LEVEL_FRAME * level
        is_suspect = share > _SUSPECT_PEDESTAL and kernel.max() > _LEAST_PEAK * level and is_level
        note = f"the kernel's frame is not dark, but {share:.0%} of its sum; if that is a pedestal, subtract it"
        return kernel, note if is_suspect else None
    bead = kernel - level
    smooth = scipy.ndimage.uniform_filter(bead, [min(n, 3) for n in kernel.shape], mode="nearest")
    threshold = _SIGNIFICANT * noise / np.prod([min(n, 3) for n in kernel.shape]) ** 0.5
    labels, _ = scipy.ndimage.label(smooth > threshold, np.ones((3,) * kernel.ndim))
    # Noise reaches the threshold here and there, but not twice it.
    is_lit = np.isin(labels, labels[(smooth > 2 * threshold) | (bead == bead.max())]) & (labels > 0)
    bead = np.where(is_lit, bead, 0).clip(min=0)
    note = f"the kernel stood on a pedestal that was {min(share, 1):.0%} of its sum, which was removed"
    return _about(bead, np.round(scipy.ndimage.center_of_mass(bead)).astype(int)), note


def _about(kernel: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The least part of odd sides around `centre` that holds all of `kernel`."""
    for axis, middle in enumerate(centre):
        profile = _profile(np.abs(kernel), axis)
        reach = int(np.abs(np.flatnonzero(profile > _NEGLIGIBLE * profile.sum() / len(profile)) - middle).max())
        widths = [(reach, reach) if other == axis else (0, 0) for other in range(kernel.ndim)]
        kernel = np.pad(kernel, widths).take(range(middle, middle + 2 * reach + 1), axis)
    return kernel


def conditioned(kernel: Tensor) -> tuple[Tensor, list[str]]:
    """The blur that one channel's stored kernel stands for, and notes on what was changed or is in doubt."""
    values = kernel.double().numpy()
    notes = []
    wrapping = [axis for axis in range(values.ndim) if _wraps(values, axis)]
    plane = [axis for axis in range(values.ndim)[-2:] if values.shape[axis] >= _LEAST_SIDE]
    is_in_corner = bool(plane) and set(plane) <= set(wrapping) and _is_compact(np.fft.fftshift(values, wrapping))
    if is_in_corner:
        values = np.fft.fftshift(values, wrapping)
        notes.append("the kernel had its centre in the corner, as for an FFT, and was centred")
    values, note = _without_pedestal(values)
    notes += [note] if note else []
    middle = np.array(values.shape) // 2
    if is_in_corner:
        values = _about(values, middle)
    elif (values >= 0).all():
        offset = np.abs(np.array(scipy.ndimage.center_of_mass(values)) - middle)
        if (offset > np.maximum(_FAR_OFF * np.array(values.shape), 2)).any():
            notes.append(
                f"the kernel lies {offset.max():.0f} pixels off its middle, so the result is shifted; centre it"
            )
    return torch.from_numpy(np.ascontiguousarray(values)), notes
