"""Nonlocal TV: denoising photographs, and the deblurring of Ma, Moisan, Yu and Zeng (2014), Figure 16."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from common import noisy, table
from torch import Tensor

from tvtorch import TV, Denoiser, DictionaryTV, NonlocalTV
from tvtorch.metrics import psnr
from tvtorch.operators import Blur, box_kernel, gaussian_kernel, motion_kernel
from tvtorch.restore.models import MODELS

from .images import Images

_SIGMA = 25 / 255
# What `scripts/train.py --model tv` learns at that level.
_TV_WEIGHT = 0.073


def _denoising(photographs: list[Tensor]) -> Iterator[list[Any]]:
    denoiser = Denoiser("nonlocal")
    methods: dict[str, Any] = {
        f"TV({_TV_WEIGHT})": TV(_TV_WEIGHT),
        "NonlocalTV()": NonlocalTV(),
        "with the guide": MODELS["nonlocal"](),
        'Denoiser("nonlocal"), σ given': lambda f: denoiser(f, _SIGMA),
    }
    for name, restore in methods.items():
        scores = [psnr(restore(noisy(clean, _SIGMA, seed)), clean) for seed, clean in enumerate(photographs)]
        yield [name, torch.cat(scores).mean()]


def _deblurring(clean: Tensor) -> Iterator[list[Any]]:
    # The kernel; noise, λ and τ on the scale to 255; and the published PSNR without and with the dictionary.
    experiments = {
        "Gaussian": (gaussian_kernel(2.0, 5), 2, 10, 5, 26.44, 28.11),
        "uniform": (box_kernel(7), 2, 10, 5, 25.48, 26.16),
        "motion": (motion_kernel(30, 45), 1, 30, 2, 25.79, 27.50),
    }
    for name, (kernel, noise, fidelity, tau, *published) in experiments.items():
        blur = Blur(kernel, "periodic")
        y = noisy(blur(clean), noise / 255)
        weight = 1 / (255 * fidelity)
        plain = NonlocalTV(weight, adjacent=True)
        combined = DictionaryTV(weight, tau / 255, regularizer="nonlocal", similarity={"adjacent": True})
        yield [name, published[0], psnr(plain(y, blur), clean), published[1], psnr(combined(y, blur), clean)]


def run(images: Images, out: Path) -> None:
    for _, clean in images.each("barbara256_crop"):
        header = ["blur", "paper", "NonlocalTV", "paper, with the dictionary", "DictionaryTV"]
        table("Nonlocal deblurring of Barbara: PSNR in dB", header, _deblurring(clean))
    if photographs := images.photographs():
        table("BSD68 at σ = 25/255", ["method", "PSNR in dB"], _denoising(photographs))
