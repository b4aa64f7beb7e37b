"""Brings the arguments of one call into the form that solvers use: batched, contiguous, at least float32."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._utils.checks import broadcasts_to, floating
from .._utils.devices import placed, widest
from .._utils.internals import is_exporting
from .._utils.machine import is_forked, one_thread
from .._utils.parameters import Declaration, Extent, PerIteration, Slot, joined
from .._utils.tensors import is_transformed, per_sample
from .._utils.waiting import can_check, holds_anywhere
from ..operators.base import Margins
from ..operators.generic import FunctionOperator, InPrecision, OperatorLike, as_operator
from ..operators.nonlinear import Nonlinear
from ..operators.padding import mirrored, trimmed
from ..problems.observation import Observation
from ..problems.problem import Problem
from ..prox.misfits import Box
from ..solution import Units

_LAYOUTS = {1: "L", 2: "H, W", 3: "D, H, W"}

# The keyword by which `Layer.regularization` clears `Call.has_data_term`.
WITHOUT_DATA = "_without_data"
# That by which a compiler asks for a single step, only to learn the form of a `Solution`.
AS_TEMPLATE = "_as_template"
# That by which `Layer.energy` says that it has a picture and no scene beyond its frame.
WITHOUT_BORDER = "_without_border"


@contextmanager
def _forked(device: str) -> Iterator[None]:
    with one_thread(), torch.autocast(device, enabled=False):
        yield


def full_precision(f: Tensor) -> AbstractContextManager[object]:
    """The setting that every call runs in."""
    device = floating("the input", f).device.type
    if device == "meta":
        return nullcontext()
    if torch.compiler.is_compiling():
        return nullcontext() if is_exporting() else torch.autocast(device, enabled=False)
    return _forked(device) if is_forked() else torch.autocast(device, enabled=False)


def autocast_dtype(f: Tensor) -> torch.dtype | None:
    """The precision that the caller's `torch.autocast` asks for, if there is one."""
    device = floating("the input", f).device.type
    return torch.get_autocast_dtype(device) if device != "meta" and torch.is_autocast_enabled(device) else None


def _channels_last(f: Tensor) -> torch.memory_format | None:
    layout = {4: torch.channels_last, 5: torch.channels_last_3d}.get(f.ndim)
    if layout is None or is_transformed() or is_exporting():
        return None
    return layout if f.is_contiguous(memory_format=layout) and not f.is_contiguous() else None


def _as_tensor(value: Tensor | float, like: Tensor) -> Tensor:
    if isinstance(value, Real):
        return like.new_full((), float(value))
    return placed(joined(value), like.device, like.dtype)


def _batched_start(init: Tensor, data: Tensor, missing_axes: int) -> Tensor:
    dtype = torch.promote_types(data.dtype, torch.complex64) if init.is_complex() else data.real.dtype
    start = placed(init, data.device, dtype)[(None,) * missing_axes]
    return start.expand(data.shape[0], *start.shape[1:]) if start.shape[0] == 1 else start


def valid_pixels(mask: Tensor, like: Tensor) -> Tensor:
    """A user's `mask` as booleans in the shape of `like`."""
    mask = torch.as_tensor(mask)
    while mask.ndim > like.ndim and mask.shape[0] == 1:
        mask = mask[0]
    if not broadcasts_to(mask.shape, like.shape):
        raise ValueError(
            f"a mask of shape {tuple(mask.shape)} does not broadcast to {tuple(like.shape)}; "
            "if it has a batch axis, give it one for the channels too, as mask[:, None]"
        )
    if mask.is_floating_point() and can_check(mask) and holds_anywhere((mask != 0) & (mask != 1)):
        raise ValueError("a mask must be 0 or 1; to count pixels in part, pass a map as weight=")
    return (mask != 0).to(like.device).expand(like.shape)


