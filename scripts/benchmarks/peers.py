"""tvtorch against scikit-image and deepinv."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import deepinv
import torch
from common import best_time, best_times, noisy, now, rms, table
from skimage.restoration import denoise_tv_chambolle
from skimage.segmentation import chan_vese
from torch import Tensor

from tvtorch import TGV, TV, ChanVese, ConvergenceWarning, DictionaryTV, LowPatchRank
from tvtorch.operators import Blur, FourierSampling, Mask, Multiply, Radon, gaussian_kernel

from .problems import camera, depth_for, kept_for_backward, training_step


def _deepinv_tv(x: Tensor, weight: Any, iterations: int) -> Tensor:
    # A fresh module each time, since it warm-starts from its last call.
    return deepinv.models.TVDenoiser(n_it_max=iterations, crit=0)(x, weight)


def denoising() -> None:
    f = noisy(camera(), 0.1)
    goal = TV(0.08, iterations=10_000)(f.double())
    runs: dict[str, tuple[Callable[[int], Any], tuple[int, int]]] = {
        "scikit-image": (
            lambda n: denoise_tv_chambolle(f[0, 0].numpy(force=True), 0.08, eps=0, max_num_iter=n),
            (200, 1800),
        ),
        "deepinv": (lambda n: _deepinv_tv(f, 0.08, n), (240, 380)),
        "tvtorch, torch path": (lambda n: TV(0.08, iterations=n, backend="torch")(f), (32, 104)),
        "tvtorch": (lambda n: TV(0.08, iterations=n)(f), (32, 104)),
    }
    rows: list[list[Any]] = [[name] for name in runs]
    for index, accuracy in enumerate((1e-3, 1e-4)):
        depths = [depth_for(run, goal, accuracy, guesses[index]) for run, guesses in runs.values()]
        seconds = best_times([partial(run, n) for (run, _), n in zip(runs.values(), depths, strict=True)])
        for row, n, taken in zip(rows, depths, seconds, strict=True):
            row += [n, f"{1000 * taken:.1f}", f"{min(seconds[:2]) / taken:.1f}×"]
    header = ["", "steps to 1e-3", "ms", "vs faster peer", "steps to 1e-4", "ms", "vs faster peer"]
    table("TV denoising, 512², noise 0.1, weight 0.08", header, rows)
    threads = torch.get_num_threads()
    rows = []
    for name, x in (
        ("photograph, 512²", f),
        ("flat with one step, 512²", (torch.arange(512) > 9).float().expand(512, 512)),
        ("photograph, 4096²", f.repeat(1, 1, 8, 8)),
    ):
        costs = []
        for count in (1, threads):
            torch.set_num_threads(count)
            costs.append(best_time(partial(TV(iterations=200), x), 2.0) / 200 / x.numel() * 1e9)
        rows.append([name, *costs, f"{costs[0] / costs[1]:.2f}×"])
    table("Nanoseconds per pixel and iteration", ["image", "1 thread", f"{threads} threads", "gain"], rows)


def training() -> None:
    x = noisy(camera(128).repeat(8, 3, 1, 1), 0.1)
    weight = torch.tensor(0.08, requires_grad=True)
    runs: dict[str, Callable[[Tensor], Tensor]] = {
        "deepinv": lambda x: _deepinv_tv(x, weight, 50),
        "tvtorch, torch path": TV(learn=True, iterations=50, backend="torch"),
        "tvtorch": TV(learn=True, iterations=50),
        'tvtorch, `grad="implicit"`': TV(learn=True, iterations=50, grad="implicit"),
    }
    # All take the same depth, at which one sample has not quite converged.
    warnings.simplefilter("ignore", ConvergenceWarning)
    seconds = best_times([training_step(run, x) for run in runs.values()])
    rows = [
        [name, f"{1000 * s:.0f}", f"{seconds[0] / s:.1f}×", f"{kept_for_backward(run, x):.0f}×"]
        for (name, run), s in zip(runs.items(), seconds, strict=True)
    ]
    table(
        "Forward and backward, 8×3×128×128, 50 iterations",
        ["", "ms", "vs deepinv", "input kept for backward"],
        rows,
    )


class _Stop(Exception):
    pass


def _deepinv_time(
    y: Tensor, physics: Any, weight: float, goal: Tensor, limit: float, method: str, step: float, inner: int
) -> float:
    """Seconds until the iterate is within 1e-3 RMS of `goal`, or `limit` if that comes first."""
    prior = deepinv.optim.TVPrior(n_it_max=inner)
    spent = 0.0
    reached = False
    prox = prior.prox
    began = 0.0

    def watched(*arguments: Any, **keywords: Any) -> Tensor:
        nonlocal spent, reached, began
        x = prox(*arguments, **keywords)
        spent += now() - began
        reached = rms(x, goal) < 1e-3
        if reached or spent > limit:
            raise _Stop
        began = now()
        return x

    prior.prox = watched
    settings = {"stepsize": step, "lambda": weight, "beta": 1.0, "a": 3}
    model = deepinv.optim.optim_builder(
        method, prior=prior, data_fidelity=deepinv.optim.L2(), params_algo=settings, max_iter=100_000
    )
    began = now()
    with contextlib.suppress(_Stop):
        model(y, physics)
    return spent if reached else limit


def _inverse_rows() -> Iterator[list[Any]]:
    clean = camera(256)
    kernel = gaussian_kernel(2.0, 9)
    chance = torch.rand(1, 256, 256, device="cpu", generator=torch.Generator().manual_seed(1))
    known = (chance > 0.5).to(clean)
    problems = [
        (
            "deblurring",
            Blur(kernel, "periodic"),
            deepinv.physics.BlurFFT((1, 256, 256), kernel[None, None], device=clean.device),
            1e-3,
            (30, 100, 300),
        ),
        (
            "inpainting",
            Mask(known),
            deepinv.physics.Inpainting((1, 256, 256), known, device=clean.device),
            1e-2,
            (1, 3, 10),
        ),
    ]
    for name, operator, physics, weight, steps in problems:
        y = operator(noisy(clean, 0.01)) if name == "inpainting" else noisy(operator(clean), 0.01)
        goal = TV(weight, iterations=1500)(y, operator)

        def ours(n: int, y: Tensor = y, operator: Any = operator, weight: float = weight) -> Tensor:
            return TV(weight, iterations=n)(y, operator)

        run = partial(ours, depth_for(ours, goal, 1e-3))
        best = 6.0
        winner = "none in time"
        own = math.inf
        for method, step in [("FISTA", 1), *[(method, step) for method in ("ADMM", "DRS") for step in steps]]:
            own = min(own, best_time(run, 0.2))
            for inner in (2, 5, 20):
                taken = _deepinv_time(y, physics, weight, goal, best, method, step, inner)
                best, winner = (taken, f"{method}, step {step}, {inner} inner") if taken < best else (best, winner)
        yield [name, winner, f"{1000 * best:.0f}", f"{1000 * own:.0f}", f"{best / own:.1f}×"]


@torch.no_grad()
def inverse() -> None:
    header = ["problem", "deepinv's best of 21 settings", "deepinv, ms", "tvtorch, ms", "ratio"]
    table("Inverse problems, 256², to RMS 1e-3", header, _inverse_rows())


@torch.no_grad()
def mri() -> None:
    """Eight coils around a 256² image, with a quarter of the lines and the centre."""
    line = torch.linspace(-1, 1, 256)
    places = torch.polar(torch.ones(8), torch.arange(8) * math.pi / 4).view(1, 8, 1, 1)
    coils = 1 / (torch.complex(*torch.meshgrid(line, line, indexing="ij")) - 1.6 * places)
    coils = coils / torch.linalg.vector_norm(coils, dim=1, keepdim=True)
    known = ((torch.arange(256) % 4 == 0) | (line.abs() < 0.08)).expand(256, 256)
    ours = FourierSampling(known) @ Multiply(coils)
    theirs = deepinv.physics.MultiCoilMRI(known.float(), coils, device=coils.device)
    image = camera(256).to(coils)
    # deepinv keeps the real and imaginary parts as channels.
    parts = torch.cat([image.real, image.imag], 1)
    seconds = best_times([lambda: theirs.A_adjoint(theirs.A(parts)), lambda: ours.adjoint(ours(image))])
    y = noisy(ours(image), 0.01)
    whole = best_time(lambda: TV(0.003)(y, ours))
    header = ["AᴴA by deepinv, ms", "by tvtorch, ms", "a default `TV` call, ms"]
    table("Multi-coil MRI", header, [[1000 * taken for taken in (*seconds, whole)]])


def ct() -> None:
    """A projection and a back-projection of 256² at 180 angles, and the steps of `TV` at 90 angles on 128²."""
    angles, image = torch.arange(180.0), camera(256)
    ours = Radon(angles, 256)
    theirs = deepinv.physics.Tomography(angles, 256, normalize=False)
    calls = {"tvtorch": lambda: ours.adjoint(ours(image)), "deepinv": lambda: theirs.A_adjoint(theirs.A(image))}
    # It is no part of the dev extra: pip install astra-toolbox.
    with contextlib.suppress(ImportError):
        import astra

        scan = astra.create_proj_geom("parallel", 1.0, ours.detectors, angles.deg2rad().numpy())
        matrix = astra.OpTomo(astra.create_projector("linear", scan, astra.create_vol_geom(256, 256)))
        calls["ASTRA"] = lambda: matrix.BP(matrix.FP(image[0, 0].numpy()))
    times = best_times(list(calls.values()))
    rows = ([name, 1000 * seconds, f"{seconds / times[0]:.1f}×"] for name, seconds in zip(calls, times, strict=True))
    table("AᴴA of a parallel beam", ["", "ms", "against tvtorch"], rows)

    fewer = Radon(angles[::2], 128)
    y = noisy(fewer(camera(128)), 0.5)
    best, distances = TV(5.0, iterations=1000)(y, fewer), []
    TV(5.0, iterations=100).solve(y, fewer, callback=lambda _, now: distances.append(rms(now.image, best)))
    steps = 1 + next(index for index, distance in enumerate(distances) if distance < 1e-3)
    table("`TV` under 90 angles", ["steps to RMS 1e-3, each one AᴴA"], [[steps]])


def _segmentation_rows() -> Iterator[list[Any]]:
    for size in (128, 256, 512):
        line = torch.linspace(-1, 1, size)
        disc = torch.hypot(line[:, None] - 0.1, line) < 0.5
        f = noisy(0.3 + 0.4 * disc, 0.15)
        runs = [lambda f=f: torch.tensor(chan_vese(f.numpy(force=True))), lambda f=f: ChanVese().solve(f).mask > 0.5]  # type: ignore[misc,operator]
        # scikit-image does not say which region is which.
        scores = [max(float((side & disc).sum() / (side | disc).sum()) for side in (run(), ~run())) for run in runs]
        seconds = best_times(runs)
        yield [
            f"{size}²",
            *[f"{score:.4f}" for score in scores],
            *[f"{1000 * s:.1f}" for s in seconds],
            f"{seconds[0] / seconds[1]:.1f}×",
        ]


def others() -> None:
    table(
        "Chan–Vese on a disc",
        ["size", "IoU, scikit-image", "IoU, tvtorch", "scikit-image, ms", "tvtorch, ms", "ratio"],
        _segmentation_rows(),
    )
    f = noisy(camera(), 0.1)
    small = noisy(camera(256), 0.1)
    theirs = best_time(lambda: deepinv.models.TGVDenoiser(n_it_max=20, crit=0)(f, 0.08)) / 20
    ours = best_time(partial(TGV(iterations=200), f)) / 200
    rows = [
        ["a `TGV` iteration, 512²", f"{1000 * ours:.2f} ms, {theirs / ours:.0f}× faster than deepinv's"],
        [
            "300 `DictionaryTV` iterations, 256²",
            f"{best_time(partial(DictionaryTV(iterations=300), small)):.2f} s",
        ],
        ["`LowPatchRank()`, 512²", f"{best_time(partial(LowPatchRank(), f)):.2f} s"],
    ]
    table("Single figures", ["what", "time"], rows)
