"""Corners of the layers' contract, in which a result or a gradient could be wrong without an error."""

import copy
import inspect
import pickle
import warnings

import pytest
import torch
from helpers import LAYERS, ROOT, close, needs_recent_torch, noisy, photo, python, rand, rms
from torch import nn

import tvtorch
from tvtorch import TV, Denoiser, Model, Prior
from tvtorch import operators as ops
from tvtorch.learning import fit
from tvtorch.metrics import psnr

BLUR = ops.Blur(ops.gaussian_kernel(1.0), "reflect")


def gradients(module, x, *arguments):
    x = x.clone().requires_grad_()
    output = module(x, *arguments)
    probe = torch.randn(output.shape, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    return torch.autograd.grad((output * probe).sum(), [x, *module.parameters()])


@pytest.mark.sample(1)
@needs_recent_torch
@pytest.mark.parametrize(("name", "learn"), [("TV", True), ("TV", False), ("TGV", True)])
def test_an_exported_loop_has_the_layers_gradients(name, learn):
    layer, x = getattr(tvtorch, name)(learn=learn, iterations=6), torch.rand(1, 1, 8, 8)
    program = torch.export.export(layer, (x,))
    assert "while_loop" in str(program.graph)
    torch.testing.assert_close(gradients(program.module(), x), gradients(layer, x), atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("depth", [8, 16])
def test_a_robust_smooth_model_has_a_gradient_of_the_probes_size(depth):
    layer = tvtorch.GeneralizedTV(0.4, fidelity="l1", norm="anisotropic", iterations=depth)
    assert gradients(layer, torch.rand(1, 1, 12, 12))[0].norm() < 30


@pytest.mark.parametrize("shape", [(2, 1, 1), (1, 2, 1, 1), (2, 1, 1, 1), (1, 1, 6, 7), (2, 2, 6, 7)])
def test_a_layer_as_a_prior_takes_its_strength_per_channel_or_pixel(shape):
    x, strength = rand(2, 2, 6, 7), 0.2 * rand(*shape)
    model = Model(Prior(TV(1.0, iterations=300), strength), iterations=40)
    close(model(x), TV(strength, iterations=600)(x), 1e-3)


def test_a_prior_that_has_one_weight_per_sample_refuses_a_map():
    with pytest.raises(ValueError, match="strength has shape"):
        Model(Prior(tvtorch.Restorer(), rand(1, 1, 6, 7)))(rand(1, 1, 6, 7))


@pytest.mark.parametrize("scale", [1, 255])
def test_a_denoiser_as_a_prior_deblurs_at_the_noise_of_the_data(scale):
    clean = photo(size=48)
    y = noisy(BLUR(clean), 0.02)
    assert psnr(Model(Prior(Denoiser()), iterations=15)(scale * y, BLUR) / scale, clean) > psnr(y, clean) + 1.5


def test_a_prior_runs_under_the_callers_autocast():
    network, seen = nn.Conv2d(1, 1, 1), []
    network.register_forward_hook(lambda module, inputs, output: seen.append(output.dtype))
    model, x = Model(Prior(network), iterations=1), torch.rand(1, 1, 4, 4)
    with torch.autocast("cpu", torch.bfloat16):
        assert model(x).dtype == model.solve(x).image.dtype == torch.float32
    model(x)
    assert seen == [torch.bfloat16, torch.bfloat16, torch.float32]


@pytest.mark.thorough
def test_sure_under_a_blur_finds_nearly_the_weight_that_the_truth_does():
    clean = torch.cat([photo(top=top, size=32) for top in (100, 140, 180, 220)])
    y, scores = noisy(BLUR(clean), 0.05), []
    for data, options in ((y, {"loss": "sure", "sigma": 0.05}), ((y, clean), {})):
        layer = TV(0.1, learn=True, iterations=20)
        fit(layer, data, arguments={"operator": BLUR}, steps=30, lr=0.2, progress=False, **options)
        scores.append(psnr(layer(y, BLUR), clean).mean())
    assert scores[0] > scores[1] - 0.3 > psnr(TV(0.1, iterations=20)(y, BLUR), clean).mean()


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::tvtorch.ConvergenceWarning")
def test_a_long_run_to_a_tolerance_keeps_only_checkpoints():
    x, kept = rand(1, 1, 8, 8).requires_grad_(), []

    def saved_bytes(**options):
        kept.clear()
        with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t.nbytes) or t, lambda t: t):
            output = TV(0.01, solver="admm", iterations=800, **options)(x, BLUR)
        return sum(kept), torch.autograd.grad(output.square().sum(), x)[0]

    (open_ended, found), (fixed, expected) = saved_bytes(tol=0.0), saved_bytes()
    assert open_ended < fixed / 3
    close(found, expected)


