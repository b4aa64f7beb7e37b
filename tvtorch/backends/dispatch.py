"""Decides which backend runs. Everything that a kernel assumes is checked here, and nowhere else.

Each `…_fallback` function returns the first reason why a kernel does not fit, or `None` if it does.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._utils.internals import is_exporting
from .._utils.machine import has_numba
from .._utils.tensors import can_branch_on, is_transformed
from ..engine.solver import Settings
from ..engine.stopping import check_steps
from ..operators import graph
from ..operators.differences import Derivative
from ..operators.graph import GraphGradient
from ..operators.stencil import Stencil
from ..problems.problem import Problem
from ..problems.terms import OperatorTerm, SpectrumTerm, StencilTerm, Term, UnwrappedTerm
from ..prox.levelled import ConcentratedNorm, PowerMean
from ..prox.misfits import Box, Squares
from ..prox.penalties import AnchoredNorm, Ball, HuberNorm, Norm, Penalty, SquaredNorm
from . import ops
from .formulas.iterated import Iterated
from .formulas.symbols import Untraceable
from .formulas.traced import Traced
from .fused.ascent import Ascent, FidelityAscent, StencilAscent
from .fused.fidelity import fidelity_of
from .fused.graph import GraphFusion
from .fused.planes import Planes, scheme_text
from .fused.primal_dual import Fusion, fidelity_in
from .fused.resumed import ResumedRun
from .fused.signals import DirectSolve
from .fused.softmax import SoftmaxRun
from .stencils.sites import REACH
from .triton import trial

# Coupled channels are unrolled in the machine code, so many of them stay on the torch path.
_MOST_COUPLED = 8
# So are a stencil's outputs. The Hessian of a volume, with its gradient, has twelve.
_MOST_OUTPUTS = 16
# A traced kernel takes a few milliseconds to set up, and seconds to compile once. It needs this many pixels.
_FEWEST_TRACED = 512
# Up to this side a plane stays in cache, and products of matrices beat the fast cosine transform.
_LONGEST_ITERATED = 160
# Their proximal maps act on each pixel by itself. A user's penalty may do anything, so it is never traced.
_LOCAL_PENALTIES = (Norm, HuberNorm, AnchoredNorm, SquaredNorm, Squares, Ball, PowerMean, ConcentratedNorm)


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


def _formula_fallback(like: Tensor, backend: str, coupled: bool) -> str | None:
    if reason := tensor_fallback(like, backend):
        return reason
    if not can_branch_on(like):
        return "the compiler fuses such work itself"
    if like.shape[2:].numel() < _FEWEST_TRACED and backend != "triton":
        return "so small an image does not repay tracing and compiling"
    if like.is_complex():
        return "there is no kernel for complex images"
    return f"more than {_MOST_COUPLED} real channels are coupled" if coupled and like.shape[1] > _MOST_COUPLED else None


def formula_kernel(
    function: Callable[..., Any], examples: tuple, like: Tensor, backend: str, coupled: bool = False
) -> Traced | str:
    """The kernel for torch code of pointwise arithmetic and differences, or else why there is none."""
    if reason := _formula_fallback(like, backend, coupled):
        return reason
    engine = engine_for(like, backend)
    try:
        kernel = Traced(function, examples, like, coupled, engine)
    except Untraceable as refusal:
        return str(refusal)
    failure = (
        trial.trial_fallback(kernel.text, "formula", False, like.device, like.dtype) if engine == "triton" else None
    )
    return failure or kernel


def iterated_kernel(
    step: Callable[..., Any], state: tuple, numbers: tuple, like: Tensor, backend: str, coupled: bool = False
) -> Iterated | None:
    """The kernel for many steps of such code, which may also take cosine transforms, if the images are small."""
    if _formula_fallback(like, backend, coupled) or engine_for(like, backend) != "cpu":
        return None
    if like.ndim != 4 or max(like.shape[2:]) > _LONGEST_ITERATED:
        return None
    try:
        return Iterated(step, state, numbers, like, coupled)
    except Untraceable:
        return None


def is_local(term: Term) -> bool:
    """Whether a term's share of a step can be part of a formula."""
    operator = term.operator if type(term) is OperatorTerm else None
    holder: Any = operator if isinstance(operator, Derivative) else term
    is_stencil = type(holder) in (StencilTerm, UnwrappedTerm, Derivative) and holder.stencil.grid.boundary != "free"
    is_pointwise = type(term) is SpectrumTerm or (type(term) is OperatorTerm and operator is None)
    return (is_stencil or is_pointwise) and type(term.penalty) in _LOCAL_PENALTIES


def splitting_fallback(terms: Sequence[StencilTerm], data: Tensor, backend: str, is_reweighted: bool) -> str | None:
    """What the kernel for the pointwise half of a reweighted ADMM step assumes."""
    reasons = [tensor_fallback(data, backend)]
    for term in terms:
        power = term.penalty
        assert isinstance(power, Norm)
        # Reweighting turns each power into a plain norm.
        penalty = Norm(power.radius, power.axes) if is_reweighted else power
        reasons.append(_stencil_fallback(term.stencil, penalty, data))
        if not any(reasons):
            planes = Planes(data, coupled=1 in power.axes)
            engine = engine_for(data, backend)
            scheme = scheme_text(False, planes, 1, [(term.stencil, Norm(power.radius[:, :, :1], power.axes))], engine)
            reasons.append(_trial_fallback(engine, scheme, "split_step", data.real))
    return next(filter(None, reasons), None)


def ascent_kernel(term: Term, like: Tensor, dual: Tensor, backend: str) -> Ascent | str:
    """The kernel for one term's share of an ADMM step on images like `like`, or else why there is none."""
    if reason := tensor_fallback(like, backend):
        return reason
    engine = engine_for(like, backend)
    kernel: Ascent
    derivative = term.operator if type(term) is OperatorTerm and isinstance(term.operator, Derivative) else None
    if type(term) is StencilTerm or derivative is not None:
        holder: Any = derivative or term
        stencil = holder.stencil
        if reason := _stencil_fallback(stencil, term.penalty, like):
            return reason
        assert isinstance(term.penalty, Norm)
        kernel = StencilAscent(term, stencil, term.penalty, like, engine)
    else:
        fidelity = fidelity_of(term.penalty) if type(term) in (OperatorTerm, SpectrumTerm) else None
        if fidelity is None or dual.is_complex() or dual.dtype != like.real.dtype or dual.ndim < 2:
            return f"there is no kernel for the penalty {type(term.penalty).__name__} on this operator"
        kernel = FidelityAscent(term, fidelity, dual, engine)
    return _trial_fallback(engine, kernel.scheme, "ascend", kernel.radius) or kernel


def lone_ascent(problem: Problem, settings: Settings) -> Ascent | None:
    """That kernel for a regulariser that is one stencil of the image, if it fits."""
    term = problem.terms[0]
    if len(problem.terms) > 1 or problem.unknowns > 1 or type(term) is not StencilTerm or settings.is_watched:
        return None
    start = problem.observation.start
    kernel = ascent_kernel(term, start, start, settings.backend)
    return None if isinstance(kernel, str) else kernel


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
    if _formula_fallback(scores, settings.backend, False) or engine_for(scores, settings.backend) != "cpu":
        return None
    if scores.ndim != 4 or _stencil_fallback(term.stencil, term.penalty, scores):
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
