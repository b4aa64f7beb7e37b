"""The job of `deblur` without a kernel."""

import argparse
from pathlib import Path

import torch
from torch import Tensor

from ... import io
from ..._utils.arrays import Array
from ...inference.prepare.missing import mirrored_into_gaps
from ...inference.prepare.shake import find_shake
from ...io.kernels import Kernels
from ...layers.blind import KERNEL_ERROR, NOT_UNIFORM
from ...solvers.blind.verdict import LEAST_SIDE
from ..job import Prepared, Result
from ..reports import Account
from .deblur import Deblur
from .inverse import Measured

TABLES = (".csv", ".txt")
_NO_BLUR = "no blur was found that is common to the whole picture, so it was left as it is; --kernel names one"


def write_kernel(path: Path, kernel: Tensor, overwrite: bool) -> None:
    """As a table of numbers, or as an image whose peak is white."""
    if path.suffix.lower() not in TABLES:
        return io.write(path, (kernel / kernel.max())[None], overwrite=overwrite)
    lines = (",".join(f"{value:.8f}" for value in row) for row in kernel.tolist())
    with io.atomic(path, overwrite=overwrite) as file:
        file.write(("\n".join(lines) + "\n").encode())


class BlindDeblur(Deblur):
    """Each page has a kernel of its own."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        super().__init__(arguments)
        self.error = 0.0

    def measured(self, x: Array, kernel: Tensor | None = None) -> Measured:
        measured = super().measured(x, kernel)
        return measured._replace(sigma=(measured.sigma**2 + self.error**2) ** 0.5)

    def prepare(self, x: Array, channel: int, allows_learned: bool = True) -> Prepared:
        if not isinstance(x, Tensor):
            raise ValueError("a store goes block by block, so it needs --kernel; find one in a crop with --save-kernel")
        return super().prepare(x, channel, allows_learned)

    def restored(self, x: Tensor, index: int, channel: int) -> Result:
        if x.is_complex() or min(x.shape[2:]) < LEAST_SIDE:
            raise ValueError(f"a blur can be found only in a real picture of {LEAST_SIDE} pixels a side; give --kernel")
        if index > 0 and self.arguments.save_kernel is not None:
            raise ValueError("each of its pages has a kernel of its own, and --save-kernel writes one; leave it out")
        whole = mirrored_into_gaps(x).to(self.device, torch.float32) / self.file.scale
        found = find_shake(whole, x.isfinite().to(self.device))
        kernel = found.kernel[0].cpu()
        self.kernels = Kernels(kernel)
        if not (found.is_blurred and found.is_uniform):
            note, trait = (
                (NOT_UNIFORM, "(no single blur fits)") if found.is_blurred else (_NO_BLUR, "(no blur was found)")
            )
            return Result(x, Account({}, "none", (note,), (trait,)))
        self.error = KERNEL_ERROR * float(whole.std()) * self.file.scale
        result = super().restored(x, index, channel)
        return result._replace(
            account=result.account._replace(traits=(f"kernel={kernel.shape[-1]}x{kernel.shape[-1]}",))
        )
