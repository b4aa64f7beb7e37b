import math

import cvxpy as cp
import numpy as np
import pytest
import reference
import torch
from helpers import blocks, close, matrix_of, noisy, photo, rand, rms
from scipy import fft, sparse

import tvtorch
from tvtorch import (
    GradientConstrainedTV,
    LowPatchRank,
    MeyerTV,
    SemiBlindDeblur,
    TVHilbert,
    VeseOsher,
    WeakTexture,
    filters,
)
from tvtorch import operators as ops
from tvtorch.learning import fit
from tvtorch.metrics import snr

SHAPE = (6, 7)
D = reference.gradient(SHAPE)


def disc_and_stripes(period, size=96):
    y, x = torch.meshgrid(torch.arange(float(size)), torch.arange(float(size)), indexing="ij")
    return 0.3 + 0.4 * (torch.hypot(y - size / 2, x - size / 2) < size / 3.5), 0.1 * torch.sin(
        2 * math.pi * (x + y) / period
    )


@pytest.mark.sample
@pytest.mark.parametrize(
    "name", ["LowPatchRank", "GradientConstrainedTV", "TVHilbert", "MeyerTV", "VeseOsher", "WeakTexture"]
)
@pytest.mark.parametrize("period", [4, 6, 8, 8 * 2**0.5])
def test_defaults_find_the_stripes(name, period):
    disc, stripes = disc_and_stripes(period)
    assert np.corrcoef(getattr(tvtorch, name)().solve(disc + stripes).texture.flatten(), stripes.flatten())[0, 1] > 0.9


@pytest.mark.sample(1)
@pytest.mark.parametrize(("fidelity", "masked"), [("l2", False), ("l2", True), ("l1", False)])
def test_low_patch_rank_matches_cvxpy(fidelity, masked):
    f, known = blocks(*SHAPE) + 0.2 * (torch.arange(7) % 2), (rand(*SHAPE) > 0.3 * masked).double()
    weight, price, v = *((0.05, 0.02) if fidelity == "l2" else (0.7, 0.3)), cp.Variable(SHAPE)
    padded = cp.hstack([v, np.zeros((6, 1))])
    patches = cp.vstack([cp.vec(padded[i : i + 2, j : j + 2], "C") for i in range(0, 6, 2) for j in range(0, 8, 2)])

    def objective(s):
        residual = cp.multiply(known.reshape(-1, 1).numpy(), s - reference.columns(f))
        misfit = cp.sum_squares(residual) / 2 if fidelity == "l2" else cp.norm1(residual)
        return (
            reference.tv(s - cp.reshape(v, (42, 1), "C"), SHAPE, weight)
            + price * (2 + 12**0.5) * cp.normNuc(patches)
            + misfit
        )

    expected, minimum = reference.minimise(objective, f)
    layer, operator = (
        LowPatchRank(weight, price, 2, fidelity=fidelity, iterations=800),
        ops.Mask(known) if masked else None,
    )
    solution = layer.solve(f, operator)
    assert rms(solution.image, expected) < 1e-4
    close(layer.energy(solution, f, operator), [minimum], 1e-3)


def test_base_textures_span_the_pattern():
    tile = rand(4, 4) - 0.5
    solution = LowPatchRank(0.1, 0.02, 4, iterations=200).solve((0.5 + 0.3 * (tile - tile.mean())).repeat(12, 12))
    assert solution.patch_rank == 1 and not solution.base_textures[0, 0, 1:].any()
    assert abs(np.corrcoef(solution.base_textures[0, 0, 0].flatten(), tile.flatten())[0, 1]) > 0.97


@pytest.mark.sample(1)
@pytest.mark.parametrize("period", [5, 8])
def test_the_learned_patch_size_is_the_period(period):
    tiles = (0.3 + 0.4 * torch.rand(6, 1, period, period)).repeat(1, 1, 12, 12)[..., :60, :60]
    layer = LowPatchRank(patch_size=(4, 5, 6, 8), learn=["patch_size"], iterations=15)
    fit(layer, tiles, lambda x: noisy(x, 0.1), steps=8, batch_size=2, progress=False)
    assert layer.patch_size == period
    close(layer.with_best_patch_size()(tiles), LowPatchRank(patch_size=period, iterations=15)(tiles))


def test_the_bregman_loop_stops_at_the_noise_level():
    f = noisy(sum(disc_and_stripes(4, 48)), 0.05)
    residuals = [rms(LowPatchRank(0.4, 0.3, bregman=True, sigma=0.05, iterations=n)(f), f) for n in (1, 15, 20)]
    assert residuals[0] > 0.06 and 0.04 < residuals[1] == residuals[2] <= 0.05


