"""Results are converged, or say that they are not."""

import warnings

import cvxpy as cp
import deepinv
import pytest
import reference
import torch
from helpers import blocks, close, noisy, photo, rand, rms
from hypothesis import given
from hypothesis import strategies as st

import tvtorch
from tvtorch import TV
from tvtorch import operators as ops
from tvtorch.backends import ops as kernels

pytestmark = pytest.mark.filterwarnings("error::tvtorch.ConvergenceWarning")
SOLVERS = ["auto", "fista", "chambolle-pock", "admm"]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("dims", [1, 2])
def test_an_offset_does_not_pass_for_convergence(solver, dims):
    f = torch.tensor([10000.0] * 4 + [10004.0] * 4).expand(*[3] * (dims - 1), 8)
    solution = TV(1.0, spatial_dims=dims, tol=1e-4, solver=solver).solve(f)
    assert solution.converged.all() and solution.image.dtype == f.dtype
    close(solution.image, torch.tensor([10000.25] * 4 + [10003.75] * 4).expand(f.shape), 2e-3)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("tol", [1e-2, 1e-4])
@pytest.mark.parametrize("weight", [0.05, 5.0])
def test_a_slow_start_does_not_pass_for_convergence(solver, tol, weight):
    # A ramp only flattens from its two ends, a few values at each step.
    f = torch.linspace(0, 1, 400, dtype=torch.float64)[None, None]
    expected = reference.denoise(lambda u, shape: reference.tv(u, shape, weight), f)[0]
    solution = TV(weight, spatial_dims=1, tol=tol, solver=solver, iterations=20000).solve(f)
    assert solution.residual <= tol and rms(solution.image, expected) < 10 * tol * f.std()


@pytest.mark.sample(1)
@pytest.mark.parametrize("fidelity", ["l2", "l1"])
def test_tol_bounds_the_error_of_an_inverse_problem(fidelity):
    blur = ops.Blur(ops.gaussian_kernel(1.0))
    y = noisy(blur(photo(size=16, dtype=torch.float64)), 0.02)
    weight = 0.01 if fidelity == "l2" else 0.3
    expected = TV(weight, fidelity=fidelity, iterations=3000 if fidelity == "l1" else 1000)(y, blur)
    for tol in (1e-2, 1e-4):
        assert rms(TV(weight, fidelity=fidelity, tol=tol)(y, blur), expected) < 10 * tol * y.std()


@pytest.mark.parametrize("model", ["TV", "TGV", "InfConvTV", "FilterBankTV"])
@pytest.mark.parametrize("operator", [None, ops.Blur(torch.full((2, 2), 0.25))])
def test_the_residual_ignores_scale_and_offset(model, operator):
    f, layer = blocks(), getattr(tvtorch, model)(iterations=20)
    plain = layer.solve(f, operator, weight=0.08).residual
    torch.testing.assert_close(layer.solve(300 * f - 1e4, operator, weight=24.0).residual, plain, rtol=1e-3, atol=0)


@pytest.mark.parametrize("model", ["TV", "HessianTV", "TGV", "NonlocalTV", "DictionaryTV", "FilterBankTV"])
def test_the_default_depth_follows_a_large_weight(model):
    f, kind = noisy(photo(size=32), 0.1).expand(2, 1, 32, 32), getattr(tvtorch, model)
    weights = kind().weight * torch.tensor([0.1, 20])
    solution = kind(weights).solve(f)
    assert solution.iterations[0] < solution.iterations[1] and not solution.converged.any()
    assert rms(solution.image[1], kind(weights[1], iterations=4 * int(solution.iterations[1]))(f[1])) < 1e-3
    close(solution.image[0], kind(weights[0])(f[0]), 1e-6)


