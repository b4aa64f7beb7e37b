"""Models that users state or subclass, against cvxpy, closed forms and the built-in layers."""

import copy
import inspect
import pickle
import typing

import cvxpy as cp
import deepinv
import jedi
import numpy as np
import pytest
import torch
from helpers import ROOT, blocks, close, matrix_of, rand, rms
from torch import nn

import tvtorch
from tvtorch import TV, Model, PerIteration, Prior, Regularizer, modeling
from tvtorch.operators import Blur, Differences, FilterBank, Gradient, Hessian, Mask, Wavelets, gaussian_kernel

SHAPE = (6, 8)
BLUR = Blur(gaussian_kernel(0.7, 3).double(), "reflect")
OPERATORS = pytest.mark.parametrize("operator", [None, BLUR, Mask(torch.arange(8) % 3 > 0)], ids=repr)
GRADIENT = matrix_of(Gradient(), SHAPE)


def data(operator=None):
    return blocks(*SHAPE) if operator is None else operator(blocks(*SHAPE))


def minimiser(regulariser, f, operator=None, constraints=lambda u: [], misfit=lambda r: cp.sum_squares(r) / 2):
    u = cp.Variable(f.numel())
    predicted = u if operator is None else matrix_of(operator, SHAPE) @ u
    problem = cp.Problem(cp.Minimize(regulariser(u) + misfit(predicted - f.flatten().numpy())), constraints(u))
    problem.solve(cp.CLARABEL)
    return torch.tensor(u.value).reshape(f.shape), problem.value


def lengths(u, matrix=GRADIENT):
    return cp.norm(cp.reshape(matrix @ u, (-1, 48), order="C"), 2, axis=0)


def soft(x, threshold):
    return x.sign() * (x.abs() - threshold).clamp(min=0)


class Elastic:
    """|x| + x², with a proximal map and an entrywise value."""

    def prox(self, x, t):
        return soft(x, t) / (1 + 2 * t)

    def value(self, x):
        return x.abs() + x * x


class OnlyDual:
    """Σ|x|, known by its conjugate."""

    def dual(self, y, t):
        return y.clamp(-1, 1)

    def value(self, x):
        return x.abs().sum()


class Box:
    def prox(self, x, t):
        return x.clamp(0.4, 0.6)


WAVELETS, THIRD = Wavelets("db2", 1), Differences({"xxx": 1}, {"yyy": 1})
CASES = {
    "two parts": (
        lambda: [Regularizer(Gradient(), "l2", 0.05), Regularizer(WAVELETS, "l1", 0.01)],
        lambda u: 0.05 * cp.sum(lengths(u)) + 0.01 * cp.norm1(matrix_of(WAVELETS, SHAPE) @ u),
    ),
    "huber": (
        lambda: [Regularizer(Gradient(), "huber", 0.1, threshold=0.2)],
        lambda u: 0.1 * cp.sum(cp.huber(lengths(u), 0.2)) / 0.4,
    ),
    "squared": (
        lambda: [Regularizer(Gradient(), "squared", 0.3), Regularizer(None, "l1", 0.02)],
        lambda u: 0.3 * cp.sum_squares(GRADIENT @ u) + 0.02 * cp.norm1(u),
    ),
    "wide stencil": (
        lambda: [Regularizer(THIRD, "l2", 0.02), Regularizer(Gradient(), "l1", 0.02)],
        lambda u: 0.02 * cp.sum(lengths(u, matrix_of(THIRD, SHAPE))) + 0.02 * cp.norm1(GRADIENT @ u),
    ),
    "own prox": (
        lambda: [Regularizer(Gradient(), Elastic(), 0.05)],
        lambda u: 0.05 * (cp.norm1(GRADIENT @ u) + cp.sum_squares(GRADIENT @ u)),
    ),
    "own dual on a function": (
        lambda: [Regularizer(lambda x: x.diff(dim=-1), OnlyDual(), 0.05), Regularizer(None, "squared", 0.05)],
        lambda u: 0.05 * cp.norm1(matrix_of(lambda x: x.diff(dim=-1), SHAPE) @ u) + 0.05 * cp.sum_squares(u),
    ),
}


