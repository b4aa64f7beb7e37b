"""Trains the noise gauge on a folder of photographs and on synthetic pictures.

python scripts/train_gauge.py --data photos/ --out run.pt --export gauge.npz
python scripts/train_gauge.py --data photos/ --out run.pt --export gauge.npz --resume
"""

import argparse
import time
from collections import Counter, deque

import torch
from common import check_outputs, training_parser
from torch import nn
from training import gauging, white_noise
from training.chance import chance, pick
from training.scenes import Scenes
from training.unrolled import Muon

from tvtorch import io
from tvtorch.learned import weights_file
from tvtorch.learned.gauge import Gauge

# How often a step takes pictures or signals of each shape.
_SHAPES = {(16, 16): 2, (32, 32): 6, (64, 64): 14, (96, 96): 18, (128, 128): 26, (176, 176): 18, (256, 256): 5}
_SIGNALS = {(128,): 1, (512,): 3, (2048,): 3, (12288,): 2}
# Drawing an example takes longer than learning from it, so each is kept for a while, and used several times.
_KEPT = 20_000
_WARM_UP = 100
_COOLING = 0.7


def parse() -> argparse.Namespace:
    parser = training_parser(__doc__)
    parser.add_argument("--steps", type=int, default=30000)
    parser.add_argument("--batch", type=int, default=32)
    parser.add_argument("--fresh", type=int, default=5, help="examples that are drawn for each step")
    parser.add_argument("--lr", type=float, default=2e-3)
    parser.add_argument("--save-every", type=int, default=500)
    arguments = parser.parse_args()
    check_outputs(parser, arguments)
    return arguments


def main() -> None:
    arguments = parse()
    torch.manual_seed(0)
    gauge = Gauge()
    matrices = [value for value in gauge.parameters() if value.ndim > 1 and len(value) > 20]
    others = [value for value in gauge.parameters() if all(value is not matrix for matrix in matrices)]
    optimisers = [Muon(matrices, arguments.lr, weight_decay=0.03), torch.optim.Adam(others, betas=(0.9, 0.99))]
    done = 0
    if arguments.resume:
        saved = torch.load(arguments.out, weights_only=True)
        gauge.load_state_dict(saved["weights"])
        done = saved["step"]
    torch.manual_seed(done)
    scenes = Scenes(white_noise.Folder(arguments.data, nn.Identity()).images)
    kept: dict[tuple[int, ...], deque[gauging.Example]] = {shape: deque(maxlen=_KEPT) for shape in _SHAPES | _SIGNALS}
    totals: Counter[str] = Counter()
    began = time.perf_counter()
    for step in range(done + 1, arguments.steps + 1):
        shape = pick(_SHAPES | _SIGNALS)
        examples, drawn = kept[shape], 0
        while drawn < arguments.fresh or len(examples) < arguments.batch:
            if example := gauging.example(scenes, 3 if len(shape) == 2 and chance(0.42) else 1, shape):
                examples.append(example)
                drawn += 1
        chosen = [examples[index] for index in torch.randint(len(examples), (arguments.batch,)).tolist()]
        losses = gauging.losses(gauge, gauging.Example(*map(torch.stack, zip(*chosen, strict=True))))
        gauge.zero_grad()
        torch.stack(list(losses.values())).sum().backward()
        share = min((step - done) / _WARM_UP, 1, (1 - (step - 1) / arguments.steps) / _COOLING)
        if nn.utils.clip_grad_norm_(gauge.parameters(), 2.0).isfinite():
            totals.update({name: loss.item() / arguments.save_every for name, loss in losses.items()})
            for optimiser in optimisers:
                optimiser.param_groups[0]["lr"] = share * arguments.lr
                optimiser.step()
        if step % arguments.save_every == 0 or step == arguments.steps:
            with io.atomic(arguments.out, overwrite=True) as file:
                torch.save({"step": step, "weights": gauge.state_dict()}, file)
            figures = ", ".join(f"{name} {total:.3f}" for name, total in totals.items())
            print(f"step {step}: {figures}, {time.perf_counter() - began:.0f} s", flush=True)
            totals.clear()
    if arguments.export:
        with io.atomic(arguments.export) as file:
            weights_file.save(gauge, file)


if __name__ == "__main__":
    torch.set_flush_denormal(True)
    main()
