"""An open depth does on another device what it does on the CPU. `test_second_device` starts it."""

from contextlib import nullcontext

import pytest
import torch
from helpers import close, noisy, photo, rand, rms
from second_device import DEVICE, counted, installed, without_double

import tvtorch
from tvtorch import TV
from tvtorch import operators as ops

F = noisy(photo(size=16), 0.1)
SCAN = ops.Radon(range(0, 180, 20), 12)
HARD = {
    "signal": (TV, {"weight": 3.0, "spatial_dims": 1}, noisy((torch.arange(120) > 50).float()[None, None], 0.1), None),
    "heavy weight": (TV, {"weight": 2.0}, F, None),
    "MRI": (TV, {"weight": 0.02}, photo(size=16), ops.FourierSampling(torch.arange(16) % 3 == 2)),
    "CT": (tvtorch.DataConsistency, {"weight": 0.02}, photo(size=12), SCAN),
}


@pytest.fixture(autouse=True)
def device(request):
    # Even tensors on the CPU are slow in there, so a test with a long reference enters by itself.
    with nullcontext() if "minimiser" in request.node.name else installed():
        yield


@pytest.mark.sample(1)
@pytest.mark.parametrize("name", HARD)
def test_it_reaches_the_minimiser_and_its_gradient_in_few_waits(name):
    kind, options, x, operator = HARD[name]
    y = (x if operator is None else operator(x)).requires_grad_()
    with installed(), counted() as counts:
        found = kind(**options)(y.to(DEVICE), operator)
        (gradient,) = torch.autograd.grad((found - x.to(DEVICE)).abs().square().sum(), y)
        found = found.cpu()
    exact = kind(tol=1e-5, iterations=50_000, **options)(y.to(torch.promote_types(y.dtype, torch.float64)), operator)
    (expected,) = torch.autograd.grad((exact - x).abs().square().sum(), y)
    assert rms(found, exact) < 1.5e-3 and rms(gradient, expected) < 0.08 * rms(expected, 0)
    assert counts["waits"] < 40


@pytest.mark.filterwarnings("ignore::tvtorch.ConvergenceWarning")
def test_a_long_run_waits_no_more_and_a_fixed_depth_never():
    x = rand(1, 1, 4, 4).to(DEVICE)
    with counted() as counts:
        TV(tol=0.0, iterations=300)(x)
    assert counts["waits"] < 22
    with counted() as counts:
        TV(iterations=3, fidelity="poisson")(x, weight=x, bounds=(0.0, x + 1))
    assert counts["waits"] == 0


@pytest.mark.parametrize(
    ("options", "sign", "keywords", "message"),
    [
        ({"fidelity": "poisson"}, -1, {}, "counts that are not negative"),
        ({}, 1, {"weight": -1}, "weight must lie in"),
        ({}, 1, {"data_weight": -1}, "data_weight must lie in"),
    ],
)
def test_bad_arguments_are_refused(options, sign, keywords, message):
    x = rand(1, 1, 4, 4).to(DEVICE)
    with pytest.raises(ValueError, match=message):
        TV(**options)(sign * x, **{name: factor * x for name, factor in keywords.items()})


def test_nan_is_pointed_out():
    with pytest.warns(UserWarning, match="1 NaN"):
        TV()(torch.tensor([[0.0, torch.nan], [1.0, 0.0]]).to(DEVICE))


@pytest.mark.sample(1)
@pytest.mark.parametrize(("scale", "offset"), [(1e-19, 0.0), (1.0, 3e3)])
def test_offsets_and_extreme_scales_need_no_double_precision(scale, offset):
    f = F[..., :8, :8] * scale + offset
    with without_double():
        found = TV(0.2 * scale)(f.to(DEVICE)).cpu()
    close((found.double() - offset) / scale, TV(0.2, tol=1e-6)((f.double() - offset) / scale), 1e-3)


def test_a_scanner_uploads_its_tables_once():
    y, layer = SCAN(photo(size=12)).to(DEVICE), TV(iterations=1)
    layer(y, SCAN)
    with counted() as counts:
        layer(y, SCAN)
    assert counts["copies"] == 0