@pytest.mark.parametrize("name", ["TV", "TGV", "HalfQuadratic"])
def test_an_implicit_gradient_warns_before_convergence(name):
    x, kind = noisy(photo(size=24), 0.1).requires_grad_(), getattr(tvtorch, name)
    with pytest.warns(tvtorch.ConvergenceWarning, match="grad='unroll'"):
        kind(grad="implicit", iterations=2)(x)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        kind(grad="implicit", iterations=2)(x.detach())
        kind(grad="implicit", iterations=600 if name != "HalfQuadratic" else 100)(x)


@pytest.mark.sample(1)
@pytest.mark.parametrize(
    ("name", "options"),
    [("MeyerTV", {"output": "cartoon"}), ("VeseOsher", {"output": "cartoon"}), ("NonconvexHybridTV", {})],
)
def test_single_precision_gradients_are_those_of_double(name, options):
    layer = getattr(tvtorch, name)(learn=True, iterations=60 if options else 3, **options)
    x = noisy(photo(top=60, left=180, size=96), 0.1)
    single, double = gradients(layer, x), gradients(layer.double(), x.double())
    assert (single[0] - double[0]).norm() < 0.01 * double[0].norm()


def test_checkpoints_move_running_statistics_once():
    network, x = nn.Sequential(nn.Conv2d(1, 1, 1), nn.BatchNorm2d(1)), torch.rand(2, 1, 4, 4)
    models = [Model(Prior(copy.deepcopy(network)), iterations=5, grad=grad) for grad in ("unroll", "checkpoint")]
    for model in models:
        loss = model(x).square().sum()
        loss.backward(retain_graph=True)
        loss.backward()
    torch.testing.assert_close(*(model.state_dict() for model in models))
    torch.testing.assert_close(*([value.grad for value in model.parameters()] for model in models))


@pytest.mark.parametrize("name", ["weight", "data_weight"])
def test_a_list_of_tensors_keeps_its_gradients(name):
    x, values = rand(2, 1, 6, 7), torch.tensor([0.1, 0.2], dtype=torch.float64, requires_grad=True)
    found, expected = (TV(iterations=3)(x, **{name: given}).square().sum() for given in (list(values), values))
    torch.testing.assert_close(torch.autograd.grad(found, values), torch.autograd.grad(expected, values))
    with pytest.raises(ValueError, match="per call"):
        TV(**{name: list(values)})


def test_a_bound_that_is_a_parameter_is_registered_and_older_state_dicts_load():
    layer = TV(0.0, bounds=(nn.Parameter(torch.tensor(0.5)), None), iterations=3)
    ((name, low),) = layer.named_parameters()
    x = torch.tensor([[0.0, 0.2], [0.7, 1.0]])
    layer(x).sum().backward()
    close(low.grad, 2.0, 1e-4)
    close(torch.func.functional_call(layer, {name: torch.tensor(0.8)}, x), x.clamp(min=0.8), 1e-5)
    layer.load_state_dict(TV(0.0).state_dict())
    layer.bounds = None
    assert not list(layer.parameters())


CANDIDATES = (-1, 0, 2, 3, 0.5, None, True, "l1", "poisson", "implicit", "split-bregman", "shrinkage", "nothing")


@pytest.mark.sample(12)
@pytest.mark.parametrize("name", LAYERS)
def test_assignment_is_checked_as_construction_is(name):
    kind = getattr(tvtorch, name)
    layer = kind()
    for key, option in kind.described_options.items():
        if key in layer.parameter_slots() or option.check is None or key in ("potential", "dictionary"):
            continue
        for value in (value for value in CANDIDATES if value != getattr(layer, key, None)):
            other, before = copy.copy(layer), repr(layer)
            try:
                built = kind(**{key: value})
            except (ValueError, TypeError):
                with pytest.raises((ValueError, TypeError, AttributeError)):
                    setattr(other, key, value)
                assert repr(other) == before
                continue
            try:
                setattr(other, key, value)
            except AttributeError as error:
                assert "build a new layer" in str(error)
            else:
                assert getattr(other, key) == getattr(built, key) or value is None


