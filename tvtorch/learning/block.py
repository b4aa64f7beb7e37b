"""A TV layer for feature maps."""

from typing import Literal, Unpack

import torch
from torch import Tensor

from .._utils.checks import choice, count
from .._utils.devices import default_device
from ..layers.tv import TV
from ..modeling.choices import StoresChoices
from ..modeling.options import ConvexOptions
from ..modeling.wrapper import Wrapper


class TVBlock(StoresChoices, Wrapper):
    """Smooths or sharpens each feature map by TV, with a learned weight per channel.

    It starts near the identity: no value moves by more than `4·weight`. The input is a batch. The parameters
    and options of its `TV` can be read and set on the block.

    Args:
        features: the number of feature maps.
        mode: `"smooth"` gives `TV(x)`, and `"sharpen"` gives `2x − TV(x)`.
        weight: the starting weight.
        **options: for `TV`. Here `iterations` defaults to 20.

    Examples:
        >>> net = torch.nn.Sequential(torch.nn.Conv2d(1, 8, 3), TVBlock(8), torch.nn.ReLU())
        >>> net(torch.rand(2, 1, 16, 16)).shape
        torch.Size([2, 8, 14, 14])
    """

    wrapped_name = "tv"

    def __init__(
        self,
        features: int,
        mode: Literal["smooth", "sharpen"] = "smooth",
        weight: float = 0.01,
        **options: Unpack[ConvexOptions],
    ) -> None:
        super().__init__()
        self.mode = mode
        shape = (1, count("features", features), *[1] * options.get("spatial_dims", 2))
        options.setdefault("iterations", 20)
        options.setdefault("learn", True)
        self.tv = TV(torch.full(shape, weight, dtype=torch.float64, device="cpu"), **options).to(default_device())

    def __setattr__(self, name: str, value: object) -> None:
        if name == "mode":
            choice(name, value, ("smooth", "sharpen"))
        if name == "weight" and isinstance(value, int | float | Tensor) and torch.as_tensor(value).ndim < 2:
            # Each feature map keeps a weight of its own.
            shape = self.tv.weight.shape
            value = torch.as_tensor(value, dtype=torch.float64).reshape(1, -1, *[1] * (len(shape) - 2)).expand(shape)
        super().__setattr__(name, value)

    def forward(self, x: Tensor) -> Tensor:
        dims = self.tv.spatial_dims
        if not isinstance(x, torch.fx.Proxy) and x.ndim != dims + 2:
            raise ValueError(
                f"TVBlock with spatial_dims={dims} takes a batch with {dims + 2} axes, got shape {tuple(x.shape)}; "
                "set spatial_dims to the number of axes after the channels, or add a batch axis"
            )
        return self.tv(x) if self.mode == "smooth" else 2 * x - self.tv(x)

    def reset_parameters(self) -> None:
        self.tv.reset_parameters()

    def extra_repr(self) -> str:
        return f"mode={self.mode!r}"
