import cvxpy as cp
import numpy as np
import pytest
import reference
import torch
from helpers import blocks, close, matrix_of, noisy, photo, rand, rms

from tvtorch import TV, DictionaryTV, NonlocalTV
from tvtorch import operators as ops
from tvtorch.metrics import psnr

PACKETS = ops.WaveletPackets("db2", 2)


def dictionary_minimiser(f, dictionary, tau, operator=None, quadratic=True):
    shape = f.shape[2:]
    atoms, forward = matrix_of(dictionary, shape), matrix_of(operator or (lambda x: x), shape)
    return reference.minimise(
        lambda u: 0.2 * reference.tv(u, shape) + quadratic * cp.sum_squares(forward @ u - reference.columns(f)) / 2,
        f,
        lambda u: [cp.abs(atoms @ (forward @ u - reference.columns(f))) <= tau],
    )[0]


@pytest.mark.sample(2)
@pytest.mark.parametrize("shape", [(8, 12), (7, 9)])
@pytest.mark.parametrize(("solver", "tolerance"), [("auto", 1e-5), ("admm", 1e-5), ("uzawa", 2e-3)])
def test_dictionary_denoising_matches_cvxpy(shape, solver, tolerance):
    f = blocks(*shape)
    solution = DictionaryTV(0.2, 0.1, PACKETS, solver=solver, iterations=600 if solver == "uzawa" else 400).solve(f)
    assert rms(solution.image, dictionary_minimiser(f, PACKETS, 0.1)) < tolerance and solution.max_violation < 1e-3


@pytest.mark.sample(2)
@pytest.mark.parametrize(
    "dictionary",
    [
        PACKETS,
        ops.Stack(PACKETS, ops.Wavelets("haar", 1)),
        ops.FilterBank(torch.eye(9).double()[:4].reshape(4, 3, 3) - 0.1),
    ],
)
@pytest.mark.parametrize("solver", ["admm", "chambolle-pock"])
def test_any_operator_and_dictionary_match_cvxpy(dictionary, solver):
    operator = ops.Mask(rand(8, 8) > 0.2) @ ops.Blur(ops.gaussian_kernel(0.6).double(), "reflect")
    y = operator(blocks(8, 8))
    u = DictionaryTV(0.2, 0.05, dictionary, solver=solver, iterations=400)(y, operator)
    assert rms(u, dictionary_minimiser(y, dictionary, 0.05, operator)) < 3e-4


@pytest.mark.sample(1)
@pytest.mark.parametrize(("solver", "tolerance"), [("auto", 1e-4), ("uzawa", 5e-3)])
def test_the_pure_model_matches_cvxpy(solver, tolerance):
    f = blocks(8, 8)
    u = DictionaryTV(0.2, 0.1, PACKETS, quadratic=False, solver=solver, iterations=600)(f)
    assert rms(u, dictionary_minimiser(f, PACKETS, 0.1, quadratic=False)) < tolerance


def test_tau_per_sub_band_and_the_reported_violations():
    f, tau = blocks(8, 8), 0.1 * rand(4, 4)
    bounds = tau.repeat_interleave(2, 0).repeat_interleave(2, 1)
    assert (
        rms(
            DictionaryTV(0.2, tau, PACKETS, iterations=600)(f),
            dictionary_minimiser(f, PACKETS, bounds.reshape(-1, 1).numpy()),
        )
        < 1e-5
    )
    early = DictionaryTV(0.2, tau, PACKETS, solver="admm", iterations=2).solve(f)
    excess = PACKETS(early.image - f).abs() - bounds
    close(
        torch.cat([early.max_violation, early.mean_violation, early.violated_share]),
        [excess.max(), excess[excess > 0].mean(), (excess > 0).double().mean()],
    )


def brute_force_edges(image, h, sigma, neighbors, adjacent):
    """(pixel, neighbour, weight) for 3×3 patches in a 5×5 window."""
    taps = np.ones(3) if sigma is None else np.exp(-np.array([1, 0, 1]) / (2 * sigma**2))
    patches = np.lib.stride_tricks.sliding_window_view(np.pad(image, 1, "symmetric"), (3, 3))
    for here in np.ndindex(image.shape):
        window = [there for there in np.ndindex(image.shape) if 0 < np.abs(np.subtract(here, there)).max() <= 2]
        distance = {there: taps @ (patches[here] - patches[there]) ** 2 @ taps / taps.sum() ** 2 for there in window}
        fixed = [there for there in window if adjacent and np.abs(np.subtract(here, there)).sum() == 1]
        for there in fixed + sorted(set(window) - set(fixed), key=distance.get)[:neighbors]:
            yield (
                *np.ravel_multi_index(np.transpose([here, there]), image.shape),
                np.exp(-distance[there] / h**2),
            )


@pytest.mark.sample(2)
@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(("sigma", "adjacent"), [(0.8, False), (None, True)])
def test_nonlocal_tv_matches_a_brute_force_graph_and_cvxpy(backend, sigma, adjacent):
    f, guide = blocks(5, 6), blocks(5, 6)
    edges = list(brute_force_edges(guide[0, 0].numpy(), 0.3, sigma, 3, adjacent))

    def regulariser(u, _):
        return 0.05 * sum(
            cp.norm(cp.hstack([w**0.5 * (u[b, 0] - u[a, 0]) for a, b, w in edges if a == pixel])) for pixel in range(30)
        )

    layer = NonlocalTV(0.05, 0.3, 3, sigma, 5, 3, adjacent, iterations=1000, backend=backend)
    assert rms(layer(f, guide=guide), reference.denoise(regulariser, f)[0]) < 1e-5
    close(layer(f, graph=layer.graph(guide)), layer(f, guide=guide))


