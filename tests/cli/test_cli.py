import numpy as np
import pytest
import tifffile
import torch
from helpers import close, noisy, photo, python, rms, run
from PIL import Image

import tvtorch
from tvtorch import io
from tvtorch.learning import WeightMaps
from tvtorch.metrics import psnr
from tvtorch.operators import Blur, disc_kernel, gaussian_kernel, motion_kernel
from tvtorch.restore import sizes
from tvtorch.restore.options import DECOMPOSERS, RESTORERS, SEGMENTERS

CLEAN = photo(size=64)


@pytest.fixture(autouse=True)
def noisy_input(in_scratch):
    io.write("in.npy", noisy(CLEAN, 0.05))


def pixels(name):
    return io.read(name).pixels


def test_help_does_not_import_torch():
    script = (
        "import sys, tvtorch.cli\ntry: tvtorch.cli.main(['--help'])\nexcept SystemExit: print('torch' in sys.modules)"
    )
    output = python("-c", script)
    assert "examples:" in output and output.endswith("False\n")


def test_importing_loads_nothing_that_takes_long():
    # SciPy loads a submodule at its first use, so the source writes `scipy.ndimage.label`.
    slow = {
        "torch._dynamo",
        "numba",
        *(f"scipy.{name}" for name in ("special", "optimize", "ndimage", "sparse", "fft")),
    }
    script = f"import sys, tvtorch; from tvtorch import *; print(TV.__name__, io.__name__, *{slow} & {{*sys.modules}})"
    assert python("-c", script) == "TV tvtorch.io\n"


def test_the_demo_restores_its_photograph(capsys):
    assert run("demo -o demo.png") == 0 and Image.open("demo.png").width > 1000
    before, after = (float(word) for word in capsys.readouterr().out.split("PSNR:")[1].split()[:4:3])
    assert after > before + 9


def test_denoise_is_the_library_call_and_reports_its_choice(capsys):
    assert run("denoise in.npy -o a.npy --compare") == run("denoise in.npy -o b.npy --weight 10/255") == 0
    close(pixels("a.npy"), tvtorch.Denoiser(tvtorch.Restorer())(pixels("in.npy")), 1e-6)
    assert run("denoise in.npy -o c.npy --model tv") == 0
    close(pixels("c.npy"), tvtorch.Denoiser()(pixels("in.npy")), 1e-6)
    close(pixels("b.npy"), tvtorch.TV(10 / 255)(pixels("in.npy")), 1e-6)
    assert "sigma=0.05" in capsys.readouterr().out and Image.open("a_compare.png").width > 500


@pytest.mark.parametrize("model", RESTORERS)
def test_zero_weight_keeps_every_pixel(model):
    np.save("wide.npy", stored := 3000 * np.random.default_rng(0).standard_normal((9, 8)).astype(np.float32))
    assert run(f"denoise wide.npy -o out.npy --weight 0 --model {model}") == 0
    np.testing.assert_array_equal(np.load("out.npy"), stored, strict=True)


@pytest.mark.parametrize("option", ["", "--weight 0.04", "--sigma 0.05"])
def test_twelve_bit_data_is_restored_at_its_own_scale(option):
    tifffile.imwrite("in.tif", (4095 * pixels("in.npy")[0, 0].clamp(0, 1)).numpy().astype(np.uint16))
    assert run(f"denoise in.tif -o out.tif {option}") == 0
    assert psnr(torch.tensor(tifffile.imread("out.tif") / 4095), CLEAN[0, 0]) > 30


def test_volumes_and_large_images_are_tiled(monkeypatch):
    monkeypatch.setitem(sizes.CLASSICAL_TILES, 2, sizes.CLASSICAL_TILES[2]._replace(largest_whole=100))
    np.save("stack.npy", stack := torch.rand(6, 150, 10))
    assert run("denoise stack.npy -o out.npy --volume --weight 0.05") == 0
    close(torch.tensor(np.load("out.npy")), tvtorch.TV(0.05, spatial_dims=3)(stack), 1e-4)


