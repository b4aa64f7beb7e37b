"""Extension of an image by zeros or by its mirror image."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .base import Margins, Operator


def mirror_indices(n: int, before: int, after: int, device: torch.device) -> Tensor:
    """Indices that extend an axis by mirroring it about its ends (c b a | a b c), as often as needed."""
    index = torch.arange(-before, n + after, device=device) % (2 * n)
    return torch.minimum(index, 2 * n - 1 - index)


def mirrored(x: Tensor, margins: Margins, keeps_broadcasts: bool = False) -> Tensor:
    """`x` with its last axes extended by mirroring, except perhaps those of length one."""
    for axis, widths in enumerate(margins, -len(margins)):
        if x.shape[axis] > 1 or not keeps_broadcasts:
            x = x.index_select(axis, mirror_indices(x.shape[axis], *widths, x.device))
    return x


def mirrored_adjoint(y: Tensor, margins: Margins) -> Tensor:
    """The adjoint of `mirrored`: the margins are added to the pixels that they show."""
    for axis, (before, after) in enumerate(margins, -len(margins)):
        length = y.shape[axis] - before - after
        blank = torch.zeros_like(y.narrow(axis, 0, length))
        y = blank.index_add(axis, mirror_indices(length, before, after, y.device), y)
    return y


def trimmed(x: Tensor, margins: Margins) -> Tensor:
    """`x` without the margins of its last axes."""
    for axis, (before, after) in enumerate(margins, -len(margins)):
        x = x.narrow(axis, before, x.shape[axis] - before - after)
    return x


class ZeroPad(Operator):
    def __init__(self, widths: list[int]) -> None:
        super().__init__()
        self.widths = widths

    def forward(self, x: Tensor) -> Tensor:
        return pad(x, self.widths)

    def adjoint(self, y: Tensor) -> Tensor:
        return pad(y, [-width for width in self.widths])

    def squared_norm(self, x: Tensor) -> float:
        return 1.0
