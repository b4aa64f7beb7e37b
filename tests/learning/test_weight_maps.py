"""`WeightMaps` on the data of scanners."""

import pytest
import torch
from helpers import close, photo, rand

from tvtorch import TV
from tvtorch import operators as ops
from tvtorch.learning import WeightMaps, fit

CASES = {
    "signal": (1, (2, 1, 21), lambda: None),
    "volume": (3, (1, 2, 5, 6, 7), lambda: None),
    "unknown border": (2, (2, 1, 9, 8), lambda: ops.Blur(ops.gaussian_kernel(1.0), "unknown")),
    "scan": (2, (2, 1, 9, 9), lambda: ops.Radon([0, 60, 120], 9)),
    "k-space": (2, (2, 1, 9, 8), lambda: ops.FourierSampling(rand(1, 8) > 0.4)),
    "film in k-space": (3, (1, 1, 5, 9, 8), lambda: ops.FourierSampling(rand(5, 1, 8) > 0.4, spatial_dims=2)),
}


@pytest.mark.sample(3)
@pytest.mark.parametrize("name", CASES)
def test_it_starts_as_its_layer_and_learns_a_map_for_each_direction(name):
    dims, shape, build = CASES[name]
    operator, x = build(), rand(*shape, dtype=torch.float32)
    y = x if operator is None or operator.is_local else operator(x)
    layer = TV(0.05, norm="anisotropic", spatial_dims=dims, iterations=5)
    model, sigma = WeightMaps(layer, directions=True), 0.1 if operator is None else None
    close(model(y, operator, sigma), layer(y, operator), 1e-5)
    fit(
        model, (y, x), steps=2, lr=1e-4, arguments={"operator": operator, "sigma": sigma}, loss=absolute, progress=False
    )
    maps = model.maps(y, operator, sigma)["weight"]
    assert maps.shape == ((*shape[:2], dims, *shape[2:]) if dims > 1 else shape)
    assert dims == 1 or not torch.allclose(maps[:, :, 0], maps[:, :, 1])


def absolute(output, target):
    return (output - target).abs().mean()


def test_a_film_learns_more_smoothing_in_time_than_in_space():
    clean = rand(4, 1, 1, 8, 8, dtype=torch.float32).expand(4, 1, 8, 8, 8)
    model = WeightMaps(TV(0.05, norm="anisotropic", spatial_dims=3, iterations=20), directions=True, width=8, depth=2)
    fit(
        model,
        clean,
        lambda x: x + 0.1 * torch.randn_like(x),
        steps=25,
        lr=0.02,
        arguments={"sigma": 0.1},
        progress=False,
    )
    in_time, *in_space = model.maps(clean + 0.1 * torch.randn_like(clean), sigma=0.1)["weight"].mean((0, 1, 3, 4, 5))
    assert in_time > 3 * max(in_space)


@pytest.mark.slow
def test_it_trains_in_deepinvs_trainer():
    deepinv = pytest.importorskip("deepinv")
    clean = torch.cat([photo(size=16), photo(top=140, left=260, size=16)]).float()
    physics = deepinv.physics.Inpainting((1, 16, 16), 0.7, noise_model=deepinv.physics.GaussianNoise(0.1))
    model = WeightMaps(TV(0.003, iterations=20), width=8, depth=2)
    y = physics(clean)
    before = (model(y, physics) - clean).square().mean()
    deepinv.Trainer(
        model,
        physics=physics,
        optimizer=torch.optim.Adam(model.parameters(), 0.02),
        train_dataloader=torch.utils.data.DataLoader(deepinv.datasets.TensorDataset(x=clean, y=y), 2),
        epochs=15,
        device="cpu",
        save_path=None,
        verbose=False,
        show_progress_bar=False,
    ).train()
    assert (model(y, physics) - clean).square().mean() < 0.7 * before
