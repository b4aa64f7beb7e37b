"""`Restorer`, its data steps, and the commands that use it."""

import io as streams
import runpy

import numpy as np
import pytest
import torch
from helpers import ROOT, close, colour_photo, matrix_of, noisy, photo, rand, rms, run
from PIL import Image

from tvtorch import TV, Model, Prior, Restorer, io, tiled
from tvtorch import operators as ops
from tvtorch.learned import prior as network
from tvtorch.learned import restorer as trained
from tvtorch.learning import fit
from tvtorch.metrics import psnr
from tvtorch.modeling import Call
from tvtorch.problems.data_step import DataStep
from tvtorch.restore import sizes

SIDE = 96
GREY = photo(size=SIDE, top=90, left=210)
COLOUR = colour_photo(size=SIDE, top=70, left=170)
SHAKE = ops.motion_kernel(11, 30) + ops.motion_kernel(11, 100).roll(2, 1) / 2
SHAKE = SHAKE / SHAKE.sum()
SHAPE = (8, 10)


def best_tv(y, operator, clean, weights):
    return max(psnr(TV(weight, channels="coupled", iterations=100)(y, operator), clean) for weight in weights)


@pytest.mark.parametrize(
    ("build", "steps"),
    [
        (lambda: ops.Mask(rand(*SHAPE) * (rand(*SHAPE) > 0.3)), 1),
        (lambda: ops.Downsample(2), 1),
        (lambda: ops.Downsample(2, average=False), 1),
        (lambda: ops.Blur(rand(3, 4) / 6, "periodic"), 1),
        (lambda: ops.FourierSampling(rand(*SHAPE) > 0.5, real=True), 1),
        (lambda: ops.FourierSampling(rand(*SHAPE) > 0.5), 1),
        (lambda: ops.Blur(rand(3, 4) / 6, "valid"), 40),
        (lambda: ops.Mask(rand(*SHAPE) > 0.3) @ ops.Blur(rand(3, 4) / 6, "reflect"), 60),
        (lambda: ops.Mask(rand(*SHAPE)) @ ops.Blur(rand(3, 3) / 4, "periodic"), 80),
        (lambda: ops.Matrix(torch.randn(30, 80, dtype=torch.float64) / 7, SHAPE), 60),
    ],
)
def test_the_data_step_solves_its_normal_equations(build, steps):
    operator = build()
    y = noisy(operator(rand(1, 1, *SHAPE)), 0.1)
    call = Call.of(y, operator, 2, torch.float64)
    x, matrix = torch.randn_like(call.start), matrix_of(operator, SHAPE)
    gram, slope = matrix.conj().T @ matrix, matrix.conj().T @ call.data.flatten().numpy()
    gram, slope = (gram, slope) if x.is_complex() else (gram.real, slope.real)
    expected = np.linalg.solve(gram + 0.03 * np.eye(80), slope + 0.03 * x.flatten().numpy())
    close(DataStep(call.observation, steps)(x, torch.tensor([0.03]).double()).flatten(), expected, 1e-6)


def bayer():
    return ops.Mask(torch.tensor(np.indices((SIDE, SIDE)) % 2).sum(0) == torch.arange(3)[:, None, None])


def sums():
    """Means along rows, columns and one diagonal, beside a coarse copy."""

    def measure(x):
        parts = [x.mean(2), x.mean(3), torch.nn.functional.avg_pool2d(x.roll((1, 1), (2, 3)), 3, 2).flatten(2)]
        return torch.cat(parts, 2)

    return ops.FunctionOperator(measure, (1, SIDE, SIDE))


@pytest.mark.sample(4)
@pytest.mark.parametrize(
    ("clean", "build", "sigma", "weights", "lead"),
    [
        (GREY, lambda: ops.Blur(SHAKE, "periodic"), 0.01, (1e-3, 2e-3), 1.0),
        (COLOUR, lambda: ops.Blur(SHAKE, "reflect"), 0.03, (6e-3, 1.2e-2), 1.0),
        (COLOUR, lambda: ops.Blur(ops.gaussian_kernel(1.6), "reflect"), 0.01, (7e-4, 1.5e-3), 0.7),
        (COLOUR, lambda: ops.Mask(rand(SIDE, SIDE) > 0.7), 0.0, (3e-3,), 1.5),
        (GREY, lambda: ops.Downsample(2), 0.0, (2e-4, 1e-3), 0.5),
        (COLOUR, bayer, 0.01, (3e-3, 1e-2), 2.0),
        (
            GREY,
            lambda: ops.FourierSampling((rand(SIDE, 1) < 0.3) | (torch.arange(SIDE)[:, None] - 48).abs().lt(5)),
            0.01,
            (2e-3, 5e-3),
            0.3,
        ),
        (GREY, sums, 0.005, (3e-4, 1e-3), 0.3),
        (GREY, lambda: None, 0.1, (0.06, 0.08), 1.0),
    ],
)
def test_it_leads_tuned_tv_and_agrees_with_the_data(clean, build, sigma, weights, lead):
    operator = build()
    measure = operator or torch.clone
    y = noisy(measure(clean), sigma)
    y = y if operator is None else operator.zero_unmeasured(y)
    u = Restorer()(y, operator, sigma=sigma)
    clean = clean.to(u.dtype)
    assert psnr(u, clean) > best_tv(y, operator, clean, weights) + lead
    assert rms(measure(u), y) < 1.05 * sigma + 1e-4


