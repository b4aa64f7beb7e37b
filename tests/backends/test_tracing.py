"""What goes through the tracer with no work by the user, against the same code in torch."""

import pytest
import torch
from helpers import close, rand
from torch.nn.functional import relu, softshrink

import tvtorch
from tvtorch import Model, Regularizer, potentials
from tvtorch.backends.dispatch import formula_kernel
from tvtorch.backends.formulas import matrices
from tvtorch.engine.solver import Settings
from tvtorch.operators import Blur, Gradient, Hessian, Multiply, gaussian_kernel


@pytest.fixture(params=["in one call", "in parts"])
def either_way(request, monkeypatch):
    """Large images and GPUs take a step in parts, with a library's transforms between them."""
    if request.param == "in parts":
        monkeypatch.setattr("tvtorch.backends.formulas.steps._LARGEST_ITERATED", 0)


def trained(layer, x, *operator):
    x = x.clone().requires_grad_()
    solution = layer.solve(x, *operator)
    gradients = torch.autograd.grad(solution.image.abs().sin().sum(), [x, *layer.parameters()], materialize_grads=True)
    return solution, [solution.image, solution.iterations, *gradients]


def assert_is_traced(make, x, *operator, tolerance=1e-8):
    (solution, fused), (_, plain) = (trained(make(backend=way), x, *operator) for way in ("auto", "torch"))
    assert (solution.backend, solution.fallback) == ("cpu", None)
    torch.testing.assert_close(fused, plain, atol=tolerance, rtol=100 * tolerance)


def many_functions(x, t, exponent, matrix):
    """Of a field `(B, C, 2, H, W)` with both signs and some zeros."""
    last = x.movedim(2, -1)
    yield from (
        x.sign() * relu(x.abs() - t),
        softshrink(x, 0.1),
        x.clamp(-t, 2 * t),
        x.clamp_min(0.1),
        torch.max(x, t + 0.01),
    )
    yield from (
        x.abs() ** 1.5,
        (x * x + 1) ** -0.3,
        x.abs().pow(exponent),
        x ** (0 * exponent.detach() + 3),
        2 / (3 - x),
    )
    yield from (torch.where((x > 0) & ~(x >= t) | (x == 0), x, -1.0), ((x > 0) + (x > -t)) * x, (x != 0).to(x) * t)
    yield from (
        x.norm(dim=2, keepdim=True),
        torch.linalg.vector_norm(x, 1, 2),
        x.mean(2, keepdim=True),
        (x + matrix[0, :, None, None]).amax(2),
    )
    yield from ((last[..., None, :] @ matrix).squeeze(-2).permute(0, 1, 4, 2, 3), x[:, :, :1] * x.shape[-1], x.log1p())
    yield (last.reshape(-1, 2) * matrix[0]).view_as(last).transpose(-1, -2).swapaxes(2, 3)
    with torch.no_grad():
        size = x.square().sum(2, keepdim=True)
    yield size * x


def test_each_function_has_the_values_and_gradients_of_torch():
    x = rand(2, 3, 2, 4, 5) - 0.5
    inputs = [v.requires_grad_() for v in (x * (x.abs() > 0.05), rand(2, 1, 1, 4, 1) / 4, rand(1) + 1, rand(2, 2))]

    def function(x):
        return tuple(many_functions(x, *inputs[1:]))

    kernel = formula_kernel(function, (x,), x[:, :, 0], Settings(1))
    assert callable(kernel), kernel
    for found, expected in zip(kernel(inputs[0]), function(inputs[0]), strict=True):
        results = [
            [y, *torch.autograd.grad(y.sin().sum(), inputs, retain_graph=True, materialize_grads=True)]
            for y in (found, expected)
        ]
        torch.testing.assert_close(*results)


