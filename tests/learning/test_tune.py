"""`tune` against grids, and what `fit` says where gradients fail."""

import math
import pickle
import warnings

import numpy as np
import pytest
import torch
from helpers import photo
from torch import nn

import tvtorch
from tvtorch import TV, plot
from tvtorch.learning import TVBlock, WeightMaps, fit, tune
from tvtorch.learning.search import Search
from tvtorch.operators import Gradient, Hessian, Mask

CLEAN = torch.cat([photo(top=top, left=left, size=24) for top in (100, 140) for left in (200, 260)])
NOISY = CLEAN + 0.1 * torch.randn(CLEAN.shape, generator=torch.Generator().manual_seed(0))
pytestmark = pytest.mark.slow


def tuned(model, data=(NOISY, CLEAN), *given, **options):
    return tune(model, data, *given, progress=False, **options)


def error(model, *given, **keywords):
    with torch.no_grad():
        return (model(*given or [NOISY], **keywords) - CLEAN).square().mean().item()


def decibels(loss, other):
    return 10 * math.log10(loss / other)


@pytest.mark.sample(1)
@pytest.mark.parametrize(
    ("name", "key", "options"),
    [
        ("TV", "weight", {"iterations": 10}),
        ("L0Smoothing", "weight", {}),
        ("ConstrainedTV", "sigma", {"iterations": 30}),
    ],
)
def test_it_ends_at_the_best_of_a_fine_grid(name, key, options):
    layer = getattr(tvtorch, name)(learn=True, **options)
    usual = getattr(layer, key).item()
    best = min(error(layer, **{key: value}) for value in usual * np.geomspace(0.25, 4, 33))
    for start in (8 * usual, usual, usual / 8):
        setattr(layer, key, start)
        found = tuned(layer)
        assert decibels(found.loss, best) < 0.2 and len(found.trials) < 30
        assert error(found.model) == pytest.approx(found.loss) and getattr(layer, key).item() == pytest.approx(start)


@pytest.mark.parametrize("start", [1e-6, 1e3])
def test_it_leaves_a_plateau(start):
    assert 0.05 < tuned(TV(start, iterations=10, learn=True)).values["weight"] < 0.12


@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_the_search_finds_the_bottom_of_a_slanted_valley(size):
    bottom = np.linspace(-3, 4, size)
    search = Search(lambda z: 1 + np.square(z - bottom).sum() + 3 * (z - bottom).sum() ** 2, [(-9, 9)] * size)
    search.run([0] * size)
    assert search.loss(search.best) < 1.03 and not search.ends_reached()


def test_the_search_finds_the_deeper_of_two_valleys():
    def loss(z):
        return min(1 + math.dist(z, (0, 0)) ** 2, 0.5 + math.dist(z, (2.7, -2.7)) ** 2)

    search = Search(loss, [(-9, 9)] * 2)
    search.run([0, 0])
    assert math.dist(search.best, (2.7, -2.7)) < 0.1


def test_it_finds_the_period_of_a_texture_as_the_patch_size():
    clean = (0.3 + 0.4 * torch.rand(2, 1, 5, 5)).repeat(1, 1, 6, 6)
    data = clean + 0.1 * torch.randn_like(clean), clean
    layer = tvtorch.LowPatchRank(0.3, learn=["texture_weight"], iterations=10)
    layer.iterations = 12
    found = tuned(layer, data, choices={"patch_size": [4, 5, 8]})
    again = tvtorch.LowPatchRank(0.3, found.values["texture_weight"], 5, iterations=12)
    assert found.values["patch_size"] == found.model.patch_size == 5 and layer.patch_size == 8
    torch.testing.assert_close(pickle.loads(pickle.dumps(found.model))(data[0]), again(data[0]))
    blended = tvtorch.LowPatchRank(0.3, patch_size=(4, 5), learn=["patch_size"], iterations=12)
    assert tuned(blended, data).values == {"patch_size": 5}


