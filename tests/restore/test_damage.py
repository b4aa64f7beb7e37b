"""The automatic path on data that it was not made for: it must gain or do no harm, and say what it did."""

import warnings

import numpy as np
import pytest
import torch
from helpers import close, colour_photo, noisy, photo, rand, rms
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, signal
from skimage import data

import tvtorch
from tvtorch import TV, Denoiser, RestorationWarning, tiled
from tvtorch.metrics import psnr
from tvtorch.restore.check import examine, returned_share, with_light_kept
from tvtorch.restore.measure.noise import ExpectedNoise

BOTH = pytest.mark.parametrize("model", ["tv", "learned"])
SIDE = 128
GREY = photo(size=SIDE, top=60, left=170)
ROWS, COLUMNS = np.mgrid[:SIDE, :SIDE]


def picture(array):
    return torch.tensor(np.array(array)).float()[None, None]


def blurred(x, width):
    return picture(ndimage.gaussian_filter(x[0, 0].numpy(), width, mode="wrap"))


def text(mode):
    draw = ImageDraw.Draw(page := Image.new("L", (SIDE, SIDE), 255))
    draw.fontmode = mode
    for top in range(0, SIDE, 12):
        draw.text((top % 5, top), "Quick: a brown fox, i.e. it jumps."[top % 7 :], 0, ImageFont.load_default(10))
    return picture(page) / 255


def line_art():
    draw = ImageDraw.Draw(page := Image.new("L", (SIDE, SIDE), 255))
    for ends in (SIDE * rand(25, 4)).tolist():
        draw.line(ends, 0)
    return picture(page) / 255


def chart():
    page = line_art().clamp(min=0.3)
    page[..., ::16, ::3] = 0.6
    page[0, 0, (64 + 12 * torch.randn(60)).long(), (64 + 12 * torch.randn(60)).long()] = 0
    return page


def labels():
    nearest = ndimage.distance_transform_edt(rand(SIDE, SIDE) > 0.004, return_indices=True)[1]
    return picture((31 * nearest[0] + 17 * nearest[1]) % 23 / 23)


def halftone():
    screen = 0.5 + 0.25 * (np.cos(0.9 * (ROWS + COLUMNS)) + np.cos(0.9 * (ROWS - COLUMNS)))
    return blurred((picture(screen) < GREY).float(), 0.5)


def spectrogram():
    time = np.arange(64 * SIDE + 192) / 8000
    voice = sum(np.sin(2 * np.pi * k * (150 * time + 60 * time**2)) / k for k in range(1, 20))
    power = signal.spectrogram(voice, nperseg=256, noverlap=192)[2][:SIDE, :SIDE] ** 0.25
    return picture(power / power.max())


KINDS = {
    "text": lambda: text("L"),
    "bitmap text": lambda: text("1"),
    "line art": line_art,
    "chart": chart,
    "labels": labels,
    "halftone": halftone,
    "dither": lambda: picture(Image.fromarray((255 * GREY[0, 0]).byte().numpy()).convert("1")),
    "bar code": lambda: (rand(1, 1, 64, 64) > 0.5).float().repeat_interleave(2, 2).repeat_interleave(2, 3),
    "spectrogram": spectrogram,
    "depth map": lambda: 0.5 * labels() + picture(0.3 * ROWS / SIDE + 0.2 * (COLUMNS / SIDE) ** 2),
}


@pytest.mark.sample
@BOTH
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore::tvtorch.RestorationWarning")
def test_unfamiliar_pictures_are_not_harmed(model, kind):
    clean, denoiser = KINDS[kind](), Denoiser(model)
    f = noisy(clean, 0.03)
    assert psnr(denoiser(clean), clean) > 40
    assert psnr(denoiser(f), clean) > psnr(f, clean) - 0.1


