"""Restoration through operators."""

import cvxpy as cp
import deepinv
import pytest
import reference
import torch
from helpers import blocks, close, matrix_of, noisy, photo, rand, rms

import tvtorch
from tvtorch import TV
from tvtorch import operators as ops
from tvtorch.metrics import psnr

SHAPE = (8, 10)
OPERATORS = {
    "blur with holes": lambda: ops.Mask(rand(*SHAPE) > 0.3) @ ops.Blur(rand(3, 4) / 6, "reflect"),
    "periodic": lambda: ops.Blur(rand(3, 3) / 4, "periodic"),
    "valid": lambda: ops.Blur(rand(3, 3) / 4, "valid"),
    "downsample": lambda: ops.Downsample(2, average=False) @ ops.Blur(ops.gaussian_kernel(0.7).double(), "reflect"),
    "matrix": lambda: ops.Matrix(torch.randn(50, 80, dtype=torch.float64) / 7, SHAPE),
    "function": lambda: ops.FunctionOperator(lambda x: torch.cat([x.diff(dim=2), x[..., :2, :]], 2), (1, *SHAPE)),
    "fourier": lambda: ops.FourierSampling(rand(*SHAPE) > 0.3, centered=False, real=True),
}


def problem(name, regulariser):
    operator, x = OPERATORS[name](), blocks(*SHAPE)
    y, matrix = operator(x), matrix_of(operator, SHAPE)
    data = y.flatten().numpy()[:, None]

    def objective(u):
        return (
            regulariser(u)
            + (cp.sum_squares(matrix.real @ u - data.real) + cp.sum_squares(matrix.imag @ u - data.imag)) / 2
        )

    return operator, y, *reference.minimise(objective, x)


@pytest.mark.sample
@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("solver", ["admm", "chambolle-pock"])
def test_tv_reaches_the_minimum(name, solver):
    operator, y, expected, minimum = problem(name, lambda u: reference.tv(u, SHAPE, 0.02))
    layer = TV(0.02, solver=solver, iterations=300 if solver == "admm" else 800)
    u = layer(y, operator)
    close(layer.energy(u, y, operator), [minimum], 1e-5)
    assert rms(u, expected) < 1e-4


@pytest.mark.sample(2)
@pytest.mark.parametrize(
    ("model", "regulariser"),
    [("HessianTV", reference.hessian_tv), ("TGV", reference.tgv), ("InfConvTV", reference.inf_conv)],
)
@pytest.mark.parametrize("name", ["blur with holes", "periodic"])
def test_higher_order_models_reach_the_minimiser(model, regulariser, name):
    operator, y, expected, _ = problem(name, lambda u: 0.02 * regulariser(u, SHAPE))
    assert (
        rms(getattr(tvtorch, model)(0.02, iterations=1000 if model == "InfConvTV" else 500)(y, operator), expected)
        < 1e-4
    )


@pytest.mark.sample(1)
@pytest.mark.parametrize("name", ["blur", "holes", "both"])
def test_defaults_converge_over_four_decades_of_weight(name):
    blur, mask = ops.Blur(ops.gaussian_kernel(1.2), "reflect"), ops.Mask(rand(32, 32) > 0.5)
    operator = {"blur": blur, "holes": mask, "both": mask @ blur}[name]
    y = noisy(operator(photo(size=32)), 0.002).expand(3, 1, 32, 32)
    weights = torch.tensor([1e-4, 1e-2, 1.0])
    for default, converged in zip(TV(weights)(y, operator), TV(weights, iterations=1000)(y, operator), strict=True):
        assert rms(default, converged) < 1.5e-3


def test_a_cropped_photograph_needs_a_boundary_that_is_not_periodic():
    scene, kernel = photo(top=60, left=180, size=140), ops.gaussian_kernel(2.0, 13)
    y, clean = noisy(ops.Blur(kernel, "valid")(scene), 0.003), scene[..., 6:-6, 6:-6]
    default, periodic = (psnr(TV(3e-4)(y, ops.Blur(kernel, *boundary)), clean) for boundary in ([], ["periodic"]))
    valid = psnr(TV(3e-4)(y, ops.Blur(kernel, "valid"))[..., 6:-6, 6:-6], clean)
    assert valid > psnr(y, clean) + 3 and default > max(psnr(y, clean) + 2, periodic + 8)