@dataclass
class Call:
    """One call of a layer. `call["name"]` is a parameter, shaped to broadcast against images `(B, C, ...)`."""

    observation: Observation
    missing_axes: int
    dtype: torch.dtype
    is_empty: bool = False
    # The parameters. Those that change from step to step have their last value here, and all in `schedules`.
    values: dict[str, Tensor] = field(default_factory=dict)
    schedules: dict[str, list[Tensor]] = field(default_factory=dict)
    # The parameters that the caller gave.
    overridden: set[str] = field(default_factory=set)
    # A model's other arguments, such as a guide image.
    inputs: dict[str, Any] = field(default_factory=dict)
    # The index of the step that the values are for.
    step: int = -1
    # The projection onto the image's bounds, if it has any.
    box: Box | None = None
    # The name of the solver whose state the call goes on from.
    resumed_solver: str | None = None
    # The number of steps, if the call or the layer fixes it.
    depth: int | None = None
    # The input's memory format, if it is channels-last.
    memory_format: torch.memory_format | None = None
    # False if the data is the image itself, so that the objective is the regulariser alone.
    has_data_term: bool = True
    # In that case, the pixels that count, if not all do.
    known: Tensor | None = None
    # The caller's `autocast_dtype`. Solvers ignore it, and a user's network gets it back.
    autocast: torch.dtype | None = None
    # What a convex layer has posed for this call. A copy of the call starts without it.
    problem: Problem | None = field(default=None, init=False)
    # The picture that the caller wants the solver to start from.
    init: Tensor | None = None
    # For each sample, whether single precision cannot resolve it, if that is so for any.
    outgrown: Tensor | None = None
    # Those of the data and the parameters, if they are no longer the caller's.
    units: Units | None = None

    @staticmethod
    def of(
        f: Tensor,
        operator: OperatorLike,
        spatial_dims: int,
        precision: torch.dtype,
        solves_for_border: bool = True,
        init: Any = None,
    ) -> "Call":
        operator = None if operator is None else as_operator(operator, f, spatial_dims)
        missing = spatial_dims + 2 - f.ndim if operator is None else operator.missing_axes(f, spatial_dims)
        if isinstance(operator, Nonlinear) and init is not None:
            # Only the start shows which axes a picture has.
            missing = spatial_dims + 2 - floating("init", init).ndim
        layout = _LAYOUTS[spatial_dims]
        if not 0 <= missing <= 2 or 0 in f[(None,) * missing].shape[1:]:
            raise ValueError(
                f"the input has shape {tuple(f.shape)}, but with spatial_dims={spatial_dims} it must be "
                f"(B, C, {layout}), (C, {layout}) or ({layout}), and only B may be zero"
            )
        precision = widest(f.device) if precision == torch.float64 else precision
        data = f[(None,) * missing].to(torch.promote_types(f.dtype, precision)).contiguous()
        is_empty = data.shape[0] == 0
        if is_empty:  # FFTs and kernels refuse empty batches, so one blank sample stands in
            data = torch.cat([data, data.new_zeros((1, *data.shape[1:]))])
        start = data
        if isinstance(operator, Nonlinear):
            data = operator.zero_unmeasured(data)
            operator = operator.started_at(None if init is None else _batched_start(init, data, missing), data)
            start = operator.first_guess(data).contiguous()
        elif operator is not None:
            if isinstance(operator, FunctionOperator) and f.dtype == torch.float32 != data.dtype:
                operator = InPrecision(operator, f.dtype)
            operator = operator.as_measurement() if solves_for_border else operator
            operator = operator.prepared_for(data)
            data = operator.zero_unmeasured(data)
            start = operator.first_guess(data).contiguous()
            if start.ndim != spatial_dims + 2:
                raise ValueError(
                    f"the operator takes data of shape {tuple(f.shape)} back to shape {tuple(start.shape)}, "
                    f"which is not (B, C, {layout}); check spatial_dims={spatial_dims}"
                )
        return Call(Observation(data, operator, start), missing, f.dtype, is_empty, memory_format=_channels_last(f))

    def __getitem__(self, name: str) -> Tensor:
        return self.values[name]

    @property
    def data(self) -> Tensor:
        """The measurements, batched."""
        return self.observation.data

    @property
    def start(self) -> Tensor:
        """A first guess of the image; without an operator, the data."""
        return self.observation.start

    @property
    def margins(self) -> Margins:
        """How far the unknown image reaches beyond the one that the caller sees. Empty if it does not."""
        operator = self.observation.operator
        return () if operator is None else operator.hidden_margins

    def with_margins_of(self, scene: Tensor, image: Tensor) -> Tensor:
        """`image` inside the frame, and `scene` beyond it."""
        widths = [width for pair in reversed(self.margins) for width in pair]
        is_inside = pad(torch.ones_like(trimmed(image, self.margins), dtype=torch.bool), widths)
        return torch.where(is_inside, image, scene)

    def leaves_open(self, slot: Slot) -> bool:
        """Whether neither this call nor learning sets a parameter, so that a default may follow the data."""
        return slot.name not in self.overridden and not slot.is_learned

    def at_step(self, index: int) -> "Call":
        """This call with the values of one step."""
        due = {name: values[index] for name, values in self.schedules.items()}
        return replace(self, values=self.values | due, inputs=dict(self.inputs), step=index)

    def scaled(self, names: tuple[str, ...], factor: Tensor) -> "Call":
        """This call with some parameters multiplied by a factor for each sample, or by a map."""

        def multiplied(name: str, value: Tensor) -> Tensor:
            if name not in names:
                return value
            if factor.shape[1:].numel() == 1:
                return value * per_sample(factor, value)
            return value * (factor.unsqueeze(2) if value.ndim > factor.ndim else factor)

        values = {name: multiplied(name, value) for name, value in self.values.items()}
        schedules = {name: [multiplied(name, value) for value in steps] for name, steps in self.schedules.items()}
        return replace(self, values=values, schedules=schedules)

    def in_units(self, value: Tensor, like: Tensor, power: float = 1) -> Tensor:
        """What the caller gave in this power of the intensities, and broadcasts against a batch `like`."""
        return value if self.units is None else value / per_sample(self.units.scale, like) ** power

    def field(self, name: str) -> Tensor:
        """A parameter, ready to broadcast against fields (B, C, K, ...)."""
        value = self.values[name]
        return value if value.ndim > self.start.ndim else value.unsqueeze(2)

    def checked(self, name: str, given: Any, declaration: Declaration) -> Any:
        """A value that the caller gave, as a number or a tensor within its range."""
        value = joined(given)
        if not isinstance(value, Tensor | Real | str):
            value = torch.as_tensor(value, dtype=self.start.real.dtype, device="cpu")
        declaration.check(name, value)
        return value

    def bind_parameter(self, name: str, slot: Slot, given: object) -> None:
        """Note a parameter's value for this call: the `given` one, or else the stored one."""
        declaration = slot.declaration
        is_schedule = declaration.per_iteration if given is None else isinstance(given, PerIteration)
        if given is None:
            value = slot.value(self.start)
        else:
            value = self.checked(name, given.values if isinstance(given, PerIteration) else given, declaration)
            self.overridden.add(name)
        if is_schedule:
            self.schedules[name] = [self.parameter(name, entry, declaration) for entry in value]
        self.values[name] = self.schedules[name][-1] if is_schedule else self.parameter(name, value, declaration)

    def parameter(self, name: str, value: Tensor | float, declaration: Declaration) -> Tensor:
        """`value` with the image's rank (one more for directions), checked against its declared extent."""
        like = trimmed(self.start.real, self.margins)
        value = _as_tensor(value, like)
        if declaration.extent is Extent.FREE:
            return value
        given = tuple(value.shape)
        rank = like.ndim - self.missing_axes
        if value.ndim == 0 or (value.ndim == 1 and rank > 1):
            value = value.reshape(value.numel(), *[1] * (like.ndim - 1))
        elif value.ndim == rank or value.ndim == like.ndim - 1 > 1:
            value = value[(None,) * (like.ndim - value.ndim)]
        if self.is_empty and value.shape[0] == 0:
            value = torch.cat([value, value.new_ones((1, *value.shape[1:]))])
        directed = value.ndim == like.ndim + 1 and declaration.extent is Extent.DIRECTION
        shape = (*value.shape[:2], *value.shape[3:]) if directed else tuple(value.shape)
        free = like.ndim if declaration.extent >= Extent.PIXEL else int(declaration.extent)
        allowed = (*like.shape[:free], *[1] * (like.ndim - free))
        if len(shape) != like.ndim or not broadcasts_to(shape, allowed):
            raise ValueError(
                f"{name} has shape {given}, which does not fit images of shape "
                f"{tuple(like.shape[self.missing_axes :])}; "
                f"give a number, a vector of {like.shape[0]} (one per sample), or a tensor of the image's rank "
                f"that broadcasts to {allowed[self.missing_axes :]}"
            )
        return mirrored(value, self.margins, keeps_broadcasts=True)

    def per_measurement(self, name: str, value: Tensor | float) -> Tensor:
        """`value` with the data's rank: a number, one per sample, or a tensor that broadcasts against the data."""
        like = self.data.real
        value = _as_tensor(value, like)
        given = tuple(value.shape)
        if value.ndim == 1 and like.ndim - self.missing_axes > 1:
            value = per_sample(value, like)
        value = value[(None,) * (like.ndim - value.ndim)]
        if self.is_empty and value.shape[0] == 0:
            value = torch.cat([value, value.new_ones((1, *value.shape[1:]))])
        if not broadcasts_to(value.shape, like.shape):
            raise ValueError(
                f"{name} has shape {given}, which does not fit data of shape {tuple(like.shape[self.missing_axes :])}; "
                f"give a number, a vector of {like.shape[0]} (one per sample), or a tensor with two or more axes "
                "that broadcasts against the data"
            )
        return value

    def aligned_input(self, name: str, image: Tensor, channels: int | None = None) -> Tensor:
        """Another tensor on the image's grid, such as a guide, batched like the image."""
        like = trimmed(self.start, self.margins)
        if not isinstance(image, Tensor):
            raise TypeError(f"{name} must be a tensor, got {type(image).__name__}")
        batched = image[(None,) * (like.ndim - image.ndim)]
        if self.is_empty and batched.shape[0] == 0:
            batched = torch.cat([batched, batched.new_zeros((1, *batched.shape[1:]))])
        fits = batched.shape[2:] == like.shape[2:] and batched.shape[0] in (1, like.shape[0])
        if not fits or channels not in (None, batched.shape[1]):
            wanted = (like.shape[0], channels or "C", *like.shape[2:])
            raise ValueError(f"{name} has shape {tuple(image.shape)}, but the image needs {wanted}")
        dtype = like.dtype if batched.is_complex() else like.real.dtype
        batched = placed(batched, like.device, dtype).expand(like.shape[0], *batched.shape[1:])
        return mirrored(batched, self.margins).contiguous()

    def estimate(self, name: str, image: Any) -> Tensor:
        """The caller's guess of the image, as a tensor like `start`."""
        if isinstance(image, Tensor) and floating(name, image).is_complex() and not self.start.is_complex():
            raise TypeError(f"{name} is complex, but the image is real; pass {name}.real")
        return self.aligned_input(name, image, self.start.shape[1]).to(self.start.dtype)

    def as_given(self, image: Tensor) -> Tensor:
        """An image in the rank and precision of the input, and in its frame."""
        if self.margins:
            image = trimmed(image, self.margins).contiguous()
        if image.is_complex() == self.dtype.is_complex:
            image = image.to(self.dtype)
        elif self.data.real.dtype == torch.float64 and self.dtype not in (torch.float64, torch.complex128):
            image = image.to(torch.complex64 if image.is_complex() else torch.float32)
        if self.is_empty:
            return image[:0]
        for _ in range(self.missing_axes):
            image = image.squeeze(0)
        keeps_format = self.memory_format is not None and image.ndim == self.data.ndim - self.missing_axes
        return image.contiguous(memory_format=self.memory_format) if keeps_format else image  # type: ignore[arg-type]
