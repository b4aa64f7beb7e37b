"""The commands as functions."""

from collections.abc import Sequence
from os import PathLike
from typing import Any, Literal, NamedTuple, TypedDict, Unpack

import torch
from torch import Tensor

from ..io.picture import Picture
from ..modeling.layer import Layer
from .adapter import Adapter
from .denoiser import Denoiser, options_of
from .options import SEGMENTERS, Boundary, ImpulsePolicy, Light, ModelName

_WITH_REGIONS = SEGMENTERS[:2]


class ModelOptions(TypedDict, total=False):
    """Keyword arguments of `denoise`, `deblur`, `inpaint`, `upscale`, `decompose` and `segment`.

    All of them take an image in one of three forms, and return that form.

    - A NumPy array follows scikit-image: every axis is space unless `channel_axis` names it, and integers are divided
      by the largest value of their type. The result is floating point on that scale, and float32 stays float32. NaN
      and masked pixels affect nothing, and come back as they were. `(H, W, 3)` and `(H, W, 4)` are colour pictures.
    - A tensor is `(B, C, H, W)` or `(B, C, D, H, W)`, as for the layers, and is restored on its device, each sample by
      itself. It may also be `(C, H, W)`, `(H, W)`, a signal, or one picture with a `channel_axis`. No gradient flows;
      for that, use a layer.
    - A `Picture` from `io.read` brings what its file says, such as JPEG's tables or a no-data value.

    What the command would print as a note is a `RestorationWarning`. With `full_output=True` a function returns its
    result and a `Report`, or for a batch a list of them.

    Attributes:
        weight: the model's weight, on the result's scale. By default it is found from the image.
        iterations: the solver's depth.
        checkpoint: a file with the state dict of a model that you have trained.
        spacing: the voxel's size along each axis. Only the ratios matter.
        device: where to compute, such as `"cuda"`.
        progress: whether to show a bar during long work.
    """

    weight: float | None
    iterations: int | None
    checkpoint: str | PathLike | None
    spacing: Sequence[float] | Literal["header"] | None
    device: str | torch.device | None
    progress: bool


class NoiseOptions(ModelOptions, total=False):
    """Keyword arguments of `denoise`, `deblur`, `inpaint` and `upscale`, besides those of `ModelOptions`.

    Attributes:
        sigma: the noise's standard deviation, on the result's scale. By default it is measured.
        noise: `"poisson"` takes the values for counts. `denoise` also takes `"speckle"` and `"rician"`, as `Denoiser`
            does. By default the kind is measured.
        impulses: what becomes of single bright or dark pixels. `"auto"` replaces the evident defects, `"keep"` none,
            and `"remove"` all that stand out.
        nonnegative: whether to keep the result at or above zero.
    """

    sigma: float | None
    noise: Literal["gaussian", "poisson"]
    impulses: ImpulsePolicy
    nonnegative: bool


class Parts(NamedTuple):
    """What `decompose` returns. They add up to the image."""

    cartoon: Any
    texture: Any


class Segmentation(NamedTuple):
    """What `segment` returns. Both have one channel, which an array drops.

    Attributes:
        mask: true in the brighter region, or for a model without regions, on the contours.
        edges: for such a model, the strength of the contours, in [0, 1].
    """

    mask: Any
    edges: Any


def _checked(task: str, options: Any, kind: Any = NoiseOptions) -> dict[str, Any]:
    for name in options.keys() - kind.__optional_keys__:
        raise TypeError(f"{task} has no option {name!r}; for a layer's own options, pass that layer as model=")
    return options


