"""Tries each variant against torch before its first use on a device, since no GPU has ever run these kernels."""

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
from ..stencils import reference
from ..stencils.scheme import Scheme, parse

# Images span two tiles, so that a wrong halo shows.
_SHAPES = {1: (150,), 2: (5, 70), 3: (3, 5, 11)}
_STEPS = 3
_TOLERANCE = 1e-3


@constant_when_compiled
def is_installed() -> bool:
    """An older Triton than 3.3 counts too. It lacks `gather`, so tiles fail their trial."""
    return sys.modules.get("triton") is not None or (
        "triton" not in sys.modules and importlib.util.find_spec("triton") is not None
    )


@constant_when_compiled
def is_interpreted() -> bool:
    return os.environ.get("TRITON_INTERPRET", "0").lower() in ("1", "true", "on")


def _both_ways(scheme: Scheme, text: str, op: str, random: Callable[..., Tensor], radius: Tensor) -> list[Any]:
    """The inputs with gradients, the kernel, and its reference in torch."""
    primal, dual, _ = scheme.state_sizes
    if op == "primal_dual":
        data = random(scheme.channels)
        table = random(_STEPS, shape=(2 + len(scheme.blocks) + scheme.unknowns,)) / 4
        if scheme.inertial:
            table[..., -1] = 1
        counts = torch.full((len(data),), _STEPS, device=data.device)
        return [
            [data, radius],
            lambda f, r: ops.primal_dual(f, r, table, None, text, counts, False, False)[:1],
            lambda f, r: [reference.iterated(scheme, f, r, table, None, counts)],
        ]
    inputs = [random(primal), random(dual or 1) - 0.5, radius]
    table = random(3, shape=())
    if op == "ascend":
        return [inputs, lambda *x: ops.ascend(*x, table, text), lambda *x: reference.passed(scheme, op, table, *x)]
    return [
        inputs,
        lambda *x: ops.split_step(*x, 1.0, text),
        lambda *x: reference.passed(scheme, "split", 1 + 0 * table, *x),
    ]


def _disagreement(text: str, op: str, is_uniform: bool, device: torch.device, dtype: torch.dtype) -> float:
    scheme = parse(text)
    generator = torch.Generator().manual_seed(0)

    def random(components: int, shape: tuple[int, ...] = _SHAPES[scheme.dims]) -> Tensor:
        values = torch.rand((1, components, *shape), generator=generator, dtype=dtype, device="cpu")
        return (0.1 + 0.8 * values).to(device)

    radius = random(
        scheme.radii + scheme.channels * scheme.maps, (1,) * scheme.dims if is_uniform else _SHAPES[scheme.dims]
    )
    radius[:, : scheme.radii] /= 8
    for channel in range(scheme.channels * scheme.bounded):
        radius[:, scheme.maps_of(channel)[-2]] /= 3
        radius[:, scheme.maps_of(channel)[-1]] += 0.3
    inputs, *ways = _both_ways(scheme, text, op, random, radius)
    inputs = [x.requires_grad_() for x in inputs]
    results = []
    for way in ways:
        outputs = way(*inputs)
        grads = torch.autograd.grad([(x * x).sum() for x in outputs], inputs)
        results.append([x.detach() for x in (*outputs, *grads)])
    errors = [(ours - theirs).norm() / (theirs.norm() + _TOLERANCE) for ours, theirs in zip(*results, strict=True)]
    return float(torch.stack(errors).max())


@cache
def _verdict(text: str, op: str, is_uniform: bool, device: torch.device, dtype: torch.dtype) -> str | None:
    try:
        with recording(), torch.autocast(device.type, enabled=False):
            error = _disagreement(text, op, is_uniform, device, dtype)
        failure = None if error <= _TOLERANCE else f"a Triton kernel differs from torch by {error:.1e}"
    except Exception as problem:  # compilers and drivers raise all kinds
        failure = f"a Triton kernel failed with {type(problem).__name__}: {str(problem).strip()[-200:]}"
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