def stars(width, number=120):
    """A sky with noise 1, and the places of its stars, whose peaks rise from 6 to 200."""
    places = torch.randperm(256)[:number]
    rows, columns = 4 + 8 * (places // 16), 4 + 8 * (places % 16)
    sky = torch.zeros(1, 1, SIDE, SIDE)
    sky[0, 0, rows, columns] = torch.logspace(np.log10(6), np.log10(200), number)
    point = torch.zeros(1, 1, 9, 9)
    point[0, 0, 4, 4] = 1
    return blurred(sky, width) / blurred(point, width).max(), rows, columns


@BOTH
@pytest.mark.parametrize("width", [0.45, 1.0])
@pytest.mark.parametrize("degrade", [lambda x: noisy(100 + x, 1.0), lambda x: 95 + torch.poisson(25 + 5 * x) / 5])
def test_stars_keep_their_light_and_hot_pixels_go(model, width, degrade):
    sky, rows, columns = stars(width)
    f = degrade(sky)
    f[0, 0, [8, 40, 96], [16, 64, 104]] += 5000
    solution = Denoiser(model).solve(f)
    found, true = (torch.nn.functional.avg_pool2d(x, 3, 1, 1)[0, 0, rows, columns] for x in (solution.image - 100, sky))
    assert found[20:50].sum() > {"learned": 0.8, "tv": 0.68}[model] * true[20:50].sum()
    assert found[-15:].sum() > {"learned": 0.97, "tv": 0.94}[model] * true[-15:].sum()
    assert solution.findings[0].impulses == 3 and solution.image.max() < 330


@BOTH
@pytest.mark.filterwarnings("ignore::tvtorch.RestorationWarning")
def test_the_user_decides_about_impulses(model):
    f = noisy(GREY, 0.02)
    f[0, 0, 30, 40] = 9
    assert Denoiser(model, impulses="keep")(f).max() > 8.5 and Denoiser(model)(f).max() < 1.1
    assert Denoiser(model)(f, 0.02).max() > 8.5 and Denoiser(model, impulses="remove")(f, 0.02).max() < 1.1
    sky = noisy(100 + stars(0.45)[0], 1.0)
    assert Denoiser(model, impulses="remove").solve(sky).findings[0].impulses > 100
    with pytest.raises(ValueError, match="impulses"):
        Denoiser(model).impulses = "all"


def test_narrow_spectral_lines_are_no_impulses():
    wave = torch.linspace(0, 1, 400)
    clean = 0.3 + 0.2 * torch.sin(6 * wave + rand(1, 30, 1, dtype=torch.float32))
    clean[..., [50, 130, 131, 300]] += 0.5
    f, denoiser = noisy(clean, 0.03), Denoiser(spatial_dims=1)
    assert psnr(denoiser(f), clean) > psnr(denoiser(f, 0.03), clean) - 0.3


@BOTH
@pytest.mark.parametrize("side", [3, 20])
def test_a_lamp_changes_nothing_far_from_it(model, side):
    scene = 20 * GREY
    lamp = torch.zeros_like(scene)
    lamp[..., 8 : 8 + side, 8 : 8 + side] = 10_000
    f = torch.poisson(scene)
    lit = f + torch.poisson(blurred(lamp, 1.0))
    plain, beside = (psnr(Denoiser(model)(x)[..., 48:, :] / 20, GREY[..., 48:, :]) for x in (f, lit))
    assert beside > plain - 0.3


@pytest.mark.sample
@BOTH
@pytest.mark.parametrize("period", [2, 4])
def test_a_colour_mosaic_is_restored_plane_by_plane(model, period):
    filters = torch.tensor(np.indices((64 * period,) * 2) * 2 // period % 2).sum(0)
    clean = colour_photo(size=64 * period).gather(1, filters[None, None])[..., period // 2 :, :-1]
    f, denoiser = noisy(clean, 0.04), Denoiser(model)
    solution = denoiser.solve(f)
    assert solution.findings[0].mosaic == period
    assert psnr(solution.image, clean) > psnr(f, clean) + {2: 2, 4: 0.7}[period]
    assert psnr(denoiser(f, 0.04), clean) > psnr(f, clean) + 0.7
    assert rms(tiled(denoiser, f, tile=40 * period), solution.image) < 1e-3
    assert denoiser.solve(noisy(photo("brick", size=SIDE), 0.04)).findings[0].mosaic is None


@pytest.mark.parametrize(("width", "power"), [(0.9, 0.5), (0.7, 1.0)])
@pytest.mark.parametrize(("model", "hint"), [("tv", "gaussian"), ("learned", "gaussian"), ("learned", "speckle")])
def test_speckle_is_recognised_and_the_mean_is_kept(width, power, model, hint):
    clean = 0.15 + labels().repeat_interleave(2, 2).repeat_interleave(2, 3)
    speckle = sum(blurred(torch.randn_like(clean), width) ** 2 for _ in range(2)) ** power
    f = clean * speckle / speckle.mean()
    solution = Denoiser(model, noise=hint).solve(f)
    assert solution.findings[0].noise == "speckle"
    assert psnr(solution.image, clean) > psnr(f, clean) + {"tv": 7, "learned": 10}[model]
    assert solution.image.mean().item() == pytest.approx(f.mean().item(), rel=0.01)


@BOTH
@pytest.mark.parametrize("name", ["grass", "gravel"])
def test_measuring_the_noise_of_a_dense_texture_costs_little(model, name):
    clean = picture(getattr(data, name)()[:192, :192] / 255)
    f, denoiser = noisy(clean, 0.03), Denoiser(model)
    assert psnr(denoiser(f), clean) > psnr(denoiser(f, 0.03), clean) - 0.3


def test_uneven_noise_and_sparse_bright_objects_are_followed():
    sigma, denoiser = torch.linspace(0.02, 0.12, SIDE).expand(1, 1, SIDE, SIDE), Denoiser("learned")
    f = noisy(GREY, sigma)
    assert psnr(denoiser(f), GREY) > psnr(denoiser(f, sigma), GREY) - 0.7
    beads = blurred((rand(1, 1, 256, 256) < 8e-4).float(), 3.0)
    clean = 0.01 + beads / beads.max()
    f = torch.poisson(300 * clean) / 300
    assert psnr(denoiser(f), clean) > psnr(f, clean) + 7


@pytest.mark.sample(2)
@BOTH
@pytest.mark.parametrize("peak", [0.3, 5, 200])
def test_a_true_hint_never_hurts_and_counts_keep_their_light(model, peak):
    f = torch.poisson(peak * GREY) / peak
    plain, hinted = Denoiser(model)(f), Denoiser(model, noise="poisson")(f)
    assert psnr(hinted, GREY) > psnr(plain, GREY) - 0.05 and psnr(hinted, GREY) > psnr(f, GREY) + 2
    assert hinted.mean().item() == pytest.approx(f.mean().item(), rel=0.01)


def test_light_is_put_back_where_it_was_lost():
    counts = torch.poisson(50 * GREY)
    dimmed = TV(0.4, fidelity="poisson")(counts)
    assert dimmed.sum() < 0.98 * counts.sum()
    close(with_light_kept(dimmed, counts, dimmed).sum() / counts.sum(), 1.0, 3e-3)


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (lambda noise: noise, None),
        (lambda noise: 1.5 * noise, "1.5 times the noise"),
        (lambda noise: torch.where(torch.arange(SIDE) < 32, 1.7, 0.8) * noise, "25% of the picture"),
        (lambda noise: 0.9 * noise + 0.3, "moved the mean by -0."),
        (lambda noise: 0.8 * noise + 0.5 * torch.sin(torch.arange(SIDE) / 4), "structure"),
    ],
)
def test_the_check_names_each_disagreement(spoil, fault):
    noise = torch.randn(1, 1, SIDE, SIDE)
    verdict = examine(0.1 * spoil(noise), noise.isfinite(), ExpectedNoise(torch.tensor(0.01)))
    assert verdict.fault is None if fault is None else fault in verdict.fault
    assert verdict.level == pytest.approx(spoil(noise).square().mean().sqrt().item(), rel=1e-3)


def test_only_what_cannot_be_noise_is_given_back():
    removed, expected = torch.randn(1, 1, 64, 64), ExpectedNoise(torch.tensor(1.0))
    assert returned_share(removed, expected) is None
    removed[0, 0, 5, 5] = 20
    removed[..., 30:50, 30:50] *= 5
    share = returned_share(removed, expected)[0, 0]
    assert share[5, 5] > 0.99 and share[33:47, 33:47].min() > 0.8 and share[:25].count_nonzero() == 1


def test_a_model_that_fails_the_check_gives_way_and_says_so():
    f, broken = noisy(GREY, 0.02), Denoiser("learned")
    broken.learned.network.last.bias += 30
    with pytest.warns(RestorationWarning, match="learned model removed .* so tv ran instead.*sigma="):
        solution = broken.solve(f)
    close(solution.image, Denoiser("tv")(f), 1e-6)
    assert solution.findings[0].model == "tv"
    with pytest.warns(RestorationWarning, match="tv ran instead"):
        assert rms(tiled(broken, f, tile=64), solution.image) < 1e-4


@BOTH
def test_an_ordinary_picture_passes_in_silence(model):
    with warnings.catch_warnings(action="error"):
        solution = Denoiser(model).solve(f := noisy(GREY.repeat(2, 1, 1, 1), 0.05))
    for findings, removed, sigma in zip(solution.findings, f - solution.image, solution.sigma, strict=True):
        assert (findings.model, findings.noise, findings.impulses, findings.notes) == (model, "white", 0, ())
        assert findings.level == pytest.approx(float(removed.square().mean().sqrt() / sigma), rel=0.01)


@BOTH
@pytest.mark.parametrize("share", [0.001, 0.05, 0.1, 0.3])
def test_missing_pixels_come_back_and_spoil_nothing(model, share):
    f, gaps = noisy(GREY, 0.05), rand(*GREY.shape) < share
    holed = torch.where(gaps, torch.nan, f).requires_grad_()
    u = Denoiser(model)(holed)
    assert torch.equal(u.isnan(), gaps) and rms(u[~gaps], GREY[~gaps]) < 0.7 * 0.05
    assert torch.autograd.grad(u[~gaps].sum(), holed)[0].isfinite().all()


def test_masked_arrays_stay_masked():
    for dtype, scale in ((float, 1), (np.int16, 32767)):
        signal = np.ma.masked_equal(np.array([2, 2, 2, -999, 2, 2], dtype), -999)
        found = tvtorch.denoise(signal, weight=0.5)
        assert found.mask.tolist() == signal.mask.tolist() and np.allclose(scale * found.compressed(), 2)
    mask = (rand(SIDE, SIDE) < 0.05).numpy()
    f = np.ma.masked_array(np.where(mask, -999, noisy(GREY, 0.05)[0, 0].numpy()), mask)
    for found in (tvtorch.denoise(f), tiled(TV(0.04), f, tile=64), tiled(Denoiser(), f, tile=64)):
        assert (found.mask == mask).all() and (found.data[mask] == -999).all()
        assert rms(found.compressed(), GREY[0, 0][~mask]) < 0.03
