"""A default call is the minimiser, with the minimiser's derivatives, however it is run."""

import warnings

import deepinv
import pytest
import torch
from helpers import blocks, close, needs_recent_torch, noisy, photo, rand, rms
from torch.utils.checkpoint import checkpoint

import tvtorch
from tvtorch import TV, Model, Regularizer
from tvtorch import operators as ops

pytestmark = pytest.mark.filterwarnings("error::tvtorch.ConvergenceWarning")
TIGHT = {"tol": 1e-9, "iterations": 100_000}
BLUR = ops.Blur(ops.gaussian_kernel(1.0), "reflect")


def error(found, expected):
    return rms(found, expected) / rms(expected, 0)


@pytest.mark.parametrize(
    ("name", "options", "operator"),
    [
        ("TV", {}, None),
        ("TV", {"weight": 0.3}, None),
        ("TV", {"weight": 0.3, "backend": "torch"}, None),
        ("TV", {"bounds": (0.1, 0.7)}, None),
        ("TV", {"weight": 0.02}, ops.Mask(torch.arange(24 * 24).view(24, 24) % 7 < 4)),
        ("TV", {"weight": 0.02}, BLUR),
        ("HybridTV", {}, None),
        ("TGV", {"weight": 0.05}, None),
        ("NonlocalTV", {}, None),
        ("InfConvTV", {}, None),
        ("ConstrainedTV", {"sigma": 0.14}, None),
    ],
)
def test_the_default_gradient_is_the_slope_of_the_converged_result(name, options, operator):
    clean = photo(size=24, dtype=torch.float64)
    y = noisy(clean, 0.1) if operator is None else operator(noisy(clean, 0.1))
    key = "sigma" if name == "ConstrainedTV" else "weight"
    layer = getattr(tvtorch, name)(**options)
    value = getattr(layer, key).double().reshape(1)

    # Neighbours are chosen, and a choice has no slope.
    given = {"guide": y} if name == "NonlocalTV" else {}

    def loss(layer, y, value):
        return (layer(y, operator, **{key: value}, **given) - clean).square().sum((1, 2, 3))

    inputs = y.clone().requires_grad_(), value.clone().requires_grad_()
    to_y, to_value = torch.autograd.grad(loss(layer, *inputs).sum(), inputs)
    deep = getattr(tvtorch, name)(**options | {"backend": "auto", "iterations": 1500 if operator is BLUR else 6000})
    direction, step = to_y / to_y.norm(), 1e-4
    ys = torch.cat([y + step * direction, y - step * direction, y, y])
    ends = loss(deep, ys, value * torch.tensor([1, 1, 1 + step, 1 - step], dtype=torch.float64))
    assert to_y.norm().item() == pytest.approx((ends[0] - ends[1]).item() / (2 * step), rel=0.08)
    assert (to_value * value).item() == pytest.approx((ends[2] - ends[3]).item() / (2 * step), rel=0.08)


def test_a_heavy_weight_has_the_gradient_of_a_mean():
    # The result is flat, so each pixel of the input has the same share in it. The adjoint must travel as far.
    f, probe = rand(1, 1, 24, 24).requires_grad_(), torch.randn(24, 24, dtype=torch.float64) + 0.2
    for backend in ("auto", "torch"):
        (gradient,) = torch.autograd.grad((TV(5.0, backend=backend)(f) * probe).sum(), f)
        assert error(gradient, probe.mean().expand_as(f)) < 0.08


@pytest.mark.sample(1)
@pytest.mark.parametrize(("kind", "options"), [(TV, {}), (TV, {"solver": "admm"}), (tvtorch.ConstrainedTV, {})])
def test_second_derivatives_are_those_of_the_minimiser(kind, options):
    f, direction = blocks(5, 6), torch.randn(1, 1, 5, 6, dtype=torch.float64)

    def slope(layer, x):
        return torch.autograd.grad(layer(x.requires_grad_()).pow(3).sum(), x, create_graph=torch.is_grad_enabled())[0]

    x = f.clone()
    (found,) = torch.autograd.grad(slope(kind(**options), x), x, direction)
    exact = kind(**options, **TIGHT)
    ahead, behind = (slope(exact, f + step * direction) for step in (1e-5, -1e-5))
    assert error(found, (ahead - behind) / 2e-5) < 0.08