@pytest.mark.parametrize(
    ("kind", "option", "values", "options"),
    [
        (TV, "norm", ["isotropic", "anisotropic"], {}),
        (TV, "boundary", ["periodic", "reflect"], {}),
        (TV, "fidelity", ["l2", "huber"], {}),
        (TV, "weight", [0.01, 0.1], {}),
        (tvtorch.HybridTV, "balance", ["edge", 0.3], {}),
        (tvtorch.FilterBankTV, "filters", [3, 5], {}),
        (tvtorch.NonlocalTV, "search_size", [5, 7], {"patch_size": 3, "h": 0.3}),
        (tvtorch.PiecewiseSmooth, "phases", [2, 4], {"backend": "torch"}),
        (tvtorch.Restorer, "channels", ["colour", "independent"], {"sigma": 0.1}),
        (tvtorch.HalfQuadratic, "potential", [tvtorch.potentials.Huber(0.1)], {}),
        (lambda **options: TVBlock(1, learn=False, **options), "mode", ["smooth", "sharpen"], {}),
    ],
)
def test_each_choice_is_the_layer_that_it_names(kind, option, values, options):
    found = tuned(kind(iterations=2, **options), choices={option: values})
    expected = [error(kind(iterations=2, **options, **{option: value})) for value in values]
    assert [trial.loss for trial in found.trials] == pytest.approx(expected)


def test_it_reaches_into_models_and_wrappers():
    parts = tvtorch.Regularizer(Gradient(), "l2", 1.0), tvtorch.Regularizer(Hessian(), "l2", 1e-3)
    found = tuned(tvtorch.Model(*parts, learn=True, iterations=20), choices={"fidelity": ["huber"]})
    assert list(found.values) == ["weight0", "weight1", "fidelity"] and found.loss < 1.05 * error(TV(iterations=20))
    net = nn.Sequential(TV(iterations=5), TV(iterations=5))
    found = tuned(net, choices={"1.boundary": ["periodic"], "norm": ["anisotropic"]})
    assert [(x.boundary, x.norm) for x in found.model] == [("reflect", "anisotropic"), ("periodic", "anisotropic")]
    with pytest.warns(UserWarning, match="convolutions.* fit learns them"):
        found = tuned(WeightMaps(TV(1.0, iterations=10, learn=True), width=2, depth=2), arguments={"sigma": 0.1})
    assert 0.05 < found.values["layer.weight"] < 0.12


def test_each_colour_gets_its_own_weight():
    clean = CLEAN.expand(-1, 2, -1, -1)
    noisy = clean + torch.tensor([0.03, 0.15])[:, None, None] * torch.randn_like(clean)
    low, high = tuned(TVBlock(2), (noisy, clean)).values["tv.weight"].flatten()
    assert 0.01 < low < 0.03 and 0.08 < high < 0.2


@pytest.mark.parametrize("loss", ["sure", "splitting", "equivariant"])
def test_it_needs_no_clean_pictures(loss):
    mask = Mask(torch.rand(CLEAN.shape) > 0.2)
    y, layer = mask(NOISY), TV(1.0, iterations=20, learn=True)
    found = tuned(layer, (y, mask), loss=loss, **{} if loss == "splitting" else {"sigma": 0.1})
    assert decibels(error(found.model, y, mask), tuned(layer, (y, CLEAN, mask)).loss) < 0.7


def test_the_noise_is_the_same_in_each_trial():
    same = {"iterations": [5, 5, 5]}
    for found in (
        tuned(TV(), CLEAN, lambda x: x + 0.1 * torch.randn_like(x), choices=same),
        tuned(TV(), NOISY, loss="sure", sigma=0.1, choices=same),
    ):
        assert len(found.trials) == 3 and len({trial.loss for trial in found.trials}) == 1


