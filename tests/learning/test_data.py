"""Whatever comes with the data reaches the model with its own samples, or is refused by name."""

import io

import deepinv
import pytest
import torch
from helpers import close, photo, rand
from torch import nn
from torch.utils.data import DataLoader, Subset

import tvtorch
from tvtorch import TV
from tvtorch import operators as ops
from tvtorch.learning import TVBlock, collate, fit, parameter_groups, sure, tune
from tvtorch.operators.per_sample import PerSample

CLEAN = torch.cat([photo(top=top, left=left, size=12) for top in (100, 130, 160) for left in (200, 260)])
KNOWN = torch.rand(CLEAN.shape, generator=torch.Generator().manual_seed(0)) > 0.4
HOLED = CLEAN * KNOWN
ITEMS = list(zip(HOLED, CLEAN, KNOWN, strict=True))


def layer(weight=0.05, **options):
    return TV(weight, **{"iterations": 5, "learn": True} | options)


def first_pass(model, data, *given, **options):
    """The mean loss over all six samples, before anything is learned."""
    return sum(fit(model, data, *given, steps=3, lr=0.0, batch_size=2, progress=False, **options).loss) / 3


def error(model, y, *operator, **keywords):
    return pytest.approx((model(y, *operator, **keywords) - CLEAN).square().mean().item(), rel=1e-4)


def dataset(items):
    return Subset(list(items), range(len(CLEAN)))


def inpainting(known):
    return deepinv.physics.Inpainting(CLEAN.shape[1:], known.float())


@pytest.mark.parametrize(
    "data",
    [
        (HOLED, CLEAN, ops.Mask(KNOWN)),
        (HOLED, ops.Mask(KNOWN), CLEAN),
        (HOLED, CLEAN, {"mask": KNOWN}),
        {"input": HOLED, "target": CLEAN, "mask": KNOWN[:, 0]},
        dataset({"input": y, "target": x, "mask": known[0], "name": "a"} for y, x, known in ITEMS),
        dataset((y, x, ops.Mask(known)) for y, x, known in ITEMS),
        DataLoader([(y, x, ops.Mask(known)) for y, x, known in ITEMS], 2),
        DataLoader([{"input": y, "target": x, "operator": ops.Mask(k)} for y, x, k in ITEMS], 2, collate_fn=collate),
    ],
)
def test_each_sample_meets_its_own_mask(data):
    assert first_pass(layer(), data) == error(layer(), HOLED, ops.Mask(KNOWN))


@pytest.mark.parametrize(
    "data",
    [
        (HOLED, CLEAN, inpainting(KNOWN)),
        {"input": HOLED, "target": CLEAN, "physics": inpainting(KNOWN[:1]), "mask": KNOWN.float()},
        dataset((y, x, inpainting(known)) for y, x, known in ITEMS),
    ],
)
def test_deepinv_physics_reach_the_layer(data):
    assert first_pass(layer(), data) == error(layer(), HOLED, inpainting(KNOWN))


def test_a_function_that_hides_its_samples_is_cut_all_the_same():
    class Holes(nn.Module):
        def forward(self, y, operator):
            return self.gain * operator(torch.ones_like(y))

    model = Holes()
    model.gain = nn.Parameter(torch.ones(()))
    expected = (KNOWN.float() - CLEAN).square().mean().item()
    assert first_pass(model, (HOLED, CLEAN, lambda x: x * KNOWN)) == pytest.approx(expected)


def test_a_model_gets_the_physics_under_its_own_name():
    class Unrolled(nn.Module):
        def forward(self, y, physics):
            return self.gain * physics.A_adjoint(y)

    model = Unrolled()
    model.gain = nn.Parameter(torch.ones(()))
    assert first_pass(model, (HOLED, CLEAN, inpainting(KNOWN))) == error(lambda y: y, HOLED)


def test_a_degradation_may_be_an_operator():
    blur = ops.Blur(ops.gaussian_kernel(1.0))
    assert first_pass(layer(), CLEAN, blur) == error(layer(), blur(CLEAN), blur)


def test_a_degradation_brings_a_new_operator_and_level_at_each_step():
    drawn, seen = [], []

    def degrade(x):
        drawn.append((ops.Mask(torch.rand_like(x) > 0.3), 0.01 * (1 + len(drawn))))
        return {"input": drawn[-1][0](x), "operator": drawn[-1][0], "sigma": drawn[-1][1]}

    model = tvtorch.Restorer(iterations=1, learn=["weight"])
    hook = lambda module, given, keywords: seen.append((keywords["operator"], keywords["sigma"]))  # noqa: E731
    model.register_forward_pre_hook(hook, with_kwargs=True)
    fit(model, CLEAN, degrade, steps=3, progress=False)
    assert seen == drawn and len(seen) == 3


def test_tune_keeps_each_mask_that_a_degradation_draws_into_one_physics():
    physics, masks = inpainting(KNOWN[:2]), iter(KNOWN.float().split(2))

    def degrade(x):
        physics.update(mask=next(masks))
        return physics(x), physics

    found = tune(layer(learn=False), CLEAN, degrade, choices={"iterations": [5]}, batch_size=2, progress=False)
    assert found.loss == error(layer(), HOLED, inpainting(KNOWN))


