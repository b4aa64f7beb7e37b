"""The derivative of a minimiser z = T(z), where T is one frozen step and J its Jacobian."""

import copy
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.autodiff import Context, is_plain_backward, recording
from .._utils.tensors import carries_derivative, is_continuous, is_transformed, leaves, per_sample, tree_map
from .._utils.waiting import can_wait_for, holds_anywhere, on_host
from .loop import iterate, where_running
from .solver import Outcome, Settings, Solver, Variables, next_iterations, zero_iteration

Fields = tuple[Tensor, ...]

# The adjoint run stops at this multiple of the forward run's tolerance, as a share of its own size: by default 2.4%.
_SLACK = 12
# A loose tolerance does not loosen it beyond this, since a gradient that stops early is short by much more.
_LOOSEST = 0.03
# Its first check comes after this share of the forward run's least depth, and after at least this many steps.
_LEAST_SHARE = 0.75
_FEWEST_STEPS = 8
# It converges at about the forward run's rate, except where the minimiser is not unique, as inside a hole. There it
# would drift for ever, so it ends at its first check beyond a multiple of the forward run's steps.
_PATIENCE = 1.25
_PATIENCE_IF_UNIQUE = 4.0
# Below this share of the tolerance, further steps no longer change the gradient.
_SETTLED = 0.25


def adjoint_settings(settings: Settings, taken: Tensor, is_unique: bool) -> Settings:
    """How to run the adjoint of a run that has `taken` these steps."""
    if settings.tol is None:
        return Settings(settings.iterations - 1)
    least = math.ceil(min(max(_LEAST_SHARE * settings.least, _FEWEST_STEPS), settings.iterations))
    caps = (_PATIENCE_IF_UNIQUE if is_unique else _PATIENCE) * taken
    return Settings(settings.iterations, min(_SLACK * settings.tol, _LOOSEST), least, caps=caps)


def further_steps(settings: Settings, residual: Tensor) -> Tensor:
    """How many more steps each sample of a run to a tolerance takes before T is linearised: none, or the least depth.

    J depends on which pixels sit on a kink of a norm, and that settles later than their values do.
    """
    assert settings.tol is not None
    return settings.least * (residual > _SETTLED * settings.tol)


def _continuous(state: tuple) -> Fields:
    return tuple(x for x in leaves(state) if is_continuous(x))


def _with_continuous(state: Variables, values: Fields) -> Variables:
    waiting = iter(values)
    return tree_map(lambda x: next(waiting) if is_continuous(x) else x, state)


class _NeumannSum(NamedTuple):
    """A partial sum of the Neumann series of (I − J)⁻¹ or of its transpose, and the one before."""

    current: Fields
    previous: Fields
    iteration: Tensor

    def ahead(self, solver: Solver) -> Fields:
        """`current`, extrapolated with the momentum that speeds up the solver's frozen step."""
        momentum = solver.momentum(self.iteration)
        if momentum is None:
            return self.current
        return tree_map(lambda new, old: new + per_sample(momentum, new) * (new - old), self.current, self.previous)


@dataclass
class _Linearisation:
    """One frozen step from the state `before`, which both applications of `_FixedPointInverse` share."""

    solver: Solver
    settings: Settings
    before: tuple
    # Zeros that were added to the data, if the solver can do that, and the image of `before` under them.
    probes: Fields = ()
    image: Tensor | None = None
    # What reaches the data straight from the image, and not through the state.
    to_data: Tensor | float = 0.0
    is_differentiated_twice: bool = False

    def note_gradient(self, to_image: Tensor | None) -> None:
        if to_image is not None and self.image is not None:
            (self.to_data,) = torch.autograd.grad(self.image, self.probes, to_image, retain_graph=True)


