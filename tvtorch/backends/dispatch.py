"""Decides which backend runs. Everything that a kernel assumes is checked here, and nowhere else.

Each `…_fallback` function returns the first reason why a kernel does not fit, or `None` if it does.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._utils.internals import is_exporting
from .._utils.machine import has_numba
from .._utils.tensors import can_branch_on, is_transformed
from ..engine.solver import Settings
from ..engine.stopping import check_steps
from ..operators import graph
from ..operators.graph import GraphGradient
from ..operators.stencil import Stencil
from ..problems.problem import Problem
from ..problems.terms import OperatorTerm, StencilTerm, Term
from ..prox.misfits import Box
from ..prox.penalties import Norm, Penalty
from . import ops
from .formulas.traced import Iterated, Traced
from .fused.graph import GraphFusion
from .fused.primal_dual import Fusion, fidelity_in
from .fused.resumed import ResumedRun
from .fused.signals import DirectSolve
from .fused.softmax import SoftmaxRun
from .programs import is_interpreted
from .stencils.sites import AXES, REACH
from .triton import trial

# Coupled channels are unrolled in the machine code, so many of them stay on the torch path.
_MOST_COUPLED = 8
# So are a stencil's outputs. The Hessian of a volume, with its gradient, has twelve.
_MOST_OUTPUTS = 16
NEVER_TRACED = "a denoiser is never traced"

Kernel = TypeVar("Kernel", bound=Traced)


def engine_for(data: Tensor, backend: str) -> str:
    """Whose kernels would run."""
    return "triton" if backend == "triton" or data.device.type != "cpu" else "cpu"


def check_backend(data: Tensor, backend: str) -> None:
    """Refuse a backend that was asked for by name and cannot run at all."""
    if backend != "triton":
        return
    if not trial.is_installed():
        raise ValueError("backend='triton' needs the package triton; install it, or use backend='auto'")
    if data.device.type != "cuda" and not (data.device.type == "cpu" and trial.is_interpreted()):
        raise ValueError(
            f"backend='triton' takes tensors on a GPU, not on {data.device}, unless TRITON_INTERPRET=1 is set "
            "before Python starts; use backend='auto'"
        )


def tensor_fallback(data: Tensor, backend: str) -> str | None:
    """What every kernel assumes."""
    if backend not in ("auto", "triton"):
        return f"backend={backend!r} was asked for"
    if is_exporting():
        return "an exported program must run without tvtorch"
    if engine_for(data, backend) == "cpu" and not has_numba():
        return "numba does not work"
    if data.device.type not in ("cpu", "cuda"):
        return f"there is no kernel for {data.device.type} tensors"
    if data.device.type == "cuda" and not trial.is_installed():
        return "the GPU kernels need the package triton"
    if data.real.dtype not in (torch.float32, torch.float64):
        return f"there is no kernel for {data.dtype}"
    return "a torch.func transform or forward mode is running" if is_transformed() else None


def _trial_fallback(engine: str, scheme: str, op: str, radius: Tensor) -> str | None:
    if engine != "triton":
        return None
    return trial.trial_fallback(scheme, op, bool(radius.shape[2:].numel() == 1), radius.device, radius.dtype)


def _run_fallback(problem: Problem, settings: Settings, steps: Sequence[Tensor]) -> str | None:
    """What a kernel for a whole run assumes about the call."""
    if reason := tensor_fallback(problem.observation.data, settings.backend):
        return reason
    if settings.is_watched:
        return "a callback must see every step"
    if settings.differentiates_state:
        return "gradients must flow through the solver's state"
    if torch.is_grad_enabled() and any(step.requires_grad for step in steps):
        return "step sizes are being learned"
    return None if isinstance(problem.constraint, Box | None) else "the image is constrained by more than bounds"


def _norm_fallback(penalty: Penalty, data: Tensor) -> str | None:
    # Subclasses of Norm have proximal maps of their own.
    if type(penalty) is not Norm:
        return f"there is no kernel for the penalty {type(penalty).__name__}"
    if penalty.centre is not None:
        return "a norm has a centre"
    if not set(penalty.axes) <= {1, 2}:
        return "a norm spans several pixels"
    radius = penalty.radius
    if radius.ndim != data.ndim + 1 or radius.dtype != data.real.dtype:
        return "a weight does not have the rank and precision of its field"
    if any(radius.shape[axis] > 1 for axis in penalty.axes):
        return "a weight varies within one norm"
    coupled = (data.shape[1] if 1 in penalty.axes else 1) * (2 if data.is_complex() else 1)
    return f"more than {_MOST_COUPLED} real channels are coupled" if coupled > _MOST_COUPLED else None


def _stencil_fallback(stencil: Stencil, penalty: Penalty, data: Tensor) -> str | None:
    """What the stencil kernels assume about one term."""
    if stencil.grid.boundary == "free":
        return "the kernels have no free boundary"
    if stencil.grid.dims != data.ndim - 2:
        return "a stencil does not span all spatial axes"
    if stencil.reach > REACH:
        return f"a stencil reaches further than {REACH} pixel"
    return _norm_fallback(penalty, data)


def tracing_fallback(like: Tensor, settings: Settings) -> str | None:
    """What every traced kernel assumes."""
    if reason := tensor_fallback(like, settings.backend):
        return reason
    if settings.is_watched:
        return "a callback must see every step"
    if like.ndim - 2 not in AXES or not like.numel():
        return "a kernel takes a batch of signals, images or volumes"
    return None if can_branch_on(like) else "the compiler fuses such work itself"


def steps_fallback(problem: Problem, settings: Settings, no_run_kernel: str = "") -> str | None:
    """Why not to trace the steps of a solver, which for that reason has no kernel for whole runs."""
    if no_run_kernel.startswith(trial.FAILURE):
        return no_run_kernel
    return NEVER_TRACED if problem.has_denoiser else tracing_fallback(problem.observation.data, settings)


def _traced(
    kind: type[Kernel], function: Callable[..., Any], examples: tuple, like: Tensor, engine: str
) -> Kernel | str:
    # Channels are planes of their own, unless the function turns out to mix them.
    for coupled in (False, True) if 1 < like.shape[1] <= _MOST_COUPLED else (False,):
        try:
            return kind(function, examples, like, coupled, engine)
        except torch.OutOfMemoryError:
            raise
        except Exception as refusal:  # a user's code raises all kinds, and if it is at fault does so again in torch
            reason = f"the step cannot be traced: {refusal}"
    return reason


def is_traceable(function: Callable[..., Any], examples: tuple, like: Tensor) -> bool:
    return not isinstance(_traced(Traced, function, examples, like, "cpu"), str)


def _kernel(
    kind: type[Kernel], function: Callable[..., Any], examples: tuple, like: Tensor, settings: Settings
) -> Kernel | str:
    engine = engine_for(like, settings.backend)
    kernel = tracing_fallback(like, settings) or _traced(kind, function, examples, like, engine)
    if isinstance(kernel, str) or engine != "triton":
        return kernel
    variant = "formula", False, like.device, like.real.dtype
    return next(
        filter(
            None, (trial.trial_fallback(part.text, *variant) for part in kernel.steps.partition.parts if part.outputs)
        ),
        kernel,
    )


def formula_kernel(function: Callable[..., Any], examples: tuple, like: Tensor, settings: Settings) -> Traced | str:
    """The kernels for torch code of pointwise arithmetic, differences, sums and cosine transforms, or else why not."""
    return _kernel(Traced, function, examples, like, settings)


def iterated_kernel(step: Callable[..., Any], examples: tuple, like: Tensor, settings: Settings) -> Iterated | str:
    """The traced kernel for many steps of a solver's own code."""
    return _kernel(Iterated, step, examples, like, settings)


