"""A call of open depth as one operator of a compiled graph, inside which the layer runs as it does in eager mode.

Only tensors and numbers can enter an operator. So the arguments are taken apart into tensors and a recipe, which is
kept here under a number, and the layer is found by its handle. Backward keeps only the inputs, and calls it again.
"""

import itertools
import sys
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import replace
from types import CellType, FunctionType, MethodType
from typing import Any

import torch
from torch import Tensor, nn

from .._utils.autodiff import Context
from .._utils.internals import READS_HOST, constant_when_compiled, eagerly, real_tensors
from .._utils.parameters import ScratchBuffers
from .._utils.tensors import leaves, tree_map
from ..operators.base import Operator, operator_from
from ..operators.blur import MAY_SEE_SYMMETRY
from ..operators.per_sample import with_tensors
from ..solution import Solution, State, Units
from .call import AS_TEMPLATE, Call

# A kind of value, and what it takes to build one from the tensors.
Recipe = tuple[str, Any]

_handles = itertools.count()
_layers: weakref.WeakValueDictionary[int, nn.Module] = weakref.WeakValueDictionary()
_recipes: list[Recipe] = []
# Functions and other objects that a graph was compiled for, by their identity.
_objects: dict[int, object] = {}


def new_handle(layer: nn.Module) -> Tensor:
    """A number by which the operator finds `layer`. As a tensor, it lets all layers of one kind share a graph."""
    number = next(_handles)
    _layers[number] = layer
    with real_tensors(), torch.inference_mode(False):
        return torch.tensor(number, device="cpu")


@constant_when_compiled
def _kept(value: object, identity: int) -> int:
    _objects[identity] = value
    return identity


@constant_when_compiled
def _numbered(recipe: Recipe) -> int:
    if recipe not in _recipes:
        _recipes.append(recipe)
    return _recipes.index(recipe)


@constant_when_compiled
def _is_imported(module: str) -> bool:
    return module in sys.modules and module != "builtins"


def _registered(module: nn.Module) -> list[Tensor]:
    return [*module.parameters(), *module.buffers()]


def _taken_apart(value: Any, tensors: list[Tensor]) -> Recipe:
    """The recipe for `value`, whose tensors are appended."""
    if isinstance(value, Tensor | float):
        # A compiler would take a number for a constant, and compile again for the next.
        tensors.append(value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64, device="cpu"))
        return "tensor" if isinstance(value, Tensor) else "float", None
    if value is None or isinstance(value, int | str | torch.dtype):
        return "constant", value
    if isinstance(value, tuple | list | nn.ModuleList):
        return "sequence", (type(value), tuple([_taken_apart(entry, tensors) for entry in value]))
    if isinstance(value, dict | State | Operator):
        entries = value if isinstance(value, dict) else value.held() if isinstance(value, Operator) else vars(value)
        return "mapping", (type(value), tuple([(key, _taken_apart(entry, tensors)) for key, entry in entries.items()]))
    if isinstance(value, MethodType):
        return "method", _taken_apart((value.__func__, value.__self__), tensors)
    if isinstance(value, FunctionType) and value.__closure__ is not None and _is_imported(value.__module__):
        # It may have been made inside the graph, and hold tensors from there.
        held = [cell.cell_contents for cell in value.__closure__], value.__defaults__, value.__kwdefaults__
        return "closure", (value.__code__, value.__module__, _taken_apart(held, tensors))
    if isinstance(value, nn.Module):
        tensors += _registered(value)
    return "object", _kept(value, id(value))


def _with_registered(module: nn.Module, tensors: Iterator[Tensor]) -> Any:
    """A copy of the module with the next of `tensors` as its parameters and buffers."""
    given = {id(own): next(tensors) for own in _registered(module)}
    return with_tensors(module, lambda own: given.get(id(own), own))


def _built(recipe: Recipe, tensors: Iterator[Tensor]) -> Any:
    kind, content = recipe
    if kind in ("tensor", "float"):
        return next(tensors) if kind == "tensor" else next(tensors).item()
    if kind == "constant":
        return content
    if kind == "object":
        value = _objects[content]
        return _with_registered(value, tensors) if isinstance(value, nn.Module) else value
    if kind == "method":
        return MethodType(*_built(content, tensors))
    if kind == "closure":
        code, module, held = content
        cells, defaults, keyword_defaults = _built(held, tensors)
        function = FunctionType(code, vars(sys.modules[module]), None, defaults, tuple(map(CellType, cells)))
        function.__kwdefaults__ = keyword_defaults
        return function
    container, entries = content
    if kind == "sequence":
        built = [_built(entry, tensors) for entry in entries]
        return container(*built) if hasattr(container, "_fields") else container(built)
    named = {key: _built(entry, tensors) for key, entry in entries}
    return operator_from(container, named) if issubclass(container, Operator) else container(**named)


def _tensors_of(result: Tensor | Solution) -> list[Tensor]:
    """What the operator returns. Its form must be known beforehand, so a state always gets units."""
    if isinstance(result, Tensor):
        return [result]
    fields = [value for value in vars(result).values() if isinstance(value, Tensor)]
    state = result.state
    units = state.units or Units(result.image.new_zeros(()), result.image.real.new_ones(()))
    return [*fields, *leaves(state.variables), state.fingerprint, *units]


