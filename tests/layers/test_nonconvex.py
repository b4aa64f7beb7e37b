import numpy as np
import pytest
import reference
import torch
from helpers import blocks, close, noisy, photo, rand, rms
from scipy import optimize

import tvtorch
from tvtorch import (
    GraduatedNonconvexity,
    HalfQuadratic,
    L0Smoothing,
    NonconvexHybridTV,
    NonconvexTV,
    PeronaMalik,
    potentials,
)
from tvtorch.learning import fit
from tvtorch.operators import Blur, Mask


def lengths(matrices, u):
    return np.sqrt(sum((m @ u) ** 2 for m in matrices))


def test_reweighting_follows_the_published_listing():
    """The listing in dense matrices and its own scaling, with µ = 18, both penalties 10 and g = 1/2."""
    f = blocks(6, 7)
    groups = [np.stack([m.toarray() for m in ms]) for ms in (reference.gradient((6, 7)), reference.hessian((6, 7)))]
    u, multipliers = f.flatten().numpy(), [0, 0]
    normal = 18 * np.eye(42) + sum(10 * np.einsum("kpi,kpj->ij", k, k) for k in groups)
    for _ in range(3):
        weights = [(lengths(k, u) + 1e-5) ** (alpha - 1) for k, alpha in zip(groups, (0.9, 0.7), strict=True)]
        for _ in range(4):
            points = [k @ u + m / 10 for k, m in zip(groups, multipliers, strict=True)]
            sizes = [np.linalg.norm(p, axis=0) for p in points]
            split = [
                p * np.maximum(s - 0.05 * w, 0) / np.maximum(s, 1e-300)
                for p, s, w in zip(points, sizes, weights, strict=True)
            ]
            pulls = [np.einsum("kpi,kp->i", k, 10 * v - m) for k, v, m in zip(groups, split, multipliers, strict=True)]
            u = np.linalg.solve(normal, 18 * f.flatten().numpy() + sum(pulls))
            multipliers = [m - 16.18 * (v - k @ u) for k, v, m in zip(groups, split, multipliers, strict=True)]
    layer = NonconvexHybridTV(1 / 18, iterations=3, inner_iterations=4)
    close(layer(f).flatten(), u)
    regulariser = sum((lengths(k, u) ** alpha).sum() / alpha for k, alpha in zip(groups, (0.9, 0.7), strict=True))
    close(layer.energy(layer(f), f), [regulariser / 36 + ((u - f.flatten().numpy()) ** 2).sum() / 2], 1e-7)


@pytest.mark.sample(1)
@pytest.mark.parametrize("operator", [None, Mask(torch.arange(12) % 3 > 0) @ Blur(torch.ones(2, 2) / 4)])
def test_unit_exponents_give_the_convex_model(operator):
    f = blocks()
    expected = tvtorch.HybridTV(0.05, 0.3, iterations=3000 if operator is None else 1200)(f, operator)
    assert (
        rms(NonconvexHybridTV(0.05, 0.3, 1.0, 1.0, iterations=60 if operator is None else 24)(f, operator), expected)
        < 2e-4
    )


def test_the_hybrid_ends_are_the_pure_models():
    f = blocks()
    close(NonconvexHybridTV(0.04, 0.0, alpha1=0.8)(f), NonconvexTV(0.04, 0.8)(f))
    close(NonconvexHybridTV(0.02, 1.0, alpha2=0.6)(f), tvtorch.NonconvexHessianTV(0.02, 0.6)(f))


@pytest.mark.parametrize("solver", ["reweighted", "shrinkage"])
@pytest.mark.parametrize("alpha", [0.5, 2 / 3])
def test_a_jump_shrinks_as_its_scalar_equation_says(solver, alpha):
    jump = optimize.brentq(lambda d: d - 1 + 2 * 0.1 * d ** (alpha - 1), 0.3, 1)
    u = NonconvexTV(0.1, alpha, solver=solver, spatial_dims=1, iterations=20)(
        torch.tensor([0.0, 1.0], dtype=torch.float64)
    )
    close(u.diff(), [jump], 1e-5)


@pytest.mark.thorough
def test_adam_on_the_exponents_is_stable_in_single_precision():
    clean = torch.cat([photo(size=32), torch.zeros(1, 1, 32, 32), (photo(size=32) > 0.4).float()])
    layer = NonconvexHybridTV(
        0.04, alpha1=0.6, alpha2=0.4, learn=["alpha1", "alpha2"], iterations=4, inner_iterations=10
    )
    history = fit(layer, (torch.cat([noisy(clean, 0.1), clean]), clean.repeat(2, 1, 1, 1)), steps=25, progress=False)
    assert history.loss[-1] < 0.8 * history.loss[0] and np.diff(history.loss).max() < 0.03 * history.loss[0]


@pytest.mark.sample(2)
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    "potential",
    [
        potentials.Hypersurface(20),
        potentials.HebertLeahy(20),
        potentials.GemanMcClure(20),
        lambda s: torch.tanh(20 * s * s),
    ],
)
def test_half_quadratic_descends_to_a_stationary_point(order, potential):
    f, layer, energies = blocks(), HalfQuadratic(0.02, potential, order, iterations=80), []
    u = layer.solve(f, callback=lambda _, now: energies.append(layer.energy(now, f).item())).image.requires_grad_()
    size = torch.tensor(
        lengths((reference.gradient, reference.hessian)[order - 1]((9, 12)), u.detach().flatten().numpy())
    )
    close(layer.energy(u, f), [0.02 * potential(size).sum() + (u - f).square().sum() / 2], 1e-7)
    assert np.diff(energies).max() < 1e-12 and torch.autograd.grad(layer.energy(u, f), u)[0].abs().max() < 1e-5


@pytest.mark.sample
@pytest.mark.parametrize("splitting", ["gradient", "image"])
@pytest.mark.parametrize("order", [1, 2])
def test_graduation_ends_at_the_minimiser_of_its_own_tangent(splitting, order):
    f = blocks(6, 7)
    u = GraduatedNonconvexity(0.03, 2.0, order, splitting, iterations=60)(f)
    size = lengths((reference.gradient, reference.hessian)[order - 1]((6, 7)), u.flatten().numpy())
    tangent = (reference.tv, reference.hessian_tv)[order - 1]
    assert rms(u, reference.denoise(lambda v, shape: tangent(v, shape, 0.06 / (1 + 2 * size) ** 2), f)[0]) < 2e-4


def test_l0_keeps_a_jump_whole_and_counts_it():
    step = 0.8 * (torch.arange(16) > 7).double().expand(12, 16)
    f, layer = noisy(step, 0.02), L0Smoothing(0.01)
    u = layer(f)
    assert rms(u, step) < 0.005
    close(layer.energy(u, f), [0.12 + (u - f).square().sum() / 2], 1e-12)


@pytest.mark.parametrize(
    ("diffusivity", "formula"), [("rational", lambda r: 1 / (1 + r)), ("exponential", lambda r: np.exp(-r))]
)
def test_perona_malik_is_the_four_neighbour_scheme(diffusivity, formula):
    f = rand(6, 7)
    u = f.numpy()
    for _ in range(3):
        wide = np.pad(u, 1, "edge")
        steps = [wide[:-2, 1:-1] - u, wide[2:, 1:-1] - u, wide[1:-1, :-2] - u, wide[1:-1, 2:] - u]
        u = u + 0.2 * sum(formula((d / 0.3) ** 2) * d for d in steps)
    close(PeronaMalik(0.3, diffusivity, norm="anisotropic", iterations=3)(f), u)
