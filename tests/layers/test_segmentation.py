import math

import numpy as np
import pytest
import torch
from helpers import blocks, close, noisy, photo, rand
from scipy import ndimage
from skimage import data

from tvtorch import AmbrosioTortorelli, ChanVese, FreeEndpointContours, PiecewiseSmooth
from tvtorch.problems.regions import RegionEnergy


def grid(size):
    return torch.meshgrid(torch.arange(float(size)), torch.arange(float(size)), indexing="ij")


def crack(size, degrees, row=0.48, reach=math.inf):
    """A jump of 0.5 that enters at the border and fades out; the image, its clear part, and all of it."""
    y, x = grid(size)
    y, x, turn = y - row * size, x - size / 2, math.radians(degrees)
    along, across = x * math.cos(turn) + y * math.sin(turn), y * math.cos(turn) - x * math.sin(turn)
    jump = 0.5 * ((0.1 - along / size) / 0.35).clamp(0, 1)
    on_line = across.abs() <= 0.5
    return (
        jump / 2 * torch.sign(across + 0.01) * torch.exp(-((across / reach) ** 2)),
        on_line & (jump > 0.2),
        on_line & (jump > 0),
    )


def assert_traced(edges, clear, whole):
    found = edges.squeeze() > 0.5
    assert found[clear].float().mean() > 0.9
    assert (found.numpy() & (ndimage.distance_transform_edt(~whole) > 3)).mean() < 0.002


@pytest.mark.parametrize(
    ("size", "degrees", "row", "sigma"),
    [(48, 0, 0.48, 0.05), (64, 35, 0.48, 0.1), (96, 90, 0.5, 0.1), (128, 200, 0.35, 0.05)],
)
@pytest.mark.parametrize("start", ["auto", "edge-detector"])
def test_a_crack_is_traced_to_near_its_tip(size, degrees, row, sigma, start):
    image, clear, whole = crack(size, degrees, row)
    assert_traced(FreeEndpointContours(start=start).solve(noisy(0.5 + image, sigma)).edges, clear, whole)


def test_two_open_curves_and_a_closed_one():
    (a, *first), (b, *second) = crack(128, 0, 0.25, 25), crack(128, 180, 0.75, 25)
    assert_traced(
        FreeEndpointContours().solve(noisy(0.5 + a + b, 0.05)).edges,
        first[0] | second[0],
        first[1] | second[1],
    )
    y, x = grid(128)
    radius = torch.hypot(y - 90, x - 85)
    ring = (radius - 20).abs() <= 0.5
    assert_traced(
        FreeEndpointContours().solve(noisy(0.4 + a + 0.4 * (radius < 20), 0.05)).edges,
        first[0] | ring,
        first[1] | ring,
    )


def test_closed_contours_must_draw_a_false_edge():
    image, _, whole = crack(64, 0)
    edges = ChanVese().solve(noisy(0.5 + image, 0.05)).edges
    assert ((edges > 0.5).numpy() & (ndimage.distance_transform_edt(~whole) > 3)).sum() > 40


def energies(layer, f):
    values = []
    layer.solve(f, callback=lambda _, now: values.append(layer.energy(now, f).item()))
    return np.array(values)


@pytest.mark.parametrize(
    "layer",
    [
        FreeEndpointContours(),
        FreeEndpointContours(start="circles", closed_share=0.1, flatness=0.01),
        PiecewiseSmooth(phases=4, iterations=20),
        AmbrosioTortorelli(),
    ],
)
def test_the_energy_falls_at_every_step(layer):
    assert np.diff(energies(layer, noisy(0.5 + crack(48, 20)[0], 0.05).double())).max() < 0


def test_sobolev_descent_needs_a_tenth_of_the_steps():
    f = noisy(0.5 + crack(48, 20)[0], 0.05)
    sobolev, plain = (
        energies(FreeEndpointContours(descent=d, start="circles", iterations=n), f)
        for d, n in (("sobolev", 15), ("l2", 150))
    )
    assert sobolev[-1] < plain[-1]