@pytest.mark.sample
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    ("solver", "operator"),
    [("fista", None), ("chambolle-pock", None), ("admm", None), ("auto", BLUR), ("proximal-gradient", BLUR)],
    ids=repr,
)
def test_a_stated_model_reaches_the_minimiser(case, solver, operator):
    parts, regulariser = CASES[case]
    depth = 250 if solver != "proximal-gradient" else 1500 if case == "wide stencil" else 500
    f, model = data(operator), Model(*parts(), solver=solver, iterations=depth)
    expected, energy = minimiser(regulariser, f, operator)
    assert rms(model(f, operator), expected) < 5e-4
    close(model.energy(expected, f, operator), [energy], 1e-6)


@pytest.mark.parametrize(
    ("layer", "parts"),
    [
        (TV(0.1, iterations=20), [(Gradient(), "l2", 0.1)]),
        (TV(0.1, norm="anisotropic", iterations=20), [(Gradient(), "l1", 0.1)]),
        (tvtorch.HessianTV(0.1, iterations=20), [(Hessian(), "l2", 0.1)]),
        (tvtorch.HybridTV(0.1, iterations=20), [(Gradient(), "l2", 0.05), (Hessian(), "l2", 0.05)]),
    ],
)
@OPERATORS
def test_stating_a_built_in_model_gives_its_very_iterates(layer, parts, operator):
    f = rand(2, 2, *SHAPE)
    stated, built_in = (
        Model(*[Regularizer(*part) for part in parts], iterations=20).solve(f, operator),
        layer.solve(f, operator),
    )
    close(stated.image, built_in.image, 1e-14)
    assert stated.backend == built_in.backend and (stated.gap is None) == (built_in.gap is None)


@pytest.mark.sample
@pytest.mark.parametrize("solver", ["admm", "chambolle-pock", "proximal-gradient"])
@pytest.mark.parametrize("with_tv", [False, True])
@pytest.mark.parametrize("operator", [None, Blur(1.5 * BLUR.kernel, "reflect")], ids=repr)
def test_a_prior_that_is_a_proximal_map_gives_the_minimiser(solver, with_tv, operator):
    f = data(operator)
    parts = [Prior(Elastic().prox, 0.1)] + [Regularizer(Gradient(), "l2", 0.05)] * with_tv
    expected, _ = minimiser(
        lambda u: 0.1 * (cp.norm1(u) + cp.sum_squares(u)) + 0.05 * with_tv * cp.sum(lengths(u)), f, operator
    )
    assert rms(Model(*parts, solver=solver, step=0.8, iterations=250)(f, operator), expected) < 2e-4


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.convolution = nn.Conv2d(1, 1, 3, padding=1)

    def forward(self, x, strength):
        return x - 0.1 * strength * torch.tanh(self.convolution(x))


def test_per_step_modules_and_strengths_run_in_order():
    nets, strengths, f = [Net().double() for _ in range(3)], [1.0, 0.5, 2.0], data(BLUR)
    mask = Mask(torch.arange(8) % 3 > 0)
    model = Model(Prior(nets, PerIteration(strengths)), solver="proximal-gradient")
    u = model.bind(f, mask, {}).start
    for net, strength in zip(nets, strengths, strict=True):
        u = net(u - mask(u - f), strength)
    close(model(f, mask), u)


def test_admm_with_a_prior_is_the_textbook_iteration():
    net, f = Net().double(), data()
    u, scaled = f, torch.zeros_like(f)
    for _ in range(4):
        denoised = net(u + scaled, 0.7)
        scaled = scaled + u - denoised
        u = (f + denoised - scaled) / 2
    close(Model(Prior(net, 0.7), iterations=4)(f), u, 1e-6)


@pytest.mark.parametrize("grad", ["unroll", "checkpoint"])
def test_a_network_prior_is_registered_trained_and_stored(grad):
    def build():
        prior = Prior([Net(), nn.Sequential(nn.Dropout(0.2), nn.Conv2d(1, 1, 1))])
        return Model(prior, Regularizer(Gradient(), "l2", 0.05), learn=True, grad=grad)

    model, f = build(), data(BLUR)
    twins = [build(), pickle.loads(pickle.dumps(model)), copy.deepcopy(model)]
    twins[0].load_state_dict(model.state_dict())
    twins[2].grad = "unroll"
    gradients = []
    for one in (model, *twins):
        torch.manual_seed(1)
        gradients.append(torch.autograd.grad(one(f, BLUR).square().sum(), list(one.parameters())))
        torch.testing.assert_close(gradients[-1], gradients[0])
    assert len(gradients[0]) == 6 and all(gradient.abs().sum() > 0 for gradient in gradients[0])
    with pytest.raises(TypeError, match="no energy"):
        model.energy(f, f)


