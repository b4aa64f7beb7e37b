"""tvtorch's backends and solvers against each other."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from common import best_time, best_times, noisy, table, timed
from torch import Tensor

import tvtorch
from tvtorch import TV, Model, Regularizer
from tvtorch.operators import Gradient

from .problems import camera, depth_for, kept_for_backward, training_step

# In seconds.
_LONG = 0.5
_OPTIONS: dict[str, dict[str, Any]] = {
    # Their parts sum to the input, which depends on no parameter.
    "TVHilbert": {"output": "cartoon"},
    "GradientConstrainedTV": {"output": "cartoon"},
}
# These search for a blur, which takes minutes on the larger batch.
_SEARCHES = ("BlindDeblur", "SemiBlindDeblur")


class _ElasticNet:
    def prox(self, x: Tensor, t: Tensor) -> Tensor:
        return x.sign() * (x.abs() - t).clamp(min=0) / (1 + 2 * t)


def _crops(side: int, tops: Sequence[int], lefts: Sequence[int]) -> Tensor:
    picture = camera()[0]
    return noisy(torch.stack([picture[:, y : y + side, x : x + side] for y in tops for x in lefts]), 0.1)


def _in_turns(run: Callable[[], Any], rival: Callable[[], Any]) -> list[float]:
    """The first run may compile. One that takes seconds is timed only once more."""
    if timed(run)[1] < _LONG:
        return best_times([run, rival], rounds=1)
    return [timed(run)[1], best_time(rival, 0.3)]


def _against_tv(make: Callable[..., Any], x: Tensor, **of_tv: Any) -> list[str]:
    """Times and their multiples of `TV`'s, which takes turns with the layer, and the memory kept for backward."""
    with torch.no_grad():
        call, tv_call = _in_turns(partial(make(), x), partial(TV(**of_tv), x))
    layer = make(learn=True)
    step, tv_step = _in_turns(training_step(layer, x), training_step(TV(learn=True, **of_tv), x))
    times = [f"{1000 * call:.0f}", f"{call / tv_call:.1f}×", f"{1000 * step:.0f}", f"{step / tv_step:.1f}×"]
    return [*times, f"{kept_for_backward(layer, x):.0f}×"]


def _stated(penalty: object, **options: Any) -> Model:
    return Model(Regularizer(Gradient(), penalty, 0.1), iterations=50, **options)


def _layer_rows() -> Iterator[list[Any]]:
    small, large = _crops(64, (100, 300), (120, 200, 280, 360)), _crops(256, (0, 256), (0, 256))

    def on_large(make: Callable[..., Any]) -> str:
        step = training_step(make(learn=True), large)
        step()
        return f"{1000 * timed(step)[1]:.0f}"

    kinds = {name: getattr(tvtorch, name) for name in tvtorch.__all__}
    for name, kind in kinds.items():
        if isinstance(kind, type) and issubclass(kind, tvtorch.Layer) and name not in ("Layer", "Model", "TVSoftmax"):
            make = partial(kind, **_OPTIONS.get(name, {}))
            with warnings.catch_warnings(action="ignore"):
                yield [f"`{name}`", *_against_tv(make, small), "–" if name in _SEARCHES else on_large(make)]
    for name, penalty in (('`"huber"`, 50 steps', "huber"), ("a user's elastic net, 50 steps", _ElasticNet())):
        yield [name, *_against_tv(partial(_stated, penalty), small, iterations=50), on_large(partial(_stated, penalty))]
    scores, maps = 2 * torch.randn(4, 21, 96, 96), torch.randn(8, 256, 7, 7)
    softmax, block = partial(tvtorch.TVSoftmax, iterations=20), partial(tvtorch.learning.TVBlock, 256)
    yield ["`TVSoftmax`, 4×21×96×96", *_against_tv(softmax, scores, iterations=20), "–"]
    yield ["`TVBlock`, 8×256×7×7", *_against_tv(block, maps, iterations=20), "–"]


def layers() -> None:
    header = ["layer", "call, ms", "of `TV`'s", "training step, ms", "of `TV`'s", "input kept for backward"]
    table("Every layer at its default depth, on 8×1×64×64", [*header, "step on 4×1×256×256, ms"], _layer_rows())


def _fused_rows() -> Iterator[list[Any]]:
    f = noisy(camera(256), 0.1)
    cases: dict[str, tuple[Callable[..., Any], Tensor]] = {
        name: (partial(getattr(tvtorch, name), iterations=50), f)
        for name in ("TV", "HessianTV", "HybridTV", "TGV", "NonlocalTV")
    }
    cases["TV, 3-D"] = (
        partial(TV, iterations=50, spatial_dims=3),
        noisy(camera(64)[:, :, None].repeat(1, 1, 64, 1, 1), 0.1),
    )
    cases["NonconvexHybridTV"] = partial(tvtorch.NonconvexHybridTV, iterations=3), f
    for name, (build, x) in cases.items():
        row: list[Any] = [name]
        for learn in (False, True):
            layers = [build(backend=backend, learn=learn) for backend in ("torch", "auto")]
            plain, fast = best_times([training_step(layer, x) if learn else partial(layer, x) for layer in layers])
            row += [f"{1000 * fast:.1f}", f"{plain / fast:.1f}×"]
        yield row


def fused() -> None:
    header = ["layer", "inference, ms", "vs torch path", "training, ms", "vs torch path"]
    table("Fused kernels: 256² or 64³, 50 to 60 steps", header, _fused_rows())


def _solver_rows() -> Iterator[list[Any]]:
    f = noisy(camera(256), 0.1)
    for name in ("TV", "HessianTV", "HybridTV", "TGV"):
        kind = getattr(tvtorch, name)
        cells = []
        goal = kind(iterations=20_000)(f)
        for solver in ("fista", "chambolle-pock", "admm", "chambolle"):
            if solver not in kind.depths:
                cells.append("–")
                continue

            def run(n: int, kind: Any = kind, solver: str = solver) -> Tensor:
                return kind(solver=solver, iterations=n)(f)

            depth = depth_for(run, goal, 1e-3)
            cells.append(f"{1000 * best_time(partial(run, depth), 0.3):.1f} ({depth})")
        yield [name, *cells]


def solvers() -> None:
    table(
        "Denoising 256² to RMS 1e-3: ms (steps)",
        ["layer", "fista", "chambolle-pock", "admm", "chambolle"],
        _solver_rows(),
    )


def compiled() -> None:
    x = noisy(camera(128).repeat(8, 3, 1, 1), 0.1)
    rows = []
    eager = best_time(training_step(TV(learn=True, iterations=50, backend="torch"), x))
    for iterations in (5, 100):
        torch.compiler.reset()
        with torch.compiler.config.patch(force_disable_caches=True):  # type: ignore[attr-defined]
            first = timed(training_step(TV(learn=True, iterations=iterations, backend="compile"), x))[1]
        rows.append([f"first call, {iterations} iterations", f"{first:.1f} s"])
    step = best_time(training_step(TV(learn=True, iterations=50, backend="compile"), x), 2.0)
    rows.append(["a training step, 50 iterations", f"{1000 * step:.0f} ms, {eager / step:.1f}× faster than eager"])
    table('backend="compile", 8×3×128×128', ["what", "time"], rows)
