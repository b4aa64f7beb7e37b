"""A layer as a deepinv prior. Only `Layer.as_prior` imports this, so deepinv stays optional."""

from typing import Any

import torch
from deepinv.optim import Prior
from torch import Tensor, nn


class LayerPrior(Prior):
    """The layer is a submodule, so its learned parameters are those of the prior."""

    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        self.layer: Any = layer
        # Only then does deepinv track the cost, which for layers with hidden unknowns is a solve of its own.
        self.explicit_prior = self.layer.has_minimiser and getattr(layer, "unknowns", 1) == 1

    def fn(self, x: Tensor, *ignored: object, **unused: object) -> Tensor:
        return self.layer.energy(x, x.detach())

    def prox(self, x: Tensor, *ignored: object, gamma: Tensor | float = 1.0, **unused: object) -> Tensor:
        return self.layer.prox(x, gamma=torch.as_tensor(gamma))
