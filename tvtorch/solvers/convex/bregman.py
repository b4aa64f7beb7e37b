"""The outer Bregman iteration of Osher, Burger, Goldfarb, Xu and Yin (2005): solve, add the residual back, repeat."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import per_sample, sample_sum, squared, tree_map
from ...engine.solver import Settings, Solver
from ...problems.terms import Unknowns
from .admm import Admm
from .chambolle_pock import PrimalDualState


class BregmanState(NamedTuple):
    primal: Unknowns
    dual: tuple[Tensor, ...]
    iteration: Tensor
    added: Tensor


class OuterBregman(Solver):
    """Bregman iteration, whose step is `inner` steps of ADMM that go on from where they were.

        u ← the minimiser for the data f + b
        b ← b + (f − Au)

    With exact inner solves the residual falls at every step, and u tends to a solution of Au = f, noise and all. So
    a sample stands still once its squared residual is at most `noise_energy`.
    """

    is_repeatable = True

    def __init__(self, admm: Admm, inner: int, noise_energy: Tensor) -> None:
        self.admm = admm
        self.inner = inner
        self.noise_energy = noise_energy

    def initial(self) -> BregmanState:
        return self.started_at(self.admm.observation.start)

    def started_at(self, image: Tensor) -> BregmanState:
        return BregmanState(*self.admm.started_at(image), torch.zeros_like(self.admm.observation.data))

    def _residual(self, image: Tensor) -> Tensor:
        return self.admm.observation.data - self.admm.observation.predict(image)

    def step(self, state: BregmanState) -> BregmanState:
        admm = self.admm.with_data(self.admm.observation.data + state.added)
        inner: PrimalDualState = admm.take_steps(PrimalDualState(*state[:3]), self.inner)
        moved = BregmanState(*inner, state.added + self._residual(inner.primal[0]))
        done = (state.iteration > 0) & (sample_sum(squared(self._residual(state.primal[0]))) <= self.noise_energy)
        return tree_map(lambda old, new: torch.where(per_sample(done, old), old, new), state, moved)

    def choose_kernels(self, settings: Settings, is_warm: bool) -> str | None:
        reason = self.admm.choose_kernels(settings, is_warm)
        self.step_backend = self.admm.step_backend
        return reason

    def image(self, state: BregmanState) -> Tensor:
        return self.admm.problem.projected(state.primal[0])
