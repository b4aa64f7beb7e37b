"""What every linear operator offers, and their products, sums and multiples."""

from collections.abc import Callable, Sequence
from numbers import Number
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from .._moved import renamed
from .._utils.devices import placed, widest
from .._utils.tensors import per_sample, rows, safe_divide, sample_dot, sample_sum, squared, tiny
from ..prox.norms import safe_root
from .spectral import Basis

# How many pixels lie before and after a frame, along each of the last axes.
Margins = tuple[tuple[int, int], ...]

Kind = TypeVar("Kind", bound="Operator")

_POWER_ITERATIONS = 30
# The power method approaches the norm from below.
_POWER_MARGIN = 1.1


_OF_ANY_MODULE = frozenset(vars(nn.Module()))


def _new_module(kind: Any, *arguments: Any, **keywords: object) -> Any:
    operator = object.__new__(kind)
    nn.Module.__init__(operator)
    return operator


def _moved(value: Tensor, probe: Tensor, fn: Callable[[Tensor], Tensor]) -> Tensor:
    """`value` on the device, and in the precision, that `fn` gave the single-precision `probe`."""
    if not value.is_floating_point():
        return value.to(probe.device)
    keeps_double = widest(probe.device) == torch.float64
    return value.to(probe.device, fn(value.new_empty(0)).dtype if keeps_double else probe.dtype)


