"""Stand-ins for tensors, which note the arithmetic that torch code does with them.

A symbol has its tensor's shape, and holds its values for one sample and one pixel. Whatever would look at other samples
or pixels raises `Untraceable`, as does any function that is not in `FUNCTIONS`.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._utils.internals import is_in_custom_function
from ..._utils.tensors import Orthonormal, Symbolic
from ...operators.taps import Step
from ..stencils.sites import MOST_EDGES, Lanes, total
from . import matrices
from .arithmetic import POINTWISE, ComplexLanes, Truth, any_power, power, real_linear, root

# For each axis of a symbol, the image's axes that it runs over. It holds all the entries of an axis that has none.
Spans = tuple[tuple[int, ...], ...]

# A step is traced in every call, and meets the same few shapes each time.
_MOST_LAYOUTS = 4096
_MIXES = "the function mixes samples, channels or pixels"


class Untraceable(Exception):
    """The function does something that a formula cannot."""


class Symbol(Symbolic):
    """`values` is an array of `Lanes` of a `Trace`, with length one along the axes that have `spans`."""

    def __init__(self, trace: Any, values: Any, spans: Spans) -> None:
        if not torch.is_grad_enabled():
            if trace.needs_plain_gradients and is_in_custom_function():
                raise Untraceable("the function has a gradient of its own")
            values = np.frompyfunc(POINTWISE["detach"], 1, 1)(values)
        self.trace = trace
        self.values = np.asarray(values)
        self.spans = spans
        self.layout = spans, self.values.shape
        self.ndim = len(spans)
        self.device = trace.like.device

    @cached_property
    def shape(self) -> torch.Size:
        spanned = [math.prod(self.trace.like.shape[axis] for axis in span) for span in self.spans]
        return torch.Size(map(max, spanned, self.values.shape))

    @property
    def dtype(self) -> torch.dtype:
        return self.trace.like.dtype.to_complex() if self.is_complex() else self.trace.like.dtype

    def is_complex(self) -> bool:
        return isinstance(self.values.flat[0], ComplexLanes)

    @classmethod
    def __torch_function__(cls, function: Callable, _: object, given: tuple = (), named: dict | None = None) -> Any:
        return _function(function.__name__)(*given, **(named or {}))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return _function(name)(self) if name in ("real", "imag", "mT", "mH") else partial(_function(name), self)

    def __bool__(self) -> bool:
        raise Untraceable("the function branches on a value")

    def __getitem__(self, index: Any) -> "Symbol":
        parts = list(index) if isinstance(index, tuple) else [index]
        if not all(isinstance(part, int | slice | None) or part is ... for part in parts):
            raise Untraceable("the function indexes with a tensor or a list")
        place = parts.index(...) if ... in parts else len(parts)
        parts[place : place + 1] = [slice(None)] * (self.ndim - sum(part not in (None, ...) for part in parts))
        remaining = iter(self.spans)
        spans = [() if part is None else next(remaining) for part in parts]
        if any(span and part != slice(None) for part, span in zip(parts, spans, strict=True)):
            raise Untraceable(_MIXES)
        kept = [span for part, span in zip(parts, spans, strict=True) if not isinstance(part, int)]
        return Symbol(self.trace, self.values[tuple(parts)], tuple(kept))

    def held(self, dims: int | Sequence[int] | None) -> tuple[int, ...]:
        """These axes, or all, if the symbol holds their entries."""
        chosen = [dims] if isinstance(dims, int) else dims or range(self.ndim)
        if any(self.spans[dim] for dim in chosen):
            raise Untraceable(_MIXES)
        return tuple(dim % self.ndim for dim in chosen)

    def _over_space(self, operation: Any) -> "Symbol":
        dims = len(self.trace.axes)
        if self.spans[-dims:] != self.trace.spans[-dims:] or math.prod(self.values.shape[-dims:]) > 1:
            raise Untraceable("a stencil or a transform meets other axes than the image's")
        return _each(partial(real_linear, lambda x: x.apply(operation)), self)

    def difference(self, step: Step, periodic: bool) -> "Symbol":
        self.trace.boundaries.add(periodic)
        if -step[1] > len(self.trace.axes):
            raise Untraceable(_MIXES)
        return self._over_space(step)

    def transformed(self, transform: Orthonormal, inverse: bool) -> "Symbol":
        if transform.axes != tuple(range(-len(self.trace.axes), 0)) or (self.trace.transform or transform) != transform:
            raise Untraceable("a kernel takes one transform, over all spatial axes")
        self.trace.transform = transform
        return self._over_space("inverse" if inverse else "transform")

    def along_edges(self, neighbors: Tensor, is_adjoint: bool) -> "Symbol":
        is_another = self.trace.neighbors is not None and self.trace.neighbors is not neighbors
        if is_another or neighbors.shape[2] > MOST_EDGES or (neighbors.shape[1] > 1 and not self.trace.spans[1]):
            raise Untraceable(f"a kernel takes one graph, of at most {MOST_EDGES} edges a pixel")
        self.trace.neighbors = neighbors
        parts = self.unbind(2) if is_adjoint else [self] * neighbors.shape[2]
        kind = "scatter" if is_adjoint else "gather"
        return FUNCTIONS["stack"]([part._over_space(f"{kind} {edge}") for edge, part in enumerate(parts)], 2)

    def reduced(self, operation: str) -> "Symbol":
        field = _fold(
            total if operation == "total" else _largest, self, range(1, self.ndim - len(self.trace.axes)), True
        )
        return Symbol(self.trace, field._over_space(operation).values.reshape(1), self.spans[:1])


def _function(name: str) -> Callable[..., Any]:
    if name not in FUNCTIONS:
        raise Untraceable(f"there is no kernel for {name}")
    return FUNCTIONS[name]


@lru_cache(_MOST_LAYOUTS)
def _common_spans(layouts: tuple[tuple[Spans, tuple[int, ...]], ...], ndim: int) -> Spans:
    """The spans of the result of broadcasting, from each operand's `layout`."""
    found: list[tuple[int, ...]] = []
    for dim in range(-ndim, 0):
        options = {spans[dim] for spans, held in layouts if len(held) >= -dim and (spans[dim] or held[dim] > 1)}
        if len(options) > 1:
            raise Untraceable(_MIXES)
        found.append(options.pop() if options else ())
    if len(set(sum(found, ()))) < sum(map(len, found)):
        raise Untraceable(_MIXES)
    return tuple(found)