def denoise(
    image: Any,
    model: ModelName | Layer | Denoiser | None = None,
    *,
    weight: float | None = None,
    sigma: float | None = None,
    channel_axis: int | None = None,
    series: bool = False,
    coils: int = 1,
    full_output: bool = False,
    **options: Any,
) -> Any:
    """Denoise a signal, picture or volume. The learned model also removes the blocks of JPEG.

    Args:
        image: see `ModelOptions`.
        model: a name that `Denoiser` takes, a `Denoiser`, or a layer, which runs with its own weight unless you give
            `weight` or `sigma`. By default `"learned"` for grey and colour pictures and for volumes of up to
            33 million voxels, without a `weight`, and else `"tv"`.
        weight: see `ModelOptions`. Channels are coupled; `channels="independent"` restores each by itself, as
            scikit-image does.
        sigma: see `NoiseOptions`.
        channel_axis: the axis of the colour channels, such as -1 for `(H, W, 3)`.
        series: whether the first axis, or else `channel_axis`, counts frames or bands that are restored together.
        coils: for `noise="rician"`, how many were combined as the root of a sum of squares.
        full_output: whether to return a `Report` as well.
        **options: see `NoiseOptions`. Any others are for the layer of a model given by name.

    Examples:
        >>> import numpy as np
        >>> denoise(np.array([0, 255], np.uint8), weight=0.1)
        array([0.1, 0.9])
    """
    is_stack = series and channel_axis is None and not isinstance(image, Tensor | Picture)
    adapter = Adapter(image, 0 if is_stack else channel_axis)
    keywords = {name: options.pop(name) for name in options.keys() & NoiseOptions.__optional_keys__}
    keywords |= {"series": series} if series else {}
    keywords |= {"coils": coils} if coils != 1 else {}
    # What the call says overrules a Denoiser's own settings.
    keywords = (options_of(model) if isinstance(model, Denoiser) else {"model": model}) | keywords
    pages, report = adapter.run("denoise", weight=weight, sigma=sigma, layer_options=options, **keywords)
    return (adapter.as_given(pages), report) if full_output else adapter.as_given(pages)


def deblur(
    image: Any,
    kernel: Any = None,
    *,
    model: ModelName | Layer | None = None,
    kernel_size: int | None = None,
    estimate: bool = False,
    boundary: Boundary = "unknown",
    light: Light = "auto",
    channel_axis: int | None = None,
    full_output: bool = False,
    **options: Unpack[NoiseOptions],
) -> Any:
    """Undo camera shake, or a blur that you name. Hot, clipped and missing pixels are left out of the fit.

    Args:
        image: see `ModelOptions`.
        kernel: an array, with a first axis if each channel has its own; a file; or `"gaussian:SIGMA"`,
            `"gaussian:SZ:SY:SX"`, `"disc:RADIUS"`, `"box:WIDTH"` or `"motion:LENGTH:DEGREES"`. It is scaled to sum to
            one. By default it is found in the picture, as by `BlindDeblur(kernel_size="auto")`.
        model: as for `denoise`, but no `Denoiser`.
        kernel_size: insists on a kernel of this odd side, where one is to be found.
        estimate: whether the size of a named kernel is a guess, which is to be refined.
        boundary: what lies beyond the frame: `"unknown"`, its mirror image, or the opposite side as for an FFT.
        light: `"linear"` if the values lie on the sRGB curve and the light behind them was blurred, as by a lens;
            `"encoded"` if the values themselves were. By default that is found out for integer photographs, and other
            data is taken as it is.
        channel_axis: the axis of an array's colour channels.
        full_output: whether to return a `Report` as well, which has the kernel.
        **options: see `NoiseOptions`.

    Examples:
        >>> import numpy as np
        >>> from scipy import ndimage
        >>> step = np.repeat([0.2, 0.8], 16) * np.ones((32, 1))
        >>> sharp = deblur(ndimage.gaussian_filter(step, 1.4), "gaussian:1.4")
        >>> bool(abs(sharp - step).mean() < 0.01)
        True
    """
    adapter = Adapter(image, channel_axis)
    blur = {"kernel": kernel, "kernel_size": kernel_size, "estimate": estimate, "boundary": boundary, "light": light}
    pages, report = adapter.run("deblur", model=model, **blur, **_checked("deblur", options))
    return (adapter.as_given(pages), report) if full_output else adapter.as_given(pages)


def inpaint(
    image: Any,
    holes: Any = None,
    *,
    mask: Any = None,
    model: ModelName | Layer | None = None,
    channel_axis: int | None = None,
    full_output: bool = False,
    **options: Unpack[NoiseOptions],
) -> Any:
    """Fill in missing pixels. The others stay as they are, unless you give `weight` or `sigma`.

    Args:
        image: see `ModelOptions`.
        holes: true where pixels are missing, in the image's shape or that of its spatial axes. By default the NaN and
            masked pixels are filled.
        mask: the opposite of `holes`: true where pixels are known.
        model: as for `deblur`.
        channel_axis: the axis of an array's colour channels.
        full_output: whether to return a `Report` as well.
        **options: see `NoiseOptions`.

    Examples:
        >>> import numpy as np
        >>> ramp = np.linspace(0, 1, 32) * np.ones((32, 1))
        >>> holes = np.eye(32, dtype=bool)
        >>> bool(abs(inpaint(ramp * ~holes, holes) - ramp).max() < 0.02)
        True
    """
    if holes is not None and mask is not None:
        raise ValueError("holes= and mask= are each other's opposite; give one of them")
    adapter = Adapter(image, channel_axis)
    known = ~adapter.mask("holes", holes) if holes is not None else None if mask is None else adapter.mask("mask", mask)
    pages, report = adapter.run("inpaint", model=model, known=known, **_checked("inpaint", options))
    result = adapter.as_given(pages, is_missing=pages.isnan())
    return (result, report) if full_output else result