def test_gradients_reach_the_guide_and_a_reused_graph():
    f, layer = rand(1, 1, 5, 6), NonlocalTV(0.1, 0.4, 3, 1.0, 5, 3, iterations=5)
    assert torch.autograd.gradcheck(
        lambda guide: layer(f, graph=layer.graph(guide)), rand(1, 1, 5, 6).requires_grad_(), fast_mode=True
    )
    with pytest.raises(ValueError, match="ignores"):
        layer(f, graph=layer.graph(f), h=0.2)


def test_the_nonlocal_combination_reduces_to_its_parts():
    f = blocks()
    close(
        DictionaryTV(0.04, 50.0, regularizer="nonlocal", iterations=1500)(f),
        NonlocalTV(0.04, iterations=1500)(f),
        1e-5,
    )
    assert DictionaryTV(0.3, 0.05, regularizer="nonlocal").solve(f).max_violation < 1e-9


@pytest.mark.parametrize("layer", [NonlocalTV(), DictionaryTV()])
def test_texture_survives_better_than_under_any_tv(layer):
    clean = 0.5 + 0.2 * torch.sin(0.9 * torch.arange(64.0) + 0.5 * torch.arange(64.0)[:, None])
    f = noisy(clean, 0.1)
    assert psnr(layer(f), clean) > max(psnr(TV(w)(f), clean) for w in (0.01, 0.02, 0.04, 0.08)) + 0.5


def test_prefilter_compares_patches_on_the_result_of_tv():
    f = noisy(photo(size=48), 0.1)
    guided = NonlocalTV(0.04, 0.1, prefilter=1.3)(f)
    assert rms(guided, NonlocalTV(0.04, 0.1)(f, guide=TV(0.04 * 1.3)(f))) < 1e-3
    assert rms(guided, NonlocalTV(0.04, 0.1)(f)) > 5e-3


def test_a_certain_patch_size_is_that_size_and_the_choice_is_learnable():
    f = blocks(12, 12)
    layer = NonlocalTV(patch_size=(3, 5, 9), learn=["patch_size"], iterations=20).double()
    layer(f).square().sum().backward()
    (logits,) = layer.parameters()
    assert logits.grad.abs().min() > 0
    logits.data = torch.tensor([0.0, 60.0, 0.0], dtype=torch.float64)
    assert layer.patch_size == 5
    close(layer(f), NonlocalTV(patch_size=5, iterations=20)(f))


def test_h_follows_the_weight_under_an_operator():
    clean, blur = photo("brick"), ops.Blur(ops.gaussian_kernel(1.5), "reflect")
    y = noisy(blur(clean), 0.01)
    chosen, given = (NonlocalTV(9e-4, h, iterations=5)(y, blur, guide=y) for h in (None, 1.7 * 0.03))
    close(chosen, given, 1e-4)


@pytest.mark.thorough
@pytest.mark.filterwarnings("error")
def test_dictionary_deblurring_does_not_chase_constraints_that_only_noise_can_meet():
    clean, blur = photo(size=32), ops.Blur(ops.gaussian_kernel(2.0), "periodic")
    y = noisy(blur(clean), 0.01)
    default, converged = (DictionaryTV(1e-3, 0.025, iterations=n).solve(y, blur) for n in (None, 1500))
    assert converged.max_violation > 0 and converged.residual < 2e-3
    assert rms(converged.image, clean) < 1.02 * min(rms(default.image, clean), 1.02 * rms(TV(1e-3)(y, blur), clean))


def test_under_a_blur_an_excess_has_the_documented_cost():
    blur = ops.Blur(ops.gaussian_kernel(1.5).double(), "periodic")
    y = noisy(blur(blocks(8, 8)), 0.05)
    u = cp.Variable((64, 1))
    residual = matrix_of(blur, (8, 8)) @ u - y.numpy().reshape(64, 1)
    excess = cp.pos(cp.abs(matrix_of(PACKETS, (8, 8)) @ residual) - 0.05)
    cost = (
        reference.tv(u, (8, 8), 0.01)
        + cp.sum_squares(residual) / 2
        + 0.3 * cp.sum(excess)
        + 15 * cp.sum_squares(excess)
    )
    cp.Problem(cp.Minimize(cost)).solve()
    assert excess.value.max() > 0.01
    assert rms(DictionaryTV(0.01, 0.05, PACKETS, iterations=2000)(y, blur).flatten(), u.value.ravel()) < 1e-3


def test_nonlocal_deblurring_finds_its_patches_in_a_sharpened_guide():
    clean, blur = photo("brick", size=64), ops.Blur(ops.gaussian_kernel(2.0), "periodic")
    y, layer = noisy(blur(clean), 0.005), NonlocalTV(2e-4, iterations=100)
    assert rms(layer(y, blur), clean) < 0.96 * rms(layer(y, blur, guide=y), clean)
