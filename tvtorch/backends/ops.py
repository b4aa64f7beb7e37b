"""The kernels as torch custom ops. Their autograd formulas are registered by the solvers that call them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._utils.internals import READS_HOST
from .cpu.checks import Checks
from .stencils.scheme import parse

if TYPE_CHECKING:
    from .cpu.primal_dual import Job

# Not `torch.library.custom_op`, whose first call imports the compiler and takes over a second.
_LIBRARY = torch.library.Library("tvtorch", "DEF")


def custom_op(
    schema: str, outputs: Callable[..., Tensor | tuple[Tensor, ...]], has_triton: bool = False
) -> Callable[[Callable[..., None]], Any]:
    """Register `fill(results, *arguments)`, which gets NumPy arrays and fills what `outputs` allocates.

    If `has_triton`, the function of the same name in `triton.jobs` returns the results on a GPU.
    """

    def register(fill: Callable[..., None]) -> object:
        def run_in_triton(*arguments: object) -> Any:
            from .triton import jobs

            return getattr(jobs, fill.__name__)(*arguments)

        def run(*arguments: object) -> object:
            if has_triton and parse(next(x for x in arguments if isinstance(x, str))).triton:
                return run_in_triton(*arguments)
            results = outputs(*arguments)
            several = results if isinstance(results, tuple) else (results,)
            fill([result.numpy() for result in several], *map(_array, arguments))
            return results

        name = _LIBRARY.define(fill.__name__ + schema, tags=READS_HOST if "float tol" in schema else ())
        _LIBRARY.impl(name, run, "CPU")
        if has_triton:
            _LIBRARY.impl(name, run_in_triton, "CUDA")
        torch.library.register_fake(f"tvtorch::{name}", outputs, lib=_LIBRARY)
        return getattr(torch.ops.tvtorch, name).default

    return register


def _array(argument: object) -> object:
    return argument.contiguous().numpy(force=True) if isinstance(argument, Tensor) else argument


def like(x: Tensor) -> Tensor:
    return x.new_empty(x.shape)


def _job(*problem: Any) -> "Job":
    from .cpu.primal_dual import Job

    return Job(*problem, threads=torch.get_num_threads())  # type: ignore[misc]


_PROBLEM = "Tensor data, Tensor radius, Tensor table, Tensor? start, str scheme"


def _image_and_state(data: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    *_, scheme, _, implicit, keep_state = rest
    size = sum(parse(scheme).state_sizes) if implicit or keep_state else 0
    return like(data), data.new_empty((data.shape[0], size, *data.shape[2:]))


@custom_op(
    f"({_PROBLEM}, Tensor counts, bool implicit, bool keep_state) -> (Tensor, Tensor)",
    _image_and_state,
    has_triton=True,
)
def primal_dual(results: list[np.ndarray], *arguments: Any) -> None:
    image, state = results
    _job(*arguments[:5]).forward(arguments[5], image, state if state.size else None)


@custom_op(
    f"({_PROBLEM}, Tensor counts, Tensor grad) -> (Tensor, Tensor)",
    lambda data, radius, *_: (like(data), like(radius)),
    has_triton=True,
)
def primal_dual_backward(results: list[np.ndarray], *arguments: Any) -> None:
    _job(*arguments[:5]).backward(arguments[5], arguments[6], results[0], results[1], frozen=False)


@custom_op(
    f"({_PROBLEM}, Tensor counts, Tensor adjoint) -> (Tensor, Tensor, Tensor)",
    lambda data, radius, table, start, *_: (like(data), like(radius), like(start)),
    has_triton=True,
)
def frozen_backward(results: list[np.ndarray], *arguments: Any) -> None:
    """Adjoint steps at the minimiser `start`, from the gradient `adjoint` of a state to that of an earlier one."""
    job, (counts, adjoint), (to_data, to_radius, left) = _job(*arguments[:5]), arguments[5:], results
    parts = np.split(left, np.cumsum(job.scheme.state_sizes)[:2], axis=1)
    job.backward(counts, [adjoint], to_data, to_radius, frozen=True, to_start=parts)


_RESUMED = "Tensor data, Tensor radius, Tensor table, Tensor x, Tensor y, str scheme, bool frozen"


@custom_op(f"({_RESUMED}) -> (Tensor, Tensor)", lambda *given: (like(given[3]), like(given[4])), has_triton=True)
def resume(results: list[np.ndarray], *arguments: np.ndarray) -> None:
    _job(*arguments[:3], arguments[3:5], arguments[5]).resume(results)


@custom_op(
    f"({_RESUMED}, Tensor to_x, Tensor to_y) -> (Tensor, Tensor, Tensor, Tensor)",
    lambda data, radius, table, x, y, *_: (like(data), like(radius), like(x), like(y)),
    has_triton=True,
)
def resume_backward(results: list[np.ndarray], *arguments: Any) -> None:
    job = _job(*arguments[:3], arguments[3:5], arguments[5])
    job.backward(job.all_steps(), arguments[7:], results[0], results[1], arguments[6], to_start=results[2:])


_CHECKS = "int[] steps, Tensor factors, Tensor gap_scale, float tol"


def _verdicts(factors: Tensor) -> tuple[Tensor, Tensor]:
    """Each sample's number of steps, and its residual."""
    return factors.new_empty(factors.shape[1], dtype=torch.int64), factors.new_empty(factors.shape[1])


