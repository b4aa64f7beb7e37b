"""Blind deblurring, against the kernel that made the picture."""

from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import close, colour_photo, jpeg, noisy, photo, python, rms, run
from PIL import Image, ImageDraw, ImageFont
from scipy import signal

from tvtorch import BlindDeblur, RestorationWarning, deblur, io
from tvtorch import operators as ops
from tvtorch.metrics import psnr
from tvtorch.solvers.blind import coarse_to_fine, evidence, kernels, search
from tvtorch.solvers.nonconvex import blur_estimate

CLEAN = photo(top=60, left=170, size=128)


def curved(side):
    """A hook, which differs from its mirror images."""
    time = torch.linspace(0, 1, 300)
    rows, columns = ((side - 3) * x + 1 for x in (0.1 + 0.8 * time**3, time))
    path = torch.zeros(side, side).index_put((rows.round().long(), columns.round().long()), torch.tensor(1.0), True)
    path = ops.Blur(ops.gaussian_kernel(0.5))(path)
    return path / path.sum()


def likeness(found, true):
    """The cosine between two kernels, at the best shift."""
    return signal.correlate2d(found.squeeze(), true).max() / float(found.norm() * true.norm())


def shifted_psnr(image, clean):
    shifts = [(a, b) for a in range(-4, 5) for b in range(-4, 5)]
    inner = (..., slice(12, -12), slice(12, -12))
    return max(psnr(image.roll(shift, (-2, -1))[inner], clean[inner]).item() for shift in shifts)


@pytest.fixture
def short_loops(monkeypatch):
    """For what holds however well the kernel is found."""
    counts = {
        coarse_to_fine: ("_ROUNDS", "_FINEST_ROUNDS", "_STAGES", "_KERNEL_STEPS", "_LAST_KERNEL_STEPS"),
        evidence: ("_FIRST_STEPS", "_ROUNDS", "_KERNEL_STEPS"),
        kernels: ("_THINNING_STEPS",),
        blur_estimate: ("_LENGTHS", "_ANGLES", "_REFINED"),
    }
    for module, names in counts.items():
        for name in names:
            monkeypatch.setattr(module, name, 3)


def test_each_sample_gets_its_own_kernel_and_gradients_pass_the_last_step():
    shakes = curved(11), curved(11).T.flip(0)
    y = noisy(torch.cat([ops.Blur(kernel)(CLEAN) for kernel in shakes]), 0.004).requires_grad_()
    layer = BlindDeblur(15, learn=["weight"])
    found = layer.solve(y)
    assert found.kernel.shape == (2, 1, 15, 15) and found.kernel.min() >= 0
    close(found.kernel.sum((1, 2, 3)), [1, 1], 1e-5)
    for index, kernel in enumerate(shakes):
        assert likeness(found.kernel[index], kernel) > 0.85 > likeness(found.kernel[index], shakes[1 - index])
        assert shifted_psnr(found.image[index, None].detach(), CLEAN) > shifted_psnr(y[index, None].detach(), CLEAN) + 3
    assert all(g.isfinite().all() and g.any() for g in torch.autograd.grad(found.image.std(), [y, *layer.parameters()]))
    close(layer.solve(255 * y[1].detach() + 9).kernel, found.kernel[1:], 5e-3)


@pytest.mark.thorough
def test_jpeg_clipping_and_noise_do_not_derail_it():
    y = noisy(ops.Blur(curved(11))(colour_photo(size=128)), 0.003)
    damaged = torch.cat([jpeg(y, 80), (1.25 * y).clamp(max=1), noisy(y, 0.02)])
    assert min(likeness(kernel, curved(11)) for kernel in BlindDeblur(15, iterations=1).solve(damaged).kernel) > 0.75


@pytest.mark.thorough
def test_a_sharp_picture_comes_back():
    pictures = torch.cat([CLEAN[..., :96, :96], photo("grass", size=96), torch.full((1, 1, 96, 96), 0.5)])
    with pytest.warns(RestorationWarning, match="better than none"):
        found = BlindDeblur(15).solve(pictures)
    assert (found.kernel[:, 0, 7, 7] == 1).all() and max(map(rms, found.image, pictures)) < 10 ** (-33 / 20)


@pytest.mark.thorough
def test_a_sharp_subject_before_a_soft_background_is_left_alone():
    y = ops.Blur(ops.disc_kernel(4.0))(CLEAN)
    y[..., 40:88, 40:88] = photo("coins", 40, 70, 48)
    with pytest.warns(RestorationWarning, match="better than none"):
        assert rms(BlindDeblur(15)(y), y) < 0.01


