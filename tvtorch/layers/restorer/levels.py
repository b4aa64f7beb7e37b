"""The noise level and the scale of a problem, from tensor operations alone, so that no device waits for the host."""

import torch
from torch import Tensor
from torch.nn import functional

from ..._utils.tensors import per_sample, rows, safe_divide, sample_mean, sample_sum, squared, tiny
from ...operators.base import noise_like
from ...operators.sampling import block_mean
from ...problems.observation import Observation
from ...prox.norms import safe_root

_MOST_VALUES = 20_000
# The scale leaves out this share of the values at each end, so a highlight or a hot pixel does not change it.
_TAIL = 0.02
# A flat image has this share of its value as its scale, which is far above rounding.
_LEAST_SCALE = 1e-4
_BLOCK = 16
# The noise is read in this share of the blocks, the calmest. In noise alone, they lie this many deviations below the
# mean.
_CALM = 0.3
_CALM_DEVIATIONS = 1.16
# The responses of a second difference along one axis overlap, so this many count as one.
_OVERLAP = 70 / 36
# Second differences are used if this share of the measurements has the neighbours that they need.
_LEAST_WHOLE = 0.07
# Measurements that are as rough as they are large, such as random projections, hide their noise. It is then taken
# to be this share of them, which on training photographs is within 0.5 dB of the best guess for noise of 0.3% to 6%.
_ROUGH = 0.5
_ASSUMED_NOISE = 0.03
# Below this mean count, the root of counts does not have an even variance. Nor does it in this share of the mean.
_FEW_PHOTONS = 3.0
_LEAST_LIGHT = 0.01
_LEAST_GAIN = 1.6
# The share of the measurements that is held out, of those with at most this many times the mean power.
_HELD_OUT = 0.1
_STRONG = 4.0
# Errors below this share of the variance that was read count alike. Chosen on scans of training photographs.
_NEGLIGIBLE = 0.3


