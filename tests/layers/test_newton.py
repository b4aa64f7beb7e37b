import cvxpy as cp
import numpy as np
import pytest
import reference
import torch
from helpers import blocks, close, noisy, photo, rand, rms

from tvtorch import TV, ConstrainedTV, GeneralizedTV, potentials
from tvtorch.linalg import preconditioners
from tvtorch.operators import Blur, Mask, gaussian_kernel
from tvtorch.operators.stencil import Grid

POTENTIALS = [
    (potentials.Power(1.25), lambda s: cp.power(s, 1.25)),
    (potentials.Huber(0.1), lambda s: cp.huber(s, 0.1)),
    (lambda s: s + s * s, lambda s: s + cp.square(s)),
]


def smoothed_minimiser(f, formula, beta, coupled=False, periodic=False):
    def regulariser(u, shape):
        parts = [d @ u[:, c] for d in reference.gradient(shape, periodic) for c in range(u.shape[1] if coupled else 1)]
        return 0.1 * cp.sum(formula(cp.norm(cp.vstack([*parts, np.full(u.shape[0], beta**0.5)]), 2, axis=0)))

    return reference.denoise(regulariser, f)


@pytest.mark.sample
@pytest.mark.parametrize(("potential", "formula"), POTENTIALS)
@pytest.mark.parametrize("solver", ["primal-dual-newton", "lagged-diffusivity", "newton", "time-marching"])
def test_every_solver_reaches_the_minimiser(potential, formula, solver):
    f, layer = blocks(6, 7), GeneralizedTV(0.1, potential, 1e-3, solver)
    expected, minimum = smoothed_minimiser(f, formula, 1e-3)
    assert rms(layer(f), expected) < 1e-5
    close(layer.energy(expected, f), [minimum], 1e-6)


@pytest.mark.parametrize("multigrid", [False, True])
@pytest.mark.parametrize(
    ("shape", "boundary"), [((1, 2, 6, 7), "periodic"), ((1, 2, 3, 4, 5), "reflect"), ((1, 1, 17), "reflect")]
)
def test_both_preconditioners_serve_every_geometry(multigrid, shape, boundary, monkeypatch):
    if multigrid:
        monkeypatch.setattr(preconditioners, "_LARGEST_FACTORISED", {1: 0, 2: 0, 3: 0})
    f, (potential, formula) = rand(*shape), POTENTIALS[0]
    layer = GeneralizedTV(0.1, potential, 1e-8, channels="coupled", boundary=boundary, spatial_dims=len(shape) - 2)
    assert rms(layer(f), smoothed_minimiser(f, formula, 1e-8, True, boundary == "periodic")[0]) < 1e-5


@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
def test_multigrid_cycles_solve_the_system_on_their_own(boundary):
    conductance, rhs = 5 + 5 * rand(1, 1, 2, 12, 9), rand(1, 1, 12, 9)
    system = preconditioners.DiffusionSystem(Grid.checked(2, boundary).gradient(), conductance, torch.ones_like(rhs))
    cycle, x = preconditioners.Multigrid(system, rhs), torch.zeros_like(rhs)
    for _ in range(40):
        x = x + cycle(rhs - system(x))
    close(system(x), rhs, 1e-4)


def test_newton_gains_eight_digits_at_a_tiny_beta():
    f = noisy(photo(size=48, dtype=torch.float64), 0.1)
    first, last = (GeneralizedTV(0.1, beta=2e-10, iterations=n).solve(f).residual for n in (1, 25))
    assert last < 1e-8 * first


def test_a_potentials_parameter_is_learned_and_overridden_by_name():
    f, layer = blocks(), GeneralizedTV(learn=["p"], iterations=4)
    assert [name for name, _ in layer.named_parameters()] == ["potential.p_shift"]
    close(layer(f, p=1.5), GeneralizedTV(potential=potentials.Power(1.5), iterations=4)(f))
    with pytest.raises(ValueError, match="HalfQuadratic"):
        GeneralizedTV(potential=potentials.GemanMcClure())


@pytest.mark.sample(1)
@pytest.mark.parametrize("solver", ["first-order", "augmented-lagrangian"])
def test_the_constraint_is_met_per_sample_and_gives_tv(solver):
    f, sigma = noisy(photo(size=32).repeat(3, 1, 1, 1), 0.1), torch.tensor([0.02, 0.1, 0.13])
    solution = ConstrainedTV(solver=solver).solve(f, sigma=sigma)
    close((solution.image - f).square().mean((1, 2, 3)).sqrt() / sigma, [1.0] * 3, 1e-3)
    assert rms(solution.image, TV(iterations=3000)(f, weight=solution.weight)) < 3e-4


@pytest.mark.sample(1)
@pytest.mark.parametrize("name", ["blur", "holes", "both"])
def test_the_constraint_is_met_through_an_operator(name):
    known, blur = rand(32, 32) > (0 if name == "blur" else 0.4), Blur(gaussian_kernel(1.2), "reflect")
    operator = {"blur": blur, "holes": Mask(known), "both": Mask(known) @ blur}[name]
    sigmas = [0.005, 0.05]
    y = torch.cat([noisy(operator(photo(size=32)), sigma) for sigma in sigmas])
    solution = ConstrainedTV(torch.tensor(sigmas)).solve(y, operator)
    assert list(map(rms, operator(solution.image)[..., known], y[..., known])) == pytest.approx(sigmas, rel=1e-3)
    for image, expected in zip(solution.image, TV(iterations=400)(y, operator, weight=solution.weight), strict=True):
        assert rms(image, expected) < 1e-3


def test_the_constrained_minimiser_matches_cvxpy():
    f = blocks(6, 7)
    expected, _ = reference.minimise(
        lambda u: reference.tv(u, (6, 7)),
        f,
        lambda u: [cp.norm(u - reference.columns(f), "fro") <= 0.09 * 42**0.5],
    )
    assert rms(ConstrainedTV(0.09, iterations=1500)(f), expected) < 1e-5


@pytest.mark.parametrize("solver", ["first-order", "augmented-lagrangian"])
def test_too_much_noise_gives_the_mean(solver):
    f = blocks()
    solution = ConstrainedTV(5.0, solver).solve(f)
    close(solution.image, f.mean().expand_as(f))
    close(TV(iterations=3000)(f, weight=solution.weight), solution.image, 1e-6)


@pytest.mark.sample(1)
@pytest.mark.parametrize("weight", [0.1, 2.0])
def test_the_default_start_changes_neither_the_minimiser_nor_its_gradient(weight):
    f, probe = torch.rand(8, 8, dtype=torch.float64, requires_grad=True), torch.rand(8, 8, dtype=torch.float64)
    images = [GeneralizedTV(weight, iterations=depth)(f) for depth in (None, 25)]
    torch.testing.assert_close(*images, atol=1e-10, rtol=0)
    torch.testing.assert_close(*[torch.autograd.grad(image, f, probe)[0] for image in images], atol=1e-5, rtol=0)
