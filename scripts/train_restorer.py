"""Trains the weights of `Restorer` on a folder of photographs and on synthetic pictures.

python scripts/train_restorer.py --data photos/ --out run.pt --export restorer.npz
python scripts/train_restorer.py --data photos/ --out run.pt --export restorer.npz --resume
"""

import argparse
import time
from pathlib import Path

import torch
from common import check_outputs
from torch import nn
from training import degradations, unrolled, white_noise
from training.chance import chance, integer, pick
from training.pictures import SharpLibrary

from tvtorch import io
from tvtorch.layers.restorer import weights_file
from tvtorch.layers.restorer.splitting import Weights

_WARM_UP = 100
# The rate falls linearly over this last share of the run.
_COOLING = 0.8
# Until these shares of the run, the prior learns as a denoiser, and then in few stages, which is cheaper.
_AS_DENOISER = 0.02
_FEW_STAGES = 0.6


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help="a folder of photographs")
    parser.add_argument("--out", type=Path, required=True, help="the checkpoint to write")
    parser.add_argument("--resume", action="store_true", help="go on from --out")
    parser.add_argument("--export", type=Path, help="a weights file to write at the end, like the shipped one")
    parser.add_argument("--start", type=Path, help="a weights file to go on from, with all stages at once")
    parser.add_argument("--bfloat16", action="store_true", help="faster where the processor has it, else far slower")
    parser.add_argument("--steps", type=int, default=14000)
    parser.add_argument("--lr", type=float, default=8e-4)
    parser.add_argument("--save-every", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    check_outputs(parser, arguments)
    return arguments


def batch(library: SharpLibrary, step: int, progress: float) -> tuple[list[unrolled.Example], int]:
    """The examples of one step, and the number of stages to run on them."""
    channels = 3 if step % 2 else 1
    if progress < _AS_DENOISER:
        scenes = [library.scene(channels, 48) for _ in range(8)]
        return [unrolled.example(scene, None, degradations.white_noise_level()) for scene in scenes], 1
    is_early = progress < _FEW_STAGES
    stages = 3 + integer(2) if is_early else pick({5: 3, 6: 6, 8: 1})
    side, size = (48, 4) if is_early or chance(0.5) else (64, 3)
    problems = [degradations.problem(channels, side, 0 if is_early else 0.07) for _ in range(size)]
    return [unrolled.example(library.scene(channels, side), *problem) for problem in problems], stages


def main() -> None:
    arguments = parse()
    torch.manual_seed(arguments.seed)
    weights = Weights()
    if arguments.start:
        with arguments.start.open("rb") as start:
            weights = weights_file.load(start)
    if arguments.bfloat16:
        unrolled.use_bfloat16(weights)
    library = SharpLibrary(white_noise.Folder(arguments.data, nn.Identity()).images)
    optimisers = unrolled.optimisers(weights, arguments.lr)
    rates = [[group["lr"] for group in optimiser.param_groups] for optimiser in optimisers]
    done = 0
    if arguments.resume:
        saved = torch.load(arguments.out, weights_only=True)
        weights.load_state_dict(saved["weights"])
        for optimiser, state in zip(optimisers, saved["optimisers"], strict=True):
            optimiser.load_state_dict(state)
        done = saved["step"]

    losses = []
    began = time.perf_counter()
    for step in range(done + 1, arguments.steps + 1):
        torch.manual_seed(arguments.seed << 32 | step)
        progress = (step - 1) / arguments.steps
        share = min(step / _WARM_UP, 1, (1 - progress) / _COOLING)
        loss = unrolled.loss(weights, *batch(library, step, 1.0 if arguments.start else progress))
        weights.zero_grad()
        loss.backward()
        if nn.utils.clip_grad_norm_(weights.parameters(), 1.0).isfinite():
            losses.append(loss.item())
            for optimiser, full_rates in zip(optimisers, rates, strict=True):
                for group, rate in zip(optimiser.param_groups, full_rates, strict=True):
                    group["lr"] = share * rate
                optimiser.step()
        if step % arguments.save_every == 0 or step == arguments.steps:
            states = [optimiser.state_dict() for optimiser in optimisers]
            with io.atomic(arguments.out, overwrite=True) as file:
                torch.save({"step": step, "weights": weights.state_dict(), "optimisers": states}, file)
            mean = sum(losses) / max(len(losses), 1)
            print(f"step {step}: loss {mean:.3f} of {len(losses)}, {time.perf_counter() - began:.0f} s", flush=True)
            losses.clear()
    if arguments.export:
        with io.atomic(arguments.export) as file:
            weights_file.save(weights, file)


if __name__ == "__main__":
    # Gates that are nearly shut give denormal numbers, which are slow.
    torch.set_flush_denormal(True)
    main()
