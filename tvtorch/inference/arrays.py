"""Denoising NumPy arrays, by scikit-image's conventions."""

from typing import Any

import numpy as np
import torch

from .._utils.arrays import Array
from ..layers.restorer.layer import Restorer
from ..modeling.layer import Layer
from .denoiser import LEARNED, MODELS, Denoiser, ModelName, best_for_pictures
from .prepare.missing import masked_like, mirrored_into_gaps
from .restore.jpeg import without_blocks
from .restore.prior import LARGEST_VOLUME, steps_for

# The learned model needs a block of this side to see the noise in.
LEAST_LEARNED_SIDE = 8


def _as_float(array: np.ndarray) -> np.ndarray:
    """As `skimage.util.img_as_float`, but half precision becomes single."""
    if array.dtype.kind in "ui":
        return np.maximum(array / np.iinfo(array.dtype).max, -1.0)
    if array.dtype.kind not in "bfc":
        raise TypeError(f"the image must hold numbers, got dtype {array.dtype}")
    is_single = array.dtype.kind != "b" and array.real.dtype.itemsize <= 4
    real, both = (np.float32, np.complex64) if is_single else (np.float64, np.complex128)
    return array.astype(both if array.dtype.kind == "c" else real)


def denoise(
    image: Array,
    model: ModelName | Layer | Denoiser | None = None,
    *,
    weight: float | None = None,
    sigma: float | None = None,
    channel_axis: int | None = None,
    series: bool = False,
    **options: Any,
) -> np.ndarray:
    """Denoise a signal, picture or volume, and return an array of its shape.

    As in scikit-image, every axis is space unless `channel_axis` names it, integers are divided by the largest value
    of their type, and the result is floating point on that scale. float32 stays float32. NaN and masked pixels affect
    nothing, and come back as they were: a masked array gives a masked array. The learned model also removes the
    blocks of a picture that has been through JPEG.

    Args:
        image: anything that `numpy.asarray` takes, with one to three spatial axes.
        model: a name that `Denoiser` takes, a `Denoiser`, or a layer, which runs with its own weight unless you give
            `weight` or `sigma`. By default `"learned"` for grey and colour pictures and for volumes of up to
            33 million voxels, without a `weight`, and else `"tv"`.
        weight: the model's weight. By default it is found from the image.
        sigma: the noise's standard deviation, on the result's scale. By default it is measured.
        channel_axis: the axis of the colour channels, such as -1 for `(H, W, 3)`.
        series: whether the first axis, or else `channel_axis`, counts frames or bands that are restored together.
        **options: for a model given by name, or `impulses` and `noise` as for `Denoiser`.

    Examples:
        >>> import numpy as np
        >>> denoise(np.array([0, 255], np.uint8), weight=0.1)
        array([0.1, 0.9])
    """
    channel_axis = 0 if series and channel_axis is None else channel_axis
    values = _as_float(np.asarray(image))
    array = np.where(image.mask, np.nan, values).astype(values.dtype) if np.ma.isMaskedArray(image) else values
    batch = array[None, None] if channel_axis is None else np.moveaxis(array, channel_axis, 0)[None]
    dims = batch.ndim - 2
    if not 1 <= dims <= 3:
        raise ValueError(f"the image has {dims} spatial axes in {array.shape}; name the colour axis with channel_axis=")
    if weight is not None and (sigma is not None or model == LEARNED or isinstance(model, Denoiser)):
        raise ValueError("weight= leaves nothing for sigma= or a learned model to choose; leave one out")
    if (series or options.get("noise") == "rician") and (weight is not None or not isinstance(model, str | None)):
        raise ValueError("series=True and noise='rician' follow the noise level; name the model, and leave out weight=")
    x = torch.from_numpy(np.ascontiguousarray(batch))
    if model is None:
        fits_learned = options.keys() <= {"impulses", "noise"}
        # Tissue is shaded, which TV would turn into steps.
        classical: ModelName = "hybrid" if options.get("noise") == "rician" else "tv"
        is_picture = dims == 2 and (series or x.shape[1] in (1, 3)) and min(x.shape[2:]) >= LEAST_LEARNED_SIDE
        is_volume = dims == 3 and x.numel() <= LARGEST_VOLUME and min(x.shape[2:]) >= LEAST_LEARNED_SIDE
        model = (
            LEARNED
            if (is_picture or is_volume) and weight is None and fits_learned and not x.is_complex()
            else classical
        )
    if model == LEARNED and sigma is None and not series and options.get("noise", "gaussian") == "gaussian":
        x = without_blocks(x, before_denoising=True).image
    if isinstance(model, str):
        options = {"spatial_dims": dims, **options, **({"series": True} if series else {})}
        if model == LEARNED and dims == 3:
            of_denoiser = {name: options.pop(name) for name in ("impulses", "noise", "series") if name in options}
            model = Denoiser(Restorer(**{"iterations": steps_for(x.numel()), **options}), **of_denoiser)
        elif model == LEARNED:
            model = best_for_pictures(**options)
        else:
            model = Denoiser(model, **options) if weight is None or model not in MODELS else MODELS[model](**options)
    elif options:
        raise ValueError(f"options {list(options)} apply to a model given by name; set them on the model itself")
    if model.spatial_dims != dims:
        raise ValueError(f"the model has spatial_dims={model.spatial_dims}, but the image {dims}; check channel_axis=")
    with torch.no_grad():
        if isinstance(model, Layer) and sigma is None:
            result = model(mirrored_into_gaps(x), **{} if weight is None else {"weight": weight})
            result = torch.where(x.isfinite(), result, x)
        else:
            result = (Denoiser(model) if isinstance(model, Layer) else model)(x, sigma)
    restored = result[0].numpy()
    restored = restored[0] if channel_axis is None else np.ascontiguousarray(np.moveaxis(restored, 0, channel_axis))
    return masked_like(image, restored)
