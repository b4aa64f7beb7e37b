"""A device that is not the CPU, holds real values, and needs no hardware. It counts what a GPU would pay for.

Importing this registers the device for the whole process, so only `test_second_device` starts the tests that do.

As on CUDA, a tensor here mixes only with others here, with a single number on the host, and with host indices.
There are no kernels, so layers take the torch path, about twenty times as slowly as on the CPU: keep pictures small.
"""

import contextlib
from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("other")
torch.other.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
torch.other.get_rng_state = lambda *device: torch.get_rng_state()
torch.other.set_rng_state = lambda state, *device: torch.set_rng_state(state)
torch.other.device = lambda index: contextlib.nullcontext()
DEVICE = torch.device("other", 0)
WAITING = {
    "_local_scalar_dense",
    "nonzero",
    "equal",
    "masked_select",
    "_linalg_eigh",
    "_linalg_svd",
    "_linalg_check_errors",
}
TAKE_HOST_TENSORS = {"copy_", "_to_copy", "index", "index_put", "index_put_", "_index_put_impl_"}
HAS_DOUBLE = [True]
_counters = []


class Held(torch.Tensor):
    """A tensor on the second device. Its values are in `host`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        held = torch.Tensor._make_wrapper_subclass(cls, host.shape, dtype=host.dtype, device=DEVICE, **layout)
        held.host = host
        return held

    def __repr__(self):
        return f"{self.host} on {DEVICE}"

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, op, types, arguments=(), keywords=None):
        return _run(op, arguments, keywords or {})


def _is_here(device):
    return device is not None and torch.device(device).type == DEVICE.type


def _run(op, arguments, keywords):
    name, target = op.__name__.split(".")[0], keywords.get("device")
    given = [x for x in tree_leaves((arguments, keywords)) if torch.is_tensor(x)]
    has_held = any(isinstance(x, Held) for x in given)
    if not has_held and not _is_here(target):
        return op(*arguments, **keywords)
    has_host = any(not isinstance(x, Held) and x.ndim for x in given)
    if has_held and has_host and name not in TAKE_HOST_TENSORS:
        raise RuntimeError(f"{name}: expected all tensors to be on the same device, but found {DEVICE} and cpu")
    stays = _is_here(target) if target is not None else name != "copy_" or isinstance(arguments[0], Held)
    for counts in _counters:
        counts["calls"] += not op.is_view and not name.endswith(("empty", "empty_like", "empty_strided"))
        counts["waits"] += name in WAITING or not stays
        counts["copies"] += stays and has_host
    plain, options = tree_map(lambda x: x.host if isinstance(x, Held) else x, (arguments, keywords))
    if not HAS_DOUBLE[0] and stays and keywords.get("dtype") in (torch.float64, torch.complex128):
        raise TypeError(f"{DEVICE} has no float64")
    result = op(*plain, **(options | {"device": "cpu"} if target is not None else options))
    if name == "copy_":
        return arguments[0]
    if not stays:
        return result
    if name in ("conj", "_conj", "_neg_view"):  # A wrapper cannot carry these lazy flags.
        return Held(result.resolve_conj().resolve_neg())
    result = tree_map(lambda x: Held(x) if torch.is_tensor(x) else x, result)
    return return_and_correct_aliasing(op, arguments, keywords, result) if has_held else result


class _Factories(TorchDispatchMode):
    def __torch_dispatch__(self, op, types, arguments=(), keywords=None):
        return _run(op, arguments, keywords or {})


class _Literals(torch.overrides.TorchFunctionMode):
    """`torch.tensor(values, device=...)` copies beneath the dispatcher's modes."""

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        keywords = keywords or {}
        if function is torch.Tensor.new_tensor and isinstance(arguments[0], Held):
            like, values = arguments
            return torch.tensor(values, dtype=keywords.get("dtype", like.dtype)).to(DEVICE)
        if function in (torch.tensor, torch.as_tensor) and _is_here(keywords.get("device")):
            is_tensor = torch.is_tensor(arguments[0])
            return function(*arguments, **keywords | {"device": arguments[0].device if is_tensor else "cpu"}).to(DEVICE)
        return function(*arguments, **keywords)


@contextlib.contextmanager
def installed():
    """Lets torch make tensors on `DEVICE`."""
    with _Literals(), _Factories(), torch.autograd.set_multithreading_enabled(False):
        yield


@contextlib.contextmanager
def counted():
    """Counts the operations on `DEVICE`, the times that the host waits for it, and the copies to it."""
    _counters.append(Counter())
    try:
        yield _counters[-1]
    finally:
        _counters.pop()


@contextlib.contextmanager
def without_double():
    """Makes `DEVICE` refuse float64, as Apple's does."""
    HAS_DOUBLE[0] = False
    try:
        yield
    finally:
        HAS_DOUBLE[0] = True
