"""Deblurring to a given accuracy: the default solver against ADMM, which is the strongest rival."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from common import best_time, noisy, table, timed
from skimage import data
from torch import Tensor

import tvtorch
from tvtorch import operators

from .problems import camera, depth_for, training_step

_ACCURACY = 1e-3
_ROUNDS = 2
_GOAL_DEPTH = 400
# A run of more seconds than this is timed only once.
_LONG = 2.0
# These run at their default depth, as a user calls them.
_AT_DEFAULTS = ("a default call", "a colour megapixel", "the same, shaken, with an unknown boundary", "a training step")
# From a depth, or `None` for the default, to the image.
Job = Callable[[int | None], Tensor]


def _shake() -> Tensor:
    """A curved streak in a 15² frame."""
    time = torch.linspace(0, 1, 400)
    rows = (7 + 5 * torch.sin(4.5 * time + 0.4) * (1 - 0.4 * time)).round().long()
    columns = (1 + 12 * time**1.4).round().long()
    return torch.zeros(15, 15).index_put((rows, columns), torch.tensor(1 / 400), accumulate=True)


def _jobs(solver: Any) -> dict[str, Job]:
    clean = camera(256)
    gaussian = operators.Blur(operators.gaussian_kernel(1.5), "reflect")
    shake = operators.Blur(_shake(), "unknown")
    soft = noisy(gaussian(clean), 0.01)
    shaken = noisy(operators.Blur(_shake())(clean), 0.01)
    counts = torch.poisson(2500 * gaussian(clean), torch.Generator().manual_seed(0)) / 2500
    colour = torch.tensor(data.astronaut() / 255, dtype=torch.float32).movedim(2, 0).repeat(1, 1, 2, 2)

    def job(kind: type, y: Tensor, blur: operators.Blur, weight: float = 0.002, **options: object) -> Job:
        return lambda depth: kind(weight, iterations=depth, solver=solver, **options)(y, blur)

    def train(depth: int | None) -> Tensor:
        layer = tvtorch.TV(0.002, learn=True, iterations=depth, solver=solver)
        with torch.enable_grad():
            return training_step(lambda y: layer(y, gaussian), soft)()

    return {
        "`TV`, Gaussian 1.5, reflecting": job(tvtorch.TV, soft, gaussian),
        "`TV`, camera shake, unknown boundary": job(tvtorch.TV, shaken, shake),
        "`TGV`, Gaussian": job(tvtorch.TGV, soft, gaussian),
        "`TV`, Poisson data": job(tvtorch.TV, counts, gaussian, 0.005, fidelity="poisson"),
        "a default call": job(tvtorch.TV, soft, gaussian),
        "a colour megapixel": job(tvtorch.TV, noisy(gaussian(colour), 0.01), gaussian, channels="coupled"),
        _AT_DEFAULTS[2]: job(tvtorch.TV, noisy(shake(colour), 0.01), shake, channels="coupled"),
        "a training step": train,
    }


def _seconds(run: Callable[[], Tensor]) -> float:
    seconds = timed(run)[1]
    return seconds if seconds > _LONG else best_time(run, 0.3, calls=1)


@torch.no_grad()
def _rows() -> Iterator[list[Any]]:
    rivals = _jobs("admm"), _jobs("auto")
    for name in rivals[0]:
        jobs = [rival[name] for rival in rivals]
        goal = None if name in _AT_DEFAULTS else jobs[1](_GOAL_DEPTH)
        depths = [None if goal is None else depth_for(job, goal, _ACCURACY) for job in jobs]
        runs = [partial(job, depth) for job, depth in zip(jobs, depths, strict=True)]
        turns = [list(map(_seconds, runs))]
        if turns[0][0] < _LONG:
            turns += [list(map(_seconds, runs)) for _ in range(_ROUNDS - 1)]
        best = [min(column) for column in zip(*turns, strict=True)]
        cells = [f"{1000 * seconds:.0f}" for seconds in best]
        yield [name, *cells, f"{best[0] / best[1]:.1f}×"]


def compare() -> None:
    table("Deblurring: ms", ["job", '`solver="admm"`', "default", "faster by"], _rows())
