"""Every private part of torch and SciPy that tvtorch uses.

Those that an eager call meets have a fall-back. Compiling a step and exporting a loop need the compiler's own settings.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from types import CodeType
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

Function = TypeVar("Function", bound=Callable)
Result = TypeVar("Result")

_FAKE = getattr(getattr(torch, "_subclasses", None), "FakeTensor", ())
_TRANSFORMS_ARE_ACTIVE = getattr(torch._C, "_are_functorch_transforms_active", lambda: False)
# For an op that waits for the device, which a compiler must keep out of CUDA graphs. Torch 2.8 has the tag.
READS_HOST = (torch.Tag.cudagraph_unsafe,) if hasattr(torch.Tag, "cudagraph_unsafe") else ()
# One step serves many models, each of which compiles its own graph.
_MOST_GRAPHS = 256


def is_fake(x: Tensor) -> bool:
    """Whether `x` has a shape and a device but no values."""
    return isinstance(x, _FAKE)


def has_transform() -> bool:
    """Whether a `torch.func` transform or forward-mode differentiation is running."""
    return _TRANSFORMS_ARE_ACTIVE() or has_forward_mode()


def wrappings(x: Tensor) -> list[Tensor]:
    """`x`, and what each `torch.func` transform has wrapped to make it. The last holds all the samples of `vmap`."""
    layers = [x]
    while _TRANSFORMS_ARE_ACTIVE() and torch._C._functorch.is_functorch_wrapped_tensor(layers[-1]):
        layers.append(torch._C._functorch.get_unwrapped(layers[-1]))
    return layers


def has_forward_mode() -> bool:
    return getattr(forward_ad, "_current_level", -1) >= 0


def is_in_custom_function() -> bool:
    """Whether this runs inside the `forward` of an `autograd.Function`, or in inference mode."""
    return not getattr(torch._C, "_is_fwd_grad_enabled", lambda: True)()


def is_batched(x: Tensor) -> bool:
    """Whether `autograd.grad(is_grads_batched=True)` has hidden an axis of `x`, which then has no memory of its own."""
    return not getattr(torch._C, "_has_storage", lambda x: True)(x)


def needed_gradients(ctx: Any) -> list[bool]:
    """Which of a custom function's tensor inputs, which follow all others, need a gradient in this pass.

    `needs_input_grad` also names those that `autograd.grad` was not asked for.
    """
    will_run = getattr(torch._C, "_will_engine_execute_node", lambda node: True)
    # Torch refuses to answer for a leaf.
    return [node is not None and (hasattr(node, "variable") or will_run(node)) for node, _ in ctx.next_functions]


def is_making_graph() -> bool:
    """Whether `make_fx` is recording, as it does for `torch.func.linearize`."""
    recorder = sys.modules.get("torch.fx.experimental.proxy_tensor")
    return recorder is not None and recorder.get_proxy_mode() is not None


def constant_when_compiled(function: Function) -> Function:
    """`torch.compiler.assume_constant_result`, without the second that importing the compiler takes."""
    setattr(function, "_dynamo_marked_constant", True)  # noqa: B010
    return function


@constant_when_compiled
def is_onnx() -> bool:
    """Whether the record is for ONNX, which has no complex numbers."""
    onnx = sys.modules.get("torch.onnx")
    return onnx is not None and onnx.is_in_onnx_export()


@constant_when_compiled
def is_exporting() -> bool:
    """Whether the computation is being recorded to run without Python, and so without tvtorch."""
    # The public test is also true inside `torch.compile` in some releases, so the flag behind it is read.
    return is_onnx() or torch.jit.is_tracing() or getattr(torch.compiler, "_is_exporting_flag", False)


def compiled_for_many_models(function: Function) -> Function:
    compiled = torch.compile(function, dynamic=False)
    config = torch._dynamo.config
    limit = next((name for name in ("recompile_limit", "cache_size_limit") if hasattr(config, name)), None)
    return cast(Function, compiled if limit is None else config.patch({limit: _MOST_GRAPHS})(compiled))


def real_tensors() -> AbstractContextManager[object]:
    """Sets aside whatever traces or fakes tensors."""
    return getattr(sys.modules.get("torch.utils._python_dispatch"), "_disable_current_modes", nullcontext)()


# Older compilers stop with an error in the middle of a solver.
_TRACES_LAYERS = torch.__version__ >= "2.10"


def is_beyond_compiler() -> bool:
    return not _TRACES_LAYERS and torch.compiler.is_dynamo_compiling()


def eagerly(function: Callable[..., Result], *arguments: object, **keywords: object) -> Result:
    """Call it outside the graph that is being compiled."""
    return torch.compiler.disable(function)(*arguments, **keywords)


def has_while_loop() -> bool:
    """Whether this torch has a loop that exporters keep as one node."""
    return hasattr(torch, "while_loop") and _TRACES_LAYERS


def while_loop(*arguments: object) -> tuple[Tensor, ...]:
    # After loops over other shapes, the compiler would guess that every size here is dynamic.
    config = torch._dynamo.config
    # And to compare with an earlier loop of fixed sizes would fix this one's.
    for constant in torch.while_loop.__code__.co_consts:
        if isinstance(constant, CodeType):
            torch._dynamo.reset_code(constant)
    with config.patch(automatic_dynamic_shapes=False, assume_static_by_default=True, recompile_limit=_MOST_GRAPHS):
        return torch.while_loop(*arguments)


def native_library() -> str:
    """The file that is linked to torch's threads."""
    return getattr(torch._C, "__file__", "")


def is_called_by_sharding() -> bool:
    """Whether `fully_shard` is among the nearest callers. It offers no hook before it refuses a scalar parameter."""
    frame = sys._getframe(2)
    return frame.f_globals.get("__name__", "").startswith(
        ("torch.distributed.fsdp._fully", "torch.distributed._composable.fsdp")
    )


def collate_with(kind: type, join: Callable[[list], object]) -> None:
    """Tell `default_collate` how to batch a type. Without its table, a loader needs `collate_fn`."""
    table = getattr(sys.modules.get("torch.utils.data._utils.collate"), "default_collate_fn_map", {})
    table[kind] = lambda batch, *, collate_fn_map=None: join(batch)


@contextmanager
def cobyqa_unlocked() -> Iterator[None]:
    """SciPy holds one lock throughout a COBYQA run, so a search inside another's objective would wait for ever."""
    module = sys.modules.get("scipy.optimize._cobyqa_py")
    names: dict[str, object] = vars(module) if hasattr(module, "COBYQA_LOCK") else {"COBYQA_LOCK": None}
    lock, names["COBYQA_LOCK"] = names["COBYQA_LOCK"], nullcontext()
    try:
        yield
    finally:
        names["COBYQA_LOCK"] = lock