def fused(function: Callable[..., Any], examples: tuple, like: Tensor, settings: Settings) -> Callable[..., Any]:
    """`formula_kernel`, or the function itself if there is none."""
    kernel = formula_kernel(function, examples, like, settings)
    return function if isinstance(kernel, str) else kernel


def _stencil_terms_fallback(problem: Problem) -> str | None:
    couplings = set()
    outputs = 0
    for term in problem.terms:
        if type(term) is not StencilTerm:
            return "an operator is not a stencil"
        if reason := _stencil_fallback(term.stencil, term.penalty, problem.observation.data):
            return reason
        assert isinstance(term.penalty, Norm)
        couplings.add(1 in term.penalty.axes)
        outputs += term.stencil.size
    if len({term.stencil.grid.periodic for term in problem.terms if term.stencil.order}) > 1:  # type: ignore[attr-defined]
        return "some stencils are periodic and others are not"
    if len(couplings) > 1:
        return "some norms couple the channels and others do not"
    return f"the stencils have more than {_MOST_OUTPUTS} outputs" if outputs > _MOST_OUTPUTS else None


def _is_on_graph(terms: Sequence[Term]) -> bool:
    return len(terms) == 1 and type(terms[0]) is OperatorTerm and type(terms[0].operator) is GraphGradient


def _graph_fallback(problem: Problem, settings: Settings, is_fista: bool, is_warm: bool) -> str | None:
    if not is_fista or is_warm:
        return "the graph kernel only runs FISTA from its start"
    if settings.grad == "implicit" and settings.tol is None:
        return "the graph kernel has no implicit gradient at a fixed depth"
    if torch.compiler.is_compiling() and check_steps(settings):
        return "the graph kernel's depth must be known to compile it"
    return _norm_fallback(problem.terms[0].penalty, problem.observation.data)


