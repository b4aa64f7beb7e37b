"""`estimate_noise` against noise of known make."""

import math

import numpy as np
import pytest
import torch
from helpers import close, colour_photo, correlated, noisy, photo, rand
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

from tvtorch import estimate_noise
from tvtorch.restore.measure.growth import Growth
from tvtorch.restore.measure.noise import white_level

SHAPES = {1: (40_000,), 2: (200, 200), 3: (36, 36, 36)}


def scene(dims, channels=1):
    """Smooth waves from 0.1 to 0.9, with a jump."""
    grid = torch.meshgrid(*[torch.linspace(0, 1, n) for n in SHAPES[dims]], indexing="ij")
    x = 0.45 + 0.35 * torch.sin(4 * sum(grid) / dims + torch.arange(channels).view(-1, *[1] * dims))
    return (x + 0.1 * (grid[0] > 0.4))[None]


def near(found, expected, share):
    assert found.flatten().tolist() == pytest.approx(np.broadcast_to(expected, found.numel()).tolist(), rel=share)


@pytest.mark.parametrize("dims", SHAPES)
def test_white_noise_has_a_level_for_each_channel_and_nothing_else(dims):
    levels = torch.tensor([0.01, 0.03, 0.05, 0.1])
    noise = estimate_noise(noisy(scene(dims, 4), levels.view(4, *[1] * dims)), dims)
    near(noise.sigma, levels, 0.06)
    close(noise.offset, noise.sigma**2, 1e-8)
    assert noise.correlation.shape == (1, 4, dims) and noise.correlation.abs().max() < 0.02
    assert not noise.gain.any() and not noise.impulses.any()


@pytest.mark.parametrize("dims", SHAPES)
@pytest.mark.parametrize("pedestal", [0, 30_000])
def test_counts_give_their_gain_and_read_noise(dims, pedestal):
    clean = 3 * 60 * scene(dims)
    noise = estimate_noise(pedestal + noisy(3 * torch.poisson(clean / 3), 4.0), dims)
    near(noise.gain, 3, 0.15)
    for brightness in (70, 140):
        near(noise.gain.double() * (pedestal + brightness) + noise.offset, 3 * brightness + 16, 0.15)


@pytest.mark.parametrize("dims", SHAPES)
@pytest.mark.parametrize("width", [0.7, 1.2])
def test_blurred_noise_gives_its_level_and_width(dims, width):
    clean = scene(dims)
    noise = estimate_noise(clean + 0.05 * correlated(clean, width), dims)
    near(noise.sigma, 0.05, 0.15)
    near(noise.width, width, 0.2)
    close(noise.correlation, torch.full((1, 1, dims), math.exp(-1 / (4 * width**2))), 0.08)


def test_ridges_of_one_spacing_are_no_noise():
    rows, columns = torch.meshgrid(*[torch.fft.fftfreq(200)] * 2, indexing="ij")
    response = 1 / (1 + (rows.hypot(columns) / 0.24) ** 8)
    ridges = torch.fft.ifft2(torch.fft.fft2(torch.randn(200, 200)) * response).real
    assert estimate_noise(scene(2) + 0.15 * ridges / ridges.std()).sigma < 0.03


def test_correlation_is_found_along_each_axis():
    clean = scene(2)
    noise = estimate_noise(clean + 0.05 * correlated(clean, (0, 1.0)))
    close(noise.correlation.flatten(), [0, math.exp(-1 / 4)], 0.12)


def test_clipping_lowers_the_level_little():
    f = noisy(colour_photo(left=250, top=200, size=256), 25 / 255).clamp(0, 1).mul(255).round()
    assert ((f == 0) | (f == 255)).float().mean() > 0.1
    near(estimate_noise(f).sigma, 25, 0.09)
    assert white_level(f) == pytest.approx(25, rel=0.09)


@pytest.mark.parametrize("background", [0.0, 0.3, torch.nan])
def test_a_blank_background_is_left_out(background):
    rows, columns = torch.meshgrid(*[torch.arange(128.0) - 64] * 2, indexing="ij")
    f = torch.where(rows.hypot(columns) < 30, noisy(torch.full((128, 128), 0.6), 0.05), background)
    near(estimate_noise(f).sigma, 0.05, 0.08)
    assert white_level(f[None, None]) == pytest.approx(0.05, rel=0.08)


def test_scattered_holes_leave_enough_to_measure():
    near(estimate_noise(torch.where(rand(200, 200) < 0.5, noisy(scene(2), 0.05), torch.nan)).sigma, 0.05, 0.1)


