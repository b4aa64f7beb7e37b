"""Data terms, weights on measurements, backgrounds and bounds, against cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
import reference
import torch
from helpers import blocks, close, matrix_of, noisy, photo, rand, rms
from scipy import signal

import tvtorch
from tvtorch import TV, Model, Regularizer, potentials
from tvtorch import operators as ops
from tvtorch.metrics import psnr

SHAPE = (6, 7)
BACKGROUND = 0.25
THRESHOLD = 0.08
BOUNDS = (0.15, 0.6)
OPERATORS = {
    "none": lambda shape: None,
    "blur": lambda shape: ops.Blur(rand(*[2] * len(shape)) / 2 ** (len(shape) - 1), "reflect", spatial_dims=len(shape)),
    "soft mask": lambda shape: ops.Mask((0.3 + rand(*shape)) * (rand(*shape) > 0.2)),
}


def misfit(fidelity, prediction, data, weight):
    if fidelity == "poisson":
        return cp.sum(cp.multiply(weight, prediction - cp.multiply(data, cp.log(prediction))))
    residual = prediction - data
    prices = {"l2": cp.square(residual) / 2, "l1": cp.abs(residual), "huber": cp.huber(residual, THRESHOLD) / 2}
    return cp.sum(cp.multiply(weight, prices[fidelity]))


def stated(fidelity, operator_name, regulariser, shape=SHAPE):
    """A problem with every option at once: the call's arguments, the layer's options, the minimiser and minimum."""
    operator = OPERATORS[operator_name](shape)
    clean = rand(1, 1, *shape) * 0.3 + torch.linspace(0, 0.6, shape[-1])
    f = torch.poisson(20 * ((clean if operator is None else operator(clean)) + BACKGROUND)) / 20
    f.view(-1)[1] = 0
    trust = (0.5 + rand(*f.shape)) * (rand(*f.shape) > 0.15)
    matrix = np.eye(f.numel()) if operator is None else matrix_of(operator, shape)
    counted = reference.columns(trust) * matrix.any(1)[:, None]
    expected, minimum = reference.minimise(
        lambda u: regulariser(u, shape) + misfit(fidelity, matrix @ u + BACKGROUND, reference.columns(f), counted),
        f,
        lambda u: [u >= BOUNDS[0], u <= BOUNDS[1]],
    )
    options = {"fidelity": fidelity, "background": BACKGROUND, "bounds": BOUNDS, "data_weight": trust}
    options |= {"data_threshold": THRESHOLD} if fidelity == "huber" else {}
    return (torch.where(trust > 0, f, torch.nan), operator), options, expected, minimum


@pytest.mark.sample
@pytest.mark.parametrize("fidelity", ["l2", "l1", "huber", "poisson"])
@pytest.mark.parametrize(
    ("operator", "shape"), [("none", (20,)), ("soft mask", SHAPE), ("blur", SHAPE), ("blur", (3, 3, 4))]
)
def test_tv_reaches_the_minimum(fidelity, operator, shape):
    given, options, expected, minimum = stated(fidelity, operator, lambda u, s: reference.tv(u, s, 0.05), shape)
    layer = TV(0.05, spatial_dims=len(shape), iterations=500 if fidelity == "l1" else 250, **options)
    u = layer(*given)
    close(layer.energy(u, *given), [minimum], 1e-3)
    close(layer.energy(expected, *given), [minimum], 1e-6)
    # Without a blur, the value of a pixel that was not measured need not be unique.
    is_measured = options["data_weight"] * (given[1].known if operator == "soft mask" else 1) > 0
    assert rms(u[is_measured], expected[is_measured]) < 1e-3


def smoothed_tv(u, shape):
    return reference.norm([*(d @ u for d in reference.gradient(shape)), np.full(u.shape, 0.1)], 0.05)


LAYERS = {
    "HessianTV": (lambda **o: tvtorch.HessianTV(0.05, **o), lambda u, s: reference.hessian_tv(u, s, 0.05)),
    "TGV": (lambda **o: tvtorch.TGV(0.05, **o), lambda u, s: 0.05 * reference.tgv(u, s)),
    "InfConvTV": (lambda **o: tvtorch.InfConvTV(0.05, **o), lambda u, s: 0.05 * reference.inf_conv(u, s)),
    "GeneralizedTV": (
        lambda iterations, **o: tvtorch.GeneralizedTV(0.05, potentials.Power(1.0), 0.01, **o),
        smoothed_tv,
    ),
    "GeneralizedTV-function": (
        lambda iterations, **o: tvtorch.GeneralizedTV(0.05, torch.abs, 0.01, iterations=8, **o),
        smoothed_tv,
    ),
    "HalfQuadratic": (
        lambda iterations, **o: tvtorch.HalfQuadratic(0.05, lambda s: (s * s + 0.01).sqrt(), iterations=80, **o),
        smoothed_tv,
    ),
    # With these settings the other models are TV.
    "Model": (lambda **o: Model(Regularizer(ops.Gradient(), "l2", 0.05), **o), None),
    "DictionaryTV": (lambda **o: tvtorch.DictionaryTV(0.05, 9.0, ops.Wavelets("haar", 1), **o), None),
    "WeakTexture": (lambda **o: tvtorch.WeakTexture(0.05, 5.0, **o), None),
    "NonconvexTV": (lambda iterations, **o: tvtorch.NonconvexTV(0.05, 1.0, **o), None),
    "Graduated": (lambda iterations, **o: tvtorch.GraduatedNonconvexity(5e3, 1e-5, **o), None),
}


@pytest.mark.sample(4)
@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize(("fidelity", "operator"), [("poisson", "blur"), ("huber", "none")])
def test_other_models_reach_the_minimiser(name, fidelity, operator):
    build, regulariser = LAYERS[name]
    given, options, expected, _ = stated(fidelity, operator, regulariser or (lambda u, s: reference.tv(u, s, 0.05)))
    assert rms(build(iterations=200, **options)(*given), expected) < 1e-3


@pytest.mark.parametrize("solver", ["fista", "chambolle-pock", "admm", "proximal-gradient"])
def test_every_solver_takes_bounds(solver):
    f = blocks(*SHAPE)
    expected, _ = reference.minimise(
        lambda u: reference.tv(u, SHAPE, 0.05) + cp.sum_squares(u - reference.columns(f)) / 2, f, lambda u: [u >= 0.35]
    )
    model = Model(Regularizer(ops.Gradient(), "l2", 0.05), solver=solver, iterations=800)
    assert rms(model(f, bounds=(0.35, None)), expected) < 1e-4


def test_a_weighted_constraint_on_the_residual_is_met_within_bounds():
    f, trust = blocks(*SHAPE), 0.5 + rand(*SHAPE)
    root = trust.sqrt().reshape(-1, 1).numpy()
    expected, _ = reference.minimise(
        lambda u: reference.tv(u, SHAPE),
        f,
        lambda u: [cp.norm(cp.multiply(root, u - reference.columns(f))) <= 0.1 * f.numel() ** 0.5, u <= 0.75],
    )
    assert rms(tvtorch.ConstrainedTV(0.1, bounds=(None, 0.75))(f, data_weight=trust), expected) < 1e-3


def test_learned_filters_give_the_same_quadratic_under_either_solver():
    f, layer = blocks(*SHAPE), tvtorch.ReweightedFilterBank(iterations=1, inner_iterations=400)
    close(layer(f, bounds=(-9, 9)), layer(f), 1e-5)


@pytest.mark.sample(1)
@pytest.mark.parametrize("fidelity", ["poisson", "huber"])
def test_the_three_gradient_methods_agree_with_finite_differences(fidelity):
    (f, blur), options, *_ = stated(fidelity, "blur", lambda u, s: reference.tv(u, s, 0.05), (4, 5))
    trust, probe = options.pop("data_weight") + 0.2, rand(*f.shape)
    # With nearly every residual beyond the threshold, the minimum would be too flat to reach.
    options |= {"data_threshold": 0.2} if fidelity == "huber" else {}
    given = [f.nan_to_num() + 0.05, trust, torch.tensor(0.05).double(), torch.tensor(BACKGROUND).double()]
    direction = [torch.randn_like(x) * 1e-6 for x in given]

    def loss(values, grad="unroll"):
        named = dict(zip(("data_weight", "weight", "background"), values[1:], strict=True))
        return (TV(iterations=150, grad=grad, **options)(values[0], blur, **named) * probe).sum()

    ahead, behind = (loss([x + sign * d for x, d in zip(given, direction, strict=True)]) for sign in (1, -1))
    for grad in ("unroll", "checkpoint", "implicit"):
        leaves = [x.clone().requires_grad_() for x in given]
        slope = sum(
            (g * d).sum() for g, d in zip(torch.autograd.grad(loss(leaves, grad), leaves), direction, strict=True)
        )
        assert slope == pytest.approx(float(ahead - behind) / 2, rel=5e-3), grad


def test_a_flat_result_is_the_mean_count_less_the_background():
    counts = torch.tensor([0.0, 0.0, 7.0, 1.0, 0.0, 4.0])
    close(TV(9.0, fidelity="poisson", background=0.5, spatial_dims=1)(counts), [1.5] * 6, 1e-2)


@pytest.mark.parametrize("scale", [1e-3, 1e4])
def test_counts_scale_without_their_weight(scale):
    counts, blur = torch.poisson(8 * photo(size=12)), ops.Blur(ops.gaussian_kernel(1.0), "reflect")
    layer = TV(0.1, fidelity="poisson", iterations=40)
    close(layer(scale * counts, blur) / scale, layer(counts, blur), 1e-3)


def test_zero_counts_have_finite_gradients():
    counts = torch.zeros(2, 1, 6, 7)
    counts[1, 0, 2, 3] = 5
    layer = TV(0.1, fidelity="poisson", background=0.1, learn=["weight", "background"], iterations=30)
    for background in (None, 0.0):
        u = layer(counts.requires_grad_(), ops.Blur(ops.gaussian_kernel(1.0), "reflect"), background=background)
        assert u[0].max() < 0.02 and layer.energy(u, counts, background=background).isfinite().all()
        u.square().sum().backward()
    assert all(x.grad.isfinite().all() for x in (counts, *layer.parameters()))


def test_deblurred_point_sources_stay_positive_only_when_asked():
    sky, blur = (rand(24, 24) > 0.98).float(), ops.Blur(ops.gaussian_kernel(1.5), "reflect")
    y, layer = noisy(blur(sky), 0.002), TV(1e-5, iterations=200)
    free, bounded = layer(y, blur), layer(y, blur, bounds=(0, None))
    assert free.min() < 0 <= bounded.min() and rms(bounded, sky) < rms(free, sky)


def test_an_unknown_boundary_is_the_valid_one_with_its_border_cut_off():
    scene, kernel = photo(size=30, dtype=torch.float64), rand(4, 5) / 10
    y = torch.tensor(signal.convolve2d(scene[0, 0], kernel, "valid"))[None, None]
    layer, unknown, valid = TV(0.01, iterations=30), ops.Blur(kernel, "unknown"), ops.Blur(kernel, "valid")
    whole, solution = layer(y, valid), layer.solve(y, unknown)
    assert torch.equal(solution.image, whole[..., 1:-2, 2:-2])
    close(layer.energy(solution, y, unknown), layer.energy(whole, y, valid))
    close(layer(y, ops.Mask(torch.ones_like(y)) @ unknown, weight=torch.full_like(y, 0.01)), solution.image, 0.02)
    with pytest.raises(ValueError, match="Solution"):
        layer.energy(solution.image, y, unknown)
    with pytest.raises(ValueError, match="act first"):
        layer(y, unknown @ ops.Downsample(2))


def test_a_cropped_photograph_does_not_ring_under_an_unknown_boundary():
    scene, kernel = photo(top=60, left=180, size=76), ops.gaussian_kernel(2.0, 13)
    y, clean = noisy(ops.Blur(kernel, "valid")(scene), 0.003), scene[..., 6:-6, 6:-6]
    u = TV(3e-4)(y, ops.Blur(kernel, "unknown"))
    assert psnr(u, clean) > psnr(y, clean) + 2 and -0.05 < u.min() < u.max() < 1.1


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: TV(fidelity="poisson")(rand(4, 4) - 0.5), "background="),
        (lambda: TV(fidelity="poisson")(rand(4, 4), background=-1.0), "background must"),
        (lambda: TV(fidelity="poisson", bounds=(None, -1))(rand(4, 4)), "u ≥ 0"),
        (lambda: TV(fidelity="poisson")(rand(4, 4) * 1j), "real counts"),
        (lambda: TV(bounds=(0, 1))(rand(4, 4) * 1j), "real image"),
        (lambda: TV(bounds=(1, 0)), "low ≤ high"),
        (lambda: TV(bounds=(torch.nan, 0)), "low ≤ high"),
        (lambda: TV(bounds=0), r"\(low, high\)"),
        (lambda: TV(data_threshold=0.1), "huber"),
        (lambda: TV(learn=["background"]), "background=..."),
        (lambda: TV()(rand(4, 4), data_weight=-rand(4, 4)), "data_weight must"),
        (lambda: TV()(rand(4, 4), data_weight=rand(4, 5)), "does not fit data"),
        (lambda: TV(solver="fista")(rand(4, 4), data_weight=2.0), "admm"),
        (lambda: TV(data_weight=tvtorch.PerIteration([1.0, 2.0])), "step to step"),
        (lambda: tvtorch.ConstrainedTV(fidelity="poisson"), "'l2'"),
        (lambda: tvtorch.GeneralizedTV(solver="newton", fidelity="l1")(rand(4, 4)), "admm"),
        (lambda: tvtorch.ReweightedFilterBank(boundary="periodic"), "boundary"),
    ],
)
def test_what_cannot_be_honoured_names_the_remedy(attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt()
