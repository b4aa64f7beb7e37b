"""Draws the pictures in docs/images from the bundled photograph."""

from importlib.resources import files
from pathlib import Path
from typing import Any

import torch
from common import noisy
from torch import Tensor
from training.degradations import shake_kernel

import tvtorch
from tvtorch import io, plot
from tvtorch.metrics import psnr
from tvtorch.operators import Blur, Mask, gaussian_kernel, motion_kernel

FOLDER = Path(__file__).parent.parent / "docs/images"
# How many photons a white pixel catches.
PHOTONS = 40
NAMES = "TV HessianTV HybridTV TGV NonconvexTV NonconvexHybridTV HalfQuadratic "
NAMES += "L0Smoothing PeronaMalik NonlocalTV DictionaryTV"
FACE = (..., slice(30, 250), slice(120, 340))


def scored(panels: dict[str, Tensor], clean: Tensor) -> dict[str, Tensor]:
    return {f"{name}, {psnr(image, clean).item():.1f} dB": image for name, image in panels.items()}


def photon_noise(clean: Tensor) -> dict[str, Tensor]:
    torch.manual_seed(0)
    dim = (torch.poisson(PHOTONS * clean) / PHOTONS).clamp(max=1)
    return {"photon noise": dim, "tvtorch denoise": tvtorch.Denoiser("learned")(dim).clamp(0, 1)}


def deblurred(photograph: Tensor) -> dict[str, Tensor]:
    """`TV` has the weight that suits this picture best."""
    torch.manual_seed(1)
    kernel = shake_kernel(21)
    clean = photograph[..., 20:300, 80:400]
    shaken = noisy(Blur(kernel)(photograph)[..., 20:300, 80:400], 0.02)
    blur = Blur(kernel, "unknown")
    trials = [tvtorch.TV(weight, channels="coupled")(shaken, blur) for weight in (0.002, 0.003, 0.0045, 0.007)]
    best = max(trials, key=lambda image: psnr(image, clean).item())
    return scored({"shaken": shaken, "TV": best, "Restorer": tvtorch.Restorer()(shaken, blur)}, clean)


def tasks(photograph: Tensor) -> dict[str, Tensor]:
    clean = photograph[FACE]
    kernel = gaussian_kernel(2.0)
    blurred = noisy(Blur(kernel)(photograph)[FACE], 0.01)
    shaken = noisy(Blur(motion_kernel(13, 30))(clean), 0.005)
    mask = Mask(torch.rand(clean.shape[2:]) > 0.7)
    restored = photon_noise(clean) | {
        "blurred": blurred,
        "TV": tvtorch.TV(0.001)(blurred, Blur(kernel, "unknown")),
        "shaken": shaken,
        "SemiBlindDeblur": tvtorch.SemiBlindDeblur("motion")(shaken),
        "70% missing": mask(clean),
        "HessianTV": tvtorch.HessianTV(0.001)(mask(clean), mask),
    }
    parts: Any = tvtorch.GradientConstrainedTV().solve(clean)
    regions: Any = tvtorch.AmbrosioTortorelli().solve(clean)
    return scored(restored, clean) | {
        "cartoon": parts.cartoon,
        "texture": 0.5 + 2 * parts.texture,
        "contours": plot.outlined(clean, regions.edges),
        "smooth between them": regions.image,
    }


def layers(photograph: Tensor) -> dict[str, Tensor]:
    clean = photograph[..., 40:240, 130:330].mean(1)
    f = noisy(clean, 0.1)
    return scored({"noisy": f} | {name: getattr(tvtorch, name)()(f) for name in NAMES.split()}, clean)


if __name__ == "__main__":
    photograph = io.read(str(files("tvtorch") / "assets/astronaut.png")).pixels
    plot.images(deblurred(photograph), FOLDER / "before-after.jpg", width=320, overwrite=True)
    plot.images(tasks(photograph), FOLDER / "tasks.jpg", columns=4, width=220, overwrite=True)
    plot.images(layers(photograph), FOLDER / "gallery.jpg", columns=4, width=200, overwrite=True)
