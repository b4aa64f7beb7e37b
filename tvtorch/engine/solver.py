"""What the loop needs from an algorithm."""

import copy
import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..operators.base import Margins

# A solver's state: see `Solver`.
Variables = TypeVar("Variables", bound=tuple)

NO_PICTURE = (
    "this solver's unknown is no picture, so it cannot start from init=; choose another solver if the layer has one, "
    "or go on from an earlier solution with solve(state=)"
)


class Depth(NamedTuple):
    """The bounds on a run: at most `most` steps, and with `tol` at least `least` before a sample stops."""

    most: int
    tol: float | None = None
    least: int = 1


@dataclass(frozen=True)
class Settings:
    """How to run a solver. `iterations`, `tol` and `least` are those of a `Depth`."""

    iterations: int
    tol: float | None = None
    least: int = 1
    grad: str = "unroll"
    backend: str = "auto"
    # Whether the caller needs the final state, and whether gradients must flow through it.
    keeps_state: bool = True
    differentiates_state: bool = False
    # Whether a callback looks at every step.
    is_watched: bool = False
    # Gives what `tol` and the residual are shares of, for each sample. By default it is the size of the iterate.
    contrast: Callable[[], Tensor] | None = None
    # The border of the iterate that the caller never sees, and that does not count.
    margins: Margins = ()
    # Whether the caller wants the residual even at a fixed depth.
    measures: bool = False
    # Whether the user left the depth and the solver open, so that any way to the minimiser will do.
    is_open: bool = False
    # With `tol`, a cap for each sample, which stops at its first check from there on.
    caps: Tensor | None = None
    # What surrounds steps that backward takes a second time.
    replay: AbstractContextManager[None] | None = None


class Outcome(NamedTuple):
    """The end of a run."""

    image: Tensor
    state: Any  # None if a kernel was told that nobody needs it
    iterations: Tensor
    converged: Tensor
    backend: str = "torch"
    fallback: str | None = None  # why no kernel ran
    residual: Tensor | None = None  # if `tol` was set or the settings asked for it