class Operator(nn.Module):
    """A linear map `A` from images to measurements.

    `A(x)` applies it, `A.adjoint(y)` its adjoint, and `A @ B` is `A` after `B`. `A + B`, `A - B` and `c * A` are
    operators too. A subclass needs `forward` and `adjoint`, and must treat the samples of a batch separately.
    Overriding `squared_norm` with a known bound saves a power iteration per solve.

    It is a module: an `nn.Parameter` given as its kernel or mask is registered, and `.to()` moves its tensors. Those
    that are not parameters stay out of the state dict, and distributed training leaves them alone.
    """

    # The boundary whose basis suits `gram_bound`, if one does.
    basis_boundary: str | None = None
    # How stiffly ADMM should hold the data term: high where `gram_bound` is near exact, low where the
    # operator drops pixels, which a stiff term would pin in place. The values are tuned.
    data_stiffness: Any = 20.0
    # Whether `gram_bound` in the preferred basis is AᴴA itself.
    is_diagonal_in_basis = False
    # Whether the data is itself a picture of the image, so that a gap in it can be filled from its neighbours.
    is_local = False
    # Whether it computes in the precision of its input, whichever that is.
    takes_any_precision = False
    # Only `Nonlinear` is not.
    is_linear = True
    # Whether it acts entry by entry, on data of any shape.
    is_pointwise = False
    # The border of the image that a layer solves for and then cuts off. Known once the operator is prepared.
    hidden_margins: Margins = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if not cls.__module__.startswith("tvtorch.") and "__new__" not in vars(cls):
            # A subclass need not call `super().__init__()`.
            setattr(cls, "__new__", staticmethod(_new_module))  # noqa: B010

    def forward(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def held(self) -> dict[str, Any]:
        """The operator's attributes, tensors and parts, by name."""
        plain = {name: value for name, value in self.__dict__.items() if name not in _OF_ANY_MODULE}
        return {**plain, **self._parameters, **self._buffers, **self._modules}

    def copied(self) -> Self:
        """A copy that shares this operator's tensors and parts, to prepare for one call."""
        return operator_from(type(self), self.held())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for name, value in list(vars(self).items()):
            if isinstance(value, Tensor):
                probe = fn(value.new_empty(0, dtype=torch.float32))
                # `to_empty` would leave garbage, and nothing could fill it in again.
                vars(self)[name] = value if probe.is_meta else _moved(value, probe, fn)
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, state: dict[str, object], prefix: str, metadata: dict, *arguments: object) -> None:
        # In release 0.1 it was no module, so the state dict of a module that held it has no record of it.
        if prefix and not metadata and not any(key.startswith(prefix) for key in state):
            state.update(self.state_dict(prefix=prefix))
        super()._load_from_state_dict(state, prefix, metadata, *arguments)

    def adjoint(self, y: Tensor) -> Tensor:
        """Apply the adjoint, Aᴴ."""
        raise NotImplementedError

    def squared_norm(self, x: Tensor) -> Tensor | float:
        """An upper bound on ‖A‖² for batches shaped like `x`: a number, or one per sample."""
        v = noise_like(x)
        for _ in range(_POWER_ITERATIONS):
            image = self.adjoint(self(v))
            # In this unit the squares stay clear of underflow, however low the operator's gain.
            peak = rows(image.detach().abs()).amax(1)
            unit = torch.where(peak > 0, peak, 1)
            image = image / per_sample(unit, image)
            length = safe_root(sample_sum(squared(image)))
            v = safe_divide(image, per_sample(length, image))
        return _POWER_MARGIN * length * unit

    def __setstate__(self, state: dict[str, object]) -> None:
        if "_modules" in state:
            return super().__setstate__(state)
        # From release 0.1, where operators were plain objects.
        nn.Module.__init__(self)
        for name, value in renamed(type(self), state).items():
            setattr(self, name, value)

    def __matmul__(self, inner: "Operator") -> "Operator":
        return Composition(self, inner) if isinstance(inner, Operator) else NotImplemented

    def __add__(self, other: "Operator") -> "Operator":
        return Sum(self, other) if isinstance(other, Operator) else NotImplemented

    def __radd__(self, other: int) -> "Operator":
        # Python's `sum` starts from 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __sub__(self, other: "Operator") -> "Operator":
        return self + -other if isinstance(other, Operator) else NotImplemented

    def __mul__(self, factor: complex | Tensor) -> "Operator":
        return Scaled(factor, self) if isinstance(factor, Number | Tensor) else NotImplemented

    __rmul__ = __mul__

    def __neg__(self) -> "Operator":
        return -1.0 * self

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def as_measurement(self) -> "Operator":
        """This operator as a layer inverts it. A `Blur` that acts first, and has no `boundary`, gets an unknown one."""
        return self

    def prepared_for(self, y: Tensor) -> "Operator":
        """This operator with whatever can be computed once for a batch of measurements like `y`."""
        return self

    def missing_axes(self, y: Tensor, spatial_dims: int) -> int:
        """How many of the batch and channel axes `y` leaves out."""
        return spatial_dims + 2 - y.ndim

    def stacked_with(self, others: Sequence["Operator"], rank: int) -> "Operator | None":
        """One operator for a batch with `rank` axes, if this one and `others`, one for each sample, are that alike."""
        return None

    def on_tile(self, cut: Callable[[Tensor], Tensor]) -> "Operator":
        """This operator on one tile, given a function that cuts the tile out of a map."""
        raise ValueError(f"{self!r} cannot be split into tiles; only masks and 'reflect' or 'unknown' blurs can")

    def zero_unmeasured(self, y: Tensor) -> Tensor:
        """`y`, with zeros where nothing was measured."""
        return y

    def first_guess(self, y: Tensor) -> Tensor:
        """A first guess of the image: by default the multiple of Aᴴy that fits best."""
        image = self.adjoint(y)
        again = self(image)
        # In this unit the sums of squares stay clear of underflow, however faint the data or the operator.
        peak = rows(again.detach().abs()).amax(1)
        unit = per_sample(torch.where(peak > 0, peak, 1), y)
        again = again / unit
        return image * per_sample(safe_divide(sample_dot(again, y / unit), sample_dot(again, again)), image)

    def gram_bound(self, x: Tensor, basis: Basis | None) -> Tensor | float:
        """A multiplier in `basis` that dominates AᴴA."""
        bound = self.squared_norm(x)
        return per_sample(bound, x) if isinstance(bound, Tensor) else bound

    def regularised_inverse(self, y: Tensor, shift: Tensor) -> Tensor | None:
        """(AᴴA + shift)⁻¹Aᴴy, or `None` if it has no closed form. `shift` is positive, one number per sample."""
        return None


