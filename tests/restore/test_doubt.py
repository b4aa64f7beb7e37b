"""With no options, nothing in the data is lost or invented."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import colour_photo, photo, run
from PIL import Image
from scipy import ndimage, signal
from skimage import data, measure, segmentation

import tvtorch
from tvtorch import Denoiser, RestorationWarning
from tvtorch.restore.measure.impulses import study_impulses

COLOUR = colour_photo(size=96).squeeze().movedim(0, -1).double().numpy()
GREY = photo(top=60, left=170, size=96).squeeze().double().numpy()
ROWS, COLUMNS = np.mgrid[:96, :96]
DISC = tvtorch.operators.disc_kernel(3).numpy()
pytestmark = pytest.mark.filterwarnings("ignore::tvtorch.RestorationWarning")


@pytest.fixture
def normal():
    return np.random.default_rng(0).standard_normal


def psnr(u, x):
    return -10 * np.log10(np.square(u - x).mean())


def as_bytes(x):
    return (255 * x.clip(0, 1)).round().astype("u1")


def blurred(x, kernel, gamma, normal):
    margin = len(kernel) // 2
    light = signal.fftconvolve(
        np.pad(x, ((margin,) * 2,) * 2 + ((0, 0),), "symmetric") ** gamma, kernel[..., None], "valid"
    )
    return as_bytes(light.clip(0) ** (1 / gamma) + 0.004 * normal(x.shape))


@pytest.mark.sample(2)
@pytest.mark.parametrize(("gamma", "light", "other"), [(2.2, "linear", "encoded"), (1.0, "encoded", "linear")])
@pytest.mark.parametrize("model", [None, "tv"])
def test_deblur_works_in_the_domain_of_the_blur(gamma, light, other, model, normal):
    y = blurred(COLOUR, DISC, gamma, normal)
    sharp, report = tvtorch.deblur(y, DISC, model=model, full_output=True)
    assert report.light == light and psnr(sharp, COLOUR) > psnr(y / 255, COLOUR) + (3 if model else 6)
    assert psnr(sharp, COLOUR) > psnr(tvtorch.deblur(y, DISC, model=model, light=other), COLOUR) + 1


@pytest.mark.parametrize(("gamma", "light"), [(2.2, "linear"), (1.0, "encoded")])
def test_noise_does_not_hide_the_domain_of_a_small_blur(gamma, light, normal):
    y = blurred(data.coffee()[100:228, 220:348] / 255, DISC, gamma, lambda shape: 4 * normal(shape))
    assert tvtorch.deblur(y, DISC, model="tv", iterations=1, full_output=True)[1].light == light


@pytest.mark.thorough
@pytest.mark.parametrize(("gamma", "light"), [(2.2, "linear"), (1.0, "encoded")])
def test_the_domain_of_an_unknown_shake_is_found(gamma, light, normal):
    hook = np.zeros((11, 11))
    hook[8, 1:10], hook[2:8, 1] = np.linspace(0.3, 1, 9), 0.6
    scene = photo(top=30, left=150, size=128)[0].movedim(0, -1).double().numpy()
    y = blurred(scene, hook / hook.sum(), gamma, normal)[..., 0]
    assert tvtorch.deblur(y, full_output=True)[1].light == light


@pytest.mark.usefixtures("in_scratch")
def test_under_a_gaussian_the_file_decides_and_floats_are_linear_already(capsys, normal):
    y = blurred(COLOUR[:48, :48], tvtorch.operators.gaussian_kernel(1.5).numpy(), 2.2, normal)
    exif = Image.Exif()
    exif[0x0110] = "a camera"
    Image.fromarray(y).save("camera.png", exif=exif)
    Image.fromarray(y).save("plain.png")
    np.save("floats.npy", (y / 255).astype("f4"))
    lines = {"camera.png": "light=linear", "plain.png": "light=encoded", "plain.png --light LINEAR": "light=linear"}
    for source, said in (lines | {"floats.npy": "model=learned impulses"}).items():
        assert run(f"deblur {source} -o out.tif --force --kernel gaussian:1.5") == 0 and said in capsys.readouterr().out


def test_a_spectrum_keeps_its_one_line(normal):
    spectrum = normal(1000)
    spectrum[400] += 1000
    assert tvtorch.denoise(spectrum)[400] > 950


@pytest.mark.sample(1)
@pytest.mark.parametrize("sky", [0 * ROWS, 0.5 * COLUMNS, 40 * np.exp(-((ROWS - 48) ** 2 + (COLUMNS - 40) ** 2) / 900)])
def test_stars_of_one_pixel_keep_their_light(sky, normal):
    stars = np.zeros(sky.shape)
    stars[6::14, 6::14] = 30 + 100 * abs(normal((7, 7)))
    y = (100 + sky + stars + normal(sky.shape)).astype("f4")
    near = ndimage.binary_dilation(stars, iterations=2)
    larger = tvtorch.upscale(y).reshape(96, 2, 96, 2).mean((1, 3))
    for result in (tvtorch.denoise(y), tvtorch.deblur(y, "gaussian:1"), larger):
        assert (result - 100 - sky)[near].sum() == pytest.approx(stars.sum(), rel=0.1)


@pytest.mark.parametrize("width", [1, 4])
def test_hot_pixels_in_a_soft_photograph_still_go(width, normal):
    y = ndimage.gaussian_filter(GREY, width) + 0.02 * normal(GREY.shape)
    y[10::20, 10::20] += 1 + abs(normal((5, 5)))
    assert tvtorch.denoise(y, "tv", full_output=True)[1].impulses == 25


def test_a_galaxy_is_no_proof_that_stars_are_defects(normal):
    galaxy = 50 * np.exp(-np.hypot((ROWS - 45) / 4, (COLUMNS - 50) / 6))
    stars = np.zeros(galaxy.shape)
    stars[6::14, 6::14] = 30 + 100 * abs(normal((7, 7)))
    result = tvtorch.denoise(100 + galaxy + stars + normal(galaxy.shape), "tv")
    assert (result - 100 - galaxy)[stars > 0].sum() == pytest.approx(stars.sum(), rel=0.1)


@pytest.mark.parametrize("name", ["brick", "moon", "page", "cell"])
@pytest.mark.parametrize(("pepper", "salt"), [(0.01, 0.01), (0.02, 0), (0, 0.02), (0.2, 0.2)])
def test_salt_and_pepper_is_found_among_fine_detail_and_when_dense(name, pepper, salt):
    clean = torch.tensor(getattr(data, name)()[:160, :160] / 255)[None, None]
    chance = torch.rand(clean.shape)
    y = clean.masked_fill(chance < pepper, 0).masked_fill(chance > 1 - salt, 1)
    errors = (y - clean).square()
    assert errors[study_impulses(y).find(y)].sum() > 0.97 * errors.sum()


@pytest.mark.parametrize("name", ["camera", "coins"])
def test_impulses_of_any_value_go_from_a_clean_photograph(name):
    clean = getattr(data, name)()[100:260, 150:310] / 255
    chance, values = np.random.default_rng(0).random((2, *clean.shape))
    y = np.where(chance < 0.05, values, clean)
    assert psnr(tvtorch.denoise(y, "tv"), clean) > psnr(y, clean) + 6


@pytest.mark.parametrize(
    "develop",
    [
        lambda x: (2 * x + torch.rand_like(x)).floor() / 2,
        lambda x: ((x + torch.rand_like(x)).floor() + 0.02 * torch.randn_like(x)).clamp(0, 1),
        lambda x: (x + 0.5 * torch.randn_like(x)).clamp(0, 1),
        lambda x: (3 * x - 1).clamp(0, 1),
        lambda x: torch.poisson(2 * x),
    ],
    ids=["three levels", "noisy dither", "clipped noise", "clipped texture", "photons"],
)
@pytest.mark.parametrize("name", ["brick", "moon", "grass", "cell"])
def test_dithers_clipping_and_photons_are_no_salt_and_pepper(develop, name):
    impulses = study_impulses(develop(torch.tensor(getattr(data, name)()[:160, :160] / 255)[None, None]))
    assert impulses.salt.isnan() and impulses.pepper.isnan()


def field(width, normal):
    x = ndimage.gaussian_filter(normal((128, 128)), width)
    return 0.5 + 0.1 * x / x.std()


@pytest.mark.sample(1)
@pytest.mark.parametrize("width", [2, 3])
def test_a_smooth_field_is_no_noise(width, normal):
    x = field(width, normal)
    small = x.reshape(64, 2, 64, 2).mean((1, 3))
    assert psnr(tvtorch.upscale(small), x) > 45
    assert psnr(tvtorch.deblur(ndimage.gaussian_filter(small, 0.6), "gaussian:0.6"), small) > 40


def test_terrain_is_enlarged_without_terraces(normal):
    x = 3000 * field(12, normal)
    small = x.reshape(32, 4, 32, 4).mean((1, 3))
    large, report = tvtorch.upscale(small, 4, full_output=True)
    cubic = ndimage.zoom(small, 4, mode="reflect", grid_mode=True)
    assert report.model == "spline" and np.diff(large - x).std() < np.diff(cubic - x).std()
    np.testing.assert_allclose(large.reshape(32, 4, 32, 4).mean((1, 3)), small, rtol=1e-6)


@pytest.mark.sample(1)
@pytest.mark.parametrize("share", [0.3, 0.7])
def test_blurred_blocks_are_filled_as_if_they_were_known_to_be_clean(share, normal):
    x = ndimage.gaussian_filter(normal((24, 24)).repeat(4, 0).repeat(4, 1), 1.5)
    holes = np.random.default_rng(1).random(x.shape) < share
    assert psnr(tvtorch.inpaint(x, holes), x) > psnr(tvtorch.inpaint(x, holes, sigma=0), x) - 0.1


def test_a_spline_fills_a_polynomial_exactly_also_across_tiles():
    rows, columns = np.mgrid[:270, :260] / 100
    x = rows**2 - rows * columns + 0.5 * columns
    holes = np.random.default_rng(0).random(x.shape) < 0.1
    holes[180:205, 100:130] = True
    whole, report = tvtorch.inpaint(x, holes, full_output=True)
    assert report.model == "spline" and abs(whole - x).max() < 1e-5 and np.array_equal(whole[~holes], x[~holes])


def regions(side):
    centres = np.random.default_rng(0).random((20, 2, 1, 1))
    return (37 * np.square((np.mgrid[:side, :side] + 0.5) / side - centres).sum(1).argmin(0) % 251).astype("u1")


@pytest.mark.usefixtures("in_scratch")
def test_labels_are_enlarged_as_regions():
    small, truth = regions(48), regions(192)
    small[20, 20], small[5, 5:30] = 253, 254
    Image.fromarray(small).save("labels.png")
    assert run("upscale labels.png -o large.png --factor 4") == 0
    large, plain = np.asarray(Image.open("large.png")), small.repeat(4, 0).repeat(4, 1)
    assert np.array_equal(np.unique(large), np.unique(small))
    assert (large != truth)[plain < 253].mean() < 0.7 * (plain != truth)[plain < 253].mean()
    colours = np.stack([small, small // 2, 255 - small], 2)
    found = tvtorch.upscale(colours, 2.5).reshape(-1, 3)
    assert np.array_equal(np.unique(found, axis=0), np.unique(colours.reshape(-1, 3), axis=0) / 255)


@pytest.mark.parametrize(
    "segment",
    [
        lambda: measure.label(data.coins()[:120, :160] > 120),
        lambda: segmentation.felzenszwalb(COLOUR, 30, min_size=5),
        lambda: segmentation.watershed(ndimage.gaussian_gradient_magnitude(GREY, 1), 30, watershed_line=True),
    ],
    ids=["specks", "thin regions", "dividing lines"],
)
def test_real_segmentations_get_no_new_labels(segment):
    labels = segment().astype("f4")
    assert set(np.unique(tvtorch.upscale(labels))) <= set(np.unique(labels))


def test_only_flat_regions_are_taken_for_labels_unless_the_user_insists():
    drawing = np.asarray(Image.fromarray(regions(96)).resize((32, 32), Image.BOX))
    for picture in (drawing, (COLUMNS[:32] // 4 + ROWS[:32] // 9).astype("u1")):
        assert tvtorch.upscale(picture, full_output=True)[1].model != "labels"
    assert set(np.unique(tvtorch.upscale(drawing, labels=True))) <= set(np.unique(drawing) / 255)
    assert tvtorch.upscale(regions(32), labels=False, full_output=True)[1].model != "labels"


def test_noise_that_multiplies_all_channels_alike(normal):
    y = as_bytes(0.8 * COLOUR * (1 + 0.1 * normal((96, 96, 1))))
    restored, report = tvtorch.denoise(y, full_output=True)
    assert report.noise == "shared" and psnr(restored, 0.8 * COLOUR) > psnr(y / 255, 0.8 * COLOUR) + 5


@pytest.mark.sample(1)
@pytest.mark.parametrize("sigma", [0.03, 0.1])
def test_a_magnitude_with_air_needs_no_hint(sigma, normal):
    x = np.pad(0.3 + 0.6 * GREY[::2, ::2], 24)
    y = np.hypot(x + sigma * normal(x.shape), sigma * normal(x.shape))
    assert psnr(tvtorch.denoise(y), x) > psnr(tvtorch.denoise(y, noise="rician"), x) - 0.1
    random = np.random.default_rng(0)
    for other in (random.poisson(3.7 + 20 * x), (sigma + x) * random.rayleigh(1, x.shape), abs(x + 0.3 + y - x)):
        assert tvtorch.denoise(other / 1.0, "tv", full_output=True)[1].noise != "rician"


@pytest.mark.parametrize("sigma", [0, 0.4])
def test_a_phase_is_denoised_on_its_circle(sigma, normal):
    angle = 0.004 * ((ROWS - 40) ** 2 + (COLUMNS - 50) ** 2)
    restored = tvtorch.denoise(np.exp(1j * (angle + sigma * normal(angle.shape))))
    assert np.angle(restored * np.exp(-1j * angle)).std() <= sigma / 3 + 1e-9 and np.allclose(abs(restored), 1)


def test_a_denoiser_follows_the_call(normal):
    y = GREY + 0.02 * normal(GREY.shape)
    y[30, 40] = 9
    assert tvtorch.denoise(y, Denoiser("tv"), impulses="keep").max() > 8.5
    assert tvtorch.denoise(y, Denoiser("tv", impulses="keep")).max() > 8.5 > tvtorch.denoise(y, Denoiser("tv")).max()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_tensor_comes_back_as_a_tensor(dtype):
    x = torch.tensor(COLOUR[:20, :24]).to(dtype)
    expected = tvtorch.denoise(x.movedim(2, 0)[None], weight=0.05)[0]
    assert expected.dtype == dtype and torch.equal(tvtorch.denoise(x.movedim(2, 0), weight=0.05), expected)
    assert torch.equal(tvtorch.denoise(x, weight=0.05, channel_axis=-1), expected.movedim(0, 2))
    assert tvtorch.denoise(x[0, :, 0], weight=0.05).shape == (24,)


def test_each_thread_gets_its_warning():
    with warnings.catch_warnings(record=True, action="always") as caught, ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: tvtorch.segment(GREY[:32, :32], weight=100.0), range(16)))
    assert [each.category for each in caught] == [RestorationWarning] * 16


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tvtorch.denoise(GREY, spacing="header"), "only a file has a header"),
        (lambda: tvtorch.denoise(GREY, tvtorch.TV(), noise="speckle"), "noise='speckle' follows the noise level"),
        (lambda: tvtorch.upscale(GREY, 200), "for 200% give 2"),
        (lambda: tvtorch.upscale(GREY, labels=True, weight=0.1), "labels=True runs no model"),
        (lambda: tvtorch.deblur(GREY, "box:3", light="linear", noise="poisson"), "linear already"),
    ],
)
def test_options_that_cannot_be_met_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
