"""The task of `deblur` without a kernel."""

import torch
from torch import Tensor

from .._utils.arrays import Array
from ..inference.prepare.missing import mirrored_into_gaps
from ..inference.prepare.shake import find_shake
from ..inference.tiling.tiles import Tiling
from ..io.kernels import Kernels
from ..layers.blind import KERNEL_ERROR, NOT_UNIFORM
from ..solvers.blind.verdict import LEAST_SIDE
from .accounts import Account
from .deblur import Deblur
from .inverse import Measured
from .options import Options
from .task import Result

_NO_BLUR = "no blur was found that is common to the whole picture, so it was left as it is; kernel= names one"


class Unshake(Deblur):
    """Each page has a kernel of its own."""

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.error = 0.0

    def measured(self, x: Array, kernel: Tensor | None = None) -> Measured:
        measured = super().measured(x, kernel)
        return measured._replace(sigma=(measured.sigma**2 + self.error**2) ** 0.5)

    def prepare(self, x: Array, channel: int, allows_learned: bool = True) -> tuple[Tiling, Account]:
        if not isinstance(x, Tensor):
            raise ValueError("a store goes block by block, so it needs kernel=; find one in a crop with --save-kernel")
        return super().prepare(x, channel, allows_learned)

    def restored(self, x: Tensor, index: int, channel: int) -> Result:
        if x.is_complex() or min(x.shape[2:]) < LEAST_SIDE:
            raise ValueError(f"a blur can be found only in a real picture of {LEAST_SIDE} pixels a side; give kernel=")
        whole = mirrored_into_gaps(x).to(self.device, torch.float32) / self.whole.scale
        found = find_shake(whole, x.isfinite().to(self.device))
        kernel = found.kernel[0].cpu()
        self.kernels = Kernels(kernel)
        if not (found.is_blurred and found.is_uniform):
            note, blur = (NOT_UNIFORM, "uneven") if found.is_blurred else (_NO_BLUR, "none")
            return Result(x, Account({}, "none", (note,), {"blur": blur}, kernel))
        self.error = KERNEL_ERROR * float(whole.std()) * self.whole.scale
        result = super().restored(x, index, channel)
        return result._replace(
            account=result.account._replace(found={"kernel": f"{kernel.shape[-1]}x{kernel.shape[-1]}"})
        )
