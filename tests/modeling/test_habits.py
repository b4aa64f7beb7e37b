"""Things that people do with any torch module, done with every layer, `Model` and `Denoiser`."""

import copy
import io
import pickle

import deepinv
import numpy as np
import pytest
import torch
from helpers import LAYERS, ROOT, close, needs_recent_torch, noisy, photo, python, rand, rms
from skimage import data, img_as_float
from skimage.metrics import structural_similarity
from skimage.restoration import denoise_tv_chambolle
from torch import nn
from torch.utils.checkpoint import checkpoint
from torchvision.models.feature_extraction import create_feature_extractor

import tvtorch
from tvtorch import TV, Denoiser, Regularizer
from tvtorch import operators as ops
from tvtorch.learning import TVBlock
from tvtorch.metrics import ssim


def build(name, **options):
    parts = [Regularizer(ops.Gradient(), "l2", 0.05)] * (name == "Model")
    layer = getattr(tvtorch, name)(*parts, iterations=2, **options)
    if hasattr(layer, "inner_iterations") and name != "GeneralizedTV":
        layer.inner_iterations = 2
    return layer


every_layer = pytest.mark.parametrize("name", [*LAYERS, "Model"])


def restored(layer, x):
    return layer.minimised(layer.solve(x))


@pytest.mark.sample(12)
@every_layer
def test_a_value_set_in_any_way_is_applied(name):
    x, layer = rand(1, 1, 6, 7), build(name, learn=True).double()
    key = next(iter(layer.parameter_slots()))
    value = 0.95 * getattr(layer, key).item()
    expected = layer.minimised(layer.solve(x, **{key: value}))
    for change in (
        lambda other: setattr(other, key, value),
        lambda other: nn.init.constant_(getattr(other, key), value),
        lambda other: getattr(other, key).data.fill_(value),
        lambda other: setattr(other, key, 0.95 * getattr(other, key)),
    ):
        change(other := copy.deepcopy(layer))
        close(restored(other, x), expected)
        assert other.parameter_slots()[key].is_learned


@every_layer
def test_an_option_set_later_is_applied_or_refused(name):
    x = rand(1, 2, 6, 7)
    options = {"boundary": "periodic", "spacing": 2.0, "norm": "anisotropic", "channels": "coupled", "order": 2}
    for key, value in (options | {"fidelity": "huber", "background": 0.1, "patch_size": 3, "learn": True}).items():
        try:
            # On the torch path, or each option would compile a kernel of its own.
            built = build(name, backend="torch", **{key: value})
            setattr(layer := build(name, backend="torch"), key, value)
        except (AttributeError, ValueError, TypeError) as error:
            assert key in str(error)
        else:
            close(restored(layer, x), restored(built, x))


def test_a_value_with_a_history_is_refused_but_one_read_from_a_layer_is_copied():
    with pytest.raises(ValueError, match="per call"):
        TV(0.1 * torch.zeros((), requires_grad=True).exp())
    layer = TV(0.2, learn=True)
    close(TV(layer.weight).weight, 0.2, 1e-7)
    assert type(pickle.loads(pickle.dumps(layer.weight.detach()))) is type(layer.weight + 1) is torch.Tensor
    with pytest.raises(AttributeError, match="build a new one"):
        Denoiser().iterations = 3


@pytest.mark.parametrize(
    "make",
    [
        *[lambda name=name: build(name, learn=True) for name in (*LAYERS, "Model")],
        lambda: TVBlock(1),
        lambda: Denoiser("learned"),
    ],
)
def test_a_module_built_on_meta_comes_to_life(make):
    with torch.device("meta"):
        module = make()
    assert all(value.is_meta for value in module.state_dict().values())
    for value in module.to_empty(device="cpu").state_dict().values():
        value.fill_(7)
    module.reset_parameters()
    torch.testing.assert_close(module.state_dict(), make().state_dict())


