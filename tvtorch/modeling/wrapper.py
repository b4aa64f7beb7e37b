"""A module around one layer."""

import inspect
from typing import Any

from torch import nn

from .layer import Layer


class Wrapper(nn.Module):
    """Reads and sets the parameters and options of its layer as if they were its own.

    Otherwise `wrapper.weight = 0` would make a new attribute, and change nothing.

    Attributes:
        wrapped_name: that of the attribute that holds the layer.
    """

    wrapped_name = "layer"

    def _owner_of(self, name: str) -> Layer | None:
        layer = vars(self).get("_modules", {}).get(self.wrapped_name)
        if layer is None or name.startswith("_") or name in vars(self) or name in self._modules:
            return None
        is_its_own = name in layer.parameter_slots() or name in inspect.signature(type(layer)).parameters
        return layer if is_its_own else None

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            layer = self._owner_of(name)
            if layer is None:
                raise
            return getattr(layer, name)

    def __setattr__(self, name: str, value: Any) -> None:
        layer = self._owner_of(name)
        if layer is None:
            super().__setattr__(name, value)
        else:
            setattr(layer, name, value)