def test_undersampled_mri_recovers_a_complex_phantom():
    x = torch.zeros(32, 32, dtype=torch.complex64)
    x[8:20, 10:25] = 0.6 + 0.4j
    known = rand(32, 32) < 0.35
    known[14:19, 14:19] = True
    operator = ops.FourierSampling(known)
    assert rms(TV(1e-4)(operator(x), operator), x) < 1e-3


def test_gradients_reach_kernels_and_masks():
    y, kernel, known = rand(1, 1, 5, 6), rand(3, 2).requires_grad_(), (rand(5, 6) + 0.1).requires_grad_()
    for boundary in ("reflect", "periodic"):
        assert torch.autograd.gradcheck(
            lambda k, m, b=boundary: TV(iterations=4)(y, ops.Mask(m) @ ops.Blur(k, b)),
            (kernel, known),
            fast_mode=True,
        )
    assert torch.autograd.gradcheck(lambda m: TV(iterations=3)(y, lambda x: (m * x).cumsum(-1)), known, fast_mode=True)


def test_a_function_works_under_inference_mode():
    y, known = rand(1, 1, 6, 7), rand(6, 7) > 0.3
    with torch.inference_mode():
        inferred = TV(iterations=5)(y * known, lambda x: x * known)
    close(inferred, TV(iterations=5)(y * known, lambda x: x * known))


def test_deepinv_physics_is_used_without_its_noise():
    known = (rand(1, 16, 16) > 0.4).float()
    physics = deepinv.physics.Inpainting((1, 16, 16), known, noise_model=deepinv.physics.GaussianNoise(0.5))
    y, layer = physics.A(photo(size=16)), TV(0.02, iterations=500)
    assert rms(layer(y, physics), layer(y, ops.Mask(known))) < 1e-3


def test_a_layer_serves_as_a_plug_and_play_prior():
    clean, kernel = photo(size=32), ops.gaussian_kernel(1.0)
    physics = deepinv.physics.BlurFFT((1, 32, 32), kernel[None, None])
    y, layer = noisy(physics.A(clean), 0.01), TV(iterations=50)
    prior = deepinv.optim.PnP(lambda x, sigma: layer(x, weight=sigma))
    settings = {"stepsize": 1.0, "g_param": 0.003}
    model = deepinv.optim.optim_builder(
        "PGD", prior=prior, data_fidelity=deepinv.optim.L2(), params_algo=settings, max_iter=600
    )
    # With an exact proximal map as the denoiser, plug-and-play is the proximal gradient method.
    assert rms(model(y, physics), TV(0.003)(y, ops.Blur(kernel, "periodic"))) < 2e-3


def test_a_mean_that_was_not_measured_stays_at_zero():
    known = rand(12, 10) > 0.3
    known[6, 5] = False
    operator = ops.FourierSampling(known, real=True)
    assert TV(0.01, iterations=50)(operator(torch.rand(12, 10)), operator).mean().abs() < 1e-5


def test_a_blur_without_a_boundary_mirrors_a_picture_and_is_inverted_with_an_unknown_border():
    scene, kernel = photo(size=44), ops.motion_kernel(9, 30)
    blur, unknown = ops.Blur(kernel), ops.Blur(kernel, "unknown")
    assert torch.equal(blur(scene), ops.Blur(kernel, "reflect")(scene))
    y, known, layer = blur(scene)[..., 6:-6, 6:-6], ops.Mask(rand(32, 32) > 0.2), tvtorch.TV(1e-3, iterations=30)
    for wrap in (lambda op: op, lambda op: known @ op, lambda op: 2 * op):
        assert torch.equal(layer(y, wrap(blur)), layer(y, wrap(unknown)))
    found, mirrored = (tvtorch.TV(1e-4)(y, operator) for operator in (blur, ops.Blur(kernel, "reflect")))
    assert rms(found, scene[..., 6:-6, 6:-6]) < 0.7 * rms(mirrored, scene[..., 6:-6, 6:-6])
    # A plain picture has no border to go on, and a blur that does not act first has none to solve for.
    assert torch.equal(layer.energy(found, y, blur), layer.energy(found, y, ops.Blur(kernel, "reflect")))
    assert torch.equal(layer(y, blur @ known), layer(y, ops.Blur(kernel, "reflect") @ known))