@pytest.mark.sample(8)
@every_layer
def test_a_layer_works_in_a_checkpoint_in_torch_fx_and_channels_last(name):
    net = nn.Sequential(build(name), nn.Tanh())
    x = rand(2, 2, 6, 7).contiguous(memory_format=torch.channels_last).requires_grad_()
    outputs = net(x), checkpoint(net, x, use_reentrant=False), create_feature_extractor(net, ["1"])(x)["1"]
    assert outputs[0].is_contiguous(memory_format=torch.channels_last)
    first, *others = (torch.autograd.grad(output.square().sum(), x)[0] for output in outputs)
    torch.testing.assert_close(others, [first, first])


@pytest.mark.sample(12)
@pytest.mark.parametrize("name", [*LAYERS, "Model"])
def test_second_derivatives_match_finite_differences(name):
    layer, x, direction = (
        build(name, **{"patch_size": 2} if name == "LowPatchRank" else {}),
        rand(1, 1, 6, 6),
        rand(1, 1, 6, 6),
    )

    def slope(x):
        return torch.autograd.grad(layer(x.requires_grad_()).sin().sum(), x, create_graph=True)[0]

    (found,) = torch.autograd.grad(slope(x), x, direction)
    expected = (slope(x.detach() + 1e-7 * direction) - slope(x.detach() - 1e-7 * direction)) / 2e-7
    torch.testing.assert_close(found, expected, atol=2e-3, rtol=2e-3)


def test_forward_mode_passes_through_low_patch_rank():
    layer, x, direction = tvtorch.LowPatchRank(patch_size=2, iterations=3), rand(6, 6), rand(6, 6)
    expected = (layer(x + 1e-7 * direction) - layer(x - 1e-7 * direction)) / 2e-7
    close(torch.func.jvp(layer, (x,), (direction,))[1], expected, 1e-5)


class Deblurring(nn.Module):
    def __init__(self, kernel):
        super().__init__()
        self.operator, self.layer = ops.Mask(torch.ones(6, 7)) @ ops.Blur(kernel), TV(iterations=2)

    def forward(self, x):
        return self.layer(x, self.operator)


def test_an_operator_is_a_submodule_whose_parameters_a_strict_load_asks_for():
    net, fixed = Deblurring(nn.Parameter(torch.rand(3, 3))), Deblurring(torch.rand(3, 3))
    net.double()(rand(6, 7)).sum().backward()
    assert [(key, value.grad.dtype) for key, value in net.named_parameters()] == [
        ("operator.inner.kernel", torch.float64)
    ]
    assert net.operator.outer.known.dtype == torch.float64 and not any("operator" in key for key in fixed.state_dict())
    with pytest.raises(RuntimeError, match="Missing key.*operator.inner.kernel"):
        net.load_state_dict(fixed.state_dict())
    net.load_state_dict(fixed.state_dict(), strict=False)
    torch.save(net, file := io.BytesIO())
    close(torch.load(io.BytesIO(file.getvalue()), weights_only=False).operator.inner.kernel, net.operator.inner.kernel)


def test_an_operator_written_for_plain_objects_still_works():
    class Scaling(ops.Operator):
        def __init__(self):
            self.gain = nn.Parameter(torch.tensor(2.0))

        def __call__(self, x):
            return self.gain * x

        adjoint = __call__

    x = rand(6, 7)
    close(TV(0.4, iterations=400)(2 * x, Scaling()), TV(0.1, iterations=900)(x), 1e-3)


def test_a_weight_for_each_channel_needs_no_batch_axis():
    x, weight = rand(2, 3, 6, 7), rand(3, 1, 1)
    close(TV(weight)(x), TV(weight[None])(x))


@pytest.mark.parametrize(("scale", "offset", "data_range"), [(255, 0, 255), (1e-3, 0, 1e-3), (1, 1000, 1.0)])
def test_ssim_has_scikit_images_values(scale, offset, data_range):
    a, b = (scale * x[0, 0] + offset for x in (photo(), noisy(photo(), 0.1)))
    options = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": data_range}
    close(ssim(a, b, data_range), [structural_similarity(a.double().numpy(), b.double().numpy(), **options)], 1e-5)
    close(ssim(a, a, data_range), [1.0], 1e-6)


