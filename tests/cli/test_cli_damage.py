"""The commands on pictures, kernels and files that once came out wrong without a word."""

import os
import re

import numpy as np
import pytest
import tifffile
import torch
from helpers import close, colour_photo, noisy, photo, rand, rms, run, same, samples
from PIL import Image
from scipy import ndimage
from skimage.restoration import richardson_lucy

from tvtorch import io
from tvtorch._utils import progress
from tvtorch.metrics import psnr
from tvtorch.operators import Blur, gaussian_kernel, motion_kernel
from tvtorch.restore.run import pictures

pytestmark = pytest.mark.usefixtures("in_scratch")
MODELS = pytest.mark.parametrize("model", ["", "--model tv"])
CLEAN = photo(size=96, top=80, left=180)
KERNEL = gaussian_kernel(1.3, 15)
SOFT = Blur(KERNEL)(CLEAN)


def pixels(name):
    return io.read(name).pixels


def deblurred(options, source="soft.npy"):
    assert run(f"deblur {source} -o out.npy --force {options}") == 0
    return pixels("out.npy")


@pytest.mark.parametrize("command", ["denoise", "deblur --kernel gaussian:0.8"])
def test_the_summary_counts_impulses(command, capsys):
    f = noisy(SOFT, 0.01)
    f[0, 0, [10, 50, 70], [20, 30, 80]] = 20
    io.write("hot.npy", f)
    assert run(f"{command} hot.npy -o a.npy") == 0 and "impulses=3 " in capsys.readouterr().out
    assert run(f"{command} hot.npy -o b.npy --impulses KEEP") == 0 and "impulses=3" not in capsys.readouterr().out
    assert run(f"{command} hot.npy -o c.npy --impulses remove --weight 0.01") == 0
    assert max(pixels("a.npy").max(), pixels("c.npy").max()) < 1.2 and pixels("b.npy").max() > 15


@pytest.mark.parametrize("command", ["denoise", "denoise --sigma 0.2", "deblur --kernel gaussian:1.3"])
def test_counts_keep_their_light(command):
    io.write("counts.npy", counts := torch.poisson(4 * SOFT))
    assert run(f"{command} counts.npy -o out.npy --noise poisson") == 0
    assert pixels("out.npy").mean().item() == pytest.approx(counts.mean().item(), rel=0.01)


@pytest.mark.sample(1)
@MODELS
def test_transparent_pixels_are_missing(model):
    inside = np.hypot(*(np.indices((96, 96)) - 48)) < 35
    grey = (255 * noisy(SOFT, 0.005)[0, 0]).round().byte().numpy()
    Image.fromarray(np.stack([grey * inside, 255 * inside], -1).astype(np.uint8)).save("cut.png")
    assert run(f"deblur cut.png -o sharp.png --kernel gaussian:1.3 {model}") == 0
    assert rms(pixels("sharp.png")[0, 0, inside], CLEAN[0, 0, inside]) < 0.75 * rms(
        SOFT[0, 0, inside], CLEAN[0, 0, inside]
    )
    assert not pixels("sharp.png")[0, 0, ~inside].any() and torch.equal(
        *(io.read(n).alpha for n in ("cut.png", "sharp.png"))
    )
    assert run(f"inpaint cut.png -o whole.png {model}") == 0 and io.read("whole.png").alpha.all()


@pytest.mark.sample(1)
@MODELS
def test_clipped_lights_do_not_ring(model):
    scene = 0.6 * CLEAN
    scene[..., 20::30, 20::30] = 60
    kernel = motion_kernel(9, 30)
    io.write("lights.png", y := noisy(Blur(kernel)(scene), 0.004))
    beside = ndimage.binary_dilation(y[0, 0] >= 1, iterations=8) & (y[0, 0] < 0.7).numpy()
    found, masked = (
        rms(deblurred(f"--kernel motion:9:30 {model} {option}", "lights.png")[0, 0, beside], scene[0, 0, beside])
        for option in ("", "--nodata 255")
    )
    assert found < 1.1 * masked


