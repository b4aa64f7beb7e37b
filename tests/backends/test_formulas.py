"""Traced kernels, and the layers that train through them, against torch."""

import math
import warnings

import pytest
import torch
from helpers import close, rand
from skimage import data
from torch.nn.functional import softplus

import tvtorch
from tvtorch._utils.tensors import per_sample, sample_peak, sample_sum
from tvtorch.backends.dispatch import formula_kernel, iterated_kernel
from tvtorch.backends.fused.planes import SideBySide, planes_for
from tvtorch.engine.solver import Settings
from tvtorch.operators import Gradient, Hessian
from tvtorch.operators.spectral import Basis

# Neither side is a multiple of a vector, nor of a block of the cosine transform.
SPACE = (23, 27)
AUTO = Settings(1)


def with_gradients(function, *inputs):
    inputs = [x.clone().requires_grad_() for x in inputs]
    outputs = function(*inputs)
    outputs = outputs if isinstance(outputs, tuple) else (outputs,)
    return [*outputs, *torch.autograd.grad(sum(x.sin().sum() for x in outputs), inputs)]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_elementary_functions_are_exact_to_rounding_over_their_range(dtype):
    def functions(x):
        return x.exp(), (x * x).log(), x.sigmoid(), softplus(x), torch.logaddexp(x, 1 - x), x.tanh() + 2

    reach = math.log(torch.finfo(dtype).max) - 2
    x = (torch.linspace(-1, 1, 1000, dtype=dtype) ** 3 * reach).reshape(1, 1, 25, 40)
    wide = x.double()
    expected = [*functions(wide)]
    # Torch's softplus is linear beyond 20.
    expected[3] = torch.logaddexp(wide, 0 * wide)
    for found, exact in zip(formula_kernel(functions, (x,), x, AUTO)(x), expected, strict=True):
        # Softplus rounds 1 + t down to where it takes the series, and a logarithm is near zero around 1.
        torch.testing.assert_close(found.double(), exact, rtol=1e-4 if dtype == torch.float32 else 1e-10, atol=0)
    close(
        formula_kernel(functions, (x,), x, AUTO)(x)[0] / expected[0],
        torch.ones_like(wide),
        3 * torch.finfo(dtype).eps,
    )


@pytest.mark.sample(3)
@pytest.mark.parametrize(
    ("shape", "boundary"),
    [
        ((2, 3, *SPACE), "periodic"),
        ((2, 1, 150, 70), "reflect"),
        ((1, 1, 370, 361), "reflect"),
        ((2, 1, 7, 8, 11), "reflect"),
    ],
)
def test_differences_of_computed_values_with_maps_and_numbers(shape, boundary, two_threads):
    gradient, hessian = (kind(len(shape) - 2, boundary).stencil for kind in (Gradient, Hessian))

    def function(x, weights, number):
        slope = gradient(x * x) * per_sample(number, x)[:, :, None]
        bent = hessian(gradient.adjoint(slope)[0] * weights)
        return slope, hessian.adjoint(bent / (bent * bent + 1).sqrt())[0]

    inputs = rand(*shape), rand(1, shape[1], *[1] * (len(shape) - 3), shape[-1]), rand(shape[0])
    kernel = formula_kernel(function, inputs, inputs[0], AUTO)
    torch.testing.assert_close(with_gradients(kernel, *inputs), with_gradients(function, *inputs))


class Own(torch.Tensor):
    pass


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: x.sum(0, keepdim=True), "mixes"),
        (lambda x: x + x.transpose(0, 1), "mixes"),
        (lambda x: x.reshape(2, 2, 27, 23), "mixes"),
        (lambda x: x - x.sum((2, 3), keepdim=True), "mixes"),
        (lambda x: x[:, :, 1:], "mixes"),
        (lambda x: x.sin(), "sin"),
        (lambda x: x * torch.ones(1).as_subclass(Own), "another kind"),
        (lambda x: x + math.inf, "finite"),
    ],
)
def test_what_is_not_local_arithmetic_is_refused(function, reason):
    x = rand(2, 2, *SPACE)
    assert reason in formula_kernel(function, (x,), x, AUTO)


