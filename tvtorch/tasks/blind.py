"""The task of `deblur` without a kernel."""

import torch
from torch import Tensor

from .._utils.arrays import Array
from ..inference.prepare.missing import mirrored_into_gaps
from ..inference.tiling.tiles import Tiling
from ..io.kernels import Kernels
from ..layers.blind import KERNEL_ERROR, NO_BLUR, shake_of
from ..solvers.blind.search import LEAST_SIDE
from .accounts import Account
from .deblur import Deblur
from .task import Result

_IN_DOUBT = "the blur that was found is uncertain, so look for echoes; a larger kernel_size= or sigma= may cure them"
_REMEDY = "kernel_size= insists on finding one, and kernel= names one"


class Unshake(Deblur):
    """Each page has a kernel of its own."""

    def prepare(self, x: Array, channel: int, allows_learned: bool = True) -> tuple[Tiling, Account]:
        if not isinstance(x, Tensor):
            raise ValueError("a store goes block by block, so it needs kernel=; find one in a crop with --save-kernel")
        return super().prepare(x, channel, allows_learned)

    def restored(self, x: Tensor, index: int, channel: int) -> Result:
        if x.is_complex() or min(x.shape[2:]) < LEAST_SIDE:
            raise ValueError(f"a blur can be found only in a real picture of {LEAST_SIDE} pixels a side; give kernel=")
        size = self.options.kernel_size
        if size is not None and 2 * size > min(x.shape[2:]):
            raise ValueError(f"a kernel of {size} pixels cannot be found in so small a picture; lower kernel_size=")
        impulses = self.impulses_of(x)
        mended = mirrored_into_gaps(x if impulses is None else impulses.removed(x))
        whole = mended.to(self.device, torch.float32) / self.whole.scale
        found = shake_of(whole, x.isfinite().to(self.device), size and int(size), insists=size is not None)
        if not found.is_blurred:
            return Result(x, Account({}, "none", (f"{NO_BLUR}; {_REMEDY}",), {"blur": "none"}))
        kernel = found.kernel[0].cpu()
        self.kernels = Kernels(kernel)
        self.least_error = KERNEL_ERROR * float(whole.std()) * self.whole.scale
        result = super().restored(x, index, channel)
        side, notes = kernel.shape[-1], result.account.notes + (_IN_DOUBT,) * bool(found.is_doubtful)
        return result._replace(account=result.account._replace(found={"kernel": f"{side}x{side}"}, notes=notes))
