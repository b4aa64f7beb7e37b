"""The graph of one traced function, and the tensors that become its inputs."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._utils.checks import broadcasts_to
from ..._utils.devices import placed
from ..._utils.internals import is_in_custom_function
from ..._utils.tensors import Orthonormal, leaves, tree_map
from .arithmetic import ComplexLanes
from .graph import ExpressionGraph
from .symbols import Spans, Symbol, Untraceable

# A tensor's entries at one pixel are unrolled in the machine code. Eight filters of 3×3 have 72.
_MOST_COMPONENTS = 128
# More operations than this would take a minute to compile.
_MOST_NODES = 5000


def real_parts(x: Any) -> list[Any]:
    return [x.real, x.imag] if x.is_complex() else [x]


class Trace(ExpressionGraph):
    """The record of a function on images like `like`. Unless `coupled`, a channel is a plane of its own.

    Input `NUMBERS` has all values that are the same over a plane. Each other tensor is an input of its own, and a
    complex one is two.
    """

    def __init__(self, like: Tensor, coupled: bool) -> None:
        super().__init__(like.ndim - 2, like.real.element_size())
        self.like = like.real
        # Those of an image.
        self.spans: Spans = tuple((axis,) * (n > 1 and (axis != 1 or not coupled)) for axis, n in enumerate(like.shape))
        self.needs_plain_gradients = not is_in_custom_function()
        self.boundaries: set[bool] = set()
        self.transform: Orthonormal | None = None
        self.neighbors: Tensor | None = None
        # The tensors that the function brings itself, as `(B or 1, C or 1, component, *space or ones)`.
        self.own: list[Tensor] = []
        # Holding a tensor keeps its identity from being reused.
        self.known: dict[tuple, tuple[Tensor, Symbol]] = {}
        self.new_input(0, is_uniform=True)

    def traced(self, function: Callable[..., Any], examples: tuple) -> tuple[str, Any]:
        """The formula's text, and for each of the function's results a tensor with its shape and type."""

        def symbol(x: Tensor) -> Any:
            return self._symbol(x, x.shape, self._field_spans(x.shape))

        try:
            returned = function(*tree_map(symbol, examples))
        finally:
            # These symbols refer back to the trace, and such a cycle would keep the tensors alive.
            self.known.clear()
        results: list[Any] = leaves(returned)
        if not all(isinstance(x, Symbol) and x.ndim > 1 and x.spans == self._field_spans(x.shape) for x in results):
            raise Untraceable("a result is no field")
        if len(self.boundaries) > 1:
            raise Untraceable("some stencils are periodic and others are not")
        if len(self.places) > _MOST_NODES:
            raise Untraceable(f"the function takes more than {_MOST_NODES} operations at each pixel")
        self.periodic = True in self.boundaries
        outputs = [list(part.values.flat) for result in results for part in real_parts(result)]

        def described(x: Any) -> Tensor:
            samples, channels, *space = self.like.shape
            shape = samples, channels if self.spans[1] else x.shape[1], *x.shape[2 : -len(space)], *space
            return torch.empty(shape, dtype=x.dtype, device="meta")

        return self.formula(outputs, [False] * len(outputs)).text, tree_map(described, returned)

    def is_number(self, x: Tensor) -> bool:
        """Whether a batch of fields, or a vector for the samples, is the same over each plane."""
        return x.ndim < 2 or x.shape[-len(self.axes) :].numel() == 1 < self.like.shape[2:].numel()

    def _by_place(self, ndim: int) -> list[tuple[int, ...]]:
        """The spans of a batch of fields `(B, C, ..., *space)`, or of a vector for the samples."""
        extra = ndim - self.like.ndim
        return [*self.spans[:2], *[()] * extra, *self.spans[2:]] if extra >= 0 else [self.spans[0] * (ndim == 1)] * ndim

    def _field_spans(self, shape: torch.Size) -> Spans:
        """The spans of a field of this shape, in which any axis may broadcast."""
        samples, channels, *space = self.like.shape
        channels = channels if self.spans[1] or len(shape) < 2 else shape[1]
        full = (samples, channels, *shape[2 : -len(space)], *space) if len(shape) > 1 else (samples,)
        if 1 < len(shape) < self.like.ndim or not broadcasts_to(shape, full):
            raise Untraceable("a field does not lie on the image's grid")
        return tuple(span * (n > 1) for span, n in zip(self._by_place(len(shape)), shape, strict=True))

    def _symbol(self, x: Tensor, shape: torch.Size, spans: Spans) -> Symbol:
        """The symbol for a new input."""
        lengths = [1 if span else n for span, n in zip(spans, shape, strict=True)]
        count = math.prod(lengths)
        if count > _MOST_COMPONENTS:
            raise Untraceable(f"a tensor has more than {_MOST_COMPONENTS} entries at each pixel")
        parts = [self.more_numbers(count) if self.is_number(x) else self.new_input(count, False) for _ in real_parts(x)]
        values = list(map(ComplexLanes, *parts)) if x.is_complex() else parts[0]
        return Symbol(self, np.array(values).reshape(lengths), spans)

    def _spans_beside(self, shape: torch.Size, partner: Symbol) -> Spans:
        """Which of the image's axes a tensor runs over: those of a symbol that it meets, or else by their places."""
        by_place = self._by_place(len(shape))
        spans = []
        for dim in range(-len(shape), 0):
            is_met = partner.ndim >= -dim and partner.shape[dim] > 1
            span = partner.spans[dim] if is_met else by_place[dim] * (by_place[dim] not in partner.spans)
            spans.append(span * (math.prod(self.like.shape[axis] for axis in span) == shape[dim]))
        return tuple(spans)

    def captured(self, x: Tensor | float, partner: Symbol, ndim: int) -> Symbol:
        """A number, or a tensor of the function's own, that meets `partner` in a result with `ndim` axes."""
        if not isinstance(x, Tensor):
            if not math.isfinite(x):
                raise Untraceable("a constant is not finite")
            return Symbol(self, self.lanes(x), ())
        dtype = torch.result_type(self.like, x)
        if type(x) not in (Tensor, torch.nn.Parameter) or dtype.to_real() != self.like.dtype:
            raise Untraceable("a tensor is of another kind than the image")
        shape = torch.Size([1] * (ndim - x.ndim) + list(x.shape))
        spans = self._spans_beside(shape, partner)
        if (id(x), spans) not in self.known:
            with torch.enable_grad():
                field = self._as_field(placed(x, self.like.device, dtype), shape, spans)
                self.own += real_parts(field)
                self.known[id(x), spans] = x, self._symbol(field, shape, spans)
        return self.known[id(x), spans][1]

    def _as_field(self, x: Tensor, shape: torch.Size, spans: Spans) -> Tensor:
        """A tensor as a field, with its axes in the order of `own`."""
        sizes = self.like.shape
        # Each axis that the tensor runs over, by its place in the result. All held ones come after the channels.
        places = [place for span in spans for place in span or [1.5]]
        lengths = [n for span, length in zip(spans, shape, strict=True) for n in [sizes[a] for a in span] or [length]]
        ordered = x.reshape(lengths).permute(sorted(range(len(places)), key=places.__getitem__))
        spanned = [n if axis in places else 1 for axis, n in enumerate(sizes)]
        return ordered.reshape(*spanned[:2], -1, *spanned[2:])