@pytest.mark.sample(2)
@pytest.mark.parametrize("steps", [1, 5])
def test_iterated_steps_with_transforms_sums_and_second_derivatives(steps, two_threads):
    x = rand(3, 2, *SPACE)
    basis = Basis("reflect", x, 2)

    def run(x, level, sizes, symbol, fused=False):
        def step(state, numbers):
            x, level = state
            moved = basis.filter(x * x, symbol) * per_sample(numbers[0] * level, x)
            return moved.tanh(), sample_sum((x - per_sample(sample_peak(x), x)).exp()) * sample_peak(x).exp() / 2000

        state = x, level
        if fused:
            return iterated_kernel(step, (state, (sizes[0],)), x, AUTO)(steps, state, (sizes,))
        for size in sizes:
            state = step(state, (size,))
        return state

    def curvature(fused):
        point = x.clone().requires_grad_()
        (slope,) = torch.autograd.grad(run(point, *inputs[1:], fused)[0].square().sum(), point, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), point)[0]

    inputs = x, rand(3) + 1, rand(steps, 3) + 1, rand(*SPACE)
    torch.testing.assert_close(with_gradients(lambda *x: run(*x, True), *inputs), with_gradients(run, *inputs))
    torch.testing.assert_close(curvature(True), curvature(False))


def trained(layer, x):
    x = x.clone().requires_grad_()
    result = layer(x)
    return [result, *torch.autograd.grad(result.sin().sum(), [x, *layer.parameters()], materialize_grads=True)]


@pytest.mark.sample(3)
@pytest.mark.parametrize(
    ("name", "options", "shape"),
    [
        ("MeyerTV", {"output": "cartoon"}, (2, 3, *SPACE)),
        ("VeseOsher", {"p": torch.tensor([2.0, 5.0])}, (2, 1, *SPACE)),
        ("WeakTexture", {"k": 5.0, "channels": "coupled"}, (1, 2, 170, 4)),
        ("InfConvTV", {"penalty": torch.linspace(1, 2, 13)}, (2, 1, *SPACE)),
        ("GradientConstrainedTV", {"output": "cartoon"}, (2, 1, *SPACE)),
        ("ConstrainedTV", {}, (2, 2, *SPACE)),
        ("FreeEndpointContours", {}, (2, 1, *SPACE)),
        ("TVSoftmax", {"weight": rand(1, 5, 1, 1), "log": True}, (2, 5, *SPACE)),
        ("TVSoftmax", {"spatial_dims": 3}, (1, 3, 7, 8, 11)),
    ],
)
def test_a_layer_takes_the_steps_of_its_torch_path(name, options, shape):
    layers = [getattr(tvtorch, name)(learn=True, iterations=13, backend=way, **options) for way in ("auto", "torch")]
    x = rand(*shape)
    torch.testing.assert_close(*[trained(layer, x) for layer in layers], atol=1e-6, rtol=1e-5)
    solution = layers[0].solve(x)
    assert solution.backend == "cpu" and (solution.iterations == 13).all()
    close(solution.image, layers[1](x), 1e-9)