@pytest.mark.thorough
@MODELS
def test_a_white_page_is_not_taken_for_missing(model):
    page = torch.ones(1, 1, 96, 96)
    page[..., 20:70:7, 10:80] = page[..., 15:80, 20:70:9] = 0.1
    io.write("page.png", y := Blur(KERNEL)(page))
    assert psnr(deblurred(f"--kernel gaussian:1.3 {model}", "page.png"), page) > psnr(y, page) + 6


@pytest.mark.parametrize(
    ("stored", "note"),
    [
        (lambda k: torch.poisson(100 + 40_000 * torch.nn.functional.pad(k, (5, 11, 9, 7))), "pedestal"),
        (lambda k: k + 0.01, "pedestal"),
        (torch.fft.ifftshift, "corner"),
        (lambda k: torch.nn.functional.pad(k, (0, 81, 0, 81)).roll((-7, -7), (0, 1)), "corner"),
        (lambda k: torch.fft.ifftshift(k + 0.01), "corner.*pedestal"),
    ],
)
def test_kernels_as_they_are_measured_and_stored(stored, note, capsys):
    io.write("soft.npy", noisy(SOFT, 0.005))
    np.save("kernel.npy", stored(KERNEL))
    expected = psnr(deblurred("--kernel gaussian:1.3 --model tv"), CLEAN)
    assert not capsys.readouterr().err
    assert psnr(deblurred("--kernel kernel.npy --model tv"), CLEAN) > expected - 0.3
    assert re.search(note, capsys.readouterr().err, re.DOTALL)
    with pytest.warns(io.FileWarning):
        io.read_kernel("kernel.npy")


@pytest.mark.parametrize(
    "kernel",
    [torch.ones(9, 9), gaussian_kernel(2.0, 7), gaussian_kernel(5.0, 9), torch.eye(9), motion_kernel(15, 0)]
    + [
        torch.tensor([[1.0, 0, 0, 0, 0, 0, 1]])[:, :3],
        torch.ones(2, 2),
        1 - torch.nn.functional.pad(torch.ones(5, 5), (2,) * 4),
    ],
)
def test_ordinary_kernels_are_taken_as_they_are(kernel, recwarn):
    np.save("kernel.npy", kernel)
    close(io.read_kernel("kernel.npy"), kernel / kernel.sum(), 1e-7)
    assert not recwarn.list


def test_a_wrong_kernel_is_reported(capsys):
    io.write("soft.npy", noisy(CLEAN, 0.005))
    deblurred("--kernel disc:5")
    assert "kernel" in capsys.readouterr().err


@pytest.mark.parametrize("axes", ["YXS", "CYX"])
def test_each_channel_gets_its_own_kernel(axes, capsys):
    kernels, clean = gaussian_kernel(torch.tensor([0.6, 1.2, 2.0]), 13)[:, 0], colour_photo()
    y = noisy(Blur(kernels)(clean), 0.003)
    for name, x in (("psf.tif", kernels), ("soft.tif", y[0])):
        options = {"photometric": "rgb"} if axes == "YXS" else {"imagej": True, "metadata": {"axes": axes}}
        tifffile.imwrite(name, (x.movedim(0, -1) if axes == "YXS" else x).numpy(), **options)
    close(io.read_kernel("psf.tif"), kernels, 1e-6)
    found = deblurred("--kernel psf.tif", "soft.tif").view(3, 1, 64, 64)
    assert (psnr(found, clean[0, :, None]) > psnr(y[0, :, None], clean[0, :, None]) + 2).all()
    io.write("grey.npy", y[:, :1])
    capsys.readouterr()
    assert run("deblur grey.npy -o grey_out.npy --kernel psf.tif") == 0 and "averaged" in capsys.readouterr().err


@pytest.mark.sample
@pytest.mark.parametrize("command", ["denoise", "denoise --model tv", "inpaint", "deblur --kernel gaussian:0.6"])
@pytest.mark.parametrize(("shape", "share"), [((96, 96), 0.03), ((96, 96), 0.1), ((1, 300), 0.004)])
def test_scattered_holes_are_no_error(command, shape, share):
    clean = CLEAN[0, 0] if shape[0] > 1 else torch.linspace(0, 1, 300)[None]
    gaps = rand(*shape) < share
    gaps[0, 50] = True
    np.save("holed.npy", torch.where(gaps, torch.nan, noisy(clean, 0.02)).squeeze(0))
    assert run(f"{command} holed.npy -o out.npy") == 0
    found = pixels("out.npy")[0, 0]
    assert torch.equal(found.isnan(), gaps & (command != "inpaint")) and rms(found[~gaps], clean[~gaps]) < 0.05


