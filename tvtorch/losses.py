"""Regularisers as loss terms."""

from typing import Literal, Unpack

from torch import Tensor, nn

from ._utils.checks import choice
from ._utils.parameters import Value
from .layers.higher_order import HessianTV
from .layers.tv import TV
from .modeling.layer import Layer
from .modeling.options import ConvexOptions

__all__ = ["HessianTVLoss", "RegularizerLoss", "TVLoss"]


class RegularizerLoss(nn.Module):
    """The regulariser of any restoration layer, weight included, as a function of an image.

    For `TGV`, `InfConvTV` and the decompositions each call solves an inner problem, which is slow.

    Args:
        layer: supplies the regulariser and its options.
        reduction: `"mean"` over all values, `"sum"`, or `"none"` for each sample's sum.

    Examples:
        >>> losses.RegularizerLoss(TV(weight=2.0), reduction="sum")(torch.tensor([[0.0, 1.0, 1.0]]))
        tensor(2.)
    """

    def __init__(self, layer: Layer, reduction: Literal["mean", "sum", "none"] = "mean") -> None:
        super().__init__()
        self.layer = layer
        self.reduction = choice("reduction", reduction, ("mean", "sum", "none"))

    def forward(self, x: Tensor, **parameters: Tensor | float) -> Tensor:
        values = self.layer.energy(x, x, **parameters)
        return values if self.reduction == "none" else values.sum() / (x.numel() if self.reduction == "mean" else 1)


class TVLoss(RegularizerLoss):
    """`weight·|Du|`, with the options of `TV`. Its gradient is zero on flat regions, never NaN."""

    def __init__(
        self, weight: Value = 1.0, reduction: Literal["mean", "sum", "none"] = "mean", **options: Unpack[ConvexOptions]
    ) -> None:
        super().__init__(TV(weight, **options), reduction)


class HessianTVLoss(RegularizerLoss):
    """`weight·|Hu|`, with the options of `HessianTV`."""

    def __init__(
        self, weight: Value = 1.0, reduction: Literal["mean", "sum", "none"] = "mean", **options: Unpack[ConvexOptions]
    ) -> None:
        super().__init__(HessianTV(weight, **options), reduction)
