"""Image quality, one value per sample.

Inputs are `(B, C, ...)` batches, or a single `(C, H, W)` or `(H, W)` image; the result has shape `(B,)`.

NumPy arrays are one image each, and give a float. Integers are divided by the largest value of their type, unless you
give their `data_range`. `psnr` and `snr` leave out what is masked.
"""

from typing import Any, overload

import numpy as np
import torch
from torch import Tensor

from ._utils.arrays import refuse_channel_axis, to_batch
from ._utils.checks import floating
from ._utils.devices import wide
from ._utils.tensors import per_sample, sample_mean, squared

__all__ = ["psnr", "snr", "ssim"]

# The side of the windows of Wang et al. (2004).
_WINDOW = 11


def _are_tensors(*images: object) -> bool:
    return all(isinstance(image, Tensor) for image in images)


def _of_arrays(image: Any, reference: Any, data_range: float = 1.0) -> list[np.ndarray]:
    arrays = [np.asanyarray(x.numpy(force=True) if isinstance(x, Tensor) else x) for x in (image, reference)]
    if arrays[0].shape != arrays[1].shape:
        raise ValueError(f"image has shape {arrays[0].shape} but reference {arrays[1].shape}")
    return [x.astype(float) if data_range != 1 and x.dtype.kind in "iu" else x for x in arrays]


def _unmasked(image: np.ndarray, reference: np.ndarray) -> list[Tensor]:
    is_seen = ~(np.ma.getmaskarray(image) | np.ma.getmaskarray(reference))
    return [to_batch(np.asarray(x)[is_seen], None) for x in (image, reference)]


def _batches(image: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
    if floating("image", image).shape != floating("reference", reference).shape:
        raise ValueError(f"image has shape {tuple(image.shape)} but reference {tuple(reference.shape)}")
    dtype = torch.promote_types(torch.result_type(image, reference), torch.float32)
    lift = (None,) * (4 - image.ndim)
    return image[lift].to(dtype), reference[lift].to(dtype)


@overload
def psnr(image: Tensor, reference: Tensor, data_range: float = 1.0) -> Tensor: ...
@overload
def psnr(image: np.ndarray, reference: np.ndarray, data_range: float = 1.0) -> float: ...
def psnr(image: Any, reference: Any, data_range: float = 1.0) -> Tensor | float:
    """10 log₁₀(data_range² / mean squared error), in dB."""
    if not _are_tensors(image, reference):
        image, reference = _unmasked(*_of_arrays(image, reference, data_range))
        return float(psnr(image, reference, data_range))
    image, reference = _batches(image, reference)
    return 10 * torch.log10(data_range**2 / sample_mean(squared(image - reference)))


@overload
def snr(image: Tensor, reference: Tensor) -> Tensor: ...
@overload
def snr(image: np.ndarray, reference: np.ndarray) -> float: ...
def snr(image: Any, reference: Any) -> Tensor | float:
    """10 log₁₀(variance of the reference / mean squared error), in dB."""
    if not _are_tensors(image, reference):
        return float(snr(*_unmasked(*_of_arrays(image, reference))))
    image, reference = _batches(image, reference)
    variance = sample_mean(squared(reference - per_sample(sample_mean(reference), reference)))
    return 10 * torch.log10(variance / sample_mean(squared(image - reference)))


@overload
def ssim(image: Tensor, reference: Tensor, data_range: float = 1.0, *, channel_axis: int | None = None) -> Tensor: ...
@overload
def ssim(
    image: np.ndarray, reference: np.ndarray, data_range: float = 1.0, *, channel_axis: int | None = None
) -> float: ...
def ssim(image: Any, reference: Any, data_range: float = 1.0, *, channel_axis: int | None = None) -> Tensor | float:
    """Structural similarity (Wang et al., 2004) of 2-D images, over 11×11 Gaussian windows inside them.

    Complex images are compared by their magnitudes, as is usual in MRI. `channel_axis` is that of an array's colours.
    """
    if not _are_tensors(image, reference):
        image, reference = (to_batch(x, channel_axis) for x in _of_arrays(image, reference, data_range))
        if image.ndim != 4 or image.isnan().any() or reference.isnan().any():
            raise ValueError("ssim needs 2-D images without gaps; name the colour axis with channel_axis=")
        return float(ssim(image, reference, data_range))
    refuse_channel_axis(channel_axis)
    image, reference = _batches(image, reference)
    if image.is_complex():
        image, reference = image.abs(), reference.abs()
    if image.ndim != 4 or min(image.shape[2:]) < _WINDOW:
        raise ValueError(f"ssim needs 2-D images of at least 11×11 pixels, got shape {tuple(image.shape)}")
    from kornia.metrics import ssim as ssim_map

    # Variances are small differences of large squares, so they need double precision.
    x, y = (wide(values) / data_range for values in (image, reference))
    return sample_mean(ssim_map(x, y, _WINDOW, eps=0.0, padding="valid")).to(image.dtype)
