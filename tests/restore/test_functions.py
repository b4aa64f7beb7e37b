"""The commands as functions: equal to the commands, and alike for arrays, masked arrays and tensors."""

import nibabel
import numpy as np
import pytest
import torch
from helpers import colour_photo, photo
from PIL import Image
from scipy import ndimage
from skimage import metrics as their_metrics

import tvtorch
from tvtorch import filters, io, metrics
from tvtorch.cli import main

RANDOM = np.random.default_rng(0)
GREY = photo(size=48).squeeze().float().numpy()
COLOUR = colour_photo(size=48).squeeze().movedim(0, -1).float().numpy()
HOLES = RANDOM.random(GREY.shape) < 0.2
BLURRED = ndimage.gaussian_filter(GREY, 1.4) + 0.005 * RANDOM.standard_normal(GREY.shape).astype("f4")
# The function's keywords, by the command line that means the same.
LINES = {
    "denoise": {},
    "denoise --model tgv --sigma 0.05": {"model": "tgv", "sigma": 0.05},
    "denoise --weight 0.05": {"weight": 0.05},
    "deblur --kernel gaussian:1.2": {"kernel": "gaussian:1.2"},
    "deblur --kernel disc:2 --model tv --boundary reflect": {"kernel": "disc:2", "model": "tv", "boundary": "reflect"},
    "deblur --kernel box:3 --noise poisson": {"kernel": np.ones((3, 3)), "noise": "poisson"},
    "inpaint --holes holes.png": {"holes": HOLES},
    "upscale --factor 1.5": {"factor": 1.5},
    "decompose --model meyer --iterations 10": {"model": "meyer", "iterations": 10},
    "segment": {},
}
CALLS = {
    "denoise": lambda x, **more: tvtorch.denoise(x, "tv", **more),
    "deblur": lambda x, **more: tvtorch.deblur(x, "gaussian:1", model="tv", iterations=10, **more),
    "inpaint": lambda x, **more: tvtorch.inpaint(x, HOLES, model="tv", iterations=10, **more),
    "upscale": lambda x, **more: tvtorch.upscale(x, model="tv", iterations=10, **more),
    "decompose": lambda x, **more: tvtorch.decompose(x, iterations=5, **more).cartoon,
    "segment": lambda x, **more: tvtorch.segment(x, **more).mask,
}
pytestmark = pytest.mark.filterwarnings("ignore::tvtorch.RestorationWarning")


def psnr(u, x):
    return -10 * np.log10(np.square(u - x).mean())


@pytest.mark.sample(4)
@pytest.mark.usefixtures("in_scratch")
@pytest.mark.parametrize("line", LINES)
def test_a_command_is_read_function_write(line):
    stored = (255 * (COLOUR + 0.03 * RANDOM.standard_normal(COLOUR.shape)).clip(0, 1)).round().astype("u1")
    Image.fromarray(stored).save("in.png")
    Image.fromarray(HOLES).save("holes.png")
    name, *flags = line.split()
    assert main([name, "in.png", "-o", "command.png", *flags]) == 0
    function = getattr(tvtorch, name)
    of_file, of_array = function(io.read("in.png"), **LINES[line]), function(stored, channel_axis=-1, **LINES[line])
    if name in ("decompose", "segment"):
        of_file, of_array = of_file[0], of_array[0]
    io.write("function.png", of_file)
    expected = np.asarray(Image.open("command.png"))
    assert np.array_equal(np.asarray(Image.open("function.png")), expected)
    assert abs(255 * of_array.clip(0, 1) - expected).max() < 0.55


@pytest.mark.sample(3)
@pytest.mark.parametrize("name", CALLS)
def test_a_batch_of_tensors_is_restored_sample_by_sample_like_arrays(name):
    samples = [BLURRED, 100 * BLURRED.T + 7]
    batch = CALLS[name](torch.tensor(np.stack(samples))[:, None].requires_grad_())
    assert isinstance(batch, torch.Tensor) and batch.shape[:2] == (2, 1) and not batch.requires_grad
    for sample, result in zip(samples, batch, strict=True):
        np.testing.assert_allclose(CALLS[name](sample), result[0].numpy(), atol=1e-5 * sample.max())
    assert CALLS[name](torch.tensor(BLURRED)[None, None].half()).dtype in (torch.half, torch.bool)


@pytest.mark.parametrize("name", CALLS)
def test_what_lies_under_a_mask_affects_nothing(name):
    mask = np.zeros_like(HOLES)
    mask[10:16, 20:30] = True
    first, second = (CALLS[name](np.ma.masked_array(np.where(mask, value, BLURRED), mask)) for value in (0, 1e6))
    expected = mask.repeat(2, 0).repeat(2, 1) if name == "upscale" else mask & ~HOLES if name == "inpaint" else mask
    assert np.array_equal(first.mask, expected) and np.array_equal(first.compressed(), second.compressed())


def test_deblur_leaves_out_hot_pixels_and_reports_in_the_images_units():
    damaged = 1000 * BLURRED
    damaged[[5, 20, 40], [30, 9, 22]] = 5000
    sharp, report = tvtorch.deblur(damaged, "gaussian:1.4", full_output=True)
    assert (
        psnr(sharp / 1000, GREY) > psnr(tvtorch.deblur(BLURRED, "gaussian:1.4"), GREY) - 0.3 > psnr(BLURRED, GREY) + 2
    )
    assert report.impulses == 3 and report.model == "learned" and report.sigma == pytest.approx(5, rel=0.25)
    np.testing.assert_allclose(report.kernel, tvtorch.operators.gaussian_kernel(1.4), atol=1e-6)