class Composition(Operator):
    def __init__(self, outer: Operator, inner: Operator) -> None:
        super().__init__()
        self.outer = outer
        self.inner = inner
        self.basis_boundary = inner.basis_boundary
        self.data_stiffness = (outer.data_stiffness * inner.data_stiffness) ** 0.5
        self.is_local = outer.is_local and inner.is_local
        self.takes_any_precision = outer.takes_any_precision and inner.takes_any_precision
        self.hidden_margins = inner.hidden_margins

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def squared_norm(self, x: Tensor) -> Tensor | float:
        return self.outer.squared_norm(self.inner(x)) * self.inner.squared_norm(x)

    def __repr__(self) -> str:
        return f"{self.outer!r} @ {self.inner!r}"

    def as_measurement(self) -> Operator:
        return Composition(self.outer, self.inner.as_measurement())

    def prepared_for(self, y: Tensor) -> Operator:
        outer = self.outer.prepared_for(y)
        if outer.hidden_margins:
            raise ValueError(
                f"in {self!r}, the blur with boundary='unknown' must act first, on the right; "
                "elsewhere use boundary='valid' and crop the result"
            )
        return Composition(outer, self.inner.prepared_for(outer.adjoint(y)))

    def missing_axes(self, y: Tensor, spatial_dims: int) -> int:
        return (self.inner if self.outer.is_pointwise else self.outer).missing_axes(y, spatial_dims)

    def stacked_with(self, others: Sequence[Operator], rank: int) -> Operator | None:
        alike = of_one_kind(self, others, Composition)
        if not alike:
            return None
        outer = self.outer.stacked_with([other.outer for other in alike[1:]], rank)
        inner = self.inner.stacked_with([other.inner for other in alike[1:]], rank)
        return outer and inner and outer @ inner

    def on_tile(self, cut: Callable[[Tensor], Tensor]) -> Operator:
        return self.outer.on_tile(cut) @ self.inner.on_tile(cut)

    def zero_unmeasured(self, y: Tensor) -> Tensor:
        return self.outer.zero_unmeasured(y)

    def first_guess(self, y: Tensor) -> Tensor:
        return self.inner.first_guess(self.outer.first_guess(y))

    def gram_bound(self, x: Tensor, basis: Basis | None) -> Tensor | float:
        outer = self.outer.squared_norm(self.inner(x))
        return (per_sample(outer, x) if isinstance(outer, Tensor) else outer) * self.inner.gram_bound(x, basis)