def _checks(arguments: tuple, counts: np.ndarray, residuals: np.ndarray) -> Checks:
    steps, factors, gap_scale, tol = arguments
    counts[...] = steps[-1]
    return Checks(steps, factors, gap_scale, tol, counts, residuals)


@custom_op(
    f"({_PROBLEM}, {_CHECKS}, bool implicit, bool keep_state) -> (Tensor, Tensor, Tensor, Tensor)",
    lambda *given: (*_image_and_state(*given[:5], None, *given[-2:]), *_verdicts(given[6])),
    has_triton=True,
)
def primal_dual_checked(results: list[np.ndarray], *arguments: object) -> None:
    image, state, *verdicts = results
    _job(*arguments[:5]).checked(_checks(arguments[5:9], *verdicts), image, state if state.size else None)


@custom_op("(Tensor data, Tensor weight) -> Tensor", lambda data, _: like(data))
def signal_tv(results: list[np.ndarray], data: np.ndarray, weight: np.ndarray) -> None:
    from .cpu.signals import solve

    solve(data, weight, results[0], torch.get_num_threads())


@custom_op(
    "(Tensor padded, Tensor taps, Tensor offsets, int fixed, int count) -> (Tensor, Tensor)",
    lambda padded, taps, offsets, fixed, count: tuple(
        padded.new_empty((padded.shape[0], count, *[n - taps.shape[1] + 1 for n in padded.shape[2:]]), dtype=kind)
        for kind in (torch.int64, padded.dtype)
    ),
)
def nearest_patches(results: list[np.ndarray], *arguments: Any) -> None:
    from .cpu.patch_search import search

    search(*arguments[:4], *results, torch.get_num_threads())  # type: ignore[call-arg]


@custom_op(
    "(Tensor padded, Tensor taps, Tensor index, Tensor grad) -> (Tensor, Tensor)",
    lambda padded, taps, *_: (like(padded), like(taps)),
)
def nearest_patches_backward(results: list[np.ndarray], *arguments: np.ndarray) -> None:
    from .cpu.patch_search import search_backward

    search_backward(*arguments, *results, torch.get_num_threads())  # type: ignore[call-arg, arg-type]


_GRAPH = "Tensor data, Tensor index, Tensor strength, Tensor radius, Tensor table, bool isotropic"


def _image_and_duals(data: Tensor, index: Tensor, *rest: object) -> tuple[Tensor, Tensor]:
    return like(data), data.new_empty((2 if rest[-1] else 0, *data.shape[:2], *index.shape[1:]))


@custom_op(f"({_GRAPH}, bool keep_state) -> (Tensor, Tensor)", _image_and_duals)
def graph_fista(results: list[np.ndarray], *arguments: Any) -> None:
    from .cpu.graph import GraphJob

    GraphJob(*arguments[:6], torch.get_num_threads()).forward(*results)  # type: ignore[call-arg]


@custom_op(
    f"({_GRAPH}, {_CHECKS}, bool keep_state) -> (Tensor, Tensor, Tensor, Tensor)",
    lambda *given: (*_image_and_duals(*given), *_verdicts(given[7])),
)
def graph_fista_checked(results: list[np.ndarray], *arguments: Any) -> None:
    from .cpu.graph import GraphJob

    job = GraphJob(*arguments[:6], torch.get_num_threads())  # type: ignore[call-arg]
    job.checked(_checks(arguments[6:10], *results[2:]), *results[:2])


@custom_op(
    f"({_GRAPH}, Tensor grad) -> (Tensor, Tensor, Tensor)",
    lambda data, index, strength, radius, *_: (like(data), like(strength), like(radius)),
)
def graph_fista_backward(results: list[np.ndarray], *arguments: Any) -> None:
    from .cpu.graph import GraphJob

    GraphJob(*arguments[:6], torch.get_num_threads()).backward(arguments[6], *results)  # type: ignore[call-arg]


@custom_op(
    f"({_GRAPH}, Tensor dual, Tensor to_image, Tensor to_duals) -> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    lambda data, index, strength, radius, *rest: tuple(map(like, (data, strength, radius, *rest[-2:]))),
)
def graph_frozen_backward(results: list[np.ndarray], *arguments: Any) -> None:
    from .cpu.graph import GraphJob

    GraphJob(*arguments[:6], torch.get_num_threads()).frozen_backward(*arguments[6:], *results)  # type: ignore[call-arg]
