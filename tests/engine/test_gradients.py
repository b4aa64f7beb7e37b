"""The three gradient methods, learned step sizes, and the compiler."""

import math

import pytest
import torch
from helpers import blocks, close, needs_recent_torch, noisy, photo, rand
from torchvision.transforms import v2

import tvtorch
from tvtorch import TV
from tvtorch.operators import Blur, Mask


def saved_bytes(layer, x, *arguments):
    storages = {}

    def pack(tensor):
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
        layer(x, *arguments)
    return sum(storage.nbytes() for storage in storages.values())


def assert_matches_finite_differences(function, inputs, tolerance=0.01):
    output = function(*inputs)
    probe = torch.randn_like(output)
    gradients = torch.autograd.grad((output * probe).sum(), inputs)
    # One batch holds every input moved along its own gradient, forwards and backwards.
    moves = torch.eye(len(inputs)).repeat(1, 2).reshape(len(inputs), -1, 1, 1, 1)
    moves[:, len(inputs) :] *= -1
    with torch.no_grad():
        batches = [x + 1e-5 * move.double() * g / g.norm() for x, move, g in zip(inputs, moves, gradients, strict=True)]
        ahead, behind = function(*batches).chunk(2)
    slopes = ((ahead - behind) * probe).sum((1, 2, 3)) / 2e-5
    assert slopes.tolist() == pytest.approx([gradient.norm().item() for gradient in gradients], rel=tolerance)


@pytest.mark.sample(8)
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("TV", {"iterations": 3000}),
        ("TV", {"tol": 1e-11, "iterations": 20000}),
        ("TV", {"solver": "admm", "iterations": 240}),
        ("TV", {"solver": "chambolle-pock", "iterations": 1200}),
        ("HessianTV", {"iterations": 3000}),
        ("HybridTV", {"iterations": 3000}),
        ("TGV", {"iterations": 1200}),
        ("InfConvTV", {"iterations": 320}),
        ("NonlocalTV", {"iterations": 500, "h": 0.4}),
        ("DictionaryTV", {"iterations": 240, "tau": 0.1}),
        ("GeneralizedTV", {"beta": 1e-4}),
        ("HalfQuadratic", {"iterations": 150}),
        ("LowPatchRank", {"iterations": 200, "patch_size": 2}),
        ("MeyerTV", {"iterations": 800, "texture_weight": 0.03}),
        ("ConstrainedTV", {"iterations": 320}),
        ("ConstrainedTV", {"solver": "augmented-lagrangian", "epsilon": 1e-2, "iterations": 30}),
    ],
)
def test_the_implicit_gradient_is_that_of_the_minimiser(name, options):
    layer, key = (
        getattr(tvtorch, name)(grad="implicit", **options),
        "sigma" if name == "ConstrainedTV" else "weight",
    )
    inputs = blocks(6, 7).requires_grad_(), (0.6 * getattr(layer, key).double()).requires_grad_()
    assert_matches_finite_differences(lambda x, value: layer(x, **{key: value}), inputs)


@pytest.mark.sample(1)
@pytest.mark.parametrize(
    "layer",
    [TV(grad="implicit", iterations=400), tvtorch.GeneralizedTV(beta=1e-3, grad="implicit", iterations=12)],
)
def test_the_implicit_gradient_reaches_a_blur_kernel(layer):
    known, kernel = Mask(rand(6, 7) > 0.2), (rand(3, 3) / 9 + torch.eye(3) / 6).requires_grad_()
    inputs = (
        blocks(6, 7).requires_grad_(),
        torch.tensor(0.02, dtype=torch.float64, requires_grad=True),
        kernel,
    )
    assert_matches_finite_differences(lambda y, weight, k: layer(y, known @ Blur(k), weight=weight), inputs)


def test_memory_follows_the_gradient_method():
    x = rand(1, 1, 64, 64).requires_grad_()

    def kept(iterations, **options):
        return saved_bytes(TV(learn=True, iterations=iterations, **options), x) / x.nbytes

    assert kept(50) < 2 and kept(50, grad="implicit") < 8
    assert kept(50, grad="implicit", backend="torch") == kept(500, grad="implicit", backend="torch")
    assert kept(400, grad="checkpoint", backend="torch") < kept(400, backend="torch") / 15


def test_what_cannot_be_differentiated_says_so():
    with pytest.raises(ValueError, match="convex or smooth"):
        tvtorch.NonconvexTV(grad="implicit")
    with pytest.raises(RuntimeError, match="checkpoint.*torch.func"):
        torch.func.grad(lambda x: TV(grad="checkpoint")(x).sum())(rand(5, 5))


def test_no_graph_is_built_when_nothing_needs_one():
    x = rand(1, 1, 5, 5)
    outputs = [
        TV(grad="implicit", solver="admm", iterations=3)(x),
        TV(iterations=3)(x, lambda u: 2 * u),
        tvtorch.GeneralizedTV(potential=lambda s: s**1.5, iterations=2)(x),
    ]
    assert not any(output.requires_grad for output in outputs)