def test_assignment_derives_what_construction_does():
    layer, x = tvtorch.ConstrainedTV(iterations=2), torch.rand(1, 1, 5, 6)
    layer.solver = "augmented-lagrangian"
    assert torch.equal(layer(x), tvtorch.ConstrainedTV(solver="augmented-lagrangian", iterations=2)(x))
    (layer := TV()).solver = "split-bregman"
    assert repr(layer) == "TV(weight=0.08, solver='admm')"
    with pytest.raises(ValueError, match="penalty"):
        TV(solver="fista").penalty = 2.0


def test_a_layer_stored_without_an_option_gets_its_default():
    layer = tvtorch.NonlocalTV()
    del layer.prefilter, layer.bounds
    assert (pickle.loads(pickle.dumps(layer)).prefilter, copy.deepcopy(layer).bounds) == (0.0, None)


def test_a_subclass_may_set_the_growth_of_the_penalty():
    class Current(TV):
        penalty_growth = 12

    x = rand(6, 7)
    assert not torch.equal(*(kind(solver="admm", iterations=25)(x) for kind in (Current, TV)))
    assert "solver" in inspect.signature(Current).parameters


@pytest.mark.thorough
def test_a_type_checker_sees_the_real_arguments(tmp_path):
    lines = [
        "TV(0.1, iterations=3, boundary='periodic')",
        "TV(itertions=3)",
        "TGV(grad='implict')",
        "L0Smoothing(bounds=None)",
    ]
    (tmp_path / "use.py").write_text("import tvtorch\n" + "".join(f"tvtorch.{line}\n" for line in lines))
    # Reading torch's own annotations would take most of a minute.
    options = ["--no-site-packages", "--ignore-missing-imports", f"--cache-dir={tmp_path}", tmp_path / "use.py"]
    report = python("-c", "import sys, mypy.api; print(mypy.api.run(sys.argv[1:])[0])", *options, cwd=ROOT)
    assert [line.split(":")[1] for line in report.splitlines() if "use.py" in line and ": error:" in line] == [
        "3",
        "4",
        "5",
    ]


@pytest.mark.parametrize("learn", [False, True])
def test_a_change_to_a_view_of_a_parameter_counts(learn):
    layer = TV(torch.full((1, 2, 1, 1), 0.1), learn=learn)
    layer.weight[:, 1].fill_(0.4)
    close(layer.weight.flatten(), [0.1, 0.4], 1e-6)
    layer.weight.view(-1).unbind()[0].mul_(2)
    close(layer.weight.flatten(), [0.2, 0.4], 1e-6)
    layer.weight[:, 1].clone().zero_()
    torch.mul(layer.weight.detach(), 2, out=layer.weight.data)
    close(layer.weight.flatten(), [0.4, 0.8], 1e-6)


@pytest.mark.sample(1)
@needs_recent_torch
@pytest.mark.filterwarnings("ignore::tvtorch.ConvergenceWarning")
@pytest.mark.parametrize("operator", [None, BLUR])
def test_a_tolerance_and_a_solution_compile_as_one_graph(operator):
    layer, x = TV(tol=1e-2, iterations=3), torch.rand(1, 1, 8, 8)

    def solve(x):
        solution = layer.solve(x, operator)
        return solution.image, solution.residual

    torch.testing.assert_close(torch.compile(solve, fullgraph=True, backend="eager")(x), solve(x))


def test_a_functions_norm_is_found_once_until_it_changes():
    calls, gain, y = [], [2.0], rand(1, 1, 6, 7)

    def function(x):
        calls.append(1)
        return gain[0] * x

    def counted(operator):
        calls.clear()
        return TV(iterations=8)(y, operator), len(calls)

    operator = ops.FunctionOperator(function, adjoint=function)
    (first, many), (second, few) = counted(operator), counted(operator)
    assert torch.equal(first, second) and many < 100 and few < 30
    gain[0] = 5.0
    assert torch.equal(counted(operator)[0], counted(ops.FunctionOperator(function, adjoint=function))[0])
    given, fewest = counted(ops.FunctionOperator(function, adjoint=function, norm=5.0))
    assert fewest < 30 and rms(given, counted(operator)[0]) < 0.01