def _as_symbols(operands: Sequence[Any]) -> tuple[list[Symbol], Spans]:
    """Tensors and numbers among the operands join the trace. Also returns the spans of them all."""
    ndim = max(getattr(x, "ndim", 0) for x in operands)
    symbols = [x for x in operands if isinstance(x, Symbol)]
    if len(symbols) < len(operands):
        partner = max(symbols, key=lambda x: x.shape.numel()) if len(symbols) > 1 else symbols[0]
        symbols = [x if isinstance(x, Symbol) else partner.trace.captured(x, partner, ndim) for x in operands]
    return symbols, _common_spans(tuple([x.layout for x in symbols]), ndim)


def _each(function: Callable[..., Any], *operands: Any, **options: float) -> Symbol:
    symbols, spans = _as_symbols(operands)
    on_arrays = np.frompyfunc(partial(function, **options), len(symbols), 1)
    return Symbol(symbols[0].trace, on_arrays(*[x.values for x in symbols]), spans)


def _fold(join: Callable[[list], Any], x: Symbol, dim: Any = None, keepdim: bool = False) -> Symbol:
    axes = x.held(dim)
    groups = np.moveaxis(x.values, axes, range(len(axes)))
    rest = groups.shape[len(axes) :]
    joined = np.array([join(list(group)) for group in groups.reshape(-1, math.prod(rest)).T]).reshape(rest)
    if keepdim:
        return Symbol(x.trace, np.expand_dims(joined, axes), x.spans)
    return Symbol(x.trace, joined, tuple(span for axis, span in enumerate(x.spans) if axis not in axes))


def _largest(values: list[Lanes]) -> Lanes:
    return reduce(Lanes.at_least, values)


