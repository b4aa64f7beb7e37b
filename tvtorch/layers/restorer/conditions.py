"""What the stages of `Restorer` know of a problem besides its data."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import per_sample, rows, safe_divide, sample_dot, sample_mean
from ...learned.restorer import TRAITS
from ...operators.base import noise_like
from ...problems.observation import Observation


def traits_like(x: Tensor, **given: Tensor | float) -> Tensor:
    """The `TRAITS` of each sample of `x`, as a row."""
    zero = x.real.new_zeros(x.shape[0])
    return torch.stack([zero + given[name] if name in given else zero for name in TRAITS], 1)


class Conditions(NamedTuple):
    """What the stages know of a problem. All fields but `coverage` hold one number per sample."""

    # ‖A‖².
    gain: Tensor
    # The noise level over ‖A‖, which is in the image's units.
    noise: Tensor
    # The spread of the image's values.
    scale: Tensor
    # 0 for denoising, else 1.
    is_inverse: Tensor
    # AᴴA applied to a flat image, over ‖A‖²: 1 where the image is measured and 0 in holes.
    coverage: Tensor
    # How much of white noise A passes, compared with a flat image: 1 for a mask, little for a wide blur.
    bandwidth: Tensor
    # 1 if A keeps a component wholly or not at all, as sampling does, and less if it weakens some, as a blur does.
    flatness: Tensor

    @staticmethod
    def of(observation: Observation, sigma: Tensor, scale: Tensor) -> "Conditions":
        start = observation.start
        operator = observation.operator
        one = start.real.new_ones(start.shape[0])
        if operator is None:
            return Conditions(one, sigma * one, scale * one, 0 * one, torch.ones_like(start.real), one, one)
        gain = operator.squared_norm(start) * one
        gain = torch.where(gain > 0, gain, 1)

        def gram(x: Tensor) -> Tensor:
            return operator.adjoint(operator(x)) / per_sample(gain, x)

        signs = (2 * (noise_like(start.real) > 0.2).to(start.dtype) - 1).contiguous()
        passed = gram(signs)
        first_moment = sample_dot(signs, passed) / rows(signs).shape[1]
        second_moment = sample_dot(passed, passed) / rows(signs).shape[1]
        coverage = gram(torch.ones_like(start)).real
        # An operator that misses the mean, such as a derivative, must not look like one large hole.
        coverage = coverage + per_sample((first_moment - sample_mean(coverage)).relu(), coverage)
        bandwidth = safe_divide(first_moment, sample_mean(coverage))
        flatness = safe_divide(second_moment, first_moment)
        return Conditions(gain, sigma / gain.sqrt(), scale * one, one, coverage, bandwidth, flatness)
