"""The default solver of inverse problems, against ADMM, its torch path and finite differences."""

import pytest
import torch
from helpers import blocks, close, noisy, photo, rand, rms
from skimage import data

import tvtorch
from tvtorch import TGV, TV
from tvtorch import operators as ops
from tvtorch.operators.spectral import Basis

torch.manual_seed(0)
EVEN, UNEVEN = ops.gaussian_kernel(0.7).double(), rand(3, 4) / 6
OPERATORS = {
    "cosine": ops.Blur(EVEN, "reflect"),
    "linearised": ops.Blur(UNEVEN, "reflect"),
    "periodic": ops.Blur(UNEVEN, "periodic"),
    "unknown": ops.Blur(UNEVEN, "unknown"),
    "holes": ops.Mask(rand(10, 12) > 0.3) @ ops.Blur(EVEN, "reflect"),
    "blocks": ops.Downsample(2),
    "function": lambda x: x + 0.5 * x.roll(1, -1),
}
MODELS = {
    "TV": lambda **options: TV(0.02, **options),
    "TGV": lambda **options: TGV(0.02, **options),
    "counts": lambda **options: TV(0.05, fidelity="poisson", **options),
    "bounded": lambda **options: TV(0.02, channels="coupled", bounds=(0.3, 0.7), **options),
}
CASES = [("TV", name) for name in OPERATORS] + [("TGV", "unknown"), ("counts", "cosine"), ("bounded", "periodic")]
every_case = pytest.mark.parametrize(("model", "name"), CASES)


def measured(name, channels=1):
    return OPERATORS[name](blocks(10, 12, channels, 0.05)).abs()


@pytest.mark.sample(3)
@every_case
def test_it_ends_where_admm_does(model, name):
    y = measured(name, 2)
    found, expected = (
        MODELS[model](**o).solve(y, OPERATORS[name])
        for o in ({"iterations": 200}, {"solver": "admm", "iterations": 900})
    )
    assert (found.state.solver, found.backend, expected.state.solver) == ("ProxSplitting", "cpu", "Admm")
    assert rms(found.image, expected.image) < 1e-4
    close(MODELS[model]().energy(found, y, OPERATORS[name]), MODELS[model]().energy(expected, y, OPERATORS[name]), 1e-4)


@every_case
def test_kernels_and_torch_agree_on_values_and_gradients(model, name):
    y, probe, results = measured(name, 2).requires_grad_(), None, []
    for backend in ("auto", "torch"):
        layer = MODELS[model](iterations=3, learn=True, backend=backend).double()
        image = layer(y, OPERATORS[name])
        probe = torch.randn_like(image) if probe is None else probe
        results.append([image, *torch.autograd.grad((image * probe).sum(), [y, *layer.parameters()])])
    torch.testing.assert_close(*results, atol=1e-8, rtol=1e-7)


@pytest.mark.parametrize("boundary", ["reflect", "periodic", "unknown"])
def test_gradients_reach_data_weight_and_a_symmetric_kernel(boundary):
    def restored(y, weight, kernel):
        return TV(iterations=3)(y, ops.Blur(kernel, boundary), weight=weight)

    inputs = [x.requires_grad_() for x in (rand(2, 1, 7, 8), torch.tensor(0.02).double(), EVEN[1:-1, 1:-1].clone())]
    assert torch.autograd.gradcheck(restored, inputs, eps=1e-7, atol=1e-5, fast_mode=True)
    close(restored(*inputs), restored(*(x.detach() for x in inputs)))


def test_second_derivatives_and_the_implicit_gradient():
    y, blur = measured("periodic").requires_grad_(), OPERATORS["periodic"]
    assert torch.autograd.gradgradcheck(
        lambda x: TV(0.02, iterations=2)(x, blur), y, eps=1e-7, atol=1e-3, fast_mode=True
    )
    found, expected = (
        torch.autograd.grad(TV(0.02, iterations=300, **options)(y, blur).square().sum(), y)[0]
        for options in ({"grad": "implicit"}, {})
    )
    close(found, expected, 1e-3)


def test_a_warm_start_goes_on_exactly():
    y, blur = measured("unknown"), OPERATORS["unknown"]
    layer = TGV(0.02, iterations=3)
    close(layer.solve(y, blur, state=layer.solve(y, blur).state).image, layer(y, blur, iterations=6))


@pytest.mark.parametrize(("name", "weight"), [("TV", 0.3), ("TGV", 0.02), ("TGV", 0.3), ("HessianTV", 0.3)])
def test_it_settles_at_large_weights_where_the_prox_lags(name, weight):
    blur = ops.Blur(UNEVEN.float(), "unknown")
    layer, y = getattr(tvtorch, name)(weight, iterations=150), noisy(blur(photo()), 0.01)
    first = layer.solve(y, blur)
    assert rms(first.image, layer.solve(y, blur, state=first.state, iterations=7).image) < 1e-4


