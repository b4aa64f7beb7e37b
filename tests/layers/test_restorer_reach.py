"""`Restorer` on counts, uneven noise, volumes and JPEG, and the commands that take it there."""

import numpy as np
import pytest
import torch
from helpers import close, colour_photo, jpeg, matrix_of, noisy, photo, rand, rms, run
from PIL import Image
from scipy import fft, ndimage

import tvtorch
from tvtorch import TV, HybridTV, Restorer, io, tiled
from tvtorch import operators as ops
from tvtorch.io.jpeg import COMPRESSION
from tvtorch.layers.restorer import jpeg as measurement
from tvtorch.layers.restorer import splitting
from tvtorch.learning import fit
from tvtorch.metrics import psnr
from tvtorch.modeling import Call
from tvtorch.problems.data_step import DataStep
from tvtorch.restore.measure.jpeg import find_compression

pytestmark = pytest.mark.slow
GREY = photo(size=96, top=90, left=210)
COLOUR = colour_photo(size=96, top=70, left=170)
BLUR = ops.Blur(ops.gaussian_kernel(1.3))


def folds(side=32):
    """Two tissues with a soft border, and shading."""
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(side,) * 3), 3)
    field = field / field.std()
    return torch.tensor(0.5 + 0.25 * np.tanh(4 * field) + 0.04 * field).float()[None, None]


@pytest.mark.parametrize(
    "build",
    [
        lambda: ops.Mask(rand(6, 8) > 0.3) @ ops.Downsample(1),
        lambda: ops.Downsample(2),
        lambda: ops.FourierSampling(rand(6, 8) > 0.5),
        lambda: ops.Blur(rand(3, 2) / 3, "valid"),
        lambda: ops.Matrix(torch.randn(20, 48, dtype=torch.float64) / 7, (6, 8)),
    ],
)
def test_a_penalty_for_each_measurement_gives_weighted_least_squares(build):
    operator = build()
    call = Call.of(noisy(operator(rand(1, 1, 6, 8)), 0.1), operator, 2, torch.float64)
    x, matrix, penalty = torch.randn_like(call.start), matrix_of(operator, (6, 8)), 0.01 + rand(*call.data.shape) / 5
    weighted = matrix.conj().T / penalty.flatten().numpy()
    expected = np.linalg.solve(
        weighted @ matrix + np.eye(48), weighted @ call.data.flatten().numpy() + x.flatten().numpy()
    )
    close(DataStep(call.observation, 80)(x, penalty).flatten(), expected, 1e-6)


@pytest.mark.sample(2)
@pytest.mark.parametrize("operator", [None, BLUR, ops.Downsample(2), ops.FourierSampling(rand(32, 32) > 0.4)])
def test_an_even_map_or_weight_is_one_level(operator):
    x = GREY[..., :32, :32].double()
    y, layer = noisy(x if operator is None else operator(x), 0.05), Restorer(inner_iterations=40)
    plain, ones = layer(y, operator, sigma=0.05), torch.ones_like(y.real)
    assert rms(layer(y, operator, sigma=0.05 * ones), plain) < 2e-4
    assert rms(layer(y, operator, sigma=0.1, data_weight=4 * ones), plain) < 2e-4


@pytest.mark.sample(1)
@pytest.mark.parametrize(("operator", "lead"), [(None, 0.8), (BLUR, 0.3)])
def test_a_map_of_levels_beats_any_one_level_at_any_offset(operator, lead):
    sigma, layer = torch.linspace(0.02, 0.2, 96)[None], Restorer()
    y = (GREY if operator is None else operator(GREY)) + sigma * torch.randn_like(GREY)
    u = layer(y, operator, sigma=sigma[None, None])
    assert psnr(u, GREY) > max(psnr(layer(y, operator, sigma=level), GREY) for level in (0.11, 0.14, 0.17)) + lead
    assert operator or psnr(u, GREY) > psnr(layer(y, sigma=sigma.mean()), GREY) + 2
    assert rms(layer(y + 50, operator, sigma=sigma) - 50, u) < 1e-3
    assert psnr(layer(y, operator, sigma=1.0, data_weight=sigma**-2), GREY) > psnr(u, GREY) - 0.3