class Scaled(Operator):
    """`factor * operator`, for one number. It keeps the operator's exact steps."""

    def __init__(self, factor: complex | Tensor, operator: Operator) -> None:
        super().__init__()
        exact = torch.complex128 if isinstance(factor, complex) else torch.float64
        self.factor = factor if isinstance(factor, Tensor) else torch.tensor(factor, dtype=exact, device="cpu")
        if self.factor.numel() != 1:
            raise ValueError(f"c * A takes one number, got shape {tuple(self.factor.shape)}; use Multiply(c) @ A")
        self.operator = operator
        self.basis_boundary = operator.basis_boundary
        self.data_stiffness = operator.data_stiffness
        self.is_diagonal_in_basis = operator.is_diagonal_in_basis
        self.is_local = operator.is_local
        self.takes_any_precision = operator.takes_any_precision
        self.hidden_margins = operator.hidden_margins

    def _factor(self, like: Tensor) -> Tensor:
        dtype = torch.promote_types(like.dtype, torch.complex64) if self.factor.is_complex() else like.real.dtype
        return placed(self.factor.reshape(()), like.device, dtype)

    def forward(self, x: Tensor) -> Tensor:
        return self.operator(x) * self._factor(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y * self._factor(y).conj())

    def squared_norm(self, x: Tensor) -> Tensor:
        return (squared(self._factor(x)) * self.operator.squared_norm(x)).reshape(-1)

    def gram_bound(self, x: Tensor, basis: Basis | None) -> Tensor:
        return per_sample(squared(self._factor(x)), x) * self.operator.gram_bound(x, basis)

    def _undone(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """`y / factor`, and |factor|²."""
        power = squared(self._factor(y)) + tiny(y) ** 0.5
        return y * (self._factor(y).conj() / power), power

    def regularised_inverse(self, y: Tensor, shift: Tensor) -> Tensor | None:
        undone, power = self._undone(y)
        return self.operator.regularised_inverse(undone, shift / power)

    def first_guess(self, y: Tensor) -> Tensor:
        return self.operator.first_guess(self._undone(y)[0])

    def as_measurement(self) -> Operator:
        return Scaled(self.factor, self.operator.as_measurement())

    def prepared_for(self, y: Tensor) -> Operator:
        return Scaled(self._factor(y), self.operator.prepared_for(y))

    def missing_axes(self, y: Tensor, spatial_dims: int) -> int:
        return self.operator.missing_axes(y, spatial_dims)

    def on_tile(self, cut: Callable[[Tensor], Tensor]) -> Operator:
        return Scaled(self.factor, self.operator.on_tile(cut))

    def zero_unmeasured(self, y: Tensor) -> Tensor:
        return self.operator.zero_unmeasured(y)

    def __repr__(self) -> str:
        return f"c * ({self.operator!r})"


class Sum(Operator):
    """`first + second`, for operators between the same shapes."""

    def __init__(self, first: Operator, second: Operator) -> None:
        super().__init__()
        self.first = first
        self.second = second
        self.data_stiffness = (first.data_stiffness * second.data_stiffness) ** 0.5
        self.is_local = first.is_local and second.is_local
        self.takes_any_precision = first.takes_any_precision and second.takes_any_precision
        self.hidden_margins = first.hidden_margins

    def _sum(self, a: Tensor, b: Tensor) -> Tensor:
        if a.shape != b.shape:
            raise ValueError(
                f"the terms of {self!r} give the shapes {tuple(a.shape)} and {tuple(b.shape)}; "
                "they must agree, so pad kernels to one size, or use Stack"
            )
        return a + b

    def forward(self, x: Tensor) -> Tensor:
        return self._sum(self.first(x), self.second(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self._sum(self.first.adjoint(y), self.second.adjoint(y))

    def squared_norm(self, x: Tensor) -> Tensor | float:
        # The triangle inequality is safe, but four times too high for terms that share the image between them.
        first, second = (safe_root(x.real.new_ones(1) * term.squared_norm(x)) for term in (self.first, self.second))
        return torch.minimum((first + second) ** 2, torch.as_tensor(super().squared_norm(x)))

    def prepared_for(self, y: Tensor) -> Operator:
        first, second = self.first.prepared_for(y), self.second.prepared_for(y)
        if first.hidden_margins != second.hidden_margins:
            raise ValueError(f"in {self!r}, boundary='unknown' needs kernels of one size in all terms; pad them")
        return Sum(first, second)

    def missing_axes(self, y: Tensor, spatial_dims: int) -> int:
        return self.first.missing_axes(y, spatial_dims)

    def zero_unmeasured(self, y: Tensor) -> Tensor:
        ones = torch.ones_like(y.real)
        return torch.where(self.first.zero_unmeasured(ones) + self.second.zero_unmeasured(ones) > 0, y, 0)

    def __repr__(self) -> str:
        return f"({self.first!r} + {self.second!r})"


def operator_from(kind: type[Kind], held: dict[str, Any]) -> Kind:
    """The operator of this kind that has `held` these."""
    operator = object.__new__(kind)
    super(Operator, operator).__init__()
    for name, value in held.items():
        setattr(operator, name, value)
    return operator


def of_one_kind(first: Operator, others: Sequence[Operator], kind: type[Kind], *options: str) -> list[Kind]:
    """The operators, if all are exactly of this kind and agree in these options, and else none."""
    operators: list[Any] = [first, *others]
    if any(type(operator) is not kind for operator in operators):
        return []
    agree = all(getattr(operator, name) == getattr(first, name) for operator in others for name in options)
    return operators if agree else []


def batched(tensors: Sequence[Tensor], rank: int) -> Tensor:
    """The tensors of single samples as one for their batch, which has `rank` axes."""
    return torch.cat(torch.broadcast_tensors(*[tensor[(None,) * (rank - tensor.ndim)] for tensor in tensors]))


def noise_like(x: Tensor) -> Tensor:
    """The same hashed noise for every sample. It leaves the random generator alone."""
    index = torch.arange(x[0].numel(), device=x.device, dtype=widest(x.device))
    noise = torch.frac(torch.sin(index + 1).abs() * 43758.5453) - 0.3
    return noise.reshape(x.shape[1:]).to(x.dtype).expand(x.shape)
