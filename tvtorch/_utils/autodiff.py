"""Derivatives of users' functions, taken inside a forward pass in whatever autograd mode is on."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .internals import is_batched
from .tensors import is_transformed

Function = Callable[[Tensor], Tensor]


@contextmanager
def recording() -> Iterator[None]:
    # Hooks of our own keep a surrounding checkpoint from discarding what is needed straight away.
    hooks = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved)
    with torch.inference_mode(False), torch.enable_grad(), hooks:
        yield


class _InferenceCopies(TorchFunctionMode):
    """Autograd cannot keep a tensor that was made under `torch.inference_mode`, so each operation gets a copy of it."""

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        def usable(x: Any) -> Any:
            if type(x) in (tuple, list):
                return type(x)(map(usable, x))
            return x.clone() if isinstance(x, Tensor) and x.is_inference() else x

        return function(*usable(arguments), **{name: usable(value) for name, value in (keywords or {}).items()})


class Context(Protocol):
    """The `ctx` of a custom gradient, which also keeps whatever is assigned to it."""

    saved_tensors: tuple
    needs_input_grad: tuple[bool, ...]

    def save_for_backward(self, *tensors: Tensor | None) -> None: ...

    def set_materialize_grads(self, value: bool) -> None: ...

    def mark_non_differentiable(self, *tensors: Tensor) -> None: ...

    def __getattr__(self, name: str) -> Any: ...

    def __setattr__(self, name: str, value: object) -> None: ...


def linearised(
    function: Function, point: Tensor, is_tracked: bool | None = None, refusal: str | None = None
) -> tuple[Tensor, Function]:
    """`function(point)` and the adjoint of its derivative there, which can itself be differentiated.

    Args:
        function: of one tensor.
        point: where it is taken.
        is_tracked: whether the value needs a gradient, if the caller knows. It takes a call to find out.
        refusal: the error for a value that autograd cannot trace to the point. Without one, the derivative is zero.
    """
    if torch.compiler.is_compiling() or is_transformed():
        value, pull_back = torch.func.vjp(function, point)[:2]
        return value, lambda grad: pull_back(grad)[0]
    if is_tracked is None:
        is_tracked = torch.is_grad_enabled() and function(point).requires_grad
    with _InferenceCopies() if torch.is_inference_mode_enabled() else nullcontext(), recording():
        point = point.clone() if point.requires_grad and is_tracked else point.detach().clone().requires_grad_()
        value = function(point)
    if refusal is not None and not value.requires_grad:
        raise ValueError(refusal)

    def adjoint(grad: Tensor) -> Tensor:
        if not value.requires_grad:
            return torch.zeros_like(point)
        track = torch.is_grad_enabled() and (is_tracked or grad.requires_grad)
        return torch.autograd.grad(value, point, grad, retain_graph=True, create_graph=track, materialize_grads=True)[0]

    return value, adjoint


def derivative(function: Function, point: Tensor) -> Tensor:
    """The derivative of a function that acts on each entry by itself."""
    value, adjoint = linearised(function, point)
    return adjoint(torch.ones_like(value))


def is_plain_backward(grads: Sequence[Tensor]) -> bool:
    """Whether these are ordinary tensors, and nothing will differentiate or transform what is made of them."""
    return not (torch.is_grad_enabled() or is_transformed() or not have_memory(grads))


def have_memory(tensors: Sequence[Tensor]) -> bool:
    return all(type(x) is Tensor and not is_batched(x) for x in tensors)


def replayed_gradients(replayed: Callable[..., Any], inputs: Sequence[Tensor], grads: Any) -> list[Tensor | None]:
    """A custom function's gradients through its reference in torch, with the graph that second derivatives need."""
    # Views keep autograd from also following the paths by which one input depends on another.
    inputs = [x.view_as(x) for x in inputs]
    wanted = [x for x in inputs if x.requires_grad]
    results = replayed(*inputs)
    pairs = [(results, grads)] if isinstance(results, Tensor) else zip(results, grads, strict=True)
    # A result may be piecewise constant, as a step size is.
    results, grads = zip(*[(result, grad) for result, grad in pairs if result.requires_grad], strict=True)
    found = iter(torch.autograd.grad(results, wanted, grads, create_graph=True, allow_unused=True))
    return [next(found) if x.requires_grad else None for x in inputs]


class _Linear(torch.autograd.Function):
    """Gives a result that was computed outside torch the gradient of a linear map."""

    @staticmethod
    def forward(ctx: Context, x: Tensor, result: Tensor, function: Function, adjoint: Function) -> Tensor:
        ctx.maps = adjoint, function
        ctx.set_materialize_grads(False)
        return result.clone()

    @staticmethod
    def backward(ctx: Context, grad: Tensor | None) -> tuple[Tensor | None, None, None, None]:
        adjoint, function = ctx.maps
        return None if grad is None else linear_map(adjoint, function, grad), None, None, None


def linear_map(function: Function, adjoint: Function | None, x: Tensor) -> Tensor:
    """`function(x)` for a linear function, with gradients also if it leaves torch."""
    result = function(x)
    is_lost = x.requires_grad and torch.is_grad_enabled() and not result.requires_grad
    return _Linear.apply(x, result, function, adjoint) if is_lost and adjoint is not None else result


def through_inverse(solve: Function, zeros: Tensor) -> Tensor:
    """`solve(zeros)` for the inverse of a constant, symmetric matrix. Only its derivatives call `solve`."""
    return _Linear.apply(zeros, torch.zeros_like(zeros), solve, solve)