def test_with_a_positive_gate_the_model_is_piecewise_smooth():
    f, level = blocks(), torch.randn(1, 1, 9, 12, dtype=torch.float64)
    closed, free = PiecewiseSmooth(0.03, 9.0, iterations=5), FreeEndpointContours(0.03, 9.0, iterations=5)
    a, b = closed.solve(f, level_sets=level), free.solve(f, level_sets=torch.cat([level, 0 * level + 10], 1))
    close(closed.energy(a, f), free.energy(b, f), 1e-8)
    close(a.image, b.image, 1e-8)


@pytest.mark.parametrize(("count", "open_curves"), [(1, False), (2, False), (2, True)])
def test_descent_uses_the_gradient_of_the_discrete_energy(count, open_curves):
    one = torch.ones(1, 1, 1, 1, dtype=torch.float64)
    energy = RegionEnergy(rand(1, 2, 5, 6), 0.3 * one, 2 * one, open_curves, 0.1)
    images = tuple(rand(1, 2, 5, 6).requires_grad_() for _ in range(2 if open_curves else 2 * count))
    levels = (rand(1, count, 5, 6) - 0.5).requires_grad_()
    expected = torch.autograd.grad(energy.value(energy.costs(images), levels), [levels, *images])
    members = energy.memberships(list(torch.sigmoid(4 * levels).split(1, 1)))
    torch.testing.assert_close(
        [energy.level_slope(energy.costs(images), levels), *energy.image_slopes(images, members)],
        list(expected),
    )


@pytest.mark.parametrize(
    ("layer", "count"),
    [
        (ChanVese(iterations=2), 1),
        (PiecewiseSmooth(iterations=2), 1),
        (FreeEndpointContours(iterations=2), 2),
    ],
)
def test_gradients_reach_the_starting_level_sets(layer, count):
    f, levels = blocks(5, 6), (rand(1, count, 5, 6) - 0.5).requires_grad_()
    assert torch.autograd.gradcheck(lambda start: layer.solve(f, level_sets=start).edges, levels, fast_mode=True)


@pytest.mark.parametrize(
    "options",
    [{}, {"solver": "level-set"}, {"start": "circles"}, {"solver": "level-set", "start": "circles"}],
)
def test_chan_vese_finds_a_noisy_disc(options):
    y, x = grid(96)
    disc = torch.hypot(y - 40, x - 55) < 22
    found = ChanVese(**options).solve(noisy(0.3 + 0.4 * disc, 0.15)).mask > 0.5
    assert (found & disc).sum() / (found | disc).sum() > 0.95


@pytest.mark.parametrize("offset", [0, 5, 13, 24])
@pytest.mark.parametrize("size", [40, 160])
def test_the_mask_is_one_on_the_brighter_region(offset, size):
    square = torch.zeros(size, size, dtype=torch.bool)
    square[offset : offset + 16, offset : offset + 12] = True
    for bright in (square, ~square):
        assert ((ChanVese().solve(noisy(0.2 + 0.6 * bright, 0.1)).mask > 0.5) != bright).sum() <= 4


def test_colours_of_equal_brightness_are_separated():
    left = (torch.arange(32) < 12).expand(32, 32)
    found = (
        ChanVese().solve(noisy(torch.stack([0.2 + 0.5 * left, 0.7 - 0.5 * left, 0.5 + 0 * left]), 0.1)).mask[0] > 0.5
    )
    assert min((found != left).sum(), (found == left).sum()) <= 2


