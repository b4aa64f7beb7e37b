"""The GPU kernels: what they need, found without a GPU by compiling them, and their times on one."""

import re
import subprocess
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import MagicMock, patch

import torch
from common import best_time, table
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

import tvtorch
from tvtorch import TGV, TV, HessianTV, HybridTV, Model, Regularizer
from tvtorch.backends import dispatch
from tvtorch.backends.stencils.stages import Field
from tvtorch.backends.triton import jobs, launch, trial
from tvtorch.backends.triton.layout import Survey
from tvtorch.backends.triton.source import Variant
from tvtorch.operators import Blur, FourierSampling, Gradient, Mask, gaussian_kernel

TARGETS = {
    "sm_75": ("cuda", 75, 32),
    "sm_80": ("cuda", 80, 32),
    "sm_90": ("cuda", 90, 32),
    "gfx942": ("hip", "gfx942", 64),
}
_MODELS: dict[str, Callable[..., Tensor]] = {
    "TV": lambda x, **given: TV(**given)(x),
    "TV, weight map": lambda x, **given: TV(**given)(x, weight=x),
    "TV, coupled": lambda x, **given: TV(channels="coupled", **given)(x.expand(1, 3, -1, -1)),
    "TV, mask": lambda x, **given: TV(**given)(x, Mask(x > 0.5)),
    "TV, Poisson": lambda x, **given: TV(fidelity="poisson", **given)(x),
    "TV, blur": lambda x, **given: TV(**given)(x, Blur(torch.ones(3, 3), "reflect")),
    "TV, 3-D": lambda x, **given: TV(spatial_dims=3, **given)(x.expand(1, 4, -1, -1)),
    "HessianTV": lambda x, **given: HessianTV(**given)(x),
    "HybridTV": lambda x, **given: HybridTV(**given)(x),
    "TGV": lambda x, **given: TGV(**given)(x),
    "Huber's penalty": lambda x, **given: Model(Regularizer(Gradient(), "huber", 0.1), learn=True, **given)(x),
    **{
        name: lambda x, name=name, **given: getattr(tvtorch, name)(learn=True, **given)(x)
        for name in ("ConstrainedTV", "NonconvexHybridTV", "DictionaryTV", "FilterBankTV", "NonlocalTV", "WeakTexture")
    },
}
# A layer, its default depth, and its operator on 32².
_COUNTED: dict[str, tuple[str, int | None, Any]] = {
    "`TV`": ("TV", 160, None),
    "`TGV`": ("TGV", 360, None),
    "`TV` under a symmetric blur": ("TV", 20, Blur(gaussian_kernel(1.5), "reflect")),
    "`TV` with an unknown border": ("TV", 36, Blur(gaussian_kernel(1.5))),
    "`TV` for MRI": ("TV", 20, FourierSampling(torch.arange(32) % 2 == 0)),
    "`NonconvexHybridTV`": ("NonconvexHybridTV", None, None),
    "`NonlocalTV`": ("NonlocalTV", 50, None),
    "`DictionaryTV`": ("DictionaryTV", 100, None),
    "`GradientConstrainedTV`": ("GradientConstrainedTV", 150, None),
    "`WeakTexture`": ("WeakTexture", 150, None),
    "`ConstrainedTV`": ("ConstrainedTV", 500, None),
    "`FreeEndpointContours`": ("FreeEndpointContours", 40, None),
    "`GeneralizedTV`": ("GeneralizedTV", 16, None),
    "`LowPatchRank`": ("LowPatchRank", 60, None),
}
# The tests compile TV and one other model for each target.
SAMPLED = {"sm_75": "TGV", "sm_80": "TV, Poisson", "sm_90": "Huber's penalty", "gfx942": "TV, blur"}
_TIMED_STEPS = 100
# The first is bound by launches, and the second by memory.
_TIMED_SIDES = (256, 2048)


class Resources(NamedTuple):
    registers: int
    spilled: int
    shared_bytes: int


def variants_of(name: str) -> list[Variant]:
    """The kernels that a training step of this model launches."""
    with (
        patch.object(launch, "function", MagicMock()) as function,
        patch.multiple(trial, is_interpreted=lambda: True, trial_fallback=lambda *variant: None),
    ):
        _MODELS[name](torch.rand(1, 1, 8, 8, requires_grad=True), backend="triton", iterations=2).sum().backward()
    return list(dict.fromkeys(call.args[0] for call in function.call_args_list))


def compiled(variant: Variant, target: str) -> Any:
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    def kind(argument: str) -> str:
        is_field = argument.startswith(("in_", "out_")) or argument in ("table", "sums")
        return f"*fp{8 * variant.itemsize}" if is_field else "*i64" if argument == "counts" else "i32"

    source = ASTSource(launch.function(variant), {argument: kind(argument) for argument in variant.arguments})
    options = {"num_warps": launch.warps(variant, str(TARGETS[target][0])), "num_stages": 1}
    return triton.compile(source, target=GPUTarget(*TARGETS[target]), options=options)