@pytest.mark.sample(2)
@pytest.mark.parametrize("peak", [2, 10, 100])
@pytest.mark.parametrize("operator", [None, BLUR])
def test_counts_beat_poisson_tv_and_keep_their_light_in_any_unit(peak, operator):
    measure, layer = operator or torch.clone, Restorer(fidelity="poisson")
    y = torch.poisson(peak * measure(GREY) + 0.2 * peak)
    u = layer(y, operator, background=0.2 * peak)
    weights = np.geomspace(0.1, 1.6, 5) / peak**0.5 * (1 if operator is None else 0.3)
    tv = [TV(weight, fidelity="poisson", iterations=60)(y, operator, background=0.2 * peak) for weight in weights]
    assert psnr(u / peak, GREY) > max(psnr(x / peak, GREY) for x in tv) + 0.5 and u.min() >= 0
    assert (measure(u) + 0.2 * peak).sum().item() == pytest.approx(y.sum().item(), rel=1e-3)
    scaled = layer.solve(y / 7.3, operator, background=0.2 * peak / 7.3)
    assert scaled.sigma.item() == pytest.approx(7.3**-0.5, rel=0.12)
    assert psnr(scaled.image * 7.3 / peak, GREY) > psnr(u / peak, GREY) - 0.3


def test_counts_of_a_scan_are_restored():
    projections = ops.Matrix((rand(500, 1024) < 0.03).float(), (32, 32))
    x = GREY[..., 20:52, 20:52]
    u = Restorer(fidelity="poisson")(torch.poisson(200 * projections(x)), projections) / 200
    assert psnr(u, x) > 25 and u.sum().item() == pytest.approx(x.sum().item(), rel=0.01)


def test_a_volume_leads_tuned_hybrid_tv_without_stripes():
    clean = folds()
    y = noisy(clean, 0.08)
    u = Restorer(spatial_dims=3)(y)
    hybrid = max(psnr(HybridTV(w, 0.8, spatial_dims=3, iterations=80)(y), clean) for w in (0.018, 0.025, 0.035))
    assert psnr(u, clean) > hybrid + 1.4
    roughness = [(u - clean).diff(dim=axis).std() for axis in (2, 3, 4)]
    assert max(roughness) < 1.2 * min(roughness)


def test_thick_slices_gain_from_their_spacing():
    clean = torch.nn.functional.avg_pool3d(folds(48), (4, 1, 1))
    y = noisy(clean, 0.08)
    with_spacing, without = (Restorer(0.08, spatial_dims=3, spacing=steps)(y) for steps in ((2, 0.5, 0.5), 1.0))
    assert psnr(with_spacing, clean) > psnr(without, clean) + 0.1


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["holes", "blur", "fourier"])
def test_all_options_work_together_in_a_volume_and_learn(kind):
    clean = folds(12).expand(2, 2, -1, -1, -1)
    operator = {
        "holes": ops.Mask(torch.rand(clean.shape) > 0.3),
        "blur": ops.Blur(torch.ones(3, 3, 3) / 27),
        "fourier": ops.FourierSampling(torch.rand(12, 12) > 0.3, real=True, spatial_dims=3),
    }[kind]
    fidelity, y = (
        ("l2", noisy(operator(clean), 0.05))
        if kind == "fourier"
        else ("poisson", torch.poisson(50 * operator(clean)) / 50)
    )
    options = {"data_weight": 0.5 + torch.rand(12, 12), "bounds": (0.25, 0.8), "spacing": (2, 1, 1)}
    layer = Restorer(0.3, 4.0, fidelity=fidelity, spatial_dims=3, iterations=1, learn=True, **options)
    u = layer(y, operator)
    assert 0.25 <= u.min() <= u.max() <= 0.8
    close(layer(y[1:], operator if kind != "holes" else ops.Mask(operator.known[1:])), u[1:], 1e-4)
    losses = fit(layer, (y, clean, operator), steps=4, progress=False).loss
    assert losses[-1] < 0.95 * losses[0]