@pytest.mark.thorough
def test_four_phases_find_four_regions():
    labels = (torch.arange(48) // 24)[:, None] * 2 + torch.arange(48) // 24
    found = PiecewiseSmooth(phases=4).solve(noisy(labels / 3, 0.05)).mask.argmax(0)
    assert (3 - found == labels).float().mean() > 0.97


def test_the_phase_field_is_stationary_and_marks_a_jump():
    f, layer = blocks(12, 16, sigma=0.03), AmbrosioTortorelli(iterations=200)
    solution = layer.solve(f)
    u, v = solution.image.requires_grad_(), (1 - solution.edges).requires_grad_()

    def slope(x):
        return x.diff(dim=2, append=x[:, :, -1:]) ** 2 + x.diff(dim=3, append=x[..., -1:]) ** 2

    energy = ((u - f) ** 2 + 9 * v * v * slope(u) + 0.03 * (0.3 * slope(v) + (1 - v) ** 2 / 1.2)).sum()
    close(layer.energy(solution, f), [energy.item()])
    assert max(g.abs().max() for g in torch.autograd.grad(energy, [u, v])) < 1e-5 and (v[0, 0, 5:, 7] < 0.1).all()


@pytest.mark.parametrize("start", ["auto", "edge-detector", "circles"])
def test_the_image_jumps_only_across_the_reported_edges(start):
    cell = torch.tensor(data.cell()[280:500:2, 320:540:2] / 255).float()
    solution = FreeEndpointContours(start=start).solve(cell)
    steps = torch.maximum(solution.image.diff(dim=0)[:, 1:].abs(), solution.image.diff(dim=1)[1:].abs())
    is_near_an_edge = ndimage.binary_dilation(solution.edges > 0.5, np.ones((3, 3)))[1:, 1:]
    assert steps[~is_near_an_edge].max() < 0.05


def test_the_documented_setting_traces_a_thin_crack():
    y, x = np.mgrid[:96, :96]
    line = (np.abs(y - 48 - 14 * np.sin(x / 14)) < np.hypot(1, np.cos(x / 14))) & (x > 10) & (x < 80)
    image = noisy(torch.tensor(0.6 - 0.25 * ndimage.gaussian_filter(1.0 * line, 0.5)), 0.03)
    found = FreeEndpointContours(0.003, 4.0).solve(image).edges.numpy() > 0.5
    assert ndimage.binary_dilation(found, iterations=2)[line].mean() > 0.9
    assert (found & ~ndimage.binary_dilation(line, iterations=4)).mean() < 0.002


def test_the_documented_setting_finds_small_dim_nuclei():
    y, x = grid(96)
    nuclei = (torch.hypot(y % 24 - 12, x % 24 - 12) < 3.2) & (y < 72)
    found = ChanVese(0.01).solve(noisy(0.1 + 0.15 * nuclei, 0.04)).mask > 0.5
    assert ndimage.label(found)[1] == 12
    assert (found & nuclei).sum() / (found | nuclei).sum() > 0.75


@pytest.mark.parametrize("options", [{}, {"solver": "level-set"}, {"start": "circles"}])
def test_chan_vese_never_ends_above_no_contour(options):
    moon, layer = torch.tensor(data.moon()[::4, ::4] / 255), ChanVese(**options)
    assert layer.energy(layer.solve(moon), moon) <= (moon - moon.mean()).square().sum() + 1e-6


@pytest.mark.parametrize("kind", [PiecewiseSmooth, FreeEndpointContours])
def test_held_contours_keep_their_values_and_still_pass_gradients(kind):
    f = blocks(12, 12).requires_grad_()
    start = kind().solve(f).level_sets.detach().requires_grad_()
    solution = kind(iterations=10).solve(f, level_sets=start)
    close(solution.edges, kind(iterations=10).solve(f.detach(), level_sets=start.detach()).edges)
    assert all(gradient.abs().max() > 1e-3 for gradient in torch.autograd.grad(solution.edges.sum(), [f, start]))


@pytest.mark.thorough
@pytest.mark.parametrize("layer", [PiecewiseSmooth(), FreeEndpointContours(), ChanVese(solver="level-set")])
def test_a_descent_does_not_amplify_a_networks_gradient(layer):
    f = noisy(torch.cat([photo(size=32), photo(top=140, left=260, size=32)]), 0.1).requires_grad_()
    cotangent = torch.randn_like(f)
    assert torch.autograd.grad(layer(f), f, cotangent)[0].norm() < 2 * cotangent.norm()