def resources(variant: Variant, target: str) -> Resources:
    import triton

    def number(pattern: str, text: str) -> int:
        return int(re.findall(pattern + r"\s*(\d+)", text)[0])

    kernel = compiled(variant, target)
    if "amdgcn" in kernel.asm:
        text = kernel.asm["amdgcn"]
        return Resources(
            number("vgpr_count:", text), number("private_segment_fixed_size:", text), kernel.metadata.shared
        )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel").write_bytes(kernel.asm["cubin"])
        tool = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
        text = subprocess.run([tool, "-res-usage", "kernel"], cwd=folder, capture_output=True, text=True).stdout
    return Resources(number("REG:", text), number("STACK:", text), kernel.metadata.shared)


def _bytes_moved(variant: Variant) -> float:
    """Per pixel, channel and step on a large image, if the cache serves neighbours but not a tile's halo."""
    layout = variant.layout
    survey = Survey(variant.scheme, variant.mode)
    reads = sum(field not in variant.uniform for field, _ in survey.read_first)
    writes = sum(field in variant.fields and field != Field.TAPE for field, _ in survey.written)
    if layout.tile is None:
        # A later stage reads again what an earlier one wrote.
        words: float = reads + writes * 2
    else:
        height, width = layout.tile
        words = (
            reads * height * width / ((height - 2 * layout.halo) * (width - 2 * layout.halo)) + writes
        ) / layout.steps
    return variant.itemsize * words / getattr(variant.scheme, "channels", 1)


def _rows() -> Iterator[list[Any]]:
    for name in _MODELS:
        variants = variants_of(name)
        layout = variants[0].layout
        usages = [[resources(variant, target) for variant in variants] for target in TARGETS]
        yield [
            name,
            "none" if layout.tile is None else "{}×{}".format(*layout.tile),
            layout.steps,
            f"{_bytes_moved(variants[0]):.0f}",
            *[max(usage.registers for usage in column) for column in usages],
            max(usage.spilled for column in usages for usage in column),
            max(usage.shared_bytes for column in usages for usage in column) // 1024,
        ]


def kernels() -> None:
    header = ["model", "tile", "steps a launch", "bytes a pixel and step", *TARGETS, "spilled", "shared KB"]
    table("GPU kernels in float32, with the most registers of any forward or backward kernel", header, _rows())


class _Counter(TorchDispatchMode):
    """Counts the torch operations that launch something, inside the custom ops too."""

    count = 0

    def __torch_dispatch__(self, op: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        if op.namespace == "tvtorch":
            with self:
                return getattr(jobs, op.__name__.split(".")[0])(*arguments)
        self.count += not op.is_view and "empty" not in op.__name__
        return op(*arguments, **(keywords or {}))


def launch_counts(job: str) -> list[int]:
    """Those of a call and of a training step at a fixed depth, on a device that has no values."""
    name, depth, operator = _COUNTED[job]
    layer = getattr(tvtorch, name)(iterations=depth, learn=True).to("meta")
    x = torch.empty(2, 1, 32, 32, device="meta")
    given = (x,) if operator is None else (operator(x), operator)
    counts = []
    for is_training in (False, True):
        with (
            patch.object(launch, "function", MagicMock()) as function,
            patch.object(trial, "trial_fallback", return_value=None),
            patch.multiple(dispatch, tensor_fallback=lambda *_: None, can_branch_on=lambda x: True),
            torch.set_grad_enabled(is_training),
            _Counter() as counter,
        ):
            result = layer(*given)
            if is_training:
                result.abs().sum().backward()
        counts.append(counter.count + function.return_value.__getitem__.return_value.call_count)
    return counts


def launches() -> None:
    with warnings.catch_warnings(action="ignore"):
        rows = [[job, *launch_counts(job)] for job in _COUNTED]
    table("Launches on a GPU, at the default depth", ["model", "call", "training step"], rows)


def _training_step(model: Callable[..., Tensor], x: Tensor, backend: str) -> None:
    model(x.detach().requires_grad_(), backend=backend, iterations=_TIMED_STEPS).square().sum().backward()


def _time_rows(side: int) -> Iterator[list[Any]]:
    x = torch.rand(1, 1, side, side)
    for name, model in _MODELS.items():
        row: list[Any] = [name]
        for job in (partial(model, x, iterations=_TIMED_STEPS), partial(_training_step, model, x)):
            fused, plain = (best_time(partial(job, backend=backend), 0.1, 3) for backend in ("triton", "torch"))
            row += [1000 * fused, 1000 * plain, f"{plain / fused:.1f}×"]
        yield row


def times() -> None:
    if not torch.empty(0).is_cuda:
        return print("\nThe kernels' times need --device cuda.")
    header = ["model", "call, Triton", "torch", "gain", "training step, Triton", "torch", "gain"]
    for side in _TIMED_SIDES:
        table(f"Milliseconds for {_TIMED_STEPS} steps on {side}², in float32", header, _time_rows(side))
