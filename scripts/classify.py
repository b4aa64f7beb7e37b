"""Does a TVBlock help a classifier? Trains a small CNN on scikit-learn's digits with and without it.

python scripts/classify.py [--seeds 5]
"""

import argparse
from typing import Any

import torch
from common import noisy, table
from sklearn.datasets import load_digits
from torch import Tensor, nn

from tvtorch.learning import TVBlock, fit

NOISE_LEVELS = (0.0, 0.2, 0.4)


def accuracies(mode: Any, seed: int, images: Tensor, labels: Tensor) -> list[float]:
    torch.manual_seed(seed)
    order = torch.randperm(len(images))
    train = order[:1200]
    test = order[1200:]
    block = nn.Identity() if mode is None else TVBlock(8, mode, weight=0.05, iterations=10)
    features = [nn.Conv2d(1, 8, 3, padding=1), block, nn.ReLU(), nn.MaxPool2d(2), nn.Conv2d(8, 16, 3), nn.ReLU()]
    net = nn.Sequential(*features, nn.MaxPool2d(2), nn.Flatten(), nn.Linear(144, 10))
    fit(
        net,
        (images[train], labels[train]),
        steps=500,
        lr=0.01,
        batch_size=32,
        loss=nn.functional.cross_entropy,
        progress=False,
    )
    with torch.no_grad():
        guesses = [net(noisy(images[test], sigma, 100 + seed)).argmax(1) for sigma in NOISE_LEVELS]
    return [100 * (guess == labels[test]).float().mean().item() for guess in guesses]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = range(parser.parse_args().seeds)
    digits = load_digits()
    rows = []
    images = nn.functional.interpolate(torch.tensor(digits.images / 16).float()[:, None], 16, mode="bilinear")
    for mode in (None, "smooth", "sharpen"):
        scores = torch.tensor([accuracies(mode, seed, images, torch.tensor(digits.target)) for seed in seeds])
        rows.append([mode or "none", *[f"{column.mean():.1f} ± {column.std():.1f}" for column in scores.T]])
    table("Test accuracy in %, trained on clean digits", ["block", *[f"noise {sigma}" for sigma in NOISE_LEVELS]], rows)


if __name__ == "__main__":
    main()