class Solver(Generic[Variables]):
    """An algorithm bound to one problem. A subclass needs `initial`, `step` and `image`.

    A state is a named tuple of batch-first tensors, or of tuples of them. A field `iteration`, if present, counts
    the steps that drive a schedule. It returns to zero when a warm start meets changed data.
    """

    # How many steps the adjoint of `frozen_step` needs, if not as many as the forward pass.
    adjoint_iterations: int | None = None
    # How many times its least depth a run goes on before that step is linearised: see `implicit.further_steps`.
    settling = 1
    # Whether the last steps of a converged run have the minimiser's derivative by themselves, as Newton's do.
    has_exact_derivative = False
    # The derivative of more steps than this is chaotic, though the steps themselves converge.
    longest_unrolled: int | None = None
    # How many steps of an inner method one step takes.
    inner = 1
    # Whether a step may be taken twice without anybody noticing. A user's network may count its calls.
    is_repeatable = False
    # About the power of k with which the error falls after k steps, as measured on photographs.
    decay = 1.6
    # Why `step` calls no kernel for a part of its work, or None if it does.
    step_fallback: str | None = "this solver has no kernel"
    # Whose kernel it is if it does.
    step_backend = "cpu"
    # Whether the loop takes many steps at once, with `take_steps`.
    fuses_steps = False
    # Whether `take_steps` keeps nothing for backward but the state that it starts from.
    replays = False
    # The traced kernel that `take_steps` calls, once one is bound.
    iterated: Any = None
    # The default depth, if it is not the one that the layer has for its other solvers.
    usual_depth: int | None = None
    # Likewise, the residual at which a default run ends.
    usual_tol: float | None = None

    @property
    def name(self) -> str:
        """What a `Solution` calls it, for a layer that has no choice of solvers."""
        return re.sub("(?<=[a-z])(?=[A-Z])", "-", type(self).__name__).lower()

    @property
    def state_name(self) -> str:
        """Solvers of one name can go on from each other's states."""
        return type(self).__name__

    def initial(self) -> Variables:
        """The state before the first step."""
        raise NotImplementedError

    def started_at(self, image: Tensor) -> Variables:
        """The initial state, with the caller's `image` as the iterate: by default its field `image` or `primal`."""
        state: Any = self.initial()
        if "image" in state._fields:
            return state._replace(image=image)
        if "primal" in state._fields:
            return state._replace(primal=(image, *state.primal[1:]))
        raise ValueError(NO_PICTURE)

    def step(self, state: Variables) -> Variables:
        """The next state. It must not change `state`, mix samples or read values on the host."""
        raise NotImplementedError

    def take_steps(self, state: Variables, steps: int) -> Variables:
        """The state after that many steps, for a solver that `fuses_steps`."""
        raise NotImplementedError

    def image(self, state: Variables) -> Tensor:
        """The iterate, which is also the result."""
        raise NotImplementedError

    def finished(self, state: Variables) -> Variables:
        """The last state as a run returns it. It has the same values, and may have other gradients."""
        return state

    def resumed(self, state: Variables) -> Variables:
        """A `finished` state in the form that the steps work on."""
        return state

    def refuse_failures(self, state: Variables) -> None:
        """Raise if the last state shows that the problem has no solution."""

    def kkt_residual(self, contrast: Tensor) -> Callable[[Variables], Tensor] | None:
        """A function from a state to its optimality defect, as a distance over `contrast`, if one is known."""
        return None

    def frozen_step(self, state: Variables) -> Variables:
        """A step without schedule or momentum, which leaves the minimiser in place."""
        return self.step(state)

    def frozen_arguments(self, state: Variables) -> tuple:
        """The arguments with which `iterated` takes a step of fixed sizes."""
        raise NotImplementedError

    def among(self, running: Tensor) -> "Solver":
        """This solver for `take_steps` without gradients, in which only the running samples count."""
        changed = copy.copy(self)
        changed.iterated = self.iterated and self.iterated.among(running)
        return changed

    def momentum(self, iteration: Tensor) -> Tensor | None:
        """The extrapolation that speeds up `frozen_step`, and hence its adjoint."""
        return None

    def with_data_moved(self, change: Tensor) -> "Solver | None":
        """This solver with `change` added to its data. One whose state holds no image needs it for its adjoint."""
        return None

    def at(self, index: int) -> "Solver":
        """The solver that takes the step with this index in the call."""
        return self

    def choose_kernels(self, settings: Settings, is_warm: bool) -> str | None:
        """Bind the kernels for a run, from a given state if `is_warm`. Returns why there are none, or else None."""
        return self.step_fallback

    def bind_steps(self, iterated: Any) -> str | None:
        """Take what `dispatch.iterated_kernel` gave. Returns that if it is the reason why there is no kernel."""
        if isinstance(iterated, str):
            self.iterated, self.fuses_steps, self.replays = None, False, False
            return iterated
        self.iterated, self.fuses_steps, self.replays = iterated, True, iterated.steps.is_one_call
        self.step_backend = iterated.frame.engine
        return None

    def fused(self, state: Variables | None, settings: Settings) -> Outcome | None:
        """The whole run from `state` (None for the initial one), if the kernel that was chosen takes all of it."""
        return None


def zero_iteration(like: Tensor) -> Tensor:
    """An `iteration` of zero for each sample."""
    return torch.zeros(like.shape[0], dtype=torch.int64, device=like.device)


def next_iterations(iteration: Tensor, steps: int) -> Tensor:
    """`(step, sample)`: the iterations at which the next steps are taken."""
    return iteration + torch.arange(steps, device=iteration.device)[:, None]


def scheduled(values: Tensor, iteration: Tensor) -> Tensor:
    """A shared value, or the entry of a per-iteration vector that is due. The last entry repeats."""
    if values.ndim == 0:
        return values
    return values.index_select(0, iteration.clamp(max=len(values) - 1).flatten()).reshape(iteration.shape)