@pytest.mark.sample(2)
@pytest.mark.parametrize(
    "options", [{"grad": "unroll"}, {"grad": "unroll", "backend": "torch"}, {"grad": "checkpoint"}]
)
@pytest.mark.parametrize("model", [TV, tvtorch.NonlocalTV])
@pytest.mark.filterwarnings("ignore:.*accelerated steps")
def test_a_deepened_run_that_is_unrolled_has_the_gradient_of_its_depth(model, options):
    f, weights = noisy(photo(size=20, dtype=torch.float64), 0.1).repeat(2, 1, 1, 1), torch.tensor([0.05, 1.5]).double()
    probe = rand(*f.shape)
    solution = model(**options).solve(f.requires_grad_(), weight=weights)
    (found,) = torch.autograd.grad(solution.image, f, probe)
    for index, depth in enumerate(solution.iterations.tolist()):
        image = model(iterations=depth, **options)(f[index], weight=weights[index])
        close(found[index], torch.autograd.grad(image, f, probe[index])[0][index], 1e-7)


def test_a_default_run_that_falls_short_says_so():
    with pytest.warns(tvtorch.ConvergenceWarning, match="default accuracy"):
        TV(1e4, spatial_dims=1, solver="fista")((torch.arange(20000) > 9999).float())


def test_tol_runs_the_kernel_once(monkeypatch):
    monkeypatch.setattr(kernels, "primal_dual", None)
    assert TV(tol=1e-3, learn=True).solve(rand(9, 9)).backend == "cpu"


def test_a_straight_edge_crosses_a_wide_hole():
    edge, known = (torch.arange(44) > 20).float().expand(44, 44), torch.ones(44, 44, dtype=torch.bool)
    known[6:38, 6:38] = False
    # Each side moves by the weight times the edge's length, over the number of its known pixels.
    sides = [0.01 * 44 / known[:, :21].sum(), 1 - 0.01 * 44 / known[:, 21:].sum()]
    assert rms(TV(0.01)(edge, ops.Mask(known)), torch.where(edge > 0, sides[1], sides[0])) < 1e-3


def test_curvature_fills_a_wide_hole():
    f, known = photo(size=28, dtype=torch.float64), torch.ones(28, 28, dtype=torch.bool)
    known[4:24, 4:24] = False
    kept = known.reshape(-1, 1).double().numpy()
    expected, _ = reference.minimise(
        lambda u: (
            reference.hessian_tv(u, (28, 28), 0.045) + cp.sum_squares(cp.multiply(kept, u - reference.columns(f))) / 2
        ),
        f,
    )
    assert rms(tvtorch.HessianTV()(f, ops.Mask(known)), expected) < 1e-3


def test_a_faint_mask_is_still_inverted():
    x, gain = torch.ones(16, 16), torch.ones(16, 16)
    x[:, 8:] = 0.2
    gain[:, 8:] = 0.001
    close(TV(0)(gain * x, ops.Mask(gain)), x, 1e-3)


@pytest.mark.sample(1)
@pytest.mark.parametrize(
    "layer", [tvtorch.VeseOsher(0.3), tvtorch.VeseOsher(0.3, p=1.0), tvtorch.WeakTexture(0.2, k=0.3)], ids=repr
)
def test_a_cheap_texture_settles_in_single_precision(layer):
    f = photo(size=32)
    layer.iterations = 450
    close(layer.energy(layer.solve(f), f), layer.energy(layer.solve(f.double()), f.double()), 0.01)


@pytest.mark.parametrize("scale", [1e-9, 1e-16, 1e18])
@pytest.mark.parametrize("name", ["none", "fourier", "matrix"])
def test_extreme_scales_give_the_scaled_result(scale, name):
    operators = {
        "fourier": ops.FourierSampling(rand(12, 12) > 0.4),
        "matrix": ops.Matrix(torch.randn(99, 144), (12, 12)),
    }
    operator, x, layer = operators.get(name), photo(size=12), TV(iterations=30)
    y = x if operator is None else operator(x)
    close(layer(scale * y, operator, weight=0.01 * scale) / scale, layer(y, operator, weight=0.01), 1e-4)


def doubled_in_numpy(u):
    return torch.from_numpy(2 * u.detach().numpy())


@pytest.mark.parametrize("function", [doubled_in_numpy, lambda u: torch.tensor(u.numpy()), lambda u: u + u.detach()])
def test_an_operator_that_autograd_cannot_see_asks_for_its_adjoint(function):
    with pytest.raises(ValueError, match="adjoint="):
        TV()(rand(6, 7), function)


