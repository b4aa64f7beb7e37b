"""Trains the filters and potentials of `Ridge` with `fit`, on a folder of photographs and on synthetic pictures.

python scripts/train_ridge.py --data photos/ --out run.pt --export ridge.npz
python scripts/train_ridge.py --data photos/ --out convex.pt --export ridge_convex.npz --convex --start run.pt

The first steps are on grey crops. The last are on colour ones, and change only the potentials of chroma.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch
from common import check_outputs, training_parser
from torch import Tensor, nn
from training import pictures, white_noise
from training.chance import chance, integer, log_uniform

from tvtorch import ConvergenceWarning, Ridge, io
from tvtorch.learned import weights_file
from tvtorch.learned.ridge import RidgeWeights
from tvtorch.learning import History, fit

_SIDE = 40
_BATCH = 6
# The energy scales with the noise level, so the levels only set how much contrast the pictures have beside it.
_SIGMAS = (0.07, 0.13)
# Reduced photographs are as rich in detail as those that people restore. Dead leaves add occluding edges.
_REDUCTIONS = (1.0, 0.8, 0.62, 0.5)
_LEAVES = 12
_SHARE_OF_LEAVES = 0.12
# Looser than a call's default. Much looser, and training would learn an energy that is good only if cut short.
_TOL = 0.003
_MOST_STEPS = 30
_RATES = {"filters": 0.003, "widths": 0.015, "curvatures": 0.04, "flatnesses": 0.04}
_SAVE_EVERY = 100


def parse() -> argparse.Namespace:
    parser = training_parser(__doc__)
    parser.add_argument("--convex", action="store_true")
    parser.add_argument("--start", type=Path, help="a checkpoint whose weights to start from")
    parser.add_argument("--steps", type=int, default=2400, help="on grey crops")
    parser.add_argument("--colour-steps", type=int, default=150)
    arguments = parser.parse_args()
    check_outputs(parser, arguments)
    return arguments


class Crops:
    def __init__(self, folder: Path) -> None:
        photos = [photo.expand(3, -1, -1) for photo in white_noise.Folder(folder, nn.Identity()).images]
        self.photos = [
            nn.functional.interpolate(photo[None], scale_factor=size, mode="bicubic", antialias=True)[0].clamp(0, 1)
            for photo in photos
            for size in _REDUCTIONS
        ]
        self.leaves = [pictures.leaves(photos) for _ in range(_LEAVES)]

    def crop(self) -> Tensor:
        """Much of a photograph is sky or blur, so this is the most detailed of two to five."""
        shelf = self.leaves if chance(_SHARE_OF_LEAVES) else self.photos
        views = [pictures.view(shelf[integer(len(shelf))], _SIDE, 1) for _ in range(2 + integer(4))]
        return max(views, key=lambda x: float(x.diff(dim=1).std() + x.diff(dim=2).std()))

    def batches(self, is_colour: bool) -> Iterator[dict[str, Tensor]]:
        while True:
            crops = [self.crop() for _ in range(_BATCH // 3 if is_colour else _BATCH)]
            clean = torch.stack(crops if is_colour else [pictures.grey(crop) for crop in crops])
            sigma = torch.tensor([log_uniform(*_SIGMAS) for _ in crops])
            yield {"input": clean + sigma.view(-1, 1, 1, 1) * torch.randn_like(clean), "target": clean, "sigma": sigma}


def root_error(found: Tensor, clean: Tensor) -> Tensor:
    """Between the squared error, which detailed crops rule, and its logarithm, which blank ones do."""
    return (found - clean).square().mean((1, 2, 3)).sqrt().mean()


def main() -> None:
    arguments = parse()
    torch.manual_seed(0)
    crops = Crops(arguments.data)
    layer = Ridge(_SIGMAS[0], convex=arguments.convex, tol=_TOL, iterations=_MOST_STEPS, grad="implicit")
    network = layer.network = RidgeWeights(arguments.convex)
    optimizer = torch.optim.Adam(
        [{"params": [value], "lr": _RATES[name]} for name, value in network.named_parameters()], betas=(0.9, 0.99)
    )
    done = 0
    if arguments.resume or arguments.start:
        saved = torch.load(arguments.out if arguments.resume else arguments.start)
        # A convex network has no flatnesses.
        network.load_state_dict(saved["weights"], strict=False)
    if arguments.resume:
        optimizer.load_state_dict(saved["optimizer"])
        done = saved["step"]
    torch.manual_seed(done + 1)
    began = time.perf_counter()

    def save(step: int, history: History) -> None:
        if step % _SAVE_EVERY == 0 or step == arguments.steps:
            with io.atomic(arguments.out, overwrite=True) as file:
                torch.save({"step": step, "weights": network.state_dict(), "optimizer": optimizer.state_dict()}, file)
            recent = torch.tensor(history.loss[-_SAVE_EVERY:]).mean()
            print(f"step {step}: error {recent:.5f}, {time.perf_counter() - began:.0f} s", flush=True)

    train = partial(fit, layer, loss=root_error, progress=False)
    train(crops.batches(False), steps=arguments.steps, optimizer=optimizer, first_step=done, callback=save)

    # The second row of each table is that of chroma. It starts as the first, which then stays.
    network.filters.requires_grad_(False)
    for table in [value for value in network.parameters() if value.requires_grad]:
        table.data[1] = table.data[0]
        table.register_hook(lambda gradient: gradient * torch.tensor([[0.0], [1.0]]))
    train(crops.batches(True), steps=arguments.colour_steps, lr=_RATES["curvatures"])
    if arguments.export:
        with io.atomic(arguments.export) as file:
            weights_file.save(network, file)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    torch.set_flush_denormal(True)
    main()
