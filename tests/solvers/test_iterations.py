"""Each solver against the iteration in its docstring, written out with dense matrices.

A wrong step size or momentum still ends at the right minimiser, so only the iterates can show it.
"""

from typing import NamedTuple

import numpy as np
import pytest
import torch
from helpers import blocks, close, matrix_of, noisy, photo, rms

from tvtorch import TV, Layer, modeling
from tvtorch import operators as ops

SHAPE, WEIGHT, STEPS = (5, 6), 0.1, 6
D = matrix_of(ops.Gradient(), SHAPE)
both_backends = pytest.mark.parametrize("backend", ["auto", "torch"])


def projected(y, radius=WEIGHT):
    pairs = y.reshape(2, -1)
    return (pairs / np.maximum(1, np.hypot(*pairs) / radius)).ravel()


@both_backends
def test_fista(backend):
    f = blocks(*SHAPE)
    data, y = f.numpy().ravel(), np.zeros(len(D))
    previous = y
    for k in range(STEPS):
        ahead = y + (k + 6) / (k + 9.1) * (y - previous)
        previous, y = y, projected(ahead + 1.3 / 8 * D @ (data - D.T @ ahead))
    close(TV(WEIGHT, solver="fista", iterations=STEPS, backend=backend)(f).flatten(), data - D.T @ y)


@both_backends
def test_chambolle_pock(backend):
    f = blocks(*SHAPE)
    data, y = f.numpy().ravel(), np.zeros(len(D))
    x = data
    for k in range(STEPS):
        now, following = 1 + 0.2 * k, 1 + 0.2 * (k + 1)
        p = projected(y + now / 8 * D @ x)
        x, y = x - (D.T @ (p + now / following * (p - y)) + x - data) / (following + 1), p
    close(TV(WEIGHT, solver="chambolle-pock", iterations=STEPS, backend=backend)(f).flatten(), x)


def force_over_contrast(start):
    """What the penalties are set by: the pull of TV on a pixel, against how far the picture varies."""
    force = WEIGHT * 8**0.5
    return force / (start.numpy().std() + force / 1000) + 1e-7


def first_admm_penalty(f):
    """Ten times that for denoising, over ‖D‖², at the middle of the first stage of its growth."""
    return 10 * force_over_contrast(f) / 8 * 1.1


def admm_after(f, steps, backend="torch"):
    layer = TV(WEIGHT, solver="admm", iterations=steps, backend=backend)
    return layer.make_solver(layer.bind(f, None, {})), layer.solve(f).state.variables


@both_backends
def test_admm(backend):
    f = blocks(*SHAPE)
    _, state = admm_after(f, STEPS, backend)
    data, y, rho = f.numpy().ravel(), np.zeros(len(D)), first_admm_penalty(f)
    x = data
    for _ in range(STEPS):
        p = projected(y + rho * D @ x)
        x = x - 1.8 * np.linalg.solve(np.eye(len(x)) + rho * D.T @ D, D.T @ (2 * p - y) + x - data)
        y = y + 1.8 * (p - y)
    close(state.primal[0].flatten(), x, 1e-5)


def test_admm_reports_its_primal_residual():
    solver, state = admm_after(f := blocks(*SHAPE), 1)
    # Without multipliers on a flat image, the gap is zero. The split variable is then the shrunken multiplier.
    y, rho = np.random.default_rng(0).normal(size=len(D)), first_admm_penalty(f)
    flat = state._replace(primal=(0 * state.primal[0],), dual=(torch.tensor(y).view_as(state.dual[0]),))
    split = (y - projected(y)) / rho
    close(solver.kkt_residual(torch.tensor([0.5]).double())(flat), [np.sqrt(np.mean(split**2)) / (8**0.5 * 0.5)])


@both_backends
def test_prox_splitting(backend):
    blur = ops.Blur(ops.gaussian_kernel(0.6).double(), "periodic")
    blur.kernel /= blur.kernel.sum()
    f, layer = blur(blocks(*SHAPE)), TV(WEIGHT, iterations=3, backend=backend)
    rho, A, data = 0.012 * (force_over_contrast(f) / 0.02) ** 0.9, matrix_of(blur, SHAPE), f.numpy().ravel()
    u = z = layer.bind(f, blur, {}).start.numpy().ravel()
    m, y = 0 * u, np.zeros(len(D))
    for _ in range(3):
        w = np.linalg.solve(A.T @ A + rho * np.eye(len(u)), A.T @ data + rho * (2 * z - u - m))
        m, u = m + 1.5 * (u - z), u + 1.5 * (w - u)
        for _ in range(12):
            p = projected(y + 4 / 8 * D @ z, WEIGHT / rho)
            z, y = z - 1.5 / 5 * (D.T @ (2 * p - y) + z - (u + m)), y + 1.5 * (p - y)
    close(layer(f, blur).flatten(), z)


@pytest.mark.sample(3)
@both_backends
@pytest.mark.parametrize(("solver", "blur"), [("fista", None), ("admm", 1.2), ("auto", 1.2)])
def test_the_residual_is_about_the_distance_to_the_minimiser(solver, blur, backend):
    operator, weight = (None, 0.08) if blur is None else (ops.Blur(ops.gaussian_kernel(blur), "reflect"), 0.003)
    f = noisy(photo(), 0.1) if blur is None else noisy(operator(photo()), 0.01)
    minimiser = TV(weight, iterations=600)(f, operator)
    solution = TV(weight, solver=solver, iterations=15 if solver == "auto" else 60, backend=backend).solve(f, operator)
    assert 0.5 < solution.residual / (rms(solution.image, minimiser) / f.std()) < 5


def test_the_changes_still_to_come_are_summed():
    class State(NamedTuple):
        image: torch.Tensor
        iteration: torch.Tensor

    class Harmonic(modeling.Solver):
        """After k steps its error is exactly 1 / (k + 1)."""

        decay = 1.0

        def initial(self):
            return State(f + 1, torch.zeros(1, dtype=torch.long))

        def step(self, state):
            return State(f + 1 / (state.iteration + 2), state.iteration + 1)

        def image(self, state):
            return state.image

    class Approach(Layer):
        def make_solver(self, call):
            return Harmonic()

        def converges(self, call):
            return True

    f = photo(size=8)
    assert 1 < Approach(iterations=99).solve(f).residual / (0.01 / f.std()) < 1.3
