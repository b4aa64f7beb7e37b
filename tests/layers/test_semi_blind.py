import warnings

import pytest
import torch
from helpers import noisy, photo

import tvtorch
from tvtorch import SemiBlindDeblur
from tvtorch import operators as ops
from tvtorch.metrics import snr

CLEAN = photo(top=60, left=150, size=160)


def blurred(kernel, sigma=0.005):
    return noisy(ops.Blur(kernel)(CLEAN), sigma)


@pytest.mark.sample(1)
@pytest.mark.parametrize(
    ("family", "kernel", "truth", "error"),
    [("gaussian", ops.gaussian_kernel, 1.5, 0.7), ("disc", ops.disc_kernel, 2.5, 1.3)],
)
def test_semi_blind_deblurring_finds_the_width(family, kernel, truth, error):
    clean, psf = photo("gravel", size=128), kernel(truth)
    wobble = torch.randn_like(psf)
    psf = psf + 0.05 * psf.norm() * wobble / wobble.norm()
    y = noisy(ops.Blur(psf / psf.sum())(clean), 0.003)
    solution = SemiBlindDeblur(family, truth * error, iterations=80).solve(y)
    assert solution.kernel_parameter.item() == pytest.approx(truth, rel=0.1)
    assert (
        snr(solution.image, clean) > snr(tvtorch.TV(2e-4, iterations=80)(y, ops.Blur(kernel(truth * error))), clean) + 1
    )


@pytest.mark.sample(1)
@pytest.mark.parametrize(
    ("family", "kernel", "truth", "sigma"),
    [
        ("disc", ops.disc_kernel, 3.0, 0.02),
        ("disc", ops.disc_kernel, 5.0, 0.003),
        ("gaussian", ops.gaussian_kernel, 3.0, 0.01),
    ],
)
def test_the_defaults_come_close_to_tv_with_the_true_kernel(family, kernel, truth, sigma):
    y = blurred(kernel(truth), sigma)
    with warnings.catch_warnings(action="error"):
        solution = SemiBlindDeblur(family, iterations=60).solve(y)
    assert solution.kernel_parameter.item() == pytest.approx(truth, rel=0.05 if family == "disc" else 0.15)
    assert solution.sigma.item() == pytest.approx(sigma, rel=0.2)
    known = tvtorch.TV(2e-4 * (sigma / 0.003) ** 1.4, iterations=60)(y, ops.Blur(kernel(truth)))
    assert snr(solution.image, CLEAN) > snr(known, CLEAN) - 0.7


@pytest.mark.sample(1)
@pytest.mark.parametrize(("length", "angle"), [(9.0, 30.0), (15.0, 120.0)])
def test_a_streak_is_found(length, angle):
    solution = SemiBlindDeblur("motion", iterations=1).solve(blurred(ops.motion_kernel(length, angle)))
    assert solution.kernel_parameter.item() == pytest.approx(length, rel=0.08)
    assert solution.kernel_angle.item() == pytest.approx(angle, abs=3)


@pytest.mark.sample(1)
@pytest.mark.parametrize("is_training", [False, True])
def test_the_wrong_family_warns(is_training):
    streaked, round_ = blurred(ops.motion_kernel(13, 40)), blurred(ops.gaussian_kernel(1.5))
    # A training judges the first sample alone.
    batch = torch.cat([streaked, round_] if is_training else [round_, streaked])
    with pytest.warns(UserWarning, match="family='motion'"):
        SemiBlindDeblur("gaussian", iterations=1, learn=is_training)(batch)


def test_an_estimate_at_a_limit_warns():
    with pytest.warns(UserWarning, match="limit of the search"):
        SemiBlindDeblur("gaussian", 0.4, iterations=1)(blurred(ops.gaussian_kernel(3.0)))


@pytest.mark.filterwarnings("ignore:SemiBlindDeblur")
def test_the_joint_energy_needs_its_kernel_penalty():
    y = blurred(ops.gaussian_kernel(1.5), 0.003)[..., :48, :48]
    layers = [SemiBlindDeblur(solver="joint", kernel_weight=beta, iterations=1) for beta in (0, None)]
    free, priced = (layer.solve(y).kernel_parameter for layer in layers)
    assert free < 0.8
    assert 1.0 < priced < 1.9


@pytest.mark.thorough
def test_the_search_for_a_streak_has_finite_gradients_on_a_flat_image():
    flat = torch.ones(1, 1, 16, 16, requires_grad=True)
    SemiBlindDeblur("motion", iterations=2)(flat).sum().backward()
    assert flat.grad.isfinite().all()
