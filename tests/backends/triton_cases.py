"""Checks that need Triton's interpreter, which must be switched on before Python starts. `test_triton.py` runs them.

With a GPU they run on it instead.
"""

import warnings

import pytest
import torch
from helpers import close
from torch.utils._python_dispatch import TorchDispatchMode

import tvtorch
from tvtorch import TGV, TV, HessianTV, HybridTV, Model, Regularizer
from tvtorch.backends.stencils.scheme import parse
from tvtorch.backends.stencils.stages import Field
from tvtorch.backends.triton import launch, source, trial
from tvtorch.operators import Blur, Differences, Gradient, Mask

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def stated(**options):
    parts = Regularizer(Differences({"xx": 1, "yy": 1}), "l1", 0.02), Regularizer(Gradient(), "l2", 0.03)
    return Model(*parts, **options)


def huber(**options):
    return Model(Regularizer(Gradient(), "huber"), **options)


def holes(shape):
    return Mask(torch.rand(shape[2:]) > 0.3)


# TV's tile keeps 46² pixels, and those of the others 24 rows and 24 or 56 columns.
CASES = {
    "one pixel": (TV, {}, (2, 1, 1, 1), None),
    "a tile less one": (TV, {"iterations": 11}, (1, 1, 45, 46), None),
    "a tile and one": (TV, {"iterations": 11}, (1, 1, 47, 47), None),
    "stopping": (TV, {"tol": 0.03, "iterations": 12}, (2, 2, 5, 7), None),
    "implicit": (TV, {"grad": "implicit"}, (1, 1, 5, 7), None),
    "bounds": (TV, {"bounds": (0.3, None), "norm": "anisotropic"}, (1, 1, 7, 25), None),
    "complex": (TV, {}, (1, 1, 5, 7), None),
    "hessian": (HessianTV, {"iterations": 3}, (1, 1, 25, 7), None),
    "hybrid": (HybridTV, {"boundary": "periodic", "iterations": 3}, (1, 1, 3, 25), None),
    "tgv": (TGV, {}, (1, 1, 7, 57), None),
    "coupled": (TV, {"channels": "coupled"}, (1, 3, 25, 5), None),
    "stated": (stated, {"iterations": 3}, (1, 1, 5, 9), None),
    "volume": (TV, {"spatial_dims": 3, "iterations": 2}, (1, 1, 3, 5, 9), None),
    "signal": (TV, {"spatial_dims": 1, "fidelity": "l1", "iterations": 1}, (1, 2, 129), None),
    "mask": (TV, {"fidelity": "huber", "iterations": 2}, (2, 1, 5, 25), holes),
    "counts": (TV, {"fidelity": "poisson", "background": 0.1, "iterations": 2}, (1, 1, 5, 7), None),
    "blur": (
        TV,
        {"fidelity": "poisson", "iterations": 2, "solver": "admm"},
        (2, 1, 5, 63),
        lambda shape: Blur(torch.rand(3, 2)),
    ),
    "splitting": (TGV, {"iterations": 1}, (1, 1, 5, 7), lambda shape: Blur(torch.rand(3, 2), "periodic")),
    "complex reweighted": (tvtorch.NonconvexTV, {"iterations": 1, "inner_iterations": 1}, (1, 1, 5, 7), None),
    "formula": (tvtorch.VeseOsher, {"iterations": 1}, (2, 2, 3, 7), None),
    "traced": (huber, {"iterations": 2}, (1, 1, 29, 31), None),
    "unknown border": (TV, {"iterations": 1}, (1, 1, 5, 9), lambda shape: Blur(torch.rand(3, 3))),
    "graph": (tvtorch.NonlocalTV, {"iterations": 2, "neighbors": 2, "search_size": 3}, (1, 1, 5, 7), None),
    "wavelets": (tvtorch.DictionaryTV, {"iterations": 2}, (1, 1, 4, 8), None),
    "softmax": (tvtorch.TVSoftmax, {"iterations": 2}, (2, 3, 3, 7), None),
    "reweighted": (tvtorch.NonconvexTV, {"iterations": 1, "inner_iterations": 2}, (1, 1, 5, 7), None),
}
# A kernel's own trial repeats the comparison below. These run one for each op and each kind of map.
WITH_TRIAL = ("one pixel", "stopping", "bounds", "blur", "splitting", "reweighted", "softmax")


@pytest.mark.sample(9)
@pytest.mark.parametrize("name", CASES)
def test_values_and_gradients_match_the_torch_path(name, monkeypatch):
    if name not in WITH_TRIAL:
        monkeypatch.setattr(trial, "trial_fallback", lambda *variant: None)
    kind, options, shape, operator = CASES[name]
    operator = operator and operator(shape)
    x = torch.rand(shape, dtype=torch.complex64 if "complex" in name else torch.float64, device=DEVICE)
    maps = {} if kind is stated else {"weight": 0.1 * torch.rand(shape[0], 1, *shape[2:], device=DEVICE).double()}
    inputs = [value.requires_grad_() for value in (x, *maps.values())]
    results = []
    for backend in ("triton", "torch"):
        solution = kind(backend=backend, **{"iterations": 5} | options).solve(x, operator, **maps)
        assert solution.backend == backend, solution.fallback
        gradients = torch.autograd.grad(solution.image.abs().sin().sum(), inputs)
        results.append([solution.image, solution.iterations, solution.state.variables[1], *gradients])
    torch.testing.assert_close(*results, **{"atol": 1e-5, "rtol": 1e-4} if "complex" in name else {})