def test_a_layer_in_double_precision_takes_physics_in_single():
    kernel, layer = ops.gaussian_kernel(0.6), tvtorch.GeneralizedTV(iterations=6)
    physics, y = deepinv.physics.Blur(kernel[None, None], padding="circular"), torch.rand(1, 1, 8, 8)
    assert rms(layer(y, physics), layer(y, ops.Blur(kernel, "periodic"))) < 1e-3


def test_arrays_follow_scikit_image():
    picture = data.astronaut()[100:124, 200:220]
    expected = denoise_tv_chambolle(picture, 0.1, eps=0, max_num_iter=3000, channel_axis=-1)
    found = tvtorch.denoise(picture, "tv", weight=0.1, channel_axis=-1, channels="independent")
    assert found.dtype == np.float64 and rms(found, expected) < 1e-3
    for dtype in ("int8", ">u2", "bool", "float32"):
        volume = (picture[::-4, ::4] // 2).astype(dtype)
        unchanged = tvtorch.denoise(volume, weight=0)
        assert unchanged.dtype == img_as_float(volume).dtype and rms(unchanged, img_as_float(volume).copy()) < 1e-7
    grey = noisy(photo(), 0.1)[0, 0]
    assert rms(tvtorch.denoise(grey.numpy()), Denoiser(tvtorch.Restorer())(grey)) < 1e-6


FORK = """
import tvtorch
import os, signal, torch
torch.set_num_threads(2)
torch.rand(2000, 2000).exp()
x = torch.rand(2, 1, 300, 300)
if not (child := os.fork()):
    signal.alarm(60)
    os._exit(int(tvtorch.TV(iterations=3)(x).shape != x.shape))
print(os.waitpid(child, 0)[1])
"""
WITHOUT_NUMBA = """
import sys, warnings, torch
sys.modules["numba"] = None
import tvtorch
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    x, blur = torch.rand(100, 100), tvtorch.operators.Blur(torch.rand(3, 3))
    runs = [tvtorch.TV(iterations=2).solve(x, blur), tvtorch.NonlocalTV(iterations=2).solve(x)]
print(len(caught), *[run.backend for run in runs])
"""
SHARDED = """
import sys, torch, tvtorch
from torch.distributed.fsdp import fully_shard
torch.distributed.init_process_group("gloo", store=torch.distributed.HashStore(), rank=0, world_size=1)
def build():
    torch.manual_seed(0)
    layers = [getattr(tvtorch, name)(learn=True, iterations=1) for name in sys.argv[1:]]
    return torch.nn.Sequential(torch.nn.Conv2d(1, 2, 1), tvtorch.learning.TVBlock(2), *layers)
plain, x = build(), torch.rand(2, 1, 8, 8)
mesh = torch.distributed.device_mesh.init_device_mesh("cpu", (1,))
nets = [plain, fully_shard(build(), mesh=mesh), torch.nn.parallel.DistributedDataParallel(build())]
for net in nets:
    optimizer = torch.optim.SGD(net.parameters(), 1e-3)
    for _ in range(2):
        net(x).square().sum().backward()
        optimizer.step()
    assert "TVBlock" in repr(net) and torch.allclose(net(x), plain(x), atol=1e-4)
whole = {key: getattr(value, "full_tensor", value.clone)() for key, value in nets[1].state_dict().items()}
build().load_state_dict(whole)
"""


@pytest.mark.thorough
def test_a_forked_process_does_not_hang():
    assert python("-c", FORK).strip() == "0"


@pytest.mark.thorough
def test_without_numba_everything_runs_with_one_warning():
    assert python("-c", WITHOUT_NUMBA).split() == ["1", "torch", "torch"]


@pytest.mark.thorough
@needs_recent_torch
def test_layers_train_sharded_and_in_parallel():
    python("-c", SHARDED, *LAYERS, cwd=ROOT, env={"GLOO_SOCKET_IFNAME": "lo"})
