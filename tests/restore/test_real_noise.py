"""`Denoiser` with no options, on noise that is not white and Gaussian."""

import copy
import io
import json
import pickle

import numpy as np
import pytest
import torch
from helpers import ROOT, close, colour_photo, correlated, jpeg, noisy, photo, rand, rms
from scipy import ndimage

from tvtorch import TV, Denoiser, HybridTV, tiled
from tvtorch.layers import map_denoiser
from tvtorch.metrics import psnr
from tvtorch.operators.colour import from_opponent
from tvtorch.restore import sizes

BOTH = pytest.mark.parametrize("model", ["tv", "learned"])
GREY = photo(size=128, top=60, left=170)
COLOUR = colour_photo(size=128)


def best_tv(f, clean, low=0.005, high=0.5, **options):
    return max(psnr(TV(w, iterations=60, **options)(f), clean) for w in np.geomspace(low, high, 14))


def camera_noise(clean):
    luminance, chroma = correlated(clean[:, :1], 0.7), 0.6 * correlated(clean[:, 1:], 2.0)
    return jpeg(clean + 0.035 * from_opponent(torch.cat([luminance, chroma], 1)), 85)


@BOTH
def test_camera_noise_comes_close_to_the_best_tv_weight(model):
    clean = torch.nn.functional.interpolate(COLOUR[..., 20:110, 20:110], scale_factor=2, mode="bicubic")
    f = camera_noise(clean)
    before = psnr(f, clean)
    assert psnr(Denoiser(model)(f), clean) - before > 0.7 * (best_tv(f, clean, channels="coupled") - before) > 0.9


@BOTH
@pytest.mark.parametrize("peak", [3, 10, 200])
def test_counts_match_the_best_tv_weight_and_keep_their_mean(model, peak):
    f = torch.poisson(peak * GREY) / peak
    u = Denoiser(model)(f)
    assert psnr(u, GREY) > best_tv(f, GREY, high=1.0) - 0.4
    assert u.mean().item() == pytest.approx(f.mean().item(), rel=0.015)


@BOTH
def test_clipped_noise_is_removed_as_if_its_level_were_given(model):
    clean = colour_photo(left=300, top=260, size=160)
    f = noisy(clean, 0.1).clamp(0, 1)
    assert psnr(Denoiser(model)(f), clean) > psnr(Denoiser("tv")(f, 0.1), clean) - 0.1


@BOTH
@pytest.mark.parametrize("sigma", [0.0, 0.03])
def test_salt_and_pepper_beats_a_median(model, sigma):
    f = torch.where(rand(*GREY.shape) < 0.05, torch.randint_like(GREY, 2), noisy(GREY, sigma))
    assert psnr(Denoiser(model)(f), GREY) > psnr(torch.tensor(ndimage.median_filter(f, (1, 1, 3, 3))), GREY) + 2


@BOTH
def test_a_hot_pixel_and_a_pedestal_change_nothing(model):
    f = torch.poisson(100 + 300 * GREY)
    spoilt = f + 30_000
    spoilt[..., 20, 30] = 65_535
    plain, u = Denoiser(model)(f), Denoiser(model)(spoilt) - 30_000
    assert rms(u, plain) < 0.1 * rms(f, plain) and (u - plain).abs().max() < 40


@BOTH
def test_a_noisy_disc_on_exact_zeros_is_denoised(model):
    rows, columns = torch.meshgrid(*[torch.arange(128.0) - 64] * 2, indexing="ij")
    clean = 0.6 * (rows.hypot(columns) < 30)
    f = torch.where(clean > 0, noisy(clean, 0.05), 0)
    assert psnr(Denoiser(model)(f), clean) > psnr(f, clean) + 8


@BOTH
def test_clean_photographs_are_kept(model):
    for clean in (photo(top=0, left=100, size=256), colour_photo(top=0, left=100, size=256)):
        assert psnr(Denoiser(model)(clean), clean) > 42


@pytest.mark.parametrize("dims", [1, 3])
def test_signals_and_volumes_of_counts_match_the_best_weight(dims):
    clean = rand(1, 2, *[{1: 200, 3: 4}[dims]] * dims, dtype=torch.float32) ** 2
    clean = torch.nn.functional.interpolate(clean, scale_factor={1: 60, 3: 9}[dims])
    f = torch.poisson(20 * clean) / 20
    best = best_tv(f, clean, 0.03, 2.0, spatial_dims=dims, channels="coupled")
    assert psnr(Denoiser(spatial_dims=dims)(f), clean) > best - 0.3


