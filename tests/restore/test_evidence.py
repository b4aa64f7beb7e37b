"""Inputs on which rules of thumb fail, and the evidence in the data does not."""

import warnings

import numpy as np
import pytest
import tifffile
import torch
from helpers import noisy, photo, run
from PIL import Image
from scipy import ndimage, signal

import tvtorch
from tvtorch import Denoiser, RestorationWarning, Restorer, io
from tvtorch import operators as ops

GREY = photo(top=60, left=170, size=128).squeeze().numpy()


def psnr(u, x, peak=1.0):
    return -10 * np.log10(np.square((np.asarray(u) - np.asarray(x)) / peak).mean())


def beads(random, shape=(16, 48, 48)):
    return ndimage.gaussian_filter(400.0 * (random.random(shape) < 0.004), 0.8) * 10


@pytest.mark.sample(1)
@pytest.mark.parametrize("seed", range(3))
def test_a_lamp_leaves_a_dim_smooth_scene_as_it_would_be_without(seed):
    random = np.random.default_rng(seed)
    rows, columns = np.mgrid[:128, :128] / 128
    scene = 0.2 + 0.1 * np.sin(5 * rows + seed) * np.cos(4 * columns)
    counts = random.poisson(120 * scene) / 120
    lit = counts.copy()
    lit[10 : 14 + 4 * seed, 20 : 24 + 4 * seed] = random.poisson(120 * 200, (4 + 4 * seed,) * 2) / 120
    plain, beside = (psnr(tvtorch.denoise(x.astype("f4"))[48:], scene[48:]) for x in (counts, lit))
    assert beside > plain - 1 and beside > psnr(counts, scene) + 10


def test_the_last_fall_back_still_removes_the_noise():
    f = noisy(torch.tensor(GREY), 0.05)
    with warnings.catch_warnings(action="ignore"), pytest.MonkeyPatch.context() as patch:
        patch.setattr("tvtorch.restore.check._MOST_IN_ALL", 0.0)
        solution = Denoiser("learned").solve(f)
    assert "tv ran instead" in solution.findings[0].notes[0] and psnr(solution.image, GREY) > psnr(f, GREY) + 3


@pytest.mark.thorough
def test_held_out_measurements_find_the_level_of_a_complete_but_noisy_scan():
    clean, ct = photo(size=48), ops.Radon(torch.arange(0, 180, 3), 48)
    y = noisy(ct(clean), 1.0)
    found, told = (psnr(Restorer()(y, ct, **given), clean) for given in ({}, {"sigma": 1.0}))
    assert found > told - 0.4


@pytest.mark.sample(1)
@pytest.mark.parametrize(("scene", "sigma"), [("grass", 0.01), ("gravel", 0.01), ("grass", 0.06)])
def test_held_out_measurements_find_the_level_of_a_scan(scene, sigma):
    clean = photo(scene, size=64)
    lines = (torch.rand(64) < 0.18) | ((torch.arange(64) - 32).abs() < 4)
    mri = ops.FourierSampling(lines.expand(64, 64))
    y = mri(clean + 0j) + sigma * lines * torch.randn(clean.shape, dtype=torch.cfloat)
    found, told = (psnr(Restorer()(y, mri, **given).real, clean) for given in ({}, {"sigma": sigma}))
    assert found > told - 0.4


def test_an_inexact_kernel_is_allowed_for_and_an_exact_one_is_trusted():
    y = noisy(ops.Blur(ops.motion_kernel(15, 30))(torch.tensor(GREY)), 0.004).numpy()
    exact, report = tvtorch.deblur(y, "motion:15:30", full_output=True)
    assert report.sigma == pytest.approx(0.004, rel=0.15) and psnr(exact, GREY) > psnr(y, GREY) + 6
    allowed, trusted = (tvtorch.deblur(y, "motion:17:34", **given) for given in ({}, {"sigma": 0.004}))
    assert psnr(allowed, GREY) > max(psnr(trusted, GREY) + 1, psnr(y, GREY))


def test_only_a_kernel_that_is_the_wrong_way_round_gets_a_warning():
    hook = np.zeros((11, 11))
    hook[8, 1:10], hook[2:8, 1] = np.linspace(0.3, 1, 9), 0.6
    y = noisy(ops.Blur(torch.tensor(hook / hook.sum()).float())(torch.tensor(GREY)), 0.004).numpy()
    with warnings.catch_warnings(action="error"):
        tvtorch.deblur(y, hook)
    with pytest.warns(RestorationWarning) as caught:
        tvtorch.deblur(y, hook[::-1, ::-1])
    assert any("turned by 180°" in str(each.message) for each in caught)


