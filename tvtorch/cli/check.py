"""`tvtorch check`: a table of how the library does on one device, for a bug report."""

import argparse
import platform
from collections import Counter
from importlib import metadata

import torch

from .. import __version__
from ..restore.models import usable_device
from ..selfcheck.cases import cases
from ..selfcheck.comparison import check


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"no {package}"


def _cell(value: float | None, style: str) -> str:
    return "" if value is None else format(value, style)


def run(arguments: argparse.Namespace) -> int:
    place = usable_device(arguments.device)
    words = [word.strip().casefold() for word in arguments.only]
    chosen = [case for case in cases() if not words or any(word in case.name.casefold() for word in words)]
    if not chosen:
        raise ValueError(f"no case has {' or '.join(arguments.only)} in its name; leave out --only to see them all")
    hardware = torch.cuda.get_device_name(place) if place.type == "cuda" else platform.machine()
    packages = ", ".join(map(_version, ("torch", "triton", "numba")))
    print(f"tvtorch {__version__} on {place} ({hardware}), Python {platform.python_version()}, {packages}")
    print("Relative errors in float32, against the torch path on the CPU. The first run compiles the kernels.\n")
    print("| case | result | error | of gradients | back end | ms | note |\n|---|---|---|---|---|---|---|")
    counts: Counter[str] = Counter()
    for case in chosen:
        verdict = check(case, place)
        counts[verdict.status] += 1
        errors = _cell(verdict.error, ".0e"), _cell(verdict.gradient_error, ".0e")
        milliseconds = _cell(verdict.seconds and 1000 * verdict.seconds, ".0f")
        cells = case.name, verdict.status, *errors, verdict.backend, milliseconds, verdict.note
        print(f"| {' | '.join(cells)} |", flush=True)
    print(f"\n{counts['ok']} agree, {counts['FAILED']} failed, {counts['skipped']} skipped")
    return int(counts["FAILED"] > 0)