def test_a_potential_of_your_own_is_trained_through():
    x, power = rand(4, 5), torch.tensor(1.4, dtype=torch.float64, requires_grad=True)
    for grad in ("unroll", "checkpoint", "implicit"):
        own = tvtorch.GeneralizedTV(potential=lambda s: s**power, beta=1e-3, grad=grad, iterations=10)(x)
        built_in = tvtorch.GeneralizedTV(beta=1e-3, iterations=10)(x, p=power)
        close(*[torch.autograd.grad(u.square().sum(), power)[0] for u in (own, built_in)], 1e-7)


def test_newton_steps_are_twice_differentiable():
    layer = tvtorch.GeneralizedTV(beta=1e-2, iterations=2)
    assert torch.autograd.gradgradcheck(layer, rand(3, 4).requires_grad_(), fast_mode=True)


@pytest.mark.sample(1)
@pytest.mark.parametrize("solver", ["fista", "chambolle-pock", "admm"])
def test_learned_steps_help_and_cannot_break_convergence(solver):
    x, names = blocks(), ["step"] if solver == "fista" else ["step", "penalty"]
    goal, layer = TV(iterations=3000)(x), TV(solver=solver, iterations=4, step=[0.3] * 4, learn=names)
    errors = tvtorch.learning.fit(layer, (x, goal), steps=30, lr=0.3, progress=False).loss
    assert errors[-1] < errors[0] / 2 and len(layer.step.unique()) > 1
    layer.step_shift.data += 1e9
    layer.iterations = 1500
    close(layer(x), goal, 1e-3)


def test_parameters_read_and_assign_as_real_values():
    layer = TV(0.3, learn=True)
    layer.weight = 0.05
    close(layer(x := rand(5, 5)), TV(0.05)(x))
    assert repr(layer) == "TV(weight=0.05 (learned))"
    with pytest.raises(ValueError, match="per call"):
        TV(torch.tensor(0.1, requires_grad=True))
    with pytest.warns(UserWarning, match="edge"):
        TV(0.0, learn=True)


@pytest.mark.thorough
def test_a_model_with_the_layer_compiles_as_one_graph():
    net = torch.nn.Sequential(
        torch.nn.Conv2d(1, 2, 3), TV(0.05, learn=["weight"], iterations=10), torch.nn.Conv2d(2, 1, 1)
    )
    results = []
    for model in (net, torch.compile(net, fullgraph=torch.__version__ >= "2.10")):
        output = model(torch.linspace(0, 90, 200).sin().reshape(2, 1, 10, 10))
        results.append((output, *torch.autograd.grad(output.square().sum(), list(net.parameters()))))
    torch.testing.assert_close(*results, atol=1e-4, rtol=1e-4)


@needs_recent_torch
def test_the_compile_backend_compiles_a_step_not_the_loop():
    x, graphs = rand(1, 1, 8, 9).requires_grad_(), []
    for iterations in (5, 100):
        solutions = [TV(iterations=iterations, backend=backend).solve(x) for backend in ("compile", "torch")]
        assert [solution.backend for solution in solutions] == ["compile", "torch"]
        outputs = [solution.image for solution in solutions]
        torch.testing.assert_close(*[(u, *torch.autograd.grad(u.square().sum(), x)) for u in outputs])
        graphs.append(torch._dynamo.utils.counters["stats"]["unique_graphs"])
    assert graphs[0] == graphs[1] > 0


@pytest.mark.sample(1)
@pytest.mark.parametrize(
    "layer",
    [
        TV(iterations=3),
        TV(iterations=3, backend="torch", learn=True),
        tvtorch.TGV(iterations=2, solver="admm"),
    ],
)
def test_export_gives_the_same_image(layer):
    x = rand(2, 1, 6, 7, dtype=torch.float32)
    close(torch.export.export(layer, (torch.rand_like(x),), strict=False).module()(x), layer(x), 1e-6)


def test_a_layer_is_a_torchvision_transform():
    pixels = torch.randint(256, (3, 12, 12), dtype=torch.uint8)
    pipeline = v2.Compose([v2.ToImage(), v2.ToDtype(torch.float32, scale=True), TV(), v2.CenterCrop(8)])
    close(pipeline(pixels).as_subclass(torch.Tensor), TV()(pixels / 255)[:, 2:10, 2:10], 1e-5)


@pytest.mark.parametrize(
    ("kind", "weight", "options"),
    [(tvtorch.HessianTV, 0.5, {}), (tvtorch.HybridTV, 0.7, {}), (tvtorch.HessianTV, 0.5, {"tol": 2e-3})],
)
def test_a_run_that_goes_on_for_thousands_of_steps_has_the_minimisers_slope(kind, weight, options):
    clean = torch.cat([photo(size=40), photo(top=140, left=260, size=40)])
    y, weights = noisy(clean, 0.1), torch.tensor([weight, 0.03], requires_grad=True)

    def errors(weights):
        return (kind(**options)(y, weight=weights) - clean).square().mean((1, 2, 3)).log()

    (gradient,) = torch.autograd.grad(errors(weights).sum(), weights)
    with torch.no_grad():
        assert kind(**options).solve(y, weight=weights).iterations[0] > 1000
        slope = (errors(weights * 1.04) - errors(weights / 1.04)) / (2 * math.log(1.04))
    close(gradient * weights.detach(), slope, 0.05)
    with pytest.warns(UserWarning, match="2000 accelerated steps.*implicit"):
        kind(iterations=2000)(y, weight=weights)
