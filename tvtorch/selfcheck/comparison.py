"""Runs a case on a device and on the CPU's torch path, and says whether they agree."""

import importlib.util
import time
import warnings
from collections.abc import Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .cases import Case, CaseOutput, Setting

# Relative errors. Single precision gives about 1e-6, and TF32, which a GPU's convolutions use, about 1e-3.
_TOLERANCE = 1e-4
_TOLERANCE_OF_NETWORKS = 1e-2
# A gradient jumps wherever a rounding moves a value across a kink of the model, which costs up to 1e-2.
_TOLERANCE_OF_GRADIENTS = 3e-2
# Some models amplify rounding. They may differ by this many times what single precision costs them on the CPU.
_ROUNDINGS = 10
# A default call may be this far from its minimiser, which is RMS 1.5e-3 on [0, 1], and its gradients this far.
_FROM_MINIMISER = (3e-3, 0.08)
_CPU = torch.device("cpu")


class Verdict(NamedTuple):
    status: Literal["ok", "FAILED", "skipped"]
    error: float | None = None
    gradient_error: float | None = None
    backend: str = ""
    seconds: float | None = None
    note: str = ""


def _distance(found: Sequence[Tensor], expected: Sequence[Tensor]) -> float:
    """The relative error of all entries together. It is NaN if any of them is."""
    if not expected:
        return 0.0
    ours, theirs = (
        torch.cat([x.detach().cpu().flatten().to(torch.complex128) for x in side]) for side in (found, expected)
    )
    return float((ours - theirs).norm() / theirs.norm().clamp(min=1e-30))


def _distances(found: CaseOutput, expected: CaseOutput) -> tuple[float, float]:
    """The errors of the values and of the gradients. The parameters' are sums, which would drown the input's."""
    parts = [_distance(found.gradients[part], expected.gradients[part]) for part in (slice(1), slice(1, None))]
    return _distance(found.values, expected.values), float(torch.tensor(parts, device=_CPU).max())


def _seeded(case: Case, setting: Setting) -> CaseOutput:
    """A network that starts at random must start the same each time."""
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        return case.run(setting)


def _timed(case: Case, setting: Setting) -> float:
    began = time.perf_counter()
    result = _seeded(case, setting)
    # Reading a value waits for the device.
    (result.gradients or result.values)[-1].cpu()
    return time.perf_counter() - began


def _compared(case: Case, device: torch.device) -> Verdict:
    setting = Setting(device, torch.float32, "auto")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = _seeded(case, setting)
    # A kernel that fails its trial leaves the work to torch, and the result alone would hide that.
    complaints = [str(warning.message) for warning in caught if "Triton kernel" in str(warning.message)]
    with warnings.catch_warnings(action="ignore"):
        seconds = _timed(case, setting)
        if case.minimiser is None:
            expected = _seeded(case, Setting(_CPU, torch.float32, "torch"))
            limits = [_TOLERANCE_OF_NETWORKS if case.has_network else _TOLERANCE, _TOLERANCE_OF_GRADIENTS]
        else:
            expected, limits = case.minimiser(Setting(_CPU, torch.float64, "auto")), list(_FROM_MINIMISER)
        errors = _distances(found, expected)
        note = ""
        if case.minimiser is None and any(error > limit for error, limit in zip(errors, limits, strict=True)):
            roundings = _distances(expected, _seeded(case, Setting(_CPU, torch.float64, "torch")))
            limits = [limit + _ROUNDINGS * rounding for limit, rounding in zip(limits, roundings, strict=True)]
            note = "on the CPU, float32 differs from float64 by {:.0e} and {:.0e}".format(*roundings)
    agrees = not complaints and all(error <= limit for error, limit in zip(errors, limits, strict=True))
    gradient_error = errors[1] if found.gradients else None
    note = complaints[0] if complaints else note
    return Verdict("ok" if agrees else "FAILED", errors[0], gradient_error, found.backend, seconds, note)


def check(case: Case, device: torch.device) -> Verdict:
    if case.needs is not None and importlib.util.find_spec(case.needs) is None:
        return Verdict("skipped", note=f"needs the package {case.needs}")
    try:
        return _compared(case, device)
    except Exception as error:  # whatever a driver or a compiler raises belongs in the report
        return Verdict("FAILED", note=f"{type(error).__name__}: {' '.join(str(error).split())[:300]}")