def test_a_default_call_is_accurate_with_few_transforms(monkeypatch):
    blur, transforms, forward = ops.Blur(ops.gaussian_kernel(1.5), "reflect"), [], Basis.forward
    y = noisy(blur(photo()), 0.01)
    expected = TV(0.002, solver="admm", iterations=1000)(y, blur)
    monkeypatch.setattr(Basis, "forward", lambda *given: transforms.append(1) or forward(*given))
    assert rms(TV(0.002)(y, blur), expected) < 5e-4 and len(transforms) < 45


@pytest.mark.parametrize("options", [{"penalty": 2.0}, {"learn": ["step"]}, {"fidelity": "l1"}, {"solver": "admm"}])
def test_what_was_meant_for_admm_keeps_it(options):
    y, blur = measured("cosine"), OPERATORS["cosine"]
    solution = TV(iterations=2, **options).solve(y, blur)
    assert solution.state.solver == "Admm"
    assert (
        TV(iterations=2, fidelity=options.get("fidelity", "l2"))
        .solve(y, blur, state=solution.state)
        .image.isfinite()
        .all()
    )


_BLUR = tvtorch.operators.Blur(tvtorch.operators.gaussian_kernel(1.0), "reflect")
_HOLES = tvtorch.operators.Mask(torch.arange(24) % 3 > 0)


@pytest.mark.parametrize(
    ("kind", "options", "operator", "name"),
    [
        (tvtorch.TV, {}, None, "fista"),
        (tvtorch.TV, {"spatial_dims": 1}, None, "direct"),
        (tvtorch.TGV, {}, None, "chambolle-pock"),
        (tvtorch.TV, {}, _HOLES, "condat"),
        (tvtorch.TV, {}, _BLUR, "douglas-rachford"),
        (tvtorch.TV, {"penalty": 2.0}, _BLUR, "admm"),
        (tvtorch.HybridTV, {}, _HOLES, "admm"),
        (tvtorch.GeneralizedTV, {}, None, "primal-dual-newton"),
        (tvtorch.LowPatchRank, {"patch_size": 4, "stride": 2, "group": 4}, None, "alternation"),
    ],
)
def test_the_solution_names_the_solver_and_that_name_repeats_the_run(kind, options, operator, name):
    f = torch.rand(24, 24)
    found = kind(**options).solve(f, operator)
    assert found.solver == name
    again = kind(**options, solver=name).solve(f, operator)
    assert again.solver == name
    torch.testing.assert_close(again.image, found.image, atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["direct", "condat", "douglas-rachford"])
def test_a_solver_for_another_kind_of_problem_is_refused(name):
    with pytest.raises(ValueError, match=f"solver='{name}' is for"):
        tvtorch.TV(solver=name)(torch.rand(8, 8))


def test_layers_take_each_others_words_for_channels_and_a_denoiser_names_the_layers_for_an_operator():
    assert tvtorch.TV(channels="colour").channels == "coupled"
    assert tvtorch.Restorer(channels="coupled").channels == "colour"
    for call in (lambda f: tvtorch.Denoiser()(f, _BLUR), lambda f: tvtorch.Denoiser()(f, operator=_BLUR)):
        with pytest.raises(TypeError, match="use Restorer or TV"):
            call(torch.rand(8, 8))


def test_margins_start_from_a_smaller_size_at_an_open_depth():
    time = torch.linspace(0, 1, 900)
    path = 13 + 9 * torch.sin(4.5 * time + 0.4) * (1 - 0.4 * time), 1 + 24 * time**1.4
    kernel = torch.zeros(27, 27).index_put([x.round().long() for x in path], torch.tensor(1 / 900), accumulate=True)
    scene = torch.tensor(data.astronaut()[:256, 100:356, 1] / 255, dtype=torch.float32)[None, None]
    blur = ops.Blur(kernel, "unknown")
    y = ops.Blur(kernel, "valid")(scene) + 0.01 * torch.randn(230, 230)
    goal = TV(0.002, iterations=500)(y, blur)
    started = TV(0.002).solve(y, blur)
    plain = TV(0.002, iterations=int(started.iterations))(y, blur)
    assert (started.image - goal).norm() < 0.7 * (plain - goal).norm()


def test_two_masks_after_a_blur_both_count():
    first, second, blur = rand(10, 12) > 0.3, rand(10, 12) > 0.3, ops.Blur(EVEN, "reflect")
    y = blur(blocks(10, 12)) * first * second
    chained, joined = ops.Mask(first) @ (ops.Mask(second) @ blur), ops.Mask(first & second) @ blur
    close(TV(0.02, iterations=300)(y, chained), TV(0.02, iterations=300)(y, joined), 1e-4)
