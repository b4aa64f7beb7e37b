"""Grey crops under white Gaussian noise, to train and to test on."""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
import torchvision
from torch import Tensor
from torchvision.transforms import v2

from tvtorch import io
from tvtorch.metrics import psnr


class Folder(torchvision.datasets.VisionDataset):
    """Every image below `root`, kept in memory."""

    def __init__(self, root: Path, transform: Callable[[Tensor], Tensor]) -> None:
        super().__init__(str(root), transform=transform)
        self.images = [
            io.read(path).pixels[0] for path in sorted(root.rglob("*")) if path.suffix.lower() in io.SUFFIXES
        ]
        if not self.images:
            raise SystemExit(f"{root}: no images found")

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        return self.transform(self.images[index]), 0


def dataset(arguments: argparse.Namespace, crop: int) -> Any:
    steps = [
        v2.ToImage(),
        v2.ToDtype(torch.float32, scale=True),
        v2.RandomCrop(crop, pad_if_needed=True, padding_mode="edge"),
    ]
    transform = v2.Compose(
        [*steps, v2.Grayscale(), v2.RandomHorizontalFlip(), v2.RandomVerticalFlip(), v2.ToPureTensor()]
    )
    if arguments.torchvision:
        return getattr(torchvision.datasets, arguments.torchvision)(str(arguments.data), transform=transform)
    return Folder(arguments.data, transform)


def batches(
    images: Any, sigma: float, size: int, slots: range, first_step: int, seed: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """The `slots` of each step's batch. They depend on the step alone, so resuming and ranks change nothing."""
    for step in range(first_step, 1 << 40):
        pairs = []
        for slot in slots:
            torch.default_generator.manual_seed(seed * 1_000_003 + step * size + slot)
            clean = images[int(torch.randint(len(images), ()))][0]
            clean = clean.mT if torch.rand(()) < 0.5 else clean
            pairs.append((clean + sigma * torch.randn(clean.shape), clean))
        yield torch.stack([noisy for noisy, _ in pairs]), torch.stack([clean for _, clean in pairs])


@torch.no_grad()
def evaluate(restore: Callable[[Tensor], Tensor], folder: Path, sigma: float) -> float:
    """The mean PSNR over whole images, with unclipped noise."""
    generator = torch.Generator().manual_seed(0)
    scores = []
    for clean in Folder(folder, v2.Identity()).images:
        clean = v2.functional.rgb_to_grayscale(clean)[None]
        noisy = clean + sigma * torch.randn(clean.shape, generator=generator)
        scores.append(psnr(restore(noisy).cpu(), clean))
    return torch.cat(scores).mean().item()