@pytest.mark.parametrize("dims", SHAPES)
@pytest.mark.parametrize(("rate", "values"), [(0.05, (-0.2, 1.2)), (0.001, (300.0, 500.0))])
def test_impulses_are_counted_and_left_out(dims, rate, values):
    f = noisy(scene(dims), 0.02)
    is_hit = torch.rand_like(f) < rate
    noise = estimate_noise(torch.where(is_hit, torch.tensor(values)[torch.randint(2, f.shape)], f), dims)
    near(noise.impulses, is_hit.float().mean().item(), 0.05)
    near(noise.sigma, 0.02, 0.1)


def test_impulses_of_random_value_are_found_where_they_matter():
    f = noisy(scene(2), 0.02)
    spoilt = torch.where(torch.rand_like(f) < 0.02, torch.rand_like(f), f)
    near(estimate_noise(spoilt).impulses, ((spoilt - f).abs() > 0.1).float().mean().item(), 0.15)


@pytest.mark.parametrize(("peak", "ceiling"), [(1, math.inf), (20, 1.0), (1000, math.inf)])
def test_the_gain_is_found_beside_texture_and_saturation(peak, ceiling):
    counts = torch.poisson(peak * photo(top=0, left=0, size=512)[..., ::2, ::2])
    near(estimate_noise(counts.clamp(max=ceiling * peak)).gain, 1, 0.25)


def test_stars_lines_and_single_photons_are_no_impulses():
    stars = torch.zeros(1, 1, 128, 128).index_put_(
        (*[torch.tensor(0)] * 2, *torch.randint(128, (2, 12))), torch.tensor(50.0)
    )
    stars = torch.tensor(ndimage.gaussian_filter(stars.numpy(), (0, 0, 0.6, 0.6)))
    lines = torch.where(torch.arange(128) % 9 == 0, 0.0, photo(size=128))
    for f in (noisy(stars + scene(2)[..., :128, :128], 0.01), lines, torch.poisson(3 * scene(2) ** 4)):
        assert not estimate_noise(f).impulses.any()


def test_sparse_counts_are_noise_and_drawings_are_not():
    near(estimate_noise(torch.poisson(torch.full((128, 128), 0.1))).sigma, 0.1**0.5, 0.2)
    drawing = rand(8, 8).repeat_interleave(11, 0).repeat_interleave(13, 1)
    assert estimate_noise(drawing).sigma == 0


@given(st.lists(st.integers(1, 20), min_size=3, max_size=5), st.floats(1e-6, 1e6), st.floats(-10, 10))
def test_any_shape_gives_finite_fields_that_follow_the_scale(shape, scale, offset):
    shape = [1, min(shape[0], 3), *shape[2:]]
    x = torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    plain, moved = (estimate_noise(f, len(shape) - 2) for f in (x, scale * (x + offset)))
    assert all(field.isfinite().all() for field in vars(moved).values())
    close(moved.sigma / scale, plain.sigma, 1e-6)


def test_samples_are_measured_apart_and_bad_input_is_named():
    f = noisy(scene(2).expand(2, 1, -1, -1), torch.tensor([0.02, 0.2]).view(2, 1, 1, 1))
    assert torch.equal(estimate_noise(f).sigma[1:], estimate_noise(f[1]).sigma)
    assert estimate_noise(f[:0]).sigma.shape == (0, 1)
    for bad, message in ((f.to(torch.uint8), r"float\(\)"), (f + 0j, "real")):
        with pytest.raises(TypeError, match=message):
            estimate_noise(bad)


@pytest.mark.parametrize("mean", [0.3, 1.0, 4.0, 50.0])
def test_the_stabiliser_has_unit_variance_and_an_unbiased_inverse(mean):
    # Counts worth 2 each on a pedestal of 100, summed exactly over the Poisson distribution.
    growth = Growth(*torch.tensor([[2.0 * 20], [2.0], [120.0]], dtype=torch.float64))
    counts = np.arange(200)
    odds = torch.tensor(stats.poisson.pmf(counts, mean))
    z = growth.stabilise(torch.tensor(100.0 + 2 * counts)[None, None])
    centre = (odds * z).sum(-1, keepdim=True)
    close(growth.restore(centre).flatten(), [100 + 2 * mean], 0.05)
    if mean >= 4:
        close((odds * (z - centre) ** 2).sum(), 1.0, 0.01)


def test_without_growth_the_stabiliser_only_scales():
    growth, x = Growth(*torch.tensor([[4.0], [0.0], [1.0]])), 1000 * torch.randn(1, 1, 9, dtype=torch.float64)
    close(growth.stabilise(x), (x - 1) / 2)
    close(growth.restore(growth.stabilise(x)), x)
