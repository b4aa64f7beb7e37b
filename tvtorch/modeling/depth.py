"""Decides how many steps a call takes. The first rule that applies holds.

1. Fixed: `iterations`, of the call or else of the layer, or the number of values that `PerIteration` gives.
2. To a tolerance: with `tol`, each sample stops once it is that close. A fixed depth is then the cap.
3. Adaptive: a model that `deepens` takes its default depth, and goes on while a sample is above `DEFAULT_TOL`.
   That needs a look at the residual, which an exported program and a captured CUDA graph cannot take.
4. Otherwise the default depth: the solver's `usual_depth` if it has one, and else the layer's `default_iterations`.
"""

from ..engine.solver import Depth, Solver

DEFAULT_TOL = 2e-3
# Without a fixed depth, a run may take this many times the layer's default.
_PATIENCE = 30


def scheduled_depth(lengths: dict[str, int], iterations: int | None, tol: float | None, grad: str) -> int | None:
    """The depth that the parts which change from step to step agree on, or `None` if there are none."""
    if not lengths:
        return None
    depth = iterations or max(lengths.values())
    if set(lengths.values()) != {depth}:
        raise ValueError(f"there are {depth} iterations, but values for these many: {lengths}; give one per step")
    if tol is not None or grad == "implicit":
        option = "grad='implicit'" if tol is None else "tol"
        raise ValueError(f"{option} needs one model for all steps, but {list(lengths)} change; leave it out")
    return depth


def open_depth(default: int, tol: float | None, solver: Solver, is_adaptive: bool) -> Depth:
    """The depth of a call that has no fixed one."""
    usual = solver.usual_depth or default
    if tol is not None:
        return Depth(_PATIENCE * default, tol)
    if is_adaptive:
        return Depth(_PATIENCE * default, solver.usual_tol or DEFAULT_TOL, least=usual)
    return Depth(usual)


def ends_at_minimiser(depth: Depth, is_capped: bool) -> bool:
    """Whether a run is meant to converge. One with a cap and a loose `tol` only means to save some of its steps."""
    return depth.tol is not None and (not is_capped or 0 < depth.tol <= DEFAULT_TOL)
