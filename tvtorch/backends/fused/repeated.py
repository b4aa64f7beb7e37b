"""Calls one forward pass again and again. Where nothing records it, that skips most of the cost of a custom op."""

from typing import Any

import torch
from torch import Tensor

from ..._utils.tensors import is_plain, is_readable
from .. import ops


class RepeatedPass:
    """`ops.ascend` or `ops.split_step` with one radius, on fields of one shape."""

    def __init__(self, mode: str, radius: Tensor, scheme: str, engine: str) -> None:
        self.mode = mode
        self.radius = radius
        self.scheme = scheme
        self.engine = engine
        self._bound: Any = None

    def __call__(self, image: Tensor, carry: Tensor, table: Tensor | float) -> tuple[Tensor, Tensor]:
        tensors = [x for x in (image, carry, self.radius, table) if isinstance(x, Tensor)]
        if self.engine != "cpu" or not (is_plain(*tensors) and is_readable(image)):
            op = ops.ascend if self.mode == "ascend" else ops.split_step
            return op(image, carry, self.radius, table, self.scheme)
        table = table if isinstance(table, Tensor) else image.new_full((1, 1), table)
        fields = [table.contiguous(), image.contiguous(), carry.contiguous(), ops.like(carry), ops.like(image)]
        if self._bound is None:
            from ..cpu.passes import Pass

            steps, *arrays, radius = (x.numpy(force=True) for x in (*fields, self.radius.contiguous()))
            self._bound = Pass(self.scheme, self.mode, steps, [*arrays[:2], radius], arrays[2:])
        self._bound(torch.get_num_threads(), [field.data_ptr() for field in fields])
        return fields[3], fields[4]