class _Adjoint(Solver[_NeumannSum]):
    """Repeats λ ← g + Jᵀλ. The stopping rule watches the gradient of the data, or else the first part of λ."""

    def __init__(self, linearised: _Linearisation, after: Fields, grads: Fields) -> None:
        self.linearised = linearised
        self.decay = linearised.solver.decay
        self.inputs = (*_continuous(linearised.before), *linearised.probes)
        self.live = [index for index, value in enumerate(after) if value.requires_grad]
        self.outputs = [after[index] for index in self.live]
        self.grads = (*grads, *[torch.zeros_like(probe) for probe in linearised.probes])
        self.running: Tensor | None = None
        solver = linearised.solver
        self.has_momentum = solver.momentum(zero_iteration(grads[0])) is not None
        self.fuses_steps = self.replays = solver.iterated is not None and is_plain_backward(grads)
        if self.fuses_steps:
            self.series = solver.iterated.series(
                self.grads, self.has_momentum, *solver.frozen_arguments(linearised.before)
            )

    def initial(self) -> _NeumannSum:
        previous = tree_map(torch.zeros_like, self.grads) if self.has_momentum else ()
        return _NeumannSum(self.grads, previous, zero_iteration(self.grads[0]) + 1)

    def among(self, running: Tensor) -> Solver:
        changed = copy.copy(self)
        changed.running = running
        return changed

    def take_steps(self, state: _NeumannSum, steps: int) -> _NeumannSum:
        iteration_numbers = next_iterations(state.iteration, steps)
        momenta = (
            self.linearised.solver.momentum(iteration_numbers)
            if self.has_momentum
            else iteration_numbers.to(self.grads[0].real.dtype)
        )
        current, previous = self.series(state[:2], momenta, self.running)
        return _NeumannSum(current, previous, state.iteration + steps)

    def step(self, state: _NeumannSum) -> _NeumannSum:
        ahead = state.ahead(self.linearised.solver)
        pulled = torch.autograd.grad(
            self.outputs,
            self.inputs,
            [ahead[index] for index in self.live],
            retain_graph=True,
            create_graph=torch.is_grad_enabled(),
            allow_unused=True,
        )
        current = tuple(g if p is None else g + p for g, p in zip(self.grads, pulled, strict=True))
        return _NeumannSum(current, state.current * self.has_momentum, state.iteration + 1)

    def image(self, state: _NeumannSum) -> Tensor:
        return self.linearised.to_data + state.current[-1] if self.linearised.probes else state.current[0]


