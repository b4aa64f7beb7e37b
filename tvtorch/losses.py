"""Regularisers, and the energy of a segmentation, as loss terms."""

from typing import Literal, Unpack, get_args

import torch
from torch import Tensor

from ._utils.checks import choice, floating
from ._utils.parameters import Value
from ._utils.tensors import sample_sum, spatial_axes, squared, tiny, widened
from ._utils.tracing import as_leaf
from .layers.higher_order import HessianTV
from .layers.tv import TV
from .modeling.call import full_precision, valid_pixels
from .modeling.layer import Layer, refuse_data_options
from .modeling.options import ConvexOptions, GridOptions
from .modeling.wrapper import Wrapper

__all__ = ["HessianTVLoss", "RegionLoss", "RegularizerLoss", "TVLoss"]

Reduction = Literal["mean", "sum", "none"]


class _Loss(Wrapper):
    def __init__(self, layer: Layer, reduction: Reduction) -> None:
        super().__init__()
        self.layer = layer
        self.reduction = reduction

    def __setattr__(self, name: str, value: object) -> None:
        refuse_data_options({name: value})
        super().__setattr__(name, choice(name, value, get_args(Reduction)) if name == "reduction" else value)

    def reduced(self, values: Tensor, counted: Tensor, mask: Tensor | None) -> Tensor:
        """Each sample's `values`, where `"mean"` divides by the number of valid entries of `counted`."""
        if self.reduction != "mean":
            return values if self.reduction == "none" else values.sum()
        return values.sum() / (
            max(counted.numel(), 1) if mask is None else valid_pixels(mask, counted).sum().clamp(min=1)
        )


class RegularizerLoss(_Loss):
    """The regulariser of any restoration layer, weight included, as a function of an image.

    A call may bring `mask=`, which is true at the valid pixels and broadcasts against the image. A difference then
    counts only if all of its pixels are valid, and what the others hold, NaN included, reaches neither the value nor
    the gradient. Layers with a potential or a hidden field, such as `TGV`, leave out the neighbours of an invalid pixel
    too. Other keywords override the layer's parameters, which can also be read and set on the loss itself.

    The layer's data term, background and bounds play no part. For `TGV`, `InfConvTV` and the decompositions each call
    solves an inner problem, which is slow.

    Args:
        layer: supplies the regulariser and its options.
        reduction: `"mean"` over all valid values, `"sum"`, or `"none"` for each sample's sum.

    Examples:
        >>> losses.RegularizerLoss(TV(weight=2.0), reduction="sum")(torch.tensor([[0.0, 1.0, 1.0]]))
        tensor(2.)
    """

    def __init__(self, layer: Layer, reduction: Reduction = "mean") -> None:
        super().__init__(layer, reduction)

    def forward(self, x: Tensor, mask: Tensor | None = None, **parameters: Tensor | float) -> Tensor:
        if isinstance(x, torch.fx.Proxy):
            return as_leaf(self, x, (mask,), parameters)
        return self.reduced(self.layer.regularization(x, mask, **parameters), x, mask)


class TVLoss(RegularizerLoss):
    """`weight·|Du|`, with the options of `TV`. Its gradient is zero on flat regions, never NaN.

    A call may bring `guide=`, a second picture whose edges are cheap to follow, as for `TV`.

    Examples:
        >>> depth = torch.tensor([[1.0, 2.0, torch.nan, 9.0]])
        >>> losses.TVLoss(reduction="sum")(depth, mask=depth.isfinite())
        tensor(1.)
    """

    def __init__(self, weight: Value = 1.0, reduction: Reduction = "mean", **options: Unpack[ConvexOptions]) -> None:
        refuse_data_options(options)
        super().__init__(TV(weight, **options), reduction)


class HessianTVLoss(RegularizerLoss):
    """`weight·|Hu|`, with the options of `HessianTV`.

    By default the border charges for a slope, which bends a depth map there. `boundary="free"` gives 0 for every plane.

    Examples:
        >>> losses.HessianTVLoss(boundary="free")(torch.tensor([[0.0, 1.0, 2.0]]))
        tensor(0.)
    """

    def __init__(self, weight: Value = 1.0, reduction: Reduction = "mean", **options: Unpack[ConvexOptions]) -> None:
        refuse_data_options(options)
        super().__init__(HessianTV(weight, **options), reduction)


class RegionLoss(_Loss):
    """How well class probabilities `p` split a picture `f` into regions of one colour (Chan and Vese, 2001).

    It is `Σₖ Σ pₖ·|f − cₖ|² + weight·½|Dpₖ|`, where `cₖ` is the mean of `f` under `pₖ` in that sample. Each contour
    borders two classes, hence the half: for two classes this is the energy of `ChanVese`. It needs no labels, and an
    empty class adds nothing. One channel of probabilities stands for the two classes `p` and `1 − p`.

    A call takes `(probabilities, picture)`, with any numbers of channels, and `mask=` as for `RegularizerLoss`.

    Args:
        weight: the cost of a contour's length. A number, one per sample, or a map. Learnable.
        reduction: `"mean"` over the valid pixels, `"sum"`, or `"none"` for each sample's sum.
        **options: see `GridOptions`.

    Examples:
        >>> picture = torch.tensor([[0.2, 0.2, 0.9, 0.9]])
        >>> losses.RegionLoss(0.5, "sum")((picture > 0.5).float(), picture)
        tensor(0.5000)
    """

    def __init__(self, weight: Value = 0.08, reduction: Reduction = "mean", **options: Unpack[GridOptions]) -> None:
        refuse_data_options(options)
        super().__init__(TV(weight, **options), reduction)

    def forward(
        self, probabilities: Tensor, picture: Tensor, mask: Tensor | None = None, **parameters: object
    ) -> Tensor:
        if isinstance(probabilities, torch.fx.Proxy):
            return as_leaf(self, probabilities, (picture, mask), parameters)
        rank = self.layer.spatial_dims + 2
        p, f = (widened(floating("each input", x))[(None,) * (rank - x.ndim)] for x in (probabilities, picture))
        if p.ndim != rank or p.shape[2:] != f.shape[2:] or f.shape[0] not in (1, p.shape[0]):
            raise ValueError(
                f"probabilities of shape {tuple(probabilities.shape)} do not fit a picture of shape "
                f"{tuple(picture.shape)} with spatial_dims={rank - 2}; they may differ only in their channels"
            )
        pixels = p[:, :1]
        p = torch.cat([p, 1 - p], 1) if p.shape[1] == 1 else p
        members = p
        if mask is not None:
            mask = valid_pixels(mask, pixels)
            members, f = torch.where(mask, p, 0), torch.where(mask, f, 0)
        with full_precision(p):
            length = self.layer.regularization(p, mask, **parameters) / 2
            return self.reduced(_spread_within_classes(members, f) + length, pixels, mask)


def _spread_within_classes(members: Tensor, picture: Tensor) -> Tensor:
    """Σₖ Σ pₖ·|f − cₖ|² for each sample."""
    axes = tuple(axis + 1 for axis in spatial_axes(picture))
    weights, values = members[:, :, None], picture[:, None]
    # An empty class takes the picture's mean, which keeps the gradient finite.
    weights_of_means = weights + tiny(weights) * weights.sum(1, keepdim=True)
    mass = weights_of_means.sum(axes, keepdim=True).clamp(min=torch.finfo(weights.dtype).tiny)
    means = (weights_of_means * values).sum(axes, keepdim=True) / mass
    return sample_sum(weights * squared(values - means))
