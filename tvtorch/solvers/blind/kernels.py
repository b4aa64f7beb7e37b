"""The kernel's half of blind deblurring: fitting it to sharp edges, and tidying it. Kernels are `(B, 1, n, n)`."""

import torch
from torch import Tensor
from torch.nn import functional

from ..._utils.tensors import per_sample, rows, sample_sum, squared
from ...operators.blur import fast_length
from ...operators.spectral import Basis

# All were tuned on photographs under synthetic shake, for pictures of the contrast that `coarse_to_fine` sets.
_RIDGE = 4.0
# Errors in the edges leave a haze around the path. An L1 penalty of this share of the peak clears most of it,
# and what is below the second share, or lies in an island with less than the third of the mass, is dropped.
_SPARSITY = 0.015
_FAINTEST = 0.015
_LEAST_ISLAND = 0.008
_ISLAND_SIDE = 5
# A later fit has this penalty instead, where the kernel is under the second share of its peak.
_SPARSITY_OFF_PATH = 0.2
_NEAR_PATH = 0.01
# A kernel contains a Gaussian of such a width if a thinner one under that misses it by less than this share.
_SOFTNESSES = (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
_MOST_MISFIT = 0.06
_THINNING_STEPS = 60
# The share of the rough kernel in a mix, and the power of its mass on the refined path that this is multiplied by.
_OF_ROUGH = 0.45
_SHARPNESS = 4
# In a kernel that is less concentrated than the first, the path counts as no higher than the second share of the mass.
_SPREAD = 0.65
_HIGHEST_PATH = 0.04


def identity(samples: int, side: int, like: Tensor) -> Tensor:
    return functional.pad(like.new_ones(samples, 1, 1, 1), (side // 2,) * 4)


def _offsets(kernel: Tensor) -> Tensor:
    return torch.arange(kernel.shape[-1], dtype=kernel.dtype, device=kernel.device) - kernel.shape[-1] // 2


def _peak(kernel: Tensor) -> Tensor:
    return per_sample(rows(kernel).amax(1), kernel)


def concentration(kernel: Tensor) -> Tensor:
    """The largest share of the mass that lies within 3×3 pixels."""
    return rows(functional.avg_pool2d(kernel, 3, 1, 1, divisor_override=1)).amax(1) / sample_sum(kernel)


def _path_level(kernel: Tensor) -> Tensor:
    """The peak, unless the camera only rested there, which would make the rest of its path look like haze."""
    capped = torch.minimum(_peak(kernel), _HIGHEST_PATH * per_sample(sample_sum(kernel), kernel))
    return torch.where(per_sample(concentration(kernel) < _SPREAD, kernel), capped, _peak(kernel))


def _normalised(kernel: Tensor) -> Tensor:
    """A picture without edges gives an empty kernel, which becomes the identity."""
    mass = per_sample(sample_sum(kernel), kernel)
    return torch.where(mass > 0, kernel / mass.clamp(min=1e-20), identity(1, kernel.shape[-1], kernel))


def _resampled(kernel: Tensor, row_places: Tensor, column_places: Tensor) -> Tensor:
    """The kernel's values at these offsets from its centre, by linear interpolation."""
    down, across = ((1 - (places[..., None] - _offsets(kernel)).abs()).relu() for places in (row_places, column_places))
    return _normalised(down @ kernel @ across.mT)


def enlarged(kernel: Tensor, side: int, factor: float) -> Tensor:
    places = _offsets(kernel.new_empty(side)) / factor
    return _resampled(kernel, places, places)


def centred(kernel: Tensor) -> Tensor:
    """Moved by whole pixels, so that its centre of mass is in the middle. A shift cannot be told from the data."""
    offsets = _offsets(kernel)
    shifts = ((kernel.sum(axis) * offsets).sum(2, keepdim=True).round() for axis in (3, 2))
    return _resampled(kernel, *(offsets + shift for shift in shifts))


def _around_origin(correlation: Tensor, radius: int) -> Tensor:
    return correlation.roll((radius, radius), (2, 3))[..., : 2 * radius + 1, : 2 * radius + 1]


def _least_squares(
    kernel: Tensor, power: Tensor, cross: Tensor, basis: Basis, shares: Tensor | float, steps: int
) -> Tensor:
    """Steps of FISTA from `kernel` towards the k ≥ 0 that minimises ‖k ∗ x − y‖² + Σ sparsity·k.

    `power` and `cross` are the spectra |X|² and X*Y. Only their correlations within the kernel's reach matter, so each
    step is a small convolution. The sparsity is these `shares` of what would erase the path.
    """
    side = kernel.shape[-1]
    grid = (fast_length(2 * side - 1),) * 2
    own = _around_origin(basis.inverse(power.to(cross.dtype)), side - 1)
    own = functional.pad(own, (0, grid[0] - own.shape[-1]) * 2).roll((1 - side, 1 - side), (2, 3))
    curvature = torch.fft.rfft2(own).real
    target = _around_origin(basis.inverse(cross), side // 2)
    target = target - shares * curvature.mean((2, 3), keepdim=True) * _path_level(kernel)
    length = 1 / _peak(curvature).clamp(min=1e-20)
    ahead = kernel
    for step in range(steps):
        slope = torch.fft.irfft2(torch.fft.rfft2(ahead, grid) * curvature, grid)[..., :side, :side] - target
        kernel, previous = (ahead - length * slope).relu(), kernel
        ahead = kernel + step / (step + 3) * (kernel - previous)
    return kernel


def fitted(kernel: Tensor, sharp: Tensor, blurred: Tensor, basis: Basis, steps: int) -> Tensor:
    """To the spectra of `sharp` and `blurred` derivatives, and cleared of haze."""
    power, cross = (x.sum(1, keepdim=True) for x in (squared(sharp), sharp.conj() * blurred))
    kernel = _least_squares(kernel, power + _RIDGE, cross, basis, _SPARSITY, steps)
    kernel = kernel * (kernel > _FAINTEST * _path_level(kernel))
    nearby = functional.avg_pool2d(kernel, _ISLAND_SIDE, 1, _ISLAND_SIDE // 2, divisor_override=1)
    return _normalised(kernel * (nearby > _LEAST_ISLAND * per_sample(sample_sum(kernel), kernel)))


def refitted(kernel: Tensor, power: Tensor, cross: Tensor, basis: Basis, steps: int) -> Tensor:
    """Free along the path that it has, where a penalty would thin it, and held to zero away from that."""
    nearness = functional.avg_pool2d(kernel, 3, 1, 1) / (_NEAR_PATH * _path_level(kernel))
    return _normalised(_least_squares(kernel, power, cross, basis, _SPARSITY_OFF_PATH / (1 + nearness**2), steps))


def thinned(kernel: Tensor) -> Tensor:
    """The kernel without the widest Gaussian in it. A shake is a thin path, so that is the scene's own."""
    side = kernel.shape[-1]
    wide = functional.pad(kernel, (0, fast_length(2 * side) - side) * 2)
    basis = Basis("periodic", wide, 2)
    spectrum, found = basis.forward(wide.roll((-(side // 2),) * 2, (2, 3))), kernel
    for width in _SOFTNESSES:
        softness = torch.exp(-(width**2) / 2 * basis.laplacian()).expand(spectrum.shape)
        path = _least_squares(found, softness**2, softness * spectrum, basis, 0.0, _THINNING_STEPS)
        again = basis.filter(functional.pad(path, (0, wide.shape[-1] - side) * 2), softness)
        fits = sample_sum((again - wide) ** 2) < _MOST_MISFIT**2 * sample_sum(kernel**2)
        found = torch.where(per_sample(fits, kernel), path, found)
    return _normalised(found)


def merged(rough: Tensor, refined: Tensor) -> Tensor:
    """The two err in different ways, so a mix is better than either. That leaves out the haze that has been cleared."""
    is_near = functional.avg_pool2d(refined, 3, 1, 1) > _NEAR_PATH * _path_level(refined)
    agreement = per_sample(sample_sum(rough * is_near), rough)
    return centred(torch.lerp(refined, _normalised(rough * is_near), _OF_ROUGH * agreement**_SHARPNESS))


def framed(kernel: Tensor, side: int) -> Tensor:
    """Padded or cut to an odd `side`."""
    return _normalised(functional.pad(kernel, ((side - kernel.shape[-1]) // 2,) * 4))
