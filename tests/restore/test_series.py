"""Series and MRI magnitudes, against the truth and against frame-by-frame denoising."""

import nibabel
import numpy as np
import pytest
import tifffile
import torch
from helpers import photo, rms, run
from scipy import stats

import tvtorch
from tvtorch import Denoiser
from tvtorch.restore.measure.rician import Rician

SCENE = photo(top=80, left=180, size=96)[0, 0].numpy()
TIMES = np.arange(16)[:, None, None]
DECAY = (SCENE[:48, :48] * np.exp(-TIMES / (3 + 14 * SCENE[:48, :48]))).astype(np.float32)


def with_noise(clean, sigma=0.08):
    return (clean + sigma * np.random.default_rng(0).normal(size=clean.shape)).astype(np.float32)


def gain_over_frames(clean, noisy, model="tv"):
    apart = np.stack([tvtorch.denoise(frame, model) for frame in noisy])
    return 20 * np.log10(rms(apart, clean) / rms(tvtorch.denoise(noisy, model, series=True), clean))


@pytest.mark.thorough
def test_a_decay_gains_five_decibels():
    scene = photo("gravel", size=64)[0, 0].numpy()
    decay = (scene * np.exp(-TIMES / (3 + 14 * scene))).astype(np.float32)
    assert gain_over_frames(decay, with_noise(decay), None) > 5


def test_bands_may_differ_in_their_noise():
    assert gain_over_frames(DECAY, with_noise(DECAY, np.geomspace(0.2, 0.02, 16)[:, None, None])) > 4


def test_counts_keep_their_light():
    counts = np.random.default_rng(0).poisson(5 + 60 * DECAY).astype(np.float32)
    restored = tvtorch.denoise(counts, "tv", series=True, noise="poisson")
    assert restored.sum() == pytest.approx(counts.sum(), rel=0.01)
    assert rms(restored, 5 + 60 * DECAY) < rms(counts, 5 + 60 * DECAY) / 4


@pytest.mark.thorough
def test_motion_is_no_worse_than_frame_by_frame():
    moving = np.stack([SCENE[4 * i : 4 * i + 48, 5 * i : 5 * i + 48] for i in range(8)])
    assert gain_over_frames(moving, with_noise(moving)) > 0.2
    turning = np.stack([np.rot90(SCENE[:48, :48], i) for i in range(4)])
    assert gain_over_frames(turning, with_noise(turning)) > -0.03


def test_a_flash_in_one_frame_survives_and_stays_there():
    flashing = DECAY.copy()
    flashing[9, 20:23, 20:23] += 0.5
    extra = (tvtorch.denoise(with_noise(flashing), series=True) - tvtorch.denoise(with_noise(DECAY), series=True))[
        :, 20:23, 20:23
    ].mean((1, 2))
    assert extra[9] > 0.35 and np.abs(np.delete(extra, 9)).max() < 0.08


def test_missing_pixels_and_clean_frames_come_back():
    noisy = with_noise(DECAY[:6])
    noisy[2, 5, 5], noisy[4] = np.nan, 0.25
    restored = Denoiser(series=True)(torch.tensor(noisy)).numpy()
    assert np.array_equal(np.isnan(restored), np.isnan(noisy)) and (restored[4] == 0.25).all()


@pytest.mark.sample(1)
@pytest.mark.parametrize("volume", ["", "--volume"])
def test_the_command_takes_three_dimensions_and_time(volume, in_scratch):
    clean = np.stack([DECAY[:10, 8 * z : 8 * z + 16, :16] for z in range(4)], 1)
    nibabel.save(nibabel.Nifti1Image(with_noise(clean).T, np.eye(4)), "in.nii.gz")
    for name, option in (("together", "--series"), ("apart", "")):
        assert run(f"denoise in.nii.gz -o {name}.nii.gz --model tv {option} {volume}") == 0
    together, apart = (nibabel.load(f"{name}.nii.gz").get_fdata().T for name in ("together", "apart"))
    assert rms(together, clean) < min(0.0197, 0.8 * rms(apart, clean))


def test_the_command_with_and_without_a_series(in_scratch, capsys):
    tifffile.imwrite("movie.tif", with_noise(DECAY[:8]))
    assert run("denoise movie.tif -o clean.tif --series") == 0
    assert rms(tifffile.imread("clean.tif"), DECAY[:8]) < 0.02
    tifffile.imwrite("one.tif", DECAY[0])
    assert run("denoise one.tif -o out.tif --series") == 1 and "no series" in capsys.readouterr().err


def test_the_rician_mean_is_inverted():
    signals = np.array([0.0, 0.8, 1.5, 4.0, 11.0, 20.0])
    means = torch.tensor(2 * stats.rice(signals).mean())
    np.testing.assert_allclose(Rician(2.0).unbiased(means.view(-1, 1, 1)).flatten(), 2 * signals, atol=5e-3)


def test_a_magnitude_volume_loses_its_noise_and_its_bias(in_scratch):
    radius = np.sqrt((np.mgrid[-1:1:28j, -1:1:28j, -1:1:28j] ** 2).sum(0))
    clean = np.select([radius < 0.55, radius < 0.95], [0.7 - 0.3 * radius, 0.15]).astype(np.float32)
    real, imaginary = 0.1 * np.random.default_rng(0).normal(size=(2, *clean.shape))
    np.save("in.npy", np.hypot(clean + real, imaginary).astype(np.float32))
    assert run("denoise in.npy -o out.npy --volume --noise rician") == 0
    restored = np.load("out.npy")
    assert restored[radius > 1.1].mean() < 0.02 and restored[abs(radius - 0.77) < 0.08].mean() == pytest.approx(
        0.15, abs=0.015
    )
    assert rms(restored, tvtorch.denoise(np.load("in.npy"), noise="rician")) < 0.005
    assert Denoiser(noise="rician", spatial_dims=3).solve(torch.tensor(np.load("in.npy"))).sigma == pytest.approx(
        0.1, rel=0.04
    )
    with pytest.raises(ValueError, match="negative"):
        tvtorch.denoise(real, noise="rician")


def test_a_series_of_magnitudes_loses_its_bias():
    real, imaginary = 0.08 * np.random.default_rng(0).normal(size=(2, *DECAY.shape))
    magnitude = np.hypot(DECAY + real, imaginary).astype(np.float32)
    restored = tvtorch.denoise(magnitude, "tv", series=True, noise="rician")
    faint = DECAY < 0.05
    assert abs((restored - DECAY)[faint].mean()) < (magnitude - DECAY)[faint].mean() / 3
    assert rms(restored, DECAY) < rms(magnitude, DECAY) / 3
