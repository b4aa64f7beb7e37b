"""All the trained parts of `Restorer`."""

import copy
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor, nn

from .._utils.parameters import freeze
from . import weights_file
from .prior import CONTEXT, PriorNetwork, silent
from .unet import bound_like

# How a problem differs from a flat picture under white noise, for which all of these are 0.
TRAITS = (
    # 1 for each of these kinds.
    "counts",
    "jpeg",
    "volume",
    # Logarithms: of a pixel's height over its width, and of the distance between slices over their mean.
    "aspect",
    "thickness",
    # How coarse the noise is in luminance and in chroma, and the logarithm of the ratio of their levels.
    "grain",
    "chroma_grain",
    "chroma_level",
)
# The logarithm of the largest learned factor on a penalty.
_LARGEST_LOG_FACTOR = 4.0
_HIDDEN = 32
_LATER_PARTS = ("traits", "levels", "hints")


class Weights(nn.Module):
    """All that `Restorer` has learned: the prior, and each stage's penalty, momentum and level."""

    def __init__(self) -> None:
        super().__init__()
        self.prior = PriorNetwork()
        self.steps = nn.Sequential(nn.Linear(CONTEXT, _HIDDEN), nn.SiLU(), silent(nn.Linear(_HIDDEN, 3)))
        self.add_later_parts()

    def add_later_parts(self) -> None:
        """Adds the parts that release 0.3 lacks. At zero they change nothing, so what it stored still works."""
        self.traits = silent(nn.Linear(len(TRAITS), _HIDDEN, bias=False))
        self.levels = silent(nn.Linear(_HIDDEN, 1))
        self.prior.add_later_parts(len(TRAITS))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "traits" not in self._modules:
            like, is_frozen = self.prior.recall, not list(self.parameters())
            with torch.random.fork_rng([]):
                self.add_later_parts()
            self.to(like)
            if is_frozen:
                freeze(self)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        if f"{prefix}steps.0.weight" in state and f"{prefix}traits.weight" not in state:
            later = {key: x for key, x in self.state_dict(prefix=prefix).items() if key.split(".")[-2] in _LATER_PARTS}
            state.update(
                {key: torch.zeros_like(x, device=state[f"{prefix}steps.0.weight"].device) for key, x in later.items()}
            )
        super()._load_from_state_dict(state, prefix, *arguments)


class StageNumbers:
    """The part of the `Weights` that is not the prior, in the precision and on the device of `like`.

    It is no module, since torch.compile cannot look into one that is built during a call.
    """

    def __init__(self, weights: Weights, like: Tensor) -> None:
        first, self.activation, last = weights.steps
        self.first, self.last = bound_like(first, like), bound_like(last, like)
        self.traits, self.levels = bound_like(weights.traits, like), bound_like(weights.levels, like)

    def __call__(self, context: Tensor, traits: Tensor) -> tuple[Tensor, ...]:
        """A stage's factors on its penalty, on the closing one and on its level, and its momentum."""
        hidden = self.activation(self.first(context) + self.traits(traits))
        penalty, closing, momentum = self.last(hidden).unbind(1)
        factors = ((_LARGEST_LOG_FACTOR * (x / 2).tanh()).exp() for x in (penalty, closing))
        return *factors, self.levels(hidden)[:, 0].tanh().exp(), momentum.tanh()


save = weights_file.save
load = partial(weights_file.load, Weights)
_shipped = cache(partial(weights_file.shipped, Weights, "restorer.npz"))


def shipped() -> Weights:
    return copy.deepcopy(_shipped())
