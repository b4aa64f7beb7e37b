"""Turns generated source into a Triton function, and launches it on tensors."""

import hashlib
import linecache
import math
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ..programs import Program, stages_of
from ..stencils.sites import three_axes
from ..stencils.stages import Field
from .source import Variant, source

# Offsets within a plane are 32-bit up to here, which leaves room for a tile to hang over its end.
_LARGEST_NARROW = 1 << 30
_LANES = {"cuda": 32, "hip": 64}


@cache
def function(variant: Variant) -> Any:
    import triton
    import triton.language

    text = source(variant)
    # Triton reads a function's source back through `inspect`.
    name = f"<tvtorch kernel {hashlib.sha256(text.encode()).hexdigest()[:16]}>"
    linecache.cache[name] = len(text), None, text.splitlines(keepends=True), name
    scope = {"tl": triton.language, "__name__": __name__}
    exec(compile(text, name, "exec"), scope)
    # Otherwise each size that is 1 or a multiple of 16, and each alignment of a pointer, would compile its own kernel.
    return triton.jit(scope["kernel"], do_not_specialize=list(variant.arguments))


def warps(variant: Variant, platform: str) -> int:
    return variant.layout.threads // _LANES[platform]


def per_stage(variant: Variant) -> Iterator[Variant]:
    """The kernels that one launch of a tile, or else one step, is made of."""
    if variant.layout.tile is not None:
        yield variant
    else:
        yield from (variant._replace(stage=index) for index in range(len(stages_of(variant.scheme, variant.mode))))


class Launcher:
    """Runs one scheme on planes like `like`.

    A field is a tensor `(plane, component, *space)` whose planes are contiguous. It may have one pixel in place of
    the space. The tape has the steps before those axes. The table is `(plane or 1, step, column)`, and `counts` has
    each plane's last step. A formula needs neither.
    """

    def __init__(
        self, scheme: Program, like: Tensor, table: Tensor | None = None, counts: Tensor | None = None
    ) -> None:
        self.scheme = scheme
        self.like = like
        self.table = like if table is None else table.contiguous()
        self.counts = None if counts is None else counts.contiguous()
        self.shape = three_axes(like.shape[2:])

    def map_field(self, values: Tensor) -> Tensor:
        """A field from values that broadcast."""
        is_uniform = values.shape[2:].numel() == 1
        return (values if is_uniform else values.expand(-1, -1, *self.like.shape[2:])).contiguous()

    def variant(self, mode: str, fields: Mapping[Any, Tensor]) -> Variant:
        pixels = math.prod(self.shape)
        are_numbers = {name: x.ndim == 2 or x.shape[-self.scheme.dims :].numel() < pixels for name, x in fields.items()}
        uniform = frozenset(name for name, is_number in are_numbers.items() if is_number)
        flags = pixels > _LARGEST_NARROW, self.counts is not None
        return Variant(self.scheme, mode, self.like.element_size(), tuple(sorted(fields)), uniform, *flags)

    def launch(
        self,
        mode: str,
        fields: Mapping[Any, Tensor],
        steps: range,
        outputs: Mapping[Any, Tensor] | None = None,
        tape_first: int = 0,
        sums: int = 0,
    ) -> Tensor:
        """Take at most `layout.steps` steps, into `outputs` where given and else in place. Returns `(plane, sums)`."""
        variant = self.variant(mode, fields)
        planes = len(self.like)
        programs = variant.layout.programs(self.shape)
        partial_sums = self.like.new_empty((planes, programs, sums)) if sums else self.like
        arguments: list[Any] = []
        for name in variant.fields:
            sides = fields[name], (outputs or {}).get(name, fields[name])
            arguments += [*sides, *[side.stride(int(name == Field.TAPE)) for side in sides]]
        tape = fields.get(Field.TAPE)
        arguments += [self.table, self.like if self.counts is None else self.counts, partial_sums]
        arguments += [self.table.stride(0) * (len(self.table) > 1), self.table.stride(1)]
        arguments += [0 if tape is None or len(tape) == 1 else tape.stride(0), tape_first]
        arguments += [steps.start, len(steps), programs, *self.shape]
        with torch.cuda.device(self.like.device) if self.like.is_cuda else nullcontext():
            for part in per_stage(variant):
                threads = warps(part, "hip" if torch.version.hip else "cuda")
                function(part)[(planes * programs,)](*arguments, num_warps=threads, num_stages=1)
        return partial_sums.sum(1) if sums else partial_sums
