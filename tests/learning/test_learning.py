import runpy
import socket

import numpy as np
import pytest
import torch
from helpers import ROOT, close, colour_photo, needs_recent_torch, noisy, photo, python, rand

import tvtorch
from tvtorch import TV, io
from tvtorch.layers import map_denoiser
from tvtorch.learning import TVBlock, WeightMaps, fit, sure
from tvtorch.learning.noise import blocks as blocks_of
from tvtorch.metrics import psnr

CLEAN = torch.cat([photo(top=top, left=left, size=40) for top in (80, 150, 300) for left in (180, 260)])


@pytest.mark.sample(1)
@pytest.mark.parametrize("loss", ["mse", "sure"])
def test_a_learned_weight_matches_a_grid_search(loss):
    f, layer, grid = noisy(CLEAN, 0.1), TV(0.5, learn=True, iterations=60), np.linspace(0.04, 0.14, 21)
    best = grid[np.argmin([(TV(w, iterations=60)(f) - CLEAN).square().mean() for w in grid])]
    history = fit(
        layer,
        f if loss == "sure" else (f, CLEAN),
        steps=120,
        loss=loss,
        sigma=0.1,
        validation=(f, CLEAN),
        progress=False,
    )
    assert layer.weight.item() == pytest.approx(best, rel=0.1) == history.values["weight"][-1]
    assert history.validation[120] == pytest.approx(psnr(layer(f), CLEAN).mean().item())


def test_sure_is_exact_in_the_mean_for_a_linear_map():
    f = 0.1 * torch.randn(1, 1, 300, 300)
    close(sure(lambda x: 0.3 * x, f, 0.1), [0.03**2], 1e-4)


def test_fit_names_what_is_missing_and_keeps_the_model_on_nan():
    layer = TV(learn=True, iterations=3)
    for model, options, cause in (
        (TV(), {}, "learn=True"),
        (layer, {}, "targets"),
        (layer, {"loss": "sure"}, "sigma"),
    ):
        with pytest.raises(ValueError, match=cause):
            fit(model, CLEAN, progress=False, **options)
    with pytest.raises(FloatingPointError):
        fit(layer, CLEAN, lambda x: x * torch.nan, progress=False)
    assert layer.weight_shift == 0


@pytest.mark.parametrize(
    ("layer", "options"),
    [
        (TV(iterations=20), {}),
        (
            tvtorch.HybridTV(norm="anisotropic", iterations=20),
            {"directions": True, "parameters": ("weight", "balance")},
        ),
        (tvtorch.TGV(channels="coupled", iterations=20), {"parameters": ("weight", "ratio")}),
    ],
)
def test_maps_start_as_the_layer_and_scale_with_the_noise(layer, options):
    model, x = WeightMaps(layer, width=4, depth=2, **options), rand(3, 9, 11, dtype=torch.float32)
    close(model(x, sigma=0.05), layer(x, weight=layer.weight / 2), 1e-6)


@pytest.mark.thorough
def test_a_predicted_map_beats_the_best_constant_weight():
    model, f = WeightMaps(TV(iterations=20), width=8, depth=3), noisy(CLEAN, 0.1)
    fit(model, CLEAN, lambda x: noisy(x, 0.1), steps=150, lr=0.01, arguments={"sigma": 0.1}, progress=False)
    assert psnr(model(f), CLEAN).mean() > max(psnr(TV(w)(f), CLEAN).mean() for w in (0.06, 0.08, 0.1)) + 0.2


def test_the_block_starts_near_the_identity_and_learns_per_channel():
    x, smooth, sharpen = rand(2, 3, 8, 8), TVBlock(3), TVBlock(3, "sharpen")
    close(smooth(x), TV(0.01, iterations=20)(x))
    close(smooth(x) + sharpen(x), 2 * x)
    assert (smooth(x) - x).abs().max() <= 0.04
    smooth(x)[:, 1].square().sum().backward()
    assert (smooth.tv.weight_shift.grad.flatten() != 0).tolist() == [False, True, False]


@pytest.mark.thorough
def test_training_is_the_same_resumed_and_on_two_processes(tmp_path, monkeypatch):
    for index, image in enumerate(CLEAN):
        io.write(tmp_path / f"images/{index}.png", image)

    def train(name, steps, *extra, launcher=None):
        paths = [str(ROOT / "scripts/train.py"), f"--data={tmp_path / 'images'}", f"--out={tmp_path / name}"]
        command = [*paths, "--model=tgv", f"--steps={steps}", "--batch-size=4", *extra]
        if launcher:
            python(*launcher, *command, env={"GLOO_SOCKET_IFNAME": socket.if_indextoname(1)})
        else:
            monkeypatch.setattr("sys.argv", command)
            runpy.run_path(command[0], run_name="__main__")
        return torch.load(tmp_path / name, weights_only=True)

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    # After one step, Adam's first moment is a tenth of the gradient.
    one, two = train("one.pt", 1), train("two.pt", 1, launcher=launcher)
    torch.testing.assert_close(one["optimizer"]["state"], two["optimizer"]["state"], atol=0, rtol=1e-3)
    torch.testing.assert_close(train("one.pt", 3, "--resume")["model"], train("whole.pt", 3)["model"], atol=0, rtol=0)


@pytest.mark.thorough
@needs_recent_torch
def test_the_real_noise_recipe_resumes_and_exports_what_it_trained(tmp_path, monkeypatch):
    io.write(tmp_path / "photos/a.png", colour_photo(size=200))
    for shelf in ("_COLLAGES", "_SPECIMENS", "_TEXTURES"):
        monkeypatch.setattr(f"training.pictures.{shelf}", 1)

    def train(name, steps, *extra):
        script = str(ROOT / "scripts/train.py")
        paths = [f"--data={tmp_path / 'photos'}", f"--out={tmp_path / name}"]
        monkeypatch.setattr(
            "sys.argv", [script, *paths, "--model=real-noise", "--batch-size=1", f"--steps={steps}", *extra]
        )
        runpy.run_path(script, run_name="__main__")
        return torch.load(tmp_path / name, weights_only=True)["model"]

    train("resumed.pt", 1)
    resumed = train("resumed.pt", 3, "--resume", f"--export={tmp_path / 'weights.npz'}")
    torch.testing.assert_close(resumed, train("whole.pt", 3), atol=0, rtol=0)
    with (tmp_path / "weights.npz").open("rb") as file:
        last = map_denoiser.load(file).network.last.weight
    assert last.any() and torch.equal(last, resumed["denoiser.network.last.weight"].half().float())


def test_a_lone_extreme_pixel_is_not_taken_for_clipping():
    # It would change the noise level of a small picture, and so what stored maps make of it.
    assert blocks_of.usable(blocks_of.cut(torch.rand(1, 1, 16, 16), 2, 1000)).all()


def test_maps_keep_the_depth_that_stored_networks_were_trained_with():
    f = torch.rand(1, 1, 16, 16)
    open_ended, fixed = (WeightMaps(tvtorch.HybridTV(0.3, iterations=depth)) for depth in (None, 300))
    assert torch.equal(open_ended(f, sigma=0.1), fixed(f, sigma=0.1))