def test_deblur_from_a_table_and_from_a_guess(capsys):
    scene, kernel = photo(size=72), motion_kernel(9, 30)
    np.savetxt("k.csv", 7 * kernel, delimiter=";")
    io.write("moved.png", y := Blur(kernel, "valid")(scene))
    assert run("deblur moved.png -o out.png --kernel k.csv") == 0
    assert psnr(pixels("out.png"), scene[..., 4:-4, 4:-4]) > psnr(y, scene[..., 4:-4, 4:-4]) + 7
    io.write("soft.png", Blur(disc_kernel(2.5))(photo("gravel", size=96)))
    assert run("deblur soft.png -o sharp.png --kernel disc:3.2 --estimate --iterations 5") == 0
    assert float(capsys.readouterr().out.split("radius=")[1]) == pytest.approx(2.5, rel=0.1)


@pytest.mark.parametrize(("sigma", "quality"), [(5, 75), (0, 60)])
def test_deblurring_a_jpeg_gains(sigma, quality):
    scene = photo(size=160)
    blurred = noisy(Blur(gaussian_kernel(1.5))(scene), sigma / 255)
    Image.fromarray(blurred[0, 0].clamp(0, 1).mul(255).round().byte().numpy()).save("soft.jpg", quality=quality)
    assert run("deblur soft.jpg -o sharp.png --kernel gaussian:1.5 --iterations 60") == 0
    assert psnr(pixels("sharp.png"), scene) > psnr(pixels("soft.jpg"), scene) + 1.5


@pytest.mark.parametrize("command", ["deblur --kernel gaussian:1.5", "inpaint --mask known.png"])
def test_a_hot_pixel_or_a_pedestal_leaves_the_rest_alone(command):
    counts = torch.poisson(Blur(gaussian_kernel(1.5))(100 + 300 * CLEAN))[0, 0].numpy().astype(np.uint16)
    io.write("known.png", (torch.rand(64, 64) > 0.3).float().index_fill(0, torch.tensor(5), 1))
    hot = counts.copy()
    hot[5, 5] = 65535
    results = []
    for stored, pedestal in ((counts, 0), (hot, 0), (counts + 30000, 30000)):
        tifffile.imwrite("counts.tif", stored)
        assert run(f"{command} counts.tif -o out.tif --iterations 60 --force") == 0
        results.append(tifffile.imread("out.tif")[10:].astype(float) - pedestal)
    assert rms(results[1], results[0]) < 0.5 and rms(results[2], results[0]) < 0.5


def test_inpainting_takes_more_weight_under_noise(capsys):
    io.write("known.png", (torch.rand(64, 64) > 0.3).float())
    assert run("inpaint in.npy -o out.npy --mask known.png --iterations 5") == 0
    assert float(capsys.readouterr().out.split("weight=")[1]) == pytest.approx(0.6 * 0.05, rel=0.25)


@pytest.mark.parametrize(
    ("shape", "option", "model"),
    [
        ((16, 16, 3), "", "learned"),
        ((5, 16, 16), "--sigma 0.1", "learned"),
        ((5, 16, 16), "--volume", "tv"),
        ((1, 99), "", "tv"),
    ],
)
def test_the_default_model_is_the_learned_one_for_pictures(shape, option, model, capsys):
    np.save("data.npy", torch.rand(shape))
    assert run(f"denoise data.npy -o out.npy {option}") == 0 and f"model={model}" in capsys.readouterr().out


@pytest.mark.parametrize("option", ["--weight 0.1", "--weight 0.1 --volume"])
def test_the_learned_model_names_the_remedy_for_options_it_cannot_take(option, capsys):
    with pytest.raises(SystemExit):
        run(f"denoise in.npy -o out.npy --model learned {option}")
    assert "--model tv" in capsys.readouterr().err