def upscale(
    image: Any,
    factor: float = 2,
    *,
    labels: bool | None = None,
    model: ModelName | Layer | None = None,
    channel_axis: int | None = None,
    full_output: bool = False,
    **options: Unpack[NoiseOptions],
) -> Any:
    """Enlarge a picture, with sharp edges. Each pixel is taken for the mean of the area that it covers.

    Args:
        image: see `ModelOptions`.
        factor: for each side, from 1 to 64. The sizes are rounded. The model enlarges by the next whole number, up to
            8, and that result is resampled.
        labels: whether to enlarge regions, with smooth borders and no new values. By default that is done for a
            picture that consists of flat regions.
        model: as for `deblur`.
        channel_axis: the axis of an array's colour channels.
        full_output: whether to return a `Report` as well.
        **options: see `NoiseOptions`.

    Examples:
        >>> upscale(torch.rand(2, 3, 16, 20), 1.5).shape
        torch.Size([2, 3, 24, 30])
    """
    adapter = Adapter(image, channel_axis)
    pages, report = adapter.run("upscale", model=model, factor=factor, labels=labels, **_checked("upscale", options))
    return (adapter.as_given(pages), report) if full_output else adapter.as_given(pages)


def decompose(
    image: Any,
    model: str | Layer | None = None,
    *,
    channel_axis: int | None = None,
    full_output: bool = False,
    **options: Unpack[ModelOptions],
) -> Any:
    """Split a picture into `Parts`: a piecewise smooth cartoon, and a texture around zero.

    Args:
        image: see `ModelOptions`.
        model: `"gradient"` (the default), `"meyer"`, `"vese-osher"`, `"hilbert"`, `"weak"`, `"patch-rank"`, or a layer.
        channel_axis: the axis of an array's colour channels.
        full_output: whether to return a `Report` as well.
        **options: see `ModelOptions`.

    Examples:
        >>> stripes = 0.5 + 0.1 * (-1.0) ** torch.arange(32).expand(32, 32)
        >>> bool(decompose(stripes).cartoon.std() < 0.02)
        True
    """
    adapter = Adapter(image, channel_axis)
    cartoon, report = adapter.run("decompose", model=model, **_checked("decompose", options, ModelOptions))
    parts = Parts(adapter.as_given(cartoon), adapter.as_given(adapter.pages - cartoon))
    return (parts, report) if full_output else parts


def segment(
    image: Any,
    model: str | None = None,
    *,
    channel_axis: int | None = None,
    full_output: bool = False,
    **options: Unpack[ModelOptions],
) -> Any:
    """Find a `Segmentation`: two regions of a picture or volume, or a picture's contours.

    Args:
        image: see `ModelOptions`.
        model: `"chan-vese"` (the default) or `"piecewise-smooth"` for regions, and `"ambrosio-tortorelli"` or
            `"free-endpoints"` for contours.
        channel_axis: the axis of an array's colour channels.
        full_output: whether to return a `Report` as well.
        **options: see `ModelOptions`. `weight` is that of the contours' length.

    Examples:
        >>> square = torch.nn.functional.pad(torch.ones(12, 12), (10, 10, 10, 10))
        >>> segment(square + 0.1 * torch.randn(32, 32)).mask.sum().item()
        144
    """
    if not isinstance(model, str | None):
        raise TypeError(f"the model must be one of {SEGMENTERS}; call a layer's own solve for its mask and edges")
    adapter = Adapter(image, channel_axis)
    pages, report = adapter.run("segment", model=model, **_checked("segment", options, ModelOptions))
    edges = None if model is None or model in _WITH_REGIONS else adapter.as_given(pages)
    found = Segmentation(adapter.as_given(pages > 0.5), edges)
    return (found, report) if full_output else found
