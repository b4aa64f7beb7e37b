"""Trains the weights of `Restorer` on a folder of photographs and on synthetic pictures.

python scripts/train_restorer.py --data photos/ --out run.pt --export restorer.npz
python scripts/train_restorer.py --data photos/ --out run.pt --export restorer.npz --resume
"""

import argparse
import time
from pathlib import Path

import torch
from common import check_outputs, training_parser
from torch import nn
from torch.utils.data import DataLoader, Dataset
from training import unrolled, white_noise
from training.chance import integer, pick
from training.jobs import Job, Jobs

from tvtorch import io
from tvtorch.learned import weights_file
from tvtorch.learned.restorer import Weights

_WARM_UP = 100
# The rate falls linearly over this last share of the run.
_COOLING = 0.8
# Until these shares of the run, the prior learns as a denoiser, and then in few stages, which is cheaper.
_AS_DENOISER = 0.02
_FEW_STAGES = 0.6


def parse() -> argparse.Namespace:
    parser = training_parser(__doc__)
    parser.add_argument("--start", type=Path, help="a weights file to go on from, with all stages at once")
    parser.add_argument("--bfloat16", action="store_true", help="faster where the processor has it, else far slower")
    parser.add_argument("--steps", type=int, default=14000)
    parser.add_argument("--batch", type=int, default=1, help="crops in a batch, all measured in one kind of way")
    parser.add_argument("--pairs", type=int, default=2, help="a step has this many grey batches, and as many in colour")
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--workers", type=int, default=0, help="processes that simulate the batches")
    parser.add_argument("--minutes", type=float, help="end by then, with the rate following the clock if need be")
    parser.add_argument("--lr", type=float, default=8e-4)
    parser.add_argument("--save-every", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    check_outputs(parser, arguments)
    return arguments


class Steps(Dataset[list[tuple[Job, int]]]):
    """Each step's batches, with the number of stages to run on them. They depend only on the seed and the step."""

    def __init__(self, jobs: Jobs, arguments: argparse.Namespace) -> None:
        self.jobs = jobs
        self.arguments = arguments

    def __getitem__(self, step: int) -> list[tuple[Job, int]]:
        arguments = self.arguments
        torch.default_generator.manual_seed(arguments.seed << 24 | step)
        progress = 1.0 if arguments.start else (step - 1) / arguments.steps
        kinds = (1, 3) * arguments.pairs
        if progress < _AS_DENOISER:
            return [(self.jobs.denoising(2 * arguments.batch, channels), 1) for channels in kinds]
        batches = [self.jobs.any(arguments.batch, channels) for channels in kinds]
        return [
            (job, 3 + integer(2) if progress < _FEW_STAGES else pick({3: 1, 4: 0.7, 5: 1, 6: 7, 8: 1}))
            for job in batches
        ]


def main() -> None:
    arguments = parse()
    torch.manual_seed(arguments.seed)
    weights = Weights()
    if arguments.start:
        with arguments.start.open("rb") as start:
            weights = weights_file.load(Weights, start)
    weights.to(arguments.device)
    if arguments.bfloat16:
        unrolled.use_bfloat16(weights)
    jobs = Jobs(white_noise.Folder(arguments.data, nn.Identity()).images)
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
    loss_of = unrolled.Loss(weights, arguments.device)
    numbers = range(done + 1, arguments.steps + 1)
    loader = DataLoader(Steps(jobs, arguments), None, sampler=numbers, num_workers=arguments.workers, collate_fn=list)
    began = time.perf_counter()
    for step, batches in zip(numbers, loader, strict=True):
        spent = (time.perf_counter() - began) / (60 * arguments.minutes) if arguments.minutes else 0.0
        is_last = step == arguments.steps or spent >= 1
        share = min(step / _WARM_UP, 1, max(1 - max((step - 1) / arguments.steps, spent), 0) / _COOLING)
        loss = torch.stack([loss_of(*batch) for batch in batches]).mean()
        weights.zero_grad()
        loss.backward()
        if nn.utils.clip_grad_norm_(weights.parameters(), 1.0).isfinite():
            losses.append(loss.item())
            for optimiser, full_rates in zip(optimisers, rates, strict=True):
                for group, rate in zip(optimiser.param_groups, full_rates, strict=True):
                    group["lr"] = share * rate
                optimiser.step()
        if step % arguments.save_every == 0 or is_last:
            states = [optimiser.state_dict() for optimiser in optimisers]
            with io.atomic(arguments.out, overwrite=True) as file:
                torch.save({"step": step, "weights": weights.state_dict(), "optimisers": states}, file)
            mean = sum(losses) / max(len(losses), 1)
            print(f"step {step}: loss {mean:.3f} of {len(losses)}, {time.perf_counter() - began:.0f} s", flush=True)
            losses.clear()
        if is_last:
            break
    if arguments.export:
        with io.atomic(arguments.export) as file:
            weights_file.save(weights, file)


if __name__ == "__main__":
    # Gates that are nearly shut give denormal numbers, which are slow.
    torch.set_flush_denormal(True)
    main()
