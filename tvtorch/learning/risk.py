"""Estimates a denoiser's error without the clean image."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._utils.parameters import NON_NEGATIVE, Declaration, Extent
from .._utils.tensors import per_sample, sample_dot, sample_mean, squared


def sure(
    model: Callable[[Tensor], Tensor], noisy: Tensor, sigma: Tensor | float, probe: Tensor | None = None
) -> Tensor:
    """Stein's unbiased estimate of the mean squared error of `model(noisy)`, for each sample of a batch.

    It needs no clean image, only the deviation `sigma` of white Gaussian noise. The divergence is estimated
    along one random `probe` of unit variance (Ramani, Blu and Unser, 2008).
    """
    sigma = torch.as_tensor(sigma, dtype=noisy.real.dtype, device=noisy.device).flatten()
    Declaration(NON_NEGATIVE, Extent.SAMPLE, of_model=True).check("sigma", sigma)
    probe = torch.randn_like(noisy) if probe is None else probe
    restored = model(noisy)
    nudge = 0.02 * sigma
    response = sample_dot(probe, model(noisy + per_sample(nudge, noisy) * probe) - restored) / noisy[0].numel()
    # Measuring against the probe's own energy cancels most of its randomness.
    divergence = response / (nudge.clamp(min=1e-20) * sample_mean(squared(probe)))
    return sample_mean(squared(restored - noisy)) + sigma**2 * (2 * divergence - 1)