def _like(template: Tensor | Solution, tensors: Sequence[Tensor]) -> Any:
    """The inverse of `_tensors_of`."""
    if isinstance(template, Tensor):
        return torch.empty_like(template).copy_(tensors[0])
    waiting = list(tensors)
    fields: dict[str, Any] = {key: waiting.pop(0) for key, x in vars(template).items() if isinstance(x, Tensor)}
    variables = tree_map(lambda _: waiting.pop(0), template.state.variables)
    state = replace(template.state, variables=variables, fingerprint=waiting[0], units=Units(*waiting[1:]))
    return replace(template, state=state, **fields)


def _called(handle: Tensor, recipe: int, tensors: list[Tensor], likes: list[Tensor], is_replay: bool) -> list[Tensor]:
    waiting = iter(tensors)
    layer = _with_registered(_layers[int(handle)], waiting)
    method, arguments, keywords = _built(_recipes[recipe], waiting)
    token = MAY_SEE_SYMMETRY.set(method != "solve")
    try:
        with ScratchBuffers(layer) if is_replay else torch.no_grad():
            found = _tensors_of(getattr(layer, method)(*arguments, **keywords))
    finally:
        MAY_SEE_SYMMETRY.reset(token)
    return [like.new_empty(like.shape).copy_(x) for x, like in zip(found, likes, strict=True)]


def _forward(handle: Tensor, recipe: int, tensors: list[Tensor], likes: list[Tensor]) -> list[Tensor]:
    # Leaving inference mode also brings back autograd, which is switched off inside an operator.
    with torch.inference_mode(False):
        return _called(handle, recipe, tensors, likes, is_replay=False)


def _backward(
    handle: Tensor, recipe: int, tensors: list[Tensor], grads: list[Tensor], needed: list[bool]
) -> list[Tensor]:
    with torch.inference_mode(False), torch.enable_grad():
        inputs = [
            nn.Parameter(x.detach()) if is_needed else x.detach() for x, is_needed in zip(tensors, needed, strict=True)
        ]
        results = _called(handle, recipe, inputs, grads, is_replay=True)
        pairs = [(result, grad) for result, grad in zip(results, grads, strict=True) if result.requires_grad]
        # Not `grad`, which would miss the tensors that a user's function holds.
        torch.autograd.backward([result for result, _ in pairs], [grad for _, grad in pairs], retain_graph=True)
    wanted = itertools.compress(inputs, needed)
    return [x.new_zeros(x.shape) if x.grad is None else x.grad.contiguous() for x in wanted]


def _save(ctx: Context, inputs: tuple, output: list[Tensor]) -> None:
    handle, ctx.recipe, tensors, _ = inputs
    ctx.needed = [x.requires_grad for x in tensors]
    ctx.save_for_backward(handle, *tensors)


def _gradients(ctx: Context, grads: list[Tensor]) -> tuple:
    handle, *tensors = ctx.saved_tensors
    found = list(torch.ops.tvtorch.open_call_backward(handle, ctx.recipe, tensors, grads, ctx.needed))
    return None, None, [found.pop(0) if is_needed else None for is_needed in ctx.needed], [None] * len(grads)


def _blank(tensors: Sequence[Tensor]) -> list[Tensor]:
    return [x.new_empty(x.shape) for x in tensors]


_LIBRARY = torch.library.Library("tvtorch", "FRAGMENT")
_CALL = "Tensor handle, int recipe, Tensor[] tensors"
_LIBRARY.define(f"open_call({_CALL}, Tensor[] likes) -> Tensor[]", tags=READS_HOST)
_LIBRARY.define(f"open_call_backward({_CALL}, Tensor[] grads, bool[] needed) -> Tensor[]", tags=READS_HOST)
_LIBRARY.impl("open_call", _forward, "CompositeExplicitAutograd")
_LIBRARY.impl("open_call_backward", _backward, "CompositeExplicitAutograd")
torch.library.register_fake("tvtorch::open_call", lambda *given: _blank(given[3]), lib=_LIBRARY)
torch.library.register_fake(
    "tvtorch::open_call_backward", lambda *given: _blank([*itertools.compress(given[2], given[4])]), lib=_LIBRARY
)
torch.library.register_autograd("tvtorch::open_call", _gradients, setup_context=_save, lib=_LIBRARY)


def _detached(value: Any) -> Any:
    return value.detach() if isinstance(value, Tensor) else value


def called_opaquely(layer: Any, method: str, f: Tensor, operators: tuple, keywords: dict[str, Any]) -> Any:
    """`layer.method(f, *operators, **keywords)`, while a compiler traces it."""
    operator = operators[0] if operators else None
    call = Call.of(f.detach(), operator, layer.spatial_dims, torch.float32, init=_detached(keywords.get("init")))
    of_operator: list[Tensor] = []
    _taken_apart(operators, of_operator)
    shown = call.start if call.observation.is_linear else call.observation.predict(call.start)
    hides_gradients = shown.requires_grad and not any(x.requires_grad for x in of_operator)
    if hides_gradients or keywords.get("callback") is not None:
        return eagerly(getattr(layer, method), f, *operators, **keywords)
    template = call.as_given(call.start)
    if method == "solve":
        template = layer.solve(f, *operators, **keywords | {"iterations": 1, AS_TEMPLATE: True})
        offset = call.start.mean(tuple(range(2, call.start.ndim)), keepdim=True)
        template = replace(template, state=replace(template.state, units=Units(offset, offset.real.flatten(1)[:, 0])))
    tensors = _registered(layer)
    recipe = _numbered(_taken_apart((method, (f, *operators), keywords), tensors))
    likes = _blank([x.detach() for x in _tensors_of(template)])
    return _like(template, torch.ops.tvtorch.open_call(layer.handle, recipe, tensors, likes))
