"""What `fit` reads, and what it leaves behind however it ends."""

import copy

import pytest
import torch
from helpers import close, noisy, photo
from torch import nn
from torch.utils.data import DataLoader, Dataset, TensorDataset

from tvtorch import TV
from tvtorch.learning import WeightMaps, fit
from tvtorch.metrics import psnr

CLEAN = torch.cat([photo(top=top, left=left, size=16) for top in (100, 130, 160, 300) for left in (200, 260)])
NOISY = CLEAN + 0.1 * torch.randn(CLEAN.shape, generator=torch.Generator().manual_seed(0))


class Items(Dataset):
    def __init__(self, items):
        self.items = list(items)

    def __len__(self):
        return len(self.items)

    def __getitem__(self, index):
        return self.items[index]


def degrade(x):
    return noisy(x, 0.1)


def layer():
    return TV(0.3, iterations=10, learn=True)


def network():
    return nn.Sequential(nn.Conv2d(1, 2, 3, padding=1), nn.BatchNorm2d(2), nn.Conv2d(2, 1, 1))


def train(model, data, *given, **options):
    return fit(model, data, *given, **{"steps": 3, "progress": False} | options)


@pytest.mark.parametrize(
    "data",
    [
        TensorDataset(NOISY, CLEAN),
        DataLoader(TensorDataset(NOISY, CLEAN), 8),
        {"input": NOISY, "target": CLEAN},
        Items({"noisy": x, "clean": y, "name": "a"} for x, y in zip(NOISY, CLEAN, strict=True)),
        DataLoader(TensorDataset(NOISY, CLEAN), 8, collate_fn=list),
    ],
)
def test_every_form_of_pairs_trains_and_validates_alike(data):
    expected = train(layer(), (NOISY, CLEAN), validation=(NOISY, CLEAN))
    found = train(layer(), data, validation=data)
    assert found.loss == pytest.approx(expected.loss) and found.validation == pytest.approx(expected.validation)


@pytest.mark.parametrize(
    "wrap",
    [Items, lambda pictures: [pictures], lambda pictures: Items((picture, 3) for picture in pictures)],
)
@pytest.mark.parametrize("number", [2, 3])
def test_every_picture_of_a_batch_counts_whatever_its_size(wrap, number):
    pictures = [CLEAN[0], CLEAN[1, :, :9, :12], CLEAN[2]][:number]
    errors = [(layer()(x.square()) - x).square().mean().item() for x in pictures]
    assert train(layer(), wrap(pictures), torch.square).loss[0] == pytest.approx(sum(errors) / number, rel=1e-5)


def test_validation_pairs_are_not_degraded_again():
    history = train(layer(), CLEAN, degrade, validation=(NOISY, CLEAN))
    assert history.validation[0] == pytest.approx(psnr(layer()(NOISY), CLEAN).mean().item())


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((NOISY, CLEAN[:, 0]), "targets have shape"),
        ((NOISY, torch.arange(8)), "for labels"),
        ((NOISY[:0], CLEAN[:0]), "no pictures"),
        (Items([]), "no pictures"),
        ([{"a": NOISY}], "'input' and 'target'"),
        ([NOISY.numpy()], "torch.as_tensor"),
    ],
)
@pytest.mark.parametrize("role", ["data", "validation"])
def test_data_that_would_be_misread_is_refused(data, message, role):
    model = layer()
    with pytest.raises((ValueError, TypeError), match=message):
        train(model, **{"data": (NOISY, CLEAN), role: data})
    assert model.weight_shift == 0


def test_it_learns_under_autocast_as_without():
    scores = []
    for is_on in (False, True):
        torch.manual_seed(0)
        model = WeightMaps(TV(0.4, iterations=10), width=4, depth=2)
        with torch.autocast("cpu", torch.bfloat16, is_on):
            history = train(
                model, (NOISY, CLEAN), steps=20, lr=0.02, validation=(NOISY, CLEAN), arguments={"sigma": 0.1}
            )
        scores.append(history.validation[20])
    assert scores[1] == pytest.approx(scores[0], abs=0.2) and scores[1] > history.validation[0] + 1


def test_a_nan_batch_leaves_the_last_good_values_and_the_history():
    model, kept = network(), {}
    with pytest.raises(FloatingPointError) as caught:
        batches = [(NOISY, CLEAN), (NOISY, CLEAN), (NOISY * torch.nan, CLEAN)]
        train(model, batches, callback=lambda *_: kept.update(copy.deepcopy(model.state_dict())))
    torch.testing.assert_close(model.state_dict(), kept, atol=0, rtol=0)
    assert len(caught.value.history.loss) == 2


def test_every_module_keeps_its_mode():
    model = network()
    model[1].eval()
    train(model, (NOISY, CLEAN), validation=(NOISY, CLEAN))
    assert [module.training for module in model] == [True, False, True] and not model[1].running_mean.any()

    def interrupted():
        yield NOISY, CLEAN
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(model, (NOISY, CLEAN), validation=interrupted())
    assert [module.training for module in model] == [True, False, True] and model.training


def test_a_changed_rate_counts_and_lbfgs_works():
    model = layer()
    optimizer = torch.optim.SGD(model.parameters(), 1.0)
    train(model, (NOISY, CLEAN), optimizer=optimizer)
    assert optimizer.param_groups[0]["lr"] == 1
    optimizer.param_groups[0]["lr"] = 0
    before = model.weight.item()
    train(model, (NOISY, CLEAN), optimizer=optimizer, first_step=3, steps=6)
    assert model.weight.item() == before
    by_adam, by_lbfgs = layer(), layer()
    train(by_adam, (NOISY, CLEAN), steps=100)
    train(by_lbfgs, (NOISY, CLEAN), optimizer=torch.optim.LBFGS(by_lbfgs.parameters(), line_search_fn="strong_wolfe"))
    close(by_lbfgs.weight, by_adam.weight, 2e-3)