@BOTH
def test_a_map_of_sigma_beats_any_one_level(model):
    sigma = torch.linspace(0.01, 0.2, 128).expand(1, 1, 128, 128)
    f, denoiser = noisy(GREY, sigma), Denoiser(model)
    u = denoiser(f, sigma)
    assert psnr(u, GREY) > max(psnr(denoiser(f, level), GREY) for level in (0.08, 0.12, 0.16)) + 0.3
    assert rms(tiled(denoiser, f.numpy(), tile=64, sigma=sigma.numpy()), u) < 2e-4
    close(denoiser(f, torch.full_like(f, 0.1)), denoiser(f, 0.1), 1e-3)
    close(denoiser(f, 0 * sigma), f, 1e-6)
    with pytest.raises(ValueError, match="sigma has shape"):
        denoiser(f, sigma[..., :5])


@BOTH
def test_channels_may_have_their_own_levels_or_no_noise(model):
    levels = torch.tensor([0.02, 0.15, 0.0, 0.06]).view(1, 4, 1, 1)
    clean = torch.cat([GREY, GREY**2, 0 * GREY + 0.5, 1 - GREY], 1)
    f = noisy(clean, levels)
    for u in (Denoiser(model)(f), Denoiser(model)(f, levels)):
        assert torch.equal(u[:, 2], f[:, 2])
        shares = [rms(u[:, c], clean[:, c]) / rms(f[:, c], clean[:, c]) for c in (0, 3, 1)]
        assert 1 > shares[0] > shares[1] > shares[2] and shares[1] < 0.6


@BOTH
def test_grey_stored_as_colour_is_restored_as_grey(model):
    f = noisy(GREY[..., :64, :64], 0.05)
    close(Denoiser(model)(f.expand(1, 3, -1, -1)), Denoiser(model)(f).expand(1, 3, -1, -1), 1e-6)


def test_with_sigma_the_result_is_tv_at_the_reported_weight():
    f = noisy(COLOUR.double(), 0.05)
    solution = Denoiser("tv").solve(f, 0.05)
    close(solution.image, TV(solution.weight, channels="coupled")(f), 1e-6)


@pytest.mark.parametrize("build", [lambda h: Denoiser("tv", spacing=h), lambda h: Denoiser(TV(spacing=h))])
@pytest.mark.parametrize("spacing", [0.001, 50.0])
def test_the_unit_of_length_does_not_matter(build, spacing):
    f = noisy(GREY, 0.1)
    assert rms(build(spacing)(f), build(1.0)(f)) < 1e-3


@pytest.mark.parametrize("sigma", [None, 0.1])
def test_a_learned_weight_gets_the_gradient_of_the_output(sigma):
    denoiser, f = Denoiser("tv", learn=True, iterations=20).double(), noisy(GREY[..., :32, :32].double(), 0.1)
    (slope,) = torch.autograd.grad(denoiser(f, sigma).square().sum(), denoiser.layer.weight_shift)
    losses = []
    for shift in (-1e-6, 1e-6):
        denoiser.layer.weight_shift.data.fill_(shift)
        losses.append(denoiser(f, sigma).square().sum().item())
    assert slope.item() == pytest.approx((losses[1] - losses[0]) / 2e-6, rel=1e-3)


@BOTH
def test_gradients_reach_sigma_the_input_and_every_parameter(model):
    denoiser = Denoiser(model, learn=True, iterations=10)
    for image in (noisy(GREY[..., :24, :24], 0.1), torch.poisson(5 * GREY), torch.zeros(1, 1, 9, 9)):
        x, sigma = image.clone().requires_grad_(), torch.tensor(0.1, requires_grad=True)
        loss = denoiser(x).square().sum() + denoiser(x, sigma).square().sum()
        found = torch.autograd.grad(loss, [x, sigma, *denoiser.parameters()])
        assert all(gradient.isfinite().all() for gradient in found) and (found[1] != 0) == bool(image.any())


def test_the_gradient_of_sigma_is_that_of_tv_with_a_weight_in_proportion():
    f, sigma = noisy(GREY[..., :32, :32].double(), 0.1), torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    solution = Denoiser("tv").solve(f, sigma)
    other = TV()(f, weight=solution.weight * sigma / 0.1)
    close(*(torch.autograd.grad(u.square().sum(), sigma)[0] for u in (solution.image, other)), 1e-5)


def test_the_learned_output_is_the_layers_own():
    denoiser, f, seen = Denoiser("learned"), noisy(GREY, 0.05), {}
    denoiser.learned.layer.register_forward_pre_hook(lambda _, x, given: seen.update(given, f=x[0]), with_kwargs=True)
    u = denoiser(f)
    scale = f.std() / seen["f"].std()
    close(u, HybridTV(norm="anisotropic", iterations=30)(f, weight=scale * seen["weight"]), 1e-4)
    assert psnr(u, GREY) > best_tv(f, GREY) + 0.5


