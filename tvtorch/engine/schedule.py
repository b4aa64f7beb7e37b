"""Runs a model that changes from step to step."""

from collections.abc import Callable, Sequence

from torch import Tensor

from .solver import Solver, Variables


class Scheduled(Solver[Variables]):
    """One solver for each step. They are of one kind, so each can go on from the state of the last."""

    def __init__(self, solvers: Sequence[Solver[Variables]]) -> None:
        self.solvers = solvers
        self.is_repeatable = all(solver.is_repeatable for solver in solvers)
        self.step_backend = solvers[-1].step_backend
        self.step_fallback = solvers[-1].step_fallback and "the model changes from step to step"

    def __len__(self) -> int:
        return len(self.solvers)

    def at(self, index: int) -> Solver:
        return self.solvers[index]

    def initial(self) -> Variables:
        return self.solvers[0].initial()

    def started_at(self, image: Tensor) -> Variables:
        return self.solvers[0].started_at(image)

    def image(self, state: Variables) -> Tensor:
        return self.solvers[-1].image(state)

    def kkt_residual(self, contrast: Tensor) -> Callable[[Variables], Tensor] | None:
        return self.solvers[-1].kkt_residual(contrast)