def is_signal_tv(problem: Problem) -> bool:
    """Whether the direct solver fits."""
    data = problem.observation.data
    term = problem.terms[0]
    if len(problem.terms) > 1 or data.ndim != 3 or data.is_complex() or type(term) is not StencilTerm:
        return False
    chains = [chain for row in term.stencil.rows for _, _, chain in row]
    if chains != [(("F", -1),)] or term.stencil.grid.periodic or _stencil_fallback(term.stencil, term.penalty, data):
        return False
    assert isinstance(term.penalty, Norm)
    box = problem.constraint
    is_clipped = isinstance(box, Box) and all(end is None or end.shape[-1] == 1 for end in (box.low, box.high))
    return (box is None or is_clipped) and (data.shape[1] == 1 or 1 not in term.penalty.axes)


RunKernel = Fusion | GraphFusion | DirectSolve


def primal_dual_kernel(
    problem: Problem, settings: Settings, steps: Sequence[Tensor], is_fista: bool, is_warm: bool
) -> RunKernel | str:
    """The kernel for a whole run of dual FISTA or Chambolle–Pock, or else why there is none.

    Args:
        problem: what is minimised.
        settings: how it is run.
        steps: the tensors that the step sizes depend on.
        is_fista: whether the solver is FISTA.
        is_warm: whether the run starts from a given state.
    """
    if reason := _run_fallback(problem, settings, steps):
        return reason
    engine = engine_for(problem.observation.data, settings.backend)
    if engine == "cpu" and is_fista and settings.is_open and is_signal_tv(problem):
        return DirectSolve(problem, settings)
    if engine == "cpu" and _is_on_graph(problem.terms) and problem.constraint is None:
        return _graph_fallback(problem, settings, is_fista, is_warm) or GraphFusion(problem, settings)
    is_implicit = settings.grad == "implicit"
    if is_implicit and settings.tol is None and not (is_fista and problem.constraint is None):
        return "at a fixed depth, the implicit gradient is fused only for FISTA without bounds"
    if is_fista and is_warm and problem.constraint is not None and torch.is_grad_enabled() and not is_implicit:
        return "the kernel does not differentiate a start that bounds have clipped"
    if reason := _stencil_terms_fallback(problem):
        return reason
    if fidelity_in(problem) is None or (problem.observation.data.is_complex() and not problem.is_denoising):
        return "there is no kernel for the data term"
    kernel = Fusion(problem, settings, is_fista, engine)
    op = "primal_dual_checked" if check_steps(settings) else "primal_dual"
    return _trial_fallback(engine, kernel.scheme, op, kernel.radius) or kernel


def resumed_kernel(problem: Problem, row: Sequence[float], steps: int, backend: str) -> ResumedRun | str:
    """The kernel for equal steps of Chambolle–Pock from a given state, or else why there is none."""
    data = problem.observation.data
    if reason := tensor_fallback(data, backend) or _stencil_terms_fallback(problem):
        return reason
    engine = engine_for(data, backend)
    kernel = ResumedRun(problem, row, steps, engine)
    return _trial_fallback(engine, kernel.scheme, "resume", kernel.radius) or kernel


def softmax_kernel(term: StencilTerm, scores: Tensor, settings: Settings) -> SoftmaxRun | None:
    """The kernel for a whole run of `DualSoftmax` from its start. It gives neither a state nor a residual."""
    if settings.keeps_state or settings.is_watched or settings.grad == "implicit" or check_steps(settings):
        return None
    if tracing_fallback(scores, settings) or engine_for(scores, settings.backend) != "cpu":
        return None
    if scores.ndim != 4 or is_interpreted(scores.shape[:2].numel(), scores.shape[2:].numel()):
        return None
    if _stencil_fallback(term.stencil, term.penalty, scores):
        return None
    assert isinstance(term.penalty, Norm)
    return None if 1 in term.penalty.axes else SoftmaxRun(term.stencil, term.penalty)


def nearest_patches(
    padded: Tensor, taps: Tensor, offsets: list[tuple[int, int]], fixed: int, count: int, backend: str
) -> tuple[Tensor, Tensor]:
    """`operators.graph.nearest_patches`, in a kernel if one fits."""
    if tensor_fallback(padded, backend) or engine_for(padded, backend) != "cpu":
        return graph.nearest_patches(padded, taps, offsets, fixed, count)
    return ops.nearest_patches(padded, taps, torch.tensor(offsets), fixed, count)