@pytest.mark.parametrize("shape", [(2, 2), (3, 2), (2, 4)])
def test_the_closed_form_decompositions_are_those_of_lapack(shape):
    batch = torch.randn(50, *shape, dtype=torch.float64)
    batch[0], batch[1], batch[2] = 0, torch.eye(*shape), 1
    left, values, right = matrices.svd(batch, full_matrices=False)
    close(values, torch.linalg.svdvals(batch), 1e-12)
    close(left * values[:, None] @ right, batch, 1e-12)
    gram = batch.mT @ batch if shape[1] == 2 else batch @ batch.mT
    values, vectors = matrices.eigh(gram)
    close(values, torch.linalg.eigvalsh(gram), 1e-12)
    close(vectors * values[:, None] @ vectors.mT, gram, 1e-12)


class ElasticNet(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.ridge = torch.nn.Parameter(torch.tensor(2.0))

    def prox(self, x, t):
        return x.sign() * (x.abs() - t).clamp(min=0) / (1 + self.ridge * t)


class Schatten:
    """The nuclear norm of the Hessian."""

    def prox(self, x, t):
        left, values, right = torch.linalg.svd(x.movedim(2, -1).unflatten(-1, (2, 2)))
        shrunk = torch.diag_embed((values - t.movedim(2, -1)).clamp(min=0))
        return (left @ shrunk @ right).flatten(-2).movedim(-1, 2)


class ColourNuclear:
    """That of the Jacobian of all channels, by the projection onto its dual ball."""

    def dual(self, y, t):
        left, values, right = torch.linalg.svd(y.permute(0, 3, 4, 1, 2), full_matrices=False)
        return (left * values.clamp(max=1).unsqueeze(-2) @ right).permute(0, 3, 4, 1, 2)


PARTS = {
    "huber": lambda: Regularizer(Gradient(), "huber", rand(1, 1, 6, 7) / 5),
    "elastic": lambda: Regularizer(Gradient(), ElasticNet(), torch.tensor([0.1, 0.03])),
    "schatten": lambda: Regularizer(Hessian(boundary="periodic"), Schatten(), 0.03),
    "colour": lambda: Regularizer(Gradient(boundary="periodic"), ColourNuclear(), 0.1),
    "directional": lambda: Regularizer(Multiply(rand(2, 6, 7), coils=False) @ Gradient(), "l2", 0.1),
    "potential": lambda: Regularizer(Gradient(), potentials.Power(1.3), 0.1),
}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *[(name, {"iterations": 7}) for name in PARTS],
        ("elastic", {"solver": "admm", "iterations": 12, "bounds": (0.2, None)}),
        ("elastic", {"solver": "chambolle-pock", "tol": 1e-3}),
        ("huber", {}),
        ("potential", {"tol": 1e-9}),
    ],
)
def test_a_stated_model_runs_in_kernels(name, options, either_way):
    def make(backend):
        torch.manual_seed(1)
        return Model(PARTS[name](), learn=True, backend=backend, **options).double()

    assert_is_traced(make, rand(2, 3, 6, 7), tolerance=1e-7)


def test_a_traced_matrix_norm_has_finite_gradients_on_a_flat_image():
    x = torch.ones(1, 1, 5, 6, requires_grad=True)
    layer = Model(Regularizer(Hessian(), Schatten(), 0.03), iterations=4)
    # Nothing is smoothed, and the gradient of a mean is even.
    close(torch.autograd.grad(layer(x).sum(), x)[0], torch.ones_like(x), 1e-6)


class _StraightThrough(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x, t: x - x.clamp(-t, t))
    backward = staticmethod(lambda ctx, grad: (grad, None))


