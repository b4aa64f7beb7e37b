"""Cartoon–texture decomposition, patch-rank restoration and semi-blind deblurring."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from common import noisy, table
from torch import Tensor

import tvtorch
from tvtorch import TV, LowPatchRank, SemiBlindDeblur, filters, plot
from tvtorch.metrics import psnr, snr
from tvtorch.operators import Blur, Mask, disc_kernel, gaussian_kernel

from .images import TEXTURES, Images

SIGMA = 20 / 255


def _synthetic() -> Iterator[list[Any]]:
    y, x = torch.meshgrid(torch.arange(128.0), torch.arange(128.0), indexing="ij")
    cartoon = 0.3 + 0.2 * (torch.hypot(y - 64, x - 64) // 20 % 2) + 0.2 * (x > 100)
    texture = 0.1 * torch.sin(2 * math.pi * (x + y) / 8)
    f = noisy(cartoon + texture, 0.05)
    layers = [
        LowPatchRank(0.05, 0.05),
        tvtorch.MeyerTV(0.04),
        tvtorch.VeseOsher(0.06, 0.015),
        tvtorch.WeakTexture(0.06, 0.02),
        tvtorch.TVHilbert(),
        tvtorch.GradientConstrainedTV(),
    ]
    yield ["TV", snr(TV(0.012)(f), cartoon + texture), "–", "–", "–"]
    for layer in layers:
        parts = layer.solve(f)
        assert parts.cartoon is not None and parts.texture is not None
        values = torch.linalg.svdvals(parts.texture.reshape(16, 8, 16, 8).permute(0, 2, 1, 3).reshape(256, 64))
        yield [
            type(layer).__name__,
            snr(parts.image, cartoon + texture),
            snr(parts.cartoon, cartoon),
            snr(parts.texture, texture),
            (values > 0.01 * values[0]).sum(),
        ]


def _sheet(name: str, f: Tensor, out: Path) -> None:
    layers = [
        tvtorch.GradientConstrainedTV(),
        tvtorch.TVHilbert(0.01, "lowpass"),
        tvtorch.TVHilbert(),
        tvtorch.MeyerTV(),
        tvtorch.VeseOsher(),
        tvtorch.WeakTexture(),
        LowPatchRank(0.02, 0.014),
    ]
    titles = [
        "GradientConstrainedTV",
        "TVHilbert, low-pass",
        "TVHilbert, H⁻¹",
        "MeyerTV",
        "VeseOsher",
        "WeakTexture",
        "LowPatchRank",
    ]
    cartoons: dict[str, Any] = {title: layer.solve(f).cartoon for title, layer in zip(titles, layers, strict=True)}
    cartoons |= {
        "BLMV": filters.blmv(f),
        "weighted least squares": filters.weighted_least_squares(f),
        "bilateral": filters.bilateral(f),
    }
    panels: dict[str, Tensor] = {}
    for group in (list(cartoons)[:5], list(cartoons)[5:]):
        panels |= {title: cartoons[title] for title in group} | {
            f"{title}: texture": 0.5 + 2 * (f - cartoons[title]) for title in group
        }
    plot.images(panels, out / f"decomposition-{name}.png", columns=5, overwrite=True)


def _patch_rank(images: Images) -> Iterator[list[Any]]:
    def best(clean: Tensor, **options: Any) -> Tensor:
        return max(
            psnr(LowPatchRank(0.8 * SIGMA, k * SIGMA, **options)(noisy(clean, SIGMA)), clean)
            for k in (0.6, 0.75, 0.9, 1.05)
        )

    for name, clean in images.each("barbara256_crop", "herringbone_weave", "brick_wall", size=256):
        mask = Mask(torch.rand(256, 256, generator=torch.Generator().manual_seed(1)) > 0.5)
        filled = [
            max(psnr(TV(w)(mask(clean), mask), clean) for w in (1e-3, 3e-3, 1e-2)),
            psnr(LowPatchRank(0.003, 0.002)(mask(clean), mask), clean),
        ]
        plain = max(psnr(TV(k * SIGMA)(noisy(clean, SIGMA)), clean) for k in (0.3, 0.4, 0.5, 0.6, 0.7, 0.8))
        yield [
            name,
            *filled,
            plain,
            best(clean),
            best(clean, shifts=4),
            best(clean, exponent=0.5),
            best(clean, exponent=0.0),
        ]


def _semi_blind(images: Images) -> Iterator[list[Any]]:
    for name, clean in images.each(*TEXTURES, "barbara256_crop", "fingerprint256_resized", size=256):
        blurs: Any = (("gaussian", gaussian_kernel, 1.5), ("disc", disc_kernel, 2.5))
        for family, kernel, width in blurs:
            true = kernel(width)
            wobble = noisy(0 * true, 1.0) * (true > 0)
            actual = true + 0.05 * true.norm() * wobble / wobble.norm()
            y = noisy(Blur(actual / actual.sum())(clean), 0.003)
            found = [SemiBlindDeblur(family, width * start, iterations=100).solve(y) for start in (0.7, 1.3)]
            errors = " / ".join(f"{100 * (float(s.kernel_parameter) / width - 1):+.0f}%" for s in found)  # type: ignore[arg-type]
            plain = [snr(TV(2e-4, iterations=100)(y, Blur(kernel(width * start))), clean) for start in (0.7, 1.3, 1.0)]
            yield [name, family, errors, min(snr(s.image, clean) for s in found), max(plain[:2]), plain[2]]


def run(images: Images, out: Path) -> None:
    table(
        "Rings plus stripes under noise 0.05: SNR in dB",
        ["model", "image", "cartoon", "texture", "patch rank"],
        _synthetic(),
    )
    for name, clean in images.each("barbara256_crop", "fingerprint256_resized"):
        _sheet(name, clean, out)
    header = [
        "image",
        "half missing: TV",
        "LowPatchRank",
        "σ = 20/255: TV",
        "LowPatchRank",
        "4 shifts",
        "exponent 0.5",
        "exponent 0",
    ]
    table("Low patch rank: PSNR in dB", header, _patch_rank(images))
    header = [
        "image",
        "blur",
        "width error from −30% / +30%",
        "SNR, worse start",
        "TV, better start",
        "TV, true width",
    ]
    table("Semi-blind deblurring", header, _semi_blind(images))
