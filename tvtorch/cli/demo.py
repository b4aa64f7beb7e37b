"""The whole library in a few seconds: learn a weight, train inside a network, restore a photograph."""

import argparse
import time
from importlib.resources import as_file, files

import torch
from torch import Tensor, nn

from .. import io, plot
from ..io.targets import check_target
from ..layers.tv import TV
from ..learning import TVBlock, fit
from ..metrics import psnr
from ..restore.functions import denoise
from ..restore.models import usable_device

_NOISE = 0.1
# How many photons a white pixel catches.
_PHOTONS = 30


def _noisy(x: Tensor) -> Tensor:
    return x + _NOISE * torch.randn_like(x)


def _in_dim_light(x: Tensor) -> Tensor:
    return (torch.poisson(_PHOTONS * x) / _PHOTONS).clamp(max=1)


def run(arguments: argparse.Namespace) -> int:
    check_target(arguments.output, arguments.force)
    torch.manual_seed(0)
    with as_file(files("tvtorch") / "assets" / "astronaut.png") as path:
        clean = io.read(path).pixels.to(usable_device(arguments.device))
    print("Photograph: Eileen Collins, by NASA (public domain). The first run compiles the kernels.")
    crops = clean[0].unfold(1, 64, 64).unfold(2, 64, 64).permute(1, 2, 0, 3, 4).flatten(0, 1)
    layer = TV(0.5, channels="coupled", iterations=60, learn=True).to(clean.device)
    fit(layer, crops, _noisy, steps=60, progress=False)
    print(f"Learned weight: {layer.weight.item():.3f}, from 0.5")

    net = nn.Sequential(nn.Conv2d(3, 6, 1), TVBlock(6, weight=0.02), nn.Conv2d(6, 3, 1)).to(clean.device)
    losses = fit(net, crops, _noisy, steps=100, lr=0.05, batch_size=4, progress=False).loss
    print(f"TV inside a network: the loss falls from {losses[0]:.4f} to {losses[-1]:.4f} in {len(losses)} steps")

    noisy = _in_dim_light(clean)
    began = time.perf_counter()
    restored = denoise(noisy).clamp(0, 1)
    seconds = time.perf_counter() - began
    before = psnr(noisy, clean).item()
    after = psnr(restored, clean).item()
    print("Photon noise, removed with no options by the model behind `tvtorch denoise`")
    print(f"PSNR: {before:.2f} dB -> {after:.2f} dB, in {1000 * seconds:.0f} ms for 512 x 512 in colour")
    panels = {f"noisy, {before:.1f} dB": noisy, f"tvtorch denoise, {after:.1f} dB": restored}
    plot.images(panels, arguments.output, width=512, overwrite=arguments.force)
    print(f"Wrote {arguments.output}")
    return 0
