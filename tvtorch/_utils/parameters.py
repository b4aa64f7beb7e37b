"""The one way to declare a model parameter: fixed or learned, and always inside its valid range."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from .._moved import renamed
from .devices import default_device, placed, widest
from .internals import is_called_by_sharding
from .live_value import LiveValue
from .tensors import can_branch_on, is_readable
from .waiting import can_check, first_where, holds_anywhere


class PerIteration:
    """One value for each step of a solver, in place of any model parameter.

    The layer then runs that many steps, each on the model with its own value, and takes the torch path. Each
    value learns by itself. `energy` and the solution's other fields use the last one.

    Args:
        values: numbers, or tensors of one shape; or a tensor with the steps along its first axis.

    Examples:
        >>> layer = TV(PerIteration([0.2, 0.1, 0.05]), learn=["weight"])
        >>> layer.weight.shape, layer.solve(torch.rand(8, 8)).iterations
        (torch.Size([3]), tensor([3]))
    """

    def __init__(self, values: Sequence[float | Tensor] | Tensor) -> None:
        if isinstance(values, Tensor):
            self.values = values
        elif isinstance(values, Iterable) and not isinstance(values, str):
            self.values = _stacked(list(values))
        else:
            raise TypeError(f"PerIteration needs a list with one value for each step, got {values!r}")
        if self.values.ndim == 0 or len(self.values) == 0:
            raise ValueError(f"PerIteration needs one value for each step, and at least one, got {values!r}")

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"PerIteration(<{tuple(self.values.shape)}>)"


def _stacked(values: list[Any]) -> Tensor:
    if any(isinstance(value, nn.Module) for value in values):
        raise TypeError("PerIteration holds numbers; for one module at each step, give Prior a list of them")
    tensors = [torch.as_tensor(value, dtype=torch.float64, device="cpu") for value in values]
    shapes = {tuple(tensor.shape) for tensor in tensors}
    if len(shapes) > 1:
        raise ValueError(f"the values of PerIteration must have one shape, got {sorted(shapes)}")
    return torch.stack(tensors) if tensors else torch.zeros(0)


def joined(value: Any) -> Any:
    """A list that holds tensors as one tensor, with their gradients. Anything else stays as it is."""
    if not isinstance(value, list | tuple):
        return value
    entries = [joined(entry) for entry in value]
    like = next((entry for entry in entries if isinstance(entry, Tensor)), None)
    if like is None:
        return value
    dtype = like.dtype if like.is_complex() else widest(like.device)
    return torch.stack([torch.as_tensor(entry, dtype=dtype, device=like.device) for entry in entries])


Value = float | Sequence[float] | Tensor | PerIteration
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
    """The valid values of a parameter. Learning moves it on a scale that cannot leave them."""

    low: float = -math.inf
    high: float = math.inf
    open_low: bool = False

    def __str__(self) -> str:
        opening = "(" if self.open_low or self.low == -math.inf else "["
        closing = ")" if self.high == math.inf else "]"
        return f"{opening}{self.low:g}, {self.high:g}{closing}"

    def excludes(self, value: Any) -> Any:
        is_below = value <= self.low if self.open_low else value < self.low
        return is_below | (value > self.high)

    def number(self, name: str, value: object) -> float:
        """`value`, if it is a finite number in this range."""
        value = value.item() if isinstance(value, Tensor) and value.ndim == 0 else value
        if not (isinstance(value, Real) and math.isfinite(value)) or self.excludes(value):
            raise ValueError(f"{name} must be a number in {self}, got {value!r}")
        return float(value)

    def optional_number(self, name: str, value: object) -> float | None:
        return None if value is None else self.number(name, value)

    def move(self, start: Tensor, shift: Tensor) -> Tensor:
        """`start` moved by `shift` on a linear, log or logit scale. A zero shift returns `start`."""
        if self.low == -math.inf:
            return start + shift
        factor = shift.clamp(-_LARGEST_SHIFT, _LARGEST_SHIFT).exp()
        # Most ranges start at 0 and many end at 1, and on a GPU even adding zero is a launch.
        above = (start - self.low if self.low else start) * factor
        if self.high < math.inf:
            above = above / (above + (self.high - start))
            above = above if self.high - self.low == 1 else (self.high - self.low) * above
        return self.low + above if self.low else above

    def shift_between(self, start: Tensor, value: Tensor) -> Tensor:
        """The inverse of `move`. It is not finite if either lies on the edge."""
        if self.low == -math.inf:
            return value - start
        ratio = (value - self.low) / (start - self.low)
        return (ratio * (self.high - start) / (self.high - value) if self.high < math.inf else ratio).log()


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
    per_iteration: bool = False  # whether the stored value has the solver's steps along its first axis

    def check(self, name: str, value: Any) -> None:
        if isinstance(value, Tensor):
            if value.is_complex():
                raise TypeError(f"{name} must be real, got dtype {value.dtype}")
            if can_check(value) and holds_anywhere(is_outside := self.range.excludes(value)):
                raise ValueError(f"{name} must lie in {self.range}, got {first_where(is_outside, value):g}")
        elif isinstance(value, str | bool) or value is None:
            raise TypeError(f"{name} must be a number or a tensor, got {value!r}")
        elif self.range.excludes(value) or not -math.inf < value < math.inf:
            raise ValueError(f"{name} must be finite and lie in {self.range}, got {value!r}")


class Slot(NamedTuple):
    """Where a parameter is stored: in a layer, or in one of its parts."""

    owner: "Parametrised"
    name: str

    @property
    def declaration(self) -> Declaration:
        return self.owner.declared[self.name]

    @property
    def shift(self) -> Tensor:
        return getattr(self.owner, f"{self.name}_shift")

    @property
    def is_learned(self) -> bool:
        return isinstance(self.shift, nn.Parameter)

    def value(self, like: Tensor | None = None) -> Tensor:
        return self.owner.value_of(self.name, like)


class Parametrised(nn.Module):
    """A module whose parameters read as their real values, whether they are fixed or learned.

    A parameter `name` is stored as `name_start`, the float64 value it was given, and `name_shift`, how far
    learning has moved it. The shift is an `nn.Parameter` when learned and a buffer otherwise, so both
    kinds of module have the same state dict.
    """

    def __init__(self) -> None:
        super().__init__()
        self.declared: dict[str, Declaration] = {}

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(renamed(type(self), state))

    def declare(
        self, name: str, value: Value, valid: Range, extent: Extent = Extent.SAMPLE, of_model: bool = True
    ) -> None:
        """Add a parameter, which can then be learned, overridden in a call, and read as an attribute.

        Args:
            name: its name in all three places.
            value: what it starts as.
            valid: its range, such as `NON_NEGATIVE`.
            extent: how finely it may vary over the input.
            of_model: `False` for one that `learn=True` should leave alone.
        """
        declaration = Declaration(valid, extent, of_model, isinstance(value, PerIteration))
        start = _starting_value(name, value, declaration)
        # On the meta device, only this copy has values.
        vars(self).setdefault("first_values", {})[name] = start.clone()
        start = start.to("meta") if default_device().type == "meta" else start
        self.register_buffer(f"{name}_start", start)
        self.register_buffer(f"{name}_shift", torch.zeros_like(start, dtype=torch.get_default_dtype()))
        self.declared[name] = declaration

    def parameter_slots(self) -> dict[str, Slot]:
        """Each parameter by the name that calls use, including those of parts such as a potential."""
        slots: dict[str, Slot] = {}
        for child in self.children():
            if isinstance(child, Parametrised):
                slots.update(child.parameter_slots())
        return slots | {name: Slot(self, name) for name in self.declared}

    def mark_learned(self, learn: Learn) -> None:
        """Turn the named parameters, or with `True` all of the model's, into `nn.Parameter`s."""
        slots = self.parameter_slots()
        names = learned_names(learn)
        if learn is True:
            names = [name for name, slot in slots.items() if slot.declaration.of_model]
        for name in names:
            if name not in slots:
                raise ValueError(f"{type(self).__name__} cannot learn {name!r}; it has {sorted(slots)}")
            _make_learnable(slots[name])

    def value_of(self, name: str, like: Tensor | None = None) -> Tensor:
        """The real value, in the precision and on the device of `like`."""
        shift = getattr(self, f"{name}_shift")
        like = shift if like is None else like.real
        # A layer that was not moved works out its values where it is.
        device = shift.device if shift.device.type == "cpu" else like.device
        # A copy, since DistributedDataParallel rewrites buffers in place between forward and backward.
        value = getattr(self, f"{name}_start").to(device, like.dtype, copy=True)
        if shift.ndim > value.ndim:
            shift = (shift.full_tensor() if hasattr(shift, "full_tensor") else shift).reshape(())
        elif hasattr(shift, "full_tensor"):
            shift = shift.full_tensor()
        is_at_hand = shift.ndim == 0 and not shift.requires_grad and is_readable(value) and is_readable(shift)
        if not (is_at_hand and shift.item() == 0):
            value = self.declared[name].range.move(value, shift.to(device, like.dtype))
        return placed(value, like.device, like.dtype)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Moves the module. Starting values give up float64 for a device without it, but never take half precision."""
        starts = [getattr(self, f"{name}_start") for name in self.declared]

        def moved(x: Tensor) -> Tensor:
            probe = fn(x.new_empty(0, dtype=torch.float32))
            if probe.element_size() < 4 and any(x is start for start in starts):
                return x.to(probe.device, torch.float32)
            is_too_wide = x.dtype == torch.float64 and widest(probe.device) != x.dtype
            return fn(x.float() if is_too_wide else x)

        return super()._apply(moved, recurse)

    def _live(self, name: str) -> Tensor:
        value = self.value_of(name)
        if type(value) is not Tensor or not can_branch_on(value):
            return value
        return LiveValue.of(value, partial(self._assign, name))

    def _assign(self, name: str, value: Tensor) -> None:
        self._restart(name, PerIteration(value) if self.declared[name].per_iteration else value)

    def reset_parameters(self) -> None:
        """Return to the values that the module was built with, as after `to_empty`."""
        for owner, name in self.parameter_slots().values():
            first = vars(owner).get("first_values", {}).get(name)
            start = getattr(owner, f"{name}_start")
            if first is not None and first.is_meta:
                raise ValueError(
                    f"{name} was given as a meta tensor, which has no values; assign it, or load a state dict"
                )
            if first is not None and first.shape != start.shape:
                setattr(owner, name, first)
            with torch.no_grad():
                if first is not None:
                    getattr(owner, f"{name}_start").copy_(first)
                getattr(owner, f"{name}_shift").zero_()

    def named_parameters(self, *arguments: Any, **keywords: Any) -> Iterator[tuple[str, nn.Parameter]]:
        if not torch.compiler.is_compiling() and is_called_by_sharding():
            # It cuts along the first axis, so a number gets one. `value_of` and loading allow for that.
            for shift in (Slot(self, name).shift for name in self.declared):
                if isinstance(shift, nn.Parameter) and shift.ndim == 0:
                    shift.data = shift.data.reshape(1)
        return super().named_parameters(*arguments, **keywords)

    def takes_shape(self, name: str, stored: Tensor) -> bool:
        """Whether a number gives way to a stored map or schedule. A plain vector could be for samples or for steps."""
        is_clear = stored.ndim > 1 or (stored.ndim == 1 and self.declared[name].per_iteration)
        return is_clear and getattr(self, f"{name}_start").ndim == 0

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        for name in self.declared:
            key = f"{prefix}{name}_shift"
            shape = Slot(self, name).shift.shape
            if isinstance(state.get(key), Tensor) and {state[key].shape, shape} == {(), (1,)}:
                state[key] = state[key].reshape(shape)
            if isinstance(stored := state.get(f"{prefix}{name}_start"), Tensor) and self.takes_shape(name, stored):
                setattr(self, f"{name}_start", getattr(self, f"{name}_start").new_zeros(stored.shape))
                Slot(self, name).shift.data = Slot(self, name).shift.new_zeros(stored.shape)
        super()._load_from_state_dict(state, prefix, *arguments)

    def _slot(self, name: str) -> Slot | None:
        if "declared" not in self.__dict__ or name.startswith("_"):
            return None
        return self.parameter_slots().get(name)

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("declared", ()):
            return self._live(name)
        try:
            return super().__getattr__(name)
        except AttributeError:
            slot = self._slot(name)
            if slot is None:
                raise
            return getattr(slot.owner, slot.name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__.get("declared", ()):
            self._restart(name, value)
        elif isinstance(value, nn.Module) or (slot := self._slot(name)) is None:
            super().__setattr__(name, value)
        else:
            setattr(slot.owner, slot.name, value)

    def _restart(self, name: str, value: Value) -> None:
        declaration = replace(self.declared[name], per_iteration=isinstance(value, PerIteration))
        shift = getattr(self, f"{name}_shift")
        if isinstance(value, Tensor) and not value.is_leaf and shift.requires_grad:
            # Such as `layer.weight = 2 * layer.weight`, which goes on learning.
            value = value.detach()
        start = _starting_value(name, value, declaration)
        self.declared[name] = declaration
        shift.grad = None
        if self._moved_by_its_shift(name, start):
            return
        setattr(self, f"{name}_start", start.to(widest(shift.device)).to(shift.device))
        shift.data = shift.new_zeros(start.shape)

    def _moved_by_its_shift(self, name: str, value: Tensor) -> bool:
        """Give a learned parameter a new value as learning would, if that can be done.

        Averages of a model, and an optimiser's decay, are taken of the shift. So the start moves only by what the
        shift loses in rounding.
        """
        slot = Slot(self, name)
        start = getattr(self, f"{name}_start")
        if not (
            slot.is_learned and type(slot.shift) is nn.Parameter and value.shape == start.shape == slot.shift.shape
        ):
            return False
        shift = slot.declaration.range.shift_between(start.to(value.dtype), value.to(start.device))
        if not (can_branch_on(shift) and (shift.abs() < _LARGEST_SHIFT / 2).all()):
            return False
        slot.shift.data = shift.to(slot.shift.dtype)
        # The start takes up what rounding took from the shift, so that the value is exact.
        setattr(self, f"{name}_start", slot.declaration.range.move(start, (shift - slot.shift.data).to(start)))
        return True

    def _describe(self, name: str) -> str:
        # Reading a sharded value would wait for every other process.
        is_sharded = hasattr(Slot(self, name).shift, "full_tensor")
        value = getattr(self, f"{name}_start") if is_sharded else self.value_of(name).detach()
        is_shown = value.ndim == 0 and is_readable(value) and not is_sharded
        text = f"{value.item():.4g}" if is_shown else f"<{tuple(value.shape)}>"
        text = f"PerIteration({text})" if self.declared[name].per_iteration else text
        return f"{name}={text}" + (" (learned)" if Slot(self, name).is_learned else "")

    def extra_repr(self) -> str:
        shown = [name for name, declared in self.declared.items() if declared.of_model or Slot(self, name).is_learned]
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


class ScratchBuffers(AbstractContextManager[None]):
    """Inside it, what a model writes to its buffers, such as running statistics, goes to copies. It is reusable."""

    def __init__(self, model: nn.Module) -> None:
        self.model = model

    def __enter__(self) -> None:
        networks = [part for part in self.model.modules() if part.training and not isinstance(part, Parametrised)]
        self.held = [(part, dict(part.named_buffers(recurse=False))) for part in networks]
        for part, buffers in self.held:
            part._buffers.update({name: value.clone() for name, value in buffers.items()})

    def __exit__(self, *error: object) -> None:
        for part, buffers in self.held:
            part._buffers.update(buffers)


def _make_learnable(slot: Slot) -> None:
    if slot.is_learned:
        return
    owner, name = slot
    start = getattr(owner, f"{name}_start")
    valid = slot.declaration.range
    if is_readable(start) and ((start == valid.low) | (start == valid.high)).all():
        warnings.warn(
            f"{name} starts on the edge of {valid}, where learning cannot move it; start it inside", stacklevel=5
        )
    shift = getattr(owner, f"{name}_shift")
    delattr(owner, f"{name}_shift")
    owner.register_parameter(f"{name}_shift", nn.Parameter(shift))


def _starting_value(name: str, value: Value, declaration: Declaration) -> Tensor:
    if isinstance(value, str | bool) or value is None:
        declaration.check(name, value)
    value = value.values if isinstance(value, PerIteration) else value
    # What was read from a layer is copied.
    if isinstance(value, LiveValue):
        value = value.plain.detach()
    elif isinstance(value, list | tuple):
        value = joined([entry.detach() if isinstance(entry, LiveValue) else entry for entry in value])
    if isinstance(value, Tensor) and value.requires_grad:
        raise ValueError(
            f"{name} requires gradients, but the layer would only keep a copy; "
            f"pass it per call, as layer(x, {name}=...), or use learn=[{name!r}]"
        )
    device = value.device if isinstance(value, Tensor) else default_device()
    if not isinstance(value, Tensor) and device.type == "meta":
        device = torch.device("cpu")
    start = torch.as_tensor(value, dtype=widest(device), device=device).detach().clone()
    if is_readable(start) and not start.isfinite().all():
        raise ValueError(f"{name} must be finite and lie in {declaration.range}, got {value!r}")
    declaration.check(name, start)
    return start