def test_an_operator_outside_torch_passes_on_gradients():
    operator = ops.FunctionOperator(doubled_in_numpy, adjoint=doubled_in_numpy)
    assert torch.autograd.gradcheck(
        lambda y: TV(iterations=3)(y, operator), rand(4, 5).requires_grad_(), fast_mode=True
    )


def test_operators_that_are_not_linear_are_refused():
    physics = deepinv.physics.RandomPhaseRetrieval(m=32, img_size=(1, 4, 4))
    with pytest.raises(ValueError, match="init="):
        TV()(torch.rand(1, 32), physics)
    for function in (lambda u: u + 1, torch.tanh, ops.FunctionOperator(torch.abs, adjoint=torch.clone)):
        with pytest.raises(TypeError, match="not linear"):
            TV()(rand(6, 7), function)


def test_channels_last_and_nan_are_pointed_out():
    for shape in ((16, 16, 3), (2, 16, 16, 4), (16, 16, 1)):
        with pytest.warns(UserWarning, match="channels last"):
            TV(iterations=1)(rand(*shape))
    with pytest.warns(UserWarning, match="Mask"):
        TV()(torch.tensor([[0.0, torch.nan], [1.0, 0.0]]))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        TV(iterations=1)(rand(2, 64, 4, 4))
        TV(iterations=1)(rand(3, 16, 3))


@given(length=st.integers(1, 40), weight=st.floats(0, 3), seed=st.integers(0, 999), is_map=st.booleans())
def test_the_direct_solver_meets_the_optimality_conditions(length, weight, seed, is_map):
    torch.manual_seed(seed)
    # Few levels make ties, and some weights are zero.
    f = (rand(2, 2, length) * 4).round() + rand(2, 2, length) * (seed % 2)
    weights = weight * (rand(*f.shape) * 3).floor() if is_map else torch.full((2, 1, 1), weight, dtype=f.dtype)
    solution = TV(spatial_dims=1).solve(f, weight=weights)
    multipliers, jumps = (solution.image - f).cumsum(2), solution.image.diff()
    limits = weights.expand(f.shape)[..., :-1]
    assert solution.iterations.tolist() == [1, 1] and (multipliers[..., :-1].abs() <= limits + 1e-9).all()
    close(multipliers[..., -1], torch.zeros(2, 2))
    close(multipliers[..., :-1] * jumps, limits * jumps.abs())


@pytest.mark.usefixtures("two_threads")
def test_the_direct_solver_takes_long_signals_and_any_weight():
    close(TV(250.0, spatial_dims=1)(torch.cat([torch.zeros(500), torch.ones(500)])), [0.5] * 1000, 1e-6)
    # On a ramp thousands of knots wait at once. Each end flattens over √(2·weight / slope) values.
    ramp = torch.arange(40000, dtype=torch.float64)
    close(TV(8e6, spatial_dims=1)(ramp), ramp.clamp(3999.5, 35999.5), 1e-3)


def test_the_direct_solver_has_exact_derivatives_and_takes_spacing_and_bounds():
    f, weights = rand(2, 1, 12).requires_grad_(), (0.4 * rand(2, 1, 12)).requires_grad_()
    options = {"spatial_dims": 1, "spacing": 2.0, "bounds": (0.3, None)}
    layer, iterative = TV(**options), TV(iterations=2000, **options)
    solution = layer.solve(f, weight=weights)
    close(solution.image, iterative(f, weight=weights), 1e-7)
    close(TV(iterations=1, **options).solve(f, weight=weights, state=solution.state).image, solution.image)
    for weight in (weights, torch.tensor([0.1, 0.2], dtype=torch.float64, requires_grad=True)):
        assert torch.autograd.gradcheck(lambda x, w: layer(x, weight=w), (f, weight))
        assert torch.autograd.gradgradcheck(lambda x, w: layer(x, weight=w).square(), (f, weight))
    with pytest.warns(UserWarning, match="NaN"):
        assert layer(torch.tensor([0.0, 1.0, 0.0, 0.5, torch.nan])).isnan().all()
