"""Draws the pictures in docs/images from the bundled photograph."""

from importlib.resources import files
from pathlib import Path

import torch
from common import noisy

import tvtorch
from tvtorch import io, plot
from tvtorch.metrics import psnr

FOLDER = Path(__file__).parent.parent / "docs/images"
# How many photons a white pixel catches.
PHOTONS = 40
NAMES = "TV HessianTV HybridTV TGV NonconvexTV NonconvexHybridTV HalfQuadratic "
NAMES += "L0Smoothing PeronaMalik NonlocalTV DictionaryTV"

if __name__ == "__main__":
    photograph = io.read(str(files("tvtorch") / "assets/astronaut.png")).pixels
    clean = photograph[..., :280, 60:460]
    torch.manual_seed(0)
    dim = (torch.poisson(PHOTONS * clean) / PHOTONS).clamp(max=1)
    pair = {"photon noise": dim, "tvtorch denoise": tvtorch.Denoiser("learned")(dim).clamp(0, 1)}
    titled = {f"{name}, {psnr(image, clean).item():.1f} dB": image for name, image in pair.items()}
    plot.images(titled, FOLDER / "before-after.jpg", width=400, overwrite=True)
    clean = photograph[..., 40:240, 130:330].mean(1)
    panels = {"noisy": noisy(clean, 0.1)} | {
        name: getattr(tvtorch, name)()(noisy(clean, 0.1)) for name in NAMES.split()
    }
    titled = {f"{name}, {psnr(image, clean).item():.1f} dB": image for name, image in panels.items()}
    plot.images(titled, FOLDER / "gallery.jpg", columns=4, width=200, overwrite=True)
