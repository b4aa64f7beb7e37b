"""Measures `Denoiser` with no options on real, clean and white-noise images.

python scripts/real_noise.py --data DIR

DIR holds real/camera, real/camera-nam and real/microscope (pairs NAME_real and NAME_mean), colour, classic and bsd68.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from common import noisy, parser_for, table, timed
from torch import Tensor

from tvtorch import TV, Denoiser, Restorer, io
from tvtorch.metrics import psnr

MODELS: tuple[Any, ...] = ("default", "learned", "tv")
SIGMA = 25 / 255
# An unchanged image would score infinity, and swamp a mean.
HIGHEST_PSNR = 60.0


def _images(folder: Path, pattern: str = "*.png") -> list[Tensor]:
    return [io.read(path).pixels for path in sorted(folder.glob(pattern))]


def _stored(x: Tensor) -> Tensor:
    """As the command line writes it to an 8-bit file."""
    return x.clamp(0, 1).mul(255).round() / 255


def _scores(restore: Callable[[Tensor], Tensor], inputs: list[Tensor], references: list[Tensor]) -> Tensor:
    return torch.cat([psnr(restore(x), y) for x, y in zip(inputs, references, strict=True)]).clamp(max=HIGHEST_PSNR)


def _denoiser(model: Any) -> Denoiser:
    return Denoiser(Restorer() if model == "default" else model)


def _blind(model: Any) -> Callable[[Tensor], Tensor]:
    denoiser = _denoiser(model)
    return lambda x: _stored(denoiser(x))


def real(data: Path) -> None:
    def row(name: str) -> list[Any]:
        pairs = [_images(data / "real" / name, f"*_{part}.*") for part in ("real", "mean")]
        weights = np.geomspace(0.01, 0.16, 9)
        tuned = torch.stack([_scores(TV(weight, channels="coupled", iterations=60), *pairs) for weight in weights])
        results = [_scores(restore, *pairs).mean() for restore in (torch.clone, *map(_blind, MODELS))]
        return [name, len(pairs[0]), *results, tuned.amax(0).mean()]

    header = ["images", "number", "noisy", *MODELS, "TV, weight picked with the reference"]
    table("Real noise: mean PSNR in dB", header, map(row, ("camera", "camera-nam", "microscope")))


def clean(data: Path) -> None:
    def row(name: str) -> list[Any]:
        images = _images(data / name)[:20]
        scores = [_scores(_blind(model), images, images) for model in MODELS]
        return [name, len(images), *[f"{score.mean():.1f} ({score.min():.1f})" for score in scores]]

    table(
        "Clean images: mean (lowest) PSNR in dB",
        ["images", "number", *MODELS],
        map(row, ("colour", "classic", "bsd68")),
    )


def white(data: Path) -> None:
    images = _images(data / "bsd68")
    inputs = [noisy(image, SIGMA, seed) for seed, image in enumerate(images)]

    def rows() -> Iterator[list[Any]]:
        for model in MODELS:
            denoiser = _denoiser(model)
            given = _scores(lambda x, denoiser=denoiser: denoiser(x, SIGMA), inputs, images)  # type: ignore[misc]
            yield [model, given.mean(), _scores(denoiser, inputs, images).mean()]

    table("BSD68 at σ = 25/255: mean PSNR in dB", ["model", "σ given", "blind"], rows())


def large(data: Path) -> None:
    """The whole command, from starting Python to the written file, on a mosaic of the camera images."""
    tiles = _images(data / "real" / "camera", "*_real.*")
    rows = [torch.cat([tiles[(8 * row + column) % len(tiles)] for column in range(8)], 3) for row in range(6)]
    mosaic = torch.cat(rows, 2)[..., :3000, :4000]

    def row(suffix: str) -> list[Any]:
        with tempfile.TemporaryDirectory() as folder:
            source, target = (Path(folder, name + suffix) for name in ("in", "out"))
            io.write(source, mosaic)
            command = [sys.executable, "-m", "tvtorch", "denoise", "--quiet", str(source), "-o", str(target)]
            (_, status, usage), seconds = timed(lambda: os.wait4(subprocess.Popen(command).pid, 0))
        if status:
            raise SystemExit("tvtorch denoise failed")
        return [suffix, seconds, usage.ru_maxrss / 1e6]

    table("4000 × 3000 in colour", ["format", "seconds", "peak memory, GB"], map(row, (".jpg", ".png")))


SECTIONS = {"real": real, "clean": clean, "white": white, "large": large}

if __name__ == "__main__":
    parser = parser_for(SECTIONS, __doc__)
    parser.add_argument("--data", type=Path, required=True)
    arguments = parser.parse_args()
    with torch.no_grad():
        for section in arguments.only:
            SECTIONS[section](arguments.data)
