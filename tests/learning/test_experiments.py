"""An experiment, from its first run to its saved result."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch
from helpers import blocks, close, noisy, photo, rand, rms
from scipy import optimize
from torch import nn

import tvtorch
from tvtorch import TV, Model, PerIteration, Regularizer, plot, potentials
from tvtorch.learning import SamplingPattern, TVBlock, fit, tune
from tvtorch.metrics import psnr
from tvtorch.operators import Blur, Differences, FourierSampling, Wavelets, check_adjoint

CLEAN = torch.cat([photo(top=top, size=16) for top in (100, 130, 160, 190)])
QUIET = {"progress": False}


def degrade(x):
    return noisy(x, 0.1)


def reloaded(value):
    torch.save(value, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()))


def short(kind, *arguments, **options):
    return kind(*arguments, iterations=4, **options)


@pytest.mark.parametrize(
    ("build", "choices"),
    [
        (lambda: short(tvtorch.LowPatchRank), {"patch_size": [3]}),
        (lambda: short(tvtorch.NonlocalTV), {"patch_size": [np.int64(3)], "search_size": [5]}),
        (lambda: short(TV), {"norm": ["anisotropic"], "boundary": ["periodic"], "iterations": [2], "weight": [0.3]}),
        (lambda: short(TV), {"fidelity": ["huber"]}),
        (lambda: short(tvtorch.HalfQuadratic), {"potential": [potentials.Huber(0.2)], "order": [2]}),
        (lambda: short(tvtorch.DictionaryTV), {"dictionary": [Wavelets("haar", 1)], "tau": [0.01]}),
        (lambda: short(tvtorch.Ridge), {"convex": [True], "sigma": [0.05]}),
        (lambda: nn.Sequential(TVBlock(1), short(TV)), {"mode": ["sharpen"], "1.spacing": [(1, 2)]}),
    ],
)
def test_choices_load_into_a_layer_with_the_defaults(build, choices):
    f, fresh = degrade(CLEAN), build()
    found = reloaded(tune(build(), (f, CLEAN), choices=choices, **QUIET))
    assert not torch.allclose(fresh(f), found.model(f))
    fresh.load_state_dict(reloaded(found.model.state_dict()))
    again = build()
    again.load_state_dict(fresh.state_dict())
    for other in (fresh, again, pickle.loads(pickle.dumps(fresh))):
        close(other(f), found.model(f), 1e-7)


@pytest.mark.parametrize(
    "build",
    [
        lambda: short(tvtorch.LowPatchRank, patch_size=(2, 4), learn=["patch_size"]),
        lambda: short(tvtorch.NonlocalTV, patch_size=(3, 5), learn=["patch_size"]).with_best_patch_size(),
        lambda: TV(PerIteration([0.3, 0.2, 0.1, 0.05]), learn=True),
        lambda: short(TV, rand(1, 1, 16, 16), background=0.1, learn=["weight", "background"]),
        lambda: TV(solver="auto", penalty=[1.0, 2.0, 3.0, 4.0], learn=["penalty"]),
    ],
)
def test_what_was_learned_loads_into_a_layer_with_the_defaults(build):
    layer, f = build(), degrade(CLEAN)
    for value in layer.parameters():
        value.data += torch.randn_like(value) / 4
    fresh = short(type(layer))
    fresh.load_state_dict(layer.state_dict())
    close(fresh(f), layer(f), 1e-6)


def test_loading_choices_keeps_parameters_and_hooks_and_follows_later_changes():
    tuned = tune(short(TV), CLEAN, degrade, choices={"boundary": ["periodic"], "norm": ["anisotropic"]}, **QUIET).model
    tuned.norm, tuned.weight = "isotropic", 0.3
    layer, calls = short(TV, learn=True, norm="anisotropic"), []
    layer.register_forward_hook(lambda *_: calls.append(1))
    (before,) = layer.parameters()
    layer.load_state_dict(tuned.state_dict())
    close(layer(CLEAN), tuned(CLEAN))
    assert next(layer.parameters()) is before and calls == [1]


def test_a_choice_that_text_cannot_hold_is_named():
    tuned = tune(short(tvtorch.GeneralizedTV), CLEAN, degrade, choices={"potential": [torch.cosh]}, **QUIET).model
    with pytest.raises(ValueError, match="potential=.*cosh"):
        tvtorch.GeneralizedTV().load_state_dict(tuned.state_dict())
    tvtorch.GeneralizedTV(potential=torch.cosh).load_state_dict(tuned.state_dict())


def test_a_loaded_record_runs_no_foreign_function():
    found = tune(short(TV, learn=True), CLEAN, degrade, **QUIET)
    found.model.anything = print
    record = reloaded(found)
    assert record.trials == found.trials and record.values == copy.deepcopy(found).values
    with pytest.raises(pickle.UnpicklingError, match="print"):
        _ = record.model


def test_each_trial_has_a_validation_score():
    held_out = degrade(CLEAN[2:]), CLEAN[2:]
    found = reloaded(tune(short(TV, learn=True), CLEAN[:2], degrade, validation=held_out, **QUIET))
    for trial in (found, *found.trials):
        expected = psnr(short(TV, trial.values["weight"])(held_out[0]), held_out[1]).mean()
        assert trial.validation == pytest.approx(float(expected), abs=1e-3)


def test_an_interrupted_search_goes_on_without_repeating():
    calls, stop = [], [7]

    def loss(output, target):
        calls.append(1)
        if len(calls) == stop[0]:
            raise KeyboardInterrupt
        return (output - target).square().mean()

    def search(clean=CLEAN, **options):
        norms = {"norm": ["isotropic", "anisotropic"]}
        return tune(short(TV, learn=True), clean, degrade, choices=norms, loss=loss, **options, **QUIET)

    with pytest.warns(UserWarning, match="interrupted"):
        first = reloaded(search())
    resumed = search(resume=first)
    assert len(calls) == len(resumed.trials) + 1
    torch.manual_seed(0)
    assert search().trials == resumed.trials
    with pytest.raises(ValueError, match="another model, loss or data"):
        search(CLEAN + 0.1, resume=first)


def test_a_narrow_range_names_the_end_that_is_best():
    for ends, end in (((0.2, 0.21), "lower"), ((0.01, 0.0102), "upper")):
        with pytest.warns(UserWarning, match=f"{end} end"):
            tune(TV(learn=True, iterations=30), CLEAN, degrade, ranges={"weight": ends}, **QUIET)


def test_tune_runs_inside_scipys_own_search():
    def outer(x):
        return tune(short(TV, learn=True), CLEAN, lambda u: noisy(u, 0.1 + x[0] ** 2), **QUIET).loss

    assert optimize.minimize(outer, [0.1], method="COBYQA", options={"maxfev": 2}).nfev == 2


def test_two_numeric_choices_are_a_heat_map():
    choices = {"weight": [0.03, 0.1, 0.3], "iterations": [2, 9]}
    found = tune(TV(), CLEAN, degrade, choices=choices, **QUIET)
    (mesh,) = plot.trials(found).axes[0].collections
    np.testing.assert_allclose(mesh.get_array().T.flatten(), [trial.loss for trial in found.trials])


def test_a_single_pair_of_pictures_is_one_sample():
    clean = photo(size=24)
    f = degrade(clean)
    found = []
    for data in ((f, clean), (f[0, 0], clean[0, 0])):
        fit(layer := short(TV, learn=True), data, steps=5, **QUIET)
        found.append((layer.weight.item(), tune(short(TV, learn=True), data, **QUIET).values["weight"]))
    assert found[0] == pytest.approx(found[1])


def test_a_degradation_may_work_in_place():
    clean = CLEAN.clone()
    history = fit(short(TV, learn=True), clean, lambda x: x.add_(0.1 * torch.randn_like(x)), steps=3, **QUIET)
    torch.manual_seed(0)
    assert (
        torch.equal(clean, CLEAN) and history.loss == fit(short(TV, learn=True), clean, degrade, steps=3, **QUIET).loss
    )


@pytest.mark.parametrize("name", ["Adagrad", "NAdam", "RAdam", "Adamax"])
def test_other_optimisers_ignore_the_units_too(name):
    f, found = degrade(CLEAN), []
    for unit in (1.0, 1e-6):
        layer = short(TV, 0.01 * unit, learn=True)
        optimizer = getattr(torch.optim, name)(layer.parameters(), 0.1)
        fit(layer, (unit * f, unit * CLEAN), steps=10, optimizer=optimizer, **QUIET)
        found.append(layer.weight.item() / unit)
    assert found[0] > 0.0105 and found[1] == pytest.approx(found[0], rel=1e-3)


def test_a_network_around_a_layer_trains_as_well_as_under_plain_adam():
    parts = nn.Conv2d(1, 8, 3, padding=1), nn.ReLU(), nn.Conv2d(8, 1, 3, padding=1), short(TV, learn=True)
    ours, f = nn.Sequential(*parts), degrade(CLEAN)
    plain = copy.deepcopy(ours)
    optimizer = torch.optim.Adam(plain.parameters(), 1e-3)
    for _ in range(150):
        optimizer.zero_grad()
        (plain(f) - CLEAN).square().mean().backward()
        optimizer.step()
    fit(ours, (f, CLEAN), steps=150, **QUIET)
    assert rms(ours(f), CLEAN) < rms(plain(f), CLEAN)


@pytest.mark.sample(1)
@pytest.mark.parametrize("place", ["tuple", "arguments", "items", "degradation"])
def test_a_kernel_in_the_data_is_trained(place):
    truth, kernel = torch.tensor([[0.1, 0.6, 0.3]]), nn.Parameter(torch.tensor([[0.2, 0.6, 0.2]]))
    measure, blur = Blur(truth, "periodic"), Blur(kernel, "periodic")
    y = measure(CLEAN)
    data, options = {
        "tuple": ((y, CLEAN, blur), {}),
        "arguments": ((y, CLEAN), {"arguments": {"operator": blur}}),
        "items": ([[{"input": a, "target": b, "operator": blur} for a, b in zip(y, CLEAN, strict=True)]], {}),
        "degradation": (CLEAN, {"degradation": lambda x: (measure(x), Blur(kernel / kernel.sum(), "periodic"))}),
    }[place]
    fit(TV(1e-4, iterations=8), data, steps=40, batch_size=2, **options, **QUIET)
    close(kernel / kernel.sum(), truth, 0.03)


@pytest.mark.parametrize("boundary", ["reflect", "periodic", "free"])
def test_the_factors_of_differences_learn(boundary):
    factor, x = nn.Parameter(torch.tensor(0.5, dtype=torch.float64)), blocks()

    def differences(value):
        return Differences({"xx": value, "y": -1}, {"xy": 2}, boundary=boundary, spacing=(1, 2))

    def model_of(value):
        return Model(Regularizer(differences(value), "huber", 0.05), tol=1e-6)

    learned, fixed = differences(factor), differences(0.5)
    close(learned(x), fixed(x))
    assert check_adjoint(learned, x) < 1e-12
    model = model_of(factor)
    close(model(x), model_of(0.5)(x), 1e-4)
    (gradient,) = torch.autograd.grad(model(x).square().sum(), list(model.parameters()))
    ends = [model_of(value)(x).square().sum() for value in (0.501, 0.499)]
    assert gradient == pytest.approx(float(ends[0] - ends[1]) / 0.002, rel=0.05)


def test_a_list_of_steps_sets_the_depth():
    layer = TV(PerIteration([0.2, 0.1, 0.05]), step=[0.5, 0.7, 0.9])
    assert layer.solve(blocks()).iterations == 3
    with pytest.raises(ValueError, match="iterations"):
        TV(PerIteration([0.2, 0.1]), step=[0.5, 0.7, 0.9])


@pytest.mark.parametrize("grad", ["auto", "checkpoint"])
def test_a_loss_on_the_iterates_has_a_gradient_on_request(grad):
    layer, f, seen = short(TV, learn=True, grad=grad), blocks(), []
    layer.solve(f, callback=lambda _, now: seen.append(now.image), detach_state=False)
    found, expected = (
        torch.autograd.grad(sum(u.square().sum() for u in images), list(layer.parameters()))
        for images in (seen, [layer(f, iterations=depth) for depth in (1, 2, 3, 4)])
    )
    torch.testing.assert_close(found, expected)
    layer.solve(f, callback=lambda _, now: seen.append(now.image))
    assert not seen[-1].requires_grad


def test_the_weight_of_a_restorer_learns_from_counts():
    denoiser = tvtorch.Denoiser(tvtorch.Restorer(learn=["weight"], iterations=2), noise="poisson")
    clean = 20 * photo(size=64)
    (gradient,) = torch.autograd.grad((denoiser(torch.poisson(clean)) - clean).square().sum(), denoiser.parameters())
    assert gradient != 0


def test_the_papers_mu_is_translated():
    with pytest.raises(TypeError, match="weight = 1/µ"):
        tvtorch.NonconvexHybridTV(mu=40)


@pytest.mark.parametrize(("shape", "kept"), [((8, 8), 16), ((1, 20), 5), (10, 2)])
def test_a_hard_pattern_has_exactly_its_share_even_with_ties(shape, kept):
    pattern = SamplingPattern(shape, 0.25)
    assert torch.equal(pattern(), pattern()) and 0 < pattern().min() < pattern().max() < 1
    pattern.logits.data.zero_()
    hard = pattern.eval()()
    assert hard.sum() == kept and hard.unique().tolist() == [0, 1]


@pytest.mark.sample(1)
@pytest.mark.parametrize("in_fit", [True, False])
def test_a_learned_pattern_beats_a_low_pass_one(in_fit):
    clean = torch.cat([photo(top=top, left=260, size=32) for top in (110, 140, 170)])
    pattern, layer = SamplingPattern((32, 32), 0.25, 80), TV(0.004, iterations=8)

    def scan(x, mask=None):
        operator = FourierSampling(pattern() if mask is None else mask, real=True)
        return noisy(operator(x), 0.02), operator

    if in_fit:
        fit(layer, clean, scan, steps=80, **QUIET)
    else:
        optimizer = torch.optim.Adam(pattern.parameters(), 0.1)
        for _ in range(80):
            optimizer.zero_grad()
            (layer(*scan(clean)) - clean).square().mean().backward()
            optimizer.step()
    fresh = SamplingPattern((32, 32), 0.25, 80)
    fresh.load_state_dict(pattern.state_dict())
    assert torch.equal(fresh(), pattern()) and pattern.updates == 80
    line = torch.arange(32) - 16
    low_pass = (line[:, None] ** 2 + line**2).flatten().argsort().argsort().view(32, 32) < 256
    learned, plain = (psnr(layer(*scan(clean, mask)), clean).mean() for mask in (pattern.eval()(), low_pass))
    assert learned > plain + 1
