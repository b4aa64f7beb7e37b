"""The trained ridge regulariser."""

import runpy

import numpy as np
import pytest
import torch
from helpers import ROOT, close, colour_photo, noisy, photo, rand, rms
from scipy import ndimage

from tvtorch import TV, Ridge, io
from tvtorch.learned import weights_file
from tvtorch.learned.ridge import RidgeWeights
from tvtorch.learning import fit
from tvtorch.metrics import psnr
from tvtorch.operators import Blur, Mask, Radon


def best_tv(f, clean, operator=None, weights=(0.05, 0.07, 0.09), **options):
    return max(psnr(TV(weight, **options)(f, operator), clean) for weight in weights)


@pytest.mark.parametrize("convex", [False, True])
def test_the_regulariser_is_the_stated_sum(convex):
    layer, u = Ridge(0.1, convex=convex), noisy(photo(dtype=torch.float64, size=20), 0.02)
    network, total = layer.network.double(), 0.0

    def huber(t, width):
        return np.where(np.abs(t) <= width, t**2 / 2, width * (np.abs(t) - width / 2)).sum()

    for index, kernel in enumerate(network.bank(u).filters.numpy()):
        responses = ndimage.convolve(u[0, 0].numpy(), kernel, mode="reflect")
        width = 0.1 * float(network.widths[0, index // 4].exp())
        curvature = 1 + 39 * float(network.curvatures[0, index // 4].sigmoid())
        reach = 0 if convex else curvature * width * float(network.flatnesses[0, index // 4].sigmoid())
        total += curvature * huber(responses, width) - huber(responses, reach)
    close(layer.regularization(u), [total], 1e-6)


@pytest.mark.parametrize("convex", [False, True])
@pytest.mark.parametrize("shape", [(2, 1, 140, 9), (1, 3, 7, 30), (1, 1, 1, 2)])
def test_the_kernel_and_torch_take_the_slope_of_that_energy(convex, shape):
    layer, u = Ridge(0.1, convex=convex), 0.3 * rand(*shape)
    (expected,) = torch.autograd.grad(layer.regularization(u.requires_grad_()).sum(), u)
    (term,) = layer.smooth_terms(layer.bind(u, None, {}))
    for image in (u, u.detach()):
        value, slope = term.value_and_slope(image)
        close(value, layer.regularization(u))
        close(slope, expected)


@pytest.mark.sample(1)
@pytest.mark.parametrize(("convex", "least"), [(False, -1.0), (True, 0.0)])
def test_the_curvature_is_bounded_below(convex, least):
    layer = Ridge(0.1, convex=convex)
    for contrast in (0.1, 0.3, 1.0):
        u = contrast * rand(1, 1, 10, 10)
        hessian = torch.autograd.functional.hessian(lambda x: layer.regularization(x).sum(), u)
        assert torch.linalg.eigvalsh(hessian.view(100, 100))[0] >= least - 1e-9


def test_it_denoises_grey_and_colour_better_than_tuned_tv():
    grey, colour = photo("brick", size=96), colour_photo(size=96)
    for clean, options in ((grey, {}), (colour, {"channels": "coupled", "weights": (0.1, 0.13, 0.16)})):
        f = noisy(clean, 0.1)
        weak, convex = psnr(Ridge(0.1)(f), clean), psnr(Ridge(0.1, convex=True)(f), clean)
        assert weak > convex > best_tv(f, clean, **options) + 0.2
        measured = Ridge().solve(f)
        assert abs(measured.sigma - 0.1) < 0.01 and psnr(measured.image, clean) > weak - 0.2


def test_the_default_call_is_at_the_minimiser_from_any_start():
    f = noisy(photo(size=48), 0.1)
    assert rms(Ridge(0.1)(f), Ridge(0.1, tol=1e-5)(f, init=torch.zeros_like(f))) < 1e-3


@pytest.mark.parametrize("scale", [1e-9, 255.0])
@pytest.mark.parametrize("operator", [None, Blur(torch.ones(3, 3) / 9)])
def test_the_units_do_not_matter(scale, operator):
    f = noisy(photo(size=24), 0.05)
    assert rms(Ridge()(scale * (f + 3), operator, sigma=0.05 * scale) / scale - 3, Ridge(0.05)(f, operator)) < 1e-3


def test_an_even_data_weight_acts_as_a_noise_level():
    f = noisy(photo(size=24), 0.05)
    assert rms(Ridge(0.1)(f, data_weight=4.0), Ridge(0.05)(f)) < 5e-4
    assert rms(Ridge()(f, data_weight=4.0), Ridge()(f)) < 5e-4


def test_it_finds_its_weight_under_any_operator():
    clean = photo(top=60, left=190)
    cases = [
        (Mask(torch.rand(64, 64) > 0.7), 0.01, (0.001, 0.003, 0.01)),
        (Blur(torch.ones(1, 7) / 7, "reflect"), 0.02, (0.001, 0.003, 0.01)),
        (Radon(torch.arange(0, 180, 7.5), 64), 0.3, (0.3, 1.0, 3.0)),
    ]
    for operator, sigma, weights in cases:
        f = noisy(operator(clean), sigma)
        assert psnr(Ridge(sigma)(f, operator), clean) > best_tv(f, clean, operator, weights) - 0.3


def test_it_fine_tunes_through_fit():
    clean = torch.cat([photo("text", top=top, size=24) for top in (20, 60)])
    f, layer = noisy(clean, 0.1), Ridge(0.1, learn=["network"])
    before = rms(layer(f), clean)
    fit(layer, (f, clean), steps=4, progress=False)
    assert rms(layer(f), clean) < before
    assert rms(Ridge(0.1)(f), clean) == pytest.approx(before)


def test_the_training_script_exports_weights_that_load(tmp_path, monkeypatch):
    io.write(tmp_path / "photos/a.png", colour_photo(size=200))
    monkeypatch.setattr("training.pictures.leaves", lambda photos: photos[0])
    main = runpy.run_path(str(ROOT / "scripts/train_ridge.py"))["main"]
    monkeypatch.chdir(tmp_path)
    for more in ("--out=weak.pt", "--out=convex.pt --convex --start=weak.pt --export=convex.npz"):
        monkeypatch.setattr("sys.argv", f"train --data=photos --steps=1 --colour-steps=1 {more}".split())
        main()
    with open("convex.npz", "rb") as file:
        network = weights_file.load(RidgeWeights, file)
    close(network.filters, torch.load("convex.pt")["weights"]["filters"], 1e-3)
    assert network.convex and not torch.equal(*network.widths)


def test_the_weights_are_small():
    assert sum(file.stat().st_size for file in ROOT.glob("tvtorch/assets/ridge*")) < 200_000
