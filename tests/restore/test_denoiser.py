import numpy as np
import pytest
import torch
from helpers import close, noisy, photo, rand, rms

import tvtorch
from tvtorch import TV, Denoiser, tiled
from tvtorch.metrics import psnr
from tvtorch.operators import Blur, Mask, gaussian_kernel
from tvtorch.restore.models import MODELS
from tvtorch.restore.options import RESTORERS


@pytest.mark.sample
@pytest.mark.parametrize("name", ["camera", "gravel", "brick", "moon"])
@pytest.mark.parametrize("sigma", [0.02, 0.07, 0.2])
def test_tv_comes_close_to_the_best_weight(name, sigma):
    clean = photo(name, size=160)
    f = noisy(clean, sigma)
    assert psnr(Denoiser()(f), clean) > max(psnr(TV(sigma * k)(f), clean) for k in np.geomspace(0.05, 3, 16)) - 0.4


@pytest.mark.sample(3)
@pytest.mark.parametrize("model", RESTORERS)
def test_every_model_is_free_of_scale_and_matches_tv(model):
    assert tuple(MODELS) == RESTORERS
    clean = photo(size=48, dtype=torch.float64)
    f, denoiser = noisy(clean, 0.05), Denoiser(model, iterations=None if model in ("tv", "nonconvex") else 30)
    u = denoiser(f)
    assert psnr(u, clean) > psnr(TV(0.035)(f), clean) - 0.7 and rms(denoiser(4095 * f) / 4095, u) < 1e-5
    for flat in (
        torch.full((20, 20), 0.3),
        (torch.arange(40) > 9).float().expand(40, 40),
        rand(1, 1),
        rand(0, 1, 4, 4),
    ):
        assert torch.equal(denoiser(flat), flat)


def test_noise_is_estimated_per_sample_and_a_clean_photograph_is_kept():
    clean, sigma = photo(size=128).repeat(3, 1, 1, 1), torch.tensor([0.0, 0.03, 0.15])
    solution = Denoiser().solve(noisy(clean, sigma.view(3, 1, 1, 1)))
    close(solution.sigma[1:] / sigma[1:], [1, 1], 0.1)
    assert rms(solution.image[0], clean[0]) < 0.003
    close(Denoiser().solve(clean, sigma).sigma, sigma)


def test_the_probe_does_not_repeat_noise_from_a_common_seed():
    clean = photo(size=192)
    f = clean + 0.1 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    assert Denoiser().solve(f, 0.1).weight.item() == pytest.approx(0.08, rel=0.2)


@pytest.mark.sample(2)
@pytest.mark.parametrize(
    ("layer", "operator"),
    [
        (TV(), None),
        (tvtorch.TGV(), None),
        (tvtorch.NonlocalTV(), None),
        (Denoiser(), None),
        (TV(0.01, iterations=100), Mask(torch.arange(150) % 3 > 0) @ Blur(gaussian_kernel(1.0))),
    ],
)
def test_tiles_match_the_whole_without_seams(layer, operator):
    f = noisy(photo(size=150), 0.1)[..., :131, :]
    whole, pieces = layer(f, *[operator] * bool(operator)), tiled(layer, f, operator, tile=64, overlap=32)
    assert rms(pieces, whole) < 1e-4 and (pieces - whole).abs().max() < 2e-3


def test_memory_mapped_volumes_and_weight_maps_are_tiled(tmp_path):
    volume, weight, layer = (
        rand(30, 41, 37, dtype=torch.float32),
        0.1 * rand(30, 1, 37),
        TV(spatial_dims=3, iterations=30),
    )
    np.save(tmp_path / "in.npy", volume.numpy())
    out = np.lib.format.open_memmap(tmp_path / "out.npy", "w+", np.float32, (30, 41, 37))
    tiled(layer, np.load(tmp_path / "in.npy", mmap_mode="r"), tile=16, overlap=8, out=out, weight=weight)
    assert rms(np.array(out), layer(volume, weight=weight)) < 1e-4


def test_what_cannot_be_tiled_says_so():
    x = rand(8, 8)
    for layer in (
        tvtorch.LowPatchRank(),
        tvtorch.ConstrainedTV(),
        TV(boundary="periodic"),
        Denoiser("patch-rank"),
    ):
        with pytest.raises(ValueError, match="global"):
            tiled(layer, x)
    with pytest.raises(ValueError, match="separate"):
        tiled(TV(), x, out=x)