def scale_of(image: Tensor) -> Tensor:
    """The spread of each sample's values."""
    values = rows(image.abs() if image.is_complex() else image)
    ordered = values[:, :: values.shape[1] // _MOST_VALUES | 1].sort(1).values
    tail = int(_TAIL * ordered.shape[1])
    spread = ordered[:, -1 - tail] - ordered[:, tail]
    # A few points on an empty ground are all in the tail.
    spread = torch.where(spread > 0, spread, values.amax(1) - values.amin(1))
    return torch.maximum(spread, _LEAST_SCALE * ordered[:, ordered.shape[1] // 2].abs())


def _calm_variance(power: Tensor, known: Tensor, overlap: float) -> Tensor:
    """For each sample, the mean of `power` in the calmest blocks, corrected for having picked them."""
    sums, counts = (rows(block_mean(x, _BLOCK, 2)) * _BLOCK**2 for x in (power * known, known))
    is_read = counts >= counts.amax(1, keepdim=True).clamp(min=1) / 2
    variances = safe_divide(sums, counts)
    ordered = torch.where(is_read, variances, variances.amax(1, keepdim=True)).sort(1).values
    blocks = is_read.sum(1).to(power.dtype).clamp(min=1)
    calm = (_CALM * blocks).ceil()
    is_calm = torch.arange(ordered.shape[1], device=power.device) < calm[:, None]
    freedom = ((counts * is_read).sum(1) / blocks / overlap).clamp(min=1)
    shortfall = _CALM_DEVIATIONS * (2 / freedom).sqrt() * (1 - calm / blocks) / (1 - _CALM)
    return (ordered * is_calm).sum(1) / calm / (1 - shortfall).clamp(min=0.4)


def _square_sum(x: Tensor) -> Tensor:
    padded = functional.pad(x, (1, 1, 1, 1))
    columns = padded[..., :-2, :] + padded[..., 1:-1, :] + padded[..., 2:, :]
    return columns[..., :-2] + columns[..., 1:-1] + columns[..., 2:]


def _second_differences(data: Tensor, known: Tensor, axes: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The variance that they show, and the share of the measurements at which all that they need is known."""
    whole = known
    axes = tuple(axis for axis in axes if data.shape[axis] > 2)
    for axis in axes:
        length = data.shape[axis] - 2
        data = data.diff(n=2, dim=axis) / 6**0.5
        whole = whole.narrow(axis, 0, length) * whole.narrow(axis, 1, length) * whole.narrow(axis, 2, length)
    share = safe_divide(sample_mean(whole), sample_mean(known))
    return _calm_variance(squared(data), whole, _OVERLAP ** len(axes)) * float(bool(axes)), share


def _as_planes(x: Tensor) -> Tensor:
    return x.reshape(x.shape[0], -1, *x.shape[2:][-2:]) if x.ndim > 3 else x.reshape(x.shape[0], -1, 1, x.shape[-1])


def noise_of(data: Tensor, known: Tensor, is_picture: bool) -> Tensor:
    """The deviation of the white noise in each sample of `data`, of which only the entries that are `known` count."""
    data, known = _as_planes(data), _as_planes(known)
    sigma = _finest_level(data, known)
    if is_picture:
        return sigma
    # Channel by channel, since a faint one, or the difference of two, is calmer than the rest without being smooth.
    apart = _finest_level(data.flatten(0, 1)[:, None], known.flatten(0, 1)[:, None]) if data.shape[1] == 3 else sigma
    roughness = safe_root(apart.view(len(sigma), -1).square().mean(1))
    size = safe_root(safe_divide(sample_mean(squared(data)), sample_mean(known)))
    return torch.where(roughness > _ROUGH * size, _ASSUMED_NOISE * size, sigma)


def _finest_level(data: Tensor, known: Tensor) -> Tensor:
    if data.shape[1] == 3:
        # Fine detail nearly cancels in the differences between colours, and white noise does not.
        data = torch.cat([data, data.diff(dim=1) / 2**0.5], 1)
        known = torch.cat([known, known[:, 1:] * known[:, :-1]], 1)
    # Among scattered holes, each measurement can still be compared with those of its neighbours that are known.
    others = _square_sum(known) - known
    surprise = data - (_square_sum(data * known) - data) / others.clamp(min=1)
    variance = _calm_variance(squared(surprise) * others / (others + 1), known * (others > 0), _OVERLAP)
    # Less of the scene is left in differences along one axis, and still less along both.
    for axes in ((3,), (2, 3)):
        finer, share = _second_differences(data, known, axes)
        variance = torch.where(share >= _LEAST_WHOLE, finer, variance)
    return safe_root(variance)


def held_out(data: Tensor, known: Tensor, dims: int) -> Tensor:
    """1 at a fixed, scattered share of the measurements, and at the same places in every channel or coil.

    The strongest are never among them. Those lie at the centre of k-space, and no others can predict them.
    """
    channels = tuple(range(1, max(data.ndim - dims, 2))) if data.ndim > 2 else ()
    power = squared(data).mean(channels, keepdim=True) if channels else squared(data)
    typical = per_sample(safe_divide(sample_mean(squared(data) * known), sample_mean(known)), power)
    chances = noise_like(power)
    return known * ((chances < chances.min() + _HELD_OUT) & (power <= _STRONG * typical))


def prediction_error(residual: Tensor, hidden: Tensor, reading: Tensor) -> Tensor:
    """Each sample's negative log-likelihood, up to a constant.

    Its tails are heavy, or a few strong measurements would outvote the many that show the noise.
    """
    floor = _NEGLIGIBLE * reading**2 + tiny(reading)
    return sample_sum(hidden * (squared(residual) + per_sample(floor, residual)).log())


def measured_noise(observation: Observation) -> Tensor:
    operator = observation.operator
    ones = torch.ones_like(observation.data.real)
    known = ones if operator is None else operator.zero_unmeasured(ones)
    known = known if observation.weight is None else known * (observation.weight > 0)
    return noise_of(observation.data, known, observation.is_picture)


def gain_of(counts: Tensor, known: Tensor, is_picture: bool) -> Tensor:
    """For each sample, the variance of counts over their expectation: the value of one photon."""
    counts, known = (_as_planes(x) for x in (counts * known, known))
    mean = safe_divide(sample_mean(counts), sample_mean(known))
    local = safe_divide(_square_sum(counts), _square_sum(known))
    # Where photons are few, the calmest blocks are the emptiest. But the scene then hardly shows beside the noise.
    others = _square_sum(known) - known
    surprise = counts - (_square_sum(counts) - counts) / others.clamp(min=1)
    overall = safe_divide(sample_mean(surprise**2 * others / (others + 1) * known), sample_mean(counts))
    steady = counts.clamp(min=0) + per_sample(_LEAST_LIGHT * mean + tiny(mean) ** 0.5, counts)
    is_lit = (local > per_sample(_LEAST_LIGHT * mean, counts)) * known
    calm = noise_of(2 * steady.sqrt(), is_lit, True) ** 2
    gain = torch.where(mean < _FEW_PHOTONS * overall, overall, calm)
    # Whole numbers are photons, unless they vary far more, as those of a camera with a gain do.
    are_whole = (rows(counts) == rows(counts).round()).all(1) & (mean > 0)
    return torch.where(are_whole & ((gain < _LEAST_GAIN) | (not is_picture)) & (gain > 1 / _LEAST_GAIN**2), 1, gain)


def noise_in_image(observation: Observation) -> Tensor:
    """The data's noise level over ‖A‖, which is in the image's units."""
    gain = 1.0 if observation.operator is None else observation.operator.squared_norm(observation.start)
    return measured_noise(observation) / (gain + tiny(observation.start)) ** 0.5