@pytest.mark.parametrize("solver", ["fista", "admm"])
@pytest.mark.parametrize(
    ("prox", "reason"),
    [
        (lambda x, t: x.sort(2).values / (1 + t), "sort"),
        (lambda x, t: x / (1 + t) if t.max() > 0 else x, "cannot be traced"),
        (lambda x, t: x - x.mean((3, 4), keepdim=True) * t / (1 + t), "mixes"),
        (_StraightThrough.apply, "a gradient of its own"),
    ],
)
def test_what_cannot_be_traced_runs_in_torch_and_says_why(prox, reason, solver):
    penalty = type("Own", (), {"prox": staticmethod(prox)})()
    layers = [
        Model(Regularizer(Gradient(), penalty, 0.1), iterations=3, solver=solver, backend=way)
        for way in ("auto", "torch")
    ]
    x = rand(1, 1, 5, 6)
    (solution, fused), (_, plain) = (trained(layer, x) for layer in layers)
    assert reason in solution.fallback
    torch.testing.assert_close(fused, plain)


@pytest.mark.parametrize(
    ("name", "options", "shape"),
    [
        ("VeseOsher", {"tol": 0.05}, (2, 2, 6, 7)),
        ("WeakTexture", {"k": 5.0, "iterations": 4}, (1, 1, 161, 3)),
        ("InfConvTV", {"tol": 0.05}, (2, 1, 6, 7)),
        ("TV", {"tol": 0.02, "solver": "admm", "fidelity": "l1"}, (2, 1, 6, 7)),
        ("ConstrainedTV", {"iterations": 5}, (2, 2, 6, 7)),
        ("FreeEndpointContours", {"iterations": 2}, (1, 1, 9, 8)),
        ("NonlocalTV", {"solver": "admm", "tol": 0.05, "neighbors": 3}, (1, 1, 6, 7)),
        ("DictionaryTV", {"tol": 0.02}, (2, 1, 8, 12)),
        ("GradientConstrainedTV", {"tol": 0.05, "output": "cartoon"}, (2, 1, 6, 7)),
        ("FilterBankTV", {"tol": 0.02}, (2, 1, 6, 7)),
        ("NonlocalTV", {"solver": "chambolle-pock", "iterations": 4, "neighbors": 3}, (2, 2, 6, 7)),
        ("NonconvexHybridTV", {"iterations": 2, "inner_iterations": 3}, (2, 1, 6, 7)),
        ("AmbrosioTortorelli", {"iterations": 2}, (1, 3, 6, 7)),
    ],
)
def test_a_layer_and_its_adjoint_run_take_the_steps_of_the_torch_path(name, options, shape, monkeypatch, either_way):
    # Only the torch path of a decomposition goes on before it is linearised.
    monkeypatch.setattr("tvtorch.solvers.convex.admm.Admm.settling", 0)
    assert_is_traced(lambda backend: getattr(tvtorch, name)(learn=True, backend=backend, **options), rand(*shape))


@pytest.mark.parametrize("boundary", ["reflect", "periodic", "unknown"])
@pytest.mark.parametrize("name", ["TV", "NonconvexTV"])
def test_complex_images_and_blurs_take_the_steps_of_the_torch_path(name, boundary):
    options = {"iterations": 2} | ({"solver": "admm"} if name == "TV" else {"inner_iterations": 2})
    x = torch.complex(rand(1, 1, 6, 7), rand(1, 1, 6, 7))
    blur = Blur(gaussian_kernel(0.5, 3), boundary)
    assert_is_traced(lambda backend: getattr(tvtorch, name)(learn=True, backend=backend, **options), x, blur)


def test_wavelets_take_the_parts_of_a_complex_image_apart(either_way):
    x = torch.complex(rand(1, 1, 8, 6), rand(1, 1, 8, 6))
    assert_is_traced(lambda backend: tvtorch.DictionaryTV(iterations=4, learn=True, backend=backend), x)


def test_a_step_in_parts_has_second_derivatives():
    x, curvatures = rand(1, 1, 161, 2).requires_grad_(), []
    for backend in ("auto", "torch"):
        image = tvtorch.TV(solver="admm", iterations=3, backend=backend)(x)
        (slope,) = torch.autograd.grad(image.square().sum(), x, create_graph=True)
        curvatures.append(torch.autograd.grad(slope.square().sum(), x)[0])
    close(*curvatures, 1e-9)