@pytest.mark.parametrize(
    "part",
    [
        lambda: Prior(TV(0.1, iterations=100), 0.5),
        lambda: Prior(deepinv.models.TVDenoiser(n_it_max=100, crit=1e-9), 0.05),
        lambda: Prior(deepinv.optim.prior.TVPrior(n_it_max=100, def_crit=1e-9), 0.05),
        lambda: Regularizer(None, deepinv.optim.prior.TVPrior(n_it_max=100, def_crit=1e-9), 0.05),
    ],
)
def test_layers_and_deepinv_models_serve_as_priors(part):
    f = data()
    assert rms(Model(part(), iterations=40)(f), TV(0.05, iterations=2000)(f)) < 1e-3


@pytest.mark.parametrize("wrap", [lambda layer: layer, tvtorch.Layer.as_prior], ids=["itself", "as_prior"])
def test_a_layer_serves_as_a_deepinv_prior(wrap):
    layer, physics = (
        TV(0.1, iterations=60, learn=True),
        deepinv.physics.Blur(BLUR.kernel[None, None], padding="circular"),
    )
    f = physics.A(data())
    solver = deepinv.optim.PGD(
        deepinv.optim.L2(), wrap(layer), lambda_reg=0.4, stepsize=0.8, max_iter=60, unfold=True, trainable_params=[]
    )
    u = solver(f, physics)
    assert rms(u, TV(0.04, iterations=200)(f, physics)) < 2e-3
    u.square().sum().backward()
    assert any(value is layer.weight_shift for value in solver.parameters()) and layer.weight_shift.grad != 0


def test_as_prior_has_the_regularisers_value_and_gradient():
    prior, x = TV(0.5).as_prior(), rand(2, 1, *SHAPE)
    assert isinstance(prior, deepinv.optim.Prior) and prior.explicit_prior
    close(prior(x), 0.5 * Gradient()(x).norm(dim=2).sum((1, 2, 3)))
    direction, field = torch.randn_like(x), Gradient()(x)
    slope = 0.5 * (field * Gradient()(direction)).sum(2) / field.norm(dim=2).clamp(min=1e-30)
    close((prior.grad(x) * direction).sum(), slope.sum())


class Anchored(modeling.ConvexLayer):
    """Σ weight·|Du − shift|, perhaps within a box."""

    depths = {"fista": 500, "chambolle-pock": 500, "admm": 500, "proximal-gradient": 1500}

    def __init__(self, weight=0.1, shift=0.0, box=None, **options):
        super().__init__(**options)
        self.declare("weight", weight, modeling.NON_NEGATIVE, modeling.Extent.PIXEL)
        self.declare("shift", shift, modeling.REAL)
        self.box = box

    def terms(self, call):
        return [modeling.StencilTerm(self.gradient, modeling.Norm(call.field("weight"), (2,), call.field("shift")))]

    def constraint(self, call):
        return self.box and (lambda u: u.clamp(*self.box))


@pytest.mark.sample
@pytest.mark.parametrize(
    ("solver", "operator"),
    [*((solver, None) for solver in Anchored.depths), ("admm", BLUR), ("proximal-gradient", BLUR)],
    ids=repr,
)
def test_a_constraint_is_honoured_at_any_depth(solver, operator):
    f = data(operator)
    expected, _ = minimiser(lambda u: 0.05 * cp.sum(lengths(u)), f, operator, lambda u: [u >= 0.4, u <= 0.6])
    assert rms(Anchored(0.05, box=(0.4, 0.6), solver=solver)(f, operator), expected) < 3e-4
    early = Anchored(0.05, box=(0.4, 0.6), solver=solver, iterations=1)(f, operator)
    assert early.min() >= 0.4 and early.max() <= 0.6
    boxed = Model(Regularizer(None, Box()), Regularizer(Gradient(), "l2", 0.05), solver=solver, iterations=300)
    assert rms(boxed(f, operator), expected) < 1e-3


@pytest.mark.parametrize("solver", ["fista", "chambolle-pock", "admm"])
def test_a_centre_counts_with_and_without_gradients(solver):
    f, layer = data(), Anchored(0.05, 0.2, solver=solver)
    expected, _ = minimiser(
        lambda u: 0.05 * cp.sum(cp.norm(cp.reshape(GRADIENT @ u - 0.2, (2, 48), order="C"), 2, axis=0)), f
    )
    assert rms(layer(f), expected) < 3e-4
    close(layer(f), layer(f.clone().requires_grad_()))


