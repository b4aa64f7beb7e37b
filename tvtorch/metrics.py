"""Image quality, one value per sample.

Inputs are `(B, C, ...)` batches, or a single `(C, H, W)` or `(H, W)` image; the result has shape `(B,)`.
"""

import torch
from torch import Tensor

from ._utils.checks import floating
from ._utils.tensors import per_sample, sample_mean, squared

__all__ = ["psnr", "snr", "ssim"]


def _batches(image: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
    if floating("image", image).shape != floating("reference", reference).shape:
        raise ValueError(f"image has shape {tuple(image.shape)} but reference {tuple(reference.shape)}")
    dtype = torch.promote_types(torch.result_type(image, reference), torch.float32)
    lift = (None,) * (4 - image.ndim)
    return image[lift].to(dtype), reference[lift].to(dtype)


def psnr(image: Tensor, reference: Tensor, data_range: float = 1.0) -> Tensor:
    """10 log₁₀(data_range² / mean squared error), in dB."""
    image, reference = _batches(image, reference)
    return 10 * torch.log10(data_range**2 / sample_mean(squared(image - reference)))


def snr(image: Tensor, reference: Tensor) -> Tensor:
    """10 log₁₀(variance of the reference / mean squared error), in dB."""
    image, reference = _batches(image, reference)
    variance = sample_mean(squared(reference - per_sample(sample_mean(reference), reference)))
    return 10 * torch.log10(variance / sample_mean(squared(image - reference)))


def ssim(image: Tensor, reference: Tensor, data_range: float = 1.0) -> Tensor:
    """Structural similarity (Wang et al., 2004) of 2-D images, over 11×11 Gaussian windows inside them."""
    from kornia.metrics import ssim as similarity_map

    image, reference = _batches(image, reference)
    if image.ndim != 4 or min(image.shape[2:]) < 11:
        raise ValueError(f"ssim needs 2-D images of at least 11×11 pixels, got shape {tuple(image.shape)}")
    return sample_mean(similarity_map(image, reference, 11, max_val=data_range, padding="valid"))