@pytest.mark.sample
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (3, 7, 9), (2, 2, 17, 19), (0, 3, 5, 4), (3, 2, 40)])
@pytest.mark.parametrize("dtype", [torch.float16, torch.float64])
@BOTH
def test_any_shape_and_precision_comes_back(model, shape, dtype):
    u = Denoiser(model, iterations=3)(rand(*shape).to(dtype))
    assert u.shape == shape and u.dtype == dtype and u.isfinite().all()


def test_the_learned_model_ignores_scale_offset_batch_and_the_generator():
    state = torch.get_rng_state()
    denoiser = Denoiser("learned")
    assert torch.equal(state, torch.get_rng_state()) and not list(denoiser.parameters())
    f = noisy(COLOUR[..., :48, :56].double(), 0.05)
    u = denoiser(f)
    for scale, offset in ((1e-9, 0), (4095, 30_000)):
        assert rms((denoiser(scale * f + offset) - offset) / scale, u) < 1e-5
    assert torch.equal(denoiser(torch.cat([100 * rand(*f.shape), f]))[1:], u)
    assert torch.equal(denoiser(flat := torch.full((20, 20), 0.3)), flat)
    for other in (copy.deepcopy(denoiser), pickle.loads(pickle.dumps(denoiser))):
        assert torch.equal(other(f), u)


def test_a_given_level_sets_the_learned_strength():
    f, denoiser = noisy(GREY, 0.06), Denoiser("learned")
    scores = [psnr(denoiser(f, sigma), GREY) for sigma in (0.02, 0.06, 0.18)]
    assert scores[1] > max(scores[0], scores[2]) + 1


def test_learned_tiles_match_the_whole(monkeypatch):
    f, denoiser = camera_noise(colour_photo(size=200)[..., :171, :]), Denoiser("learned")
    whole = denoiser(f)
    monkeypatch.setattr("tvtorch.restore.run.page.LARGEST_TRIED_WHOLE", 170 * 170)
    monkeypatch.setattr("tvtorch.restore.sizes.WEIGHT_MAP_TILES", sizes.Tiles(2, 96, 32, 8, largest_whole=0))
    for pieces in (tiled(denoiser, f, tile=61), denoiser(f)):
        assert 0 < rms(pieces, whole) < 1e-4 and (pieces - whole).abs().max() < 2e-3


def test_the_precision_for_large_pictures_costs_no_quality(monkeypatch):
    f, denoiser = noisy(COLOUR, 0.05), Denoiser("learned")
    exact = denoiser(f)
    monkeypatch.setattr("tvtorch.restore.plans.weight_maps.LARGEST_IN_FULL_PRECISION", 0)
    monkeypatch.setattr("tvtorch.layers.map_denoiser._has_bfloat16", lambda x: True)
    assert 0 < rms(denoiser(f), exact) < 0.01 * rms(f, exact)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"spatial_dims": 3}, "2-D only"), ({"norm": "isotropic"}, "norm"), ({"learn": "weight"}, "learn")],
)
def test_the_learned_model_refuses_what_its_weights_cannot_honour(options, message):
    with pytest.raises(ValueError, match=message):
        Denoiser("learned", **options)


def test_the_weights_file_is_small_plain_and_versioned():
    path = ROOT / "tvtorch/assets/denoiser.npz"
    assert path.stat().st_size < 2_000_000
    with np.load(path, allow_pickle=False) as archive:
        entries = dict(archive)
    map_denoiser.save(map_denoiser.shipped(), again := io.BytesIO())
    with np.load(io.BytesIO(again.getvalue())) as archive:
        assert all(np.array_equal(archive[name], value) for name, value in entries.items())
    header = json.loads(entries["header"].item()) | {"version": 2}
    np.savez(newer := io.BytesIO(), **entries | {"header": np.array(json.dumps(header))})
    with pytest.raises(ValueError, match="version 2.*upgrade"):
        map_denoiser.load(io.BytesIO(newer.getvalue()))


def test_the_shipped_maps_mean_what_they_meant_when_they_were_released():
    torch.manual_seed(0)
    tiles = torch.rand(1, 3, 6, 6).repeat_interleave(8, 2).repeat_interleave(8, 3)
    restored = Denoiser("learned")(tiles + 0.1 * torch.randn_like(tiles), 0.1)
    # Measured with release 0.2. A weights file is read through constants in the code, which must not drift.
    assert abs(psnr(restored, tiles) - 28.671) < 0.01


def test_smoothing_a_faint_texture_of_counts_loses_no_light():
    torch.manual_seed(0)
    scene = torch.linspace(3, 30, 160) * (0.6 + 0.8 * torch.rand(1, 1, 160, 160))
    counts = torch.poisson(scene)
    assert abs(Denoiser("tv")(counts).mean() / counts.mean() - 1) < 5e-4
