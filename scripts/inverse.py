"""Measures `Restorer` and `Ridge`, beside coupled `TV` whose weight is tuned with the truth for each picture.

python scripts/inverse.py --data DIR

DIR holds colour, bsd68, classic/levin09.npz, real/shake (Levin et al., 2009) and science/bars_*.tif,
and perhaps clean volumes in a folder of that name.
"""

import math
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from common import noisy, parser_for, rms, table, timed
from PIL import Image
from skimage.restoration import richardson_lucy
from torch import Tensor
from torch.nn import functional

from tvtorch import TV, ConvergenceWarning, HybridTV, Restorer, Ridge, io
from tvtorch.cli import main as command
from tvtorch.learning import tune
from tvtorch.metrics import psnr
from tvtorch.operators import Blur, Downsample, FourierSampling, FunctionOperator, Mask, Matrix, gaussian_kernel

# An operator for a picture, the noise level, and a first guess of TV's weight.
Job = tuple[Callable[[Tensor], Any], float, float]
SIDE = 256
_ANGLES = 30
_TV_STEPS = 60
# A blind result may be shifted, so it is scored at its best shift and without this frame.
_FRAME = 15
_LARGEST_SHIFT = 12
# As large as Levin's pictures, and far enough from the border that it holds nothing mirrored.
_SHAKEN_CROP = (..., slice(32, 287), slice(32, 287))


def _pictures(data: Path, name: str, side: int = SIDE) -> list[Tensor]:
    """The top left corners of the colour pictures, or of every seventeenth of BSD68."""
    paths = sorted((data / name).glob("*.png"))[:: 17 if name == "bsd68" else 1]
    return [io.read(path).pixels[..., :side, :side] for path in paths]


def _uniform(*shape: int) -> Tensor:
    return torch.rand(shape, generator=torch.Generator().manual_seed(1))


def _shake(data: Path) -> Tensor:
    return torch.tensor(np.load(data / "classic/levin09.npz")["k4"]).float()


def _tuned_tv(y: Tensor, operator: Any, clean: Tensor, start: float) -> float:
    """The best PSNR on a ladder of weights with steps of √2."""

    @cache
    def score(rung: int) -> float:
        return float(psnr(TV(start * 2 ** (rung / 2), channels="coupled", iterations=_TV_STEPS)(y, operator), clean))

    best = 0
    for direction in (-1, 1):
        while score(best + direction) > score(best) + 0.003:
            best += direction
    return score(best)


def _rows(jobs: dict[str, Job], sets: dict[str, list[Tensor]]) -> Iterator[list[Any]]:
    restorer = Restorer()
    for name, (build, sigma, weight) in jobs.items():
        for kind, pictures in sets.items():
            scores = []
            for seed, clean in enumerate(pictures):
                operator = build(clean)
                y = noisy(operator(clean), sigma, seed)
                given, measured = (float(psnr(restorer(y, operator, sigma=level), clean)) for level in (sigma, None))
                scores.append([_tuned_tv(y, operator, clean, weight), given, measured])
            tv, given, measured = np.mean(scores, 0).tolist()
            yield [name, kind, tv, given, given - tv, measured]


def _table(title: str, jobs: dict[str, Job], data: Path, side: int) -> None:
    sets = {"colour": _pictures(data, "colour", side), "grey": _pictures(data, "bsd68", side)}
    table(f"{title}: mean PSNR in dB", ["job", "pictures", "TV", "Restorer", "lead", "no σ given"], _rows(jobs, sets))


def _seen_jobs(data: Path) -> dict[str, Job]:
    shake = Blur(_shake(data), "periodic")
    return {
        "camera shake, noise 0.01": (lambda _: shake, 0.01, 1.4e-3),
        "camera shake, noise 0.03": (lambda _: shake, 0.03, 6e-3),
        "Gaussian 1.6, noise 0.01": (lambda _: Blur(gaussian_kernel(1.6), "periodic"), 0.01, 1e-3),
        "70% missing": (lambda x: Mask(_uniform(*x.shape[2:]) > 0.7), 0.0, 3e-3),
        "`Downsample(2)`": (lambda _: Downsample(2), 0.0, 5e-4),
    }


