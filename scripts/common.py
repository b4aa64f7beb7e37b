"""Images, timing, tables and arguments for the scripts."""

import argparse
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor


def noisy(x: Tensor, sigma: float, seed: int = 0) -> Tensor:
    noise = torch.randn(x.shape, dtype=x.dtype, device="cpu", generator=torch.Generator().manual_seed(seed))
    return x + sigma * noise.to(x.device)


def rms(a: Any, b: Any) -> float:
    return (torch.as_tensor(a).cpu() - torch.as_tensor(b).cpu()).square().mean().sqrt().item()


def now() -> float:
    """The time, once a GPU has finished what it was given."""
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    began = now()
    return function(), now() - began


def best_time(function: Callable[[], Any], seconds: float = 1.0, calls: int = 2) -> float:
    """The fastest of the calls that fit in about `seconds`, and of at least `calls`."""
    times = [timed(function)[1] for _ in range(calls)]
    while sum(times) < seconds:
        times.append(timed(function)[1])
    return min(times)


def best_times(functions: Sequence[Callable[[], Any]], rounds: int = 3) -> list[float]:
    """The best time of each. They take turns, so that a slow spell of the machine cannot fall on one alone."""
    times = [[best_time(function, 0.3, calls=1) for function in functions] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, a row at a time as it is computed."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = [cell.item() if isinstance(cell, Tensor) else cell for cell in row]
        print(
            f"| {' | '.join(f'{cell:.2f}' if isinstance(cell, float) else str(cell) for cell in cells)} |",
            flush=True,
        )


def parser_for(sections: Mapping[str, Any], description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=list(sections), default=list(sections), help="the sections to run")
    return parser


def training_parser(description: str | None) -> argparse.ArgumentParser:
    """With the files of a run that trains shipped weights."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help="a folder of photographs")
    parser.add_argument("--out", type=Path, required=True, help="the checkpoint to write")
    parser.add_argument("--resume", action="store_true", help="go on from --out")
    parser.add_argument("--export", type=Path, help="a weights file to write at the end, like the shipped one")
    return parser


def check_outputs(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> None:
    """A training run replaces no file but the checkpoint that it resumes."""
    for path in (arguments.export, None if arguments.resume else arguments.out):
        if path is not None and path.exists():
            parser.error(f"{path}: it exists; pass another name, or --resume to go on from --out")
    if arguments.resume and not arguments.out.exists():
        parser.error(f"{arguments.out}: nothing to resume")