class _FixedPointInverse(torch.autograd.Function):
    """Zeros with the derivative of (I − J)⁻¹·defects. `tensors` are the frozen step's results, then the defects."""

    @staticmethod
    def forward(ctx: Context, shared: _Linearisation, is_first: bool, *tensors: Tensor) -> Fields:
        ctx.shared, ctx.is_first = shared, is_first
        after = tensors[: len(tensors) // 2]
        ctx.save_for_backward(*after)
        return tuple(x.new_zeros(()).expand(x.shape) for x in after)

    @staticmethod
    def backward(ctx: Context, *grads: Tensor) -> tuple[Tensor | None, ...]:
        shared, nothing = ctx.shared, [None] * len(grads)
        shared.is_differentiated_twice |= torch.is_grad_enabled()
        if ctx.is_first and not shared.is_differentiated_twice:
            # All that arrives here is the residual that the other adjoint run has left.
            return None, None, *nothing, *nothing
        adjoint = _Adjoint(shared, ctx.saved_tensors, grads)
        solved = iterate(adjoint, adjoint.initial(), shared.settings).state.current
        return None, None, *nothing, *solved[: len(grads)]


def _by_adjoint(solver: Solver, state: tuple, settings: Settings, outcome: Outcome) -> tuple[Fields, _Linearisation]:
    """Zeros with the minimiser's derivatives, from two Newton steps z + (I − J)⁻¹(T(z) − z) that do not move.

    Each makes one more derivative exact. The last is enough for a gradient, so the first then costs no adjoint run.
    """
    fixed = _continuous(state)
    before = _with_continuous(state, tuple(x.detach().requires_grad_() for x in fixed))
    probe = torch.zeros_like(outcome.image, requires_grad=True)
    probed = solver.with_data_moved(probe)
    # A checkpoint around the layer would otherwise take the whole run again for each adjoint step.
    with recording():
        after = _continuous((probed or solver).frozen_step(before))
        probing = () if probed is None else ((probe,), probed.image(before))
    steps = adjoint_settings(settings, outcome.iterations, solver.momentum(outcome.iterations) is not None)
    steps = steps if solver.adjoint_iterations is None else Settings(solver.adjoint_iterations)
    shared = _Linearisation(solver, steps, before, *probing)
    first = _FixedPointInverse.apply(shared, True, *after, *after)
    moved = _continuous(solver.frozen_step(_with_continuous(state, tree_map(torch.add, fixed, first))))
    second = _FixedPointInverse.apply(shared, False, *after, *tree_map(torch.sub, moved, first))
    return tree_map(torch.add, first, second), shared


class _Tangent(Solver[_NeumannSum]):
    """Frozen steps that hold the values at the minimiser, so that only their derivatives move, and converge."""

    def __init__(self, solver: Solver, state: tuple, depths: Tensor) -> None:
        self.solver = solver
        self.state = state
        self.depths = depths

    def initial(self) -> _NeumannSum:
        zeros = tree_map(torch.zeros_like, _continuous(self.state))
        return _NeumannSum(zeros, zeros, torch.zeros_like(self.depths))

    def step(self, state: _NeumannSum) -> _NeumannSum:
        point = tree_map(torch.add, _continuous(self.state), state.ahead(self.solver))
        after = _continuous(self.solver.frozen_step(_with_continuous(self.state, point)))
        moved = _NeumannSum(tuple(x - x.detach() for x in after), state.current, state.iteration + 1)
        return where_running(state.iteration < self.depths, moved, state)


def _by_tangents(solver: Solver, state: tuple, settings: Settings, taken: Tensor) -> Fields:
    """Zeros with the implicit derivative, for `torch.func` and forward mode. There `taken` sets the steps."""
    tangent = _Tangent(solver, state, taken)
    steps = max(on_host(taken)) if settings.tol is not None and can_wait_for(taken) else settings.iterations
    return iterate(tangent, tangent.initial(), Settings(steps)).state.current


@torch.no_grad()
def _settled(solver: Solver, state: Variables, settings: Settings, residual: Tensor | None) -> Variables:
    if settings.tol is None or residual is None or not (solver.settling and can_wait_for(residual)):
        return state
    goes_on = further_steps(settings, residual) > 0
    if not holds_anywhere(goes_on):
        return state
    later = iterate(solver.among(goes_on), state, Settings(solver.settling * settings.least)).state
    return tree_map(Tensor.detach, where_running(goes_on, later, state))


def attach(solver: Solver, outcome: Outcome, settings: Settings, start: tuple | None = None) -> Outcome:
    """`outcome`, found without gradients from `start`, as a differentiable function of the solver's problem."""
    state = solver.resumed(tree_map(Tensor.detach, outcome.state))
    values, shared = _continuous(state), None
    if carries_derivative(*leaves(solver.frozen_step(state))):
        point = _settled(solver, state, settings, outcome.residual)
        if is_transformed():
            zeros = _by_tangents(solver, point, settings, outcome.iterations)
        else:
            zeros, shared = _by_adjoint(solver, point, settings, outcome)
        values = tree_map(torch.add, values, zeros)
    if start is not None and carries_derivative(*leaves(start)):
        # The minimiser does not depend on the start, whose gradient is therefore zero and not missing.
        nothing = sum(x.real.flatten()[:0].sum() for x in _continuous(start))
        values = tuple(x + nothing for x in values)
    state = solver.finished(_with_continuous(state, values))
    image = solver.image(state)
    if shared is not None and shared.probes:
        image.register_hook(shared.note_gradient)
    return outcome._replace(image=image, state=state)