def test_a_volume_in_pieces_and_in_tiles_matches_the_whole(monkeypatch):
    y, layer = noisy(folds(48)[..., :16, :20], 0.08), Restorer(spatial_dims=3, iterations=1)
    whole = layer(y, sigma=0.08)
    assert 0 < rms(tiled(layer, y, sigma=0.08, tile=24, overlap=16), whole) < 1e-3
    monkeypatch.setattr(splitting, "_PIXELS_AT_ONCE", 1000)
    close(layer(y, sigma=0.08), whole, 1e-5)


def test_tiles_follow_a_map_of_levels():
    sigma = torch.linspace(0.02, 0.2, 96).expand(96, 96)
    y = GREY + sigma * torch.randn_like(GREY)
    assert rms(tiled(Restorer(), y, sigma=sigma, tile=48, overlap=24), Restorer()(y, sigma=sigma)) < 4e-3


def stored(path, x, **options):
    Image.fromarray((255 * x[0]).round().byte().permute(1, 2, 0).squeeze(2).numpy()).save(path, **options)
    return io.read(path)


def test_the_result_lies_in_the_files_intervals(tmp_path):
    picture = stored(tmp_path / "a.jpg", 0.2 + 0.6 * GREY, quality=20)
    steps, *grid = picture.native[COMPRESSION]
    u = measurement.decompressed(
        Restorer().network, picture.pixels, measurement.Compression(torch.tensor(steps)[None], *grid)
    )
    change = (u - picture.pixels).numpy().reshape(12, 8, 12, 8)
    assert 0.3 < np.abs(fft.dctn(change, axes=(1, 3), norm="ortho") / steps[0][:, None]).max() <= 0.501


@pytest.mark.parametrize("orientation", [1, 3, 6, 7])
@pytest.mark.parametrize("subsampling", ["4:2:0", "4:2:2", "4:4:4"])
def test_the_header_and_the_pixels_agree_on_the_grid_however_it_is_turned(tmp_path, orientation, subsampling):
    exif = Image.Exif()
    exif[0x0112] = orientation
    picture = stored(tmp_path / "a.jpg", COLOUR[..., :91, :85], quality=60, subsampling=subsampling, exif=exif)
    steps, *grid = picture.native[COMPRESSION]
    # The usual tables are not quite symmetric.
    found = find_compression(picture.pixels.mT if orientation > 4 else picture.pixels)
    order = slice(None, None, -1 if orientation > 4 else 1)
    assert [found.subsampling[order], found.origin[order]] == grid
    close((found.steps.mT if orientation > 4 else found.steps)[0, :, :3, :3], steps[:, :3, :3], 1.1 / 255)


@pytest.mark.parametrize("picture", [GREY, COLOUR, (GREY > 0.5).float(), torch.zeros(1, 1, 64, 64), jpeg(GREY, 97)])
def test_no_compression_is_found_where_none_shows(picture):
    assert find_compression(picture) is None


@pytest.mark.usefixtures("in_scratch")
@pytest.mark.parametrize("clean", [GREY, COLOUR])
@pytest.mark.parametrize("options", [{"quality": 10}, {"quality": 50}, {"qtables": [[30] * 64] * 2}])
def test_denoise_removes_the_blocks_by_the_files_own_tables(clean, options, capsys):
    before = stored("in.jpg", clean, **options).pixels
    assert run("denoise in.jpg -o out.png") == 0
    said = capsys.readouterr()
    assert "model=learned blocks=removed" in said.out and not said.err
    assert psnr(io.read("out.png").pixels, clean) > psnr(before, clean) + 1.1
    assert run("denoise in.jpg -o tv.png --model tv") == 0 and "blocks" not in capsys.readouterr().out


@pytest.mark.usefixtures("in_scratch")
def test_a_jpeg_is_recognised_in_a_crop_and_a_fine_one_is_left():
    cropped = stored("in.png", jpeg(COLOUR, 20)[..., 3:, 5:]).pixels
    assert run("denoise in.png -o out.png") == 0
    restored = io.read("out.png").pixels
    assert psnr(restored, COLOUR[..., 3:, 5:]) > psnr(cropped, COLOUR[..., 3:, 5:]) + 1
    assert rms(tvtorch.denoise(np.asarray(Image.open("in.png")), channel_axis=-1), restored[0].movedim(0, -1)) < 2e-3
    fine = stored("fine.jpg", COLOUR, quality=92).pixels
    assert run("denoise fine.jpg -o fine.png") == 0 and psnr(io.read("fine.png").pixels, fine) > 40


