"""The convex layers against cvxpy, closed forms and scikit-image."""

import cvxpy as cp
import numpy as np
import pytest
import reference
import torch
from helpers import blocks, close, noisy, photo, rand, rms
from hypothesis import given
from hypothesis import strategies as st
from skimage.restoration import denoise_tv_chambolle

import tvtorch
from tvtorch import TGV, TV, HessianTV, HybridTV, InfConvTV, losses
from tvtorch.metrics import psnr

KINDS = [
    ({}, {}),
    ({"norm": "anisotropic"}, {"isotropic": False}),
    ({"channels": "coupled"}, {"coupled": True}),
    (
        {"channels": "coupled", "norm": "anisotropic", "boundary": "periodic"},
        {"coupled": True, "isotropic": False, "periodic": True},
    ),
]
MODELS = {
    TV: reference.tv,
    HessianTV: reference.hessian_tv,
    HybridTV: lambda u, shape, **kind: (
        0.5 * reference.tv(u, shape, **kind) + 0.5 * reference.hessian_tv(u, shape, **kind)
    ),
    InfConvTV: reference.inf_conv,
    TGV: reference.tgv,
}


@pytest.mark.sample
@pytest.mark.parametrize(("options", "kind"), KINDS)
@pytest.mark.parametrize(
    ("solver", "iterations"),
    [("fista", 3000), ("chambolle-pock", 3000), ("admm", 250), ("chambolle", 3000)],
)
def test_every_tv_solver_reaches_the_minimiser(options, kind, solver, iterations):
    f = blocks(7, 10, channels=2)
    expected, minimum = reference.denoise(lambda u, shape: reference.tv(u, shape, 0.06, **kind), f)
    layer = TV(0.06, solver=solver, iterations=iterations, **options)
    assert rms(layer(f), expected) < 1e-5
    close(layer.energy(expected, f), [minimum], 1e-7)


@pytest.mark.sample
@pytest.mark.parametrize("model", [HessianTV, HybridTV, InfConvTV, TGV])
@pytest.mark.parametrize("shape", [(1, 1, 15), (1, 2, 7, 9), (1, 1, 3, 4, 5)])
@pytest.mark.parametrize("solver", ["auto", "admm"])
def test_higher_order_models_reach_the_minimiser(model, shape, solver):
    f = rand(*shape) * 0.4 + torch.linspace(0, 1, shape[-1])
    expected, minimum = reference.denoise(lambda u, grid: 0.07 * MODELS[model](u, grid, coupled=True), f)
    depth = 2000 if solver == "auto" and model is not InfConvTV else 800 if model is TGV else 400
    layer = model(0.07, spatial_dims=len(shape) - 2, channels="coupled", solver=solver, iterations=depth)
    solution = layer.solve(f)
    assert rms(solution.image, expected) < 1e-4
    close(layer.energy(solution, f), [minimum], 1e-3)


@pytest.mark.sample(1)
@pytest.mark.parametrize("model", [TGV, InfConvTV])
def test_the_energy_of_a_bare_image_minimises_over_the_rest(model):
    f = blocks(6, 7)
    expected, minimum = reference.denoise(lambda u, shape: 0.07 * MODELS[model](u, shape), f)
    close(model(0.07).energy(expected, f), [minimum], 1e-3)


@pytest.mark.parametrize("solver", ["admm", "chambolle-pock"])
def test_l1_fidelity_reaches_the_minimum(solver):
    f = blocks(7, 8)
    expected, minimum = reference.minimise(
        lambda u: reference.tv(u, (7, 8), 0.63) + cp.norm1(u - reference.columns(f)), f
    )
    solution = TV(0.63, fidelity="l1", solver=solver, iterations=2000).solve(f)
    assert rms(solution.image, expected) < 1e-5 and solution.gap < 1e-3 * minimum


def test_weight_maps_reach_the_minimiser():
    f, weight = blocks(7, 8), 0.2 * rand(1, 1, 7, 8)
    close(
        TV(iterations=5000)(f, weight=weight),
        reference.denoise(lambda u, s: reference.tv(u, s, weight.flatten().numpy()), f)[0],
        1e-5,
    )
    directed = 0.2 * rand(1, 1, 2, 7, 8)

    def regulariser(u, shape):
        return sum(
            reference.norm([d @ u], directed[0, 0, i].flatten().numpy())
            for i, d in enumerate(reference.gradient(shape))
        )

    close(
        TV(norm="anisotropic", iterations=5000)(f, weight=directed),
        reference.denoise(regulariser, f)[0],
        1e-5,
    )


def test_weights_per_channel_act_as_a_loop():
    f, layer = rand(1, 2, 6, 7), TV(torch.tensor([0.02, 0.2], dtype=torch.float64).view(1, 2, 1, 1))
    close(layer(f), torch.cat([TV(0.02)(f[:, :1]), TV(0.2)(f[:, 1:])], 1))
    with pytest.raises(ValueError, match="coupled"):
        TV(channels="coupled")(f, weight=layer.weight)