@pytest.mark.sample(2)
@pytest.mark.parametrize("sigma", [0.01, 0.05])
@pytest.mark.parametrize(
    "build", [lambda: ops.Blur(SHAKE, "reflect"), lambda: ops.Mask(rand(SIDE, SIDE) > 0.5), lambda: None]
)
def test_the_noise_level_is_optional(build, sigma):
    operator = build()
    y = noisy(COLOUR if operator is None else operator(COLOUR), sigma)
    solution = Restorer().solve(y, operator)
    assert solution.sigma.item() == pytest.approx(sigma, abs=0.007)
    assert psnr(solution.image, COLOUR) > psnr(Restorer()(y, operator, sigma=sigma), COLOUR) - 0.7


def test_scale_offset_and_the_operators_gain_do_not_matter():
    clean, layer, blur = GREY[..., :41, :38].double(), Restorer(), ops.Blur(SHAKE.double(), "unknown")
    y = noisy(clean, 0.01)
    u = layer(y, blur)
    for scale, offset in ((1e-9, 0), (4095, 30_000)):
        assert rms((layer(scale * y + offset, blur) - offset) / scale, u) < 1e-6
    assert rms(layer(50 * y, ops.Blur(50 * SHAKE.double(), "unknown")), u) < 1e-6
    close(layer(y, blur, sigma=0.01, weight=4.0), layer(y, blur, sigma=0.02))
    close(layer(flat := torch.full((20, 20), 0.3), blur, sigma=0.1), flat, 1e-5)


def test_a_lamp_changes_nothing_far_from_it():
    f = noisy(GREY, 0.05)
    lit = f.clone()
    lit[..., 4:8, 4:8] += 1e4
    found = Restorer()(lit, sigma=0.05)
    assert rms(found[..., 40:, 40:], Restorer()(f, sigma=0.05)[..., 40:, 40:]) < 2e-3
    assert rms(found, lit) < 0.1


def test_a_wide_scratch_is_filled_as_well_as_by_tv():
    clean, known = photo(size=256, top=40, left=130), torch.ones(256, 256, dtype=torch.bool)
    known[60:80] = known[:, 170:190] = known[200:220, 30:120] = False
    mask = ops.Mask(known)
    assert psnr(Restorer()(mask(clean), mask, sigma=0.0), clean) > psnr(TV(0.003)(mask(clean), mask), clean)


def test_pieces_and_tiles_match_the_whole(monkeypatch):
    blur = ops.Blur(ops.gaussian_kernel(1.2), "unknown")
    y, layer = noisy(ops.Blur(blur.kernel, "reflect")(photo(size=170)[..., :101, :]), 0.01), Restorer()
    whole = layer(y, blur)
    assert 0 < rms(tiled(layer, y, blur, tile=90, overlap=40), whole) < 1e-3
    monkeypatch.setattr(network, "_PIECE", 60)
    close(layer(y, blur), whole, 1e-3)


def test_it_fine_tunes_and_its_prior_serves_a_model():
    layer, crops = Restorer(0.1, iterations=2, learn=True), torch.cat(GREY[..., :32, :].split(32, 3))
    striped = crops + 0.1 * (-1) ** torch.arange(32)
    before = psnr(layer(striped), crops).mean()
    fit(layer, (striped, crops), steps=15, progress=False)
    assert psnr(layer(striped), crops).mean() > before + 1
    assert not list(Restorer().parameters())
    blur = ops.Blur(ops.gaussian_kernel(1.2), "reflect")
    y = noisy(blur(GREY), 0.02)
    assert psnr(Model(Prior(Restorer().prior, 0.015), iterations=15)(y, blur), GREY) > psnr(y, GREY) + 2
    f = noisy(GREY, 0.1)
    assert psnr(Restorer().prior(f, 0.1), GREY) > best_tv(f, None, GREY, (0.06, 0.08)) + 0.5