@pytest.mark.parametrize("name", ["TGV", "DictionaryTV", "TVHilbert", "NonlocalTV", "MeyerTV", "LowPatchRank"])
def test_a_subclass_of_a_built_in_layer_may_add_a_constraint(name):
    class Boxed(getattr(tvtorch, name)):
        def constraint(self, call):
            return lambda u: u.clamp(0.4, 0.6)

    solution = Boxed(iterations=5).solve(data())
    image = solution.cartoon if name == "TVHilbert" else solution.image
    assert image.min() == 0.4 and image.max() == 0.6


def test_a_subclass_may_bring_its_own_penalty_and_data_term():
    class Absolute(modeling.Penalty):
        def dual(self, point, step):
            return point.clamp(-0.05, 0.05)

    class Skewed(modeling.DataTerm):
        """Residuals above the data cost a quarter of those below."""

        def penalty(self, data):
            class Pinball(modeling.Penalty):
                def dual(self, point, step):
                    return (point - step * data).clamp(-0.4, 0.1)

            return Pinball()

    class Own(modeling.ConvexLayer):
        def terms(self, call):
            return [modeling.StencilTerm(self.gradient, Absolute())]

    f = data(BLUR)
    expected, _ = minimiser(lambda u: 0.05 * cp.norm1(GRADIENT @ u), f, BLUR)
    assert rms(Own()(f, BLUR), expected) < 3e-4
    pinball = lambda r: cp.sum(cp.maximum(0.1 * r, -0.4 * r))  # noqa: E731
    expected, _ = minimiser(lambda u: 0.05 * cp.sum(lengths(u)), f, misfit=pinball)
    assert rms(TV(0.05, fidelity=Skewed(), iterations=1500)(f), expected) < 1e-3


def test_a_schedule_is_one_projected_step_with_each_weight():
    f, weights = rand(12), [0.2, 0.1, 0.05]
    layer = TV(PerIteration(weights), spatial_dims=1, solver="chambolle", learn=["weight"])
    dual, difference = torch.zeros(11, dtype=torch.float64), torch.eye(12, dtype=torch.float64).diff(dim=0)
    for weight in weights:
        ascent = 1.99 / 4 * difference @ (f - difference.T @ dual)
        dual = (dual + ascent) / (1 + ascent.abs() / weight)
    close(layer(f), f - difference.T @ dual)
    layer(f).square().sum().backward()
    assert layer.weight_shift.grad.count_nonzero() == 3 and "PerIteration" in repr(layer)


def test_numbered_parameters_can_be_read_set_learned_and_overridden():
    def build(first=0.05, **options):
        return Model(
            Regularizer(Gradient(), "huber", first), Regularizer(Hessian(), "l2", 0.02), iterations=5, **options
        )

    model, f = build(learn=["weight"]), data()
    assert len(list(model.parameters())) == 2 and len(list(build(learn="threshold").parameters())) == 1
    close(model(f, weight0=0.3), build(0.3)(f))
    model.weight0 = 0.3
    close(model(f), build(0.3)(f))
    with pytest.raises(TypeError, match="weight0"):
        model(f, weight=0.1)


@pytest.mark.parametrize("kind", ["module", "operator"])
def test_a_regulariser_learns_its_filters(kind):
    convolution = nn.Conv2d(1, 2, 3, bias=False).double()
    filters = convolution.weight if kind == "module" else nn.Parameter(convolution.weight[:, 0].detach().flip(1, 2))
    model, f = Model(Regularizer(convolution if kind == "module" else FilterBank(filters), "l2", 0.1)), data()
    matrix = matrix_of(lambda x: convolution(x).detach(), SHAPE)
    expected, _ = minimiser(lambda u: 0.1 * cp.sum(cp.norm(cp.reshape(matrix @ u, (2, 24), order="C"), 2, axis=0)), f)
    assert rms(model(f), expected) < 1e-4 and [id(value) for value in model.parameters()] == [id(filters)]
    assert torch.autograd.grad(model(f).square().sum(), filters)[0].abs().min() > 0


