"""The one way to declare a model parameter: fixed or learned, and always inside its valid range."""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor, nn

from .tensors import is_readable

Value = float | Sequence[float] | Tensor
Learn = bool | str | Iterable[str]

# Learning may scale a value by e^±20 at most, which keeps its square finite and non-zero in float32.
_LARGEST_SHIFT = 20.0


class Extent(IntEnum):
    """How finely a parameter may vary over the input. Each level includes the ones before it."""

    FREE = 0  # a shape of its own, unrelated to the input's
    SAMPLE = 1
    CHANNEL = 2
    PIXEL = 3
    DIRECTION = 4


@dataclass(frozen=True)
class Range:
    low: float = -math.inf
    high: float = math.inf
    open_low: bool = False

    def __str__(self) -> str:
        opening = "(" if self.open_low or self.low == -math.inf else "["
        return f"{opening}{self.low:g}, {self.high:g}{')' if self.high == math.inf else ']'}"

    def excludes(self, value: Any) -> Any:
        return (value <= self.low if self.open_low else value < self.low) | (value > self.high)

    def move(self, start: Tensor, shift: Tensor) -> Tensor:
        """`start` moved by `shift` on a linear, log or logit scale. A zero shift returns `start`."""
        if self.low == -math.inf:
            return start + shift
        grown = (start - self.low) * shift.clamp(-_LARGEST_SHIFT, _LARGEST_SHIFT).exp()
        if self.high == math.inf:
            return self.low + grown
        return self.low + (self.high - self.low) * (grown / (grown + (self.high - start)))


REAL = Range()
NON_NEGATIVE = Range(0.0)
POSITIVE = Range(0.0, open_low=True)
FRACTION = Range(0.0, 1.0)
POSITIVE_FRACTION = Range(0.0, 1.0, open_low=True)


@dataclass(frozen=True)
class Declaration:
    range: Range
    extent: Extent
    of_model: bool  # False for step sizes, which `learn=True` leaves alone

    def check(self, name: str, value: Any) -> None:
        if isinstance(value, Tensor):
            if value.is_complex():
                raise TypeError(f"{name} must be real, got dtype {value.dtype}")
            if is_readable(value) and self.range.excludes(value).any():
                found = value[self.range.excludes(value)].flatten()[0].item()
                raise ValueError(f"{name} must lie in {self.range}, got {found:g}")
        elif isinstance(value, str | bool) or value is None:
            raise TypeError(f"{name} must be a number or a tensor, got {value!r}")
        elif self.range.excludes(value) or not -math.inf < value < math.inf:
            raise ValueError(f"{name} must be finite and lie in {self.range}, got {value!r}")


class Parametrised(nn.Module):
    """A module whose parameters read as their real values, whether they are fixed or learned.

    A parameter `name` is stored as `name_start`, the float64 value it was given, and `name_shift`, how far
    learning has moved it. The shift is an `nn.Parameter` when learned and a buffer otherwise, so both
    kinds of module have the same state dict.
    """

    def __init__(self) -> None:
        super().__init__()
        self._declared: dict[str, Declaration] = {}

    def _declare(
        self, name: str, value: Value, valid: Range, extent: Extent = Extent.SAMPLE, of_model: bool = True
    ) -> None:
        declaration = Declaration(valid, extent, of_model)
        start = _starting_value(name, value, declaration)
        self.register_buffer(f"{name}_start", start)
        self.register_buffer(f"{name}_shift", torch.zeros_like(start, dtype=torch.get_default_dtype()))
        self._declared[name] = declaration

    def _owners(self) -> dict[str, "Parametrised"]:
        """Each parameter name, with the module that holds it: this one or a part such as a potential."""
        owners: dict[str, Parametrised] = {}
        for child in self.children():
            if isinstance(child, Parametrised):
                owners.update(child._owners())
        return owners | dict.fromkeys(self._declared, self)

    def _learn(self, learn: Learn) -> None:
        owners = self._owners()
        if isinstance(learn, bool):
            names = [name for name, owner in owners.items() if learn and owner._declared[name].of_model]
        else:
            names = learned_names(learn)
        for name in names:
            if name not in owners:
                raise ValueError(f"{type(self).__name__} cannot learn {name!r}; it has {sorted(owners)}")
            owners[name]._make_learnable(name)

    def _make_learnable(self, name: str) -> None:
        shift, start = getattr(self, f"{name}_shift"), getattr(self, f"{name}_start")
        if isinstance(shift, nn.Parameter):
            return
        valid = self._declared[name].range
        if is_readable(start) and ((start == valid.low) | (start == valid.high)).all():
            warnings.warn(
                f"{name} starts on the edge of {valid}, where learning cannot move it; start it inside",
                stacklevel=4,
            )
        delattr(self, f"{name}_shift")
        self.register_parameter(f"{name}_shift", nn.Parameter(shift))

    def _value(self, name: str, like: Tensor | None = None) -> Tensor:
        """The real value, in the precision and on the device of `like`."""
        shift, start = getattr(self, f"{name}_shift"), getattr(self, f"{name}_start")
        like = shift if like is None else like.real
        # A copy, since DistributedDataParallel rewrites buffers in place between forward and backward.
        start = start.to(like.device, like.dtype, copy=True)
        return self._declared[name].range.move(start, shift.to(like.device, like.dtype))

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("_declared", ()):
            return self._value(name)
        try:
            return super().__getattr__(name)
        except AttributeError:
            owner = self._owners().get(name) if "_declared" in self.__dict__ else None
            if owner is None:
                raise
            return owner._value(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self.__dict__.get("_declared", ()):
            return super().__setattr__(name, value)
        start, shift = _starting_value(name, value, self._declared[name]), getattr(self, f"{name}_shift")
        setattr(self, f"{name}_start", start.to(shift.device))
        shift.data, shift.grad = shift.new_zeros(start.shape), None

    def _describe(self, name: str) -> str:
        value = self._value(name).detach()
        text = f"{value.item():.4g}" if value.ndim == 0 and is_readable(value) else f"<{tuple(value.shape)}>"
        return f"{name}={text}" + (" (learned)" if f"{name}_shift" in self._parameters else "")

    def extra_repr(self) -> str:
        shown = [n for n, d in self._declared.items() if d.of_model or f"{n}_shift" in self._parameters]
        return ", ".join(self._describe(name) for name in shown)


def learned_names(learn: Learn) -> list[str]:
    """The names that `learn` spells out. `True` and `False` have none."""
    if isinstance(learn, bool):
        return []
    return [learn] if isinstance(learn, str) else list(learn)


def freeze(network: nn.Module) -> None:
    """Turn a network's parameters into buffers, as fixed model parameters are. Its state dict stays the same."""
    for module in network.modules():
        for name, value in list(module.named_parameters(recurse=False)):
            delattr(module, name)
            module.register_buffer(name, value.detach())


def _starting_value(name: str, value: Value, declaration: Declaration) -> Tensor:
    if isinstance(value, str | bool) or value is None:
        declaration.check(name, value)
    if isinstance(value, Tensor) and value.requires_grad and value.is_leaf:
        raise ValueError(
            f"{name} requires gradients, but the layer would only keep a copy; "
            f"pass it per call, as layer(x, {name}=...), or use learn=[{name!r}]"
        )
    start = torch.as_tensor(value, dtype=torch.float64).detach().clone()
    if is_readable(start) and not start.isfinite().all():
        raise ValueError(f"{name} must be finite and lie in {declaration.range}, got {value!r}")
    declaration.check(name, start)
    return start