def _norm(x: Symbol, ord: Any = 2, dim: Any = None, keepdim: bool = False, p: Any = None, **unset: None) -> Symbol:
    order = p or ord
    if order not in (1, 2, "fro") or any(option is not None for option in unset.values()):
        raise Untraceable(f"there is no kernel for the norm of order {order}")
    return x.abs().sum(dim, keepdim) if order == 1 else _each(root, (x.conj() * x).real.sum(dim, keepdim))


def _linalg_norm(x: Symbol, ord: Any = None, dim: Any = None, keepdim: bool = False) -> Symbol:
    if ord not in (None, "fro") and len(x.held(dim)) > 1:
        raise Untraceable(f"there is no kernel for the matrix norm of order {ord}")
    return _norm(x, ord or 2, dim, keepdim)


def _power(x: Symbol, exponent: Any) -> Symbol:
    if isinstance(exponent, Symbol):
        raise Untraceable("an exponent changes within the run")
    if not isinstance(exponent, Tensor) and exponent and (exponent % 1 == 0 or abs(exponent) == 0.5):
        return _each(power, x, exponent=exponent)
    exponent = exponent if isinstance(exponent, Tensor) else x.trace.like.new_full((), exponent)
    of_zero, of_minus_one = (torch.full_like(exponent, base) ** exponent.detach() for base in (0, -1))
    return _each(any_power, x, exponent, of_zero, of_minus_one)


def _clamp(x: Any, min: Any = None, max: Any = None) -> Symbol:
    for name, bound, no_bound in (("maximum", min, -math.inf), ("minimum", max, math.inf)):
        if bound is not None and not (isinstance(bound, float) and bound == no_bound):
            x = _each(POINTWISE[name], x, bound)
    return x


def _converted(x: Symbol, *kinds: Any, **named: Any) -> Symbol:
    for kind in (*kinds, *named.values()):
        dtype = getattr(kind, "dtype", kind)
        is_condition = isinstance(x.values.flat[0], Truth)
        if dtype not in (x.dtype, x.dtype.to_complex(), x.device) and not (is_condition and dtype == torch.float32):
            raise Untraceable(f"the function converts to {dtype}")
    return x if x.is_complex() else _each(lambda lanes: Lanes(lanes.site, lanes.value), x)


@lru_cache(_MOST_LAYOUTS)
def _on_meta(name: str, shape: Sequence[int], *given: Any, **named: Any) -> torch.Size:
    """The shape that a method makes of another."""
    return getattr(torch.empty(tuple(shape), device="meta"), name)(*given, **named).shape


def _hashable(argument: Any) -> Any:
    return tuple(argument) if isinstance(argument, list) else argument


def _permuted(name: str, x: Symbol, *given: Any, **named: Any) -> Symbol:
    order = list(_on_meta(name, range(x.ndim), *map(_hashable, given), **named))
    return Symbol(x.trace, x.values.transpose(order), tuple(x.spans[axis] for axis in order))


@lru_cache(_MOST_LAYOUTS)
def _regrouped(spans: Spans, before: torch.Size, after: torch.Size, sizes: torch.Size) -> Spans:
    """The spans after a change of shape. A new axis must be whole axes of the image, or held entries."""
    # For each of the image's axes, how many entries the axes before it have.
    starts = {}
    for axis, span in enumerate(spans):
        for place, spanned in enumerate(span):
            starts[spanned] = math.prod(before[:axis]) * math.prod(sizes[other] for other in span[:place])
    found = []
    for axis, length in enumerate(after):
        first = math.prod(after[:axis])
        found.append(tuple(spanned for spanned, start in starts.items() if first <= start < first * length))
        if found[-1] and (starts[found[-1][0]], math.prod(sizes[other] for other in found[-1])) != (first, length):
            raise Untraceable(_MIXES)
    return tuple(found)


def _reshaped(name: str, x: Symbol, *given: Any, **named: Any) -> Symbol:
    shape = _on_meta(name, x.shape, *map(_hashable, given), **named)
    spans = _regrouped(x.spans, x.shape, shape, x.trace.like.shape)
    return Symbol(x.trace, x.values.reshape([1 if span else n for span, n in zip(spans, shape, strict=True)]), spans)


def _expanded(x: Symbol, like: Symbol) -> Symbol:
    return _each(lambda kept, _: kept, x, like)