def test_the_weights_file_is_small_plain_and_versioned():
    path = ROOT / "tvtorch/assets/restorer.npz"
    assert path.stat().st_size < 4_000_000
    trained.save(trained.shipped(), again := streams.BytesIO())
    with np.load(path, allow_pickle=False) as stored, np.load(streams.BytesIO(again.getvalue())) as saved:
        assert all(np.array_equal(saved[name], value) for name, value in stored.items())
        np.savez(newer := streams.BytesIO(), **dict(stored) | {"header": np.array('{"version": 2}')})
    with pytest.raises(ValueError, match="version 2.*upgrade"):
        trained.load(streams.BytesIO(newer.getvalue()))


@pytest.mark.thorough
def test_training_resumes_exactly_and_exports_what_it_trained(tmp_path, monkeypatch):
    io.write(tmp_path / "photos/a.png", colour_photo(size=200))
    monkeypatch.setattr("training.pictures.leaves", lambda photos: photos[0])
    monkeypatch.setattr("training.pictures._COLLAGES", 2)
    monkeypatch.setattr("training.pictures._TEXTURES", 4)
    monkeypatch.setattr("training.volumes._NUMBER", 1)
    script = runpy.run_path(str(ROOT / "scripts/train_restorer.py"))

    def train(name, *extra):
        paths = [f"--data={tmp_path / 'photos'}", f"--out={tmp_path / name}"]
        monkeypatch.setattr("sys.argv", ["train", *paths, "--steps=3", "--save-every=1", *extra])
        script["main"]()
        return torch.load(tmp_path / name, weights_only=True)["weights"]

    def interrupt(*words, **options):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("builtins.print", interrupt)
        train("resumed.pt")
    resumed = train("resumed.pt", "--resume", f"--export={tmp_path / 'weights.npz'}")
    torch.testing.assert_close(resumed, train("whole.pt"), atol=0, rtol=0)
    with (tmp_path / "weights.npz").open("rb") as file:
        exported = trained.load(file).state_dict()
    torch.testing.assert_close(exported, {name: value.half().float() for name, value in resumed.items()})


@pytest.mark.sample(1)
@pytest.mark.usefixtures("in_scratch")
@pytest.mark.parametrize(
    ("command", "degrade"),
    [
        ("deblur --kernel gaussian:1.3", lambda x: noisy(ops.Blur(ops.gaussian_kernel(1.3), "reflect")(x), 0.005)),
        ("inpaint --mask known.png", lambda x: x * io.read("known.png").pixels),
        ("upscale --factor 2", ops.Downsample(2)),
        ("upscale --factor 3x", ops.Downsample(3)),
    ],
)
def test_it_is_the_default_of_the_commands_and_leads_tv_there(command, degrade, capsys):
    io.write("known.png", (rand(SIDE, SIDE) > 0.6).float())
    io.write("in.png", degrade(COLOUR))
    assert run(f"{command} in.png -o learned.png --compare") == 0
    shown = capsys.readouterr()
    assert "model=learned" in shown.out and not shown.err
    assert run(f"{command} in.png -o tv.png --model tv") == 0
    learned, tv = (psnr(io.read(f"{name}.png").pixels, COLOUR) for name in ("learned", "tv"))
    assert learned > tv + 0.6


@pytest.mark.thorough
@pytest.mark.usefixtures("in_scratch")
def test_upscaling_keeps_alpha_and_the_printed_size_and_has_no_seams(monkeypatch):
    colours = (255 * COLOUR[0, :, :40]).byte().permute(1, 2, 0).numpy()
    alpha = np.where(np.arange(SIDE) < 8, 0, 255).astype(np.uint8) * np.ones((40, 1), np.uint8)
    Image.fromarray(np.dstack([colours, alpha])).save("in.png", dpi=(100, 100))
    assert run("upscale in.png -o whole.png") == 0
    whole = io.read("whole.png")
    assert whole.pixels.shape == (1, 3, 80, 192) and whole.dpi == pytest.approx((200, 200), abs=0.1)
    assert not whole.alpha[..., :16].any() and (whole.alpha[..., 18:] == 1).all()
    monkeypatch.setattr(sizes, "inverse_tiles", lambda *_: sizes.Tiles(2, 64, 40, 8, largest_whole=0))
    assert run("upscale in.png -o tiled.png") == 0
    close(io.read("tiled.png").pixels, whole.pixels, 1.5 / 255)


@pytest.mark.usefixtures("in_scratch")
def test_a_fine_tuned_checkpoint_runs_and_options_that_it_cannot_take_are_named(capsys):
    io.write("in.npy", noisy(GREY, 0.01))
    torch.save(Restorer().state_dict(), "same.pt")
    line = "deblur in.npy --kernel gaussian:1"
    assert run(f"{line} -o a.npy") == run(f"{line} -o b.npy --checkpoint same.pt") == 0
    close(io.read("a.npy").pixels, io.read("b.npy").pixels, 1e-6)
    with pytest.raises(SystemExit):
        run(f"{line} -o c.npy --model learned --weight 0.1")
    assert "--model tv" in capsys.readouterr().err