def test_no_error_in_one_file_ends_a_folder(monkeypatch, capsys):
    for name, width in (("a", 9), ("b", 10)):
        io.write(f"in/{name}.png", CLEAN[..., :width])
    restore = pictures.restore_page
    monkeypatch.setattr(pictures, "restore_page", lambda x: [][0] if x.page.shape[-1] == 9 else restore(x))
    assert run("denoise in -o out") == 1 and os.listdir("out") == ["b.png"]
    assert "a.png: unexpected IndexError" in capsys.readouterr().err


def test_one_long_picture_shows_progress(monkeypatch, capsys):
    monkeypatch.setitem(progress._IN_LOGS, "delay", 0)
    io.write("large.npy", rand(512, 512, dtype=torch.float32))
    assert run("denoise large.npy -o a.npy --weight 0.1") == 0 and "page/s" in capsys.readouterr().err
    assert run("denoise large.npy -o b.npy --weight 0.1 --quiet") == 0 and not capsys.readouterr().err


def test_dim_cells_are_segmented_and_a_blank_result_is_named(capsys):
    cells = np.hypot(*(np.indices((160, 160)) % 80 - 40)) < 27
    rims = cells & ~ndimage.binary_erosion(cells, iterations=2)
    io.write("cells.png", noisy(torch.tensor(0.38 + 0.05 * cells + 0.15 * rims).float(), 0.05))
    assert run("segment cells.png -o mask.png") == 0
    found = pixels("mask.png")[0, 0].numpy() > 0.5
    assert 2 * (found & cells).sum() / (found.sum() + cells.sum()) > 0.9
    assert run("segment cells.png -o none.png --weight 1") == 0 and "smaller --weight" in capsys.readouterr().err


@pytest.mark.parametrize("text", ['250,"1,500",250', "250 1.500 250", "250;1,500;250", '1,"1,500,000",1'])
def test_thousands_in_a_table_are_refused_as_ambiguous(text, tmp_path):
    (tmp_path / "kernel.csv").write_text(text)
    with pytest.raises(io.FileError, match="thousands"):
        io.read_kernel("kernel.csv")


@pytest.mark.parametrize(("channels", "bits"), [(1, 8), (3, 8), (4, 8), (3, 10), (1, 12)])
def test_avif_is_written_without_loss(channels, bits):
    import imagecodecs

    stored = (
        samples(np.uint8, 12, 10, channels) if bits == 8 else samples(np.uint16, 12, 10, channels) >> 16 - bits
    ).squeeze()
    with open("a.avif", "wb") as file:
        file.write(imagecodecs.avif_encode(stored, level=100, bitspersample=bits))
    assert run("denoise a.avif -o b.avif --weight 0") == 0
    same(imagecodecs.imread("b.avif"), stored)


@pytest.mark.parametrize("boundary", ["unknown", "periodic"])
def test_a_volume_of_counts_is_deconvolved_better_than_by_richardson_and_lucy(boundary, in_scratch):
    generator = np.random.default_rng(0)
    clean = 20 + 4000 * ndimage.gaussian_filter((generator.random((16, 32, 32)) > 0.995) * 8.0, 0.8, mode="wrap")
    kernel = ndimage.gaussian_filter(np.pad(np.ones((1, 1, 1)), ((6, 6), (4, 4), (4, 4))), (2, 1.2, 1.2))
    counts = generator.poisson(ndimage.convolve(clean, kernel, mode="wrap")).astype(np.float32)
    np.save("stack.npy", counts)
    np.save("psf.npy", kernel)
    assert run(f"deblur stack.npy -o clear.npy --kernel psf.npy --volume --noise poisson --boundary {boundary}") == 0
    peers = [richardson_lucy(counts, kernel, steps, clip=False) for steps in (3, 10, 30)]
    ours, *theirs = (np.corrcoef(x.ravel(), clean.ravel())[0, 1] for x in (np.load("clear.npy"), *peers))
    assert ours > max(theirs) and np.load("clear.npy").sum() == pytest.approx(counts.sum(), rel=0.05)
