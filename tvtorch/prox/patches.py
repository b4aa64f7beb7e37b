"""Images as matrices of non-overlapping patches."""

from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad


def _padded(x: Tensor, widths: list[int]) -> Tensor:
    """Torch copies even where there is nothing to add."""
    return pad(x, widths) if any(widths) else x


class Tiling(NamedTuple):
    """A grid of square patches that starts `offset` pixels above and left of the image. Pixels outside are zero."""

    size: int
    offset: int
    coupled: bool

    def counts(self, x: Tensor) -> tuple[int, int]:
        return -(-(x.shape[2] + self.offset) // self.size), -(-(x.shape[3] + self.offset) // self.size)

    def margins(self, x: Tensor) -> list[int]:
        down, across = self.counts(x)
        return [
            self.offset,
            across * self.size - x.shape[3] - self.offset,
            self.offset,
            down * self.size - x.shape[2] - self.offset,
        ]

    def matrix(self, x: Tensor) -> Tensor:
        """(B, C, H, W) to (B, C, size², patches), or to (B, 1, C·size², patches) if coupled."""
        down, across = self.counts(x)
        blocks = _padded(x, self.margins(x)).reshape(*x.shape[:2], down, self.size, across, self.size)
        return blocks.permute(0, 1, 3, 5, 2, 4).reshape(
            x.shape[0], 1 if self.coupled else x.shape[1], -1, down * across
        )

    def image(self, matrix: Tensor, like: Tensor) -> Tensor:
        down, across = self.counts(like)
        blocks = matrix.reshape(*like.shape[:2], self.size, self.size, down, across).permute(0, 1, 4, 2, 5, 3)
        return _padded(
            blocks.reshape(*like.shape[:2], down * self.size, across * self.size),
            [-m for m in self.margins(like)],
        )