def test_a_weight_is_that_of_the_layer_and_the_reported_one_repeats_the_result():
    f = 50 * BLURRED.astype(float)
    blur = tvtorch.operators.Blur(tvtorch.operators.gaussian_kernel(1.4).double(), "reflect")
    options = {"kernel": "gaussian:1.4", "boundary": "reflect", "model": "tv"}
    found, report = tvtorch.deblur(f, full_output=True, **options)
    expected = tvtorch.TV(report.weight)(torch.tensor(f), blur).numpy()
    for result in (found, tvtorch.deblur(f, weight=report.weight, **options)):
        assert np.square(result - expected).mean() ** 0.5 < 0.1


def test_a_note_is_a_warning_in_pythons_words():
    with pytest.warns(tvtorch.RestorationWarning, match="give a smaller weight=") as caught:
        assert not tvtorch.segment(BLURRED, weight=100.0).mask.std()
    assert caught[0].filename == __file__


def test_three_values_on_the_last_axis_are_colours():
    assert np.array_equal(tvtorch.denoise(COLOUR, weight=0.1), tvtorch.denoise(COLOUR, weight=0.1, channel_axis=-1))


@pytest.mark.parametrize("factor", [1.25, 1.5, 2.4])
def test_upscale_takes_any_factor_and_beats_lanczos(factor):
    whole = photo(size=120).squeeze().float().numpy()
    small = Image.fromarray(whole).resize((round(120 / factor),) * 2, Image.BICUBIC)
    large = tvtorch.upscale(np.asarray(small), factor)
    assert psnr(large, whole) > psnr(np.asarray(small.resize((120, 120), Image.LANCZOS)), whole) + 0.3


def test_masked_and_nan_pixels_are_filled_in_pictures_and_signals():
    whole = tvtorch.inpaint(np.ma.masked_array(GREY, HOLES))
    assert not whole.mask.any() and np.array_equal(whole[~HOLES], GREY[~HOLES]) and psnr(whole.data, GREY) > 30
    steps = np.repeat([0.2, 0.9, 0.4], 30)
    assert abs(tvtorch.inpaint(np.where(np.arange(90) % 10 == 4, np.nan, steps)) - steps).max() < 0.02
    assert psnr(tvtorch.deblur(ndimage.gaussian_filter(steps, 2), "gaussian:2"), steps) > 35


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tvtorch.upscale(GREY, 0.5), "at least 1"),
        (lambda: tvtorch.upscale(np.ones((8, 8, 8))), "channel_axis="),
        (lambda: tvtorch.inpaint(GREY, HOLES[1:]), "does not fit"),
        (lambda: tvtorch.inpaint(GREY), "give holes="),
        (lambda: tvtorch.deblur(GREY, np.zeros((3, 3))), "sums to zero"),
        (lambda: tvtorch.deblur(GREY, "box:3", sigma=0.1, weight=0.1), "leave one out"),
        (lambda: tvtorch.deblur(torch.rand(1, 3, 9, 9), "box:3", channel_axis=1), "leave out channel_axis"),
        (lambda: tvtorch.decompose(GREY, "tv"), "must be one of"),
        (lambda: tvtorch.segment(GREY, sigma=0.1), "no option 'sigma'"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_metrics_filters_and_the_noise_estimate_take_arrays():
    clean = (255 * COLOUR).astype("u1")
    noisy = (clean + 10 * RANDOM.standard_normal(clean.shape)).clip(0, 255).astype("u1")
    expected = their_metrics.peak_signal_noise_ratio(clean, noisy)
    for found in (metrics.psnr(noisy, clean), metrics.psnr(noisy / 255, clean), metrics.psnr(noisy, clean, 255)):
        assert found == pytest.approx(expected)
    windows = {"gaussian_weights": True, "use_sample_covariance": False, "channel_axis": -1}
    expected = their_metrics.structural_similarity(clean, noisy, **windows)
    assert metrics.ssim(noisy, clean, channel_axis=-1) == pytest.approx(expected, abs=1e-6)
    assert metrics.psnr(np.ma.masked_array(GREY + 0.1 + HOLES, HOLES), GREY) == pytest.approx(20, abs=1e-4)
    tensor = torch.tensor(noisy / 255).movedim(-1, 0)
    np.testing.assert_allclose(filters.blmv(noisy, channel_axis=-1), filters.blmv(tensor).movedim(0, -1), atol=1e-12)
    torch.testing.assert_close(
        tvtorch.estimate_noise(noisy, channel_axis=-1).sigma, tvtorch.estimate_noise(tensor).sigma
    )


@pytest.mark.usefixtures("in_scratch")
def test_an_enlarged_scan_stays_in_its_place_in_the_world():
    affine = np.array([[-2.0, 0, 0, 30], [0, 0, 3, -5], [0, 2, 0, 7], [0, 0, 0, 1]])
    nibabel.save(nibabel.Nifti1Image(np.stack([GREY[:20, :12]] * 2, 2), affine), "in.nii")
    assert main(["upscale", "in.nii", "-o", "out.nii", "--factor", "1.5", "--model", "tv"]) == 0
    large = nibabel.load("out.nii")
    assert large.shape == (30, 18, 2)
    for old, new in (([-0.5, -0.5, 0], [-0.5, -0.5, 0]), ([19.5, 11.5, 1], [29.5, 17.5, 1])):
        np.testing.assert_allclose(large.affine @ [*new, 1], affine @ [*old, 1], atol=1e-5)