def _cat(parts: Sequence[Symbol], dim: int = 0) -> Symbol:
    spans = _common_spans(tuple([x.layout for x in parts]), parts[0].ndim)
    (axis,) = {part.held(dim)[0] for part in parts}
    return Symbol(parts[0].trace, np.concatenate([part.values for part in parts], axis), spans)


def _split(x: Symbol, size: int, dim: int = 0) -> list[Symbol]:
    cuts = range(size, x.shape[dim], size)
    return [Symbol(x.trace, part, x.spans) for part in np.split(x.values, cuts, x.held(dim)[0])]


def _unbind(x: Symbol, dim: int = 0) -> tuple[Symbol, ...]:
    (axis,) = x.held(dim)
    return tuple(Symbol(x.trace, part, x.spans[:axis] + x.spans[axis + 1 :]) for part in np.rollaxis(x.values, axis))


def _matmul(a: Any, b: Any) -> Symbol:
    return (a[..., None] * b[..., None, :, :]).sum(-2) if min(a.ndim, b.ndim) > 1 else _function("a vector's matmul")()


def _diag_embed(x: Symbol) -> Symbol:
    identity = np.frompyfunc(x.trace.lanes, 1, 1)(np.eye(x.shape[x.held(-1)[0]]))
    return x[..., None].mul(Symbol(x.trace, identity, ((), ())))


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: partial(_each, function) for name, function in POINTWISE.items()},
    **{name: partial(_permuted, name) for name in ("permute", "transpose", "movedim", "swapaxes")},
    **{name: partial(_reshaped, name) for name in ("reshape", "view", "flatten", "unflatten", "squeeze", "unsqueeze")},
    **dict.fromkeys(("clamp", "clip", "clamp_min"), _clamp),
    **dict.fromkeys(("contiguous", "clone"), lambda x: x),
    **dict.fromkeys(("to", "type_as"), _converted),
    **dict.fromkeys(("view_as", "reshape_as"), lambda x, other: x.reshape(other.shape)),
    **dict.fromkeys(("norm", "linalg_vector_norm"), _norm),
    "float": lambda x: _converted(x, torch.float32),
    "clamp_max": lambda x, max: _clamp(x, None, max),
    "softshrink": lambda x, lambd=0.5: x - _clamp(x, -lambd, lambd),
    "max": lambda a, b: _function("max" if isinstance(b, int) else "maximum")(a, b),
    "min": lambda a, b: _function("min" if isinstance(b, int) else "minimum")(a, b),
    "pow": _power,
    "sum": partial(_fold, total),
    "mean": partial(_fold, lambda values: total(values) * (1 / len(values))),
    "amax": partial(_fold, _largest),
    "linalg_norm": _linalg_norm,
    "expand_as": _expanded,
    "cat": _cat,
    "stack": lambda parts, dim=0: _cat([part.unsqueeze(dim) for part in parts], dim),
    "split": _split,
    "select": lambda x, dim, index: _unbind(x, dim)[index],
    "unbind": _unbind,
    "mT": lambda x: x.transpose(-2, -1),
    "mH": lambda x: x.mT.conj(),
    "matmul": _matmul,
    "diag_embed": _diag_embed,
    "linalg_svd": matrices.svd,
    "linalg_eigh": matrices.eigh,
    "numel": lambda x: x.shape.numel(),
    "dim": lambda x: x.ndim,
    "size": lambda x, dim=slice(None): x.shape[dim],
    "new_full": lambda x, shape, value: x.trace.captured(value, x, 0).reshape(shape),
    "new_ones": lambda x, shape: x.new_full(shape, 1.0),
}
_OPERATORS = {
    name: name for name in ["add", "sub", "mul", "pow", "matmul", "neg", "abs", "lt", "gt", "le", "ge", "eq", "ne"]
}
_OPERATORS |= {"truediv": "div", "and": "logical_and", "or": "logical_or", "invert": "logical_not"}
for _operator, _name in _OPERATORS.items():
    setattr(Symbol, f"__{_operator}__", lambda *operands, name=_name: FUNCTIONS[name](*operands))
    setattr(Symbol, f"__r{_operator}__", lambda x, other, name=_name: FUNCTIONS[name](other, x))
