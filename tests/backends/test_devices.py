"""What other devices get: few calls, no waiting for the host, no TF32 and, where there is none, no float64."""

import pytest
import torch
from benchmarks.problems import kept_for_backward
from helpers import close, colour_photo, needs_recent_torch, noisy, photo, rand, rms
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from watching import watched

import tvtorch
from tvtorch import TV
from tvtorch import operators as ops
from tvtorch._utils import devices
from tvtorch.engine import loop
from tvtorch.prox.low_rank import gram
from tvtorch.prox.newton_schulz import clipping_by_products
from tvtorch.restore.measure import layouts
from tvtorch.restore.plans import series


def short(name, **options):
    if name == "NonlocalTV":
        options |= {"search_size": 3, "neighbors": 2, "patch_size": 3}
    layer = getattr(tvtorch, name)(**{"iterations": 1} | options)
    if hasattr(layer, "inner_iterations"):
        layer.inner_iterations = 1
    return layer


@pytest.mark.sample(6)
@pytest.mark.parametrize("device", ["cpu", "meta"])
@pytest.mark.parametrize("with_gradients", [False, True])
@pytest.mark.parametrize(
    ("name", "operator", "most"), [("TV", None, 20), ("TGV", None, 60), ("TV", ops.Blur(rand(5, 5)), 45)]
)
def test_a_step_takes_few_calls(device, with_gradients, name, operator, most):
    x = torch.rand(1, 1, 50, 50, device=device, requires_grad=with_gradients)
    options = {"backend": "torch", "solver": "auto" if operator is None else "admm"}
    calls = [watched(short(name, iterations=n, **options).to(device), x, operator)["calls"] for n in (10, 20)]
    assert calls[1] - calls[0] <= 10 * most


@pytest.mark.parametrize(
    "operator",
    [
        ops.Matrix(rand(30, 64), (8, 8)),
        ops.FourierSampling(rand(8, 8) > 0.5),
        ops.Wavelets("db2", 1),
        ops.Multiply(rand(8, 8)),
        2 * ops.Blur(rand(3, 3), "unknown"),
    ],
    ids=repr,
)
@needs_recent_torch
def test_an_operator_on_the_host_is_copied_once_at_most(operator):
    y = operator(torch.rand(1, 1, 8, 8))
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        counts = watched(TV(iterations=2), torch.empty(y.shape, dtype=y.dtype, device="cuda"), operator)
    assert counts["waits"] == 0 and counts["copies"] <= 1


@needs_recent_torch
def test_cuda_graphs_are_told_what_they_cannot_capture(monkeypatch):
    unsafe = torch.Tag.cudagraph_unsafe
    assert (
        unsafe in torch.ops.tvtorch.primal_dual_checked.default.tags
        and unsafe not in torch.ops.tvtorch.resume.default.tags
    )
    monkeypatch.setattr(devices, "is_capturing", lambda: True)
    blur, layer = ops.Blur(rand(3, 3)), TV(iterations=1)
    with FakeTensorMode(allow_non_fake_inputs=True), pytest.raises(RuntimeError, match=r"\.to\(device\)"):
        layer(torch.empty(1, 1, 8, 8, device="cuda"), blur)


def test_generalized_tv_is_cheap_off_the_cpu_and_reaches_the_same_image():
    assert watched(tvtorch.GeneralizedTV(iterations=2), torch.empty(64, 64, device="meta"))["calls"] < 2000
    f = noisy(photo(size=24), 0.1)
    assert rms(tvtorch.GeneralizedTV(solver="admm")(f), tvtorch.GeneralizedTV()(f)) < 1e-5


@pytest.mark.parametrize("threshold", [0.0, 0.01, 1.5, 1e3])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_products_clip_singular_values_as_the_svd_does(threshold, dtype):
    matrix = rand(2, 16, 2) @ rand(2, 2, 90) + 0.3 * rand(2, 16, 90)
    left, values, right = torch.linalg.svd(matrix, full_matrices=False)
    share = clipping_by_products(gram(matrix).to(dtype), torch.full((2, 1), threshold, dtype=dtype))
    close(
        share.double() @ matrix,
        left * values.clamp(max=threshold)[:, None] @ right,
        1e-9 if dtype == torch.float64 else 1e-3,
    )