@pytest.mark.sample(1)
@pytest.mark.parametrize("model", ["tv", None])
def test_counts_on_an_offset_are_deblurred_as_well_as_without_it(model):
    random = np.random.default_rng(0)
    scene = 2 + beads(random)
    counts = random.poisson(ndimage.gaussian_filter(scene, 1.2)).astype("f4")
    read = counts + 1.5 * random.standard_normal(scene.shape).astype("f4")
    options = {"kernel": "gaussian:1.2:1.2:1.2", "noise": "poisson", "model": model}
    plain = psnr(tvtorch.deblur(counts, **options), scene)
    assert plain > psnr(counts, scene) + 3
    for offset in (0, 100):
        assert psnr(tvtorch.deblur(read + offset, **options) - offset, scene) > plain - 1


@pytest.mark.usefixtures("in_scratch")
def test_a_kernel_on_other_voxels_is_resampled(capsys):
    def write(name, values, z, xy):
        header = {"axes": "ZYX", "spacing": z, "unit": "um"}
        tifffile.imwrite(name, values.astype("f4"), imagej=True, resolution=(1 / xy, 1 / xy), metadata=header)

    def gaussian(*widths):
        return np.einsum("i,j,k", *(signal.windows.gaussian(8 * round(w) + 1, w) for w in widths))

    write(
        "stack.tif",
        noisy(torch.tensor(ndimage.gaussian_filter(beads(np.random.default_rng(0)), 1.0)), 0.2).numpy(),
        0.3,
        0.1,
    )
    write("same.tif", gaussian(1, 1, 1), 0.3, 0.1)
    write("finer.tif", gaussian(3, 2, 2), 0.1, 0.05)
    for name in ("same", "finer"):
        assert run(f"deblur stack.tif -o {name}_out.tif --kernel {name}.tif --volume --model tv --iterations 30") == 0
    assert capsys.readouterr().err.count("resampled") == 1
    blurred, same, finer = (tifffile.imread(name) for name in ("stack.tif", "same_out.tif", "finer_out.tif"))
    assert psnr(finer, same) > psnr(blurred, same) + 15


def test_the_air_of_several_coils_is_dark_if_their_number_is_given_and_named_if_not():
    random = np.random.default_rng(0)
    scene = np.pad(0.3 + GREY[::2, ::2], 24)
    parts = 0.02 * random.standard_normal((16, *scene.shape))
    parts[0] += scene
    magnitude = np.linalg.norm(parts, axis=0).astype("f4")
    restored = tvtorch.denoise(magnitude, noise="rician", coils=8)
    assert restored[scene == 0].mean() < 0.1 * magnitude[scene == 0].mean()
    assert (restored - scene)[scene > 0].mean() == pytest.approx(0, abs=2e-3)
    with pytest.warns(RestorationWarning, match="about [789] coils.*coils="):
        tvtorch.denoise(magnitude, noise="rician")


@pytest.mark.parametrize("order", [[0, 0], [0, 1, 0, 2]])
def test_repeated_frames_are_restored_as_well_as_frame_by_frame(order):
    frames = noisy(torch.tensor(GREY).expand(3, -1, -1), 0.08)[order].numpy()
    together = tvtorch.denoise(frames, "tv", series=True)
    assert psnr(together[0], GREY) > psnr(tvtorch.denoise(frames[0], "tv"), GREY) - 0.1


@pytest.mark.usefixtures("in_scratch")
def test_the_alpha_of_a_cut_out_is_enlarged_as_a_grey_picture_is():
    rows, columns = np.mgrid[:384, :384]
    fine = Image.fromarray(255 * (np.hypot(rows - 190, columns - 200) < 120 + 30 * np.sin(rows / 14)).astype("u1"))
    small = fine.resize((48, 48), Image.BOX)
    Image.merge("LA", (Image.new("L", (48, 48), 128), small)).save("cut.png")
    small.save("grey.png")
    assert run("upscale cut.png -o a.png") == 0 and run("upscale grey.png -o b.png") == 0
    truth = np.asarray(fine.resize((96, 96), Image.BOX)) / 255
    assert psnr(io.read("a.png").alpha, truth) > psnr(io.read("b.png").pixels, truth) - 0.1
