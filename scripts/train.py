"""Trains a denoising layer on any folder of images or a torchvision dataset.

python scripts/train.py --data photos/ --model tv-map --out tv-map.pt --test held_out/
torchrun --standalone --nproc_per_node 2 scripts/train.py --data photos/ --model hybrid-maps --out hybrid.pt
python scripts/train.py --data photos/ --model real-noise --bfloat16 --out run.pt --export denoiser.npz
"""

import argparse
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from common import check_outputs
from torch import distributed, nn
from training import blind, white_noise
from training.recipes import RECIPES, Recipe

from tvtorch import ReweightedFilterBank, io
from tvtorch.learned import weights_file
from tvtorch.learned.unet import UNet
from tvtorch.learning import History, WeightMaps, fit


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help="a folder of images, or the root of --torchvision")
    parser.add_argument("--torchvision", metavar="NAME", help="a downloaded torchvision dataset, such as STL10")
    parser.add_argument("--model", choices=RECIPES, default="tv")
    parser.add_argument("--out", type=Path, required=True, help="the checkpoint to write")
    parser.add_argument("--resume", action="store_true", help="go on from --out")
    parser.add_argument("--test", type=Path, help="a folder to report the PSNR on, before and after")
    parser.add_argument("--export", type=Path, help="for real-noise: a weights file to write, like the shipped one")
    parser.add_argument("--sigma", type=float, default=25 / 255)
    parser.add_argument("--steps", type=int)
    parser.add_argument("--batch-size", type=int, help="over all processes")
    parser.add_argument("--bfloat16", action="store_true", help="train U-Nets in it: faster where it is native")
    parser.add_argument("--save-every", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    if arguments.export and arguments.model != "real-noise":
        parser.error("--export needs --model real-noise")
    if arguments.model.startswith("real-noise") and (arguments.test or arguments.torchvision):
        parser.error("the real-noise recipes take a folder, and are tested by scripts/real_noise.py")
    check_outputs(parser, arguments)
    return arguments


def batches(arguments: argparse.Namespace, recipe: Recipe, model: nn.Module, first_step: int) -> Iterator[Any]:
    """This process's share of each step's batch."""
    size = arguments.batch_size or recipe.batch_size
    rank, ranks = (distributed.get_rank(), distributed.get_world_size()) if distributed.is_initialized() else (0, 1)
    if size % ranks:
        raise SystemExit(f"the batch size {size} must be a multiple of the {ranks} processes")
    share = size, range(rank, size, ranks), first_step, arguments.seed
    if isinstance(model, blind.OnCrops):
        return blind.batches(white_noise.Folder(arguments.data, nn.Identity()).images, recipe.crop, *share)
    return white_noise.batches(white_noise.dataset(arguments, recipe.crop), arguments.sigma, *share)


def set_mixed_precision(model: nn.Module, is_on: bool) -> None:
    for module in model.modules():
        if isinstance(module, UNet):
            module.mixed_precision = is_on


def resume(arguments: argparse.Namespace, model: nn.Module, optimizer: torch.optim.Optimizer) -> int:
    """Load the checkpoint, and return the number of steps that it has taken."""
    saved = torch.load(arguments.out, map_location="cpu", weights_only=True)
    if saved["recipe"] != arguments.model:
        raise SystemExit(f"{arguments.out}: it holds the model {saved['recipe']!r}, not {arguments.model!r}")
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    return int(saved["step"])


def main() -> None:
    arguments = parse()
    recipe = RECIPES[arguments.model]
    device = torch.device(arguments.device)
    steps = arguments.steps or recipe.steps
    is_first = int(os.environ.get("RANK", 0)) == 0
    if "RANK" in os.environ:
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"])) if device.type == "cuda" else device
        distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    torch.manual_seed(arguments.seed)
    model = recipe.build().to(device)
    keywords = {"sigma": arguments.sigma} if isinstance(model, WeightMaps) else {}
    if isinstance(model, ReweightedFilterBank):
        model.sigma = arguments.sigma
    optimizer = recipe.optimiser(model, recipe.lr)
    first_step = resume(arguments, model, optimizer) if arguments.resume else 0

    def save(step: int, _: History) -> None:
        if is_first and (step % arguments.save_every == 0 or step == steps):
            progress = {"recipe": arguments.model, "step": step}
            with io.atomic(arguments.out, overwrite=True) as file:
                torch.save(progress | {"model": model.state_dict(), "optimizer": optimizer.state_dict()}, file)

    def report(when: str) -> None:
        if is_first and arguments.test:
            score = white_noise.evaluate(lambda x: model(x.to(device), **keywords), arguments.test, arguments.sigma)
            print(f"{when}: {score:.3f} dB", flush=True)

    report("before")
    trained = nn.parallel.DistributedDataParallel(model) if distributed.is_initialized() else model
    began = time.perf_counter()
    set_mixed_precision(model, arguments.bfloat16)
    fit(
        trained,
        batches(arguments, recipe, model, first_step),
        steps=steps,
        loss=recipe.loss,
        arguments=keywords,
        optimizer=optimizer,
        first_step=first_step,
        callback=save,
        progress=is_first,
    )
    set_mixed_precision(model, False)
    if is_first:
        print(repr(getattr(model, "layer", model)))
        print(f"{sum(p.numel() for p in model.parameters())} learned parameters, {time.perf_counter() - began:.0f} s")
    if is_first and arguments.export:
        with io.atomic(arguments.export) as file:
            weights_file.save(model.denoiser, file)  # type: ignore[arg-type]
    report("after")
    if distributed.is_initialized():
        distributed.destroy_process_group()


if __name__ == "__main__":
    main()