@pytest.mark.thorough
@pytest.mark.usefixtures("short_loops")
def test_it_needs_no_values_on_the_host():
    layer, x = BlindDeblur(3, iterations=1, inner_iterations=1).to("meta"), torch.empty(2, 1, 48, 50, device="meta")
    assert layer.solve(x).kernel.shape == (2, 1, 3, 3)


@pytest.mark.thorough
def test_a_large_picture_has_its_kernel_sized_and_found_on_parts(monkeypatch):
    for name, value in (("_USUAL_SIDE", 11), ("_SMALL_SIDES", (7,)), ("_MOST_PIXELS", 1 << 15), ("_LEAST_PART", 128)):
        monkeypatch.setattr(search, name, value)
    y = noisy(ops.Blur(curved(17))(photo(top=0, left=100, size=384)), 0.003)
    found = BlindDeblur("auto", iterations=1).solve(y)
    assert 15 <= found.kernel.shape[-1] <= 45 and likeness(found.kernel, curved(17)) > 0.8


@pytest.mark.thorough
def test_the_command_saves_a_kernel_that_it_reads_again(in_scratch):
    io.write("shaken.png", noisy(ops.Blur(curved(11))(CLEAN), 0.004))
    assert "kernel=" in python("-m", "tvtorch", "deblur", "shaken.png", "-o", "sharp.png", "--save-kernel", "k.png")
    assert likeness(io.read_kernel("k.png"), curved(11)) > 0.85
    assert run("deblur shaken.png -o again.png --kernel k.png") == 0
    shaken, sharp, again = (io.read(f"{stem}.png").pixels for stem in ("shaken", "sharp", "again"))
    assert shifted_psnr(sharp, CLEAN) > shifted_psnr(shaken, CLEAN) + 2 and rms(again, sharp) < 0.02


@pytest.mark.usefixtures("short_loops", "in_scratch")
def test_the_layer_the_function_and_the_command_find_the_same_kernel(monkeypatch):
    # So rough a kernel would lose to none.
    monkeypatch.setattr(search, "_OVER_NONE", -1.0)
    monkeypatch.setattr(search, "_OVER_SUBJECT", -1.0)
    y = noisy(ops.Blur(curved(11))(CLEAN[..., :96, :96]), 0.004)
    kernel = BlindDeblur("auto", iterations=1).solve(y).kernel[0, 0]
    assert kernel.max() < 0.5
    close(deblur(y, full_output=True)[1][0].kernel, kernel, 1e-3)
    np.save("shaken.npy", y[0, 0])
    assert run("deblur shaken.npy -o sharp.npy --save-kernel k.csv") == 0
    close(io.read_kernel("k.csv").squeeze(), kernel, 1e-3)


@pytest.mark.thorough
def test_the_command_says_when_there_is_no_blur(in_scratch, capsys):
    io.write("sharp.png", CLEAN[..., :80, :80])
    assert run("deblur sharp.png -o same.png --save-kernel k.png") == 0 and not Path("k.png").exists()
    assert "better than none, so it was not deblurred; --kernel-size insists" in capsys.readouterr().err
    assert run("deblur sharp.png -o forced.png --kernel-size 9") == 0 and "kernel=9x9" in capsys.readouterr().out
    assert np.array_equal(Image.open("same.png"), Image.open("sharp.png"))
    for options in ("--volume", "--estimate", "--kernel disc:2 --save-kernel k.png", "--kernel-size 8"):
        with pytest.raises(SystemExit):
            run(f"deblur sharp.png -o other.png {options}")


@pytest.mark.thorough
@pytest.mark.parametrize("kernel", [ops.motion_kernel(9, 40), ops.disc_kernel(3.0), curved(11)], ids=len)
def test_print_is_restored_under_a_streak_a_disc_and_a_shake(kernel):
    draw = ImageDraw.Draw(page := Image.new("L", (160, 160), 235))
    for top in range(2, 160, 22):
        draw.text((2, top), "Pack my box with five dozen liquor jugs"[top // 11 :], 25, ImageFont.load_default(16))
    clean = torch.tensor(np.asarray(page) / 255).float()[None, None]
    y = noisy(ops.Blur(kernel)(clean), 0.004)
    assert shifted_psnr(deblur(y), clean) > shifted_psnr(y, clean) + 5


@pytest.mark.thorough
def test_kernels_that_are_sized_for_each_sample_share_one_tensor():
    shakes = curved(7), curved(15)
    y = noisy(torch.cat([ops.Blur(shake)(CLEAN) for shake in shakes]), 0.003)
    found = BlindDeblur("auto", iterations=1).solve(y).kernel
    assert all(likeness(kernel, shake) > 0.7 for kernel, shake in zip(found, shakes, strict=True))