@pytest.mark.sample
@pytest.mark.parametrize(
    ("layer", "price"),
    [
        (MeyerTV(0.05, 0.04), None),
        (WeakTexture(0.05, 0.03), lambda size: 0.03 * cp.sum(size)),
        (VeseOsher(0.05, 0.03, 1.0), lambda size: 0.03 * cp.sum(size)),
        (VeseOsher(0.05, 0.03, 3.0), lambda size: 0.03 * 42 ** (2 / 3) * cp.pnorm(size, 3)),
        (WeakTexture(0.05, 0.03, k=1e-3), lambda size: 0.03 * 42 * cp.max(size)),
        (WeakTexture(0.05, 0.03, k=3000.0), lambda size: 0.03 * cp.sum(size)),
    ],
)
@pytest.mark.parametrize("boundary", [None, "periodic"])
def test_divergence_models_match_cvxpy(layer, price, boundary):
    f, g = blocks(*SHAPE, sigma=0.2), cp.Variable((2, 42))
    operator = ops.Blur(ops.gaussian_kernel(0.5).double(), boundary) if boundary else None
    forward, size = matrix_of(operator or (lambda x: x), SHAPE), cp.norm(g, 2, axis=0)
    texture = cp.reshape(D[0].T @ g[0] + D[1].T @ g[1], (42, 1), "C")
    expected, minimum = reference.minimise(
        lambda s: (
            reference.tv(s - texture, SHAPE, 0.05)
            + (price(size) if price else 0)
            + cp.sum_squares(forward @ s - reference.columns(f)) / 2
        ),
        f,
        lambda s: [] if price else [size <= 0.04],
    )
    layer.iterations = 300
    solution = layer.solve(f, operator)
    assert rms(solution.image, expected) < 3e-4
    close(layer.energy(solution, f, operator), [minimum], 5e-3)


def dct_filter(response):
    square = (np.arange(6)[:, None] * np.pi / 6) ** 2 + (np.arange(7) * np.pi / 7) ** 2
    basis = fft.dctn(np.eye(42).reshape(42, 6, 7), axes=(1, 2), norm="ortho").reshape(42, 42)
    return basis * response(square).ravel() @ basis.T


def inverse_laplacian(power):
    values, vectors = np.linalg.eigh(sum(d.T @ d for d in D).toarray() + 1 / 42)
    return vectors * values ** (-power / 2) @ vectors.T


@pytest.mark.parametrize(
    ("options", "matrix"),
    [
        ({}, inverse_laplacian(1)),
        ({"kernel": "h-s", "order": 0.5}, inverse_laplacian(0.5)),
        ({"kernel": "lowpass", "scale": 0.7}, dct_filter(lambda w: 1 / (1 + (0.49 * w) ** 2))),
        ({"kernel": torch.tensor([[0.0, 0.8, 0.0]])}, 0.8 * np.eye(42)),
    ],
)
def test_tv_hilbert_matches_cvxpy(options, matrix):
    f = blocks(*SHAPE)
    expected, _ = reference.minimise(
        lambda u: reference.tv(u, SHAPE, 0.03) + cp.sum_squares(matrix @ (u - reference.columns(f))) / 2, f
    )
    assert rms(TVHilbert(0.03, iterations=600, **options).solve(f).cartoon, expected) < 1e-4


@pytest.mark.sample
@pytest.mark.parametrize(("norm", "fidelity"), [("anisotropic", "l2"), ("isotropic", "l2"), ("isotropic", "l1")])
@pytest.mark.parametrize(
    ("options", "tolerance"),
    [({"iterations": 700}, 1e-4), ({"solver": "continuation", "inner_iterations": 100}, 3e-3)],
)
def test_the_gradient_constraint_matches_cvxpy(norm, fidelity, options, tolerance):
    f, mask, weight = blocks(*SHAPE), (rand(*SHAPE) > 0.5).double(), 0.02 if fidelity == "l2" else 0.3
    low_pass = dct_filter(lambda w: np.exp(-((0.25 * w) ** 2)))

    def objective(u):
        change = u - reference.columns(f)
        anchor = sum(cp.sum_squares(cp.multiply(mask.reshape(-1, 1).numpy(), d @ change)) for d in D)
        misfit = cp.sum_squares(low_pass @ change) / 2 if fidelity == "l2" else cp.norm1(low_pass @ change)
        return weight * (reference.tv(u, SHAPE, isotropic=norm == "isotropic") + 5 * anchor) + misfit

    layer = GradientConstrainedTV(weight, 0.5, 10.0, kernel="sharp", norm=norm, fidelity=fidelity, **options)
    assert rms(layer.solve(f, mask=mask).cartoon, reference.minimise(objective, f)[0]) < tolerance