def seen(data: Path) -> None:
    _table("Kinds of operator that it was trained on", _seen_jobs(data), data, SIDE)


def ridge(data: Path) -> None:
    layers = Ridge(convex=True), Ridge()

    def row(name: str, job: Job, pictures: list[Tensor]) -> list[Any]:
        (build, sigma, weight), scores = job, []
        for seed, clean in enumerate(pictures):
            operator = build(clean)
            y = noisy(clean if operator is None else operator(clean), sigma, seed)
            ours = [float(psnr(layer(y, operator, sigma=sigma), clean)) for layer in layers]
            scores.append([_tuned_tv(y, operator, clean, weight), *ours])
        return [name, *np.mean(scores, 0).tolist()]

    def rows() -> Iterator[list[Any]]:
        noise: Job = (lambda _: None, 25 / 255, 0.07)
        yield row("all of BSD68, noise 25/255", noise, [io.read(p).pixels for p in sorted(data.glob("bsd68/*.png"))])
        yield row("colour, noise 25/255", noise, _pictures(data, "colour"))
        yield from (row(name, job, _pictures(data, "bsd68")) for name, job in _seen_jobs(data).items())

    table("Ridge: mean PSNR in dB", ["job", "`TV`", "`Ridge(convex=True)`", "`Ridge`"], rows())


def _radon(x: Tensor) -> FunctionOperator:
    side = x.shape[-1]
    angles = torch.arange(_ANGLES) * math.pi / _ANGLES
    turns = torch.stack([angles.cos(), -angles.sin(), 0 * angles, angles.sin(), angles.cos(), 0 * angles], 1)
    # The rays reach the corners.
    rays = round(side * 2**0.5)
    grid = functional.affine_grid(2**0.5 * turns.view(-1, 2, 3), [_ANGLES, 1, rays, rays], align_corners=False)

    def project(image: Tensor) -> Tensor:
        samples = functional.grid_sample(image, grid.flatten(0, 1).expand(len(image), -1, -1, -1), align_corners=False)
        return samples.unflatten(2, (_ANGLES, rays)).sum(3) / side

    return FunctionOperator(project, x.shape[1:])


