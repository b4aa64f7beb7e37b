"""A first guess for the scene beyond a blurred frame, from the same problem at a smaller size.

Few measurements reach those margins, so they settle slowly, and the slower the wider the kernel is. At half the size
a step takes a quarter of the time, and the kernel is half as wide.
"""

from collections.abc import Callable

from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from ...engine.run import run
from ...engine.solver import Settings, Solver
from ...operators.blur import Blur
from ...problems.observation import Observation
from ...problems.problem import Problem
from ...problems.terms import scaled_terms

# Narrower kernels settle within the default depth, and in smaller frames a step's time hardly falls with the size.
_NARROWEST_KERNEL = 13
_SMALLEST_FRAME = 192
# Together these cost as much as six steps at the full size. More of either saved no more steps than they cost.
_HALVINGS = 2
_STEPS = 20


def suits_coarse_start(problem: Problem) -> bool:
    """Whether it is plain least squares under a wide blur with margins, with weights that need no resampling."""
    blur, data = problem.observation.operator, problem.observation.data
    if type(blur) is not Blur or blur.boundary not in ("valid", "unknown") or not problem.is_least_squares:
        return False
    if data.ndim != 4 or data.is_complex() or blur.planned_dims(data) != 2 or min(data.shape[2:]) < _SMALLEST_FRAME:
        return False
    has_maps = any(term.penalty.radius.shape[3:].numel() > 1 for term in problem.terms)  # type: ignore[attr-defined]
    return not has_maps and max(blur.planned_kernel(data).shape[-2:]) >= _NARROWEST_KERNEL


def _halved(problem: Problem) -> Problem:
    blur, data = problem.observation.operator, problem.observation.data
    assert isinstance(blur, Blur)
    kernel = blur.planned_kernel(data)
    kernel = pad(kernel, (kernel.shape[-1] % 2, 0, kernel.shape[-2] % 2, 0))
    kernel = kernel.unflatten(-1, (-1, 2)).unflatten(-3, (-1, 2)).sum((-3, -1))
    data = avg_pool2d(data, 2, ceil_mode=True)
    smaller = Blur(kernel, "valid", 2).prepared_for(data)
    # Averaging four pixels halves the noise.
    terms = scaled_terms(problem.terms, data.new_full((), 0.5))
    return Problem(Observation(data, smaller, smaller.first_guess(data)), terms, problem.unknowns)


def coarse_start(
    problem: Problem, solver_for: Callable[[Problem], Solver], backend: str, halvings: int = _HALVINGS
) -> Tensor:
    """An image like `problem.observation.start`."""
    if halvings == 0:
        return problem.observation.start
    smaller = _halved(problem)
    solver = solver_for(smaller)
    first = solver.started_at(coarse_start(smaller, solver_for, backend, halvings - 1))
    image = run(solver, Settings(_STEPS, backend=backend, keeps_state=False), first).image
    return problem.projected(interpolate(image, problem.observation.start.shape[2:], mode="bilinear"))