def test_offsets_beyond_31_bits_reach_the_right_plane():
    # Only the pages that are touched take memory on the CPU.
    gap = 2**30 + 8
    memory = torch.empty(2 * gap + 64, device=DEVICE)
    data = memory.as_strided((3, 1, 4, 5), (gap, 20, 5, 1)).copy_(torch.rand(3, 1, 4, 5))
    scheme = parse(f"(True, 2, 1, 1, (({Gradient().stencil.text}, True, 1),))")
    table = torch.tensor([[[0.0, 1.0, 0.1, 1.0]]], device=DEVICE)
    runner = launch.Launcher(scheme, data, table, torch.ones(3, dtype=torch.int64, device=DEVICE))
    state = {name: torch.zeros(3, size, 4, 5, device=DEVICE) for name, size in ((Field.PRIMAL, 1), (4, 2), (5, 2))}
    fields = {Field.DATA: data, Field.RADIUS: torch.zeros(3, 1, 1, 1, device=DEVICE), **state}
    runner.launch("run", fields, range(1))
    assert torch.equal(state[Field.PRIMAL], data)


@pytest.mark.sample(1)
@pytest.mark.parametrize(
    "fault",
    [
        ("tl.rsqrt(", "1.1 * tl.rsqrt("),
        ("tl.gather(", "tl.no_such_thing("),
        ("plane * plane_in_1", "0"),
        ("+= tl.where(is_own", "-= tl.where(is_own"),
    ],
)
def test_a_wrong_or_broken_kernel_falls_back_with_one_warning(monkeypatch, fault):
    monkeypatch.setattr(launch, "source", lambda variant: source.source(variant).replace(*fault))
    monkeypatch.setattr(launch, "function", launch.function.__wrapped__)
    x, options = torch.rand(6, 7, device=DEVICE), {"spacing": 1 + len(fault[1]) / 100, "iterations": 4}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solutions = [TV(backend="triton", **options).solve(x) for _ in range(2)]
    assert len(caught) == 1 and "torch path" in str(caught[0].message)
    assert solutions[1].backend == "torch" and "Triton" in solutions[1].fallback
    close(solutions[1].image, TV(backend="torch", **options)(x), 0)


def test_a_lack_of_memory_is_not_held_against_a_kernel(monkeypatch):
    def exhausted(variant):
        raise torch.OutOfMemoryError

    layer, x = TV(backend="triton", spacing=1.7, iterations=2), torch.rand(6, 7, device=DEVICE)
    with monkeypatch.context() as patch, pytest.raises(torch.OutOfMemoryError):
        patch.setattr(launch, "function", exhausted)
        layer(x)
    assert layer.solve(x).backend == "triton"


class Launches(TorchDispatchMode):
    """Counts kernels: Triton's, and torch's inside and outside the custom ops."""

    count = 0

    def __getitem__(self, grid):
        self.count += 1
        return lambda *arguments, **options: None

    def __torch_dispatch__(self, op, types, arguments=(), keywords=None):
        if op.namespace == "tvtorch":
            from tvtorch.backends.triton import jobs

            with self:
                return getattr(jobs, op.__name__.split(".")[0])(*arguments)
        self.count += not op.is_view and "empty" not in op.__name__
        return op(*arguments, **(keywords or {}))


def test_a_default_call_takes_few_launches(monkeypatch):
    from tvtorch.backends import dispatch

    counter = Launches()
    monkeypatch.setattr(launch, "function", lambda variant: counter)
    monkeypatch.setattr(trial, "trial_fallback", lambda *variant: None)
    # Like a GPU, the meta device has no values to look at.
    monkeypatch.setattr(dispatch, "tensor_fallback", lambda *given: None)
    layer, x = TV(learn=True).to("meta"), torch.empty(4, 3, 256, 256, device="meta", requires_grad=True)
    with counter:
        output = layer(x)
        forward = counter.count
        output.backward(torch.empty_like(output))
    assert forward <= 60 and counter.count <= 200, (forward, counter.count)


def test_the_adjoint_run_agrees_with_that_of_the_cpu():
    x, results = torch.rand(2, 1, 4, 5, dtype=torch.float64, device="cpu"), []
    for device, backend in ((DEVICE, "triton"), ("cpu", "auto")):
        inputs = [value.to(device).requires_grad_() for value in (x.clone(), x.new_tensor([0.002, 0.05]))]
        image = TV(tol=0.02, iterations=12, grad="implicit", backend=backend)(inputs[0], weight=inputs[1])
        results.append([value.cpu() for value in (image, *torch.autograd.grad(image.sin().sum(), inputs))])
    torch.testing.assert_close(*results)