def test_a_filter_bank_reaches_the_minimiser():
    f, layer = blocks(7, 8), tvtorch.FilterBankTV(0.05, iterations=1200)
    windows = np.lib.stride_tricks.sliding_window_view(np.eye(56).reshape(56, 7, 8), (3, 3), (1, 2))
    matrix = np.einsum("pyxij,kij->kyxp", windows, layer.double().filters.flip(1, 2).numpy()).reshape(-1, 56)
    assert rms(layer(f), reference.denoise(lambda u, _: 0.05 * cp.norm1(matrix @ u), f)[0]) < 1e-5


@pytest.mark.parametrize("solver", ["fista", "chambolle-pock", "admm", "chambolle"])
def test_the_gap_bounds_the_excess_energy(solver):
    f = blocks()
    minimum = reference.denoise(lambda u, shape: reference.tv(u, shape, 0.08), f)[1]
    gaps = []
    for iterations in (5, 500):
        layer = TV(solver=solver, iterations=iterations)
        gaps.append(layer.solve(f).gap)
        assert layer.energy(layer(f), f) - minimum <= gaps[-1] + 1e-9
    assert gaps[1] < gaps[0] / 50


def test_two_samples_move_together_by_the_weight():
    close(TV(0.1, spatial_dims=1)(torch.tensor([0.0, 1.0], dtype=torch.float64)), [0.1, 0.9], 1e-12)


@pytest.mark.sample
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("scale", [255.0, 65535.0, 1e-4])
def test_scaling_input_and_weight_scales_the_output(model, scale):
    f = blocks().float()
    close(model(0.08 * scale, iterations=50)(f * scale) / scale, model(0.08, iterations=50)(f), 1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"backend": "torch"},
        {"solver": "admm"},
        {"solver": "admm", "boundary": "periodic"},
        {"fidelity": "l1"},
    ],
)
def test_complex_images_rotate_with_their_phase(options):
    f, turn, layer = (
        torch.complex(blocks(), blocks()),
        torch.tensor(0.7j, dtype=torch.complex128).exp(),
        TV(0.3, iterations=40, **options),
    )
    close(layer(turn * f), turn * layer(f))
    close(layer(turn * f.real), turn * layer(f.real))


def test_complex_tv_couples_real_and_imaginary_parts():
    f = blocks(channels=2)
    close(torch.view_as_real(TV()(torch.complex(f[0, 0], f[0, 1]))).movedim(-1, 0), TV(channels="coupled")(f)[0])


@pytest.mark.parametrize("solver", ["fista", "admm"])
def test_double_spacing_is_half_the_weight(solver):
    step = (torch.arange(8) > 3).double().expand(5, 8)
    close(TV(0.2, spacing=(1, 2), solver=solver, iterations=1000)(step), 0.025 + 0.95 * step, 1e-6)


@given(weight=st.floats(0.001, 2), seed=st.integers(0, 99))
def test_tv_keeps_the_mean_and_does_not_expand(weight, seed):
    torch.manual_seed(seed)
    f = rand(2, 1, 6, 7)
    u = TV(weight, iterations=2000)(f)
    close(u.mean((2, 3)), f.mean((2, 3)))
    assert (u[0] - u[1]).norm() <= (f[0] - f[1]).norm() + 1e-5


def test_the_default_agrees_with_converged_scikit_image():
    f = noisy(photo(), 0.1)
    assert rms(TV()(f)[0, 0], denoise_tv_chambolle(f[0, 0].numpy(), 0.08, eps=0, max_num_iter=5000)) < 2e-4


def test_a_warm_start_helps_on_a_changed_problem():
    f = noisy(photo(), 0.1)
    state, layer, goal = (
        TV(0.1, iterations=2000).solve(f).state,
        TV(0.105, iterations=20),
        TV(0.105, iterations=2000)(f),
    )
    assert rms(layer.solve(f, state=state).image, goal) < rms(layer(f), goal) / 5
    with pytest.raises(ValueError, match="same input shape"):
        layer.solve(f[..., :9], state=state)


def test_tgv_beats_tv_and_llt_on_a_ramp_with_a_jump():
    clean = torch.linspace(0, 1, 64).expand(64, 64) + 0.4 * (torch.arange(64) > 30)[:, None]
    f = noisy(clean, 0.05)
    best = {
        model: max(psnr(model(w, iterations=600)(f), clean) for w in np.geomspace(0.01, 0.2, 9))
        for model in (TV, HessianTV, TGV)
    }
    assert best[TGV] > max(best[TV], best[HessianTV]) + 1


def test_the_edge_detector_keeps_a_jump_that_a_constant_balance_blurs():
    step = 0.6 * (torch.arange(32) > 15).double().expand(32, 32)
    assert rms(HybridTV(0.1, "edge")(step), step) < rms(HybridTV(0.1, 0.8)(step), step) / 2


def test_losses_match_their_definitions():
    x = rand(2, 1, 5, 6).requires_grad_()
    expected = x.diff(dim=2).abs().sum() + x.diff(dim=3).abs().sum()
    close(losses.TVLoss(norm="anisotropic")(x), expected / 60)
    close(
        losses.HessianTVLoss(reduction="none")(x)[0],
        reference.hessian_tv(reference.columns(x.detach()), (5, 6)).value,
    )
    loss = losses.RegularizerLoss(TGV(1.0), "sum")
    # A norm is homogeneous, so its gradient paired with the point gives its value.
    close((torch.autograd.grad(loss(x), x)[0] * x).sum(), loss(x), 1e-2)
