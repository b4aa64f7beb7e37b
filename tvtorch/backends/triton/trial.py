"""Compares a scheme's or a formula's Triton kernels with torch on a small input, once for each device and precision."""

import importlib.util
import os
import sys
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ..._utils.autodiff import recording
from ..._utils.internals import constant_when_compiled, real_tensors
from .. import ops
from ..formulas.graph import parse_formula
from ..formulas.passes import Pass
from ..formulas.runners import Frame, in_torch
from ..fused.planes import ending
from ..programs import program_of
from ..stencils import reference
from ..stencils.scheme import Scheme

# Images span two tiles, so that a wrong halo shows.
_SHAPES = {1: (150,), 2: (5, 70), 3: (3, 5, 11)}
# Two planes show a wrong stride between them.
_PLANES = 2
_STEPS = 3
_TOLERANCE = 1e-3
# How the reason for a failed trial begins.
FAILURE = "a Triton kernel"


@constant_when_compiled
def is_installed() -> bool:
    """An older Triton than 3.3 counts too. It lacks `gather`, so tiles fail their trial."""
    return sys.modules.get("triton") is not None or (
        "triton" not in sys.modules and importlib.util.find_spec("triton") is not None
    )


@constant_when_compiled
def is_interpreted() -> bool:
    return os.environ.get("TRITON_INTERPRET", "0").lower() in ("1", "true", "on")


def _checked_both_ways(scheme: Scheme, text: str, table: Tensor, counts: Tensor) -> list[Callable]:
    """A run that is measured at its end. With the gap left out, the residual is the distance that it has covered."""
    ones = table.new_ones(2, len(counts))
    # The measured run ends without extrapolation.
    ended = ending(table) if scheme.inertial else table

    def kernel(data: Tensor, radius: Tensor) -> list[Tensor]:
        checks = [0, _STEPS], ones, 0 * ones, -1.0
        image, _, _, residuals = ops.primal_dual_checked(data, radius, table, None, text, *checks, False, False)
        return [image, residuals]

    def in_torch(data: Tensor, radius: Tensor) -> list[Tensor]:
        image = reference.iterated(scheme, data, radius, ended, None, counts)
        first = data
        if scheme.inertial and scheme.bounded:
            ends = [radius[:, [scheme.maps_of(c)[end] for c in range(scheme.channels)]] for end in (-2, -1)]
            first = data.clamp(*ends)
        return [image, (image - first).detach().flatten(1).norm(dim=1)]

    return [kernel, in_torch]


def _both_ways(scheme: Scheme, text: str, op: str, random: Callable[..., Tensor], radius: Tensor) -> list[Any]:
    """The inputs with gradients, the kernel, and its reference in torch."""
    primal, dual, _ = scheme.state_sizes
    data = random(scheme.channels)
    table = random(_STEPS, shape=(2 + len(scheme.blocks) + scheme.unknowns,)) / 4
    if scheme.inertial:
        table[..., 1] = table[..., -1] = 1
    counts = torch.full((len(data),), _STEPS, device=data.device)
    if op == "primal_dual_checked":
        return [[data, radius], *_checked_both_ways(scheme, text, table, counts)]
    if op == "resume":
        return [
            [data, radius, random(primal), (random(dual) - 0.5) / 8],
            lambda f, r, x, y: ops.resume(f, r, table, x, y, text, False),
            lambda f, r, x, y: reference.resumed(scheme, f, r, table, x, y),
        ]
    return [
        [data, radius],
        lambda f, r: ops.primal_dual(f, r, table, None, text, counts, False, False)[:1],
        lambda f, r: [reference.iterated(scheme, f, r, table, None, counts)],
    ]


def _formula_both_ways(text: str, dtype: torch.dtype, random: Callable[..., Tensor]) -> list[Any]:
    formula = parse_formula(text)
    frame = Frame(_PLANES, 1, _SHAPES[formula.dims], "triton", dtype)
    spaces = [() if is_uniform else frame.space for is_uniform in formula.is_uniform]
    return [
        list(map(random, formula.inputs, spaces)),
        lambda *x: Pass(text, frame)(x),
        lambda *x: in_torch(text, frame, x),
    ]


def _random_maps(scheme: Scheme, is_uniform: bool, random: Callable[..., Tensor]) -> Tensor:
    """Radii that bind, and bounds that are in order."""
    space = (1,) * scheme.dims if is_uniform else _SHAPES[scheme.dims]
    radius = random(scheme.radii + scheme.channels * scheme.maps, space)
    radius[:, : scheme.radii] /= 8
    for channel in range(scheme.channels * scheme.bounded):
        radius[:, scheme.maps_of(channel)[-2]] /= 3
        radius[:, scheme.maps_of(channel)[-1]] += 0.3
    return radius


def _disagreement(text: str, op: str, is_uniform: bool, device: torch.device, dtype: torch.dtype) -> float:
    program = program_of(text, op)
    generator = torch.Generator().manual_seed(0)

    def random(components: int, shape: tuple[int, ...] = _SHAPES[program.dims]) -> Tensor:
        values = torch.rand((_PLANES, components, *shape), generator=generator, dtype=dtype, device="cpu")
        return (0.1 + 0.8 * values).to(device)

    if isinstance(program, Scheme):
        inputs, *ways = _both_ways(program, text, op, random, _random_maps(program, is_uniform, random))
    else:
        inputs, *ways = _formula_both_ways(text, dtype, random)
    learned = [x.requires_grad_() for x in inputs if x.numel()]
    results = []
    for way in ways:
        outputs = way(*inputs)
        grads = torch.autograd.grad(
            [(x * x).sum() for x in outputs if x.requires_grad], learned, materialize_grads=True
        )
        # Random inputs may lie outside a formula's domain.
        results.append([x.detach().nan_to_num(0, 0, 0) for x in (*outputs, *grads)])
    errors = [(ours - theirs).norm() / (theirs.norm() + _TOLERANCE) for ours, theirs in zip(*results, strict=True)]
    return float(torch.stack(errors).max())


@cache
def _verdict(text: str, op: str, is_uniform: bool, device: torch.device, dtype: torch.dtype) -> str | None:
    try:
        with recording(), torch.autocast(device.type, enabled=False):
            error = _disagreement(text, op, is_uniform, device, dtype)
        failure = None if error <= _TOLERANCE else f"{FAILURE} differs from torch by {error:.1e}"
    except torch.OutOfMemoryError:
        # That says nothing about the kernel, and an error is not remembered.
        raise
    except Exception as problem:  # compilers and drivers raise all kinds
        failure = f"{FAILURE} failed with {type(problem).__name__}: {str(problem).strip()[-200:]}"
    if failure is not None:
        warnings.warn(f"{failure}; this model takes the torch path on {device}, as backend='torch' does", stacklevel=2)
    return failure


@constant_when_compiled
def trial_fallback(text: str, op: str, is_uniform: bool, device: torch.device, dtype: torch.dtype) -> str | None:
    """Why this variant of an op cannot be trusted on `device`, or `None` if it can."""
    # A fake tensor may name a device that is not there, and nothing will run.
    if device.type != "cpu" and not torch.cuda.is_available():
        return None
    with real_tensors():
        return _verdict(text, op, is_uniform, device, dtype)
