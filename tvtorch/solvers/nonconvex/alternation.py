"""Denoising into two parts, each in turn at its best for the other."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...backends.dispatch import engine_for, tensor_fallback
from ...engine.run import run
from ...engine.solver import NO_PICTURE, Settings, Solver
from ...problems.observation import Observation
from ...problems.problem import Problem
from ...problems.terms import Term
from ...prox.penalties import Penalty
from ..convex.fista import DualFista


class AlternationState(NamedTuple):
    """The sum and the texture."""

    primal: tuple[Tensor, Tensor]


class Alternation(Solver):
    """Alternating minimisation of R(u) + g(v) + ½‖u + v − f‖², for a g so costly that steps must be few.

        u ← `inner` steps towards the denoising of f − v with R
        v ← prox of g at f − u

    The first round already gives a good sum, where ADMM would need a dozen steps to move the texture out of u.
    """

    def __init__(self, data: Tensor, cartoon: Term, texture: Penalty, inner: int, backend: str) -> None:
        self.data = data
        self.cartoon = cartoon
        self.texture = texture
        self.settings = Settings(inner, backend="torch" if backend == "compile" else backend, keeps_state=False)
        self.step_fallback = tensor_fallback(data, backend)
        self.step_backend = engine_for(data, backend)

    def initial(self) -> AlternationState:
        return AlternationState((self.data, torch.zeros_like(self.data)))

    def started_at(self, image: Tensor) -> AlternationState:
        raise ValueError(NO_PICTURE)

    def step(self, state: AlternationState) -> AlternationState:
        one = self.data.new_ones(())
        rest = self.data - state.primal[1]
        cartoon = run(DualFista(Problem(Observation(rest, None, rest), [self.cartoon]), one), self.settings).image
        texture = self.texture.prox(self.data - cartoon, one)
        return AlternationState((cartoon + texture, texture))

    def image(self, state: AlternationState) -> Tensor:
        return state.primal[0]


# The name under which stored solutions have it.
Parts = AlternationState