@pytest.mark.thorough
def test_transforms_converge_and_have_the_minimisers_derivative():
    f, direction = noisy(photo(size=20, dtype=torch.float64), 0.1), torch.randn(1, 1, 20, 20, dtype=torch.float64)
    layer, exact = TV(0.5), TV(0.5, **TIGHT)
    mapped = torch.func.vmap(lambda x, weight: layer(x, weight=weight))(
        f.expand(2, -1, -1, -1), torch.tensor([0.05, 2])
    )
    assert rms(mapped[1], TV(2.0, **TIGHT)(f)[0]) < 1.5e-3
    close(mapped[0], TV(0.05)(f)[0], 1e-6)
    # The derivative of a denoiser is symmetric.
    expected = (exact(f + 1e-5 * direction) - exact(f - 1e-5 * direction)) / 2e-5
    assert error(torch.func.jvp(layer, (f,), (direction,))[1], expected) < 0.08
    assert error(torch.func.vmap(torch.func.grad(lambda x: (layer(x) * direction).sum()))(f), expected) < 0.08
    with pytest.raises(ValueError, match="weight must lie in"):
        torch.func.vmap(lambda weight: layer(f, weight=weight))(torch.tensor([0.1, -0.1]))


def test_a_checkpoint_around_the_layer_takes_it_again_only_once():
    calls, x = [], rand(1, 1, 6, 6).requires_grad_()
    output = checkpoint(lambda x: calls.append(x) or TV(solver="admm")(x), x, use_reentrant=False)
    close(*[torch.autograd.grad(u.square().sum(), x)[0] for u in (output, TV(solver="admm")(x))])
    assert len(calls) == 2


def test_the_start_gets_a_gradient_of_zero():
    init = rand(6, 6).requires_grad_()
    assert not torch.autograd.grad(TV()(rand(6, 6), init=init).sum(), init)[0].any()


def compiled(function):
    torch.compiler.reset()
    return torch.compile(function, fullgraph=True, backend="aot_eager")


@needs_recent_torch
def test_one_compiled_graph_converges_checks_and_serves_every_layer_of_its_kind():
    f, kernel = noisy(photo(size=16), 0.1).requires_grad_(), ops.gaussian_kernel(0.8).float().requires_grad_()

    def restored(layer, f, kernel, weight=None):
        return layer(f, ops.Blur(kernel), weight=weight) + layer.solve(f).image + layer.prox(f, gamma=0.5)

    fast = compiled(restored)
    with torch._dynamo.config.patch(error_on_recompile=True):
        for layer in (TV(2.0, learn=True), TV(0.02, learn=True)):
            outputs = fast(layer, f, kernel), restored(layer, f, kernel)
            inputs = [f, kernel, *layer.parameters()]
            torch.testing.assert_close(*[(u, *torch.autograd.grad(u.square().sum(), inputs)) for u in outputs])
    with pytest.raises(ValueError, match="weight must lie in"):
        compiled(lambda weight: layer(f, weight=weight))(-torch.ones(1))


