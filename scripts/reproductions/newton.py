"""The primal-dual Newton method against lagged diffusivity, and the homotopy of the constrained model."""

import contextlib
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from common import noisy, table, timed
from matplotlib import pyplot
from torch import Tensor

from tvtorch import ConstrainedTV, GeneralizedTV, Solution
from tvtorch.linalg import preconditioners

from .images import Images

# The paper has a grid step of 1/256 and grey levels to 255, with λ = 20.5 on the unit square and variance 571.
GRADIENT_UNIT = 256 * 255
WEIGHT = GRADIENT_UNIT**1.1 / (20.5 * 255**2)
PUBLISHED = {1.0: (18, 137), 1e-5: (23, 150), 1e-10: (25, 154)}


class Reached(Exception):
    pass


def _history(f: Tensor, beta: float, solver: Any, most: int) -> tuple[list[float], float]:
    """The relative residual after each step until it is below 1e-8, and the seconds taken."""
    layer = GeneralizedTV(WEIGHT, beta=beta / GRADIENT_UNIT**2, solver=solver, iterations=most, inner_iterations=300)
    with torch.enable_grad():
        start = f.clone().requires_grad_()
        first = torch.autograd.grad(layer.energy(start, f), start)[0].norm()
    residuals = []
    began = time.perf_counter()

    def watch(_: int, now: Solution) -> None:
        assert now.residual is not None
        residuals.append((now.residual / first).item())
        if residuals[-1] < 1e-8:
            raise Reached

    with contextlib.suppress(Reached):
        layer.solve(f, callback=watch)
    return residuals, time.perf_counter() - began


def _cell(residuals: list[float], seconds: float) -> str:
    return f"{len(residuals)} in {seconds:.1f} s" + (
        f" (stopped at {residuals[-1]:.0e})" if residuals[-1] >= 1e-8 else ""
    )


def _convergence(f: Tensor, out: Path) -> Iterator[list[Any]]:
    figure, axes = pyplot.subplots(1, 3, figsize=(10, 3), sharey=True, layout="constrained")
    for axis, (beta, published) in zip(axes, PUBLISHED.items(), strict=True):
        newton = _history(f, beta, "primal-dual-newton", 60)
        lagged = _history(f, beta, "lagged-diffusivity", 200)
        axis.semilogy(newton[0], label="primal-dual Newton")
        axis.semilogy(lagged[0], label="lagged diffusivity")
        axis.set(title=f"β = {beta:g}", xlabel="step")
        yield [f"{beta:g}", published[0], _cell(*newton), published[1], _cell(*lagged)]
    axes[0].set_ylabel("relative residual")
    axes[0].legend()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "newton.png", dpi=80)


def _homotopy(f: Tensor) -> Iterator[list[Any]]:
    for name, uses in (("homotopy", True), ("cold", False)):
        layer = ConstrainedTV(0.1, "augmented-lagrangian", 1e-4, uses, iterations=1000, tol=1e-9)
        solution, seconds = timed(partial(layer.solve, f))
        yield [name, solution.iterations, seconds, f"{solution.weight.item():.5f}"]


def _multigrid(f: Tensor) -> Iterator[list[Any]]:
    for beta in PUBLISHED:
        with patch.dict(preconditioners._LARGEST_FACTORISED, {2: 0}):
            history = _history(f, beta, "primal-dual-newton", 30)
        yield [f"{beta:g}", _cell(*history)]


def run(images: Images, out: Path) -> None:
    for _, clean in images.each("cameraman256"):
        f = noisy(clean.double(), 571**0.5 / 255)
        small = noisy(clean.double()[..., 40:104, 90:154], 0.1)
        header = ["start", "Newton steps", "seconds", "equivalent weight"]
        table("Constrained TV at ε = 1e-4, 64 × 64", header, _homotopy(small))
        header = ["β", "paper, Newton", "Newton", "paper, lagged", "lagged"]
        table("Steps to lower the residual by 1e-8", header, _convergence(f, out))
        table("The same with multigrid in place of the factorisation", ["β", "Newton"], _multigrid(f))