class TensorFloat(TorchDispatchMode):
    """Rounds the factors of single-precision products and convolutions to ten bits."""

    def __torch_dispatch__(self, op, types, arguments=(), keywords=None):
        def rounded(x):
            return (
                (x.contiguous().view(torch.int32) & -(1 << 13)).view(x.dtype)
                if getattr(x, "dtype", 0) == torch.float32
                else x
            )

        is_product = op.__name__.split(".")[0] in ("mm", "bmm", "addmm", "convolution", "convolution_backward")
        return op(*map(rounded, arguments) if is_product else arguments, **(keywords or {}))


@pytest.mark.parametrize("name", ["FilterBankTV", "DictionaryTV", "LowPatchRank", "InfConvTV"])
def test_tf32_does_not_reach_the_solvers(name, request):
    layer, x = short(name, iterations=5), noisy(photo(size=16), 0.1).requires_grad_()
    exact = layer(x), *torch.autograd.grad(layer(x).square().sum(), x)
    request.addfinalizer(lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", False))
    torch.backends.cuda.matmul.allow_tf32 = True
    with TensorFloat():
        found = layer(x), *torch.autograd.grad(layer(x).square().sum(), x)
    torch.testing.assert_close(found, exact, atol=2e-5, rtol=0)


def test_tf32_costs_the_restorer_nothing_on_an_offset():
    layer, x = tvtorch.Restorer(0.05, iterations=2), noisy(colour_photo(size=32), 0.05)
    with TensorFloat():
        assert rms(layer(x + 1000) - 1000, tvtorch.Restorer(0.05, iterations=2)(x)) < 1e-3


@pytest.mark.parametrize("layer", [tvtorch.ChanVese(), tvtorch.LowPatchRank(patch_size=2, group=3, iterations=1)])
@needs_recent_torch
def test_a_layer_on_a_gpu_never_claims_the_cpu_kernels(layer):
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        assert layer.solve(torch.empty(1, 1, 9, 8, device="cuda")).backend != "cpu"


def test_a_kernel_stays_on_the_device_of_its_width():
    width = torch.ones((), device="meta")
    with torch.device("cpu"):
        assert ops.gaussian_kernel(width, 5).is_meta


@pytest.mark.sample(1)
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_large_run_checkpoints_by_itself(monkeypatch, backend):
    layer, blur, x = TV(0.01, learn=True, iterations=25, backend=backend), ops.Blur(rand(3, 3)), rand(2, 1, 12, 12)
    found = []
    for largest in (1 << 30, 1 << 10):
        monkeypatch.setattr(loop, "_LARGEST_UNROLLED", largest)
        gradients = torch.autograd.grad(layer(x.requires_grad_(), blur).square().sum(), [x, *layer.parameters()])
        found.append((gradients, kept_for_backward(lambda x: layer(x, blur), x)))
    torch.testing.assert_close(found[0][0], found[1][0])
    assert found[1][1] < found[0][1] / 2


def test_what_looks_at_a_picture_on_its_device_needs_no_double_precision(monkeypatch):
    class NoDoubles(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, arguments=(), keywords=None):
            result = op(*arguments, **(keywords or {}))
            assert all(getattr(x, "dtype", None) != torch.float64 for x in tree_leaves(result)), op
            return result

    monkeypatch.setattr(devices, "_WITHOUT_DOUBLE", ("cpu",))
    x, frames = noisy(photo(), 0.05), noisy(photo(size=24).expand(1, 6, -1, -1), 0.1)[0]
    with NoDoubles():
        assert layouts.mosaic_period(x) is None
        assert not series.noise_levels(frames, torch.full((6,), 0.1))[1].any()


@needs_recent_torch
def test_a_colour_restorer_uploads_nothing_in_a_stage():
    layers = [short("Restorer", iterations=stages) for stages in (1, 2)]
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        x = torch.empty(1, 3, 9, 8, device="cuda")
        copies = [watched(layer, x)["copies"] for layer in layers]
    assert copies[0] == copies[1]