def test_a_level_for_each_sample_reaches_the_model_or_the_loss():
    levels = torch.linspace(0.02, 0.2, 6)
    noisy = CLEAN + levels[:, None, None, None] * torch.randn_like(CLEAN)
    model = tvtorch.Restorer(iterations=1, learn=["weight"])
    items = dataset({"input": y, "target": x, "sigma": s.item()} for y, x, s in zip(noisy, CLEAN, levels, strict=True))
    assert first_pass(model, items) == error(model, noisy, sigma=levels)
    # Stein's estimate for the identity is the noise's variance.
    for data, options in (({"input": noisy, "sigma": levels}, {}), (noisy, {"sigma": levels})):
        risk = first_pass(layer(1e-7), data, loss="sure", **options)
        assert risk == pytest.approx(levels.square().mean().item(), rel=1e-2)


@pytest.mark.parametrize("run", [fit, tune])
@pytest.mark.parametrize(
    ("model", "data", "options", "name"),
    [
        (layer(), {"input": HOLED, "target": CLEAN, "sigma": 0.1}, {}, "'sigma'"),
        (layer(), {"input": HOLED, "target": CLEAN, "gain": torch.ones(6)}, {}, "'gain'"),
        (layer(), (HOLED, CLEAN, KNOWN), {}, "entry 2"),
        (layer(), CLEAN, {"degradation": lambda x: (x, x > 0)}, "no operator"),
        (layer(), {"input": HOLED.cfloat(), "target": CLEAN, "mask": KNOWN}, {}, "FourierSampling"),
        (TVBlock(1), (HOLED, CLEAN, ops.Mask(KNOWN)), {}, "'operator'"),
        (TVBlock(1), {"input": HOLED, "target": CLEAN, "mask": KNOWN}, {}, "'mask'"),
        (layer(), HOLED, {"loss": "equivariant", "sigma": -0.1}, "sigma"),
        (layer(), {"input": HOLED, "sigma": -0.1}, {"loss": "sure"}, "sigma"),
        (layer(), {"input": HOLED, "sigma": HOLED}, {"loss": "sure"}, "uneven"),
    ],
)
def test_what_nothing_takes_is_refused_by_name(run, model, data, options, name):
    with pytest.raises(ValueError, match=name):
        run(model, data, progress=False, **options)


def test_a_level_that_the_loss_ignores_is_named():
    with pytest.warns(UserWarning, match="sigma= is only for"):
        first_pass(layer(), (HOLED, CLEAN), sigma=0.1)
    with pytest.raises(ValueError, match="sigma"):
        sure(lambda x: x, CLEAN, -1.0)


@pytest.mark.parametrize("kind", ["matrix", "compressed sensing", "inpainting"])
def test_splitting_takes_any_operator(kind):
    operator = {
        "matrix": ops.Matrix(torch.randn(100, 144) / 10, (12, 12)),
        "compressed sensing": deepinv.physics.CompressedSensing(100, (1, 12, 12)),
        "inpainting": inpainting(KNOWN),
    }[kind]
    y = operator(CLEAN)
    model = layer(1.0, iterations=20)
    before = (model(y, operator) - CLEAN).square().mean()
    fit(model, (y, operator), loss="splitting", steps=12, lr=0.4, batch_size=3, progress=False)
    assert (model(y, operator) - CLEAN).square().mean() < 0.7 * before


OF_ITEMS = {
    "masks": (lambda i: ops.Mask(rand(8, 8) > 0.3), ops.Mask),
    "kernels of any size": (lambda i: ops.Blur(rand(2 + i, 4 - i), "reflect"), ops.Blur),
    "kernels by channel": (lambda i: ops.Blur(rand(3, 3, 3), "unknown"), ops.Blur),
    "flat fields": (lambda i: ops.Multiply(0.5 + rand(3, 8, 8)), ops.Multiply),
    "coarse": (lambda i: ops.Downsample(2) @ ops.Blur(rand(3, 3), "periodic"), ops.base.Composition),
    "coils": (
        lambda i: ops.FourierSampling(rand(8) > 0.3) @ ops.Multiply(rand(4, 8, 8, dtype=torch.complex128)),
        ops.base.Composition,
    ),
    "matrices": (lambda i: ops.Matrix((rand(90, 64) - 0.5) / 3, (8, 8)), PerSample),
    "mixed": (lambda i: ops.Mask(0.5 + rand(8, 8)) if i else ops.Blur(rand(3, 3), "reflect"), PerSample),
    "kernels without a boundary": (lambda i: ops.Blur(rand(3, 3)), ops.Blur),
    "deepinv": (lambda i: deepinv.physics.Blur(rand(1, 1, 3, 3), "circular"), PerSample),
}


