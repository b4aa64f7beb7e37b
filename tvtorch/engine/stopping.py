"""When a run looks at its progress, and how it estimates the distance to the minimiser.

A step's change is the residual of the fixed-point equation that defines the minimiser. The error is the sum of all
changes still to come, which for an error that falls as a power of k is a multiple of k times the present change.
That change is averaged over the last fifth of the run, which cancels oscillation and rounding. An image can also
stand still while its multipliers are far from done, so a solver adds the defect in its optimality conditions.
"""

import math
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from .._utils.tensors import sample_mean, squared, tree_map
from .._utils.waiting import can_wait_for, on_host
from ..operators.padding import trimmed
from .solver import Settings, Solver

# The steps between two checks are this share of those before them.
_WINDOW = 4
# A run waits for the device at most this often, which a default one does at every check.
_MOST_WAITS = 16


def _first_verdict(settings: Settings) -> int:
    return settings.iterations if settings.tol is None else settings.least


def has_lead(settings: Settings) -> bool:
    """Whether the first check only notes the image, for the second to compare with."""
    return _first_verdict(settings) > 1


def check_steps(settings: Settings) -> list[int]:
    """The numbers of steps after which the image is compared with that of the check before, or with the start."""
    last = settings.iterations
    if settings.tol is None and not settings.measures:
        return []
    first = _first_verdict(settings)
    steps = [first - max(1, first // (_WINDOW + 1)), first] if has_lead(settings) else [first]
    while steps[-1] < last:
        window = max(1, steps[-1] // _WINDOW)
        # A short last window would magnify noise, so it joins the one before.
        steps.append(last if steps[-1] + window + window // 2 > last else steps[-1] + window)
    return steps


def waiting_steps(verdicts: list[int], device: torch.device) -> list[int]:
    """The checks at which the host asks whether any sample goes on. Each sample stops at its own check all the same."""
    stride = 1 if device.type == "cpu" else max(1, math.ceil((len(verdicts) - 1) / _MOST_WAITS))
    return verdicts[:-1:stride]


def extrapolation(before: Tensor, after: Tensor, decay: float) -> Tensor:
    """The factor from the distance covered between two iterations to the distance left, for a `Solver.decay`."""
    return after / (after - before).clamp(min=1) / decay


def distance(a: Tensor, b: Tensor | float) -> Tensor:
    """The root-mean-square difference, for each sample."""
    return sample_mean(squared(a - b)).sqrt()


def relative(length: Tensor, unit: Tensor) -> Tensor:
    """`length` in `unit`s. Nothing is nothing in any unit."""
    return torch.where(length == 0, 0, length / unit)


class Progress(NamedTuple):
    state: Any
    iterations: Tensor
    converged: Tensor
    running: Tensor
    residual: Tensor | None = None
    # The image at the last check, and each sample's iteration there.
    checked: tuple[Tensor, Tensor] | None = None
    # What the host knows of `running`.
    still_running: Literal["all", "some", "none"] = "all"


class Checker:
    """Estimates each sample's residual now and then, and stops those that are close enough or turned NaN."""

    def __init__(self, solver: Solver, settings: Settings) -> None:
        self.solver = solver
        self.settings = settings
        self.steps = check_steps(settings)
        self.contrast = None
        # A checkpoint's replay finds the answers here, and does not wait again.
        self.answers: dict[int, set[bool]] = {}
        self.kkt_residual = None
        # The test stands outside the block: torch cannot load an exported program that has an empty one.
        if self.steps and settings.contrast is not None:
            with torch.no_grad():
                self.contrast = settings.contrast()
                self.kkt_residual = solver.kkt_residual(self.contrast)

    def marked(self, progress: Progress) -> Progress:
        state = tree_map(Tensor.detach, progress.state)
        iteration = getattr(state, "iteration", progress.iterations)
        return progress._replace(checked=(trimmed(self.solver.image(state).detach(), self.settings.margins), iteration))

    def __call__(self, before: Progress, step: int) -> Progress:
        settings = self.settings
        now = self.marked(before)
        if before.checked is None:
            return now
        assert now.checked is not None
        image, iteration = now.checked
        travelled = distance(image, before.checked[0])
        unit = distance(image, 0.0) if self.contrast is None else self.contrast
        residual = relative(
            travelled * extrapolation(before.checked[1].to(unit), iteration.to(unit), self.solver.decay), unit
        )
        if self.kkt_residual is not None:
            residual = torch.maximum(residual, self.kkt_residual(tree_map(Tensor.detach, now.state)))
        if before.residual is not None:
            residual = torch.where(before.running, residual, before.residual)
        if settings.tol is None:
            return now._replace(residual=residual)
        converged = residual <= settings.tol
        running = ~converged & ~residual.isnan()
        running = running if settings.caps is None else running & (step < settings.caps)
        still_running = self._still_running(running, step)
        return now._replace(residual=residual, converged=converged, running=running, still_running=still_running)

    def _still_running(self, running: Tensor, step: int) -> Literal["all", "some", "none"]:
        verdicts = self.steps[has_lead(self.settings) :]
        if not can_wait_for(running) or step not in waiting_steps(verdicts, running.device):
            return "some"
        if step not in self.answers:
            self.answers[step] = set(on_host(running))
        answers = self.answers[step]
        return "none" if True not in answers else "some" if False in answers else "all"