@pytest.mark.parametrize("name", ["GradientConstrainedTV", "VeseOsher"])
def test_a_run_in_leaps_stops_each_sample_and_goes_on_from_its_state(name):
    kind = getattr(tvtorch, name)
    x = rand(2, 1, *SPACE) * torch.tensor([1, 0.0]).view(2, 1, 1, 1)
    fused, plain = (kind(tol=0.02, backend=backend).solve(x) for backend in ("auto", "torch"))
    assert fused.iterations.tolist() == plain.iterations.tolist() and len(set(plain.iterations.tolist())) == 2
    close(fused.cartoon, plain.cartoon, 1e-9)
    resumed = kind(iterations=8).solve(x, state=kind(iterations=7, backend="torch").solve(x).state)
    close(resumed.cartoon, kind(iterations=15).solve(x).cartoon, 1e-9)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name", ["VeseOsher", "InfConvTV", "GradientConstrainedTV", "ConstrainedTV", "FreeEndpointContours", "TVSoftmax"]
)
def test_gradients_are_finite_on_flat_images_and_at_weight_zero_beside_a_nan(name):
    columns = torch.arange(SPACE[1]).expand(SPACE)
    x = torch.stack([columns * 0, columns * 0 + 1, columns > 9, columns % 2, columns * torch.nan])[:, None].float()
    layer = getattr(tvtorch, name)(iterations=6)
    key = next(iter(layer.parameter_slots()))
    for factor in (1, 0):
        inputs = x.clone().requires_grad_(), (factor * getattr(layer, key)).float().repeat(5).requires_grad_()
        with warnings.catch_warnings(action="ignore"):
            output = layer(inputs[0], **{key: inputs[1]})
        gradients = torch.autograd.grad((output * torch.randn_like(output)).sum(), inputs)
        assert all(values[:4].isfinite().all() for values in (output, *gradients))


def test_the_softmax_kernel_takes_large_scores_and_has_second_derivatives():
    x = 300 * torch.randn(1, 3, *SPACE, dtype=torch.float64)
    x[:, 0, :4] = -math.inf
    layers = [tvtorch.TVSoftmax(200.0, iterations=3, backend=backend) for backend in ("auto", "torch")]
    close(*[layer(x) for layer in layers], 1e-9)
    curvatures, point = [], rand(1, 3, *SPACE).requires_grad_()
    for layer in layers:
        (slope,) = torch.autograd.grad(layer(point, weight=0.1).square().sum(), point, create_graph=True)
        curvatures.append(torch.autograd.grad(slope.square().sum(), point)[0])
    close(*curvatures, 1e-9)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((2, 32, 5, 7), {"iterations": 9}),
        ((2, 140, 2, 2), {"tol": 0.01, "grad": "unroll", "bounds": (0.2, None)}),
        ((2, 17, 6), {"iterations": 4, "spatial_dims": 1}),
    ],
)
def test_small_feature_maps_side_by_side_are_still_apart(shape, options):
    x = rand(*shape)
    assert isinstance(planes_for(x, False, "cpu"), SideBySide)
    weight = 0.2 * rand(1, shape[1], *[1] * (len(shape) - 2)) + 0.01
    layers = [tvtorch.TV(weight, learn=True, backend=backend, **options) for backend in ("auto", "torch")]
    torch.testing.assert_close(*[trained(layer, x) for layer in layers])


def test_a_default_constrained_call_has_the_gradient_of_the_minimiser():
    clean = torch.tensor(data.camera()[100:124, 200:224] / 255).expand(2, 1, -1, -1)
    x, sigma = clean + 0.05 * torch.randn_like(clean), torch.tensor([0.03, 0.05], dtype=torch.float64)
    probe, direction = torch.randn(2, *x.shape, dtype=torch.float64)

    def score(layer, x, sigma):
        solution = layer.solve(x, sigma=sigma)
        return sample_sum(solution.image * probe) + 10 * solution.weight

    inputs = x.clone().requires_grad_(), sigma.clone().requires_grad_()
    to_x, to_sigma = torch.autograd.grad(score(tvtorch.ConstrainedTV(), *inputs).sum(), inputs)
    deep, step = tvtorch.ConstrainedTV(iterations=6000), 1e-6
    along_x = (score(deep, x + step * direction, sigma) - score(deep, x - step * direction, sigma)) / (2 * step)
    along_sigma = (score(deep, x, sigma + step) - score(deep, x, sigma - step)) / (2 * step)
    torch.testing.assert_close([sample_sum(to_x * direction), to_sigma], [along_x, along_sigma], rtol=0.02, atol=0.02)
