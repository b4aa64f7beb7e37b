"""Measurements that are not linear."""

import pytest
import torch
from helpers import blocks, close, noisy, photo, rand, rms

import tvtorch
from tvtorch import TV
from tvtorch.metrics import psnr
from tvtorch.operators import Blur, Nonlinear

BOX = Blur(torch.ones(5, 5) / 25, "reflect")


@pytest.mark.sample(2)
@pytest.mark.parametrize("name", ["TV", "TGV", "FilterBankTV", "NonlocalTV", "GeneralizedTV", "MeyerTV"])
def test_a_linear_function_gives_the_linear_result(name):
    blur = Blur(torch.tensor([[0.1, 0.7, 0.2]]).double(), "reflect")
    f, layer = blur(blocks()), getattr(tvtorch, name)(0.05)
    guide = {"guide": f} if name == "NonlocalTV" else {}
    assert rms(layer(f, Nonlinear(blur), **guide), layer(f, blur, **guide)) < 1e-3


def test_deblurring_through_a_gamma_curve_beats_the_linear_model():
    clean = photo(top=120, left=230)
    camera = Nonlinear(lambda u: (BOX(u.abs() ** 2.2) + 1e-6) ** (1 / 2.2))
    f = noisy(camera(clean), 0.005)
    linear = max(psnr(TV(weight)(f, BOX), clean) for weight in (3e-4, 1e-3, 3e-3, 1e-2))
    assert psnr(TV(3e-4)(f, camera), clean) > linear + 3.5


def test_a_phase_is_retrieved_from_coded_magnitudes():
    clean, codes = photo(), torch.exp(2j * torch.pi * torch.rand(4, 64, 64))
    magnitudes = Nonlinear(lambda u: torch.fft.fft2(u * codes, norm="ortho").abs())
    f = noisy(magnitudes(clean), 0.02)
    assert psnr(TV(0.01)(f, magnitudes, init=torch.full_like(clean, 0.5)), clean) > 36
    with pytest.raises(ValueError, match="init="):
        TV(0.01)(f, magnitudes)


@pytest.mark.parametrize("layer", [TV(0.02), tvtorch.Ridge(0.03), TV(0.02, fidelity="poisson")], ids=str)
def test_gradients_reach_what_the_function_uses(layer):
    clean = photo(dtype=torch.float64, size=24) + 0.5
    f = noisy(clean**1.5, 0.03)

    def loss(exponent):
        return (layer(f, Nonlinear(lambda u: u.clamp(min=1e-3) ** exponent)) - clean).square().sum()

    exponent = torch.tensor(1.3, dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(loss(exponent), exponent)
    assert abs(gradient / ((loss(1.31) - loss(1.29)) / 0.02) - 1) < 0.03


def test_the_energy_is_the_stated_one():
    f, u = blocks(), blocks()
    close(TV(0.1).energy(u, f, Nonlinear(torch.sin)), TV(0.1).regularization(u) + (u.sin() - f).square().sum() / 2)


def test_deepinvs_physics_needs_no_wrapper():
    physics = pytest.importorskip("deepinv.physics")
    curve = physics.Physics(A=lambda x, **_: x**3, noise_model=physics.GaussianNoise(0.5))
    clean = rand(1, 1, 6, 7) + 0.5
    close(TV(0.0)(clean**3, curve), clean, 2e-3)


def test_a_clipped_blur_is_not_taken_for_linear():
    for f in (photo(), 0.3 + 0.1 * photo(), 255 * photo()):
        with pytest.raises(TypeError, match="Nonlinear"):
            TV()(f, lambda u: BOX(u).clamp(0, 1))