@pytest.mark.parametrize("name", OF_ITEMS)
def test_collated_operators_act_as_they_did_alone(name):
    make, kind = OF_ITEMS[name]
    x, operators = rand(3, 1 if name == "coils" else 3, 8, 8), [make(index) for index in range(3)]
    items = [{"y": operator(one[None])[0], "operator": operator} for one, operator in zip(x, operators, strict=True)]
    y, joined = collate(items).values()
    assert type(joined) is kind
    close(joined(x), y)
    layer = TV(0.05, iterations=100)
    alone = [layer(one[None], operator) for one, operator in zip(y, operators, strict=True)]
    close(layer(y, joined), torch.cat(alone), 1e-3)


@pytest.mark.sample(3)
@pytest.mark.parametrize("unit", [1e-5, 1e-20, 1e8])
@pytest.mark.parametrize("loss", ["mse", "sure", nn.functional.l1_loss])
def test_learning_does_not_depend_on_the_unit(unit, loss):
    if unit < 1e-15 and loss == "sure":
        pytest.skip("the squares of Stein's estimate are in single precision")
    noisy, found = CLEAN + 0.1 * torch.randn_like(CLEAN), []
    for c in (1.0, unit):
        torch.manual_seed(0)
        model, options = (
            layer(0.3 * c),
            {"loss": loss, "progress": False} | ({"sigma": 0.1 * c} if loss == "sure" else {}),
        )
        tuned = tune(model, (c * noisy, c * CLEAN), **options).values["weight"]
        fit(model, (c * noisy, c * CLEAN), steps=15, **options)
        found.append([model.weight.item() / c, tuned / c])
    assert found[1] == pytest.approx(found[0], rel=0.03) and found[0][0] < 0.2


@pytest.mark.parametrize("unit", [1.0, 1e-5])
def test_a_background_is_learned_in_the_unit_of_the_data(unit):
    data = unit * (CLEAN + 0.2), unit * CLEAN
    model = TV(1e-3 * unit, background=0.0, iterations=3, learn=["background"])
    assert tune(model, data, progress=False).values["background"] == pytest.approx(0.2 * unit, rel=0.05)
    fit(model, data, steps=60, progress=False)
    assert model.background.item() == pytest.approx(0.2 * unit, rel=0.05)


def test_the_users_own_adam_learns_in_small_units():
    model = layer(0.3e-5)
    data = 1e-5 * (CLEAN + 0.1 * torch.randn_like(CLEAN)), 1e-5 * CLEAN
    fit(model, data, steps=15, optimizer=torch.optim.Adam(model.parameters(), 0.1), progress=False)
    assert model.weight < 0.2e-5


def test_a_block_gets_to_its_best_weight_at_a_networks_rate():
    noisy = CLEAN + 0.1 * torch.randn_like(CLEAN)
    net = nn.Sequential(TVBlock(1), nn.Identity())
    (best,) = tune(net, (noisy, CLEAN), progress=False).values.values()
    optimizer = torch.optim.AdamW(parameter_groups(net, lr=1e-3), weight_decay=1.0)
    for _ in range(150):
        optimizer.zero_grad()
        (net(noisy) - CLEAN).square().mean().backward()
        optimizer.step()
    assert net[0].weight.item() == pytest.approx(best, rel=0.08)


def test_each_learned_parameter_is_in_one_group():
    parts = nn.Conv2d(1, 1, 3), tvtorch.FilterBankTV(learn=True), tvtorch.Restorer(learn=True), TV()
    net = nn.Sequential(*parts, parts[1])
    groups = {(g["lr"], g.get("weight_decay")): set(g["params"]) for g in parameter_groups(net, 2e-3, layer_lr=0.1)}
    assert groups == {
        (2e-3, None): set(parts[0].parameters()),
        (0.1, 0.0): {parts[1].weight_shift, parts[2].weight_shift},
        (2e-3, 0.0): {parts[1].filters_shift},
        (1e-4, 0.0): set(parts[2].network.parameters()),
    }


def test_the_history_has_the_patch_sizes_and_loads_safely():
    model = tvtorch.NonlocalTV(patch_size=(3, 5), search_size=5, learn=["patch_size"], iterations=2)
    history = fit(model, (HOLED, CLEAN), steps=2, progress=False)
    shares = [history.values[f"patch_size={size}"][-1] for size in (3, 5)]
    assert shares == pytest.approx(model.patch_logits.softmax(0).tolist()) and shares[0] != 0.5
    torch.save({"history": history}, file := io.BytesIO())
    assert torch.load(io.BytesIO(file.getvalue()))["history"] == history


def test_a_restorer_loads_one_with_or_without_a_level():
    tuned, plain = tvtorch.Restorer(sigma=0.1, learn=["network"]), tvtorch.Restorer()
    tuned.load_state_dict(plain.state_dict())
    fit(tuned, (HOLED, CLEAN), steps=1, progress=False)
    plain.load_state_dict(tuned.state_dict())
    assert torch.equal(plain(HOLED), tuned(HOLED).detach()) and plain.sigma == pytest.approx(0.1)