def test_checkpoints_with_a_network_need_no_model():
    bank, tuned, x = tvtorch.ReweightedFilterBank(2.0), tvtorch.Denoiser("learned"), pixels("in.npy")
    tuned.learned.network.last.bias += 1
    for name, model, expected in (("bank", bank, bank(x, sigma=0.05)), ("tuned", tuned, tuned(x, 0.05))):
        torch.save({"model": model.state_dict()}, f"{name}.pt")
        assert run(f"denoise in.npy -o {name}.npy --checkpoint {name}.pt --sigma 0.05") == 0
        close(pixels(f"{name}.npy"), expected, 1e-5)


@pytest.mark.parametrize("option", ["--mask known.png", "--holes holes.png", ""])
def test_inpaint_fills_holes_and_keeps_the_rest(option):
    known = torch.rand(64, 64) > 0.3
    for name, image in (
        ("known.png", known.float()),
        ("holes.png", 1 - known.float()),
        ("torn.tif", torch.where(known, CLEAN, torch.nan)),
    ):
        io.write(name, image)
    assert run(f"inpaint torn.tif -o out.tif {option}") == 0
    assert torch.equal(pixels("out.tif")[..., known], CLEAN[..., known]) and psnr(pixels("out.tif"), CLEAN) > 30


@pytest.mark.parametrize("model", DECOMPOSERS)
def test_cartoon_and_texture_add_up(model):
    assert run(f"decompose in.npy -o out.npy --model {model}") == 0
    close(pixels("out.npy") + pixels("out_texture.npy"), pixels("in.npy"), 1e-6)
    assert rms(pixels("out.npy"), CLEAN) < 0.12 and pixels("out_texture.npy").std() > 0.02


@pytest.mark.sample(2)
@pytest.mark.parametrize("model", SEGMENTERS)
def test_segment_marks_a_boundary(model):
    io.write("halves.png", noisy(0.2 + 0.6 * (torch.arange(32) > 15).expand(32, 32), 0.03))
    assert run(f"segment halves.png -o out.png --model {model}") == 0
    found = pixels("out.png")[0, 0] > 0.5
    assert not found[:, :14].any() and found[:, 15:17].any(1).all()


def test_checkpoints_supply_parameters_and_nothing_else(capsys):
    x, maps = (
        pixels("in.npy"),
        WeightMaps(tvtorch.HybridTV(norm="anisotropic"), directions=True, width=4, depth=2),
    )
    maps.convolutions[-1].bias.data.normal_()
    torch.save(tvtorch.TGV(0.03, 1.5).state_dict(), "tgv.pt")
    torch.save({"model": maps.state_dict()}, "maps.pt")
    torch.save(tvtorch.TGV(), "module.pt")
    assert (
        run("denoise in.npy -o a.npy --model tgv --checkpoint tgv.pt")
        == run("denoise in.npy -o b.npy --model hybrid --checkpoint maps.pt")
        == 0
    )
    close(pixels("a.npy"), tvtorch.TGV(0.03, 1.5)(x), 1e-6)
    close(pixels("b.npy"), maps(x).detach(), 1e-5)
    assert (
        run("denoise in.npy -o c.npy --checkpoint tgv.pt") == run("denoise in.npy -o c.npy --checkpoint module.pt") == 1
    )
    assert [line.split(": ")[1] for line in capsys.readouterr().err.splitlines()] == ["tgv.pt", "module.pt"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("denoise missing.png -o out.png", "missing.png: No such file"),
        ("denoise zero.txt -o out.png", "zero.txt: it is not a PNG"),
        ("denoise nan.npy -o out.npy", "nan.npy: it has 16 NaN"),
        ("denoise in.npy -o nan.npy", "nan.npy: it exists"),
        ("denoise in.npy -o out.gif", "out.gif: cannot write"),
        ("denoise in.npy -o out.npy --max-pixels 100", "in.npy: its header claims"),
        ("denoise in.npy -o out.npy --device abacus", "--device abacus"),
        ("inpaint in.npy -o out.npy --mask small.png", "the mask has the size"),
        ("deblur in.npy -o out.npy --kernel zero.txt", "zero.txt: the kernel sums to zero"),
        ("deblur in.npy -o out.npy --kernel gaussian:wide", "write gaussian:1.5"),
    ],
)
def test_bad_input_gets_one_line_and_no_output(line, message, capsys, tmp_path):
    io.write("nan.npy", torch.full((4, 4), torch.nan))
    io.write("small.png", torch.ones(4, 4))
    (tmp_path / "zero.txt").write_text("1 -1")
    assert run(line) == 1 and not list(tmp_path.glob("out*"))
    (error,) = capsys.readouterr().err.splitlines()
    assert message in error