def test_a_stated_model_works_wherever_a_layer_does():
    def stated(weight=0.08, **options):
        return Model(Regularizer(Gradient(), "l2", weight), **{"iterations": 30} | options)

    f, plain = torch.cat([blocks(40, 40), blocks(40, 40)], 1), TV(iterations=30)
    close(tvtorch.Denoiser(stated())(f, 0.1), tvtorch.Denoiser(plain)(f, 0.1))
    close(tvtorch.tiled(stated(), f, tile=16), tvtorch.tiled(plain, f, tile=16))
    close(tvtorch.learning.WeightMaps(stated(), width=2, depth=2)(f, sigma=0.1), plain(f))
    close(tvtorch.losses.RegularizerLoss(stated(1.0))(f), tvtorch.losses.TVLoss()(f))
    close(stated()(f * (1 + 1j)), plain(f * (1 + 1j)))
    close(stated(channels="coupled", tol=1e-2)(f), TV(channels="coupled", tol=1e-2, iterations=30)(f))
    close(torch.export.export(stated(), (f,), strict=False).module()(f), plain(f))


def test_the_implicit_gradient_of_a_stated_model_is_that_of_its_minimiser():
    f = data().requires_grad_()
    model = Model(Regularizer(Gradient(), "squared", 0.3), grad="implicit")
    (gradient,) = torch.autograd.grad(model(f).flatten()[5], f)
    close(gradient.flatten(), np.linalg.inv(np.eye(48) + 0.6 * GRADIENT.T @ GRADIENT)[5], 1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Model(), "one or more"),
        (lambda: Model(Net()), "Prior"),
        (lambda: Regularizer(Gradient, "l2"), r"Gradient\(\)"),
        (lambda: Regularizer(Gradient(), "l3"), "l3"),
        (lambda: Regularizer(Gradient(), torch.abs), "prox"),
        (lambda: Regularizer(Gradient(), "l2", threshold=0.1), "huber"),
        (lambda: Model(Regularizer(Gradient()), boundary="periodic"), "operator"),
        (lambda: Model(Regularizer(Gradient(3)), spatial_dims=2), "spatial_dims"),
        (lambda: Model(Regularizer(nn.Conv2d(1, 1, 3).double()))(data()), "bias=False"),
        (lambda: Model(Regularizer(Gradient(), "l2", rand(1, 1, 2, *SHAPE)))(data()), "l1"),
        (lambda: Model(Regularizer(None, Box())).energy(data(), data()), "value"),
        (lambda: Model(Regularizer(Gradient()), solver="proximal-gradient", fidelity="l1"), "admm"),
        (lambda: Model(Prior(lambda x, s: x[..., 1:]))(data()), "shape"),
        (lambda: Prior(nn.Identity(), 0.5), "ignored"),
        (lambda: Model(Prior([Net(), Net()]), iterations=3), "one per step"),
        (lambda: TV(PerIteration([0.1, 0.2]), iterations=3), "one per step"),
        (lambda: TV(PerIteration([0.1, 0.2]), tol=1e-3), "tol"),
        (lambda: TV(PerIteration([0.1, 0.2]), grad="implicit"), "implicit"),
        (lambda: TV(PerIteration([0.1, -0.2])), "must lie"),
        (lambda: PerIteration([]), "at least one"),
        (lambda: PerIteration([Net()]), "Prior"),
        (lambda: tvtorch.Denoiser(TV(PerIteration([0.1]))), "one weight"),
        (lambda: Differences({"xz": 1}), "axis"),
    ],
)
def test_what_cannot_be_honoured_names_the_remedy(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


@pytest.mark.parametrize(
    ("kind", "table"),
    [
        (tvtorch.Layer, modeling.Options),
        (modeling.GridLayer, modeling.GridOptions),
        (modeling.ConvexLayer, modeling.ConvexOptions),
    ],
)
def test_the_tables_for_type_checkers_match_the_constructors(kind, table):
    parameters = inspect.signature(kind).parameters
    assert set(typing.get_type_hints(table)) == set(parameters) - {"unknown"}


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["TV", "NonconvexTV", "ChanVese", "Model"])
def test_an_editor_completes_the_options(name):
    script = jedi.Script(
        f"import tvtorch\ntvtorch.{name}(",
        project=jedi.Project(ROOT),
        environment=jedi.InterpreterEnvironment(),
    )
    offered = {parameter.name for parameter in script.get_signatures()[0].params}
    assert set(inspect.signature(getattr(tvtorch, name)).parameters) <= offered