def test_ctrl_c_returns_the_best_so_far():
    losses = []

    def loss(output, target):
        if len(losses) == 4:
            raise KeyboardInterrupt
        losses.append((output - target).square().mean())
        return losses[-1]

    with pytest.warns(UserWarning, match="interrupted"):
        found = tuned(TV(0.5, iterations=10, learn=True), loss=loss)
    assert error(found.model) == pytest.approx(min(losses).item()) and len(found.trials) == 4


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ((CLEAN, CLEAN), {}, "weight is best at the lower end"),
        ((NOISY, TV(1e3, iterations=10)(NOISY)), {}, "weight is best at the upper end"),
        ((NOISY, CLEAN), {"ranges": {"weight": (0, 0.02)}}, "upper end"),
        ((0 * CLEAN, CLEAN), {}, "the same for every weight"),
    ],
)
def test_a_doubtful_result_is_named(data, options, message):
    with pytest.warns(UserWarning, match=message):
        found = tuned(TV(iterations=10, learn=True), data, **options)
    assert not options or found.values["weight"] == pytest.approx(0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": TV()}, "learn=True"),
        ({"choices": {"patch_size": [3]}}, "'patch_size'"),
        ({"choices": {"norm": "isotropic"}}, "a list"),
        ({"choices": {"norm": ["isotropic", "round"]}}, "round"),
        ({"ranges": {"ratio": (1, 2)}}, "'ratio'"),
        ({"ranges": {"weight": (-1, 2)}}, "within"),
    ],
)
def test_wrong_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tuned(**{"model": TV(learn=True)} | options)


@pytest.mark.parametrize("choices", [{}, {"norm": ["isotropic", "anisotropic"]}])
@pytest.mark.parametrize("learn", [["weight"], ["weight", "balance"], ["weight", "balance", "step"]])
def test_the_trials_are_drawn(learn, choices, tmp_path):
    found = tuned(tvtorch.HybridTV(iterations=3, learn=learn), choices=choices)
    axis = plot.trials(found, tmp_path / "trials.png").axes[0]
    assert (axis.get_xlabel(), axis.get_ylabel()) == ("weight", "balance" if len(learn) == 2 else "loss")
    drawn = sum(len(line.get_xdata()) for one in axis.figure.axes for line in one.lines if line.get_marker() == ".")
    assert drawn == len(found.trials) * (3 if len(learn) == 3 else 1)


@pytest.mark.parametrize(
    ("layer", "steps", "message"),
    [
        (TV(1.0, iterations=10, learn=True), 2, "gradient of weight was zero"),
        (tvtorch.ConstrainedTV(0.6, iterations=20, learn=True), 2, "gradient of sigma was zero"),
        (tvtorch.L0Smoothing(learn=True), 2, "weight acts through discrete choices"),
        (TV(2e-3, iterations=10, learn=True), 20, "weight ends at .* take more steps"),
    ],
)
def test_fit_names_a_parameter_that_it_has_not_learned(layer, steps, message):
    with pytest.warns(UserWarning, match=f"{message}.*tune"):
        fit(layer, (NOISY, CLEAN), steps=steps, progress=False)


def test_fit_notices_a_gradient_that_misleads():
    class Contrary(TV):
        def forward(self, f):
            u = super().forward(f)
            return 2 * u.detach() - u

    with pytest.warns(UserWarning, match="weight ends at .* does not lead there"):
        fit(Contrary(0.03, iterations=10, learn=True), (NOISY, CLEAN), steps=20, lr=0.03, progress=False)


@pytest.mark.sample(1)
@pytest.mark.parametrize("name", ["TV", "TGV", "NonconvexTV"])
def test_fit_is_silent_when_it_has_learned(name):
    with warnings.catch_warnings(action="error"):
        fit(
            getattr(tvtorch, name)(learn=True, iterations=3 if "Non" in name else 30),
            (NOISY, CLEAN),
            steps=30,
            progress=False,
        )


def test_the_history_of_a_fit_is_drawn(tmp_path):
    history = fit(TV(0.05, iterations=3, learn=True), (NOISY, CLEAN), steps=3, progress=False)
    loss, weight = (axis.lines[0] for axis in plot.history(history, tmp_path / "history.png").axes)
    assert list(loss.get_ydata()) == history.loss and list(weight.get_ydata()) == history.values["weight"]