class Measured(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.gain = TV(), torch.nn.Parameter(torch.tensor(0.7))

    def dimmed(self, u):
        return self.gain * u

    def forward(self, f):
        gain = self.gain.square()
        return self.layer(f, lambda u: gain * u) + self.layer(f, self.dimmed) + self.layer(f, lambda u: 2 * u)


@pytest.mark.thorough
@needs_recent_torch
def test_a_compiled_call_reaches_the_tensors_that_a_function_holds():
    f, module = rand(1, 1, 6, 6), Measured()
    close(*[torch.autograd.grad(run(f).sum(), module.gain)[0] for run in (compiled(module), module)], 1e-5)


def stated(scale=1.0):
    return Model(
        Regularizer(ops.Gradient(), "huber", 0.1 * scale, threshold=0.05 * scale),
        Regularizer(ops.Hessian(), "squared", 0.1),
    )


IN_ANY_UNITS = {
    "TV": lambda s: TV(0.1 * s),
    "l1": lambda s: TV(0.6, fidelity="l1"),
    "huber": lambda s: TV(0.1 * s, fidelity="huber", data_threshold=0.05 * s),
    "TGV": lambda s: tvtorch.TGV(0.1 * s),
    "NonlocalTV": lambda s: tvtorch.NonlocalTV(0.1 * s, h=0.2 * s),
    "DictionaryTV": lambda s: tvtorch.DictionaryTV(0.1 * s, tau=0.1 * s),
    "ConstrainedTV": lambda s: tvtorch.ConstrainedTV(0.1 * s),
    "MeyerTV": lambda s: tvtorch.MeyerTV(0.01 * s, 0.1 * s, output="texture"),
    "GradientConstrainedTV": lambda s: tvtorch.GradientConstrainedTV(0.01 * s, nu=100 / s, output="cartoon"),
    "Model": stated,
}


@pytest.mark.parametrize("name", IN_ANY_UNITS)
def test_without_double_precision_a_call_changes_its_units(name, monkeypatch):
    f = blocks(16, 16).float()
    plain = IN_ANY_UNITS[name](1.0)
    expected = plain.solve(f)
    for scale, offset in ((2.0**-60, 0.0), (1.0, 2048.0)):
        layer, y = IN_ANY_UNITS[name](scale), f * scale + offset
        with monkeypatch.context() as patch:
            patch.setattr("tvtorch._utils.devices._WITHOUT_DOUBLE", ("cpu",))
            solution = layer.solve(y)
            again = layer.solve(y, state=solution.state, iterations=1)
            energy = layer.energy(solution, y) / scale ** (1 if name in ("l1", "ConstrainedTV") else 2)
        for image in (solution.image, again.image):
            assert rms((image - offset * (name != "MeyerTV")) / scale, expected.image) < 1.5e-3
        torch.testing.assert_close(energy, plain.energy(expected, f), atol=0, rtol=0.03)


@pytest.mark.parametrize("scale", [1e-19, 1e20])
def test_the_learned_models_take_any_scale(scale):
    f = noisy(photo(size=32), 0.1)
    close(tvtorch.Restorer()(scale * f, sigma=0.1 * scale) / scale, tvtorch.Restorer(0.1)(f), 1e-4)
    with warnings.catch_warnings(action="ignore"):
        assert rms(tvtorch.denoise(scale * f[0, 0].numpy()) / scale, tvtorch.denoise(f[0, 0].numpy())) < 1e-4


@pytest.mark.sample(1)
@pytest.mark.parametrize(
    "layer", [TV(0.01, grad="checkpoint", iterations=9), tvtorch.DataConsistency(), TV(0.01)], ids=repr
)
def test_a_physics_may_be_updated_before_the_backward_pass(layer):
    y, gradients = rand(1, 1, 6, 6).requires_grad_(), []
    for is_updated in (False, True):
        physics = deepinv.physics.Blur(torch.full((1, 1, 3, 3), 0.1, dtype=torch.float64), "circular")
        output = layer(y, physics)
        if is_updated:
            physics.update(filter=rand(1, 1, 3, 3))
        gradients += torch.autograd.grad(output.square().sum(), y)
    close(*gradients)


def test_a_function_may_use_a_tensor_from_inference_mode():
    y = rand(1, 1, 6, 6)
    with torch.inference_mode():
        gain = 0.5 + rand(6, 6)
        found = TV(0.05)(y, lambda u: gain * u)
    assert rms(found, TV(0.05, **TIGHT)(y, ops.Mask(gain.clone()))) < 1e-3