def test_a_folder_survives_a_bad_file_and_is_shared_among_ranks(tmp_path, monkeypatch):
    for name in ("a.png", "c/é.TIF", "d.JPG"):
        io.write(f"photos/{name}", CLEAN)
    (tmp_path / "photos/b.png").write_text("no image")
    assert (
        run("denoise photos -o photos/all --weight 0.1")
        == run("denoise photos -o photos/all --weight 0.1 --force")
        == 1
    )
    assert sorted(path.name for path in (tmp_path / "photos/all").rglob("*.*")) == ["a.png", "d.JPG", "é.TIF"]
    monkeypatch.setenv("WORLD_SIZE", "2")
    for rank, total in ((0, 2), (1, 3)):
        monkeypatch.setenv("RANK", str(rank))
        assert (
            run("denoise photos/all -o shared --weight 0.1") == 0
            and len(list((tmp_path / "shared").rglob("*.*"))) == total
        )


@pytest.mark.sample(3)
@pytest.mark.parametrize("peak", [1, 30])
@pytest.mark.parametrize("command", ["denoise", "deblur --kernel gaussian:1", "inpaint --mask known.png --sigma 0.1"])
def test_counts_are_restored_in_any_unit(command, peak):
    clean = photo(size=48)
    counts = torch.poisson(peak * (Blur(gaussian_kernel(1.0))(clean) if "blur" in command else clean))[0, 0]
    io.write("known.png", torch.rand(48, 48).add(0.3).round())
    for name, gain in (("a", 1), ("b", 16)):
        np.save(f"{name}.npy", gain * counts.numpy())
        assert run(f"{command} {name}.npy -o {name}_out.npy --noise Poisson --iterations 60") == 0
    restored = torch.tensor(np.load("a_out.npy"))
    assert restored.min() >= 0 and rms(restored, peak * clean) < 0.7 * rms(counts, peak * clean)
    assert "inpaint" in command or rms(np.load("b_out.npy") / 16, restored) < 1e-3 * peak


def test_nonnegative_forbids_ringing_and_counts_must_have_no_sign(capsys):
    sky = (torch.rand(32, 32) > 0.99).float()
    np.save("sky.npy", noisy(Blur(gaussian_kernel(1.5))(sky), 0.002).numpy())
    line = "deblur sky.npy --kernel gaussian:1.5 --weight 1e-4 --iterations 100"
    assert run(f"{line} -o free.npy") == run(f"{line} -o bounded.npy --nonnegative") == 0
    free, bounded = np.load("free.npy"), np.load("bounded.npy")
    assert free.min() < 0 <= bounded.min() and rms(bounded, sky) < rms(free.clip(0), sky)
    assert run(f"{line} -o counts.npy --noise poisson") == 1 and "no counts" in capsys.readouterr().err


@pytest.mark.sample(1)
@pytest.mark.parametrize("sigma", [0.005, 0.03])
def test_the_automatic_deblurring_weight_is_near_the_best(sigma):
    clean, kernel = photo(size=96), gaussian_kernel(1.3)
    soft = noisy(Blur(kernel)(clean), sigma)
    io.write("soft.npy", soft)
    assert run("deblur soft.npy -o out.npy --kernel gaussian:1.3 --model tv") == 0
    trials = [tvtorch.TV(factor * sigma**2)(soft, Blur(kernel, "unknown")) for factor in (2, 4, 8, 16, 32)]
    assert psnr(pixels("out.npy"), clean) > max(psnr(trial, clean) for trial in trials) - 0.4