@pytest.mark.parametrize("estimator", ["reduction", "correlation", "ratio", "power"])
def test_estimators_tell_stripes_from_flat_ground(estimator):
    f = 0.5 + disc_and_stripes(5, 64)[1] * (torch.arange(64) > 32)
    mask = GradientConstrainedTV(estimator=estimator, threshold=0.3, softness=0, iterations=1).solve(f).mask
    assert mask[:, :24].all() and not mask[4:-4, 40:-4].any()


def test_the_gradient_constraint_keeps_edges_out_of_the_texture():
    disc, _ = disc_and_stripes(4)
    leaks = [layer.solve(disc).texture.norm() for layer in (GradientConstrainedTV(), TVHilbert(0.01, "lowpass"))]
    assert leaks[0] < leaks[1] / 3


@pytest.mark.parametrize(
    "kind", [LowPatchRank, GradientConstrainedTV, TVHilbert, MeyerTV, VeseOsher, WeakTexture, SemiBlindDeblur]
)
@pytest.mark.parametrize("part", ["cartoon", "texture"])
def test_a_part_can_be_the_output(kind, part):
    f = blocks(12, 12)
    layer = kind(output=part, iterations=4, learn=["weight"])
    found = torch.nn.Sequential(layer)(f)
    close(found, getattr(kind(iterations=4, weight=layer.weight.item()).solve(f), part), 1e-6)
    found.square().sum().backward()
    assert all(parameter.grad.abs().sum() > 0 for parameter in layer.parameters())


@pytest.mark.parametrize("kind", [TVHilbert, GradientConstrainedTV])
def test_learning_through_the_sum_of_two_parts_warns(kind):
    with pytest.warns(UserWarning, match='output="cartoon"'):
        kind(learn=True, iterations=2)(blocks())


def test_the_bregman_loop_asks_for_the_noise_level():
    with pytest.warns(UserWarning, match="pass sigma="):
        LowPatchRank(bregman=True, iterations=1, inner_iterations=1)(blocks())


def test_overlapping_patches_are_shrunk_in_one_matrix_and_averaged():
    f = rand(7, 9) - 0.5
    # So heavy a weight leaves the mean as the cartoon.
    layer = LowPatchRank(100.0, 0.1, 3, stride=2, inner_iterations=2000)
    rest = (f - f.mean()).numpy()
    places = [np.s_[top : top + 3, left : left + 3] for top in (0, 2, 4) for left in (0, 2, 4, 6)]
    left, values, right = np.linalg.svd([rest[place].ravel() for place in places], full_matrices=False)
    shrunk = left * np.maximum(values - 0.1 * (3 + 12**0.5), 0) @ right
    total, cover = np.zeros((2, 7, 9))
    for place, patch in zip(places, shrunk, strict=True):
        total[place] += patch.reshape(3, 3)
        cover[place] += 1
    close(layer.solve(f).texture, total / cover, 1e-6)


def test_groups_of_patches_denoise_a_real_texture_better_than_any_tv():
    clean, sigma = photo("brick", size=80), 20 / 255
    f = noisy(clean, sigma)
    grouped = LowPatchRank(16 * sigma, 0.9 * sigma, 7, exponent=-4, stride=4, group=64)(f)
    assert snr(grouped, clean) > 1 + max(snr(tvtorch.TV(k * sigma)(f), clean) for k in (0.4, 0.6, 0.8, 1.0))


def test_weighted_least_squares_solves_its_system():
    f = blocks(*SHAPE)
    values = f.flatten().numpy()
    system = np.eye(42) + 0.125 * sum(d.T @ sparse.diags(1 / (np.abs(d @ values) ** 1.2 + 1e-4)) @ d for d in D)
    close(filters.weighted_least_squares(f).flatten(), np.linalg.solve(system, values), 1e-8)


def test_the_bilateral_filter_is_its_weighted_mean():
    f = rand(5, 5)
    weights = torch.exp(-((f[1:4, 1:4] - f[2, 2]) ** 2) / 0.18 - torch.tensor([[2, 1, 2], [1, 0, 1], [2, 1, 2]]) / 2)
    close(filters.bilateral(f, 1.0, 0.3, 3)[2, 2], (weights * f[1:4, 1:4]).sum() / weights.sum(), 1e-7)


def test_blmv_removes_stripes_and_keeps_edges():
    disc, stripes = disc_and_stripes(5)
    assert rms(filters.blmv(disc), disc) < rms(ops.Blur(ops.gaussian_kernel(2.0))(disc), disc) / 3
    assert rms(filters.blmv(0.5 + stripes), torch.tensor(0.5)) < 0.005