@pytest.mark.usefixtures("in_scratch")
def test_deblur_and_upscale_do_not_sharpen_the_blocks():
    soft = stored("soft.jpg", BLUR(COLOUR), quality=30).pixels
    assert run("deblur soft.jpg -o sharp.png --kernel gaussian:1.3") == 0
    assert psnr(io.read("sharp.png").pixels, COLOUR) > psnr(soft, COLOUR) + 1.5
    stored(
        "small.jpg", torch.nn.functional.interpolate(COLOUR, 48, mode="bicubic", antialias=True).clamp(0, 1), quality=50
    )
    Image.open("small.jpg").resize((96, 96), Image.Resampling.LANCZOS).save("lanczos.png")
    assert run("upscale small.jpg -o large.png") == 0
    assert psnr(io.read("large.png").pixels, COLOUR) > psnr(io.read("lanczos.png").pixels, COLOUR) + 0.5


@pytest.mark.sample(2)
@pytest.mark.usefixtures("in_scratch")
@pytest.mark.parametrize(
    ("line", "clean", "measure"),
    [
        ("denoise --noise poisson", GREY, torch.clone),
        ("deblur --kernel gaussian:1.3 --noise poisson", GREY, BLUR),
        ("inpaint --noise poisson", GREY, None),
        ("denoise --volume", folds(), torch.clone),
        ("denoise --volume --spacing 1,1,1.5 --noise poisson", folds(), torch.clone),
        (
            "deblur --volume --kernel gaussian:1:1:1 --noise poisson",
            folds(),
            lambda x: torch.tensor(ndimage.gaussian_filter(x.numpy(), (0, 0, 1, 1, 1))),
        ),
    ],
)
def test_the_commands_take_it_for_counts_and_volumes_and_lead_tv(line, clean, measure, capsys):
    counts = torch.poisson(30 * (measure or torch.clone)(clean)) / 30
    counts = counts if measure else torch.where(torch.rand(96, 96) > 0.3, counts, torch.nan)
    keeps_known = measure is None
    np.save("in.npy", counts[0, 0].numpy())
    assert run(f"{line} in.npy -o learned.npy") == 0 and "model=learned" in capsys.readouterr().out
    assert run(f"{line} in.npy -o tv.npy --model tv") == 0 and "model=tv" in capsys.readouterr().out
    counted = counts[0, 0].isnan() if keeps_known else torch.ones_like(counts[0, 0], dtype=torch.bool)
    learned, tv = (torch.tensor(np.load(f"{name}.npy"))[counted] for name in ("learned", "tv"))
    assert psnr(learned, clean[0, 0][counted]) > psnr(tv, clean[0, 0][counted]) + 0.5
    assert keeps_known or learned.sum().item() == pytest.approx(counts.sum().item(), rel=0.01)


def test_counts_on_a_pedestal_are_restored_as_those_without():
    clean, denoiser = folds(), tvtorch.Denoiser(Restorer(spatial_dims=3, iterations=1))
    y = torch.poisson(100 * clean) / 100
    plain, raised = denoiser.solve(y), denoiser.solve(y + 3)
    assert raised.findings[0].model == "learned" and psnr(raised.image - 3, clean) > psnr(plain.image, clean) - 0.2


@pytest.mark.thorough
def test_random_projections_are_not_taken_for_noise_where_the_colours_are_alike():
    matrix = torch.randn(256, 1024, generator=torch.Generator().manual_seed(0)) / 32
    operator = ops.Matrix(matrix, (32, 32))
    y = operator(0.8 * GREY[..., :32, :32] + 0.2 * COLOUR[..., :32, :32])
    assert Restorer(iterations=1).solve(y, operator).sigma < 0.05 * y.square().mean().sqrt()


@pytest.mark.thorough
def test_the_true_noise_level_does_no_harm_under_random_projections():
    x, operator = photo(size=32), ops.Matrix(torch.randn(256, 1024) / 32, (32, 32))
    y, layer = noisy(operator(x), 0.003), Restorer()
    assert psnr(layer(y, operator, sigma=0.003), x) > psnr(layer(y, operator), x) - 0.1