def _projections(x: Tensor) -> Matrix:
    pixels = x.shape[2:].numel()
    return Matrix(noisy(torch.zeros(pixels // 4, pixels), pixels**-0.5, 1), x.shape[2:])


def _spokes(x: Tensor) -> FourierSampling:
    rows, columns = torch.meshgrid(*[torch.arange(n) - n // 2 for n in x.shape[2:]], indexing="ij")
    angles = torch.arange(_ANGLES // 2)[:, None, None] * 2 * math.pi / _ANGLES
    return FourierSampling(((rows * angles.cos() + columns * angles.sin()).abs() < 0.5).any(0), real=True)


def _ghost(x: Tensor) -> FunctionOperator:
    shading = torch.linspace(0.3, 1, x.shape[-1])
    return FunctionOperator(lambda image: shading * (image + image.flip(2).roll(5, 3) / 2))


def unseen(data: Path) -> None:
    jobs: dict[str, Job] = {
        "Radon, 30 angles, noise 0.002": (_radon, 0.002, 1e-4),
        "25% random projections, noise 0.01": (_projections, 0.01, 3e-3),
        "15 Fourier spokes, noise 0.01": (_spokes, 0.01, 2e-3),
        "a shaded ghost image, noise 0.03": (_ghost, 0.03, 1.5e-2),
    }
    _table("Operators that it never saw, on 64²", jobs, data, 64)


def white(data: Path) -> None:
    restorer = Restorer()
    images = [io.read(path).pixels for path in sorted((data / "bsd68").glob("*.png"))]
    scores = [psnr(restorer(noisy(x, 25 / 255, seed), sigma=25 / 255), x) for seed, x in enumerate(images)]
    table("BSD68 at σ = 25/255, with no operator", ["mean PSNR in dB"], [[torch.cat(scores).mean()]])


def files(data: Path) -> None:
    """8-bit files through the commands, with nothing but the kernel or the factor given."""

    def score(line: str, y: Tensor, clean: Tensor) -> float:
        with tempfile.TemporaryDirectory() as folder:
            io.write(f"{folder}/in.png", y)
            return float(psnr(_through(line, Path(folder, "in.png")), clean))

    pictures = _pictures(data, "colour") + _pictures(data, "bsd68")
    blur = Blur(gaussian_kernel(1.3), "valid")
    soft = [(noisy(blur(x), 0.01), x[..., 4:-4, 4:-4]) for x in pictures]
    pairs = {
        "deblur --kernel gaussian:1.3": soft,
        "upscale --factor 2": [(Downsample(2)(x), x) for x in pictures],
    }
    rows = (
        [f"`{line}`", *[float(np.mean([score(line + model, *pair) for pair in some])) for model in (" --model tv", "")]]
        for line, some in pairs.items()
    )
    table("The commands: mean PSNR in dB", ["command", "`--model tv`", "default"], rows)


def large(data: Path) -> None:
    """Each in a process of its own, which starts Python and reads and writes a file."""
    tiles = _pictures(data, "colour")
    mosaic = torch.cat([torch.cat(tiles[row:] + tiles[:row], 3) for row in range(4)], 2)
    deblur = ["-m", "tvtorch", "deblur", "--quiet", "--kernel", "gaussian:1.3"]
    layer = (
        "import sys, tvtorch; from tvtorch.operators import Blur, gaussian_kernel; "
        "y = tvtorch.io.read(sys.argv[1]).pixels; blur = Blur(gaussian_kernel(1.3), 'unknown'); "
        "tvtorch.io.write(sys.argv[3], tvtorch.Restorer()(y, blur, sigma=0.01))"
    )

    def row(name: str, *words: str) -> list[Any]:
        with tempfile.TemporaryDirectory() as folder:
            io.write(f"{folder}/in.png", noisy(Blur(gaussian_kernel(1.3))(mosaic), 0.01))
            process = subprocess.Popen([sys.executable, *words, f"{folder}/in.png", "-o", f"{folder}/out.png"])
            (_, status, usage), seconds = timed(lambda: os.wait4(process.pid, 0))
        if status:
            raise SystemExit(f"{name} failed")
        return [name, seconds, usage.ru_maxrss / 1e6]

    calls = {"`Restorer`": ["-c", layer], "`tvtorch deblur`": deblur}
    table("1024² in colour", ["call", "seconds", "peak memory, GB"], (row(name, *calls[name]) for name in calls))


def _aligned_psnr(image: Tensor, clean: Tensor) -> float:
    """At the best shift, to a quarter of a pixel."""
    inner = (..., slice(_FRAME, -_FRAME), slice(_FRAME, -_FRAME))

    def moved(x: Tensor, shift: float, axis: int) -> Tensor:
        whole = math.floor(shift)
        return torch.lerp(x.roll(whole, axis), x.roll(whole + 1, axis), float(shift - whole))

    def error(shift: tuple[float, ...]) -> float:
        return rms(moved(moved(image, shift[0], 2), shift[1], 3)[inner], clean[inner])

    row, column = min(product(range(-_LARGEST_SHIFT, _LARGEST_SHIFT + 1), repeat=2), key=error)
    quarters = [step / 4 for step in range(-4, 5)]
    return -20 * math.log10(min(error((row + down, column + right)) for down, right in product(quarters, repeat=2)))


def _through(line: str, path: Path, suffix: str | None = None) -> Tensor:
    with tempfile.TemporaryDirectory() as folder:
        output = f"{folder}/out{suffix or path.suffix}"
        if command([*line.split(), str(path), "-o", output, "--quiet"]):
            raise SystemExit(f"tvtorch {line} failed")
        return io.read(output).pixels


def _blind_row(name: str, pairs: Iterable[tuple[Path, Tensor]]) -> list[Any]:
    scores = []
    for path, clean in pairs:
        shaken = io.read(path).pixels
        sharp, seconds = timed(partial(_through, "deblur", path))
        scores.append([_aligned_psnr(shaken, clean), _aligned_psnr(sharp, clean), torch.equal(sharp, shaken), seconds])
    before, after, is_left, times = np.transpose(scores)
    return [name, before.mean(), after.mean(), (after - before).min(), int(is_left.sum()), np.median(times)]


def _shaken_photographs(data: Path, folder: str) -> Iterator[tuple[Path, Tensor]]:
    """Every eighth picture of BSD68, each under another of Levin's kernels, as 8-bit files."""
    kernels = np.load(data / "classic/levin09.npz")
    for seed, (path, name) in enumerate(zip(sorted((data / "bsd68").glob("*.png"))[4::8], kernels, strict=True)):
        clean = io.read(path).pixels
        shaken = noisy(Blur(torch.tensor(kernels[name]).float())(clean), 0.005, seed)
        io.write(Path(folder, path.name), shaken[_SHAKEN_CROP])
        yield Path(folder, path.name), clean[_SHAKEN_CROP]


def blind(data: Path) -> None:
    real = sorted((data / "real/shake").glob("im1_kernel*_img.png"))
    with tempfile.TemporaryDirectory() as folder:
        sets = {
            "one scene, shaken in the camera": product(real, [io.read(data / "real/shake/im1.png").pixels]),
            "eight of BSD68, blurred with those kernels": _shaken_photographs(data, folder),
        }
        header = ["pictures", "shaken", "deblurred", "least gain", "left alone", "seconds each"]
        table("Camera shake: mean PSNR in dB", header, (_blind_row(name, pairs) for name, pairs in sets.items()))


def volume(data: Path) -> None:
    """The times leave out starting Python."""
    stack, kernel, truth = (data / f"science/bars_{name}.tif" for name in ("data", "kernel", "actual"))
    counts, psf, actual = (io.read(path).pixels.squeeze().numpy() for path in (stack, kernel, truth))
    methods: dict[str, Callable[[], Any]] = {
        "Richardson–Lucy, 50 steps": lambda: richardson_lucy(counts, psf / psf.sum(), 50, clip=False),
    }
    for model, boundary in product(("tv", "learned"), ("unknown", "periodic")):
        options = f"--model {model} --boundary {boundary}"
        methods[f"`{options}`"] = partial(
            _through, f"deblur --kernel {kernel} --volume --noise poisson {options}", stack
        )
    results = {name: timed(method) for name, method in methods.items()}
    rows = (
        [name, f"{np.corrcoef(np.ravel(result), actual.ravel())[0, 1]:.3f}", seconds]
        for name, (result, seconds) in results.items()
    )
    table("Hollow bars", ["method", "correlation with the truth", "seconds"], rows)


def _best(layer: Any, y: Tensor, clean: Tensor, **arguments: Any) -> float:
    """The PSNR at the parameters that are best against the truth."""
    return -10 * math.log10(tune(layer, (y, clean), arguments=arguments, progress=False).loss)


def _means(rows: Iterable[Sequence[Any]]) -> list[float]:
    return np.mean([[float(value) for value in row] for row in rows], 0).tolist()


def _stored(x: Tensor, path: Path, quality: int, size: tuple[int, int] | None = None) -> Tensor:
    image = Image.fromarray((255 * x[0]).round().byte().permute(1, 2, 0).squeeze(2).numpy())
    (image if size is None else image.resize(size, Image.Resampling.BICUBIC)).save(path, quality=quality)
    return io.read(path).pixels


def reach(data: Path) -> None:
    """Counts, uneven noise, JPEG and volumes. Each baseline is tuned with the truth, for each picture."""
    pictures = _pictures(data, "colour") + _pictures(data, "bsd68")
    blur = Blur(gaussian_kernel(1.3), "reflect")
    torch.manual_seed(0)

    def counts(x: Tensor, peak: int) -> list[Any]:
        y = torch.poisson(peak * blur(x).clamp(min=0))
        tv = TV(0.05, fidelity="poisson", channels="coupled", iterations=_TV_STEPS, learn=True)
        return [_best(tv, y / peak, x, operator=blur), psnr(Restorer(fidelity="poisson")(y, blur) / peak, x)]

    def uneven(x: Tensor, is_tuned: bool) -> list[Any]:
        sigma = torch.linspace(0.02, 0.2, SIDE)[None]
        y = x + sigma * torch.randn_like(x)
        layer = Restorer(sigma.square().mean().sqrt(), learn=["sigma"])
        return [_best(layer, y, x) if is_tuned else psnr(layer(y), x), psnr(Restorer()(y, sigma=sigma), x)]

    def compressed(x: Tensor, quality: int) -> list[Any]:
        return [psnr(_stored(x, path, quality), x), psnr(_through("denoise", path, ".png"), x)]

    def enlarged(x: Tensor) -> list[Any]:
        _stored(x, path, 50, (SIDE // 2, SIDE // 2))
        lanczos = np.atleast_3d(np.array(Image.open(path).resize((SIDE, SIDE), Image.Resampling.LANCZOS)))
        return [psnr(torch.tensor(lanczos).permute(2, 0, 1)[None] / 255, x), psnr(_through("upscale", path, ".png"), x)]

    def in_depth(x: Tensor) -> list[Any]:
        y, hybrid = noisy(x, 0.08), HybridTV(0.03, spatial_dims=3, iterations=150, learn=True)
        return [_best(hybrid, y, x), psnr(Restorer(spatial_dims=3)(y, sigma=0.08), x)]

    jobs: dict[str, tuple[str, Callable[[Tensor], list[Any]], list[Tensor]]] = {
        **{f"blurred counts, {n} photons": ("Poisson `TV`", partial(counts, peak=n), pictures) for n in (10, 100)},
        "noise from 0.02 to 0.2, as a map": ("the best single level", partial(uneven, is_tuned=True), pictures),
        "the same": ("its root mean square", partial(uneven, is_tuned=False), pictures),
        **{
            f"`denoise`, JPEG of quality {q}": ("the file", partial(compressed, quality=q), pictures)
            for q in (10, 30, 60)
        },
        "`upscale`, JPEG of quality 50": ("Lanczos", enlarged, pictures),
        **{
            f"{path.name}, noise 0.08": ("3-D `HybridTV`", in_depth, [_middle(path)]) for path in data.glob("volumes/*")
        },
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "in.jpg")
        scores: Any = ((name, other, *_means(map(score, some))) for name, (other, score, some) in jobs.items())
        rows = ([name, other, theirs, ours, ours - theirs] for name, other, theirs, ours in scores)
        table("Other kinds of data: mean PSNR in dB", ["job", "against", "that", "`Restorer`", "lead"], rows)


def _middle(path: Path) -> Tensor:
    """A cube of 64³ beside the middle of a volume, whose largest value is 1."""
    x = io.read(path, volume=True).pixels
    depth, top, left = (max(2 * n // 5 - 32, 0) for n in x.shape[2:])
    cube = x[..., depth : depth + 64, top : top + 64, left : left + 64]
    return cube / cube.max()


SECTIONS = {section.__name__: section for section in (seen, unseen, white, reach, files, large, blind, volume, ridge)}

if __name__ == "__main__":
    parser = parser_for(SECTIONS, __doc__)
    parser.add_argument("--data", type=Path, required=True)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    with torch.no_grad():
        for section in arguments.only:
            SECTIONS[section](arguments.data)
